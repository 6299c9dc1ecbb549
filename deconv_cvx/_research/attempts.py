"""One solver's attempt at a finite problem, and the judgement of its answer."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from deconv_cvx._input.columns import as_floats
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Problem
from deconv_cvx._records import HIDDEN, optional, shown
from deconv_cvx._refine.exchange import extremes, repaired
from deconv_cvx._research.finite import (
    FiniteProblem,
    coefficients_from,
    linear_constraints,
    multiplier_error,
    violation_of,
)
from deconv_cvx._solve import solver_named
from deconv_cvx._solve.conic import Matrices
from deconv_cvx._solve.solution import SolverFailure
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats

OwnSolver = Callable[[FiniteProblem], Any]
# An answer that breaks a constraint by more than this is infeasible. Its entries are about 1.
FEASIBLE = 1e-4


@stored("SolverRecord", eq=True)
class SolverRecord:
    """One solver's result. Numbers that a failure left undefined are NaN.

    Attributes
    ----------
    solver, status : str
        Its name, and what it claims. A function of your own claims nothing, so its status is our
        verdict: "solved" to within the tolerance, "suboptimal", "infeasible", or why it failed.
    objective : float
        J, recomputed after its coefficients were made into a density.
    gap : float
        How far that is above the lower bound on all densities.
    min_density : float
        The minimum of its spline as solved, before any repair.
    iterations : int
    compile_seconds, solve_seconds : float
        The time to put the problem into the solver's form, and the time in the solver.
    objective_error : float
        How far J of its spline as solved is from the optimum of the finite problem. Unlike the
        gap, which the knots dominate, this is the solver's own error. `distance` is the same.
    violation : float
        The most by which its coefficients break a constraint of the `FiniteProblem`.
    multiplier_error : float
        How far its multipliers are from proving it optimal, in the units of J; NaN without any.
    """

    solver: str
    status: str
    objective: float = shown(".7f")
    gap: float = shown(".2e")
    min_density: float = shown(".1e")
    iterations: int = shown("d")
    compile_seconds: float = shown(".3f")
    solve_seconds: float = shown(".3f")
    distance: float = optional(HIDDEN)
    objective_error: float = optional(".1e")
    violation: float = optional(".1e")
    multiplier_error: float = optional(".1e")

    @classmethod
    def _from_storage(cls, fields: dict[str, Any], version: int) -> dict[str, Any]:
        return {"objective_error": fields.get("distance", np.nan)} | fields

    @property
    def _seconds(self) -> float:
        return float(np.nansum([self.compile_seconds, self.solve_seconds]))

    def _is_within(self, accuracy: float) -> bool:
        return self.objective_error <= accuracy and self.violation <= FEASIBLE


class _Answer(NamedTuple):
    """In the terms of `FiniteProblem`."""

    x: Floats
    multipliers: Floats | None
    status: str | None
    iterations: int
    compile_seconds: float
    solve_seconds: float


def name_of(solver: str | OwnSolver) -> str:
    if isinstance(solver, str):
        return solver.lower()
    function = getattr(solver, "func", solver)  # as functools.partial holds it
    return str(getattr(function, "__name__", type(function).__name__))


@dataclass(frozen=True, eq=False)
class Contest:
    """A finite problem, with its least J and a `floor` under that of all densities."""

    problem: Problem
    positivity: Positivity
    optimum: float
    floor: float
    tol: float

    @cached_property
    def _matrices(self) -> Matrices:
        return Matrices.of(self.problem, self.positivity)

    def attempt(self, solver: str | OwnSolver, options: Mapping[str, Any] | None) -> SolverRecord:
        name, own = name_of(solver), not isinstance(solver, str)
        finite = FiniteProblem._of(self._matrices, self.problem.basis) if own else None
        # Whatever the caller's function raises is a finding about it.
        failures = Exception if own else (SolverFailure, ValueError)
        began = time.perf_counter()
        try:
            answer = self._by_own(solver, finite, options) if own else self._by_name(name, options)
        except failures as error:
            seconds, why = (
                time.perf_counter() - began,
                f"{type(error).__name__}: " * own + str(error),
            )
            return SolverRecord(name, f"failed: {why}", np.nan, np.nan, np.nan, 0, np.nan, seconds)
        return self._judged(name, answer)

    def _by_name(self, name: str, options: Mapping[str, Any] | None) -> _Answer:
        found, size = solver_named(name, options).solve(self.problem, self.positivity), self._size
        of_limits = found.side_multipliers[~self._matrices.equal]
        multipliers = np.append(found.multipliers / size, of_limits)
        times = found.compile_seconds, found.solve_seconds
        return _Answer(
            found.coefficients * size, multipliers, found.status, found.iterations, *times
        )

    def _by_own(self, solver: Any, finite: Any, options: Mapping[str, Any] | None) -> _Answer:
        began = time.perf_counter()
        found = solver(finite, **(options or {}))
        seconds = time.perf_counter() - began
        is_pair = isinstance(found, tuple) and len(found) == 2 and np.ndim(found[0]) > 0
        x, multipliers = found if is_pair else (getattr(found, "x", found), None)
        x = coefficients_from(x, self._size)
        if not np.isfinite(x).all():
            raise ValueError("x has entries that are not finite.")
        if multipliers is not None:
            multipliers = as_floats(multipliers, "multipliers")
            count = linear_constraints(self._matrices)[2].shape[0]
            if multipliers.shape != (count,):
                raise ValueError(f"multipliers must have one for each of {count} inequalities.")
        return _Answer(x, multipliers, None, int(getattr(found, "nit", 0)), 0.0, seconds)

    @property
    def _size(self) -> int:
        return self.problem.basis.size

    @np.errstate(all="ignore")  # a wrong answer may overflow
    def _judged(self, name: str, answer: _Answer) -> SolverRecord:
        problem, basis, p = self.problem, self.problem.basis, answer.x / self._size
        violation = violation_of(self._matrices, answer.x)
        error = abs(problem.objective(basis.normalised(p)) - self.optimum)
        verdict = "solved" if error <= self.tol else "suboptimal"
        objective = problem.merit(repaired(basis, p))
        duals = answer.multipliers
        return SolverRecord(
            solver=name,
            status=answer.status or (verdict if violation <= FEASIBLE else "infeasible"),
            objective=objective,
            gap=objective - self.floor,
            min_density=float(extremes(basis.spline(p))[1].min()),
            iterations=answer.iterations,
            compile_seconds=answer.compile_seconds,
            solve_seconds=answer.solve_seconds,
            distance=error,
            objective_error=error,
            violation=violation,
            multiplier_error=(
                np.nan if duals is None else multiplier_error(self._matrices, answer.x, duals)
            ),
        )
