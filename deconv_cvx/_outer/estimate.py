"""The estimate of one parameter, with its intervals."""

from typing import Self

import numpy as np
from scipy import special

from deconv_cvx._distribution.density import Band
from deconv_cvx._input.arguments import probability
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, frozen

# The normal scores at which an estimate keeps its limits. No confidence in floats goes further.
SCORES = np.r_[-9, np.linspace(-4, 4, 81), 9]


@stored("Estimate")
class Estimate:
    """A parameter in ``fit.parameters``.

    Attributes
    ----------
    value : float
        The estimate.
    se : float
        Its standard error. If the 95% interval is lopsided, this is its longer side over 1.96.
    """

    value: float
    se: float
    _limits: Floats

    @classmethod
    def _of(cls, value: float, limits: Floats) -> Self:
        sides = np.interp(special.ndtri([0.025, 0.975]), SCORES, limits) - value
        return cls(float(value), float(np.abs(sides).max() / special.ndtri(0.975)), frozen(limits))

    def __repr__(self) -> str:
        low, high = self.interval()
        return f"Estimate({self.value:.4g}, se={self.se:.2g}, 95% from {low:.4g} to {high:.4g})"

    def interval(self, confidence: float = 0.95) -> Band[float]:
        """The values that the data do not reject at this confidence."""
        z = special.ndtri((1 + probability(confidence, "confidence")) / 2)
        return Band(*np.interp([-z, z], SCORES, self._limits).tolist())
