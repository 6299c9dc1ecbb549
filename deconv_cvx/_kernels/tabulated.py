"""Kernels that are in a table: any likelihood, a selection function, and a detector's matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from deconv_cvx._kernels.base import Kernel, KernelError, Limits, Outline, Region
from deconv_cvx._numerics.piecewise import Parts, Piecewise
from deconv_cvx._numerics.sums import GOLDEN, gauss_rule, transformed
from deconv_cvx._types import Floats, Indices

# A normal bell is above this share of its peak for one sd on each side.
_HIGH = 0.6
# A top that reaches an end is open if it is this many times longer than its rise.
_LONG = 4
# A table misses its function where they differ by these shares of its value and of its peak.
_OF_VALUE, _OF_PEAK = 1e-6, 1e-9
# Each function gets at least the first number of probes, and so many are made at once.
_LEAST_PROBES, _BATCH = 16, 2**17

Logs = Callable[[Indices, Floats], Floats]


@dataclass(frozen=True, eq=False)
class Source:
    """The caller's functions, by their logarithms, and the `places` of any point masses.

    Their table is first compared with them at about so many `probes` in all.
    """

    name: str
    logs: Logs
    places: tuple[float, ...] = ()
    probes: int = 2**14


@dataclass(frozen=True, eq=False)
class Tabulation:
    """Functions of x, each of which is its entry in `scales` times its `pieces`.

    Off its panels, within `span`, a function counts as zero, and is truly below `dropped`. It is
    within `relative` of its polynomials, apart from `errors`. `slopes` bound their change across
    each panel. Those three are in units of `scales`, which make each function's peak about 1.
    All that is an estimate if the table was sampled from a `source`, and is otherwise exact.
    """

    pieces: Piecewise
    slopes: Floats
    errors: Floats
    scales: Floats
    span: Limits
    relative: float = 0.0
    dropped: float = 0.0
    source: Source | None = None

    @classmethod
    def of_steps(cls, edges: Floats, heights: Floats) -> Self:
        """Exactly these heights, with a row of them for each function."""
        row, step = np.nonzero(heights)
        scales = heights.max(axis=1)
        zeros = np.zeros(len(row))
        levels = (heights[row, step] / scales[row])[None]
        pieces = Piecewise(edges[step], edges[step + 1], levels, owner=row)
        return cls(pieces, zeros, zeros, scales, (float(edges[0]), float(edges[-1])))

    @property
    def row(self) -> Indices:
        """Whose each panel is."""
        assert self.pieces.owner is not None
        return self.pieces.owner

    def unscaled(self, row: Indices, x: Floats) -> Floats:
        row, x = np.broadcast_arrays(row, x)
        result = np.zeros(x.shape)
        parts = self.pieces.overlaps(row.ravel(), x.ravel(), x.ravel())
        result.ravel()[parts.stretch] = self.at(parts.cell, parts.low)  # at a jump, the later side
        return result

    def at(self, panel: Indices, x: Floats) -> Floats:
        """Without the scale."""
        return np.maximum(self.pieces.at(panel, self.pieces.local(panel, x)), 0)

    def greatest(self, values: Floats, least: float = 0.0) -> Floats:
        """Of values for the panels, each function's largest."""
        result = np.full(len(self.scales), least)
        np.maximum.at(result, self.row, values)
        return result

    def totals(self, values: Floats) -> Floats:
        return np.bincount(self.row, values, len(self.scales)).astype(float)

    def missed(self, guide: Floats, probes: int, also: Sequence[float] = ()) -> Floats:
        """The functions and the places at which fresh values contradict the table.

        About so many `probes` in all are shared evenly by the cells between the points of `guide`,
        and differ from one function to the next. All the functions are tried at the places `also`.
        """
        assert self.source
        size, found = len(self.scales), []
        count = max(probes // size, _LEAST_PROBES)
        for rows in np.array_split(np.arange(size)[:, None], min(size * count // _BATCH + 1, size)):
            shares = (np.arange(count) + (rows + 1) * GOLDEN % 1) / count
            x = np.interp(shares, np.linspace(0, 1, len(guide)), guide)
            x = np.hstack([x, np.tile(also, (len(rows), 1))])
            row = np.repeat(rows, x.shape[1])
            x = x.ravel()
            ours, errors = np.zeros((2, len(x)))
            parts = self.pieces.overlaps(row, x, x)
            ours[parts.stretch] = self.at(parts.cell, parts.low)
            errors[parts.stretch] = self.errors[parts.cell]
            of_scale = _OF_VALUE * ours + _OF_PEAK + 10 * errors
            slack = of_scale * self.scales[row] + 1e-300
            true = np.exp(self.source.logs(row, x).clip(None, 700))
            wrong = np.abs(true - ours * self.scales[row]) > slack
            wrong[1:] &= ~wrong[:-1] | (row[1:] > row[:-1])  # one place stands for a run of them
            found.append(np.array([row, x])[:, wrong])
        return np.hstack(found)

    @cached_property
    def at_places(self) -> dict[float, Floats]:
        """A point mass takes the functions' own values, which may differ from those beside it."""
        source = self.source
        if not source:
            return {}
        rows = np.arange(len(self.scales))
        return {a: np.exp(source.logs(rows, np.full(len(rows), a))) for a in source.places}

    @cached_property
    def reach(self) -> Floats:
        low = -self.greatest(-self.pieces.left, -self.span[1])
        return np.array([low, np.maximum(self.greatest(self.pieces.right, self.span[0]), low)])

    @cached_property
    def jumps(self) -> Floats:
        """At each panel's two ends. Neighbours share theirs, and an end of the span has none."""
        left, right, terms = self.pieces.left, self.pieces.right, self.pieces.coefficients
        starts, stops = terms[0], terms.sum(axis=0)
        joined = (self.row[1:] == self.row[:-1]) & (left[1:] == right[:-1])
        sizes = np.abs([starts * (left > self.span[0]), stops * (right < self.span[1])])
        sizes[0, 1:][joined] = sizes[1, :-1][joined] = np.abs(starts[1:] - stops[:-1])[joined] / 2
        return sizes

    @cached_property
    @np.errstate(all="ignore")
    def outlines(self) -> Floats:
        """Each function's centre and width, as in `Outline`, and the ends of its top.

        One that is open on one side has its centre where it rises. If it is open on both, or is
        zero, it has none.
        """
        nodes, weights = gauss_rule(6)
        pieces = self.pieces
        each = np.arange(len(self.scales))
        x = pieces.left + np.outer(nodes, pieces.widths)
        heights = np.maximum(pieces.at(slice(None), nodes[:, None]), 0)
        peaks = self.greatest(heights.max(axis=0, initial=0))
        heights = np.nan_to_num(heights / peaks[self.row])

        def integral(values: Floats) -> Floats:
            return self.totals(weights @ values * pieces.widths)

        def last_high(sign: int, least: float) -> Floats:
            places = np.where(heights >= least, sign * x, -np.inf).max(axis=0, initial=-np.inf)
            return (sign * self.greatest(places, -np.inf)).clip(*self.span)

        # For a normal bell, and for its integral, these two are the sd.
        bell = integral(heights**2) / np.sqrt(np.pi)
        rise = integral(heights * (1 - heights)) * np.sqrt(np.pi)
        ends = self.unscaled(each, np.array(self.span)[:, None]) / peaks
        opened = (ends > 0.9) & (bell > _LONG * rise)
        centres = integral(x * heights**4) / integral(heights**4)
        # Between two peaks the mean is a poor guide.
        between = self.unscaled(each, np.nan_to_num(centres)) < peaks / 4
        top = np.array([last_high(-1, _HIGH), last_high(1, _HIGH)])
        centres = np.select(
            [opened.all(axis=0) | ~(peaks > 0), *opened, between],
            [np.nan, *top[::-1], last_high(1, 1 - 1e-6)],
            centres,
        )
        widths = np.where(opened.any(axis=0), np.maximum(rise, 1e-9 * bell), bell)
        widths[np.isnan(centres)] = np.ptp(self.span)
        top = np.where(np.isnan(centres), np.nan, top)
        return np.vstack([centres, widths, np.where(opened, [[-np.inf], [np.inf]], top)])


@dataclass(frozen=True, eq=False, kw_only=True)
class TabulatedKernel(Kernel):
    """Each row's kernel is the table's function `index`.

    If `discrete`, y is a count or a bin. If `ranges`, each row stands for an interval of y.
    """

    table: Tabulation
    index: Indices
    discrete: bool
    ranges: bool = False
    columns = ("index",)

    @classmethod
    def of(cls, table: Tabulation, discrete: bool) -> Self:
        """One row for each function."""
        index = np.arange(len(table.scales))
        return cls(table=table, index=index, discrete=discrete, weight=np.ones(len(index)))

    @property
    def tables(self) -> tuple[Tabulation, ...]:
        return (self.table,)

    def _outline(self) -> Outline:
        centres, widths, *ends = self.table.outlines[:, self.index]
        low, high = np.where(np.isinf(ends) | self.ranges, ends, centres)
        least = self.weight.sum() / (self.weight @ widths**-1 or 1)
        spread = (least, np.inf) if self.discrete else None
        return Outline(centres, widths, low, high, spread, span=self.table.span)

    def at(self, x: Floats) -> Floats:
        values = self.table.unscaled(self.index, x) * self.table.scales[self.index]
        for place, exact in self.table.at_places.items():
            values = np.where(x == place, exact[self.index], values)
        return values

    def reach(self) -> tuple[Floats, Floats]:
        low, high = self.table.reach[:, self.index]
        return low, high

    def moments(self, edges: Floats, degree: int = 3) -> Floats:
        starts, stops, parts = self._overlaps(edges[:-1], edges[1:])
        pieces = self.table.pieces
        length = parts.high - parts.low
        sums = pieces.moments(parts.cell, parts.low, length, degree)
        start = starts.ravel()[parts.stretch]
        stop = stops.ravel()[parts.stretch]
        moved = transformed(sums, (parts.low - start) / (stop - start), length / (stop - start))
        return np.array([self._summed(each, parts, starts) for each in moved])

    def variation(self, edges: Floats) -> Floats:
        table = self.table
        starts, _, parts = self._overlaps(edges[:-1], edges[1:])
        ends = [
            parts.low == table.pieces.left[parts.cell],
            parts.high == table.pieces.right[parts.cell],
        ]
        jumps = (table.jumps[:, parts.cell] * ends).sum(axis=0)
        return self._summed(self._change(parts) + jumps, parts, starts)

    def envelope(self, starts: Floats, stops: Floats) -> tuple[Floats, Floats]:
        table = self.table
        starts, stops, parts = self._overlaps(starts, stops)
        ends = table.at(parts.cell, np.array([parts.low, parts.high])).sum(axis=0)
        height = np.zeros(starts.shape)
        np.maximum.at(height.ravel(), parts.stretch, (ends + self._change(parts)) / 2)
        height *= table.scales[self.index]
        for place, exact in table.at_places.items():
            height = np.maximum(
                height, np.where((starts <= place) & (place <= stops), exact[self.index], 0)
            )
        return height, np.zeros(height.shape)

    def floor(self, starts: Floats, stops: Floats) -> Floats:
        table = self.table
        starts, stops, parts = self._overlaps(starts, stops)
        ends = table.at(parts.cell, np.array([parts.low, parts.high])).sum(axis=0)
        least, inner = np.full(starts.shape, np.inf), parts.low < parts.high
        np.minimum.at(least.ravel(), parts.stretch[inner], (ends - self._change(parts))[inner] / 2)
        # Panels that cover a stretch meet end to end, from its start to its stop.
        joined = (parts.stretch[1:] == parts.stretch[:-1]) & (parts.low[1:] == parts.high[:-1])
        begins, goes_on = np.ones((2, len(inner)), dtype=bool)
        begins[1:], goes_on[:-1] = ~joined, joined
        broken = begins & (parts.low > starts.ravel()[parts.stretch])
        broken |= ~goes_on & (parts.high < stops.ravel()[parts.stretch])
        least.ravel()[parts.stretch[broken]] = 0
        return np.nan_to_num(least, posinf=0).clip(0) * table.scales[self.index]

    def error(self, reach: Region) -> KernelError:
        """A narrow panel's error counts by its mass, and a wide one's by its height."""
        table = self.table
        narrow = table.pieces.widths < reach.spread
        height = table.dropped + table.greatest(table.errors * ~narrow)[self.index]
        mass = table.totals(table.errors * table.pieces.widths * narrow)[self.index]
        scales = table.scales[self.index]
        return KernelError(table.relative, height * scales, mass * scales)

    def _overlaps(self, starts: Floats, stops: Floats) -> tuple[Floats, Floats, Parts]:
        starts, stops, row = np.broadcast_arrays(starts, stops, self.index)
        return starts, stops, self.table.pieces.overlaps(row.ravel(), starts.ravel(), stops.ravel())

    def _change(self, parts: Parts) -> Floats:
        table = self.table
        return table.slopes[parts.cell] * (parts.high - parts.low) / table.pieces.widths[parts.cell]

    def _summed(self, values: Floats, parts: Parts, like: Floats) -> Floats:
        sums = np.bincount(parts.stretch, values, like.size).reshape(like.shape)
        return sums * self.table.scales[self.index]
