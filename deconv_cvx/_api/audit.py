"""Judge a spline that came from elsewhere, against an optimum of our own."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.interpolate import BSpline

from deconv_cvx._api.fit import Fit
from deconv_cvx._certificate.errors import ErrorBounds
from deconv_cvx._certificate.verdict import Certificate, LowerBound, certificate_of, least_value
from deconv_cvx._checks.strain import constraint_results
from deconv_cvx._distribution.density import Density
from deconv_cvx._exceptions import UncertifiedWarning, warn
from deconv_cvx._kernels.base import likelihoods
from deconv_cvx._kernels.compression import convolved
from deconv_cvx._model.basis import Basis
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import roughness_of
from deconv_cvx._model.problem import log_likelihood
from deconv_cvx._numerics.piecewise import Piecewise, PointMasses
from deconv_cvx._numerics.sums import EPSILON
from deconv_cvx._refine.estimate import Solved, estimate, reachable
from deconv_cvx._refine.exchange import extremes, shrinkage
from deconv_cvx._solve.newton import Newton
from deconv_cvx._types import Floats

# A dip of up to this share of the peak is taken for rounding.
_DIP = 1e-12
_AS_POSED = "against the problem that formulate posed, without whatever was added to it"


def audited(spline: BSpline, point_masses: PointMasses, model: Model, tol: float) -> Certificate:
    """Any tangent for S must be at the candidate.

    One that dips only by rounding counts as a density, and is charged what lifting it would cost.
    """
    pieces = Piecewise.of(spline, point_masses)
    objective, error, size = _objective(pieces, model)
    _, values = extremes(spline)
    allowed = _DIP * values.max()
    if -allowed <= least_value(spline) < 0:
        lifted = BSpline.construct_fast(spline.t, spline.c * shrinkage(spline), spline.k)
        density = Piecewise.of(lifted, point_masses)
        theirs, their_error, _ = _objective(density.scaled(pieces.total() / density.total()), model)
        error = max(error, their_error + theirs - objective)
    best = _tight_optimum(replace(model, selection=model.selection.held()), tol)
    if not best.gap + error <= tol:
        message = (
            "The optimum, or the candidate's own J, could not be located to within tol, so the "
            "gap may be overstated."
        )
        warn(message, UncertifiedWarning)
    floor = LowerBound(*[best.lower_bound.overall - error] * 2)
    return certificate_of(spline, point_masses, objective, floor, model, tol, size, allowed)


def with_density(own: Fit, basis: Basis, coefficients: Floats) -> Fit:
    """Another density in the place of a fit's own, with all that follows from it."""
    density = Density._of(basis, coefficients, own._unit)
    pieces, proved = density._pieces, own.certificate
    model = own._model().tangent_at(pieces)
    certificate = audited(basis.spline(coefficients), pieces.point_masses, model, proved.tol)
    foreign = not certificate.certified
    conditions = (*proved.conditions, *[_AS_POSED] * foreign)

    selection, size, share = model.selection, 1.0, 1.0
    if selection.selective:
        size = 1 / selection.total(pieces)
        share = 1 / float(selection.shares @ (1 / selection.gathered(partial(likelihoods, pieces))))
    roughness = roughness_of(pieces.scaled(size), model.penalty)
    results = constraint_results(model, pieces, None)
    if not foreign:
        pairs = zip(own.subject_to, results, strict=True)
        results = tuple(replace(ours, value=theirs.value) for ours, theirs in pairs)
    return replace(
        own,
        _knots=density._knots,
        _coefficients=density._coefficients,
        _masses=density._masses,
        objective=certificate.objective,
        log_likelihood=model.lam * roughness - certificate.objective,
        roughness=roughness,
        solver="formulation",
        certificate=replace(certificate, conditions=conditions),
        refinement=(),
        share_seen=share,
        subject_to=results,
        _free=None if foreign else own._free,
        _foreign=foreign,
    )


def _objective(pieces: Piecewise, model: Model) -> tuple[float, float, float]:
    """J, a bound on its error, and the multiple of the density that it is taken at."""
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
    return objective, error, size


def _tight_optimum(model: Model, tol: float) -> Solved:
    """A tight bound of our own leaves nearly all of the tolerance to the candidate."""
    tight = estimate(model, tol / 8, Newton())
    if tight.gap <= reachable(tol / 8, model):
        return tight
    # Rounding can end that search early. The fewer knots of an ordinary fit may then do better.
    ordinary = estimate(model, tol, Newton())
    return max(tight, ordinary, key=lambda each: each.lower_bound.overall)
