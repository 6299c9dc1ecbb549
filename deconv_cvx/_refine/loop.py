"""The loop that closes the gap: assemble, solve, certify, refine."""

from dataclasses import dataclass, replace

import numpy as np

from deconv_cvx._certificate import budget
from deconv_cvx._certificate.bound import GapTerms, allowed_outside, gap_terms, parts_needed
from deconv_cvx._certificate.dual import Dual
from deconv_cvx._certificate.exterior import Exterior
from deconv_cvx._kernels.base import Blocks, row_count
from deconv_cvx._limits import MAX_COEFFICIENTS, MAX_MATRIX_ENTRIES
from deconv_cvx._model.mesh import Mesh, shaped, union
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import Ruler
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Problem, assemble, matrix_entries
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._parallel import Tick, silent
from deconv_cvx._refine.exchange import dense_points, exchange, repair_costs, violation
from deconv_cvx._solve.solution import Solution, dual_of
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, Mask

_MOST_ROUNDS = 40
# The gap to expect of the first knots, in tolerances.
_FIRST_GAP = 200
_POINTS_PER_CELL = 4
MOST_PARTS = 3
_GRADE = 2.1
# A cell that needs barely more than a whole number of parts does not get another.
_SLACK = 0.15
# After this many rounds, an end that is still unproved moves twice as far each time.
_PATIENCE = 3
# Of a stretch longer than the first number of cells, only the second around its peak are taken.
_LONG, _AROUND_PEAK = 500, 8


@stored("Round")
@dataclass(frozen=True)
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


@dataclass(frozen=True)
class _Schedule:
    """How well to solve: no better than the knots allow, which keeps the multipliers smooth."""

    tol: float
    expected_gap: float
    is_repeat: bool = False

    def after(self, terms: GapTerms) -> "_Schedule":
        # A small λ magnifies the solver's own error, which more knots would not mend. Very coarse
        # knots can look the same, so each mesh is solved again at most once.
        own_error = terms.in_spline_space > max(self.expected_gap, terms.cells.sum() / 2)
        own_error &= terms.in_spline_space < 2 * terms.cells.sum()  # or a shape's slack took it up
        # Two free ends turn that error into atoms at the ends.
        own_error |= terms.contact > max(self.expected_gap / 2, 4 * terms.resolved_cells.sum())
        if own_error and not self.is_repeat:
            return _Schedule(self.tol, max(self.expected_gap / 100, self.tol / 1e4), True)
        finer = max(self.tol, terms.resolved_cells.sum() / MOST_PARTS**4)
        return _Schedule(self.tol, min(self.expected_gap, finer))

    def solve(self, problem: Problem, start: Floats | None) -> tuple[Positivity, Solution, Floats]:
        points = dense_points(problem.basis.mesh.breaks, _POINTS_PER_CELL)
        gap = self.expected_gap
        return exchange(problem, points, budget.ROUND_SOLVE * gap, budget.ROUND_LIFT * gap, start)


def refine(
    model: Model,
    mesh: Mesh,
    tol: float,
    *,
    guess: Piecewise | None = None,
    first_gap: float = _FIRST_GAP,
    max_rounds: int = _MOST_ROUNDS,
    unproved: bool = False,
    tick: Tick = silent,
) -> BestRound:
    """Refine `mesh` until the gap closes.

    `guess` is near the answer, and the mesh is expected to leave `first_gap` tolerances. If the
    answer may be `unproved`, it is enough that new knots no longer lower J by `tol`.
    """
    _check_affordable(model.blocks, mesh)
    spacing = mesh.spacing
    schedule = _Schedule(tol, first_gap * tol)
    rounds: list[Round] = []
    best, limit = None, ""
    for _ in range(max_rounds):
        if not schedule.is_repeat:
            problem = assemble(model, mesh)
            start = None if guess is None else problem.basis.near(guess)
        positivity, solution, density = schedule.solve(problem, start)
        dual = dual_of(problem, positivity, solution)
        terms = gap_terms(problem, density, dual, tol, spacing)

        dip = violation(problem.basis.spline(solution.coefficients))
        rounds.append(Round(len(mesh.breaks), len(positivity.points), dip, terms.gap))
        gain = (
            np.inf if best is None or schedule.is_repeat else best.terms.objective - terms.objective
        )
        if best is None or unproved or terms.gap <= best.terms.gap:
            best = BestRound(problem, positivity, density, dual, terms)
        tick()
        if terms.gap <= budget.REFINEMENT * tol or _stalled(rounds, terms, tol):
            break
        if unproved and gain < tol and len(rounds) > 2:
            break

        schedule, start = schedule.after(terms), density
        if not schedule.is_repeat:
            costs = repair_costs(problem, solution.coefficients, density)
            terms = replace(terms, resolved_cells=terms.resolved_cells + costs)
            mesh = refined_mesh(mesh, terms, tol, spacing, len(rounds))
            guess = problem.basis.pieces(density)
            if limit := limit_passed(model.blocks, mesh):
                break
    assert best is not None
    return replace(best, rounds=tuple(rounds), limit=limit)


def limit_passed(blocks: Blocks, mesh: Mesh) -> str:
    """The size limit that the problem on this mesh would pass, in words, if there is one."""
    if mesh.inside.sum() > MAX_COEFFICIENTS:
        return f"{MAX_COEFFICIENTS:,} coefficients"
    if sum(matrix_entries(blocks, mesh.breaks)) > MAX_MATRIX_ENTRIES:
        return f"{MAX_MATRIX_ENTRIES:,} matrix entries"
    return ""


def _check_affordable(blocks: Blocks, mesh: Mesh) -> None:
    if limit := limit_passed(blocks, mesh):
        raise ValueError(
            f"y needs {mesh.inside.sum():,} coefficients for its {row_count(blocks):,} rows, past "
            f"the limit of {limit}; censor far outliers with Intervals, or round the data so that "
            "rows coincide."
        )


def _stalled(rounds: list[Round], terms: GapTerms, tol: float) -> bool:
    """Whether only the kernels' errors are left, or the last rounds have not halved the gap."""
    if terms.kernel_gap > tol and terms.rows + terms.contact + terms.norm < tol:
        return True
    gaps = [entry.gap for entry in rounds]
    # Where a shape has slack moves as the knots do, so its gap falls less steadily.
    patience = 4 if terms.effort.cells.domain.mode is None else 8
    patience += 8 * (terms.gap == np.inf)  # an island is still growing towards where it must go
    earlier = min(gaps[:-patience], default=np.inf)
    return earlier < np.inf and min(gaps[-patience:]) > earlier / 2


def refined_mesh(mesh: Mesh, proof: GapTerms, tol: float, spacing: float, rounds: int = 0) -> Mesh:
    """Split the cells, and take in the exterior stretches, that hold too much of the gap."""
    squares, outside = np.nan_to_num(proof.resolved_cells, posinf=0), proof.exterior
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
    """A wide cell beside narrow ones costs little while it is idle, but much once it is not."""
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
        taken[run] = (stops[run] > starts[peak] - _AROUND_PEAK) & (
            starts[run] < stops[peak] + _AROUND_PEAK
        )
    return taken
