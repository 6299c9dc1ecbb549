"""The public records for counts, and their checks."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._input.columns import Column, for_rows, made_whole, read_column, refuse_rows
from deconv_cvx._input.units import NUMBER, Unit
from deconv_cvx._kernels.base import Kernel
from deconv_cvx._kernels.counts import BinomialKernel, CountKernel, CountRangeKernel, PoissonKernel
from deconv_cvx._limits import MAX_COUNT
from deconv_cvx._noise.base import ALIKE, Description, Group, Measurement, Noise
from deconv_cvx._numerics.pooling import Pools, pick
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, Mask, frozen, set_fields

_SUCCESSES, _EVENTS = (
    Measurement(
        limits=kind.limits,
        discrete=True,
        has_unit=False,
        quantity=(f"{quantity} of {{}}", quantity),
        example=example,
    )
    for kind, quantity, example in [
        (BinomialKernel, "proportion", "Binomial(trials)"),
        (PoissonKernel, "rate", "Poisson(exposure)"),
    ]
)


@stored("Binomial")
class Binomial(Noise):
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
    _measurement = _SUCCESSES

    def __init__(self, trials: ArrayLike) -> None:
        column = _sizes(trials, "trials")
        set_fields(self, trials=frozen(made_whole(column.values)), _labels=column.labels)
        _check_whole(self.trials, "trials")

    def __repr__(self) -> str:
        return f"Binomial({_in_words(self.trials)})"

    def _true_unit(self, of_y: Unit | None) -> Unit:
        return NUMBER

    def _described(self, y: Floats, unit: Unit | None, variances: Any) -> Description:
        return _counted(True, for_rows(self.trials, "noise's trials", len(y)), len(y))


@stored("Poisson")
class Poisson(Noise):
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
    _measurement = _EVENTS

    def __init__(self, exposure: ArrayLike = 1) -> None:
        column = _sizes(exposure, "exposure")
        set_fields(self, exposure=column.values, _labels=column.labels, _unit=column.unit)

    def __repr__(self) -> str:
        return f"Poisson({_in_words(self.exposure)})"

    def _true_unit(self, of_y: Unit | None) -> Unit | None:
        return (of_y or NUMBER).per(self._unit) if self._unit else of_y

    def _described(self, y: Floats, unit: Unit | None, variances: Any) -> Description:
        sizes = for_rows(self.exposure, "noise's exposure", len(y))
        if unit and self._unit:
            sizes = self._unit.converted(sizes, unit.exposure or NUMBER.per(unit), "exposure")
        return _counted(False, sizes, len(y))


def _sizes(given: ArrayLike, name: str) -> Column:
    column = read_column(given, name, scalar=True)
    wrong = (column.values < 0) | np.isinf(column.values)
    refuse_rows(wrong, name, "is negative or infinite", "correct those rows")
    return column


def _counted(bounded: bool, sizes: Floats, count: int) -> Description:
    if not sizes.ndim and not np.isnan(sizes):
        return Description((CountGroup(bounded, float(sizes)),))
    sizes = np.broadcast_to(sizes, count)
    rows = np.flatnonzero(~np.isnan(sizes))
    return Description((CountGroup(bounded, sizes[rows], rows),))


def _in_words(sizes: Floats) -> str:
    return f"{len(sizes):,} rows" if sizes.ndim else f"{sizes:g}"


def _check_whole(each: Floats, name: str) -> None:
    remedy = "pass counts and not rates, and np.round any that were rebuilt from rounded rates"
    refuse_rows(each > np.floor(each), name, "is not a whole number", remedy)
    remedy = "use the rates themselves, with normal error bars"
    refuse_rows(each > MAX_COUNT, name, f"is past the limit of {MAX_COUNT:g}", remedy)


@stored("CountGroup")
class CountGroup(Group):
    """Counts out of `size` trials if `bounded`, and otherwise over an exposure of `size`."""

    bounded: bool
    size: Floats | float
    rows: Indices | None = None
    columns = ("size",)
    most_distinct = 100

    @property
    def measurement(self) -> Measurement:
        return _SUCCESSES if self.bounded else _EVENTS

    @property
    def _kind(self) -> type[CountKernel]:
        return BinomialKernel if self.bounded else PoissonKernel

    @property
    def traits(self) -> dict[str, Floats | float]:
        return {"trials" if self.bounded else "exposure": self.size}

    @property
    def divisor(self) -> Floats | float:
        return self.size

    def possible(self, y: Floats) -> Mask:
        most = self.size if self.bounded else 1e15
        return (y >= 0) & (y == np.floor(y)) & (y <= most)

    def block(self, low: Floats, high: Floats | None, weight: Floats, inside: Indices) -> Kernel:
        """A row of no trials, or a range that holds every count, says nothing and has no weight."""
        size = pick(self.size, inside)
        if high is None:
            return self._kind(count=low, size=size, weight=weight * (size > 0))
        rows = self.between(low.clip(-1), high, inside)
        return replace(rows, weight=weight * (size > 0) * ((low >= 0) | (rows.high < 1e15)))

    def between(self, low: Floats, high: Floats, inside: Indices) -> CountRangeKernel:
        size = pick(self.size, inside)
        weight = np.ones(len(low))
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
