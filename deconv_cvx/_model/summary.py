"""Where the data lie and how wide they are. Every length in the library derives from this."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from deconv_cvx._kernels.base import Blocks, Kernel, has_atoms, row_weights
from deconv_cvx._numerics.ordering import order_by
from deconv_cvx._numerics.pooling import Pools, robust_spread, weighted_quantile, weighted_variance
from deconv_cvx._types import Floats, Mask

# λ has units to the fifth power, which must stay within floating point.
_EXTREME_SPREAD = 1e50
# A smaller spread, against the values' size, leaves too few floats in a cell.
_FINEST_RELATIVE_SPREAD = 1e-13
# A row whose noise is this many times wider than the data says nothing about where they lie.
_VAGUE = 10
# Fewer uncensored values than this have no quartiles to go by.
_FEW = 4
# Past this share, censored rows pull the quartiles in.
_HEAVY_CENSORING = 0.15
# A heap is judged against so many values on each side, and must hold this share of the rows.
_NEIGHBOURS = 4
_LEAST_SHARE = 0.005


@dataclass(frozen=True, eq=False)
class Summary:
    """The sorted, distinct centres of the informative rows, and summaries of them.

    `unheaped` is `weights`, with each heaped value cut down to the weight of its neighbours.
    `blur` is the noise's width if that hides small moves of a row, which atoms do not. `draws` is
    the size of the largest error sample.
    """

    values: Floats
    weights: Floats
    unheaped: Floats
    centre: float
    spread: float
    noise_width: float
    blur: float
    count: float
    draws: int

    def quantile(self, share: ArrayLike) -> Floats:
        return weighted_quantile(self.values, self.weights, share)

    def informative(self, rows: Kernel) -> Mask:
        return _informative(rows.outline.centres, rows.outline.widths, self.scale)

    @property
    def scale(self) -> float:
        """The length over which the data say anything."""
        return max(self.spread, self.noise_width)

    @property
    def informative_count(self) -> float:
        return float(self.weights.sum())

    @property
    def variance(self) -> float:
        return weighted_variance(self.values, self.weights)


def summarised(blocks: Blocks) -> Summary:
    if not blocks:
        raise ValueError("y is empty once rows of zero weight are left out; pass some data.")
    outlines = [rows.outline for rows in blocks]
    weight = row_weights(blocks)
    names = "centres", "widths", "low", "high"
    centres, widths, low, high = (np.concatenate([vars(o)[k] for o in outlines]) for k in names)

    if np.isnan(centres).all():
        raise ValueError(
            "y says nothing about the true values, as each row is about as likely at all of them; "
            "check the noise."
        )

    def ties(width: float) -> tuple[Floats, Pools, Mask]:
        kept = _informative(centres, widths, width)
        pools = Pools([centres[kept]], weight[kept])
        return centres[kept][pools.first], pools, kept

    def usual_width(share: float, among: Any = slice(None)) -> float:
        values, weights = widths[among], weight[among]
        if weights.min() == weights.max():  # which spares the slower sort of positions
            return float(weighted_quantile(np.sort(values), weights, share))
        order = order_by([values])
        return float(weighted_quantile(values[order], weights[order], share))

    width = np.inf
    sharp = usual_width(0.25)
    if widths.max() > _VAGUE * sharp:
        core, core_ties, _ = ties(sharp)
        if len(core) > 1:
            width = max(_spread(core, core_ties.totals), sharp)
    values, pools, kept = ties(width)
    weights = unheaped = pools.totals
    ranges = [outline.spread for outline in outlines]
    if all(ranges):
        robust = _spread(values, weights) if len(values) > 1 else 0
        spreads = [np.clip(robust, *each) for each in filter(None, ranges)]
        spread = float(np.average(spreads, weights=[rows.weight.sum() for rows in blocks]))
    elif len(values) > 1:
        unheaped, spread = _without_ties(values, pools, low[kept], high[kept])
    else:
        raise ValueError(
            "y is constant, or has a single row, so it has no spread to estimate; pass at least "
            "two distinct values."
        )
    if not 1 / _EXTREME_SPREAD < spread < _EXTREME_SPREAD:
        raise ValueError(f"y has a spread of {spread:.3g}, beyond 1e±50; change its units.")
    if spread < _FINEST_RELATIVE_SPREAD * np.abs(values[[0, -1]]).max():
        raise ValueError(
            f"y reaches {np.abs(values).max():.3g} but has a spread of only {spread:.3g}, which "
            "floating point cannot resolve there; subtract an offset, or remove wild values."
        )

    centre = weighted_quantile(values, weights, 0.5)
    noise = usual_width(0.5, widths <= _VAGUE * width)
    blur = noise * (not any(map(has_atoms, blocks)))
    draws = max(o.draws for o in outlines)
    count = float(weight.sum())
    return Summary(values, weights, unheaped, float(centre), spread, noise, blur, count, draws)


def _spread(values: Floats, weights: Floats) -> float:
    sd = weighted_variance(values, weights) ** 0.5
    return robust_spread(partial(weighted_quantile, values, weights), sd, reserve=2)


def _informative(centres: Floats, widths: Floats, width: float) -> Mask:
    return (widths <= _VAGUE * width) & ~np.isnan(centres)


def _without_ties(
    values: Floats, ties: Pools, starts: Floats, stops: Floats
) -> tuple[Floats, float]:
    """The weights without heaps, and a spread that neither heaps nor censoring can collapse."""
    weights = ties.totals
    lengths = np.nan_to_num(stops - starts, posinf=0)
    low, high = (ties.sums(ties.weights * np.isinf(end)) for end in (starts, stops))
    lengths = np.maximum.reduceat(lengths[ties.order], ties.starts)
    closed = weights - low - high
    known = np.flatnonzero(closed > 1e-9 * weights)
    if len(known) < _FEW:
        return weights, _spread(values, weights)
    unheaped = weights.copy()
    kept = _unheaped_weights(values[known], closed[known], lengths[known])
    unheaped[known] -= closed[known] - kept
    first, third = weighted_quantile(values[known], kept, [0.25, 0.75])
    below, above = (
        np.array([low[values <= first].sum(), high[values >= third].sum()]) / unheaped.sum()
    )
    if below + above < _HEAVY_CENSORING:
        return unheaped, _spread(values, unheaped)
    # What is seen is a slice of the whole, so compare it with the same slice of a normal.
    quartiles = below + (1 - below - above) * np.array([0.25, 0.75])
    seen = np.ptp(special.ndtri(quartiles))
    return unheaped, _spread(values[known], kept) * 1.349 / float(seen)


def _unheaped_weights(values: Floats, weights: Floats, lengths: Floats) -> Floats:
    """The weights of sorted values, with each heap given its neighbours' instead.

    `lengths` are those of the intervals that the values stand for, as a wide bin is no heap.
    """
    result = weights.copy()
    suspects = np.flatnonzero(weights > max(_LEAST_SHARE * weights.sum(), 3 * weights.min()))
    if not len(suspects) or len(values) <= 2 * _NEIGHBOURS:
        return result
    start = np.clip(suspects - _NEIGHBOURS, 0, len(values) - 2 * _NEIGHBOURS - 1)
    near = start[:, None] + np.arange(2 * _NEIGHBOURS + 1)
    usual = np.sort(weights[near], axis=1)[:, -3]  # which a second heap nearby does not move
    step = np.median(np.diff(values[near]), axis=1)
    tall = weights[suspects] > 2 * usual + 4 * np.sqrt(usual * weights.min())
    result[suspects[tall]] = usual[tall]
    # On a coarse lattice, one tall value is only the peak.
    cumulative = result.cumsum()
    low, high = np.interp([0.1, 0.9], (cumulative - result / 2) / cumulative[-1], values)
    peak = (step > (high - low) / 6) | (
        lengths[suspects] > 1.5 * np.maximum(step, np.median(lengths))
    )
    # Nor is a whole bin among parts of bins, if the stretch beside it holds about as much.
    ends = values[suspects] + np.outer([-1.5, -0.5, 0.5, 1.5], lengths[suspects])
    left, _, right = np.diff(np.append(0, weights.cumsum())[values.searchsorted(ends)], axis=0)
    peak |= np.maximum(left, right) > weights[suspects] / 2
    result[suspects[peak]] = weights[suspects[peak]]
    return result
