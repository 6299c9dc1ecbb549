"""One finite problem: minimise -Σ c log(A p) + λ‖D p‖² over Σ p = 1 and G p ≥ 0."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from deconv_cvx._model.basis import Basis
from deconv_cvx._model.likelihood import Likelihood, assemble_likelihood
from deconv_cvx._model.mesh import Mesh
from deconv_cvx._model.model import Model
from deconv_cvx._types import Floats, Mask


@dataclass(frozen=True, eq=False)
class Problem:
    """The objective. The coefficients p are the masses of the basis functions, so have no units."""

    model: Model
    basis: Basis
    likelihood: Likelihood
    weights: Floats
    curvature: sparse.csr_array

    @property
    def lam(self) -> float:
        return self.model.lam

    def at(self, lam: float) -> "Problem":
        return replace(self, model=replace(self.model, lam=lam))

    def densities(self, coefficients: Floats) -> Floats:
        """Each row's likelihood, in the data's units."""
        return self.likelihood @ coefficients * self.likelihood.scales

    def objective(self, coefficients: Floats) -> float:
        penalty = self.lam * np.sum((self.curvature @ coefficients) ** 2)
        return float(penalty) - log_likelihood(self.weights, self.densities(coefficients))

    def restricted(self, kept: Mask) -> "Problem":
        """The same problem with the other coefficients fixed at zero."""
        basis = Basis(self.basis.mesh, kept)
        return replace(
            self,
            basis=basis,
            likelihood=self.likelihood.restricted(kept),
            curvature=basis.curvature(),
        )

    def balanced(self, coefficients: Floats) -> "Problem":
        """The same problem, with rows scaled to be equally likely under these coefficients."""
        t = self.likelihood @ coefficients
        return replace(
            self,
            likelihood=self.likelihood.rescaled(1 / (len(coefficients) * np.where(t > 0, t, 1))),
        )


def log_likelihood(weights: Floats, densities: Floats) -> float:
    return float(np.sum(weights * np.log(densities))) if (densities > 0).all() else -np.inf


def assemble(model: Model, mesh: Mesh) -> Problem:
    basis = Basis(mesh)
    weights = np.concatenate([rows.weight for rows in model.blocks])
    return Problem(
        model, basis, assemble_likelihood(model.blocks, basis), weights, basis.curvature()
    )


@dataclass(frozen=True, eq=False)
class Positivity:
    """The constraints that stand for f ≥ 0.

    `matrix @ p ≥ 0`. For point constraints, row j is f(points[j]) / scales[j], and any point
    masses follow. If `cones` is set,
    it gives the Bernstein coefficients of cubics that must be non-negative on [0, 1].
    """

    matrix: sparse.csr_array
    points: Floats
    scales: Floats
    cones: tuple[sparse.csr_array, ...] = ()

    @classmethod
    def at_points(cls, basis: Basis, points: Floats) -> "Positivity":
        """Points at which every spline is zero constrain nothing, and are left out."""
        low, high = basis.mesh.support
        points = np.unique(points[(points >= low) & (points <= high)])
        values = basis.values(points)
        counts = np.diff(values.indptr)
        starts = values.indptr[:-1][counts > 0]
        scales = np.maximum.reduceat(values.data, starts) if len(starts) else np.empty(0)
        entries = values.data / np.repeat(scales, counts[counts > 0])
        parts = (entries, values.indices, np.append(starts, len(entries)))
        matrix = sparse.csr_array(parts, shape=(len(starts), basis.size))
        return cls(_with_masses(matrix, basis), points[counts > 0], scales)

    @classmethod
    def on_coefficients(cls, basis: Basis) -> "Positivity":
        return cls(sparse.eye_array(basis.size, format="csr"), np.empty(0), np.empty(0))

    @classmethod
    def exact(cls, basis: Basis) -> "Positivity":
        b = basis.bernstein()
        # Beside a clamped end the cubic is u² times a line, whose cone would have no interior.
        at_end = (np.diff(b[0].indptr) == 0) | (np.diff(b[3].indptr) == 0)
        linear = sparse.vstack([part[at_end] for part in b], format="csr")
        cones = tuple(part[~at_end] for part in b)
        return cls(
            _with_masses(linear[np.diff(linear.indptr) > 0], basis), np.empty(0), np.empty(0), cones
        )


def _with_masses(matrix: sparse.csr_array, basis: Basis) -> sparse.csr_array:
    if basis.size == basis.splines:
        return matrix
    masses = sparse.eye_array(basis.size - basis.splines, basis.size, k=basis.splines)
    return sparse.vstack([matrix, masses], format="csr")
