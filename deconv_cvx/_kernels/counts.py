"""Binomial and Poisson counts, and ranges of them."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import special

from deconv_cvx._kernels.base import Kernel, KernelError, Limits, Outline, Region
from deconv_cvx._numerics.pooling import ranks_within
from deconv_cvx._numerics.sums import EPSILON, between, moment_rule, transformed
from deconv_cvx._types import Floats, Mask

# Kernels are cut this far from the peak in ψ, and integrated in steps of at most the second.
REACH, _STEP = 7.6, 0.25
# So many nodes to a step meet the next two errors.
_NODES = 8
# What the Gauss rules get wrong: a share of each integral, and a share of the peak.
_RULE_RELATIVE, _HEIGHT = 1e-10, 1e-17
# With fewer, the rounding of 1 - x is far below that, and the quicker formula for the cdf serves.
_MANY_TRIALS = 5e4
# Likewise for terms of the logarithm that are up to this size.
_CANCELLING = 5e4
_SMALL = np.arange(100)
_PEAKS = special.xlogy(_SMALL, _SMALL) - _SMALL - special.gammaln(_SMALL + 1)
# From here on, neighbouring counts have nearly the same bell.
_LARGE = 30
# No count is larger, as floats would not hold it exactly.
_MOST = 1e15


@dataclass(frozen=True, eq=False, kw_only=True)
class CountKernel(Kernel):
    """A `count` out of `size` trials, or over an exposure of `size`, at a rate within `limits`.

    In ψ = √size · g(x), where g stabilises the variance, each kernel is close to a normal bell of
    sd 1/2, and falls from its peak at least as fast as exp(-Δψ²).
    """

    count: Floats
    size: Floats
    columns = ("count", "size")
    limits: ClassVar[Limits]

    @abstractmethod
    def log_kernel(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _factors(self, x: Floats, origin: float) -> tuple[Floats, Floats]:
        """Two functions of x and two of the row, whose products sum to log k(x) / k(origin)."""

    @property
    @abstractmethod
    def _steepness(self) -> Floats:
        """About how far the kernel's logarithm moves, over a relative change in x."""

    @abstractmethod
    def cdf(self, x: Floats) -> Floats:
        """The probability of no more than the count, at the rate x."""

    @abstractmethod
    def sf(self, x: Floats) -> Floats:
        """The probability of more."""

    @abstractmethod
    def cdf_fall(self) -> tuple[Self, Floats]:
        """Rows and factors whose product is minus the slope of `cdf`."""

    @property
    @abstractmethod
    def noise_width(self) -> Floats: ...

    @property
    def rates(self) -> Floats:
        return self.count / np.where(self.size > 0, self.size, 1)

    @abstractmethod
    def straightened(self, x: Floats) -> Floats:
        """g(x)."""

    @abstractmethod
    def curved(self, g: Floats) -> Floats:
        """The inverse of g."""

    def reach(self) -> tuple[Floats, Floats]:
        with np.errstate(divide="ignore"):
            g = self.straightened(self.rates)
            room = REACH / np.sqrt(self.size)
        return self.curved(g - room), self.curved(g + room)

    def moments(self, edges: Floats, degree: int = 3) -> Floats:
        nodes, rule = moment_rule(_NODES + max(degree - 2, 0) // 2, degree)
        ends = np.clip(edges, *self.reach())
        result = np.zeros((degree + 1, len(edges) - 1, len(self)))
        pending = ends[1:] > ends[:-1]
        if edges.shape[1] == 1:  # most cells are one step wide, and then share their nodes
            whole = np.diff(self.straightened(edges), axis=0) * np.sqrt(self.size) <= _STEP
            whole &= pending & (ends[:-1] == edges[:-1]) & (ends[1:] == edges[1:])
            cells = np.flatnonzero(whole.any(axis=1))
            if len(cells):
                widths = edges[cells + 1] - edges[cells]
                values = self.on_nodes((edges[cells, 0] + np.outer(nodes, widths)).reshape(-1, 1))
                sums = np.tensordot(rule, values.reshape(len(nodes), len(cells), -1), axes=1)
                result[:, cells] = sums * (widths * whole[cells])
            pending &= ~whole
        cell, row = np.nonzero(pending)
        if not len(cell):
            return result
        edges = np.broadcast_to(edges, ends.shape)
        low = ends[cell, row]
        high = ends[cell + 1, row]
        start, stop = self.straightened(low), self.straightened(high)
        parts = np.ceil((stop - start) * np.sqrt(self.size)[row] / _STEP).clip(1).astype(int)
        pair, rank = ranks_within(parts)
        cuts = self.curved(start[pair] + (stop - start)[pair] * rank / parts[pair])
        left = np.where(rank > 0, cuts, low[pair])
        length = np.where(rank + 1 < parts[pair], np.roll(left, -1), high[pair]) - left

        sums = rule @ self[row[pair]].at(left + np.outer(nodes, length)) * length
        origin = edges[cell, row][pair]
        width = (edges[cell + 1, row] - edges[cell, row])[pair]
        sums = transformed(sums, (left - origin) / width, length / width)
        result[:, cell, row] = np.add.reduceat(sums, parts.cumsum() - parts, axis=1)
        return result

    def variation(self, edges: Floats) -> Floats:
        values, peak = self.at(edges), self.rates
        holds = (edges[:-1] < peak) & (peak < edges[1:])
        return np.abs(np.where(holds, 2 * self.at(peak) - values[1:], values[1:]) - values[:-1])

    def envelope(self, starts: Floats, stops: Floats) -> tuple[Floats, Floats]:
        heights = self.at(np.minimum(np.maximum(self.rates, starts), stops))
        return heights, np.zeros(heights.shape)

    def at(self, x: Floats) -> Floats:
        low, high = self.limits
        logs = self.log_kernel(np.clip(x, low, min(high, 1e200)))
        # Subnormal numbers would slow every product with them.
        matters = (logs > -700) & (x >= low) & (x <= high)
        return np.exp(np.maximum(logs, -700)) * matters

    def on_nodes(self, x: Floats) -> Floats:
        """`at`, for a column of places that all rows share. It need be right only in reach.

        The logarithm is a sum of two products, which cancel too much for large counts.
        """
        middle = float(x[len(x) // 2, 0])
        ends = (x.min(), x.max())
        if not self.limits[0] < ends[0] <= ends[1] < self.limits[1]:
            return self.at(x)
        of_x, of_row = self._factors(x[:, 0], middle)
        level = self.log_kernel(np.array(middle))
        terms = np.abs(self._factors(np.clip(self.reach(), *ends), middle)[0]).max(axis=1) * of_row
        if (terms.sum(axis=0) + self.count).max() > _CANCELLING:
            return self.at(x)
        logs = np.vstack([of_x, np.ones(len(x))]).T @ np.vstack([of_row, level])
        return np.exp(np.maximum(logs, -700, out=logs), out=logs)

    def error(self, reach: Region) -> KernelError:
        highest, _ = self.envelope(*np.array(reach.limits))
        height = _HEIGHT * highest + 2 * np.exp(-(REACH**2))
        return KernelError(self.relative_error, height)

    @property
    def relative_error(self) -> Floats:
        return _RULE_RELATIVE + self.rounding

    @property
    def rounding(self) -> Floats:
        """What rounding a rate does to the kernel, as a share."""
        return 20 * EPSILON * self._steepness

    @property
    def is_large(self) -> Mask:
        """Which counts are so far from their limits that the kernel is smooth in the count."""
        return np.minimum(self.count, self.size * self.limits[1] - self.count) >= _LARGE

    def _outline(self) -> Outline:
        rates = self.rates
        return Outline(rates, self.noise_width, rates, rates, self._spread())

    @np.errstate(all="ignore")
    def _spread(self) -> Limits:
        total = self.weight @ self.size
        bounded = self.limits[1] == 1
        mean = self.weight @ self.count / total
        room = max(min(mean, self.limits[1] - mean), 1 / total)
        variance = max(mean * (1 - mean * bounded), 0.5 / total)  # as if of half an event, for none
        # DerSimonian and Laird's estimate of the variance between rows.
        excess = self.weight @ (self.size * (self.rates - mean) ** 2)
        excess -= variance * (self.weight.sum() - 1)
        free = total - self.weight @ self.size**2 / total - self.weight.sum() * bounded
        between = max(excess, 0) / free if free > 0 else 0
        noise = variance * self.weight.sum() / total
        most = float(np.sqrt(between + min(noise, room**2)))
        return min(2 * noise**0.5, most), most


class PoissonKernel(CountKernel):
    limits = (0.0, np.inf)

    @property
    def noise_width(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.sqrt(self.count + 1) / self.size

    @property
    def _steepness(self) -> Floats:
        return np.sqrt(self.count)

    def straightened(self, x: Floats) -> Floats:
        return np.sqrt(np.maximum(x, 0))

    def curved(self, g: Floats) -> Floats:
        return g.clip(0) ** 2

    def log_kernel(self, x: Floats) -> Floats:
        return _log_poisson(self.count, self.size * x)

    def _factors(self, x: Floats, origin: float) -> tuple[Floats, Floats]:
        return np.array([np.log(x / origin), origin - x]), np.array([self.count, self.size])

    def cdf(self, x: Floats) -> Floats:
        return special.gammaincc(self.count + 1, self.size * x)

    def sf(self, x: Floats) -> Floats:
        return special.gammainc(self.count + 1, self.size * x)

    def cdf_fall(self) -> tuple[Self, Floats]:
        return self, self.size


class BinomialKernel(CountKernel):
    limits = (0.0, 1.0)

    @property
    def noise_width(self) -> Floats:
        share = (self.count + 1) / (self.size + 2)
        return np.sqrt(share * (1 - share) / (self.size + 3))

    @property
    def _steepness(self) -> Floats:
        return self.size / np.sqrt(self.size - self.count + 1)

    def straightened(self, x: Floats) -> Floats:
        return np.arcsin(np.sqrt(np.clip(x, 0, 1)))

    def curved(self, g: Floats) -> Floats:
        return np.sin(g.clip(0, np.pi / 2)) ** 2

    def log_kernel(self, x: Floats) -> Floats:
        """Successes and failures are Poisson, given their sum."""
        failures = _log_poisson(self.size - self.count, self.size * (1 - x))
        return _log_poisson(self.count, self.size * x) + failures - _log_peak(self.size)

    def _factors(self, x: Floats, origin: float) -> tuple[Floats, Floats]:
        logs = np.array([np.log(x / origin), np.log1p((origin - x) / (1 - origin))])
        return logs, np.array([self.count, self.size - self.count])

    def cdf(self, x: Floats) -> Floats:
        failures = self.size - self.count
        if self.size.max(initial=0) < _MANY_TRIALS:
            probability = special.betainc(failures.clip(1), self.count + 1, 1 - x)
        else:
            probability = special.betaincc(self.count + 1, failures.clip(1), x)
        return np.where(failures > 0, probability, 1)

    def sf(self, x: Floats) -> Floats:
        failures = self.size - self.count
        return np.where(failures > 0, special.betainc(self.count + 1, failures.clip(1), x), 0)

    def cdf_fall(self) -> tuple[Self, Floats]:
        size = np.maximum(self.size - 1, 0)
        fewer = replace(self, count=np.minimum(self.count, size), size=size)
        return fewer, self.size * (self.count < self.size)


def _log_peak(count: Floats) -> Floats:
    """log P(N = count) for a Poisson N with that mean, by Stirling's series where it is large."""
    large = np.maximum(count, len(_SMALL))
    correction = (1 / 12 - 1 / (360 * large * large)) / large
    series = -np.log(2 * np.pi * large) / 2 - correction
    result = np.where(count < large, _PEAKS.take(count.clip(0, 99).astype(int)), series)
    odd = (count < large) & (count != np.floor(count))  # the means of bins
    if odd.any():
        result[odd] = (
            special.xlogy(count[odd], count[odd]) - count[odd] - special.gammaln(count[odd] + 1)
        )
    return result


def _log_poisson(count: Floats, mean: Floats) -> Floats:
    """As a fall from the peak, so that large counts do not cancel."""
    ratio = np.where(count > 0, mean / np.where(count > 0, count, 1), 1)
    with np.errstate(divide="ignore"):
        return _log_peak(count) + count * np.log(ratio) - (mean - count)


@dataclass(frozen=True, eq=False, kw_only=True)
class CountRangeKernel(Kernel):
    """The count is within (low, high]. The kernel rises as the rate passes `low`, then falls."""

    kind: type[CountKernel]
    low: Floats
    high: Floats
    size: Floats
    columns = ("low", "high", "size")

    def at(self, x: Floats) -> Floats:
        return between(self._tails(self.low, x), self._tails(self.high, x))

    def reach(self) -> tuple[Floats, Floats]:
        first, last = (self._fall(end)[0].reach() for end in (self.low, self.high))
        return np.where(self.low < 0, 0, first[0]), np.where(self._acts(self.high), last[1], np.inf)

    def moments(self, edges: Floats, degree: int = 3) -> Floats:
        """By parts."""
        sums = np.repeat(self.at(edges[1:])[None], degree + 1, axis=0)
        for sign, end in (-1, self.low), (1, self.high):
            rows, factors = self._fall(end)
            if factors.any():
                sums += sign * factors * rows.moments(edges, degree + 1)[1:]
        powers = np.arange(1, degree + 2)[:, None, None]
        return np.maximum(sums, 0) * np.diff(edges, axis=0) / powers

    def variation(self, edges: Floats) -> Floats:
        tails = (self._tails(end, edges) for end in (self.low, self.high))
        low, high = (between((a[1:], b[1:]), (a[:-1], b[:-1])) for a, b in tails)
        return low + high

    def envelope(self, starts: Floats, stops: Floats) -> tuple[Floats, Floats]:
        height = between(self._tails(self.low, stops), self._tails(self.high, starts))
        return height, np.zeros(height.shape)

    def floor(self, starts: Floats, stops: Floats) -> Floats:
        return between(self._tails(self.low, starts), self._tails(self.high, stops))

    def error(self, reach: Region) -> KernelError:
        """The parts can cancel, so a rule's relative error is one of the whole rise or fall."""
        moves = self.variation(np.array(reach.limits)[:, None])[0]
        relative = np.maximum(*(self._fall(end)[0].relative_error for end in (self.low, self.high)))
        return KernelError(relative, 2 * relative * moves + 4 * np.exp(-(REACH**2)))

    def _outline(self) -> Outline:
        """That of a count in the middle of each range, or a deviation into an open one."""
        least = self.low.clip(-1) + 1
        top = self.kind.limits[1]
        count = np.where(np.isinf(self.high), least + np.sqrt(least), least / 2 + self.high / 2)
        if top == 1:
            count = np.minimum(count, (least + self.size) / 2)
        typical = self.kind(count=count, size=self.size, weight=self.weight).outline
        # An open range is not likely until the rate is a deviation or two past its end.
        size = np.where(self.size > 0, self.size, 1)
        low = np.where(self._acts(self.high), least / size, typical.centres + typical.widths)
        return replace(typical, low=low.clip(0, top), high=np.minimum(self.high / size, top))

    def _acts(self, end: Floats) -> Mask:
        """Which ends have counts on both sides."""
        return (end >= 0) & (end < (self.size if self.kind.limits[1] == 1 else _MOST))

    def _rows(self, end: Floats) -> CountKernel:
        count = np.floor(np.where(self._acts(end), end, 0))
        return self.kind(count=count, size=self.size, weight=self.weight)

    def _tails(self, end: Floats, x: Floats) -> tuple[Floats, Floats]:
        """The probabilities of a count up to `end`, and of one above it."""
        rows = self._rows(end)
        acts = self._acts(end)
        x = np.clip(x, *self.kind.limits)
        x, row, acts = np.broadcast_arrays(x, np.arange(len(self)), acts)
        above = np.broadcast_to(end < 0, x.shape).astype(float)
        below = 1 - above
        # Only the smaller tail needs its own digits.
        slow = acts & (x * rows.size < rows.count + 0.5)
        fast = acts & ~slow
        above[slow] = rows[row[slow]].sf(x[slow])
        below[fast] = rows[row[fast]].cdf(x[fast])
        return np.where(slow, 1 - above, below), np.where(fast, 1 - below, above)

    def _fall(self, end: Floats) -> tuple[CountKernel, Floats]:
        rows, factors = self._rows(end).cdf_fall()
        return rows, factors * self._acts(end)
