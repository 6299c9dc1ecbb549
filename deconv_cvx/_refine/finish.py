"""The last solve, by the solver that the caller chose, on the knots that refinement found."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import ndimage

from deconv_cvx._certificate import budget
from deconv_cvx._certificate.compression import (
    compress,
)
from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._kernels.base import row_count, row_weights
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Problem, assemble_likelihood
from deconv_cvx._refine.exchange import exchange, repaired
from deconv_cvx._refine.loop import SolvedRound
from deconv_cvx._solve.newton import Newton
from deconv_cvx._solve.solution import Solution, Solver, SolverFailure
from deconv_cvx._types import Floats, Mask

# Coefficients this many places from any that matters are fixed at zero.
_KEPT_BESIDE = 3


def _reduced(refined: SolvedRound, tol: float) -> tuple[Problem, Floats, Floats]:
    """A smaller problem with about as good an optimum; its constraint points; and that optimum.

    Most coefficients in the tails, and most constraint points, serve only the proof. Dropping
    them makes a conic solver several times faster.
    """
    whole, p = refined.problem, refined.coefficients
    if whole.model.domain.mode is not None:  # a shape ties every coefficient to the rest
        return whole, np.append(refined.positivity.points, refined.positivity.pairs), p
    kept = _coefficients_that_matter(whole, p, tol)
    return whole.restricted(kept), _points_that_may_bind(refined, tol), p[kept]


def _coefficients_that_matter(problem: Problem, p: Floats, tol: float) -> Mask:
    """Those that J or a constraint feels, or that explain a row; their neighbours; any masses."""
    splines, sizes = problem.basis.splines, np.abs(p)
    leverage = np.abs(problem.basis.side_rows).max(axis=0, initial=1)
    felt = sizes * leverage * problem.weights.sum() > tol / len(p)
    rows_explained = sizes * problem.likelihood.adjoint(1 / (problem.likelihood @ p))
    matters = felt | (rows_explained > 0.1 / len(p))
    matters[p[:splines].argmax()] = True
    kept = np.ones(len(p), dtype=bool)
    kept[:splines] = ndimage.binary_dilation(matters[:splines], iterations=_KEPT_BESIDE)
    return kept


def _points_that_may_bind(refined: SolvedRound, tol: float) -> Floats:
    """A constraint can bind only where its B-splines nearly cancel, or are all nearly zero.

    The knots stay too, to hold a solver in directions that J barely feels.
    """
    problem, p, points = refined.problem, refined.coefficients, refined.positivity.points
    matrix = refined.positivity.matrix[: len(points)]
    size = matrix @ np.abs(p)
    cancels = matrix @ p < 0.9 * size
    vanishes = size * problem.weights.sum() < 10 * tol
    return points[cancels | vanishes | np.isin(points, problem.basis.mesh.breaks)]


def final_problem(
    refined: SolvedRound, tol: float, reduced: bool = True
) -> tuple[Problem, Positivity, Floats]:
    """A problem whose exact optimum hardly dips, and that optimum by Newton's method.

    Its rows are balanced, which keeps a conic solver from stalling.
    """
    points = np.append(refined.positivity.points, refined.positivity.pairs)
    whole = refined.problem, points, refined.coefficients
    problem, points, start = _reduced(refined, tol) if reduced else whole
    accuracy, lift = budget.FINAL_SOLVE * tol, budget.FINAL_LIFT * tol
    problem, positivity, _, best = exchange(problem, points, accuracy, lift, start, moving=False)
    if reduced and not problem.merit(best) <= refined.terms.objective + budget.TRIMMING * tol:
        return final_problem(refined, tol, reduced=False)
    return problem.balanced(best), positivity, best


def finish(refined: SolvedRound, solver: Solver, tol: float) -> tuple[Problem, Floats]:
    """The problem that `solver` was given, and its answer made into a density.

    Its time is in proportion to the rows, so it is first given binned ones.
    """
    if solver == Newton():
        return refined.problem, refined.coefficients
    goal = refined.terms.objective + budget.SOLVER * tol
    with suppress(SolverFailure, DeconvolutionError):
        problem, p = _solved_on_bins(refined, solver, tol)
        if problem.merit(p) <= goal:
            return problem, p
    problem, positivity, best = final_problem(refined, tol)
    goal = min(goal, problem.objective(best)) + budget.SOLVER * tol
    solution = solve_with_retries(solver, problem, positivity, goal)
    return problem, repaired(problem.basis, solution.coefficients)


def _solved_on_bins(refined: SolvedRound, solver: Solver, tol: float) -> tuple[Problem, Floats]:
    """The reduced problem, and the solver's density from one attempt on its binned rows."""
    problem, points, best = _reduced(refined, tol)
    summary, basis = problem.model.summary, problem.basis
    unfelt = max(basis.mesh.spacing * 2, summary.blur / 3)
    width = min(unfelt, summary.spread / 3)
    blocks = compress(problem.model, width, width).blocks
    small = problem
    if row_count(blocks) < 0.6 * len(problem.weights):  # which repays a new matrix
        likelihood = assemble_likelihood(blocks, basis, problem.moments)
        small = replace(problem, likelihood=likelihood, weights=row_weights(blocks))
    solution = solver.hasty().solve(small.balanced(best), Positivity.at_points(basis, points))
    return problem, repaired(basis, solution.coefficients)


def solve_with_retries(
    solver: Solver, problem: Problem, positivity: Positivity, goal: float | None = None
) -> Solution:
    """The first attempt whose density reaches the objective `goal`, or else the best one.

    Without a goal, the solver's own status decides whether to try again.
    """
    attempts, failure = [], "no density that explains every observation"
    for attempt in (solver, *solver.retries()):
        try:
            solution = attempt.solve(problem, positivity)
        except SolverFailure as error:
            failure = f"the status {str(error)!r}"
            continue
        p = solution.coefficients
        objective = (
            problem.objective(p) if goal is None else problem.merit(repaired(problem.basis, p))
        )
        if np.isfinite(objective):
            reached = solution.status == "optimal" if goal is None else objective <= goal
            if reached:
                return solution
            attempts.append((objective, solution))
    if attempts:
        return min(attempts, key=lambda attempt: attempt[0])[1]
    other = "clarabel" if solver.name == "newton" else "newton"
    raise DeconvolutionError(
        f"{solver.name} ended with {failure}. Remove any limits from solver_options, use "
        f'solver="{other}", or choose a larger lam or a narrower support.'
    )
