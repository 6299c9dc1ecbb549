"""The distribution of each true value, given its observation and the fitted density."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._input.arrays import as_floats, probability
from deconv_cvx._input.observations import Observations
from deconv_cvx._kernels.moments import transformed
from deconv_cvx._kernels.rows import Rows
from deconv_cvx._model.pieces import Pieces
from deconv_cvx._present.density import Density, Values, solve_in_unit_cell
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices


class Band(NamedTuple):
    """The lower and upper ends of an interval, or of one interval for each point."""

    low: Values
    high: Values


@stored("Posterior")
@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """One distribution for each observation, made by `Fit.posterior`.

    Results are in the order of the observations. They are NaN for a row that was omitted as
    missing, and for one that the fitted density cannot have produced.
    """

    _density: Density
    _data: Observations
    _scalar: bool = False

    def __repr__(self) -> str:
        return f"Posterior({len(self._data):,} rows)"

    def mean(self) -> Values:
        """The expected true values."""
        return self._shaped(self._moments[0].copy())

    def std(self) -> Values:
        """The standard deviations of the true values."""
        return self._shaped(self._moments[1].copy())

    def cdf(self, x: ArrayLike) -> Values:
        """The probability that each true value is at most `x`, which broadcasts with the rows."""
        points, size = as_floats(x, "x"), len(self._data)
        try:
            shape = np.broadcast_shapes(points.shape, () if self._scalar else (size,))
        except ValueError:
            raise ValueError(
                f"x has shape {points.shape}, which does not broadcast with the {size} rows; "
                "pass one value, one for each row, or x[:, None] for a grid."
            ) from None
        grid = np.broadcast_to(points, shape).reshape(-1, size)
        return self._answers(grid, _shares).reshape(shape)[()]

    def interval(self, confidence: float = 0.95) -> Band:
        """Equal-tailed intervals that hold each true value with this probability."""
        tail = (1 - probability(confidence, "confidence")) / 2
        grid = np.broadcast_to([[tail], [1 - tail]], (2, len(self._data)))
        return Band(*map(self._shaped, self._answers(grid, _quantiles)))

    def _shaped(self, values: Floats) -> Values:
        return values[0] if self._scalar else values

    def _runs(self, degree: int) -> Iterator[tuple[Indices, Rows, Pieces, Floats]]:
        """Positions, rows, the density within their reach, and `∫ u**p f k` on its cells."""
        pieces = self._density._pieces
        for index, rows in self._data.parts():
            order = np.argsort(rows.low)
            index, rows = index[order], rows[order]
            for run, cells in rows.windows(pieces.breaks):
                near = Pieces(
                    pieces.breaks[cells.start : cells.stop + 1], pieces.coefficients[:, cells]
                )
                moments = rows[run].moments(near.breaks[:, None], 3 + degree)
                sums = [
                    np.einsum("pj,pji->ji", near.coefficients, moments[p : p + 4])
                    for p in range(degree + 1)
                ]
                yield index[run], rows[run], near, np.array(sums)

    @cached_property
    def _moments(self) -> Floats:
        result = np.full((2, len(self._data)), np.nan)
        for index, _, near, sums in self._runs(2):
            # Moments about each row's likeliest cell, so that the variance does not cancel.
            centre = near.breaks[sums[0].argmax(axis=0)]
            total, first, second = transformed(
                sums, near.breaks[:-1, None] - centre, near.widths[:, None]
            ).sum(axis=1)
            total = np.where(total > 0, total, np.nan)
            variance = np.maximum(second / total - (first / total) ** 2, 0)
            result[:, index] = centre + first / total, np.sqrt(variance)
        return result

    def _answers(self, grid: Floats, answer: Callable[..., Floats]) -> Floats:
        result = np.full(grid.shape, np.nan)
        for index, rows, near, sums in self._runs(0):
            cumulative = np.vstack([np.zeros(len(rows)), sums[0].cumsum(axis=0)])
            line, row = np.nonzero((cumulative[-1] > 0) & ~np.isnan(grid[:, index]))
            if len(row):
                result[line, index[row]] = answer(
                    rows, near, cumulative, row, grid[line, index[row]]
                )
        return result


def _partial(rows: Rows, near: Pieces, cell: Indices, u: Floats) -> Floats:
    """`∫ f k` over the first share u of one cell for each row."""
    left = near.breaks[cell]
    right = np.maximum(left + u * near.widths[cell], np.nextafter(left, np.inf))
    right = np.maximum(right, left + 1e-30 * near.widths[cell])
    moments = rows.moments(np.array([left, right]))[:, 0]
    return (near.coefficients[:, cell] * u ** np.arange(4)[:, None] * moments).sum(axis=0)


def _shares(rows: Rows, near: Pieces, cumulative: Floats, row: Indices, x: Floats) -> Floats:
    cell = np.searchsorted(near.breaks[1:-1], x, "right")
    u = np.clip((x - near.breaks[cell]) / near.widths[cell], 0, 1)
    below = cumulative[cell, row] + _partial(rows[row], near, cell, u) * (x >= near.breaks[0])
    return np.where(x < near.breaks[-1], np.clip(below / cumulative[-1, row], 0, 1), 1)


def _quantiles(rows: Rows, near: Pieces, cumulative: Floats, row: Indices, share: Floats) -> Floats:
    wanted = share * cumulative[-1, row]
    cell = (cumulative[1:-1, row] < wanted).sum(axis=0)
    u = solve_in_unit_cell(
        lambda u, i, j, rest: _partial(rows[i.astype(int)], near, j.astype(int), u) / rest - 1,
        row,
        cell,
        wanted - cumulative[cell, row],
    )
    return near.breaks[cell] + u * near.widths[cell]
