"""The main entry point, and the audit of somebody else's density."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from deconv_cvx._api.audit import audited
from deconv_cvx._api.driver import Lam, Options, Places, Weighting, fitted
from deconv_cvx._api.fit import Fit
from deconv_cvx._api.unknowns import Known
from deconv_cvx._certificate.verdict import Certificate
from deconv_cvx._data.truncation import Truncation
from deconv_cvx._exceptions import warn
from deconv_cvx._input.arguments import positive_number
from deconv_cvx._input.columns import as_floats
from deconv_cvx._input.intervals import Intervals
from deconv_cvx._limits import MAX_COEFFICIENTS, MAX_DEGREE
from deconv_cvx._model.domain import Shape, Unimodal
from deconv_cvx._model.subject_to import SubjectTo
from deconv_cvx._noise.unknown import Unknown
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._placement import Constraints, check_constraints
from deconv_cvx._solve import solver_named
from deconv_cvx._types import ignoring_underflow
from deconv_cvx.constraints import Adaptive

_ADAPTIVE = Adaptive()


@ignoring_underflow
def deconvolve(
    y: ArrayLike | Intervals,
    noise: Any,
    *,
    lam: Lam = "auto",
    penalty: Weighting = "uniform",
    support: tuple[float, float] | None = None,
    boundary: Literal["clamped", "free"] | None = None,
    point_masses: Places | None = None,
    shape: Shape | None = None,
    subject_to: SubjectTo | None = None,
    truncation: Truncation | Unknown | None = None,
    weights: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    tol: float | None = None,
    solver: str = "clarabel",
    solver_options: Mapping[str, Any] | None = None,
    constraints: Constraints = _ADAPTIVE,
    progress: bool = False,
) -> Fit:
    """Estimate the density of x from measurements y = x + error.

    The estimate minimises J(f) = -log-likelihood + `lam` ∫ ρ (f″)² over all densities f.

    Parameters
    ----------
    y : array_like or Intervals
        The measurements, or the intervals that hold them.
    noise : scipy.stats distribution, or one of the records below
        The distribution of the error. Array parameters, as in ``norm(scale=sd)``, give each
        row its own. `StandardErrors` are such error bars that were estimated, and an `ErrorSample`
        holds pure errors. For repeated readings, see `from_replicates`. With `Binomial` or
        `Poisson`, `y` holds counts, and x is the true proportion or rate. `Conditional` is any
        other likelihood, and `Response` a detector's matrix. `Unknown` is any of these with
        parameters to estimate, and `EmpiricalNull` is its case for many tests.
    lam : float, "auto" or "cv"
        The size of the penalty, in the data's units to the fifth power. "auto" takes the value
        whose fit best recovers a smooth pilot density. Only for the uniform penalty with an added
        error, and without truncation or point masses, is it stabilised cross-validation. "cv" is
        plain five-fold likelihood cross-validation, which is unstable, and usually far worse.
    penalty : "uniform", "adaptive" or Penalty
        The weight ρ. "uniform" is the paper's ρ = 1. "adaptive" takes ρ from a pilot fit, and
        is stiff where the data are sparse, which spares the tails their false bumps. A `Penalty`
        is a weight of your own.
    support : (float, float), optional
        Where x can lie. The default is the whole line, or (0, 1) and (0, inf) for counts. Beside
        an open interval, under truncation and for a `Conditional`, an infinite end is replaced by
        a finite one, which the certificate lists among its conditions.
    boundary : {"clamped", "free"}
        "clamped" makes the density and its slope zero at the ends. "free" lets it be positive
        at the finite ends of `support`. The default is "free" if y is discrete, as counts and a
        detector's bins are, and otherwise "clamped".
    point_masses : array_like, optional
        Places at which a share of the true values may lie exactly, such as ``[0]``.
    shape : object from `deconv_cvx.shapes`, optional
        A shape that the density must have. An automatic `lam` is chosen without it.
    subject_to : list of Moment and Cdf, optional
        What else is known of the true values, such as their mean or a quantile. The fit is the
        best density that meets it. An automatic `lam` and any `Unknown` are estimated without it.
    truncation : Truncation or Unknown, optional
        Which rows were recorded, if the rest left no trace. The fit is then of the population.
    weights : array_like, optional
        How many times each row was observed.
    clusters : array_like, optional
        A label for each row, if rows with one label may be alike, as a study's effects or a
        school's pupils are. A large cluster then counts for less, and all intervals allow for it.
    nan_policy : {"raise", "omit"}
        Whether rows with a missing value, weight, label or noise parameter are refused or left out.
    tol : float, optional
        The gap in J to certify. The default is 1e-3, or 1e-6 n above 1,000 observations.
    solver : str
        "clarabel", "newton", or any installed cvxpy solver with exponential cones. Newton's
        method finishes a problem that is too large for the others, and ``fit.solver`` says so.
    solver_options : dict, optional
        Settings for that solver. "newton" takes ``tol`` and ``max_iter``.
    constraints : object from `deconv_cvx.constraints`
        Where non-negativity is imposed. Fixed points can leave the fit negative between them.
    progress : bool
        Whether to show a bar.

    Returns
    -------
    Fit

    Warns
    -----
    UncertifiedWarning
        If the fit could not be proved to be an optimal density.
    DataWarning
        If the data seem to contradict the model, as with codes for missing values, weights that
        are not counts, rounding, noise wider than the data, or a gross finding of `Fit.check`.
        Also if they contradict `subject_to`, or if that is met by a bump far from them.

    Raises
    ------
    DeconvolutionError
        If no valid density was found.

    Examples
    --------
    >>> import numpy as np, scipy.stats, deconv_cvx as dc
    >>> rng = np.random.default_rng(0)
    >>> y = rng.gamma(4, 0.5, 500) + rng.normal(0, 0.5, 500)
    >>> fit = dc.deconvolve(y, scipy.stats.norm(scale=0.5))
    >>> fit.certificate.certified, round(fit.mean())
    (True, 2)
    """
    options = Options(
        lam=lam,
        penalty=penalty,
        support=support,
        boundary=boundary,
        point_masses=point_masses,
        shape=shape,
        subject_to=subject_to,
        truncation=truncation,
        weights=weights,
        clusters=clusters,
        nan_policy=nan_policy,
        tol=tol,
    )
    method = solver_named(solver, solver_options)
    check_constraints(constraints, method)
    known = Known.of(options, y, noise)
    fit, notes = fitted(known.options, known.data, known.noise, method, constraints, progress)
    for note in notes:
        warn(note, type(note))
    return known.completed(fit)


@ignoring_underflow
def certify(
    spline: BSpline,
    y: ArrayLike | Intervals,
    noise: Any,
    *,
    lam: float,
    penalty: Weighting = "uniform",
    support: tuple[float, float] | None = None,
    boundary: Literal["clamped", "free"] | None = None,
    point_masses: Mapping[float, float] | None = None,
    shape: Shape | None = None,
    subject_to: SubjectTo | None = None,
    truncation: Truncation | Unknown | None = None,
    weights: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    tol: float | None = None,
) -> Certificate:
    """Audit any candidate: is it a density, and how far is its J above the optimum?

    Parameters
    ----------
    spline : scipy.interpolate.BSpline
        The candidate, of degree up to 25. It counts as zero outside its base interval. A dip
        below zero of up to 1e-12 of its peak is taken for rounding, and the gap is charged what
        lifting it would cost.
    y, noise, lam, penalty, boundary, subject_to, truncation, weights, clusters, nan_policy, tol
        As for `deconvolve`, but `lam` must be a number.
    support : (float, float), optional
        Where the competing densities may lie. The default is the spline's base interval, or for
        counts their whole range.
    point_masses : mapping, optional
        The candidate's mass at each place, as in ``fit.point_masses``.
    shape : object from `deconv_cvx.shapes`, optional
        The shape of the candidate and of its competitors. A missing mode is the candidate's own.

    Returns
    -------
    Certificate
        For a feasible candidate, ``gap`` is within `tol` of its true excess over the optimum. If
        that cannot be shown, it is only an upper bound, and an `UncertifiedWarning` says so.

    Examples
    --------
    >>> import numpy as np, scipy.stats, deconv_cvx as dc
    >>> y, noise = np.random.default_rng(0).normal(size=100), scipy.stats.norm(scale=0.5)
    >>> fit = dc.deconvolve(y, noise, lam=1.0)
    >>> dc.certify(fit.spline, y, noise, lam=1.0).certified
    True
    >>> dc.certify(fit.spline, y, noise, lam=50.0).certified
    False
    """
    spline = _checked(spline)
    if point_masses is not None and not isinstance(point_masses, Mapping):
        raise TypeError("point_masses must map each place to its mass, as fit.point_masses does.")
    masses = as_floats(list((point_masses or {}).values()), "point_masses")
    lam = positive_number(lam, "lam")  # a candidate is optimal for one λ, which the caller knows
    options = Options(
        lam=lam,
        penalty=penalty,
        support=support,
        boundary=boundary,
        point_masses=point_masses,
        shape=shape,
        subject_to=subject_to,
        truncation=truncation,
        weights=weights,
        clusters=clusters,
        nan_policy=nan_policy,
        tol=tol,
    )
    known = Known.of(options, y, noise)
    options, noise, data = known.options, known.noise, known.data
    if shape == Unimodal():
        x = Piecewise.of(spline).extrema()
        options = replace(options, shape=Unimodal(x[spline(x).argmax()]))
    places = as_floats(list(point_masses or {}), "point_masses", unit=data.unit).tolist()
    pieces = Piecewise.of(spline, tuple(sorted(zip(places, masses, strict=True))))
    low, high = pieces.breaks[[0, -1]]
    if support is None and np.isinf(data.measurement.limits).all():
        if penalty == "adaptive" and boundary != "free":  # as `deconvolve` would have chosen it
            options = replace(options, penalty=options.settled(data, noise).model.penalty)
        ends = [low, high, *places]
        options = replace(options, support=(min(ends), max(ends)))
    settled = options.settled(data, noise, held=[low, high])
    model, tol = settled.model.tangent_at(pieces), settled.tol
    given = replace(options, subject_to=None).domain(data).limits
    if low < given[0] or high > given[1]:
        raise ValueError(
            f"support={support} must contain the spline's base interval ({low}, {high})."
        )
    if support is None:  # so its ends were chosen
        model = replace(model, given=data.measurement.limits)
    return known.qualified(audited(spline, pieces.point_masses, model, tol))


def _checked(spline: object) -> BSpline:
    """The same polynomial pieces, without spare coefficients or a rule for extrapolation."""
    if not isinstance(spline, BSpline):
        raise TypeError(
            f"spline must be a scipy.interpolate.BSpline, not a {type(spline).__name__}; pass "
            "fit.spline, or build one with make_interp_spline."
        )
    if spline.c.ndim != 1 or spline.c.dtype.kind != "f" or not np.isfinite(spline.c).all():
        raise ValueError("spline must have one finite, real coefficient for each basis function.")
    if spline.k > MAX_DEGREE or len(spline.c) > 2 * MAX_COEFFICIENTS:
        raise ValueError(
            f"spline has degree {spline.k} and {len(spline.c):,} coefficients, past the limits of "
            f"{MAX_DEGREE} and {2 * MAX_COEFFICIENTS:,}; refit it with a smaller spline."
        )
    coefficients = spline.c[: len(spline.t) - spline.k - 1].astype(float)
    return BSpline.construct_fast(spline.t, coefficients, spline.k)
