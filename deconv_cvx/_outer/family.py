"""The caller's rows as a function of unknown parameters, each of which runs from 0 to 1."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from deconv_cvx._data.observations import Observations
from deconv_cvx._data.reading import smoothed_for, with_tables
from deconv_cvx._data.truncation import limits_of
from deconv_cvx._kernels.base import Limits
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.model import Model, blocks_within_limits
from deconv_cvx._model.selection import SelectionFunction
from deconv_cvx._numerics.pooling import Pools, bin_of
from deconv_cvx._numerics.sums import GOLDEN
from deconv_cvx._outer.search import Point, Rows, Slopes
from deconv_cvx._tune.cell_model import CellModel
from deconv_cvx._tune.cells import Cells, columns_of
from deconv_cvx._types import Floats, Indices, Mask

Observe = Callable[[dict[str, float]], Observations | None]

# The very end of a range is often a law's own limit, as a scale of 0 is.
ENDS = 1e-6, 1 - 1e-6
# Far below any standard error, and far above the error of a table.
_DIFFERENCE = 1e-5
# The rows are pooled to this many, plus the second number times √n. The bias is then far below a
# standard error.
_POOLS, _PER_ROOT = 500, 10
# But no bin grows by more than this factor, at which it is over half as wide as its rows' noise.
# Rows that differ in several ways, as by their own limits, then stay many.
_COARSEST = 10
# So many places are tried for a start that could have given the data.
_STARTS = 40


def scaled(ends: Limits, u: Floats) -> Floats:
    low, high = ends
    if low > 0:
        return np.clip(low * (high / low) ** u, low, high)
    return np.clip(low + (high - low) * u, low, high)


def values_at(ranges: Mapping[str, Limits], theta: Floats) -> dict[str, float]:
    return {name: float(scaled(ranges[name], u)) for name, u in zip(ranges, theta, strict=True)}


class NoiseFamily:
    """`observe` gives all the rows at some values, or None if those cannot have given them.

    The search keeps one row for each pool of similar ones, and `count` is their whole weight.
    """

    def __init__(self, observe: Observe, ranges: Mapping[str, Limits], domain: Domain) -> None:
        self.observe, self.ranges, self.domain, size = observe, ranges, domain, len(ranges)
        self.bounds = np.outer(ENDS, np.ones(size))
        self.longest = np.full(size, 0.25)
        # Rows that two parameters set apart look alike where those are equal.
        strides = GOLDEN ** np.arange(3, 3 + size)
        places = (0.5 + np.outer(np.arange(_STARTS), strides)) % 1
        tried = ((theta, observe(values_at(ranges, theta))) for theta in places)
        found = list(islice(((theta, data) for theta, data in tried if data), 2))
        if not found:
            raise ValueError(
                "y has rows outside the limits of truncation all over the ranges of Unknown; widen "
                "them, or pass the recorded rows alone."
            )
        self.start = found[0][0]
        self.count = float(found[0][1].counts.sum())
        self._other = placed(found[-1][1], domain)

    def weighted_as(self, other: Observations) -> "NoiseFamily":
        """With the weights and the clusters of these rows, at all values."""

        def observe(values: dict[str, float]) -> Observations | None:
            data = self.observe(values)
            return data and data.weighted_as(other)

        return NoiseFamily(observe, self.ranges, self.domain)

    def check_size(self) -> None:
        """Refuse rows that are too many for the fit that would follow the search."""
        blocks_within_limits(self._other, any(self.domain.free))
        SelectionFunction.of(self._other)

    def pool(self, theta: Floats) -> None:
        """Choose the rows to keep. A narrow noise would fit the gaps that a wide one allows."""
        data = self.observe(values_at(self.ranges, theta))
        assert data
        self._index, self._weights = representatives([placed(data, self.domain), self._other])

    def few(self, theta: Floats) -> Observations | None:
        data = self.observe(values_at(self.ranges, theta))
        if not data:
            return None
        return smoothed_for(data, self.domain.points).only(self._index, self._weights)

    def cell_model(self, theta: Floats) -> CellModel:
        data = self.few(theta)
        assert data
        return cell_model_for(data, self.domain)

    def rows(self, theta: Floats, cells: Cells) -> Rows | None:
        data = self.few(theta)
        if not data:
            return None
        data = placed(data, self.domain)
        places = np.array(self.domain.points)[:, None]
        # Jumps between cells would tell a narrow noise from none, by chance.
        columns = partial(columns_of, edges=cells.edges, places=places, continuous=True)
        matrix = np.empty((len(data), len(cells) + len(places)))
        for index, rows in data.parts():
            matrix[index] = columns(data.recorded(rows))
        tops = matrix.max(axis=1)
        if not (tops > 1e-250).all():
            return None
        selection = SelectionFunction.of(data)
        recorded = selection.gathered(columns) if selection.selective else np.ones_like(matrix[:1])
        cells = replace(cells, matrix=matrix / tops[:, None], weights=self._weights)
        return Rows(
            replace(cells, recorded=recorded, shares=selection.shares), np.log(tops) + data.log_kept
        )

    def slopes(self, point: Point, free: Mask) -> Slopes:
        """By differences. The scores' products stand for the curvature, as they do on average."""
        cells, masses, nearby = point.rows.cells, point.masses, []
        for axis, u in zip(np.eye(len(free))[free], point.theta[free], strict=True):
            steps = np.array([1, -1]) * (_DIFFERENCE if u < 0.5 else -_DIFFERENCE)
            tried = ((h, self.rows(point.theta + h * axis, cells)) for h in steps)
            nearby.append(next(((h, rows) for h, rows in tried if rows), (1.0, point.rows)))
        here = point.rows.likelihoods(masses)
        scores = np.array([(rows.likelihoods(masses) - here) / h for h, rows in nearby])
        weighted = scores * cells.weights
        ratios = cells.matrix / (cells.matrix @ masses)[:, None] - cells.selection(masses)
        return Slopes(weighted.sum(axis=1), weighted @ scores.T, (weighted @ ratios).T, nearby)


def placed(data: Observations, domain: Domain) -> Observations:
    return with_tables(data, domain.limits, domain.named, domain.points)


def cell_model_for(data: Observations, domain: Domain) -> CellModel:
    """Its own rows give only a start, so they are pooled as far as they can be."""
    return CellModel.of(Model.of(placed(data, domain), domain), 0)


def _in_spreads(data: Observations, used: Indices) -> tuple[Floats, Floats, Floats]:
    """The centres of the rows, their ends and limits, and their widths, in no unit."""
    outline = data.outline
    columns = np.array([outline.centres, outline.widths, outline.low, outline.high])[:, used]
    columns = np.vstack([columns, *limits_of(data.truncation, used)])
    centres, widths, *places = np.nan_to_num(columns, posinf=1e60, neginf=-1e60)
    low, middle, high = np.quantile(centres, [0.1, 0.5, 0.9])
    spread = high - low or np.median(widths) or 1.0
    return centres, (np.array(places) - middle) / spread, np.maximum(widths / spread, 1 / 50)


def representatives(versions: list[Observations]) -> tuple[Indices, Floats]:
    """The middle row of each pool of rows that are alike in every version, and its weight."""
    data = versions[0]
    used = np.flatnonzero(data.flagged(lambda _: True))
    keys = list[Floats]()
    kinds = []
    for each in versions:
        centres, places, widths = _in_spreads(each, used)
        keys += [places, np.log(widths)]
        kinds.append(each.log_kept[used])

    def binned(factor: float) -> list[Floats]:
        found = list(kinds)
        for places, levels in zip(keys[::2], keys[1::2], strict=True):
            level = bin_of(levels, 0, factor / 40)
            found += [level, *bin_of(places, 0, np.exp(level * factor / 40) * factor / 16)]
        return found

    most = int(_POOLS + _PER_ROOT * data.counts.sum() ** 0.5)
    pools = Pools.at_most(most, binned, data.counts[used], centres, _COARSEST)
    order = np.argsort(pools.middles)
    return used[pools.middles[order]], pools.totals[order]
