"""Choose λ by cross-validation, from quick fits along a path of penalties."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deconv_cvx._kernels.base import Blocks, Kernel
from deconv_cvx._model.mesh import first_mesh
from deconv_cvx._model.model import Model
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Likelihood, Problem, Tile, assemble, log_likelihood
from deconv_cvx._model.summary import Summary
from deconv_cvx._refine.exchange import dense_points
from deconv_cvx._solve.newton import Newton, inverse_curvature
from deconv_cvx._solve.solution import Solution

# The path's matrix is dense, so more cells would cost more than the fit itself.
_MOST_PATH_CELLS = 600
# Among fewer rows than this, none is an outlier.
_FEW = 20
# Scores differ by whole units, so the first duality gap is ample. Plain five-fold ones can be flat.
_ACCURACY, _FOLD_ACCURACY = 1e-2, 1e-3
# A row is isolated if less than this share of the data, or no other row, is within two spreads.
_COMPANY = 1 / 200
# As in the paper.
_FOLDS = 5
# One row's removal is a small step only while its leverage is; past this, count it as this.
_MOST_LEVERAGE = 0.8
# A plainly smooth density is a mixture of so many bells, half a spread wide, after so many sweeps.
_BELLS, _SWEEPS = 9, 30


@dataclass(frozen=True)
class Constants:
    """With g = log₁₀(λ / spread⁵) and size = log₁₀(n / 100), the score of g is

        trust · held-out loss + pull · (g - centre)².

    The likelihood barely sees the wiggles that the noise smooths away, so its minimum is flat
    and erratic. The pull moves the minimum to where the loss starts to climb, which is well
    determined but too smooth; `shift` then steps back. The methods also take arrays.

    `examples/benchmarks/tune_selection.py` found these by minimising the integrated squared error
    on random mixtures, among which is none of the paper's truths or the Marron-Wand densities.
    """

    pull: float = 0.9
    centre_at_100: float = 3.33
    centre_per_size: float = 0.22
    shift_at_100: float = -1.0
    shift_per_size: float = 0.23
    shift_per_noise: float = -0.55
    log_rows_per_error: float = 2.03

    def score(self, g: Any, loss: Any, count: Any, rows_per_error: Any) -> Any:
        centre = self.centre_at_100 + self.centre_per_size * np.log10(count / 100)
        return self.trust(rows_per_error) * loss + self.pull * (g - centre) ** 2

    def trust(self, rows_per_error: Any) -> Any:
        """Against a much smaller error sample, a better likelihood mostly fits its flaws."""
        return 1 / (1 + rows_per_error / 10**self.log_rows_per_error)

    def shift(self, count: Any, noise_share: Any) -> Any:
        """`noise_share` is the noise's width over the data's spread."""
        size = np.log10(count / 100)
        share = np.minimum(noise_share, 1)
        return self.shift_at_100 + self.shift_per_size * size + self.shift_per_noise * share


class PenaltyPath:
    """Fits on one matrix of binned rows, each of which starts from the last.

    It resolves penalties from `lowest`, if the limit on cells allows, up to `highest`.
    """

    def __init__(self, model: Model, lowest: float, highest: float) -> None:
        summary = model.summary
        # Without noise, the fit smooths like a kernel of width (2 λ f / n)^¼.
        weight = model.typical_weight
        felt = lowest * weight / model.selection.typical**2
        bandwidth = (0.8 * felt / (summary.spread * summary.informative_count)) ** 0.25
        spacing = 1.3 * bandwidth
        spacing = min(spacing, summary.spread / 4, np.ptp(model.domain.limits) / 12)
        bulk = _bulk(model.blocks, summary)
        self.lowest = lowest
        # Smooth noise hides so small a move of a row.
        hidden = summary.blur / 25
        weighted = len(model.penalty.breaks) > 0  # whose steps are knots at any spacing
        while True:
            binned = replace(model, blocks=bulk, lam=highest / 30).pooled(max(spacing / 3, hidden))
            mesh = first_mesh(binned, spacing / weight**0.2)
            cells = mesh.inside.sum() - mesh.corners.sum() * weighted
            if cells <= _MOST_PATH_CELLS or spacing > summary.spread:
                break
            spacing = spacing * 1.5
            self.lowest = self.lowest * 1.5**4
        self.problem = assemble(binned, mesh)
        self.positivity = Positivity.at_points(self.problem.basis, dense_points(mesh.breaks, 1))
        self._rows = self.problem.likelihood.dense()
        self.last = dict[int | None, Solution]()

    def leave_one_out(self, lam: float) -> float:
        """Minus the held-out log-likelihood, by one Newton step for each row left out."""
        problem = self.problem.at(lam)
        solution = self._solve(problem)
        c = problem.weights
        pulls = self._rows.T / (self._rows @ solution.coefficients)
        # Each row's pull on its own likelihood.
        leverage = inverse_curvature(problem, self.positivity, solution)(pulls)
        leverage = np.clip(leverage * np.minimum(c, 1), 0, _MOST_LEVERAGE)
        optimism = np.maximum(c, 1) @ (leverage / (1 - leverage))
        return float(optimism - c @ np.log(problem.densities(solution.coefficients).clip(1e-300)))

    def five_fold(self, lam: float) -> float:
        """Minus the held-out log-likelihood. Folds deal the sorted rows round-robin."""
        problem, summary, score = self.problem.at(lam), self.problem.model.summary, 0.0
        whole, basis = problem.likelihood, problem.basis
        centres = np.concatenate([rows.outline.centres for rows in problem.model.blocks])
        order = np.argsort(np.nan_to_num(centres, nan=summary.centre), kind="stable")
        ends = np.append(0, problem.weights[order].cumsum())
        hand = min(1, ends[-1] / (2 * _FOLDS))  # small weights are dealt in small units
        ends /= hand
        dealt = ends // _FOLDS + np.clip(ends % _FOLDS - np.arange(_FOLDS)[:, None], 0, 1)
        # A held-out outlier has density zero, so each density is mixed with 1/n of a wide Cauchy.
        wide = 3 * summary.spread
        z = (basis.sites - summary.centre) / wide
        cauchy = basis.of_heights(1 / (np.pi * wide * (1 + z**2)) / max(summary.count, 2))
        floor = problem.densities(np.pad(cauchy, (0, basis.size - basis.splines))) + 1e-300
        for fold, held_out in enumerate(np.diff(dealt)[:, np.argsort(order)] * hand):
            weights = problem.weights - held_out
            kept = weights > 1e-9 * problem.weights
            rows = self._rows[kept, : basis.splines]
            tile = Tile(slice(0, len(rows)), slice(0, basis.splines), rows)
            likelihood = Likelihood((tile,), whole.norms[kept], whole.size, whole.border[kept])
            training = replace(problem, likelihood=likelihood, weights=weights[kept])
            p = self._solve(training, fold).coefficients
            score -= float(held_out @ np.log(np.maximum(problem.densities(p), 0) + floor))
        return score

    def shortfall(self, lam: float) -> float:
        """What the log-likelihood gains from mixing the fit with a few wide bells, by EM."""
        problem, summary = self.problem.at(lam), self.problem.model.summary
        basis, c = problem.basis, problem.weights
        z = (basis.sites - summary.quantile(np.linspace(0, 1, _BELLS))[:, None]) / summary.spread
        heights = np.exp(-2 * z**2) + 1e-200
        bells = np.array([basis.of_heights(each) for each in heights])
        bells = np.pad(bells, ((0, 0), (0, basis.size - basis.splines)))
        parts = np.vstack([self._solve(problem).coefficients, bells])
        rows = self._rows @ parts.T / (parts @ basis.mass)
        if not (rows[:, 0] > 0).all():  # the solve stalled, which says nothing about λ
            return 0.0
        shares = np.full(len(parts), 1 / len(parts))
        for _ in range(_SWEEPS):
            shares *= c / (rows @ shares) @ rows / c.sum()
        return log_likelihood(c, rows @ shares) - log_likelihood(c, rows[:, 0])

    def _solve(self, problem: Problem, fold: int | None = None) -> Solution:
        newton = Newton(_ACCURACY if fold is None else _FOLD_ACCURACY)
        last = self.last.get(fold)
        if last:
            # Folds go down to rough fits, whose zeros move so far that old multipliers mislead.
            duals = last.multipliers if fold is None else None
            newton = replace(newton, start=last.coefficients, duals=duals)
        self.last[fold] = solution = newton.solve(problem, self.positivity)
        return solution


def _bulk(blocks: Blocks, summary: Summary) -> Blocks:
    """Leave out isolated rows. They hold almost no mass, but would need most of the knots."""
    if summary.count < _FEW:
        return blocks
    reach = 2 * summary.scale
    enough = max(2, _COMPANY * summary.informative_count)
    cumulative = np.append(0, summary.weights.cumsum())

    def in_company(rows: Kernel) -> Kernel:
        centres = rows.outline.centres
        before, after = (
            np.searchsorted(summary.values, centres + side) for side in (-reach, reach)
        )
        kept = cumulative[after] - cumulative[before] >= enough
        kept |= ~summary.informative(rows) | (rows.outline.high - rows.outline.low > reach)
        return rows if kept.all() else rows[kept]

    bulk = tuple(rows for rows in map(in_company, blocks) if len(rows))
    count = sum(rows.weight.sum() for rows in bulk)
    return bulk if count > 0.75 * summary.count else blocks
