"""The loop that closes the gap: assemble, solve, certify, refine."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from deconv_cvx._certificate import budget
from deconv_cvx._certificate.bound import GapTerms, gap_terms, parts_needed
from deconv_cvx._certificate.dual import Dual
from deconv_cvx._certificate.exterior import Exterior, allowed_outside
from deconv_cvx._kernels.base import Blocks, row_count
from deconv_cvx._limits import MAX_COEFFICIENTS, MAX_MATRIX_ENTRIES
from deconv_cvx._model.mesh import Mesh, first_mesh, shaped, union
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import Ruler
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Problem, assemble, matrix_entries
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._parallel import Tick, silent
from deconv_cvx._refine.exchange import dense_points, exchange, repair_costs, violation
from deconv_cvx._solve.solution import dual_of
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, Mask

# Several times what a long tail needs; a search that stalls stops sooner.
_MOST_ROUNDS = 40
# So many constraint points leave dips that seldom need another solve.
_POINTS_PER_CELL = 4
# A round on this many cells costs little more than one on fewer, and saves the next.
_CHEAP_CELLS = 64
# A cell is split into at most so many, as the residual on coarse knots is a poor guide.
MOST_PARTS = 3
# A cell beside a split one is kept within this ratio of its width.
_GRADE = 2.1
# A cell that needs barely more than a whole number of parts does not get another.
_SLACK = 0.15
# After this many rounds, an end that is still unproved moves twice as far each time.
_PATIENCE = 3
# Of a stretch longer than the first number of cells, only the second around its peak are taken.
_LONG, _AROUND_PEAK = 500, 8


@stored("Round", eq=True)
class Round:
    """One round of refinement.

    Attributes
    ----------
    knots, points : int
        The numbers of distinct knots and of constraint points.
    violation : float
        How far the solved spline dipped below zero, before any repair.
    gap : float
        The gap proved in this round; infinite if none could be.
    """

    knots: int
    points: int
    violation: float
    gap: float


@dataclass(frozen=True, eq=False)
class BestRound:
    """The best round's problem, density and proof; and any `limit` that ended the search."""

    problem: Problem
    positivity: Positivity
    coefficients: Floats
    dual: Dual
    terms: GapTerms
    rounds: tuple[Round, ...] = ()
    limit: str = ""

    @property
    def density(self) -> Piecewise:
        return self.problem.basis.pieces(self.coefficients)

    @property
    def as_start(self) -> "Start":
        return Start(self.problem.basis.mesh, 1, self.density)


@dataclass(frozen=True, eq=False)
class Start:
    """The first knots, the gap that they should leave in tolerances, and any warm start."""

    mesh: Mesh
    gap: float = 200
    density: Piecewise | None = None

    @classmethod
    def cold(cls, model: Model) -> Self:
        mesh = first_mesh(model, cells=_CHEAP_CELLS)
        return cls(mesh, 20) if len(mesh.breaks) < 1.5 * _CHEAP_CELLS else cls(mesh)


def refine(
    model: Model,
    start: Start,
    tol: float,
    *,
    max_rounds: int = _MOST_ROUNDS,
    unproved: bool = False,
    tick: Tick = silent,
) -> BestRound:
    """Refine the knots until the gap closes.

    If the answer may be `unproved`, it is enough that new knots no longer lower J by `tol`.
    """
    mesh, guess = start.mesh, start.density
    if limit := limit_passed(model.blocks, mesh):
        raise ValueError(
            f"y needs {mesh.inside.sum():,} coefficients for its {row_count(model.blocks):,} rows, "
            f"past the limit of {limit}; censor far outliers with Intervals, or round the data so "
            "that rows coincide."
        )
    # A round solves no better than its knots allow, which keeps the multipliers smooth.
    spacing, expected, coarse, again = mesh.spacing, start.gap * tol, 0.0, False

    best, rounds, progress = None, list[Round](), list[float]()
    for _ in range(max_rounds):
        if not again:
            problem = assemble(model, mesh)
            p = None if guess is None else problem.basis.near(guess)
        points = dense_points(mesh.breaks, _POINTS_PER_CELL)
        accuracy, lift = budget.ROUND_SOLVE * expected, budget.ROUND_LIFT * max(expected, coarse)
        problem, positivity, solution, p = exchange(problem, points, accuracy, lift, p)
        model, dual = problem.model, dual_of(problem, positivity, solution)
        terms = gap_terms(problem, p, dual, tol, spacing)
        dip = violation(problem.basis.spline(solution.coefficients))
        gap = terms.gap + problem.tangent_error(p)
        rounds.append(Round(len(mesh.breaks), len(positivity.points), dip, gap))
        # Finer moments remove the rest of the residual, once the gap is otherwise closed.
        progress.append(gap - np.nan_to_num(terms.residual.total - terms.residual.known).sum())
        settled = best and not again and best.terms.objective - terms.objective < tol
        if best is None or unproved or gap <= min(each.gap for each in rounds):
            best = BestRound(problem, positivity, p, dual, terms)
        tick()
        if gap <= budget.REFINEMENT * tol or _stalled(progress, terms, tol, mesh):
            break
        if unproved and settled and len(rounds) > 2:
            break
        # Very coarse knots can look like the solver's error, so a mesh is solved at most twice.
        if again := not again and (_mostly_solver_error(terms, expected) or gap > 2 * terms.gap):
            expected, coarse = max(expected / 100, tol / 1e4), 0.0
            continue
        closable = terms.residual.closable
        expected = min(expected, coarse := max(tol, closable.sum() / MOST_PARTS**4))

        closable = closable + repair_costs(problem, solution.coefficients, p)
        mesh = refined_mesh(mesh, closable, terms.exterior, tol, spacing, len(rounds))
        guess = problem.basis.pieces(p)
        if limit := limit_passed(model.blocks, mesh):
            break
    assert best is not None
    return replace(best, rounds=tuple(rounds), limit=limit)


def _mostly_solver_error(terms: GapTerms, expected: float) -> bool:
    """Whether the gap is mostly the solver's own error, which a small λ magnifies."""
    own, total = terms.residual.in_spline_space, terms.residual.total.sum()
    # A shape's slack can take that error up, and two free ends turn it into multipliers there.
    at_ends = terms.contact > max(expected / 2, 4 * terms.residual.closable.sum())
    return bool(max(expected, total / 2) < own < 2 * total or at_ends)


def limit_passed(blocks: Blocks, mesh: Mesh) -> str:
    """The size limit that the problem on this mesh would pass, in words, if there is one."""
    if mesh.inside.sum() > MAX_COEFFICIENTS:
        return f"{MAX_COEFFICIENTS:,} coefficients"
    if sum(matrix_entries(blocks, mesh.breaks)) > MAX_MATRIX_ENTRIES:
        return f"{MAX_MATRIX_ENTRIES:,} matrix entries"
    return ""


def _stalled(gaps: list[float], terms: GapTerms, tol: float, mesh: Mesh) -> bool:
    """Whether only the kernels' errors are left, or the last rounds have not halved the gap."""
    if terms.lower_bound.from_kernels > tol and terms.rows + terms.contact + terms.norm < tol:
        return True
    # Where a shape has slack moves as the knots do, so its gap falls less steadily.
    patience = 4 if mesh.domain.mode is None else 8
    patience += 8 * (terms.gap == np.inf)  # an island is still growing towards where it must go
    earlier = min(gaps[:-patience], default=np.inf)
    return earlier < np.inf and min(gaps[-patience:]) > earlier / 2


def refined_mesh(
    mesh: Mesh, squares: Floats, outside: Exterior, tol: float, spacing: float, rounds: int = 0
) -> Mesh:
    """Split the cells, and take in the exterior stretches, that hold too much of the gap."""
    squares = np.nan_to_num(squares, posinf=0)
    wanted = outside.squares > allowed_outside(mesh, tol)
    wanted &= np.isfinite(outside.stops - outside.starts)
    parts, total = np.ones(len(squares), dtype=int), squares.sum()
    if total > budget.KNOTS_TRIGGER * tol or (total > 0 and not wanted.any()):
        target = max(min(budget.KNOTS_AIM * tol, total / 2), total / MOST_PARTS**4 / 4)
        parts = np.ceil(parts_needed(squares, target) - _SLACK).clip(1, MOST_PARTS).astype(int)
        parts = _graded(mesh, parts)
    if mesh.domain.mode is None and wanted.any():
        wanted[wanted] = _worth_taking(outside, wanted, Ruler(mesh.penalty), spacing)
    starts, stops = outside.starts[wanted], outside.stops[wanted]
    # Where nothing could be proved, the density may want to go much further.
    reach = 2 * spacing * 2 ** max(rounds - _PATIENCE, 0) * Ruler(mesh.penalty).unit(starts)
    margins = np.isinf(outside.squares[wanted]) * reach
    return shaped(mesh.split(parts).extended(starts, stops, margins, spacing))


def _graded(mesh: Mesh, parts: Indices) -> Indices:
    """A wide cell beside narrow ones costs little while it is empty, but much once it is not."""
    widths = mesh.widths / mesh.stiffness**0.2
    for _ in range(2):
        new = np.pad(np.where(parts > 1, widths / parts, np.inf), 1, constant_values=np.inf)
        least = np.ceil(widths / np.minimum(new[:-2], new[2:]) / _GRADE) * mesh.inside
        parts = np.maximum(parts, least.clip(1, MOST_PARTS).astype(int))
    return parts


def _worth_taking(outside: Exterior, wanted: Mask, ruler: Ruler, spacing: float) -> Mask:
    """A vague row calls for mass all over a long stretch, but a little at the peak satisfies it."""
    starts, stops = (ruler.read(end[wanted]) / spacing for end in (outside.starts, outside.stops))
    taken, gains = np.ones(len(starts), dtype=bool), outside.gains[wanted]
    runs = np.array(union(starts, stops, 0))
    for low, high in runs.T[runs[1] - runs[0] > _LONG]:
        run = np.flatnonzero((starts >= low) & (stops <= high))
        peak = run[gains[run].argmax()]
        first, last = starts[peak] - _AROUND_PEAK, stops[peak] + _AROUND_PEAK
        taken[run] = (stops[run] > first) & (starts[run] < last)
    return taken
