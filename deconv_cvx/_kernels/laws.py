"""The two forms that all noise takes: atoms, or a piecewise polynomial density.

A law answers questions about cells of its own variable z. The edges `z` of the cells fall along
the first axis, as they do when x = y - z rises, and a cell runs from u = 0 at its top to u = 1.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cache, cached_property
from typing import ClassVar, Self

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike
from scipy import special

from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.sums import (
    EPSILON,
    RunMoments,
    between,
    between_edges,
    gauss_rule,
    tails,
    transformed,
)
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices

# Past this many atoms the table holds bundles of them, which keeps it under 100 MB.
_MOST_BUNDLES = 2**16
# Each error keeps this share of its mass in a resample, or a row could lose its only cause.
_TRACE = 1e-4
# In units of the interquartile range.
_LEAST_JUMP = 1e-7
_PEAK = (2 * np.pi) ** -0.5
# The series serves on cells up to this wide.
_WIDEST = 1.5
# The terms for so many pairs of a row and a cell fit in the processor's cache.
_IN_CACHE = 5000
# The series is summed to this share, which is its stated error.
RELATIVE = 1e-10


class _Law(ABC):
    @abstractmethod
    def quantile(self, share: ArrayLike) -> Floats: ...

    def resampled(self, rng: np.random.Generator) -> Self:
        """As another sample of errors would have given it, if it is one."""
        return self

    @cached_property
    def width(self) -> float:
        """On the scale of a standard deviation, whether or not it has one."""
        return float(np.ptp(self.quantile([0.16, 0.84]))) / 2

    @cached_property
    def median(self) -> float:
        """Zero if it is nearly, or rounding would tell apart equal values with other error bars."""
        median = float(self.quantile(0.5))
        return median * (abs(median) > 1e-9 * self.width)


@stored("Atoms")
class DiscreteLaw(_Law):
    """Masses at sorted points.

    `draws` is the size of the sample behind them, or 0 if they are known. `missing` is the mass
    left out beyond each end, and `relative` is the error of the masses that are kept.
    """

    points: Floats
    masses: Floats
    draws: int = 0
    missing: tuple[float, float] = (0.0, 0.0)
    relative: float = 0.0
    has_density: ClassVar[bool] = False

    @property
    def reach(self) -> tuple[float, float]:
        return self.points[0], self.points[-1]

    def quantile(self, share: ArrayLike) -> Floats:
        # The nudge keeps a share that equals a cumulative mass from depending on rounding.
        return self.points[np.searchsorted(self._tails[0][1:-1], np.multiply(share, 1 - 1e-9))]

    def resampled(self, rng: np.random.Generator) -> Self:
        if not self.draws:
            return self
        counts = rng.multinomial(self.draws, self.masses / self.masses.sum())
        return replace(self, masses=(1 - _TRACE) * counts / self.draws + _TRACE * self.masses)

    def tilted(self, degree: int) -> Self:
        """With the mean of the orthonormal polynomial of this degree off by its standard error."""
        powers = np.vander(self.points - self.median, degree + 1, increasing=True)
        basis, root = np.linalg.qr(powers * np.sqrt(self.masses)[:, None])
        change = np.sign(root[-1, -1]) * basis[:, -1] * (len(self.points) > degree)
        masses = self.masses + change * np.sqrt(self.masses / self.draws)
        masses = np.maximum(masses, _TRACE * self.masses)
        return replace(self, masses=masses / masses.sum())

    def mass(self, low: Floats, high: Floats) -> Floats:
        """The probability of (low, high]."""
        before, after = self._tails
        i, j = (np.searchsorted(self.points, z, "right") for z in (low, high))
        return between((before[i], after[i]), (before[j], after[j]))

    def masses_between(self, z: Floats) -> Floats:
        """`mass` for each cell, from one search for each edge."""
        index = np.searchsorted(self.points, z, "right")
        return between_edges(self._tails[0][index], self._tails[1][index])

    def error(self, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
        """What is wrong within [low, high]: its height, its mass, and the mass times its move."""
        mass = self.missing[0] * (low < self.points[0]) + self.missing[1] * (high > self.points[-1])
        return np.where(mass > 0, np.inf, 0), mass, np.zeros(np.shape(mass))

    def misplaced(self, z: Floats) -> Floats:
        """The mass that may be on the wrong side of z."""
        return np.zeros(np.shape(z))

    def rounding(self, farthest: float) -> float:
        """How far rounding moves the atoms, on average, against edges out to `farthest`."""
        return 2 * EPSILON * float(self.masses @ np.minimum(np.abs(self.points), farthest))

    def moments(self, z: Floats, width: Floats, degree: int) -> Floats:
        """Moments of u in each cell, with the powers along a new first axis."""
        index = np.searchsorted(self.points, z, "right")
        start = index[1:].ravel()
        stop = index[:-1].ravel()
        result = np.zeros((degree + 1, len(start)))
        full = np.flatnonzero(stop > start)
        top = z[:-1].ravel()[full]
        widths = width.ravel()[full]
        result[:, full] = self._runs(start[full], stop[full], top, widths, degree)
        return result.reshape(degree + 1, *width.shape)

    def _runs(
        self, start: Indices, stop: Indices, top: Floats, width: Floats, degree: int
    ) -> Floats:
        table, size = self._table(degree), self._bundle
        if size == 1:
            return table(start, stop - 1, top, width)
        first = -(-start // size)
        end = np.maximum(stop // size, first)
        sums = np.zeros((degree + 1, len(start)))
        whole = np.flatnonzero(end > first)
        sums[:, whole] = table(first[whole], end[whole] - 1, top[whole], width[whole])
        for begin, limit in (start, np.minimum(first * size, stop)), (end * size, stop):
            for step in range(size - 1):
                atom = np.minimum(begin + step, stop - 1)
                term = self.masses[atom] * (begin + step < limit)
                u = (top - self.points[atom]) / width
                for row in sums:
                    row += term
                    term *= u
        return sums

    def _table(self, degree: int) -> RunMoments:
        if degree not in self._tables:
            spare = (0, -len(self.points) % self._bundle)
            points = np.pad(self.points, spare, mode="edge").reshape(-1, self._bundle)
            masses = np.pad(self.masses, spare).reshape(points.shape)
            offsets = points - points[:, :1]
            moments = np.array([(masses * offsets**p).sum(axis=1) for p in range(degree + 1)])
            self._tables[degree] = RunMoments(points[:, 0], moments)
        return self._tables[degree]

    @property
    def _bundle(self) -> int:
        return -(-len(self.points) // _MOST_BUNDLES)

    @cached_property
    def _tails(self) -> tuple[Floats, Floats]:
        return tails(self.masses)

    @cached_property
    def _tables(self) -> dict[int, RunMoments]:
        return {}


@stored("Panels")
class TabulatedLaw(_Law):
    """A density that is `sum(coefficients[p, j] * t**p)` as t runs from 0 to 1 over panel j.

    The true density is within `relative` of it, apart from `errors`. That has a column for the
    left tail, each panel and the right tail. Its rows are the height and the mass of the
    difference, and the mass that is only misplaced within the panel. At an edge the density is
    that of the next panel, or if `closed`, that of the last.
    """

    edges: Floats
    coefficients: Floats
    relative: float = 1e-10  # for tables stored in format 1, which had no errors of their own
    errors: Floats | None = None
    closed: bool = False
    has_density: ClassVar[bool] = True
    draws: ClassVar[int] = 0

    @property
    def reach(self) -> tuple[float, float]:
        return self.edges[0], self.edges[-1]

    def quantile(self, share: ArrayLike) -> Floats:
        """Right to within a panel, which is enough to place knots."""
        return np.interp(np.asarray(share, dtype=float), self._cumulative, self.edges)

    def mass(self, low: Floats, high: Floats) -> Floats:
        """The probability of (low, high]."""
        return between(self._pieces.tails(low), self._pieces.tails(high))

    def variation(self, low: Floats, high: Floats) -> Floats:
        """An upper bound on the density's total variation over [low, high]."""
        nodes, *sums = self._variation
        (a, b), (c, d) = ([np.interp(z, nodes, side) for side in sums] for z in (low, high))
        return between((a, b), (c, d))

    def jumps(self, low: Floats, high: Floats) -> Floats:
        """The part of `variation` that is in jumps too large to be the table's own error."""
        i, j = np.searchsorted(self.edges, low, "right"), np.searchsorted(self.edges, high, "right")
        least = _LEAST_JUMP / np.ptp(self.quantile([0.25, 0.75]))
        sizes = np.abs(self._pieces.jumps())
        before, after = tails(sizes * (sizes > least))
        return between((before[i], after[i]), (before[j], after[j]))

    def masses_between(self, z: Floats) -> Floats:
        """`mass` for each cell, from one evaluation at each edge."""
        return between_edges(*self._pieces.tails(z))

    def variations_between(self, z: Floats) -> Floats:
        """`variation` for each cell, likewise."""
        nodes, before, after = self._variation
        return between_edges(np.interp(z, nodes, before), np.interp(z, nodes, after))

    def ceiling(self, low: Floats, high: Floats) -> Floats:
        """An upper bound on the density over [low, high]."""
        return (self.density(low) + self.density(high) + self.variation(low, high)) / 2

    def error(self, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
        """What is wrong within [low, high]: its height, its mass, and the mass times its move."""
        i = np.searchsorted(self.edges[1:], low, "right")
        j = np.searchsorted(self.edges[:-1], high)
        height, mass, moved = (
            between((before[i], after[i]), (before[j], after[j]))
            for before, after in self._error_tails
        )
        for beyond, side in (low < self.edges[0], 0), (high > self.edges[-1], -1):
            height = height + np.where(beyond, self._errors[0, side], 0)
            mass = mass + np.where(beyond, self._errors[1, side], 0)
        return height, mass, moved

    def trimmed(self, share: float) -> "TabulatedLaw":
        """The law without the tails that are below this share of its usual height."""
        if share not in self._trimmed:  # so that what is cached for that law is found again
            self._trimmed[share] = self._without_tails(share)
        return self._trimmed[share]

    @cached_property
    def _trimmed(self) -> dict[float, "TabulatedLaw"]:
        return {}

    def _without_tails(self, share: float) -> "TabulatedLaw":
        tops = self.ceiling(self.edges[:-1], self.edges[1:]) + self._errors[0, 1:-1]
        low, high = self.quantile([0.25, 0.75])
        first, last = np.flatnonzero(tops * (high - low) >= share)[[0, -1]]
        heights = np.pad(tops, 1)
        masses = self._errors[1] + np.pad(tops * self._pieces.widths, 1)
        heights[[0, -1]] = self._errors[0, [0, -1]]
        errors = self._errors[:, first : last + 3].copy()
        # Twice over, as a kernel may be cut in one sum and not in another.
        for side, cut in (0, slice(0, first + 1)), (-1, slice(last + 2, None)):
            errors[:, side] = 2 * heights[cut].max(), 2 * masses[cut].sum(), 0
        coefficients = np.ascontiguousarray(self.coefficients[:, first : last + 1])
        return replace(
            self, edges=self.edges[first : last + 2], coefficients=coefficients, errors=errors
        )

    def misplaced(self, z: Floats) -> Floats:
        """The mass that may be on the wrong side of z."""
        panel, t = self._pieces.locate(z)
        return self._errors[2, panel + 1] * (t > 0) * (t < 1)

    def rounding(self, farthest: float) -> float:
        """Nothing more: the panels' errors allow for the rounding of z."""
        return 0.0

    def moments(self, z: Floats, width: Floats, degree: int) -> Floats:
        """Moments of u in each cell, with the powers along a new first axis."""
        inside = np.clip(z, *self.reach)
        panel = self.edges[1:-1].searchsorted(inside, "right")
        live = (z[:-1] >= self.edges[0]) & (z[1:] < self.edges[-1])
        if not live.any():
            return np.zeros((degree + 1, *width.shape))
        high = inside[:-1]
        low = inside[1:]
        upper = panel[:-1]
        lower = panel[1:]
        top = np.where(live, z[:-1], high)

        # A cell is the end of one panel, some whole panels, and the start of another. If it is
        # all within one, it keeps its exact width, however small that is against z.
        within = (upper == lower) & (high == z[:-1]) & (low == z[1:])
        length = np.where(within, width, high - np.maximum(low, self.edges[upper]))
        sums = self._part(upper, high, length, top, width, degree)
        two = upper > lower
        whole = upper > lower + 1
        if two.any():
            start = low[two]
            edge = self.edges[lower[two] + 1]
            sums[:, two] += self._part(lower[two], edge, edge - start, top[two], width[two], degree)
        if whole.any():
            first = lower[whole] + 1
            last = upper[whole] - 1
            sums[:, whole] += self._table(degree)(first, last, top[whole], width[whole])
        return sums

    def _part(
        self, panel: Indices, high: Floats, length: Floats, top: Floats, width: Floats, degree: int
    ) -> Floats:
        """Moments of `(top - z) / width` over [high - length, high], which is within `panel`."""
        sums = self._pieces.moments(panel, high, -length, degree)
        return transformed(sums, (top - high) / width, length / width)

    def density(self, z: Floats) -> Floats:
        return self.tabulated(z)

    def tabulated(self, z: Floats) -> Floats:
        """The table's own value, even for a law that has a formula."""
        low = self.edges[0]
        high = self.edges[-1]
        inside = (z >= low) & (z <= high if self.closed else z < high)
        return self._pieces(z) * inside

    def _table(self, degree: int) -> RunMoments:
        if degree not in self._tables:
            p, q = np.ogrid[: degree + 1, : len(self.coefficients)]
            moments = (1 / (p + q + 1)) @ self.coefficients * self._pieces.widths ** (p + 1)
            self._tables[degree] = RunMoments(self.edges[:-1], moments)
        return self._tables[degree]

    @cached_property
    def _pieces(self) -> Piecewise:
        return Piecewise.between(self.edges, self.coefficients)

    @cached_property
    def _cumulative(self) -> Floats:
        return tails(self._pieces.masses())[0]

    @cached_property
    def _errors(self) -> Floats:
        return np.zeros((3, len(self.edges) + 1)) if self.errors is None else self.errors

    @cached_property
    def _error_tails(self) -> list[tuple[Floats, Floats]]:
        height, mass, misplaced = self._errors[:, 1:-1]
        return [tails(part) for part in (height, mass, misplaced * self._pieces.widths)]

    @cached_property
    def _variation(self) -> tuple[Floats, Floats, Floats]:
        """Cumulative jumps and steepest slopes, at each edge and just before it."""
        slopes = polynomial.polyval(np.linspace(0, 1, 33), polynomial.polyder(self.coefficients))
        steps = np.empty(2 * len(self.edges) - 1)
        steps[0::2] = np.abs(self._pieces.jumps())
        steps[1::2] = 1.05 * np.abs(slopes).max(axis=1)  # Markov's inequality covers the gaps
        nodes = np.column_stack([np.nextafter(self.edges, -np.inf), self.edges]).ravel()
        return nodes, *tails(steps)

    @cached_property
    def _tables(self) -> dict[int, RunMoments]:
        return {}


@stored("Normal")
class Normal(TabulatedLaw):
    """The standard normal. Its table serves only for cells that are wider than the bell."""

    def density(self, z: Floats) -> Floats:
        return normal_pdf(z)

    def mass(self, low: Floats, high: Floats) -> Floats:
        sign = np.where(low > 0, -1.0, 1.0)  # the upper tail would cancel
        return np.maximum(sign * (special.ndtr(sign * high) - special.ndtr(sign * low)), 0)

    def ceiling(self, low: Floats, high: Floats) -> Floats:
        return normal_pdf(np.minimum(np.maximum(low, 0), high)) * (1 + RELATIVE)

    def variation(self, low: Floats, high: Floats) -> Floats:
        a, b = normal_pdf(low), normal_pdf(high)
        return np.where((low < 0) & (high > 0), 2 * _PEAK - a - b, np.abs(a - b))

    def masses_between(self, z: Floats) -> Floats:
        tail = special.ndtr(-np.abs(z))
        return _changes(z, tail, 1)

    def variations_between(self, z: Floats) -> Floats:
        pdf = normal_pdf(z)
        return _changes(z, pdf, 2 * _PEAK)

    def moments(self, z: Floats, width: Floats, degree: int) -> Floats:
        widest = width.reshape(len(width), -1).max(axis=1, initial=0)
        reach = float(np.ceil(max(np.abs(self.reach)) + _WIDEST / 2))
        result = np.zeros((degree + 1, *width.shape))
        reached = ((z[:-1] > -reach) & (z[1:] < reach)).reshape(len(width), -1).any(axis=1)
        # Narrow cells need fewer terms, so like ones go together, as many as stay in the cache.
        order = np.flatnonzero(reached)[np.argsort(widest[reached])]
        narrow, wide = np.split(order, [widest[order].searchsorted(_WIDEST, "right")])
        size = max(_IN_CACHE * len(width) // max(width.size, 1), 1)
        for cells in (narrow[k : k + size] for k in range(0, len(narrow), size)):
            result[:, cells] = _by_series(z[cells], width[cells], degree, widest[cells[-1]], reach)
        if len(wide):
            edges = np.array([z[wide], z[wide + 1]])
            result[:, wide] = super().moments(edges, width[wide][None], degree)[:, 0]
        return result


def _changes(z: Floats, values: Floats, twice_peak: float) -> Floats:
    """The variation, between falling z, of a function that peaks at zero and has these values."""
    across_zero = (z[1:] < 0) & (z[:-1] > 0)
    unfolded = np.where(across_zero, twice_peak - values[1:], values[1:])
    return np.abs(unfolded - values[:-1])


def normal_pdf(z: Floats) -> Floats:
    distance = np.minimum(np.abs(z), 37)  # further out it would be subnormal, which is slow
    return _PEAK * np.exp(-0.5 * distance**2)


def _by_series(top: Floats, width: Floats, degree: int, widest: float, reach: float) -> Floats:
    """Integrate the Hermite series about each cell's middle, which takes one exponential."""
    middle = np.clip(top - width / 2, -reach, reach)
    rule = _rule(degree, int(np.ceil(np.log2(max(widest, 1e-3)) * 4)), reach)
    terms = np.empty((rule.shape[1], *width.shape))
    np.exp(-0.5 * middle * middle, out=terms[0])
    terms[0] *= width * (np.abs(middle) < reach)
    step = middle * width
    square = width * width
    spare = np.empty(width.shape)
    np.multiply(terms[0], step, out=terms[1])
    fall = np.zeros(width.shape)
    for k in range(1, len(terms) - 1):
        fall += square
        np.multiply(terms[k], step, out=terms[k + 1])
        terms[k + 1] -= np.multiply(terms[k - 1], fall, out=spare)
    return (rule @ terms.reshape(len(terms), -1)).reshape(degree + 1, *width.shape)


@cache
def _rule(degree: int, level: int, reach: float) -> Floats:
    """∫ u**p (u - ½)**k / k!, with enough terms for cells 2**(level / 4) wide, within `reach`."""
    half = 2 ** (level / 4) / 2
    # These bound the terms at a cell's ends, in units of the density at its middle.
    sizes = [1.0, reach * half]
    while sizes[-1] > RELATIVE or len(sizes) < 2 * reach * half:
        before, last = sizes[-2:]  # by Hermite's recurrence
        sizes.append((reach * half * last + half**2 * before) / len(sizes))
    nodes, weights = gauss_rule((len(sizes) + degree) // 2 + 1)
    k = np.arange(len(sizes))
    series = (nodes[:, None] - 0.5) ** k / special.factorial(k)
    return _PEAK * (weights * nodes ** np.arange(degree + 1)[:, None]) @ series


Law = DiscreteLaw | TabulatedLaw
EXACT = DiscreteLaw(np.zeros(1), np.ones(1))
