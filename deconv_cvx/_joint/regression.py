"""The line of one column's true values on the others'."""

from typing import Any

import numpy as np

from deconv_cvx._exceptions import warn
from deconv_cvx._joint.bumps import blocks
from deconv_cvx._joint.matrices import SINGULAR, is_singular, square_root
from deconv_cvx._joint.mixture import Mixture
from deconv_cvx._joint.rows import Columns
from deconv_cvx._joint.sampler import MomentSampler
from deconv_cvx._outer.estimate import SCORES, Estimate, limits_of_draws
from deconv_cvx._tables import Named
from deconv_cvx._types import Floats, frozen

_DRAWS = 4000


def regression_of(
    fit: Mixture, outcome: int, sampler: MomentSampler, rng: np.random.Generator
) -> Named[Estimate]:
    columns = fit._columns
    predictors = [name for k, name in enumerate(columns.names) if k != outcome]
    clashes = {"intercept", "scatter"} & set(predictors)
    if clashes:
        raise ValueError(f"y has a column named {clashes.pop()!r}, as a coefficient is; rename it.")
    names: list[Any] = ["intercept", *predictors, "scatter"]

    drawn = []
    for run in blocks(_DRAWS, len(sampler.weights)):
        means, factors = sampler.moments(sampler.changes(len(range(_DRAWS)[run]), rng), rng)
        drawn.append(_coefficients(means @ sampler.root, sampler.root @ factors, outcome, columns))
    mean, factor = fit._masses @ fit._places, square_root(fit._covariance)
    values = _coefficients(mean[None], factor[None], outcome, columns)[0]
    estimates = [
        Estimate._of(value, limits_of_draws(draws))
        for value, draws in zip(values, np.vstack(drawn).T, strict=True)
    ]
    estimates[-1] = Estimate._of(values[-1], estimates[-1]._limits.clip(0))

    others = np.delete(np.arange(len(columns)), outcome)
    if is_singular(fit._covariance[np.ix_(others, others)]):
        warn(
            f"The true values of {predictors} have no spread along some direction, beyond what "
            "their errors explain, so the slopes cannot be told and are NaN. Use more rows, or "
            "fewer columns."
        )
        unknown = Estimate(np.nan, np.inf, frozen(np.copysign(np.inf, SCORES)))
        estimates[:-1] = [unknown] * len(columns)
    return Named(zip(names, estimates, strict=True))


def _coefficients(means: Floats, factors: Floats, outcome: int, columns: Columns) -> Floats:
    """For each mean and factor of a covariance: the intercept, the slopes and the scatter."""
    predictors, own = np.delete(factors, outcome, axis=1), factors[:, outcome, None]
    slopes = own @ np.linalg.pinv(predictors, rtol=np.sqrt(SINGULAR))
    scatter = np.linalg.norm(own - slopes @ predictors, axis=(1, 2))
    scatter[scatter**2 < SINGULAR * np.sum(own**2, axis=(1, 2))] = 0

    means, scale = columns.original(means), columns.scales[outcome]
    slopes = slopes[:, 0] * scale / np.delete(columns.scales, outcome)
    intercepts = means[:, outcome] - np.sum(slopes * np.delete(means, outcome, axis=1), axis=1)
    return np.column_stack([intercepts, slopes, scale * scatter])
