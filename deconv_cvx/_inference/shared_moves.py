"""Random weights for clustered rows, which rise and fall together.

Other clusters would have moved the rows' level and their size by far more than the rest of their
shape. So the rows get weights that suit the shape, and then a random tilt in each of the first two
Hermite polynomials of their normal scores.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from deconv_cvx._checks.misfit import normal_moments
from deconv_cvx._tune.cells import Cells
from deconv_cvx._types import Floats


@dataclass(frozen=True, eq=False)
class SharedMoves:
    """`polynomials` has a column for each tilt, and is orthonormal under the rows' `counts`."""

    counts: Floats
    polynomials: Floats

    @classmethod
    def of(cls, cells: Cells, masses: Floats, places: tuple[float, ...]) -> Self:
        """For the rows of these cells, under a distribution with these masses."""
        seen = masses * cells.selection(masses)
        order = np.argsort(np.append(cells.x, places))
        upto = np.append(0, seen[order].cumsum() / seen.sum())
        scores = special.ndtri(upto.clip(1e-9, 1 - 1e-9))
        powers = np.ones((len(masses), 3))
        powers[order, 1:] = np.transpose(normal_moments(scores[:-1], scores[1:])[1:])
        posteriors = cells.matrix * masses
        expected = posteriors @ powers / posteriors.sum(axis=1, keepdims=True)
        roots = np.sqrt(cells.weights)[:, None]
        basis = np.linalg.qr(expected * roots)[0] / roots
        return cls(cells.weights, basis[:, 1:])

    def weights(self, level: float, size: float, shape: float, rng: np.random.Generator) -> Floats:
        """The rows' expected weights in one draw, which has these dispersions."""
        # Fewer than three rows have fewer tilts.
        excess = np.maximum([level - shape, size - shape], 0)[: self.polynomials.shape[1]]
        tilted = self.counts * np.exp(self.polynomials @ rng.normal(0, np.sqrt(excess)))
        return tilted * (self.counts.sum() / tilted.sum() / shape)
