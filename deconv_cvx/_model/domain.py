"""Which densities are admissible: the limits of the support, and the conditions there."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deconv_cvx._input.arrays import as_floats, one_of
from deconv_cvx._input.tags import Unit
from deconv_cvx._kernels.rows import Blocks, Rows
from deconv_cvx._kernels.scale import Scale
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats

# How far, in spreads, the mass of an open interval may lie beyond the last finite value.
_OPEN_REACH = 3


@stored("Domain")
@dataclass(frozen=True)
class Domain:
    """The limits of the admissible densities, and whether each may be positive at that limit."""

    limits: tuple[float, float] = (-np.inf, np.inf)
    free: tuple[bool, bool] = (False, False)

    @classmethod
    def parse(cls, support: Any, boundary: object, unit: Unit | None = None) -> "Domain":
        free = one_of(boundary, "boundary", ("clamped", "free")) == "free"
        ends = as_floats((-np.inf, np.inf) if support is None else support, "support", unit=unit)
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise ValueError(
                f"support must be (low, high) with low < high, not {support!r}; use np.inf for "
                "an end that should be chosen."
            )
        if free and np.isinf(ends).all():
            raise ValueError('boundary="free" needs a finite end; pass support=(0, np.inf), say.')
        low, high = map(float, ends)
        return cls((low, high), (free and low > -np.inf, free and high < np.inf))

    @property
    def jumps(self) -> tuple[float, ...]:
        """The ends at which a density may jump."""
        return tuple(end for end, free in zip(self.limits, self.free, strict=True) if free)

    def closed_for(self, blocks: Blocks, scale: Scale) -> "Domain":
        """Limit any side with an open interval, whose mass would otherwise spread for ever."""
        low, high = self.limits
        ends = np.concatenate([_finite_ends(rows, scale) for rows in blocks])
        reach = _OPEN_REACH * max(scale.spread, scale.noise_width)
        if low == -np.inf and any(np.isinf(rows.low).any() for rows in blocks):
            low = min(ends.min(), high) - reach
        if high == np.inf and any(np.isinf(rows.top).any() for rows in blocks):
            high = max(ends.max(), low) + reach
        return replace(self, limits=(float(low), float(high)))


def _finite_ends(rows: Rows, scale: Scale) -> Floats:
    if rows.high is None:
        return scale.values[[0, -1]]
    rows = rows[scale.informative(rows)]
    ends = np.array([rows.low, rows.top]) - rows.scale * rows.law.quantile(0.5)
    return ends[np.isfinite(ends)]
