"""Counts as people hold them: rebuilt from rates, or known only to lie in a range."""

import numpy as np

from deconv_cvx._input.arrays import refuse_rows
from deconv_cvx._types import Floats

# A rate in single precision, times its trials, is off by up to this share of the count.
_ROUNDING, _MOST_OFF = 2e-7, 1e-3
# A difference of two counts may miss zero by this share of the largest.
_CANCELLED = 1e-14


def made_whole(values: Floats | float) -> Floats:
    """With whole numbers for those that only floating point has moved off one."""
    whole, sizes = np.round(values), np.where(np.isfinite(values), np.abs(values), 0)
    slack = np.minimum(_ROUNDING * sizes + _CANCELLED * sizes.max(initial=0), _MOST_OFF)
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(values - whole) <= slack, whole + 0.0, values)


def as_counts(low: Floats, high: Floats | None, closed: str) -> tuple[Floats, Floats | None]:
    """Whole ends for (low, high], from ends that are `closed` as in pandas; equal for one count."""
    if high is None:
        return made_whole(low), None
    low, high = made_whole(low), made_whole(high)
    below = np.ceil(low) - 1 if closed in ("left", "both") else np.floor(low)
    top = np.floor(high) if closed in ("right", "both") else np.ceil(high) - 1
    ranges = low != high
    remedy = "Intervals(low, high) holds the counts above low, up to and with high"
    refuse_rows(ranges & (below >= top), "y", "holds no whole number", remedy)
    below = np.where(top - below == 1, top, below)
    return np.where(ranges, below, low), np.where(ranges, top, high)
