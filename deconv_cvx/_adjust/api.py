"""The entry point for true values that depend on the precision, or on covariates."""

import warnings
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._adjust.adjusted import Adjusted, population
from deconv_cvx._adjust.design import Regression, check_paired
from deconv_cvx._api.driver import Lam, Options, fitted
from deconv_cvx._exceptions import DataWarning
from deconv_cvx._input.arguments import omits_missing
from deconv_cvx._input.columns import refuse_missing
from deconv_cvx._input.covariates import doubt_about_spelling, named_columns, read_covariate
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
    "truncation": "the trend would be that of the recorded rows, and not the population's",
    "penalty": "it always uses the adaptive one",
}


@ignoring_underflow
def adjust(
    y: ArrayLike | Intervals,
    noise: Any,
    covariates: Any = None,
    *,
    weights: ArrayLike | None = None,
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
        As for `deconvolve`, with an added error, `Binomial` or `Poisson`. The location and the log
        scale are smooth curves in the logarithm of the error bar, the trials or the exposure.
    covariates : data frame, mapping of columns, or array_like, optional
        A row for each of `y`. Numbers act linearly. Text, booleans and categoricals are categories.
    weights, nan_policy, solver, progress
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
    options = Options(lam, "adaptive", None, None, None, shape, weights, nan_policy, tol, None)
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
    columns = {k: read_covariate(v, k, len(data)) for k, v in named_columns(covariates)[0].items()}
    check_paired(columns, y, noise, weights)
    for name, column in columns.items():
        name = f"covariates' {name}"
        missing, codes = np.isnan(column.values), np.nan_to_num(column.values, nan=-1)
        if not omits_missing(nan_policy):
            refuse_missing(missing, name)
        if column.levels and (
            doubt := doubt_about_spelling(column.levels, codes.astype(int), name)
        ):
            warnings.warn(doubt, DataWarning, stacklevel=3)
        data = replace(data, present=data.present & ~missing)
    if not data.counts.any():
        raise ValueError("y is empty once rows with missing values are omitted; pass some data.")

    regression, link = Regression.of(data, columns)
    fit, notes = fitted(options, link.applied(data), None, method, Adaptive(), progress)
    for note in notes:
        warnings.warn(f"In the standardised values: {note}", type(note), stacklevel=3)
    whole = population(fit, link, data.counts)
    return Adjusted(whole._knots, whole._coefficients, fit, data, regression, link, _unit=data.unit)
