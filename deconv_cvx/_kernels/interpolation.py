"""Answers for very many rows, from those at the nodes of patches in the value and the scale."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from deconv_cvx._kernels.additive import DensityKernel, is_convolution
from deconv_cvx._kernels.base import Kernel, in_order
from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._types import Floats, Mask

# Posteriors are interpolated on these, for over so many rows, to this share of the noise.
_CHEBYSHEV_NODES = chebyshev.chebpts2(13)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_CHEBYSHEV_NODES, 12))
_WORTHWHILE = 1000
_SERIES_ACCURACY = 1e-9
# So many rows' polynomials stay in the processor's cache.
_CHUNK = 8192
# A share below this counts as zero.
_NOTHING = 1e-300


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
    result, done = _on_patches(answer, rows, rows.noise_width)
    result[:, ~done] = once_each(answer, rows[~done])
    return result


def interpolated_shares(answer: Callable[[Kernel], Floats], rows: Kernel) -> Floats:
    """The same for probabilities or densities, each to about 1e-9 of itself."""
    if len(rows) < _WORTHWHILE or not isinstance(rows, DensityKernel):
        return once_each(answer, rows)

    def logs(nodes: Kernel) -> Floats:
        return np.log(answer(nodes).clip(_NOTHING))

    result, done = _on_patches(logs, rows, np.broadcast_to(1.0, len(rows)))
    result = np.exp(result) * (result > np.log(2 * _NOTHING))
    result[np.abs(result - 1) < _SERIES_ACCURACY] = 1  # so that no probability passes it
    result[:, ~done] = once_each(answer, rows[~done])
    return result


def _on_patches(
    answer: Callable[[Kernel], Floats], rows: DensityKernel, units: Floats
) -> tuple[Floats, Mask]:
    """The answers, accurate against each row's `units`; and which rows have one."""
    places = np.array([rows.low, np.log(rows.scale)])
    widths = rows.noise_width
    result = np.zeros((len(answer(rows[:1])), len(rows)))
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
            if max(tails) < _SERIES_ACCURACY * units[some].min():
                for run in (slice(k, k + _CHUNK) for k in range(0, len(some), _CHUNK)):
                    degrees = len(_CHEBYSHEV_NODES) - 1, depth - 1
                    first, second = map(chebyshev.chebvander, t[:, run], degrees)
                    result[:, some[run]] = np.einsum("aij,ij->ai", first @ own, second)
                done[some] = True
            else:
                upper = t[int(tails[1] > tails[0] and half[1] > 0)] > 0
                pending += [some[upper], some[~upper]] * bool(upper.any())
        patches = pending
    return result, done
