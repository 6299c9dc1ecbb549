"""The model's options, which every entry point takes and which are read here alone."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._api.fit import Fit
from deconv_cvx._certificate.verdict import Certificate, certificate_of, default_tol, misrepresented
from deconv_cvx._checks.correlation import shares_clusters, with_working_weights
from deconv_cvx._checks.data_warnings import warnings_about_data
from deconv_cvx._checks.strain import constraint_results, free_optimum, warnings_about_constraints
from deconv_cvx._data.clusters import check_clusters, labelled_rows
from deconv_cvx._data.observations import Observations
from deconv_cvx._data.reading import (
    check_places,
    check_possible,
    labels_by_argument,
    observe,
    with_tables,
)
from deconv_cvx._data.truncation import Truncation
from deconv_cvx._distribution.density import Density
from deconv_cvx._exceptions import DataWarning, UncertifiedWarning
from deconv_cvx._inference.posterior import Allowance
from deconv_cvx._input.arguments import one_of, positive_number
from deconv_cvx._input.labels import Labels
from deconv_cvx._model.domain import Domain, Shape, Unimodal
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import UNIFORM, Penalty, penalty_in_unit, roughness_of
from deconv_cvx._model.subject_to import SubjectTo, listed_constraints
from deconv_cvx._noise.unknown import Unknown
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._parallel import Tick, progress_bar, silent
from deconv_cvx._placement import Constraints, estimate_placed, placement_in_unit
from deconv_cvx._refine.estimate import Solved, estimate
from deconv_cvx._refine.mode import best_mode
from deconv_cvx._solve.solution import Solver
from deconv_cvx._tune.choice import LamSelection, tuned
from deconv_cvx._types import Floats, set_fields
from deconv_cvx.constraints import Adaptive

Lam = float | Literal["auto", "cv"]
Weighting = Penalty | Literal["uniform", "adaptive"]
Places = ArrayLike | Mapping[float, float]
# Even a well-known noise costs each row this much.
_ACCURATE = 1e-9
# Beyond so many spreads in which nothing is recorded, that is why a proof fails.
_FAR = 100


@dataclass(frozen=True, eq=False)
class Settled:
    """A problem with nothing left open."""

    data: Observations
    model: Model
    selection: LamSelection | None
    shape: Shape | None
    tol: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """As the caller gave them; `deconvolve` describes each."""

    lam: Lam = "auto"
    penalty: Weighting = "adaptive"
    support: tuple[float, float] | None = None
    boundary: str | None = None
    point_masses: Places | None = None
    shape: Shape | None = None
    subject_to: SubjectTo | None = None
    truncation: Truncation | Unknown | None = None
    weights: ArrayLike | None = None
    clusters: ArrayLike | None = None
    nan_policy: str = "raise"
    tol: float | None = None

    def __post_init__(self) -> None:
        set_fields(self, subject_to=listed_constraints(self.subject_to))

    def observed(self, y: Any, noise: Any) -> Observations:
        """The data, with the caller's own weights, once the options that need none are checked."""
        self.check_smoothing()
        data = observe(y, noise, self.weights, self.nan_policy, self.truncation)
        if self.clusters is None:
            return data
        indexes = labels_by_argument(y, noise, self.weights, self.truncation)
        data, ids = labelled_rows(data, self.clusters, "clusters", self.nan_policy, indexes)
        return replace(data, clusters=ids.codes, cluster_names=Labels(ids.names, (None,)))

    def weighted(self, data: Observations) -> Observations:
        """With working weights for any clusters. It warns if those are few."""
        check_clusters(data)
        return with_working_weights(data, self.domain(data)) if shares_clusters(data) else data

    def check_smoothing(self) -> None:
        if isinstance(self.lam, str):
            one_of(self.lam, "lam, if not a positive number,", ("auto", "cv"))
        else:
            positive_number(self.lam, "lam")
        if not isinstance(self.penalty, Penalty):
            one_of(self.penalty, "penalty, if not a Penalty,", ("uniform", "adaptive"))

    def domain(self, data: Observations) -> Domain:
        """Without side constraints, as for all that is chosen or estimated before the fit."""
        return self._constrained_domain(data).unconstrained

    def _constrained_domain(self, data: Observations) -> Domain:
        ends, constraints = (self.support, self.boundary), listed_constraints(self.subject_to)
        return Domain.parse(data, *ends, self.point_masses, self.shape, constraints)

    def settled(
        self, data: Observations, noise: Any, tick: Tick = silent, held: ArrayLike = ()
    ) -> Settled:
        """Choose whatever the caller left open: the ends, the penalty, λ, and the mode.

        An end that is chosen leaves room for any places that must be `held`.
        """
        domain = self._constrained_domain(data)
        held = np.clip(held, *domain.limits)
        named = np.r_[domain.named, domain.sides.steps.clip(*domain.limits), held]
        data = with_tables(data, domain.limits, named, domain.points)
        check_possible(data)
        check_places(data, noise, domain.points)
        model, shape = Model.of(data, domain.unconstrained), self.shape
        constrained = model.within(domain).domain  # which refuses at once what cannot be met
        tol = default_tol(model.summary.count) if self.tol is None else self.tol
        tol, penalty = positive_number(tol, "tol"), self.penalty
        penalty = penalty_in_unit(penalty, data.unit) if isinstance(penalty, Penalty) else penalty
        model, selection = tuned(
            model, self.lam, UNIFORM if penalty == "uniform" else penalty, tick
        )
        model = replace(model, penalty=penalty_in_unit(model.penalty, data.unit))
        model = model.on(constrained) if domain.bounds else model
        if shape == Unimodal():
            shape = Unimodal(best_mode(model, tol, tick))
            # The ends are those that the same call with this mode would choose.
            model = model.within(replace(domain, mode=shape.mode))
        if len(held):
            model = model.widened_to(held.min(), held.max())
        return Settled(data, model, selection, shape, tol)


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
            result = estimate(model, tol, method, tick=tick)
        else:
            result = estimate_placed(placement_in_unit(constraints, data.unit), model, tol, method)

    free = free_optimum(result)
    fit = fit_of(settled, result, options, free)
    model = replace(model, selection=result.problem.model.selection)
    judged = fit._free or fit
    messages = [*warnings_about_data(settled.data, noise, model, judged, fit.certificate.feasible)]
    messages += [] if free is None else warnings_about_constraints(result, free)
    notes = list[Warning](map(DataWarning, messages))
    if not fit.certificate.certified:
        notes.append(UncertifiedWarning(why_uncertified(fit.certificate, result, model)))
    return fit, notes


def fit_of(settled: Settled, result: Solved, options: Options, free: Floats | None) -> Fit:
    """`free` are the coefficients without the side constraints, if any of those binds."""
    problem, p, objective = result.problem, result.coefficients, result.objective
    model, basis, floor = problem.model, problem.basis, result.lower_bound
    if model.selection.varies:  # report J itself, not its tangent, and widen the gap for that
        error = problem.tangent_error(p)
        p = p / np.exp(problem.log_size(p))
        shift = problem.objective(p) - problem.objective(result.coefficients)
        objective += shift
        floor = replace(
            floor, overall=floor.overall + shift - error, on_knots=floor.on_knots + shift
        )
    roughness = roughness_of(Piecewise.of(basis.spline(p)), model.penalty)
    f = basis.population(p)
    size = float(p.sum()) if model.selection.selective else 1.0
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
        _allowance=Allowance.of(model.summary, model.given),
        share_seen=problem.share_seen(p),
        _adaptive=options.penalty == "adaptive",
        _mode_found=options.shape == Unimodal(),
        _free=None if free is None else Density._of(basis, free, settled.data.unit),
        subject_to=constraint_results(model, basis.pieces(f), size * result.side_multipliers),
    )


def why_uncertified(certificate: Certificate, result: Solved, model: Model) -> str:
    """Why a fit is not certified, and what to change."""
    if certificate.min_density < 0:
        return (
            f"The fit dips to {certificate.min_density:.2g} between its constraint points, so it "
            "is not a density. Use more points, or the default constraints."
        )
    if not result.problem.basis.meets_sides(result.coefficients):
        return f"{result.solver} left subject_to unmet. Use the default constraints and solver."
    if not certificate.feasible and certificate.mode is not None:
        return (
            "The fit breaks its shape between its constraint points. Use more points, or the "
            "default constraints."
        )
    selection, count = model.selection, model.summary.count
    fault = misrepresented(model, result.problem.basis.pieces(result.coefficients))
    if fault:
        remedy = fault
    elif np.diff(selection.grid) @ selection.faint > _FAR * model.summary.spread:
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
        remedy += ", or give subject_to more room" * bool(model.domain.bounds)
    return (
        f"The fit is a valid density, but its gap of {certificate.gap:.2g} is above "
        f"tol={certificate.tol:.2g}, so it is not certified; {remedy}."
    )
