"""A primal-dual interior-point method (Mehrotra's predictor and corrector).

The logarithms are treated like the constraints. With t = A p and s = G p, the optimum has
w t = c and z s = 0 for multipliers w and z, and the iteration drives both products there.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Likelihood, Problem
from deconv_cvx._solve.factor import NormalMatrix
from deconv_cvx._solve.solution import Solution, Solver
from deconv_cvx._types import Floats

# From the right-hand side and the change in mass, to the step and the mass's multiplier.
Step = Callable[[Floats, float], tuple[Floats, float]]

# Entries below this, over the number of observations, cannot matter to a step.
_CUTOFF = 1e-3
# Rows of this width lose this share at each end, and conjugate gradients then mend the step.
_WIDE, _TAIL = 500, 0.04
# That repays its cost only if the factor is this many times cheaper.
_SAVING = 2.4
# A cell so many times narrower than its neighbour costs the factor many digits.
_UNEVEN = 200
# The proof needs accurate multipliers, so a looser step would cost knots.
_MOST_CORRECTIONS, _CORRECTED = 25, 1e-8
_STEP_FRACTION = 0.995


class StepEquations:
    """Step a Newton step's equations, for a given change in the total mass.

    The matrix that is factored leaves out the tails of wide rows. Gradients stay exact.

    If `careful`, conjugate gradients also mend the rounding in a whole factor."""

    def __init__(self, problem: Problem, positivity: Positivity, start: Floats) -> None:
        self._problem, self._positivity = problem, positivity
        widths = problem.basis.mesh.widths[problem.basis.mesh.inside]
        self.careful = np.abs(np.diff(np.log(widths))).max(initial=0) > np.log(_UNEVEN)
        self._is_rough, self._normal = False, self._matrix(self._trimmed())
        if problem.likelihood.bandwidth >= _WIDE:
            rough = self._matrix(self._bulk(start))
            if _SAVING * rough.cost < self._normal.cost:
                self._is_rough, self._normal = True, rough

    def factor(self, a: Floats, g: Floats) -> Step:
        """For the weights `a` of the rows and `g` of the constraints."""
        inverse = self._normal.factor(a, g)
        mass = self._problem.basis.mass
        unit = inverse(mass)

        def solve(right: Floats, change: float) -> tuple[Floats, float]:
            free = inverse(right)
            d_nu = float((mass @ free - change) / (mass @ unit))
            return free - d_nu * unit, d_nu

        def corrected(right: Floats, change: float) -> tuple[Floats, float]:
            found = _conjugate_gradients(lambda x: self._times(x, a, g), solve, mass, right, change)
            if found:
                return found
            if not is_rough:
                return solve(right, change)
            if self._is_rough:  # the tails matter here
                self._is_rough, self._normal = False, self._matrix(self._trimmed())
            return self.factor(a, g)(right, change)

        is_rough = self._is_rough
        return corrected if is_rough or self.careful else solve

    def _times(self, x: Floats, a: Floats, g: Floats) -> Floats:
        rows, bends, points = (
            self._problem.likelihood,
            self._problem.curvature,
            self._positivity.matrix,
        )
        penalty = 2 * self._problem.lam * (bends @ x) @ bends
        return rows.adjoint(a * (rows @ x)) + (g * (points @ x)) @ points + penalty

    def _matrix(self, likelihood: Likelihood) -> NormalMatrix:
        return NormalMatrix(replace(self._problem, likelihood=likelihood), self._positivity)

    def _trimmed(self) -> Likelihood:
        likelihood, count = self._problem.likelihood, max(self._problem.weights.sum(), 1000)
        return likelihood if likelihood.bandwidth < 150 else likelihood.trimmed(_CUTOFF / count)

    def _bulk(self, start: Floats) -> Likelihood:
        basis = self._problem.basis
        flat = basis.of_heights(np.ones(len(basis.active)))
        return self._problem.likelihood.bulk(np.abs([flat, start[: basis.splines]]), _TAIL)


def _conjugate_gradients(
    times: Callable[[Floats], Floats], rough: Step, mass: Floats, right: Floats, change: float
) -> tuple[Floats, float] | None:
    """Improve the `rough` solution at a fixed mass, which scipy's `cg` cannot hold."""
    x, _ = rough(right, change)
    image = times(x)
    residual, enough = right - image, _CORRECTED * (x @ image)
    way, before, d_nu = np.zeros(len(x)), np.inf, 0.0
    for _ in range(_MOST_CORRECTIONS):
        z, shift = rough(residual, 0)
        residual, d_nu = residual - shift * mass, d_nu + shift
        if (size := float(residual @ z)) <= enough:
            return x, d_nu
        way, before = z + size / before * way, size
        image = times(way)
        length = size / (way @ image)
        x, residual = x + length * way, residual - length * image
    return None


def flexibility(
    problem: Problem, positivity: Positivity, solution: Solution
) -> Callable[[Floats], Floats]:
    """The map from columns r to r' H⁻¹ r, for J's curvature H on the moves that keep the mass."""
    p, matrix, mass = solution.coefficients, positivity.matrix, problem.basis.mass
    a, g = (
        problem.weights / (problem.likelihood @ p) ** 2,
        solution.multipliers / np.maximum(matrix @ p, 1e-30),
    )
    solve = NormalMatrix(problem, positivity).factor(a, g)
    unit = solve(mass)
    return lambda pulls: (pulls * solve(pulls)).sum(axis=0) - (unit @ pulls) ** 2 / (unit @ mass)


@dataclass(frozen=True)
class Newton:
    """`tol` is the duality gap to reach. `start` is a guess that satisfies the constraints.

    Up to `spare_steps` more are taken while the multipliers' error would cost a certificate more.
    """

    tol: float = 1e-8
    max_iter: int = 100
    start: Floats | None = field(default=None, compare=False)
    spare_steps: int = 0

    @property
    def name(self) -> str:
        return "newton"

    def retries(self) -> tuple[Solver, ...]:
        return ()

    def solve(self, problem: Problem, positivity: Positivity) -> Solution:
        began = time.perf_counter()
        state = _Iterate(problem, positivity, self.start)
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
                spare, state.equations.careful = spare - 1, True
        w, z = np.split(state.duals, [len(problem.weights)])
        seconds = compiled - began, time.perf_counter() - compiled
        return Solution(state.p, w, z, state.nu, status, iterations, *seconds)


class _Iterate:
    """`slacks` is (t, s) and `duals` is (w, z), so that one set of formulas serves both."""

    def __init__(self, problem: Problem, positivity: Positivity, start: Floats | None) -> None:
        self.A, self.c, self.lam = problem.likelihood, problem.weights, problem.lam
        self.G, self.D = positivity.matrix, problem.curvature
        self.Gt, self.Dt = positivity.transposed, self.D.T
        self.rows, self.mass = len(self.c), problem.basis.mass
        self.nu = float(self.c.sum())

        # One EM step from a flat density puts some mass near every observation.
        flat = np.full(problem.basis.size, 1 / problem.basis.size)
        self.p = 0.95 * flat * self.A.adjoint(self.c / (self.A @ flat)) / self.nu + 0.05 * flat
        self.p = problem.basis.normalised(self.p)
        if peak := positivity.peak:
            self.p = peak.spread(self.p)
            if start is not None and (self._apply(0.98 * start + 0.02 * self.p) <= 0).any():
                start = peak.monotone(start)
        self.tilt = 0.0 if problem.tilt is None else problem.tilt
        share = 1.0
        if start is not None and (self._apply(mixed := 0.98 * start + 0.02 * self.p) > 0).all():
            self.p, share = mixed, 0.02
        self.equations = StepEquations(problem, positivity, self.p)
        self.slacks = self._apply(self.p)
        self.shares = positivity.shares / max(self.G.shape[0], 1)
        # A shape must also bear the start's penalty, and too small a barrier jams against it.
        bend = self.lam * np.sum((self.D @ self.p) ** 2) if peak else 0
        self.duals = np.append(self.c, (0.3 * share * self.nu + bend) * self.shares)
        self.duals /= self.slacks
        self.infeasibility = 1.0

    def _apply(self, p: Floats) -> Floats:
        return np.concatenate([self.A @ p, self.G @ p])

    def _gradient(self) -> Floats:
        """That of the terms which have no slacks."""
        return 2 * self.lam * (self.Dt @ (self.D @ self.p)) + self.nu * self.mass + self.tilt

    def _pull(self, duals: Floats) -> Floats:
        return self.A.adjoint(duals[: self.rows]) + self.Gt @ duals[self.rows :]

    def residual(self) -> Floats:
        """The Lagrangian's gradient."""
        return self._gradient() - self._pull(self.duals)

    def error(self) -> float:
        """The duality gap, plus what is left of the first iterate's dual infeasibility."""
        products = self.slacks * self.duals
        excess = products[: self.rows] / self.c - 1
        gap = products[self.rows :].sum() + self.c @ excess**2 / 2
        return float(gap + self.infeasibility * self.c.sum())

    @np.errstate(over="raise", invalid="raise", divide="raise")
    def step(self, tol: float) -> None:
        n, slacks, duals = self.rows, self.slacks, self.duals
        ratio = duals / slacks
        solve = self.equations.factor(ratio[:n], ratio[n:])
        gradient = self._gradient()

        def direction(products: Floats) -> tuple[Floats, float, Floats, Floats]:
            """The Newton step towards `slacks * duals == products`."""
            aim = products / slacks
            d_p, d_nu = solve(self._pull(aim) - gradient, 1 - self.mass @ self.p)
            d_slacks = self._apply(d_p)
            return d_p, d_nu, d_slacks, aim - duals - ratio * d_slacks

        def longest(d_slacks: Floats, d_duals: Floats) -> float:
            fall = -min((d_slacks / slacks).min(), (d_duals / duals).min())
            return _STEP_FRACTION / max(fall, _STEP_FRACTION)

        products = np.concatenate([self.c, np.zeros(len(slacks) - n)])
        d_p, d_nu, d_slacks, d_duals = direction(products)
        length = longest(d_slacks, d_duals)
        if len(slacks) > n:
            now = float(slacks[n:] @ duals[n:])
            then = float((slacks + length * d_slacks)[n:] @ (duals + length * d_duals)[n:])
            # Going far below the tolerance would only ruin the conditioning.
            products[n:] = max(now * min(then / now, 1) ** 3, tol / 10) * self.shares
            d_p, d_nu, d_slacks, d_duals = direction(products - length * d_slacks * d_duals)
            length = longest(d_slacks, d_duals)

        self.p = self.p + length * d_p
        self.nu += length * d_nu
        self.slacks, self.duals = slacks + length * d_slacks, duals + length * d_duals
        self.infeasibility *= 1 - length
