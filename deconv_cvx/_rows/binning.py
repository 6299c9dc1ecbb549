"""Fewer rows that stand in for many, for work whose result is only a guess or a start."""

from dataclasses import replace

import numpy as np

from deconv_cvx._noise.panels import Panels
from deconv_cvx._rows.counts import CountRows
from deconv_cvx._rows.rows import Blocks, Rows, run_starts
from deconv_cvx._types import Floats

# Edges sit at this odd fraction of a bin from the origin, so that rounded data never lie on one.
_OFFSET = 0.381966
_SCALE_RATIO = 1.15


def bin_of(values: Floats, origin: float, width: Floats | float) -> Floats:
    return np.floor((values - origin) / width + _OFFSET)


def coarsened(blocks: Blocks, origin: float, step: float) -> Blocks:
    """Replace rows whose values are within `step`, and whose noise is alike, by their mean."""
    return tuple(_coarsened(rows, origin, step) for rows in blocks)


def _coarsened(rows: Rows, origin: float, step: float) -> Rows:
    if rows.shifts_of_one_kernel:
        keys = [bin_of(rows.low, origin + rows.scale[0] * float(rows.law.quantile(0.5)), step)]
    else:
        if isinstance(rows, CountRows):
            keys = _count_keys(rows, step)
        else:
            keys = _noise_keys(rows, origin, step)
        order = np.lexsort(keys)
        rows, keys = rows[order], [key[order] for key in keys]
    starts = run_starts(*keys)
    sizes = np.diff(starts, append=len(rows))
    weight = np.add.reduceat(rows.weight, starts)

    def mean(values: Floats) -> Floats:
        first = values[starts]
        base = np.repeat(np.where(np.isinf(first), 0, first), sizes)
        return base[starts] + np.add.reduceat(rows.weight * (values - base), starts) / weight

    high = None if rows.high is None else mean(rows.high)
    return replace(
        rows, low=mean(rows.low), high=high, scale=mean(rows.scale), weight=weight
    ).merged()


def _noise_keys(rows: Rows, origin: float, step: float) -> list[Floats]:
    width = np.maximum(rows.noise_width, step)
    level = np.floor(np.log(width / step) / np.log(_SCALE_RATIO))
    # Wide, continuous noise hides the position of its row, which can then be binned widely.
    smooth = isinstance(rows.law, Panels)
    steps = step * np.maximum(_SCALE_RATIO**level / 8 * smooth, 1)
    shift = origin + rows.scale * rows.law.quantile(0.5)
    return [level, bin_of(rows.top - shift, 0, steps), bin_of(rows.low - shift, 0, steps)]


def _count_keys(rows: CountRows, step: float) -> list[Floats]:
    sharp = rows.noise_width < step
    sizes = np.floor(np.log(rows.scale) / np.log(np.where(sharp, 2, _SCALE_RATIO)))
    bells = np.round(16 * np.sqrt(rows.scale) * rows.straightened(rows.centres))
    return [sharp.astype(float), sizes, np.where(sharp, bin_of(rows.centres, 0, step), bells)]
