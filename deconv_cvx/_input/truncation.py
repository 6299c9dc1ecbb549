"""The public record of which rows were recorded."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._input.arrays import as_column, as_floats, first_unit, refuse_rows
from deconv_cvx._input.functions import Function
from deconv_cvx._input.recording import Recording
from deconv_cvx._input.tags import check_aligned, labels_of
from deconv_cvx._input.units import Unit
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, frozen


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
