"""A spline as one polynomial for each cell, in a local variable that avoids cancellation."""

from dataclasses import dataclass
from math import factorial, perm

import numpy as np
from numpy.polynomial import polynomial
from scipy.interpolate import BSpline, PPoly

from deconv_cvx._kernels.base import Kernels
from deconv_cvx._model.penalty import UNIFORM, Penalty
from deconv_cvx._numerics.sums import gauss_rule
from deconv_cvx._types import Floats, Indices

PointMasses = tuple[tuple[float, float], ...]


@dataclass(frozen=True, eq=False)
class Piecewise:
    """The function `sum(coefficients[p, j] * u**p)`, as u runs from 0 to 1 over cell j.

    `point_masses` lie beside it, as (place, mass).
    """

    breaks: Floats
    coefficients: Floats
    point_masses: PointMasses = ()

    @classmethod
    def of(cls, spline: BSpline, point_masses: PointMasses = ()) -> "Piecewise":
        """The pieces of a spline. Any extra axes of its coefficients come last."""
        breaks = _breaks(spline)
        widths = np.diff(breaks).reshape(-1, *[1] * (spline.c.ndim - 1))
        terms = [spline(breaks[:-1], p) * widths**p / factorial(p) for p in range(spline.k + 1)]
        return cls(breaks, np.array(terms), point_masses)

    @property
    def widths(self) -> Floats:
        return np.diff(self.breaks)

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    def locate(self, x: Floats) -> tuple[Indices, Floats]:
        """The cell and the local variable of each point, or of the nearest end."""
        cell = np.searchsorted(self.breaks[1:-1], x, "right")
        return cell, np.clip((x - self.breaks[cell]) / self.widths[cell], 0, 1)

    def at(self, cell: Indices | slice, u: Floats, derivative: int = 0) -> Floats:
        coefficients = self._derivative(derivative)[:, cell]
        return polynomial.polyval(u, coefficients, tensor=False) / self.widths[cell] ** derivative

    def _derivative(self, order: int) -> Floats:
        """With respect to u."""
        if order > self.degree:
            return np.zeros_like(self.coefficients[:1])
        factors = [perm(power, order) for power in range(order, self.degree + 1)]
        return self.coefficients[order:] * np.array(factors)[:, None]

    def on(self, breaks: Floats) -> "Piecewise":
        """The same function on finer cells, and zero on any beyond its ends."""
        (cell, u), widths = self.locate(breaks[:-1]), np.diff(breaks)
        within = (breaks[:-1] >= self.breaks[0]) & (breaks[:-1] < self.breaks[-1])
        powers = range(self.degree + 1)
        terms = [self.at(cell, u, p) * (widths * within) ** p / factorial(p) for p in powers]
        return Piecewise(breaks, np.array(terms) * within, self.point_masses)

    def scaled(self, factor: float) -> "Piecewise":
        masses = tuple((place, mass * factor) for place, mass in self.point_masses)
        return Piecewise(self.breaks, self.coefficients * factor, masses)

    def masses(self) -> Floats:
        return 1 / np.arange(1, self.degree + 2) @ self.coefficients * self.widths

    def roughness(self, penalty: Penalty = UNIFORM) -> float:
        """∫ ρ f''²."""
        nodes, weights = gauss_rule(max(self.degree - 1, 1))
        cuts = np.union1d(self.breaks, penalty.breaks.clip(*self.breaks[[0, -1]]))
        (cell, start), widths = self.locate(cuts[:-1]), np.diff(cuts)
        u = start + np.outer(nodes, widths / self.widths[cell])
        return float(weights @ self.at(cell, u, 2) ** 2 @ (widths * penalty(cuts[:-1])))

    def jumps(self) -> Floats:
        """The jump in each derivative at each break, with zero taken to lie beyond the ends."""
        ends = [self.at(slice(None), np.array([[0.0], [1.0]]), p) for p in range(self.degree + 1)]
        return np.array([np.append(start, 0) - np.append(0, end) for start, end in ends])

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
        x = np.union1d(self.extrema(), np.clip(mode, *self.breaks[[0, -1]]))
        moves = np.diff(self.at(*self.locate(x))) * np.where(x[1:] <= mode, -1, 1)
        return float(np.maximum(moves, 0).sum())

    def total(self) -> float:
        """The whole mass, with the points'."""
        return float(self.masses().sum()) + sum(mass for _, mass in self.point_masses)

    def masses_against(self, rows: Kernels) -> Floats:
        """Each point mass's part of each row's likelihood."""
        if not self.point_masses:
            return np.zeros((0, len(rows)))
        places, masses = np.array(self.point_masses).T[..., None]
        return masses * np.nan_to_num(rows.at(places))

    def against(self, rows: Kernels) -> Floats:
        """`∫ f k` for each row."""
        result = self.masses_against(rows).sum(axis=0)
        for run, cells in rows.windows(self.breaks):
            moments = rows[run].moments(
                self.breaks[cells.start : cells.stop + 1, None], self.degree
            )
            result[run] += np.tensordot(self.coefficients[:, cells], moments, axes=2)
        return result


def one_sided(spline: BSpline, order: int) -> Floats:
    """A derivative at the start and at the end of each cell, as limits from within the cell."""
    breaks = _breaks(spline)
    if order > spline.k:
        return np.zeros((2, len(breaks) - 1))
    mirrored = BSpline.construct_fast(-spline.t[::-1], spline.c[::-1].copy(), spline.k)
    return np.array([spline(breaks[:-1], order), (-1) ** order * mirrored(-breaks[1:], order)])


def _breaks(spline: BSpline) -> Floats:
    return np.unique(spline.t[spline.k : len(spline.t) - spline.k])
