"""A lower bound on J over all admissible densities, from any multipliers.

docs/certificate.md derives the terms.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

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
from deconv_cvx._model.penalty import roughness_of
from deconv_cvx._model.problem import Moments, Problem, log_likelihood
from deconv_cvx._model.selection import SelectionFunction
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._types import Floats

_MOST_FINE_CELLS = 1_000_000


@dataclass(frozen=True, eq=False)
class Effort:
    """The cells on which moments are taken, and the finest stretches of the exterior."""

    cells: Mesh
    spacing: float
    moments: Moments


@dataclass(frozen=True, eq=False)
class GapTerms:
    """The gap of one density, term by term, in the units of J."""

    least_lam: float
    objective: float
    rows: float
    contact: float
    point_masses: float
    kernels: ErrorTerm
    allowance: float
    cells: Floats
    resolved_cells: Floats
    exterior: Exterior
    in_spline_space: float
    effort: Effort
    compression: float = 0.0

    @property
    def norm(self) -> float:
        """∫ (v - 2λρf'')² / 4λρ over the whole domain."""
        return float(self.cells.sum() + self.exterior.squares.sum())

    @property
    def gap(self) -> float:
        return self._or_infinity(self.norm)

    @property
    def spline_gap(self) -> float:
        return self._or_infinity(min(self.in_spline_space, self.norm))

    @property
    def kernel_gap(self) -> float:
        """The part of the gap that the kernels' own errors make, which no knots can close."""
        return (
            self.kernels.candidate
            + self.kernels.competitors
            + self.kernels.norm**2 / 4 / self.least_lam
        )

    @property
    def lower_bound(self) -> LowerBound:
        if not np.isfinite(self.objective):
            return LowerBound(-np.inf, -np.inf)
        return LowerBound(
            self.objective - self.gap, self.objective - self.spline_gap, self.kernel_gap
        )

    def _or_infinity(self, norm: float) -> float:
        norm = (
            norm**0.5 + self.compression**0.5 + self.kernels.norm / 2 / self.least_lam**0.5
        ) ** 2
        charged = self.kernels.candidate + self.kernels.competitors + self.allowance
        charged += self.exterior.premium
        gap = self.rows + self.contact + self.point_masses + charged + norm
        return float(gap) if np.isfinite(gap + self.objective) else np.inf


def mismatch(weights: Floats, ratios: Floats) -> float:
    """Σ c (x - 1 - log x) for x = w t / c: zero when the multipliers suit the density."""
    if not (ratios > 0).all():
        return np.inf
    return float(np.sum(weights * (ratios - 1 - np.log(ratios))))


def at_point_masses(
    density: Piecewise,
    nu: float,
    selection: SelectionFunction,
    weighted: Iterable[tuple[Kernel, Floats]],
) -> float:
    """Σ m (ν S - Σ w k) at the masses, plus what a rival gains where that slack is negative."""
    if not density.point_masses:
        return 0.0
    places, masses = np.array(density.point_masses).T
    chances = selection(places)
    slack = nu * chances - sum(rows.at(places[:, None]) @ w for rows, w in weighted)
    return float(masses @ slack - min(np.min(slack / chances), 0))


def gap_terms(
    problem: Problem, coefficients: Floats, dual: Dual, tol: float, spacing: float
) -> GapTerms:
    """Bound the gap of one spline. `tol` and `spacing` only steer the effort."""
    mesh, t = problem.basis.mesh, problem.densities(coefficients)
    density = problem.basis.pieces(coefficients)
    effort = Effort(mesh, spacing, problem.moments)
    return terms_of(problem.model, mesh, density, t, dual, tol, effort)


def terms_of(
    model: Model, mesh: Mesh, density: Piecewise, t: Floats, dual: Dual, tol: float, effort: Effort
) -> GapTerms:
    """The same for a spline on `mesh` whose rows have the likelihoods `t`."""
    dual = dual.admissible(mesh, model.domain.mode)
    blocks, unit = model.blocks, 4 * model.lam

    found = residual(model, mesh, effort.cells, density, dual, effort.moments)
    if effort.cells is mesh and (fine := _finer(found, mesh, unit * tol)) is not mesh:
        effort = Effort(fine, effort.spacing, Moments(fine.breaks))
        found = residual(model, mesh, fine, density, dual, effort.moments)
    allowed = allowed_outside(mesh, unit * tol)
    premium = budget.PREMIUM * tol
    outside = exterior(blocks, mesh, found, allowed, effort.spacing, premium, model.selection)

    dual, weights = found.dual, row_weights(blocks)
    objective = model.lam * roughness_of(density, model.penalty) - log_likelihood(weights, t)
    bounds = ErrorBounds(model, density)
    kernels = bounds.of_selection(dual.mass)
    for (rows, own), (_, w) in zip(by_block(blocks, t), by_block(blocks, dual.rows), strict=True):
        kernels += bounds.of_rows(rows, own, w)
    # More knots also shrink what a shape's slack adds, so it steers them too.
    moved, rising = max(float(np.sum(found.contact)), 0), np.maximum(found.contact, 0)
    return GapTerms(
        least_lam=model.least_lam,
        objective=objective,
        rows=mismatch(weights, dual.rows * t / weights),
        contact=float(dual.atoms @ density(dual.points) + abs(dual.mass * (1 - found.mass)))
        + moved,
        point_masses=at_point_masses(
            density, dual.mass, model.selection, by_block(blocks, dual.rows)
        ),
        kernels=kernels,
        allowance=1e-15 * abs(objective),
        cells=found.total / unit,
        resolved_cells=found.known / unit + rising * moved / (np.sum(rising) or 1),
        exterior=replace(outside, squares=outside.squares / unit),
        in_spline_space=found.in_spline_space / unit,
        effort=effort,
    )


def allowed_outside(mesh: Mesh, tol: float) -> float:
    """The share of the tolerance that one exterior stretch may take."""
    return tol * budget.EXTERIOR_STRETCH / (1 + len(mesh.island_ends[0]) / 5)


def parts_needed(squares: Floats, target: float) -> Floats:
    """The fewest parts of each cell that bring the sum to `target`, if each falls as parts⁻⁴."""
    roots = squares**0.2
    return roots * (roots.sum() / target) ** 0.25


def _finer(found: Residual, mesh: Mesh, allowed: float) -> Mesh:
    """Finer cells for the moments, if the gap might close and what they leave out matters."""
    if not found.known.sum() < budget.REFINEMENT * allowed:
        return mesh
    if (found.total - found.known).sum() < budget.UNRESOLVED * allowed:
        return mesh
    parts = np.ceil(parts_needed(found.unresolved, budget.UNRESOLVED * allowed)).clip(1, None)
    return mesh.split(np.ceil(parts * min(1, _MOST_FINE_CELLS / parts.sum())).astype(int))
