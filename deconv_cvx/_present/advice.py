"""The text of the warnings that go with a fit."""

from collections.abc import Iterator

import numpy as np

from deconv_cvx._certificate.verdict import Certificate
from deconv_cvx._input.observations import Observations
from deconv_cvx._model.model import Model
from deconv_cvx._refine.estimate import Estimate
from deconv_cvx._tune.rounding import rounding_of


def doubts_about_data(data: Observations, model: Model) -> Iterator[str]:
    if data.weights is not None and model.scale.count < 1.5:
        yield (
            f"weights sum to {model.scale.count:.3g}, so the fit treats the data as about one "
            "observation. Weights are counts: scale them to sum to the effective sample size."
        )
    if _noise_exceeds_data(model):
        yield (
            "noise has more variance than y, although y includes the noise. Check its units, and "
            "that scale is an sd, not a variance. The density will be as narrow as lam allows."
        )
    rounding = rounding_of(model)
    if rounding and model.lam <= rounding.least_lam * 1.01:
        yield (
            f"y looks rounded to steps of {rounding.step:.3g}, which the noise does not hide, so "
            "the fit either shows a comb or is held smoother than the data need. Pass "
            f"Intervals(y - {rounding.step / 2:.3g}, y + {rounding.step / 2:.3g}) in place of y."
        )


def _noise_exceeds_data(model: Model) -> bool:
    """Judged by the rows whose noise is narrow enough to place them."""
    scale, variance = model.scale, 0.0
    if any(rows.high is not None and np.isinf(rows.high - rows.low).any() for rows in model.blocks):
        return False  # censoring hides the data's variance
    for rows in model.blocks:
        kept = scale.informative(rows)
        variance += (
            rows.law.variance * float(rows.weight[kept] @ rows.scale[kept] ** 2)
            if kept.any()
            else 0
        )
    if np.isinf(variance):
        low, high = scale.quantile([0.16, 0.84])
        return bool(scale.noise_width > (high - low) / 2)
    return bool(variance / scale.informative_count > scale.variance)


def shortfall(certificate: Certificate, result: Estimate) -> str:
    """Why a fit is not certified, and what to change."""
    if certificate.min_density < 0:
        return (
            f"The fit dips to {certificate.min_density:.2g} between its constraint points, so it "
            "is not a density. Use more points, or the default constraints."
        )
    if result.lower_bound.from_kernels > certificate.gap / 2:
        remedy = (
            f"{result.lower_bound.from_kernels:.2g} of it is because the noise's probabilities are "
            "not known accurately enough. Subtract any large offset from y and the noise, use an "
            "ErrorSample of the noise, or use a larger tol"
        )
    elif (
        certificate.spline_gap > certificate.gap / 2
        and min(entry.gap for entry in result.rounds) <= certificate.tol
    ):
        remedy = f'{result.solver} stopped short: relax solver_options, or use solver="newton"'
    else:
        remedy = "use a larger lam or tol, the default constraints, or fewer far outliers"
    return (
        f"The fit is a valid density, but its gap of {certificate.gap:.2g} is above "
        f"tol={certificate.tol:.2g}, so it is not certified; {remedy}."
    )
