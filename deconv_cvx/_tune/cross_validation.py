"""Two ways to cross-validate a penalty."""

from dataclasses import replace

import numpy as np

from deconv_cvx._model.likelihood import Likelihood, Tile
from deconv_cvx._solve.steps import flexibility
from deconv_cvx._tune.ladder import Ladder
from deconv_cvx._types import Floats

_FOLDS = 5
# One row's removal is a small step only while its leverage is; past this, count it as this.
_MOST_LEVERAGE = 0.8


class FiveFold:
    """Minus the five-fold held-out log-likelihood. Folds deal the sorted rows round-robin."""

    def __init__(self, ladder: Ladder) -> None:
        self.ladder = ladder
        problem, summary = ladder.problem, ladder.summary
        centres = np.nan_to_num(
            np.concatenate([rows.centres for rows in problem.model.blocks]), nan=summary.centre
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
        sizes = np.concatenate([rows.area(summary.spread) for rows in problem.model.blocks])
        wide = 3 * summary.spread
        self.floor = (
            sizes
            / (np.pi * wide * (1 + ((centres - summary.centre) / wide) ** 2))
            / max(summary.count, 2)
        )
        self.starts: list[Floats | None] = [None] * _FOLDS

    def __call__(self, lam: float) -> float:
        problem, score = self.ladder.problem, 0.0
        matrix = problem.likelihood.dense()
        for fold, held_out in enumerate(self.held_out):
            weights = problem.weights - held_out
            kept = weights > 1e-9 * problem.weights
            whole, splines = problem.likelihood, problem.basis.splines
            tile = Tile(slice(0, kept.sum()), slice(0, splines), matrix[kept, :splines])
            likelihood = Likelihood((tile,), whole.norms[kept], whole.size, whole.border[kept])
            training = replace(problem.at(lam), likelihood=likelihood, weights=weights[kept])
            p = self.starts[fold] = self.ladder.solve(training, self.starts[fold]).coefficients
            score -= held_out @ np.log(np.maximum(problem.densities(p), 0) + self.floor)
        return float(score)


class LeaveOneOut:
    """Minus the leave-one-out log-likelihood, by one Newton step for each row left out."""

    def __init__(self, ladder: Ladder) -> None:
        self.ladder = ladder
        self.rows = ladder.problem.likelihood.dense()
        self.start: Floats | None = None

    def __call__(self, lam: float) -> float:
        problem = self.ladder.problem.at(lam)
        solution = self.ladder.solve(problem, self.start)
        p = self.start = solution.coefficients
        c, pulls = problem.weights, self.rows.T / (self.rows @ p)
        # Each row's pull on its own likelihood.
        leverage = flexibility(problem, self.ladder.positivity, solution)(pulls)
        leverage = np.clip(leverage * np.minimum(c, 1), 0, _MOST_LEVERAGE)
        optimism = np.maximum(c, 1) @ (leverage / (1 - leverage))
        return float(optimism - c @ np.log(problem.densities(p).clip(1e-300)))
