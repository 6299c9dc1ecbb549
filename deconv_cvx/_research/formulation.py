"""The finite problem in cvxpy, for researchers to extend."""

from __future__ import annotations

import pickle
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from deconv_cvx._api.audit import with_density
from deconv_cvx._api.driver import Lam, Options, Places, Weighting, fit_of
from deconv_cvx._api.fit import Fit
from deconv_cvx._api.unknowns import Known
from deconv_cvx._checks.strain import free_optimum
from deconv_cvx._data.truncation import Truncation
from deconv_cvx._exceptions import warn
from deconv_cvx._input.arguments import whole_number
from deconv_cvx._input.columns import as_floats, refuse_rows
from deconv_cvx._input.intervals import Intervals
from deconv_cvx._input.units import Unit
from deconv_cvx._limits import MAX_POINTS
from deconv_cvx._model.basis import Basis, cdf_rows, moment_row, pdf_rows
from deconv_cvx._model.domain import Shape
from deconv_cvx._model.penalty import Penalty
from deconv_cvx._model.subject_to import SubjectTo
from deconv_cvx._noise.unknown import Unknown
from deconv_cvx._placement import reference
from deconv_cvx._refine.estimate import Solved, reachable
from deconv_cvx._refine.exchange import repaired
from deconv_cvx._research import stored_problems
from deconv_cvx._research.finite import FiniteProblem
from deconv_cvx._research.whole_basis import problem_to_extend, read_knots
from deconv_cvx._solve.conic import Matrices, pose
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, FrozenDict, ignoring_underflow, set_fields

if TYPE_CHECKING:
    import cvxpy as cp


@stored("Formulation")
class Formulation:
    """The problem that `deconvolve` solves, made by `formulate`. All is in the data's units.

    If rows can be lost, the variable is the density over the share that is seen, and `pdf`, `cdf`
    and `moment` are of that. So a known mean m is ``moment(1) == m * moment(0)``. `spline` and
    `point_masses` are always the population's.

    A pickle or a copy is posed afresh, with the current values and a variable of its own. So
    expressions that you made from the original must be made again from it. It holds the rows, for
    `fit`, unless their noise has a function that cannot be pickled.

    Attributes
    ----------
    problem : cvxpy.Problem
        Minimise J, which is ``lam * roughness - log_likelihood``.
    coefficients : cvxpy.Variable
        The mass of each B-spline and then of each point mass, times their number.
    log_likelihood, roughness : cvxpy.Expression
        Concave, and convex. The roughness is ∫ ρ (f″)².
    lam : float
    penalty : Penalty
    shape : object from `deconv_cvx.shapes`, or None
    """

    problem: cp.Problem
    coefficients: cp.Variable
    log_likelihood: cp.Expression
    roughness: cp.Expression
    lam: float
    penalty: Penalty
    shape: Shape | None
    _basis: Basis
    _unit: Unit | None
    _matrices: Matrices
    _own: Fit | None = None  # the solution of the problem as it was posed

    def __new__(cls, *fields: Any, **named: Any) -> Self:
        formulation = super().__new__(cls)
        if not (fields or named):  # only a pickle of format 4 or earlier makes an empty one
            stored_problems.explain_missing_modules(formulation)
        return formulation

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Those earlier formats held cvxpy's own objects, whose numbers clash with new ones."""
        fields = stored_problems.from_cvxpy(state)
        set_fields(self, **self._from_storage(fields, 4))

    def _to_storage(self) -> dict[str, Any]:
        fields = stored_problems.plain_fields(vars(self), self._matrices)
        with suppress(pickle.PicklingError):  # the problem itself needs none of the functions
            pickle.dumps(self._own)
            fields["_own"] = self._own
        return fields

    @classmethod
    def _from_storage(cls, fields: dict[str, Any], version: int) -> dict[str, Any]:
        matrices = stored_problems.matrices_of(fields["matrices"])
        posed = _posed(matrices, fields["lam"])
        stored_problems.assign_values(posed["problem"], fields["values"])
        options = {name: fields[name] for name in ("lam", "penalty", "shape", "_unit")}
        basis = stored_problems.basis_of(fields["mesh"])
        return posed | options | {"_basis": basis, "_own": fields.get("_own")}

    def __repr__(self) -> str:
        return f"Formulation({self._basis.size:,} coefficients, lam={self.lam:.3g})"

    def pdf(self, x: ArrayLike) -> cp.Expression:
        """The density at a point, or at a vector of them; affine."""
        return self._at(pdf_rows, self._points(x))

    def cdf(self, x: ArrayLike) -> cp.Expression:
        """The share of true values at or below a point, or a vector of them; affine.

        Warns
        -----
        DataWarning
            If a point lies beyond the basis on an infinite side, where the cdf is fixed at 0 or 1.
        """
        points, (first, last) = self._points(x), self._basis.mesh.support
        low, high = self._own._given.limits if self._own else self._basis.mesh.domain.limits
        beyond = ((low < points) & (points < first)) | ((last < points) & (points < high))
        if beyond.any():
            warn(
                f"x has {points[beyond][0]:.6g}, beyond the basis, which runs from {first:.6g} to "
                f"{last:.6g}. The cdf cannot move there, so a constraint on it may be falsely "
                "infeasible. Give formulate a finite support or knots that reach past it, or pass "
                "the constraint as subject_to=[Cdf(...)]."
            )
        return self._at(cdf_rows, points)

    def moment(self, k: int) -> cp.Expression:
        """The mean of x to the power `k`; affine."""
        row = moment_row(self._basis, whole_number(k, "k", 0, 100))
        return row / self._basis.size @ self.coefficients

    def spline(self) -> BSpline:
        """The current solution, with any dip between the constraint points lifted."""
        return self._basis.spline(self._solution())

    def point_masses(self) -> Mapping[float, float]:
        """The masses that go with `spline`."""
        return FrozenDict(self._basis.point_masses(self._solution()))

    def matrices(self) -> FiniteProblem:
        """`problem` as plain arrays, whose x is `coefficients`."""
        return FiniteProblem._of(self._matrices, self._basis)

    @ignoring_underflow
    def fit(self) -> Fit:
        """The current solution as a `Fit`, whatever constraints or objective it was solved under.

        The proof knows only the problem that `formulate` posed, with its ``subject_to``. So the
        gap is to the best of all those densities, and it includes the cost of what you added. If
        that is more than ``tol``, the fit is not certified, and it refuses `Fit.draws`,
        `Fit.bootstrap` and `Fit.profile`, which could not keep what you added.

        Examples
        --------
        >>> import cvxpy as cp, numpy as np, scipy.stats, deconv_cvx as dc
        >>> y = np.random.default_rng(0).normal(size=100)
        >>> form = dc.formulate(y, scipy.stats.norm(scale=0.5), lam=1.0)
        >>> flatter = [*form.problem.constraints, form.pdf(0) <= 0.3]
        >>> _ = cp.Problem(form.problem.objective, flatter).solve()
        >>> fit = form.fit()
        >>> print(fit.pdf(0).round(3), fit.certificate.feasible, fit.certificate.certified)
        0.3 True False
        """
        solution = self._solution()
        if self._own is None:
            raise ValueError(
                "This Formulation was stored without its rows, by an earlier release or beside a "
                "function that cannot be pickled; call formulate again, or use spline()."
            )
        return with_density(self._own, self._basis, solution)

    def _points(self, x: ArrayLike) -> Floats:
        domain = self._basis.mesh.domain
        points = as_floats(x, "x", MAX_POINTS, self._unit, anchors=[*domain.points, *domain.limits])
        if points.ndim > 1:
            raise ValueError(f"x has shape {points.shape}; pass one number, or a vector.")
        refuse_rows(np.isnan(points.ravel()), "x", "is NaN", "pass numbers")
        return points

    def _at(self, rows: Any, points: Floats) -> cp.Expression:
        values = rows(self._basis, points.ravel()) / self._basis.size @ self.coefficients
        return values if points.ndim else values[0]

    @ignoring_underflow
    def _solution(self) -> Floats:
        if self.coefficients.value is None:
            raise ValueError("coefficients have no value yet; solve the problem first.")
        return repaired(self._basis, self.coefficients.value / self._basis.size)


def _posed(matrices: Matrices, lam: float) -> dict[str, Any]:
    """The fields of a `Formulation` that follow from its matrices."""
    posed = pose(matrices)
    return {
        "problem": posed.problem,
        "coefficients": posed.variable,
        "log_likelihood": posed.log_likelihood,
        "roughness": posed.penalty / lam,
        "_matrices": matrices,
    }


@ignoring_underflow
def formulate(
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
    knots: int | ArrayLike | None = None,
) -> Formulation:
    """Pose the finite problem in cvxpy, on knots that are refined until its optimum certifies.

    The basis covers all of a finite support, coarsely where there are no data. On an infinite side
    it ends where the fit does.

    Parameters
    ----------
    y, noise, truncation, weights, clusters, nan_policy
        The data, as for `deconvolve`.
    lam, penalty, support, boundary, point_masses, shape, subject_to, tol
        As for `deconvolve`.
    knots : int or array_like, optional
        Your own distinct knots, from one end of the basis to the other; or a number of even ones
        over the default's range. They are not refined, but any mode becomes one of them.

    Returns
    -------
    Formulation

    Examples
    --------
    >>> import cvxpy as cp, numpy as np, scipy.stats, deconv_cvx as dc
    >>> y = np.random.default_rng(0).normal(size=100)
    >>> form = dc.formulate(y, scipy.stats.norm(scale=0.5), lam=1.0)
    >>> known = [*form.problem.constraints, form.moment(1) == 0.25]
    >>> _ = cp.Problem(form.problem.objective, known).solve()
    >>> print(form.moment(1).value.round(4))
    0.25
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
    known = Known.of(options, y, noise)
    chosen = read_knots(knots, known.data.unit, known.options.domain(known.data))
    settled = known.settled(held=chosen[[0, -1]] if isinstance(chosen, np.ndarray) else ())
    model, tol = settled.model, settled.tol
    refined = reference(model, tol)
    own = Solved.of(refined, refined.problem, refined.coefficients, "newton")
    fit = fit_of(settled, own, known.options, free_optimum(own))
    if known.unknowns:
        fit = known.with_parameters(fit, known.unknowns.alternatives())
    problem, positivity = problem_to_extend(refined, chosen, reachable(tol, model))
    return Formulation(
        _own=fit,
        lam=model.lam,
        penalty=model.penalty,
        shape=settled.shape,
        _basis=problem.basis.with_mass(None),
        _unit=settled.data.unit,
        **_posed(Matrices.of(problem, positivity), model.lam),
    )
