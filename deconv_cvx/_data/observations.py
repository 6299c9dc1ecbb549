"""The caller's data, validated and in the caller's order."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deconv_cvx._data.truncation import Recording, Truncation, recording_of
from deconv_cvx._input.arguments import omits_missing
from deconv_cvx._input.columns import (
    as_column,
    as_counts,
    check_aligned,
    first_unit,
    labels_of,
    made_whole,
    name_of,
    refuse_missing,
    refuse_rows,
)
from deconv_cvx._input.intervals import Intervals, as_intervals, labels_of_rows
from deconv_cvx._input.units import NUMBER, Unit
from deconv_cvx._kernels.base import (
    Blocks,
    Kernel,
    Limits,
    has_atoms,
    merged,
    relative_size,
    windows,
)
from deconv_cvx._kernels.diagnostics import values_at_jumps
from deconv_cvx._kernels.tabulation import atoms
from deconv_cvx._noise.additive import ErrorGroup, ErrorSample, distribution_groups, parameters_of
from deconv_cvx._noise.base import Group
from deconv_cvx._noise.conditional import Conditional, breaks_for_rows, conditional_group
from deconv_cvx._noise.counts import Binomial, Poisson, count_group
from deconv_cvx._noise.replicates import (
    ReplicateNoise,
    errors_of_means,
    reading_counts,
    shape_count,
    subject_means,
)
from deconv_cvx._noise.response import Response, ResponseGroup
from deconv_cvx._noise.standard_errors import StandardErrors, Variances, moderated
from deconv_cvx._numerics.pooling import pick
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, Mask

_MOST_WEIGHT = 1e12
# Noise with less than this chance of linking a row to the support does not explain the row.
_UNEXPLAINED = 1e-25


def labels_in(noise: Any) -> dict[str, Any]:
    """The row labels of whatever in `noise` has one value for each row."""
    if isinstance(noise, ReplicateNoise):
        return {"the table of replicates": noise._labels}
    if isinstance(noise, Binomial | Poisson | StandardErrors):
        return {"noise": noise._labels}
    if isinstance(noise, Conditional):
        return {f"noise's {name}": labels for name, labels in noise._labels.items()}
    return {f"noise's {name}": labels_of(each) for name, each in parameters_of(noise).items()}


def is_measured(noise: Any) -> bool:
    """As `Group.measured`."""
    if is_described(noise):
        return bool(noise[0].measured)
    return not isinstance(noise, Binomial | Poisson | Response)


def may_count(noise: Any) -> bool:
    return (
        noise[0].discrete
        if is_described(noise)
        else isinstance(noise, Binomial | Poisson | Conditional)
    )


def is_described(noise: Any) -> bool:
    return isinstance(noise, tuple) and bool(noise) and isinstance(noise[0], Group)


def true_unit(noise: Any, of_y: Unit | None) -> Unit | None:
    """The unit of the true values."""
    if isinstance(noise, Binomial):
        return NUMBER
    if isinstance(noise, Poisson) and noise._unit:
        return (of_y or NUMBER).per(noise._unit)
    if isinstance(noise, Response):
        return noise._unit
    # The means of replicates are plain numbers in the table's unit.
    return of_y or (noise._unit if isinstance(noise, ReplicateNoise | StandardErrors) else None)


def describe(noise: Any, wanted: Mask, unit: Unit | None) -> tuple[Group, ...]:
    """The noise of the `wanted` rows. A row whose parameters are missing is in no group."""
    if is_described(noise):
        return tuple(noise)
    if isinstance(noise, Binomial | Poisson):
        return (count_group(noise, len(wanted), unit),)
    if isinstance(noise, Conditional):
        return (conditional_group(noise, len(wanted)),)
    if isinstance(noise, Response):
        edges = noise._unit.converted(noise.edges, unit, "edges") if noise._unit else noise.edges
        return (ResponseGroup(noise.matrix, edges),)
    if isinstance(noise, ErrorSample):
        factor = 1.0
        if unit and noise._unit:
            factor, _ = noise._unit.conversion(unit, "noise", difference=True)
        if isinstance(noise, ReplicateNoise):
            return replicate_groups(noise.table * factor, wanted)
        return (_sampled(noise.errors * factor, len(noise.errors)),)

    if (groups := distribution_groups(noise, wanted, unit)) is not None:
        return groups
    raise TypeError(
        f"noise is a {type(noise).__name__}, which does not say what kind of error it describes. "
        "For a sample of pure errors, pass ErrorSample(errors). For a standard error, or a "
        "column of them, pass scipy.stats.norm(scale=sd), or StandardErrors(se, df) if they are "
        "estimates. For counts, pass Binomial(trials) or "
        "Poisson(exposure). For a function of the true value, pass Conditional(law)."
    )


def replicate_groups(table: Floats, wanted: Mask) -> tuple[Group, ...]:
    present = reading_counts(table)
    shapes = shape_count(present)
    counts = np.unique(shapes[present > 0])
    draws = int(np.maximum(present - 1, 0).sum())
    samples = errors_of_means(table, counts)
    if len(alike := np.unique(present[present > 0])) == 1:
        return (_sampled(samples[0], draws).moved(0.0, float(counts[0] / alike[0]) ** 0.5),)
    if len(wanted) != len(table):
        raise ValueError(
            f"noise describes {len(table)} subjects with unequal numbers of readings, but y has "
            f"{len(wanted)} rows; select the subjects before calling from_replicates."
        )
    groups = []
    for count, sample in zip(counts, samples, strict=True):
        rows = np.flatnonzero(shapes == count)
        groups.append(_sampled(sample, draws).moved(0.0, np.sqrt(count / present[rows]), rows))
    return tuple(groups)


def _sampled(errors: Floats, draws: int) -> ErrorGroup:
    points, counts = np.unique(errors, return_counts=True)
    return ErrorGroup(*atoms(points, counts / len(errors), draws))


@stored("Observations")
@dataclass(frozen=True, eq=False)
class Observations:
    """`high` and `weights` are None for plain values; `table` holds replicate readings.

    `unit` is that of the true values. `recording` is None if every true value would have given a
    row. `variances` lie behind error bars that were estimated. `name` is that of the column y.
    """

    low: Floats
    high: Floats | None
    weights: Floats | None
    present: Mask
    groups: tuple[Group, ...]
    table: Floats | None = None
    unit: Unit | None = None
    recording: Recording | None = None
    variances: Variances | None = None
    name: str | None = None

    def __len__(self) -> int:
        return len(self.low)

    @property
    def counts(self) -> Floats:
        """Each row's weight, and zero for a missing one."""
        return np.where(self.present, 1.0 if self.weights is None else self.weights, 0)

    @property
    def limits(self) -> Limits:
        return self.groups[0].limits

    @property
    def unit_of_y(self) -> Unit | None:
        return self.unit if self.groups[0].measured else None

    @property
    def quantity(self) -> str:
        """What the true values are, in words."""
        return self.groups[0].quantity(self.name)

    @property
    def discrete(self) -> bool:
        return self.groups[0].discrete

    @property
    def divisors(self) -> Floats:
        """What puts each row on the scale of the true values; NaN if nothing does."""
        result = np.full(len(self), np.nan)
        for group in self.groups:
            result[group.index] = np.where(group.divisor, group.divisor, np.nan)
        return result

    @property
    def traits(self) -> dict[str, Floats]:
        """Whatever sets the rows' precision, and is not the same for all."""
        result = {name: np.full(len(self), np.nan) for name in self.groups[0].traits}
        for group in self.groups:
            for name, values in group.traits.items():
                result[name][group.index] = values
        return {name: each for name, each in result.items() if np.ptp(each[self.present])}

    def shared_noise(self) -> tuple[Group, ...]:
        """The noise for new rows, which is defined only if all of these rows have the same."""
        if len(self.groups) > 1 or any(map(np.ptp, self.groups[0].keys)):
            example = "StandardErrors(se, df)" if self.variances else self.groups[0].example
            raise ValueError(
                "noise differs between the fitted rows, so the noise of new ones is unknown; "
                f"pass it too, as in posterior(y, noise={example})."
            )
        return (self.groups[0].like(0),)

    def parts(self) -> Iterator[tuple[Indices, Kernel]]:
        """The rows that are present, by law and by kind, with their positions."""
        exact = np.True_ if self.high is None else self.low == self.high
        for group in self.groups:
            for kind, highs in (exact, None), (~exact, self.high):
                if len(inside := np.flatnonzero((self.present & kind)[group.index])):
                    index = inside if group.rows is None else group.rows[inside]
                    high = None if highs is None else highs[index]
                    weight = pick(1.0 if self.weights is None else self.weights, index)
                    yield index, group.block(self.low[index], high, weight, inside)

    def recorded(self, rows: Kernel) -> Kernel:
        """The rows' likelihoods, with the chance that their true values were recorded at all."""
        return self.recording.thinned(rows) if self.recording else rows

    def blocks(self) -> Blocks:
        """The rows that carry weight, sorted, with ties merged."""
        parts = (rows if rows.weight.all() else rows[rows.weight > 0] for _, rows in self.parts())
        return tuple(self.recorded(merged(rows)) for rows in parts if len(rows))

    def of_group(self, group: Group) -> tuple[Indices, Indices]:
        """The group's rows that are present: their places in it, and among all the rows."""
        inside = np.flatnonzero(self.present[group.index])
        return inside, inside if group.rows is None else group.rows[inside]

    def placed(self, limits: Limits, named: Floats) -> "Observations":
        """With the caller's functions sampled within `limits`, and out to the `named` places."""
        data, group = self, self.groups[0]
        if group.tabulated and self.present.any():
            (inside, index), high = (
                self.of_group(group),
                self.low if self.high is None else self.high,
            )
            group = group.placed(self.low[index], high[index], inside, limits, named)
            data = replace(self, groups=(group,))
        if not (self.recording and self.recording.chance):
            return data
        marks = breaks_for_rows([rows for _, rows in data.parts()], limits, named)
        return replace(data, recording=replace(self.recording, marks=marks))

    def check_possible(self) -> None:
        """Refuse rows whose tables are empty, before anything is measured from them."""
        bad = np.zeros(len(self), dtype=bool)
        for index, rows in self.parts() if self.groups[0].tabulated else ():
            peaks = rows.envelope(*np.array(rows.outline.span))[0]
            bad[index] = (peaks <= _UNEXPLAINED * np.median(peaks)) & (rows.weight > 0)
        cause = "is impossible under this noise, at every true value in the support,"
        refuse_rows(bad, "y", cause, self.groups[0].impossible)
        for index, rows in self.parts() if self.recording and self.recording.chance else ():
            thinned = self.recorded(rows)
            for run, _ in windows(rows, edges := np.linspace(*thinned.outline.span, 60)):
                ours, plain = (
                    each[run].moments(edges[[0, -1], None], 1) for each in (thinned, rows)
                )
                lost = (ours[0, 0] <= _UNEXPLAINED * plain[0, 0]) & (plain[0, 0] > 0)
                bad[index[run]] = lost & (rows.weight[run] > 0)
        cause = "comes only from true values whose chance of being recorded is 0,"
        refuse_rows(bad, "y", cause, "check Truncation's chance, and its units")

    def check_explained_by(self, support: tuple[float, float], free: bool, spread: float) -> None:
        if support == self.limits:
            return
        ends = np.array(support)
        inset = 1e-12 * spread + 4 * np.spacing(np.abs(np.where(np.isinf(ends), 0, ends)))
        bad = np.zeros(len(self), dtype=bool)
        for index, rows in self.parts():
            # Merely touching an end explains nothing, unless an atom meets a free one.
            touch = free and has_atoms(rows)
            chance = relative_size(rows, ends if touch else ends + inset * [1, -1])
            bad[index] = (chance < _UNEXPLAINED) & (rows.weight > 0)
        cause = f"cannot be explained by this noise and a density on support={support}"
        refuse_rows(bad, "y", cause, self.groups[0].impossible)


def observe(
    y: Any,
    noise: Any,
    weights: Any = None,
    nan_policy: object = "raise",
    unit: Unit | None = None,
    truncation: Truncation | None = None,
    variances: Variances | None = None,
) -> Observations:
    """Validate the data, for true values in `unit` or else in the data's own.

    `noise` may also be the groups of an earlier description.
    """
    omit, intervals = omits_missing(nan_policy), as_intervals(y)
    others = {
        "weights": labels_of(weights),
        "truncation": truncation._labels if truncation else None,
    }
    check_aligned({"y": labels_of_rows(y), **labels_in(noise), **others})
    unit = unit or true_unit(noise, first_unit(y) if intervals is None else intervals._unit)
    unit_of_y = unit if is_measured(noise) else None
    low, high = _ends(y if intervals is None else intervals, unit_of_y, may_count(noise))
    missing = {"y": np.isnan(low) if high is None else np.isnan(low) | np.isnan(high)}
    if weights is not None:
        weights = _weights(weights, len(low))
        missing["weights"] = np.isnan(weights)

    if isinstance(noise, StandardErrors):
        noise, variances = moderated(noise, len(low), unit, variances)
    groups = describe(noise, ~missing["y"], unit)
    recording = recording_of(truncation or Truncation(), low, unit_of_y)
    if groups and groups[0].discrete:
        low, high = as_counts(low, high, intervals._closed if intervals else "")
        recording = replace(
            recording, low=made_whole(recording.low), high=made_whole(recording.high)
        )
    missing["noise"] = np.ones(len(low), dtype=bool)
    for group in groups:
        group.check(low, high)
        missing["noise"][group.index] = False
    missing["truncation"] = np.broadcast_to(
        np.isnan(recording.low) | np.isnan(recording.high), low.shape
    )
    if not omit:
        for name, rows in missing.items():
            refuse_missing(rows, name)
    present = ~np.logical_or.reduce(list(missing.values()))
    if not present.any():
        raise ValueError("y is empty once rows with missing values are omitted; pass some data.")

    table = noise.table if isinstance(noise, ReplicateNoise) else None
    if table is not None and not np.array_equal(subject_means(table), low, equal_nan=True):
        table = None
    title = name_of(y) if intervals is None else intervals._name
    title = title or (noise._name if isinstance(noise, ReplicateNoise) else None)
    data = Observations(low, high, weights, present, groups, table, unit, None, variances, title)
    if recording.has_limits:
        low, high = recording.held(low, high, data.counts > 0, data.discrete)
    elif not (recording.chance or groups[0].loses_rows):
        return data
    return replace(data, low=low, high=high, recording=recording)


def _ends(y: Any, unit: Unit | None, flags: bool) -> tuple[Floats, Floats | None]:
    if not isinstance(y, Intervals):
        values, remedy = (
            as_column(y, "y", unit=unit, flags=flags),
            "correct them, or use Intervals for censoring",
        )
        refuse_rows(np.isinf(values), "y", "is infinite", remedy)
        return values, None
    low, high = (y._unit.converted(end, unit, "y") if y._unit else end for end in (y.low, y.high))
    return low, high


def _weights(values: Any, size: int) -> Floats:
    weights = as_column(values, "weights")
    if len(weights) != size:
        raise ValueError(f"weights has {len(weights)} values, but y has {size}; give one for each.")
    refuse_rows(weights < 0, "weights", "is negative", "pass counts, with 0 to leave a row out")
    refuse_rows(np.isinf(weights), "weights", "is infinite", "pass finite counts")
    total = np.nansum(weights)
    if not 0 < total <= _MOST_WEIGHT:
        raise ValueError(
            f"weights sum to {total:g}; they count observations, so the sum must be above zero "
            f"and within the limit of {_MOST_WEIGHT:g}."
        )
    # Shares times a total are counts too, and the checks treat those apart from a survey's.
    whole = made_whole(weights)
    return weights if (whole % 1 > 0).any() else whole


def check_places(data: Observations, noise: Any, places: tuple[float, ...]) -> None:
    atomic = np.zeros(len(data), dtype=bool)
    for index, rows in data.parts() if places else ():
        atomic[index] = has_atoms(rows) & (rows.weight > 0)
    cause = "has no density, which point_masses needs,"
    remedy = "in place of an error sample, discrete noise or a scale of 0, pass a continuous noise"
    refuse_rows(atomic, "noise", cause, remedy)
    for place in places:
        ours = np.full(len(data), np.nan)
        for index, rows in data.parts():
            ours[index] = values_at_jumps(rows, place)
        if (near := ~np.isnan(ours)).any():
            refuse_rows(
                near & ~np.isclose(ours, _pdf(noise, data.low - place), rtol=1e-9, atol=0),
                "y",
                f"puts the point mass at {place:g} on a jump or a pole of the noise's pdf, where "
                "rounding decides the likelihood,",
                "if y is rounded to steps of h, pass Intervals(y - h / 2, y + h / 2) in its place",
            )


@np.errstate(all="ignore")
def _pdf(noise: Any, errors: Floats) -> Floats:
    try:
        return np.asarray(noise.pdf(errors), dtype=float).reshape(errors.shape)
    except (TypeError, ValueError):  # as for parameters with units, or in a column
        return np.full(errors.shape, np.nan)
