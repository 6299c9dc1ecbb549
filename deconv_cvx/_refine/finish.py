"""The last solve, by the solver that the caller chose, on the knots that refinement found."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from deconv_cvx._certificate import budget
from deconv_cvx._certificate.compression import compress
from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._kernels.base import row_count, row_weights
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Problem, assemble_likelihood
from deconv_cvx._refine.exchange import exchange, repaired
from deconv_cvx._refine.loop import BestRound
from deconv_cvx._solve.newton import Newton
from deconv_cvx._solve.solution import Solution, Solver, SolverFailure
from deconv_cvx._types import Floats

# Coefficients this many places from any that matters are fixed at zero.
_MARGIN = 3


def final_problem(refined: BestRound, tol: float) -> tuple[Problem, Positivity, Floats]:
    """A smaller problem with as good an optimum, and that optimum by Newton's method.

    Most coefficients in the tails, and most constraint points, serve only the proof. Dropping
    them makes a conic solver several times faster, and balancing the rows keeps it from stalling.
    """
    if refined.problem.model.domain.mode is not None:  # a shape ties every coefficient to the rest
        return whole_problem(refined, tol)
    whole, p, matrix = refined.problem, refined.coefficients, refined.positivity.matrix
    count, points = whole.weights.sum(), refined.positivity.points
    matters = np.abs(p) * count > tol / len(p)
    matters |= np.abs(p) * whole.likelihood.adjoint(1 / (whole.likelihood @ p)) > 0.1 / len(p)
    splines = whole.basis.splines
    matters[p[:splines].argmax()] = True
    kept = np.ones(len(p), dtype=bool)
    kept[:splines] = ndimage.binary_dilation(matters[:splines], iterations=_MARGIN)
    # A constraint can bind only where its B-splines nearly cancel, or are all nearly zero.
    # The knots stay too, to hold a solver in directions that J barely feels.
    slack, size = matrix[: len(points)] @ p, matrix[: len(points)] @ np.abs(p)
    near = (
        (slack < 0.9 * size) | (size * count < 10 * tol) | np.isin(points, whole.basis.mesh.breaks)
    )

    problem = whole.restricted(kept)
    positivity, best = _solved(problem, points[near], p[kept], tol)
    if not problem.objective(best) <= refined.terms.objective + budget.TRIMMING * tol:
        return whole_problem(refined, tol)
    return problem.balanced(best), positivity, best


def whole_problem(refined: BestRound, tol: float) -> tuple[Problem, Positivity, Floats]:
    """The same with nothing dropped."""
    points = np.append(refined.positivity.points, refined.positivity.pairs)
    positivity, best = _solved(refined.problem, points, refined.coefficients, tol)
    return refined.problem.balanced(best), positivity, best


def _solved(
    problem: Problem, points: Floats, start: Floats, tol: float
) -> tuple[Positivity, Floats]:
    accuracy, lift = budget.FINAL_SOLVE * tol, budget.FINAL_LIFT * tol
    positivity, _, best = exchange(problem, points, accuracy, lift, start)
    return positivity, best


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
        objective = problem.objective(p if goal is None else repaired(problem.basis, p))
        if np.isfinite(objective):
            if solution.status == "optimal" if goal is None else objective <= goal:
                return solution
            attempts.append((objective, solution))
    if attempts:
        return min(attempts, key=lambda attempt: attempt[0])[1]
    other = "clarabel" if solver.name == "newton" else "newton"
    raise DeconvolutionError(
        f"{solver.name} ended with {failure}. Remove any limits from solver_options, use "
        f'solver="{other}", or choose a larger lam or a narrower support.'
    )


def finish(refined: BestRound, solver: Solver, tol: float) -> tuple[Problem, Floats]:
    """The problem that `solver` was given, and its answer made into a density."""
    if solver == Newton():
        return refined.problem, refined.coefficients
    problem, positivity, best = final_problem(refined, tol)
    goal = min(
        problem.objective(best) + budget.SOLVER * tol,
        refined.terms.objective + (1 - budget.REFINEMENT) * tol,
    )
    quick = _on_fewer_rows(solver, problem, positivity, best)
    if quick is not None and problem.objective(quick) <= goal:
        return problem, quick
    best = solve_with_retries(solver, problem, positivity, goal).coefficients
    return problem, repaired(problem.basis, best)


def _on_fewer_rows(
    solver: Solver, problem: Problem, positivity: Positivity, best: Floats
) -> Floats | None:
    """The solver's density for binned rows, whose cost is in proportion to their number."""
    model = problem.model
    hidden = model.summary.blur / 3
    width = min(max(problem.basis.mesh.spacing * 2, hidden), model.summary.spread / 3)
    fewer = model.with_rows(compress(model, width, width).blocks)
    if row_count(fewer.blocks) > 0.6 * row_count(model.blocks):
        return None
    try:
        small = replace(
            problem,
            model=fewer,
            likelihood=assemble_likelihood(fewer.blocks, problem.basis, problem.moments),
            weights=row_weights(fewer.blocks),
        )
        return repaired(problem.basis, solver.solve(small.balanced(best), positivity).coefficients)
    except (SolverFailure, DeconvolutionError):
        return None
