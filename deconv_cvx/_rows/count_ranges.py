"""Binomial and Poisson counts that lie in a range: as rows, and as the chance of a record."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from deconv_cvx._noise.sums import between
from deconv_cvx._rows.binning import ALIKE
from deconv_cvx._rows.counts import CountRows
from deconv_cvx._rows.errors import Reach, RowError
from deconv_cvx._rows.protocol import Chances, Limits, Rows, nearest_part
from deconv_cvx._rows.smooth import REACH
from deconv_cvx._types import Floats, Mask

_MOST = 1e15


@dataclass(frozen=True, eq=False, kw_only=True)
class CountRanges(Rows, Chances):
    """The count is within (low, high]. Its chance rises as the rate passes `low`, then falls."""

    kind: type[CountRows]
    low: Floats
    high: Floats
    size: Floats
    columns = ("low", "high", "size")

    def kernel(self, x: Floats) -> Floats:
        return between(self._tails(self.low, x), self._tails(self.high, x))

    def reach(self) -> tuple[Floats, Floats]:
        first, last = (self._fall(end)[0].reach() for end in (self.low, self.high))
        return np.where(self.low < 0, 0, first[0]), np.where(self._acts(self.high), last[1], np.inf)

    def moments(self, edges: Floats, degree: int = 3) -> Floats:
        """By parts."""
        sums = np.repeat(self.kernel(edges[1:])[None], degree + 1, axis=0)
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

    def error(self, reach: Reach) -> RowError:
        """The parts can cancel, so a rule's relative error is one of the whole rise or fall."""
        moves = self.variation(np.array(reach.limits)[:, None])[0]
        relative = np.maximum(*(self._fall(end)[0].relative_error for end in (self.low, self.high)))
        return RowError(relative, 2 * relative * moves + 4 * np.exp(-(REACH**2)))

    @property
    def centres(self) -> Floats:
        return self._typical.centres

    @property
    def noise_width(self) -> Floats:
        return self._typical.noise_width

    @property
    def extent(self) -> tuple[Floats, Floats]:
        """An open range is not likely until the rate is a deviation or two past its end."""
        size, top = np.where(self.size > 0, self.size, 1), self.kind.limits[1]
        start = np.where(
            self._acts(self.high), (self.low + 1) / size, self.centres + self.noise_width
        )
        return start.clip(0, top), np.minimum(self.high / size, top)

    def area(self, window: float) -> Floats:
        return np.minimum((self.high - self.low) / self.size, min(window, self.kind.limits[1]))

    def likeliest(self, limits: Limits, centre: float, spread: float, precise: Mask) -> Floats:
        starts, stops = self.extent
        starts, stops = np.clip([starts - self.noise_width, stops + self.noise_width], *limits)
        return nearest_part(starts, stops, centre, 20 * spread)

    def bins(self, origin: float, step: float) -> list[Floats]:
        return [self.low, self.high, np.floor(np.log(self.size) / np.log(ALIKE))]

    def own_spread(self, robust: float) -> float:
        return self._typical.own_spread(robust)

    def merged(self) -> Self:
        """Without the ranges that hold every count, whose likelihood is always 1."""
        return Rows.merged(self[(self.size > 0) & (self._acts(self.low) | self._acts(self.high))])

    @property
    def _typical(self) -> CountRows:
        """A count in the middle of each range, or a deviation into an open one."""
        least = self.low + 1
        count = np.where(np.isinf(self.high), least + np.sqrt(least), least / 2 + self.high / 2)
        if self.kind.limits[1] == 1:
            count = np.minimum(count, (least + self.size) / 2)
        return self.kind(count=count, size=self.size, weight=self.weight)

    def _acts(self, end: Floats) -> Mask:
        """Which ends have counts on both sides."""
        return (end >= 0) & (end < (self.size if self.kind.limits[1] == 1 else _MOST))

    def _rows(self, end: Floats) -> CountRows:
        count = np.floor(np.where(self._acts(end), end, 0))
        return self.kind(count=count, size=self.size, weight=self.weight)

    def _tails(self, end: Floats, x: Floats) -> tuple[Floats, Floats]:
        """The chances of a count up to `end`, and of one above it."""
        rows, acts, x = self._rows(end), self._acts(end), np.clip(x, *self.kind.limits)
        x, row, acts = np.broadcast_arrays(x, np.arange(len(self)), acts)
        above = np.broadcast_to(end < 0, x.shape).astype(float)
        below = 1 - above
        # Only the smaller tail needs its own digits.
        slow = acts & (x * rows.size < rows.count + 0.5)
        fast = acts & ~slow
        above[slow], below[fast] = rows[row[slow]].sf(x[slow]), rows[row[fast]].cdf(x[fast])
        return np.where(slow, 1 - above, below), np.where(fast, 1 - below, above)

    def _fall(self, end: Floats) -> tuple[CountRows, Floats]:
        rows, factors = self._rows(end).cdf_fall()
        return rows, factors * self._acts(end)
