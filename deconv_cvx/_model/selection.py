"""S(x), the probability that a true value is recorded. The fit h has ∫ h S = 1, and f is h / ∫ h.

If rows differ in their probabilities Sⱼ, the likelihood has -Σ cⱼ log ∫ f Sⱼ, which is not concave.
S is then its tangent at some density: the mean of Sⱼ / ∫ f Sⱼ, times the geometric mean of ∫ f Sⱼ.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from deconv_cvx._data.observations import Observations
from deconv_cvx._data.truncation import limits_of, recorded_ranges
from deconv_cvx._kernels.base import Kernel, Limits, likelihoods, moments_on
from deconv_cvx._limits import MAX_TRUNCATIONS
from deconv_cvx._model.summary import Summary
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.pooling import Pools, pick
from deconv_cvx._types import Floats, Indices, Mask

# Where the probability is below this share of that at the data, almost nothing is seen.
FAINT = 0.1
_PAIRS = 50_000


@dataclass(frozen=True, eq=False)
class SelectionFunction:
    """S is the sum of the kernels in `blocks` times their `weights`, or 1 if there are none.

    Each kernel, times its own weight, is part of the Sⱼ of its `owners`. Those have the weights
    `shares`. `grid` divides the support, and `typical` is S where the data lie.
    """

    blocks: tuple[Kernel, ...] = ()
    owners: tuple[Indices, ...] = ()
    weights: tuple[Floats, ...] = ()
    shares: Floats = field(default_factory=lambda: np.ones(1))
    grid: Floats = field(default_factory=lambda: np.empty(0))
    typical: float = 1.0

    @classmethod
    def of(cls, data: Observations) -> Self:
        rule = data.truncation
        if rule is None:
            return cls()
        if not (rule._has_limits or data.measurement.lossy):
            return cls((rule._curve,), (np.zeros(1, dtype=int),), (np.ones(1),))
        blocks, owners, counts, weights = [], [], np.empty(0), data.counts
        for group in data.groups:
            inside, index = group.among(data.present)
            keys = [*(pick(key, inside) for key in group.keys), *limits_of(rule, index)]
            # A row of no trials is always recorded, and says nothing.
            kinds = Pools(keys, weights[index] * (pick(group.divisor, inside) > 0))
            first, totals = kinds.first, kinds.totals
            _check_size(len(counts) + len(first))
            low, high, owner, adds = recorded_ranges(rule, index[first], data.discrete)
            used = totals[owner] > 0
            if used.any():
                rows = group.between(low, high, inside[first][owner])[used]
                blocks.append(data.recorded(replace(rows, weight=adds[used])))
                owners.append(len(counts) + (totals > 0).cumsum()[owner[used]] - 1)
                counts = np.append(counts, totals[totals > 0])
        shares = counts / counts.sum()
        return cls(tuple(blocks), tuple(owners), (), shares).tangent(np.ones(len(counts)))

    @property
    def selective(self) -> bool:
        return bool(self.blocks)

    @property
    def varies(self) -> bool:
        return len(self.shares) > 1

    @property
    def level(self) -> float:
        """The part of S that is in no block."""
        return float(not self.blocks)

    @property
    def terms(self) -> Iterator[tuple[Kernel, Floats]]:
        return zip(self.blocks, self.weights, strict=True)

    def __call__(self, x: Floats) -> Floats:
        column = np.reshape(x, (-1, 1))
        return self._summed(lambda rows: rows.at(column), len(column)).reshape(np.shape(x))

    def floor(self, starts: Floats, stops: Floats) -> Floats:
        """A lower bound on S over each stretch."""
        return self._summed(lambda rows: rows.floor(starts[:, None], stops[:, None]), len(starts))

    def moments(self, edges: Floats, degree: int) -> Floats:
        """`∫ u**p S` on each cell."""
        result = np.outer(self.level / np.arange(1, degree + 2), np.diff(edges))
        for rows, weights in self.terms:
            for run, cells, own in moments_on(rows, edges, degree):
                result[:, cells] += own @ weights[run]
        return result

    def gathered(self, each: Callable[[Kernel], Floats]) -> Floats:
        """For each Sⱼ, the sum over its kernels of a value or a row of values."""
        values = np.concatenate([(each(rows).T * rows.weight).T for rows in self.blocks])
        return Pools([np.concatenate(self.owners)], len(values)).sums(values)

    def total(self, density: Piecewise) -> float:
        """∫ f S."""
        parts = (weights @ likelihoods(density, rows) for rows, weights in self.terms)
        return float(self.level * density.total() + sum(parts))

    def tangent(self, probabilities: Floats) -> Self:
        """At a density whose ∫ f Sⱼ are these, or any multiple of them."""
        weights = tangent_weights(self.shares, probabilities)
        pairs = zip(self.blocks, self.owners, strict=True)
        return replace(self, weights=tuple(rows.weight * weights[owner] for rows, owner in pairs))

    def sampled(self, size: int = 500) -> Self:
        """About so many of the Sⱼ, which stand in for all in a guess or a start."""
        if len(self.shares) <= size:
            return self
        strata, parts = Pools.strata(size, self.shares), []
        chosen = strata.middles
        factors = strata.totals / self.shares[chosen]
        for (rows, weights), owner in zip(self.terms, self.owners, strict=True):
            kept = np.isin(owner, chosen)
            if kept.any():
                own = chosen.searchsorted(owner[kept])
                parts.append((rows[kept], own, weights[kept] * factors[own]))
        blocks, owners, scaled = zip(*parts, strict=True)
        return replace(self, blocks=blocks, owners=owners, weights=scaled, shares=strata.totals)

    def held(self) -> Self:
        """The same S, as if all rows shared it, so that no solve moves the tangent."""
        return replace(self, owners=tuple(0 * each for each in self.owners), shares=np.ones(1))

    def at(self, density: Piecewise) -> Self:
        return self.tangent(self.gathered(partial(likelihoods, density))) if self.varies else self

    def on(self, limits: Limits, summary: Summary) -> Self:
        """For this support, whose ends are finite if any row can be lost."""
        if not self.selective:
            return self
        width = summary.scale
        steps = width * np.sinh(np.linspace(0, np.arcsinh(np.ptp(limits) / width), 50))
        middle = summary.quantile(np.linspace(0, 1, 41))
        grid = np.r_[summary.centre - steps, summary.centre + steps, middle, limits].clip(*limits)
        return replace(self, grid=np.unique(grid), typical=self.near(summary, limits))

    def near(self, summary: Summary, limits: Limits) -> float:
        recorded = self(summary.quantile(np.linspace(0.05, 0.95, 10)).clip(*limits))
        return float(recorded.mean()) or 1.0

    @cached_property
    def floors(self) -> Floats:
        """On the grid."""
        return self.floor(self.grid[:-1], self.grid[1:])

    @property
    def faint(self) -> Mask:
        """The cells of the grid in which next to nothing may be recorded."""
        return self.floors < FAINT * self.typical

    def _summed(self, each: Callable[[Kernel], Floats], size: int) -> Floats:
        result = np.full(size, self.level)
        step = _PAIRS // max(size, 1) + 1
        for rows, weights in self.terms:
            for run in (slice(k, k + step) for k in range(0, len(rows), step)):
                result += each(rows[run]) @ weights[run]
        return result


def tangent_weights(shares: Floats, probabilities: Floats) -> Floats:
    logs = np.log(probabilities.clip(1e-150))
    return shares * np.exp(shares @ logs - logs)


def _check_size(count: int) -> None:
    if count > MAX_TRUNCATIONS:
        raise ValueError(
            f"truncation and noise make {count:,} distinct pairs of limits and noise, past the "
            f"limit of {MAX_TRUNCATIONS:,}; round the limits and the error bars to two or three "
            "digits, so that rows share them."
        )


EVERYTHING = SelectionFunction()
