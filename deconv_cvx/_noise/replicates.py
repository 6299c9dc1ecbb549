"""Learn the noise from a table of repeated readings, and look for what would break that model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import field
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from deconv_cvx._exceptions import warn
from deconv_cvx._input.columns import (
    as_floats,
    bare,
    first_unit,
    name_of,
    read_column,
    refuse_rows,
)
from deconv_cvx._input.identifiers import read_identifiers
from deconv_cvx._input.labels import Labels, check_aligned, labels_of, warn_if_misaligned
from deconv_cvx._input.units import Unit, stretch_to
from deconv_cvx._limits import MAX_ERRORS, MAX_ROWS
from deconv_cvx._noise.additive import ErrorSample, sampled
from deconv_cvx._noise.base import Description, Group
from deconv_cvx._numerics.pooling import ranks_within
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, frozen, ignoring_underflow, set_fields

# Differences between readings further apart than this add little, and their number is quadratic.
_LAGS = 4
# A sample that is only approximate is thinned to about this size.
_MOST_DRAWS = 8192
# A mean of more half-differences than this is as good as normal.
_MOST_TERMS = 128
# A shorter table cannot show that one column repeats its subjects.
_LEAST_LONG_ROWS = 12
# The level of each test of the readings.
_FALSE_ALARM_RATE = 1e-3
# Later columns are compared with these many first ones.
_REFERENCE_COLUMNS = 8
# A rank correlation of level and scatter below this does a fit little harm.
_HARMFUL_CORRELATION = 0.15
# With fewer, those tests have no power.
_LEAST_SUBJECTS = 20


@stored("ReplicateNoise")
class ReplicateNoise(ErrorSample):
    """The symmetrised half-differences of a table, and the table that they came from."""

    table: Floats = field(kw_only=True)
    _labels: Any = None
    _name: str | None = None

    def __init__(self, table: Floats, unit: Unit | None, labels: Any, name: str | None) -> None:
        set_fields(self, errors=frozen(_half_differences(table)), table=frozen(table))
        set_fields(self, _unit=unit, _labels=labels, _name=name)

    @property
    def subjects(self) -> NDArray[Any]:
        """Whose each row is: the ids of the long format, or a wide table's labels or positions."""
        return np.arange(len(self.table)) if self._labels is None else np.array(self._labels)

    @property
    def _labelled(self) -> dict[str, Any]:
        return {"the table of replicates": self._labels}

    def _true_unit(self, of_y: Unit | None) -> Unit | None:
        """The means are plain numbers in the table's unit."""
        return of_y or self._unit

    def _described(self, y: Floats, unit: Unit | None, variances: Any) -> Description:
        groups = replicate_groups(self.table * stretch_to(unit, self._unit, "noise"), len(y))
        own = np.array_equal(subject_means(self.table), y, equal_nan=True)
        return Description(groups, self.table if own else None, name=self._name)


@ignoring_underflow
def from_replicates(
    table: ArrayLike, *, subjects: ArrayLike | None = None
) -> tuple[Floats, ReplicateNoise]:
    """Split repeated readings into each subject's mean and the noise of that mean.

    The errors must be independent, symmetric about zero, and alike for all subjects and
    columns. Subjects with one reading borrow the error distribution of the others.

    Parameters
    ----------
    table : array_like
        One row per subject and one column per reading, with NaN for a missing reading. With
        `subjects`, one column of all the readings.
    subjects : array_like, optional
        For the long format: whose reading each value is. Subjects come out as from ``groupby``:
        sorted, or in the order of a categorical's categories, without those that have no row.

    Returns
    -------
    y : numpy.ndarray
        Each subject's mean, in order. It is NaN for a subject without a reading.
    noise : ErrorSample
        The noise to pass with `y`. Its ``errors`` are the symmetrised half-differences, which
        suit a mean of two; a subject with another count gets the noise for that count. Its
        ``subjects`` are the ids of the rows of `y`, and so of the posteriors.

    Warns
    -----
    DataWarning
        If one column is systematically higher than another, the scatter changes with the level,
        most readings are one value, or some ids differ only in spaces or case.

    Examples
    --------
    >>> import deconv_cvx as dc
    >>> y, noise = dc.from_replicates([[120, 124], [141, 139], [98, 98]])
    >>> y
    array([122., 140.,  98.])
    >>> noise.errors
    array([-2., -1.,  0.,  0.,  1.,  2.])
    >>> y, noise = dc.from_replicates([141, 120, 139, 124], subjects=["b", "a", "b", "a"])
    >>> noise.subjects.tolist(), y.tolist()
    (['a', 'b'], [122.0, 140.0])
    """
    if subjects is None:
        check_wide(table)
        readings, labels = as_floats(table, "table", MAX_ERRORS), labels_of(table)
    else:
        readings, labels, misspelt = widened(table, subjects)
        if misspelt:
            warn(misspelt)
    if readings.ndim != 2 or readings.shape[1] < 2:
        raise ValueError(
            f"table has shape {readings.shape}; pass one row per subject and two or more "
            "columns of readings, or use from_replicates(values, subjects=ids)."
        )
    refuse_rows(np.isinf(readings), "table", "is infinite", "mark missing readings with NaN")
    if not (reading_counts(readings) > 1).any():
        raise ValueError(
            "table has no subject with two readings, so it says nothing about the error; "
            "pass the noise to deconvolve as a distribution or an ErrorSample."
        )
    for message in warnings_about_readings(readings, ordered=subjects is None):
        warn(message)
    noise = ReplicateNoise(readings, first_unit(table), labels, name_of(table))
    return subject_means(readings), noise


def replicate_groups(table: Floats, size: int) -> tuple[Group, ...]:
    present = reading_counts(table)
    shapes = shape_count(present)
    counts = np.unique(shapes[present > 0])
    draws = int(np.maximum(present - 1, 0).sum())
    samples = errors_of_means(table, counts)
    alike = np.unique(present[present > 0])
    if len(alike) == 1:
        return (sampled(samples[0], draws).moved(0.0, float(counts[0] / alike[0]) ** 0.5),)
    if size != len(table):
        raise ValueError(
            f"noise describes {len(table)} subjects with unequal numbers of readings, but y has "
            f"{size} rows; select the subjects before calling from_replicates."
        )
    groups = []
    for count, sample in zip(counts, samples, strict=True):
        rows = np.flatnonzero(shapes == count)
        groups.append(sampled(sample, draws).moved(0.0, np.sqrt(count / present[rows]), rows))
    return tuple(groups)


def reading_counts(table: Floats) -> Indices:
    return np.isfinite(table).sum(axis=1)


def subject_means(table: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.nansum(table, axis=1) / reading_counts(table)


def errors_of_means(table: Floats, counts: Indices) -> list[Floats]:
    """For each count, a symmetric sample of the error in a mean of that many readings."""
    present = reading_counts(table)
    repeated = table[present > 1]
    sizes = present[present > 1, None]
    residuals = repeated - subject_means(repeated)[:, None]
    variance = np.nansum(residuals**2) / (sizes - 1).sum()
    halves = _half_differences(table)
    if present.max() > 2:
        halves = _thinned(halves)
    samples = []
    for count in counts:
        if count == 1:
            sample = _thinned(_symmetrised(residuals * np.sqrt(sizes / (sizes - 1))))
        elif count < 4:
            sample = halves
        else:
            sample = _symmetrised(_sum_of_draws(halves, min(count // 2, _MOST_TERMS)))
        if sample.any() and not (count == 2 and present.max() == 2):
            sample = sample * math.sqrt(variance / count / np.mean(sample**2))
        samples.append(sample)
    return samples


def shape_count(counts: Indices) -> Indices:
    """The count whose shape of error serves each. Past 8, the nearest power of 2 will do."""
    powers = 2 ** np.round(np.log2(np.maximum(counts, 1))).astype(int)
    return np.where(counts <= 8, counts, np.minimum(powers, 2 * _MOST_TERMS))


def _thinned(sample: Floats) -> Floats:
    """Evenly spaced quantiles of a sorted, symmetric sample, if it is large."""
    if len(sample) <= 2 * _MOST_DRAWS:
        return sample
    places = (np.arange(_MOST_DRAWS // 2) + 0.5) * len(sample) / _MOST_DRAWS
    return _symmetrised(sample[places.astype(int)])


def _symmetrised(values: Floats) -> Floats:
    values = values[np.isfinite(values)]
    return np.sort(np.append(values, -values)) + 0.0  # adding zero turns -0.0 into 0.0


def _half_differences(table: Floats) -> Floats:
    """Under symmetry, (e1 - e2) / 2 has the distribution of (e1 + e2) / 2."""
    packed = np.take_along_axis(table, np.argsort(np.isnan(table), axis=1, kind="stable"), axis=1)
    lags = range(1, min(table.shape[1], _LAGS + 1))
    return _symmetrised(np.hstack([packed[:, lag:] - packed[:, :-lag] for lag in lags]) / 2)


def _sum_of_draws(sample: Floats, terms: int) -> Floats:
    """Sums of independent draws from a sorted sample, by Weyl sequences in place of chance."""
    steps = np.arange(len(sample)) + 0.5
    squarefree = (
        k for k in range(2, 4 * terms) if all(k % j**2 for j in range(2, math.isqrt(k) + 1))
    )
    total = sample.copy()
    for _, k in zip(range(terms - 1), squarefree, strict=False):
        total[np.argsort(steps * math.sqrt(k) % 1)] += sample
    return total


def widened(values: Any, subjects: Any) -> tuple[Floats, Any, str | None]:
    """A table with a row for each subject, padded with NaN; its subjects; and any warning."""
    readings = read_column(values, "table", MAX_ERRORS).values
    labelled = {"table": labels_of(values), "subjects": labels_of(subjects)}
    check_aligned(labelled)
    warn_if_misaligned(labelled)
    ids = read_identifiers(
        subjects, "subjects", len(readings), f"table has {len(readings)} readings"
    )
    remedy = "name the subject in every row, or leave the reading out"
    refuse_rows(ids.missing, "subjects", "is missing or blank", remedy)
    names, owner = ids.names, ids.codes
    counts = np.bincount(owner)
    if len(names) * counts.max() > MAX_ROWS:
        raise ValueError(
            f"table would have {len(names):,} subjects by {counts.max():,} readings, past the "
            f"limit of {MAX_ROWS:,} cells; keep fewer readings of the most measured subjects."
        )
    order = np.argsort(owner, kind="stable")
    table = np.full((len(names), counts.max()), np.nan)
    table[ranks_within(counts)] = readings[order]
    return table, Labels(names, (name_of(subjects),)), ids.misspelt("subjects")


def check_wide(table: Any) -> None:
    """Refuse a table in which one column plainly names the subjects, again and again."""
    shape: Any = getattr(table, "shape", ())
    if not (len(shape) == 2 and _LEAST_LONG_ROWS <= shape[0] <= MAX_ERRORS and 2 <= shape[1] <= 4):
        return
    cells = np.asarray(bare(table)[0])[:10_000]
    columns = [_numbers(column) for column in cells.T]
    for k, column in enumerate(columns):
        text = column is None and all(
            isinstance(cell, str) and any(map(str.isalpha, cell)) for cell in cells[:, k]
        )
        others = [other for j, other in enumerate(columns) if j != k and other is not None]
        names = text or (column is not None and others and _unlike_readings(column, others))
        if names and 2 < len(set(cells[:, k])) <= 0.7 * len(cells):
            raise ValueError(
                f"table looks like the long format, with the subjects in column {k}; use "
                "from_replicates(values, subjects=ids) with those two columns."
            )


def _numbers(column: Any) -> Floats | None:
    try:
        return np.array(column, dtype=float)
    except (TypeError, ValueError):
        return None


def _unlike_readings(column: Floats, others: list[Floats]) -> bool:
    """Whole numbers that neither go with another column nor lie where it does."""
    if not (np.isfinite(column).all() and (column % 1 == 0).all() and np.ptp(column)):
        return False
    for other in others:
        known = np.isfinite(other)
        if known.sum() < _LEAST_LONG_ROWS or not np.ptp(other[known]) or not np.ptp(column[known]):
            return False
        a = np.sort(column[known])
        b = np.sort(other[known])
        apart = np.abs(np.searchsorted(a, a, "right") - np.searchsorted(b, a, "right")).max()
        by_chance = 2.5 * len(a) ** 0.5  # for Kolmogorov and Smirnov's distance, in rows
        alike = apart < max(0.4 * len(a), by_chance)
        if alike or np.corrcoef(column[known], other[known])[0, 1] > 0.6:
            return False
    return True


def warnings_about_readings(table: Floats, *, ordered: bool) -> Iterator[str]:
    """The text of each warning. The columns are compared only if their order means something."""
    messages = _drift(table) if ordered else None, _one_value(table) or _changing_scatter(table)
    return filter(None, messages)


def _one_value(table: Floats) -> str | None:
    readings = table[np.isfinite(table)]
    middle = np.median(readings)
    share = np.mean(readings == middle)
    if len(table) < _LEAST_SUBJECTS or share <= 0.5:
        return None
    return (
        f"{share:.0%} of the readings in table are exactly {middle:g}, which additive error cannot "
        "explain, so the fit will be spiky. Model the chance of that value separately, and pass "
        "only the other readings."
    )


def _changing_scatter(table: Floats) -> str | None:
    """Spearman's test between each subject's mean and standard deviation."""
    repeated = table[reading_counts(table) > 1]
    if len(repeated) < _LEAST_SUBJECTS:
        return None
    level, scatter = np.nanmean(repeated, axis=1), np.nanstd(repeated, axis=1, ddof=1)
    if not (np.ptp(level) and np.ptp(scatter)):
        return None
    from scipy import stats  # which is slow to import

    rho = stats.spearmanr(level, scatter).statistic
    critical = -special.ndtri(_FALSE_ALARM_RATE / 2) / math.sqrt(len(level) - 1)
    if abs(rho) < max(critical, _HARMFUL_CORRELATION):
        return None
    return (
        f"The scatter of the readings in table {'grows' if rho > 0 else 'shrinks'} with their "
        f"level (rank correlation {rho:.2f}), but the error is taken to be alike for all subjects, "
        "which can give false modes. Work on a scale where it is even, such as logarithms."
    )


def _drift(table: Floats) -> str | None:
    """Paired t-tests between columns, with a Bonferroni correction."""
    columns = table.shape[1]
    pairs = list(combinations(range(min(columns, _REFERENCE_COLUMNS)), 2))
    pairs += [(0, j) for j in range(_REFERENCE_COLUMNS, columns)]
    for i, j in pairs:
        change = table[:, j] - table[:, i]
        change = change[np.isfinite(change)]
        if len(change) < 3:
            continue
        critical = -special.stdtrit(len(change) - 1, _FALSE_ALARM_RATE / len(pairs) / 2)
        if abs(change.mean()) > critical * change.std(ddof=1) / math.sqrt(len(change)):
            return (
                f"The columns of table differ systematically: column {j} minus column {i} has "
                f"mean {change.mean():.3g}. The difference is treated as error; if it is a "
                "known drift, subtract it first."
            )
    return None
