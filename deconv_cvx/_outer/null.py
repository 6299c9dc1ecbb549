"""Warn of a null that was taken as known, where a shifted or wider one would hold far more rows."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from deconv_cvx._data.observations import Observations
from deconv_cvx._distribution.density import Density
from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._kernels.base import likelihoods, row_weights
from deconv_cvx._model.domain import Domain
from deconv_cvx._noise.unknown import null_ranges
from deconv_cvx._numerics.pooling import weighted_quantile
from deconv_cvx._numerics.sums import systematic_sample
from deconv_cvx._outer.family import NoiseFamily, values_at
from deconv_cvx._outer.unknowns import optimum, rewards_for, share_at_zero
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, ignoring_underflow

# The other null must hold the first share of the rows, and the second more than the stated one. It
# must also gain the third in log-likelihood, since weak effects under a right null look much alike.
_MOST, _MORE, _GAIN = 0.75, 0.35, 1.5
# Rows are called at this false discovery rate. Few are called if under the second share are.
_RATE, _FEW = 0.1, 0.1
# A wider null is plausible if the rows' cdf is within this of it, beside what chance adds.
_NEAR = 0.06
# Its centre is within this share of its sd from zero. Rows that lie further off are effects.
_MOST_SHIFT = 0.5
# So many rows are enough to count the calls.
_ENOUGH = 2000


@stored("StatedNull")
class StatedNull:
    """The fitted rows, with their added error, and the `share` that the `density` puts at zero."""

    data: Observations
    domain: Domain
    share: float
    density: Density | None = None

    @cached_property
    @ignoring_underflow
    def warning(self) -> str | None:
        """The text of a warning, if one is due."""
        if self.share + _MORE > 1:
            return None
        with suppress(ValueError, DeconvolutionError):  # when no other null could be fitted
            return self._against_empirical() or self._against_wider()
        return self._against_wider()

    def _against_wider(self) -> str | None:
        """It needs no fit, so it also serves a null with lighter tails than the noise's law has."""
        called = self._share_called()
        if called <= 0.5:
            return None
        outline, weights = self.data.outline, self.data.counts
        used = (weights > 0) & (outline.widths > 0) & np.isfinite(outline.centres)
        scores, weights = outline.centres[used] / outline.widths[used], weights[used]
        if not used.any():
            return None
        order = np.argsort(scores)
        scores, shares = scores[order], weights[order] / weights.sum()
        low, shift, high = weighted_quantile(scores, shares, [0.1, 0.5, 0.9])
        scale = (high - low) / (2 * special.ndtri(0.9))
        if not scale > 1:
            return None
        shift = np.clip(shift, -_MOST_SHIFT * scale, _MOST_SHIFT * scale)
        places = special.ndtr((scores - shift) / scale)
        distance = np.abs(shares.cumsum() - shares / 2 - places).max()
        would_call = _share_by_p_values(2 * np.minimum(places, 1 - places), shares)
        if distance > _NEAR + weights.sum() ** -0.5 or would_call > _FEW:
            return None
        return (
            f"The discoveries may be mostly false. The noise as stated calls {called:.0%} of the "
            f"rows at a false discovery rate of {_RATE:.0%}, but a null {scale:.2f} times as wide "
            f"would call {would_call:.0%}, and it nearly fits them all. Unless you are sure of the "
            "null, pass EmpiricalNull(se) as the noise."
        )

    def _share_called(self) -> float:
        """The most rows whose mean probability of being null is within the rate."""
        if self.density is None:  # as stored before format 5, which leaves a lower bound
            return float(self.share <= _RATE)
        present = self.data.present
        some = present & systematic_sample(len(present), _ENOUGH / present.sum())
        blocks = replace(self.data, present=some).blocks()
        if not blocks:
            return 0.0
        wholes = np.concatenate([likelihoods(self.density._pieces, rows) for rows in blocks])
        at_zero = np.concatenate([rows.at(np.zeros(1)) for rows in blocks])
        nulls = self.share * at_zero / wholes.clip(1e-300)
        order = np.argsort(nulls)
        weights = row_weights(blocks)[order]
        rates = (weights * nulls[order]).cumsum() / weights.cumsum()
        return float(weights @ (rates <= _RATE) / weights.sum())

    def _against_empirical(self) -> str | None:
        data = self.data
        groups = list[Any](self.data.groups)
        width = np.nanmedian(data.outline.widths[data.counts > 0])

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


def _share_by_p_values(p: Floats, shares: Floats) -> float:
    """Of the rows that Benjamini and Hochberg's (1995) rule calls."""
    order = np.argsort(p)
    upto = shares[order].cumsum()
    return float(upto[p[order] <= _RATE * upto].max(initial=0))
