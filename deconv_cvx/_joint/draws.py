"""Intervals for any statistic of a joint distribution."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._distribution.density import Band
from deconv_cvx._inference.draws import interval_of, values_for
from deconv_cvx._joint.mixture import Mixture
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats

# An equal-tailed interval cannot hold a variance of 0 or a correlation of 1. One that ends within
# this share of the median's distance from such an edge belongs to draws that reach it.
_NEAR_EDGE = 0.05


@stored("JointDraws")
class JointDraws:
    """Populations that the data cannot tell apart, made by `JointFit.draws`.

    Each method but `values` returns a ``(low, high)`` pair, at 95% unless you say otherwise. Each
    population has the `mean`, `std`, `cov`, `corr`, `pdf`, `rvs` and `marginal` of a fit.
    """

    _populations: tuple[Mixture, ...]
    _noise: Floats  # each column's usual width, which no sd near 0 exceeds

    def __repr__(self) -> str:
        return f"JointDraws({len(self):,} populations of {list(self._populations[0].columns)})"

    def __len__(self) -> int:
        return len(self._populations)

    def values(self, statistic: Callable[[Any], ArrayLike]) -> Floats:
        """Any function of a population, for each one in turn, along the first axis.

        Examples
        --------
        >>> import numpy as np, deconv_cvx as dc
        >>> y = np.random.default_rng(0).normal(size=(100, 2))
        >>> draws = dc.deconvolve_joint(y, 0.5).draws(50, rng=0)
        >>> draws.values(lambda d: d.marginal(0).sf(1)).shape
        (50,)
        """
        return values_for(statistic, self._populations)

    def interval(
        self, statistic: Callable[[Any], ArrayLike], confidence: float = 0.95
    ) -> Band[Any]:
        """An equal-tailed interval for any function of a population, as in `values`.

        Warns
        -----
        DataWarning
            If the statistic is ever NaN, or if there are too few draws for the confidence.
        """
        return interval_of(self.values(statistic), confidence)

    def mean(self, confidence: float = 0.95) -> Band[Floats]:
        """An interval for each column's mean."""
        return self.interval(Mixture.mean, confidence)

    def std(self, confidence: float = 0.95) -> Band[Floats]:
        """An interval for each column's sd. It starts at 0 if the draws reach there."""
        values = self.values(Mixture.std)
        low, high = interval_of(values, confidence)
        near_zero = np.minimum(np.sqrt(_NEAR_EDGE) * np.median(values, axis=0), self._noise)
        return Band(np.where(low < near_zero, 0.0, low), high)

    def var(self, confidence: float = 0.95) -> Band[Floats]:
        """An interval for each column's variance: the square of that for its sd."""
        low, high = self.std(confidence)
        return Band(low**2, high**2)

    def corr(self, confidence: float = 0.95) -> Band[Floats]:
        """An interval for each correlation, as two matrices. It ends at ±1 if the draws do."""
        values = self.values(Mixture.corr)
        low, high = interval_of(values, confidence)
        median = np.median(values, axis=0)
        noisy = np.add.outer(self._noise, self._noise) > 0
        low = np.where(noisy & (1 + low < _NEAR_EDGE * (1 + median)), -1.0, low)
        high = np.where(noisy & (1 - high < _NEAR_EDGE * (1 - median)), 1.0, high)
        return Band(low, high)
