"""How much a density could gain by putting mass between the islands, or beyond them.

It uses the two inequalities of `errors`, on windows of width δ.
Mass costs ν S + T. If δ is wide enough for that cost to outweigh the ∫φ terms, the gain from the
data and from an island end's force and torque is at most a multiple of ‖φ''‖, like a residual's.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from deconv_cvx._certificate import budget
from deconv_cvx._certificate.errors import SLOPE, VALUE
from deconv_cvx._certificate.residual import Residual
from deconv_cvx._kernels.base import Blocks, by_block, windows
from deconv_cvx._model.mesh import Mesh
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import Ruler, least_weight
from deconv_cvx._model.selection import SelectionFunction
from deconv_cvx._model.sides import Price
from deconv_cvx._numerics.iteration import bisect
from deconv_cvx._types import Floats, Mask

# Past the first number of stretches, only the second with the most gain are still split.
_MOST_STRETCHES, _AT_PEAK = 20_000, 8
# Each pass reaches ten times further out, so these cover all floats.
_MOST_PASSES = 300


@dataclass(frozen=True, eq=False)
class Exterior:
    """Stretches that tile the exterior, each with a squared norm; infinite if none is proved.

    `gains` bound what a unit of mass earns there from the data, less T; that only steers islands.
    `premium` was added to the price of mass, and so joins the gap: a competitor has ∫φS = 1.
    """

    starts: Floats
    stops: Floats
    squares: Floats
    gains: Floats
    premium: float


def allowed_outside(mesh: Mesh, tol: float) -> float:
    """The share of the tolerance that one exterior stretch may take."""
    return tol * budget.EXTERIOR_STRETCH / (1 + len(mesh.island_ends[0]) / 5)


def exterior(model: Model, mesh: Mesh, residual: Residual, tol: float, finest: float) -> Exterior:
    """Bisect stretches, down to `finest`, until each is within its share of `tol`.

    Where the data would nearly pay for mass, as a vague row can, its price is raised.
    """
    blocks, selection, premium = model.blocks, model.selection, budget.PREMIUM * tol
    price = model.domain.sides.price(residual.dual.sides)
    pending = _beside_islands(mesh, residual, premium, selection, price)
    ruler, nu = Ruler(mesh.penalty), residual.dual.mass
    nearly = nu - abs(nu) / 2

    def examine(cells: Floats, _: bool) -> tuple[Floats, Mask, Mask]:
        starts, stops, forces, torques = cells
        heights, masses = _envelope(blocks, residual.dual.rows, starts, stops)
        least, most = price.bounds(starts, stops)
        heights -= least
        masses += forces
        recorded = selection.floor(starts, stops)
        gains = heights / recorded.clip(1e-100)
        window = _window(masses, torques, (nu + premium * (gains > nearly)) * recorded - heights)
        fits = np.isfinite(window) & (window <= stops - starts)
        window[~fits] = 0
        from_value = VALUE * masses * window**1.5
        from_slope = SLOPE * torques * window**0.5
        norms = from_value + from_slope
        stiffness = 4 * model.lam * least_weight(mesh.penalty, starts, stops)
        squares = np.where(fits, norms**2 / stiffness, np.inf)

        split = (squares > allowed_outside(mesh, tol)) & (forces + torques == 0)
        split &= nu + most > 0  # or mass would pay in every part of it
        split &= ruler.read(stops) - ruler.read(starts) > 1.01 * finest  # as many equal it
        if len(starts) > _MOST_STRETCHES:  # only the peak is still worth finding
            split[np.argsort(-gains)[_AT_PEAK:]] = False
        return np.vstack([cells, squares, gains]), np.ones_like(split), split

    if not pending.size:
        return Exterior(pending[0], pending[0], pending[0], pending[0], 0.0)
    found = bisect(examine, pending, _MOST_PASSES, partial(_cuts, mesh, finest))
    starts, stops, _, _, squares, gains = found
    return Exterior(starts, stops, squares, gains, premium * bool((gains > nearly).any()))


def _cuts(mesh: Mesh, finest: float, starts: Floats, stops: Floats) -> Floats:
    """Three cuts in each stretch: even ones, or ever further apart towards infinity."""
    low, high = mesh.support
    steps = np.array([[1.0], [2.0], [3.0]])
    with np.errstate(invalid="ignore"):
        even = starts + (stops - starts) * steps / 4
        right = starts + np.maximum(starts - high, finest) * steps**2
        left = stops - np.maximum(low - stops, finest) * steps[::-1] ** 2
    return np.select([np.isinf(stops), np.isinf(starts)], [right, left], even)


def _window(masses: Floats, torques: Floats, cost: Floats | float) -> Floats:
    """The δ with 2 mass / δ + 2 torque / δ² = cost."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(cost > 0, (masses + np.sqrt(masses**2 + 2 * cost * torques)) / cost, np.inf)


def _beside_islands(
    mesh: Mesh, residual: Residual, premium: float, selection: SelectionFunction, of_sides: Price
) -> Floats:
    """Each gap as a stretch beside each island, to bear its force and torque, and one between."""
    first, last = mesh.island_ends
    forces, torques = np.maximum(residual.forces, 0), np.abs(residual.torques)
    lengths = mesh.breaks[last] - mesh.breaks[first]
    ends = mesh.breaks[np.array([first, last])]
    recorded = selection(ends)
    price = residual.dual.mass * recorded + of_sides(ends)
    spare = price - residual.gains
    costs = np.where(np.abs(spare) < price / 100, np.maximum(spare, 0) + premium * recorded, price)
    needed = np.minimum(3 * _window(forces, torques, costs), lengths)
    reach = np.maximum(needed, mesh.widths[[first, last - 1]])

    starts, stops = mesh.gaps
    gap = starts < stops
    starts, stops = starts[gap], stops[gap]
    # The end at a gap's start is the right one of the island before it.
    after = np.array([np.append(0, part[1])[gap] for part in (reach, forces, torques)])
    before = np.array([np.append(part[0], 0)[gap] for part in (reach, forces, torques)])
    # In a short gap the two stretches share all of it, so that no sliver is left between them.
    short = 1.5 * (after[0] + before[0]) > stops - starts
    with np.errstate(invalid="ignore"):
        share = after[0] / (after[0] + before[0])
        middle = np.where(share < 1, starts + (stops - starts) * share, stops)
    left = np.where(short, middle, starts + after[0])
    right = np.where(short, middle, stops - before[0])
    between = [left, right, np.zeros(len(left)), np.zeros(len(left))]
    stretches = np.hstack([[starts, left, *after[1:]], between, [right, stops, *before[1:]]])
    starts, stops, forces, torques = stretches
    return stretches[:, (starts < stops) | (forces + torques > 0)]


def _envelope(blocks: Blocks, multipliers: Floats, starts: Floats, stops: Floats) -> Floats:
    """Σ w k on each stretch, bounded by a height plus a mass."""
    result = np.zeros((2, len(starts)))
    order = np.argsort(starts)
    edges = np.append(starts[order], stops.max())
    for rows, w in by_block(blocks, np.maximum(multipliers, 0)):
        for run, cells in windows(rows, edges):
            near = order[cells]
            result[:, near] += (
                np.array(rows[run].envelope(starts[near, None], stops[near, None])) @ w[run]
            )
    return result
