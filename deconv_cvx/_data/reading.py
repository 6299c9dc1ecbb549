"""Read the caller's rows, and refuse any that the model could not have given."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from deconv_cvx._data.observations import Observations
from deconv_cvx._data.truncation import Truncation, cut_to_limits, for_values
from deconv_cvx._input.arguments import Function, omits_missing
from deconv_cvx._input.columns import (
    as_counts,
    first_unit,
    for_rows,
    made_whole,
    name_of,
    read_column,
    refuse_missing,
    refuse_rows,
)
from deconv_cvx._input.intervals import Intervals, as_intervals, labels_of_rows
from deconv_cvx._input.labels import check_aligned, labels_of, warn_if_misaligned
from deconv_cvx._input.units import Unit
from deconv_cvx._kernels.base import Kernel, Limits, has_atoms, relative_size, windows
from deconv_cvx._kernels.diagnostics import values_at_jumps
from deconv_cvx._noise.additive import as_noise
from deconv_cvx._noise.base import Description, Group
from deconv_cvx._noise.conditional import breaks_for_rows
from deconv_cvx._noise.standard_errors import Variances
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Mask

# Past this, J cannot resolve the tolerance.
_MOST_WEIGHT = 1e12
# Noise with less than this probability of linking a row to the support does not explain the row.
_UNEXPLAINED = 1e-25


@stored("Precedent")
class Precedent:
    """What new rows take from the fitted ones, which is nothing of any single row.

    The `limits` of truncation are those that all rows shared, unless they differed `by_row`. If
    rows were recorded `by_chance`, that is by this `chance`, unless it was lost in storage.
    """

    unit: Unit | None
    variances: Variances | None
    limits: Truncation | None = None
    by_row: bool = False
    by_chance: bool = False
    chance: Function | None = None

    @classmethod
    def of(cls, data: Observations) -> Self:
        rule = data.truncation or Truncation()
        low, high = rule.low.flat[0], rule.high.flat[0]
        by_row = bool(np.any(rule.low != low) or np.any(rule.high != high))
        limits = None
        if rule._has_limits and not by_row:
            limits = Truncation(low, high, outside=rule.outside, otherwise=rule.otherwise)
        return cls(data.unit, data.variances, limits, by_row, bool(rule._chance), rule._chance)

    def with_chance(self, limits: Truncation | None) -> Truncation:
        if self.by_chance and not self.chance:
            raise ValueError(
                "This fit had Truncation(chance=...), and text cannot hold a function; pass the "
                "same one again, as in from_json(text, chance=function)."
            )
        return (limits or Truncation())._with(_chance=self.chance)


def labels_by_argument(
    y: Any, noise: Any, weights: Any = None, truncation: Any = None
) -> dict[str, Any]:
    """The row labels of each, or None, under the name that a message gives it."""
    others = {"weights": labels_of(weights), "truncation": getattr(truncation, "_labels", None)}
    return {"y": labels_of_rows(y), **as_noise(noise)._labelled, **others}


def observe(
    y: Any,
    noise: Any,
    weights: Any = None,
    nan_policy: object = "raise",
    truncation: Any = None,
    fitted: Precedent | None = None,
) -> Observations:
    """`read_rows`, with a warning if the arguments' labels disagree."""
    data = read_rows(y, noise, weights, nan_policy, truncation, fitted)
    warn_if_misaligned(labels_by_argument(y, noise, weights, truncation))
    return data


def read_rows(
    y: Any,
    noise: Any,
    weights: Any,
    nan_policy: object,
    truncation: Any,
    fitted: Precedent | None = None,
) -> Observations:
    """Validate the data. New rows for a fit take the unit of the `fitted` ones."""
    omit = omits_missing(nan_policy)
    intervals = as_intervals(y)
    noise = as_noise(noise)
    labelled = labels_by_argument(y, noise, weights, truncation)
    check_aligned(labelled)
    own_unit, name = (
        (intervals._unit, intervals._name) if intervals else (first_unit(y), name_of(y))
    )
    if fitted and own_unit and noise._measurement.has_unit:
        own_unit.warn_if_dropped(fitted.unit, "y")
    unit = (fitted.unit if fitted else None) or noise._true_unit(own_unit)
    unit_of_y = unit if noise._measurement.has_unit else None
    low, high = _ends(intervals or y, unit_of_y, noise._measurement.discrete)
    missing = {"y": np.isnan(low) if high is None else np.isnan(low) | np.isnan(high)}
    if weights is not None:
        weights = read_weights(weights, len(low))
        missing["weights"] = np.isnan(weights)
    wanted = np.where(missing["y"], np.nan, low)
    found = noise._described(wanted, unit, fitted.variances if fitted else None)
    rule = for_values(Truncation() if truncation is None else truncation, low, unit_of_y)
    if found.groups and found._measurement.discrete:
        low, high = as_counts(low, high, intervals._closed if intervals else "")
        rule = rule._with(low=made_whole(rule.low), high=made_whole(rule.high))
    missing["noise"] = np.ones(len(low), dtype=bool)
    for group in found.groups:
        group.check(low, high)
        missing["noise"][group.index] = False
    missing["truncation"] = np.broadcast_to(np.isnan(rule.low) | np.isnan(rule.high), low.shape)
    for argument, rows in () if omit else missing.items():
        refuse_missing(rows, argument)
    present = ~np.logical_or.reduce(list(missing.values()))
    if not present.any():
        raise ValueError("y is empty once rows with missing values are omitted; pass some data.")
    weights = _without_void_rows(weights, found.groups, present, fitted is None)
    data = Observations(low, high, weights, present, found.groups, found.table, unit)
    if rule._has_limits:
        low, high, failing = cut_to_limits(rule, low, high, data.counts > 0, data.discrete)
        data = replace(data, failing=failing if failing.any() else None)
    if rule._has_limits or rule.chance or data.measurement.lossy:
        data = replace(data, low=low, high=high, truncation=rule)
    labels = next((each for each in labelled.values() if np.shape(each) == low.shape), None)
    return replace(data, variances=found.variances, name=name or found.name, labels=labels)


def noise_for_new_rows(fitted: Observations, noise: Any) -> Any:
    """The caller's, or else the one that all the fitted rows share."""
    if noise is not None:
        return noise
    if len(fitted.groups) > 1 or any(map(np.ptp, fitted.groups[0].keys)):
        example = "StandardErrors(se, df)" if fitted.variances else fitted.measurement.example
        raise ValueError(
            "noise differs between the fitted rows, so the noise of new ones is unknown; "
            f"pass it too, as in posterior(y, noise={example})."
        )
    return Description((fitted.groups[0].like(0),))


def new_rows(fitted: Precedent, y: Any, noise: Any) -> tuple[Observations, bool]:
    """Rows to ask a fit about, and whether y is a scalar."""
    # Once a row is known, only a selection by its true value tells any more.
    return _after(fitted, y, noise, None, "omit", fitted.with_chance(None))


def held_out_rows(
    fitted: Precedent, y: Any, noise: Any, truncation: Any, weights: Any, nan_policy: object
) -> Observations:
    """Rows to judge a fit by. Unless the caller says otherwise, they were recorded as its own."""
    if truncation is None and fitted.by_row:
        raise ValueError(
            "truncation differs between the fitted rows, so that of new ones is unknown; pass "
            "it too, or Truncation() if they had no limits."
        )
    rule = fitted.with_chance(fitted.limits) if truncation is None else truncation
    data, _ = _after(fitted, y, noise, weights, nan_policy, rule)
    if not data.counts.any():
        raise ValueError("y has no row with a weight and a finite error; pass some that have.")
    return data


def _after(
    fitted: Precedent, y: Any, noise: Any, weights: Any, nan_policy: object, truncation: Any
) -> tuple[Observations, bool]:
    if noise is None:
        raise TypeError(
            "noise is needed, as a fit from text holds none; pass that of the new rows, as in "
            "noise=scipy.stats.norm(scale=sd)."
        )
    scalar = as_intervals(y) is None and np.ndim(y) == 0
    return observe([y] if scalar else y, noise, weights, nan_policy, truncation, fitted), scalar


def _ends(y: Any, unit: Unit | None, flags: bool) -> tuple[Floats, Floats | None]:
    if isinstance(y, Intervals):
        low, high = (y._unit.converted(x, unit, "y") if y._unit else x for x in (y.low, y.high))
        return low, high
    values = read_column(y, "y", unit=unit, flags=flags).values
    refuse_rows(
        np.isinf(values), "y", "is infinite", "correct them, or use Intervals for censoring"
    )
    return values, None


def _without_void_rows(
    weights: Floats | None, groups: tuple[Group, ...], present: Mask, to_fit: bool
) -> Floats | None:
    """The weights, with 0 for an infinite error bar. Such a row keeps its place and a posterior."""
    void = np.zeros(len(present), dtype=bool)
    for group in groups:
        void[group.index] = group.void
    if to_fit and void[present].all():
        raise ValueError("noise has an infinite scale in every row; pass some rows that measure y.")
    return np.where(void, 0.0, 1.0 if weights is None else weights) if void.any() else weights


def read_weights(values: Any, size: int) -> Floats:
    weights = for_rows(read_column(values, "weights").values, "weights", size)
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
    """A point mass feels a kernel at one place, where the table must agree with any `noise`."""
    if not places:
        return
    remedy = "in place of an error sample, discrete noise or a scale of 0, pass a continuous noise"
    if data.replicated:
        remedy = "most readings agree exactly, so pass them as Intervals of their rounding"
    refuse_rows(
        data.flagged(has_atoms), "noise", "has no density, which point_masses needs,", remedy
    )
    remedy = "give the law some width there, or pass those rows as Intervals"
    column = np.array(places)[:, None]
    poles = data.flagged(lambda rows: bool(rows.tables) and np.isinf(rows.at(column)).any(axis=0))
    refuse_rows(poles, "noise", "has an infinite density at a point mass,", remedy)
    for place in () if noise is None else places:
        ours = np.full(len(data), np.nan)
        for index, rows in data.parts():
            ours[index] = values_at_jumps(rows, place)
        near = ~np.isnan(ours)
        if near.any():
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


def with_tables(
    data: Observations, limits: Limits, named: Floats, places: tuple[float, ...] = ()
) -> Observations:
    """With the caller's functions sampled within `limits`, out to `named`, and at the masses."""
    named = np.append(named, places)
    data = smoothed_for(data, places)
    if data.measurement.tabulated and data.present.any():
        group = data.groups[0]
        inside, index = group.among(data.present)
        group = group.placed(data.low[index], data.top[index], inside, limits, named, places)
        data = replace(data, groups=(group,))
    if not (data.truncation and data.truncation.chance):
        return data
    breaks = breaks_for_rows([rows for _, rows in data.parts()], limits, named)
    return replace(data, truncation=data.truncation._with(_breaks=breaks, _places=places))


def smoothed_for(data: Observations, places: tuple[float, ...]) -> Observations:
    """Point masses at any `places` need a density of the noise, so that of replicates gets one."""
    if not (places and data.replicated):
        return data
    groups, count = list[Any](data.groups), data.counts.sum()
    return replace(data, groups=tuple(group.with_density(count) for group in groups))


def check_possible(data: Observations) -> None:
    """Refuse rows whose tables are empty, before anything is measured from them."""
    bad = np.zeros(len(data), dtype=bool)
    for index, rows in data.parts() if data.measurement.tabulated else ():
        peaks = rows.envelope(*np.array(rows.outline.span))[0]
        bad[index] = (peaks <= _UNEXPLAINED * np.median(peaks)) & (rows.weight > 0)
    cause = "is impossible under this noise, at every true value in the support,"
    refuse_rows(bad, "y", cause, data.measurement.remedy)
    for index, rows in data.parts() if data.truncation and data.truncation.chance else ():
        selected = data.recorded(rows)
        edges = np.linspace(*selected.outline.span, 60)
        for run, _ in windows(rows, edges):
            ours, plain = (each[run].moments(edges[[0, -1], None], 1) for each in (selected, rows))
            lost = (ours[0, 0] <= _UNEXPLAINED * plain[0, 0]) & (plain[0, 0] > 0)
            bad[index[run]] = lost & (rows.weight[run] > 0)
    cause = "comes only from true values whose chance of being recorded is 0,"
    refuse_rows(bad, "y", cause, "check Truncation's chance, and its units")


def check_explained_by(
    data: Observations, support: Limits, free: bool, spread: float, places: tuple[float, ...]
) -> None:
    if support == data.measurement.limits:
        return
    ends = np.array(support)
    sizes = np.abs(np.where(np.isinf(ends), 0, ends))
    inset = 1e-12 * spread + 4 * np.spacing(sizes)

    def unexplained(rows: Kernel) -> Mask:
        # Merely touching an end explains nothing, unless an atom meets a free one.
        touch = free and has_atoms(rows)
        size = relative_size(rows, ends if touch else ends + inset * [1, -1])
        return size + sum(relative_size(rows, (place, place)) for place in places) < _UNEXPLAINED

    cause = f"cannot be explained by this noise and a density on support={support}"
    refuse_rows(data.flagged(unexplained), "y", cause, data.measurement.remedy)
