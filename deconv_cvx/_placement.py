"""Solve under a chosen placement of the non-negativity constraints."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from deconv_cvx._certificate.bound import gap_terms
from deconv_cvx._certificate.verdict import LowerBound
from deconv_cvx._input.columns import as_floats
from deconv_cvx._input.units import Unit
from deconv_cvx._kernels.base import row_count
from deconv_cvx._limits import MAX_POINTS, MAX_RESEARCH_ROWS
from deconv_cvx._model.mesh import joined
from deconv_cvx._model.model import Model
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Problem, assemble
from deconv_cvx._numerics.sums import midpoints
from deconv_cvx._refine.estimate import Solved, reachable
from deconv_cvx._refine.exchange import cuts, extremes, repaired, slope_to_mode, violation
from deconv_cvx._refine.finish import solve_with_retries
from deconv_cvx._refine.knots import refined_mesh
from deconv_cvx._refine.loop import Round, SolvedRound, Start, limit_passed, refine
from deconv_cvx._solve.newton import Newton
from deconv_cvx._solve.solution import Solver, dual_of
from deconv_cvx._types import Floats, frozen
from deconv_cvx.constraints import Adaptive, Coefficients, Exact, Placement, Points

Constraints = Placement | Coefficients | Exact
# These end a placement that never stops adding points, and knots that never settle.
_MOST_ROUNDS = 50
_MOST_KNOT_ROUNDS = 10
# A search that ends with a dip this small against the peak has converged, and the dip is lifted.
_CONVERGED_DIP = 1e-6


@dataclass(frozen=True, eq=False)
class Placed:
    """`multipliers` are in the data's units, one for each of `positivity.points`.

    So are `rises`: those of a shape, for the slope at each point.
    """

    problem: Problem
    positivity: Positivity
    coefficients: Floats
    rounds: tuple[Round, ...]
    multipliers: Floats = field(default_factory=lambda: np.empty(0))
    rises: Floats = field(default_factory=lambda: np.empty(0))


def check_constraints(constraints: object, solver: Solver, name: str = "constraints") -> None:
    if isinstance(constraints, type) or not isinstance(constraints, Constraints):
        raise TypeError(
            f"{name} must be an instance from deconv_cvx.constraints, such as Grid(30), or have "
            f"the methods initial and refine, not {constraints!r}."
        )
    if isinstance(constraints, Exact) and isinstance(solver, Newton):
        raise ValueError(
            'Exact() needs second-order cones, which newton lacks; use solver="clarabel".'
        )


def placement_in_unit(constraints: Any, unit: Unit | None) -> Any:
    """With any given points in the unit of the data."""
    if not (isinstance(constraints, Points) and constraints._unit):
        return constraints
    return Points(constraints._unit.converted(constraints.x, unit, "constraints' points"))


def reference(model: Model, tol: float) -> SolvedRound:
    """The certified solution on the exact rows, against which experiments are judged."""
    if row_count(model.blocks) > MAX_RESEARCH_ROWS:
        raise ValueError(
            f"y has {row_count(model.blocks):,} distinct rows, past the limit of "
            f"{MAX_RESEARCH_ROWS:,} for comparisons and chosen constraints; pass a subsample."
        )
    return refine(model, Start.cold(model), reachable(tol, model))


def on_one_island(problem: Problem) -> Problem:
    """With no stretch fixed at zero, so that points alone decide where f may dip."""
    mesh = problem.basis.mesh
    domain = replace(mesh.domain, limits=mesh.support)
    return assemble(problem.model, replace(joined(mesh), domain=domain))


def place(constraints: Constraints, problem: Problem, solver: Solver, floor: float) -> Placed:
    """Run a placement to its end, on fixed knots."""
    basis, model = problem.basis, problem.model
    if isinstance(constraints, Exact | Coefficients):
        exact = isinstance(constraints, Exact)
        positivity = Positivity.exact(basis) if exact else Positivity.on_coefficients(basis)
        solved = solve_with_retries(solver, problem, positivity).coefficients
        rounds = (_round(problem, positivity, solved, floor),)
        return Placed(problem, positivity, repaired(basis, solved), rounds)

    y = frozen(model.summary.quantile(np.linspace(0, 1, 1001)))
    points = _checked(constraints.initial(frozen(basis.mesh.breaks), y), model)
    history = []
    adaptive = type(constraints) is Adaptive
    mode = model.domain.mode
    for _ in range(_MOST_ROUNDS):
        positivity = Positivity.at_points(basis, points, only=not adaptive)
        solution = solve_with_retries(solver, problem, positivity)
        solved = basis.normalised(solution.coefficients)
        dual = dual_of(problem, positivity, solution)
        history.append(_round(problem, positivity, solved, floor))
        spline = basis.spline(solved)
        peak = extremes(spline)[1].max()
        more = constraints.refine(spline, frozen(positivity.points), frozen(dual.atoms))
        if adaptive and mode is not None:
            done = history[-1].violation < _CONVERGED_DIP * peak / 10
            more = [] if done else cuts(slope_to_mode(basis, spline, mode), points, 1e-7)
        more = np.setdiff1d(_checked(more, model), points)
        if not len(more) or len(points) + len(more) > MAX_POINTS:
            break
        points = np.append(points, more)
    if adaptive or (len(history) > 1 and history[-1].violation < _CONVERGED_DIP * peak):
        solved = repaired(basis, solved)
    nearest = np.searchsorted(midpoints(dual.points), dual.pairs[0])
    slopes = dual.rises * np.abs(dual.pairs[1] - dual.pairs[0])
    rises = np.bincount(nearest, slopes, len(dual.points)).astype(float)
    return Placed(problem, positivity, solved, tuple(history), dual.atoms, rises)


def estimate_placed(constraints: Constraints, model: Model, tol: float, solver: Solver) -> Solved:
    refined = reference(model, tol)
    floor = refined.terms.lower_bound.overall
    if isinstance(constraints, Exact | Coefficients):
        placed = place(constraints, refined.problem, solver, floor)
    else:
        problem = on_one_island(refined.problem)
        placed = place(constraints, problem, solver, floor)
        if len(placed.rounds) == 1:
            points = placed.positivity.points
            finer = _knots_for(points, problem, solver, reachable(tol, model))
            if finer is not problem:
                placed = place(Points(points), finer, solver, floor)
    problem, p, bound = placed.problem, placed.coefficients, LowerBound(floor, floor)
    found = problem, p, problem.objective(p), bound
    return Solved(*found, solver.name, placed.rounds, refined.dual.sides)


def _knots_for(points: Floats, problem: Problem, solver: Solver, tol: float) -> Problem:
    """Refine the knots until they no longer limit the problem that has only these constraints."""
    model = problem.model
    for _ in range(_MOST_KNOT_ROUNDS):
        mesh = problem.basis.mesh
        positivity = Positivity.at_points(problem.basis, points, only=True)
        solution = Newton(tol / 1000).solve(problem, positivity)
        if solution.status != "optimal":  # so few points can let it stray
            solution = solve_with_retries(solver, problem, positivity)
        dual = dual_of(problem, positivity, solution)
        proof = gap_terms(problem, solution.coefficients, dual, tol, mesh.spacing)
        closable, own = proof.residual.closable, proof.residual.in_spline_space
        finer = refined_mesh(mesh, closable, proof.exterior, tol, mesh.spacing)
        # More knots would not shrink the solver's own error.
        if closable.sum() - own <= max(tol / 2, own) or limit_passed(model.blocks, finer):
            break
        problem = assemble(model, finer)
    return problem


def _round(problem: Problem, positivity: Positivity, solved: Floats, floor: float) -> Round:
    basis = problem.basis
    dip = violation(basis.spline(solved))
    dip = max(dip, basis.pieces(solved).moves_against(basis.mesh.domain.mode))
    return Round(
        len(basis.mesh.breaks), len(positivity.points), dip, problem.objective(solved) - floor
    )


def _checked(proposed: Any, model: Model) -> Floats:
    points = as_floats(
        [] if proposed is None else proposed, "constraints' points", MAX_POINTS
    ).ravel()
    low, high = model.domain.limits
    outside = ~((points >= low) & (points <= high) & np.isfinite(points))
    if outside.any():
        raise ValueError(
            f"constraints gave the point {points[outside][0]:g}, which is outside the support "
            f"{model.domain.limits}; give finite points within it."
        )
    return points
