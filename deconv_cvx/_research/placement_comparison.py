"""Run several placements of the constraints on the same knots."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from dataclasses import field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from deconv_cvx._api.driver import Lam, Options, Places, Weighting
from deconv_cvx._api.unknowns import Known
from deconv_cvx._axes import clear_legend, new_axes
from deconv_cvx._data.truncation import Truncation
from deconv_cvx._distribution.density import Density
from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._input.arguments import listed
from deconv_cvx._input.intervals import Intervals
from deconv_cvx._input.units import Unit
from deconv_cvx._model.domain import Shape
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
from deconv_cvx._records import HIDDEN, Records, optional, shown
from deconv_cvx._refine.exchange import extremes
from deconv_cvx._solve import solver_named
from deconv_cvx._storage import stored
from deconv_cvx._types import Axes, Floats, frozen, ignoring_underflow
from deconv_cvx.constraints import Adaptive, Chebyshev, Coefficients, Exact, Grid, Quantiles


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
    density_error : float
        The largest difference from the density under `Exact` on the same knots. `distance` is the
        same.
    objective_error : float
        How far J is from that under `Exact`, on either side.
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
    distance: float = shown(HIDDEN)
    against_shape: float = field(default=0.0, metadata={"format": ".1e"})
    density_error: float = optional(".1e")
    objective_error: float = optional(".1e")

    @classmethod
    def _from_storage(cls, fields: dict[str, Any], version: int) -> dict[str, Any]:
        return {"density_error": fields["distance"]} | fields

    @property
    def _seconds(self) -> float:
        return self.seconds

    def _is_within(self, accuracy: float) -> bool:
        return self.objective_error <= accuracy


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

    `lam`, `shape` and `tol` are as given or chosen.
    """

    details: tuple[PlacementDetail | None, ...]
    lam: float = np.nan
    shape: Shape | None = None
    tol: float = np.nan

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
    return PlacementComparison(tuple(records), tuple(details), model.lam, settled.shape, tol)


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
    objective = problem.objective(placed.coefficients)
    error = float(np.abs(extremes(problem.basis.spline(f - optimum))[1]).max())
    record = PlacementRecord(
        placement=name,
        objective=objective,
        min_density=float(size * values.min()),
        negative_mass=size * negative_mass(spline) if values.min() < 0 else 0.0,
        points=len(points),
        active_points=int(np.sum(active if rises is None else active | (rises > 0))),
        rounds=len(placed.rounds),
        seconds=seconds,
        distance=error,
        density_error=error,
        objective_error=abs(objective - problem.objective(exact)),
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
