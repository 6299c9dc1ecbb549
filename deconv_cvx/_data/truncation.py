"""Which observations would have been recorded."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._input.arguments import Function
from deconv_cvx._input.columns import read_pair, refuse_rows
from deconv_cvx._input.units import Unit
from deconv_cvx._kernels.sampling import PROBABILITIES, TooRough, tabulated, values_near
from deconv_cvx._kernels.tabulated import Source, TabulatedKernel
from deconv_cvx._numerics.pooling import pick
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, Mask, set_fields


@stored("Truncation")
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
        From an array of true values to the probability that each is recorded, as a completeness
        curve is. It acts as well as the limits.
    otherwise : float
        The probability that a row which fails the limits is recorded all the same, as a result
        that is not significant may yet be published.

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
    _unit: Unit | None = None
    _labels: Any = None
    _breaks: Floats | None = None  # from which a fit tabulates the probability
    _places: tuple[float, ...] = ()
    otherwise: float = 0.0

    def __init__(
        self,
        low: ArrayLike = -np.inf,
        high: ArrayLike = np.inf,
        *,
        outside: bool = False,
        chance: Callable[[Floats], ArrayLike] | None = None,
        otherwise: float = 0.0,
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
        if not (isinstance(otherwise, Real) and 0 <= otherwise <= 1):
            raise ValueError(f"otherwise must be one probability, from 0 to 1, not {otherwise!r}.")
        if low is None or high is None:
            raise TypeError("low and high must be numbers; pass -np.inf or np.inf for no limit.")
        remedy = "give each one number, or one for each row"
        column, highs = read_pair({"low": low, "high": high}, remedy, scalar=True)
        for name, limit in ("low", column.values), ("high", highs):
            if not limit.ndim and np.isnan(limit):
                raise ValueError(f"{name} is NaN; pass a number, or an infinity for no limit.")
        refuse_rows(column.values > highs, "low", "is above high", "swap the limits")
        function = chance and Function(chance, "Truncation's chance")
        set_fields(self, low=column.values, high=highs, outside=bool(outside), _chance=function)
        set_fields(self, _unit=column.unit, _labels=column.labels, otherwise=float(otherwise))

    @property
    def chance(self) -> Callable[[Floats], ArrayLike] | None:
        """The function that was given, if any."""
        return self._chance.call if self._chance else None

    def __repr__(self) -> str:
        parts = [f"{len(end):,} rows" if end.ndim else f"{end:g}" for end in (self.low, self.high)]
        parts += ["outside=True"] * self.outside + ["with a chance"] * bool(self._chance)
        parts += [f"otherwise={self.otherwise:g}"] * bool(self.otherwise)
        return f"Truncation({', '.join(parts)})"

    def _with(self, **fields: Any) -> Self:
        return set_fields(copy(self), **fields)

    @property
    def _has_limits(self) -> bool:
        return self.outside or not np.all((self.low == -np.inf) & (self.high == np.inf))

    @cached_property
    def _curve(self) -> TabulatedKernel:
        assert self._chance
        assert self._breaks is not None
        x = np.linspace(self._breaks[0], self._breaks[-1], 8)[1:-1]
        self._chance.check_vectorised(lambda part: self._called(x[part]))
        try:
            source = Source(self._chance.name, self._logs, self._places)
            table = tabulated(source, self._breaks[None], PROBABILITIES)
        except TooRough:
            raise ValueError(
                "Truncation's chance is too rough to tabulate; pass a smoother function, in double "
                "precision."
            ) from None
        if not len(table.row):
            raise ValueError("Truncation's chance is 0 wherever the data lie; check its units.")
        return TabulatedKernel.of(table, discrete=True)

    @np.errstate(divide="ignore")
    def _logs(self, _: Indices, x: Floats) -> Floats:
        assert self._chance
        assert self._breaks is not None
        values = values_near(lambda _, x: self._called(x), x, self._breaks)
        self._chance.refuse(np.isnan(values), x, "NaN", "define it there")
        wrong = np.abs(values - 0.5) > 0.5 + 1e-12
        self._chance.refuse(wrong, x, "values outside 0 to 1", "scale or clip it")
        return np.log(values.clip(0))

    def _called(self, x: Floats) -> Floats:
        assert self._chance
        values = np.asarray(self._chance(x), dtype=float)
        if values.shape not in ((), x.shape):
            raise TypeError(
                "Truncation's chance is not vectorised; return one for each true value."
            )
        return np.broadcast_to(values, x.shape)


def for_values(rule: object, y: Floats, unit: Unit | None) -> Truncation:
    """The caller's truncation, in the unit of the rows `y`."""
    if not isinstance(rule, Truncation):
        raise TypeError(
            f"truncation must be a Truncation, not a {type(rule).__name__}; pass "
            "Truncation(low, high), or Truncation(chance=function)."
        )
    ends = [rule.low, rule.high]
    wrong = [len(end) for end in ends if end.ndim and len(end) != len(y)]
    if wrong:
        raise ValueError(
            f"truncation has limits for {wrong[0]} rows, but y has {len(y)}; give those of the "
            "recorded rows alone."
        )
    if rule._unit:
        ends = [rule._unit.converted(end, unit, "truncation", anchors=y) for end in ends]
    return rule._with(low=ends[0], high=ends[1], _unit=unit, _labels=None)


def limits_of(rule: Truncation | None, index: Indices) -> list[Floats]:
    """Those of some rows, as keys for pooling."""
    return [pick(rule.high, index), pick(rule.low, index)] if rule else []


def recorded_ranges(
    rule: Truncation, index: Indices, discrete: bool
) -> tuple[Floats, Floats, Indices, Floats]:
    """Stretches (low, high] of y, whose in `index` each is, and the probability that each adds.

    A row's probability of being recorded is the sum over the stretches that hold its y.
    """
    low, high = _half_open(rule, index, discrete)
    owner = np.arange(len(index))
    endless = np.full(len(index), np.inf)
    stretches = [(-endless, low), (high, endless)] if rule.outside else [(low, high)]
    shares = np.repeat([1 - rule.otherwise] * len(stretches) + [rule.otherwise], len(index))
    low, high = np.hstack([*stretches, (-endless, endless)])
    used = (low < high) & (shares > 0)
    return low[used], high[used], np.resize(owner, len(low))[used], shares[used]


def cut_to_limits(
    rule: Truncation, low: Floats, high: Floats | None, used: Mask, discrete: bool
) -> tuple[Floats, Floats | None, Mask]:
    """The rows, with each interval cut to what could be recorded, and which fail the limits."""
    everyone = np.arange(len(low))
    top = low if high is None else high
    least, most = pick(rule.low, everyone), pick(rule.high, everyone)
    exact = low == top
    for limit in least, most:
        low = np.where(exact & _same_in_single(low, limit), limit, low)
    top = np.where(exact, low, top)
    if rule.outside:  # a measurement on a limit was only rounded to it, but a count was not
        on_limit = ((low == least) | (low == most)) & (not discrete)
        wrong = (low >= least) & (low <= most) & ~on_limit
    else:
        wrong = (low < least) | (low > most) | ((least == most) & (not discrete))
    if discrete:
        least, most = _half_open(rule, everyone, discrete)
    if rule.outside:
        remedy = "split such an interval at the limits"
        refuse_rows(used & (low < least) & (top > most), "y", "spans the truncation", remedy)
        start = np.where(low >= least, np.maximum(low, most), low)
        stop = np.where(low < least, np.minimum(top, least), top)
    else:
        start, stop = np.maximum(low, least), np.minimum(top, most)
    side = "between" if rule.outside else "outside"
    failing = used & np.where(exact, wrong, start >= stop)
    cut = used & ~exact & (start < stop)
    refuse_rows(
        failing & (not rule.otherwise),
        "y",
        f"is {side} its limits of truncation, where it could not have been recorded,",
        "correct the limits, or pass the recorded rows alone. A row that is known to lie "
        "beyond a limit is censored, and belongs in Intervals",
    )
    refuse_rows(
        cut & ((start > low) | (stop < top)) & bool(rule.otherwise),
        "y",
        "crosses a limit of truncation, whose two sides are recorded at different rates,",
        "end each interval at the limit",
    )
    return np.where(cut, start, low), None if high is None else np.where(cut, stop, top), failing


@np.errstate(over="ignore")
def _same_in_single(a: Floats, b: Floats) -> Mask:
    """Where one is the other, rounded to single precision."""
    return (a == b.astype(np.float32)) | (b == a.astype(np.float32))


def _half_open(rule: Truncation, index: Indices, discrete: bool) -> tuple[Floats, Floats]:
    low, high = pick(rule.low, index), pick(rule.high, index)
    if discrete:
        return np.ceil(low) - 1, np.floor(high)
    if rule.outside:
        return low, np.where(np.isinf(high), high, np.nextafter(high, -np.inf))
    return np.nextafter(low, -np.inf), high
