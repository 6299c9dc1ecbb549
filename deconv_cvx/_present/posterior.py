"""The distribution of each true value, given its observation and the fitted density."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic, cast

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._input.arrays import as_floats, probability
from deconv_cvx._input.observations import Observations
from deconv_cvx._kernels.moments import transformed
from deconv_cvx._kernels.rows import Rows
from deconv_cvx._model.pieces import Pieces
from deconv_cvx._present.density import Density
from deconv_cvx._present.interpolation import interpolated
from deconv_cvx._present.prior import Allowance
from deconv_cvx._present.values import Band, Value, generator, solve_in_unit_cell
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, ignoring_underflow

__all__ = ["Band", "Posterior"]  # intervals stored in format 1 look for Band here


_BATCH = 500_000


@stored("Posterior")
@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Generic[Value]):
    """One distribution for each observation, made by `Fit.posterior`.

    Results are in the order of the observations. They are NaN for a row that was omitted as
    missing, and for one that no value in the support can have produced.
    """

    _density: Density
    _data: Observations
    _scalar: bool = False
    _allowance: Allowance | None = None

    def __repr__(self) -> str:
        return f"Posterior({len(self._data):,} rows)"

    def mean(self) -> Value:
        """The expected true values."""
        return self._shaped(self._moments[0].copy())

    def var(self) -> Value:
        """The variances of the true values."""
        return self._shaped(self._moments[1] ** 2)

    def std(self) -> Value:
        """The standard deviations of the true values."""
        return self._shaped(self._moments[1].copy())

    def median(self) -> Value:
        """The medians of the true values."""
        return cast(Value, self.ppf(0.5))

    def pdf(self, x: ArrayLike) -> Value | Floats:
        """Each true value's density at `x`, which broadcasts with the rows.

        A plain value with an error sample, discrete noise or no error has a discrete posterior,
        for which this is NaN. If every row is like that, it raises a ValueError.
        """
        if all(rows.atomic for _, rows in self._data.parts()):
            raise ValueError(
                "noise is discrete, as an error sample is, so each posterior is too and has no "
                "pdf; use cdf, or pass a continuous noise to posterior."
            )
        return self._broadcast(as_floats(x, "x", unit=self._density._unit), "x", _heights)

    def cdf(self, x: ArrayLike) -> Value | Floats:
        """The probability that each true value is at most `x`, which broadcasts with the rows."""
        return self._broadcast(as_floats(x, "x", unit=self._density._unit), "x", _below)

    def sf(self, x: ArrayLike) -> Value | Floats:
        """The probability that each true value is above `x`, which broadcasts with the rows."""
        return self._broadcast(as_floats(x, "x", unit=self._density._unit), "x", _above)

    def ppf(self, q: ArrayLike) -> Value | Floats:
        """Each true value's quantile `q`, which broadcasts with the rows; NaN outside [0, 1]."""
        shares = as_floats(q, "q")
        return self._broadcast(np.where(abs(shares - 0.5) > 0.5, np.nan, shares), "q", _quantiles)

    def interval(self, confidence: float = 0.95) -> Band[Value]:
        """Equal-tailed intervals that hold each true value with this probability."""
        tail = (1 - probability(confidence, "confidence")) / 2
        grid = np.broadcast_to([[tail], [1 - tail]], (2, len(self._data)))
        return Band(*map(self._shaped, self._answers(grid, _quantiles)))

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        *,
        rng: Any = None,
        random_state: Any = None,
    ) -> Value | Floats:
        """Draw true values: by default one for each row, or k of each for ``size=(k, rows)``."""
        rows = () if self._scalar else (len(self._data),)
        shape = rows if size is None else tuple(np.atleast_1d(size).tolist())
        if rows not in ((), (1,), shape[-1:]):
            raise ValueError(
                f"size={size} does not end with the number of rows; for k draws of each true "
                f"value, pass size=(k, {len(self._data)})."
            )
        return self.ppf(generator(rng, random_state).random(shape))

    def _shaped(self, values: Floats) -> Any:
        return values[0] if self._scalar else values

    def _broadcast(self, points: Floats, name: str, answer: Callable[..., Floats]) -> Any:
        size = len(self._data)
        try:
            shape = np.broadcast_shapes(points.shape, () if self._scalar else (size,))
        except ValueError:
            raise ValueError(
                f"{name} has shape {points.shape}, which does not broadcast with the {size} rows; "
                f"pass one value, one for each row, or {name}[:, None] for a grid."
            ) from None
        grid = np.broadcast_to(points, shape).reshape(-1, size)
        return self._answers(grid, answer).reshape(shape)[()]

    @cached_property
    def _prior(self) -> Pieces:
        if self._allowance is None:
            return self._density._pieces
        centres = np.concatenate([rows.centres for _, rows in self._data.parts()])
        return self._allowance.mixed_with(self._density._pieces, centres)

    @ignoring_underflow
    def _for_each_block(self, size: int, answer: Callable[[Indices, Rows], Floats]) -> Floats:
        """`size` answers for each row, in the caller's order, from sorted blocks of them."""
        result = np.full((size, len(self._data)), np.nan)
        for index, rows in self._data.parts():
            order = np.argsort(rows.low)
            result[:, index[order]] = answer(index[order], rows[order])
        return result

    @cached_property
    def _moments(self) -> Floats:
        summary = partial(_mean_and_sd, self._prior)
        return self._for_each_block(2, lambda _, rows: interpolated(summary, rows))

    def _answers(self, grid: Floats, answer: Callable[..., Floats]) -> Floats:
        def for_block(index: Indices, rows: Rows) -> Floats:
            if answer is _quantiles and (grid == grid[:, :1]).all():
                return interpolated(partial(_answered, self._prior, answer, grid[:, :1]), rows)
            return _answered(self._prior, answer, grid[:, index], rows)

        return self._for_each_block(len(grid), for_block)


def _runs(prior: Pieces, rows: Rows, degree: int) -> Iterator[tuple[slice, slice, Floats]]:
    """Runs of rows, the cells within their reach, and `∫ u**p f k` on those."""
    for run, cells in rows.windows(prior.breaks):
        moments = rows[run].moments(prior.breaks[cells.start : cells.stop + 1, None], 3 + degree)
        own = prior.coefficients[:, cells]
        sums = [np.einsum("pj,pji->ji", own, moments[p : p + 4]) for p in range(degree + 1)]
        yield run, cells, np.array(sums)


def _mean_and_sd(prior: Pieces, rows: Rows) -> Floats:
    result, widths = np.empty((2, len(rows))), prior.widths
    for run, cells, sums in _runs(prior, rows, 2):
        # Moments about each row's likeliest cell, so that the variance does not cancel.
        left = prior.breaks[cells]
        centre = left[sums[0].argmax(axis=0)]
        moved = transformed(sums, left[:, None] - centre, widths[cells, None])
        total, first, second = moved.sum(axis=1)
        total = np.where(total > 0, total, np.nan)
        variance = np.maximum(second / total - (first / total) ** 2, 0)
        result[:, run] = centre + first / total, np.sqrt(variance)
    return result


def _answered(prior: Pieces, answer: Callable[..., Floats], grid: Floats, rows: Rows) -> Floats:
    """The answer at each row's column of the grid. Rows go in batches, as a search is costly."""
    grid = np.broadcast_to(grid, (len(grid), len(rows)))
    result, batch = np.full(grid.shape, np.nan), max(_BATCH // len(prior.breaks), 1)
    for start in range(0, len(rows), batch):
        some = rows[start : start + batch]
        masses = np.zeros((len(prior.widths), len(some)))
        for run, cells, sums in _runs(prior, some, 0):
            masses[cells, run] = sums[0]
        line, row = np.nonzero((masses.sum(axis=0) > 0) & ~np.isnan(grid[:, start : start + batch]))
        for part in range(0, len(row), batch):
            i, j = line[part : part + batch], row[part : part + batch]
            result[i, start + j] = answer(some, prior, masses, j, grid[i, start + j])
    return result


def _partial(rows: Rows, prior: Pieces, cell: Indices, u: Floats) -> Floats:
    """`∫ f k` over the first share u of one cell for each row."""
    left = prior.breaks[cell]
    right = np.maximum(left + u * prior.widths[cell], np.nextafter(left, np.inf))
    right = np.maximum(right, left + 1e-30 * prior.widths[cell])
    moments = rows.moments(np.array([left, right]))[:, 0]
    return (prior.coefficients[:, cell] * u ** np.arange(4)[:, None] * moments).sum(axis=0)


def _cumulative(masses: Floats) -> Floats:
    return np.vstack([np.zeros(masses.shape[1]), masses.cumsum(axis=0)])


def _heights(rows: Rows, prior: Pieces, masses: Floats, row: Indices, x: Floats) -> Floats:
    cell, u = prior.locate(x)
    height = prior.at(cell, u) * (x >= prior.breaks[0]) * (x <= prior.breaks[-1])
    return (
        np.maximum(height, 0)
        * rows[row].kernel(x.clip(*prior.breaks[[0, -1]]))
        / masses.sum(axis=0)[row]
    )


def _below(rows: Rows, prior: Pieces, masses: Floats, row: Indices, x: Floats) -> Floats:
    (cell, u), cumulative = prior.locate(x), _cumulative(masses)
    below = cumulative[cell, row] + _partial(rows[row], prior, cell, u) * (x >= prior.breaks[0])
    return np.where(x < prior.breaks[-1], np.clip(below / cumulative[-1, row], 0, 1), 1)


def _above(rows: Rows, prior: Pieces, masses: Floats, row: Indices, x: Floats) -> Floats:
    """Summed from the right, so that a small tail keeps its digits."""
    (cell, u), rest = prior.locate(x), _cumulative(masses[::-1])[::-1]
    above = rest[cell, row] - _partial(rows[row], prior, cell, u) * (x >= prior.breaks[0])
    return np.where(x < prior.breaks[-1], np.clip(above / rest[0, row], 0, 1), 0)


def _quantiles(rows: Rows, prior: Pieces, masses: Floats, row: Indices, share: Floats) -> Floats:
    cumulative = _cumulative(masses)
    wanted = np.maximum(share, 1e-100) * cumulative[-1, row]
    cell = (cumulative[1:-1, row] < wanted).sum(axis=0)
    u = solve_in_unit_cell(
        lambda u, i, j, rest: _partial(rows[i.astype(int)], prior, j.astype(int), u) - rest,
        row,
        cell,
        wanted - cumulative[cell, row],
    )
    return prior.breaks[cell] + u * prior.widths[cell]
