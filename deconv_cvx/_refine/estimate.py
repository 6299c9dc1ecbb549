"""From a model to a spline and a lower bound, by the route that suits its size.

Refinement finds the knots by Newton's method. The solver that the caller chose has the last solve.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from deconv_cvx._certificate import budget
from deconv_cvx._certificate.compression import (
    Compression,
    bin_widths,
    compress,
    proved,
    visits_every_pair,
)
from deconv_cvx._certificate.verdict import LowerBound
from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._kernels.additive import trimmed
from deconv_cvx._kernels.base import row_count
from deconv_cvx._limits import MAX_CONIC_ENTRIES, MAX_CONIC_FINAL, MAX_CONIC_ROWS
from deconv_cvx._model.mesh import Mesh, first_mesh
from deconv_cvx._model.model import Model
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Problem, assemble, matrix_entries
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._parallel import Tick, silent
from deconv_cvx._refine.finish import finish, solve_with_retries
from deconv_cvx._refine.loop import Round, SolvedRound, Start, refine
from deconv_cvx._solve.conic import Conic
from deconv_cvx._solve.newton import Newton
from deconv_cvx._solve.solution import Solver
from deconv_cvx._types import Floats

# The chosen solver's start for large data has about this many rows and cells.
_START_SIZE = 60
# With more rows than this for each knot, the first rounds are made on fewer.
_ROWS_PER_KNOT = 40
# Each makes the bins three times finer, and their error term 81 times smaller.
_MOST_COMPRESSIONS = 4
# For each row. The kernels' own errors, of about 1e-10, would fill a smaller tolerance.
_FINEST_TOL = 5e-10


@dataclass(frozen=True, eq=False)
class Solved:
    problem: Problem
    coefficients: Floats
    objective: float
    lower_bound: LowerBound
    solver: str
    rounds: tuple[Round, ...]
    side_multipliers: Floats
    limit: str = ""

    @classmethod
    def of(cls, best: SolvedRound, problem: Problem, p: Floats, solver: str) -> Self:
        """Coefficients for a `problem`, with the proof of the `best` round."""
        found = problem, p, problem.objective(p), best.terms.lower_bound
        return cls(*found, solver, best.rounds, best.dual.sides, best.limit)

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
    tol = reachable(tol, model)
    if row_count(model.blocks) <= MAX_CONIC_ROWS:
        start = start or Start.cold(model)
    if start is None or _too_large_for_a_conic_solver(model, start.mesh):
        result = _estimate_large(model, start, tol, solver, tick)
    else:
        best = refine(model, start, tol, tick=tick)
        result = _with_last_solve(best, solver, tol)
    if not np.isfinite(result.objective):
        raise DeconvolutionError(
            "No density was found that explains every observation; widen the support, or choose "
            "a lam nearer to the fifth power of the data's spread."
        )
    if not result.problem.basis.meets_sides(result.coefficients):
        raise DeconvolutionError(
            "No smooth density was found that meets subject_to, which leaves almost no room; "
            "give limits in place of exact values, or widen the support."
        )
    return result


def _too_large_for_a_conic_solver(model: Model, mesh: Mesh) -> bool:
    if row_count(model.blocks) > MAX_CONIC_ROWS:
        return True
    of_rows, of_factor = matrix_entries(model.blocks, mesh.breaks)
    return of_rows + 4 * of_factor > MAX_CONIC_ENTRIES  # the factor grows faster with the knots


def _with_last_solve(best: SolvedRound, solver: Solver, tol: float) -> Solved:
    """The solver's answer on the best knots. Its name says who did the work."""
    entries = sum(tile.entries.size for tile in best.problem.likelihood.tiles)
    if entries > MAX_CONIC_FINAL:
        return _finished_by(Newton(), best, tol)  # another would take minutes
    if solver != Conic("clarabel"):
        return _finished_by(solver, best, tol)
    # The default is no reason to lose a proof, as it can be on knots of very unequal widths.
    with suppress(DeconvolutionError):
        result = _finished_by(solver, best, tol)
        if result.gap <= tol or best.terms.gap > tol:
            return result
    return _finished_by(Newton(), best, tol)


def _finished_by(solver: Solver, best: SolvedRound, tol: float) -> Solved:
    return Solved.of(best, *finish(best, solver, tol), solver.name)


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


def _estimate_large(
    model: Model, start: Start | None, tol: float, solver: Solver, tick: Tick
) -> Solved:
    """Go on by Newton from the solver's fit to binned rows, and prove it for the exact ones."""
    model = model.with_rows(tuple(trimmed(rows, model.domain.limits) for rows in model.blocks))
    rounds, name = list[Round](), ""
    for bins in _compressions(model, tol):
        few = model.with_rows(bins.blocks)
        share = budget.REFINEMENT if bins.binned else 1  # the bins' error takes the rest of tol
        start = start or Start.cold(few)
        if not name:
            guess, name = _solvers_guess(few, solver)
            spacing = start.mesh.spacing
        if start.density is None:
            start = _first_start(few, start, guess, tol, tick)
        best = refine(few, start, share * tol, tick=tick)
        problem, p = best.problem, best.coefficients
        terms = proved(bins, problem, p, best.dual, best.terms, tol, spacing)
        rounds += (*best.rounds[:-1], replace(best.rounds[-1], gap=terms.gap))
        finer_bins_would_help = terms.gap > tol and best.terms.gap <= share * tol
        if not finer_bins_would_help:
            break
        start = best.as_start
    found = problem, p, terms.objective, terms.lower_bound
    return Solved(*found, name, tuple(rounds), best.dual.sides, best.limit)


def _first_start(
    model: Model, start: Start, guess: Piecewise | None, tol: float, tick: Tick
) -> Start:
    """From rounds on binned rows, if the rows are many enough to repay them."""
    size = row_count(model.blocks) + len(model.selection.shares)
    if size > _ROWS_PER_KNOT * len(start.mesh.breaks):
        return warm_start(model, tol, guess, tick)
    return replace(start, density=guess)


def _compressions(model: Model, tol: float) -> Iterator[Compression]:
    """Ever finer bins, from the first that are worth a proof."""
    finest, widest = bin_widths(model, tol)
    for level in range(_MOST_COMPRESSIONS):
        compression = compress(model, finest / 3**level, widest / 3**level)
        if 3 * row_count(compression.blocks) > 2 * row_count(model.blocks):
            yield Compression(model.blocks, (), 0.0)  # as so few bins would not repay their proof
            return
        if level or not _finer_bins_cost_less(model, compression):
            yield compression


def _finer_bins_cost_less(model: Model, compression: Compression) -> bool:
    """Whether a failed proof on these bins would cost much more than finer ones do.

    It does if it visits every row and knot, or if most rows stand alone. Then the tails are
    long, and their sparse bins often miss.
    """
    rows = row_count(compression.blocks)
    most_stand_alone = 2 * row_count(compression.kept) > rows
    still_few = 12 * rows <= row_count(model.blocks)
    return still_few and (visits_every_pair(model, compression) or most_stand_alone)


def _solvers_guess(model: Model, solver: Solver) -> tuple[Piecewise | None, str]:
    """The solver's density for the middle of the data on a few bins, and the name of the route."""
    if solver == Newton():
        return None, solver.name
    small, step = _middle_on_few_rows(model)
    try:
        problem = assemble(small, first_mesh(small, 2 * step / model.typical_weight**0.2))
        positivity = Positivity.on_coefficients(problem.basis)
        solution = solve_with_retries(solver.hasty(), problem, positivity)
    except DeconvolutionError:  # only a start is lost, and the name says who did the work
        return None, Newton().name
    name = "+".join(dict.fromkeys([solver.name, "newton"]))
    return problem.basis.pieces(solution.coefficients), name


def _middle_on_few_rows(model: Model) -> tuple[Model, float]:
    """The model for the middle of the data in a few bins, and the width of those."""
    summary = model.summary
    low, high = summary.centre + np.array([-8, 8]) * summary.scale
    length = np.ptp(summary.values[[0, -1]].clip(low, high))
    step = max(length, summary.spread) / _START_SIZE
    blocks = []
    for rows in model.between(low, high).pooled(step).blocks:
        share = rows.weight.sum() / summary.count
        strata = Pools.strata(int(np.ceil(3 * _START_SIZE * share)) + 10, rows.weight)
        blocks.append(replace(rows[strata.middles], weight=strata.totals))
    return replace(model, blocks=tuple(blocks), selection=model.selection.sampled()), step
