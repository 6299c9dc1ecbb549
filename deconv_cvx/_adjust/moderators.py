"""The trend of a meta-regression, with its coefficients by name and their tests."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from deconv_cvx._adjust.design import (
    Trend,
    check_names,
    design_of,
    effects_of,
    named_effects,
    terms_for,
)
from deconv_cvx._adjust.linear import LinearFit
from deconv_cvx._adjust.links import Link
from deconv_cvx._adjust.trend import marginals_of
from deconv_cvx._data.observations import Observations
from deconv_cvx._inference.sandwich import Covariance, student
from deconv_cvx._input.columns import Column
from deconv_cvx._outer.estimate import SCORES, Estimate
from deconv_cvx._storage import stored
from deconv_cvx._tables import Named
from deconv_cvx._types import Floats, Indices, frozen

# The scale is only a unit for the residual values, so where they hardly scatter it is kept at this
# share of the usual row's whole sd.
_LEAST_SCALE = 0.2
# A coefficient whose variance is raised so many times by limits has no bound on one side.
_UNBOUNDED = 50


@stored("WaldTest")
class WaldTest:
    """An F test that some coefficients are all zero, made by `Adjusted.test`.

    Attributes
    ----------
    names : tuple of str
        The coefficients.
    statistic : float
        F. For one coefficient, it is the square of the estimate over its standard error.
    df : (int, float)
        The degrees of freedom of its numerator and its denominator.
    pvalue : float
        The chance of so large an F if they were all zero.
    """

    names: tuple[str, ...]
    statistic: float
    df: tuple[int, float]
    pvalue: float

    def __repr__(self) -> str:
        return (
            f"WaldTest({', '.join(self.names)}: F({self.df[0]}, {self.df[1]:.4g})="
            f"{self.statistic:.4g}, pvalue={self.pvalue:.2g})"
        )


@stored("Moderators")
class Moderators:
    """Coefficients, each with its name and that of the covariate that `owns` it.

    A covariance that is `robust` was estimated as a whole, and not only in its size. Those that are
    `unbounded` have data on one side only.
    """

    names: tuple[str, ...]
    owners: tuple[str, ...]
    values: Floats
    covariance: Covariance
    robust: bool
    unbounded: tuple[str, ...]

    @property
    def estimates(self) -> Named[Estimate]:
        errors = np.sqrt(self.covariance.matrix.diagonal())
        rows = zip(self.values.tolist(), errors.tolist(), self.covariance.degrees, strict=True)
        estimates = (
            Estimate(value, se, frozen(value + se * student(SCORES, degrees)))
            for value, se, degrees in rows
        )
        return Named(zip(self.names, estimates, strict=True))

    def test(self, wanted: tuple[str, ...]) -> WaldTest:
        """A robust covariance is taken for Wishart's, as in Hotelling's test."""
        chosen = self._chosen(wanted)
        count, matrix = len(chosen), self.covariance.matrix[np.ix_(chosen, chosen)]
        errors = np.sqrt(matrix.diagonal()).clip(1e-150)
        scores = self.values[chosen] / errors
        correlations = matrix / np.outer(errors, errors)
        square = float(scores @ np.linalg.solve(correlations + 1e-12 * np.eye(count), scores))
        degrees = float(1 / np.mean(1 / self.covariance.degrees[chosen]))
        left = degrees - self.robust * (count - 1)
        if left <= 0:
            raise ValueError(
                f"The clusters are too few to test {count} coefficients at once, as they give only "
                f"{degrees:.2g} degrees of freedom; name fewer, as in test({self.names[1]!r})."
            )
        statistic = square / count * left / degrees
        pvalue = float(special.fdtrc(count, left, statistic))
        return WaldTest(tuple(self.names[k] for k in chosen), statistic, (count, left), pvalue)

    def _chosen(self, wanted: tuple[str, ...]) -> list[int]:
        """The positions of these coefficients or covariates, or else of all but the intercept."""
        if not wanted and len(self.names) == 1:
            raise ValueError(
                "There are no covariates to test; pass some to adjust, or use test('intercept')."
            )
        known = list(dict.fromkeys(self.owners + self.names))
        for name in wanted:
            if not isinstance(name, str):
                raise TypeError(f"names must be text, not {name!r}; write test('a', 'b').")
            if name not in known:
                raise ValueError(f"names has {name!r}, which was not fitted; use one of {known}.")
        pairs = enumerate(zip(self.names, self.owners, strict=True))
        return [k for k, pair in pairs if set(pair) & set(wanted or self.names[1:])]


class FittedTrend(NamedTuple):
    """A `trend`, its `moderators` if it is linear, and the `residuals` whose density is fitted."""

    trend: Trend
    moderators: Moderators | None
    residuals: Observations


def linear_trend(data: Observations, columns: dict[str, Column]) -> FittedTrend:
    check_names(columns, {"intercept"})
    informative = ~np.isnan(data.divisors)
    terms = terms_for(columns, None, data.stated_counts * informative, shrunk=False)
    rows = np.flatnonzero(data.counts * informative)
    design = design_of(terms, columns, data.counts > 0)[rows]
    fit = LinearFit.of(marginals_of(data, rows), design, data.counts[rows])

    effects = effects_of(terms, np.eye(design.shape[1]))
    named = named_effects(terms, effects)
    contrasts = np.array(list(named.values()))
    if data.dependence and data.clusters is not None:
        covariance = fit.robust(contrasts, data.clusters[rows])
    else:
        covariance = fit.knapp_hartung(contrasts)
    owners = [term.name for term in terms for _ in term.centre[bool(term.levels) :]]
    unbounded = np.array(list(named))[fit.inflation_by_limits(contrasts) > _UNBOUNDED]
    moderators = Moderators(
        tuple(named),
        ("intercept", *owners),
        contrasts @ fit.coefficients,
        covariance,
        bool(data.dependence),
        tuple(unbounded.tolist()),
    )

    usual_sd = float(np.median(fit.precisions[fit.precisions > 0])) ** -0.5
    scale = max(fit.scatter, _LEAST_SCALE * usual_sd)
    both = np.outer(effects @ fit.coefficients, [1, 0])
    both[0, 1] = np.log(scale)
    root = effects @ _root_of_slopes(fit.covariance)
    trend = Trend(None, 0.0, terms, both, root=np.stack([root, 0 * root], axis=1))
    return FittedTrend(trend, moderators, _residuals(data, trend.link(data, columns), fit, rows))


def _root_of_slopes(covariance: Floats) -> Floats:
    """A root, less what the intercept varies by alone, which belongs to the residual values."""
    lower = np.linalg.cholesky(covariance[1:, 1:])
    return np.linalg.solve(lower, covariance[1:]).T


def _residuals(data: Observations, link: Link, fit: LinearFit, rows: Indices) -> Observations:
    location, weights = link.location.copy(), data.counts
    location[rows], shares = fit.studentised()
    weights[rows] *= shares
    lighter = replace(data, weights=weights, stated=data.stated_counts)
    return replace(link, location=location).applied(lighter)
