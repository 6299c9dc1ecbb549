"""Where the data lie and how wide they are. Every length in the library derives from this."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from deconv_cvx._kernels.base import Blocks, Kernel, total_weight
from deconv_cvx._numerics.pooling import run_starts
from deconv_cvx._types import Floats, Mask

# λ has units to the fifth power, which must stay within floating point.
_EXTREME_SPREAD = 1e50
_FINEST_RELATIVE_SPREAD = 1e-13
# A row whose noise is this many times wider than the data says nothing about where they lie.
_VAGUE = 10
_FEW = 4
_HEAVY_CENSORING = 0.15
_NEIGHBOURS = 4
_LEAST_SHARE = 0.005


@dataclass(frozen=True, eq=False)
class Summary:
    """The sorted, distinct centres of the informative rows, and summaries of them.

    `unheaped` is `weights`, with each heaped value cut down to the weight of its neighbours.
    """

    values: Floats
    weights: Floats
    centre: float
    spread: float
    noise_width: float
    count: float
    unheaped: Floats

    def quantile(self, share: ArrayLike) -> Floats:
        return _quantile(self.values, self.weights, share)

    def informative(self, rows: Kernel) -> Mask:
        return _informative(rows, max(self.spread, self.noise_width))

    @property
    def informative_count(self) -> float:
        return float(self.weights.sum())

    @property
    def variance(self) -> float:
        return _variance(self.values - self.centre, self.weights)


def summarised(blocks: Blocks) -> Summary:
    if not blocks:
        raise ValueError("y is empty once rows of zero weight are left out; pass some data.")
    width = np.inf
    values, weights = _centres(blocks, width)
    widths = np.concatenate([_noise_widths(rows) for rows in blocks], axis=1)
    widths = widths[:, np.argsort(widths[0])]
    sharp, typical = _quantile(widths[0], widths[1], [0.25, 0.5])
    if widths[0, -1] > _VAGUE * sharp:
        core = _centres(blocks, sharp)
        if len(core[0]) > 1:
            width = max(_spread(*core), sharp)
            values, weights = _centres(blocks, width)
            kept = widths[0] <= _VAGUE * width
            typical = _quantile(widths[0, kept], widths[1, kept], 0.5)
    unheaped, several = weights, len(values) > 1
    spread = _own_spread(blocks, _spread(values, weights) if several else 0)
    if spread is None and not several:
        raise ValueError(
            "y is constant, or has a single row, so it has no spread to estimate; pass at least "
            "two distinct values."
        )
    if spread is None:
        unheaped, spread = _without_ties(blocks, values, weights, width)
    centre = float(_quantile(values, weights, 0.5))
    if not 1 / _EXTREME_SPREAD < spread < _EXTREME_SPREAD:
        raise ValueError(f"y has a spread of {spread:.3g}, beyond 1e±50; change its units.")
    if spread < _FINEST_RELATIVE_SPREAD * np.abs(values[[0, -1]]).max():
        raise ValueError(
            f"y reaches {np.abs(values).max():.3g} but has a spread of only {spread:.3g}, which "
            "floating point cannot resolve there; subtract an offset, or remove wild values."
        )
    return Summary(values, weights, centre, spread, float(typical), total_weight(blocks), unheaped)


def _own_spread(blocks: Blocks, robust: float) -> float | None:
    spreads: list[Any] = [rows.own_spread(robust) for rows in blocks]
    if None in spreads:
        return None
    shares = np.array([rows.weight.sum() for rows in blocks]) / total_weight(blocks)
    return float(shares @ spreads)


def _without_ties(
    blocks: Blocks, values: Floats, weights: Floats, width: float
) -> tuple[Floats, float]:
    """The weights without heaps, and a spread that neither heaps nor censoring can collapse."""
    low, high, lengths = np.zeros((3, len(values)))
    for rows in blocks:
        rows = rows[np.less(*rows.extent)]
        rows = rows[_informative(rows, width)]
        (starts, stops), place = rows.extent, np.searchsorted(values, rows.centres)
        low += np.bincount(place, rows.weight * np.isinf(starts), len(values))
        high += np.bincount(place, rows.weight * np.isinf(stops), len(values))
        np.maximum.at(lengths, place, np.nan_to_num(stops - starts, posinf=0))
    closed = weights - low - high
    known = np.flatnonzero(closed > 1e-9 * weights)
    if len(known) < _FEW:
        return weights, _spread(values, weights)
    unheaped = weights.copy()
    kept = _unheaped_weights(values[known], closed[known], lengths[known])
    unheaped[known] -= closed[known] - kept
    first, third = _quantile(values[known], kept, [0.25, 0.75])
    below, above = (
        np.array([low[values <= first].sum(), high[values >= third].sum()]) / unheaped.sum()
    )
    if below + above < _HEAVY_CENSORING:
        return unheaped, _spread(values, unheaped)
    # What is seen is a slice of the whole, so compare it with the same slice of a normal.
    seen = np.diff(special.ndtri(below + (1 - below - above) * np.array([0.25, 0.75])))[0]
    return unheaped, _spread(values[known], kept) * 1.349 / float(seen)


def _noise_widths(rows: Kernel) -> Floats:
    if rows.shifts_of_one_kernel:
        return np.array([rows[:1].noise_width, [rows.weight.sum()]])
    return np.array([rows.noise_width, rows.weight])


def _informative(rows: Kernel, width: float) -> Mask:
    return (rows.noise_width <= _VAGUE * width) & ~np.isnan(rows.centres)


def _centres(blocks: Blocks, width: float) -> tuple[Floats, Floats]:
    masks = [_informative(rows, width) for rows in blocks]
    values = np.concatenate([rows.centres[m] for rows, m in zip(blocks, masks, strict=True)])
    weights = np.concatenate([rows.weight[m] for rows, m in zip(blocks, masks, strict=True)])
    if not len(values):
        return values, weights
    if (values[1:] < values[:-1]).any():
        order = np.argsort(values, kind="stable")
        values, weights = values[order], weights[order]
    starts = run_starts(values)
    return values[starts], np.add.reduceat(weights, starts)


def _quantile(values: Floats, weights: Floats, share: ArrayLike) -> Floats:
    """Interpolated between the middles of the weights, so that it is continuous in the data."""
    cumulative = weights.cumsum()
    return np.interp(np.multiply(share, cumulative[-1]), cumulative - weights / 2, values)


def _variance(values: Floats, weights: Floats) -> float:
    with np.errstate(over="ignore"):
        deviations = values - np.average(values, weights=weights)
        return float(np.average(deviations**2, weights=weights))


def _spread(values: Floats, weights: Floats) -> float:
    """The sd of a normal sample, but blind to outliers and to the distance between modes."""
    low, high = _quantile(values, weights, [0.25, 0.75])
    starts = np.linspace(0, 0.9, 37)
    tenths = _quantile(values, weights, starts + 0.1) - _quantile(values, weights, starts)
    sd = _variance(values - values[len(values) // 2], weights) ** 0.5
    # The median tenth of a normal spans 0.31 sd; doubling keeps this noisy measure in reserve.
    return min(
        s for s in (sd or np.inf, (high - low) / 1.349, 2 * np.median(tenths) / 0.31) if s > 0
    )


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
