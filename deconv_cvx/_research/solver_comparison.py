"""Give several solvers the same finite problem."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import field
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
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Problem
from deconv_cvx._model.subject_to import SubjectTo
from deconv_cvx._noise.unknown import Unknown
from deconv_cvx._placement import (
    reference,
)
from deconv_cvx._refine.exchange import extremes, repaired
from deconv_cvx._refine.finish import final_problem
from deconv_cvx._research.records import Records, shown
from deconv_cvx._solve import available, solver_named
from deconv_cvx._solve.newton import Newton
from deconv_cvx._solve.solution import SolverFailure
from deconv_cvx._storage import stored
from deconv_cvx._types import Axes, ignoring_underflow


@stored("SolverRecord", eq=True)
class SolverRecord:
    """One solver's result. Numbers that a failure left undefined are NaN.

    Attributes
    ----------
    solver, status : str
        Its name, and what it claims.
    objective : float
        J, recomputed after its coefficients were made into a density.
    gap : float
        How far that is above the lower bound on all densities.
    min_density : float
        The minimum of its spline as solved, before any repair.
    iterations : int
    compile_seconds, solve_seconds : float
        The time to put the problem into the solver's form, and the time in the solver.
    distance : float
        How far J of its spline as solved is from the optimum of the finite problem. Unlike the
        gap, which the knots dominate, this is the solver's own error.
    """

    solver: str
    status: str
    objective: float = shown(".7f")
    gap: float = shown(".2e")
    min_density: float = shown(".1e")
    iterations: int = shown("d")
    compile_seconds: float = shown(".3f")
    solve_seconds: float = shown(".3f")
    distance: float = field(default=np.nan, metadata={"format": ".1e"})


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
            seconds = record.compile_seconds + record.solve_seconds
            # Results stored in format 1 have only a gap.
            distance = record.gap if np.isnan(record.distance) else max(record.distance, 1e-14)
            ax.plot(seconds, distance, "o", markersize=9, label=f"{record.solver}: {record.status}")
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
    solvers: Iterable[str] | None = None,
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
    solvers : list of str, optional
        The default is every one available. One that fails or is missing gets a row that says so.
    solver_options : dict, optional
        Settings by solver, such as ``{"scs": {"max_iters": 500}}``.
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
    names = available() if solvers is None else listed(solvers, "solvers")
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f'solvers must be names, such as ["clarabel", "newton"], not {names!r}.')
    names = [name.lower() for name in names]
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
    floor = refined.terms.lower_bound.overall
    records = (
        _attempt(name, tuning.get(name), problem, positivity, floor, optimum) for name in names
    )
    return SolverComparison(tuple(records), tol, model.lam, settled.shape)


def _attempt(
    name: str,
    options: Mapping[str, Any] | None,
    problem: Problem,
    positivity: Positivity,
    floor: float,
    optimum: float,
) -> SolverRecord:
    began = time.perf_counter()
    try:
        solution = solver_named(name, options).solve(problem, positivity)
    except (SolverFailure, ValueError) as error:
        return SolverRecord(
            name, f"failed: {error}", np.nan, np.nan, np.nan, 0, np.nan, time.perf_counter() - began
        )
    objective = problem.objective(repaired(problem.basis, solution.coefficients))
    least = float(extremes(problem.basis.spline(solution.coefficients))[1].min())
    return SolverRecord(
        name,
        solution.status,
        objective,
        objective - floor,
        least,
        solution.iterations,
        solution.compile_seconds,
        solution.solve_seconds,
        abs(problem.objective(problem.basis.normalised(solution.coefficients)) - optimum),
    )
