"""Make a table of the caller's functions, from their values at points of our choice."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from deconv_cvx._kernels.tabulated import Logs, Source, Tabulation
from deconv_cvx._limits import MAX_PANELS
from deconv_cvx._numerics.iteration import bisect, both_halves
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.sums import EPSILON
from deconv_cvx._types import Floats, Indices, Mask

# A panel is settled within this share of the function, as a noise's is.
_RELATIVE = 1e-10
# A panel's error is taken to be this many times its last two terms, which covers a jump.
_SAFETY = 10
# An error below this share of the panel's height that bisection does not shrink is rounding.
_MOST_ROUNDING = 1e-6
# Below the first share of a row's peak a panel is dropped. With the second of its area it is flat.
_DROPPED, _SLIVER = 1e-18, 1e-12
# The most halvings, the rows that are tabulated at once, and the most open panels for each row.
_DEEPEST, _CHUNK, _MOST_PER_ROW = 90, 2000, 400
# A search that finds a fault is followed by one with four times the probes, up to these limits.
_MOST_PROBES, _MOST_SEARCHES = 2**23, 8
# So many of the faults are looked for in every function, and so many in each become its breaks.
_SHARED = 16


class TooRough(Exception):
    """The functions would need too many panels."""


@dataclass(frozen=True)
class Accuracy:
    """Panels have so many `nodes`, and may be wrong by `of_peak` beside their relative error."""

    nodes: int
    of_peak: float


# A likelihood is used near its peak, and a probability of being recorded also where it is small.
LIKELIHOODS, PROBABILITIES = Accuracy(16, 1e-11), Accuracy(10, 1e-14)


def tabulated(source: Source, breaks: Floats, accuracy: Accuracy) -> Tabulation:
    """Tabulate functions of x that are known only by their logarithms.

    Panels are bisected until their Chebyshev series have died away. Logarithms show a sharp peak
    from far off, where the function itself would underflow. A feature can still lie between all the
    nodes, so the table is made again with a break wherever fresh points find one.

    `breaks` has a row of sorted, first breaks for each function, with the same two ends.
    """
    first = breaks[0]
    shared = list[float]()
    for search in range(_MOST_SEARCHES):
        table = _table(source, breaks, accuracy)
        centres = np.unique(table.outlines[0][~np.isnan(table.outlines[0])])
        guide = np.union1d(first, centres[:: len(centres) // 32 + 1])
        row, x = table.missed(guide, min(source.probes * 4**search, _MOST_PROBES), shared)
        if not len(row):
            return table
        shared = x[:: len(x) // _SHARED + 1].tolist()
        rank = np.arange(len(row)) - row.searchsorted(row)
        more = np.full((len(breaks), min(rank.max() + 1, 2 * _SHARED)), first[0])
        more[row.astype(int), rank % more.shape[1]] = x
        breaks = np.sort(np.hstack([breaks, more]))
    raise TooRough


def _table(source: Source, breaks: Floats, accuracy: Accuracy) -> Tabulation:
    chunks, count = [], 0
    for start in range(0, len(breaks), _CHUNK):
        own = breaks[start : start + _CHUNK]
        chunk = _panels(source.logs, own, start, accuracy)
        chunks.append(chunk)
        count += chunk[0].shape[1]
        if count > MAX_PANELS:
            raise TooRough
    (row, left, right, errors), series, peaks = map(np.hstack, zip(*chunks, strict=True))
    _, _, to_powers, to_slope = _matrices(accuracy.nodes)
    pieces = Piecewise(left, right, to_powers @ series, owner=row.astype(int))
    slopes = np.abs(to_slope @ series).sum(axis=0)
    scales = np.exp(peaks.clip(None, 700))
    span = float(breaks[0, 0]), float(breaks[0, -1])
    return Tabulation(pieces, slopes, errors, scales, span, _RELATIVE, _DROPPED, source)


def values_near(function: Callable[[Any, Floats], Floats], x: Floats, breaks: Floats) -> Floats:
    """`function(which, x[which])`, with its limit at any single point where it is not defined.

    A law often fails on the very end of its range, as a scale of 0 or a probability of 1 does.
    """
    values = function(slice(None), x)
    lost = np.isnan(values)
    if lost.any():
        cell = breaks[1:-1].searchsorted(x[lost], "right")
        values = values.copy()
        values[lost] = function(lost, _inside(x[lost], breaks[cell], breaks[cell + 1]))
    return values


def _inside(x: Floats, left: Floats, right: Floats) -> Floats:
    """No nearer to the ends than a hair, or than floating point allows."""
    hair = 2e-14 * (right - left)
    return x.clip(np.nextafter(left + hair, right), np.nextafter(right - hair, left))


@np.errstate(all="ignore")
def _panels(
    logs: Logs, breaks: Floats, first: int, accuracy: Accuracy
) -> tuple[Floats, Floats, Floats]:
    """Each panel's row, ends and error; its series; and the logarithm of each row's peak."""
    nodes, to_series, _, _ = _matrices(accuracy.nodes)
    row, step = np.nonzero(np.diff(breaks) > 0)
    peaks = np.full(len(breaks), -np.inf)
    areas = np.zeros(len(breaks))

    def examine(cells: Floats, last: bool) -> tuple[Floats, Mask, Mask]:
        nonlocal peaks, areas
        left, right, row, before = *cells[:2], cells[2].astype(int), cells[3]
        width = right - left
        x = _inside(left + np.outer(nodes, width), left, right)
        found = logs(np.tile(first + row, len(nodes)), x.ravel())
        found = found.reshape(len(nodes), -1)
        # A pole is as tall as the rest of its panel, until the panel is too narrow to matter.
        top = np.where(found < np.inf, found, -np.inf).max(axis=0)
        earlier, peaks = peaks, _raised(peaks, row, top)
        areas *= np.nan_to_num(np.exp(earlier - peaks))
        values = np.nan_to_num(np.exp(np.minimum(found - top, 0)))
        series = to_series @ values
        height = np.nan_to_num(np.exp(top - peaks[row]))
        error = _SAFETY * np.abs(series[-2:]).sum(axis=0)
        excess = np.maximum(error - _RELATIVE * values.min(axis=0), 0)

        hidden = _may_hide(found) + top - peaks[row] > np.log(_DROPPED)
        seen = height > _DROPPED
        smooth = (excess * height <= accuracy.of_peak) & ((error < 1e-3) | ~_turns(found))
        stuck = (error < _MOST_ROUNDING) & (error > before / 2.5)
        smooth |= both_halves(stuck)  # a kink would spoil only one half
        flat = width < 200 * np.spacing(np.abs(left) + np.abs(right))
        flat |= (height * width < _SLIVER * areas[row]) & seen & ~_turns(found)
        flat = ~smooth & (flat | last)
        series[1:, flat], excess[flat] = 0, 1

        kept = (smooth | flat) & seen
        areas += np.bincount(row, kept * smooth * height * width * values.mean(axis=0), len(areas))
        split = hidden & ~kept & ~flat
        if split.sum() > _MOST_PER_ROW * (len(breaks) + 20):
            raise TooRough
        return np.vstack([left, right, row, error, top, excess, series]), kept, split

    cells = np.array(np.broadcast_arrays(breaks[row, step], breaks[row, step + 1], row, np.inf))
    panels = bisect(examine, cells, _DEEPEST)
    heights = np.exp(panels[4] - peaks[panels[2].astype(int)])
    panels[5] += 50 * EPSILON  # for the change to powers
    panels[5:] *= heights
    panels = panels[:, heights > _DROPPED]
    panels = panels[:, np.argsort(panels[2], kind="stable")]
    panels[2] += first
    return panels[[2, 0, 1, 5]], panels[6:], peaks


def _raised(peaks: Floats, row: Indices, top: Floats) -> Floats:
    peaks = peaks.copy()
    np.maximum.at(peaks, row, top)
    return peaks


def _may_hide(logs: Floats) -> Floats:
    """How far a concave logarithm may rise above its greatest sample: as far as it falls nearby."""
    middle = logs.argmax(axis=0).clip(1, len(logs) - 2)
    near = np.take_along_axis(logs, middle + np.arange(-1, 2)[:, None], axis=0)
    return np.nan_to_num(np.ptp(near, axis=0), posinf=0)


def _turns(logs: Floats) -> Mask:
    """Which panels have a steep peak between their ends, which may be far above the samples."""
    best = logs.argmax(axis=0)
    return (best > 0) & (best < len(logs) - 1) & (_may_hide(logs) > 3)


@cache
def _matrices(count: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Nodes on [0, 1]; the map from values to a series; and from that to powers, and to a slope."""
    # The ends are sampled, from just inside, or a jump could hide there.
    nodes = chebyshev.chebpts2(count)
    basis = [chebyshev.Chebyshev.basis(k, [0, 1]) for k in range(count)]
    powers = [each.convert(kind=np.polynomial.Polynomial).coef for each in basis]
    return (
        (nodes + 1) / 2,
        np.linalg.inv(chebyshev.chebvander(nodes, count - 1)),
        np.array([np.pad(each, (0, count - len(each))) for each in powers]).T,
        2 * chebyshev.chebder(np.eye(count)),
    )


def breaks_around(low: float, high: float, span: tuple[float, float]) -> Floats:
    """Breaks that are even from `low` to `high`, and ever further apart out to the span's ends."""
    # The odd fractions keep them off the data, and off the round numbers at which a law may fail.
    steps = (high - low) * 0.3819 * 3.0 ** np.arange(60)
    inner = low + (high - low) * np.array([0.0273, 0.3411, 0.6613, 0.9851])
    breaks = np.r_[low - steps, inner, high + steps]
    room = 1e-3 * min(high - low, span[1] - span[0])
    return np.union1d(breaks[(breaks > span[0] + room) & (breaks < span[1] - room)], span)
