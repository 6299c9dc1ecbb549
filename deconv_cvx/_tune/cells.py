"""Cells on which a density is a vector of masses, and any likelihood a small dense matrix."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack

from deconv_cvx._kernels.base import Kernel, row_weights
from deconv_cvx._model.model import Model
from deconv_cvx._model.selection import tangent_weights
from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._tune.constants import Steering
from deconv_cvx._types import Floats

_MOST_CELLS = 200
# Past this many rows, those that say nearly the same are pooled.
_MANY_ROWS = 600
_CHUNK = 300


@dataclass(frozen=True, eq=False)
class Cells:
    """`matrix` has a column for a unit of mass in each cell, and then at each point mass.

    `lengths` is the scale on which a density may change at each cell: 1 in the body of the data,
    and growing with the distance from it. `recorded` has those columns for the probabilities of
    being recorded, with the weights `shares`.
    """

    edges: Floats
    lengths: Floats
    centre: float
    spread: float
    matrix: Floats
    weights: Floats
    recorded: Floats
    shares: Floats

    def __len__(self) -> int:
        return len(self.lengths)

    def normalised(self, masses: Floats) -> Floats:
        """Scaled as a fit is, so that the probabilities have a geometric mean of 1."""
        return masses / np.exp(self.shares @ np.log(self.recorded @ masses))

    def selection(self, masses: Floats) -> Floats:
        """S for each column, at the tangent of these masses."""
        return tangent_weights(self.shares, self.recorded @ masses) @ self.recorded

    @property
    def x(self) -> Floats:
        return self.edges[:-1] / 2 + self.edges[1:] / 2

    @property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @property
    def z(self) -> Floats:
        """The middles, in spreads from the centre."""
        return (self.x - self.centre) / self.spread


def cells_for(model: Model, body: Floats, spread: float, ends: Floats, fineness: float) -> Cells:
    """About `fineness` cells to a length, around the sorted points of the `body`."""
    unit = Steering.body * spread

    def length(edges: Floats) -> Floats:
        middles = edges[1:, None] / 2 + edges[:-1, None] / 2
        return np.hypot(1, np.abs(middles - body).min(axis=1) / unit)

    steps = unit * np.sinh(np.linspace(0, np.arcsinh(np.ptp(ends) / unit), 80))
    x = np.unique(np.add.outer(body, np.r_[-steps, steps]).clip(*ends))
    far = length(x)
    wanted = unit * far * np.minimum((1 + np.log(far)) / fineness, 0.5)
    counted = np.append(0, (np.diff(x) / wanted).cumsum())
    count = math.ceil(np.clip(counted[-1], 2 * fineness, _MOST_CELLS))
    edges = np.unique(np.interp(np.linspace(0, counted[-1], count + 1), counted, x))

    lengths, places = length(edges), np.array(model.domain.points)[:, None]
    guess = np.diff(edges) / unit / lengths**3
    guess = np.append(guess, np.full(len(places), guess.sum()))
    matrix = np.vstack([_columns(rows, edges, places) for rows in model.blocks])
    matrix, weights, _ = _fewer(matrix, row_weights(model.blocks), guess, len(lengths))
    selection = model.selection
    columns = partial(_columns, edges=edges, places=places)
    recorded = selection.gathered(columns) if selection.selective else np.ones((1, len(guess)))
    recorded, shares, size = _fewer(recorded, selection.shares, guess, len(lengths))
    centre = float(body[len(body) // 2])
    return Cells(
        edges, lengths, centre, spread, matrix, weights, recorded * size, shares / shares.sum()
    )


def _fewer(
    matrix: Floats, weights: Floats, guess: Floats, cells: int
) -> tuple[Floats, Floats, float]:
    """Rows that are equally likely under a guess, their weights, and what they were divided by."""
    likelihoods = matrix @ guess
    kept = likelihoods > 1e-200  # or the row is beyond any say in the smoothing
    matrix, weights = matrix[kept] / likelihoods[kept, None], weights[kept]
    size = float(np.exp(np.average(np.log(likelihoods[kept]), weights=weights)))
    if len(weights) > _MANY_ROWS:
        matrix, weights = _pooled(matrix, weights, guess[:cells])
    return matrix, weights, size


def _columns(rows: Kernel, edges: Floats, places: Floats) -> Floats:
    chunks = (rows[k : k + _CHUNK] for k in range(0, len(rows), _CHUNK))
    masses = np.hstack([chunk.moments(edges[:, None], 1)[0] for chunk in chunks])
    columns = np.maximum(masses, 0) / np.diff(edges)[:, None]
    return (np.vstack([columns, rows.at(places)]) if len(places) else columns).T


def _pooled(matrix: Floats, weights: Floats, guess: Floats) -> tuple[Floats, Floats]:
    """The mean of the rows whose posteriors under a guess have about the same place and width."""
    index = np.arange(len(guess), dtype=float)
    share, first, second = (guess * index ** np.arange(3)[:, None]) @ matrix[:, : len(guess)].T
    mean, square = np.array([first, second]) / share.clip(1e-300)
    level = np.round(3 * np.log(np.maximum(square - mean**2, 0) + 0.25))
    keys = level, np.round(4 * mean / np.exp(level / 6)), np.round(20 * share)
    pools = Pools(keys, weights)
    return pools.sums(matrix * weights[:, None]) / pools.totals[:, None], pools.totals


def less_between(information: Floats, between: Floats) -> Floats:
    """How rows differ in their probabilities tells nothing. Take off what leaves it definite."""
    for share in (1, 0.8, 0.4) if len(between) > 1 else ():
        if not lapack.dpotrf(less := information - share * between.T @ between)[1]:
            return less
    return information


def second_differences(x: Floats) -> Floats:
    """The matrix that estimates a second derivative at the inner points."""
    slopes = np.diff(np.eye(len(x)), axis=0) / np.diff(x)[:, None]
    return 2 * np.diff(slopes, axis=0) / (x[2:] - x[:-2])[:, None]
