"""Where the density is made to be non-negative.

Pass one of these, or your own `Placement`, as ``constraints=`` to `deconv_cvx.deconvolve`, or
several to `deconv_cvx.compare_placements`.

Examples
--------
>>> import deconv_cvx as dc
>>> dc.constraints.Grid(30)
Grid(k=30)
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from deconv_cvx._input.arguments import whole_number
from deconv_cvx._input.columns import read_column, refuse_rows
from deconv_cvx._input.units import Unit
from deconv_cvx._limits import MAX_POINTS
from deconv_cvx._refine.exchange import cuts, dense_points
from deconv_cvx._types import Floats, set_fields

__all__ = [
    "Adaptive",
    "Chebyshev",
    "Coefficients",
    "Exact",
    "Grid",
    "Placement",
    "Points",
    "Quantiles",
]


@runtime_checkable
class Placement(Protocol):
    """A strategy for the points at which f ≥ 0 is imposed. All values are in the data's units."""

    def initial(self, knots: Floats, y: Floats) -> ArrayLike:
        """The first points.

        `knots` are distinct, and run from one end of the support to the other. `y` holds 1,001
        evenly spaced quantiles of the observations, less the noise's median.
        """

    def refine(self, spline: BSpline, points: Floats, multipliers: Floats) -> ArrayLike:
        """Points to add after a solve; none ends the search.

        `multipliers[j]` is the rate at which J would fall if f(points[j]) could go negative.
        """


@dataclass(frozen=True)
class Adaptive:
    """Start from a dense grid, and add points wherever the spline dips below zero."""

    def initial(self, knots: Floats, y: Floats) -> Floats:
        return dense_points(knots)

    def refine(self, spline: BSpline, points: Floats, multipliers: Floats) -> Floats:
        return cuts(spline, points, depth=1e-9)


class _Fixed:
    def refine(self, spline: BSpline, points: Floats, multipliers: Floats) -> Floats:
        return np.empty(0)


@dataclass(frozen=True)
class _Counted(_Fixed):
    k: int

    def __post_init__(self) -> None:
        set_fields(self, k=whole_number(self.k, "k", 1, MAX_POINTS))

    @property
    def _shares(self) -> Floats:
        return np.arange(1, self.k + 1) / (self.k + 1)


class Grid(_Counted):
    """`k` evenly spaced points inside the support. The paper uses 30."""

    def initial(self, knots: Floats, y: Floats) -> Floats:
        return knots[0] + (knots[-1] - knots[0]) * self._shares


class Chebyshev(_Counted):
    """`k` Chebyshev nodes, which crowd towards the ends of the support."""

    def initial(self, knots: Floats, y: Floats) -> Floats:
        angles = np.pi * (np.arange(self.k) + 0.5) / self.k
        return knots[0] + (knots[-1] - knots[0]) * (1 - np.cos(angles)) / 2


class Quantiles(_Counted):
    """`k` evenly spaced quantiles of the observations, less the noise's median."""

    def initial(self, knots: Floats, y: Floats) -> Floats:
        return np.clip(np.quantile(y, self._shares), knots[0], knots[-1])


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Points(_Fixed):
    """The points `x`, which must lie within the support if you give one."""

    x: Floats
    _unit: Unit | None = None

    def __init__(self, x: ArrayLike) -> None:
        points = read_column(x, "x", MAX_POINTS)
        refuse_rows(~np.isfinite(points.values), "x", "is not finite", "pass finite points")
        set_fields(self, x=points.values, _unit=points.unit)

    def __repr__(self) -> str:
        return f"Points({len(self.x)} points)"

    def initial(self, knots: Floats, y: Floats) -> Floats:
        return self.x


@dataclass(frozen=True)
class Coefficients:
    """Non-negative B-spline coefficients: sufficient for f ≥ 0, but not necessary."""


@dataclass(frozen=True)
class Exact:
    """f ≥ 0 everywhere, as two second-order cones for each knot interval. Needs a conic solver."""
