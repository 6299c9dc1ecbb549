"""What a fit implies for the observations, and for the true values of the rows recorded."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from deconv_cvx._data.observations import Observations
from deconv_cvx._data.truncation import limits_of, recorded_ranges
from deconv_cvx._distribution.density import Density
from deconv_cvx._input.units import Unit
from deconv_cvx._kernels.base import likelihoods
from deconv_cvx._kernels.compression import convolved
from deconv_cvx._model.selection import SelectionFunction
from deconv_cvx._noise.base import Group
from deconv_cvx._numerics.iteration import bisect
from deconv_cvx._numerics.piecewise import BERNSTEIN, Piecewise, PointMasses
from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._numerics.sums import midpoints
from deconv_cvx._types import Floats, Indices, Mask, frozen

# Past these, the cells that are most wrong are halved first, and then none.
_MOST_CELLS, _MOST_PASSES = 1500, 40
# Among those recorded, a cell may be wrong by this share of the peak, or by this much mass.
_HEIGHT, _MASS = 1e-7, 1e-10
# A cubic fitted by moments errs most at the ends of a cell, and next in its middle.
_TESTED = np.array([[1e-9], [0.5], [1 - 1e-9]])


def predicted(
    density: Piecewise, data: Observations, y: Floats, *, cumulative: bool, divided: bool = False
) -> Floats:
    """The pdf or cdf at `y` of a random recorded row; or if `divided`, of that over its divisor."""
    points, where = np.unique(y, return_inverse=True)
    result = np.zeros(len(points))
    total = 0.0
    counts = data.counts
    for group in data.groups:
        index = np.arange(len(data))[group.index]
        for noise, rows in group.pooled(counts[index]):
            # The nudge keeps a whole count from rounding to the one below.
            values = (
                points * noise.divisor + 1e-9 * noise.measurement.discrete if divided else points
            )
            pool = _Pool(density, data, noise)
            result += pool.of_recorded(values, index[rows], counts[index[rows]], cumulative)
            total += counts[index[rows]].sum()
    result /= total
    return (np.where(points == np.inf, 1, result.clip(0, 1)) if cumulative else result)[where]


@dataclass(frozen=True, eq=False)
class _Pool:
    """Rows that share one noise."""

    density: Piecewise
    data: Observations
    noise: Group

    def of_recorded(self, y: Floats, index: Indices, counts: Floats, cumulative: bool) -> Floats:
        """The sum over the rows, each of which is seen only within its limits."""
        values = self._upto(y) if cumulative else self._at(y)
        rule = self.data.truncation
        if rule is None:
            return counts.sum() * values
        kinds = Pools(limits_of(rule, index), counts)
        low, high, owner, adds = recorded_ranges(rule, index[kinds.first], self.data.discrete)
        probabilities = self._between(low, high)
        totals = np.bincount(owner, adds * probabilities).clip(1e-300)
        weights = adds * (kinds.totals / totals)[owner]

        def passed(ends: Floats, sizes: Floats) -> Floats:
            order = np.argsort(ends)
            return np.append(0, sizes[order].cumsum())[ends[order].searchsorted(y)]

        result = values * np.maximum(passed(low, weights) - passed(high, weights), 0)
        if cumulative:
            below = self._upto(low)
            result += passed(high, weights * (below + probabilities)) - passed(low, weights * below)
        return result

    def _at(self, y: Floats) -> Floats:
        result = np.zeros(len(y))
        live = np.flatnonzero(self.noise.possible(y))
        if len(live):
            rows = self.data.recorded(self.noise.block(y[live], None, np.ones(len(live)), live))
            width = float(np.median(self.density.widths)) / 4
            result[live], _ = convolved(self.density, rows, width)
        return result

    def _upto(self, y: Floats) -> Floats:
        result = np.zeros(len(y))
        live = np.isfinite(y)
        result[live] = self._between(np.full(live.sum(), -np.inf), y[live])
        return result

    def _between(self, low: Floats, high: Floats) -> Floats:
        if not len(low):
            return low
        rows = self.noise.between(low, high, np.arange(len(low)))
        return likelihoods(self.density, self.data.recorded(rows))


class Empirical:
    """The data's own distribution. An interval is spread evenly; an open one sits at its end."""

    def __init__(self, data: Observations) -> None:
        low, high = data.low, data.top
        rates = data.discrete and data.measurement.on_scale
        self.limits = data.measurement.limits if rates else (-np.inf, np.inf)
        if data.discrete:  # a range of counts is centred on them
            low, high = (end + 0.5 * (low < high) for end in (low, high))
        ends = np.array([low, high]) / data.divisors
        low, high = np.where(ends == np.inf, ends, ends.clip(*self.limits))
        known = (data.counts > 0) & (np.isfinite(low) | np.isfinite(high))
        low = low[known]
        high = high[known]
        weights = data.counts[known] / data.counts[known].sum()
        self.count = float(data.counts.sum())
        self.below = weights[np.isinf(low)].sum()
        self.above = weights[np.isinf(high)].sum()
        low, high = np.where(np.isinf(low), high, low), np.where(np.isinf(high), low, high)

        self.values, place = np.unique(np.append(low, high), return_inverse=True)
        exact = low == high
        ties = np.bincount(place[: len(low)], weights * exact, len(self.values))
        steps = np.divide(weights, high - low, out=np.zeros(len(low)), where=~exact)
        heights = np.bincount(place, np.append(steps, -steps)).cumsum()[:-1]
        after = ties.cumsum() + np.append(0, (heights * np.diff(self.values)).cumsum())
        self._x = np.repeat(self.values, 2)
        self._cdf = np.column_stack([after - ties, after]).ravel()

    def quantile(self, share: Floats) -> Floats:
        return np.interp(share, self._cdf, self._x)

    def cdf(self, x: Any) -> Any:
        return np.interp(x, self._x, self._cdf, left=0)

    def histogram(self, low: float, high: float, log: bool) -> tuple[Floats, Floats]:
        """Heights and edges. Bins span whole steps of rounded data, which would otherwise alias."""
        by_count = 2.5 * self.count ** (1 / 3)  # about Rice's rule
        bins = int(np.clip(by_count, 8, 80))
        if log:  # the heights are per decade, and each edge lies half a gap from a value
            padded = np.pad(self.values, 1, "reflect", reflect_type="odd")
            between = midpoints(padded) if len(self.values) > 1 else [low, high]
            between = np.clip(between, low, min(high, self.limits[1]))
            even = np.geomspace(between[0], between[-1], bins)[1:-1]
            edges = np.union1d(between[self.values.searchsorted(even)], between[[0, -1]])
            shares = np.clip(self.cdf(edges), self.below, 1 - self.above)
            return np.diff(shares) / np.diff(np.log10(edges)), edges
        # A long tail must not blur the peak, whose width is that of the densest third.
        shares = np.linspace(self.below, 1 - self.above, 31)
        quantiles = self.quantile(shares)
        third = np.min(quantiles[10:] - quantiles[:-10])
        if third > 0:
            most = max(bins, min(self.count / 2, 400))
            bins = int(np.clip(2.5 * (high - low) / third, bins, most))
        step = float(np.median(np.diff(self.values))) if len(self.values) > 1 else high - low
        width = step * np.ceil((high - low) / bins / step)
        anchor = self.values[len(self.values) // 2]
        if self._cdf[len(self.values) // 2 * 2 + 1] > self._cdf[len(self.values) // 2 * 2]:
            anchor += step / 2
        first = np.floor((low - anchor) / width)
        last = np.ceil((high - anchor) / width)
        edges = anchor + width * np.arange(first, last + 1)
        shares = np.clip(self.cdf(edges), self.below, 1 - self.above)
        # No rate is beyond the limits, and a sliver of a bin beside one would be a spike.
        edges = edges.clip(*self.limits)
        kept = np.abs(edges[:, None] - self.limits).min(axis=1) > 0.499 * width
        kept[[0, -1]] = True
        shares = np.where(edges == self.limits[0], 0, shares)
        return np.diff(shares[kept]) / np.diff(edges[kept]), edges[kept]


def approximation(
    cubics_on: Callable[[Floats], tuple[Floats, Floats]],
    breaks: Floats,
    unit: Unit | None,
    masses: PointMasses = (),
) -> Density:
    """Halve cells until they are right, and scale the whole to a mass of 1.

    `cubics_on(cells)` gives Bernstein coefficients, and each cell's wrong mass if that matters.
    """
    count = len(breaks) - 1

    def examine(cells: Floats, _: bool) -> tuple[Floats, Mask, Mask]:
        nonlocal count
        cubics, wrong = cubics_on(cells)
        resolution = 1e3 * np.spacing(np.abs(cells).max(axis=0))
        split = (wrong > 0) & (cells[1] - cells[0] > resolution)
        split[np.argsort(-wrong * split)[max(_MOST_CELLS - count, 0) :]] = False
        count += split.sum()
        return np.vstack([cells, cubics]), np.ones_like(split), split

    found = bisect(examine, np.array([breaks[:-1], breaks[1:]]), _MOST_PASSES)
    left = found[0]
    right = found[1]
    cubics = found[2:]
    continuous = (right - left) @ cubics.mean(axis=0)
    total = float(continuous + sum(mass for _, mass in masses))
    knots = np.repeat(np.append(left, breaks[-1]), 4)
    coefficients = cubics.T.ravel() / total
    masses = tuple((place, mass / total) for place, mass in masses)
    return Density(frozen(knots), frozen(coefficients), _unit=unit, _masses=masses)


def among_recorded(density: Density, selection: SelectionFunction) -> Density:
    """The density times S: on each cell, the cubic with the product's first four moments.

    Where that is not close, or would dip below zero, the density is only scaled by the mean of S.
    Either way the mass is exact.
    """
    whole = density._pieces
    selection = selection.at(density._pieces)
    sizes = list[float]()

    def cubics_on(cells: Floats) -> tuple[Floats, Floats]:
        edges = np.unique(cells)
        widths = cells[1] - cells[0]
        own = edges.searchsorted(cells[0])
        f = whole.on(edges).coefficients[:, own]
        moments = selection.moments(edges, 6)[:, own]
        sums = np.array([(f * moments[p : p + 4]).sum(axis=0) for p in range(4)])
        terms = linalg.invhilbert(4) @ sums / widths
        powers = _TESTED ** np.arange(4)
        exact = powers @ f * selection(cells[0] + _TESTED * widths)
        errors = np.abs(powers @ terms - exact).max(axis=0)
        cubics = BERNSTEIN @ terms
        sizes[:] = sizes or [(sums[0] / widths).max(), sums[0].sum()]  # the peak and the mass
        masses = 1 / np.arange(1, 5) @ f * widths
        dips = -cubics.min(axis=0)
        mean = np.divide(sums[0], masses, out=np.zeros(len(masses)), where=masses > 0)
        close = (dips <= 0) & (errors < 0.01 * cubics.max(axis=0))
        wrong = np.maximum(errors, dips) * widths * ((errors > _HEIGHT * sizes[0]) | (dips > 0))
        return np.where(close, cubics, BERNSTEIN @ f * mean.clip(0)), wrong - _MASS * sizes[1]

    masses = tuple((a, mass * float(selection(np.array(a)))) for a, mass in whole.point_masses)
    return approximation(cubics_on, whole.breaks, density._unit, masses)


def of_cells(
    edges: Floats, masses: Floats, free: Any, places: tuple[float, ...], unit: Unit | None
) -> Density:
    """A density with these masses on the cells and then at the places, scaled to sum to 1.

    It is a parabola on each cell, limited so as to add no peak (Colella and Woodward 1984).
    """
    smooth, points = np.split(masses / masses.sum(), [len(edges) - 1])
    means = smooth / np.diff(edges)
    ends = np.interp(edges, midpoints(edges), means)
    ends[[0, -1]] *= free
    rises = np.array([ends[:-1], ends[1:]]) - means
    room = 2 * np.abs(rises[::-1]) * (np.sign(rises).prod(axis=0) < 0)
    ends = (means + rises.clip(-room, room)).clip(0)
    # The parabola's middle Bernstein coefficient, and then the inner two of the same as a cubic.
    middle = (3 * means - ends.sum(axis=0)).clip(0)
    inner = (ends + 2 * middle) / 3
    first, last = np.flatnonzero(smooth)[[0, -1]]
    cubics = np.array([ends[0], *inner, ends[1]]).T[first : last + 1]
    knots = np.repeat(edges[first : last + 2], 4)
    at_places = zip(places, points.tolist(), strict=True)
    return Density(frozen(knots), frozen(cubics.ravel()), _unit=unit, _masses=tuple(at_places))
