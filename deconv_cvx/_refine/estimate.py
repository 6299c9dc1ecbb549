"""From rows and a penalty to a spline and a lower bound, by the route that suits their number."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline

from deconv_cvx._certificate import shares
from deconv_cvx._certificate.compression import bin_width, compress, lifted
from deconv_cvx._certificate.verdict import LowerBound
from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._kernels.binning import coarsened
from deconv_cvx._kernels.rows import row_count
from deconv_cvx._limits import MAX_CONIC_ROWS
from deconv_cvx._model.first_mesh import first_mesh
from deconv_cvx._model.mesh import Mesh
from deconv_cvx._model.model import Model
from deconv_cvx._model.pieces import Pieces
from deconv_cvx._parallel import Tick, silent
from deconv_cvx._refine.finish import finish
from deconv_cvx._refine.loop import BestRound, Round, refine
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
    lower_bound: LowerBound
    solver: str
    rounds: tuple[Round, ...]
    limit: str = ""


def reachable(tol: float, model: Model) -> float:
    """The tolerance to pursue. Below it, rounding fills the gap, and more knots waste time."""
    return max(tol, _FINEST_TOL * model.scale.count)


def refine_exactly(model: Model, tol: float, tick: Tick = silent) -> BestRound:
    mesh = first_mesh(model)
    return refine(model, mesh, tol, tick=tick)


def estimate(model: Model, tol: float, solver: Solver | None, tick: Tick = silent) -> Estimate:
    """Fit the model. Without a `solver`, the density is the one that refinement ended on."""
    tol = reachable(tol, model)
    if row_count(model.blocks) <= MAX_CONIC_ROWS:
        refined = refine_exactly(model, tol, tick)
        problem, coefficients = refined.problem, refined.coefficients
        if solver:
            problem, coefficients = finish(refined, solver, tol)
        name = (solver or Newton()).name
        spline, objective = problem.basis.spline(coefficients), problem.objective(coefficients)
        result = Estimate(
            spline, objective, refined.terms.lower_bound, name, refined.rounds, refined.limit
        )
    else:
        result = _estimate_many(model, tol, solver or Newton(), tick)
    if not np.isfinite(result.objective):
        raise DeconvolutionError(
            "No density was found that explains every observation; widen the support, or choose "
            "a lam nearer to the fifth power of the data's spread."
        )
    return result


def _estimate_many(model: Model, tol: float, solver: Solver, tick: Tick) -> Estimate:
    """Go on by Newton from the solver's fit to binned rows, and prove it for the exact ones."""
    mesh, start, name = _draft(model, tol, solver, tick)
    width = bin_width(model, tol)
    rounds: tuple[Round, ...] = ()
    for _ in range(_MOST_COMPRESSIONS):
        compression = compress(model, width)
        share = shares.REFINEMENT if compression.binned else 1
        refined = refine(
            model.with_rows(compression.blocks), mesh, share * tol, start=start, tick=tick
        )
        mesh, start, proof = refined.problem.basis.mesh, refined.coefficients, refined.terms
        spline = refined.problem.basis.spline(start)
        if compression.binned:
            proof = lifted(model, compression, proof, refined.dual, Pieces.of(spline))
        rounds += (*refined.rounds[:-1], replace(refined.rounds[-1], gap=proof.gap))
        if proof.gap <= tol or refined.terms.gap > share * tol:
            break
        width /= 3
    return Estimate(spline, proof.objective, proof.lower_bound, name, rounds, refined.limit)


def _draft(model: Model, tol: float, solver: Solver, tick: Tick) -> tuple[Mesh, Floats, str]:
    """Knots that are nearly right and coefficients to start from, found cheaply on binned rows."""
    mesh = first_mesh(model)
    step = mesh.spacing * model.penalty.weights.min() ** 0.2 / 10
    blocks = coarsened(model.blocks, model.scale.centre, step)
    draft = refine(model.with_rows(blocks), mesh, tol, max_rounds=3, tick=tick)
    mesh = draft.problem.basis.mesh
    if solver == Newton():
        return mesh, draft.coefficients, solver.name

    while row_count(blocks) > _CONIC_DRAFT_ROWS and step < model.scale.spread / 4:
        step *= 2
        blocks = coarsened(blocks, model.scale.centre, step)
    small = refine(model.with_rows(blocks), mesh, tol, start=draft.coefficients, max_rounds=1)
    try:
        problem, coefficients = finish(small, solver, tol)
    except DeconvolutionError:  # only a start is lost, and the name says who did the work
        return mesh, draft.coefficients, Newton().name
    start = problem.basis.padded(coefficients)
    return mesh, start[draft.problem.basis.active], "+".join(dict.fromkeys([solver.name, "newton"]))
