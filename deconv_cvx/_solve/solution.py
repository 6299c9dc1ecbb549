"""What every solver returns, and the interface that they share."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from deconv_cvx._certificate.dual import Dual
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Problem
from deconv_cvx._types import Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """With m the mass and C the side constraints' rows, the optimum has

    2λ DᵀD p - Aᵀ row_multipliers - Gᵀ multipliers + mass_multiplier m + Cᵀ side_multipliers = 0.
    """

    coefficients: Floats
    row_multipliers: Floats
    multipliers: Floats
    mass_multiplier: float
    side_multipliers: Floats
    status: str
    iterations: int
    compile_seconds: float
    solve_seconds: float


class SolverFailure(Exception):
    """A solver returned nothing. The message is its status."""


class Solver(Protocol):
    @property
    def name(self) -> str: ...

    def solve(self, problem: Problem, positivity: Positivity) -> Solution: ...

    def hasty(self) -> "Solver":
        """The same solver with any quicker settings, for an answer that will be checked."""

    def retries(self) -> tuple["Solver", ...]:
        """The same solver with other settings, to try in turn if this one falls short."""


def dual_of(problem: Problem, positivity: Positivity, solution: Solution) -> Dual:
    """A solver's multipliers in the data's units."""
    scaled = solution.multipliers[: len(positivity.norms)] / positivity.norms
    atoms, rises = np.split(scaled, [len(positivity.points)])
    rows = solution.row_multipliers / problem.likelihood.norms
    sides = problem.basis.mesh.domain.sides.admissible(solution.side_multipliers)
    nu = solution.mass_multiplier
    return Dual(rows, positivity.points, atoms, nu, positivity.pairs, rises, sides)
