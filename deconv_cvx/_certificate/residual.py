"""The dual function v on the islands, and its distance from 2λρf''.

v'' = Σ w k + μ - ν S - T, where T is from any side constraints. On each cell of a fine mesh, all
but μ is replaced by the cubic with the same four moments, which makes v a known quintic; what that
leaves out is bounded separately.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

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


class Squares(NamedTuple):
    """Integrals of r² / ρ on each fine cell, which `Residual` describes."""

    known: Floats
    unresolved: Floats
    total: Floats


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
    moments = np.zeros((4, len(widths)))
    rest = np.zeros(len(widths))
    for rows, w in weighted:
        for run, cells, each in known.of(rows):
            window = edges[cells.start : cells.stop + 1, None]
            moments[:, cells] += each @ w[run]
            smooth = PER_VARIATION * widths[cells, None] * rows[run].variation(window)
            rest[cells] += np.minimum(PER_MASS * each[0], smooth) @ np.abs(w[run])
    return moments, rest * widths**1.5


def residual(model: Model, mesh: Mesh, density: Piecewise, dual: Dual, kept: Moments) -> Residual:
    """With the load's moments on the cells of `kept`, which may be finer than the mesh."""
    fine = mesh if len(kept.edges) == len(mesh.breaks) else mesh.with_breaks(kept.edges)
    load = _load_of(model, mesh, fine, dual, kept)
    function = _DualFunction(model, mesh, fine, density, load)
    measure = function.with_slack_used() or function.with_solvers_measure()
    known, unresolved, total = map(function.in_units_of_j, measure.squares)
    end_cells = _end_cells(fine)
    return Residual(
        known=known,
        unresolved=unresolved,
        total=total,
        in_spline_space=function.in_spline_space(),
        forces=measure.forces,
        torques=measure.torques,
        dual=load.dual,
        contact=measure.contact,
        gains=load.of_rows[0, end_cells] / fine.widths[end_cells],
        mass=_recorded_mass(model, density, fine, load),
    )


class _Load(NamedTuple):
    """Σ w k - ν S - T on each fine cell, as `cubics`, and a bound on the `rest` that they omit.

    `of_rows` and `of_selection` are the moments of Σ w k and of S, for the multipliers `dual`.
    """

    cubics: Floats
    rest: Floats
    of_rows: Floats
    of_selection: Floats
    dual: Dual


def _load_of(model: Model, mesh: Mesh, fine: Mesh, dual: Dual, kept: Moments) -> _Load:
    selection = model.selection
    of_rows, rest_of_rows = loads(by_block(model.blocks, dual.rows), kept)
    of_selection, rest_of_selection = loads(selection.terms, kept)
    of_sides, variation = model.domain.sides.price(dual.sides).load(fine.breaks)
    rest_of_sides = PER_VARIATION * variation * fine.widths**2.5
    gains = of_rows - of_sides
    if all(mesh.domain.free) and mesh.inside.all():
        of_level = selection.level * np.outer([1, 0.5], fine.widths)
        dual = _balanced(dual, fine, gains, of_selection[:2] + of_level)
    rest = (rest_of_rows + abs(dual.mass) * rest_of_selection + rest_of_sides) * fine.inside
    cubics = _MOMENTS_TO_CUBIC @ (gains - dual.mass * of_selection) / fine.widths
    cubics[0] -= dual.mass * selection.level
    return _Load(cubics, rest, of_rows, of_selection, dual)


def _recorded_mass(model: Model, density: Piecewise, fine: Mesh, load: _Load) -> float:
    """∫ f S."""
    if not model.selection.selective:
        return density.total()
    continuous = float(np.sum(density.on(fine.breaks).coefficients * load.of_selection))
    at_points = sum(w @ at_masses(density, rows).sum(axis=0) for rows, w in model.selection.terms)
    return continuous + at_points


def _end_cells(mesh: Mesh) -> Indices:
    """The first and the last cell of each island."""
    return np.array(mesh.island_ends) - [[0], [1]]


class _Measure(NamedTuple):
    """What one choice of μ leaves, in the terms of `Residual`."""

    squares: Squares
    forces: Floats
    torques: Floats
    contact: Floats | float = 0.0


class _DualFunction:
    """v and r at the nodes of a grid, for the solver's μ; and what other choices of μ leave."""

    def __init__(
        self, model: Model, mesh: Mesh, fine: Mesh, density: Piecewise, load: _Load
    ) -> None:
        self.lam, self.mode = model.lam, model.domain.mode
        self.mesh, self.fine, self.density, self.load = mesh, fine, density, load
        self.grid = grid = Quadrature(fine, load.dual.points)
        self.cell, self.u = mesh.cell_of(grid.left), grid.within(mesh)
        self.owner = mesh.cell_of(fine.breaks[:-1])
        self.v, self.forces, self.torques = _integrate(grid, load.cubics, load.dual, mesh)
        self.bend = density.at(self.cell, self.u, 2)
        self.r = self.v - 2 * self.lam * grid.stiffness * self.bend
        self.squares = _squares(grid, fine, self.r, load.rest)

    def with_solvers_measure(self) -> _Measure:
        return _Measure(self.squares, self.forces, self.torques)

    def with_slack_used(self) -> _Measure | None:
        """A smoother μ where a constraint has slack, if that lowers the gap."""
        if self.mode is None:
            return self._cancelled_where_zero()
        one_island = len(self.forces[0]) == 1
        return self._straightened(self.mode) if one_island else None

    def in_units_of_j(self, squares: Floats) -> Floats:
        """Summed over each cell of the mesh."""
        return _totals(self.owner, squares, self.mesh) / (4 * self.lam)

    def in_spline_space(self) -> float:
        r, rho = self.r, self.grid.stiffness
        falling, rising = 1 - self.u, self.u
        with_r = r * falling, r * rising
        with_hats = rho * falling**2, rho * rising**2, rho * rising * falling
        products = [self._integrals(self.grid.weights * each) for each in (*with_r, *with_hats)]
        return _projected(self.mesh, np.array(products)) / (4 * self.lam)

    def _straightened(self, mode: float) -> _Measure | None:
        mesh, grid, rest = self.mesh, self.grid, self.load.rest
        wanted = 2 * self.lam * mesh.penalty(mesh.breaks) * self.density(mesh.breaks, 2)
        unknown = SLOPE_PER_NORM * rest[grid.cell] / grid.cell_width**1.5
        lines, chosen, fall = straightened(
            mesh, grid, self.load.dual, mode, self.v, wanted, unknown
        )
        torques = self.torques - fall[np.array(mesh.island_ends)]
        return self._if_it_pays(lines - self.v, rest * ~chosen[self.owner], self.forces, torques)

    def _cancelled_where_zero(self) -> _Measure | None:
        mesh, grid, cubics = self.mesh, self.grid, self.load.cubics
        roughness = self._integrals(grid.weights * (self.v - self.r) ** 2 / grid.stiffness)
        inactive = roughness < _totals(self.owner, self.squares.known, mesh) / 4
        # μ cancels the load as the mesh's own cells see it, since atoms make a finer one ragged.
        v, forces, torques = self.v, self.forces, self.torques
        if self.fine is not mesh:
            cubics = _evened(cubics, self.fine, mesh)
            v, forces, torques = _integrate(grid, cubics, self.load.dual, mesh)
        highest = (BERNSTEIN @ cubics).max(axis=0)[grid.cell]
        zeroed, chosen = cancelled_where_zero(mesh, grid, v, highest, inactive)
        if not chosen.any():
            return None
        freed = chosen[_end_cells(mesh)]
        forces = self.forces - freed * forces
        torques = self.torques - freed * torques
        return self._if_it_pays(zeroed - v, self.load.rest, forces, torques)

    def _if_it_pays(
        self, change: Floats, rest: Floats, forces: Floats, torques: Floats
    ) -> _Measure | None:
        """A change in v lowers the squares, but by parts it adds ∫ f'' change to ∫ f dμ."""
        squares = _squares(self.grid, self.fine, self.r + change, rest)
        contact = self._integrals(self.grid.weights * self.bend * change)
        cost = 4 * self.lam * max(contact.sum(), 0)
        pays = squares.total.sum() + cost < self.squares.total.sum()
        return _Measure(squares, forces, torques, contact) if pays else None

    def _integrals(self, weighted: Floats) -> Floats:
        """Over each cell of the mesh, from values at the nodes times their weights."""
        return _totals(self.cell, weighted.sum(axis=0), self.mesh)


def _evened(load: Floats, fine: Mesh, mesh: Mesh) -> Floats:
    """On each fine cell, its part of the cubic that has the load's moments on the mesh's cell."""
    owner = mesh.cell_of(fine.breaks[:-1])
    offsets = fine.breaks[:-1] - mesh.breaks[owner]
    widths = mesh.widths[owner]
    moved = transformed(
        linalg.hilbert(4) @ load * fine.widths, offsets / widths, fine.widths / widths
    )
    cubics = _MOMENTS_TO_CUBIC @ [_totals(owner, each, mesh) for each in moved] / mesh.widths
    return Piecewise.between(mesh.breaks, cubics).on(fine.breaks).coefficients


def _squares(grid: Quadrature, fine: Mesh, r: Floats, rest: Floats) -> Squares:
    # What the cubics left out is orthogonal to lines, so it meets only the curved part of r / ρ.
    q = r / grid.stiffness
    known, squares, level, tilt = (
        _totals(grid.cell, (grid.weights * values).sum(axis=0), fine)
        for values in (r * q, q**2, q, q * (2 * grid.u - 1))
    )
    curved = np.sqrt(np.maximum(squares - (level**2 + 3 * tilt**2) / fine.widths, 0))
    unresolved = rest**2 / least_weight(fine.penalty, fine.breaks[:-1], fine.breaks[1:])
    return Squares(known, unresolved, known + 2 * rest * curved + unresolved)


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
    shares = borne(moments) + np.array([dual.atoms.sum() - upper, upper])
    prices = borne(costs)
    nu = float((shares / prices).max())
    atoms = np.append(dual.atoms, np.maximum(nu * prices - shares, 0))
    return replace(dual, points=np.append(dual.points, [low, high]), atoms=atoms, mass=nu)


def _projected(mesh: Mesh, parts: Floats) -> float:
    """The squared norm of r's projection on the splines' f''.

    Each cell has a falling and a rising half of a hat, which neighbours share but at a corner.
    `parts` are r's products with the two, and then theirs with themselves and each other.
    """
    left = np.append(0, (1 + mesh.corners).cumsum())
    hats = np.append(left, left + 1)
    size = left[-1] + 2
    products, diagonal = (np.bincount(hats, pair.ravel(), size) for pair in (parts[:2], parts[2:4]))
    gram = np.array([np.where(diagonal > 0, diagonal, 1), np.bincount(left, parts[4], size)])
    return float(products @ linalg.solveh_banded(gram, products, lower=True, check_finite=False))
