"""When rows differ in their chances of being recorded, move the tangent until it touches the fit.

Each solve lowers the true J, as the tangent lies above it. That alone can take hundreds of solves,
so the steps are extrapolated (Anderson's method) for as long as J falls.
"""

from dataclasses import replace

import numpy as np

from deconv_cvx._model.mesh import first_mesh
from deconv_cvx._model.model import Model
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Problem, integrals
from deconv_cvx._model.selection import tangent_weights
from deconv_cvx._parallel import Tick, silent
from deconv_cvx._refine.estimate import WarmStart, binned, compressed, reachable
from deconv_cvx._refine.loop import refine
from deconv_cvx._solve.newton import Newton
from deconv_cvx._solve.solution import Solution
from deconv_cvx._types import Floats

_MOST_SOLVES, _MEMORY, _MOST_MESHES = 60, 6, 6
# No chance is extrapolated by more than this in its logarithm.
_LONGEST = 1.5
_FEW = 1000


class Majoriser:
    """`chances` has a row for each ∫ h Sⱼ, on the problem's knots."""

    def __init__(self, problem: Problem) -> None:
        selection, basis = problem.model.selection, problem.basis
        self.shares, self.chances = selection.shares, basis.mass[None]
        if selection.varies:
            self.chances = np.zeros((len(selection.shares), basis.size))
            for rows, owners in zip(selection.blocks, selection.owners, strict=True):
                np.add.at(self.chances, owners, integrals(rows, basis, problem.moments))

    def solve(
        self, problem: Problem, positivity: Positivity, accuracy: float, start: Floats | None
    ) -> tuple[Problem, Solution]:
        """The last tangent problem, and its solution."""
        if len(self.shares) == 1:
            return problem, Newton(accuracy, start=start).solve(problem, positivity)
        newton, root = Newton(accuracy / 30), np.sqrt(self.shares * problem.weights.sum() / 2)
        start = newton.solve(problem, positivity).coefficients if start is None else start
        logs, least, steps = self._logs(start), np.inf, list[Floats]()
        for _ in range(_MOST_SOLVES):
            mass = tangent_weights(self.shares, np.exp(logs)) @ self.chances
            trial = replace(problem, basis=problem.basis.with_mass(mass))
            solution = replace(newton, start=start / (mass @ start)).solve(trial, positivity)
            value = self._value(problem, solution.coefficients)
            if steps and not value <= least + accuracy / 10:
                if len(steps) == 1:  # even a plain step failed, so only the solver's error is left
                    break
                logs, steps = steps[-1][0], steps[-1:]
                continue
            best, least, start = (trial, solution), value, solution.coefficients
            steps = [
                *steps[-_MEMORY:],
                np.array([found := self._logs(start), (found - logs) * root]),
            ]
            before, logs = logs, _extrapolated(np.array(steps))
            # A lone step does not show how much further the next ones would go.
            if np.sum(((logs - before) * root) ** 2) < accuracy / (1 if len(steps) > 2 else 100):
                break
        return best

    def _logs(self, p: Floats) -> Floats:
        logs = np.log((self.chances @ p).clip(1e-150))
        return logs - self.shares @ logs

    def _value(self, problem: Problem, p: Floats) -> float:
        """The true J, with any tilt."""
        p = p / np.exp(self.shares @ np.log((self.chances @ p).clip(1e-150)))
        return problem.objective(p) + (0.0 if problem.tilt is None else float(problem.tilt @ p))


def _extrapolated(steps: Floats) -> Floats:
    """The mixture of the last results whose changes cancel best."""
    found, changes = steps[:, 0], steps[:, 1]
    mixture = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1], rcond=1e-8)[0]
    further = -mixture @ np.diff(found, axis=0)
    return found[-1] + further * _LONGEST / max(np.abs(further).max(), _LONGEST)


def touching(
    model: Model,
    tol: float,
    tick: Tick = silent,
    warm: WarmStart | None = None,
    roughly: bool = False,
) -> tuple[Model, WarmStart | None]:
    """The model with its tangent at its own optimum, and a warm start there."""
    if not model.selection.varies:
        return model, warm
    tol = reachable(tol, model)
    exact = compressed(model, tol)
    for _ in range(1 if roughly else _MOST_MESHES):
        if first := warm is None:
            few = replace(binned(model), selection=model.selection.sampled(_FEW))
            best = refine(few, first_mesh(few), tol, max_rounds=2, tick=tick)
        else:
            rows = model.with_rows(exact)
            best = refine(rows, warm.mesh, tol, guess=warm.density, first_gap=1, tick=tick)
        tangents, accuracy = Majoriser(best.problem), tol if first else tol / 300
        problem, solution = tangents.solve(
            best.problem, best.positivity, accuracy, best.coefficients
        )
        p = solution.coefficients
        warm = WarmStart(problem.basis.mesh, problem.basis.pieces(p))
        chances = model.selection.chances(warm.density) if first else tangents.chances @ p
        model = replace(model, selection=model.selection.tangent(chances))
        # The knots suited the old tangent, and suit the new one if it is near.
        if not first and best.terms.objective - problem.objective(p) < 30 * tol:
            break
    return model, warm


def drift(model: Model, chances: Floats, penalty: float) -> float:
    """A bound on how far a fit's true J is from its J under the model's tangent."""
    if not model.selection.varies:
        return 0.0
    size = np.exp(model.selection.shares @ np.log(chances.clip(1e-150)))
    return float(model.summary.count * abs(np.log(size)) + penalty * abs(size**-2 - 1))
