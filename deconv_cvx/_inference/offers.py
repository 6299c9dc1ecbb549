"""Beside a point mass, offer each draw a simpler population in its place.

A perturbed fit stays near the optimum. But where effects are weak, a point mass and a normal peak
lie far apart and yet explain the data equally well. So a draw may jump to either, by Metropolis's
rule.
"""

import numpy as np
from scipy import linalg

from deconv_cvx._data.dependence import Dispersions
from deconv_cvx._inference.relocation import Relocation, log_likelihoods
from deconv_cvx._model.model import Model
from deconv_cvx._numerics.pooling import subdivide
from deconv_cvx._tune.cells import Cells, cells_on
from deconv_cvx._types import Floats

# This share of the draws is offered no continuous part, and the rest a normal one.
_ALONE = 0.17
# What is left of the continuous part then. It is lost in rounding, and yet it has a shape.
_NOTHING = 1e-20
# A perturbed fit also fits chance, so an offer may fall short of it by this log-likelihood.
_FOR_SIMPLICITY = 1.5
# Around a point mass, so many cells span the data's width. None is cut into more than the second.
_FINENESS, _MOST_PIECES = 6, 24


def divided(cells: Cells, model: Model, most: int) -> tuple[Cells, Floats]:
    """Cells that can hold a narrow peak at each point mass, with no more than the `most` rows.

    Then the matrix that takes masses on the given cells to masses on those.
    """
    places = np.array(model.domain.points)
    to_nearest = np.abs(cells.x[:, None] - places).min(axis=1, initial=np.inf) - cells.widths / 2
    wanted = np.maximum(model.summary.scale / _FINENESS, to_nearest / 2)
    pieces = np.round(cells.widths / wanted).clip(1, _MOST_PIECES).astype(int)
    owners = np.repeat(np.arange(len(cells)), pieces)
    shares = np.eye(len(cells))[owners] / pieces
    if pieces.max() > 1:
        edges = np.append(subdivide(cells.edges[:-1], cells.edges[1:], pieces), cells.edges[-1])
        cells = cells_on(model, edges, cells.lengths[owners], cells.centre, cells.spread, most)
    return cells, linalg.block_diag(shares, np.eye(len(places)))


def with_offers(
    masses: Floats,
    cells: Cells,
    places: tuple[float, ...],
    relocation: Relocation,
    dispersions: Dispersions | None,
    rng: np.random.Generator,
) -> Floats:
    """Each row of masses, or else the offer that it accepted."""
    size, draws = len(cells), len(masses)
    offers = _dissolved(masses, cells, places, rng)
    offers[:, :size] = relocation.normal_like(offers[:, :size])
    offers = relocation.applied(offers, cells, dispersions, rng)

    alone = (rng.random(draws) < _ALONE) & masses[:, size:].any(axis=1)
    offers[alone] = masses[alone]
    offers[alone, :size] *= _NOTHING

    gains = log_likelihoods(offers, cells) - log_likelihoods(masses, cells)
    gains /= dispersions.size if dispersions else 1
    accepted = gains + _FOR_SIMPLICITY > -rng.exponential(size=draws)
    return np.where(accepted[:, None], offers, masses)


def _dissolved(
    masses: Floats, cells: Cells, places: tuple[float, ...], rng: np.random.Generator
) -> Floats:
    """With part of one point mass, or as often all of it, moved into the cell around it."""
    draws = np.arange(len(masses))
    chosen = rng.integers(len(places), size=len(draws))
    shares = np.minimum(2 * rng.random(len(draws)), 1)
    moved = shares * masses[draws, len(cells) + chosen]
    homes = cells.edges[1:-1].searchsorted(places)
    result = masses.copy()
    result[draws, len(cells) + chosen] -= moved
    result[draws, homes[chosen]] += moved
    return result
