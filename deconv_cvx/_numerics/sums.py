"""Quadrature, moments, and sums that do not cancel."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from deconv_cvx._types import Floats, Indices, Mask

EPSILON = float(np.finfo(float).eps)
# The fractional parts of the multiples of this spread evenly.
GOLDEN = (5**0.5 - 1) / 2


def systematic_sample(count: int, shares: Floats | float) -> Mask:
    """Each of so many items with its probability, in a way that no order of the items defeats."""
    return np.arange(count) * GOLDEN % 1 < shares


def even_shares(count: int) -> Floats:
    """The middles of so many equal parts of [0, 1], whose quantiles stand for a distribution."""
    return (np.arange(count) + 0.5) / count


def midpoints(edges: Floats) -> Floats:
    """Halving comes first, so that no sum overflows."""
    return edges[:-1] / 2 + edges[1:] / 2


@cache
def gauss_rule(count: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def moment_rule(count: int, degree: int) -> tuple[Floats, Floats]:
    """The same nodes, and a row of weights for each moment up to `degree`."""
    nodes, weights = gauss_rule(count)
    return nodes, weights * nodes ** np.arange(degree + 1)[:, None]


def horner(coefficients: Floats, t: Floats) -> Floats:
    # In place, which makes it several times faster than polyval on this hottest of paths.
    values = coefficients[-1] * (t if len(coefficients) > 1 else np.ones_like(t))
    for coefficient in coefficients[-2:0:-1]:
        values += coefficient
        values *= t
    values += coefficients[0] if len(coefficients) > 1 else 0
    return values


def tails(masses: Floats) -> tuple[Floats, Floats]:
    """The mass before and after each boundary, each summed from its own small end."""
    return np.append(0, masses.cumsum()), np.append(masses[::-1].cumsum()[::-1], 0)


def between(low: tuple[Floats, Floats], high: tuple[Floats, Floats]) -> Floats:
    """A difference of (before, after) pairs, from the side that does not cancel."""
    below_low, above_low = low
    below_high, above_high = high
    from_left, from_right = below_high - below_low, above_low - above_high
    return np.maximum(np.where(below_high < above_low, from_left, from_right), 0)


def between_edges(before: Floats, after: Floats) -> Floats:
    """`between` for neighbouring edges, which fall along the first axis."""
    return between((before[1:], after[1:]), (before[:-1], after[:-1]))


def difference(values: Floats, offset: Floats) -> tuple[Floats, float]:
    """`values - offset`, and the most that rounding moved any of them, by Knuth's two-sum."""
    result = values - offset
    if not offset.any():
        return result, 0.0
    with np.errstate(invalid="ignore"):
        part = result - values
        lost = (values - (result - part)) - (offset + part)
    return result, float(np.abs(lost[np.isfinite(lost)]).max(initial=0))


def exact_centre(points: Floats) -> float:
    """An offset that sorted points share and that subtracts from each exactly; or else zero."""
    middle = float(points[len(points) // 2])
    span = points[-1] - points[0]
    return middle if abs(middle) > 1024 * span else 0.0


def transformed(moments: Floats, offset: Floats, factor: Floats | None = None) -> Floats:
    """Turn moments 0, 1, ... of s, in place, into those of `offset + factor * s`."""
    degree = len(moments) - 1
    if factor is not None:
        for power in range(1, degree + 1):
            moments[power:] *= factor
    for sweep in range(degree):
        for power in range(degree, sweep, -1):
            moments[power] += offset * moments[power - 1]
    return moments


def two_point_rule(moments: Floats) -> tuple[Floats, Floats]:
    """The Gauss nodes and weights of measures on [0, 1], from their first four moments."""
    shares = moments / np.where(moments[0] > 1e-300, moments[0], np.inf)
    mean = shares[1].clip(0, 1)
    _, _, square, cube = transformed(shares, -mean)
    sd = np.sqrt(square.clip(1e-30, 0.25))
    half = np.clip(cube / sd / sd**2 / 2, -20, 20)
    z = half + np.multiply.outer([-1, 1], np.hypot(1, half))
    return (mean + sd * z).clip(0, 1), moments[0].clip(0) / (1 + z**2)


class RunMoments:
    """A disjoint sparse table of prefix sums.

    Plain prefix sums of powers lose every digit for a short run far from the origin. Here a
    run is a suffix plus a prefix about a pivot inside it, so no term is larger than the run.
    """

    def __init__(self, positions: Floats, moments: Floats) -> None:
        """`moments[p, i]` is the p-th moment of item i about `positions[i]`."""
        levels = max(len(positions) - 1, 1).bit_length()
        self._size = 2**levels
        spare = self._size - len(positions)
        self._positions = np.pad(positions, (0, spare), mode="edge")
        moments = np.pad(moments, ((0, 0), (0, spare)))
        table = np.empty((len(moments), levels + 1, self._size))
        table[:, 0] = moments / 2  # a run of one item reads it twice
        for level in range(levels):
            halves = self._positions.reshape(-1, 2, 2**level)
            offsets = halves - halves[:, 1:, :1]
            sums = transformed(moments.reshape(-1, *halves.shape).copy(), offsets)
            sums[:, :, 0] = sums[:, :, 0, ::-1].cumsum(axis=-1)[..., ::-1]
            sums[:, :, 1] = sums[:, :, 1].cumsum(axis=-1)
            table[:, level + 1] = sums.reshape(len(moments), -1)
        self._table = table.reshape(len(moments), -1)

    def __call__(self, first: Indices, last: Indices, top: Floats, width: Floats) -> Floats:
        """Moments of `(top - z) / width` over items `first` to `last`, inclusive."""
        level = np.frexp(first ^ last)[1].astype(np.intp)
        bits = np.maximum(level - 1, 0)
        pivot = self._positions[last >> bits << bits]
        row = level * self._size
        sums = self._table.take(row + first, axis=1) + self._table.take(row + last, axis=1)
        return transformed(sums, (top - pivot) / width, -1 / width)
