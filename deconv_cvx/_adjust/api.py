"""`adjust`: read the rows, fit their trend, and then the density of what is left."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._adjust.design import (
    Trend,
    as_arguments,
    warn_if_unpaired,
    with_covariates,
)
from deconv_cvx._adjust.moderators import FittedTrend, linear_trend
from deconv_cvx._adjust.result import Adjusted, population
from deconv_cvx._api.driver import Lam, Options, fitted
from deconv_cvx._checks.correlation import shares_clusters, with_working_weights
from deconv_cvx._data.clusters import (
    check_clusters,
)
from deconv_cvx._data.observations import Observations
from deconv_cvx._data.reading import labels_by_argument
from deconv_cvx._exceptions import warn
from deconv_cvx._input.arguments import one_of
from deconv_cvx._input.columns import Column
from deconv_cvx._input.intervals import Intervals
from deconv_cvx._model.domain import Shape
from deconv_cvx._solve import solver_named
from deconv_cvx._types import ignoring_underflow
from deconv_cvx.constraints import Adaptive

_MOVES = "a fixed place moves with each row's location, so no one density could hold it"
_REFUSED = {
    "support": _MOVES,
    "boundary": _MOVES,
    "point_masses": _MOVES,
    "subject_to": "its density is of the residuals about a trend, and not of the true values",
    "truncation": "the trend would be that of the recorded rows, and not the population's",
    "penalty": "it always uses the adaptive one",
}


@ignoring_underflow
def adjust(
    y: ArrayLike | Intervals,
    noise: Any,
    covariates: Any = None,
    *,
    trend: Literal["smooth", "linear"] = "smooth",
    weights: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    lam: Lam = "auto",
    shape: Shape | None = None,
    tol: float | None = None,
    solver: str = "clarabel",
    progress: bool = False,
    **others: Any,
) -> Adjusted:
    """Deconvolve true values whose location and scale follow the precision and any covariates.

    Each true value is its row's location plus its scale times a standardised value, whose density
    is fitted with the adaptive penalty. For counts, that holds for the logit of a proportion, or
    the logarithm of a rate.

    Parameters
    ----------
    y, noise
        As for `deconvolve`, with an added error, `Binomial` or `Poisson`.
    covariates : data frame, mapping of columns, or array_like, optional
        A row for each of `y`. Numbers act linearly. Text, booleans and categoricals are categories.
    trend : {"smooth", "linear"}
        By default, the location and the log scale follow the covariates, and smooth curves in the
        logarithm of the error bar, the trials or the exposure. Their effects are shrunk, to predict
        well. "linear" is a meta-regression: only the location varies, only with the covariates, and
        the result has unshrunk `estimates` and a `test`. It needs 3 more rows than coefficients.
    weights, clusters, nan_policy, solver, progress
        As for `deconvolve`.
    lam, shape, tol
        As for `deconvolve`, for the standardised values.
    **others
        The other options of `deconvolve` are refused, with the reason.

    Returns
    -------
    Adjusted

    Examples
    --------
    >>> import numpy as np, scipy.stats, deconv_cvx as dc
    >>> rng = np.random.default_rng(0)
    >>> sd = rng.uniform(0.2, 1, 500)
    >>> y = rng.normal(rng.normal(2 * np.log(sd), 0.5), sd)
    >>> result = dc.adjust(y, scipy.stats.norm(scale=sd))
    >>> round(result.coefficients["log error bar"].location)
    2
    >>> result.posterior().mean().shape
    (500,)
    """
    for name in others:
        reason = _REFUSED.get(name, "it is not one of its options")
        raise TypeError(f"adjust does not take {name}, because {reason}; use deconvolve for that.")
    one_of(trend, "trend", ("smooth", "linear"))
    options = Options(
        lam=lam, shape=shape, weights=weights, clusters=clusters, nan_policy=nan_policy, tol=tol
    )
    method, data = solver_named(solver, None), options.observed(y, noise)
    if data.measurement.tabulated:
        raise TypeError(
            f"noise is a {type(noise).__name__}, which has no precision to adjust for; put the "
            "dependence in a Conditional's law, and use deconvolve."
        )
    if data.discrete and data.high is not None and (data.low < data.high).any():
        raise TypeError(
            "y holds ranges of counts, but the trend is fitted to each count's own logit or "
            "logarithm; use deconvolve, on each group of rows if they differ."
        )
    data, columns = with_covariates(data, covariates, nan_policy, y, noise, weights)
    warn_if_unpaired(as_arguments(columns), labels_by_argument(y, noise, weights))
    check_clusters(data)
    fit_trend = linear_trend if trend == "linear" else _smooth_trend
    found = fit_trend(data, columns)
    if shares_clusters(data):
        data = _weighted_for_clusters(data, found, columns, options)
        found = fit_trend(data, columns)
    for name in found.moderators.unbounded if found.moderators else ():
        warn(
            f"The data bound the coefficient {name} on one side only, as some rows have no events "
            "or are all censored, so its value is arbitrary. Merge that category with another."
        )
    link = found.trend.link(data, columns)
    fit, notes = fitted(options, found.residuals, None, method, Adaptive(), progress)
    for note in notes:
        warn(f"In the standardised values: {note}", type(note))
    whole = population(fit, link, data.counts)
    parts = fit, data, found.trend, link, columns, found.moderators
    return Adjusted(whole._knots, whole._coefficients, *parts, _unit=data.unit)


def _smooth_trend(data: Observations, columns: dict[str, Column]) -> FittedTrend:
    trend = Trend.of(data, columns)
    return FittedTrend(trend, None, trend.link(data, columns).applied(data))


def _weighted_for_clusters(
    data: Observations, first: FittedTrend, columns: dict[str, Column], options: Options
) -> Observations:
    """With working weights for the correlation of the residuals about a `first` trend."""
    residuals = first.trend.link(data, columns).applied(data)
    weighted = with_working_weights(residuals, options.domain(residuals))
    # A row of no trials says nothing of the residuals, but is still one of the population.
    weights = np.where(weighted.counts > 0, weighted.counts, data.counts)
    return replace(data, weights=weights, stated=data.counts, dependence=weighted.dependence)
