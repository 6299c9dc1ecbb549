"""A lower bound on J over all admissible densities, from any multipliers.

docs/certificate.md derives the terms.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from deconv_cvx._certificate import budget
from deconv_cvx._certificate.dual import Dual
from deconv_cvx._certificate.errors import ErrorBounds, ErrorTerm
from deconv_cvx._certificate.exterior import Exterior, exterior
from deconv_cvx._certificate.residual import Residual, residual
from deconv_cvx._certificate.verdict import LowerBound
from deconv_cvx._kernels.base import Kernel, by_block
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
        return LowerBound(self.objective - self.gap, self.objective - on_knots, self.kernels.size)

    def _with(self, norm: float) -> float:
        errors = self.kernels + self.compression
        gap = self.rows + self.contact + self.point_masses + self.sides
        gap += (norm**0.5 + errors.norm) ** 2
        gap += errors.candidate + errors.competitors + self.exterior.premium
        gap += 1e-15 * abs(self.objective)  # for its own rounding
        return float(gap) if np.isfinite(gap) else np.inf


@dataclass(frozen=True)
class RowTerms:
    """All that the gap needs of some rows, but for their load Σ w k."""

    log_likelihood: float = 0.0
    mismatch: float = 0.0
    errors: ErrorTerm = field(default_factory=ErrorTerm)

    @classmethod
    def of(cls, c: Floats, t: Floats, w: Floats, errors: ErrorTerm) -> Self:
        return cls(log_likelihood(c, t), mismatch(c, w * t / c), errors)

    def __add__(self, other: Self) -> Self:
        fit = self.log_likelihood + other.log_likelihood
        return type(self)(fit, self.mismatch + other.mismatch, self.errors + other.errors)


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
    model = problem.model
    bounds, of_rows = ErrorBounds(model, density), RowTerms()
    each = zip(by_block(model.blocks, t), by_block(model.blocks, dual.rows), strict=True)
    for (rows, own), (_, w) in each:
        of_rows += RowTerms.of(rows.weight, own, w, bounds.of_rows(rows, own, w))
    return terms_of(bounds, mesh, of_rows, dual, tol, spacing, problem.moments)


def terms_of(
    bounds: ErrorBounds,
    mesh: Mesh,
    of_rows: RowTerms,
    dual: Dual,
    tol: float,
    spacing: float,
    moments: Moments,
) -> GapTerms:
    """The same for the model and the spline of these `bounds`.

    The model's rows and their multipliers give only the load, so may stand in for the true ones.
    """
    model, density = bounds.model, bounds.density
    dual, blocks = dual.admissible(mesh, model.domain.mode), model.blocks
    found = residual(model, mesh, density, dual, moments)
    # Finer cells for the moments, if the gap might close and what they leave out matters.
    allowed, known, total = budget.UNRESOLVED * tol, found.known.sum(), found.total.sum()
    if known < budget.REFINEMENT * tol and not total < max(known + allowed, budget.AMPLE * tol):
        unresolved = found.unresolved
        # That falls as the sixth power of the width for smooth kernels, and the fourth for atoms.
        for order in (6, 4) if model.summary.blur else (4,):
            parts = np.ceil(parts_needed(unresolved, allowed, order)).clip(1, None)
            fine = mesh.split(np.ceil(parts * min(1, _MOST_FINE_CELLS / parts.sum())).astype(int))
            found = residual(model, mesh, density, dual, Moments(fine.breaks))
            if found.unresolved.sum() < 1.5 * allowed:
                break
    dual = found.dual
    contact = dual.atoms @ density(dual.points) + abs(dual.mass * (1 - found.mass))
    return GapTerms(
        objective=model.beside_rows(density) - of_rows.log_likelihood,
        rows=of_rows.mismatch,
        contact=float(contact + max(np.sum(found.contact), 0)),
        point_masses=at_point_masses(density, dual, model, by_block(blocks, dual.rows)),
        sides=of_sides(density, dual, model.domain.sides),
        residual=found,
        exterior=exterior(model, mesh, found, tol, spacing),
        kernels=bounds.of_selection(dual.mass) + of_rows.errors,
    )


def parts_needed(squares: Floats, target: float, order: int = 4) -> Floats:
    """The fewest parts of each cell that bring the sum to `target`, if each falls by that order."""
    roots = squares ** (1 / (order + 1))
    return roots * (roots.sum() / target) ** (1 / order)
