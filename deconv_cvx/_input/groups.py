"""Rows whose errors are `loc + scale * Z` for one law of Z: the form that all noise takes."""

from dataclasses import dataclass

import numpy as np

from deconv_cvx._noise.laws import Law
from deconv_cvx._noise.sums import EPSILON
from deconv_cvx._rows.counts import Counting
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices


@stored("Group")
@dataclass(frozen=True, eq=False)
class Group:
    """`rows` is None for noise that all rows share; `loc` and `scale` may be scalars.

    `slip` is how far rounding may have moved `loc`. With `counting`, the rows are instead counts,
    and `scale` is their trials or exposure.
    """

    law: Law
    loc: Floats | float = 0.0
    scale: Floats | float = 1.0
    rows: Indices | None = None
    slip: float = 0.0
    counting: Counting | None = None

    def moved(
        self, loc: Floats | float, scale: Floats | float, rows: Indices | None = None
    ) -> "Group":
        """The noise `loc + scale * error`, for these rows."""
        offset = loc + scale * self.loc if self.loc else loc
        rounded = self.loc != 0 and (np.any(loc != 0) or np.any(scale != 1))
        slip = EPSILON * np.max(np.abs(offset) + np.abs(scale * self.loc)) if rounded else 0
        return Group(self.law, offset, scale * self.scale, rows, float(slip))
