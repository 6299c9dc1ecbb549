"""The normal law, whose formulas are several times quicker than its table."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from deconv_cvx._noise.curves import Curves
from deconv_cvx._noise.panels import Panels
from deconv_cvx._noise.sums import gauss_rule
from deconv_cvx._noise.tabulate import tabulate
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats

_PEAK = (2 * np.pi) ** -0.5
# The series serves on cells up to this wide.
_WIDEST = 1.5
RELATIVE = 1e-10


@stored("Normal")
@dataclass(frozen=True, eq=False)
class Normal(Panels):
    """The standard normal. Its table serves only for cells that are wider than the bell."""

    def density(self, z: Floats) -> Floats:
        return _pdf(z)

    def mass(self, low: Floats, high: Floats) -> Floats:
        sign = np.where(low > 0, -1.0, 1.0)  # the upper tail would cancel
        return np.maximum(sign * (special.ndtr(sign * high) - special.ndtr(sign * low)), 0)

    def ceiling(self, low: Floats, high: Floats) -> Floats:
        return _pdf(np.minimum(np.maximum(low, 0), high)) * (1 + RELATIVE)

    def variation(self, low: Floats, high: Floats) -> Floats:
        a, b = _pdf(low), _pdf(high)
        return np.where((low < 0) & (high > 0), 2 * _PEAK - a - b, np.abs(a - b))

    def masses_between(self, z: Floats) -> Floats:
        tail = special.ndtr(-np.abs(z))
        return np.abs(np.where((z[1:] < 0) & (z[:-1] > 0), 1 - tail[1:], tail[1:]) - tail[:-1])

    def variations_between(self, z: Floats) -> Floats:
        pdf = _pdf(z)
        return np.abs(np.where((z[1:] < 0) & (z[:-1] > 0), 2 * _PEAK - pdf[1:], pdf[1:]) - pdf[:-1])

    def moments(self, z: Floats, width: Floats, degree: int) -> Floats:
        widest = width.reshape(len(width), -1).max(axis=1, initial=0)
        reach = float(np.ceil(max(np.abs(self.reach)) + _WIDEST / 2))
        wide = widest > _WIDEST
        if wide.all():
            return super().moments(z, width, degree)
        if not wide.any():
            return _by_series(z[:-1], width, degree, widest.max(), reach)
        result = np.empty((degree + 1, *width.shape))
        result[:, ~wide] = _by_series(
            z[:-1][~wide], width[~wide], degree, widest[~wide].max(), reach
        )
        edges = np.array([z[:-1][wide], z[1:][wide]])
        result[:, wide] = super().moments(edges, width[wide][None], degree)[:, 0]
        return result


@cache
def standard_normal() -> Normal:
    curves = Curves(
        _pdf, (-np.inf, np.inf), special.ndtr, lambda z: special.ndtr(-z), (special.ndtri,)
    )
    table = tabulate(curves)
    return Normal(table.edges, table.coefficients, RELATIVE, table.errors)


def _pdf(z: Floats) -> Floats:
    return _PEAK * np.exp(-0.5 * np.minimum(np.abs(z), 37) ** 2)


def _by_series(top: Floats, width: Floats, degree: int, widest: float, reach: float) -> Floats:
    """Integrate the Hermite series about each cell's middle, which takes one exponential."""
    middle = np.clip(top - width / 2, -reach, reach)
    rule = _rule(degree, int(np.ceil(np.log2(max(widest, 1e-3)) * 4)), reach)
    terms = np.empty((rule.shape[1], *width.shape))
    np.exp(-0.5 * middle * middle, out=terms[0])
    terms[0] *= width * (np.abs(middle) < reach)
    step, square, spare = middle * width, width * width, np.empty(width.shape)
    np.multiply(terms[0], step, out=terms[1])
    fall = np.zeros(width.shape)
    for k in range(1, len(terms) - 1):
        fall += square
        np.multiply(terms[k], step, out=terms[k + 1])
        terms[k + 1] -= np.multiply(terms[k - 1], fall, out=spare)
    return (rule @ terms.reshape(len(terms), -1)).reshape(degree + 1, *width.shape)


@cache
def _rule(degree: int, level: int, reach: float) -> Floats:
    """∫ u**p (u - ½)**k / k!, with enough terms for cells 2**(level / 4) wide, within `reach`."""
    half = 2 ** (level / 4) / 2
    # These bound the terms at a cell's ends, in units of the density at its middle.
    sizes = [1.0, reach * half]
    while sizes[-1] > RELATIVE or len(sizes) < 2 * reach * half:
        sizes.append((reach * half * sizes[-1] + half**2 * sizes[-2]) / len(sizes))
    nodes, weights = gauss_rule((len(sizes) + degree) // 2 + 1)
    k = np.arange(len(sizes))
    series = (nodes[:, None] - 0.5) ** k / special.factorial(k)
    return _PEAK * (weights * nodes ** np.arange(degree + 1)[:, None]) @ series
