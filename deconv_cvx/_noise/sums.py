"""Small pieces of arithmetic that the laws and the rows share."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from deconv_cvx._types import Floats

EPSILON = float(np.finfo(float).eps)


@cache
def gauss_rule(count: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def horner(coefficients: Floats, t: Floats) -> Floats:
    # In place, which makes it several times faster than polyval on this hottest of paths.
    values = coefficients[-1] * t
    for coefficient in coefficients[-2:0:-1]:
        values += coefficient
        values *= t
    values += coefficients[0]
    return values


def tails(masses: Floats) -> tuple[Floats, Floats]:
    """The mass before and after each boundary, each summed from its own small end."""
    return np.append(0, masses.cumsum()), np.append(masses[::-1].cumsum()[::-1], 0)


def between(low: tuple[Floats, Floats], high: tuple[Floats, Floats]) -> Floats:
    """A difference of (before, after) pairs, from the side that does not cancel."""
    return np.maximum(np.where(high[0] < low[1], high[0] - low[0], low[1] - high[1]), 0)


def on_cells(before: Floats, after: Floats) -> Floats:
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
    return middle if abs(middle) > 1024 * (points[-1] - points[0]) else 0.0
