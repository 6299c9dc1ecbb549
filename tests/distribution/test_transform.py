"""Monotone functions of the true value, against the change of variables and closed forms."""

import math
import pickle

import numpy as np
import pytest
from building import few_draws
from scipy import special, stats

import deconv_cvx as dc

QUICK = {"solver": "newton", "penalty": "adaptive"}
SHARES = np.array([1e-4, 0.03, 0.5, 0.8, 0.9999])
# Each function, with its slope.
FUNCTIONS = {
    "exp": (math.exp, np.exp),
    "falling": (lambda x: np.exp(-x), lambda x: -np.exp(-x)),
    "line": (lambda x: 3 - 2 * x, lambda x: -2 + 0 * x),
    "logistic": (special.expit, stats.logistic.pdf),
    "cube": (lambda x: x**3, lambda x: 3 * x**2),
    "kinked": (lambda x: x + 2 * np.maximum(x - 1.3, 0), lambda x: 1 + 2 * (x > 1.3)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_fit_follows_the_change_of_variables(fit, name):
    (func, slope), x = FUNCTIONS[name], fit.ppf(SHARES)
    new, y = pickle.loads(pickle.dumps(fit.transform(func))), np.vectorize(func)(x)
    shares = SHARES if slope(1.0) > 0 else 1 - SHARES
    np.testing.assert_allclose(new.cdf(y), shares, atol=1e-7)
    np.testing.assert_allclose(new.ppf(shares), y, rtol=1e-5)
    np.testing.assert_allclose(new.pdf(y), fit.pdf(x) / np.abs(slope(x)), rtol=1e-4)
    assert new.mean() == pytest.approx(fit.expect(func), rel=1e-7)
    assert new.var() == pytest.approx(fit.expect(lambda x: (func(x) - new.mean()) ** 2), rel=1e-6)
    assert new.spline.c.min() >= 0


@pytest.mark.parametrize("name", FUNCTIONS)
@few_draws
def test_so_do_posteriors_and_draws(fit, name):
    (func, slope), rows = FUNCTIONS[name], fit.posterior([0.2, 2.0, np.nan, 5.0])
    new, each = pickle.loads(pickle.dumps(rows.transform(func))), np.vectorize(func, otypes="d")
    x, order = rows.ppf(0.3), int(np.sign(slope(1.0)))
    np.testing.assert_allclose(new.interval(0.8), each(rows.interval(0.8))[::order], rtol=1e-7)
    np.testing.assert_allclose(
        [new.cdf(each(x)), new.sf(each(x))][::order], np.outer([0.3, 0.7], x / x), rtol=1e-6
    )
    np.testing.assert_allclose(new.pdf(each(x)), rows.pdf(x) / np.abs(slope(x)), rtol=1e-4)
    np.testing.assert_allclose(new.mean(), rows.expect(func), rtol=1e-6)
    np.testing.assert_allclose(new.var(), new.expect(lambda y: y * y) - new.mean() ** 2, rtol=1e-4)
    draws = fit.draws(20, rng=0)
    moved = draws.transform(func)
    np.testing.assert_allclose(moved.mean(), draws.expect(func), rtol=1e-5)
    np.testing.assert_allclose(
        moved.sf(func(2.0)), (draws.sf, draws.cdf)[order < 0](2.0), atol=1e-6
    )
    np.testing.assert_allclose(moved.posterior(1.0).median(), func(draws.posterior(1.0).median()))


def test_point_masses_move_exactly(rng):
    y = rng.normal(rng.gamma(4, 1, 400) * (rng.random(400) < 0.3))
    fit = dc.deconvolve(y, stats.norm(), point_masses=[0], **QUICK)
    rows = fit.posterior()
    for func in np.exp, lambda x: np.exp(-x):
        assert fit.transform(func).point_masses == {1: fit.point_masses[0]}
        np.testing.assert_allclose(rows.transform(func).qvalue(1), rows.qvalue())
    np.testing.assert_allclose(rows.transform(np.negative).lfsr(), rows.lfsr(), atol=1e-12)
    assert fit.transform(np.negative).cdf(0) == pytest.approx(1 - fit.cdf(-1e-12))


@few_draws
def test_other_results_are_transformed_too(rng):
    trials = rng.integers(5, 60, 200)
    hits = rng.binomial(trials, rng.beta(3, 7, 200))
    adjusted, fit = dc.adjust(hits, dc.Binomial(trials)), dc.deconvolve(hits, dc.Binomial(trials))
    for each in adjusted, fit:
        assert each.transform(special.logit).median() == pytest.approx(special.logit(each.median()))
        rows = each.posterior()
        np.testing.assert_allclose(rows.transform(np.sqrt).mean(), rows.expect(np.sqrt), rtol=1e-4)
    assert fit.transform(np.sqrt).transform(np.square).std() == pytest.approx(fit.std(), rel=1e-6)
    refits = fit.bootstrap(5, rng=0)
    assert refits.transform(np.exp).cdf(np.exp(0.3)) == pytest.approx(refits.cdf(0.3))


@pytest.mark.parametrize("func", [np.sin, np.floor, lambda x: math.log(x - 1), lambda x: 1.0])
def test_a_function_that_is_not_monotone_or_finite_is_refused(fit, func):
    for each in fit, fit.posterior(), fit.draws(3, rng=0):
        with pytest.raises(ValueError, match="not finite and strictly monotone near"):
            each.transform(func)
        with pytest.raises(TypeError, match="must be a function"):
            each.transform(2)


def test_usual_intake_is_the_lognormal_closed_form(rng):
    """If log intake is x plus a normal error of sd s, its mean over days is exp(x + s²/2)."""
    means, noise = dc.from_replicates(rng.normal(rng.normal(2.6, 0.35, 6000), 0.5, (2, 6000)).T)
    fit, day = dc.deconvolve(means, noise, **QUICK), 2**0.5 * noise.errors
    usual = fit.transform(lambda x: np.exp(x + day).mean())
    truth = stats.lognorm(0.35, scale=np.exp(2.6 + 0.5**2 / 2))
    np.testing.assert_allclose(usual.ppf([0.1, 0.5, 0.9]), truth.ppf([0.1, 0.5, 0.9]), rtol=0.03)
    assert usual.mean() == pytest.approx(truth.mean(), rel=0.02)
    assert fit.transform(np.exp).cdf(10) > truth.cdf(10) + 0.06 > usual.cdf(10) + 0.04


def test_discrete_posteriors_keep_their_last_values(fit, rng):
    rows = fit.posterior(rng.uniform(1, 3, 50).round(1), noise=dc.ErrorSample([-0.3, 0.1, 0.7]))
    np.testing.assert_allclose(rows.transform(np.exp).mean(), rows.expect(np.exp), rtol=1e-6)
