"""A lower bound on J over all admissible densities, from any multipliers.

docs/certificate.md derives the terms.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from deconv_cvx._certificate import budget
from deconv_cvx._certificate.dual import Dual
from deconv_cvx._certificate.errors import ErrorBounds, ErrorTerm
from deconv_cvx._certificate.exterior import Exterior, exterior
from deconv_cvx._certificate.residual import Residual, residual
from deconv_cvx._certificate.verdict import LowerBound
from deconv_cvx._kernels.base import Kernel, by_block, row_weights
from deconv_cvx._model.mesh import Mesh
from deconv_cvx._model.model import Model
from deconv_cvx._model.problem import Moments, Problem, log_likelihood
from deconv_cvx._model.sides import Sides
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._types import Floats

# More would cost more memory than the matrix may.
_MOST_FINE_CELLS = 1_000_000


@dataclass(frozen=True, eq=False)
class GapTerms:
    """The gap of one density, term by term, in the units of J.

    `rows`, `contact`, `point_masses` and `sides` are zero if the multipliers are complementary.
    `residual` and `exterior` are zero if it is stationary. The rest are error terms.
    """

    objective: float
    rows: float
    contact: float
    point_masses: float
    sides: float
    residual: Residual
    exterior: Exterior
    kernels: ErrorTerm
    compression: ErrorTerm = field(default_factory=ErrorTerm)

    @property
    def norm(self) -> float:
        """∫ (v - 2λρf'')² / 4λρ over the whole domain."""
        return float(self.residual.total.sum() + self.exterior.squares.sum())

    @property
    def gap(self) -> float:
        return self._with(self.norm)

    @property
    def lower_bound(self) -> LowerBound:
        if not np.isfinite(self.objective):
            return LowerBound(-np.inf, -np.inf)
        on_knots = self._with(min(self.residual.in_spline_space, self.norm))
        own = self.kernels
        from_kernels = own.candidate + own.competitors + own.norm**2
        return LowerBound(self.objective - self.gap, self.objective - on_knots, from_kernels)

    def _with(self, norm: float) -> float:
        errors = self.kernels + self.compression
        gap = self.rows + self.contact + self.point_masses + self.sides
        gap += (norm**0.5 + errors.norm) ** 2
        gap += errors.candidate + errors.competitors + self.exterior.premium
        gap += 1e-15 * abs(self.objective)  # for its own rounding
        return float(gap) if np.isfinite(gap) else np.inf


def mismatch(weights: Floats, ratios: Floats) -> float:
    """Σ c (x - 1 - log x) for x = w t / c: zero when the multipliers suit the density."""
    if not (ratios > 0).all():
        return np.inf
    return float(np.sum(weights * (ratios - 1 - np.log(ratios))))


def at_point_masses(
    density: Piecewise, dual: Dual, model: Model, weighted: Iterable[tuple[Kernel, Floats]]
) -> float:
    """Σ m (ν S + T - Σ w k) at the masses, plus a competitor's gain if that slack is negative."""
    if not density.point_masses:
        return 0.0
    places, masses = np.array(density.point_masses).T
    recorded = model.selection(places)
    price = dual.mass * recorded + model.domain.sides.price(dual.sides)(places)
    slack = price - sum(rows.at(places[:, None]) @ w for rows, w in weighted)
    return float(masses @ slack - min(np.min(slack / recorded), 0))


def of_sides(density: Piecewise, dual: Dual, sides: Sides) -> float:
    """-∫ f T, which is each multiplier times its slack, and an allowance for their rounding."""
    slack = -float(dual.sides @ sides.values(density))
    return max(slack, 0) + 1e-14 * float(np.abs(dual.sides).sum())


def gap_terms(
    problem: Problem, coefficients: Floats, dual: Dual, tol: float, spacing: float
) -> GapTerms:
    """Bound the gap of one spline. `tol` and `spacing` only steer the effort."""
    mesh, t = problem.basis.mesh, problem.densities(coefficients)
    density = problem.basis.pieces(coefficients)
    return terms_of(problem.model, mesh, density, t, dual, tol, spacing, problem.moments)


def terms_of(
    model: Model,
    mesh: Mesh,
    density: Piecewise,
    t: Floats,
    dual: Dual,
    tol: float,
    spacing: float,
    moments: Moments,
) -> GapTerms:
    """The same for a spline on `mesh` whose rows have the likelihoods `t`."""
    dual, blocks = dual.admissible(mesh, model.domain.mode), model.blocks
    found = residual(model, mesh, density, dual, moments)
    # Finer cells for the moments, if the gap might close and what they leave out matters.
    allowed, known = budget.UNRESOLVED * tol, found.known.sum()
    if known < budget.REFINEMENT * tol and not found.total.sum() - known < allowed:
        unresolved = found.unresolved
        # That falls as the sixth power of the width for smooth kernels, and the fourth for atoms.
        for order in (6, 4) if model.summary.blur else (4,):
            parts = np.ceil(parts_needed(unresolved, allowed, order)).clip(1, None)
            fine = mesh.split(np.ceil(parts * min(1, _MOST_FINE_CELLS / parts.sum())).astype(int))
            found = residual(model, mesh, density, dual, Moments(fine.breaks))
            if found.unresolved.sum() < 1.5 * allowed:
                break
    dual, weights, bounds = found.dual, row_weights(blocks), ErrorBounds(model, density)
    kernels = bounds.of_selection(dual.mass)
    for (rows, own), (_, w) in zip(by_block(blocks, t), by_block(blocks, dual.rows), strict=True):
        kernels += bounds.of_rows(rows, own, w)
    contact = dual.atoms @ density(dual.points) + abs(dual.mass * (1 - found.mass))
    return GapTerms(
        objective=model.beside_rows(density) - log_likelihood(weights, t),
        rows=mismatch(weights, dual.rows * t / weights),
        contact=float(contact + max(np.sum(found.contact), 0)),
        point_masses=at_point_masses(density, dual, model, by_block(blocks, dual.rows)),
        sides=of_sides(density, dual, model.domain.sides),
        residual=found,
        exterior=exterior(model, mesh, found, tol, spacing),
        kernels=kernels,
    )


def parts_needed(squares: Floats, target: float, order: int = 4) -> Floats:
    """The fewest parts of each cell that bring the sum to `target`, if each falls by that order."""
    roots = squares ** (1 / (order + 1))
    return roots * (roots.sum() / target) ** (1 / order)
