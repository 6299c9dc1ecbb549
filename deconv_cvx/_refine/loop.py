"""The loop that closes the gap: assemble, solve, certify, refine."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from deconv_cvx._certificate import budget
from deconv_cvx._certificate.bound import GapTerms, gap_terms
from deconv_cvx._certificate.dual import Dual
from deconv_cvx._kernels.base import Blocks, row_count
from deconv_cvx._limits import MAX_COEFFICIENTS, MAX_MATRIX_ENTRIES
from deconv_cvx._model.mesh import Mesh, first_mesh
from deconv_cvx._model.model import Model
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Problem, assemble, matrix_entries
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._parallel import Tick, silent
from deconv_cvx._refine.exchange import dense_points, exchange, repair_costs, violation
from deconv_cvx._refine.knots import MOST_PARTS, refined_mesh
from deconv_cvx._solve.solution import dual_of
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats

# Several times what a long tail needs; a search that stalls stops sooner.
_MOST_ROUNDS = 40
# Each round that cannot meet the side constraints triples the knots, so these are plenty.
_MOST_UNMET = 5
# So many constraint points leave dips that seldom need another solve.
_POINTS_PER_CELL = 4
# A round on this many cells costs little more than one on fewer, and saves the next.
_CHEAP_CELLS = 64


@stored("Round", eq=True)
class Round:
    """One round of refinement.

    Attributes
    ----------
    knots, points : int
        The numbers of distinct knots and of constraint points.
    violation : float
        How far the solved spline dipped below zero, before any repair.
    gap : float
        The gap proved in this round; infinite if none could be.
    """

    knots: int
    points: int
    violation: float
    gap: float


@dataclass(frozen=True, eq=False)
class SolvedRound:
    """A round's problem, density and proof. The best has all the `rounds`, and any size `limit`."""

    problem: Problem
    positivity: Positivity
    coefficients: Floats
    dual: Dual
    terms: GapTerms
    rounds: tuple[Round, ...] = ()
    limit: str = ""

    @property
    def gap(self) -> float:
        if not self.problem.basis.meets_sides(self.coefficients):
            return np.inf
        return self.terms.gap + self.problem.tangent_error(self.coefficients)

    @property
    def density(self) -> Piecewise:
        return self.problem.basis.pieces(self.coefficients)

    @property
    def as_start(self) -> "Start":
        return Start(self.problem.basis.mesh, 1, self.density)


@dataclass(frozen=True, eq=False)
class Start:
    """The first knots, the gap that they should leave in tolerances, and any warm start."""

    mesh: Mesh
    gap: float = 200
    density: Piecewise | None = None

    @classmethod
    def cold(cls, model: Model) -> Self:
        mesh = first_mesh(model, cells=_CHEAP_CELLS)
        is_fine = len(mesh.breaks) < 1.5 * _CHEAP_CELLS  # as the data alone asked for no more
        return cls(mesh, 20) if is_fine else cls(mesh)


def refine(
    model: Model,
    start: Start,
    tol: float,
    *,
    max_rounds: int = _MOST_ROUNDS,
    unproved: bool = False,
    tick: Tick = silent,
) -> SolvedRound:
    """Refine the knots until the gap closes.

    If the answer may be `unproved`, it is enough that new knots no longer lower J by `tol`.
    """
    _check_size(model.blocks, start.mesh)
    mesh, guess, spacing = start.mesh, start.density, start.mesh.spacing
    effort = _Effort(start.gap * tol)
    history = _History(tol, unproved)
    limit = ""
    for _ in range(max_rounds):
        if not effort.is_repeat:
            problem = assemble(model, mesh)
            p = None if guess is None else problem.basis.near(guess)
        latest, solved = _solved_and_bounded(problem, p, effort, tol, spacing)
        problem, p, terms = latest.problem, latest.coefficients, latest.terms
        history.add(latest, solved, effort.is_repeat)
        tick()
        if history.is_closed() or history.has_stalled(terms, mesh) or history.has_settled():
            break
        if _needs_a_better_solve(terms, effort):
            effort = effort.for_repeat(tol)
            continue
        effort = effort.for_finer_knots(terms, tol)
        closable = terms.residual.closable + repair_costs(problem, solved, p)
        mesh = refined_mesh(mesh, closable, terms.exterior, tol, spacing)
        model, guess = problem.model, latest.density  # the model has any new tangent
        limit = limit_passed(model.blocks, mesh)
        if limit:
            break
    assert history.best is not None
    return replace(history.best, rounds=tuple(history.rounds), limit=limit)


@dataclass(frozen=True)
class _Effort:
    """A round solves no better than its knots allow, which keeps the multipliers smooth.

    `expected` is the gap that they should leave.
    """

    expected: float
    is_repeat: bool = False

    def for_repeat(self, tol: float) -> "_Effort":
        return _Effort(max(self.expected / 100, tol / 1e4), is_repeat=True)

    def for_finer_knots(self, terms: GapTerms, tol: float) -> "_Effort":
        """The residual falls as the fourth power of the cells' width."""
        left = terms.residual.closable.sum() / MOST_PARTS**4
        return _Effort(min(self.expected, max(left, tol)))


def _solved_and_bounded(
    problem: Problem, start: Floats | None, effort: _Effort, tol: float, spacing: float
) -> tuple[SolvedRound, Floats]:
    """One round's density with its proof; and its coefficients as solved, before any repair."""
    points = dense_points(problem.basis.mesh.breaks, _POINTS_PER_CELL)
    accuracy = budget.ROUND_SOLVE * effort.expected
    lift = budget.ROUND_LIFT * effort.expected
    problem, positivity, solution, p = exchange(problem, points, accuracy, lift, start)
    dual = dual_of(problem, positivity, solution)
    terms = gap_terms(problem, p, dual, tol, spacing)
    return SolvedRound(problem, positivity, p, dual, terms), solution.coefficients


class _History:
    """The rounds so far, the `best` of them, and the three reasons to stop."""

    def __init__(self, tol: float, unproved: bool) -> None:
        self._tol, self._unproved = tol, unproved
        self.rounds: list[Round] = []
        self.best: SolvedRound | None = None
        self._fall = np.inf  # in J, from the last round's new knots
        # The gap hides this part's progress while the proof spares itself finer moments.
        self._known: list[float] = []
        self._unmet = 0  # rounds whose density broke a side constraint

    def add(self, latest: SolvedRound, solved: Floats, is_repeat: bool) -> None:
        basis, gap = latest.problem.basis, latest.gap
        self._known.append(max(float(latest.terms.residual.known.sum()), self._tol / 2))
        self._unmet += not basis.meets_sides(latest.coefficients)
        dip = violation(basis.spline(solved))
        self.rounds.append(Round(len(basis.mesh.breaks), len(latest.positivity.points), dip, gap))
        self._fall = np.inf
        if self.best and not is_repeat:
            self._fall = self.best.terms.objective - latest.terms.objective
        if self._unproved or gap <= min(each.gap for each in self.rounds) or not self.best:
            self.best = latest

    def is_closed(self) -> bool:
        return self.rounds[-1].gap <= budget.REFINEMENT * self._tol

    def has_settled(self) -> bool:
        """Whether no proof is needed, and new knots no longer lower J."""
        return self._unproved and len(self.rounds) > 2 and self._fall < self._tol

    def has_stalled(self, terms: GapTerms, mesh: Mesh) -> bool:
        """Whether only the kernels' errors are left, or the last rounds have not halved the gap.

        Or whether the side constraints seem to be out of reach.
        """
        if self._unmet >= _MOST_UNMET:
            return True
        without_errors = terms.rows + terms.contact + terms.norm
        if without_errors < self._tol < terms.lower_bound.from_kernels:
            return True
        # Where a shape has slack moves as the knots do, so its gap falls less steadily.
        patience = 4 if mesh.domain.mode is None else 8
        gaps = [each.gap for each in self.rounds]
        return _has_levelled(gaps, patience) and _has_levelled(self._known, patience)


def _has_levelled(gaps: list[float], patience: int) -> bool:
    earlier = min(gaps[:-patience], default=np.inf)
    return earlier < np.inf and min(gaps[-patience:]) > earlier / 2


def _needs_a_better_solve(terms: GapTerms, effort: _Effort) -> bool:
    """Whether the gap is mostly the solver's own error, which a small λ magnifies.

    Very coarse knots can look like that, so a mesh is solved at most twice.
    """
    if effort.is_repeat:
        return False
    expected = effort.expected
    own, total = terms.residual.in_spline_space, terms.residual.total.sum()
    in_residual = max(expected, total / 2) < own < 2 * total
    # A shape's slack can take that error up, and two free ends turn it into multipliers there.
    at_ends = terms.contact > max(expected / 2, 4 * terms.residual.closable.sum())
    return bool(in_residual or at_ends)


def _check_size(blocks: Blocks, mesh: Mesh) -> None:
    limit = limit_passed(blocks, mesh)
    if limit:
        raise ValueError(
            f"y needs {mesh.inside.sum():,} coefficients for its {row_count(blocks):,} rows, "
            f"past the limit of {limit}; censor far outliers with Intervals, or round the data so "
            "that rows coincide."
        )


def limit_passed(blocks: Blocks, mesh: Mesh) -> str:
    """The size limit that the problem on this mesh would pass, in words, if there is one."""
    if mesh.inside.sum() > MAX_COEFFICIENTS:
        return f"{MAX_COEFFICIENTS:,} coefficients"
    if sum(matrix_entries(blocks, mesh.breaks)) > MAX_MATRIX_ENTRIES:
        return f"{MAX_MATRIX_ENTRIES:,} matrix entries"
    return ""
