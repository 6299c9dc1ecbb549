"""The likelihood of very many rows, through an interpolant with a bounded error."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import polynomial

from deconv_cvx._model.pieces import Pieces
from deconv_cvx._rows.binning import bin_of, run_starts
from deconv_cvx._rows.intervals import IntervalRows
from deconv_cvx._rows.protocol import Kernels
from deconv_cvx._rows.values import ValueRows, is_convolution
from deconv_cvx._types import Floats

NODES = np.array([0, 0.25, 0.75, 1])
# The worst error in interpolating (u - a)₊^p / p! at those nodes, for p = 0 to 3 and any a.
WORST_ERRORS = np.array([1.02, 0.085, 0.0073, 0.00178])
_TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
_FEW_ROWS = 300
_CROWDED_BIN = 6
_ACCURACY = 1e-8


def convolved(density: Pieces, rows: Kernels, width: float) -> tuple[Floats, Floats]:
    """`∫ f k` for each of some sorted rows, and a bound on each one's error.

    Bins start at `width`, and narrow until the error is within 1e-8 of the value.
    """
    if len(rows) <= _FEW_ROWS or not is_convolution(rows) or density.degree != 3:
        return density.against(rows), np.zeros(len(rows))
    if density.point_masses:
        values, bounds = convolved(replace(density, point_masses=()), rows, width)
        return values + density.masses_against(rows).sum(axis=0), bounds
    starts = run_starts(bin_of(rows.low, rows.low[len(rows) // 2], width))
    sizes = np.diff(starts, append=len(rows))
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
    values[lonely], bounds[lonely] = density.against(rows[lonely]), 0
    rough = bounds > _ACCURACY * np.abs(values)
    if rough.any():
        # The error falls as the fourth power of the width, and most rows should then be done.
        excess = np.quantile(bounds[rough] / np.abs(values[rough]).clip(1e-200), 0.7) / _ACCURACY
        finer = width / np.clip(1.2 * excess**0.25, 2, 64)
        values[rough], bounds[rough] = convolved(density, rows[rough], finer)
    return values, bounds


def _interpolate(
    density: Pieces, like: ValueRows, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """A cubic for each bin, and its worst error.

    The density is a sum of truncated powers, one for each jump in a derivative. Shifted by an
    error, such a power is a cubic over the whole bin unless its knot lands inside.
    """
    widths = high - low
    points = low[:, None] + NODES * widths[:, None]
    values = density.against(like.at(points.ravel())).reshape(points.shape)
    # Far from the origin the nodes round, which one step of correction undoes.
    actual = (points - low[:, None]) / widths[:, None]
    cubics = _TO_POWERS @ values.T
    cubics += _TO_POWERS @ (values.T - polynomial.polyval(actual.T, cubics, tensor=False))

    jumps = np.abs(density.jumps())
    bins, errors = (
        IntervalRows.like(like.at(low), np.nextafter(low, -np.inf), high),
        np.zeros(len(low)),
    )
    for run, cells in bins.windows(density.breaks):
        near = slice(cells.start, cells.stop + 1)
        chance, _ = bins[run].envelope(density.breaks[near, None], density.breaks[near, None])
        sizes = WORST_ERRORS[:, None] * widths[run] ** np.arange(4)[:, None]
        errors[run] = (sizes * (jumps[:, near] @ chance)).sum(axis=0)
    return cubics, errors
