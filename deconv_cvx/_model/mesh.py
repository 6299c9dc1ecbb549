"""Where the knots are.

The density lives on islands, which are runs of cells marked `inside`. In the exterior, between and
beyond them, it is exactly zero, so an empty stretch costs no coefficients however long it is.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from deconv_cvx._kernels.base import Kernel, Limits, relative_size
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import UNIFORM, Penalty, Ruler
from deconv_cvx._model.selection import SelectionFunction
from deconv_cvx._model.summary import Summary
from deconv_cvx._numerics.pooling import subdivide
from deconv_cvx._types import Floats, Indices, Mask

# A stretch that joins an island starts with at most so many cells, as most will stay empty.
_MOST_NEW_CELLS = 64
# A cell stiffens as the cube of its narrowness, so one below this share of the usual ruins a solve.
_SLIVER = 1e-3
# Steps of ρ below this in its logarithm, many to a cell, are as good as a smooth ρ.
_SMALL_STEP = 0.1
# An island needs this many cells to hold one B-spline.
_LEAST_FIRST_CELLS = 4
# Under long tails, starting coarser than this costs more rounds than it saves.
_MOST_FIRST_CELLS = 2500
# Away from the centre, a first cell may then be as wide as its distance over this.
_BODY_CELLS = 20
# Below this share of its peak, a kernel does not reach a place.
_FAINT = 1e-10


@dataclass(frozen=True, eq=False)
class Mesh:
    """The steps of `penalty` on the islands are among the `breaks`, but for slivers and ramps.

    No integral relies on that, nor on a break at the mode.
    """

    breaks: Floats
    inside: Mask
    domain: Domain
    penalty: Penalty = UNIFORM

    @cached_property
    def widths(self) -> Floats:
        return np.diff(self.breaks)

    @cached_property
    def spacing(self) -> float:
        """The usual width of a cell, where ρ is 1."""
        return float(np.median((self.widths / self.stiffness**0.2)[self.inside]))

    @cached_property
    def stiffness(self) -> Floats:
        """ρ on each cell of the islands, but for any sliver of it."""
        return self.penalty(self.breaks[:-1] + self.widths / 2)

    @cached_property
    def corners(self) -> Mask:
        """The inner breaks at which f'' may jump: the islands' ends, the steps of ρ, and a mode."""
        steps = (self.stiffness[1:] != self.stiffness[:-1]) & self.inside[1:]
        steps |= self.breaks[1:-1] == self.domain.mode
        return steps | (self.inside[1:] != self.inside[:-1])

    @property
    def support(self) -> tuple[float, float]:
        return float(self.breaks[0]), float(self.breaks[-1])

    @cached_property
    def island_ends(self) -> tuple[Indices, Indices]:
        """The indices of the breaks at which each island starts and stops."""
        change = np.diff(self.inside.astype(int), prepend=0, append=0)
        return np.flatnonzero(change > 0), np.flatnonzero(change < 0)

    @cached_property
    def gaps(self) -> tuple[Floats, Floats]:
        """The exterior before, between and after the islands; the outer two may be empty."""
        first, last = self.island_ends
        low, high = self.domain.limits
        return np.append(low, self.breaks[last]), np.append(self.breaks[first], high)

    @cached_property
    def knots(self) -> Floats:
        """Doubled at each corner, where the density need only be once differentiable."""
        repeats = np.r_[4, 1 + self.corners, 4]
        return np.repeat(self.breaks, repeats)

    def cell_of(self, x: Floats) -> Indices:
        return np.searchsorted(self.breaks[1:-1], x, "right")

    def on_islands(self, x: Floats) -> Mask:
        """Which points lie on an island, or at its end."""
        starts, stops = (self.breaks[ends] for ends in self.island_ends)
        return covered(x, starts, np.nextafter(stops, np.inf))

    def split(self, parts: Indices) -> "Mesh":
        """Divide each cell into that many equal ones, and at any steps that then have room."""
        breaks = np.union1d(subdivide(self.breaks[:-1], self.breaks[1:], parts), self.breaks[-1])
        steps = self.penalty.breaks
        usual = (self.widths / parts)[self.cell_of(steps)]
        wanted = self.on_islands(steps) & _felt(self.penalty, usual)
        steps = _with_room(steps[wanted], breaks, usual[wanted])
        return self.with_breaks(np.union1d(breaks, steps))

    def with_breaks(self, breaks: Floats) -> "Mesh":
        """The same islands, in other cells."""
        return replace(self, breaks=breaks, inside=self.inside[self.cell_of(breaks[:-1])])

    def extended(self, starts: Floats, stops: Floats, margins: Floats, spacing: float) -> "Mesh":
        """Add exterior stretches to the islands, with their margins, in cells near `spacing`."""
        if not len(starts):
            return self
        lows, highs = (end[np.searchsorted(self.gaps[1], starts, "right")] for end in self.gaps)
        # A margin that would leave a sliver of exterior takes that too.
        starts = np.where(starts - 1.5 * margins <= lows, lows, starts - margins)
        stops = np.where(stops + 1.5 * margins >= highs, highs, stops + margins)
        ruler = Ruler(self.penalty)
        starts, stops = union(starts, stops, 0)
        lengths = ruler.read(stops) - ruler.read(starts)
        spacings = np.clip(spacing, lengths / _MOST_NEW_CELLS, lengths / 3)
        breaks = np.union1d(self.breaks, even_breaks(starts, stops, spacings, self.penalty))
        left = breaks[:-1]
        was_inside = (
            self.inside[self.cell_of(left)] & (left >= self.breaks[0]) & (left < self.breaks[-1])
        )
        return replace(self, breaks=breaks, inside=was_inside | covered(left, starts, stops))


def joined(mesh: Mesh) -> Mesh:
    """The mesh with the exterior between its breaks made part of one island."""
    gap = np.flatnonzero(~mesh.inside)
    return mesh.extended(mesh.breaks[gap], mesh.breaks[gap + 1], np.zeros(len(gap)), mesh.spacing)


def shaped(mesh: Mesh) -> Mesh:
    """What a mode needs, if there is one: no gap between islands, and room for a break there."""
    mode = mesh.domain.mode
    if mode is None:
        return mesh
    starts, stops = (ends[1:-1] for ends in mesh.gaps)
    mesh = mesh.extended(starts, stops, np.zeros(len(starts)), mesh.spacing)
    if mode in mesh.breaks:
        return mesh
    cell = int(mesh.cell_of(np.array(mode)))
    nearest = cell + int(mode > mesh.breaks[cell : cell + 2].mean())
    close = abs(mesh.breaks[nearest] - mode) < _SLIVER * mesh.widths[cell]
    if close and mesh.breaks[nearest] in mesh.domain.jumps:
        return mesh
    at_end = nearest in np.concatenate(mesh.island_ends)
    fixed = at_end or (not close and mesh.corners[nearest - 1])
    return mesh.with_breaks(
        np.union1d(mesh.breaks if fixed else np.delete(mesh.breaks, nearest), mode)
    )


def _felt(penalty: Penalty, usual: Floats) -> Mask:
    """The steps that deserve a knot."""
    if not len(penalty.breaks):
        return np.zeros(0, dtype=bool)
    gaps = np.diff(penalty.breaks, prepend=-np.inf, append=np.inf)
    small = np.abs(np.diff(np.log(penalty.weights))) < _SMALL_STEP
    return ~(small & (gaps[1:] + gaps[:-1] < usual))


def _with_room(steps: Floats, breaks: Floats, usual: Floats) -> Floats:
    """The steps that leave no sliver beside a break, or beside the step before."""
    after = np.searchsorted(breaks, steps).clip(1, len(breaks) - 1)
    before = np.maximum(breaks[after - 1], np.append(-np.inf, steps[:-1]))
    return steps[np.minimum(steps - before, breaks[after] - steps) >= _SLIVER * usual]


def even_breaks(starts: Floats, stops: Floats, spacings: Floats, penalty: Penalty) -> Floats:
    """The ends of sorted stretches, the steps of ρ on them, and even breaks between those."""

    def wanted(x: Floats) -> Floats:
        return spacings[np.searchsorted(starts, x, "right") - 1] * Ruler(penalty).unit(x)

    steps = penalty.breaks
    steps = steps[covered(steps, starts, stops) & _felt(penalty, wanted(steps))]
    steps = _with_room(steps, np.union1d(starts, stops), wanted(steps))
    ends = np.unique(np.r_[starts, stops, steps])
    kept = covered(ends[:-1], starts, stops)
    low = ends[:-1][kept]
    high = ends[1:][kept]
    cells = (high - low) / wanted(low / 2 + high / 2)
    parts = np.maximum(np.ceil(cells - 1e-3), 1).astype(int)
    return np.union1d(subdivide(low, high, parts), ends)


def covered(x: Floats, starts: Floats, stops: Floats) -> Mask:
    """Which points lie in any of the stretches."""
    return np.sort(starts).searchsorted(x, "right") > np.sort(stops).searchsorted(x, "right")


def union(starts: Floats, stops: Floats, least_gap: float) -> tuple[Floats, Floats]:
    """Merge stretches that overlap, or that are within `least_gap` of each other."""
    starts, stops = np.sort(starts), np.sort(stops)
    apart = starts[1:] > stops[:-1] + least_gap
    return starts[np.append(True, apart)], stops[np.append(apart, True)]


def bump_width(lam: float, count: float, share: float = 1.0) -> float:
    """The half-width of the optimal density around a `share` of exact, equal observations."""
    return float((108 * lam * share / count) ** 0.2)


def first_mesh(model: Model, spacing: float | None = None, cells: int = 1) -> Mesh:
    """Islands that hold the data, in about `cells` or more even cells: a guess to be refined."""
    blocks, summary, domain, lam = model.blocks, model.summary, model.domain, model.effective_lam
    count = summary.informative_count
    whole = bump_width(lam, count)
    # Lengths are in the coordinate in which ρ is 1.
    ruler = Ruler(model.penalty)
    unit = model.typical_weight**0.2
    spacing = spacing or max(whole / 3, summary.spread / unit / 16)
    pad = max(1.5 * bump_width(lam, count, min(1 / count, 1)), 1.5 * spacing)
    spans = [_likely_stretches(rows, summary, domain.limits) for rows in blocks]
    middle = ruler.read(np.clip(summary.centre, *domain.limits))
    spans += [] if domain.mode is None else [np.full((2, 1), domain.mode)]
    spans += [np.tile(domain.sides.demanding.clip(*domain.limits), (2, 1))]
    starts, stops = ruler.read(np.hstack(spans))
    starts = np.append(starts, middle - whole)
    stops = np.append(stops, middle + whole)
    starts, stops = union(starts - pad, stops + pad, 4 * spacing)

    low, high = ruler.read(np.array(domain.limits))
    at_low = starts < low + 4 * spacing
    at_high = stops > high - 4 * spacing
    lengths = np.where(at_high, high, stops) - np.where(at_low, low, starts)
    spacing = min(spacing, max(lengths.sum() / cells, spacing / 4))
    in_body, spacing = spacing, max(spacing, lengths.sum() / _MOST_FIRST_CELLS)
    starts = np.where(at_low, domain.limits[0], ruler.place(starts))
    stops = np.where(at_high, domain.limits[1], ruler.place(stops))
    inner = even_breaks(
        starts, stops, np.minimum(spacing, lengths / _LEAST_FIRST_CELLS), model.penalty
    )
    breaks = np.union1d(inner, [end for end in domain.limits if np.isfinite(end)])
    mesh = Mesh(breaks, covered(breaks[:-1], starts, stops), domain, model.penalty)
    if spacing > 2 * in_body:  # the tails' coarse cells must not hide the body from the first solve
        read = ruler.read(breaks)
        distances = np.abs(middle - middle.clip(read[:-1], read[1:]))
        wanted = np.maximum(in_body, distances / _BODY_CELLS)
        mesh = mesh.split(np.where(mesh.inside, np.diff(read) / wanted, 1).clip(1, 100).astype(int))
    return shaped(_with_unseen(mesh, model.selection.sampled(), spacing))


def _with_unseen(mesh: Mesh, selection: SelectionFunction, spacing: float) -> Mesh:
    """Where little is recorded, mass costs too little to prove that there is none."""
    faint = selection.faint
    if not faint.any():
        return mesh
    starts, stops = union(selection.grid[:-1][faint], selection.grid[1:][faint], 0)
    starts = np.maximum.outer(starts, mesh.gaps[0])
    stops = np.minimum.outer(stops, mesh.gaps[1])
    starts, stops = starts[starts < stops], stops[starts < stops]
    return mesh.extended(starts, stops, 2 * spacing * Ruler(mesh.penalty).unit(starts), spacing)


def _likely_stretches(rows: Kernel, summary: Summary, limits: Limits) -> Floats:
    """Stretches that hold the likeliest true values of the rows, as (starts, stops)."""

    def nearest(ends: Any, centre: Floats | float, reach: Floats | float) -> Floats:
        """Of a very wide stretch, the part nearest a centre is enough to begin with."""
        ends = np.clip(ends, *limits)
        middle = np.clip(centre, *ends)
        return ends.clip(middle - reach, middle + reach)

    outline, precise = rows.outline, summary.informative(rows)
    # The middle half of the noise, or nearly all of it for atoms, each of which may need mass.
    margin = (0.7 if summary.blur else 1.6) * outline.widths
    core = [outline.low - margin, outline.high + margin]
    around = np.where(precise | (outline.low < outline.high), summary.centre, outline.centres)
    stretches = nearest(core, around, np.where(precise, 20, 2) * summary.spread)
    # Noise can have gaps, so where a limit or the data moved a stretch, it may have missed.
    moved = np.flatnonzero((stretches[0] > outline.centres) | (stretches[1] < outline.centres))
    lost = moved[relative_size(rows[moved], stretches[:, moved], limits) < _FAINT]
    if len(lost):
        reach = np.maximum(20 * summary.spread, 4 * outline.widths[lost])
        stretches[:, lost] = nearest(rows[lost].reach(), outline.centres[lost], reach)
    # A row too vague to place needs no island, provided that it can reach the others.
    needed, centre = precise.copy(), np.clip(summary.centre, *limits)
    if not precise.all():
        needed[~precise] = relative_size(rows[~precise], (centre, centre)) < _FAINT
    return stretches[:, needed & ~np.isnan(outline.centres)]
