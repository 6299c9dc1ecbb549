"""The best distribution of atoms, by the constrained Newton method (Wang 2007).

With tᵢ the likelihood of row i, mass that is moved to a gains at the rate D(a) - 1, where D(a) is
the mean of bumpᵢ(a) / tᵢ. Each round adds the peaks of D as atoms, and then improves the masses.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from deconv_cvx._joint.bumps import Bumps, blocks, exponentiate, powers
from deconv_cvx._joint.matrices import outer, times
from deconv_cvx._limits import MAX_ATOMS, MAX_MATRIX_ENTRIES
from deconv_cvx._numerics.sums import GOLDEN
from deconv_cvx._types import Floats, Indices

# Peaks within this squared distance, in widths of the bumps there, are one peak.
_SAME_PEAK = 0.01
# The first step of a climb is at most so many widths of the bumps.
_FIRST_RADIUS = 1.0
# An atom at which D is above this is past Newton's reach.
_FAR_BETTER = 3.0
# It keeps a matrix definite, as a share of its diagonal, when atoms nearly coincide.
_RIDGE = 1e-11
# For each row, a change in the log-likelihood of this size may be rounding.
_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class Atoms:
    places: Floats
    masses: Floats

    def __len__(self) -> int:
        return len(self.masses)

    def without_empty(self) -> "Atoms":
        kept = self.masses > 0
        return Atoms(self.places[kept], self.masses[kept] / self.masses.sum())


class Effort(NamedTuple):
    """Climbs of so many `steps` start from the atoms and so many `rows`.

    Exponentials take most of the time, and are several times quicker in single `precision`.
    """

    steps: int
    rows: int
    precision: Any = np.float64


class Slopes(NamedTuple):
    """log D at some points, with its gradient and Hessian, and the bumps' mean precision there."""

    values: Floats
    gradients: Floats
    hessians: Floats
    precisions: Floats


def peaks(bumps: Bumps, atoms: Atoms, effort: Effort, turn: int = 0) -> tuple[Floats, float]:
    """The distinct peaks of D above 1, highest first; and the most that the highest may gain.

    The `turn` varies the rows from which climbs start.
    """
    log_likelihoods = likelihood_ratios(bumps, atoms, effort.precision)[1]
    rows = _rows_to_try(bumps.log_heights - log_likelihoods, effort.rows, turn)
    # A row's missing cells start where those of the atom that suits it best are.
    nearest = atoms.places[bumps[rows].logs(atoms.places).argmax(axis=0)]
    starts = np.vstack([atoms.places, np.where(bumps[rows].flat, nearest, bumps.centres[rows])])
    offsets = np.log(bumps.weights / bumps.count) - log_likelihoods
    points, slopes = _climbed(bumps, offsets, starts, effort)

    order = np.argsort(-slopes.values)[: np.count_nonzero(slopes.values > 0)]
    points, precisions = points[order], slopes.precisions[order]
    neighbours = Bumps(points, precisions, np.zeros(len(order)), np.ones(len(order)))
    near = neighbours.pulls(points)[0] > -_SAME_PEAK / 2
    repeated = np.tril(near, -1).any(axis=1)
    return points[~repeated], bumps.count * max(float(slopes.values.max()), 0.0)


def _rows_to_try(misfits: Floats, count: int, turn: int) -> Indices:
    """Rows of all ranks, but mostly the worst fitted, and different ones at each turn."""
    shares = (np.arange(count) + turn * GOLDEN % 1) / count
    ranks = np.maximum(len(misfits) * shares**3, np.arange(count)).astype(int)
    return np.argsort(-misfits)[ranks[ranks < len(misfits)]]


def _climbed(
    bumps: Bumps, offsets: Floats, points: Floats, effort: Effort
) -> tuple[Floats, Slopes]:
    """Newton's method on log D from all the points at once, each within a radius that it trusts."""
    slopes = _slopes(bumps, offsets, points, effort.precision)
    radii = np.full(len(points), _FIRST_RADIUS)
    for _ in range(effort.steps):
        # In widths of the bumps, and along the axes of the curvature.
        metric = slopes.precisions + 1e-6 * bumps.mean_precision
        widths = np.linalg.inv(np.linalg.cholesky(metric))
        curvatures, axes = np.linalg.eigh(widths @ slopes.hessians @ widths.mT)
        axes = axes.mT @ widths
        gradients = times(axes, slopes.gradients)
        damping = np.linalg.norm(gradients, axis=1) / radii + 1e-12
        moves = gradients / (np.abs(curvatures) + damping[:, None])
        trials = points + times(axes.mT, moves)

        reached = _slopes(bumps, offsets, trials, effort.precision)
        higher = reached.values >= slopes.values
        points = np.where(higher[:, None], trials, points)
        for old, new in zip(slopes, reached, strict=True):
            old[higher] = new[higher]
        radii = np.where(higher, 3 * radii, np.linalg.norm(moves, axis=1) / 3 + 1e-12)
    return points, slopes


def _slopes(bumps: Bumps, offsets: Floats, points: Floats, precision: Any) -> Slopes:
    """Of the logarithm of Σ exp(offsetsᵢ) bumpᵢ."""
    size, width = points.shape
    features = powers(points)
    # A bump's gradient in the logarithm is linear in (1, a), with these rows of coefficients.
    linear = np.column_stack([np.ones(size), 2 * points])
    largest = np.full(size, -np.inf)
    sums = np.zeros((size, features.shape[1]))
    squares = np.zeros((size, width, width))
    totals = np.zeros(size)
    for run in blocks(len(bumps), points.size):
        coefficients = bumps.coefficients[:, run]
        logs = features @ coefficients
        logs += offsets[run]
        # The sums are kept over the largest term so far, so that none overflows.
        raised = np.maximum(largest, logs.max(axis=1))
        kept, largest = np.exp(largest - raised), raised
        logs -= largest[:, None]
        terms = exponentiate(logs, precision)
        pulls = (linear @ coefficients[1:].reshape(width + 1, -1)).reshape(size, width, -1)
        totals = kept * totals + terms.sum(axis=1)
        sums = kept[:, None] * sums + terms @ coefficients.T
        squares = kept[:, None, None] * squares + (pulls * terms[:, None]) @ pulls.mT
    means = sums / totals[:, None]
    precisions = -2 * means[:, width + 1 :].reshape(squares.shape)
    gradients = means[:, 1 : width + 1] - times(precisions, points)
    hessians = squares / totals[:, None, None] - outer(gradients) - precisions
    return Slopes(largest + np.log(totals), gradients, hessians, precisions)


def likelihood_ratios(
    bumps: Bumps, atoms: Atoms, precision: Any = np.float64
) -> tuple[Floats, Floats]:
    """By (atom, row), each bump over its row's likelihood; and the logarithms of those."""
    ratios = bumps.logs(atoms.places)
    largest = ratios.max(axis=0)
    ratios -= largest
    likelihoods = atoms.masses @ exponentiate(ratios, precision)
    ratios /= likelihoods
    return ratios, largest + np.log(likelihoods)


def with_more(bumps: Bumps, atoms: Atoms, places: Floats, precision: Any = np.float64) -> Atoms:
    """Better masses on the atoms and the new places together."""
    room = min(MAX_ATOMS, MAX_MATRIX_ENTRIES // len(bumps)) - len(atoms)
    places = places[: max(room, 0)]
    masses = np.append(atoms.masses, np.zeros(len(places)))
    places = np.vstack([atoms.places, places])
    ratios, _ = likelihood_ratios(bumps, Atoms(places, masses), precision)

    far_better = (masses == 0) & (ratios @ bumps.weights > _FAR_BETTER * bumps.count)
    if far_better.any():
        # Newton's step only doubles a small mass, whereas one of EM gives an atom its rows at once.
        masses[far_better] = 0.1 / len(bumps)
        masses *= ratios @ (bumps.weights / (masses @ ratios)) / bumps.count
        ratios /= masses @ ratios
    for _ in range(2):
        masses = _newton_step(ratios, bumps.weights, masses)
        ratios /= masses @ ratios
    return Atoms(places, masses).without_empty()


class Quadratic:
    """The log-likelihood to second order about some masses, at which `ratios` were taken."""

    def __init__(self, ratios: Floats, weights: Floats, masses: Floats) -> None:
        curvature = np.zeros((len(masses), len(masses)))
        for run in blocks(len(weights), len(masses) // 8):
            scaled = ratios[:, run] * np.sqrt(weights[run])
            curvature += scaled @ scaled.T
        # An atom that suits no row would have no curvature.
        self._scales = np.sqrt(np.diag(curvature) + _RIDGE * weights.sum())
        curvature /= outer(self._scales)
        np.fill_diagonal(curvature, 1 + _RIDGE)
        self._root = linalg.cholesky(curvature, check_finite=False)
        self._at_masses = self._root @ (masses * self._scales)

    def best(self, gradient: Floats) -> Floats:
        """The masses, none negative, that it favours if this is its gradient."""
        pull = linalg.solve_triangular(self._root, gradient / self._scales, trans="T")
        target = self._at_masses + pull
        return optimize.nnls(self._root, target, maxiter=100 * len(target))[0] / self._scales


def _newton_step(ratios: Floats, weights: Floats, masses: Floats) -> Floats:
    """It raises Σ c log t - n Σ masses, whose optimum has masses that sum to 1."""
    count = weights.sum()
    step = Quadratic(ratios, weights, masses).best(ratios @ weights - count) - masses
    changes = step @ ratios
    for length in 0.5 ** np.arange(20):
        # A row that lost nearly all its likelihood would take many steps to regain it.
        if length * changes.min() > -0.9:
            gain = weights @ np.log1p(length * changes) - count * length * step.sum()
            # Near the optimum the gain is of second order, and so is lost in rounding first.
            if gain > -_ROUNDING * count:
                moved = masses + length * step
                return moved / moved.sum()
    return masses
