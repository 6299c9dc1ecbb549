"""Give several solvers the same finite problem."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._api.driver import Lam, Options, Places, Weighting
from deconv_cvx._api.unknowns import Known
from deconv_cvx._axes import clear_legend, make_logarithmic, new_axes
from deconv_cvx._data.truncation import Truncation
from deconv_cvx._input.arguments import listed
from deconv_cvx._input.intervals import Intervals
from deconv_cvx._model.domain import Shape
from deconv_cvx._model.subject_to import SubjectTo
from deconv_cvx._noise.unknown import Unknown
from deconv_cvx._placement import (
    reference,
)
from deconv_cvx._records import Records
from deconv_cvx._refine.finish import final_problem
from deconv_cvx._research.attempts import Contest, OwnSolver, SolverRecord, name_of
from deconv_cvx._solve import available
from deconv_cvx._solve.newton import Newton
from deconv_cvx._storage import stored
from deconv_cvx._types import Axes, ignoring_underflow


@stored("SolverComparison")
class SolverComparison(Records[SolverRecord]):
    """A `SolverRecord` for each solver, in order. `tol` is the gap that counts as certified.

    `lam` and `shape` are as given or chosen.
    """

    tol: float
    lam: float = np.nan
    shape: Shape | None = None

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each solver's distance from the finite optimum against its time; return the axes."""
        ax = ax or new_axes()
        for record in self:
            # Results stored in format 1 have only a gap.
            error = record.objective_error
            error = record.gap if np.isnan(error) else max(error, 1e-14)
            label = f"{record.solver}: {record.status.partition(':')[0]}"
            ax.plot(record._seconds, error, "o", markersize=9, label=label)
        ax.axhline(self.tol, color="0.5", linestyle="--", label="tolerance")
        ax.set(yscale="log", xlabel="seconds", ylabel="distance from the finite optimum")
        make_logarithmic(ax)
        clear_legend(ax, framed=True)  # or its markers would pass for results
        return ax


@ignoring_underflow
def compare_solvers(
    y: ArrayLike | Intervals,
    noise: Any,
    *,
    lam: Lam = "auto",
    penalty: Weighting = "uniform",
    solvers: Iterable[str | OwnSolver] | None = None,
    solver_options: Mapping[str, Mapping[str, Any]] | None = None,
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
    prepared: bool = True,
) -> SolverComparison:
    """Give each solver one cold attempt at the finite problem that `deconvolve` would solve.

    Parameters
    ----------
    y, noise, truncation, weights, clusters, nan_policy
        The data, as for `deconvolve`.
    lam, penalty, support, boundary, point_masses, shape, subject_to, tol
        As for `deconvolve`.
    solvers : list of names and functions, optional
        The default is every name available. A function of your own is given the `FiniteProblem`.
        It returns its x, or a pair of x and the multipliers of the inequalities, or a result of
        ``scipy.optimize``. A solver that is missing, raises or is wrong gets a row that says so.
    solver_options : dict, optional
        Settings by the solver's name, such as ``{"scs": {"max_iters": 500}}``. A function gets its
        settings as keywords.
    prepared : bool
        Whether to drop inactive coefficients and points, and to balance the rows, as `deconvolve`
        does. Without that, the solvers get the whole problem on which the proof was made.

    Returns
    -------
    SolverComparison
        It prints as a table, converts with ``pandas.DataFrame``, and has ``plot()``.

    Examples
    --------
    >>> import numpy as np, scipy.stats, deconv_cvx as dc
    >>> y, noise = np.random.default_rng(0).normal(size=100), scipy.stats.norm(scale=0.5)
    >>> first, second = dc.compare_solvers(y, noise, lam=1.0, solvers=["clarabel", "newton"])
    >>> abs(first.objective - second.objective) < 1e-5
    True
    """
    installed = available()  # which imports cvxpy, so that no solver is timed doing that
    entrants: list[Any] = installed if solvers is None else listed(solvers, "solvers")
    if not all(isinstance(each, str) or callable(each) for each in entrants):
        raise TypeError(
            f'solvers must be names, such as ["clarabel"], or functions, not {entrants!r}.'
        )
    names = [name_of(each).lower() for each in entrants]
    tuning = {name.lower(): each for name, each in (solver_options or {}).items()}
    strangers = tuning.keys() - set(names)
    if strangers:
        raise ValueError(
            f"solver_options has {strangers}, not among the solvers; key it by solver name."
        )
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
    settled = Known.of(options, y, noise).settled()
    model, tol = settled.model, settled.tol

    refined = reference(model, tol)
    problem, positivity, best = refined.problem, refined.positivity, refined.coefficients
    if prepared:
        problem, positivity, best = final_problem(refined, tol)
    exact = Newton(1e-11 * max(model.summary.count / 100, 1), start=best).solve(problem, positivity)
    optimum = problem.objective(exact.coefficients)
    contest = Contest(problem, positivity, optimum, refined.terms.lower_bound.overall, tol)
    records = map(contest.attempt, entrants, map(tuning.get, names))
    return SolverComparison(tuple(records), tol, model.lam, settled.shape)
