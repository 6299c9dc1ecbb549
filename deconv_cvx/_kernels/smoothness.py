"""How far a tabulated density is from a polynomial, when it is shifted or stretched a little.

These are true bounds, as the table is itself a known polynomial on each panel.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from deconv_cvx._kernels.laws import TabulatedLaw
from deconv_cvx._numerics.pooling import ranks_within
from deconv_cvx._numerics.sums import EPSILON
from deconv_cvx._types import Floats

# No polynomial has more terms than this.
MOST_TERMS = 24
# The line is cut into stretches, which are this share of the law's width or of their distance.
_STEP = 0.2
# A polynomial's largest size at twice as many Chebyshev points as it has terms, times this, bounds
# it everywhere (Ehlich and Zeller 1964).
_BETWEEN_POINTS = 2**0.5
_FITTED, _TESTED = chebyshev.chebpts1(MOST_TERMS), chebyshev.chebpts1(2 * MOST_TERMS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_FITTED, MOST_TERMS - 1))


class Distances(NamedTuple):
    """By the number of terms, the distance on the window of each z: at most, and integrated."""

    most: Floats
    integral: Floats


@lru_cache(maxsize=256)
def distances(law: TabulatedLaw, shift: float, stretch: float) -> Distances:
    """The window of z runs from z to `stretch` times z, and `shift` further on each side."""
    reach = max(np.abs(law.reach)) + shift
    steps = np.arange(np.arcsinh(reach / law.width) / _STEP + 1)
    edges = law.width * np.sinh(_STEP * np.r_[-steps[:0:-1], steps])
    low = np.minimum(edges, stretch * edges)[:-1] - shift
    high = np.maximum(edges, stretch * edges)[1:] + shift
    middles, halves = (low + high) / 2, (high - low) / 2

    series = _TO_SERIES @ law.tabulated(middles + np.outer(_FITTED, halves))
    left_out = np.abs(series)[::-1].cumsum(axis=0)[::-1]
    misfit = _misfit(law, middles, halves, series) + 4 * MOST_TERMS * EPSILON * left_out[0]
    each = np.vstack([left_out, np.zeros(len(middles))]) + misfit
    return Distances(each.max(axis=1), each @ np.diff(edges))


def _misfit(law: TabulatedLaw, middles: Floats, halves: Floats, series: Floats) -> Floats:
    """On each window, a bound on the table less its series, from the part in each panel."""
    fences = np.r_[-np.inf, law.edges, np.inf]
    low, high = middles - halves, middles + halves
    first = fences.searchsorted(low, "right") - 1
    window, rank = ranks_within(fences.searchsorted(high) - first)
    panel = first[window] + rank
    starts = np.maximum(fences[panel], low[window])
    stops = np.minimum(fences[panel + 1], high[window])
    z = starts + np.outer((_TESTED + 1) / 2, stops - starts)
    fitted = chebyshev.chebval((z - middles[window]) / halves[window], series[:, window], False)
    sizes = np.abs(law.tabulated(z) - fitted).max(axis=0)
    return _BETWEEN_POINTS * np.maximum.reduceat(sizes, np.flatnonzero(rank == 0))
