"""Small pieces of arithmetic that the laws share."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from deconv_cvx._types import Floats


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
