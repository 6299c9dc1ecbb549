"""The caller's data, validated and in the caller's order."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from deconv_cvx._data.dependence import Dependence
from deconv_cvx._data.truncation import Truncation
from deconv_cvx._input.labels import Labels
from deconv_cvx._input.units import Unit
from deconv_cvx._kernels.base import Blocks, Kernel, Outline, merged
from deconv_cvx._kernels.product import Product
from deconv_cvx._noise.base import Group, Measurement
from deconv_cvx._noise.standard_errors import Variances
from deconv_cvx._numerics.pooling import pick
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, Mask


@stored("Observations")
class Observations:
    """`high` and `weights` are None for plain values; `table` holds replicate readings.

    `unit` is that of the true values. `truncation` is None if every true value would have given a
    row. `variances` lie behind error bars that were estimated. `name` is that of the column y.
    Rows that are `failing` its limits were recorded all the same. `labels` are the caller's.

    `clusters` gives each row's place among the `cluster_names`. Once their `dependence` is known,
    the `weights` are the working ones, and the caller's own are `stated`. Some of the rows of a
    table of replicates have no `table` of their own, but keep the noise of the whole, unsmoothed,
    as their `raw_groups`.
    """

    low: Floats
    high: Floats | None
    weights: Floats | None
    present: Mask
    groups: tuple[Group, ...]
    table: Floats | None = None
    unit: Unit | None = None
    truncation: Truncation | None = None
    variances: Variances | None = None
    name: str | None = None
    failing: Mask | None = None
    labels: Any = None
    clusters: Indices | None = None
    dependence: Dependence | None = None
    stated: Floats | None = None
    raw_groups: tuple[Group, ...] | None = None
    cluster_names: Labels | None = None

    def __len__(self) -> int:
        return len(self.low)

    @property
    def counts(self) -> Floats:
        """Each row's weight, and zero for a missing one."""
        return np.where(self.present, 1.0 if self.weights is None else self.weights, 0)

    @property
    def stated_counts(self) -> Floats:
        """The same before any allowance for clusters."""
        return self.counts if self.stated is None else self.stated * (self.counts > 0)

    def weighted_as(self, other: "Observations") -> "Observations":
        """With the weights and the clusters of another version of the same rows."""
        names = "present", "weights", "clusters", "cluster_names", "dependence", "stated"
        return replace(self, **{name: getattr(other, name) for name in names})

    @property
    def replicated(self) -> bool:
        """Whether the noise was estimated from replicate readings."""
        return self.table is not None or self.raw_groups is not None

    @property
    def measurement(self) -> Measurement:
        return self.groups[0].measurement

    @property
    def discrete(self) -> bool:
        return self.measurement.discrete

    @property
    def top(self) -> Floats:
        """The upper end of each row, which for a plain value is that value."""
        return self.low if self.high is None else self.high

    @property
    def unit_of_y(self) -> Unit | None:
        return self.unit if self.measurement.has_unit else None

    @property
    def quantity(self) -> str:
        """What the true values are, in words."""
        return self.measurement.quantity[not self.name].format(self.name)

    @property
    def divisors(self) -> Floats:
        """What puts each row on the scale of the true values; NaN if nothing does."""
        result = np.full(len(self), np.nan)
        for group in self.groups:
            result[group.index] = np.where(group.divisor, group.divisor, np.nan)
        return result

    @property
    def traits(self) -> dict[str, Floats]:
        """Whatever sets the rows' precision, and is not the same for all."""
        result = {name: np.full(len(self), np.nan) for name in self.groups[0].traits}
        for group in self.groups:
            for name, values in group.traits.items():
                result[name][group.index] = values
        return {name: each for name, each in result.items() if np.ptp(each[self.present])}

    @property
    def log_kept(self) -> Floats:
        """The logarithm of each row's probability of being recorded, given its y."""
        if self.failing is None or not self.truncation:
            return np.zeros(len(self))
        return self.failing * np.log(self.truncation.otherwise)

    @property
    def outline(self) -> Outline:
        """That of every row, with NaN for a missing one."""
        found = np.full((4, len(self)), np.nan)
        for index, rows in self.parts():
            outline = rows.outline
            found[:, index] = outline.centres, outline.widths, outline.low, outline.high
        return Outline(*found)

    def parts(self) -> Iterator[tuple[Indices, Kernel]]:
        """The rows that are present, by law and by kind, with their positions."""
        exact = np.True_ if self.high is None else self.low == self.high
        for group in self.groups:
            for kind, highs in (exact, None), (~exact, self.high):
                inside, index = group.among(self.present & kind)
                if len(inside):
                    high = None if highs is None else highs[index]
                    weight = pick(1.0 if self.weights is None else self.weights, index)
                    yield index, group.block(self.low[index], high, weight, inside)

    def only(self, index: Indices, weights: Floats) -> "Observations":
        """These rows, which are sorted and present, with other weights."""
        wanted = np.zeros(len(self), dtype=bool)
        rule = self.truncation
        wanted[index] = True
        found = ((group, *group.among(wanted)) for group in self.groups)
        groups = tuple(g.only(own, index.searchsorted(at)) for g, own, at in found if len(own))
        rule = rule and rule._with(low=pick(rule.low, index), high=pick(rule.high, index))
        by_row = "low", "high", "present", "failing", "clusters", "stated"
        each: Any = {name: getattr(self, name) for name in by_row}
        each = {name: values[index] for name, values in each.items() if values is not None}
        each |= dict.fromkeys(["table", "raw_groups", "labels"])
        return replace(self, weights=weights, groups=groups, truncation=rule, **each)

    def part(self, index: Indices) -> "Observations":
        """These rows as data of their own, with the caller's weights and labels, or positions."""
        some = self.only(index, self.stated_counts[index])
        labels = self.labels or Labels(np.arange(len(self)), (None,))
        return replace(
            some,
            labels=replace(labels, values=labels.values[index]),
            raw_groups=some.groups if self.replicated else None,
            dependence=None,
            stated=None,
        )

    def flagged(self, test: Callable[[Kernel], Any]) -> Mask:
        """The rows that carry weight and whose kernels pass a test."""
        result = np.zeros(len(self), dtype=bool)
        for index, rows in self.parts():
            result[index] = test(rows) & (rows.weight > 0)
        return result

    def recorded(self, rows: Kernel) -> Kernel:
        """The kernels, times the probability that each true value is recorded at all."""
        if not (self.truncation and self.truncation.chance):
            return rows
        return Product(inner=rows, curve=self.truncation._curve, weight=rows.weight)

    def blocks(self) -> Blocks:
        """The rows that carry weight, sorted, with ties merged."""
        parts = (rows if rows.weight.all() else rows[rows.weight > 0] for _, rows in self.parts())
        return tuple(self.recorded(merged(rows)) for rows in parts if len(rows))
