"""Two ways to cross-validate a penalty."""

from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from deconv_cvx._input.laws import Atoms, gauss_rule
from deconv_cvx._input.rows import Rows
from deconv_cvx._model.basis import Basis
from deconv_cvx._model.likelihood import Likelihood, Tile
from deconv_cvx._tune.ladder import Ladder
from deconv_cvx._types import Floats

_FOLDS = 5
_ERROR_QUANTILES = 32
# One row's removal is a small step only while its leverage is; past this, count it as this.
_MOST_LEVERAGE = 0.8


class FiveFold:
    """Minus the five-fold held-out log-likelihood. Folds deal the sorted rows round-robin."""

    def __init__(self, ladder: Ladder) -> None:
        self.ladder = ladder
        problem, scale = ladder.problem, ladder.scale
        centres = np.nan_to_num(
            np.concatenate([rows.centres for rows in ladder.blocks]), nan=scale.centre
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
        sizes = np.concatenate(
            [
                np.ones(len(r)) if r.high is None else np.minimum(r.high - r.low, scale.spread)
                for r in ladder.blocks
            ]
        )
        wide = 3 * scale.spread
        self.floor = (
            sizes
            / (np.pi * wide * (1 + ((centres - scale.centre) / wide) ** 2))
            / max(scale.count, 2)
        )
        self.starts: list[Floats | None] = [None] * _FOLDS

    def __call__(self, lam: float) -> float:
        problem, score = self.ladder.problem, 0.0
        matrix = problem.likelihood.dense()
        for fold, held_out in enumerate(self.held_out):
            weights = problem.weights - held_out
            kept = weights > 1e-9 * problem.weights
            tile = Tile(slice(0, kept.sum()), slice(0, matrix.shape[1]), matrix[kept])
            likelihood = Likelihood((tile,), problem.likelihood.scales[kept], matrix.shape[1])
            training = replace(problem, likelihood=likelihood, weights=weights[kept])
            p = self.starts[fold] = self.ladder.solve(training, lam, self.starts[fold]).coefficients
            score -= held_out @ np.log(np.maximum(problem.densities(p), 0) + self.floor)
        return float(score)


class LeaveOneOut:
    """The leave-one-out loss, and the estimate's own variance.

    The likelihood barely sees the wiggles that the noise smooths away; the variance does. Both
    come from one fit, through the influence of each row on the coefficients.
    """

    def __init__(self, ladder: Ladder) -> None:
        self.ladder = ladder
        problem = ladder.problem
        self.rows = problem.likelihood.dense()
        self.constraints = ladder.positivity.matrix.toarray()
        self.roughness = (problem.curvature.T @ problem.curvature).toarray()
        self.products = _inner_products(problem.basis)
        self.start: Floats | None = None

    def __call__(self, lam: float) -> tuple[float, float]:
        """Minus the held-out log-likelihood, and spread · ∫ var f, which has no units."""
        problem = self.ladder.problem
        solution = self.ladder.solve(problem, lam, self.start)
        p = self.start = solution.coefficients
        c, t = problem.weights, self.rows @ p
        scores = self.rows / t[:, None]
        stiffness = solution.multipliers / np.maximum(self.constraints @ p, 1e-30)
        hessian = (
            2 * lam * self.roughness
            + (scores.T * c) @ scores
            + (self.constraints.T * stiffness) @ self.constraints
        )
        influence = _solve_keeping_mass(hessian, scores.T)

        leverage = np.minimum((scores.T * influence).sum(axis=0) * np.minimum(c, 1), _MOST_LEVERAGE)
        densities = problem.densities(p)
        cross_validation = np.maximum(c, 1) @ (leverage / (1 - leverage)) - c @ np.log(densities)
        shifts = np.hstack(
            [influence * np.sqrt(c), *self._error_sample_shifts(p, influence * (c / densities))]
        )
        variance = np.sum(shifts * (self.products @ shifts))
        return float(cross_validation), float(variance * self.ladder.scale.spread)

    def _error_sample_shifts(self, p: Floats, response: Floats) -> list[Floats]:
        """How the coefficients move as weight goes to each of some quantiles of an error sample."""
        spline = self.ladder.problem.basis.spline(p)
        shifts, done = [], 0
        for rows in self.ladder.blocks:
            if isinstance(rows.law, Atoms) and rows.law.draws:
                count = min(rows.law.draws, _ERROR_QUANTILES)
                t = _given_errors(spline, rows, rows.law.quantile((np.arange(count) + 0.5) / count))
                change = (t - t.mean(axis=1, keepdims=True)) / np.sqrt(count * rows.law.draws)
                shifts.append(response[:, done : done + len(rows)] @ change)
            done += len(rows)
        return shifts


def _given_errors(spline: BSpline, rows: Rows, errors: Floats) -> Floats:
    """Each row's likelihood if its error were known to be each of `errors`."""
    shift = np.outer(rows.scale, errors)
    if rows.high is None:
        return np.nan_to_num(spline(rows.low[:, None] - shift))
    cdf = spline.antiderivative()
    low, high = (
        cdf(np.clip(end[:, None] - shift, *spline.t[[0, -1]])) for end in (rows.low, rows.high)
    )
    return high - low


def _inner_products(basis: Basis) -> Floats:
    mesh, (nodes, weights) = basis.mesh, gauss_rule(4)
    values = basis.values((mesh.breaks[:-1] + np.outer(nodes, mesh.widths)).ravel())
    return (values.T @ (values * np.outer(weights, mesh.widths).reshape(-1, 1))).toarray()


def _solve_keeping_mass(hessian: Floats, forces: Floats) -> Floats:
    """The displacement under each force, among those that leave Σ p alone."""
    unit = 1 / np.sqrt(hessian.diagonal())[:, None]
    factor = linalg.cho_factor(
        hessian * unit * unit.T + 1e-12 * np.eye(len(unit)), check_finite=False
    )
    moves = unit * linalg.cho_solve(
        factor, unit * np.hstack([forces, np.ones_like(unit)]), check_finite=False
    )
    return moves[:, :-1] - np.outer(moves[:, -1], moves[:, :-1].sum(axis=0) / moves[:, -1].sum())
