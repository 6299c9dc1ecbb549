"""Answers for very many rows of one smooth kernel, which are a smooth function of the value."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from deconv_cvx._rows.binning import run_starts
from deconv_cvx._rows.protocol import Rows
from deconv_cvx._rows.values import is_convolution
from deconv_cvx._types import Floats

_NODES = chebyshev.chebpts2(13)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, 12))
_WORTHWHILE = 1000
_CROWDED = 50
_ACCURACY = 1e-9


def once_each(answer: Callable[[Rows], Floats], rows: Rows) -> Floats:
    """`answer(rows)`, worked out once for each run of equal rows."""
    starts = run_starts(*rows.keys)[: len(rows)]
    return np.repeat(answer(rows[starts]), np.diff(starts, append=len(rows)), axis=1)


def interpolated(answer: Callable[[Rows], Floats], rows: Rows) -> Floats:
    """`answer(rows)`, a column of lengths for each sorted row, to about 1e-9 of the noise."""
    if len(rows) < _WORTHWHILE or not is_convolution(rows) or rows.atomic:
        return once_each(answer, rows)
    y, width = rows.low, float(rows[:1].noise_width[0])
    result = np.empty((len(answer(rows[:1])), len(y)))
    done = np.zeros(len(y), dtype=bool)
    # No stretch is so long that a change could hide between its nodes.
    _, starts, sizes = np.unique((y - y[0]) // (4 * width), return_index=True, return_counts=True)
    stops = starts + sizes
    while (crowded := (stops - starts > _CROWDED) & (y[stops - 1] > y[starts])).any():
        starts, stops = starts[crowded], stops[crowded]
        middles, halves = (y[stops - 1] + y[starts]) / 2, (y[stops - 1] - y[starts]) / 2
        values = answer(rows.at((middles[:, None] + np.outer(halves, _NODES)).ravel()))
        series = values.reshape(-1, len(starts), len(_NODES)) @ _TO_SERIES.T
        settled = np.abs(series[..., -3:]).max(axis=(0, 2)) < _ACCURACY * width
        for k in np.flatnonzero(settled):
            run = slice(starts[k], stops[k])
            result[:, run] = chebyshev.chebval((y[run] - middles[k]) / halves[k], series[:, k].T)
            done[run] = True
        starts, stops = starts[~settled], stops[~settled]
        cuts = (starts + stops) // 2
        starts, stops = (
            np.column_stack([starts, cuts]).ravel(),
            np.column_stack([cuts, stops]).ravel(),
        )
    result[:, ~done] = once_each(answer, rows[~done])
    return result
