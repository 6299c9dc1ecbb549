"""The public records for counts, and their checks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._input.arrays import as_column, as_floats, refuse_rows
from deconv_cvx._input.groups import Group
from deconv_cvx._input.tags import labels_of
from deconv_cvx._limits import MAX_COUNT
from deconv_cvx._noise.laws import EXACT
from deconv_cvx._rows.counts import Counting
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, frozen


@stored("Binomial")
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Binomial:
    """Says that `y` counts successes, so that the fit is of the true proportions.

    Parameters
    ----------
    trials : int or array_like
        The number of trials, or one for each row. A row of none carries no information.

    Examples
    --------
    >>> import numpy as np, deconv_cvx as dc
    >>> rng = np.random.default_rng(0)
    >>> successes = rng.binomial(20, rng.beta(6, 14, 1000))
    >>> round(dc.deconvolve(successes, dc.Binomial(20)).mean(), 1)
    0.3
    """

    trials: Floats
    _labels: object

    def __init__(self, trials: ArrayLike) -> None:
        sizes = _sizes(trials, "trials")
        _check_whole(sizes, "trials")
        object.__setattr__(self, "trials", sizes)
        object.__setattr__(self, "_labels", labels_of(trials))

    def __repr__(self) -> str:
        return f"Binomial({_described(self.trials)})"


@stored("Poisson")
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Poisson:
    """Says that `y` counts events, so that the fit is of the true rates.

    Parameters
    ----------
    exposure : float or array_like
        What multiplies the rate, such as person-years, or one for each row.

    Examples
    --------
    >>> import numpy as np, deconv_cvx as dc
    >>> rng = np.random.default_rng(0)
    >>> round(dc.deconvolve(rng.poisson(rng.gamma(4, 0.5, 1000)), dc.Poisson()).mean())
    2
    """

    exposure: Floats
    _labels: object

    def __init__(self, exposure: ArrayLike = 1) -> None:
        object.__setattr__(self, "exposure", _sizes(exposure, "exposure"))
        object.__setattr__(self, "_labels", labels_of(exposure))

    def __repr__(self) -> str:
        return f"Poisson({_described(self.exposure)})"


def _sizes(values: ArrayLike, name: str) -> Floats:
    sizes = as_floats(values, name)
    sizes = as_column(sizes, name) if sizes.ndim else sizes
    each = np.atleast_1d(sizes)
    refuse_rows((each < 0) | np.isinf(each), name, "is negative or infinite", "correct those rows")
    return frozen(sizes)


def _described(sizes: Floats) -> str:
    return f"{len(sizes):,} rows" if sizes.ndim else f"{sizes:g}"


def _check_whole(values: Floats, name: str) -> None:
    each = np.atleast_1d(values)
    refuse_rows(each > np.floor(each), name, "is not a whole number", "pass counts, and not rates")
    remedy = "use the rates themselves, with normal error bars"
    refuse_rows(each > MAX_COUNT, name, f"is past the limit of {MAX_COUNT:g}", remedy)


def count_group(noise: Binomial | Poisson, size: int) -> Group:
    bounded = isinstance(noise, Binomial)
    sizes = noise.trials if isinstance(noise, Binomial) else noise.exposure
    if not sizes.ndim and not np.isnan(sizes):
        return Group(EXACT, 0.0, float(sizes), counting=Counting(bounded))
    if sizes.shape != (size,):
        raise ValueError(
            f"noise is {noise}, but y has {size} rows; pass one number, or one for each row."
        )
    rows = np.flatnonzero(~np.isnan(sizes))
    return Group(EXACT, 0.0, sizes[rows], rows, counting=Counting(bounded))


def check_counts(counts: Floats, high: Floats | None, group: Group) -> None:
    if high is not None:
        raise TypeError("y must be plain counts with Binomial or Poisson, and not Intervals.")
    refuse_rows(counts < 0, "y", "is negative", "pass counts, with NaN for a missing one")
    _check_whole(counts, "y")
    sizes = np.full(len(counts), np.nan)
    sizes[slice(None) if group.rows is None else group.rows] = group.scale
    if group.counting and group.counting.bounded:
        refuse_rows(counts > sizes, "y", "is above trials", "check that the two are not swapped")
    refuse_rows((counts > 0) & (sizes == 0), "y", "has events with no exposure", "correct either")
