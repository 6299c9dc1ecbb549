"""Polynomial interpolation on a box, as a linear map from the nodes' values and its transpose."""

from dataclasses import dataclass
from functools import cache, reduce
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from deconv_cvx._types import Floats

# Nodes are whole multiples of this, so that they can be placed on a box without rounding.
GRAIN = 2.0**-12


@dataclass(frozen=True, eq=False)
class Axis:
    """Interpolation on [-1, 1], which magnifies no function by more than `lebesgue`."""

    nodes: Floats
    to_series: Floats
    lebesgue: float

    def __len__(self) -> int:
        return len(self.nodes)


@cache
def axis_of(count: int) -> Axis:
    """With Chebyshev's points, rounded to the grain."""
    nodes = np.round(chebyshev.chebpts1(count) / GRAIN) * GRAIN
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
    # The sum of the sizes is the greatest of some polynomials, which these many points bound.
    tested = chebyshev.chebvander(chebyshev.chebpts1(20 * count), count - 1) @ to_series
    return Axis(nodes, to_series, float(np.abs(tested).sum(axis=1).max() / np.cos(np.pi / 40)))


def grid_of(axes: tuple[Axis, ...]) -> Floats:
    """A column for each node of the box."""
    return np.reshape(np.meshgrid(*(axis.nodes for axis in axes), indexing="ij"), (len(axes), -1))


@dataclass(frozen=True, eq=False)
class Interpolation:
    """At some points of the box. The values of the first axis's terms are kept apart."""

    axes: tuple[Axis, ...]
    first: Floats
    others: Floats

    @classmethod
    def at(cls, axes: tuple[Axis, ...], points: Floats) -> Self:
        pairs = zip(axes, points, strict=True)
        first, *others = (chebyshev.chebvander(x, len(axis) - 1).T for axis, x in pairs)
        others = [each for each in others if len(each) > 1] or others[:1]
        products = reduce(lambda a, b: (a[:, None] * b).reshape(-1, len(b.T)), others)
        return cls(axes, first, products)

    def values(self, at_nodes: Floats) -> Floats:
        series = self._along_each([axis.to_series for axis in self.axes], at_nodes)
        return np.einsum("ki,ki->i", series.reshape(len(self.first), -1) @ self.others, self.first)

    def transposed(self, weights: Floats) -> Floats:
        """Weights for the nodes, with the same weighted sum as these have at the points."""
        sums = (self.first * weights) @ self.others.T
        return self._along_each([axis.to_series.T for axis in self.axes], sums).ravel()

    def _along_each(self, matrices: list[Floats], values: Floats) -> Floats:
        for matrix in matrices:  # each product moves its axis to the end
            values = values.reshape(len(matrix), -1).T @ matrix.T
        return values
