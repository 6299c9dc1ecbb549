"""Polynomials on the cube [-1, 1]ᵈ in Chebyshev's basis, and a bound on their largest value."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from deconv_cvx._numerics.sums import EPSILON
from deconv_cvx._types import Floats

# With more coefficients than this in the parts that are still open, their bounds must do.
_MOST_COEFFICIENTS = 2e7


class Extreme(NamedTuple):
    """No value is above `most`, and the one at `place` is at least `reached`."""

    most: float
    reached: float
    place: Floats


def nodes(count: int) -> Floats:
    return chebyshev.chebpts1(count)


def lebesgue_constant(count: int) -> float:
    """A bound on how much interpolation at so many nodes can magnify a function's size."""
    return float(1 + 2 / np.pi * np.log(count))


@cache
def _from_values(count: int) -> Floats:
    return np.linalg.inv(chebyshev.chebvander(nodes(count), count - 1))


@cache
def _on_halves(count: int) -> Floats:
    """From a polynomial's coefficients to those on its lower half, and those on its upper."""
    x = np.array([nodes(count) - 1, nodes(count) + 1]) / 2
    return np.triu(_from_values(count) @ chebyshev.chebvander(x, count - 1))


def _along(axis: int, matrix: Floats, array: Floats) -> Floats:
    return np.moveaxis(np.moveaxis(array, axis, -1) @ matrix.T, -1, axis)


def interpolant(values: Floats) -> Floats:
    """The coefficients, from the values on the grid of `nodes`."""
    for axis, count in enumerate(values.shape):
        values = _along(axis, _from_values(count), values)
    return values


def extreme(coefficients: Floats, enough: float, accuracy: float) -> Extreme:
    """By branch and bound, until `most` is below `enough` or within `accuracy` of `reached`.

    No Chebyshev polynomial exceeds 1 in size, so the constant plus the sizes of the other
    coefficients is a bound. On halves of the cube those shrink, the last ones fastest.
    """
    width = coefficients.ndim
    parts, errors = coefficients[None], np.zeros(1)
    centres, halves = np.zeros((1, width)), np.ones(width)
    negligible = accuracy / 4 / sum(coefficients.shape)
    most, reached, place = -np.inf, -np.inf, centres[0]
    while True:
        parts, dropped = _trimmed(parts, negligible)
        flat = parts.reshape(len(parts), -1)
        sizes = np.abs(flat[:, 1:]).sum(axis=1)
        rounding = 2 * max(parts.shape[1:]) * EPSILON * (np.abs(flat[:, 0]) + sizes)
        errors = errors + dropped + rounding
        bounds = flat[:, 0] + sizes + errors
        values = _at_centres(parts) - errors
        if values.max() > reached:
            reached, place = float(values.max()), centres[values.argmax()]

        undecided = (bounds > max(enough, reached + accuracy)) & (sizes > errors)
        undecided &= 2 * undecided.sum() * flat.shape[1] <= _MOST_COEFFICIENTS
        most = max(most, float(bounds[~undecided].max(initial=-np.inf)))
        if not undecided.any():
            return Extreme(most, reached, place)

        parts, centres = parts[undecided], centres[undecided]
        axis = _most_varied(parts)
        matrices = _on_halves(parts.shape[axis + 1])
        parts = np.concatenate([_along(axis + 1, matrix, parts) for matrix in matrices])
        halves[axis] /= 2
        shift = halves * (np.arange(width) == axis)
        centres = np.concatenate([centres - shift, centres + shift])
        errors = np.tile(errors[undecided], 2)


def _by_degree(parts: Floats, axis: int) -> Floats:
    """By (part, degree along this axis), the sum of the sizes of the coefficients."""
    others = tuple(k for k in range(1, parts.ndim) if k != axis + 1)
    return np.abs(parts).sum(axis=others)


def _trimmed(parts: Floats, negligible: float) -> tuple[Floats, Floats]:
    """Without the highest degrees that are negligible in every part; and what each part lost."""
    dropped = np.zeros(len(parts))
    for axis in range(parts.ndim - 1):
        sizes = _by_degree(parts, axis)
        kept = 1 + np.flatnonzero(sizes.max(axis=0) > negligible).max(initial=0)
        dropped += sizes[:, kept:].sum(axis=1)
        parts = parts.take(np.arange(kept), axis + 1)
    return parts, dropped


def _at_centres(parts: Floats) -> Floats:
    while parts.ndim > 1:
        parts = parts @ chebyshev.chebvander(0.0, parts.shape[-1] - 1)[0]
    return parts


def _most_varied(parts: Floats) -> int:
    sizes = [_by_degree(parts, axis).sum(axis=0) for axis in range(parts.ndim - 1)]
    return int(np.argmax([each @ np.arange(len(each)) for each in sizes]))
