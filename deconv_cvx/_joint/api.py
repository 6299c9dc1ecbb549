"""The entry point for several noisy columns."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._certificate.verdict import default_tol
from deconv_cvx._exceptions import UncertifiedWarning, warn
from deconv_cvx._input.arguments import positive_number
from deconv_cvx._input.columns import refuse_rows
from deconv_cvx._joint.canonical import Canonical
from deconv_cvx._joint.certificate import JointCertificate, log_likelihood_of, penalty_of
from deconv_cvx._joint.data_warnings import warnings_about_table
from deconv_cvx._joint.exchange import Atoms
from deconv_cvx._joint.matrices import is_singular
from deconv_cvx._joint.normal import NormalModel
from deconv_cvx._joint.reading import Errors, fitted_rows
from deconv_cvx._joint.result import JointFit
from deconv_cvx._joint.rows import Rows
from deconv_cvx._joint.smoothing import JointSmoothing, read_smoothing
from deconv_cvx._joint.solve import Optimum, last_solve, optimum
from deconv_cvx._joint.tuning import tuned
from deconv_cvx._parallel import Tick, progress_bar
from deconv_cvx._solve import solver_named
from deconv_cvx._types import frozen, ignoring_underflow


@ignoring_underflow
def deconvolve_joint(
    y: Any,
    se: Any = None,
    *,
    correlation: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    smoothing: float | Literal["auto"] | JointSmoothing = "auto",
    weights: ArrayLike | None = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    solver: str = "clarabel",
    tol: float | None = None,
    progress: bool = False,
) -> JointFit:
    """Estimate the joint distribution of several true values, from rows y = x + error.

    The errors are normal and known. The estimate is the most likely mixture of normals with one
    covariance, whose centres may have any distribution. That is a convex problem, and with two or
    three columns its optimum is certified.

    Parameters
    ----------
    y : table
        A data frame, a dict of columns or an array, with 2 to 10 columns and more rows than that.
    se : array_like or table, optional
        The standard errors, which broadcast against `y`: one number, one for each column, or one
        for each cell. It is 0 for an exact column.
    correlation : array_like, optional
        That of the errors within a row: one number, one for each row of two columns, a matrix, or
        a matrix for each row. By default they are independent.
    covariance : array_like, optional
        The errors' covariance matrix, or one for each row, in place of `se` and `correlation`.
    smoothing : "auto", float or JointSmoothing
        "auto" chooses it by leave-one-out likelihood. A number h from 0 to 1 gives each normal h
        times the covariance of the normal random-effects model, so 0 is the discrete
        nonparametric maximum likelihood estimate. The `smoothing` of another fit is used as it is.
    weights : array_like, optional
        How many times each row was observed.
    nan_policy : {"raise", "omit"}
        With "omit", a cell whose value or standard error is missing is left out, and the rest of
        its row counts. A row whose weight or correlation is missing is left out whole.
    solver : str
        "clarabel", "newton", or any installed cvxpy solver with exponential cones. Newton's
        method finishes a problem that is too large for the others, and ``fit.solver`` says so.
    tol : float, optional
        The gap in J to certify. The default is 1e-3, or 1e-6 n above 1,000 rows.
    progress : bool
        Whether to show a bar.

    Returns
    -------
    JointFit

    Warns
    -----
    UncertifiedWarning
        If the optimum could not be proved or, with more than three columns, was not reached.
    DataWarning
        If the errors are wider than the data, or a value looks like a code for a missing one.

    Examples
    --------
    The errors here correlate by 0.7, but the true values do not.

    >>> import numpy as np, deconv_cvx as dc
    >>> rng = np.random.default_rng(0)
    >>> errors = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 1000)
    >>> y = rng.normal(size=(1000, 2)) + errors
    >>> fit = dc.deconvolve_joint(y, 1.0, correlation=0.7)
    >>> print(fit.certificate.certified, abs(fit.corr()[0, 1]) < 0.15)
    True True
    """
    method = solver_named(solver)
    given, columns = fitted_rows(y, Errors(se, correlation, covariance), weights, nan_policy)
    wanted = read_smoothing(smoothing, columns)
    rows = given.merged()
    tol = default_tol(rows.count) if tol is None else positive_number(tol, "tol")
    for message in warnings_about_table(given, columns):
        warn(message)

    with progress_bar(progress, "deconvolve_joint") as tick:
        normal = _normal_model(given, rows)
        chosen, start = _smoothing_and_start(wanted, given, rows, normal, tick)
        bumps = chosen._bumps(rows)
        best = optimum(bumps, start, tol, tick)
        atoms, solver = last_solve(bumps, best.atoms, method, tol)
    mixing = chosen._unpriced(atoms)

    # The likelihood of the caller's values differs by this from that of the standardised ones.
    jacobian = float(rows.weights @ rows.seen @ np.log(columns.scales))
    log_likelihood = log_likelihood_of(rows, chosen, mixing)
    objective = penalty_of(rows, chosen, mixing) - log_likelihood
    gap = objective - best.lower_bound
    certificate = JointCertificate(
        # A gap below zero would contradict the proof, so it is a reason for doubt.
        certified=bool(0 <= gap <= tol),
        objective=objective + jacobian,
        lower_bound=best.lower_bound + jacobian,
        gap=gap,
        searched_gap=max(objective - best.searched_bound, 0.0),
        tol=tol,
    )
    shortfall = _shortfall(objective, best, solver, tol)
    if shortfall:
        warn(shortfall, UncertifiedWarning)
    return JointFit(
        columns,
        frozen(mixing.places),
        frozen(mixing.masses),
        frozen(chosen.kernel),
        certificate=certificate,
        smoothing=chosen._original(columns),
        log_likelihood=log_likelihood - jacobian,
        solver=solver,
        _rows=given,
        _normal=normal,
    )


def _normal_model(given: Rows, rows: Rows) -> NormalModel:
    remedy = (
        "the true values seem to lie on a line or a plane, or at one point, so the likelihood has "
        "no maximum. Drop a column that the others determine, or give those rows some error"
    )
    try:
        normal = NormalModel.fitted(rows)
    except np.linalg.LinAlgError:
        _check_has_density(given, np.zeros((rows.width, rows.width)), remedy)
        raise
    _check_has_density(given, normal.covariance, remedy)
    return normal


def _smoothing_and_start(
    wanted: JointSmoothing | float | None, given: Rows, rows: Rows, normal: NormalModel, tick: Tick
) -> tuple[JointSmoothing, Atoms]:
    if wanted is None:
        form = Canonical.of(rows)
        return form.standard(*tuned(form.rows, NormalModel.fitted(form.rows), tick))
    if not isinstance(wanted, JointSmoothing):
        wanted = JointSmoothing._free(wanted * normal.covariance)
    remedy = "smoothing adds none, so the likelihood has no maximum. Pass a smoothing above 0"
    _check_has_density(given, wanted.kernel, remedy)
    return wanted, Atoms(normal.mean[None], np.ones(1))


def _check_has_density(rows: Rows, kernel: Any, remedy: str) -> None:
    singular = is_singular(rows.totals(kernel))
    refuse_rows(singular & rows.counted, "y", "has no error along some direction", remedy)


def _shortfall(objective: float, best: Optimum, solver: str, tol: float) -> str | None:
    """Why the fit misses its tolerance, if it does. With many columns, the search is the judge."""
    proved = best.lower_bound > -np.inf
    floor = best.lower_bound if proved else best.searched_bound
    gap = objective - floor
    if gap <= tol and (gap >= 0 or not proved):
        return None
    if best.exhausted:
        remedy = "the proof reached its limit of work. Use more smoothing, or fewer rows"
    elif 0 <= best.objective - floor <= tol:
        remedy = f'{solver} stopped short: use solver="newton"'
    else:
        remedy = "use a larger tol, more smoothing, or fewer far outliers"
    return (
        f"The fit is a valid distribution, but its gap of {gap:.2g} is above "
        f"tol={tol:.2g}, so it is not certified; {remedy}."
    )
