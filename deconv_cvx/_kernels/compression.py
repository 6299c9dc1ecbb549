"""Quicker routes for very many rows of one law: bins, and likelihoods by cubics.

In each coordinate in which rows differ (value, scale, length), a bin gets the two-point Gauss rule
of its rows. The nodes are the corners that those make, weighted by linear interpolation.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from deconv_cvx._kernels.additive import (
    AdditiveKernel,
    DensityKernel,
    IntervalKernel,
    ValueKernel,
    is_convolution,
)
from deconv_cvx._kernels.base import Kernel, at_masses, has_atoms, likelihoods, windows
from deconv_cvx._kernels.counts import CountKernel
from deconv_cvx._kernels.laws import TabulatedLaw
from deconv_cvx._kernels.patches import smooth_rows
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.pooling import Pools, bin_of, bin_sums, centred, gauss_corners
from deconv_cvx._types import Floats, Indices

# Chebyshev's points for a cubic.
CUBIC_NODES = np.array([0, 0.25, 0.75, 1])
# The worst error in interpolating (u - a)₊^p / p! at those nodes, for p = 0 to 3 and any a.
WORST_ERRORS = np.array([1.02, 0.085, 0.0073, 0.00178])
_TO_POWERS = np.linalg.inv(np.vander(CUBIC_NODES, increasing=True))
# Interpolating pays only past so many rows in all, and the second number in a bin.
_FEW_ROWS = 300
_CROWDED_BIN = 6
# An interpolated likelihood may err by this share, a hundredth of a row's tolerance.
_CUBIC_ACCURACY = 1e-8


@dataclass(frozen=True, eq=False)
class Binned:
    """`rows` fill bins of the given `sizes`, and `nodes` has as many rows for each bin.

    Its methods are for shifts of one kernel.
    """

    rows: Any
    sizes: Indices
    nodes: Any

    def spread(self, w: Floats) -> Floats:
        """The rows' multipliers, linear in each bin, with the nodes' sum and first moment."""
        rows = self.rows
        sizes = self.sizes
        pairs = w.reshape(-1, 2)
        first, mean, deviations = centred(rows.low, rows.weight, sizes)
        levers = self.nodes.low.reshape(-1, 2) - first[:, None] - mean[:, None]
        slope = (pairs * levers).sum(axis=1) / bin_sums(rows.weight * deviations**2, sizes)
        level = pairs.sum(axis=1) / bin_sums(rows.weight, sizes)
        return rows.weight * (np.repeat(level, sizes) + np.repeat(slope, sizes) * deviations)

    def difference_norm(self, spread: Floats, w: Floats) -> float:
        """A bound on ‖D * noise‖, where D'' = exact atoms - node atoms, and D = 0 between bins."""
        starts = np.repeat(self.sizes.cumsum() - self.sizes, 2)
        stops = starts + np.repeat(self.sizes, 2)
        places = np.clip(np.searchsorted(self.rows.low, self.nodes.low), starts, stops)
        steps = np.append(np.diff(np.insert(self.rows.low, places, self.nodes.low)), 0)
        sizes = self.sizes + 2
        ends = sizes.cumsum() - 1
        steps[ends] = 0
        rises = np.insert(spread, places, -w).cumsum() * steps
        right = rises.cumsum()
        left = right - rises
        # Convolving cannot increase a norm.
        squares = left**2 + left * right + right**2  # three times a line's mean square
        plain = float(np.sqrt(steps @ squares / 3))
        variation = total_variation(self.rows) / self.rows.scale[0]
        if np.isinf(variation):
            return plain
        # By parts, D * g = E * g' for E = ∫D in each bin, plus g times what E has left at the end.
        areas = (steps * (left + right) / 2).cumsum()
        areas -= np.repeat(np.append(0, areas[ends[:-1]]), sizes)
        heights = np.abs(areas) + steps * np.maximum(np.abs(left), np.abs(right))
        smooth = variation * np.sqrt(steps @ heights**2)
        return min(plain, float(smooth + np.abs(areas[ends]).sum() * np.sqrt(variation / 2)))


def total_variation(rows: AdditiveKernel) -> float:
    """That of the density of the rows' law; infinite if it has none."""
    if not isinstance(rows.law, TabulatedLaw):
        return np.inf
    return float(rows.law.variation(np.array(-np.inf), np.array(np.inf)))


def rows_to_visit(blocks: Iterable[Kernel], free: bool) -> int:
    """How many rows a proof must visit at every knot, however they are compressed."""
    others = (rows for rows in blocks if free or not is_convolution(rows))
    return sum(int(np.sum(~smooth_rows(rows))) for rows in others)


def gauss_bins(
    rows: Kernel, finest: float, widest: float, places: tuple[float, ...], free: bool
) -> tuple[Kernel, Binned | None]:
    """The rows that stay as they are, and the bins of the rest.

    Bins are `finest` wide, or wider by as much as smooth noise makes harmless, up to `widest`.
    None, nor its nodes, spans a jump in the kernel at one of the `places` of point masses.
    """
    # An atom that crosses a `free` end makes its row jump, which no rule of nodes can follow.
    if not isinstance(rows, AdditiveKernel | CountKernel) or (free and has_atoms(rows)):
        return rows, None
    whole = rows
    able = rows.is_large if isinstance(rows, CountKernel) else np.isfinite(rows.top - rows.low)
    closed = np.flatnonzero(able)
    if len(closed) < 3:
        return rows, None
    rows = rows if able.all() else rows[closed]
    if isinstance(rows, CountKernel):
        bins = _bins_of_counts(rows, finest)
    else:
        bins = _bins(rows, finest, widest, places)
    rows = rows[bins.order]
    sizes = bins.sizes
    corners = 2 ** len(_coordinates(rows, finest))
    crowded = sizes > corners + corners // 4
    if not crowded.any():
        return whole, None
    dense = rows[np.repeat(crowded, sizes)]
    nodes = _nodes(dense, sizes[crowded], finest)
    # A weight below zero would make the problem lose its convexity.
    sound = nodes.weight.reshape(crowded.sum(), -1).min(axis=1) > 0
    firsts = dense[sizes[crowded].cumsum() - sizes[crowded]]
    for ours, theirs in zip(_sides(nodes, places), _sides(firsts, places), strict=True):
        sound &= (ours.reshape(len(sound), -1) == theirs[:, None]).all(axis=1)
    crowded[crowded] = sound
    binned = np.repeat(crowded, sizes)
    nodes = nodes[np.repeat(sound, len(nodes) // len(sound))]
    kept = np.ones(len(whole), dtype=bool)
    kept[closed[bins.order[binned]]] = False
    part = Binned(dense if sound.all() else rows[binned], sizes[crowded], nodes)
    return whole[kept], part if sound.any() else None


def _bins(rows: AdditiveKernel, finest: float, widest: float, places: tuple[float, ...]) -> Pools:
    def width(scale: Floats) -> Floats:
        smooth = np.cbrt(8 * finest**2 * scale / total_variation(rows))
        noise = scale * rows.law.width * rows.law.has_density
        return np.minimum(np.maximum(smooth, finest), np.maximum(widest, noise / 12))

    origin = rows.low[len(rows) // 2]
    keys = _sides(rows, places)
    if is_convolution(rows):
        keys += [bin_of(rows.low, origin, width(rows.scale[:1]))]
    else:
        # Classes of scale, each about as wide as its own bins, or 2% if that is wider.
        classes = [rows.scale.min()]
        spread = max(rows.law.width, 1e-3)
        while classes[-1] <= min(rows.scale.max(), 1e9 * classes[0]):
            last = classes[-1]
            step = 1.5 * width(np.array([last]))[0] / spread
            classes.append(last + np.clip(step, last / 50, last / 2))
        level = np.searchsorted(classes, rows.scale, "right") - 1
        widths = 1.5 * width(np.array(classes))[level]
        # Past the last class, rows are too unlike to share a bin.
        apart = np.where(level == len(classes) - 1, rows.scale, 0)
        keys += [bin_of(rows.low, origin, widths), apart, level.astype(float)]
        length = rows.top - rows.low
        if length.any():
            keys += [bin_of(length, 0, 2 * widths), np.floor(np.log2(length))]
    # Shifts of one kernel need each bin in order, and one key alone is in order already.
    return Pools(keys, rows.weight, within=rows.low if keys[1:] and is_convolution(rows) else 0)


def _bins_of_counts(rows: CountKernel, finest: float) -> Pools:
    """As for a normal error, whose sd is 1/2 in ψ, and falls as the root of the size."""
    step = np.clip(3 * np.cbrt(finest / np.median(rows.noise_width)) ** 2, 0.02, 0.15)  # in sds
    level = np.floor(np.log(rows.size / rows.size.min()) / (2 * step))
    root = np.sqrt(rows.size.min()) * np.exp(step * level)
    return Pools([bin_of(rows.straightened(rows.rates) * root, 0, step / 2), level], rows.weight)


def _sides(rows: Kernel, places: tuple[float, ...]) -> list[Floats]:
    return [rows.jumps_passed(place) for place in places] if isinstance(rows, DensityKernel) else []


def _coordinates(rows: AdditiveKernel | CountKernel, finest: float) -> dict[str, Floats]:
    if isinstance(rows, CountKernel):
        return {"rate": rows.rates} | ({"size": rows.size} if np.ptp(rows.size) else {})
    found: dict[str, Floats] = {"value": rows.low / 2 + rows.top / 2}
    if (rows.scale != rows.scale[0]).any():
        found["scale"] = rows.scale
    if np.ptp(rows.top - rows.low) > 1e-6 * finest:
        found["length"] = rows.top - rows.low
    return found


def _nodes(rows: AdditiveKernel | CountKernel, sizes: Indices, finest: float) -> Kernel:
    coordinates = _coordinates(rows, finest)
    corners, weight = gauss_corners(list(coordinates.values()), rows.weight, sizes)
    places = dict(zip(coordinates, corners, strict=True))
    if isinstance(rows, CountKernel):
        size = places.get("size", np.full(len(weight), rows.size[0]))
        return replace(rows, count=places["rate"] * size, size=size, weight=weight)
    value = places["value"]
    scale = places.get("scale", np.full(len(weight), rows.scale[0]))
    if not isinstance(rows, IntervalKernel):
        return replace(rows, low=value, scale=scale, weight=weight)
    reach = places.get("length", rows.high[0] - rows.low[0]) / 2
    return replace(rows, low=value - reach, high=value + reach, scale=scale, weight=weight)


def convolved(density: Piecewise, rows: Kernel, width: float) -> tuple[Floats, Floats]:
    """`∫ f k` for each of some sorted rows, and a bound on each one's error.

    Bins start at `width`, and narrow until the error is within 1e-8 of the value.
    """
    if len(rows) <= _FEW_ROWS or not is_convolution(rows) or density.degree != 3:
        return likelihoods(density, rows), np.zeros(len(rows))
    if density.point_masses:
        values, bounds = convolved(replace(density, point_masses=()), rows, width)
        return values + at_masses(density, rows).sum(axis=0), bounds
    bins = Pools([bin_of(rows.low, rows.low[len(rows) // 2], width)], len(rows))
    starts, sizes = bins.starts, bins.sizes
    low = rows.low[starts]
    high = rows.low[starts + sizes - 1]
    crowded = (sizes > _CROWDED_BIN) & (high > low)
    cubics = np.zeros((4, len(starts)))
    errors = np.full(len(starts), np.inf)
    if crowded.any():
        cubics[:, crowded], errors[crowded] = _interpolate(
            density, rows, low[crowded], high[crowded]
        )

    u = (rows.low - np.repeat(low, sizes)) / np.repeat(np.where(crowded, high - low, np.inf), sizes)
    values = np.zeros(len(rows))
    for coefficient in cubics[::-1]:
        values *= u
        values += np.repeat(coefficient, sizes)
    bounds = np.repeat(errors, sizes)
    lonely = np.repeat(~crowded, sizes)
    values[lonely] = likelihoods(density, rows[lonely])
    bounds[lonely] = 0
    rough = bounds > _CUBIC_ACCURACY * np.abs(values)
    if rough.any():
        # The error falls as the fourth power of the width, and most rows should then be done.
        shares = bounds[rough] / np.abs(values[rough]).clip(1e-200)
        excess = np.quantile(shares, 0.7) / _CUBIC_ACCURACY
        finer = width / np.clip(1.2 * excess**0.25, 2, 64)
        values[rough], bounds[rough] = convolved(density, rows[rough], finer)
    return values, bounds


def _interpolate(
    density: Piecewise, like: ValueKernel, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """A cubic for each bin, and its worst error.

    The density is a sum of truncated powers, one for each jump in a derivative. Shifted by an
    error, such a power is a cubic over the whole bin unless its knot lands inside.
    """
    widths = high - low
    points = low[:, None] + CUBIC_NODES * widths[:, None]
    values = likelihoods(density, like.moved_to(points.ravel())).reshape(points.shape)
    # Far from the origin the nodes round, which one step of correction undoes.
    actual = (points - low[:, None]) / widths[:, None]
    cubics = _TO_POWERS @ values.T
    cubics += _TO_POWERS @ (values.T - polynomial.polyval(actual.T, cubics, tensor=False))

    jumps = np.abs([density.jumps(order) for order in range(4)])
    bins = IntervalKernel.like(like.moved_to(low), np.nextafter(low, -np.inf), high)
    errors = np.zeros(len(low))
    for run, cells in windows(bins, density.breaks):
        near = slice(cells.start, cells.stop + 1)
        probability, _ = bins[run].envelope(density.breaks[near, None], density.breaks[near, None])
        sizes = WORST_ERRORS[:, None] * widths[run] ** np.arange(4)[:, None]
        errors[run] = (sizes * (jumps[:, near] @ probability)).sum(axis=0)
    return cubics, errors
