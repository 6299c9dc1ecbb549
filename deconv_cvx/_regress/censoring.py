"""A normal outcome that is known only to lie in an interval.

The derivatives of its log-likelihood follow from the moments of the standard normal z within that
interval, by Louis's (1982) identity.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from deconv_cvx._checks.misfit import normal_moments
from deconv_cvx._types import Floats, Mask

# So many sds away, an interval's nearer end acts as a value, and higher moments would cancel.
_FAR = 30
# An interval narrower than this many sds acts as one too.
_NARROW = 1e-2


@dataclass(frozen=True, eq=False)
class Censored:
    """The interval runs from `low` to `high` sds, and z has this `mean` and mean `square` there."""

    low: Floats
    high: Floats
    variance: Floats
    log_mass: Floats
    mean: Floats
    square: Floats

    @classmethod
    def of(cls, ends: Floats, eta: Floats, variance: Floats) -> Self:
        low, high = ((end - eta) / np.sqrt(variance) for end in ends)
        return cls(low, high, variance, *normal_moments(low, high))

    @property
    def log_likelihood(self) -> Floats:
        """That of an exact value is a density's, which depends on the unit."""
        return self.log_mass - (self.low == self.high) * np.log(self.variance) / 2

    def slopes(self) -> tuple[Floats, Floats]:
        """The slope in η, and minus the curvature."""
        spread = np.where(self._as_value, 0, self.square - self.mean**2).clip(0, 1)
        return self._mean / np.sqrt(self.variance), (1 - spread) / self.variance

    @np.errstate(all="ignore")
    def curvatures_in_tau(self) -> tuple[Floats, Floats]:
        """Minus the second derivatives in η and the variance, and in the variance alone."""
        low, high = np.clip([self.low, self.high], -1e9, 1e9)
        left, right = np.exp(-(np.array([low, high]) ** 2 + np.log(2 * np.pi)) / 2 - self.log_mass)
        cube = 2 * self.mean + low**2 * left - high**2 * right
        fourth = 3 * self.square + low**3 * left - high**3 * right
        with_square = np.where(self._as_value, 0, cube - self.mean * self.square)
        of_square = np.where(self._as_value, 0, fourth - self.square**2)
        square = np.where(self._as_value, self._mean**2, self.square)
        mixed = (self._mean - with_square / 2) / self.variance**1.5
        return mixed, (square - 0.5 - of_square / 4) / self.variance**2

    @property
    def _is_far(self) -> Mask:
        return (self.low > _FAR) | (self.high < -_FAR)

    @property
    def _as_value(self) -> Mask:
        return self._is_far | (self.high - self.low < _NARROW)

    @property
    def _mean(self) -> Floats:
        return np.where(self._is_far, np.clip(0, self.low, self.high), self.mean)
