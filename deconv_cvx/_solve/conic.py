"""The problem as posed in cvxpy, for Clarabel or any other solver with exponential cones."""

import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Problem
from deconv_cvx._solve.solution import Solution, SolverFailure
from deconv_cvx._types import Floats, Mask

# Smaller entries only slow the factorisation. The certificate uses the whole matrix regardless.
CUTOFF = 1e-10
# cvxpy numbers its objects from one counter, which threads must not race for.
POSING = threading.RLock()

DEFAULTS: dict[str, dict[str, Any]] = {
    "clarabel": {
        "tol_gap_abs": 1e-9,
        "tol_gap_rel": 1e-10,
        "tol_feas": 1e-10,
        "max_step_fraction": 0.9,
        "direct_solve_method": "qdldl",
    },
    "ecos": {"abstol": 1e-8, "reltol": 1e-8, "feastol": 1e-8, "max_iters": 200},
    "scs": {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iters": 20_000},
}
# A first attempt is checked on the whole problem, so it may leave out more, and skip safeguards.
_HASTY_CUTOFF = 1e-6
_CLARABEL_HASTE: dict[str, Any] = {
    "iterative_refinement_enable": False,
    "equilibrate_enable": False,
}
# Clarabel's failures are stalls in the exponential cone, which another path usually avoids.
_CLARABEL_RETRIES: tuple[dict[str, Any], ...] = (
    {"max_step_fraction": 0.8, "equilibrate_enable": False},
    {"max_step_fraction": 0.7},
    {"max_step_fraction": 0.95, "static_regularization_constant": 1e-10},
)


@dataclass(frozen=True, eq=False)
class Matrices:
    """All that cvxpy is given. For n coefficients p, the variable is x = n p, which is about 1.

    minimise    ‖curvature @ p‖² - weights @ log(likelihood @ x) - constant
    subject to  mass @ p = 1,  positivity @ x ≥ 0,  any `cones` as in `Positivity`,
                and any `sides` @ x ≤ 0, or = 0 where `equal`.
    """

    likelihood: sparse.csr_array
    weights: Floats
    constant: float
    curvature: sparse.csr_array
    mass: Floats
    positivity: sparse.csr_array
    cones: tuple[sparse.csr_array, ...] = ()
    sides: Floats = field(default_factory=lambda: np.empty((0, 0)))
    equal: Mask = field(default_factory=lambda: np.empty(0, dtype=bool))

    @classmethod
    def of(
        cls, problem: Problem, positivity: Positivity, unit: float = 1.0, cutoff: float = CUTOFF
    ) -> Self:
        """To minimise J / `unit`; the mean weight as a unit keeps the weights near 1."""
        weights = problem.weights / unit
        log_norms = np.log(problem.likelihood.norms / problem.basis.size)
        return cls(
            likelihood=problem.likelihood.sparse(cutoff),
            weights=weights,
            constant=weights @ log_norms - problem.model.constant / unit,
            curvature=np.sqrt(problem.lam / unit) * problem.curvature,
            mass=problem.basis.mass,
            positivity=positivity.matrix,
            cones=positivity.cones,
            sides=problem.basis.side_rows,
            equal=problem.basis.mesh.domain.sides.equal,
        )


@dataclass(frozen=True, eq=False)
class Posed:
    """A problem in cvxpy. Its `variable` is the coefficients times their number, so is about 1."""

    problem: Any
    variable: Any
    log_likelihood: Any
    penalty: Any
    mass: Any
    positive: list[Any]
    sides: list[Any]


def pose(matrices: Matrices) -> Posed:
    with POSING:
        import cvxpy as cp

        x = cp.Variable(len(matrices.mass))
        p = x / len(matrices.mass)
        fit = matrices.weights @ cp.log(matrices.likelihood @ x) + matrices.constant
        penalty = cp.sum_squares(matrices.curvature @ p)
        mass = matrices.mass @ p == 1
        positive = [matrices.positivity @ x >= 0] if matrices.positivity.shape[0] else []
        cones = _nonnegative_cubics(*(b @ x for b in matrices.cones)) if matrices.cones else []
        equalities, inequalities = matrices.sides[matrices.equal], matrices.sides[~matrices.equal]
        sides = [equalities @ x == 0] if len(equalities) else []
        sides += [inequalities @ x <= 0] if len(inequalities) else []
        whole = cp.Problem(cp.Minimize(penalty - fit), [mass, *positive, *cones, *sides])
        return Posed(whole, x, fit, penalty, mass, positive, sides)


class Run(NamedTuple):
    """A problem that holds its solution, and how the solver says that it went."""

    posed: Posed
    status: str
    iterations: int
    seconds: float


@dataclass(frozen=True)
class Conic:
    """`options` are the caller's, which win over the defaults and over those of a `retry`."""

    name: str
    options: Mapping[str, Any] = field(default_factory=dict)
    retry: Mapping[str, Any] = field(default_factory=dict)
    cutoff: float = CUTOFF

    def hasty(self) -> Self:
        settings = _CLARABEL_HASTE if self.name == "clarabel" else {}
        return replace(self, retry=settings, cutoff=_HASTY_CUTOFF)

    def retries(self) -> tuple[Self, ...]:
        policy = _CLARABEL_RETRIES if self.name == "clarabel" else ()
        return tuple(replace(self, retry=settings) for settings in policy)

    def solved(self, matrices: Matrices) -> Run:
        posed = pose(matrices)
        options = {**DEFAULTS.get(self.name, {}), **self.retry, **self.options}
        try:
            return Run(posed, *run_cvxpy(posed.problem, self.name, options))
        except Exception as error:  # Clarabel refuses a setting with a bare Exception
            if not self.options or isinstance(error, SolverFailure | MemoryError):
                raise
            raise ValueError(
                f"solver_options were refused by {self.name} ({error}); check its list of settings."
            ) from error

    def solve(self, problem: Problem, positivity: Positivity) -> Solution:
        began = time.perf_counter()
        size, unit = problem.basis.size, problem.weights.mean()
        matrices = Matrices.of(problem, positivity, unit, self.cutoff)
        posed, status, iterations, seconds = self.solved(matrices)
        coefficients = np.array(posed.variable.value) / size
        with np.errstate(divide="ignore"):
            rows = problem.weights / (problem.likelihood @ coefficients)
        multipliers = size * unit * np.ravel([each.dual_value for each in posed.positive])
        nu = unit * float(posed.mass.dual_value)
        tau = np.zeros(len(matrices.equal))
        as_posed = np.argsort(~matrices.equal, kind="stable")
        tau[as_posed] = size * unit * np.hstack([[], *(each.dual_value for each in posed.sides)])
        times = time.perf_counter() - began - seconds, seconds
        return Solution(coefficients, rows, multipliers, nu, tau, status, iterations, *times)


def run_cvxpy(posed: Any, name: str, options: dict[str, Any]) -> tuple[str, int, float]:
    """Solve in place, and return the status, the iterations and the seconds in the solver.

    These are the steps of `Problem.solve`, less its warning about an inaccurate status.
    """
    import cvxpy as cp

    options = dict(options)
    verbose = options.pop("verbose", False)  # cvxpy passes this one on by itself
    try:
        with POSING:
            data, chain, inverse = posed.get_problem_data(name.upper(), solver_opts=options)
        began = time.perf_counter()
        raw = chain.solve_via_data(
            posed, data, warm_start=False, verbose=verbose, solver_opts=options
        )
        seconds = time.perf_counter() - began
        result = chain.invert(raw, inverse)
    except cp.SolverError as error:
        raise SolverFailure(f"solver_error ({error})") from error
    if result.status not in cp.settings.SOLUTION_PRESENT:
        raise SolverFailure(result.status)
    if not all(np.isfinite(value).all() for value in result.primal_vars.values()):
        raise SolverFailure(f"{result.status}, with values that are not numbers")
    # cvxpy evaluates the logs, even at a point outside their domain.
    with np.errstate(all="ignore"):
        posed.unpack(result)
    return result.status, int(result.attr.get(cp.settings.NUM_ITERS) or 0), seconds


def exponential_cone_solvers() -> list[str]:
    import cvxpy as cp
    from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

    installed = (SOLVER_MAP_CONIC.get(name) for name in cp.installed_solvers())
    # ECOS_BB is ECOS with branch and bound, and gives the same name.
    names = (s.name().lower() for s in installed if s and cp.ExpCone in s.SUPPORTED_CONSTRAINTS)
    return [name for name in dict.fromkeys(names) if name != "ecos_bb"]


def _nonnegative_cubics(b0: Any, b1: Any, b2: Any, b3: Any) -> list[Any]:
    """Markov-Lukács: a cubic is non-negative on [0, 1] iff it is u q₁ + (1 - u) q₂, with q ≥ 0."""
    import cvxpy as cp

    alpha, beta = cp.Variable(b0.shape), cp.Variable(b0.shape)
    gamma = 3 * b2 - 2 * beta
    delta = 3 * b1 - 2 * alpha
    return [
        cp.SOC(b0 + gamma, cp.vstack([2 * alpha, b0 - gamma])),
        cp.SOC(b3 + delta, cp.vstack([2 * beta, b3 - delta])),
    ]
