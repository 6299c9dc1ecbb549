"""A smooth guess at the density, from the likelihood alone, which steers the choice of λ and ρ.

It lives on cells, where a density is a vector of masses and any likelihood a small dense matrix.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.linalg import lapack

from deconv_cvx._kernels.base import Kernel, row_count, row_weights
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.model import Model
from deconv_cvx._model.selection import tangent_weights
from deconv_cvx._numerics.iteration import damped_step
from deconv_cvx._numerics.pooling import Pools, robust_spread
from deconv_cvx._tune.cross_validation import Constants
from deconv_cvx._types import Floats

# The pilot's matrices are dense, so its time grows as the cube of its cells.
_MOST_CELLS = 200
# Past this many rows, those that say nearly the same are pooled.
_MANY_ROWS = 600
_ROWS_AT_ONCE = 300
# A fit from the last stiffness takes a few.
_MOST_STEPS = 30
# Evidence differs by whole units, so a step that promises less than this is not taken.
_ACCURACY = 0.02
# Each point mass, and the continuous part, is seen in this many imaginary rows. So many more were
# recorded at their first chance, which keeps the mass from running off to where nothing is seen.
_IMAGINARY = 0.5
# The cells are finest around these quantiles.
_BODY = np.linspace(0.1, 0.9, 9)
# On a logarithmic scale they lie so many times further apart than a normal's, or closer together.
# Lengths then follow their gaps, down to the last number.
_SPARSE, _DENSE, _FINEST = 1.5, 2.5, 0.1
# The cells reach this many spreads past the data, or too stiff a fit would not be seen to spread.
_ROOM = 30
# A row that is this many of its widths from the centre does not belong there.
_SURELY = 2
# More rows or selection functions than these are pooled, as the pilot cannot tell them apart.
_MOST_ROWS, _FEW_SELECTIONS = 30_000, 2500
# Stiffness falls in steps of this many decades, until the log evidence is so far below its best.
_STEP, _HOPELESS, _LOOSEST = 0.7, 6, -6


class PilotConstants:
    """The pilot's tuned constants, for every kind of data. docs/method.md gives their parts.

    `examples/benchmarks/tune_pilot.py` tests a change on truths that no table reports.
    """

    # The prior. Its stiffness τ is in units of the spread, and each decade of it has this log odds.
    entropy = 1.2
    stiffest, odds = 0.7, 0.5
    body, tail, decay = 1.3, 3.2, 0.5
    # ρ = (g² + (slope · s g')² + (bend · s² g'')²) ** (-power / 2), for the pilot g of spread s.
    slope, bend = 0.65, 0.45
    powers = (0.9, 1.75, 2.6)
    # A fit's distance from the pilot is its relative ISE, plus these times the other measures.
    hellinger, regret, mean, variance, ripples = 0.2, 2.0, 0.2, 2.0, 0.2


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
    def x(self) -> Floats:
        return self.edges[:-1] / 2 + self.edges[1:] / 2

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
    unit = PilotConstants.body * spread

    gaps = np.pad(np.diff(body) / np.diff(special.ndtri(_BODY)) / spread, 1, mode="edge")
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
    chunks = (rows[k : k + _ROWS_AT_ONCE] for k in range(0, len(rows), _ROWS_AT_ONCE))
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


class LogDensity:
    """The log posterior of θ, which has an entry for each cell and then for each point mass.

    Its prior rewards the entropy of what is seen, which keeps a weak signal from collapsing to a
    spike.
    """

    def __init__(self, cells: Cells, domain: Domain) -> None:
        self.A, self.c, self.size = cells.matrix, cells.weights, len(cells)
        self.B, self.s = cells.recorded, cells.shares * self.c.sum()
        self.selection = cells.shares @ cells.recorded
        self.selection = self.selection.clip(1e-12 * self.selection.max())
        self.entropy = min(
            PilotConstants.entropy, self.c.sum() / 8
        )  # or few rows could not hold it
        z, spare = cells.z, len(domain.points)
        # The bend of θ may fall a little with the distance for free, and tails are stiff.
        decay = np.hypot(1, z[1:-1, None] / 1.5) ** PilotConstants.decay
        third = np.diff(second_differences(z) * decay, axis=0) / np.sqrt(decay[1:] * decay[:-1])
        stiffness = (cells.lengths[1:-2] * cells.lengths[2:-1]) ** PilotConstants.tail
        third *= np.sqrt(3 * stiffness / (z[3:] - z[:-3]))[:, None]
        self.third = np.pad(third, ((0, 0), (0, spare)))
        self.roughness = self.third.T @ self.third

        self.log_widths = np.log(cells.widths / cells.spread)
        clamps = np.array(domain.limits)[np.logical_not(domain.free), None]
        taper = np.log1p((cells.spread / 2 / (cells.x - clamps)) ** 2).sum(axis=0)
        self.base = np.append(self.log_widths - taper, np.zeros(spare))

    def masses(self, theta: Floats) -> Floats:
        logs = theta + self.base
        p = np.exp(np.maximum(logs - logs.max(), -200))
        return p / p.sum()

    def best(self, theta: Floats, tau: float) -> tuple[Floats, float]:
        """The best θ near this one for the stiffness τ, and Laplace's log evidence for τ."""
        value = self._value(theta, tau)
        for _ in range(_MOST_STEPS):
            p = self.masses(theta)
            pull, information = self._derivatives(p, tau)
            gradient = pull - tau * (self.third @ theta) @ self.third
            # Where the data push a mass down, the curvature is more than its scores show.
            curvature = information + np.diag(np.maximum(-pull, 0) / 2)
            _, step, failed = lapack.dposv(curvature, gradient)
            if failed or gradient @ step < _ACCURACY:
                break
            rows = np.maximum(p, recorded := self._recorded(p)) * self.c.sum()
            step *= 3 / max((np.abs(step) * np.sqrt(rows.clip(None, 1))).max(), 3)
            objective = partial(self._value, tau=tau, near=recorded)
            if not (moved := damped_step(objective, theta, value, step, gradient @ step)):
                break
            theta, value = moved
        root, failed = lapack.dpotrf(information)
        log_volume = -np.inf if failed else -np.log(root.diagonal()).sum()
        return theta, float(value + log_volume + len(self.third) / 2 * np.log(tau))

    def _recorded(self, p: Floats) -> Floats:
        return p * self.selection / (p @ self.selection)

    def _value(self, theta: Floats, tau: float, near: Floats | float = 1) -> float:
        p = self.masses(theta)
        r = self._recorded(p)
        # Easing a large penalty could pay for throwing the mass into a far cell, for good.
        if not np.minimum(r, near).sum() > 0.3:
            return -np.inf
        parts = np.append(r[: self.size].sum(), r[self.size :])
        q = r[: self.size] / parts[0]
        prior = _IMAGINARY * (np.log(parts).sum() + np.log(p @ self.selection))
        prior -= self.entropy * q @ (np.log(q) - self.log_widths)
        fit = self.c @ np.log(self.A @ p) - self.s @ np.log(self.B @ p)
        return float(fit + prior - tau / 2 * np.sum((self.third @ theta) ** 2))

    def _derivatives(self, p: Floats, tau: float) -> tuple[Floats, Floats]:
        """The gradient of all but the penalty, and a definite stand-in for minus the Hessian."""
        r, expected = self._recorded(p), self.B * p / (self.B @ p)[:, None]
        mean = self.s @ expected / self.s.sum()
        scores = self.A * p / (self.A @ p)[:, None] - mean
        q, spare = r[: self.size] / r[: self.size].sum(), len(p) - self.size
        pull = self.c @ scores + _IMAGINARY * (np.append(q, np.ones(spare)) - spare * r - p)
        logs = np.log(q) - self.log_widths
        pull[: self.size] -= self.entropy * q * (logs - q @ logs)

        scores *= np.sqrt(self.c)[:, None]
        # The last term holds θ's constant, which changes nothing.
        information = scores.T @ scores + tau * self.roughness + np.outer(p, p)
        diagonal = information.ravel()[:: len(p) + 1]
        diagonal += np.append(p[: self.size], np.ones(spare)) / 10 + 1e-9 + 1e-13 * diagonal
        return pull, less_between(information, (expected - mean) * np.sqrt(self.s)[:, None])


@dataclass(frozen=True, eq=False)
class Pilot:
    """`masses` are those of the cells, and then of the point masses, scaled as a fit's are."""

    cells: Cells
    masses: Floats

    @cached_property
    def selection(self) -> Floats:
        return self.cells.selection(self.masses)

    @property
    def smooth(self) -> Floats:
        """The cells' masses among the rows that are recorded."""
        return (self.masses * self.selection)[: len(self.cells)]

    @property
    def heights(self) -> Floats:
        return self.masses[: len(self.cells)] / self.cells.widths

    def quantile(self, share: ArrayLike) -> Floats:
        """Of the continuous part, as it is seen."""
        cumulative = np.append(0, self.smooth.cumsum())
        return np.interp(np.multiply(share, cumulative[-1]), cumulative, self.cells.edges)

    @property
    def spread(self) -> float:
        """The pilot is smooth, so its narrowest measure needs less in reserve than the data's."""
        return robust_spread(self.quantile, np.inf, reserve=1.3)


def pilot_of(model: Model) -> Pilot:
    """A rough fit on cells that suit the raw values finds the cells for a finer one."""
    summary, limits = model.summary, model.domain.limits
    spread = min(summary.spread, np.ptp(limits) / 4)
    width = max(spread, summary.noise_width)
    few = _on_few_rows(model, spread)
    ends = _hull(model, _ROOM * width)

    cells = cells_for(few, summary.quantile(_BODY).clip(*limits), spread, ends, 5)
    rough = _averaged(cells, model, -1.5 * np.log1p((cells.z * spread / width) ** 2 / 2), 2 * _STEP)
    fineness = 11 * np.clip(summary.informative_count / 100, 1, 1000) ** 0.125
    cells = cells_for(few, rough.quantile(_BODY), rough.spread, ends, fineness, _FINEST)
    logs = np.log(rough.heights / rough.heights.max()).clip(-12)
    return _blurred(_averaged(cells, model, np.interp(cells.x, rough.cells.x, logs), _STEP), few)


def _hull(model: Model, room: float) -> Floats:
    """The range of the true values that the rows call for, with some room.

    On a logarithmic scale a far row is vague beside the rest, and yet surely far.
    """
    ends = [model.summary.values[[0, -1]].clip(*model.domain.limits) + room * np.array([-1, 1])]
    for outline in (rows.outline for rows in model.blocks):
        far = np.abs(outline.centres - model.summary.centre) > _SURELY * outline.widths
        ends += [outline.centres[far] + k * outline.widths[far] for k in (-_SURELY, _SURELY)]
    return np.quantile(np.concatenate(ends), [0, 1]).clip(*model.domain.limits)


def _on_few_rows(model: Model, spread: float) -> Model:
    # Smooth noise hides so small a move of a row.
    hidden = model.summary.blur / 25
    step = np.clip(hidden, spread / 40, spread / 4)
    model = model.pooled(step)
    while row_count(model.blocks) > _MOST_ROWS and (step := 2 * step) < 4 * spread:
        model = model.pooled(step)
    selection = model.selection.sampled(max(len(model.selection.shares) // 4, _FEW_SELECTIONS))
    return replace(model, selection=selection)


def _averaged(cells: Cells, model: Model, start: Floats, step: float) -> Pilot:
    """The mean of the fits along a path of stiffness, by their evidence."""
    if draws := model.summary.draws:
        trust = Constants().trust(cells.weights.sum() / draws)
        cells = replace(cells, weights=cells.weights * trust)
    fit = LogDensity(cells, model.domain)
    whole = special.logsumexp(start + fit.base[: len(cells)])
    theta, masses, scores = np.append(start, np.full(len(model.domain.points), whole)), [], []
    for level in np.arange(PilotConstants.stiffest, _LOOSEST, -step):
        theta, evidence = fit.best(theta, 10**level)
        masses.append(cells.normalised(fit.masses(theta)))
        scores.append(max(evidence + PilotConstants.odds * level, -1e300))
        if level < -1 and scores[-1] < max(scores) - _HOPELESS:
            break
    return Pilot(cells, cells.normalised(special.softmax(scores) @ np.array(masses)))


def _blurred(pilot: Pilot, model: Model) -> Pilot:
    """Averaged over its own location, as far as the noise leaves that unknown."""
    cells, count = pilot.cells, model.summary.count
    information = sum(
        rows.weight @ (1 / (rows.outline.widths**2 + cells.spread**2)) for rows in model.blocks
    )
    draws = model.summary.draws or np.inf
    variance = (1 / information - cells.spread**2 / count) * (1 + count / draws)
    if any(model.domain.free) or not variance > 0:  # a free end holds it in place
        return pilot
    moves = np.diff(special.ndtr((cells.edges[:, None] - cells.x) / variance**0.5), axis=0)
    moves += np.diag(np.maximum(1 - moves.sum(axis=0), 0))  # what would leave the support stays
    smooth, points = np.split(pilot.masses, [len(cells)])
    return Pilot(cells, cells.normalised(np.append(moves @ smooth, points)))
