"""A discrete law: an error sample, or noise on the integers."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._noise.moments import RunMoments
from deconv_cvx._noise.sums import EPSILON, between, on_cells, tails
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices

# Past this many atoms the table holds bundles of them, which keeps it under 100 MB.
_MOST_BUNDLES = 2**16


@stored("Atoms")
@dataclass(frozen=True, eq=False)
class Atoms:
    """Masses at sorted points.

    `draws` is the size of the sample behind them, or 0 if they are known. `missing` is the mass
    left out beyond each end, and `relative` is the error of the masses that are kept.
    """

    points: Floats
    masses: Floats
    draws: int = 0
    missing: tuple[float, float] = (0.0, 0.0)
    relative: float = 0.0
    has_density: ClassVar[bool] = False

    @property
    def reach(self) -> tuple[float, float]:
        return self.points[0], self.points[-1]

    def quantile(self, share: ArrayLike) -> Floats:
        # The nudge keeps a share that equals a cumulative mass from depending on rounding.
        return self.points[np.searchsorted(self._tails[0][1:-1], np.multiply(share, 1 - 1e-9))]

    def mass(self, low: Floats, high: Floats) -> Floats:
        """The probability of (low, high]."""
        before, after = self._tails
        i, j = (np.searchsorted(self.points, z, "right") for z in (low, high))
        return between((before[i], after[i]), (before[j], after[j]))

    def masses_between(self, z: Floats) -> Floats:
        """`mass` for each cell, from one search for each edge."""
        index = np.searchsorted(self.points, z, "right")
        return on_cells(self._tails[0][index], self._tails[1][index])

    def error(self, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
        """What is wrong within [low, high]: its height, its mass, and the mass times its move."""
        mass = self.missing[0] * (low < self.points[0]) + self.missing[1] * (high > self.points[-1])
        return np.where(mass > 0, np.inf, 0), mass, np.zeros(np.shape(mass))

    def trimmed(self, share: float) -> "Atoms":
        return self

    def misplaced(self, z: Floats) -> Floats:
        """The mass that may be on the wrong side of z."""
        return np.zeros(np.shape(z))

    def rounding(self, farthest: float) -> float:
        """How far rounding moves the atoms, on average, against edges out to `farthest`."""
        return 2 * EPSILON * float(self.masses @ np.minimum(np.abs(self.points), farthest))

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
        return tails(self.masses)

    @cached_property
    def _tables(self) -> dict[int, RunMoments]:
        return {}
