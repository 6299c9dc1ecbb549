"""The outcome's likelihood for a linear predictor η, and the ordinary regression."""

from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from scipy import special

from deconv_cvx._input.columns import Column, made_whole, refuse_rows
from deconv_cvx._numerics.iteration import damped_step
from deconv_cvx._numerics.pooling import weighted_variance
from deconv_cvx._regress.censoring import Censored
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, Mask

Name = Literal["gaussian", "binomial", "poisson"]

# The least variance about the curve, as a share of the outcome's, which keeps a perfect fit finite.
LEAST_VARIANCE = 1e-16
# Each step adds about 1 to a coefficient that has no bound, so that its information is then lost.
_MOST_STEPS, _LOST = 50, 1e-9


@stored("Outcome")
class Outcome:
    """Gaussian `values` are less `centre`, over `spread`. Each has τ plus its own `variances`.

    If some are known only to lie in intervals, `ends` has a low and a high one for every row, which
    are equal for an exact one. The `values` of the others serve only for a start.
    """

    family: Name
    values: Floats
    variances: Floats
    centre: float = 0.0
    spread: float = 1.0
    ends: Floats | None = None

    @classmethod
    def of(cls, family: Name, column: Column, se: Floats, weights: Floats) -> Self:
        values, used = column.values, weights > 0
        refuse_rows(np.isinf(values), "outcome", "is infinite", "correct those rows")
        if family != "gaussian":
            values = made_whole(values)
            bad = (values % 1 > 0) | (values < 0) | (values > 1) * (family == "binomial")
            wanted = "0 or 1" if family == "binomial" else "a whole number from 0"
            remedy = "recode it, or use another family"
            refuse_rows(bad, "outcome", f"is not {wanted}, as family={family!r} needs,", remedy)
        if not np.ptp(values[used]):
            raise ValueError("outcome is the same in every row, so nothing explains it; check it.")
        if family != "gaussian":
            return cls(family, values, se)
        centre = float(np.average(values[used], weights=weights[used]))
        spread = weighted_variance(values[used], weights[used]) ** 0.5
        return cls(family, (values - centre) / spread, (se / spread) ** 2, centre, spread)

    def within(self, ends: Floats, used: Mask) -> Self:
        """A Gaussian outcome that is known to lie between these low and high `ends`."""
        for end, side in zip(ends, ("below", "above"), strict=True):
            if np.isinf(end[used]).all():
                raise ValueError(
                    f"outcome is bounded from {side} in no row, so its level has no finite "
                    "estimate; include the rows that were measured."
                )
        exact = (ends[0] == ends[1])[used].all()
        return self if exact else replace(self, ends=(ends - self.centre) / self.spread)

    def __getitem__(self, index: Indices | Mask) -> Self:
        ends = None if self.ends is None else self.ends[:, index]
        return replace(self, values=self.values[index], variances=self.variances[index], ends=ends)

    @property
    def gaussian(self) -> bool:
        return self.family == "gaussian"

    def mean(self, eta: Floats) -> Floats:
        if self.family == "poisson":
            return np.exp(eta.clip(None, 100))
        return eta if self.gaussian else special.expit(eta)

    def log_likelihood(self, eta: Floats, tau: float) -> Floats:
        """Less a constant for each row, so that it is near zero at the best η."""
        y = self.values
        if self.ends is not None:
            return self._censored(eta, tau).log_likelihood
        if self.gaussian:
            return (y - eta) ** 2 / (-2 * (tau + self.variances)) - np.log(tau + self.variances) / 2
        if self.family == "binomial":
            return special.log_expit((2 * y - 1) * eta)
        return y * eta.clip(None, 100) - self.mean(eta) + (y - special.xlogy(y, y))

    def slopes(self, eta: Floats, tau: float) -> tuple[Floats, Any]:
        """The log-likelihood's slope in η, and minus its curvature."""
        if self.ends is not None:
            return self._censored(eta, tau).slopes()
        mean = self.mean(eta)
        if self.gaussian:
            return (self.values - mean) / (tau + self.variances), 1 / (tau + self.variances)
        return self.values - mean, mean if self.family == "poisson" else mean * (1 - mean)

    def curvatures_in_tau(self, eta: Floats, tau: float) -> tuple[Floats, Floats]:
        """Minus a Gaussian log-likelihood's second derivatives in η and τ, and in τ alone."""
        if self.ends is not None:
            return self._censored(eta, tau).curvatures_in_tau()
        first, second = self.slopes(eta, tau)
        return first * second, first**2 * second - second**2 / 2

    def _censored(self, eta: Floats, tau: float) -> Censored:
        assert self.ends is not None
        return Censored.of(self.ends, eta, tau + self.variances)

    def _next_tau(self, eta: Floats, tau: float, second: Floats, weights: Floats) -> float:
        """By Fisher's scoring, which for intervals is held to a factor of 4."""
        if self.ends is None:
            excess = (self.values - eta) ** 2 - self.variances
            return max(float(np.average(excess, weights=weights * second**2)), LEAST_VARIANCE)
        first, second = self.slopes(eta, tau)
        observed = weights @ self.curvatures_in_tau(eta, tau)[1]
        step = weights @ (first**2 - second) / 2 / max(observed, weights @ second**2 / 2)
        return max(float(np.clip(tau + step, tau / 4, 4 * tau)), LEAST_VARIANCE)

    def regressed(self, design: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """By Fisher's scoring: the coefficients, with τ last if there is one; and their covariance.

        The first column is the intercept's.
        """
        basis, root = np.linalg.qr(design * np.sqrt(weights)[:, None])
        design = basis / np.sqrt(weights)[:, None]
        tau = 1.0
        settled, plain = False, self.gaussian and self.ends is None
        level = np.average(self.values, weights=weights)
        beta = root[:, 0] * (np.log(level) if self.family == "poisson" else 0)

        def value(beta: Floats) -> float:
            return float(weights @ self.log_likelihood(design @ beta, tau))

        for _ in range(_MOST_STEPS):
            first, second = self.slopes(design @ beta, tau)
            information = design.T * (weights * second) @ design
            gradient = weights * first @ design
            lost = not plain and np.linalg.eigvalsh(information)[0] < _LOST
            if lost:
                break
            step = np.linalg.solve(information, gradient)
            moved = damped_step(value, beta, value(beta), step, gradient @ step)
            # If no length will do, the gain is below rounding.
            beta = moved[0] if moved else beta + step
            before = tau
            if self.gaussian:
                tau = self._next_tau(design @ beta, tau, second, weights)
            largest_move = np.abs(design @ step).max()
            settled = largest_move < 1e-7 and abs(tau / before - 1) < 1e-9
            if settled:
                break
        if lost or not (settled or self.gaussian):
            raise ValueError(
                "outcome is separated: y or the covariates predict it perfectly, at least in some "
                "rows, so a coefficient has no finite estimate. Drop or merge the column or the "
                "category that does so, or lower the degree."
            )
        inverse = np.linalg.inv(root)
        covariance = inverse @ np.linalg.solve(information, inverse.T)
        if not self.gaussian:
            return inverse @ beta, covariance
        covariance = np.pad(covariance, (0, 1))
        covariance[-1, -1] = 2 / (weights @ second**2)
        if not plain:  # censoring ties the coefficients to τ
            cross, own = self.curvatures_in_tau(design @ beta, tau)
            along = inverse @ np.linalg.solve(information, weights * cross @ design)
            explained = (weights * cross @ design) @ root @ along
            left = max(weights @ own - explained, 0.1 / covariance[-1, -1])
            covariance[-1, -1] = 0
            covariance += np.outer(np.append(-along, 1), np.append(-along, 1)) / left
        return np.append(inverse @ beta, tau), covariance
