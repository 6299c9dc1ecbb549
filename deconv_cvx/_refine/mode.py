"""Search for the mode of a unimodal fit. Each trial is convex, but the search is not."""

from dataclasses import replace
from functools import cache

import numpy as np

from deconv_cvx._kernels.additive import trimmed
from deconv_cvx._model.mesh import shaped
from deconv_cvx._model.model import Model
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import assemble
from deconv_cvx._parallel import Tick, silent
from deconv_cvx._refine.estimate import binned, warm_start
from deconv_cvx._refine.exchange import dense_points
from deconv_cvx._solve.newton import Newton

# The tallest so many peaks are tried, as each costs a solve.
_MOST_PEAKS = 4
# Rows are left out beyond this quantile by so many spreads.
_TAIL, _FAR = 0.005, 4
# A mode that cannot meet the side constraints costs each row this much, for each unit of the miss.
_PER_MISS = 1e3


def best_mode(model: Model, tol: float, tick: Tick = silent) -> float:
    """Try the tallest peaks of the fit without a shape, and then search around the best."""
    from scipy.optimize import minimize_scalar

    # Far rows would need most of the knots, and cost about the same wherever the mode is.
    room = _FAR * model.summary.scale * np.array([-1, 1])
    model = model.between(*model.summary.quantile([_TAIL, 1 - _TAIL]) + room)
    model = model.with_rows(tuple(trimmed(rows, model.domain.limits) for rows in model.blocks))
    warm = warm_start(model, tol, tick=tick)
    knots, free = warm.mesh, warm.density
    assert free
    few = binned(model).tangent_at(free)
    latest = free

    @cache
    def objective(mode: float) -> float:
        nonlocal latest
        domain = replace(model.domain, mode=mode)
        mesh = shaped(replace(knots, domain=domain))
        problem = assemble(replace(few, domain=domain), mesh)
        positivity = Positivity.at_points(problem.basis, dense_points(mesh.breaks))
        tick()
        newton = Newton(tol / 10, start=problem.basis.near(latest))
        p = newton.solve(problem, positivity).coefficients
        latest = problem.basis.pieces(p)
        misses = domain.sides.misses(problem.basis.side_rows @ p)
        return problem.objective(p) + _PER_MISS * model.summary.count * float(misses.sum())

    x = np.append(free.roots(1), model.domain.jumps)
    cell, u = free.locate(x)
    heights = free.at(cell, u)
    turning = np.isin(x, model.domain.jumps) | (free.at(cell, u, 2) < 0)
    peaks = np.flatnonzero(turning & (heights > 0.05 * heights.max()))
    tallest = x[peaks[np.argsort(-heights[peaks])]].tolist() or [float(x[heights.argmax()])]
    best = min(tallest[:_MOST_PEAKS], key=objective)

    first, last = knots.island_ends
    inner = knots.breaks[[first[0] + 1, last[-1] - 1]]
    low, high = np.clip(best + model.summary.spread * np.array([-0.5, 0.5]), *inner)
    if low < high:
        options = {"xatol": model.summary.spread / 200}
        found = minimize_scalar(objective, bounds=(low, high), method="bounded", options=options)
        best = float(found.x) if found.fun < objective(best) - tol / 10 else best
    return best
