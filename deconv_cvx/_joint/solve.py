"""From a rough fit to the best one at a smoothing: exchange, the proof, and the chosen solver."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from deconv_cvx._certificate import budget
from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._joint.bumps import Bumps
from deconv_cvx._joint.certificate import MOST_PROVED, lower_bound
from deconv_cvx._joint.exchange import Atoms, Effort, likelihood_ratios, peaks, with_more
from deconv_cvx._limits import MAX_CONIC_JOINT_ROWS, MAX_CONIC_JOINT_WORK
from deconv_cvx._parallel import Tick
from deconv_cvx._solve.conic import CUTOFF, Conic, Matrices
from deconv_cvx._solve.solution import Solver, SolverFailure

# Most rounds are quick. Once those find nothing, a search starts from many more rows.
_QUICK, _THOROUGH, _MOST_ROUNDS = Effort(steps=2, rows=30), Effort(steps=6, rows=1000), 150
# The exchange can resolve these gains for each row, in single precision and in double.
_SINGLE, _DOUBLE = 2e-7, 1e-10
# A thorough search evaluates at most about so many bumps at each step.
_MOST_SEARCHED = 3e6
# The exchange stops at this share of the tolerance, which leaves the rest to the proof.
_EXCHANGE = 0.3
# A proof that finds a better atom sends the exchange on, at most so many times.
_MOST_PROOFS = 6


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best atoms and their J; a bound on J; and what that would be if a search missed nothing.

    If `exhausted`, the proof reached its limit of work.
    """

    atoms: Atoms
    objective: float
    lower_bound: float
    searched_bound: float
    exhausted: bool = False


def optimum(bumps: Bumps, atoms: Atoms, tol: float, tick: Tick) -> Optimum:
    for proofs in range(1, _MOST_PROOFS + 1):
        atoms, gain = _converged(bumps, atoms, _EXCHANGE * tol, tick)
        objective = _objective(bumps, atoms)
        if bumps.width > MOST_PROVED:
            return Optimum(atoms, objective, -np.inf, objective - gain)
        bound, proof = lower_bound(bumps, atoms, tol)
        closed = objective - bound <= (1 - budget.SOLVER) * tol
        hopeless = proof.exhausted or gain > tol or not len(proof.peaks)
        if closed or hopeless or proofs == _MOST_PROOFS:
            break
        atoms = with_more(bumps, atoms, proof.peaks)
    return Optimum(atoms, objective, bound, objective - gain, proof.exhausted)


def _objective(bumps: Bumps, atoms: Atoms) -> float:
    return -float(bumps.weights @ bumps.log_likelihoods(atoms.places, atoms.masses))


def _converged(bumps: Bumps, atoms: Atoms, tol: float, tick: Tick) -> tuple[Atoms, float]:
    """The atoms, and the most that any which a thorough search finds could gain."""
    tol = max(tol, _DOUBLE * bumps.count)
    precision = np.float32 if tol > _SINGLE * bumps.count else np.float64
    affordable = max(int(_MOST_SEARCHED / len(bumps)), _QUICK.rows)
    quick = _QUICK._replace(precision=precision)
    thorough = Effort(_THOROUGH.steps, min(_THOROUGH.rows, affordable), precision)
    for turn in range(_MOST_ROUNDS):
        found, gain = peaks(bumps, atoms, quick, turn)
        if gain <= tol:
            found, gain = peaks(bumps, atoms, thorough, turn)
            if gain <= tol:
                return atoms, gain
        better = with_more(bumps, atoms, found, precision)
        tick()
        if np.array_equal(better.masses, atoms.masses):
            break
        atoms = better
    return atoms, peaks(bumps, atoms, thorough)[1]


def last_solve(bumps: Bumps, best: Atoms, solver: Solver, tol: float) -> tuple[Atoms, str]:
    """The masses that the caller's solver gives these atoms, and who solved for them."""
    too_large = (
        len(bumps) > MAX_CONIC_JOINT_ROWS or len(bumps) * len(best) ** 2 > MAX_CONIC_JOINT_WORK
    )
    if not isinstance(solver, Conic) or too_large:
        return best, "newton"
    matrices = _matrices(bumps, best)
    goal = _objective(bumps, best) + budget.SOLVER * tol
    attempts = dict[float, Atoms]()
    for attempt in solver, *solver.retries():
        with suppress(SolverFailure):
            masses = attempt.solved(matrices).posed.variable.value.clip(0)
            atoms = Atoms(best.places, masses).without_empty()
            attempts[_objective(bumps, atoms) if len(atoms) else np.inf] = atoms
        if min(attempts, default=np.inf) <= goal:
            break
    if not np.isfinite(min(attempts, default=np.inf)):
        raise DeconvolutionError(f'{solver.name} found no masses; use solver="newton".')
    return attempts[min(attempts)], solver.name


def _matrices(bumps: Bumps, best: Atoms) -> Matrices:
    """Each row is scaled to be about 1 at the optimum, which keeps a conic solver from stalling."""
    ratios, _ = likelihood_ratios(bumps, best)
    ratios[ratios < CUTOFF] = 0
    size = len(best)
    return Matrices(
        likelihood=sparse.csr_array(ratios.T / size),
        weights=bumps.weights / bumps.weights.mean(),
        constant=0.0,
        curvature=sparse.csr_array((1, size)),
        mass=np.ones(size),
        positivity=sparse.eye_array(size, format="csr"),
    )
