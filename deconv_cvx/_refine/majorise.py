"""Majorise-minimise, for rows that differ in their probabilities of being recorded.

The concave term of J lies below its tangent, so a solve with the tangent in its place lowers J,
provided that twice the penalty is at most n. Past that it can overshoot, and the step is halved.
Plain steps can take hundreds of solves, so they are extrapolated (Anderson's method) while J falls.
"""

from dataclasses import replace

import numpy as np

from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Problem
from deconv_cvx._solve.newton import Newton
from deconv_cvx._solve.solution import Solution
from deconv_cvx._types import Floats

# Most problems need about ten solves, and more past steps than this only cancel.
_MOST_SOLVES, _MEMORY = 60, 6
# No probability is extrapolated by more than this in its logarithm.
_LONGEST = 1.5


def majorised(
    problem: Problem, positivity: Positivity, accuracy: float, start: Floats | None
) -> tuple[Problem, Solution]:
    """The problem with its tangent at its own optimum, and that optimum."""
    shares = problem.model.selection.shares
    if len(shares) == 1:
        return problem, Newton(accuracy, start=start).solve(problem, positivity)

    def logs_at(p: Floats) -> Floats:
        return np.log((problem.recorded @ p).clip(1e-150)) - problem.log_size(p)

    newton, root = Newton(accuracy / 30), np.sqrt(shares * problem.weights.sum() / 2)
    start = newton.solve(problem, positivity).coefficients if start is None else start
    logs, least, steps, duals = logs_at(start), np.inf, list[Floats](), None
    before = logs
    for _ in range(_MOST_SOLVES):
        trial = problem.tangent(np.exp(logs))
        warm = replace(newton, start=trial.basis.normalised(start), duals=duals)
        solution = warm.solve(trial, positivity)
        p = solution.coefficients / np.exp(problem.log_size(solution.coefficients))
        value = problem.objective(p) + float(np.sum(problem.tilt * p))
        if steps and not value <= least + accuracy / 10:
            if len(steps) > 1:
                logs, steps = steps[-1][0], steps[-1:]
            elif np.sum(((logs - before) * root) ** 2) > accuracy:
                logs = (before + logs) / 2
            else:  # only the solver's error is left
                break
            continue
        best, least = (trial, solution), value
        start, duals = solution.coefficients, solution.multipliers
        steps = [*steps[-_MEMORY:], np.array([found := logs_at(p), (found - logs) * root])]
        before, logs = logs, _extrapolated(np.array(steps))
        # A lone step does not show how much further the next ones would go.
        if np.sum(((logs - before) * root) ** 2) < accuracy / (1 if len(steps) > 2 else 100):
            break
    return best


def _extrapolated(steps: Floats) -> Floats:
    """The mixture of the last results whose changes cancel best."""
    found, changes = steps[:, 0], steps[:, 1]
    mixture = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1], rcond=1e-8)[0]
    further = -mixture @ np.diff(found, axis=0)
    if len(steps) > 1 and further @ changes[-1] < 0 < changes[-1] @ changes[-2]:
        further = -further  # the fixed point that lies behind is a saddle
    return found[-1] + further * _LONGEST / max(np.abs(further).max(), _LONGEST)
