"""Where the knots are.

The density lives on islands, which are runs of cells marked `inside`. In the exterior, between and
beyond them, it is exactly zero, so an empty stretch costs no coefficients however long it is.
"""

from dataclasses import dataclass

import numpy as np

from deconv_cvx._model.domain import Domain
from deconv_cvx._types import Floats, Indices, Mask

_MOST_NEW_CELLS = 64


@dataclass(frozen=True, eq=False)
class Mesh:
    breaks: Floats
    inside: Mask
    domain: Domain

    @property
    def widths(self) -> Floats:
        return np.diff(self.breaks)

    @property
    def spacing(self) -> float:
        return float(np.median(self.widths[self.inside]))

    @property
    def support(self) -> tuple[float, float]:
        return float(self.breaks[0]), float(self.breaks[-1])

    @property
    def island_ends(self) -> tuple[Indices, Indices]:
        """The indices of the breaks at which each island starts and stops."""
        change = np.diff(self.inside.astype(int), prepend=0, append=0)
        return np.flatnonzero(change > 0), np.flatnonzero(change < 0)

    @property
    def gaps(self) -> tuple[Floats, Floats]:
        """The exterior before, between and after the islands; the outer two may be empty."""
        (first, last), (low, high) = self.island_ends, self.domain.limits
        return np.append(low, self.breaks[last]), np.append(self.breaks[first], high)

    @property
    def knots(self) -> Floats:
        """Doubled at each island's end, where the density need only be once differentiable."""
        repeats = np.r_[4, 1 + (self.inside[1:] != self.inside[:-1]), 4]
        return np.repeat(self.breaks, repeats)

    def cell_of(self, x: Floats) -> Indices:
        return np.searchsorted(self.breaks[1:-1], x, "right")

    def split(self, parts: Indices) -> "Mesh":
        """Divide each cell into that many equal ones."""
        breaks = np.unique(
            np.append(subdivide(self.breaks[:-1], self.breaks[1:], parts), self.breaks[-1])
        )
        return Mesh(breaks, self.inside[self.cell_of(breaks[:-1])], self.domain)

    def extended(self, starts: Floats, stops: Floats, margins: Floats, spacing: float) -> "Mesh":
        """Add exterior stretches to the islands, with their margins, in cells near `spacing`."""
        if not len(starts):
            return self
        lows, highs = (end[np.searchsorted(self.gaps[1], starts, "right")] for end in self.gaps)
        # A margin that would leave a sliver of exterior takes that too.
        starts = np.where(starts - 1.5 * margins <= lows, lows, starts - margins)
        stops = np.where(stops + 1.5 * margins >= highs, highs, stops + margins)
        starts, stops = union(starts, stops, 0)
        parts = np.clip(np.ceil((stops - starts) / spacing), 3, _MOST_NEW_CELLS).astype(int)
        breaks = np.unique(np.r_[self.breaks, subdivide(starts, stops, parts), stops])
        left = breaks[:-1]
        was_inside = (
            self.inside[self.cell_of(left)] & (left >= self.breaks[0]) & (left < self.breaks[-1])
        )
        return Mesh(breaks, was_inside | covered(left, starts, stops), self.domain)


def subdivide(starts: Floats, stops: Floats, parts: Indices) -> Floats:
    """The left ends of `parts[i]` equal pieces of each stretch."""
    owner = np.repeat(np.arange(len(parts)), parts)
    rank = np.arange(len(owner)) - (parts.cumsum() - parts)[owner]
    return starts[owner] + (stops - starts)[owner] * (rank / parts[owner])


def covered(x: Floats, starts: Floats, stops: Floats) -> Mask:
    """Which points lie in any of the stretches."""
    return np.searchsorted(np.sort(starts), x, "right") > np.searchsorted(
        np.sort(stops), x, "right"
    )


def union(starts: Floats, stops: Floats, least_gap: float) -> tuple[Floats, Floats]:
    """Merge stretches that overlap, or that are within `least_gap` of each other."""
    starts, stops = np.sort(starts), np.sort(stops)
    apart = starts[1:] > stops[:-1] + least_gap
    return starts[np.append(True, apart)], stops[np.append(apart, True)]
