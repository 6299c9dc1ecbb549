"""The main entry point."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

from numpy.typing import ArrayLike

from deconv_cvx._certificate.verdict import certificate_of
from deconv_cvx._checks.advice import shortfall
from deconv_cvx._checks.doubts import doubts_about_data
from deconv_cvx._distribution.density import Density
from deconv_cvx._exceptions import DataWarning, UncertifiedWarning
from deconv_cvx._inference.prior import Allowance
from deconv_cvx._input.observations import observe
from deconv_cvx._input.samples import Intervals
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import Penalty
from deconv_cvx._model.pieces import Pieces
from deconv_cvx._model.shape import Shape
from deconv_cvx._parallel import progress_bar
from deconv_cvx._present.fit import Fit
from deconv_cvx._present.posing import completed
from deconv_cvx._refine.estimate import estimate
from deconv_cvx._refine.placement import Constraints, check_constraints, estimate_placed
from deconv_cvx._solve.registry import solver_named
from deconv_cvx._tune.selection import checked_choices
from deconv_cvx._types import frozen, ignoring_underflow
from deconv_cvx.constraints import Adaptive

_ADAPTIVE = Adaptive()


@ignoring_underflow
def deconvolve(
    y: ArrayLike | Intervals,
    noise: Any,
    *,
    lam: float | Literal["auto", "cv"] = "auto",
    penalty: Penalty | Literal["uniform", "adaptive"] = "uniform",
    support: tuple[float, float] | None = None,
    boundary: Literal["clamped", "free"] | None = None,
    point_masses: ArrayLike | Mapping[float, float] | None = None,
    shape: Shape | None = None,
    weights: ArrayLike | None = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    tol: float | None = None,
    solver: str = "clarabel",
    solver_options: Mapping[str, Any] | None = None,
    constraints: Constraints = _ADAPTIVE,
    progress: bool = False,
) -> Fit:
    """Estimate the density of x from measurements y = x + error.

    The estimate minimises J(f) = -log-likelihood + `lam` ∫ ρ f''² over all densities f.

    Parameters
    ----------
    y : array_like or Intervals
        The measurements, or the intervals that hold them.
    noise : scipy.stats distribution, ErrorSample, Binomial or Poisson
        The distribution of the error. Array parameters, as in ``norm(scale=sd)``, give each
        row its own. For repeated readings, see `from_replicates`. With `Binomial` or `Poisson`,
        `y` holds counts, and x is the true proportion or rate.
    lam : float, "auto" or "cv"
        The size of the penalty, in the data's units to the fifth power. "auto" is
        stabilised cross-validation. "cv" is plain five-fold likelihood cross-validation, which is
        unstable, and usually gives a far worse density.
    penalty : "uniform", "adaptive" or Penalty
        The weight ρ. "uniform" is the paper's ρ = 1. "adaptive" takes ρ from a pilot fit, and
        is stiff where the data are sparse, which spares the tails their false bumps.
    support : (float, float), optional
        Where x can lie. An infinite end is chosen for you, as both are by default. Counts
        have (0, 1) or (0, inf).
    boundary : {"clamped", "free"}
        "clamped" makes the density and its slope zero at the ends. "free" lets it be positive
        at the finite ends of `support`. The default is "free" for counts, and otherwise "clamped".
    point_masses : array_like, optional
        Places at which a share of the true values may lie exactly, such as ``[0]``.
    shape : object from `deconv_cvx.shapes`, optional
        A shape that the density must have. An automatic `lam` is chosen without it.
    weights : array_like, optional
        How many times each row was observed.
    nan_policy : {"raise", "omit"}
        Whether rows with a missing value, weight or noise parameter are refused or left out.
    tol : float, optional
        The gap in J to certify. The default is 1e-3, or 1e-6 n above 1,000 observations.
    solver : str
        "clarabel", "newton", or any installed cvxpy solver with exponential cones.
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
        are not counts, rounding, or noise that is wider than the data.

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
    weighting = checked_choices(lam, penalty)
    method = solver_named(solver, solver_options)
    check_constraints(constraints, method)
    if shape is not None and type(constraints) is not Adaptive:
        raise ValueError("shape is always placed adaptively; leave constraints at its default.")
    data = observe(y, noise, weights, nan_policy)
    domain = Domain.parse(data, support, boundary, point_masses, shape)
    model = Model.of(data, domain)

    with progress_bar(progress, "deconvolve") as tick:
        model, selection, shape, tol = completed(model, lam, weighting, shape, tol, tick)
        if type(constraints) is Adaptive:
            result = estimate(model, tol, method, tick)
        else:
            result = estimate_placed(constraints, model, tol, method)

    certificate = certificate_of(
        result.spline, result.point_masses, result.objective, result.lower_bound, model, tol
    )
    density = Density(frozen(result.spline.t), frozen(result.spline.c), _masses=result.point_masses)
    for doubt in doubts_about_data(data, noise, model, density):
        warnings.warn(doubt, DataWarning, stacklevel=3)
    if not certificate.certified:
        warnings.warn(
            shortfall(certificate, result, model.summary.count), UncertifiedWarning, stacklevel=3
        )
    roughness = Pieces.of(result.spline).roughness(model.penalty)
    return Fit(
        _knots=frozen(result.spline.t),
        _coefficients=frozen(result.spline.c),
        _masses=result.point_masses,
        _unit=data.unit,
        lam=model.lam,
        objective=result.objective,
        log_likelihood=model.lam * roughness - result.objective,
        roughness=roughness,
        solver=result.solver,
        certificate=certificate,
        refinement=result.rounds,
        selection=selection,
        _data=data,
        _domain=model.domain,
        penalty=model.penalty,
        shape=shape,
        _allowance=Allowance.of(model.summary, domain.limits),
    )
