"""The finite problem in cvxpy, for researchers to extend."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from deconv_cvx._api.driver import Lam, Options, Places, Weighting
from deconv_cvx._api.unknowns import Known
from deconv_cvx._data.truncation import Truncation
from deconv_cvx._input.arguments import whole_number
from deconv_cvx._input.columns import as_floats, refuse_rows
from deconv_cvx._input.intervals import Intervals
from deconv_cvx._input.units import Unit
from deconv_cvx._limits import MAX_POINTS
from deconv_cvx._model.basis import Basis, cdf_rows, moment_row, pdf_rows
from deconv_cvx._model.domain import Shape
from deconv_cvx._model.penalty import Penalty
from deconv_cvx._noise.unknown import Unknown
from deconv_cvx._refine.estimate import final_problem
from deconv_cvx._refine.exchange import repaired
from deconv_cvx._refine.placement import reference
from deconv_cvx._solve.conic import pose
from deconv_cvx._types import Floats, FrozenDict, ignoring_underflow

if TYPE_CHECKING:
    import cvxpy as cp


@dataclass(frozen=True, eq=False, repr=False)
class Formulation:
    """The problem that `deconvolve` solves, made by `formulate`. All is in the data's units.

    If rows can be lost, the variable is the density over the share that is seen, and `pdf`, `cdf`
    and `moment` are of that. So a known mean m is ``moment(1) == m * moment(0)``. `spline` and
    `point_masses` are always the population's.

    Attributes
    ----------
    problem : cvxpy.Problem
        Minimise J, which is ``lam * roughness - log_likelihood``.
    coefficients : cvxpy.Variable
        The mass of each B-spline and then of each point mass, times their number.
    log_likelihood, roughness : cvxpy.Expression
        Concave, and convex. The roughness is ∫ ρ f''².
    lam : float
    penalty : Penalty
    shape : object from `deconv_cvx.shapes`, or None
    """

    problem: "cp.Problem"
    coefficients: "cp.Variable"
    log_likelihood: "cp.Expression"
    roughness: "cp.Expression"
    lam: float
    penalty: Penalty
    shape: Shape | None
    _basis: Basis
    _unit: Unit | None

    def __repr__(self) -> str:
        return f"Formulation({self._basis.size:,} coefficients, lam={self.lam:.3g})"

    def pdf(self, x: ArrayLike) -> "cp.Expression":
        """The density at a point, or at a vector of them; affine."""
        return self._at(pdf_rows, x)

    def cdf(self, x: ArrayLike) -> "cp.Expression":
        """The share of true values at or below a point, or a vector of them; affine."""
        return self._at(cdf_rows, x)

    def moment(self, k: int) -> "cp.Expression":
        """The mean of x to the power `k`; affine."""
        row = moment_row(self._basis, whole_number(k, "k", 0, 100))
        return row / self._basis.size @ self.coefficients

    def spline(self) -> BSpline:
        """The current solution, with any dip between the constraint points lifted."""
        return self._basis.spline(self._solution())

    def point_masses(self) -> Mapping[float, float]:
        """The masses that go with `spline`."""
        return FrozenDict(self._basis.point_masses(self._solution()))

    def _at(self, rows: Any, x: ArrayLike) -> "cp.Expression":
        domain = self._basis.mesh.domain
        points = as_floats(x, "x", MAX_POINTS, self._unit, anchors=[*domain.points, *domain.limits])
        if points.ndim > 1:
            raise ValueError(f"x has shape {points.shape}; pass one number, or a vector.")
        refuse_rows(np.isnan(points.ravel()), "x", "is NaN", "pass numbers")
        values = rows(self._basis, points.ravel()) / self._basis.size @ self.coefficients
        return values if points.ndim else values[0]

    @ignoring_underflow
    def _solution(self) -> Floats:
        if self.coefficients.value is None:
            raise ValueError("coefficients have no value yet; solve the problem first.")
        return repaired(self._basis, self.coefficients.value / self._basis.size)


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
    truncation: Truncation | Unknown | None = None,
    weights: ArrayLike | None = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    tol: float | None = None,
) -> Formulation:
    """Pose the finite problem in cvxpy, on knots that are refined until its optimum certifies.

    Parameters
    ----------
    y, noise, truncation, weights, nan_policy
        The data, as for `deconvolve`.
    lam, penalty, support, boundary, point_masses, shape, tol
        As for `deconvolve`.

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
        lam, penalty, support, boundary, point_masses, shape, weights, nan_policy, tol, truncation
    )
    settled = Known.of(options, y, noise).settled()
    model, tol = settled.model, settled.tol
    # The tails stay, though `deconvolve` would drop them, as a new constraint may need them.
    problem, positivity, _ = final_problem(reference(model, tol), tol, reduced=False)
    posed = pose(problem, positivity, 1.0)
    return Formulation(
        posed.problem,
        posed.variable,
        posed.log_likelihood,
        posed.penalty / model.lam,
        model.lam,
        model.penalty,
        settled.shape,
        problem.basis.with_mass(None),
        settled.data.unit,
    )
