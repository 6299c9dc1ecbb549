"""From rows and a penalty to a spline and a lower bound, by the route that suits their number."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline

from deconv_cvx._certificate.bound import Bound
from deconv_cvx._certificate.compression import bin_width, compress, lifted
from deconv_cvx._certificate.verdict import Floor
from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._kernels.binning import coarsened
from deconv_cvx._kernels.rows import row_count
from deconv_cvx._limits import MAX_CONIC_ROWS
from deconv_cvx._model.first_mesh import first_mesh
from deconv_cvx._model.mesh import Mesh
from deconv_cvx._model.model import Task
from deconv_cvx._model.pieces import Pieces
from deconv_cvx._parallel import Tick, silent
from deconv_cvx._refine.finish import finish
from deconv_cvx._refine.loop import Refined, Round, refine
from deconv_cvx._solve.newton import Newton
from deconv_cvx._solve.solution import Solver
from deconv_cvx._types import Floats

_CONIC_DRAFT_ROWS = 1000
_MOST_COMPRESSIONS = 4
_FINEST_TOL = 5e-10


@dataclass(frozen=True, eq=False)
class Estimate:
    spline: BSpline
    objective: float
    floor: Floor
    solver: str
    rounds: tuple[Round, ...]


def floor_of(proof: Bound) -> Floor:
    if not np.isfinite(proof.objective):
        return Floor(-np.inf, -np.inf)
    return Floor(proof.objective - proof.gap, proof.objective - proof.spline_gap)


def reachable(tol: float, task: Task) -> float:
    """Below this, the allowance for rounding fills the gap, and more knots only waste time."""
    return max(tol, _FINEST_TOL * task.scale.count)


def refine_exactly(task: Task, lam: float, tol: float, tick: Tick = silent) -> Refined:
    mesh = first_mesh(task.blocks, task.scale, task.domain, lam)
    return refine(task.blocks, mesh, lam, tol, tick=tick)


def estimate(
    task: Task, lam: float, tol: float, solver: Solver | None, tick: Tick = silent
) -> Estimate:
    """Without a `solver`, the density is the one that refinement happened to end on."""
    tol = reachable(tol, task)
    if row_count(task.blocks) <= MAX_CONIC_ROWS:
        refined = refine_exactly(task, lam, tol, tick)
        problem, coefficients = refined.problem, refined.coefficients
        if solver:
            problem, coefficients = finish(refined, solver, tol)
        name = (solver or Newton()).name
        spline, objective = problem.basis.spline(coefficients), problem.objective(coefficients)
        result = Estimate(spline, objective, floor_of(refined.bound), name, refined.rounds)
    else:
        result = _estimate_many(task, lam, tol, solver or Newton(), tick)
    if not np.isfinite(result.objective):
        raise DeconvolutionError(
            "No density was found that explains every observation; widen the support, or choose "
            "a lam nearer to the fifth power of the data's spread."
        )
    return result


def _estimate_many(task: Task, lam: float, tol: float, solver: Solver, tick: Tick) -> Estimate:
    """`solver` fits binned rows; Newton goes on from there, and the proof is for the exact rows."""
    mesh, start, name = _draft(task, lam, tol, solver, tick)
    width = bin_width(task.scale, lam, tol)
    rounds: tuple[Round, ...] = ()
    for _ in range(_MOST_COMPRESSIONS):
        compression = compress(task.blocks, width, any(task.domain.free))
        share = 0.8 if compression.binned else 1
        refined = refine(compression.blocks, mesh, lam, share * tol, start=start, tick=tick)
        mesh, start, proof = refined.problem.basis.mesh, refined.coefficients, refined.bound
        spline = refined.problem.basis.spline(start)
        if compression.binned:
            proof = lifted(compression, proof, refined.dual, Pieces.of(spline), lam)
        rounds += (*refined.rounds[:-1], replace(refined.rounds[-1], gap=proof.gap))
        if proof.gap <= tol or refined.bound.gap > share * tol:
            break
        width /= 3
    return Estimate(spline, proof.objective, floor_of(proof), name, rounds)


def _draft(
    task: Task, lam: float, tol: float, solver: Solver, tick: Tick
) -> tuple[Mesh, Floats, str]:
    """Knots that are nearly right and coefficients to start from, found cheaply on binned rows."""
    mesh = first_mesh(task.blocks, task.scale, task.domain, lam)
    step = mesh.spacing / 10
    blocks = coarsened(task.blocks, task.scale.centre, step)
    draft = refine(blocks, mesh, lam, tol, max_rounds=3, tick=tick)
    mesh = draft.problem.basis.mesh
    if solver == Newton():
        return mesh, draft.coefficients, solver.name

    while row_count(blocks) > _CONIC_DRAFT_ROWS and step < task.scale.spread / 4:
        step *= 2
        blocks = coarsened(blocks, task.scale.centre, step)
    small = refine(blocks, mesh, lam, tol, start=draft.coefficients, max_rounds=1)
    try:
        problem, coefficients = finish(small, solver, tol)
    except DeconvolutionError:  # only a start is lost, and the name says who did the work
        return mesh, draft.coefficients, Newton().name
    start = problem.basis.padded(coefficients)
    return mesh, start[draft.problem.basis.active], "+".join(dict.fromkeys([solver.name, "newton"]))
