"""Exact laws for noise that comes in steps: on the integers, as a sample, or as a histogram."""

import numpy as np

from deconv_cvx._limits import MAX_ERRORS, MAX_HISTOGRAM_BINS
from deconv_cvx._noise.atoms import Atoms
from deconv_cvx._noise.curves import SAMPLE_INSTEAD, Curve, Curves
from deconv_cvx._noise.panels import Panels
from deconv_cvx._noise.sums import EPSILON, exact_centre
from deconv_cvx._types import Floats

# The most mass that a lattice may leave out; it is charged to the gap.
_LEFT_OUT = 1e-12
_PROBES = 2**15


@np.errstate(all="ignore")
def lattice(pmf: Curve, median: float) -> Atoms:
    """The integers around the median, out to where next to no mass is left."""
    if not np.isfinite(median):
        raise ValueError("noise has invalid parameters; check that its median is a number.")
    half = 64
    while True:
        points = median + np.arange(-half, half + 1.0)
        masses = np.nan_to_num(pmf(points))
        rims = masses[: half // 2].sum(), masses[-half // 2 :].sum()
        # A pmf with large parameters can be out by parts in a billion, and its sum with it.
        unaccounted = abs(1 - masses.sum())
        if unaccounted < 1e-6 and sum(rims) < _LEFT_OUT:
            break
        half *= 2
        if 2 * half > MAX_ERRORS:
            raise ValueError(
                f"noise has mass on more integers than the limit of {MAX_ERRORS:,}, or a pmf that "
                f"does not sum to 1; {SAMPLE_INSTEAD}."
            )
    kept = masses > 1e-45
    # What is unaccounted for may lie far away, or may be the pmf's own error.
    far = unaccounted * (unaccounted > _LEFT_OUT)
    left, right = (float(rim + far + masses[~kept].sum()) for rim in rims)
    return Atoms(points[kept], masses[kept], 0, (left, right), float(unaccounted))


def atoms(points: Floats, masses: Floats, draws: int = 0) -> tuple[Atoms, float, float]:
    """A law for sorted points, with the offset and the power of two that make it unitless."""
    loc = exact_centre(points)
    scale = float(np.ldexp(1.0, np.frexp(np.abs(points - loc).max())[1]))
    return Atoms((points - loc) / scale, masses, draws), loc, scale


def histogram(curves: Curves) -> tuple[Panels, float]:
    """A law with the very breaks of a piecewise constant pdf, and its offset."""
    assert curves.cdf
    grid = np.linspace(0, 1, _PROBES + 1)
    z = np.r_[np.interp(grid, [0, 1], curves.support), curves.quantiles[0](grid)]
    z = np.unique(z.clip(*curves.support))
    low, high, breaks = z[:-1], z[1:], [np.array(curves.support)]
    while len(low):
        if len(low) > 4 * MAX_HISTOGRAM_BINS:
            raise ValueError(
                f"noise has more bins than the limit of {MAX_HISTOGRAM_BINS:,}; {SAMPLE_INSTEAD}."
            )
        height = curves.pdf(low)
        jump = height != curves.pdf(high)
        hidden = np.abs(curves.cdf(high) - curves.cdf(low) - height * (high - low)) > 1e-14
        # At zero, floats are too dense to bisect down to.
        middle = np.where((low < 0) & (high > 0), 0, low + (high - low) / 2)
        found = (middle <= low) | (middle >= high) | (high - low < 1e-30 * (z[-1] - z[0]))
        breaks.append(high[found & jump])
        split = (jump | hidden) & ~found
        low, high = np.append(low[split], middle[split]), np.append(middle[split], high[split])
    edges = np.unique(np.concatenate(breaks))
    heights = curves.pdf(edges[:-1])
    loc = exact_centre(edges)
    edges -= loc
    # Rounding z moves each step, and whatever was missed shows in the total.
    steps = np.abs(np.diff(heights, prepend=0, append=0)) @ np.abs(edges)
    errors = np.zeros((3, len(edges) + 1))
    errors[1, 1:-1] = EPSILON * steps + abs(1 - heights @ np.diff(edges))
    errors[1] /= len(heights)
    errors[0] = errors[1] / np.pad(np.diff(edges), 1, mode="edge")
    return Panels(edges, np.array([heights, 0 * heights]), 0.0, errors), loc
