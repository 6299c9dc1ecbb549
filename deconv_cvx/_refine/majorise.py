"""Majorise-minimise, for rows that differ in their probabilities of being recorded.

The concave term of J lies below its tangent, so a solve with the tangent in its place lowers J,
provided that twice the penalty is at most n. Past that it can overshoot, and the step is halved.
Plain steps can take hundreds of solves, so they are extrapolated (Anderson's method) while J falls.
"""

from dataclasses import replace
from typing import NamedTuple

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


class _Step(NamedTuple):
    """The log probabilities that a solve `found`, and their `change` from those of its tangent."""

    found: Floats
    change: Floats


def majorised(
    problem: Problem,
    positivity: Positivity,
    accuracy: float,
    start: Floats | None,
    duals: Floats | None = None,
) -> tuple[Problem, Solution]:
    """The problem with its tangent at its own optimum, and that optimum.

    Any `duals` go with the `start`, under the same constraints.
    """
    shares = problem.model.selection.shares
    if len(shares) == 1:
        return problem, Newton(accuracy, start=start, duals=duals).solve(problem, positivity)
    newton = Newton(accuracy / 30)
    if start is None:
        start = newton.solve(problem, positivity).coefficients
    # A move in the logarithms of the probabilities, times these, has its square in units of J.
    scales = np.sqrt(shares * problem.weights.sum() / 2)
    logs = before = _log_probabilities(problem, start)
    least = np.inf
    steps = list[_Step]()
    for _ in range(_MOST_SOLVES):
        trial = problem.tangent(np.exp(logs))
        warm = replace(newton, start=trial.basis.normalised(start), duals=duals)
        solution = warm.solve(trial, positivity)
        p = solution.coefficients / np.exp(problem.log_size(solution.coefficients))
        value = problem.objective(p) + float(np.sum(problem.tilt * p))
        overshot = steps and not value <= least + accuracy / 10
        if overshot and len(steps) > 1:  # take the plain step in place of the extrapolated one
            logs = steps[-1].found
            steps = steps[-1:]
        elif overshot and np.sum(((logs - before) * scales) ** 2) > accuracy:
            logs = (before + logs) / 2
        elif overshot:  # only the solver's error is left
            break
        else:
            best, least = (trial, solution), value
            start, duals = solution.coefficients, solution.multipliers
            found = _log_probabilities(problem, p)
            steps = [*steps[-_MEMORY:], _Step(found, (found - logs) * scales)]
            before, logs = logs, _extrapolated(steps)
            # A lone step does not show how much further the next ones would go.
            enough = accuracy if len(steps) > 2 else accuracy / 100
            if np.sum(((logs - before) * scales) ** 2) < enough:
                break
    return best


def _log_probabilities(problem: Problem, p: Floats) -> Floats:
    """Each log ∫ h Sⱼ, less their mean."""
    return np.log((problem.recorded @ p).clip(1e-150)) - problem.log_size(p)


def _extrapolated(steps: list[_Step]) -> Floats:
    """The mixture of the last results whose changes cancel best."""
    found, changes = np.array(steps).swapaxes(0, 1)
    mixture = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1], rcond=1e-8)[0]
    further = -mixture @ np.diff(found, axis=0)
    steady = len(steps) > 1 and changes[-1] @ changes[-2] > 0
    if steady and further @ changes[-1] < 0:
        further = -further  # the fixed point that lies behind is a saddle
    return found[-1] + further * _LONGEST / max(np.abs(further).max(), _LONGEST)
