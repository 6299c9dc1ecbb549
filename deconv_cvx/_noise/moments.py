"""Moments of runs of sorted items, in constant time and without cancellation."""

import numpy as np

from deconv_cvx._types import Floats, Indices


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
