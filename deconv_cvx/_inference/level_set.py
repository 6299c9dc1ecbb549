"""The densities whose J is near its minimum, and the range of a linear function over them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from deconv_cvx._kernels.base import Limits, by_block, row_count
from deconv_cvx._kernels.diagnostics import sampling_error
from deconv_cvx._model.basis import moment_row
from deconv_cvx._model.mesh import Mesh, bump_width, covered, first_mesh, shaped
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import Ruler
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import assemble
from deconv_cvx._refine.estimate import binned, reachable
from deconv_cvx._refine.exchange import dense_points
from deconv_cvx._refine.loop import Start, refine
from deconv_cvx._refine.majorise import majorised
from deconv_cvx._solve.newton import inverse_curvature
from deconv_cvx._types import Floats

Smooth = Callable[[Floats], tuple[float, Floats]]

# Each solve's gap, against a level that is at least a few tenths.
_ACCURACY = 2e-3
# These stop a search that cycles.
_MOST_TILTS, _MOST_TANGENTS = 20, 8
_STEPS = 0.6 ** np.arange(10)[:, None]
# An end is settled once its outer and inner bounds agree to this share of its distance.
_AGREEMENT = 0.04
# An error in J of this size moves an end by under a hundredth of its distance.
_TOL = 0.02
# A function is tried at so many places off the islands.
_SCOUTS = 500


class End(NamedTuple):
    """A function's largest `value` within a `level` of J, its `tilt`, and a `density` near it."""

    value: float
    tilt: float
    level: float
    density: Floats


class LevelSet:
    """An end minimises J less a multiple τ of the function, for the τ that reaches the level."""

    def __init__(self, model: Model, mesh: Mesh) -> None:
        problem = assemble(model, mesh)
        self.positivity = Positivity.at_points(problem.basis, dense_points(mesh.breaks))
        self.problem, solution = majorised(problem, self.positivity, _ACCURACY, None)
        self.best = p = solution.coefficients
        self.least, self._duals = problem.objective(p), solution.multipliers
        self._inverse_curvature = inverse_curvature(self.problem, self.positivity, solution)

    def most(
        self, row: Floats, allowed: float, ceiling: float = np.inf, tau: float | None = None
    ) -> End:
        """The largest `row @ f` with J at most `allowed` above its minimum, from above."""
        if not self.problem.model.selection.selective:
            return self._most(row, allowed, ceiling, tau)

        def ratio(p: Floats) -> tuple[float, Floats]:
            value = float(row @ p / p.sum())
            return value, (row - value) / p.sum()

        return self._most_of(ratio, allowed, ceiling, tau)

    def share_seen(self, sign: int, allowed: float) -> float:
        """The greatest or the least share of the population that would be recorded."""
        matrix, shares = self.problem.recorded, self.problem.model.selection.shares

        def share(p: Floats) -> tuple[float, Floats]:
            recorded = (matrix @ p).clip(1e-150)
            each = shares / recorded
            value = sign / float(p.sum() * each.sum())
            return value, value * (each / recorded @ matrix / each.sum() - 1 / p.sum())

        return sign * self._most_of(share, allowed, np.inf, None).value

    def variance(self, sign: int, allowed: float, centre: float, within: Limits) -> float:
        """The greatest or the least variance. The least is not convex, so its search is local."""
        first, second = (moment_row(self.problem.basis, order, centre, within) for order in (1, 2))

        def variance(p: Floats) -> tuple[float, Floats]:
            mean = float(first @ p / p.sum())
            squares = sign * (second - 2 * mean * first + mean**2)
            value = float(squares @ p / p.sum())
            return value, (squares - value) / p.sum()

        return max(sign * self._most_of(variance, allowed, np.inf, None).value, 0.0)

    def farthest(
        self,
        row_at: Callable[[float], Floats],
        share: float,
        start: float,
        step: float,
        allowed: float,
    ) -> float:
        """How far from `start`, the way of `step`, the tail `row_at(x)` can still hold `share`."""
        basis, mesh = self.problem.basis, self.problem.basis.mesh
        selective = self.problem.model.selection.selective
        tau = None if selective else self._first_tilt(row_at(start + step), allowed)

        @cache
        def excess(x: float) -> float:
            nonlocal tau
            row = row_at(x)
            tail, tau, _, _ = self.most(row, allowed, 1.0, tau)
            # On this scale it is nearly linear in x.
            z = float(special.ndtri(np.clip(tail, 1e-9, 1 - 1e-9)) - special.ndtri(share))
            moved = tail - row @ basis.population(self.best)
            return 0.0 if abs(tail - share) < 0.01 * moved else z

        near, far = start, start + step
        while excess(far) > 0:
            near = far
            far = 2 * far - start
        if excess(far) == 0:
            return far
        if excess(near) <= 0:
            return start  # a point mass holds the quantile
        xtol = 0.005 * abs(far - start)
        end = optimize.brentq(excess, near, far, xtol=xtol)
        return float(next((x for x in mesh.domain.points if abs(x - end) <= xtol), end))

    def _most_of(self, function: Smooth, allowed: float, ceiling: float, tau: float | None) -> End:
        """For a function that no scaling changes, by its tangent at each end in turn."""
        p = self.best
        centre = function(self.best)[0]
        for _ in range(_MOST_TANGENTS):
            here, row = function(p)
            size = p.sum()
            outer, tau, level, far = self._most(row, allowed, np.inf, tau)
            # A variance can peak on the way there, as Frank and Wolfe's method allows.
            p = max(p + _STEPS * (far - p), key=lambda each: function(each)[0])
            value = function(p)[0] + (outer - row @ far) * size / far.sum()
            if abs(value - here - outer) <= _AGREEMENT * (value - centre) or value >= ceiling:
                break
        assert tau is not None
        return End(float(np.clip(value, centre, ceiling)), tau, level, p)

    def _most(self, row: Floats, allowed: float, ceiling: float, tau: float | None) -> End:
        """For `row @ p` itself."""
        tau = tau or self._first_tilt(row, allowed)
        ends = []
        reached = self.best
        centre = float(row @ self.best)
        trials = []
        factor = 1.0
        outer = min(ceiling, np.inf if row.any() else 0.0)
        for step in range(_MOST_TILTS if row.any() else 0):
            p, rise = self._tilted(tau * row)
            trials.append((tau, rise, float(row @ p)))
            if step < 2 or rise < 3 * allowed * factor:  # a far overshoot says little about the end
                factor = self._widening(p, rise)
            level = allowed * factor
            taus, rises, values = np.array(trials).T
            # Duality bounds the end from outside, and convexity from inside.
            outer = min(ceiling, (values + (level - rises) / taus).min())
            ends.append(p)
            steps = np.minimum(level / rises, 1)
            k = ((values - centre) * steps).argmax()
            reached = self.best + steps[k] * (ends[k] - self.best)
            inner = row @ reached
            if outer - inner <= _AGREEMENT * (inner - centre) + 1e-7 * np.abs(row).max():
                break
            tau = _next_tilt(taus, rises, level)
        return End(float(max(outer, centre)), tau, allowed * factor, reached)

    def _first_tilt(self, row: Floats, allowed: float) -> float:
        """From J's curvature, unless constraints hold the function so that it seems rigid."""
        variance = max(float(self._inverse_curvature(row)), 1e-300)
        return min((2 * allowed / variance) ** 0.5, self.problem.weights.sum() / (np.ptp(row) or 1))

    def _tilted(self, reward: Floats) -> tuple[Floats, float]:
        problem = replace(self.problem, tilt=-reward)
        p = majorised(problem, self.positivity, _ACCURACY, self.best, self._duals)[1].coefficients
        return p, max(problem.objective(p) - self.least, _ACCURACY / 10)

    def _widening(self, p: Floats, rise: float) -> float:
        """1 plus the variance that an error sample adds to this rise in J, over the data's own."""
        problem, blocks = self.problem, self.problem.model.blocks
        if not problem.model.summary.draws:
            return 1.0
        ours, best = (problem.basis.spline(each) for each in (p, self.best))
        shares = (by_block(blocks, problem.weights / problem.densities(q)) for q in (p, self.best))
        pairs = zip(*shares, strict=True)
        sd = sum(sampling_error(rows, [(ours, w), (best, -v)]) for (rows, w), (_, v) in pairs)
        return 1 + sd**2 / (2 * max(rise, 0.1))


def _next_tilt(taus: Floats, rises: Floats, level: float) -> float:
    """Interpolate the rise's logarithm if the level is bracketed; otherwise take it as τ²."""
    under = np.flatnonzero(rises < level)
    over = np.flatnonzero(rises >= level)
    if len(under) and len(over):
        i = under[taus[under].argmax()]
        j = over[taus[over].argmin()]
        share = np.log(level / rises[i]) / np.log(rises[j] / rises[i])
        share = np.clip(share, 0.1, 0.9)
        return float(taus[i] * (taus[j] / taus[i]) ** share)
    factor = (level / rises[-1]) ** 0.5
    return float(taus[-1] * np.clip(factor, 0.3, 4))


def on_fewer_rows(model: Model) -> Model:
    """Unless that saves little, as for a table of counts, whose heavy rows would feel it."""
    fewer = binned(model)
    return fewer if 2 * row_count(fewer.blocks) < row_count(model.blocks) else model


def settled_start(model: Model) -> Start:
    """Knots on which the least J has settled, and the density there."""
    return refine(model, Start(first_mesh(model)), reachable(_TOL, model), unproved=True).as_start


def with_tails(model: Model, mesh: Mesh) -> Mesh:
    """With room for the tails to grow."""
    ends = np.array(mesh.gaps)[[1, 0], [0, -1]]
    return with_room(model, mesh, np.nextafter(ends, [-np.inf, np.inf]))


def with_room(model: Model, mesh: Mesh, x: Floats) -> Mesh:
    """With room for mass at each of these points; the same mesh if it has that."""
    x = np.unique(x[covered(x, *mesh.gaps)])
    if not len(x):
        return mesh
    summary = model.summary
    unit = Ruler(model.penalty).unit(x)
    least = max(summary.spread / 2, summary.noise_width)
    width = bump_width(model.effective_lam, summary.count, 1 / summary.count)
    return shaped(mesh.extended(x, x, np.maximum(4 * width * unit, least), mesh.spacing))


def extreme_places(mesh: Mesh, function: Callable[[Floats], Floats]) -> Floats:
    """Where a function is least and greatest off the islands, short of any infinite end.

    Mass costs about the same all over those stretches, so that is where it would go.
    """
    gaps = np.array(mesh.gaps)
    starts, stops = gaps[:, np.isfinite(gaps).all(axis=0) & (gaps[0] < gaps[1])]
    if not len(starts):
        return starts
    per_stretch = max(_SCOUTS // len(starts), 3)
    shares = np.linspace(1e-6, 1 - 1e-6, per_stretch)
    x = (starts + np.outer(shares, stops - starts)).ravel()
    values = function(x)
    return x[[values.argmin(), values.argmax()]]
