"""Likelihoods and posteriors of very many rows of one law, by interpolation between a few."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from deconv_cvx._kernels.additive import DensityKernel, IntervalKernel, ValueKernel, is_convolution
from deconv_cvx._kernels.base import Kernel, at_masses, in_order, likelihoods, windows
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.pooling import Pools, bin_of
from deconv_cvx._types import Floats

NODES = np.array([0, 0.25, 0.75, 1])
# The worst error in interpolating (u - a)₊^p / p! at those nodes, for p = 0 to 3 and any a.
WORST_ERRORS = np.array([1.02, 0.085, 0.0073, 0.00178])
_TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
_FEW_ROWS = 300
_CROWDED_BIN = 6
_CUBIC_ACCURACY = 1e-8
_CHEBYSHEV_NODES = chebyshev.chebpts2(13)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_CHEBYSHEV_NODES, 12))
_WORTHWHILE = 1000
_SERIES_ACCURACY = 1e-9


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
    low, high = rows.low[starts], rows.low[starts + sizes - 1]
    crowded = (sizes > _CROWDED_BIN) & (high > low)
    cubics, errors = np.zeros((4, len(starts))), np.full(len(starts), np.inf)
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
    values[lonely], bounds[lonely] = likelihoods(density, rows[lonely]), 0
    rough = bounds > _CUBIC_ACCURACY * np.abs(values)
    if rough.any():
        # The error falls as the fourth power of the width, and most rows should then be done.
        excess = (
            np.quantile(bounds[rough] / np.abs(values[rough]).clip(1e-200), 0.7) / _CUBIC_ACCURACY
        )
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
    points = low[:, None] + NODES * widths[:, None]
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
    order = in_order(distinct := rows[ties.first])
    return answer(distinct[order])[:, np.argsort(order)[ties.kind]]


def interpolated(answer: Callable[[Kernel], Floats], rows: Kernel) -> Floats:
    """`answer(rows)`, a column of lengths for each row, to about 1e-9 of the noise."""
    if len(rows) < _WORTHWHILE or not isinstance(rows, DensityKernel):
        return once_each(answer, rows)
    places, widths = np.array([rows.low, np.log(rows.scale)]), rows.noise_width
    result, done = np.empty((len(answer(rows[:1])), len(rows))), np.zeros(len(rows), dtype=bool)
    # No patch is so large that a change could hide between its nodes.
    level = np.floor(np.log2(widths / widths.min()))
    keys = (rows.low - rows.low[0]) // (4 * widths.min() * 2**level), level
    patches = Pools(keys, len(rows)).members()
    depth = 1 if is_convolution(rows) else len(_CHEBYSHEV_NODES)
    least = (4 if depth == 1 else 2) * len(_CHEBYSHEV_NODES) * depth
    while patches := [some for some in patches if len(some) > least and np.ptp(rows.low[some])]:
        ends = np.array(
            [[places[:, some].min(axis=1), places[:, some].max(axis=1)] for some in patches]
        )
        middles, halves = ends.mean(axis=1), np.diff(ends, axis=1)[:, 0] / 2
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
            tails = np.abs(own[:, -3:]).max(), np.abs(own[..., -3:]).max() * (depth > 1)
            t = (places[:, some] - middle[:, None]) / np.where(half, half, 1)[:, None]
            if max(tails) < _SERIES_ACCURACY * widths[some].min():
                first, second = map(chebyshev.chebvander, t, (len(_CHEBYSHEV_NODES) - 1, depth - 1))
                result[:, some], done[some] = (first @ own * second).sum(axis=2), True
            else:
                upper = t[int(tails[1] > tails[0] and half[1] > 0)] > 0
                pending += [some[upper], some[~upper]] * bool(upper.any())
        patches = pending
    result[:, ~done] = once_each(answer, rows[~done])
    return result
