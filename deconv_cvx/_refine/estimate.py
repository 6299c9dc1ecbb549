"""From a model to a spline and a lower bound, by the route that suits its size.

Refinement finds the knots by Newton's method. The solver that the caller chose has the last solve.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from deconv_cvx._certificate import budget
from deconv_cvx._certificate.compression import (
    Compression,
    bin_width,
    compress,
    needs_full_pass,
    proved,
)
from deconv_cvx._certificate.verdict import LowerBound
from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._kernels.additive import trimmed
from deconv_cvx._kernels.base import row_count, row_weights
from deconv_cvx._limits import MAX_CONIC_ENTRIES, MAX_CONIC_FINAL, MAX_CONIC_ROWS
from deconv_cvx._model.mesh import Mesh, first_mesh
from deconv_cvx._model.model import Model
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Problem, assemble, assemble_likelihood, matrix_entries
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._parallel import Tick, silent
from deconv_cvx._refine.exchange import exchange, repaired
from deconv_cvx._refine.loop import BestRound, Round, Start, refine
from deconv_cvx._solve.conic import Conic
from deconv_cvx._solve.newton import Newton
from deconv_cvx._solve.solution import Solution, Solver, SolverFailure
from deconv_cvx._types import Floats

# The chosen solver's start for large data has about this many rows and cells.
_START_SIZE = 60
# Each makes the bins three times finer, and their error term 81 times smaller.
_MOST_COMPRESSIONS = 4
# For each row. The kernels' own errors, of about 1e-10, would fill a smaller tolerance.
_FINEST_TOL = 5e-10
# Coefficients this many places from any that matters are fixed at zero.
_KEPT_BESIDE = 3


@dataclass(frozen=True, eq=False)
class Solved:
    problem: Problem
    coefficients: Floats
    objective: float
    lower_bound: LowerBound
    solver: str
    rounds: tuple[Round, ...]
    limit: str = ""

    @property
    def gap(self) -> float:
        error = self.problem.tangent_error(self.coefficients)
        return self.objective - self.lower_bound.overall + error


def reachable(tol: float, model: Model) -> float:
    """The tolerance to pursue. Below it, rounding fills the gap, and more knots waste time."""
    return max(tol, _FINEST_TOL * model.summary.count)


def estimate(
    model: Model, tol: float, solver: Solver, start: Start | None = None, tick: Tick = silent
) -> Solved:
    """Fit the model. `Newton()` as the solver returns the density that refinement ended on."""
    tol, start = reachable(tol, model), start or Start.cold(model)
    if row_count(model.blocks) > MAX_CONIC_ROWS or _entries(model, start.mesh) > MAX_CONIC_ENTRIES:
        result = _estimate_large(model, start, tol, solver, tick)
    else:
        result = _finished(refine(model, start, tol, tick=tick), solver, tol)
    if not np.isfinite(result.objective):
        raise DeconvolutionError(
            "No density was found that explains every observation; widen the support, or choose "
            "a lam nearer to the fifth power of the data's spread."
        )
    return result


def _entries(model: Model, mesh: Mesh) -> int:
    rows, factor = matrix_entries(model.blocks, mesh.breaks)
    return rows + 4 * factor  # the factor grows faster with the knots


def _finished(best: BestRound, solver: Solver, tol: float) -> Solved:
    """The solver's answer on the best knots. Its name says who did the work."""
    bound = best.terms.lower_bound

    def by(solver: Solver) -> Solved:
        problem, p = finish(best, solver, tol)
        return Solved(problem, p, problem.objective(p), bound, solver.name, best.rounds, best.limit)

    if sum(tile.entries.size for tile in best.problem.likelihood.tiles) > MAX_CONIC_FINAL:
        return by(Newton())  # another would take minutes
    if solver != Conic("clarabel"):
        return by(solver)
    # The default is no reason to lose a proof, as it can be on knots of very unequal widths.
    with suppress(DeconvolutionError):
        result = by(solver)
        if result.gap <= tol or best.terms.gap > tol:
            return result
    return by(Newton())


def binned(model: Model) -> Model:
    """The model on few enough rows for a warm start."""
    step = first_mesh(model).spacing * model.penalty.weights.min() ** 0.2 / 10
    return model.pooled(step)


def warm_start(
    model: Model, tol: float, guess: Piecewise | None = None, tick: Tick = silent
) -> Start:
    """Knots and a density from a few rounds on binned rows."""
    few = replace(binned(model), selection=model.selection.sampled())
    return refine(few, Start(first_mesh(few), density=guess), tol, max_rounds=3, tick=tick).as_start


def _estimate_large(model: Model, start: Start, tol: float, solver: Solver, tick: Tick) -> Solved:
    """Go on by Newton from the solver's fit to binned rows, and prove it for the exact ones."""
    model = model.with_rows(tuple(trimmed(rows, model.domain.limits) for rows in model.blocks))
    guess, name = _start(model, solver)
    rounds, spacing = list[Round](), start.mesh.spacing
    for bins in _compressions(model, tol):
        few, share = model.with_rows(bins.blocks), budget.REFINEMENT if bins.binned else 1
        size = row_count(bins.blocks) + len(model.selection.shares)
        if start.density is None:
            many = size > 15 * len(start.mesh.breaks)
            start = warm_start(few, tol, guess, tick) if many else replace(start, density=guess)
        best = refine(few, start, share * tol, tick=tick)
        problem, p = best.problem, best.coefficients
        terms = proved(bins, problem, p, best.dual, best.terms, tol, spacing)
        rounds += (*best.rounds[:-1], replace(best.rounds[-1], gap=terms.gap))
        if terms.gap <= tol or best.terms.gap > share * tol:
            break
        start = best.as_start
    return Solved(problem, p, terms.objective, terms.lower_bound, name, tuple(rounds), best.limit)


def _compressions(model: Model, tol: float) -> Iterator[Compression]:
    """Ever finer bins, from the first that are worth a proof."""
    finest, widest = bin_width(model, tol), model.summary.spread / 32
    for level in range(_MOST_COMPRESSIONS):
        compression = compress(model, finest / 3**level, widest / 3**level)
        # A failed proof costs much more than finer bins do, if it visits every row and knot, or if
        # most rows stand alone. Then the tails are long, and their sparse bins often miss.
        rows = row_count(compression.blocks)
        risky = needs_full_pass(model, compression) or 2 * row_count(compression.kept) > rows
        if level or not risky or 12 * rows > row_count(model.blocks):
            yield compression


def _start(model: Model, solver: Solver) -> tuple[Piecewise | None, str]:
    """The solver's density for the middle of the data on a few bins, and the name of the route."""
    if solver == Newton():
        return None, solver.name
    summary = model.summary
    low, high = summary.centre + np.array([-8, 8]) * summary.scale

    step = max(np.ptp(summary.values[[0, -1]].clip(low, high)), summary.spread) / _START_SIZE
    blocks = model.between(low, high).pooled(step).blocks
    samples = ((rows, Pools.strata(5 * _START_SIZE, rows.weight)) for rows in blocks)
    fewer = (replace(rows[strata.middles], weight=strata.totals) for rows, strata in samples)
    small = replace(model, blocks=tuple(fewer), selection=model.selection.sampled())
    try:
        problem = assemble(small, first_mesh(small, 2 * step / model.typical_weight**0.2))
        solution = solve_with_retries(solver, problem, Positivity.on_coefficients(problem.basis))
    except DeconvolutionError:  # only a start is lost, and the name says who did the work
        return None, Newton().name
    name = "+".join(dict.fromkeys([solver.name, "newton"]))
    return problem.basis.pieces(solution.coefficients), name


def _reduced(refined: BestRound, tol: float) -> tuple[Problem, Floats, Floats]:
    """A smaller problem with about as good an optimum; its constraint points; and that optimum.

    Most coefficients in the tails, and most constraint points, serve only the proof. Dropping
    them makes a conic solver several times faster.
    """
    whole, p, matrix = refined.problem, refined.coefficients, refined.positivity.matrix
    count, points = whole.weights.sum(), refined.positivity.points
    if whole.model.domain.mode is not None:  # a shape ties every coefficient to the rest
        return whole, np.append(points, refined.positivity.pairs), p
    matters = np.abs(p) * count > tol / len(p)
    matters |= np.abs(p) * whole.likelihood.adjoint(1 / (whole.likelihood @ p)) > 0.1 / len(p)
    splines = whole.basis.splines
    matters[p[:splines].argmax()] = True
    kept = np.ones(len(p), dtype=bool)
    kept[:splines] = ndimage.binary_dilation(matters[:splines], iterations=_KEPT_BESIDE)
    # A constraint can bind only where its B-splines nearly cancel, or are all nearly zero.
    # The knots stay too, to hold a solver in directions that J barely feels.
    slack, size = matrix[: len(points)] @ p, matrix[: len(points)] @ np.abs(p)
    near = (slack < 0.9 * size) | (size * count < 10 * tol)
    near |= np.isin(points, whole.basis.mesh.breaks)
    return whole.restricted(kept), points[near], p[kept]


def final_problem(
    refined: BestRound, tol: float, reduced: bool = True
) -> tuple[Problem, Positivity, Floats]:
    """A problem whose exact optimum hardly dips, and that optimum by Newton's method.

    Its rows are balanced, which keeps a conic solver from stalling.
    """
    points = np.append(refined.positivity.points, refined.positivity.pairs)
    whole = refined.problem, points, refined.coefficients
    problem, points, start = _reduced(refined, tol) if reduced else whole
    accuracy, lift = budget.FINAL_SOLVE * tol, budget.FINAL_LIFT * tol
    problem, positivity, _, best = exchange(problem, points, accuracy, lift, start, moving=False)
    if reduced and not problem.objective(best) <= refined.terms.objective + budget.TRIMMING * tol:
        return final_problem(refined, tol, reduced=False)
    return problem.balanced(best), positivity, best


def finish(refined: BestRound, solver: Solver, tol: float) -> tuple[Problem, Floats]:
    """The problem that `solver` was given, and its answer made into a density.

    Its time is in proportion to the rows, so it is first given binned ones.
    """
    if solver == Newton():
        return refined.problem, refined.coefficients
    problem, points, best = _reduced(refined, tol)
    summary, goal = problem.model.summary, refined.terms.objective + budget.SOLVER * tol
    width = min(max(problem.basis.mesh.spacing * 2, summary.blur / 3), summary.spread / 3)
    blocks = compress(problem.model, width, width).blocks
    with suppress(SolverFailure, DeconvolutionError):
        small = problem
        if row_count(blocks) < 0.6 * len(problem.weights):
            likelihood = assemble_likelihood(blocks, problem.basis, problem.moments)
            small = replace(problem, likelihood=likelihood, weights=row_weights(blocks))
        solution = solver.solve(small.balanced(best), Positivity.at_points(problem.basis, points))
        if problem.objective(quick := repaired(problem.basis, solution.coefficients)) <= goal:
            return problem, quick
    problem, positivity, best = final_problem(refined, tol)
    goal = min(goal, problem.objective(best)) + budget.SOLVER * tol
    best = solve_with_retries(solver, problem, positivity, goal).coefficients
    return problem, repaired(problem.basis, best)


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
