"""A meta-regression: a location that is linear in the covariates, about which true values scatter.

The coefficients are those of a normal scatter, whose variance is found by restricted maximum
likelihood. Their intervals are Knapp and Hartung's (2003), which hold for other shapes too, with an
allowance for the doubt in the rows' weights.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from deconv_cvx._adjust.trend import Marginals, rough_fit
from deconv_cvx._inference.sandwich import Covariance, clustered, variances_of
from deconv_cvx._numerics.iteration import damped_step
from deconv_cvx._types import Floats, Indices

# The scatter is sought at these multiples of a rough estimate, and then between the best of them.
_SCATTERS = np.geomspace(1e-4, 1e4, 17)
# Each row also counts this much as a normal reading of its rough value. That keeps a coefficient
# finite if its rows are all zeros, or all censored, and changes none if the errors are normal.
_ANCHOR = 1e-3
_MOST_STEPS, _SETTLED = 50, 1e-12
# A residual is raised for its leverage by at most this factor. A row that would keep less than this
# share of its weight is fitted exactly, and keeps none.
_MOST_RAISED, _LEAST_WEIGHT = 10, 1e-9


@dataclass(frozen=True, eq=False)
class LinearFit:
    """The best `coefficients` for true values with this `scatter` about the line.

    For each row, `scores` are its log-likelihood's slopes in its location, and `information` is
    minus their own slopes. `precisions` are what a normal error of its rough variance would give.
    """

    design: Floats
    weights: Floats
    scatter: float
    coefficients: Floats
    log_likelihood: float
    scores: Floats
    information: Floats
    precisions: Floats

    @classmethod
    def of(cls, marginals: Marginals, design: Floats, weights: Floats) -> "LinearFit":
        """At the scatter whose restricted likelihood is greatest."""
        start, unit = rough_fit(marginals, design, weights)

        def at(log_scatter: float) -> "LinearFit":
            return cls._given(marginals, design, weights, unit * np.exp(log_scatter), start)

        def misfit(log_scatter: float) -> float:
            return -at(log_scatter)._restricted_likelihood

        grid = np.log(_SCATTERS)
        best = int(np.argmin([misfit(each) for each in grid]))
        bounds = grid[np.clip([best - 1, best + 1], 0, len(grid) - 1)]
        return at(optimize.minimize_scalar(misfit, bounds=tuple(bounds)).x)

    @classmethod
    def _given(
        cls, marginals: Marginals, design: Floats, weights: Floats, scatter: float, start: Floats
    ) -> "LinearFit":
        """By Newton's method."""
        values, variances = marginals.rough
        precisions = 1 / (variances + scatter**2)

        def at(coefficients: Floats) -> "LinearFit":
            location = design @ coefficients
            logs, scores, by_sd = (each[0] for each in marginals(location[None], np.array(scatter)))
            # By the heat equation. Far in a heavy tail the curvature may have the wrong sign.
            information = (scores**2 - by_sd / scatter**2).clip(0)
            pulls = precisions * (values - location)
            logs, scores, information = (
                (1 - _ANCHOR) * own + _ANCHOR * anchor
                for own, anchor in (
                    (logs, (np.log(precisions + 1e-300) - pulls * (values - location)) / 2),
                    (scores, pulls),
                    (information, precisions),
                )
            )
            value = float(weights @ logs)
            return cls(
                design, weights, scatter, coefficients, value, scores, information, precisions
            )

        fit = at(start)
        for _ in range(_MOST_STEPS):
            gradient = weights * fit.scores @ design
            step = fit.covariance @ gradient
            gain = float(gradient @ step)
            if gain < _SETTLED:
                break
            moved = damped_step(
                lambda each: at(each).log_likelihood,
                fit.coefficients,
                fit.log_likelihood,
                step,
                gain,
            )
            if not moved:
                break
            fit = at(moved[0])
        return fit

    @cached_property
    def covariance(self) -> Floats:
        """That of the coefficients, if the model and its scatter are right."""
        inverse = np.linalg.inv(self._root)
        return inverse @ inverse.T

    @cached_property
    def leverages(self) -> Floats:
        """The share of each row's own value in its fitted location."""
        return (self.information * variances_of(self.design, self.covariance)).clip(0, 1)

    def knapp_hartung(self, contrasts: Floats) -> Covariance:
        """The model's covariance, scaled to the size of the residuals."""
        known = self.precisions > 0
        weights = self.weights[known] / self.precisions[known]
        seen = weights @ self.scores[known] ** 2
        expected = weights @ (self.information * (1 - self.leverages))[known]
        degrees = max(self.weights[known].sum() - self.design.shape[1], 1)
        matrix = self._with_weights_in_doubt(contrasts, degrees) * (seen / expected)
        return Covariance(matrix, np.full(len(contrasts), degrees))

    def _with_weights_in_doubt(self, contrasts: Floats, degrees: float) -> Floats:
        """The covariance if the scatter's variance were a standard error above its estimate.

        An estimate that is too small lets a few precise rows decide the line. Whatever the larger
        variance would add to the residuals is divided out, so rows of one precision lose nothing.
        """
        left = self.weights * (1 - self.leverages)
        error = (2 / (left @ self.information**2)) ** 0.5
        influence = self.information[:, None] * self.design @ self.covariance @ contrasts.T
        modelled = contrasts @ self.covariance @ contrasts.T
        matrix = modelled + error * (influence.T * self.weights) @ influence
        matrix /= 1 + error * (left @ self.information) / degrees
        at_least_modelled = np.sqrt(np.maximum(modelled.diagonal() / matrix.diagonal(), 1))
        return matrix * np.outer(at_least_modelled, at_least_modelled)

    def robust(self, contrasts: Floats, clusters: Indices) -> Covariance:
        """The covariance that the scatter of these clusters shows."""
        moves = (self.weights * self.scores)[:, None] * self.design @ self.covariance
        information = self.weights * self.information
        return clustered(self.design, information, clusters, moves, self.covariance, contrasts)

    def studentised(self) -> tuple[Floats, Floats]:
        """A location for each row that leaves a residual of its true size, and a share of weight.

        The fit has drawn the line towards each row, which would pass for less scatter.
        """
        left = 1 - self.leverages
        raised_by = np.maximum(left, _MOST_RAISED**-2) ** -0.5
        curvatures = np.maximum(self.information, self.precisions).clip(1e-300)
        residuals = self.scores / curvatures
        location = self.design @ self.coefficients - (raised_by - 1) * residuals
        return location, left * (left > _LEAST_WEIGHT)

    def inflation_by_limits(self, contrasts: Floats) -> Floats:
        """How many times each variance exceeds what it would be if every row were a value."""
        plain = replace(self, information=self.precisions)
        return variances_of(contrasts, self.covariance) / variances_of(contrasts, plain.covariance)

    @cached_property
    def _root(self) -> Floats:
        """A triangular root of the coefficients' information."""
        roots = np.sqrt(self.weights * self.information)
        return np.asarray(np.linalg.qr(self.design * roots[:, None], mode="r"))

    @property
    def _restricted_likelihood(self) -> float:
        return self.log_likelihood - float(np.log(np.abs(self._root.diagonal())).sum())
