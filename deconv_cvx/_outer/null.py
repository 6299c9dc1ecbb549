"""Warn of a null that was taken as known, where a shifted or wider one would hold far more rows."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from deconv_cvx._data.observations import Observations
from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._model.domain import Domain
from deconv_cvx._noise.unknown import null_ranges
from deconv_cvx._outer.family import NoiseFamily, values_at
from deconv_cvx._outer.unknowns import optimum, rewards_for, share_at_zero
from deconv_cvx._storage import stored
from deconv_cvx._types import ignoring_underflow

# The other null must hold the first share of the rows, and the second more than the stated one. It
# must also gain the third in log-likelihood, since weak effects under a right null look much alike.
_MOST, _MORE, _GAIN = 0.75, 0.35, 1.5


@stored("StatedNull")
class StatedNull:
    """The fitted rows, with their added error, and the `share` that the fit put at zero."""

    data: Observations
    domain: Domain
    share: float

    @cached_property
    @ignoring_underflow
    def warning(self) -> str | None:
        """The text of a warning, if one is due."""
        if self.share + _MORE > 1:
            return None
        with suppress(ValueError, DeconvolutionError):  # then no other null could be fitted
            return self._against_empirical()
        return None

    def _against_empirical(self) -> str | None:
        data = self.data
        groups = list[Any](self.data.groups)
        width = np.nanmedian(data.outline.widths)

        def observe(values: dict[str, float]) -> Observations:
            return replace(data, groups=tuple(g.moved(*values.values(), g.rows) for g in groups))

        family = NoiseFamily(observe, null_ranges(float(width)), self.domain)
        search, best = optimum(family, rewards_for(family, null=True), family.start)
        stated = search.at(np.full(2, 0.5), best)
        gain = stated.misfit - best.misfit - search.tilt @ (stated.p - best.p) if stated else np.inf
        share = share_at_zero(family, best)
        if share < max(_MOST, self.share + _MORE) or gain < _GAIN:
            return None
        shift, scale = values_at(family.ranges, best.theta).values()
        return (
            f"The discoveries may be mostly false. Only {self.share:.0%} of the rows are null "
            f"under the noise as stated, but {share:.0%} would be if it were shifted by "
            f"{shift:.2g} and {scale:.2f} times as wide, which explains the data as well. Unless "
            "you are sure of the null, pass EmpiricalNull(se) as the noise."
        )
