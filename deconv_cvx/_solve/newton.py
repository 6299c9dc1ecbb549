"""The finite problem by the interior-point method, which uses its band structure."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Problem
from deconv_cvx._solve.elastic import ElasticIterate
from deconv_cvx._solve.factor import NormalMatrix
from deconv_cvx._solve.iterate import Iterate, Step, System, at_given_mass
from deconv_cvx._solve.solution import Solution, Solver
from deconv_cvx._types import Floats

# Entries below this, over the number of observations, cannot matter to a step. Dropping them
# pays for rows that span so many coefficients.
_CUTOFF, _WIDE = 1e-3, 150
# A cell so many times narrower than its neighbour costs the factor many digits.
_UNEVEN = 200
# The proof needs accurate multipliers, so a looser step would cost knots.
_MOST_CORRECTIONS, _CORRECTED = 25, 1e-8
# A warm start moves this far towards a cold one, to be clear of its constraints.
_STEP_BACK = 0.02


class SplineSystem:
    """The `System` of a finite problem.

    The factor leaves out entries too small to matter, and gradients stay exact. If `careful`,
    conjugate gradients correct each step for the rounding in the factor.
    """

    def __init__(self, problem: Problem, positivity: Positivity) -> None:
        self._problem, self._positivity = problem, positivity
        self.weights, self.mass = problem.weights, problem.basis.mass
        widths = problem.basis.mesh.widths[problem.basis.mesh.inside]
        self.careful = np.abs(np.diff(np.log(widths))).max(initial=0) > np.log(_UNEVEN)
        if problem.likelihood.bandwidth >= _WIDE:
            rows = problem.likelihood.trimmed(_CUTOFF / max(problem.weights.sum(), 1000))
            problem = replace(problem, likelihood=rows)
        self._normal = NormalMatrix(problem, positivity)

    def apply(self, p: Floats) -> Floats:
        return np.concatenate([self._problem.likelihood @ p, self._positivity.matrix @ p])

    def adjoint(self, duals: Floats) -> Floats:
        w = duals[: len(self.weights)]
        z = duals[len(self.weights) :]
        return self._problem.likelihood.adjoint(w) + self._positivity.transposed @ z

    def gradient(self, p: Floats) -> Floats:
        return 2 * self._problem.lam * self._problem.basis.bent(p) + self._problem.tilt

    def factor(self, p: Floats, a: Floats, g: Floats) -> Step:
        solve = at_given_mass(self._normal.factor(a, g), self.mass)
        ratios = np.append(a, g)

        def times(x: Floats) -> Floats:
            penalty = 2 * self._problem.lam * self._problem.basis.bent(x)
            return self.adjoint(ratios * self.apply(x)) + penalty

        def corrected(right: Floats, change: float) -> tuple[Floats, Any]:
            if right.ndim > 1:
                return solve(right, change)
            found = _conjugate_gradients(times, solve, self.mass, right, change)
            return found or solve(right, change)

        return corrected if self.careful else solve


def _conjugate_gradients(
    times: Callable[[Floats], Floats], rough: Step, mass: Floats, right: Floats, change: float
) -> tuple[Floats, float] | None:
    """Improve the `rough` solution at a fixed mass, which scipy's `cg` cannot hold."""
    x, _ = rough(right, change)
    image = times(x)
    residual = right - image
    enough = _CORRECTED * (x @ image)
    way = np.zeros(len(x))
    before = np.inf
    d_nu = 0.0
    for _ in range(_MOST_CORRECTIONS):
        z, shift = rough(residual, 0)
        residual = residual - shift * mass
        d_nu = d_nu + shift
        size = float(residual @ z)
        if size <= enough:
            return x, d_nu
        way = z + size / before * way
        before = size
        image = times(way)
        length = size / (way @ image)
        x = x + length * way
        residual = residual - length * image
    return None


def inverse_curvature(
    problem: Problem, positivity: Positivity, solution: Solution
) -> Callable[[Floats], Floats]:
    """The map from columns r to r' H⁻¹ r, for J's curvature H on the moves that keep the mass."""
    p, matrix, mass = solution.coefficients, positivity.matrix, problem.basis.mass
    a = problem.weights / (problem.likelihood @ p) ** 2
    g = solution.multipliers / np.maximum(matrix @ p, 1e-30)
    solve = NormalMatrix(problem, positivity).factor(a, g)
    unit = solve(mass)
    return lambda pulls: (pulls * solve(pulls)).sum(axis=0) - (unit @ pulls) ** 2 / (unit @ mass)


@dataclass(frozen=True)
class Newton:
    """`tol` is the duality gap to reach. `start` is a guess that satisfies the constraints.

    Its `duals` are known if it solved a nearby problem under the same constraints.
    Up to `spare_steps` more are taken while the multipliers' error would cost a certificate more.
    """

    tol: float = 1e-8
    max_iter: int = 100
    start: Floats | None = field(default=None, compare=False)
    duals: Floats | None = field(default=None, compare=False)
    spare_steps: int = 0

    @property
    def name(self) -> str:
        return "newton"

    def hasty(self) -> Solver:
        return self

    def retries(self) -> tuple[Solver, ...]:
        return ()

    def solve(self, problem: Problem, positivity: Positivity) -> Solution:
        began = time.perf_counter()
        system = SplineSystem(problem, positivity)
        state = self._first_iterate(system, problem, positivity)
        compiled = time.perf_counter()
        status, iterations, spare = "iteration_limit", 0, self.spare_steps
        while iterations < self.max_iter:
            try:
                state.step(self.tol)
            except (np.linalg.LinAlgError, FloatingPointError):
                status = "stalled"
                break
            iterations += 1
            if state.error() <= self.tol:
                if not spare or problem.cost_of_error(state.residual()) <= self.tol:
                    status = "optimal"
                    break
                spare, system.careful = spare - 1, True
        w, z, _ = np.split(state.duals, np.cumsum([state.rows, positivity.matrix.shape[0]]))
        seconds = compiled - began, time.perf_counter() - compiled
        return Solution(state.p, w, z, float(state.nu), state.tau, status, iterations, *seconds)

    def _first_iterate(self, system: System, problem: Problem, positivity: Positivity) -> Iterate:
        cold, peak = _cold_start(problem, positivity), positivity.peak
        warm = None if self.start is None else _warm_start(self.start, cold, problem, positivity)
        p, coldness = (cold, 1.0) if warm is None else (warm, _STEP_BACK)
        # A shape must also bear the start's penalty, and too small a barrier jams against it.
        penalty = problem.lam * np.sum((problem.curvature @ p) ** 2) if peak else 0
        barrier = 0.3 * coldness * problem.weights.sum() + penalty
        shares = positivity.shares / max(len(positivity.shares), 1)
        z = barrier * shares / (positivity.matrix @ p)
        if self.duals is not None and warm is not None and not peak:
            z = np.maximum(self.duals, _STEP_BACK * z)
        sides = problem.basis.mesh.domain.sides
        if len(sides):
            return ElasticIterate(system, p, z, shares, problem.basis.side_rows, sides.equal)
        return Iterate(system, p, z, shares)


def _cold_start(problem: Problem, positivity: Positivity) -> Floats:
    """One EM step from a flat density, which puts some mass near every observation."""
    flat = np.full(problem.basis.size, 1 / problem.basis.size)
    pulls = problem.likelihood.adjoint(problem.weights / (problem.likelihood @ flat))
    stepped = 0.95 * flat * pulls / problem.weights.sum()
    p = problem.basis.normalised(stepped + 0.05 * flat)
    return positivity.peak.spread(p) if positivity.peak else p


def _warm_start(
    guess: Floats, cold: Floats, problem: Problem, positivity: Positivity
) -> Floats | None:
    """The guess, moved a little towards the cold start; or None if that is not yet interior."""

    def stepped_back(p: Floats) -> Floats | None:
        mixed = p + _STEP_BACK * (cold - p)
        interior = (problem.likelihood @ mixed > 0).all() and (positivity.matrix @ mixed > 0).all()
        return mixed if interior else None

    start = stepped_back(guess)
    if start is None and positivity.peak:
        return stepped_back(positivity.peak.monotone(guess))
    return start
