"""Where the next round's knots go: into the cells and the stretches that hold most of the gap."""

import numpy as np

from deconv_cvx._certificate import budget
from deconv_cvx._certificate.bound import parts_needed
from deconv_cvx._certificate.exterior import Exterior, allowed_outside
from deconv_cvx._model.mesh import Mesh, shaped, union
from deconv_cvx._model.penalty import Ruler
from deconv_cvx._types import Floats, Indices, Mask

# A cell is split into at most so many, as the residual on coarse knots is a poor guide.
MOST_PARTS = 3
# A cell beside a split one is kept within this ratio of its width.
_GRADE = 2.1
# A cell that needs barely more than a whole number of parts does not get another.
_SLACK = 0.15
# Of a stretch longer than the first number of cells, only the second around its peak are taken.
_LONG, _AROUND_PEAK = 500, 8


def refined_mesh(
    mesh: Mesh, squares: Floats, outside: Exterior, tol: float, spacing: float
) -> Mesh:
    """Split the cells, and take in the exterior stretches, that hold too much of the gap."""
    wanted = outside.squares > allowed_outside(mesh, tol)
    wanted &= np.isfinite(outside.stops - outside.starts)
    parts = _parts(mesh, np.nan_to_num(squares, posinf=0), tol, grows=bool(wanted.any()))
    if mesh.domain.mode is None and wanted.any():
        wanted[wanted] = _worth_taking(outside, wanted, mesh, spacing)
    starts, stops = outside.starts[wanted], outside.stops[wanted]
    # Where nothing could be proved, the density may want to go further.
    reach = 2 * spacing * Ruler(mesh.penalty).unit(starts)
    margins = np.isinf(outside.squares[wanted]) * reach
    return shaped(mesh.split(parts).extended(starts, stops, margins, spacing))


def _parts(mesh: Mesh, squares: Floats, tol: float, grows: bool) -> Indices:
    """Into how many each cell is split. If an island `grows`, a small residual can wait."""
    total = squares.sum()
    if not total > (budget.KNOTS_TRIGGER * tol if grows else 0):
        return np.ones(len(squares), dtype=int)
    aim = min(budget.KNOTS_AIM * tol, total / 2)
    within_one_round = total / MOST_PARTS**4 / 4
    needed = parts_needed(squares, max(aim, within_one_round))
    parts = np.ceil(needed - _SLACK).clip(1, MOST_PARTS).astype(int)
    return _graded(mesh, parts)


def _graded(mesh: Mesh, parts: Indices) -> Indices:
    """A wide cell beside narrow ones costs little while it is empty, but much once it is not."""
    widths = mesh.widths / mesh.stiffness**0.2
    for _ in range(2):
        new = np.pad(np.where(parts > 1, widths / parts, np.inf), 1, constant_values=np.inf)
        least = np.ceil(widths / np.minimum(new[:-2], new[2:]) / _GRADE) * mesh.inside
        parts = np.maximum(parts, least.clip(1, MOST_PARTS).astype(int))
    return parts


def _worth_taking(outside: Exterior, wanted: Mask, mesh: Mesh, spacing: float) -> Mask:
    """A vague row calls for mass all over a long stretch, but a little at the peak satisfies it.

    If the peak is a plateau, its end that is nearest to the present knots is taken.
    """
    ruler = Ruler(mesh.penalty)
    distances = np.abs(outside.starts[wanted] - np.mean(mesh.support))
    starts, stops = (ruler.read(end[wanted]) / spacing for end in (outside.starts, outside.stops))
    taken = np.ones(len(starts), dtype=bool)
    gains = outside.gains[wanted]
    runs = np.array(union(starts, stops, 0))
    for low, high in runs.T[runs[1] - runs[0] > _LONG]:
        run = np.flatnonzero((starts >= low) & (stops <= high))
        plateau = run[gains[run] == gains[run].max()]
        peak = plateau[distances[plateau].argmin()]
        first = starts[peak] - _AROUND_PEAK
        last = stops[peak] + _AROUND_PEAK
        taken[run] = (stops[run] > first) & (starts[run] < last)
    return taken
