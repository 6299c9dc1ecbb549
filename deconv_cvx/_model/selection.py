"""S(x), the chance that a true value is recorded. The fit h has ∫ h S = 1, and f is h / ∫ h.

If rows differ in their chances Sⱼ, the likelihood has -Σ cⱼ log ∫ f Sⱼ, which is not concave. S is
then its tangent at some density: the mean of Sⱼ / ∫ f Sⱼ, times the geometric mean of ∫ f Sⱼ.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from deconv_cvx._data.observations import Observations
from deconv_cvx._data.truncation import limits_of, recorded_ranges
from deconv_cvx._kernels.base import Kernel, Limits, likelihoods, moments_on
from deconv_cvx._limits import MAX_TRUNCATIONS
from deconv_cvx._model.summary import Summary
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.pooling import Pools, pick
from deconv_cvx._types import Floats, Indices

# Where the chance is below this share of that at the data, almost nothing is seen.
FAINT = 0.1
_PAIRS = 50_000


@dataclass(frozen=True, eq=False)
class SelectionFunction:
    """S is the weighted sum of the kernels in `blocks`, or 1 if there are none.

    Each kernel is part of the Sⱼ of its `owners`, and `shares` are the weights of those.
    `grid` divides the support, and `typical` is S where the data lie.
    """

    blocks: tuple[Kernel, ...] = ()
    owners: tuple[Indices, ...] = ()
    shares: Floats = field(default_factory=lambda: np.ones(1))
    grid: Floats = field(default_factory=lambda: np.empty(0))
    typical: float = 1.0

    @classmethod
    def of(cls, data: Observations) -> "SelectionFunction":
        if (rule := data.truncation) is None:
            return cls()
        if not (rule._has_limits or data.measurement.lossy):
            return cls((rule._curve,), (np.zeros(1, dtype=int),))
        blocks, owners, counts, weights = [], [], np.empty(0), data.counts
        for group in data.groups:
            inside, index = group.among(data.present)
            keys = [*(pick(key, inside) for key in group.keys), *limits_of(rule, index)]
            # A row of no trials is always recorded, and says nothing.
            kinds = Pools(keys, weights[index] * (pick(group.divisor, inside) > 0))
            first, totals = kinds.first, kinds.totals
            _check_size(len(counts) + len(first))
            low, high, owner = recorded_ranges(rule, index[first], group.measurement.discrete)
            if (used := totals[owner] > 0).any():
                rows = group.between(low, high, inside[first][owner])[used]
                blocks.append(data.recorded(rows))
                owners.append(len(counts) + (totals > 0).cumsum()[owner[used]] - 1)
                counts = np.append(counts, totals[totals > 0])
        seen = cls(tuple(blocks), tuple(owners), counts / counts.sum())
        return seen.tangent(np.ones(len(counts)))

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

    def __call__(self, x: Floats) -> Floats:
        column = np.reshape(x, (-1, 1))
        return self._summed(lambda rows: rows.at(column), len(column)).reshape(np.shape(x))

    def floor(self, starts: Floats, stops: Floats) -> Floats:
        """A lower bound on S over each stretch."""
        return self._summed(lambda rows: rows.floor(starts[:, None], stops[:, None]), len(starts))

    def moments(self, edges: Floats, degree: int) -> Floats:
        """`∫ u**p S` on each cell."""
        result = np.outer(self.level / np.arange(1, degree + 2), np.diff(edges))
        for rows in self.blocks:
            for run, cells, own in moments_on(rows, edges, degree):
                result[:, cells] += own @ rows.weight[run]
        return result

    def chances(self, density: Piecewise) -> Floats:
        """Each ∫ f Sⱼ."""
        result = np.full(len(self.shares), self.level * density.total())
        for rows, owner in zip(self.blocks, self.owners, strict=True):
            result += np.bincount(owner, likelihoods(density, rows), len(result))
        return result

    def total(self, density: Piecewise) -> float:
        """∫ f S."""
        parts = (rows.weight @ likelihoods(density, rows) for rows in self.blocks)
        return float(self.level * density.total() + sum(parts))

    def tangent(self, chances: Floats) -> "SelectionFunction":
        """At a density that gives these chances, or any multiple of them."""
        weights = tangent_weights(self.shares, chances)
        pairs = zip(self.blocks, self.owners, strict=True)
        return replace(self, blocks=tuple(replace(rows, weight=weights[j]) for rows, j in pairs))

    def sampled(self, size: int) -> "SelectionFunction":
        """About so many of the Sⱼ, which stand in for all in a guess or a start."""
        strata = Pools.strata(size, self.shares)
        chosen, shares = strata.middles, strata.totals
        if len(chosen) == len(self.shares):
            return self
        blocks, owners, factors = [], [], shares / self.shares[chosen]
        for rows, owner in zip(self.blocks, self.owners, strict=True):
            if (kept := np.isin(owner, chosen)).any():
                owners.append(chosen.searchsorted(owner[kept]))
                blocks.append(replace(rows[kept], weight=rows.weight[kept] * factors[owners[-1]]))
        return replace(self, blocks=tuple(blocks), owners=tuple(owners), shares=shares)

    def at(self, density: Piecewise) -> "SelectionFunction":
        return self.tangent(self.chances(density)) if self.varies else self

    def on(self, limits: Limits, summary: Summary) -> "SelectionFunction":
        """For this support, whose ends are finite if any row can be lost."""
        if not self.selective:
            return self
        width = summary.scale
        steps = width * np.sinh(np.linspace(0, np.arcsinh(np.ptp(limits) / width), 50))
        middle = summary.quantile(np.linspace(0, 1, 41))
        grid = np.r_[summary.centre - steps, summary.centre + steps, middle, limits].clip(*limits)
        return replace(self, grid=np.unique(grid), typical=self.near(summary, limits))

    def near(self, summary: Summary, limits: Limits) -> float:
        chances = self(summary.quantile(np.linspace(0.05, 0.95, 10)).clip(*limits))
        return float(chances.mean()) or 1.0

    @cached_property
    def floors(self) -> Floats:
        """On the grid."""
        return self.floor(self.grid[:-1], self.grid[1:])

    def _summed(self, each: Callable[[Kernel], Floats], size: int) -> Floats:
        result = np.full(size, self.level)
        step = _PAIRS // max(size, 1) + 1
        for rows in self.blocks:
            for start in range(0, len(rows), step):
                some = rows[start : start + step]
                result += each(some) @ some.weight
        return result


def tangent_weights(shares: Floats, chances: Floats) -> Floats:
    logs = np.log(chances.clip(1e-150))
    return shares * np.exp(shares @ logs - logs)


def _check_size(count: int) -> None:
    if count > MAX_TRUNCATIONS:
        raise ValueError(
            f"truncation and noise make {count:,} distinct pairs of limits and noise, past the "
            f"limit of {MAX_TRUNCATIONS:,}; round the limits and the error bars to two or three "
            "digits, so that rows share them."
        )


EVERYTHING = SelectionFunction()
