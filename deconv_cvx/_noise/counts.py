"""The public records for counts, and their checks."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._input.columns import (
    as_column,
    as_floats,
    first_unit,
    labels_of,
    made_whole,
    refuse_rows,
)
from deconv_cvx._input.units import NUMBER, Unit
from deconv_cvx._kernels.base import Kernel, Limits
from deconv_cvx._kernels.counts import BinomialKernel, CountKernel, CountRangeKernel, PoissonKernel
from deconv_cvx._limits import MAX_COUNT
from deconv_cvx._noise.base import ALIKE, Group
from deconv_cvx._numerics.pooling import Pools, pick
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, Mask, frozen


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
        sizes = frozen(made_whole(_sizes(trials, "trials")))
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
        What multiplies the rate, such as person-years, or one for each row. If it has a unit, the
        rates are per that unit.

    Examples
    --------
    >>> import numpy as np, deconv_cvx as dc
    >>> rng = np.random.default_rng(0)
    >>> round(dc.deconvolve(rng.poisson(rng.gamma(4, 0.5, 1000)), dc.Poisson()).mean())
    2
    """

    exposure: Floats
    _labels: object
    _unit: Unit | None = None

    def __init__(self, exposure: ArrayLike = 1) -> None:
        object.__setattr__(self, "exposure", _sizes(exposure, "exposure"))
        object.__setattr__(self, "_labels", labels_of(exposure))
        object.__setattr__(self, "_unit", first_unit(exposure))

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
    remedy = "pass counts and not rates, and np.round any that were rebuilt from rounded rates"
    refuse_rows(each > np.floor(each), name, "is not a whole number", remedy)
    remedy = "use the rates themselves, with normal error bars"
    refuse_rows(each > MAX_COUNT, name, f"is past the limit of {MAX_COUNT:g}", remedy)


@stored("CountGroup")
@dataclass(frozen=True, eq=False)
class CountGroup(Group):
    """Counts out of `size` trials if `bounded`, and otherwise over an exposure of `size`."""

    bounded: bool
    size: Floats | float
    rows: Indices | None = None
    columns = ("size",)
    most_distinct = 100
    measured = False

    @property
    def discrete(self) -> bool:
        return True

    @property
    def limits(self) -> Limits:
        return self._kind.limits

    @property
    def _kind(self) -> type[CountKernel]:
        return BinomialKernel if self.bounded else PoissonKernel

    @property
    def traits(self) -> dict[str, Floats | float]:
        return {"trials" if self.bounded else "exposure": self.size}

    @property
    def example(self) -> str:
        return "Binomial(trials)" if self.bounded else "Poisson(exposure)"

    @property
    def divisor(self) -> Floats | float:
        return self.size

    def quantity(self, name: str | None) -> str:
        return ("proportion" if self.bounded else "rate") + (f" of {name}" if name else "")

    def possible(self, y: Floats) -> Mask:
        return (y >= 0) & (y == np.floor(y)) & (y <= (self.size if self.bounded else 1e15))

    def block(self, low: Floats, high: Floats | None, weight: Floats, inside: Indices) -> Kernel:
        """A row of no trials, or a range that holds every count, says nothing and has no weight."""
        size = pick(self.size, inside)
        if high is None:
            return self._kind(count=low, size=size, weight=weight * (size > 0))
        rows = self.between(low.clip(-1), high, inside)
        return replace(rows, weight=weight * (size > 0) * ((low >= 0) | (rows.high < 1e15)))

    def between(self, low: Floats, high: Floats, inside: Indices) -> CountRangeKernel:
        size, weight = pick(self.size, inside), np.ones(len(low))
        high = np.where(self.bounded & (high >= size), np.inf, high)
        return CountRangeKernel(kind=self._kind, low=low, high=high, size=size, weight=weight)

    def _bins(self, keys: list[Floats], distinct: Pools) -> list[Any]:
        return [np.log(keys[0]) // ALIKE]

    def _standing_for(self, rows: Indices, means: list[float]) -> Self:
        return replace(self, size=np.round(means[0]) if self.bounded else means[0])

    def check(self, low: Floats, high: Floats | None) -> None:
        most = low if high is None else high
        refuse_rows(most < 0, "y", "is negative", "pass counts, with NaN for a missing one")
        least = low + (low < most)
        _check_whole(np.where(np.isinf(most), least, most), "y")
        sizes = np.full(len(low), np.nan)
        sizes[self.index] = self.size
        if self.bounded:
            remedy = "check that the two are not swapped"
            remedy += "" if high is None else ", and that each range is above its low end"
            refuse_rows(least > sizes, "y", "is above trials", remedy)
        refuse_rows(
            (least > 0) & (sizes == 0), "y", "has events with no exposure", "correct either"
        )


def count_group(noise: Binomial | Poisson, size: int, unit: Unit | None) -> CountGroup:
    bounded = isinstance(noise, Binomial)
    sizes = noise.trials if isinstance(noise, Binomial) else noise.exposure
    if unit and isinstance(noise, Poisson) and noise._unit:
        sizes = noise._unit.converted(sizes, unit.exposure or NUMBER.per(unit), "exposure")
    if not sizes.ndim and not np.isnan(sizes):
        return CountGroup(bounded, float(sizes))
    if sizes.shape != (size,):
        raise ValueError(
            f"noise is {noise}, but y has {size} rows; pass one number, or one for each row."
        )
    rows = np.flatnonzero(~np.isnan(sizes))
    return CountGroup(bounded, sizes[rows], rows)
