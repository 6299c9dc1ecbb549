"""An observation as a linear functional of the density: t = ∫ f k, with a weight.

The solvers and the certificate need not know whether k came from known noise, an error sample, an
error bar, an interval or a count.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from deconv_cvx._noise.laws import Law
from deconv_cvx._noise.panels import Panels
from deconv_cvx._types import Floats, Indices, Mask

# Row-cell pairs handled at once: enough to amortise numpy's overhead, few enough to stay in cache.
_PAIRS = 8_000
# Against a cell or the noise, an interval shorter than this is integrated by the midpoint rule.
NARROW = 1e-7


@dataclass(frozen=True, eq=False)
class Rows:
    """Observations of `x + scale * Z`: equal to `low`, or within (low, high] if `high` is set.

    `slip` is the most that any value was rounded when the noise's offset was taken from it.
    """

    law: Law
    low: Floats
    high: Floats | None
    scale: Floats
    weight: Floats
    slip: float = 0.0
    additive: ClassVar[bool] = True

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, index: slice | Indices | Mask) -> Self:
        high = None if self.high is None else self.high[index]
        low, scale, weight = self.low[index], self.scale[index], self.weight[index]
        return replace(self, low=low, high=high, scale=scale, weight=weight)

    def joined(self, other: "Rows") -> "Rows":
        """These rows and then others of the same law and kind."""
        low, top, scale, weight = (
            np.append(getattr(self, name), getattr(other, name))
            for name in ("low", "top", "scale", "weight")
        )
        return Rows(self.law, low, None if self.high is None else top, scale, weight, self.slip)

    def at(self, low: Floats, high: Floats | None = None) -> "Rows":
        """Other observations of unit weight, with the noise of the first row."""
        scale, weight = (np.broadcast_to(value, low.shape) for value in (self.scale[0], 1.0))
        return Rows(self.law, low, high, scale, weight)

    @property
    def top(self) -> Floats:
        return self.low if self.high is None else self.high

    @property
    def shifts_of_one_kernel(self) -> bool:
        return self.high is None and bool((self.scale == self.scale[0]).all())

    @property
    def atomic(self) -> bool:
        """Whether the kernels are sums of atoms, and not functions."""
        return self.high is None and not isinstance(self.law, Panels)

    @property
    def noise_width(self) -> Floats:
        """Each row's noise on the scale of a standard deviation, whether or not it has one."""
        low, high = self.law.quantile([0.16, 0.84])
        return self.scale * (high - low) / 2

    @property
    def centres(self) -> Floats:
        """A typical x for each row; NaN for an interval with no finite end."""
        middle = self.low
        if self.high is not None:
            ends = np.array([self.low, self.high])
            finite = np.isfinite(ends)
            with np.errstate(invalid="ignore"):
                middle = np.where(finite, ends, 0).sum(axis=0) / finite.sum(axis=0)
        return middle - self.scale * self.law.quantile(0.5)

    def order(self) -> Indices:
        """An order in which neighbours have kernels in the same place, and ties are adjacent."""
        order = np.argsort(self.low)
        if (self.low[order[1:]] == self.low[order[:-1]]).any():
            return np.lexsort((self.weight, self.scale, self.top, self.low))
        return order

    def merged(self) -> "Rows":
        """The same likelihood from distinct rows, in an order independent of the input's."""
        if len(self) < 2:
            return self
        if self.shifts_of_one_kernel and (self.weight == 1).all():
            low, counts = np.unique(self.low, return_counts=True)
            return replace(self, low=low, scale=self.scale[: len(low)], weight=counts.astype(float))
        rows = self[self.order()]
        starts = run_starts(rows.low, rows.top, rows.scale)
        return replace(rows[starts], weight=np.add.reduceat(rows.weight, starts))

    def reach(self) -> tuple[Floats, Floats]:
        """The ends of the stretch outside which each kernel vanishes."""
        least, most = self.law.reach
        with np.errstate(over="ignore", invalid="ignore"):
            return self.low - self.scale * most, self.top - self.scale * least

    def windows(self, edges: Floats) -> Iterator[tuple[slice, slice]]:
        """Runs of rows, each with the run of cells outside which their kernels vanish."""
        low, high = self.reach()
        first = np.searchsorted(edges[1:-1], low, "left")
        stop = np.searchsorted(edges[1:-1], high, "right") + 1
        pending = [(0, len(self))] if len(self) else []
        while pending:
            i, j = pending.pop()
            cells = slice(first[i:j].min(), stop[i:j].max())
            count = cells.stop - cells.start
            sparse = count > 2 * (stop[i:j] - first[i:j]).max() + 100
            if j - i > 1 and (count * (j - i) > _PAIRS or sparse):
                pending += [((i + j) // 2, j), (i, (i + j) // 2)]
            else:
                yield slice(i, j), cells

    def moments(self, edges: Floats, degree: int = 3) -> Floats:
        """`∫ u**p k` with shape (power, cell, row), where u runs from 0 to 1 over each cell.

        `edges` has one column, or one for each row.
        """
        steps = np.diff(edges, axis=0)
        width = steps / self.scale
        low = (self.low - edges) / self.scale
        if self.high is None:
            low[-1] = np.nextafter(low[-1], -np.inf)  # an atom on the last edge is inside
            return self.law.moments(low, width, degree)
        # By parts: k rises where x + error passes `low`, and falls where it passes `high`.
        high = (self.high - edges) / self.scale
        change = self.law.moments(low, width, degree + 1) - self.law.moments(
            high, width, degree + 1
        )
        powers = np.arange(1, degree + 2)[:, None, None]
        moments = np.maximum(self.law.mass(low[1:], high[1:]) - change[1:], 0) * steps / powers
        # Those two cancel for a very narrow interval.
        narrow = np.broadcast_to(self.narrow(steps), width.shape)
        if len(some := np.flatnonzero(narrow.any(axis=0))):
            own = edges if edges.shape[1] == 1 else edges[:, some]
            midpoint = self[some]._midpoint_moments(own, degree)
            moments[..., some] = np.where(narrow[:, some], midpoint, moments[..., some])
        return moments

    def narrow(self, steps: Floats | float) -> Mask:
        """Which intervals take the midpoint rule on cells of these widths."""
        smooth = self.noise_width * isinstance(self.law, Panels)
        return self.top - self.low < NARROW * np.maximum(steps, smooth)

    def _midpoint_moments(self, edges: Floats, degree: int) -> Floats:
        """The midpoint rule, with the mass that it puts on the wrong side of an edge moved back."""
        half = (self.top - self.low) / 2
        low, high = ((end - edges) / self.scale for end in (self.low, self.top))
        middle = (low + high) / 2
        moments = 2 * half * self.law.moments(middle, np.diff(edges, axis=0) / self.scale, degree)
        width = np.broadcast_to(half / self.scale, (1, *low.shape))
        upper = self.law.moments(np.array([high, middle]), width, 1)[:, 0]
        lower = self.law.moments(np.array([middle, low]), width, 1)[:, 0]
        rightwards = half * (upper[1] - (lower[0] - lower[1]))
        moments[0] += rightwards[:-1]
        moments -= rightwards[1:]
        return np.maximum(moments, 0)

    def errors_between(
        self, starts: Floats | float, stops: Floats | float
    ) -> tuple[Floats, Floats]:
        """The least and the greatest Z that links each row to a true value in a stretch."""
        with np.errstate(invalid="ignore", over="ignore"):
            low = np.where(np.isinf(self.low), self.low, (self.low - stops) / self.scale)
            high = np.where(np.isinf(self.top), self.top, (self.top - starts) / self.scale)
        return low, high

    def kernel(self, x: Floats) -> Floats:
        """Each row's k at its own x, or at a column of them; NaN where k is not a function."""
        low, high = self.errors_between(x, x)
        if self.high is not None:
            return self.law.mass(low, high)
        if isinstance(self.law, Panels):
            return np.maximum(self.law.density(low), 0) / self.scale
        return np.full(low.shape, np.nan)

    def variation(self, edges: Floats) -> Floats:
        """A bound on each kernel's total variation in each cell; infinite for atoms."""
        low = (self.low - edges) / self.scale
        if self.high is not None:
            high = (self.high - edges) / self.scale
            return self.law.masses_between(low) + self.law.masses_between(high)
        if isinstance(self.law, Panels):
            return self.law.variations_between(low) / self.scale
        return np.full(low[1:].shape, np.inf)

    def envelope(self, starts: Floats, stops: Floats) -> tuple[Floats, Floats]:
        """Bound each kernel on each stretch by a constant height plus a measure of some mass."""
        low, high = self.errors_between(starts, stops)
        zero = np.zeros(low.shape)
        if self.high is not None:
            return self.law.mass(low, high), zero
        if isinstance(self.law, Panels):
            return self.law.ceiling(low, high) / self.scale, zero
        return zero, self.law.mass(np.nextafter(low, -np.inf), high)


Blocks = tuple[Rows, ...]


def run_starts(*keys: Floats) -> Indices:
    """Where any of the keys differs from its predecessor."""
    changed = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return np.flatnonzero(np.append(True, changed))


def row_count(blocks: Blocks) -> int:
    return sum(map(len, blocks))


def total_weight(blocks: Blocks) -> float:
    return float(sum(rows.weight.sum() for rows in blocks))


def by_block(blocks: Blocks, values: Floats) -> Iterator[tuple[Rows, Floats]]:
    """Pair each block with its share of a vector that has one value for each row."""
    return zip(
        blocks,
        np.split(values, np.cumsum([len(rows) for rows in blocks[:-1]], dtype=int)),
        strict=True,
    )
