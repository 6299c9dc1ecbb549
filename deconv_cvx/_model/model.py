"""The data, their scale and the admissible densities: all of a fit but λ and the solver."""

from dataclasses import dataclass, replace
from typing import Any

from deconv_cvx._input.arrays import positive_number
from deconv_cvx._input.observations import Observations
from deconv_cvx._kernels.rows import Blocks
from deconv_cvx._kernels.scale import Scale, measure
from deconv_cvx._limits import MAX_UNBINNED_ROWS
from deconv_cvx._model.domain import Domain

# In units of spread⁵. Beyond these, the density is a set of spikes or thousands of spreads wide.
_LAM_RANGE = (1e-15, 1e20)


@dataclass(frozen=True, eq=False)
class Task:
    blocks: Blocks
    scale: Scale
    domain: Domain

    @classmethod
    def of(cls, data: Observations, domain: Domain) -> "Task":
        blocks = data.blocks()
        free = any(domain.free)
        unbinned = sum(len(rows) for rows in blocks if free or not rows.shifts_of_one_kernel)
        if unbinned > MAX_UNBINNED_ROWS:
            raise ValueError(
                f"y has {unbinned:,} distinct rows, past the limit of {MAX_UNBINNED_ROWS:,} for "
                "error bars, intervals or a free boundary; round them so that rows coincide."
            )
        scale = measure(blocks)
        data.check_explained_by(domain.limits, free, scale.spread)
        return cls(blocks, scale, domain.closed_for(blocks, scale))

    def widened_to(self, low: float, high: float) -> "Task":
        limits = min(low, self.domain.limits[0]), max(high, self.domain.limits[1])
        return replace(self, domain=replace(self.domain, limits=limits))

    def checked_lam(self, lam: Any) -> float:
        value = positive_number(lam, "lam")
        low, high = (end * self.scale.spread**5 for end in _LAM_RANGE)
        if not low <= value <= high:
            raise ValueError(
                f"lam={value:g} is out of all proportion to the data. It has the units of y to "
                f"the fifth power, so try values near {self.scale.spread**5:.2g}."
            )
        return value
