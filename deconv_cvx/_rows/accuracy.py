"""A bound on the error of each row."""

import numpy as np

from deconv_cvx._noise.panels import Panels
from deconv_cvx._noise.sums import EPSILON
from deconv_cvx._rows.counts import CountRows
from deconv_cvx._rows.errors import Reach, RowError
from deconv_cvx._rows.rows import NARROW, Rows


def row_error(rows: Rows, reach: Reach) -> RowError:
    """What the law's table, large offsets and the midpoint rule may get wrong."""
    if isinstance(rows, CountRows):
        return rows.error(reach)
    return sum((_at_point(rows, place) for place in reach.points), _over_densities(rows, reach))


def _at_point(rows: Rows, place: float) -> RowError:
    """A point mass feels the kernel's own height, however little mass is wrong."""
    low, high = rows.errors_between(place, place)
    slack = rows.slip / rows.scale + 4 * EPSILON * np.nan_to_num(np.abs([low, high]), posinf=0)
    low, high = np.nextafter(low - slack[0], -np.inf), np.nextafter(high + slack[1], np.inf)
    height, mass, moved = rows.law.error(low, high)
    if rows.high is None:
        assert isinstance(rows.law, Panels)
        height = height + (rows.law.variation(low, high) if rows.slip else 0)
        return RowError(height=np.where(moved > 0, np.inf, height / rows.scale))
    for z, reach in (low, 2 * slack[0]), (high, -2 * slack[1]):
        mass = mass + rows.law.misplaced(z)
        mass += rows.law.mass(*np.sort([z, z + reach], axis=0)) * bool(rows.slip)
    return RowError(height=mass)


def _over_densities(rows: Rows, reach: Reach) -> RowError:
    law, scale = rows.law, rows.scale
    height, mass, moved = law.error(*rows.errors_between(*reach.limits))
    farthest = max(np.abs(rows.low - end).max() for end in reach.span)
    shift = scale * (moved + law.rounding(farthest / scale.min())) + rows.slip
    point = RowError(height=height / scale).or_else(RowError(mass=mass), reach.spread)
    point += RowError(shift=shift)
    if rows.high is None:
        # Where a density jumps, moving mass costs its height and not its slope.
        for end in reach.jumps:
            z, slip = (rows.low - end) / scale, rows.slip / scale
            crossing = law.mass(z - slip, z + slip) * isinstance(law, Panels)
            point += RowError(mass=law.misplaced(z) + crossing)
        return point + RowError(law.relative)

    # An interval errs by a probability, or by a point's error along its length.
    length = rows.high - rows.low
    finite = np.where(np.isinf(length), 0, length)
    whole = RowError(height=mass, mass=2 * shift)
    along = RowError(
        height=np.where(np.isinf(length), np.inf, finite * point.height),
        mass=finite * point.mass + len(reach.jumps) * shift + 2 * rows.slip,
        shift=finite * point.shift,
    )
    cancelled = np.minimum(np.maximum(reach.widest, rows.noise_width) / length, 1 / NARROW)
    rounding = RowError(law.relative + 8 * EPSILON * cancelled)
    return whole.or_else(along, reach.spread) + rounding + _midpoint_error(rows, reach)


def _midpoint_error(rows: Rows, reach: Reach) -> RowError:
    """The rule moves no mass further than the interval's length."""
    length = np.where(rows.narrow(reach.widest), rows.top - rows.low, 0)
    error = RowError(shift=length**2)
    if isinstance(rows.law, Panels) and length.any():
        change = rows.law.variation(*rows.errors_between(*reach.span)) / rows.scale
        return error.or_else(RowError(height=length * change), reach.spread)
    return error
