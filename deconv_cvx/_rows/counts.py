"""Binomial and Poisson rows: smooth kernels that are not shifts of one another.

In ψ = √size · g(x), with g = arcsin √x or √x, each is close to a normal bell of sd 1/2, and falls
from its peak at least as fast as exp(-Δψ²).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from deconv_cvx._noise.laws import EXACT
from deconv_cvx._noise.moments import transformed
from deconv_cvx._noise.sums import EPSILON, gauss_rule
from deconv_cvx._rows.errors import Reach, RowError
from deconv_cvx._rows.rows import Rows, run_starts
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices

# Kernels are cut this far from the peak in ψ, and integrated in steps of at most the second.
_REACH, _STEP = 7.6, 0.25
_NODES = 8
# What that rule gets wrong: a share of each integral, and a share of the peak.
_RELATIVE, _HEIGHT = 1e-10, 1e-17


@stored("Counting")
@dataclass(frozen=True)
class Counting:
    """How counts arise: binomially if `bounded`, and otherwise as a Poisson process."""

    bounded: bool

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, 1.0 if self.bounded else np.inf

    def rows(self, counts: Floats, sizes: Floats, weights: Floats) -> "CountRows":
        return CountRows(EXACT, counts, None, sizes, weights, counting=self)


@dataclass(frozen=True, eq=False)
class CountRows(Rows):
    """Counts `low` out of `scale` trials, or over an exposure of `scale`. No error is added."""

    counting: Counting = Counting(True)
    additive = False

    @property
    def shifts_of_one_kernel(self) -> bool:
        return False

    @property
    def atomic(self) -> bool:
        return False

    @property
    def centres(self) -> Floats:
        return self.low / np.where(self.scale > 0, self.scale, 1)

    @property
    def noise_width(self) -> Floats:
        if self.counting.bounded:
            share = (self.low + 1) / (self.scale + 2)
            return np.sqrt(share * (1 - share) / (self.scale + 3))
        with np.errstate(divide="ignore"):
            return np.sqrt(self.low + 1) / self.scale

    def order(self) -> Indices:
        return np.lexsort((self.scale, self.centres))

    def merged(self) -> "CountRows":
        """Distinct rows in order, without those of no trials, whose likelihood is always 1."""
        rows, base = self, self.low.max() + 1
        if (
            (self.weight == 1).all()
            and not (self.scale % 1).any()
            and base * self.scale.max() < 2**52
        ):
            keys, repeats = np.unique(self.scale * base + self.low, return_counts=True)
            rows = replace(self, low=keys % base, scale=keys // base, weight=repeats.astype(float))
        rows = rows[rows.order()]
        starts = run_starts(rows.low, rows.scale)
        rows = replace(rows[starts], weight=np.add.reduceat(rows.weight, starts))
        return rows[rows.scale > 0]

    def straightened(self, x: Floats) -> Floats:
        """g(x)."""
        root = np.sqrt(np.clip(x, *self.counting.limits))
        return np.arcsin(root) if self.counting.bounded else root

    def reach(self) -> tuple[Floats, Floats]:
        with np.errstate(divide="ignore"):
            g = self.straightened(self.centres) + np.array([[-_REACH], [_REACH]]) / np.sqrt(
                self.scale
            )
        low, high = self._curved(g)
        return low, high

    def _curved(self, g: Floats) -> Floats:
        return np.sin(g.clip(0, np.pi / 2)) ** 2 if self.counting.bounded else g.clip(0) ** 2

    def kernel(self, x: Floats) -> Floats:
        low, high = self.counting.limits
        inside = np.clip(x, low, min(high, 1e200))
        logs = _log_poisson(self.low, self.scale * inside)
        if self.counting.bounded:  # successes and failures are Poisson, given their sum
            logs += _log_poisson(self.scale - self.low, self.scale * (1 - inside))
            logs -= _log_peak(self.scale)
        return np.exp(np.maximum(logs, -700)) * (logs > -700) * (x >= low) * (x <= high)

    def moments(self, edges: Floats, degree: int = 3) -> Floats:
        edges = np.broadcast_to(edges, (len(edges), len(self)))
        ends = np.clip(edges, *self.reach())
        cell, row = np.nonzero(ends[1:] > ends[:-1])
        low, high = ends[cell, row], ends[cell + 1, row]
        start, stop = self.straightened(low), self.straightened(high)
        parts = np.ceil((stop - start) * np.sqrt(self.scale[row]) / _STEP).clip(1).astype(int)
        pair = np.repeat(np.arange(len(parts)), parts)
        rank = np.arange(len(pair)) - (parts.cumsum() - parts)[pair]
        cuts = self._curved(start[pair] + (stop - start)[pair] * rank / parts[pair])
        left = np.where(rank > 0, cuts, low[pair])
        length = np.where(rank + 1 < parts[pair], np.roll(left, -1), high[pair]) - left

        nodes, weights = gauss_rule(_NODES + max(degree - 2, 0) // 2)
        values = self[row[pair]].kernel(left + np.outer(nodes, length))
        sums = (weights * nodes ** np.arange(degree + 1)[:, None]) @ values * length
        origin, width = edges[cell, row][pair], (edges[cell + 1, row] - edges[cell, row])[pair]
        sums = transformed(sums, (left - origin) / width, length / width)
        result = np.zeros((degree + 1, len(edges) - 1, len(self)))
        if len(parts):
            result[:, cell, row] = np.add.reduceat(sums, parts.cumsum() - parts, axis=1)
        return result

    def variation(self, edges: Floats) -> Floats:
        values, peak = self.kernel(edges), self.centres
        holds = (edges[:-1] < peak) & (peak < edges[1:])
        return np.abs(np.where(holds, 2 * self.kernel(peak) - values[1:], values[1:]) - values[:-1])

    def envelope(self, starts: Floats, stops: Floats) -> tuple[Floats, Floats]:
        heights = self.kernel(np.minimum(np.maximum(self.centres, starts), stops))
        return heights, np.zeros(heights.shape)

    def error(self, reach: Reach) -> RowError:
        # Rounding x moves the logarithm by its slope, which is steepest beside a limit of 1.
        slope = np.sqrt(self.low)
        if self.counting.bounded:
            slope = self.scale / np.sqrt(self.scale - self.low + 1)
        highest, _ = self.envelope(*np.array(reach.limits))
        height = _HEIGHT * highest + 2 * np.exp(-(_REACH**2))
        return RowError(_RELATIVE + 20 * EPSILON * slope, height)

    def spread_between(self, robust: float) -> float:
        """A spread for x, given one of the raw rates, which ties and noise both distort."""
        total = self.weight @ self.scale
        mean = self.weight @ self.low / total
        room = max(min(mean, self.counting.limits[1] - mean), 1 / total)
        variance = mean * (1 - mean * self.counting.bounded)
        # DerSimonian and Laird's estimate of the variance between rows.
        excess = self.weight @ (self.scale * (self.centres - mean) ** 2)
        excess -= variance * (self.weight.sum() - 1)
        free = (
            total - self.weight @ self.scale**2 / total - self.weight.sum() * self.counting.bounded
        )
        between = max(excess, 0) / free if free > 0 else 0
        noise = variance * self.weight.sum() / total
        return float(min(np.sqrt(between + min(noise, room**2)), max(robust, 2 * noise**0.5)))


def _log_peak(count: Floats) -> Floats:
    """log P(N = count) for a Poisson N with that mean, by Stirling's series where it is large."""
    large = np.maximum(count, 100)
    series = -np.log(2 * np.pi * large) / 2 - 1 / (12 * large) + 1 / (360 * large**3)
    return np.where(
        count < 100, special.xlogy(count, count) - count - special.gammaln(count + 1), series
    )


def _log_poisson(count: Floats, mean: Floats) -> Floats:
    """As a fall from the peak, so that large counts do not cancel."""
    ratio = np.where(count > 0, mean / np.where(count > 0, count, 1), 1)
    with np.errstate(divide="ignore"):
        return _log_peak(count) + count * np.log(ratio) - (mean - count)
