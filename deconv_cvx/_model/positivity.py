"""The linear constraints and cones that stand for f ≥ 0, and for any shape."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from deconv_cvx._model.basis import Basis, diagonals_of
from deconv_cvx._types import Floats, Mask

# Points that are closer than this share of a cell would only cancel.
_CLOSEST = 3e-4
# The level step at a mode may be this share of its neighbours.
_TRACE = 1e-6
# Under a shape, the barrier favours f ≥ 0 by this much, so that it bears the load where f = 0.
_TAIL_WEIGHT = 10
# Within this many cells of the mode, all lengths count alike.
_NEAR = 20


def at_mode(basis: Basis, mode: float) -> int:
    """The k such that the B-splines' heights must rise up to k, and fall from k + 1."""
    breaks = basis.mesh.breaks
    last = len(basis.active) - 1
    if mode < breaks[1]:
        return -1 if mode == breaks[0] else 0
    if mode > breaks[-2]:
        return last if mode == breaks[-1] else last - 1
    return int(np.searchsorted(basis.knots, mode)) - 2


def levelled(basis: Basis, heights: Floats, mode: float, inwards: float = 0) -> Floats:
    """For a mode too near a free end to be a break, the end's height that puts the peak there.

    The peak may be moved `inwards` by a share of the cell.
    """
    mesh = basis.mesh
    if mode in mesh.breaks:
        return heights
    end, sign = (0, 1) if mode < mesh.breaks[1] else (-1, -1)
    unit = np.zeros(len(heights))
    x = mode + sign * inwards * mesh.widths[end]
    unit[end] = 1
    ours, its = (BSpline.construct_fast(basis.knots, c, 3)(x, 1) for c in (heights, unit))
    return heights - unit * ours / its


@dataclass(frozen=True, eq=False)
class Peak:
    """Makes starts that have the shape. `inwards` is as for `levelled`, or 0 for a flat end."""

    basis: Basis
    mode: float
    inwards: float = _CLOSEST / 3

    def spread(self, p: Floats) -> Floats:
        """Rising strictly: each positive coefficient's mass is spread back to the mode."""
        masses = self.basis.padded(p)
        distances = np.abs(self.basis.sites - self.mode)
        order = np.argsort(distances)
        # The slope levels off within the median distance, or the penalty would be huge.
        near = distances[order][np.searchsorted(masses[order].cumsum(), masses.sum() / 2)]
        falls = masses * distances / (distances**2 + near**2 + 1e-300)
        return self._density(p, falls, np.cumsum)

    def monotone(self, p: Floats) -> Floats:
        """Nearly the same density, without its heights' moves against the mode."""
        return self._density(p, np.maximum(self.basis.spline(p).c, 0), np.maximum.accumulate)

    def _density(self, p: Floats, terms: Floats, inward: Callable[[Floats], Floats]) -> Floats:
        basis, k, masses = self.basis, at_mode(self.basis, self.mode), p[self.basis.splines :]
        left = terms[: k + 1]
        right = terms[k + 1 :]
        heights = met(inward(left), inward(right[::-1])[::-1])
        p = basis.of_heights(
            levelled(basis, heights, self.mode, self.inwards) if self.inwards else heights
        )
        own, theirs = np.split(basis.mass, [basis.splines])
        return basis.normalised(np.append(p * (1 - theirs @ masses) / (own @ p or 1), masses))


def met(left: Floats, right: Floats) -> Floats:
    """The heights on the two sides of a mode, with the lower side raised to meet the other."""
    if len(left) and len(right):
        top = max(left[-1], right[0])
        left, right = (
            side / end * top if end > 0 else side
            for side, end in ((left, left[-1]), (right, right[0]))
        )
    return np.append(left, right)


def level_at(basis: Basis, mode: float) -> sparse.csr_array:
    """Two rows that together make the slope zero at the mode; none if that is an end."""
    k, heights = at_mode(basis, mode), basis.heights()
    step = (heights[1:] - heights[:-1])[max(k, 0) : k + 1]
    return sparse.vstack([step, -step], format="csr")


def height_rises(basis: Basis, mode: float) -> sparse.csr_array:
    """Rows that are non-negative if the B-splines' heights rise to the mode."""
    k, heights = at_mode(basis, mode), basis.heights()
    towards = np.sign(k - np.arange(heights.shape[0] - 1.0))
    rises = sparse.diags_array(towards, format="csr") @ (heights[1:] - heights[:-1])
    # An interior-point method needs room, so the level step may be a trace of its neighbours.
    level = level_at(basis, mode)
    near = rises[max(k - 1, 0) : k + 2]
    room = sparse.csr_array(np.full((level.shape[0], near.shape[0]), _TRACE)) @ near
    return sparse.vstack([rises, level + room], format="csr").sorted_indices()


def spaced(basis: Basis, points: Floats, mode: float) -> Floats:
    """The breaks, the points that are clear of their neighbours, and more beside the mode."""
    mesh = basis.mesh
    beside = mesh.widths[mesh.cell_of(np.array([np.nextafter(mode, -np.inf), mode]))] * [-1, 1]
    x = np.append(points, mode + np.outer(beside, [1e-3, 1e-2, 0.06]))
    fixed = np.append(mesh.breaks, mode)
    x = np.union1d(x.clip(*mesh.support), fixed)
    room = np.diff(x) / mesh.widths[mesh.cell_of(x[:-1])] > _CLOSEST
    stays = np.isin(x, fixed)
    return x[stays | (np.append(True, room) & np.append(room | ~stays[1:], True))]


def short_steps(basis: Basis, points: Floats, mode: float) -> Floats:
    """A step towards the mode within each point's cell, which stands for the slope there."""
    mesh = basis.mesh
    points = points[np.abs(points - mode) > 10 * _CLOSEST * mesh.widths[mesh.cell_of(points)]]
    cell = mesh.cell_of(points)
    step = np.sign(mode - points) * _CLOSEST * mesh.widths[cell]
    near = np.clip(points + step, mesh.breaks[cell], mesh.breaks[cell + 1])
    return np.array([near - step, near])


@dataclass(frozen=True, eq=False)
class Positivity:
    """The constraints that stand for f ≥ 0 and for any shape: `matrix @ p ≥ 0`.

    The rows are f at each of `points`, then the rise of f from `pairs[0]` to `pairs[1]`, each
    over its `norms`, and then any point masses. If `cones` is set, it gives the Bernstein
    coefficients of cubics that must be non-negative on [0, 1]. Under a shape, `peak` makes
    starts that meet every row strictly.
    """

    matrix: sparse.csr_array
    points: Floats
    norms: Floats
    cones: tuple[sparse.csr_array, ...] = ()
    pairs: Floats = field(default_factory=lambda: np.empty((2, 0)))
    peak: Peak | None = None

    @cached_property
    def diagonals(self) -> Callable[[Floats], Floats]:
        return diagonals_of(self.matrix)

    @cached_property
    def transposed(self) -> sparse.csc_array:
        return self.matrix.T

    @cached_property
    def shares(self) -> Floats:
        """The length that each row stands for, with a mean of 1.

        A barrier with these weights gives multipliers that vary smoothly where the cells do not.
        Far from the mode lengths count in proportion, or a long tail would take all the weight.
        """
        shares = np.ones(self.matrix.shape[0])
        if self.peak and self.pairs.size and len(self.points) > 1:
            lengths = np.abs(self.pairs[1] - self.pairs[0])
            lengths = np.append(_TAIL_WEIGHT * np.gradient(self.points), lengths)
            mesh, mode = self.peak.basis.mesh, self.peak.mode
            near = _NEAR * mesh.widths[mesh.cell_of(np.array(mode))]
            lengths /= near + np.abs(np.append(self.points, self.pairs.mean(axis=0)) - mode)
            shares[: len(self.norms)] = lengths / lengths.mean()
        return shares

    @classmethod
    def at_points(cls, basis: Basis, points: Floats, *, only: bool = False) -> "Positivity":
        """Constrain f at the points, and with a mode, its rise between neighbouring ones.

        A mode also brings the breaks, and more points beside itself. If `only` the given points
        are wanted, it constrains the slope at each.
        """
        low, high = basis.mesh.support
        mode = basis.mesh.domain.mode
        points = np.unique(points[(points >= low) & (points <= high)])
        if mode is None:
            matrix, norms, used = _scaled(basis.values(points))
            return cls(_with_masses(matrix, basis), points[used], norms)

        # f ≥ 0 at the ends would be enough, but far tails then load the rises too heavily.
        x = points if only else spaced(basis, points, mode)
        pairs = np.where(x[1:] <= mode, [x[:-1], x[1:]], [x[1:], x[:-1]])
        pairs = short_steps(basis, x, mode) if only else pairs
        rises = basis.values(pairs[1]) - basis.values(pairs[0])
        matrix, norms, used = _scaled(sparse.vstack([basis.values(x), rises], format="csr"))
        matrix, peak = _with_masses(matrix, basis), Peak(basis, mode)
        return cls(matrix, x[used[: len(x)]], norms, (), pairs[:, used[len(x) :]], peak)

    @classmethod
    def on_coefficients(cls, basis: Basis) -> "Positivity":
        """Non-negative coefficients, and with a mode, heights that rise to it."""
        matrix, mode = sparse.eye_array(basis.size, format="csr"), basis.mesh.domain.mode
        if mode is None:
            return cls(matrix, np.empty(0), np.empty(0))
        matrix = sparse.vstack([matrix, _scaled(height_rises(basis, mode))[0]], format="csr")
        return cls(matrix, np.empty(0), np.empty(0), peak=Peak(basis, mode, 0))

    @classmethod
    def exact(cls, basis: Basis) -> "Positivity":
        """f ≥ 0 on every cell; or with a mode, its slope towards that, and f ≥ 0 at the ends."""
        b, mesh, rest = basis.bernstein(), basis.mesh, []
        level = np.zeros(mesh.inside.sum(), dtype=bool)
        mode = mesh.domain.mode
        if mode is not None:
            left = mesh.breaks[:-1][mesh.inside]
            right = mesh.breaks[1:][mesh.inside]
            rest = [b[0][:1], b[3][-1:], level_at(basis, mode)]
            level = (left <= mode) & (mode <= right)
            towards = sparse.diags_array(np.sign(mode - (left + right) / 2), format="csr")
            d = [towards @ (b[k + 1] - b[k]) for k in range(3)]
            start, middle, stop = d  # of the slope, a parabola, which is now written as a cubic
            b = [start, (start + 2 * middle) / 3, (2 * middle + stop) / 3, stop]
            level &= mode not in mesh.domain.jumps
        # Where it must vanish at an end of its cell, the cone would have no interior.
        at_end = level | (np.diff(b[0].indptr) == 0) | (np.diff(b[3].indptr) == 0)
        parts = b if mode is None else d
        linear = sparse.vstack([*rest, *(part[at_end] for part in parts)], format="csr")
        cones = tuple(part[~at_end] for part in b)
        matrix = _with_masses(linear[np.diff(linear.indptr) > 0], basis)
        return cls(matrix, np.empty(0), np.empty(0), cones)


def _with_masses(matrix: sparse.csr_array, basis: Basis) -> sparse.csr_array:
    if basis.size == basis.splines:
        return matrix
    masses = sparse.eye_array(basis.size - basis.splines, basis.size, k=basis.splines)
    return sparse.vstack([matrix, masses], format="csr")


def _scaled(rows: sparse.csr_array) -> tuple[sparse.csr_array, Floats, Mask]:
    """The rows that are not zero, each scaled to a largest entry of 1; their norms; and which."""
    counts = np.diff(rows.indptr)
    starts = rows.indptr[:-1][counts > 0]
    norms = np.maximum.reduceat(np.abs(rows.data), starts) if len(starts) else np.empty(0)
    entries = rows.data / np.repeat(norms, counts[counts > 0])
    parts = (entries, rows.indices, np.append(starts, len(entries)))
    return sparse.csr_array(parts, shape=(len(starts), rows.shape[1])), norms, counts > 0
