"""Which densities are admissible: the support and its ends, any shape, and any side constraints."""

from collections.abc import Mapping
from dataclasses import field, replace
from functools import cached_property
from typing import Any

import numpy as np

from deconv_cvx._data.observations import Observations
from deconv_cvx._input.arguments import one_of
from deconv_cvx._input.columns import as_floats, refuse_rows
from deconv_cvx._kernels.base import Blocks
from deconv_cvx._limits import MAX_POINT_MASSES
from deconv_cvx._model.selection import FAINT, SelectionFunction
from deconv_cvx._model.sides import Bound, Sides
from deconv_cvx._model.subject_to import Constraint, bounds_of
from deconv_cvx._model.summary import Summary
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Mask, set_fields

# How far, in spreads, mass may lie beyond the last finite value: where the data cannot place it,
# and where they can.
_NEAR, _FAR = 3, 10
OUTWARD = np.array([-1, 1])
# Points nearer than this, in spreads, have densities that floating point cannot tell apart.
_ROUNDING = 1e-9


@stored("Unimodal", eq=True)
class Unimodal:
    """The density never falls before `mode`, and never rises after it.

    Parameters
    ----------
    mode : float, optional
        In the data's units. Without one it is searched for, and ``fit.shape.mode`` reports it.
        The search is not convex, so the certificate is for the mode that was found.
    """

    mode: float | None = None

    def __post_init__(self) -> None:
        if self.mode is not None:
            value = as_floats(self.mode, "mode")
            if value.ndim or not np.isfinite(value) or hasattr(self.mode, "to"):
                raise ValueError(
                    f"mode must be one plain, finite number in the data's units, not {self.mode}."
                )
            set_fields(self, mode=float(value))


@stored("Decreasing", eq=True)
class Decreasing:
    """The density never rises. It needs a finite lower end that is free."""


@stored("Increasing", eq=True)
class Increasing:
    """The density never falls. It needs a finite upper end that is free."""


Shape = Unimodal | Decreasing | Increasing


def mode_of(shape: object, limits: tuple[float, float], free: tuple[bool, bool]) -> float | None:
    """Where the shape puts the mode, if it says; or a refusal if no density can have it."""
    if shape is not None and not isinstance(shape, Shape):
        raise TypeError(
            f"shape must be an instance from deconv_cvx.shapes, such as Unimodal(), not {shape!r}."
        )
    if isinstance(shape, Decreasing | Increasing):
        mode: float | None = limits[isinstance(shape, Increasing)]
    else:
        mode = shape.mode if shape else None
    if mode is None:
        return None
    if not limits[0] <= mode <= limits[1]:
        raise ValueError(f"shape={shape} has its mode outside the support {limits}; move either.")
    for end, is_free, example in zip(limits, free, ("(0, np.inf)", "(-np.inf, 0)"), strict=True):
        if mode == end and not is_free:
            raise ValueError(
                f"shape={shape} is tallest at an end of the support, which must be finite and "
                f'free; pass boundary="free", with a support such as {example}.'
            )
    return mode


@stored("Domain", eq=True)
class Domain:
    """The limits of the admissible densities, and whether each may be positive at that limit.

    They may also have masses at the sorted `points`, which the penalty does not see. With a
    `mode`, they rise up to it and fall after it. They meet the `bounds`, which are the caller's
    `subject_to` in the data's units. The data's `centre` and `width` only scale those.
    """

    limits: tuple[float, float] = (-np.inf, np.inf)
    free: tuple[bool, bool] = (False, False)
    points: tuple[float, ...] = ()
    mode: float | None = None
    subject_to: tuple[Constraint, ...] = field(default=(), compare=False)
    bounds: tuple[Bound, ...] = ()
    centre: float = 0.0
    width: float = 1.0

    @classmethod
    def parse(
        cls,
        data: Observations,
        support: Any,
        boundary: object,
        point_masses: Any = None,
        shape: object = None,
        subject_to: tuple[Constraint, ...] = (),
    ) -> "Domain":
        """The caller's options. Counts have a natural support, whose ends are free."""
        if boundary is not None:
            one_of(boundary, "boundary", ("clamped", "free"))
        natural = data.measurement.limits
        given = natural if support is None else support
        anchors = [*natural, *_places(point_masses, data)]
        ends = as_floats(given, "support", unit=data.unit, anchors=anchors)
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise ValueError(
                f"support must be (low, high) with low < high, not {support!r}; use np.inf for "
                "an end that should be chosen."
            )
        low, high = map(float, np.where(np.isinf(ends), natural, ends))
        if not natural[0] <= low < high <= natural[1]:
            raise ValueError(f"support={support} must lie within {natural} for this noise.")
        free = boundary == "free" if boundary else data.discrete
        if boundary == "free" and np.isinf([low, high]).all():
            raise ValueError('boundary="free" needs a finite end; pass support=(0, np.inf), say.')
        loose = (free and low > -np.inf, free and high < np.inf)
        points = _points(point_masses, data, low, high)
        bounds = bounds_of(subject_to, data.unit, [low, high, *points])
        domain = cls((low, high), loose, points, None, subject_to, bounds)
        for bound in bounds:
            domain = domain._ended_by(bound) if bound.ends_support else domain
        return replace(domain, mode=mode_of(shape, domain.limits, domain.free))

    def _ended_by(self, bound: Bound) -> "Domain":
        """A density with no mass beyond a place has fallen to zero there, as at a clamp."""
        low, high = self.limits
        if bound.high == 0:
            limits = (max(low, bound.place), high)
            shut_out = any(place <= bound.place for place in self.points)
        else:
            limits = (low, min(high, bound.place))
            shut_out = any(place > bound.place for place in self.points)
        if shut_out or not limits[0] < limits[1]:
            what = "one of point_masses" if shut_out else f"the support ({low:.6g}, {high:.6g})"
            raise ValueError(
                f"subject_to cannot be met: {self.subject_to[bound.owner]!r} has a share of "
                f"{bound.low:g} at {bound.place:.6g}, which shuts out {what}; loosen or drop it."
            )
        free = (self.free[0] and limits[0] == low, self.free[1] and limits[1] == high)
        return replace(self, limits=limits, free=free)

    @cached_property
    def sides(self) -> Sides:
        """The constraints that the limits do not already hold."""
        bounds = {k: bound for k, bound in enumerate(self.bounds) if not bound.ends_support}
        return Sides.of(bounds, self.centre, self.width)

    @property
    def unconstrained(self) -> "Domain":
        return replace(self, subject_to=(), bounds=())

    def is_met_by(self, density: Piecewise) -> bool:
        """Whether it meets all the bounds."""
        every = Sides.of(dict(enumerate(self.bounds)), self.centre, self.width)
        return every.met_by(every.values(density))

    @property
    def jumps(self) -> tuple[float, ...]:
        """The ends at which a density may jump."""
        return tuple(end for end, free in zip(self.limits, self.free, strict=True) if free)

    def free_at(self, edges: Floats) -> Mask:
        """Whether a density on these cells may jump at its first edge, and at its last."""
        return np.array(self.free) & (edges[[0, -1]] == self.limits)

    @property
    def named(self) -> Floats:
        """The places that the support must hold."""
        mode = [] if self.mode is None else [self.mode]
        return np.r_[self.points, mode, self.sides.demanding.clip(*self.limits)]

    def resolved(self, summary: Summary) -> "Domain":
        """On the data's scale. A mode within rounding of an end is put on it, or refused."""
        domain = replace(self, centre=summary.centre, width=summary.scale) if self.bounds else self
        for end in self.limits:
            if self.mode is not None and abs(self.mode - end) <= _ROUNDING * summary.spread:
                return replace(domain, mode=mode_of(Unimodal(end), self.limits, self.free))
        return domain

    def closed_for(self, blocks: Blocks, summary: Summary, seen: SelectionFunction) -> "Domain":
        """Limit a side on which mass would spread for ever.

        It does beside an open interval, where it is unseen, and where a constraint rewards it. If
        rows can be lost, or are known only so far, any other side is limited further out.
        """
        extents = np.hstack([[rows.outline.low, rows.outline.high] for rows in blocks])
        span = np.array(blocks[0].outline.span)
        low, high = summary.values[[0, -1]]
        demanded = self.sides.demanding
        past_the_rows = np.array([(demanded <= low).any(), (demanded >= high).any()])
        near = np.isinf(extents).any(axis=1) | self.sides.reward_distance | past_the_rows
        far = np.isfinite(span) | seen.selective
        if not (np.isinf(self.limits) & (near | far)).any():
            return self
        known = extents[:, np.concatenate([summary.informative(rows) for rows in blocks])]
        width = summary.scale
        ends = self._hull(np.r_[summary.values[[0, -1]], known.ravel()]) + _NEAR * width * OUTWARD
        hull = self._hull(np.r_[summary.values[[0, -1]], extents.ravel()])
        distant = hull + np.maximum(_FAR * width, np.abs(hull - summary.centre)) * OUTWARD
        near |= seen(distant.clip(*span).clip(*self.limits)) < 2 * FAINT * seen.near(
            summary, self.limits
        )
        chosen = np.select(
            [np.isfinite(self.limits), near, far], [self.limits, ends, distant], span
        )
        low, high = chosen.clip(*span).tolist()
        return replace(self, limits=(low, high))

    def _hull(self, values: Floats) -> Floats:
        values = np.append(self.named, values[np.isfinite(values)])
        return np.array([min(values.min(), self.limits[1]), max(values.max(), self.limits[0])])


def _places(given: Any, data: Observations, *anchors: float) -> Floats:
    listed = [] if given is None else list(given) if isinstance(given, Mapping) else given
    return as_floats(listed, "point_masses", MAX_POINT_MASSES, data.unit, anchors=anchors).ravel()


def _points(given: Any, data: Observations, low: float, high: float) -> tuple[float, ...]:
    points = _places(given, data, low, high)
    outside = ~(np.isfinite(points) & (points >= low) & (points <= high))
    refuse_rows(
        outside, "point_masses", f"is outside ({low}, {high})", "give places in the support"
    )
    if len(np.unique(points)) < len(points):
        raise ValueError("point_masses has a place twice; give each once.")
    return tuple(np.sort(points).tolist())
