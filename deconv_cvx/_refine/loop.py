"""The loop that closes the gap: assemble, solve, certify, refine."""

from dataclasses import dataclass, replace

import numpy as np

from deconv_cvx._certificate.bound import Bound, allowed_offshore, bound, parts_needed
from deconv_cvx._certificate.residual import Dual
from deconv_cvx._kernels.rows import Blocks, row_count
from deconv_cvx._limits import MAX_COEFFICIENTS, MAX_MATRIX_ENTRIES
from deconv_cvx._model.likelihood import matrix_entries
from deconv_cvx._model.mesh import Mesh
from deconv_cvx._model.problem import Positivity, Problem, assemble
from deconv_cvx._parallel import Tick, silent
from deconv_cvx._refine.constraint_points import dense_points, exchange, violation
from deconv_cvx._solve.solution import dual_of
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats

_MOST_ROUNDS = 25
# The share of the tolerance to reach, which leaves room for the final solver's own error.
_TARGET = 0.8
# The gap to expect of the first knots, in tolerances.
_FIRST_GAP = 200
_MOST_PARTS = 3
_POINTS_PER_CELL = 4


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
class Refined:
    """The best round's problem, its density and the proof."""

    problem: Problem
    positivity: Positivity
    coefficients: Floats
    dual: Dual
    bound: Bound
    rounds: tuple[Round, ...] = ()


def refine(
    blocks: Blocks,
    mesh: Mesh,
    lam: float,
    tol: float,
    *,
    start: Floats | None = None,
    max_rounds: int = _MOST_ROUNDS,
    tick: Tick = silent,
) -> Refined:
    """`start` is a good guess at the coefficients on `mesh`; `tick` is called after each round."""
    _check_affordable(blocks, mesh)
    spacing = mesh.spacing
    expected = _FIRST_GAP * tol if start is None else tol
    rounds: list[Round] = []
    best: list[Refined] = []
    again = False
    for _ in range(max_rounds):
        if not again:
            problem = assemble(blocks, mesh, lam)
        # Solving no better than the knots allow is quicker, and keeps the multipliers smooth.
        points = dense_points(mesh.breaks, _POINTS_PER_CELL)
        positivity, solution, density = exchange(
            problem, points, expected / 12, expected / 25, start
        )
        dual = dual_of(problem, positivity, solution)
        proof = bound(blocks, problem, density, dual, tol, spacing)

        dip = violation(problem.basis.spline(solution.coefficients))
        rounds.append(Round(len(mesh.breaks), len(positivity.points), dip, proof.gap))
        latest = Refined(problem, positivity, density, dual, proof)
        best = [min([latest, *best], key=lambda result: result.bound.gap)]
        tick()
        if proof.gap <= _TARGET * tol or _stalled(rounds):
            break
        # A small λ magnifies the solver's own error, which more knots would not mend. Very coarse
        # knots can look the same, so each mesh is solved again at most once.
        again = not again and proof.in_spline_space > max(expected, proof.cells.sum() / 2)
        if again:
            expected, start = max(expected / 100, tol / 1e4), density
            continue
        mesh, start = refined_mesh(mesh, proof, tol, spacing), None
        expected = min(expected, max(tol, proof.resolved_cells.sum() / _MOST_PARTS**4))
        if not affordable(blocks, mesh):
            break
    return replace(best[0], rounds=tuple(rounds))


def refined_mesh(mesh: Mesh, proof: Bound, tol: float, spacing: float) -> Mesh:
    """Split the cells, and flood the dry stretches, that hold too much of the gap."""
    squares = np.nan_to_num(proof.resolved_cells, posinf=0)
    dry = proof.offshore
    leaking = (dry.squares > allowed_offshore(mesh, tol)) & np.isfinite(dry.stops - dry.starts)
    parts, total = np.ones(len(squares), dtype=int), squares.sum()
    if total > 0.4 * tol or (total > 0 and not leaking.any()):
        target = max(min(0.3 * tol, total / 2), total / _MOST_PARTS**4 / 4)
        parts = np.ceil(parts_needed(squares, target) - 0.15).clip(1, _MOST_PARTS).astype(int)
    # Where nothing could be proved, the density may want to go much further.
    margins = np.where(np.isinf(dry.squares), 2 * spacing, 0)[leaking]
    return mesh.split(parts).flooded(dry.starts[leaking], dry.stops[leaking], margins, spacing)


def affordable(blocks: Blocks, mesh: Mesh) -> bool:
    return (
        mesh.wet.sum() <= MAX_COEFFICIENTS
        and matrix_entries(blocks, mesh.breaks) <= MAX_MATRIX_ENTRIES
    )


def _check_affordable(blocks: Blocks, mesh: Mesh) -> None:
    if not affordable(blocks, mesh):
        raise ValueError(
            f"y needs {mesh.wet.sum():,} coefficients for its {row_count(blocks):,} distinct rows, "
            f"past the limit of {MAX_COEFFICIENTS:,} coefficients or {MAX_MATRIX_ENTRIES:,} matrix "
            "entries; censor far outliers with Intervals, or round the data so that rows coincide."
        )


def _stalled(rounds: list[Round]) -> bool:
    """Rounding has the last word: four rounds have not halved the best gap before them."""
    gaps = [entry.gap for entry in rounds]
    return len(gaps) > 4 and np.isfinite(min(gaps[:-4])) and min(gaps[-4:]) > min(gaps[:-4]) / 2
