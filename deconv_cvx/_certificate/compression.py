"""Solve on a few thousand rows, and prove the result for millions.

Multipliers found for the nodes of each bin are spread over its exact rows. Shifts of one kernel
then need only a sum over the rows. Any others are put through the whole certificate once, by way
of patches if they are smooth.
"""

from dataclasses import dataclass, replace

import numpy as np

from deconv_cvx._certificate import budget
from deconv_cvx._certificate.bound import GapTerms, RowTerms, at_point_masses, mismatch, terms_of
from deconv_cvx._certificate.dual import Dual
from deconv_cvx._certificate.errors import ErrorBounds, ErrorTerm
from deconv_cvx._certificate.patched import stand_ins
from deconv_cvx._kernels.additive import is_convolution
from deconv_cvx._kernels.base import Blocks, by_block
from deconv_cvx._kernels.compression import Binned, convolved, gauss_bins
from deconv_cvx._kernels.patches import smooth_rows
from deconv_cvx._model.model import Model
from deconv_cvx._model.problem import Problem
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._types import Floats

# The squared error norm of the rule on a unit bin of unit mass, for evenly spread rows.
_GAUSS_ERROR = 1.7e-4
# The outermost bins have about so many rows beyond them.
_FEW = 20


@dataclass(frozen=True, eq=False)
class Compression:
    kept: Blocks
    binned: tuple[Binned, ...]
    width: float

    @property
    def blocks(self) -> Blocks:
        return (*self.kept, *(part.nodes for part in self.binned))


def bin_widths(model: Model, tol: float) -> tuple[float, float]:
    """The `finest` and the `widest`, which should cost their share. The proof finds their cost."""
    summary, lam, widest = model.summary, model.least_lam, model.summary.spread / 32
    if _has_patches(model, model.blocks):
        lam = max(_lam_felt_by_bins(model), lam)
        widest = np.clip(summary.blur / 5, widest, widest * (lam / model.least_lam) ** (1 / 6))
    allowed = budget.COMPRESSION * tol * 4 * lam
    # Bins cost this times their width to the fourth, if the rows fill about ten spreads.
    cost = 10 * summary.spread * _GAUSS_ERROR * summary.count**2
    return float((allowed / cost) ** 0.25), widest


def _lam_felt_by_bins(model: Model) -> float:
    """A bin's error is greatest where rows are sparse, and matters least where ρ is stiff."""
    summary = model.summary
    beyond = np.geomspace(min(_FEW / summary.count, 0.5), 0.5, 12)
    x = summary.quantile([beyond, 1 - beyond]).ravel()
    # The noise spreads the error, which is then weighed by 1 / ρ.
    around = x + summary.blur * np.linspace(-1, 1, 101)[:, None]
    stiffness = 1 / np.mean(1 / model.penalty(around), axis=0)
    return model.lam * float(np.min(stiffness.reshape(2, -1) * beyond / beyond[0]))


def compress(model: Model, finest: float, widest: float) -> Compression:
    """Replace each crowded bin by its nodes."""
    points, free = model.domain.points, any(model.domain.free)
    parts = [gauss_bins(rows, finest, widest, points, free) for rows in model.blocks]
    kept = tuple(rows for rows, _ in parts if len(rows))
    return Compression(kept, tuple(part for _, part in parts if part), min(finest, widest))


def _is_quick(model: Model, blocks: Blocks) -> bool:
    """Whether a sum over the rows proves their bins, as it does for shifts of one kernel."""
    return not any(model.domain.free) and all(map(is_convolution, blocks))


def _has_patches(model: Model, blocks: Blocks) -> bool:
    return not _is_quick(model, blocks) and all(smooth_rows(rows).any() for rows in blocks)


def visits_every_pair(model: Model, compression: Compression) -> bool:
    """Whether the proof must visit every pair of exact row and knot."""
    blocks = tuple(part.rows for part in compression.binned)
    return bool(blocks) and not (_is_quick(model, blocks) or _has_patches(model, blocks))


def proved(
    compression: Compression,
    problem: Problem,
    coefficients: Floats,
    dual: Dual,
    terms: GapTerms,
    tol: float,
    spacing: float,
) -> GapTerms:
    """The gap on the exact rows, from the `terms` of a `problem` on the compressed ones."""
    parts = compression.binned
    if not parts:
        return terms
    model = problem.model
    density = problem.basis.pieces(coefficients)
    t = problem.densities(coefficients)
    if _is_quick(model, tuple(part.rows for part in parts)):
        return _lifted(model, compression, terms, dual, density, t)
    # Each exact row takes the w t / c of its bin's nodes.
    own = [ratio for _, ratio in by_block(model.blocks, dual.rows * t / problem.weights)]
    for k, part in enumerate(parts, len(compression.kept)):
        own[k] = np.repeat(own[k].reshape(len(part.sizes), -1).mean(axis=1), part.sizes)
    model = model.with_rows((*compression.kept, *(p.rows for p in parts)))
    bounds, allowed = ErrorBounds(model, density), budget.PATCHES * tol / model.summary.count
    found = [
        each
        for rows, ratios in zip(model.blocks, own, strict=True)
        for each in stand_ins(rows, ratios, bounds, problem.moments, allowed * rows.weight.sum())
    ]
    blocks, multipliers, of_rows = zip(*found, strict=True)
    total = sum(of_rows, RowTerms())
    if not np.isfinite(total.log_likelihood):
        return replace(terms, objective=np.inf)
    dual = replace(dual, rows=np.concatenate(multipliers))
    bounds = ErrorBounds(model.with_rows(blocks), density)
    return terms_of(bounds, problem.basis.mesh, total, dual, tol, spacing, problem.moments)


def _lifted(
    model: Model, bins: Compression, terms: GapTerms, dual: Dual, density: Piecewise, t: Floats
) -> GapTerms:
    """Turn a bound for the compressed rows, whose likelihoods are `t`, into one for all."""
    objective = model.beside_rows(density)
    bounds = ErrorBounds(model, density)
    kernels, weighted, rows_term, slack, norm = bounds.of_selection(dual.mass), [], 0.0, 0.0, 0.0
    width = max(2 * bins.width, float(np.median(density.widths)))
    parts = (None,) * len(bins.kept) + bins.binned
    each = zip(parts, by_block(bins.blocks, dual.rows), by_block(bins.blocks, t), strict=True)
    for part, (rows, w), (_, t) in each:
        error: Floats = np.zeros(len(rows))
        if part:
            rows, nodes, w = part.rows, w, part.spread(w)
            t, error = convolved(density, rows, width)
            norm += part.difference_norm(w, nodes) / (2 * model.least_lam**0.5)
        ratios = w * t / rows.weight
        with np.errstate(divide="ignore", invalid="ignore"):
            objective -= float(np.sum(rows.weight * np.log(t)))
            # The error moves the objective once, and the mismatch by its slope.
            slack += np.sum(
                rows.weight * error / (t - error) * (1 + np.abs(ratios - 1) + error / t)
            )
        kernels += bounds.of_rows(rows, t - error, w)
        rows_term += mismatch(rows.weight, ratios)
        weighted.append((rows, w))
    masses = at_point_masses(density, dual, model, weighted)
    terms = replace(terms, objective=objective, rows=rows_term, point_masses=masses)
    return replace(terms, kernels=kernels, compression=ErrorTerm(slack, 0, norm))
