"""How well a fit predicts rows that it has not seen."""

import numpy as np

from deconv_cvx._data.observations import Observations
from deconv_cvx._inference.posterior import Allowance
from deconv_cvx._kernels.base import Kernel, likelihoods
from deconv_cvx._model.selection import SelectionFunction
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._types import Floats


@np.errstate(divide="ignore")
def mean_log_likelihood(
    density: Piecewise, allowance: Allowance | None, data: Observations
) -> float:
    """Given that each row was recorded. None is less likely than the `allowance` alone makes it."""
    prior = allowance.mixed_with(density, data.outline.centres) if allowance else density
    fitted_share = 1 - allowance.share if allowance else 1

    def probabilities(rows: Kernel) -> Floats:
        by_fit = likelihoods(density, rows).clip(0)
        by_allowance = likelihoods(prior, rows) - fitted_share * by_fit
        return np.maximum(by_fit, by_allowance)

    counts = data.counts
    total = counts @ data.log_kept
    total += sum(rows.weight @ np.log(probabilities(rows)) for rows in data.blocks())
    selection = SelectionFunction.of(data)
    if selection.selective and np.isfinite(total):
        # A count of no trials is always recorded.
        selected = counts[data.divisors > 0].sum() if data.discrete else counts.sum()
        total -= selected * selection.shares @ np.log(selection.gathered(probabilities))
    return float(total / counts.sum())
