"""What each row says by itself, and what all say together: the two sides of a forest plot."""

from dataclasses import replace

import numpy as np

from deconv_cvx._data.observations import Observations
from deconv_cvx._distribution.density import Density
from deconv_cvx._forest import Pooled
from deconv_cvx._inference.bayes import Joint, answered
from deconv_cvx._kernels.base import in_order
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats

# The flat prior has cells that grow from the noise's width to about a million times that.
_STEPS = np.sinh(np.linspace(-14, 14, 57))


@stored("Population")
class Population:
    """The distribution of a new true value. Any `means` are the estimate's, and then the draws'."""

    density: Density
    means: Floats | None = None

    def pooled(self, confidence: float) -> Pooled:
        new = np.array(self.density.interval(confidence))
        if self.means is None:
            return Pooled(self.density.mean(), np.full(2, np.nan), new)
        shares = 0.5 + np.array([-confidence, confidence]) / 2
        return Pooled(self.means[0], np.quantile(self.means[1:], shares, method="weibull"), new)


def raw_intervals(data: Observations, confidence: float) -> Floats:
    """Each row's under a flat prior, which for a normal error is the usual y ± z · se."""
    shares = 0.5 + np.array([[-confidence], [confidence]]) / 2
    result = np.full((2, len(data)), np.nan)
    for index, rows in replace(data, truncation=None).parts():
        outline = rows.outline
        known = np.isfinite(outline.centres) & np.isfinite(outline.widths)
        if not known.any():
            continue
        centres = outline.centres[known]
        width = np.ptp(centres) + outline.widths[known].max() or max(abs(centres[0]), 1)
        breaks = np.union1d(np.median(centres) + width * _STEPS, centres)
        breaks = np.unique(breaks.clip(*data.measurement.limits))
        flat = Piecewise.between(breaks, np.outer([1, 0, 0, 0], np.ones(len(breaks) - 1)))
        order = in_order(rows)
        result[:, index[order]] = answered(flat, Joint.ppf, shares, rows[order])
    return result
