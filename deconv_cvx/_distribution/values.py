"""How answers take their shape: a number for a number, and an array for an array."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import elementwise

from deconv_cvx._types import Floats, ignoring_underflow

Value = TypeVar("Value", covariant=True)
Number = float | np.floating[Any] | np.integer[Any]


class Band(NamedTuple, Generic[Value]):
    """The lower and upper ends of an interval, or of one interval for each point."""

    low: Value
    high: Value


Band.__module__ = "deconv_cvx"  # pickles name a class by its module, and this one will not move


class OfX(Protocol):
    @overload
    def __call__(self, x: Number) -> float: ...
    @overload
    def __call__(self, x: ArrayLike) -> Floats: ...


class OfY(Protocol):
    @overload
    def __call__(self, y: Number) -> float: ...
    @overload
    def __call__(self, y: ArrayLike) -> Floats: ...


class OfQ(Protocol):
    @overload
    def __call__(self, q: Number) -> float: ...
    @overload
    def __call__(self, q: ArrayLike) -> Floats: ...


class BandOfX(Protocol):
    @overload
    def __call__(self, x: Number, confidence: float = ...) -> Band[float]: ...
    @overload
    def __call__(self, x: ArrayLike, confidence: float = ...) -> Band[Floats]: ...


class BandOfQ(Protocol):
    @overload
    def __call__(self, q: Number, confidence: float = ...) -> Band[float]: ...
    @overload
    def __call__(self, q: ArrayLike, confidence: float = ...) -> Band[Floats]: ...


def _unchanged(method: Any) -> Any:
    return method


# These decorators only give a method its overloads, for type checkers.
of_x: Callable[[Any], OfX] = _unchanged
of_y: Callable[[Any], OfY] = _unchanged
of_q: Callable[[Any], OfQ] = _unchanged
band_of_x: Callable[[Any], BandOfX] = _unchanged
band_of_q: Callable[[Any], BandOfQ] = _unchanged


@ignoring_underflow
def pointwise(function: Callable[[Floats], Floats], values: Floats) -> Any:
    """Apply a function of vectors in place to an array of any shape, passing NaN through."""
    known = ~np.isnan(values)
    if known.any():
        values[known] = function(values[known])
    return values[()]


def solve_in_unit_cell(excess: Callable[..., Floats], *args: Any) -> Floats:
    """The u in [0, 1] at which a rising function crosses zero, or the nearer end if it does not."""
    ends = np.zeros(len(args[0])), np.ones(len(args[0]))
    found = elementwise.find_root(excess, ends, args=args, tolerances={"xatol": 1e-14, "fatol": 0})
    return np.where(found.success, found.x, found.f_bracket[0] < 0)


def with_masses(
    quantile: Callable[[Floats], Floats], q: Floats, places: Floats, masses: Floats, upto: Floats
) -> Floats:
    """Quantiles, from those of the continuous part, and the mass and the cdf at each point mass."""
    x = quantile(q - (masses * (upto < q)).sum(axis=0))
    for place, mass, top in zip(places, masses, upto, strict=True):
        x = np.where((top - mass < q) & (q <= top), place, x)
    return x
