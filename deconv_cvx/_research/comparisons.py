"""Give several solvers the same finite problem, or run several placements on the same knots."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from deconv_cvx._api.driver import Lam, Options, Places, Weighting
from deconv_cvx._api.unknowns import Known
from deconv_cvx._axes import clear_legend, make_logarithmic, new_axes
from deconv_cvx._data.truncation import Truncation
from deconv_cvx._distribution.density import Density
from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._input.arguments import listed
from deconv_cvx._input.intervals import Intervals
from deconv_cvx._input.units import Unit
from deconv_cvx._model.domain import Shape
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Problem
from deconv_cvx._model.subject_to import SubjectTo
from deconv_cvx._noise.unknown import Unknown
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._placement import (
    Constraints,
    Placed,
    check_constraints,
    on_one_island,
    place,
    placement_in_unit,
    reference,
)
from deconv_cvx._plots import draw_points
from deconv_cvx._refine.exchange import extremes, repaired
from deconv_cvx._refine.finish import final_problem
from deconv_cvx._research.records import Records, shown
from deconv_cvx._solve import available, solver_named
from deconv_cvx._solve.newton import Newton
from deconv_cvx._solve.solution import SolverFailure
from deconv_cvx._storage import stored
from deconv_cvx._types import Axes, Floats, frozen, ignoring_underflow
from deconv_cvx.constraints import Adaptive, Chebyshev, Coefficients, Exact, Grid, Quantiles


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


@stored("PlacementRecord", eq=True)
class PlacementRecord:
    """One placement's result. The numbers are NaN if the solver failed on it.

    Attributes
    ----------
    placement : str
    objective : float
        J of the spline. It is below the exact optimum only by going negative.
    min_density, negative_mass : float
        The spline's minimum, and the integral of its negative part.
    points, active_points : int
        How many constraint points there are, and how many bind; 0 for `Exact` and
        `Coefficients`, which use none.
    rounds : int
        The number of solves.
    seconds : float
    distance : float
        The largest difference from the solution under `Exact` on the same knots.
    against_shape : float
        The sum of its falls before the mode and its rises after it; 0 without a shape.
    """

    placement: str
    objective: float = shown(".7f")
    min_density: float = shown(".1e")
    negative_mass: float = shown(".1e")
    points: int = shown("d")
    active_points: int = shown("d")
    rounds: int = shown("d")
    seconds: float = shown(".3f")
    distance: float = shown(".1e")
    against_shape: float = field(default=0.0, metadata={"format": ".1e"})


@stored("PlacementDetail")
class PlacementDetail:
    """The arrays behind a `PlacementRecord`.

    Attributes
    ----------
    density : object with ``pdf``, ``spline`` and ``point_masses``
    points, multipliers, active : numpy.ndarray
        The final constraint points, their multipliers, and which of them bind.
    violations : numpy.ndarray
        The worst dip below zero in each round, or the moves against a shape if they are more.
    rises : numpy.ndarray or None
        Under a shape, the multiplier of the slope at each point; 0 where it does not bind.
    """

    density: Density
    points: Floats
    multipliers: Floats
    active: Any
    violations: Floats
    rises: Floats | None = None


@stored("PlacementComparison")
class PlacementComparison(Records[PlacementRecord]):
    """A `PlacementRecord` for each placement, in order, and its `details` (None on failure).

    `lam` and `shape` are as given or chosen.
    """

    details: tuple[PlacementDetail | None, ...]
    lam: float = np.nan
    shape: Shape | None = None

    def plot(self, axes: Any = None) -> Any:
        """Draw each density above its points and their multipliers; return one axes for each."""
        if axes is None:
            size = 8, 1 + 1.7 * len(self)
            axes = new_axes(len(self), 1, figsize=size, sharex=True, squeeze=False)[:, 0]
        for ax, record, detail in zip(np.ravel(axes), self, self.details, strict=True):
            ax.set_title(record.placement, loc="left", fontsize="medium")
            if detail:
                rises = np.zeros(len(detail.points)) if detail.rises is None else detail.rises
                forces = {"multipliers": detail.multipliers * detail.active, "of the shape": rises}
                draw_points(ax, detail.density, detail.points, forces)
        return axes

    def plot_violations(self, ax: Axes | None = None) -> Axes:
        """Draw the worst dip below zero by round, and return the axes."""
        ax = ax or new_axes()
        for record, detail in zip(self, self.details, strict=True):
            if detail and detail.violations.any():
                rounds = np.arange(len(detail.violations)) + 1
                ax.plot(rounds, detail.violations, "o-", label=record.placement)
        ax.set(xlabel="round", ylabel="worst dip below zero")
        ax.locator_params(axis="x", integer=True)
        if ax.lines:
            ax.set_yscale("log")
            clear_legend(ax)
        return ax


@ignoring_underflow
def compare_placements(
    y: ArrayLike | Intervals,
    noise: Any,
    *,
    lam: Lam = "auto",
    penalty: Weighting = "uniform",
    placements: Iterable[Constraints] | None = None,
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
) -> PlacementComparison:
    """Solve under each placement of the constraints, on the knots of the certified fit.

    Parameters
    ----------
    y, noise, truncation, weights, clusters, nan_policy
        The data, as for `deconvolve`.
    lam, penalty, support, boundary, point_masses, shape, subject_to, tol
        As for `deconvolve`. A placement also says where a shape is imposed.
    solver, solver_options
        As for `deconvolve`.
    placements : list, optional
        Objects from `deconv_cvx.constraints`, or your own. The default is one of each kind but
        `Points`, with 30 points where it takes a number.

    Returns
    -------
    PlacementComparison
        It prints as a table, converts with ``pandas.DataFrame``, and has ``plot()`` and
        ``plot_violations()``.

    Examples
    --------
    >>> import numpy as np, scipy.stats, deconv_cvx as dc
    >>> y, noise = np.random.default_rng(0).normal(size=100), scipy.stats.norm(scale=0.5)
    >>> placements = [dc.constraints.Grid(30), dc.constraints.Adaptive()]
    >>> grid, adaptive = dc.compare_placements(y, noise, lam=1.0, placements=placements)
    >>> grid.min_density < 0 <= adaptive.min_density
    True
    """
    if placements is None:
        placements = [Grid(30), Chebyshev(30), Quantiles(30), Coefficients(), Adaptive(), Exact()]
    placements, method = listed(placements, "placements"), solver_named(solver, solver_options)
    for placement in placements:
        check_constraints(placement, method, "each of placements")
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
    model, tol, unit = settled.model, settled.tol, settled.data.unit

    refined = reference(model, tol)
    floor = refined.terms.lower_bound.overall
    problem = on_one_island(refined.problem)
    exact = place(Exact(), problem, solver_named("clarabel"), floor).coefficients
    records, details = [], []
    for placement in placements:
        kind = type(placement)
        name = kind.__name__ if kind.__repr__ is object.__repr__ else repr(placement)
        began = time.perf_counter()
        try:
            placed = place(placement_in_unit(placement, unit), problem, method, floor)
        except DeconvolutionError:
            placed = None
        record, detail = _describe(name, placed, exact, unit, time.perf_counter() - began)
        records.append(record)
        details.append(detail)
    return PlacementComparison(tuple(records), tuple(details), model.lam, settled.shape)


def _describe(
    name: str, placed: Placed | None, exact: Floats, unit: Unit | None, seconds: float
) -> tuple[PlacementRecord, PlacementDetail | None]:
    if placed is None:
        return PlacementRecord(name, np.nan, np.nan, np.nan, 0, 0, 0, seconds, np.nan, np.nan), None
    problem, points = placed.problem, placed.positivity.points
    spline = problem.basis.spline(placed.coefficients)
    f, optimum = (problem.basis.population(p) for p in (placed.coefficients, exact))
    size = float(f.sum() / placed.coefficients.sum())
    values = extremes(spline)[1]
    # Of a slack and its multiplier, an interior-point method sends one to zero. See which.
    peak, mode = values.max(), problem.model.domain.mode
    least = 1e-6 * problem.weights.sum() / peak
    active = (placed.multipliers > least) & (spline(points) < 1e-6 * peak)
    active.flags.writeable = False
    binding = placed.rises > least * problem.basis.mesh.spacing
    rises = None if mode is None else frozen(placed.rises * binding)
    record = PlacementRecord(
        placement=name,
        objective=problem.objective(placed.coefficients),
        min_density=float(size * values.min()),
        negative_mass=size * negative_mass(spline) if values.min() < 0 else 0.0,
        points=len(points),
        active_points=int(np.sum(active if rises is None else active | (rises > 0))),
        rounds=len(placed.rounds),
        seconds=seconds,
        distance=float(np.abs(extremes(problem.basis.spline(f - optimum))[1]).max()),
        against_shape=size * Piecewise.of(spline).moves_against(mode),
    )
    density = Density._of(problem.basis, placed.coefficients, unit)
    violations = frozen([entry.violation for entry in placed.rounds])
    multipliers = frozen(placed.multipliers)
    return record, PlacementDetail(density, frozen(points), multipliers, active, violations, rises)


def negative_mass(spline: BSpline) -> float:
    """Between knots and roots the spline is a cubic of one sign, so Simpson's rule is exact."""
    pieces = Piecewise.of(spline)
    x = np.union1d(pieces.breaks, pieces.roots())
    left = x[:-1]
    right = x[1:]
    heights = spline(left) + 4 * spline((left + right) / 2) + spline(right)
    masses = np.diff(x) * heights / 6
    return float(-masses[masses < 0].sum())
