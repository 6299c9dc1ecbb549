"""A smooth guess at the density, from the likelihood alone, which steers the choice of λ and ρ."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.linalg import lapack

from deconv_cvx._kernels.base import row_count, row_weights
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.model import Model
from deconv_cvx._numerics.iteration import damped_step
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.pooling import robust_spread
from deconv_cvx._tune.cells import (
    DECILES,
    FINEST,
    Cells,
    cells_for,
    less_between,
    second_differences,
)
from deconv_cvx._tune.cross_validation import Constants
from deconv_cvx._types import Floats

# A fit from the last stiffness takes a few.
_MOST_STEPS = 30
# Evidence differs by whole units, so a step that promises less than this is not taken.
_ACCURACY = 0.02
# Each point mass, and the continuous part, is seen in this many imaginary rows. So many more were
# recorded at their first chance, which keeps the mass from running off to where nothing is seen.
_IMAGINARY = 0.5
# The cells reach this many spreads past the data, or too stiff a fit would not be seen to spread.
_ROOM = 30
# A row that is this many of its widths from the centre does not belong there.
_SURELY = 2
# The sharpest rows are this share of all, and they resolve a length of so many of their widths.
_SHARPEST, _RESOLVED = 0.1, 5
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
    tail, decay = 3.2, 0.5
    # ρ = (g² + (slope · s g')² + (bend · s² g'')²) ** (-power / 2), for the pilot g of spread s.
    slope, bend = 0.65, 0.45
    powers = (0.9, 1.75, 2.6)
    # A fit's distance from the pilot is its relative ISE, plus these times the other measures.
    hellinger, regret, mean, variance, ripples = 0.2, 2.0, 0.2, 2.0, 0.2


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
        # Few rows could not hold out against the whole reward.
        self.entropy = min(PilotConstants.entropy, self.c.sum() / 8)
        z, spare = cells.z, len(domain.points)
        # The bend of θ may fall a little with the distance for free, and tails are stiff.
        decay = np.hypot(1, z[1:-1, None] / 1.5) ** PilotConstants.decay
        third = np.diff(second_differences(z) * decay, axis=0) / np.sqrt(decay[1:] * decay[:-1])
        stiffness = (cells.lengths[1:-2] * cells.lengths[2:-1]) ** PilotConstants.tail
        spans = z[3:] - z[:-3]
        third *= np.sqrt(3 * stiffness / spans)[:, None]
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
            recorded = self._recorded(p)
            rows = np.maximum(p, recorded) * self.c.sum()
            # No log mass moves by more than 3, unless its cell holds less than a row.
            moves = np.abs(step) * np.sqrt(rows.clip(None, 1))
            step *= 3 / max(moves.max(), 3)
            objective = partial(self._value, tau=tau, near=recorded)
            moved = damped_step(objective, theta, value, step, gradient @ step)
            if not moved:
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
        r = self._recorded(p)
        expected = self.B * p / (self.B @ p)[:, None]
        mean = self.s @ expected / self.s.sum()
        scores = self.A * p / (self.A @ p)[:, None] - mean
        q = r[: self.size] / r[: self.size].sum()
        spare = len(p) - self.size
        pull = self.c @ scores + _IMAGINARY * (np.append(q, np.ones(spare)) - spare * r - p)
        logs = np.log(q) - self.log_widths
        pull[: self.size] -= self.entropy * q * (logs - q @ logs)

        scores *= np.sqrt(self.c)[:, None]
        # The last term holds θ's constant, which changes nothing.
        information = scores.T @ scores + tau * self.roughness + np.outer(p, p)
        diagonal = information.ravel()[:: len(p) + 1]
        for_prior = np.append(p[: self.size], np.ones(spare)) / 10
        diagonal += for_prior + 1e-9 + 1e-13 * diagonal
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

    def density(self, places: tuple[float, ...]) -> Piecewise:
        masses = tuple(zip(places, self.masses[len(self.cells) :], strict=True))
        return Piecewise.between(self.cells.edges, np.outer([1, 0], self.heights), masses)

    def quantile(self, share: ArrayLike) -> Floats:
        """Of the continuous part, as it is seen."""
        cumulative = np.append(0, self.smooth.cumsum())
        return np.interp(np.multiply(share, cumulative[-1]), cumulative, self.cells.edges)

    @property
    def spread(self) -> float:
        """The pilot is smooth, so its narrowest measure needs less in reserve than the data's."""
        return robust_spread(self.quantile, np.inf, reserve=1.3)


def pilot_of(model: Model, uniform: bool = False) -> Pilot:
    """A rough fit on cells that suit the raw values finds the cells for a finer one.

    The pilot is told if it will steer a penalty that is `uniform`.
    """
    summary, limits = model.summary, model.domain.limits
    spread = min(summary.spread, np.ptp(limits) / 4)
    width = max(spread, summary.noise_width)
    few = on_few_rows(model, spread)
    ends = _hull(model, _ROOM * width)

    cells = cells_for(few, summary.quantile(DECILES).clip(*limits), spread, ends, 5)
    log_student = -1.5 * np.log1p((cells.z * spread / width) ** 2 / 2)
    rough = _averaged(cells, model, log_student, 2 * _STEP)
    hundreds = np.clip(summary.informative_count / 100, 1, 1000)
    fineness = 11 * hundreds**0.125
    finest = _resolved_length(few, rough.spread) if uniform and any(model.domain.free) else FINEST
    cells = cells_for(few, rough.quantile(DECILES), rough.spread, ends, fineness, finest)
    logs = np.log(rough.heights / rough.heights.max()).clip(-12)
    return _blurred(_averaged(cells, model, np.interp(cells.x, rough.cells.x, logs), _STEP), few)


def _resolved_length(model: Model, spread: float) -> float:
    """The least length, in spreads, that the rows can resolve.

    On finer cells, values that pile up at a free end give the pilot a pole that no row has seen. A
    uniform penalty can follow that only with a λ that is too small everywhere else.
    """
    widths = np.concatenate([rows.outline.widths for rows in model.blocks])
    sharp = np.quantile(widths, _SHARPEST, weights=row_weights(model.blocks), method="inverted_cdf")
    return float(np.clip(_RESOLVED * sharp / spread, FINEST, 1))


def _hull(model: Model, room: float) -> Floats:
    """The range of the true values that the rows call for, with some room.

    On a logarithmic scale a far row is vague beside the rest, and yet surely far.
    """
    ends = [model.summary.values[[0, -1]].clip(*model.domain.limits) + room * np.array([-1, 1])]
    for outline in (rows.outline for rows in model.blocks):
        far = np.abs(outline.centres - model.summary.centre) > _SURELY * outline.widths
        ends += [outline.centres[far] + k * outline.widths[far] for k in (-_SURELY, _SURELY)]
    return np.quantile(np.concatenate(ends), [0, 1]).clip(*model.domain.limits)


def on_few_rows(model: Model, spread: float) -> Model:
    # Smooth noise hides so small a move of a row.
    hidden = model.summary.blur / 25
    step = np.clip(hidden, spread / 40, spread / 4)
    model = model.pooled(step)
    while row_count(model.blocks) > _MOST_ROWS and step < 2 * spread:
        step *= 2
        model = model.pooled(step)
    selection = model.selection.sampled(max(len(model.selection.shares) // 4, _FEW_SELECTIONS))
    return replace(model, selection=selection)


def _averaged(cells: Cells, model: Model, start: Floats, step: float) -> Pilot:
    """The mean of the fits along a path of stiffness, by their evidence."""
    draws = model.summary.draws
    if draws:
        trust = Constants().trust(cells.weights.sum() / draws)
        cells = replace(cells, weights=cells.weights * trust)
    fit = LogDensity(cells, model.domain)
    whole = special.logsumexp(start + fit.base[: len(cells)])
    theta = np.append(start, np.full(len(model.domain.points), whole))
    masses = []
    scores = []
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
