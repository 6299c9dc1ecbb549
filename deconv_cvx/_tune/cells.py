"""Cells on which a density is a vector of masses, and any likelihood a small dense matrix."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from deconv_cvx._model.model import Model
from deconv_cvx._rows.blocks import row_weights
from deconv_cvx._rows.protocol import Rows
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
    and growing with the distance from it.
    """

    edges: Floats
    lengths: Floats
    centre: float
    spread: float
    matrix: Floats
    weights: Floats

    def __len__(self) -> int:
        return len(self.lengths)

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
    marks = np.append(0, (np.diff(x) / wanted).cumsum())
    count = math.ceil(np.clip(marks[-1], 2 * fineness, _MOST_CELLS))
    edges = np.unique(np.interp(np.linspace(0, marks[-1], count + 1), marks, x))

    lengths, places = length(edges), np.array(model.domain.points)[:, None]
    chunks = (rows[k : k + _CHUNK] for rows in model.blocks for k in range(0, len(rows), _CHUNK))
    matrix = np.hstack([_columns(rows, edges, places) for rows in chunks]).T
    guess = np.diff(edges) / unit / lengths**3
    likelihoods = matrix @ np.append(guess, np.full(len(places), guess.sum()))
    seen = likelihoods > 1e-200  # or the row is beyond any say in the smoothing
    matrix, weights = matrix[seen] / likelihoods[seen, None], row_weights(model.blocks)[seen]
    if len(weights) > _MANY_ROWS:
        matrix, weights = _pooled(matrix, weights, guess)
    return Cells(edges, lengths, float(body[len(body) // 2]), spread, matrix, weights)


def _columns(rows: Rows, edges: Floats, places: Floats) -> Floats:
    columns = np.maximum(rows.moments(edges[:, None], 1)[0], 0) / np.diff(edges)[:, None]
    return np.vstack([columns, rows.kernel(places)]) if len(places) else columns


def _pooled(matrix: Floats, weights: Floats, guess: Floats) -> tuple[Floats, Floats]:
    """The mean of the rows whose posteriors under a guess have about the same place and width."""
    index = np.arange(len(guess), dtype=float)
    share, first, second = (guess * index ** np.arange(3)[:, None]) @ matrix[:, : len(guess)].T
    mean, square = np.array([first, second]) / share.clip(1e-300)
    level = np.round(3 * np.log(np.maximum(square - mean**2, 0) + 0.25))
    keys = level, np.round(4 * mean / np.exp(level / 6)), np.round(20 * share)
    _, kind = np.unique(keys, axis=1, return_inverse=True)
    sums = sparse.csr_array((weights, (kind.ravel(), np.arange(len(weights)))))
    totals = sums.sum(axis=1)
    return sums @ matrix / totals[:, None], totals


def second_differences(x: Floats) -> Floats:
    """The matrix that estimates a second derivative at the inner points."""
    slopes = np.diff(np.eye(len(x)), axis=0) / np.diff(x)[:, None]
    return 2 * np.diff(slopes, axis=0) / (x[2:] - x[:-2])[:, None]
