"""The problem in cvxpy is the one that deconvolve solves, with expressions that are true."""

import pickle

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import deconv_cvx as dc


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"penalty": "adaptive"},
        {"support": (0, np.inf), "boundary": "free"},
        {"shape": dc.shapes.Unimodal(3)},
        {"point_masses": [2]},
    ],
    ids=str,
)
@pytest.mark.parametrize("unit", [1, 1e4])
@pytest.mark.filterwarnings("ignore:The data contradict")
def test_a_plain_solve_gives_the_certified_fit(y, options, unit):
    data = unit * y, stats.norm(scale=unit / 2)
    options = {"lam": 0.5 * unit**5, **options}
    if "shape" in options:
        options["shape"] = dc.shapes.Unimodal(3 * unit)
    form, fit = dc.formulate(*data, **options), dc.deconvolve(*data, **options)
    # On the oldest dependencies, one case is among the few that need the manual's shorter step.
    step = {"max_step_fraction": 0.9} if clarabel.__version__ == "0.11.0" else {}
    assert form.problem.solve(**step) == pytest.approx(fit.objective, abs=1e-3)
    assert form.log_likelihood.value == pytest.approx(fit.log_likelihood, abs=0.01)
    assert form.roughness.value == pytest.approx(fit.roughness, rel=0.01)
    x = unit * np.array([-9, 0.7, 2.1, 4, 99])
    np.testing.assert_allclose(unit * form.pdf(x).value, unit * fit.pdf(x), atol=1e-3)
    np.testing.assert_allclose(form.cdf(x).value, fit.cdf(x), atol=1e-3)
    assert form.moment(2).value == pytest.approx(fit.moment(2), rel=1e-3)
    options["point_masses"] = form.point_masses()
    assert dc.certify(form.spline(), *data, **options).certified


def test_a_known_mean_and_a_known_share(y, errors):
    form = dc.formulate(y, errors, lam=1.0)
    with pytest.raises(ValueError, match="solve the problem first"):
        form.spline()
    known = [form.moment(1) == 2.2, form.cdf(1) == 0.1]
    cp.Problem(form.problem.objective, [*form.problem.constraints, *known]).solve()
    spline = form.spline()
    assert spline.integrate(spline.t[0], 1) == pytest.approx(0.1, abs=1e-5)
    audit = dc.certify(spline, y, errors, lam=1.0)
    assert audit.feasible
    assert audit.gap > 1


@pytest.mark.parametrize("prepared", [True, False])
def test_each_solver_has_its_own_distance(y, noise, prepared):
    options = {"scs": {"eps_abs": 1e-3, "eps_rel": 1e-3}}
    result = dc.compare_solvers(y[:50], noise, lam=1.0, solver_options=options, prepared=prepared)
    distances = {record.solver: record.distance for record in result}
    assert len(distances) == len(result)
    assert max(distances["clarabel"], distances["newton"]) < 1e-6 < distances["scs"]


def test_a_pickle_is_posed_afresh_with_the_values_of_its_solves(y, noise):
    form = dc.formulate(y[:40], noise, lam=1.0, point_masses=[2])
    unsolved = pickle.loads(pickle.dumps(form))
    assert (unsolved.problem.status, unsolved.coefficients.value) == (None, None)
    least = form.problem.solve()
    cp.Problem(form.problem.objective, [*form.problem.constraints, form.moment(1) == 2.4]).solve()
    stored = pickle.dumps(form)
    assert b"cvxpy" not in stored
    assert b"scipy" not in stored

    again = pickle.loads(stored)
    assert (again.problem.status, again.problem.value) == ("optimal", least)
    assert again.moment(1).value == pytest.approx(2.4)
    for ours, theirs in zip(again.problem.constraints, form.problem.constraints, strict=True):
        np.testing.assert_array_equal(ours.dual_value, theirs.dual_value)
    assert unsolved.problem.solve() == pytest.approx(least, abs=1e-7)


def test_a_reopened_problem_takes_new_variables_whatever_their_numbers(y, noise):
    """A new process numbers cvxpy's objects from 1 again, so a stored number would clash."""
    form = dc.formulate(y[:40], noise, lam=1.0)
    again = pickle.loads(pickle.dumps(form))
    values = []
    for each in form, again:
        mean = cp.Variable() if each is form else cp.Variable(var_id=form.coefficients.id)
        known = [*each.problem.constraints, each.moment(1) == mean, mean >= 2.4]
        values.append(cp.Problem(each.problem.objective, known).solve(max_step_fraction=0.9))
    assert values[1] == pytest.approx(values[0], abs=1e-6)
    assert again.moment(1).value == pytest.approx(2.4, abs=1e-5)
