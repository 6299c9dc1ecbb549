"""The problem on a few cells, where a density is a vector of masses and a likelihood a matrix.

A fit takes about a millisecond there, whatever the data.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, special
from scipy.linalg import lapack

from deconv_cvx._kernels.base import Kernel, row_weights
from deconv_cvx._model.model import Model
from deconv_cvx._model.selection import tangent_weights
from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._numerics.sums import midpoints
from deconv_cvx._solve.iterate import Iterate, Step, at_given_mass
from deconv_cvx._types import Floats

# The length of the body of the data, in spreads.
_UNIT = 1.3
# The matrices are dense, so the time grows as the cube of the cells.
_MOST_CELLS = 200
# Pooling pays past the first number of rows, and the second stay in cache.
_MANY_ROWS, _ROWS_AT_ONCE = 600, 300
# The cells are finest around these quantiles.
DECILES = np.linspace(0.1, 0.9, 9)
# On a logarithmic scale they lie so many times further apart than a normal's, or closer together.
# Lengths then follow their gaps, down to the last number.
_SPARSE, _DENSE, FINEST = 1.5, 2.5, 0.1
# Each fit stops at this duality gap, which moves a score far less than half a decade does.
_MOST_STEPS, _ACCURACY = 40, 0.03


@dataclass(frozen=True, eq=False)
class Cells:
    """`matrix` has a column for a unit of mass in each cell, and then at each point mass.

    `lengths` is the scale on which a density may change at each cell: about 1 in the body of the
    data, and growing with the distance from it. `recorded` has those columns for the probabilities
    of being recorded, with the weights `shares`.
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
    def selective(self) -> bool:
        """Whether some true values are likelier to be recorded than others."""
        return bool(np.abs(self.recorded - 1).max() > 1e-12)

    @property
    def x(self) -> Floats:
        return midpoints(self.edges)

    @property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @property
    def z(self) -> Floats:
        """The middles, in spreads from the centre."""
        return (self.x - self.centre) / self.spread


def cells_for(
    model: Model, body: Floats, spread: float, ends: Floats, fineness: float, finest: float = 1
) -> Cells:
    """About `fineness` cells to a length, around the sorted points of the `body`.

    No length is below `finest`, which stays 1 for raw values, as those may be tied.
    """
    unit = _UNIT * spread

    gaps = np.pad(np.diff(body) / np.diff(special.ndtri(DECILES)) / spread, 1, mode="edge")
    gaps = np.minimum(gaps[1:], gaps[:-1])
    sizes = np.clip(1, gaps / _SPARSE, np.maximum(gaps * _DENSE, finest))

    def length(edges: Floats, scale: Floats | float = 1.0) -> Floats:
        middles = edges[1:, None] / 2 + edges[:-1, None] / 2
        return (np.hypot(sizes, (middles - body) / unit) / scale).min(axis=1)

    steps = unit * np.sinh(np.linspace(0, np.arcsinh(np.ptp(ends) / unit), 80))
    x = np.unique(np.add.outer(body, np.r_[-steps, steps]).clip(*ends))
    wanted = unit * length(x) * np.minimum((1 + np.log(length(x, sizes))) / fineness, 0.5)
    counted = np.append(0, (np.diff(x) / wanted).cumsum())
    count = math.ceil(np.clip(counted[-1], 2 * fineness, _MOST_CELLS))
    edges = np.unique(np.interp(np.linspace(0, counted[-1], count + 1), counted, x))

    return cells_on(model, edges, length(edges), float(body[len(body) // 2]), spread)


def cells_on(
    model: Model,
    edges: Floats,
    lengths: Floats,
    centre: float,
    spread: float,
    most: int = _MANY_ROWS,
) -> Cells:
    """Past the `most` rows, those that say nearly the same are pooled."""
    places = np.array(model.domain.points)[:, None]
    guess = np.diff(edges) / spread / _UNIT / lengths**3
    guess = np.append(guess, np.full(len(places), guess.sum()))
    matrix = np.vstack([columns_of(rows, edges, places) for rows in model.blocks])
    matrix, weights, _ = _fewer(matrix, row_weights(model.blocks), guess, len(lengths), most)
    selection = model.selection
    columns = partial(columns_of, edges=edges, places=places)
    recorded = selection.gathered(columns) if selection.selective else np.ones((1, len(guess)))
    recorded, shares, size = _fewer(recorded, selection.shares, guess, len(lengths), most)
    return Cells(
        edges, lengths, centre, spread, matrix, weights, recorded * size, shares / shares.sum()
    )


def _fewer(
    matrix: Floats, weights: Floats, guess: Floats, cells: int, most: int
) -> tuple[Floats, Floats, float]:
    """Rows that are equally likely under a guess, their weights, and what they were divided by."""
    likelihoods = matrix @ guess
    kept = likelihoods > 1e-200  # or the row is beyond any say in the smoothing
    matrix = matrix[kept] / likelihoods[kept, None]
    weights = weights[kept]
    size = float(np.exp(np.average(np.log(likelihoods[kept]), weights=weights)))
    if len(weights) > most:
        matrix, weights = _pooled(matrix, weights, guess[:cells])
    return matrix, weights, size


def columns_of(rows: Kernel, edges: Floats, places: Floats, continuous: bool = False) -> Floats:
    """A `continuous` density joins the heights at the cells' middles by straight lines."""
    if continuous:
        edges = np.r_[edges[0], midpoints(edges), edges[-1]]
    chunks = (rows[k : k + _ROWS_AT_ONCE] for k in range(0, len(rows), _ROWS_AT_ONCE))
    masses, rising = np.dstack([chunk.moments(edges[:, None], 1) for chunk in chunks])
    widths = np.diff(edges)[:, None]
    if continuous:
        masses = _hats(masses, rising)
        widths = _hats(widths, widths / 2)
    columns = np.maximum(masses, 0) / widths
    return (np.vstack([columns, rows.at(places)]) if len(places) else columns).T


def _hats(whole: Floats, rising: Floats) -> Floats:
    """Join the rising half of each stretch to the falling half of the next. The ends are level."""
    falling = whole - rising
    before = np.vstack([whole[:1], rising[1:-1]])
    after = np.vstack([falling[1:-1], whole[-1:]])
    return before + after


def _pooled(matrix: Floats, weights: Floats, guess: Floats) -> tuple[Floats, Floats]:
    """The mean of the rows whose posteriors under a guess have about the same place and width."""
    index = np.arange(len(guess), dtype=float)
    share, first, second = (guess * index ** np.arange(3)[:, None]) @ matrix[:, : len(guess)].T
    mean, square = np.array([first, second]) / share.clip(1e-300)
    variance = np.maximum(square - mean**2, 0) + 0.25
    level = np.round(3 * np.log(variance))
    place = np.round(4 * mean / np.exp(level / 6))  # in quarters of that level's sd
    keys = level, place, np.round(20 * share)
    pools = Pools(keys, weights)
    return pools.sums(matrix * weights[:, None]) / pools.totals[:, None], pools.totals


def less_between(information: Floats, between: Floats) -> Floats:
    """How rows differ in their probabilities tells nothing. Take off what leaves it definite."""
    for share in (1, 0.8, 0.4) if len(between) > 1 else ():
        less = information - share * between.T @ between
        _, indefinite = lapack.dpotrf(less)
        if not indefinite:
            return less
    return information


def second_differences(x: Floats) -> Floats:
    """The matrix that estimates a second derivative at the inner points."""
    slopes = np.diff(np.eye(len(x)), axis=0) / np.diff(x)[:, None]
    return 2 * np.diff(slopes, axis=0) / (x[2:] - x[:-2])[:, None]


@dataclass
class _CellSystem:
    """The `System` whose p are the masses of the cells. Its tangent for S follows the iterate."""

    cells: Cells
    bends: Floats
    curvature: Floats
    weights: Floats
    mass: Floats
    tilt: Floats | float

    def apply(self, p: Floats) -> Floats:
        return np.append(self.cells.matrix @ p, p)

    def adjoint(self, duals: Floats) -> Floats:
        return duals[: len(self.weights)] @ self.cells.matrix + duals[len(self.weights) :]

    def gradient(self, p: Floats) -> Floats:
        return 2 * (self.bends @ p) @ self.bends + self.tilt

    def factor(self, p: Floats, a: Floats, g: Floats) -> Step:
        cells, self.mass = self.cells, self.cells.selection(p)
        rows = cells.matrix * np.sqrt(a)[:, None]
        matrix = rows.T @ rows + self.curvature
        matrix += np.diag(g + 1e-14 * matrix.diagonal())
        between = cells.recorded / (cells.recorded @ p)[:, None] - self.mass
        less = less_between(matrix, between * np.sqrt(cells.shares * self.weights.sum())[:, None])
        root = linalg.cholesky(less, check_finite=False)
        return at_given_mass(lambda right: lapack.dpotrs(root, right)[0], self.mass)


def fit_on_cells(
    cells: Cells,
    bends: Floats,
    curvature: Floats,
    p: Floats,
    z: Floats,
    tilt: Floats | float = 0.0,
    accuracy: float = _ACCURACY,
) -> tuple[Floats, Floats]:
    """The masses that minimise J, and the multipliers of p ≥ 0, from nearby ones.

    The penalty is ‖bends @ p‖², whose Hessian is `curvature`, plus `tilt @ p`.
    """
    shares = np.full(len(p), 1 / len(p))
    system = _CellSystem(cells, bends, curvature, cells.weights, cells.selection(p), tilt)
    # A start that is near the wrong face jams, so a second one lies well inside.
    for start, duals in (p, z), (0.9 * p + 0.1 * p.mean(), cells.weights.sum() * system.mass):
        state = Iterate(system, start, np.maximum(duals, accuracy * shares / start), shares)
        with suppress(np.linalg.LinAlgError, FloatingPointError):
            for _ in range(_MOST_STEPS):
                state.step(10 * accuracy)
                if state.error() < 2 * accuracy:
                    break
        if state.infeasibility < 0.01:
            break
    return cells.normalised(state.p), state.duals[len(cells.weights) :]
