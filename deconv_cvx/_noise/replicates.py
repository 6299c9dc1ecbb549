"""Learn the noise from repeated readings of each subject."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from deconv_cvx._exceptions import DataWarning
from deconv_cvx._input.columns import as_floats, first_unit, labels_of, name_of, refuse_rows
from deconv_cvx._input.units import Unit, stretch_to
from deconv_cvx._limits import MAX_ERRORS
from deconv_cvx._noise.additive import ErrorSample, sampled
from deconv_cvx._noise.base import Description, Group
from deconv_cvx._noise.readings import check_wide, doubts_about_readings, widened
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, frozen, ignoring_underflow, set_fields

# Differences between readings further apart than this add little, and their number is quadratic.
_LAGS = 4
# A sample that is only approximate is thinned to about this size.
_MOST_DRAWS = 8192
# A mean of more half-differences than this is as good as normal.
_MOST_TERMS = 128


@stored("ReplicateNoise")
@dataclass(frozen=True, eq=False, init=False, repr=False)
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
        return np.arange(len(self.table)) if self._labels is None else self._labels.copy()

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
            warnings.warn(misspelt, DataWarning, stacklevel=3)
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
    for doubt in doubts_about_readings(readings, ordered=subjects is None):
        warnings.warn(doubt, DataWarning, stacklevel=3)
    noise = ReplicateNoise(readings, first_unit(table), labels, name_of(table))
    return subject_means(readings), noise


def replicate_groups(table: Floats, size: int) -> tuple[Group, ...]:
    present = reading_counts(table)
    shapes = shape_count(present)
    counts = np.unique(shapes[present > 0])
    draws = int(np.maximum(present - 1, 0).sum())
    samples = errors_of_means(table, counts)
    if len(alike := np.unique(present[present > 0])) == 1:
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
    repeated, sizes = table[present > 1], present[present > 1, None]
    residuals = repeated - subject_means(repeated)[:, None]
    variance = np.nansum(residuals**2) / (sizes - 1).sum()
    halves = _half_differences(table)
    if present.max() > 2:
        halves = _thinned(halves)
    samples = []
    for count in counts:
        if count == 1:
            sample = _thinned(_symmetrised(residuals * np.sqrt(sizes / (sizes - 1))))
        else:
            sample = (
                halves
                if count < 4
                else _symmetrised(_sum_of_draws(halves, min(count // 2, _MOST_TERMS)))
            )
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
