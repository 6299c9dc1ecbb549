"""Which densities are admissible: the limits of the support, and the conditions there."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deconv_cvx._input.arrays import as_floats, one_of, refuse_rows
from deconv_cvx._input.observations import Observations
from deconv_cvx._limits import MAX_POINT_MASSES
from deconv_cvx._model.shape import Unimodal, mode_of
from deconv_cvx._model.summary import Summary
from deconv_cvx._rows.blocks import Blocks
from deconv_cvx._storage import stored

# How far, in spreads, the mass of an open interval may lie beyond the last finite value.
_OPEN_REACH = 3
# Points nearer than this, in spreads, have densities that floating point cannot tell apart.
_ROUNDING = 1e-9


@stored("Domain")
@dataclass(frozen=True)
class Domain:
    """The limits of the admissible densities, and whether each may be positive at that limit.

    They may also have masses at the sorted `points`, which the penalty does not see. With a
    `mode`, they rise up to it and fall after it.
    """

    limits: tuple[float, float] = (-np.inf, np.inf)
    free: tuple[bool, bool] = (False, False)
    points: tuple[float, ...] = ()
    mode: float | None = None

    @classmethod
    def parse(
        cls,
        data: Observations,
        support: Any,
        boundary: object,
        point_masses: Any = None,
        shape: object = None,
    ) -> "Domain":
        """The caller's options. Counts have a natural support, whose ends are free."""
        if boundary is None:
            boundary = "free" if np.isfinite(data.limits).any() else "clamped"
        free = one_of(boundary, "boundary", ("clamped", "free")) == "free"
        natural = data.limits
        ends = as_floats(natural if support is None else support, "support", unit=data.unit)
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise ValueError(
                f"support must be (low, high) with low < high, not {support!r}; use np.inf for "
                "an end that should be chosen."
            )
        low, high = map(float, np.where(np.isinf(ends), natural, ends))
        if not natural[0] <= low < high <= natural[1]:
            raise ValueError(f"support={support} must lie within {natural} for these counts.")
        if free and np.isinf([low, high]).all():
            raise ValueError('boundary="free" needs a finite end; pass support=(0, np.inf), say.')
        limits, loose = (low, high), (free and low > -np.inf, free and high < np.inf)
        points = _points(point_masses, data, low, high)
        return cls(limits, loose, points, mode_of(shape, limits, loose))

    @property
    def jumps(self) -> tuple[float, ...]:
        """The ends at which a density may jump."""
        return tuple(end for end, free in zip(self.limits, self.free, strict=True) if free)

    def resolved(self, spread: float) -> "Domain":
        """With a mode that is within rounding of an end put on it, where it must be allowed."""
        for end in self.limits:
            if self.mode is not None and abs(self.mode - end) <= _ROUNDING * spread:
                return replace(self, mode=mode_of(Unimodal(end), self.limits, self.free))
        return self

    def closed_for(self, blocks: Blocks, summary: Summary) -> "Domain":
        """Limit any side with an open interval, whose mass would otherwise spread for ever."""
        low, high = self.limits
        named = self.points if self.mode is None else (*self.points, self.mode)
        extents = np.hstack([rows.extent for rows in blocks])
        if np.isfinite(extents).all():
            return self
        ends = extents[:, np.concatenate([summary.informative(rows) for rows in blocks])]
        ends = np.r_[named, summary.values[[0, -1]], ends[np.isfinite(ends)]]
        reach = _OPEN_REACH * max(summary.spread, summary.noise_width)
        if low == -np.inf and np.isinf(extents[0]).any():
            low = min(ends.min(), high) - reach
        if high == np.inf and np.isinf(extents[1]).any():
            high = max(ends.max(), low) + reach
        return replace(self, limits=(float(low), float(high)))


def _points(given: Any, data: Observations, low: float, high: float) -> tuple[float, ...]:
    if given is None:
        return ()
    listed = list(given) if isinstance(given, Mapping) else given
    points = as_floats(listed, "point_masses", MAX_POINT_MASSES, data.unit).ravel()
    outside = ~(np.isfinite(points) & (points >= low) & (points <= high))
    refuse_rows(
        outside, "point_masses", f"is outside ({low}, {high})", "give places in the support"
    )
    if len(np.unique(points)) < len(points):
        raise ValueError("point_masses has a place twice; give each once.")
    atomic = np.zeros(len(data), dtype=bool)
    for index, rows in data.parts() if len(points) else ():
        atomic[index] = rows.atomic & (rows.weight > 0)
    cause = "has no density, which point_masses needs,"
    remedy = "in place of an error sample, discrete noise or a scale of 0, pass a continuous noise"
    refuse_rows(atomic, "noise", cause, remedy)
    return tuple(np.sort(points).tolist())
