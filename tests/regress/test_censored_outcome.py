"""An outcome with detection limits, against Tobin's likelihood and quadrature."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess

import deconv_cvx as dc
from deconv_cvx._regress.censoring import Censored

RNG = np.random.default_rng(0)
X = RNG.normal(size=400)
TRUE, Y, NOISE = RNG.normal(X, 0.5), RNG.normal(X, 0.4), stats.norm(scale=0.4)
LIMITED = dc.Intervals(np.where(TRUE > 0, TRUE, -np.inf), TRUE.clip(0))


@pytest.fixture(scope="module")
def limited():
    return dc.regress(LIMITED, Y, NOISE)


@pytest.mark.parametrize("ends", [(-np.inf, 0.3), (1, np.inf), (-0.5, 2), (6, 7), (0.4, 0.4)])
def test_the_derivatives_are_those_of_the_log_likelihood(ends):
    def at(eta, variance):
        return Censored.of(np.array(ends)[:, None], np.array([eta]), np.array([variance]))

    hessian = approx_hess(np.array([0.2, 0.7]), lambda p: at(*p).log_likelihood[0])
    ours = [at(0.2, 0.7).slopes()[1], *at(0.2, 0.7).curvatures_in_tau()]
    np.testing.assert_allclose(np.ravel(ours), -hessian.ravel()[[0, 1, 3]], rtol=1e-4, atol=1e-6)


def test_without_noise_it_is_tobins_regression():
    def loss(p):
        law = stats.norm(p[0] + p[1] * X, p[2])
        return -np.where(TRUE > 0, law.logpdf(TRUE), law.logcdf(0)).sum()

    best = optimize.minimize(loss, [0, 1, 0.5], method="Nelder-Mead", tol=1e-8).x
    errors = np.linalg.inv(approx_hess(best, loss)).diagonal() ** 0.5
    result = dc.regress(LIMITED, X, stats.norm(scale=0))
    for table in result.coefficients, result.naive:
        assert [each.value for each in table.values()] == pytest.approx(best, abs=3e-3)
        assert [each.se for each in table.values()][:2] == pytest.approx(errors[:2], rel=0.02)


def test_upper_limits_in_half_the_rows_leave_the_line_where_it_is(limited):
    for name, true in {"intercept": 0, "x": 1, "scatter": 0.5}.items():
        assert abs(limited.coefficients[name].value - true) < 2.5 * limited.coefficients[name].se
    assert limited.coefficients["x"].se < 0.1


def test_the_result_has_every_method(limited):
    reopened = pickle.loads(pickle.dumps(limited))
    rows = reopened.posterior()
    assert np.std(rows.mean() - X) < 0.95 * np.std(limited.fit.posterior().mean() - X)
    assert reopened.predict(1.0).mean == pytest.approx(1, abs=0.15)
    assert reopened.plot().get_ylabel() == "outcome"


def test_narrow_bins_and_equal_ends_are_as_good_as_values():
    right = dc.regress(TRUE, Y, NOISE).coefficients["x"]
    for outcome in dc.Intervals(TRUE, TRUE), pd.cut(TRUE, np.arange(-5, 5, 0.05)):
        found = dc.regress(outcome, Y, NOISE).coefficients["x"]
        assert (found.value, found.se) == pytest.approx((right.value, right.se), abs=0.005)


def test_missing_and_wholly_open_rows_change_nothing(limited):
    low, high = np.append(LIMITED.low, [np.nan, -np.inf]), np.append(LIMITED.high, [1, np.inf])
    found = dc.regress(dc.Intervals(low, high), np.append(Y, [0, 0]), NOISE, nan_policy="omit")
    assert found.coefficients["x"].value == pytest.approx(limited.coefficients["x"].value, abs=0.01)


def test_refusals():
    with pytest.raises(TypeError, match="only a Gaussian outcome"):
        dc.regress(LIMITED, Y, NOISE, family="poisson")
    with pytest.raises(ValueError, match="bounded from below in no row"):
        dc.regress(dc.Intervals(-np.inf + TRUE, TRUE), Y, NOISE)
    group = np.where((TRUE < 0) & (X < -1), "low", "other")
    with pytest.raises(ValueError, match="separated"):
        dc.regress(LIMITED, Y, NOISE, {"group": group})
