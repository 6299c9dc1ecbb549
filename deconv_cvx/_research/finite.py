"""The finite problem as plain arrays, for solvers that cvxpy does not know."""

from __future__ import annotations

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from deconv_cvx._input.columns import as_floats
from deconv_cvx._limits import MAX_DENSE_ENTRIES
from deconv_cvx._model.basis import Basis
from deconv_cvx._model.positivity import Peak
from deconv_cvx._model.problem import log_likelihood
from deconv_cvx._solve.conic import Matrices
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, frozen


@stored("FiniteProblem")
class FiniteProblem:
    """A deconvolution on fixed knots, as read-only numpy arrays.

    It is made by `Formulation.matrices`, and given to your own solver by `compare_solvers`::

        minimise    J(x) = sum((curvature @ x) ** 2) - weights @ log(likelihood @ x) + constant
        subject to  equalities @ x == targets
                    inequalities @ x >= 0

    Each entry of x is the mass of a B-spline, or then of a point mass, times their number. So the
    entries average 1, and some may be negative. This x is `Formulation.coefficients`.

    Attributes
    ----------
    likelihood : numpy.ndarray
        A row for each distinct observation, and a column for each entry of x.
    weights : numpy.ndarray
        How often each of those was observed.
    curvature : numpy.ndarray
        It includes the square root of `lam`.
    constant : float
    equalities, targets : numpy.ndarray
        The first row fixes the mass. Any others are the exact values in ``subject_to``.
    inequalities : numpy.ndarray
        The density at each constraint point, any shape and point masses, and then the limits in
        ``subject_to``. Every x ≥ 0 meets the rows for the density and the point masses.
    start : numpy.ndarray
        An x with a finite J. It meets every constraint, except those of ``subject_to``.

    Examples
    --------
    >>> import numpy as np, scipy.stats, deconv_cvx as dc
    >>> y = np.random.default_rng(0).normal(size=100)
    >>> form = dc.formulate(y, scipy.stats.norm(scale=0.5), lam=1.0)
    >>> least = form.problem.solve()
    >>> print(np.isclose(form.matrices().objective(form.coefficients.value), least))
    True
    """

    likelihood: Floats
    weights: Floats
    curvature: Floats
    constant: float
    equalities: Floats
    targets: Floats
    inequalities: Floats
    start: Floats

    @classmethod
    def _of(cls, matrices: Matrices, basis: Basis) -> Self:
        size, mode = basis.size, basis.mesh.domain.mode
        equalities, targets, inequalities = linear_constraints(matrices)
        parts = matrices.likelihood, matrices.curvature / size, inequalities
        entries = size * sum(part.shape[0] for part in parts)
        if entries > MAX_DENSE_ENTRIES:
            raise ValueError(
                f"The problem's arrays would have {entries:,} entries, past the limit of "
                f"{MAX_DENSE_ENTRIES:,}; pass fewer rows, a larger lam, or a larger tol."
            )
        likelihood, curvature, inequalities = (frozen(part.toarray()) for part in parts)
        flat = basis.normalised(np.ones(size))
        start = flat if mode is None else Peak(basis, mode).spread(flat)
        return cls(
            likelihood=likelihood,
            weights=frozen(matrices.weights),
            curvature=curvature,
            constant=-float(matrices.constant),
            equalities=frozen(equalities),
            targets=frozen(targets),
            inequalities=inequalities,
            start=frozen(start / (equalities[0] @ start)),
        )

    def __repr__(self) -> str:
        rows, size = self.likelihood.shape
        constraints = len(self.equalities) + len(self.inequalities)
        return f"FiniteProblem({size:,} coefficients, {rows:,} rows, {constraints:,} constraints)"

    def objective(self, x: ArrayLike) -> float:
        """J, which is infinite if any row's likelihood is not positive."""
        x = coefficients_from(x, len(self.start))
        penalty = float(np.sum((self.curvature @ x) ** 2))
        return penalty - log_likelihood(self.weights, self.likelihood @ x) + self.constant

    def gradient(self, x: ArrayLike) -> Floats:
        """That of J, where it is finite."""
        x = coefficients_from(x, len(self.start))
        return _gradient(self.likelihood, self.weights, self.curvature, x)


def coefficients_from(x: ArrayLike, size: int) -> Floats:
    values = as_floats(x, "x")
    if values.shape != (size,):
        raise ValueError(f"x has shape {values.shape}; give one entry for each of {size} columns.")
    return values


def _gradient(likelihood: Floats, weights: Floats, curvature: Floats, x: Floats) -> Floats:
    return 2 * (curvature @ x) @ curvature - weights / (likelihood @ x) @ likelihood


def linear_constraints(matrices: Matrices) -> tuple[Floats, Floats, sparse.csr_array]:
    """The equalities, their targets and the inequalities, as `FiniteProblem` has them."""
    size = len(matrices.mass)
    sides = matrices.sides.reshape(-1, size)
    equalities = np.vstack([matrices.mass, sides[matrices.equal]]) / size
    limits = sparse.csr_array(-sides[~matrices.equal] / size)
    inequalities = sparse.vstack([matrices.positivity, limits], format="csr")
    return equalities, np.eye(len(equalities))[0], inequalities


def violation_of(matrices: Matrices, x: Floats) -> float:
    equalities, targets, inequalities = linear_constraints(matrices)
    return float(np.r_[np.abs(equalities @ x - targets), -(inequalities @ x)].max())


def multiplier_error(matrices: Matrices, x: Floats, multipliers: Floats) -> float:
    """Complementarity, plus the most that the Lagrangian's slope could gain on a move across x.

    Those of the inequalities are given, and least squares supplies those of the equalities.
    """
    if not (matrices.likelihood @ x > 0).all():
        return np.inf
    equalities, _, inequalities = linear_constraints(matrices)
    z, curvature = np.maximum(multipliers, 0), matrices.curvature / len(x)
    slope = _gradient(matrices.likelihood, matrices.weights, curvature, x) - z @ inequalities
    slope -= np.linalg.lstsq(equalities.T, slope)[0] @ equalities
    return float(z @ np.abs(inequalities @ x) + 2 * np.abs(x).sum() * np.abs(slope).max())
