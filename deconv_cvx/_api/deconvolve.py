"""The main entry point."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

from numpy.typing import ArrayLike

from deconv_cvx._api.driver import Lam, Options, Places, Weighting, fitted
from deconv_cvx._api.fit import Fit
from deconv_cvx._data.truncation import Truncation
from deconv_cvx._input.intervals import Intervals
from deconv_cvx._model.domain import Shape
from deconv_cvx._refine.placement import Constraints, check_constraints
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
