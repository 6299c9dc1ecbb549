"""The two forms that all noise takes: atoms, or a piecewise polynomial density.

A law answers questions about cells of its own variable z. The edges `z` of the cells fall along
the first axis, as they do when x = y - z rises, and a cell runs from u = 0 at its top to u = 1.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre, polynomial
from numpy.typing import ArrayLike

from deconv_cvx._input.moments import RunMoments, transformed
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices

# Past this many atoms the table holds bundles of them, which keeps it under 100 MB.
_MOST_BUNDLES = 2**16


@cache
def gauss_rule(count: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _tails(masses: Floats) -> tuple[Floats, Floats]:
    """The mass before and after each boundary, each summed from its own small end."""
    return np.append(0, masses.cumsum()), np.append(masses[::-1].cumsum()[::-1], 0)


def _between(low: tuple[Floats, Floats], high: tuple[Floats, Floats]) -> Floats:
    """A difference of (before, after) pairs, from the side that does not cancel."""
    return np.maximum(np.where(high[0] < low[1], high[0] - low[0], low[1] - high[1]), 0)


@stored("Atoms")
@dataclass(frozen=True, eq=False)
class Atoms:
    """Masses at sorted points. `draws` is the size of the sample behind them, or 0 if known."""

    points: Floats
    masses: Floats
    draws: int = 0

    @property
    def reach(self) -> tuple[float, float]:
        return self.points[0], self.points[-1]

    @property
    def variance(self) -> float:
        return float(self.masses @ (self.points - self.masses @ self.points) ** 2)

    def quantile(self, share: ArrayLike) -> Floats:
        # The nudge keeps a share that equals a cumulative mass from depending on rounding.
        return self.points[np.searchsorted(self._tails[0][1:-1], np.multiply(share, 1 - 1e-9))]

    def mass(self, low: Floats, high: Floats) -> Floats:
        """The probability of (low, high]."""
        before, after = self._tails
        i, j = (np.searchsorted(self.points, z, "right") for z in (low, high))
        return _between((before[i], after[i]), (before[j], after[j]))

    def moments(self, z: Floats, width: Floats, degree: int) -> Floats:
        """Moments of u in each cell, with the powers along a new first axis."""
        index = np.searchsorted(self.points, z, "right")
        start, stop = index[1:].ravel(), index[:-1].ravel()
        result = np.zeros((degree + 1, len(start)))
        full = np.flatnonzero(stop > start)
        top, widths = z[:-1].ravel()[full], width.ravel()[full]
        result[:, full] = self._runs(start[full], stop[full], top, widths, degree)
        return result.reshape(degree + 1, *width.shape)

    def _runs(
        self, start: Indices, stop: Indices, top: Floats, width: Floats, degree: int
    ) -> Floats:
        table, size = self._table(degree), self._bundle
        if size == 1:
            return table(start, stop - 1, top, width)
        first = -(-start // size)
        end = np.maximum(stop // size, first)
        sums = np.zeros((degree + 1, len(start)))
        whole = np.flatnonzero(end > first)
        sums[:, whole] = table(first[whole], end[whole] - 1, top[whole], width[whole])
        for begin, limit in (start, np.minimum(first * size, stop)), (end * size, stop):
            for step in range(size - 1):
                atom = np.minimum(begin + step, stop - 1)
                term = self.masses[atom] * (begin + step < limit)
                u = (top - self.points[atom]) / width
                for row in sums:
                    row += term
                    term *= u
        return sums

    def _table(self, degree: int) -> RunMoments:
        if degree not in self._tables:
            spare = (0, -len(self.points) % self._bundle)
            points = np.pad(self.points, spare, mode="edge").reshape(-1, self._bundle)
            masses = np.pad(self.masses, spare).reshape(points.shape)
            offsets = points - points[:, :1]
            moments = np.array([(masses * offsets**p).sum(axis=1) for p in range(degree + 1)])
            self._tables[degree] = RunMoments(points[:, 0], moments)
        return self._tables[degree]

    @property
    def _bundle(self) -> int:
        return -(-len(self.points) // _MOST_BUNDLES)

    @cached_property
    def _tails(self) -> tuple[Floats, Floats]:
        return _tails(self.masses)

    @cached_property
    def _tables(self) -> dict[int, RunMoments]:
        return {}


@stored("Panels")
@dataclass(frozen=True, eq=False)
class Panels:
    """A density that is `sum(coefficients[p, j] * t**p)` as t runs from 0 to 1 over panel j."""

    edges: Floats
    coefficients: Floats

    @property
    def reach(self) -> tuple[float, float]:
        return self.edges[0], self.edges[-1]

    @property
    def variance(self) -> float:
        """Infinite when the farthest tails still add to it."""
        low, centre, high = self.quantile([0.25, 0.5, 0.75])
        offsets = self.edges[:-1] - centre
        _, first, second = transformed(self._panel_moments(2), offsets)
        if second[np.abs(offsets) > 1e9 * (high - low)].sum() > 0.01 * second.sum():
            return np.inf
        return float(second.sum() - first.sum() ** 2)

    def quantile(self, share: ArrayLike) -> Floats:
        """Right to within a panel, which is enough to place knots."""
        return np.interp(np.asarray(share, dtype=float), self._tails[0], self.edges)

    def mass(self, low: Floats, high: Floats) -> Floats:
        """The probability of (low, high]."""
        return _between(self._split(low), self._split(high))

    def variation(self, low: Floats, high: Floats) -> Floats:
        """An upper bound on the density's total variation over [low, high]."""
        nodes, *sums = self._variation
        (a, b), (c, d) = ([np.interp(z, nodes, side) for side in sums] for z in (low, high))
        return _between((a, b), (c, d))

    def ceiling(self, low: Floats, high: Floats) -> Floats:
        """An upper bound on the density over [low, high]."""
        return (self._density(low) + self._density(high) + self.variation(low, high)) / 2

    def moments(self, z: Floats, width: Floats, degree: int) -> Floats:
        """Moments of u in each cell, with the powers along a new first axis."""
        inside = np.clip(z, *self.reach)
        panel = self._panel(inside)
        live = (z[:-1] >= self.edges[0]) & (z[1:] < self.edges[-1])
        if not live.any():
            return np.zeros((degree + 1, *width.shape))
        high, low, upper, lower = inside[:-1], inside[1:], panel[:-1], panel[1:]
        top = np.where(live, z[:-1], high)

        # A cell is the end of one panel, some whole panels, and the start of another. If it is
        # all within one, it keeps its exact width, however small that is against z.
        within = (upper == lower) & (high == z[:-1]) & (low == z[1:])
        length = np.where(within, width, high - np.maximum(low, self.edges[upper]))
        sums = self._part(upper, high, length, top, width, degree)
        if (upper > lower).any():
            edge = np.minimum(self.edges[lower + 1], high)
            sums += self._part(lower, edge, (edge - low) * (upper > lower), top, width, degree)
        if (whole := upper > lower + 1).any():
            first, last = (lower + 1) * whole, (upper - 1) * whole
            sums += whole * self._table(degree)(first, last, top, np.where(whole, width, np.inf))
        return sums

    def _part(
        self, panel: Indices, high: Floats, length: Floats, top: Floats, width: Floats, degree: int
    ) -> Floats:
        """Moments of `(top - z) / width` over [high - length, high], which is within `panel`."""
        nodes, weights = gauss_rule((len(self.coefficients) + degree + 1) // 2)
        size = self._widths[panel]
        t = np.multiply.outer(nodes, -length / size)
        t += (high - self.edges[panel]) / size
        values = _horner(self.coefficients.take(panel, axis=1), t)
        np.maximum(values, 0, out=values)
        sums = np.tensordot(weights * nodes ** np.arange(degree + 1)[:, None], values, axes=1)
        sums *= length
        return transformed(sums, (top - high) / width, length / width)

    def _panel(self, z: Floats) -> Indices:
        return np.searchsorted(self.edges[1:-1], z, "right")

    def _locate(self, z: Floats) -> tuple[Indices, Floats]:
        inside = np.clip(z, *self.reach)
        panel = self._panel(inside)
        return panel, (inside - self.edges[panel]) / self._widths[panel]

    def _density(self, z: Floats) -> Floats:
        panel, t = self._locate(z)
        return _horner(self.coefficients[:, panel], t) * (z >= self.edges[0]) * (z < self.edges[-1])

    def _split(self, z: Floats) -> tuple[Floats, Floats]:
        panel, t = self._locate(z)
        part = _horner(self._integrals.take(panel, axis=1), t)
        before, after = self._tails
        return before[panel] + part, np.where(z < self.edges[-1], after[panel] - part, 0)

    def _panel_moments(self, degree: int) -> Floats:
        p, q = np.ogrid[: degree + 1, : len(self.coefficients)]
        return (1 / (p + q + 1)) @ self.coefficients * self._widths ** (p + 1)

    def _table(self, degree: int) -> RunMoments:
        if degree not in self._tables:
            self._tables[degree] = RunMoments(self.edges[:-1], self._panel_moments(degree))
        return self._tables[degree]

    @cached_property
    def _widths(self) -> Floats:
        return np.diff(self.edges)

    @cached_property
    def _integrals(self) -> Floats:
        return polynomial.polyint(self.coefficients) * self._widths

    @cached_property
    def _tails(self) -> tuple[Floats, Floats]:
        return _tails(self._integrals.sum(axis=0))

    @cached_property
    def _variation(self) -> tuple[Floats, Floats, Floats]:
        """Cumulative jumps and steepest slopes, at each edge and just before it."""
        slopes = polynomial.polyval(np.linspace(0, 1, 33), polynomial.polyder(self.coefficients))
        starts, ends = self.coefficients[0], self.coefficients.sum(axis=0)
        steps = np.empty(2 * len(self.edges) - 1)
        steps[0::2] = np.abs(np.append(starts, 0) - np.append(0, ends))
        steps[1::2] = 1.05 * np.abs(slopes).max(axis=1)  # Markov's inequality covers the gaps
        nodes = np.column_stack([np.nextafter(self.edges, -np.inf), self.edges]).ravel()
        return nodes, *_tails(steps)

    @cached_property
    def _tables(self) -> dict[int, RunMoments]:
        return {}


def _horner(coefficients: Floats, t: Floats) -> Floats:
    # In place, which makes it several times faster than polyval on this hottest of paths.
    values = coefficients[-1] * t
    for coefficient in coefficients[-2:0:-1]:
        values += coefficient
        values *= t
    values += coefficients[0]
    return values


Law = Atoms | Panels
EXACT = Atoms(np.zeros(1), np.ones(1))
