"""Quicker routes for very many rows of one law: compression, and interpolation.

In each coordinate in which rows differ (value, scale, length), a bin gets the two-point Gauss rule
of its rows. The nodes are the corners that those make, weighted by linear interpolation.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from deconv_cvx._kernels.additive import (
    AdditiveKernel,
    DensityKernel,
    IntervalKernel,
    ValueKernel,
    is_convolution,
)
from deconv_cvx._kernels.base import Kernel, at_masses, has_atoms, in_order, likelihoods, windows
from deconv_cvx._kernels.laws import TabulatedLaw
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.pooling import Pools, bin_of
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
# Posteriors are interpolated on these, for over so many rows, to this share of the noise.
_CHEBYSHEV_NODES = chebyshev.chebpts2(13)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_CHEBYSHEV_NODES, 12))
_WORTHWHILE = 1000
_SERIES_ACCURACY = 1e-9


@dataclass(frozen=True, eq=False)
class Binned:
    """`rows` fill bins of the given `sizes`, and `nodes` has as many rows for each bin."""

    rows: AdditiveKernel
    sizes: Indices
    nodes: AdditiveKernel

    @property
    def has_quick_proof(self) -> bool:
        """Whether `spread` and `difference_norm` apply, which they do to shifts of one kernel."""
        return is_convolution(self.rows)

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


def bin_sums(values: Floats, sizes: Indices) -> Floats:
    return np.add.reduceat(values, sizes.cumsum() - sizes)


def centred(values: Floats, weights: Floats, sizes: Indices) -> tuple[Floats, Floats, Floats]:
    """Each bin's first value and its mean beyond that value; and each row's deviation."""
    first = values[sizes.cumsum() - sizes]
    offsets = values - np.repeat(first, sizes)
    mean = bin_sums(weights * offsets, sizes) / bin_sums(weights, sizes)
    return first, mean, offsets - np.repeat(mean, sizes)


def total_variation(rows: AdditiveKernel) -> float:
    """That of the density of the rows' law; infinite if it has none."""
    if not isinstance(rows.law, TabulatedLaw):
        return np.inf
    return float(rows.law.variation(np.array(-np.inf), np.array(np.inf)))


def rows_to_visit(blocks: Iterable[Kernel], free: bool) -> int:
    """How many rows a proof must visit at every knot, however they are compressed."""
    return sum(len(rows) for rows in blocks if free or not is_convolution(rows))


def gauss_bins(
    rows: Kernel, finest: float, widest: float, places: tuple[float, ...], free: bool
) -> tuple[Kernel, Binned | None]:
    """The rows that stay as they are, and the bins of the rest.

    Bins are `finest` wide, or wider by as much as smooth noise makes harmless, up to `widest`.
    None, nor its nodes, spans a jump in the kernel at one of the `places` of point masses.
    """
    # An atom that crosses a `free` end makes its row jump, which no rule of nodes can follow.
    if not isinstance(rows, AdditiveKernel) or (free and has_atoms(rows)):
        return rows, None
    whole = rows
    closed = np.flatnonzero(np.isfinite(rows.top - rows.low))
    if len(closed) < 3:
        return rows, None
    bins = _bins(rows[closed], finest, widest, places)
    rows = rows[closed[bins.order]]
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
    # `Binned` needs each bin in order, and one key alone is in order already.
    return Pools(keys, rows.weight, within=rows.low if keys[1:] else 0)


def _sides(rows: AdditiveKernel, places: tuple[float, ...]) -> list[Floats]:
    return [rows.jumps_passed(place) for place in places] if isinstance(rows, DensityKernel) else []


def _coordinates(rows: AdditiveKernel, finest: float) -> dict[str, Floats]:
    found: dict[str, Floats] = {"value": rows.low / 2 + rows.top / 2}
    if (rows.scale != rows.scale[0]).any():
        found["scale"] = rows.scale
    if np.ptp(rows.top - rows.low) > 1e-6 * finest:
        found["length"] = rows.top - rows.low
    return found


def _nodes(rows: AdditiveKernel, sizes: Indices, finest: float) -> AdditiveKernel:
    coordinates, total = _coordinates(rows, finest), bin_sums(rows.weight, sizes)
    places, shares = {}, [rows.weight]
    for axis, (name, values) in enumerate(coordinates.items()):
        first, mean, deviations = centred(values, rows.weight, sizes)
        squares = rows.weight * deviations**2
        variance = bin_sums(squares, sizes) / total
        lean = bin_sums(squares * deviations, sizes) / total / np.where(variance, 2 * variance, 1)
        half = np.sqrt(variance + lean**2)
        side = (np.arange(2 ** len(coordinates)) >> axis & 1) * 2 - 1
        places[name] = (first[:, None] + ((mean + lean)[:, None] + np.outer(half, side))).ravel()
        gaps = np.repeat(np.where(half, 2 * half, 1), sizes)
        upper = (deviations - np.repeat(lean, sizes)) / gaps
        shares = [share * (0.5 + sign * upper) for sign in (-1, 1) for share in shares]
    weight = np.column_stack([bin_sums(share, sizes) for share in shares]).ravel()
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


def once_each(answer: Callable[[Kernel], Floats], rows: Kernel) -> Floats:
    """`answer(rows)`, worked out once for each distinct row."""
    ties = Pools(rows.keys, len(rows))
    distinct = rows[ties.first]
    order = in_order(distinct)
    return answer(distinct[order])[:, np.argsort(order)[ties.kind]]


def interpolated(answer: Callable[[Kernel], Floats], rows: Kernel) -> Floats:
    """`answer(rows)`, a column of lengths for each row, to about 1e-9 of the noise."""
    if len(rows) < _WORTHWHILE or not isinstance(rows, DensityKernel):
        return once_each(answer, rows)
    places = np.array([rows.low, np.log(rows.scale)])
    widths = rows.noise_width
    result = np.empty((len(answer(rows[:1])), len(rows)))
    done = np.zeros(len(rows), dtype=bool)
    # No patch is so large that a change could hide between its nodes.
    level = np.floor(np.log2(widths / widths.min()))
    keys = (rows.low - rows.low[0]) // (4 * widths.min() * 2**level), level
    patches = Pools(keys, len(rows)).members()
    depth = 1 if is_convolution(rows) else len(_CHEBYSHEV_NODES)
    least = (4 if depth == 1 else 2) * len(_CHEBYSHEV_NODES) * depth
    while True:
        patches = [some for some in patches if len(some) > least and np.ptp(rows.low[some])]
        if not patches:
            break
        ends = np.array(
            [[places[:, some].min(axis=1), places[:, some].max(axis=1)] for some in patches]
        )
        middles = ends.mean(axis=1)
        halves = np.diff(ends, axis=1)[:, 0] / 2
        y, logs = np.moveaxis(middles[..., None] + halves[..., None] * _CHEBYSHEV_NODES, 1, 0)
        y, logs = (
            each.ravel() for each in np.broadcast_arrays(y[..., None], logs[:, None, :depth])
        )
        values = answer(replace(rows.moved_to(y), scale=np.exp(logs)))
        series = _TO_SERIES @ values.reshape(-1, len(patches), len(_CHEBYSHEV_NODES), depth)
        series = series @ _TO_SERIES.T if depth > 1 else series
        pending = []
        for some, own, middle, half in zip(
            patches, series.swapaxes(0, 1), middles, halves, strict=True
        ):
            # The last terms in y, and in the scale if that varies, show the series' error.
            sizes = np.abs(own)
            tails = sizes[:, -3:].max(), sizes[..., -3:].max() * (depth > 1)
            t = (places[:, some] - middle[:, None]) / np.where(half, half, 1)[:, None]
            if max(tails) < _SERIES_ACCURACY * widths[some].min():
                first, second = map(chebyshev.chebvander, t, (len(_CHEBYSHEV_NODES) - 1, depth - 1))
                result[:, some] = (first @ own * second).sum(axis=2)
                done[some] = True
            else:
                upper = t[int(tails[1] > tails[0] and half[1] > 0)] > 0
                pending += [some[upper], some[~upper]] * bool(upper.any())
        patches = pending
    result[:, ~done] = once_each(answer, rows[~done])
    return result
