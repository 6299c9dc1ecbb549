"""The multipliers, and two ways to improve the solver's μ where a constraint has slack."""

from dataclasses import dataclass, field
from math import comb

import numpy as np

from deconv_cvx._model.mesh import Mesh
from deconv_cvx._numerics.sums import EPSILON, gauss_rule
from deconv_cvx._types import Floats, Indices, Mask

# From a quintic's values at a piece's nodes to its Bernstein coefficients.
_U, _K = gauss_rule(6)[0][:, None], np.arange(6)
_BINOMIALS = [comb(5, k) for k in _K]
TO_BERNSTEIN = np.linalg.inv(_BINOMIALS * _U**_K * (1 - _U) ** (5 - _K))
# On a unit cell, what the cubics leave out has a slope of at most this times its norm's bound.
SLOPE_PER_NORM = 42


@dataclass(frozen=True, eq=False)
class Dual:
    """w for each row, the atoms that make up μ, and ν. Any such values give a valid bound.

    `rises` are the multipliers of a shape, one for each f(pairs[1]) ≥ f(pairs[0]). `sides` are
    those of the side constraints, τ.
    """

    rows: Floats
    points: Floats
    atoms: Floats
    mass: float
    pairs: Floats = field(default_factory=lambda: np.empty((2, 0)))
    rises: Floats = field(default_factory=lambda: np.empty(0))
    sides: Floats = field(default_factory=lambda: np.empty(0))

    def admissible(self, mesh: Mesh, mode: float | None) -> "Dual":
        """With a μ whose integral against every admissible density is non-negative.

        A solver may miss that by its tolerance or by a mile. Each rise becomes two atoms.
        All lie on the islands, as the bound for the exterior knows of none.
        """
        far, near = self.pairs - (np.nan if mode is None else mode)
        rises = np.maximum(self.rises, 0) * ((far * near >= 0) & (np.abs(near) <= np.abs(far)))
        rises *= mesh.on_islands(self.pairs).all(axis=0)
        points = np.append(self.points, self.pairs)
        atoms = np.r_[np.maximum(self.atoms, 0), -rises, rises]
        kept = mesh.on_islands(points)
        sides = mesh.domain.sides.admissible(self.sides)
        return Dual(self.rows, points[kept], atoms[kept], self.mass, sides=sides)


class Quadrature:
    """The island cells of a mesh, cut at μ and at the steps of ρ, with six Gauss nodes a piece."""

    def __init__(self, fine: Mesh, points: Floats) -> None:
        cuts = np.unique(np.r_[fine.breaks, points, fine.penalty.breaks.clip(*fine.support)])
        inside = fine.inside[fine.cell_of(cuts[:-1])]
        self.left = cuts[:-1][inside]
        self.width = np.diff(cuts)[inside]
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


def cancelled_where_zero(
    mesh: Mesh, grid: Quadrature, v: Floats, loads: Floats, wanted: Mask
) -> tuple[Floats, Mask]:
    """Where the density is zero, let μ be a density too, and v vanish.

    A solver's μ is a few atoms, whose sawtooth in v would need fine knots all along an empty
    stretch. But where the load Σ w k - ν S is negative, μ may simply cancel it. A cubic on the
    first and the last cell joins that to the rest, if its bend and any kink leave μ non-negative.

    A new v at the grid's nodes, and the cells that changed, which are among those `wanted`.

    `loads` bound the load from above on each of the grid's pieces.
    """
    cell, count, h = mesh.cell_of(grid.left), len(mesh.inside), mesh.widths
    highest = np.full(count, -np.inf)
    np.maximum.at(highest, cell, loads)
    able = wanted & mesh.inside & (highest < 0)
    able[[0, -1]] &= np.logical_not(mesh.domain.free)
    if not able.any():
        return v, able

    # At each break: v, and its slope just before and just after, less any rounding.
    b = TO_BERNSTEIN @ v
    value, before, after = np.zeros((3, count + 1))
    first, last = _outer_pieces(cell)
    rounding = _rounding_of(v)
    slope_at_start = 5 * (b[1] - b[0]) - rounding
    slope_at_stop = 5 * (b[5] - b[4]) + rounding
    value[cell[first]] = b[0, first]
    before[cell[last] + 1] = (slope_at_stop / grid.width)[last]
    after[cell[first]] = (slope_at_start / grid.width)[first]
    # At an island's end nothing is left to join.
    ends = np.concatenate(mesh.island_ends)
    value[ends] = before[ends] = after[ends] = 0
    values = np.array([value[:-1], value[1:]])
    slopes = np.maximum(np.array([before[:-1], -after[1:]]) * h, -2 * values)
    # A join is the cubic from v's value and slope at one end of a cell to zeros at the other.
    # Its v'' is a line, so is least at one of those ends.
    bend_at_start = -6 * values - 4 * slopes
    bend_at_zeros = 6 * values + 2 * slopes
    bends = np.minimum(bend_at_start, bend_at_zeros) / h**2
    # One cell may hold both joins, so each has half of the room to bend.
    enters, leaves = able & (2 * bends >= highest)

    chosen = _since(enters, able) & _since(leaves[::-1], able[::-1])[::-1]
    joined = ~np.array([np.append(False, chosen[:-1]), np.append(chosen[1:], False)])
    values, slopes = ((each * joined)[:, None, cell] for each in (values, slopes))
    from_left = grid.within(mesh)
    u = np.array([from_left, 1 - from_left])
    joins = ((values * (1 + 2 * u) + slopes * u) * (1 - u) ** 2).sum(axis=0)
    return np.where(chosen[cell], joins, v), chosen


def _outer_pieces(cell: Indices) -> tuple[Mask, Mask]:
    """Which pieces are the first of their cell, and which the last."""
    changes = cell[1:] != cell[:-1]
    return np.append(True, changes), np.append(changes, True)


def _rounding_of(v: Floats) -> Floats:
    """A generous bound on the rounding in v's slope on each piece, in the piece's own variable."""
    return 1e4 * EPSILON * np.abs(v).max(axis=0)


def _since(events: Mask, runs: Mask) -> Mask:
    """The cells of each run from its first event on."""
    seen = events.cumsum()
    return seen > np.maximum.accumulate(seen * ~runs)


def straightened(
    mesh: Mesh,
    grid: Quadrature,
    dual: Dual,
    mode: float,
    v: Floats,
    wanted: Floats,
    unknown: Floats,
) -> tuple[Floats, Mask, Floats]:
    """Under a shape, let μ take up the residual on cells where it has slack.

    μ is admissible if M, its mass between the mode and x, is non-negative at every x. A solver's μ
    is a few atoms, whose sawtooth in v would need fine knots all along a far tail. But M is large
    there, so v can be replaced by a broken line near 2λρf'', and M then moves by the change in v'.

    A new v at the grid's nodes; the cells on which it is a line; and its fall at each break.

    The lines aim for `wanted` at the breaks. `unknown` bounds the error in v' on each piece.
    """
    cell = mesh.cell_of(grid.left)
    u = grid.within(mesh)
    count = len(mesh.inside)
    side = np.where(grid.left >= mode, 1, -1)
    mass = _mass_from_mode(dual, grid, mode)
    # A quintic's slope lies between the least and the greatest of its Bernstein coefficients.
    bernstein = TO_BERNSTEIN @ v
    steepest = (5 * side * np.diff(bernstein, axis=0)).max(axis=0)
    room = mass - (steepest + _rounding_of(v)) / grid.width - unknown
    around = (mesh.breaks[:-1] < mode) & (mode < mesh.breaks[1:])

    def bears(ends: Floats) -> Mask:
        """The cells that can bear every line between these choices of values at the breaks."""
        slopes = (ends[:, None, cell + 1] - ends[None, :, cell]) / mesh.widths[cell]
        able = room + (side * slopes).min(axis=(0, 1)) > 0
        return mesh.inside & ~around & (np.bincount(cell, ~able, count) == 0)

    def joining(values: Floats) -> Floats:
        return values[cell] * (1 - u) + values[cell + 1] * u

    least = np.full(count, np.inf)
    np.minimum.at(least, cell, mass)
    weights = grid.weights / grid.stiffness
    excess, sizes = (
        np.bincount(cell, (weights * f).sum(axis=0), count).astype(float)
        for f in (v - joining(wanted), 1)
    )
    fall = _offsets(mesh, np.where(bears(wanted[None]), least, 0), excess, sizes)

    kept = np.zeros(count + 1)
    first, last = _outer_pieces(cell)
    kept[cell[last] + 1] = bernstein[-1, last]
    kept[cell[first]] = bernstein[0, first]
    # Each end of a cell keeps its value or takes the wanted one, as its neighbour decides.
    chosen = bears(np.array([kept - fall, wanted]))
    values = np.where(np.append(False, chosen) & np.append(chosen, False), wanted, kept - fall)
    return np.where(chosen[cell], joining(values), v - joining(fall)), chosen, fall


def _offsets(mesh: Mesh, slack: Floats, excess: Floats, weights: Floats) -> Floats:
    """A broken line whose slope is within each cell's `slack`, and that is level where it has none.

    There it is v's mean excess, which a solver's small errors make large far from the data.
    """
    (first, *_), (*_, last) = mesh.island_ends
    rises = slack * mesh.widths
    rises[[first, last - 1]] = 0
    readings = np.append(0, rises.cumsum())
    run = (rises > 0).cumsum()
    level = (rises == 0) & mesh.inside
    _, starts, run = np.unique(run[level], return_index=True, return_inverse=True)
    means = np.bincount(run, excess[level]) / np.bincount(run, weights[level])
    free = mesh.inside[[0, -1]] & mesh.domain.free
    means[[0, -1]] *= ~free
    places = readings[:-1][level][starts]
    steps = np.append(0, np.clip(np.diff(means), -np.diff(places), np.diff(places)).cumsum())
    # v must vanish at a free end.
    shift = -steps[[0, -1]][free] if free.any() else np.median(means - steps, keepdims=True)
    if np.ptp(shift) > EPSILON * np.abs(steps).sum():
        return np.zeros(len(readings))
    return np.interp(readings, places, steps + shift[0])


def _mass_from_mode(dual: Dual, grid: Quadrature, mode: float) -> Floats:
    """M on each piece. Of the atom at the mode, each side takes only what it needs."""
    result = np.zeros(len(grid.left))
    for sign, pieces in (1, grid.left >= mode), (-1, grid.left < mode):
        beyond = sign * dual.points > sign * mode
        places, where = np.unique(sign * dual.points[beyond], return_inverse=True)
        sums = np.append(0, np.bincount(where, dual.atoms[beyond]).cumsum())
        passed = np.searchsorted(places, sign * grid.left[pieces], "right" if sign > 0 else "left")
        result[pieces] = sums[passed] - sums.min()
    return result
