"""Boxes of rows, on each of which every kernel is a polynomial in its row's own numbers.

A few hundred nodes then stand for all of a box's rows in the proof, to within a bound.
docs/certificate.md derives it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from deconv_cvx._kernels.additive import AdditiveKernel, IntervalKernel
from deconv_cvx._kernels.base import Kernel, KernelError, Region
from deconv_cvx._kernels.counts import CountKernel
from deconv_cvx._kernels.laws import TabulatedLaw
from deconv_cvx._kernels.smoothness import MOST_TERMS, distances
from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._numerics.sums import EPSILON
from deconv_cvx._numerics.tensor import GRAIN, Axis, axis_of, grid_of
from deconv_cvx._types import Floats, Indices, Mask

# Each axis takes enough nodes to be this close to a polynomial, against the kernel's own size.
_ACCURACY = 5e-11
# A box spans so many of the noise's widths and this ratio of scales, or a half or a quarter of it.
_SPAN, _RATIO, _SHRINKAGES = 4.0, 2.0, (1, 1 / 2, 1 / 4)
# It pays only with this many rows for each node.
_CROWDED = 1.5
# The rounding in its sums, against the kernel's own size.
_ROUNDING = 1e-13
# A box of counts spans so much in ψ, and has so many nodes in the rate and in the size.
_COUNT_SPAN, _RATE_NODES, _SIZE_NODES = 1.25, 20, 16
# Bernstein's bound holds for each of these ellipses, and the least is taken.
_ELLIPSES = np.geomspace(1.5, 12, 25)


@dataclass(frozen=True, eq=False)
class Patch:
    """The rows that are its `members` lie at the `points` of a box, from -1 to 1 on each axis.

    Over their `factors`, their kernels are within `error` of the interpolant of the nodes' kernels
    over the `node_factors`.
    """

    members: Indices
    points: Floats
    axes: tuple[Axis, ...]
    nodes: Kernel
    error: KernelError
    factors: Floats | float = 1.0
    node_factors: Floats | float = 1.0

    @property
    def lebesgue(self) -> float:
        return _lebesgue(self.axes)


def _lebesgue(axes: tuple[Axis, ...]) -> float:
    return float(np.prod([axis.lebesgue for axis in axes]))


def smooth_rows(rows: Kernel) -> Mask:
    """The rows that a patch could hold."""
    if isinstance(rows, CountKernel):
        return rows.is_large
    if isinstance(rows, AdditiveKernel) and _moved(rows) and _stretched(rows):
        return np.isfinite(rows.top - rows.low)
    return np.zeros(len(rows), dtype=bool)


def patches_of(rows: Kernel, region: Region) -> list[Patch]:
    """Those that hold enough of the rows."""
    if len(rows) < _CROWDED * MOST_TERMS**2:
        return []
    index = np.flatnonzero(smooth_rows(rows))
    if not len(index):
        return []
    some = rows if len(index) == len(rows) else rows[index]
    if isinstance(some, CountKernel):
        found = _of_counts(some)
    else:
        assert isinstance(some, AdditiveKernel)
        # A point mass would feel the rounding of a row's place, for which there is no bound here.
        found = iter(()) if some.slip and region.points else _of_errors(some, region)
    return [replace(patch, members=index[patch.members]) for patch in found]


class _Direction(NamedTuple):
    """An axis of a box of this `extent`, and the error of interpolating a standard density."""

    axis: Axis
    extent: float
    height: float
    mass: float


_FIXED = _Direction(axis_of(1), 1.0, 0.0, 0.0)


def _direction(
    law: TabulatedLaw, extent: float, shift: float, stretch: float, spent: int
) -> _Direction | None:
    """With the fewest nodes that will do, of which the polynomial for the law has `spent` fewer."""
    most, integral = distances(law, shift, stretch)
    enough = np.flatnonzero(np.maximum(most * law.width, integral) <= _ACCURACY)
    if not len(enough):
        return None
    terms = max(int(enough[0]), 1)
    axis = axis_of(terms + spent)
    factor = 1 + axis.lebesgue
    return _Direction(axis, extent, factor * most[terms], factor * stretch * integral[terms])


def _moved(rows: AdditiveKernel, most: float = np.inf, spent: int = 0) -> _Direction | None:
    """For the value, over the widest span that the law allows, and not far above the `most`."""
    law = rows.law
    if not isinstance(law, TabulatedLaw) or law.error(*np.array([[-np.inf], [np.inf]]))[2].any():
        return None
    widest = _SPAN * law.width
    widest /= 2 ** np.floor(np.log2(widest / np.clip(most, widest / 2**20, widest)))
    spans = (widest * share for share in _SHRINKAGES)
    return next(filter(None, (_direction(law, span, span / 2, 1, spent) for span in spans)), None)


def _stretched(rows: AdditiveKernel) -> _Direction | None:
    """For the precision τ. The kernel τ g(τ u) has one more power of τ than g has."""
    if rows.scale.min() == rows.scale.max():
        return _FIXED
    assert isinstance(rows.law, TabulatedLaw)
    ratios = (_RATIO**share for share in _SHRINKAGES)
    return next(filter(None, (_direction(rows.law, each, 0, each, 1) for each in ratios)), None)


def _of_errors(rows: AdditiveKernel, region: Region) -> Iterator[Patch]:
    """The axes are the value, the precision, and an interval's length."""
    moved, stretched = _moved(rows), _stretched(rows)
    assert moved
    assert stretched
    lengths, sharpest = rows.top - rows.low, rows.scale.min()
    shortest, variety = lengths.min(), np.ptp(lengths)
    # The kernel has the law's cdf at the upper end, which is a polynomial of one more term.
    longer = _moved(rows, 1.01 * variety / sharpest, 1) if variety else _FIXED
    if longer is None:
        return

    ratio = 1 if stretched is _FIXED else stretched.extent
    level = np.floor(np.log(rows.scale / sharpest) / np.log(max(ratio, 1 + 1e-9))).astype(int)
    scales = sharpest * ratio ** np.arange(level.max() + 1)
    widths, steps = _short_in_binary(moved.extent * scales), longer.extent * scales
    column = np.floor(rows.low / widths[level])
    layer = np.floor((lengths - shortest) / steps[level]) if variety else 0 * level
    axes = moved.axis, stretched.axis, longer.axis
    grid = grid_of(axes)
    for members in _crowded([column, layer, level], len(rows), grid.shape[1]):
        k = members[0]
        scale, width, step = scales[level[k]], widths[level[k]], steps[level[k]] * bool(variety)
        if abs(column[k]) * 32 / GRAIN > 1 / EPSILON:  # where a node's place would be rounded
            continue
        lows = np.array([column[k] * width, 1 / (ratio * scale), shortest + layer[k] * step])
        halves = np.array([width, 1 / scale - lows[1], step]) / 2
        middles = lows + halves
        own = np.array([rows.low[members], 1 / rows.scale[members], lengths[members]])
        points = (own - middles[:, None]) / np.where(halves > 0, halves, 1)[:, None]
        low, precision, length = middles[:, None] + halves[:, None] * grid
        nodes = rows.at_places(low, low + length, 1 / precision, np.ones(len(low)))
        error = _error_of(nodes, (moved, stretched, longer), scale, middles[2] + halves[2], region)
        yield Patch(members, points, axes, nodes, error)


def _error_of(
    nodes: AdditiveKernel,
    directions: tuple[_Direction, _Direction, _Direction],
    scale: float,
    longest: float,
    region: Region,
) -> KernelError:
    """For a box whose least scale is this. Each axis's error is magnified by those before it."""
    law, (moved, stretched, longer) = nodes.law, directions
    assert isinstance(law, TabulatedLaw)
    magnified = 1 + _lebesgue(tuple(each.axis for each in directions))
    everywhere = np.array(-np.inf), np.array(np.inf)
    peak = float(law.ceiling(*np.clip(everywhere, *law.reach)))
    wrong_height, wrong_mass, _ = law.error(*everywhere)
    relative = law.relative + _ROUNDING
    of_table = magnified * np.array([wrong_height + relative * peak, wrong_mass + relative])
    own = np.array([(each.height, each.mass) for each in directions])
    height, mass = own[1] + stretched.axis.lebesgue * own[0] + of_table
    if isinstance(nodes, IntervalKernel):
        # An interval's kernel is the integral of those of its values.
        height, mass = min(mass, longest * height / scale), longest * mass
        before = moved.axis.lebesgue * stretched.axis.lebesgue * longer.extent / 2
        moves = magnified * (2 * nodes.slip + 2 * EPSILON * (np.abs(nodes.low).max() + longest))
        height += before * own[2, 0] + moves * peak / scale
        mass += before * own[2, 1] * scale * stretched.extent + moves
        slipped = KernelError()
    else:
        height /= scale
        slipped = KernelError(mass=nodes.slip * float(law.variation(*everywhere)) / scale)
    by_height = KernelError(height=height)
    either = (
        by_height if region.points else by_height.or_else(KernelError(mass=mass), region.spread)
    )
    return either + slipped


def _short_in_binary(widths: Floats) -> Floats:
    """Rounded down to four binary digits, so that their multiples are exact."""
    fractions, exponents = np.frexp(widths)
    return np.ldexp(np.floor(16 * fractions) / 16, exponents)


def _crowded(keys: list[Floats], size: int, nodes: int) -> Iterator[Indices]:
    boxes = Pools(keys, size)
    for k in np.flatnonzero(boxes.sizes >= _CROWDED * nodes):
        yield boxes.order[boxes.starts[k] : boxes.starts[k] + boxes.sizes[k]]


def _of_counts(rows: CountKernel) -> Iterator[Patch]:
    """Over its peak, a kernel is exp(-size · D), where D ≥ 0 is a function of the rate and x."""
    rates, least = rows.rates, rows.size.min()
    level = np.floor(np.log2(rows.size / least))
    column = np.floor(rows.straightened(rates) * np.sqrt(2 * least * 2**level) / _COUNT_SPAN)
    of_size = axis_of(_SIZE_NODES if rows.size.max() > least else 1)
    of_rate = axis_of(_RATE_NODES)
    axes = of_rate, of_size
    grid = grid_of(axes)
    for members in _crowded([column, level], len(rows), grid.shape[1]):
        some = rows[members]
        own = np.array([rates[members], some.size])
        middles, halves = (own.max(axis=1) + own.min(axis=1)) / 2, np.ptp(own, axis=1) / 2
        points = (own - middles[:, None]) / np.where(halves > 0, halves, 1)[:, None]
        rate, size = middles[:, None] + halves[:, None] * grid
        nodes = replace(rows, count=rate * size, size=size, weight=np.ones(len(size)))

        in_size = _in_size(len(of_size))
        in_rate = _in_rate(middles[0], halves[0], some.size.max(), rows.limits[1])
        height = (1 + of_size.lebesgue) * in_size
        height += of_size.lebesgue * (1 + of_rate.lebesgue) * in_rate
        height += (1 + _lebesgue(axes)) * (_ROUNDING + some.rounding.max())
        peaks = some.at(some.rates), nodes.at(nodes.rates)
        yield Patch(members, points, axes, nodes, KernelError(height=height), *peaks)


def _in_size(m: int) -> float:
    """The error of interpolating on m nodes in the size. With one, all sizes are equal.

    The m-th derivative is at most (m / e size)ᵐ, the sizes span an octave, and Stirling's formula
    bounds m! from below.
    """
    if m == 1:
        return 0.0
    return 2 * 4.0**-m / np.sqrt(2 * np.pi * m)


def _in_rate(middle: float, half: float, size: float, top: float) -> float:
    """Bernstein's bound on the distance from a polynomial, by the kernel's size at complex rates.

    At the rate r + i a, that is at most exp(size a² / 2v), where v is the variance of one trial.
    """
    along, across = (half * (_ELLIPSES + sign / _ELLIPSES) / 2 for sign in (1, -1))
    ends = np.array([middle - along, middle + along])
    variances = (ends * (1 - ends / top)).min(axis=0)
    with np.errstate(all="ignore"):
        sizes = np.where(variances > 0, np.exp(size * across**2 / (2 * variances)), np.inf)
    return float(np.min(2 * sizes * _ELLIPSES ** (1 - _RATE_NODES) / (_ELLIPSES - 1)))
