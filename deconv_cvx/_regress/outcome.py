"""The outcome's likelihood for a linear predictor η, and the ordinary regression."""

from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from scipy import special

from deconv_cvx._input.columns import Column, made_whole, refuse_rows
from deconv_cvx._numerics.iteration import damped_step
from deconv_cvx._numerics.pooling import weighted_variance
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, Mask

Name = Literal["gaussian", "binomial", "poisson"]

# The least variance about the curve, as a share of the outcome's, which keeps a perfect fit finite.
LEAST_VARIANCE = 1e-16
# Each step adds about 1 to a coefficient that has no bound, so that its information is then lost.
_MOST_STEPS, _LOST = 50, 1e-9


@stored("Outcome")
class Outcome:
    """Gaussian `values` are less `centre`, over `spread`. Each has τ plus its own `variances`."""

    family: Name
    values: Floats
    variances: Floats
    centre: float = 0.0
    spread: float = 1.0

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

    def __getitem__(self, index: Indices | Mask) -> Self:
        return replace(self, values=self.values[index], variances=self.variances[index])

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
        if self.gaussian:
            return (y - eta) ** 2 / (-2 * (tau + self.variances)) - np.log(tau + self.variances) / 2
        if self.family == "binomial":
            return special.log_expit((2 * y - 1) * eta)
        return y * eta.clip(None, 100) - self.mean(eta) + (y - special.xlogy(y, y))

    def slopes(self, eta: Floats, tau: float) -> tuple[Floats, Any]:
        """The log-likelihood's slope in η, and minus its curvature."""
        mean = self.mean(eta)
        if self.gaussian:
            return (self.values - mean) / (tau + self.variances), 1 / (tau + self.variances)
        return self.values - mean, mean if self.family == "poisson" else mean * (1 - mean)

    def regressed(self, design: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """By Fisher's scoring: the coefficients, with τ last if there is one; and their covariance.

        The first column is the intercept's.
        """
        basis, root = np.linalg.qr(design * np.sqrt(weights)[:, None])
        design = basis / np.sqrt(weights)[:, None]
        tau = 1.0
        settled = False
        level = np.average(self.values, weights=weights)
        beta = root[:, 0] * (np.log(level) if self.family == "poisson" else 0)

        def value(beta: Floats) -> float:
            return float(weights @ self.log_likelihood(design @ beta, tau))

        for _ in range(_MOST_STEPS):
            first, second = self.slopes(design @ beta, tau)
            information = design.T * (weights * second) @ design
            gradient = weights * first @ design
            if np.linalg.eigvalsh(information)[0] < _LOST and not self.gaussian:
                break
            step = np.linalg.solve(information, gradient)
            moved = damped_step(value, beta, value(beta), step, gradient @ step)
            # If no length will do, the gain is below rounding.
            beta = moved[0] if moved else beta + step
            before = tau
            if self.gaussian:
                excess = (self.values - design @ beta) ** 2 - self.variances
                tau = max(np.average(excess, weights=weights * second**2), LEAST_VARIANCE)
            largest_move = np.abs(design @ step).max()
            settled = largest_move < 1e-7 and abs(tau / before - 1) < 1e-9
            if settled:
                break
        if not (settled or self.gaussian):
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
        return np.append(inverse @ beta, tau), covariance
