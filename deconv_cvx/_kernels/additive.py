"""Values and intervals with an added error: each kernel is one law, shifted and stretched."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self, TypeGuard

import numpy as np

from deconv_cvx._kernels.base import Kernel, KernelError, Limits, Outline, Region
from deconv_cvx._kernels.laws import DiscreteLaw, Law, TabulatedLaw
from deconv_cvx._numerics.sums import EPSILON
from deconv_cvx._types import Floats, Mask

# For large data, a kernel is cut at this share of its usual height, unless that loses this mass.
_TAIL, _MOST_LOST = 1e-14, 1e-9
# Against a cell or the noise, an interval shorter than this is integrated by the midpoint rule.
NARROW = 1e-7
# A table places a jump to within this share of its distance from zero, or of the noise.
_UNTESTED = 1e-8


@dataclass(frozen=True, eq=False, kw_only=True)
class AdditiveKernel(Kernel):
    """Observations of `x + scale * Z`, from `low` to `top`.

    `slip` is the most that any value was rounded when the noise's offset was taken from it.
    """

    law: Law
    low: Floats
    scale: Floats
    slip: float = 0.0

    @property
    def top(self) -> Floats:
        return self.low

    @property
    def noise_width(self) -> Floats:
        return self.scale * self.law.width

    def at_places(self, low: Floats, top: Floats, scale: Floats, weight: Floats) -> Self:
        """Other rows of the same kind, whether that is values or intervals."""
        given = {"low": low, "high": top, "scale": scale}
        return self.with_keys([given[name] for name in self.columns], weight)

    def _outline(self) -> Outline:
        shift = self.scale * self.law.median
        low = high = centres = self.low - shift
        if self.top is not self.low:
            high = self.top - shift
            finite = np.isfinite([low, high])
            with np.errstate(invalid="ignore"):
                centres = np.where(finite, [low, high], 0).sum(axis=0) / finite.sum(axis=0)
        return Outline(centres, self.noise_width, low, high, draws=self.law.draws)

    def reach(self) -> tuple[Floats, Floats]:
        least, most = self.law.reach
        with np.errstate(over="ignore", invalid="ignore"):
            return self.low - self.scale * most, self.top - self.scale * least

    def errors_between(
        self, starts: Floats | float, stops: Floats | float
    ) -> tuple[Floats, Floats]:
        """The least and the greatest Z that links each row to a true value in a stretch."""
        with np.errstate(invalid="ignore", over="ignore"):
            low = np.where(np.isinf(self.low), self.low, (self.low - stops) / self.scale)
            high = np.where(np.isinf(self.top), self.top, (self.top - starts) / self.scale)
        return low, high

    def _law_error(self, reach: Region) -> tuple[KernelError, Floats, Floats]:
        """The error of a value against a density, the mass that is wrong, and how far it moved."""
        law, scale = self.law, self.scale
        height, mass, moved = law.error(*self.errors_between(*reach.limits))
        farthest = max(np.abs(self.low - end).max() for end in reach.span)
        shift = scale * (moved + law.rounding(farthest / scale.min())) + self.slip
        point = KernelError(height=height / scale).or_else(KernelError(mass=mass), reach.spread)
        return point + KernelError(shift=shift), mass, shift

    def _around(self, place: float) -> tuple[Floats, Floats, Floats]:
        """The errors that may link each row to a place, and the slack that rounding adds."""
        low, high = self.errors_between(place, place)
        slack = self.slip / self.scale + 4 * EPSILON * np.nan_to_num(np.abs([low, high]), posinf=0)
        return np.nextafter(low - slack[0], -np.inf), np.nextafter(high + slack[1], np.inf), slack


@dataclass(frozen=True, eq=False, kw_only=True)
class IntervalKernel(AdditiveKernel):
    """`x + scale * Z` is within (low, high]."""

    high: Floats
    columns = ("low", "high", "scale")

    @classmethod
    def like(cls, rows: AdditiveKernel, low: Floats, high: Floats) -> Self:
        """An interval for each of the rows, with its noise."""
        return cls(law=rows.law, low=low, high=high, scale=rows.scale, weight=rows.weight)

    @property
    def top(self) -> Floats:
        return self.high

    @property
    def length(self) -> Floats:
        return self.high - self.low

    def at(self, x: Floats) -> Floats:
        return self.law.mass(*self.errors_between(x, x))

    def variation(self, edges: Floats) -> Floats:
        moves = (self.law.masses_between(z) for _, z in self._finite_ends(edges))
        return sum(moves, np.zeros((len(edges) - 1, len(self))))

    def envelope(self, starts: Floats, stops: Floats) -> tuple[Floats, Floats]:
        errors = self.errors_between(starts, stops)
        height = self.law.mass(*errors)
        short = self.length < self.noise_width
        if isinstance(self.law, TabulatedLaw) and short.any():
            # On a stretch much longer than the interval, that counts far too much.
            tallest = self.law.ceiling(*errors) * np.where(short, self.length, 0) / self.scale
            height = np.where(short, np.minimum(height, tallest), height)
        return height, np.zeros(height.shape)

    def floor(self, starts: Floats, stops: Floats) -> Floats:
        return self.law.mass(*self.errors_between(stops, starts))

    def moments(self, edges: Floats, degree: int = 3) -> Floats:
        steps = np.diff(edges, axis=0)
        width = steps / self.scale
        # By parts: k rises where x + error passes `low`, and falls where it passes `high`.
        moments = np.repeat(self.at(edges[1:])[None], degree + 1, axis=0)
        for sign, z in self._finite_ends(edges):
            moments += sign * self.law.moments(z, width, degree + 1)[1:]
        moments = np.maximum(moments, 0) * (steps / np.arange(1, degree + 2)[:, None, None])
        # Those two cancel for a very narrow interval.
        narrow = np.broadcast_to(self.narrow(steps), width.shape)
        some = np.flatnonzero(narrow.any(axis=0))
        if len(some):
            own = edges if edges.shape[1] == 1 else edges[:, some]
            midpoint = self[some]._midpoint_moments(own, degree)
            moments[..., some] = np.where(narrow[:, some], midpoint, moments[..., some])
        return moments

    def _finite_ends(self, edges: Floats) -> Iterator[tuple[int, Floats]]:
        """For each end that any row has, its sign, and the errors that link it to the edges."""
        for sign, end in (-1, self.low), (1, self.high):
            if np.isfinite(end).any():
                yield sign, (end - edges) / self.scale

    def narrow(self, steps: Floats | float) -> Mask:
        """Which intervals take the midpoint rule on cells of these widths."""
        smooth = self.noise_width * self.law.has_density
        return self.length < NARROW * np.maximum(steps, smooth)

    def _midpoint_moments(self, edges: Floats, degree: int) -> Floats:
        """The midpoint rule, with the mass that it puts on the wrong side of an edge moved back."""
        half = self.length / 2
        low, high = ((end - edges) / self.scale for end in (self.low, self.high))
        middle = (low + high) / 2
        moments = 2 * half * self.law.moments(middle, np.diff(edges, axis=0) / self.scale, degree)
        width = np.broadcast_to(half / self.scale, (1, *low.shape))
        upper = self.law.moments(np.array([high, middle]), width, 1)[:, 0]
        lower = self.law.moments(np.array([middle, low]), width, 1)[:, 0]
        rightwards = half * (upper[1] - (lower[0] - lower[1]))
        moments[0] += rightwards[:-1]
        moments -= rightwards[1:]
        return np.maximum(moments, 0)

    def error(self, reach: Region) -> KernelError:
        # An interval errs by a probability, or by a point's error along its length.
        point, mass, shift = self._law_error(reach)
        length = self.length
        finite = np.where(np.isinf(length), 0, length)
        whole = KernelError(height=mass, mass=2 * shift)
        along = KernelError(
            height=np.where(np.isinf(length), np.inf, finite * point.height),
            mass=finite * point.mass + len(reach.jumps) * shift + 2 * self.slip,
            shift=finite * point.shift,
        )
        cancelled = np.minimum(np.maximum(reach.widest, self.noise_width) / length, 1 / NARROW)
        rounding = KernelError(self.law.relative + 8 * EPSILON * cancelled)
        total = whole.or_else(along, reach.spread) + rounding + self._midpoint_error(reach)
        return sum(map(self._error_at, reach.points), total)

    def _midpoint_error(self, reach: Region) -> KernelError:
        """The rule moves no mass further than the interval's length."""
        length = np.where(self.narrow(reach.widest), self.length, 0)
        error = KernelError(shift=length**2)
        if isinstance(self.law, TabulatedLaw) and length.any():
            change = self.law.variation(*self.errors_between(*reach.span)) / self.scale
            return error.or_else(KernelError(height=length * change), reach.spread)
        return error

    def _error_at(self, place: float) -> KernelError:
        low, high, slack = self._around(place)
        _, mass, _ = self.law.error(low, high)
        for z, reach in (low, 2 * slack[0]), (high, -2 * slack[1]):
            mass = mass + self.law.misplaced(z)
            mass += self.law.mass(*np.sort([z, z + reach], axis=0)) * bool(self.slip)
        return KernelError(height=mass)


class ValueKernel(AdditiveKernel):
    """`x + scale * Z` equals `low`."""

    columns = ("low", "scale")

    def moved_to(self, low: Floats) -> Self:
        """Other observations of unit weight, with the noise of the first row."""
        scale, weight = (np.broadcast_to(value, low.shape) for value in (self.scale[0], 1.0))
        return replace(self, low=low, scale=scale, weight=weight)

    def moments(self, edges: Floats, degree: int = 3) -> Floats:
        z = (self.low - edges) / self.scale
        z[-1] = np.nextafter(z[-1], -np.inf)  # an atom on the last edge is inside
        return self.law.moments(z, np.diff(edges, axis=0) / self.scale, degree)

    def error(self, reach: Region) -> KernelError:
        return self._law_error(reach)[0] + KernelError(self.law.relative)


@dataclass(frozen=True, eq=False, kw_only=True)
class DensityKernel(ValueKernel):
    law: TabulatedLaw

    def at(self, x: Floats) -> Floats:
        return np.maximum(self.law.density(self.errors_between(x, x)[0]), 0) / self.scale

    def variation(self, edges: Floats) -> Floats:
        return self.law.variations_between((self.low - edges) / self.scale) / self.scale

    def envelope(self, starts: Floats, stops: Floats) -> tuple[Floats, Floats]:
        height = self.law.ceiling(*self.errors_between(starts, stops)) / self.scale
        return height, np.zeros(height.shape)

    def error(self, reach: Region) -> KernelError:
        error = super().error(reach)
        # Where a density jumps, moving mass costs its height and not its slope.
        for end in reach.jumps:
            z = (self.low - end) / self.scale
            slip = self.slip / self.scale
            error += KernelError(mass=self.law.misplaced(z) + self.law.mass(z - slip, z + slip))
        return sum(map(self._error_at, reach.points), error)

    def at_jump(self, place: float) -> Mask:
        """Which kernels jump, or have a pole, too near a place for the table to tell the side."""
        low, high, _ = self._around(place)
        room = _UNTESTED * np.maximum(np.abs(low), self.noise_width / self.scale)
        return self.law.jumps(low - room, high + room) > 0

    def jumps_passed(self, place: float) -> Floats:
        """The same for rows that have this place between the same two jumps."""
        return self.law.jumps(np.array(-np.inf), self.errors_between(place, place)[0])

    def _error_at(self, place: float) -> KernelError:
        """A point mass feels the kernel's own height, however little mass is wrong.

        A jump is no error, as `check_places` has compared the side with the caller's pdf.
        """
        low, high, _ = self._around(place)
        height, _, moved = self.law.error(low, high)
        height = height + np.maximum(self.law.variation(low, high) - self.law.jumps(low, high), 0)
        return KernelError(height=np.where(moved > 0, np.inf, height / self.scale))


@dataclass(frozen=True, eq=False, kw_only=True)
class AtomKernel(ValueKernel):
    law: DiscreteLaw

    def at(self, x: Floats) -> Floats:
        return np.full(np.broadcast_shapes(np.shape(x), self.low.shape), np.nan)

    def variation(self, edges: Floats) -> Floats:
        return np.full((len(edges) - 1, len(self)), np.inf)

    def envelope(self, starts: Floats, stops: Floats) -> tuple[Floats, Floats]:
        low, high = self.errors_between(starts, stops)
        return np.zeros(low.shape), self.law.mass(np.nextafter(low, -np.inf), high)


def value_kernel(law: Law, low: Floats, scale: Floats, weight: Floats, slip: float) -> ValueKernel:
    if isinstance(law, TabulatedLaw):
        return DensityKernel(law=law, low=low, scale=scale, weight=weight, slip=slip)
    return AtomKernel(law=law, low=low, scale=scale, weight=weight, slip=slip)


def is_convolution(rows: Kernel) -> TypeGuard[ValueKernel]:
    """Whether the rows are shifts of one kernel, for which many have quicker routes."""
    return isinstance(rows, ValueKernel) and bool((rows.scale == rows.scale[:1]).all())


def trimmed(rows: Kernel, limits: Limits) -> Kernel:
    """Without far tails, which cost less as an error term than as entries of the matrix."""
    if not isinstance(rows, AdditiveKernel) or not isinstance(rows.law, TabulatedLaw):
        return rows
    if (
        np.isfinite(limits).any()
        and rows.law.mass(*rows.errors_between(*limits)).min() < _TAIL**0.5
    ):
        return rows  # a row needs its tail
    law = rows.law.trimmed(_TAIL)
    # A tail so heavy is felt by every open interval, and cutting it would save nothing.
    lost = 1 - law.mass(np.array(-np.inf), np.array(np.inf))
    return rows if lost > _MOST_LOST else replace(rows, law=law)
