"""The knots of a formulation, which must leave room for constraints that are yet to be added."""

from numbers import Integral
from typing import Any

import numpy as np

from deconv_cvx._certificate import budget
from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._input.arguments import whole_number
from deconv_cvx._input.columns import as_floats
from deconv_cvx._input.units import Unit
from deconv_cvx._limits import MAX_KNOTS
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.mesh import Mesh, covered, shaped
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Problem, assemble
from deconv_cvx._refine.exchange import dense_points, exchange
from deconv_cvx._refine.finish import final_problem
from deconv_cvx._refine.loop import SolvedRound, Start, limit_passed, refine
from deconv_cvx._types import Floats

# So many knots hold one B-spline between two clamped ends.
_LEAST_KNOTS = 5
# Away from the data, each cell is wider than the last by this, up to that share of the support.
_GROWTH, _WIDEST = 1.4, 1 / 40


def read_knots(knots: Any, unit: Unit | None, domain: Domain) -> int | Floats | None:
    if knots is None or isinstance(knots, Integral):
        return None if knots is None else whole_number(knots, "knots", _LEAST_KNOTS, MAX_KNOTS)
    values = as_floats(knots, "knots", MAX_KNOTS, unit, anchors=domain.limits)
    if values.ndim != 1 or not np.isfinite(values).all() or len(np.unique(values)) < _LEAST_KNOTS:
        raise ValueError(
            f"knots must be a whole number, or a vector of at least {_LEAST_KNOTS} different, "
            "finite places."
        )
    if not (np.diff(values) > 0).all():
        raise ValueError("knots must rise strictly, with none repeated; pass np.unique(knots).")
    if values[0] < domain.limits[0] or values[-1] > domain.limits[1]:
        raise ValueError(
            f"knots run from {values[0]:.6g} to {values[-1]:.6g}, beyond the support "
            f"{domain.limits}; drop those outside it, or widen it."
        )
    return values


def problem_to_extend(
    refined: SolvedRound, knots: int | Floats | None, tol: float
) -> tuple[Problem, Positivity]:
    """On the caller's knots, or else on the refined ones with every finite gap filled."""
    model, mesh = refined.problem.model, refined.problem.basis.mesh
    whole = _filled(mesh)
    if knots is None:
        if not mesh.inside.all() or len(whole.breaks) > len(mesh.breaks):
            refined = refine(model, Start(whole, 1, refined.density), tol)
        return final_problem(refined, tol, reduced=False)[:2]

    own = _on_knots(whole, np.linspace(*whole.support, knots) if isinstance(knots, int) else knots)
    limit = limit_passed(model.blocks, own)
    if limit:
        raise ValueError(f"knots would pass the limit of {limit}; give fewer.")
    try:
        problem = assemble(model, own)
    except DeconvolutionError as error:
        raise ValueError(f"knots leave a row unexplained, so extend them. {error}") from None
    accuracy, lift = budget.FINAL_SOLVE * tol, budget.FINAL_LIFT * tol
    points = dense_points(own.breaks, 4)
    problem, positivity, _, best = exchange(problem, points, accuracy, lift, None)
    return problem.balanced(best), positivity


def _on_knots(mesh: Mesh, knots: Any) -> Mesh:
    mode = mesh.domain.mode
    if mode is not None and mode not in mesh.domain.jumps and not knots[1] < mode < knots[-2]:
        raise ValueError(f"knots must have at least two on each side of the mode, at {mode:.6g}.")
    if mode in mesh.domain.jumps and mode not in knots:
        raise ValueError(f"knots must reach the end at {mode:.6g}, where the shape is tallest.")
    breaks = np.union1d(knots, [end for end in mesh.domain.limits if np.isfinite(end)])
    inside = covered(breaks[:-1], knots[:1], knots[-1:])
    return shaped(Mesh(breaks, inside, mesh.domain, mesh.penalty))


def _filled(mesh: Mesh) -> Mesh:
    """One island, whose cells widen with their distance from the former islands."""
    starts, stops = mesh.gaps
    first, last = mesh.island_ends
    after = np.append(np.nan, mesh.widths[last - 1])  # the cell that each gap comes after
    before = np.append(mesh.widths[first], np.nan)
    ends = np.where(np.isfinite(mesh.domain.limits), mesh.domain.limits, mesh.support)
    widest, breaks = _WIDEST * np.ptp(ends), [mesh.breaks, ends]
    for k in np.flatnonzero(np.isfinite(stops - starts) & (starts < stops)):
        beside = [(starts[k], 1, after[k]), (stops[k], -1, before[k])]
        beside = [each for each in beside if not np.isnan(each[2])]
        length = (stops[k] - starts[k]) / len(beside)
        breaks += [end + way * _widening(length, width, widest) for end, way, width in beside]
        breaks += [np.array([starts[k] + length])] * (len(beside) == 2)
    every = np.unique(np.concatenate(breaks))
    return Mesh(every, np.ones(len(every) - 1, dtype=bool), mesh.domain, mesh.penalty)


def _widening(length: float, beside: float, widest: float) -> Floats:
    """The inner breaks of a stretch, as distances from its end that is `beside` such a cell."""
    steps = np.arange(1, np.log(length / beside + 1) / np.log(_GROWTH) + 1 / _WIDEST + 1)
    ends = np.minimum(beside * _GROWTH**steps, max(widest, beside)).cumsum()
    last = ends.searchsorted(length)
    return ends[:last] * length / ends[last]
