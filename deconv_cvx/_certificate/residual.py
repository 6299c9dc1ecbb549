"""The dual function v on the islands, and its distance from 2λρf''.

v'' = Σ w k + μ - ν. On each cell of a fine mesh, Σ w k is replaced by the cubic with the same
four moments, which makes v a known quintic; what that leaves out is bounded separately.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import polynomial
from scipy import linalg

from deconv_cvx._model.mesh import Mesh
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import least_weight
from deconv_cvx._model.pieces import Pieces
from deconv_cvx._noise.sums import gauss_rule
from deconv_cvx._rows.blocks import Blocks, by_block
from deconv_cvx._types import Floats, Indices

# On a unit cell, the L² norm of the double integral of (measure - its cubic) is at most the
# first constant times the measure's mass, and the second times its density's total variation.
PER_MASS = 0.0241
PER_VARIATION = 0.00132
_MOMENTS_TO_CUBIC = linalg.invhilbert(4)


@dataclass(frozen=True, eq=False)
class Dual:
    """w for each row, the pushes that make up μ, and ν. Any such values give a valid bound.

    `rises` are the multipliers of a shape, one for each f(pairs[1]) ≥ f(pairs[0]).
    """

    rows: Floats
    points: Floats
    pushes: Floats
    mass: float
    pairs: Floats = field(default_factory=lambda: np.empty((2, 0)))
    rises: Floats = field(default_factory=lambda: np.empty(0))

    def admissible(self, mesh: Mesh, mode: float | None) -> "Dual":
        """With a μ whose integral against every admissible density is non-negative.

        A solver may miss that by its tolerance or by a mile. Each rise becomes two pushes.
        All lie on the islands, as the bound for the exterior knows of none.
        """
        far, near = self.pairs - (np.nan if mode is None else mode)
        rises = np.maximum(self.rises, 0) * ((far * near >= 0) & (np.abs(near) <= np.abs(far)))
        rises *= mesh.on_islands(self.pairs).all(axis=0)
        points = np.append(self.points, self.pairs)
        pushes, kept = np.r_[np.maximum(self.pushes, 0), -rises, rises], mesh.on_islands(points)
        return Dual(self.rows, points[kept], pushes[kept], self.mass)


@dataclass(frozen=True, eq=False)
class Residual:
    """Integrals of r² / ρ, for r = v - 2λρf'', on each cell of the mesh, and what goes with them.

    `known` is for the quintic, `unresolved` bounds what the cubics left out, and `total` bounds
    their sum. `in_spline_space` is for the part of r that splines on the mesh can feel.
    `forces` and `torques` multiply a density's value and slope at each island's two ends.
    """

    known: Floats
    unresolved: Floats
    total: Floats
    in_spline_space: float
    forces: Floats
    torques: Floats
    dual: Dual


def loads(blocks: Blocks, multipliers: Floats, edges: Floats) -> tuple[Floats, Floats]:
    """The moments of Σ w k on each cell, and a bound on the norm that they leave out."""
    widths = np.diff(edges)
    moments, rest = np.zeros((4, len(widths))), np.zeros(len(widths))
    for rows, w in by_block(blocks, multipliers):
        for run, cells in rows.windows(edges):
            window = edges[cells.start : cells.stop + 1, None]
            each = rows[run].moments(window)
            moments[:, cells] += each @ w[run]
            smooth = PER_VARIATION * widths[cells, None] * rows[run].variation(window)
            rest[cells] += np.minimum(PER_MASS * each[0], smooth) @ w[run]
    return moments, rest * widths**1.5


def residual(model: Model, mesh: Mesh, fine: Mesh, density: Pieces, dual: Dual) -> Residual:
    moments, rest = loads(model.blocks, dual.rows, fine.breaks)
    rest *= fine.inside
    if all(mesh.domain.free) and mesh.inside.all():
        dual = _balanced(dual, fine, moments)
    load = _MOMENTS_TO_CUBIC @ moments / fine.widths
    load[0] -= dual.mass
    grid = _Grid(fine, dual.points)
    v, forces, torques = _integrate(grid, load, dual, mesh)

    cell = mesh.cell_of(grid.left)
    u = grid.within(mesh)
    r = v - 2 * model.lam * grid.stiffness * density.at(cell, u, 2)

    def on_fine_cells(values: Floats) -> Floats:
        return _totals(grid.cell, (grid.weights * values).sum(axis=0), fine)

    # What the cubics left out is orthogonal to lines, so it meets only the curved part of r / ρ.
    q = r / grid.stiffness
    known, squares, level, tilt = map(on_fine_cells, (r * q, q**2, q, q * (2 * grid.u - 1)))
    curved = np.sqrt(np.maximum(squares - (level**2 + 3 * tilt**2) / fine.widths, 0))
    unresolved = rest**2 / least_weight(mesh.penalty, fine.breaks[:-1], fine.breaks[1:])
    owner, rho = mesh.cell_of(fine.breaks[:-1]), grid.stiffness
    parts = r * (1 - u), r * u, rho * (1 - u) ** 2, rho * u**2, rho * u * (1 - u)
    products = np.array([_totals(cell, (grid.weights * part).sum(axis=0), mesh) for part in parts])
    return Residual(
        known=_totals(owner, known, mesh),
        unresolved=_totals(owner, unresolved, mesh),
        total=_totals(owner, known + 2 * rest * curved + unresolved, mesh),
        in_spline_space=_projected(mesh, products),
        forces=forces,
        torques=torques,
        dual=dual,
    )


def _totals(cell: Indices, values: Floats, mesh: Mesh) -> Floats:
    return np.bincount(cell, values, len(mesh.inside)).astype(float)


class _Grid:
    """The island cells of a mesh, cut at μ and at the steps of ρ, with six Gauss nodes a piece."""

    def __init__(self, fine: Mesh, points: Floats) -> None:
        cuts = np.unique(np.r_[fine.breaks, points, fine.penalty.breaks.clip(*fine.support)])
        inside = fine.inside[fine.cell_of(cuts[:-1])]
        self.left, self.width = cuts[:-1][inside], np.diff(cuts)[inside]
        self.cell = fine.cell_of(self.left)
        nodes, weights = gauss_rule(6)
        self.offsets = nodes[:, None] * self.width
        self.weights = weights[:, None] * self.width
        self.stiffness = fine.penalty(self.left)
        self.u = self.within(fine)
        self.cell_width = fine.widths[self.cell]
        self.start = (self.left - fine.breaks[self.cell]) / self.cell_width

    def within(self, mesh: Mesh) -> Floats:
        """The nodes in the local variable of the mesh's cells."""
        cell = mesh.cell_of(self.left)
        return (self.left - mesh.breaks[cell] + self.offsets) / mesh.widths[cell]


def _integrate(grid: _Grid, load: Floats, dual: Dual, mesh: Mesh) -> tuple[Floats, Floats, Floats]:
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
    kicks = np.bincount(piece, dual.pushes[~at_end], len(grid.left))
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
        np.searchsorted(stops, dual.points[at_end]), dual.pushes[at_end], len(stops)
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


def _balanced(dual: Dual, fine: Mesh, moments: Floats) -> Dual:
    """With two free ends, v'' must annihilate lines exactly; pushes at the ends make it so."""
    low, high = fine.support
    length = high - low
    upper = (
        moments[0] @ (fine.breaks[:-1] - low)
        + moments[1] @ fine.widths
        + dual.pushes @ (dual.points - low)
    ) / length
    shares = np.array([moments[0].sum() + dual.pushes.sum() - upper, upper])
    points, pushes = (
        np.append(dual.points, [low, high]),
        np.append(dual.pushes, shares.max() - shares),
    )
    return Dual(dual.rows, points, pushes, 2 * shares.max() / length)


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
