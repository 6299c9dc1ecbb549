"""The caller's own solver is timed and judged, alone and over many problems."""

import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import deconv_cvx as dc
from deconv_cvx.constraints import Adaptive, Grid


def by_cvxpy(m, scale=1.0):
    x = cp.Variable(len(m.start))
    j = cp.sum_squares(m.curvature @ x) - m.weights @ cp.log(m.likelihood @ x)
    known = [m.equalities @ x == m.targets, m.inequalities @ x >= 0]
    cp.Problem(cp.Minimize(j), known).solve(max_step_fraction=0.9)
    return x.value, scale * known[1].dual_value


def test_an_answer_and_its_multipliers_are_judged_apart(y, noise):
    def poor_multipliers(m):
        return by_cvxpy(m, 2.0)

    solvers = [by_cvxpy, poor_multipliers, "newton", "clarabel"]
    known = [dc.Moment(1, 2), dc.Cdf(1, high=0.1)]
    right, poor, *ours = dc.compare_solvers(y[:50], noise, solvers=solvers, subject_to=known)
    assert (right.solver, right.status, poor.status) == ("by_cvxpy", "solved", "solved")
    assert right.solve_seconds > 0
    for record in right, *ours:
        assert 0 <= record.gap <= 1e-3
        assert record.objective_error == record.distance < 1e-5
        assert record.multiplier_error < 0.05
    assert poor.multiplier_error > 1


@pytest.mark.parametrize(
    ("solver", "status"),
    [
        (lambda m: m.start, "suboptimal"),
        (lambda m: 2 * by_cvxpy(m)[0], "infeasible"),
        (lambda m: -m.start, "infeasible"),
        (lambda m: 0 * m.start, "infeasible"),
        (lambda m: 1e300 * m.start, "infeasible"),
        (lambda m: 1 / 0, "failed: ZeroDivisionError"),
        (lambda m: None, "failed: ValueError: x has shape ()"),
        (lambda m: np.nan * m.start, "failed: ValueError: x has entries that are not finite"),
        (lambda m: (m.start, [1]), "failed: ValueError: multipliers must have"),
        (lambda m: m.likelihood.fill(0), "failed: ValueError: assignment destination is read-only"),
    ],
)
def test_a_wrong_answer_or_an_exception_is_a_row(y, noise, solver, status):
    result = dc.benchmark([(y[:30], noise)], solvers=[solver, "newton"], lam=1.0)
    (comparison,) = result.comparisons
    assert comparison[0].status.startswith(status)
    assert result.solved.tolist() == [[False, True]]
    assert "objective_error" in repr(comparison)


def test_the_former_name_for_a_placements_error_still_answers(y, noise):
    frame = pd.DataFrame(dc.compare_placements(y[:30], noise, lam=1.0, placements=[Grid(10)]))
    assert frame.distance[0] == frame.density_error[0] > 0


@pytest.fixture(scope="module")
def result(y, noise):
    problems = {"own": (y[:30], noise, {"lam": 3.0}), "paper": dc.study.SCENARIOS[0]}
    return dc.benchmark(problems, placements=[Grid(10), Adaptive()], rng=0, lam=1.0, workers=map)


def test_placements_run_over_named_problems_with_their_own_options(result):
    assert [each.lam for each in result.comparisons] == [3, 1]
    frame = pickle.loads(pickle.dumps(result)).to_frame()
    assert frame.problem.tolist() == ["own", "own", "paper", "paper"]
    assert frame.solved.tolist() == (frame.objective_error <= 1e-3).tolist() == [False, True] * 2
    assert repr(result).splitlines()[-1].split()[:3] == ["Adaptive()", "2", "2"]


def test_the_profile_is_dolan_and_mores(result):
    seconds = np.array([[1, 3], [4, 2], [1, 5], [1, 1.0]])
    solved = np.array([[1, 1], [1, 1], [0, 1], [0, 0]], dtype=bool)
    made = replace(result, seconds=seconds, solved=solved)
    assert (4 * made.profile([1, 2, 3, np.inf])).tolist() == [[1, 2], [2, 2], [2, 3], [2, 3]]
    assert [line.get_ydata()[-1] for line in made.plot().lines] == [0.5, 0.75]


def test_bad_problems_are_refused(y, noise):
    with pytest.raises(TypeError, match="put even a single problem in a list"):
        dc.benchmark((y, noise))
    with pytest.raises(TypeError, match="compared apart"):
        dc.benchmark([(y, noise)], solvers=["newton"], placements=[Adaptive()])
    with pytest.raises(ValueError, match="in problem second"):
        dc.benchmark({"second": ([np.nan, 1], noise)}, solvers=["newton"])
