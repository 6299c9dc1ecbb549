"""Which observations would have been recorded."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._input.arguments import Function
from deconv_cvx._input.columns import (
    as_column,
    as_floats,
    check_aligned,
    first_unit,
    labels_of,
    refuse_rows,
)
from deconv_cvx._input.units import Unit
from deconv_cvx._kernels.base import Kernel
from deconv_cvx._kernels.product import Product
from deconv_cvx._kernels.tabulated import PROBABILITIES, TabulatedKernel, TooRough, tabulated
from deconv_cvx._numerics.pooling import pick
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, Mask, frozen


@stored("Recording")
@dataclass(frozen=True, eq=False)
class Recording:
    """As for `Truncation`, in the data's unit. The chance is tabulated from the `marks`."""

    low: Floats | float = -np.inf
    high: Floats | float = np.inf
    outside: bool = False
    chance: Function | None = None
    marks: Floats | None = None

    @property
    def has_limits(self) -> bool:
        return self.outside or not np.all((self.low == -np.inf) & (self.high == np.inf))

    def of_rows(self, index: Indices) -> "Recording":
        return replace(self, low=pick(self.low, index), high=pick(self.high, index))

    def ranges(self, index: Indices, discrete: bool) -> tuple[Floats, Floats, Indices]:
        """The stretches (low, high] of y that would be recorded, and whose in `index` each is."""
        low, high = self._half_open(index, discrete)
        owner, endless = np.arange(len(index)), np.full(len(index), np.inf)
        if self.outside:
            low, high, owner = np.r_[-endless, high], np.r_[low, endless], np.r_[owner, owner]
        return low[low < high], high[low < high], owner[low < high]

    def held(
        self, low: Floats, high: Floats | None, used: Mask, discrete: bool
    ) -> tuple[Floats, Floats | None]:
        """The rows, with each interval cut to what could be recorded; or a refusal."""
        everyone, top = np.arange(len(low)), low if high is None else high
        least, most = pick(self.low, everyone), pick(self.high, everyone)
        exact = low == top
        if self.outside:  # a measurement on a limit was only rounded to it, but a count was not
            on_limit = ((low == least) | (low == most)) & (not discrete)
            wrong = (low >= least) & (low <= most) & ~on_limit
        else:
            wrong = (low < least) | (low > most) | ((least == most) & (not discrete))
        if discrete:
            least, most = self._half_open(everyone, discrete)
        if self.outside:
            remedy = "split such an interval at the limits"
            refuse_rows(used & (low < least) & (top > most), "y", "spans the truncation", remedy)
            start = np.where(low >= least, np.maximum(low, most), low)
            stop = np.where(low < least, np.minimum(top, least), top)
        else:
            start, stop = np.maximum(low, least), np.minimum(top, most)
        side = "between" if self.outside else "outside"
        refuse_rows(
            used & np.where(exact, wrong, start >= stop),
            "y",
            f"is {side} its limits of truncation, where it could not have been recorded,",
            "correct the limits, or pass the recorded rows alone. A row that is known to lie "
            "beyond a limit is censored, and belongs in Intervals",
        )
        cut = used & ~exact
        return np.where(cut, start, low), None if high is None else np.where(cut, stop, high)

    def thinned(self, rows: Kernel) -> Kernel:
        return Product(inner=rows, curve=self.curve, weight=rows.weight) if self.chance else rows

    @cached_property
    def curve(self) -> TabulatedKernel:
        assert self.chance
        assert self.marks is not None
        x = np.linspace(self.marks[0], self.marks[-1], 8)[1:-1]
        self.chance.check_vectorised(lambda part: self._chances(x[part]))
        try:
            with np.errstate(divide="ignore"):
                table = tabulated(
                    lambda _, x: np.log(self._chances(x)), self.marks[None], PROBABILITIES
                )
        except TooRough:
            raise ValueError(
                "Truncation's chance is too rough to tabulate; pass a smoother function, in double "
                "precision."
            ) from None
        if not len(table.row):
            raise ValueError("Truncation's chance is 0 wherever the data lie; check its units.")
        return TabulatedKernel.of(table, discrete=True)

    def _chances(self, x: Floats) -> Floats:
        assert self.chance
        values = np.asarray(self.chance(x), dtype=float)
        if values.shape not in ((), x.shape):
            raise TypeError(
                "Truncation's chance is not vectorised; return one for each true value."
            )
        values = np.broadcast_to(values, x.shape)
        self.chance.refuse(np.isnan(values), x, "NaN", "define it there")
        wrong = np.abs(values - 0.5) > 0.5 + 1e-12
        self.chance.refuse(wrong, x, "values outside 0 to 1", "scale or clip it")
        return values.clip(0)

    def _half_open(self, index: Indices, discrete: bool) -> tuple[Floats, Floats]:
        low, high = pick(self.low, index), pick(self.high, index)
        if discrete:
            return np.ceil(low) - 1, np.floor(high)
        if self.outside:
            return low, np.where(np.isinf(high), high, np.nextafter(high, -np.inf))
        return np.nextafter(low, -np.inf), high


@stored("Truncation")
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Truncation:
    """Says that only some rows were recorded, and that the rest left no trace.

    The fit is then of the whole population. Where almost nothing is seen it is an extrapolation,
    and so is `Fit.share_seen`. `Fit.seen` and the posteriors are well determined.

    Parameters
    ----------
    low, high : float or array_like
        A row is recorded only if ``low <= y <= high``. Each is one number, or one for each row.
    outside : bool
        Whether a row is instead recorded only outside those limits, as a significant result is.
    chance : callable, optional
        From an array of true values to the chance that each is recorded, as a completeness curve
        is. It acts as well as the limits.

    Examples
    --------
    >>> import numpy as np, deconv_cvx as dc
    >>> rng = np.random.default_rng(0)
    >>> counts = rng.poisson(rng.gamma(4, 0.5, 2000))
    >>> no_zeros = dc.Truncation(1, np.inf)
    >>> fit = dc.deconvolve(counts[counts > 0], dc.Poisson(), truncation=no_zeros)
    >>> round(fit.mean()), round(fit.share_seen, 1)
    (2, 0.8)
    """

    low: Floats
    high: Floats
    outside: bool
    _chance: Function | None
    _unit: Unit | None
    _labels: Any

    def __init__(
        self,
        low: ArrayLike = -np.inf,
        high: ArrayLike = np.inf,
        *,
        outside: bool = False,
        chance: Callable[[Floats], ArrayLike] | None = None,
    ) -> None:
        if callable(low):
            raise TypeError("low is a function; pass a chance of being recorded as chance=.")
        if not isinstance(outside, bool | np.bool_):
            raise TypeError(f"outside must be True or False, not {outside!r}.")
        if chance is not None and not callable(chance):
            raise TypeError(
                f"chance must be a function of the true value, not a {type(chance).__name__}; for "
                "a table, pass lambda x: np.interp(x, values, chances)."
            )
        if low is None or high is None:
            raise TypeError("low and high must be numbers; pass -np.inf or np.inf for no limit.")
        unit, labels = first_unit(low, high), {"low": labels_of(low), "high": labels_of(high)}
        lows, highs = _limit(low, "low", unit), _limit(high, "high", unit)
        check_aligned(labels)
        if lows.ndim and highs.ndim and len(lows) != len(highs):
            raise ValueError(
                f"low has {len(lows)} values and high has {len(highs)}; give each one number, or "
                "one for each row."
            )
        refuse_rows(np.atleast_1d(lows > highs), "low", "is above high", "swap the limits")
        fields = {
            "low": frozen(lows),
            "high": frozen(highs),
            "outside": bool(outside),
            "_chance": chance and Function(chance, "Truncation's chance"),
            "_unit": unit,
            "_labels": labels["high" if labels["low"] is None else "low"],
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    @property
    def chance(self) -> Callable[[Floats], ArrayLike] | None:
        """The function that was given, if any."""
        return self._chance.call if self._chance else None

    def __repr__(self) -> str:
        parts = [f"{len(end):,} rows" if end.ndim else f"{end:g}" for end in (self.low, self.high)]
        parts += ["outside=True"] * self.outside + ["with a chance"] * bool(self._chance)
        return f"Truncation({', '.join(parts)})"


def _limit(values: ArrayLike, name: str, unit: Unit | None) -> Floats:
    limit = as_floats(values, name, unit=unit)
    if not limit.ndim and np.isnan(limit):
        raise ValueError(f"{name} is NaN; pass a number, or an infinity for no limit.")
    return as_column(limit, name) if limit.ndim else limit


def checked(truncation: object) -> Truncation | None:
    if truncation is not None and not isinstance(truncation, Truncation):
        raise TypeError(
            f"truncation must be a Truncation, not a {type(truncation).__name__}; pass "
            "Truncation(low, high), or Truncation(chance=function)."
        )
    return truncation


def recording_of(truncation: Truncation, y: Floats, unit: Unit | None) -> Recording:
    size, own = len(y), truncation._unit
    for end in truncation.low, truncation.high:
        if end.ndim and len(end) != size:
            raise ValueError(
                f"truncation has limits for {len(end)} rows, but y has {size}; give those of the "
                "recorded rows alone."
            )
    low, high = (
        own.converted(end, unit, "truncation", anchors=y) if own else end
        for end in (truncation.low, truncation.high)
    )
    return Recording(low, high, truncation.outside, truncation._chance)
