"""The distribution of the observations: as the fit predicts it, and as it was seen."""

from collections.abc import Iterator
from itertools import repeat

import numpy as np

from deconv_cvx._distribution.observed_counts import predicted_counts
from deconv_cvx._input.observations import Observations
from deconv_cvx._model.convolution import convolved
from deconv_cvx._model.pieces import Pieces
from deconv_cvx._noise.laws import Law
from deconv_cvx._rows.binning import bin_of
from deconv_cvx._rows.rows import Rows
from deconv_cvx._types import Floats

# Past this many distinct error bars, those within about 3% of each other are pooled.
_MOST_ERROR_BARS = 300
_POOL = 0.03


def predicted(density: Pieces, data: Observations, y: Floats, *, cumulative: bool) -> Floats:
    """The pdf or cdf at `y` of a true value plus the error of a randomly chosen row."""
    if data.counting:
        return predicted_counts(density, data, y, cumulative=cumulative)
    points, where = np.unique(y, return_inverse=True)
    finite = np.isfinite(points)
    result, total = np.zeros(finite.sum()), 0.0
    ones = np.ones(len(result))
    for law, loc, scale, weight in _components(data):
        shifted = points[finite] - loc
        low, high = (-np.inf * ones, shifted) if cumulative else (shifted, None)
        rows = Rows(law, low, high, scale * ones, ones)
        result += weight * convolved(density, rows, float(np.median(density.widths)) / 4)[0]
        total += weight
    values = ((points > 0) & cumulative).astype(float)
    values[finite] = np.minimum(result / total, 1) if cumulative else result / total
    return values[where]


def _components(data: Observations) -> Iterator[tuple[Law, float, float, float]]:
    """The distinct errors, as (law, loc, scale, weight)."""
    for group in data.groups:
        weights = data.counts[slice(None) if group.rows is None else group.rows]
        if np.ndim(group.loc) == np.ndim(group.scale) == 0:
            yield group.law, float(group.loc), float(group.scale), float(weights.sum())
            continue
        loc, scale, weights = (
            a[weights > 0] for a in np.broadcast_arrays(group.loc, group.scale, weights)
        )
        kinds, kind = np.unique([loc, scale], axis=1, return_inverse=True)
        if kinds.shape[1] > _MOST_ERROR_BARS:
            level = np.floor(np.log(scale) / _POOL)
            place = bin_of(loc, loc[0], np.maximum(np.exp(level * _POOL), loc.std()) * 4 * _POOL)
            _, kind = np.unique([level, place], axis=1, return_inverse=True)
        totals = np.bincount(kind.ravel(), weights)
        locs, scales = (np.bincount(kind.ravel(), weights * v) / totals for v in (loc, scale))
        yield from zip(repeat(group.law), locs, scales, totals, strict=False)


class Empirical:
    """The data's own distribution. An interval is spread evenly; an open one sits at its end."""

    def __init__(self, data: Observations) -> None:
        low, high = data.low, data.low if data.high is None else data.high
        if data.counting:  # which are drawn as rates
            low = high = np.full(len(data), np.nan)
            for index, rows in data.parts():
                low[index] = np.where(rows.scale > 0, rows.centres, np.nan)
        known = (data.counts > 0) & (np.isfinite(low) | np.isfinite(high))
        low, high, weights = low[known], high[known], data.counts[known] / data.counts[known].sum()
        self.count = float(data.counts.sum())
        self.below, self.above = weights[np.isinf(low)].sum(), weights[np.isinf(high)].sum()
        low, high = np.where(np.isinf(low), high, low), np.where(np.isinf(high), low, high)

        self.values, place = np.unique(np.append(low, high), return_inverse=True)
        exact = low == high
        ties = np.bincount(place[: len(low)], weights * exact, len(self.values))
        rates = np.divide(weights, high - low, out=np.zeros(len(low)), where=~exact)
        heights = np.bincount(place, np.append(rates, -rates)).cumsum()[:-1]
        after = ties.cumsum() + np.append(0, (heights * np.diff(self.values)).cumsum())
        self._x, self._cdf = (
            np.repeat(self.values, 2),
            np.column_stack([after - ties, after]).ravel(),
        )

    def quantile(self, share: Floats) -> Floats:
        return np.interp(share, self._cdf, self._x)

    def histogram(self, low: float, high: float) -> tuple[Floats, Floats]:
        """Heights and edges. Bins span whole steps of rounded data, which would otherwise alias."""
        bins = int(np.clip(2.5 * self.count ** (1 / 3), 8, 80))
        # A long tail must not blur the peak, whose width is that of the densest third.
        shares = np.linspace(self.below, 1 - self.above, 31)
        third = np.min(self.quantile(shares[10:]) - self.quantile(shares[:-10]))
        if third > 0:
            bins = int(
                np.clip(2.5 * (high - low) / third, bins, max(bins, min(self.count / 2, 400)))
            )
        step = float(np.median(np.diff(self.values))) if len(self.values) > 1 else high - low
        width = step * np.ceil((high - low) / bins / step)
        anchor = self.values[len(self.values) // 2]
        if self._cdf[len(self.values) // 2 * 2 + 1] > self._cdf[len(self.values) // 2 * 2]:
            anchor += step / 2
        edges = anchor + width * np.arange(
            np.floor((low - anchor) / width), np.ceil((high - anchor) / width) + 1
        )
        shares = np.clip(np.interp(edges, self._x, self._cdf, left=0), self.below, 1 - self.above)
        return np.diff(shares) / width, edges
