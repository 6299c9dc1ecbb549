"""What the caller knows of the true values beside the data: moments, and values of the cdf."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._input.arguments import whole_number
from deconv_cvx._input.columns import as_floats, first_unit
from deconv_cvx._input.units import NUMBER, Unit
from deconv_cvx._limits import MAX_CONSTRAINED_POWER, MAX_SIDE_CONSTRAINTS
from deconv_cvx._model.sides import Bound
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, frozen, set_fields

# Another distribution's cdf can miss 0 or 1 by this much, through rounding alone.
_ROUNDING = 1e-12


@stored("Moment", eq=True)
class Moment:
    """A known mean of ``x**k``, or limits on it, for ``subject_to``.

    Parameters
    ----------
    k : int
        The power, from 1 to 10. The moment is about zero, so a known mean m and sd s are
        ``Moment(1, m)`` and ``Moment(2, m**2 + s**2)``.
    value : float, optional
        The moment, in the data's units to the power `k`.
    low, high : float, optional
        Limits on it, in place of `value`. Either may be left out.

    Examples
    --------
    >>> import numpy as np, scipy.stats, deconv_cvx as dc
    >>> y = np.random.default_rng(0).normal(size=200)
    >>> fit = dc.deconvolve(y, scipy.stats.norm(scale=0.5), subject_to=[dc.Moment(1, 0.1)])
    >>> round(fit.mean(), 6), fit.certificate.certified
    (0.1, True)
    """

    k: int
    low: float
    high: float
    _unit: Unit | None = None

    def __init__(self, k: int, value: Any = None, *, low: Any = None, high: Any = None) -> None:
        power = whole_number(k, "k", 1, MAX_CONSTRAINED_POWER)
        unit = first_unit(value, low, high)
        if unit and not unit.is_number and power > 1:
            raise ValueError(
                f"Moment has the unit {unit.name}, but only a mean can be converted; pass a plain "
                f"number, in the data's units to the power {power}."
            )
        least, most = _limits("Moment", value, low, high, unit, (-np.inf, np.inf))
        if least.ndim:
            raise ValueError("Moment takes single numbers; list one Moment for each power.")
        if least == np.inf or most == -np.inf:
            raise ValueError("Moment has an infinite value, which no fit can have; give a number.")
        set_fields(self, k=power, low=float(least), high=float(most), _unit=unit)

    def __repr__(self) -> str:
        return f"Moment({self.k}, {_in_words(self.low, self.high, (-np.inf, np.inf))})"

    def _bounds(self, owner: int, unit: Unit | None, anchors: ArrayLike) -> Iterator[Bound]:
        limits = np.array([self.low, self.high])
        if self._unit and self.k == 1:
            limits = self._unit.converted(limits, unit, "Moment")
        yield Bound(owner, self.k, 0.0, *limits.tolist())


@stored("Cdf")
class Cdf:
    """A known share of true values at or below `x`, or limits on it, for ``subject_to``.

    Parameters
    ----------
    x : float or array_like
        One point or many, in the data's units.
    value : float or array_like, optional
        The share, from 0 to 1. A known median m is ``Cdf(m, 0.5)``.
    low, high : float or array_like, optional
        Limits on it, in place of `value`. Either may be left out. The true values dominate those
        of another fit if ``Cdf(x, high=other.cdf(x))`` holds on a fine grid.

    Notes
    -----
    A share that must be 0 or 1 ends the support at that point, with the density and its slope
    zero there. A share within 1e-12 of either is taken for rounding, and counts as that.

    Examples
    --------
    >>> import numpy as np, scipy.stats, deconv_cvx as dc
    >>> y = np.random.default_rng(0).normal(size=200)
    >>> fit = dc.deconvolve(y, scipy.stats.norm(scale=0.5), subject_to=[dc.Cdf(0, high=0.45)])
    >>> print(fit.cdf(0).round(6), fit.subject_to[0].binds)
    0.45 True
    """

    x: Floats
    low: Floats
    high: Floats
    _unit: Unit | None = None

    def __init__(
        self,
        x: ArrayLike,
        value: ArrayLike | None = None,
        *,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
    ) -> None:
        places = as_floats(x, "Cdf's x", MAX_SIDE_CONSTRAINTS)
        if places.ndim > 1 or not places.size or not np.isfinite(places).all():
            raise ValueError("Cdf's x must be one finite number or a vector of them, with no NaN.")
        limits = _limits("Cdf", value, low, high, NUMBER, (0, 1))
        if limits.shape[1:] not in [(), places.shape]:
            raise ValueError(
                f"Cdf has {places.size} points, but shares of shape {limits.shape[1:]}; give one "
                "share, or one for each point."
            )
        limits = np.where(np.abs(limits - limits.round()) <= _ROUNDING, limits.round(), limits)
        if ((limits < 0) | (limits > 1)).any():
            raise ValueError(
                "Cdf has a share outside 0 to 1. The point comes first and then its share, as in "
                "Cdf(120, 0.25); divide a percentage by 100."
            )
        least, most = (frozen(np.broadcast_to(each + 0.0, places.shape)) for each in limits)
        set_fields(self, x=frozen(places), low=least, high=most, _unit=first_unit(x))

    def __repr__(self) -> str:
        if self.x.ndim:
            return f"Cdf({self.x.size:,} points from {self.x.min():.6g} to {self.x.max():.6g})"
        return f"Cdf({self.x:.6g}, {_in_words(float(self.low), float(self.high), (0, 1))})"

    def _bounds(self, owner: int, unit: Unit | None, anchors: ArrayLike) -> Iterator[Bound]:
        x = self._unit.converted(self.x, unit, "Cdf's x", anchors=anchors) if self._unit else self.x
        for place, low, high in np.column_stack([x, self.low, self.high]).tolist():
            yield Bound(owner, 0, place, low, high)


Constraint = Moment | Cdf
SubjectTo = Iterable[Constraint] | Constraint


@stored("ConstraintResult")
class ConstraintResult:
    """What one of ``subject_to`` did to a fit. For a `Cdf` at many points, each field is an array.

    Attributes
    ----------
    constraint : Moment or Cdf
        As it was given.
    value : float or numpy.ndarray
        The fit's moment, or its cdf.
    multiplier : float or numpy.ndarray
        If the limit were raised by a small δ, the least J would fall by this times δ. So it is
        positive at an upper limit, negative at a lower one, and 0 if neither binds. It is NaN for
        a share of 0 or 1 that ends the support, and for a `Formulation` that was changed.
    binds : bool or numpy.ndarray
        Whether the fit is held at a limit. A known `value` always binds.
    """

    constraint: Constraint
    value: Any
    multiplier: Any
    binds: Any


def _limits(
    name: str, value: Any, low: Any, high: Any, unit: Unit | None, widest: tuple[float, float]
) -> Floats:
    """The lower limits and the upper ones."""
    if (value is None) == (low is None and high is None):
        raise TypeError(f"{name} needs either a value, or low= or high=, and not both.")
    given = [low, high] if value is None else [value, value]
    ends = [
        as_floats(default if end is None else end, f"{name}'s limits", MAX_SIDE_CONSTRAINTS, unit)
        for end, default in zip(given, widest, strict=True)
    ]
    if ends[0].shape != ends[1].shape and ends[0].ndim and ends[1].ndim:
        raise ValueError(f"{name} has a low and a high of different lengths; make them alike.")
    limits = np.array(np.broadcast_arrays(*ends))
    if np.isnan(limits).any():
        raise ValueError(f"{name} has a limit that is NaN; give numbers, or leave that limit out.")
    if low is not None and high is not None and (limits[0] > limits[1]).any():
        raise ValueError(f"{name} has a low that is above its high; swap them.")
    return limits


def _in_words(low: float, high: float, widest: tuple[float, float]) -> str:
    if low == high:
        return f"{low:.10g}"
    limits = zip(("low", "high"), (low, high), widest, strict=True)
    words = [f"{name}={limit:.10g}" for name, limit, default in limits if limit != default]
    return ", ".join(words) or f"low={low:g}"


def listed_constraints(subject_to: Any) -> tuple[Constraint, ...]:
    """One may come without its list."""
    if subject_to is None:
        return ()
    is_list = isinstance(subject_to, Iterable) and not isinstance(subject_to, str | dict)
    constraints = tuple(subject_to) if is_list else (subject_to,)
    for each in constraints:
        if not isinstance(each, Constraint):
            raise TypeError(
                f"subject_to must be a list of Moment and Cdf, such as [Moment(1, 2.5)], but has "
                f"a {type(each).__name__}. Add any other constraint to formulate's problem."
            )
    count = sum(np.size(each.low) for each in constraints)
    if count > MAX_SIDE_CONSTRAINTS:
        raise ValueError(
            f"subject_to has {count:,} moments and points, past the limit of "
            f"{MAX_SIDE_CONSTRAINTS:,}; use a coarser grid."
        )
    return constraints


def bounds_of(
    constraints: tuple[Constraint, ...], unit: Unit | None, anchors: ArrayLike
) -> tuple[Bound, ...]:
    """One for each moment and each point, in the data's `unit`."""
    return tuple(
        bound for k, each in enumerate(constraints) for bound in each._bounds(k, unit, anchors)
    )
