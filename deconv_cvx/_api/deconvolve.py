"""The main entry point."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._api.driver import Lam, Options, Places, Settled, Weighting
from deconv_cvx._api.fit import Fit
from deconv_cvx._certificate.verdict import Certificate, certificate_of
from deconv_cvx._checks.doubts import doubts_about_data
from deconv_cvx._data.observations import Observations
from deconv_cvx._data.truncation import Truncation
from deconv_cvx._exceptions import DataWarning, UncertifiedWarning
from deconv_cvx._inference.bayes import Allowance
from deconv_cvx._input.intervals import Intervals
from deconv_cvx._model.domain import Shape
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import roughness_of
from deconv_cvx._model.selection import FAINT
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._parallel import progress_bar
from deconv_cvx._refine.estimate import Estimate, estimate
from deconv_cvx._refine.majorise import drift
from deconv_cvx._refine.placement import (
    Constraints,
    check_constraints,
    estimate_placed,
    placement_in_unit,
)
from deconv_cvx._solve import solver_named
from deconv_cvx._solve.solution import Solver
from deconv_cvx._types import ignoring_underflow
from deconv_cvx.constraints import Adaptive

_ADAPTIVE = Adaptive()
# Even a well-known noise costs each row this much.
_ACCURATE = 1e-9
_FAR = 100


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
    truncation: Truncation | None = None,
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
    noise : scipy.stats distribution, or one of the records below
        The distribution of the error. Array parameters, as in ``norm(scale=sd)``, give each
        row its own. `StandardErrors` are such error bars that were estimated, and an `ErrorSample`
        holds pure errors. For repeated readings, see `from_replicates`. With `Binomial` or
        `Poisson`, `y` holds counts, and x is the true proportion or rate. `Conditional` is any
        other likelihood, and `Response` a detector's matrix.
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
    truncation : Truncation, optional
        Which rows were recorded, if the rest left no trace. The fit is then of the population.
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
        are not counts, rounding, noise wider than the data, or a gross finding of `Fit.check`.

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
        lam, penalty, support, boundary, point_masses, shape, weights, nan_policy, tol, truncation
    )
    method = solver_named(solver, solver_options)
    check_constraints(constraints, method)
    data = options.observed(y, noise)
    fit, notes = fitted(options, data, noise, method, constraints, progress)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return fit


def fitted(
    options: Options,
    data: Observations,
    noise: Any,
    method: Solver,
    constraints: Constraints,
    progress: bool,
) -> tuple[Fit, list[Warning]]:
    """The fit, and what its caller should be warned of."""
    with progress_bar(progress, "deconvolve") as tick:
        settled = options.settled(data, noise, tick)
        model, tol = settled.model, settled.tol
        if type(constraints) is Adaptive:
            result = estimate(model, tol, method, tick, settled.warm)
        else:
            result = estimate_placed(placement_in_unit(constraints, data.unit), model, tol, method)

    fit = _fit(settled, result, options.penalty == "adaptive")
    doubts = doubts_about_data(settled.data, noise, model, fit, fit.certificate.feasible)
    notes = list[Warning](map(DataWarning, doubts))
    if not fit.certificate.certified:
        notes.append(UncertifiedWarning(why_uncertified(fit.certificate, result, model)))
    return fit, notes


def _fit(settled: Settled, result: Estimate, adaptive: bool) -> Fit:
    model, basis, p, objective = settled.model, result.basis, result.coefficients, result.objective
    roughness = roughness_of(Piecewise.of(basis.spline(p)), model.penalty)
    f, size, selection = basis.population(p), 1.0, model.selection
    share, floor = 1.0, result.lower_bound
    if selection.selective:
        size, chances = float(p.sum()), selection.chances(basis.pieces(p))
        share = 1 / float(selection.shares @ (size / chances))
        floor = replace(floor, overall=floor.overall - drift(model, chances, model.lam * roughness))
    return Fit._of(
        basis,
        p,
        settled.data.unit,
        lam=model.lam,
        objective=objective,
        log_likelihood=model.lam * roughness - objective,
        roughness=roughness,
        solver=result.solver,
        certificate=certificate_of(
            basis.spline(f), basis.point_masses(f), objective, floor, model, settled.tol, size
        ),
        refinement=result.rounds,
        selection=settled.selection,
        _data=settled.data,
        _domain=model.domain,
        penalty=model.penalty,
        shape=settled.shape,
        _allowance=Allowance.of(model.summary, settled.limits),
        share_seen=share,
        _adaptive=adaptive,
    )


def why_uncertified(certificate: Certificate, result: Estimate, model: Model) -> str:
    """Why a fit is not certified, and what to change."""
    if certificate.min_density < 0:
        return (
            f"The fit dips to {certificate.min_density:.2g} between its constraint points, so it "
            "is not a density. Use more points, or the default constraints."
        )
    if not certificate.feasible and certificate.mode is not None:
        return (
            "The fit breaks its shape between its constraint points. Use more points, or the "
            "default constraints."
        )
    selection, count = model.selection, model.summary.count
    unseen = (
        np.diff(selection.grid) @ (selection.floors < FAINT * selection.typical)
        if selection.selective
        else 0
    )
    if unseen > _FAR * model.summary.spread:
        remedy = (
            "the support reaches far into where nothing is recorded, so that almost any mass fits "
            "there. Pass one that ends nearer to the data, or an infinite end, which is chosen"
        )
    elif result.limit:
        remedy = (
            f"refinement stopped at the limit of {result.limit}. Censor far outliers with "
            "Intervals, round the data so that rows coincide, or use a larger lam or tol"
        )
    elif result.lower_bound.from_kernels > max(certificate.gap / 2, _ACCURATE * count):
        remedy = (
            f"{result.lower_bound.from_kernels:.2g} of it is because the noise's probabilities are "
            "not known accurately enough. Subtract any large offset from y and the noise, use an "
            "ErrorSample of the noise or a smoother Conditional, or use a larger tol"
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
