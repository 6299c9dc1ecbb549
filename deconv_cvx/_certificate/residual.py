"""The dual function v on the islands, and its distance from 2λρf''.

v'' = Σ w k + μ - ν S. On each cell of a fine mesh, Σ w k is replaced by the cubic with the same
four moments, which makes v a known quintic; what that leaves out is bounded separately.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy import linalg

from deconv_cvx._certificate.dual import (
    SLOPE_PER_NORM,
    Dual,
    Quadrature,
    cancelled_where_zero,
    straightened,
)
from deconv_cvx._kernels.base import Kernel, at_masses, by_block
from deconv_cvx._model.mesh import Mesh
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import least_weight
from deconv_cvx._model.problem import Moments
from deconv_cvx._numerics.piecewise import BERNSTEIN, Piecewise
from deconv_cvx._numerics.sums import transformed
from deconv_cvx._types import Floats, Indices

# On a unit cell, the L² norm of the double integral of (measure - its cubic) is at most the
# first constant times the measure's mass, and the second times its density's total variation.
PER_MASS = 0.0241
PER_VARIATION = 0.00132
_MOMENTS_TO_CUBIC = linalg.invhilbert(4)
Squares = tuple[Floats, Floats, Floats]


@dataclass(frozen=True, eq=False)
class Residual:
    """Integrals of r² / 4λρ, for r = v - 2λρf'', on each cell of the mesh, and what goes with them.

    `known` is for the quintic, `unresolved` bounds what the cubics left out, and `total` bounds
    their sum. `in_spline_space` is for the part of r that splines on the mesh can feel.
    `forces` and `torques` multiply a density's value and slope at each island's two ends.
    `contact` joins ∫ f dμ on each cell, if a change in μ took up some of r. `gains` are
    about Σ w k at the ends, and `mass` is ∫ f S.
    """

    known: Floats
    unresolved: Floats
    total: Floats
    in_spline_space: float
    forces: Floats
    torques: Floats
    dual: Dual
    contact: Floats | float = 0.0
    gains: Floats | float = 0.0
    mass: float = 1.0

    @property
    def closable(self) -> Floats:
        """What more knots in each cell would shrink, which includes any rise in `contact`."""
        rising = np.maximum(self.contact, 0)
        return self.known + rising * max(np.sum(self.contact), 0) / (np.sum(rising) or 1)


def loads(weighted: Iterable[tuple[Kernel, Floats]], known: Moments) -> tuple[Floats, Floats]:
    """The moments of Σ w k on each cell, and a bound on the norm that they leave out."""
    edges, widths = known.edges, np.diff(known.edges)
    moments, rest = np.zeros((4, len(widths))), np.zeros(len(widths))
    for rows, w in weighted:
        for run, cells, each in known.of(rows):
            window = edges[cells.start : cells.stop + 1, None]
            moments[:, cells] += each @ w[run]
            smooth = PER_VARIATION * widths[cells, None] * rows[run].variation(window)
            rest[cells] += np.minimum(PER_MASS * each[0], smooth) @ w[run]
    return moments, rest * widths**1.5


def residual(model: Model, mesh: Mesh, density: Piecewise, dual: Dual, kept: Moments) -> Residual:
    """With the load's moments on the cells of `kept`, which may be finer than the mesh."""
    selection = model.selection
    fine = mesh if len(kept.edges) == len(mesh.breaks) else mesh.with_breaks(kept.edges)
    moments, rest = loads(by_block(model.blocks, dual.rows), kept)
    costs, unknown_costs = loads(selection.terms, kept)
    if all(mesh.domain.free) and mesh.inside.all():
        dual = _balanced(
            dual, fine, moments, costs[:2] + selection.level * np.outer([1, 0.5], fine.widths)
        )
    rest = (rest + abs(dual.mass) * unknown_costs) * fine.inside
    load = _MOMENTS_TO_CUBIC @ (moments - dual.mass * costs) / fine.widths
    load[0] -= dual.mass * selection.level

    grid = Quadrature(fine, dual.points)
    cell, u, mode = mesh.cell_of(grid.left), grid.within(mesh), model.domain.mode
    v, forces, torques = _integrate(grid, load, dual, mesh)

    bend, owner, rho = density.at(cell, u, 2), mesh.cell_of(fine.breaks[:-1]), grid.stiffness
    r = v - 2 * model.lam * rho * bend
    parts = r * (1 - u), r * u, rho * (1 - u) ** 2, rho * u**2, rho * u * (1 - u)
    products = np.array([_totals(cell, (grid.weights * part).sum(axis=0), mesh) for part in parts])
    squares = _squares(grid, fine, r, rest)
    contact: Floats | float = 0.0

    def change(by: Floats, left_out: Floats) -> tuple[Squares, Floats] | None:
        """The squares after a change in v, and by parts what it adds to ∫ f dμ; if that pays."""
        fewer = _squares(grid, fine, r + by, left_out)
        moved = _totals(cell, (grid.weights * bend * by).sum(axis=0), mesh)
        pays = fewer[2].sum() + 4 * model.lam * max(moved.sum(), 0) < squares[2].sum()
        return (fewer, moved) if pays else None

    if mode is not None and len(forces[0]) == 1:
        wanted = 2 * model.lam * mesh.penalty(mesh.breaks) * density(mesh.breaks, 2)
        unknown = SLOPE_PER_NORM * rest[grid.cell] / grid.cell_width**1.5
        lines, chosen, fall = straightened(mesh, grid, dual, mode, v, wanted, unknown)
        if found := change(lines - v, rest * ~chosen[owner]):
            (squares, contact), torques = found, torques - fall[np.array(mesh.island_ends)]
    elif mode is None:
        smooth = _totals(cell, (grid.weights * (v - r) ** 2 / rho).sum(axis=0), mesh)
        inactive = smooth < _totals(owner, squares[0], mesh) / 4
        # μ cancels the load as the mesh's own cells see it, since atoms make a finer one ragged.
        even = load if fine is mesh else _evened(load, fine, mesh)
        theirs, *at_ends = (
            (v, forces, torques) if fine is mesh else _integrate(grid, even, dual, mesh)
        )
        zeroed, chosen = cancelled_where_zero(
            mesh, grid, theirs, (BERNSTEIN @ even).max(axis=0)[grid.cell], inactive
        )
        if chosen.any() and (found := change(zeroed - theirs, rest)):
            (squares, contact), freed = found, chosen[np.array(mesh.island_ends) - [[0], [1]]]
            forces, torques = np.array([forces, torques]) - freed * np.array(at_ends)
    known, unresolved, total = (_totals(owner, each, mesh) / (4 * model.lam) for each in squares)
    ends = np.array(fine.island_ends) - [[0], [1]]
    gains, own = moments[0, ends] / fine.widths[ends], _projected(mesh, products) / (4 * model.lam)
    mass = density.total()
    if selection.selective:
        mass = float(np.sum(density.on(fine.breaks).coefficients * costs))
        mass += sum(w @ at_masses(density, rows).sum(axis=0) for rows, w in selection.terms)
    return Residual(known, unresolved, total, own, forces, torques, dual, contact, gains, mass)


def _evened(load: Floats, fine: Mesh, mesh: Mesh) -> Floats:
    """On each fine cell, its part of the cubic that has the load's moments on the mesh's cell."""
    owner = mesh.cell_of(fine.breaks[:-1])
    offsets, widths = fine.breaks[:-1] - mesh.breaks[owner], mesh.widths[owner]
    moved = transformed(
        linalg.hilbert(4) @ load * fine.widths, offsets / widths, fine.widths / widths
    )
    cubics = _MOMENTS_TO_CUBIC @ [_totals(owner, each, mesh) for each in moved] / mesh.widths
    return Piecewise.between(mesh.breaks, cubics).on(fine.breaks).coefficients


def _squares(grid: Quadrature, fine: Mesh, r: Floats, rest: Floats) -> Squares:
    """`known`, `unresolved` and `total` on each fine cell."""
    # What the cubics left out is orthogonal to lines, so it meets only the curved part of r / ρ.
    q = r / grid.stiffness
    known, squares, level, tilt = (
        _totals(grid.cell, (grid.weights * values).sum(axis=0), fine)
        for values in (r * q, q**2, q, q * (2 * grid.u - 1))
    )
    curved = np.sqrt(np.maximum(squares - (level**2 + 3 * tilt**2) / fine.widths, 0))
    unresolved = rest**2 / least_weight(fine.penalty, fine.breaks[:-1], fine.breaks[1:])
    return known, unresolved, known + 2 * rest * curved + unresolved


def _totals(cell: Indices, values: Floats, mesh: Mesh) -> Floats:
    return np.bincount(cell, values, len(mesh.inside)).astype(float)


def _integrate(
    grid: Quadrature, load: Floats, dual: Dual, mesh: Mesh
) -> tuple[Floats, Floats, Floats]:
    """v at the nodes, and the forces and torques at the islands' ends, of shape (2, islands)."""
    # Within a piece, integrate the load's Taylor series about the piece's left end.
    taylor, series = load[:, grid.cell], []
    for order in range(4):
        series.append(polynomial.polyval(grid.start, taylor, tensor=False) / (order + 1))
        taylor = taylor[1:] * np.arange(1, len(taylor))[:, None] / (order + 1)
    once = np.array(series)
    twice = once / np.arange(2, 6)[:, None]
    span, inner = grid.width / grid.cell_width, grid.offsets / grid.cell_width
    bend = grid.offsets**2 * polynomial.polyval(inner, twice, tensor=False)
    turn = grid.width * polynomial.polyval(span, once, tensor=False)
    rise = grid.width**2 * polynomial.polyval(span, twice, tensor=False)

    # Across pieces, carry the slope and the value along. Each island then gets its own line.
    stops = mesh.breaks[mesh.island_ends[1]]
    at_end = np.isin(dual.points, stops)
    piece = np.searchsorted(grid.left, dual.points[~at_end])
    kicks = np.bincount(piece, dual.atoms[~at_end], len(grid.left))
    slopes = (kicks + turn).cumsum() - turn
    steps = slopes * grid.width + rise
    values = steps.cumsum() - steps
    v = values + slopes * grid.offsets + bend

    first = np.searchsorted(grid.left, mesh.breaks[mesh.island_ends[0]])
    last = np.append(first[1:], len(grid.left)) - 1
    island = np.repeat(np.arange(len(first)), last - first + 1)
    lengths = np.add.reduceat(grid.width, first)
    x = (grid.left - grid.left[first][island] + grid.offsets) / lengths[island] - 0.5
    end_values = np.array([values[first], (values + steps)[last]])
    end_slopes = np.array([(slopes - kicks)[first], (slopes + turn)[last]])
    end_slopes[1] += np.bincount(
        np.searchsorted(stops, dual.points[at_end]), dual.atoms[at_end], len(stops)
    )

    # Clamped at both ends, the line is free, and least squares is best. A free end fixes it.
    def total(values: Floats | float) -> Floats:
        return np.add.reduceat((grid.weights / grid.stiffness * values).sum(axis=0), first)

    centre = total(x) / total(1.0)
    tilt = total(v * (x - centre[island])) / total((x - centre[island]) ** 2)
    level = total(v) / total(1.0) - tilt * centre
    for side, end in enumerate((0, -1)):
        if mesh.domain.free[side] and mesh.inside[end]:
            tilt[end] = end_slopes[side, end] * lengths[end]
            level[end] = end_values[side, end] - tilt[end] * (side - 0.5)
    outward = np.array([[-1], [1]])
    forces = outward * (end_slopes - tilt / lengths)
    torques = end_values - level - outward * tilt / 2
    return v - level[island] - tilt[island] * x, forces, torques


def _balanced(dual: Dual, fine: Mesh, moments: Floats, costs: Floats) -> Dual:
    """With two free ends, v'' must annihilate lines exactly; atoms at the ends make it so."""
    low, high = fine.support

    def borne(sums: Floats) -> Floats:
        upper = (sums[0] @ (fine.breaks[:-1] - low) + sums[1] @ fine.widths) / (high - low)
        return np.array([sums[0].sum() - upper, upper])

    upper = dual.atoms @ (dual.points - low) / (high - low)
    shares, prices = borne(moments) + np.array([dual.atoms.sum() - upper, upper]), borne(costs)
    nu = float((shares / prices).max())
    atoms = np.append(dual.atoms, np.maximum(nu * prices - shares, 0))
    return Dual(dual.rows, np.append(dual.points, [low, high]), atoms, nu)


def _projected(mesh: Mesh, parts: Floats) -> float:
    """The squared norm of r's projection on the splines' f''.

    Each cell has a falling and a rising half of a hat, which neighbours share but at a corner.
    `parts` are r's products with the two, and then theirs with themselves and each other.
    """
    left = np.append(0, (1 + mesh.corners).cumsum())
    hats, size = np.append(left, left + 1), left[-1] + 2
    products, diagonal = (np.bincount(hats, pair.ravel(), size) for pair in (parts[:2], parts[2:4]))
    gram = np.array([np.where(diagonal > 0, diagonal, 1), np.bincount(left, parts[4], size)])
    return float(products @ linalg.solveh_banded(gram, products, lower=True, check_finite=False))
