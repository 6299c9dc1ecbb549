"""Judge a spline that came from elsewhere, against an optimum of our own."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import BSpline

from deconv_cvx._certificate.errors import ErrorBounds
from deconv_cvx._certificate.verdict import Certificate, LowerBound, certificate_of
from deconv_cvx._exceptions import UncertifiedWarning, warn
from deconv_cvx._kernels.base import likelihoods
from deconv_cvx._kernels.compression import convolved
from deconv_cvx._model.model import Model
from deconv_cvx._model.problem import log_likelihood
from deconv_cvx._numerics.piecewise import Piecewise, PointMasses
from deconv_cvx._numerics.sums import EPSILON
from deconv_cvx._refine.estimate import Solved, estimate, reachable
from deconv_cvx._solve.newton import Newton


def audited(spline: BSpline, point_masses: PointMasses, model: Model, tol: float) -> Certificate:
    """Any tangent for S must be at the candidate."""
    pieces = Piecewise.of(spline, point_masses)
    size = 1 / (model.selection.total(pieces) or 1) if model.selection.selective else 1.0
    pieces = pieces.scaled(size)
    bounds = ErrorBounds(model, pieces)
    objective = model.beside_rows(pieces)
    error = bounds.of_selection(0).candidate
    for rows in model.blocks:
        values, errors = convolved(pieces, rows, model.summary.spread / 64)
        objective -= log_likelihood(rows.weight, values)
        if pieces.degree > 5:  # whose powers can cancel
            sizes = Piecewise.between(pieces.breaks, np.abs(pieces.coefficients))
            errors += 64 * EPSILON * likelihoods(sizes, rows)
        if (values > errors).all():
            error -= log_likelihood(rows.weight, 1 - errors / values)
            error += bounds.of_rows(rows, values - errors, np.zeros(len(rows))).candidate
        elif (values > 0).all():
            error = np.inf
    best = _tight_optimum(replace(model, selection=model.selection.held()), tol)
    if not best.gap + error <= tol:
        message = (
            "The optimum, or the candidate's own J, could not be located to within tol, so the "
            "gap may be overstated."
        )
        warn(message, UncertifiedWarning)
    floor = LowerBound(*[best.lower_bound.overall - error] * 2)
    return certificate_of(spline, point_masses, objective, floor, model, tol, size)


def _tight_optimum(model: Model, tol: float) -> Solved:
    """A tight bound of our own leaves nearly all of the tolerance to the candidate."""
    tight = estimate(model, tol / 8, Newton())
    if tight.gap <= reachable(tol / 8, model):
        return tight
    # Rounding can end that search early. The fewer knots of an ordinary fit may then do better.
    ordinary = estimate(model, tol, Newton())
    return max(tight, ordinary, key=lambda each: each.lower_bound.overall)
