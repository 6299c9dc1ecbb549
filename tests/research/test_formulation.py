"""The problem in cvxpy is the one that deconvolve solves, with expressions that are true."""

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
