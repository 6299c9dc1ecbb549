"""Piecewise polynomials: every density, tabulated law and tabulated kernel is one."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import factorial, perm
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import polynomial
from scipy.interpolate import BSpline, PPoly

from deconv_cvx._numerics.pooling import ranks_within
from deconv_cvx._numerics.sums import horner, moment_rule, tails
from deconv_cvx._types import Floats, Indices

PointMasses = tuple[tuple[float, float], ...]
# Local power coefficients of a cubic to its Bernstein coefficients.
BERNSTEIN = np.array([[3, 0, 0, 0], [3, 1, 0, 0], [3, 2, 1, 0], [3, 3, 3, 3]]) / 3


class Parts(NamedTuple):
    """The part of `cell[k]` from `low[k]` to `high[k]` lies in the stretch `stretch[k]`."""

    stretch: Indices
    cell: Indices
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class Piecewise:
    """The function `sum(coefficients[p, j] * u**p)`, as u runs from 0 to 1 over cell j.

    The local variable avoids cancellation. `point_masses` lie beside it, as (place, mass). With
    an `owner` for each cell it holds many functions, sorted by owner, which may have gaps. Their
    cells are then found by `overlaps`, and not by `locate`.
    """

    left: Floats
    right: Floats
    coefficients: Floats
    point_masses: PointMasses = ()
    owner: Indices | None = None

    @classmethod
    def between(cls, breaks: Floats, coefficients: Floats, masses: PointMasses = ()) -> Self:
        return cls(breaks[:-1], breaks[1:], coefficients, masses)

    @classmethod
    def of(cls, spline: BSpline, masses: PointMasses = ()) -> Self:
        """The pieces of a spline. Any extra axes of its coefficients come last."""
        breaks = _breaks(spline)
        widths = np.diff(breaks).reshape(-1, *[1] * (spline.c.ndim - 1))
        starts = breaks[:-1]
        orders = range(spline.k + 1)
        terms = [spline(starts, p) * widths**p / factorial(p) for p in orders]  # Taylor's
        return cls.between(breaks, np.array(terms), masses)

    @cached_property
    def breaks(self) -> Floats:
        return np.append(self.left, self.right[-1])

    @cached_property
    def widths(self) -> Floats:
        return self.right - self.left

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    @property
    def ends(self) -> tuple[float, float]:
        return self.left[0], self.right[-1]

    def __call__(self, x: Floats, derivative: int = 0) -> Floats:
        """At each point, or at the nearest end."""
        return self.at(*self.locate(x), derivative)

    def locate(self, x: Floats) -> tuple[Indices, Floats]:
        """The cell and the local variable of each point, or of the nearest end."""
        cell = self.left[1:].searchsorted(x, "right")
        return cell, self.local(cell, np.clip(x, *self.ends))

    def local(self, cell: Indices, x: Floats) -> Floats:
        return (x - self.left[cell]) / self.widths[cell]

    def overlaps(self, owner: Indices, low: Floats, high: Floats) -> Parts:
        """Every cell of each owner that meets its closed stretch, in order."""
        first = self._keys[1].searchsorted(owner + 1j * low.clip(-1e300, 1e300), "left")
        stop = self._keys[0].searchsorted(owner + 1j * high.clip(-1e300, 1e300), "right")
        stretch, rank = ranks_within(np.maximum(stop - first, 0))
        cell = first[stretch] + rank
        left, right = self.left[cell], self.right[cell]
        return Parts(
            stretch, cell, np.maximum(left, low[stretch]), np.minimum(right, high[stretch])
        )

    def at(self, cell: Indices | slice, u: Floats, derivative: int = 0) -> Floats:
        values = horner(self._derivative(derivative)[:, cell], u)
        return values / self.widths[cell] ** derivative if derivative else values

    def restricted(self, cell: Indices, start: Floats, length: Floats) -> Floats:
        """The coefficients on a part of each cell, for a variable that runs over the part."""
        result, u = self.coefficients[:, cell], self.local(cell, start)
        for done in range(self.degree):
            for power in range(self.degree - 1, done - 1, -1):
                result[power] += u * result[power + 1]
        return result * (length / self.widths[cell]) ** np.arange(len(result))[:, None]

    def moments(self, cell: Indices, start: Floats, length: Floats, degree: int) -> Floats:
        """Those of its positive part, in that variable. The `length` may be negative."""
        nodes, rule = moment_rule((self.degree + degree + 2) // 2, degree)
        u = np.multiply.outer(nodes, length / self.widths[cell])
        u += self.local(cell, start)
        values = horner(self.coefficients.take(cell, axis=1), u)
        return np.tensordot(rule, np.maximum(values, 0, out=values), axes=1) * np.abs(length)

    def on(self, breaks: Floats) -> Self:
        """The same function on finer cells, and zero on any beyond its ends."""
        start = breaks[:-1].clip(*self.ends)
        within = (start == breaks[:-1]) & (start < self.ends[1])
        terms = self.restricted(self.locate(start)[0], start, np.diff(breaks) * within)
        return self.between(breaks, terms * within, self.point_masses)

    def tails(self, x: Floats) -> tuple[Floats, Floats]:
        """Its integral on each side of x, each summed from its own end to keep small tails."""
        cell, u = self.locate(x)
        integrals, before, after = self._integrals
        part = horner(integrals.take(cell, axis=1), u)
        return before[cell] + part, np.where(x < self.ends[1], after[cell] - part, 0)

    def jumps(self, derivative: int = 0) -> Floats:
        """The jump at each break, with zero taken to lie beyond the ends."""
        starts, stops = self.at(slice(None), np.array([[0.0], [1.0]]), derivative)
        return np.append(starts, 0) - np.append(0, stops)

    def scaled(self, factor: float) -> Self:
        masses = tuple((place, mass * factor) for place, mass in self.point_masses)
        return replace(self, coefficients=self.coefficients * factor, point_masses=masses)

    def masses(self) -> Floats:
        return 1 / np.arange(1, self.degree + 2) @ self.coefficients * self.widths

    def total(self) -> float:
        """The whole mass, with the points'."""
        return float(self.masses().sum()) + sum(mass for _, mass in self.point_masses)

    def roots(self, derivative: int = 0) -> Floats:
        """Where a derivative vanishes inside a cell."""
        coefficients = self._derivative(derivative)
        size = np.abs(coefficients).max(axis=0)
        cells = np.arange(len(self.breaks), dtype=float)
        curve = PPoly.construct_fast(
            np.ascontiguousarray(coefficients[::-1] / np.where(size > 0, size, 1)), cells
        )
        found = curve.roots(discontinuity=False, extrapolate=False)
        return np.interp(found[np.isfinite(found)], cells, self.breaks)

    def extrema(self) -> Floats:
        """Points among which every local minimum is found."""
        return np.unique(np.append(self.breaks, self.roots(1)))

    def moves_against(self, mode: float | None) -> float:
        """The sum of its falls before the mode and its rises after it, if there is one."""
        if mode is None:
            return 0.0
        x = np.union1d(self.extrema(), np.clip(mode, *self.ends))
        moves = np.diff(self(x)) * np.where(x[1:] <= mode, -1, 1)
        return float(np.maximum(moves, 0).sum())

    def _derivative(self, order: int) -> Floats:
        """With respect to u."""
        if order > self.degree:
            return np.zeros_like(self.coefficients[:1])
        factors = [perm(power, order) for power in range(order, self.degree + 1)]
        return (
            self.coefficients[order:] * np.array(factors)[:, None] if order else self.coefficients
        )

    @cached_property
    def _integrals(self) -> tuple[Floats, Floats, Floats]:
        integrals = polynomial.polyint(self.coefficients) * self.widths
        return integrals, *tails(integrals.sum(axis=0))

    @cached_property
    def _keys(self) -> list[Floats]:
        """numpy orders complex numbers by their real part first, so one search serves all."""
        return [(0 if self.owner is None else self.owner) + 1j * x for x in (self.left, self.right)]


def one_sided(spline: BSpline, order: int) -> Floats:
    """A derivative at the start and at the end of each cell, as limits from within the cell."""
    breaks = _breaks(spline)
    if order > spline.k:
        return np.zeros((2, len(breaks) - 1))
    mirrored = BSpline.construct_fast(-spline.t[::-1], spline.c[::-1].copy(), spline.k)
    return np.array([spline(breaks[:-1], order), (-1) ** order * mirrored(-breaks[1:], order)])


def _breaks(spline: BSpline) -> Floats:
    return np.unique(spline.t[spline.k : len(spline.t) - spline.k])
