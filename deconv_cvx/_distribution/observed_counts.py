"""The distribution of counts, as a fit predicts it."""

import numpy as np
from numpy.polynomial import polynomial

from deconv_cvx._input.observations import Observations
from deconv_cvx._model.pieces import Pieces
from deconv_cvx._rows.counts import Counting
from deconv_cvx._types import Floats

# Past this many distinct trials or exposures, those within about 3% of each other are pooled.
_MOST_SIZES = 100
_POOL = 0.03


def predicted_counts(
    density: Pieces, data: Observations, y: Floats, *, cumulative: bool, as_rates: bool = False
) -> Floats:
    """The pmf or cdf of a random row's count, or `as_rates` the cdf of that over its size."""
    counting, (sizes, shares) = data.counting, _sizes(data)
    assert counting
    total = np.zeros(len(y))
    for size, share in zip(sizes, shares, strict=True):
        counts = np.floor(y * size + 1e-9 if as_rates else y)
        most = size if counting.bounded else 1e15
        live = (counts >= 0) & (counts < most if cumulative else (counts == y) & (counts <= most))
        distinct, where = np.unique(counts[live], return_inverse=True)
        if cumulative:
            total[live] += share * _cdf(density, counting, distinct, size)[where]
            total[counts >= most] += share
        else:
            ones = np.ones(len(distinct))
            total[live] += (
                share * density.against(counting.rows(distinct, size * ones, ones))[where]
            )
    return np.minimum(total, 1)


def _sizes(data: Observations) -> tuple[Floats, Floats]:
    (rows,) = data.blocks()
    sizes, kind = np.unique(rows.scale, return_inverse=True)
    if len(sizes) > _MOST_SIZES:
        _, kind = np.unique(np.log(rows.scale) // _POOL, return_inverse=True)
    weights = np.bincount(kind, rows.weight)
    sizes = np.bincount(kind, rows.weight * rows.scale) / weights
    bounded = data.counting and data.counting.bounded
    return sizes.round() if bounded else sizes, weights / weights.sum()


def _cdf(density: Pieces, counting: Counting, counts: Floats, size: float) -> Floats:
    """By parts, the size times the integral of x's cdf against the kernel of one trial fewer."""
    ones = np.ones(len(counts))
    rows = counting.rows(counts, (size - counting.bounded) * ones, ones)
    end = max(density.breaks[-1], rows.reach()[1].max(initial=0))
    wide = density.on(
        np.unique(np.r_[density.breaks, end, [place for place, _ in density.point_masses]])
    )
    terms = polynomial.polyint(wide.coefficients) * wide.widths
    terms[0] = np.append(0, wide.masses().cumsum()[:-1])
    for place, mass in density.point_masses:
        terms[0] += mass * (wide.breaks[:-1] >= place)
    return size * Pieces(wide.breaks, terms).against(rows)
