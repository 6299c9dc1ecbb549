"""The problem in cvxpy is the one that deconvolve solves, with expressions that are true."""

import pickle

import clarabel
import cvxpy as cp
import numpy as np
import oracles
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
@pytest.mark.filterwarnings("ignore:The data contradict", "ignore:.*beyond the basis")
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


def solved(form, *added):
    problem = cp.Problem(form.problem.objective, [*form.problem.constraints, *added])
    return problem.solve(max_step_fraction=0.9)


@pytest.mark.filterwarnings("ignore:.*distant bump", "ignore:The data contradict")
def test_the_basis_reaches_all_of_a_finite_support(y, noise):
    options = {"lam": 2.5, "support": (-2, 30)}
    form = dc.formulate(y, noise, **options)
    for added, known in [
        (form.cdf(9) <= 0.99, dc.Cdf(9, high=0.99)),
        (form.moment(1) == 2.5, dc.Moment(1, 2.5)),
    ]:
        best = dc.deconvolve(y, noise, subject_to=[known], **options)
        assert solved(form, added) == pytest.approx(best.objective, abs=0.02)


def test_and_the_gap_between_two_clusters(y, noise):
    form = dc.formulate(np.r_[y, y + 40], noise, lam=2.5)
    assert solved(form, form.cdf(25) - form.cdf(15) >= 0.01) - solved(form) < 3.1


def test_a_cdf_beyond_the_basis_warns_only_on_an_infinite_side(y, noise):
    form = dc.formulate(y, noise, lam=1.0, support=(-2, np.inf))
    form.cdf([-50, 3, np.inf])
    with pytest.warns(dc.DataWarning, match="x has 50, beyond the basis.*finite support or knots"):
        form.cdf([3, 50])


@pytest.mark.parametrize(
    "options", [{}, {"support": (-3, 60), "boundary": "free"}, {"shape": dc.shapes.Unimodal(2)}]
)
def test_the_caller_may_choose_the_knots(y, noise, options):
    knots = np.r_[np.linspace(-2, 8, 41), 12, 20, 35, 50]
    form = dc.formulate(y, noise, lam=2.5, knots=knots, **options)
    best = dc.deconvolve(y, noise, lam=2.5, **options)
    assert -1e-3 < solved(form) - best.objective < 0.02
    assert set(knots) <= set(form.spline().t) <= {*knots, -3, 60}
    solved(form, form.cdf(40) <= 0.99)
    assert form.fit().sf(40) == pytest.approx(0.01, rel=0.01)


def test_or_their_number(y, noise):
    form = dc.formulate(y, noise, lam=2.5, support=(-2, 8), knots=6)
    solved(form)
    assert np.unique(form.spline().t).tolist() == [-2, 0, 2, 4, 6, 8]
    assert not form.fit().certificate.certified


@pytest.mark.parametrize(
    ("knots", "message"),
    [
        ([0, 1, 2], "at least 5"),
        ([0, 2, 1, 3, 4], "rise strictly"),
        (np.arange(-9, 9), "beyond the support"),
        (np.arange(50, 60), "leave a row unexplained"),
        (3, "between 5"),
    ],
)
def test_bad_knots_are_refused(y, noise, knots, message):
    with pytest.raises(ValueError, match=f"knots.*{message}"):
        dc.formulate(y, noise, lam=1.0, support=(-2, 99), knots=knots)


@pytest.mark.parametrize(
    "options",
    [
        {"point_masses": [2], "subject_to": [dc.Moment(1, 2), dc.Cdf(1, high=0.5)]},
        {"truncation": dc.Truncation(np.linspace(-3, -1, 150))},
    ],
)
def test_a_plain_solve_makes_an_ordinary_fit(y, noise, options):
    form, usual = (call(y, noise, lam=1.0, **options) for call in (dc.formulate, dc.deconvolve))
    solved(form)
    fit = pickle.loads(pickle.dumps(form)).fit()
    assert fit.certificate.certified
    assert fit.certificate.conditions == usual.certificate.conditions
    for name in "objective", "log_likelihood", "share_seen":
        assert getattr(fit, name) == pytest.approx(getattr(usual, name), abs=0.01)
    assert [each.binds for each in fit.subject_to] == [each.binds for each in usual.subject_to]
    assert len(fit.draws(4, rng=0)) == 4


def test_a_changed_problem_makes_a_fit_that_claims_only_its_gap(y, noise):
    form = dc.formulate(y, noise, lam=1.0)
    least = solved(form)
    other = cp.Minimize(50 * form.roughness - form.log_likelihood)
    cp.Problem(other, form.problem.constraints).solve(max_step_fraction=0.9)
    fit = form.fit()
    assert fit.certificate.feasible
    assert not fit.certificate.certified
    assert "without whatever was added" in str(fit.certificate)
    assert fit.objective == pytest.approx(oracles.objective(fit.spline, y, noise, 1.0))
    assert fit.certificate.gap == pytest.approx(fit.objective - least, abs=2e-3)
    smoother = dc.deconvolve(y, noise, lam=50.0)
    assert fit.posterior().mean() == pytest.approx(smoother.posterior().mean(), abs=0.01)
    assert fit.plot().lines
    for method in fit.draws, fit.bootstrap, fit.profile:
        with pytest.raises(ValueError, match="changed in cvxpy"):
            method()


def test_a_formulation_with_a_lambda_is_still_stored_but_without_its_rows(y):
    form = dc.formulate(y[:30], dc.Conditional(lambda x: stats.norm(x, 0.5)), lam=1.0)
    solved(form)
    assert form.fit().certificate.certified
    with pytest.raises(ValueError, match="stored without its rows"):
        pickle.loads(pickle.dumps(form)).fit()


@pytest.mark.parametrize("shape", [None, dc.shapes.Unimodal(1.5)])
def test_the_arrays_pose_the_same_problem_by_their_formula(y, noise, shape):
    known = [dc.Moment(1, 2), dc.Cdf(1, low=0.2)]
    form = dc.formulate(y[:60], noise, lam=1.0, shape=shape, subject_to=known)
    m = form.matrices()
    x = cp.Variable(len(m.start))
    j = cp.sum_squares(m.curvature @ x) - m.weights @ cp.log(m.likelihood @ x) + m.constant
    problem = cp.Problem(cp.Minimize(j), [m.equalities @ x == m.targets, m.inequalities @ x >= 0])
    assert problem.solve(max_step_fraction=0.9) == pytest.approx(solved(form), abs=1e-4)
    form.coefficients.value = x.value
    assert form.fit().certificate.certified

    assert (m.inequalities[:-1] @ m.start > 0).all()
    assert m.equalities[0] @ m.start == pytest.approx(1)
    step = 1e-6 * m.start * np.cos(np.arange(len(m.start)))
    change = m.objective(m.start + step) - m.objective(m.start - step)
    assert change == pytest.approx(2 * m.gradient(m.start) @ step, rel=1e-4)
