"""Add constraint points where a spline dips or slopes the wrong way, and repair what is left."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import BSpline

from deconv_cvx._model.basis import Basis
from deconv_cvx._model.mesh import Mesh
from deconv_cvx._model.positivity import Positivity, at_mode, levelled, met
from deconv_cvx._model.problem import Problem
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.pooling import subdivide
from deconv_cvx._numerics.tilting import Parts, tilted
from deconv_cvx._refine.majorise import majorised
from deconv_cvx._solve.newton import Newton
from deconv_cvx._solve.solution import Solution
from deconv_cvx._types import Floats

# A value must beat the cancelling terms by this share, to be non-negative however it is rounded.
_SAFE_SHARE = 1e-12
# Each lift is half as large again, and after so many the negative coefficients are dropped.
_LIFTS = 12
# Two or three tilts usually meet the side constraints, with this factor to spare.
_MOST_TILTS, _SPARE = 12, 100
# Each shrinks a dip sixteenfold, so these reach rounding.
_MOST_EXCHANGES = 8
# A step or two more is far cheaper than the knots that poor multipliers would call for.
_SPARE_STEPS = 5


def repaired(basis: Basis, coefficients: Floats) -> Floats:
    """A nearby density, which meets any side constraints unless these knots cannot.

    A lift moves the constraints a little, and the tilt that restores them leaves far smaller dips.
    """
    p, sides = _lifted(basis, coefficients), basis.mesh.domain.sides
    for _ in range(_MOST_TILTS):
        values = basis.side_rows @ basis.population(p)
        if sides.met_by(_SPARE * values):
            break
        p = _lifted(basis, _tilted(basis, p))
    return p


def _tilted(basis: Basis, p: Floats) -> Floats:
    domain, parts = basis.mesh.domain, Parts()
    if domain.mode is not None:
        parts = Parts(basis.splines, int(basis.active[: at_mode(basis, domain.mode) + 1].sum()) - 1)
    mass = np.append(basis.of_heights(np.ones(len(basis.active))), np.ones(len(domain.points)))
    rows, values = basis.side_rows * mass, basis.side_rows @ p
    return mass * tilted(p / mass, parts, mass, rows, domain.sides.equal, values)


def _lifted(basis: Basis, coefficients: Floats) -> Floats:
    """A nearby density: negative coefficients shrink only where, and as far as, they must."""
    p, mode = coefficients.copy(), basis.mesh.domain.mode
    if mode is not None:
        p[: basis.splines] = basis.of_heights(_with_mode(basis, basis.spline(p), mode))
    p[: basis.splines] *= shrinkage(basis.spline(p))[basis.active]
    p[basis.splines :] = np.maximum(p[basis.splines :], 0)
    return basis.normalised(p)


def slope_to_mode(basis: Basis, spline: BSpline, mode: float) -> BSpline:
    """f' before the mode and -f' after it, with f' at the mode made zero."""
    spans = spline.t[4:-1] - spline.t[1:-4]
    slopes = 3 * _rises(basis, spline, mode) / spans
    return BSpline.construct_fast(spline.t[1:-1], slopes, 2, extrapolate=False)


def _rises(basis: Basis, spline: BSpline, mode: float) -> Floats:
    return np.diff(spline.c) * np.sign(at_mode(basis, mode) - np.arange(len(spline.c) - 1))


def _with_mode(basis: Basis, spline: BSpline, mode: float) -> Floats:
    """Heights rebuilt from each end, with the slope lifted as a density's values are."""
    rises = _rises(basis, spline, mode) * shrinkage(slope_to_mode(basis, spline, mode))
    k = at_mode(basis, mode)
    first, last = np.maximum(spline.c[[0, -1]], 0)
    from_left = np.cumsum(np.append(first, rises))
    from_right = np.cumsum(np.append(last, rises[::-1]))[::-1]
    left = from_left[: k + 1]
    right = from_right[k + 1 :]
    return levelled(basis, met(left, right), mode)


def shrinkage(spline: BSpline) -> Floats:
    """A factor for each coefficient, below 1 only for negative ones, that leaves no dip."""
    t, c, degree = spline.t, spline.c, spline.k
    factors = np.ones(len(c))
    debts = np.maximum(-c, 0)
    for attempt in range(_LIFTS + 1):
        if (c * factors).min() >= 0:
            return factors
        both = BSpline.construct_fast(t, np.column_stack([c, debts]) * factors[:, None], degree)
        x = Piecewise.of(BSpline.construct_fast(t, c * factors, degree)).extrema()
        values, deficit = both(x).T
        low = (values < _SAFE_SHARE * deficit) & (deficit > 0)
        if not low.any():
            return factors
        shortfall = 2 * _SAFE_SHARE - values[low] / deficit[low]
        needed = shortfall * 1.25 * 1.5**attempt
        last = np.minimum(np.searchsorted(t, x[low], "right"), len(c)) - 1
        shrink = np.zeros(len(c))
        np.maximum.at(shrink, last[:, None] - np.arange(degree + 1), needed[:, None])
        factors *= np.where(c < 0, 1 - np.minimum(shrink, 1), 1)
    return (c >= 0).astype(float)


def extremes(spline: BSpline) -> tuple[Floats, Floats]:
    """Points that include every local minimum and maximum, and the values there."""
    x = Piecewise.of(spline).extrema()
    return x, spline(x)


def violation(spline: BSpline) -> float:
    return max(0.0, -float(extremes(spline)[1].min()))


def dense_points(breaks: Floats, per_cell: int = 2) -> Floats:
    parts = np.full(len(breaks) - 1, per_cell)
    return np.append(subdivide(breaks[:-1], breaks[1:], parts), breaks[-1])


def cuts(spline: BSpline, points: Floats, depth: float) -> Floats:
    """New points for each dip below `-depth` times the peak.

    The minimum alone would halve the distance to the true point of contact. With the points
    halfway to its neighbours, a round quarters it, and the dip shrinks sixteenfold.
    """
    x, values = extremes(spline)
    dips = x[values < -depth * values.max()]
    fence = np.unique(np.r_[x[0], points, x[-1]])
    after = np.clip(np.searchsorted(fence, dips), 1, len(fence) - 1)
    to_left = (dips + fence[after - 1]) / 2
    to_right = (dips + fence[after]) / 2
    return np.setdiff1d(np.r_[dips, to_left, to_right], points)


def exchange(
    problem: Problem,
    points: Floats,
    accuracy: float,
    allowed: float,
    start: Floats | None,
    moving: bool = True,
) -> tuple[Problem, Positivity, Solution, Floats]:
    """Add constraint points until making the spline a density raises J by at most `allowed`.

    If `moving`, the problem comes back with any tangent for S moved to the solution.
    """
    basis, cost = problem.basis, np.inf
    for _ in range(_MOST_EXCHANGES):
        positivity = Positivity.at_points(basis, _away_from_clamps(basis.mesh, points))
        newton = Newton(accuracy, start=start, spare_steps=_SPARE_STEPS)
        if moving and problem.model.selection.varies and cost == np.inf:
            problem, solution = majorised(problem, positivity, accuracy / 10, start)
            newton = replace(newton, start=solution.coefficients, duals=solution.multipliers)
        basis, solution = problem.basis, newton.solve(problem, positivity)
        start = density = repaired(basis, solution.coefficients)
        before = cost
        cost = problem.objective(density) - problem.objective(solution.coefficients)
        if not allowed < cost < 0.8 * before:
            break
        spline, mode = basis.spline(solution.coefficients), basis.mesh.domain.mode
        if mode is None:
            points = np.append(points, cuts(spline, positivity.points, 1e-13))
        else:
            points = np.append(points, cuts(slope_to_mode(basis, spline, mode), points, 1e-10))
    return problem, positivity, solution, density


def _away_from_clamps(mesh: Mesh, points: Floats) -> Floats:
    """A point beside a clamp can take any multiplier against it, which spoils the dual."""
    first, last = mesh.island_ends
    beside = np.zeros(len(mesh.inside), dtype=bool)
    beside[first] = beside[last - 1] = True
    beside[[0, -1]] &= np.logical_not(mesh.domain.free)
    cell = mesh.cell_of(points)
    return points[~beside[cell] | (points == mesh.breaks[cell])]


def repair_costs(problem: Problem, solved: Floats, density: Floats) -> Floats:
    """The rise in J from a repair, shared among the cells that dip, or slope the wrong way.

    The gap alone would not show where knots are missing: a shape's repair spreads over a whole
    side, and the proof may find no fault in an empty cell beside a clamp, where no point can go.
    """
    basis, mesh, spline = problem.basis, problem.basis.mesh, problem.basis.spline(solved)
    mode = mesh.domain.mode
    x, values = extremes(spline if mode is None else slope_to_mode(basis, spline, mode))
    wrong = np.bincount(mesh.cell_of(x), np.maximum(-values, 0), len(mesh.inside)) * mesh.widths
    cost = np.nan_to_num(problem.objective(density) - problem.objective(solved), posinf=0)
    return wrong * max(cost, 0) / (wrong.sum() or 1)
