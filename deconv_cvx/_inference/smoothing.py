"""Local averages of the drawn densities, for a band that is fit to print.

Each draw is rough on purpose, so that its tails and quantiles carry no bias. Noise hides that fine
detail, and a band that allowed for it would be ragged, and too wide to show the shape.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from deconv_cvx._distribution.density import Density
from deconv_cvx._inference.conditioning import masses_on
from deconv_cvx._numerics.sums import midpoints
from deconv_cvx._types import Floats

# Cells end at the quantiles of these normal scores, and at so many even steps between the last.
_SCORES, _EVEN_STEPS = np.linspace(-3.9, 3.9, 240), 120
# The local scale follows the distance within which this share of the values lies.
_NEIGHBOURS = 0.25
# Windows are tried in turn, as sds in that scale. The first is taken that moves the draws' mean by
# less than this share of their sd.
_WINDOWS, _MOST_BIAS = 1.2 * 0.85 ** np.arange(7), 0.7
# Percentiles have kinks where draws cross, which this share of the window removes.
_FOR_KINKS = 0.3


@dataclass(frozen=True, eq=False)
class Averages:
    """Averages over a `window`, on cells with these `edges`. Their `places` are in local scales."""

    edges: Floats
    places: Floats
    window: float = _WINDOWS[0]

    @classmethod
    def of(cls, mean: Density, populations: Sequence[Density]) -> tuple[Self, Floats]:
        """With the widest window that suits the populations; and the average heights of each."""
        cells = cls(*_cells(mean))
        widths = np.diff(cells.edges)
        masses = np.array([masses_on(cells.edges, d._pieces)[: len(widths)] for d in populations])
        usual = masses.mean(axis=0)
        for window in _WINDOWS:
            cells = replace(cells, window=window)
            heights = cells.of_masses(masses)
            bias, variance = heights.mean(axis=0) - usual / widths, heights.var(axis=0)
            squares = np.divide(bias**2, variance, out=np.zeros(len(bias)), where=variance > 0)
            if usual @ squares <= _MOST_BIAS**2 * usual.sum():
                break
        return cells, heights

    def of_masses(self, masses: Floats) -> Floats:
        """A second pass puts back what the first took from a peak, which is Tukey's twicing."""
        kernel = self._kernel(self.window)
        once = masses @ kernel
        return (2 * once - (once * np.diff(self.edges)) @ kernel).clip(0)

    def curve(self, heights: Floats, x: Floats) -> Floats:
        """A smooth one through these heights on the cells, at x."""
        smooth = (heights * np.diff(self.edges)) @ self._kernel(_FOR_KINKS * self.window)
        within = (x >= self.edges[0]) & (x <= self.edges[-1])
        return np.interp(x, midpoints(self.edges), smooth) * within

    def _kernel(self, window: float) -> Floats:
        kernel = np.exp(-((np.subtract.outer(self.places, self.places) / window) ** 2) / 2)
        return kernel / (np.diff(self.edges) @ kernel)


def _cells(mean: Density) -> tuple[Floats, Floats]:
    """Their edges and places. The local scale is short on a peak, and long in a tail or a gap."""
    continuous = Density(mean._knots, mean._coefficients / mean._pieces.masses().sum())
    quantiles = continuous.ppf(special.ndtr(_SCORES))
    edges = np.union1d(quantiles, np.linspace(quantiles[0], quantiles[-1], _EVEN_STEPS))
    x = midpoints(edges)[:, None]

    shares = np.linspace(0, 1 - _NEIGHBOURS, 100)
    starts, stops = continuous.ppf([shares, shares + _NEIGHBOURS])
    distances = np.maximum(x - starts, stops - x).min(axis=1)
    lengths = np.diff(edges) / np.sqrt(distances * distances.min())
    return edges, lengths.cumsum() - lengths / 2
