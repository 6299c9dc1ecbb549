"""Choose λ by cross-validation, from quick fits along a path of penalties."""

from dataclasses import replace

import numpy as np

from deconv_cvx._kernels.base import Blocks, Kernel
from deconv_cvx._model.mesh import first_mesh
from deconv_cvx._model.model import Model
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Likelihood, Problem, Tile, assemble
from deconv_cvx._model.summary import Summary
from deconv_cvx._refine.exchange import dense_points
from deconv_cvx._solve.newton import Newton, flexibility
from deconv_cvx._solve.solution import Solution
from deconv_cvx._types import Floats

_MOST_PATH_CELLS = 600
_FEW = 20
# Scores differ by whole units, so this duality gap is ample.
_ACCURACY = 1e-2
# A row is isolated if less than this share of the data, or no other row, is within two spreads.
_COMPANY = 1 / 200
_FOLDS = 5
# One row's removal is a small step only while its leverage is; past this, count it as this.
_MOST_LEVERAGE = 0.8


class PenaltyPath:
    """Resolves penalties from `lowest`, if the limit on cells allows, up to `highest`."""

    def __init__(self, model: Model, lowest: float, highest: float) -> None:
        summary = self.summary = model.summary
        # Without noise, the fit smooths like a kernel of width (2 λ f / n)^¼.
        weight = model.typical_weight
        felt = lowest * weight / model.selection.typical**2
        spacing = 1.3 * (0.8 * felt / (summary.spread * summary.informative_count)) ** 0.25
        spacing = min(spacing, summary.spread / 4, np.ptp(model.domain.limits) / 12)
        bulk = _bulk(model.blocks, summary)
        self.lowest = lowest
        # Smooth noise hides so small a move of a row.
        hidden = summary.blur / 25
        weighted = len(model.penalty.breaks) > 0  # whose steps are knots at any spacing
        while True:
            binned = replace(model, blocks=bulk, lam=highest / 30).pooled(max(spacing / 3, hidden))
            mesh = first_mesh(binned, spacing / weight**0.2)
            if (
                mesh.inside.sum() - mesh.corners.sum() * weighted <= _MOST_PATH_CELLS
                or spacing > summary.spread
            ):
                break
            spacing, self.lowest = spacing * 1.5, self.lowest * 1.5**4
        self.problem = assemble(binned, mesh)
        self.positivity = Positivity.at_points(self.problem.basis, dense_points(mesh.breaks, 1))

    def solve(self, problem: Problem, start: Floats | None) -> Solution:
        return Newton(_ACCURACY, start=start).solve(problem, self.positivity)


def _bulk(blocks: Blocks, summary: Summary) -> Blocks:
    """Leave out isolated rows. They hold almost no mass, but would need most of the knots."""
    if summary.count < _FEW:
        return blocks
    reach = 2 * summary.scale
    cumulative = np.append(0, summary.weights.cumsum())

    def in_company(rows: Kernel) -> Kernel:
        centres = rows.outline.centres
        before, after = (
            np.searchsorted(summary.values, centres + side) for side in (-reach, reach)
        )
        kept = cumulative[after] - cumulative[before] >= max(
            2, _COMPANY * summary.informative_count
        )
        kept |= ~summary.informative(rows) | (rows.outline.high - rows.outline.low > reach)
        return rows if kept.all() else rows[kept]

    bulk = tuple(rows for rows in map(in_company, blocks) if len(rows))
    return bulk if sum(rows.weight.sum() for rows in bulk) > 0.75 * summary.count else blocks


class FiveFold:
    """Minus the five-fold held-out log-likelihood. Folds deal the sorted rows round-robin."""

    def __init__(self, path: PenaltyPath) -> None:
        self.path = path
        problem, summary = path.problem, path.summary
        centres = np.nan_to_num(
            np.concatenate([rows.outline.centres for rows in problem.model.blocks]),
            nan=summary.centre,
        )
        order = np.argsort(centres, kind="stable")
        ends = np.append(0, problem.weights[order].cumsum())
        hand = min(1, ends[-1] / (2 * _FOLDS))  # small weights are dealt in smaller units
        dealt = ends / hand // _FOLDS + np.clip(
            ends / hand % _FOLDS - np.arange(_FOLDS)[:, None], 0, 1
        )
        self.held_out = np.empty((_FOLDS, len(order)))
        self.held_out[:, order] = np.diff(dealt) * hand
        # A held-out outlier has density zero, so each density is mixed with 1/n of a wide Cauchy.
        z = (problem.basis.sites - summary.centre) / (wide := 3 * summary.spread)
        cauchy = problem.basis.of_heights(1 / (np.pi * wide * (1 + z**2)) / max(summary.count, 2))
        self.floor = problem.densities(np.pad(cauchy, (0, len(problem.model.domain.points))))
        self.starts: list[Floats | None] = [None] * _FOLDS

    def __call__(self, lam: float) -> float:
        problem, score = self.path.problem, 0.0
        matrix = problem.likelihood.dense()
        for fold, held_out in enumerate(self.held_out):
            weights = problem.weights - held_out
            kept = weights > 1e-9 * problem.weights
            whole, splines = problem.likelihood, problem.basis.splines
            tile = Tile(slice(0, kept.sum()), slice(0, splines), matrix[kept, :splines])
            likelihood = Likelihood((tile,), whole.norms[kept], whole.size, whole.border[kept])
            training = replace(problem.at(lam), likelihood=likelihood, weights=weights[kept])
            p = self.starts[fold] = self.path.solve(training, self.starts[fold]).coefficients
            score -= float(held_out @ np.log(np.maximum(problem.densities(p), 0) + self.floor))
        return score


class LeaveOneOut:
    """Minus the leave-one-out log-likelihood, by one Newton step for each row left out."""

    def __init__(self, path: PenaltyPath) -> None:
        self.path = path
        self.rows = path.problem.likelihood.dense()
        self.start: Floats | None = None

    def __call__(self, lam: float) -> float:
        problem = self.path.problem.at(lam)
        solution = self.path.solve(problem, self.start)
        p = self.start = solution.coefficients
        c, pulls = problem.weights, self.rows.T / (self.rows @ p)
        # Each row's pull on its own likelihood.
        leverage = flexibility(problem, self.path.positivity, solution)(pulls)
        leverage = np.clip(leverage * np.minimum(c, 1), 0, _MOST_LEVERAGE)
        optimism = np.maximum(c, 1) @ (leverage / (1 - leverage))
        return float(optimism - c @ np.log(problem.densities(p).clip(1e-300)))
