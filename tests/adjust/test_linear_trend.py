"""The meta-regression, against least squares, generalised linear models and metafor's figures."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from building import bcg_trials
from scipy import special, stats

import deconv_cvx as dc

LINEAR = {"trend": "linear", "solver": "newton"}
NOISE = stats.norm(scale=0.3)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(4)
    frame = pd.DataFrame({"year": rng.uniform(1990, 2020, 14), "arm": list("aaaaaaabbbbbbc")})
    return frame.assign(y=rng.normal(0.05 * (frame.year - 2000) + (frame.arm == "b"), 0.6))


@pytest.fixture(scope="module")
def result(table):
    return dc.adjust(table.y, NOISE, table[["year", "arm"]], **LINEAR)


def test_rows_of_one_precision_give_ordinary_least_squares(table, result):
    ols = smf.ols("y ~ year + arm", table).fit()
    theirs = ["Intercept", "year", "arm[T.b]", "arm[T.c]"]
    ours = pickle.loads(pickle.dumps(result)).estimates.to_frame(0.9)
    assert list(ours.index) == ["intercept", "year", "arm[b]", "arm[c]"]
    assert ours.value.to_numpy() == pytest.approx(ols.params[theirs], rel=1e-6)
    assert ours.se.to_numpy() == pytest.approx(ols.bse[theirs], rel=1e-6)
    assert (ours.high - ours.value).to_numpy() == pytest.approx(1.8125 * ols.bse[theirs], rel=1e-3)
    assert result.test().pvalue == pytest.approx(ols.f_pvalue, rel=1e-5)
    assert result.test("year").pvalue == pytest.approx(ols.pvalues["year"], rel=1e-5)
    both = ols.f_test("arm[T.b] = arm[T.c] = 0").pvalue
    assert result.test("arm").pvalue == pytest.approx(both, rel=1e-5)
    assert result.test("arm[b]", "arm[c]").df == (2, pytest.approx(10))
    assert result.location == pytest.approx(ols.fittedvalues)
    assert result.scale**2 == pytest.approx(ols.scale - 0.09, rel=1e-3)
    assert result.fit.certificate.certified


def test_the_bcg_trials_give_metafors_line():
    t = bcg_trials()
    found = dc.adjust(t["yi"], stats.norm(scale=t["vi"] ** 0.5), {"latitude": t["ablat"]}, **LINEAR)
    slope = found.estimates["latitude"]
    assert slope.value == pytest.approx(-0.029, abs=5e-4)
    assert slope.interval() == pytest.approx((-0.047, -0.011), abs=1.5e-3)
    assert slope.interval().low < -0.0475  # the allowance for the doubt in the weights
    assert found.plot().get_xlabel() == "latitude"


def test_the_residuals_keep_the_scatter_that_many_coefficients_would_hide(rng):
    pair = np.arange(200) // 2
    y = rng.normal(pair, 1)
    found = dc.adjust(y, NOISE, {"pair": pair.astype(str)}, **LINEAR)
    within = y.reshape(100, 2).var(axis=1, ddof=1).mean()
    assert found.fit.var() * found.scale[0] ** 2 == pytest.approx(within - 0.09, rel=0.15)


def test_the_residuals_have_a_shape_of_their_own(rng):
    dose = rng.normal(size=1000)
    found = dc.adjust(rng.normal(dose + rng.exponential(size=1000), 0.3), NOISE, dose, **LINEAR)
    quantiles = 1 + found.scale[0] * found.fit.ppf([0.1, 0.5, 0.9])
    assert quantiles == pytest.approx(stats.expon.ppf([0.1, 0.5, 0.9]), abs=0.15)


def test_posteriors_are_of_the_rows_as_they_were_given(table, result):
    again = result.posterior(table.y, covariates=table)
    assert result.posterior().mean() == pytest.approx(again.mean())
    alone_in_its_level = result.draws(50, rng=0).posterior().std()[-1]
    assert alone_in_its_level == pytest.approx(0.3, abs=0.04)


@pytest.mark.parametrize("kind", ["binomial", "poisson", "censored", "heavy"])
def test_other_likelihoods_recover_the_line(kind, rng):
    dose = rng.normal(size=400)
    x = rng.normal(0.5 * dose - 1, 0.4)
    y = rng.normal(x, 0.3)
    rows = {
        "binomial": (rng.binomial(20, special.expit(x)), dc.Binomial(20)),
        "poisson": (rng.poisson(10 * np.exp(x)), dc.Poisson(10)),
        "censored": (dc.Intervals(np.where(y < -1, -np.inf, y), y.clip(-1)), NOISE),
        "heavy": (x + 0.3 * rng.standard_t(2, 400), stats.t(2, scale=0.3)),
    }
    found = dc.adjust(*rows[kind], {"dose": dose}, **LINEAR)
    for estimate, true in zip(found.estimates.values(), (-1, 0.5), strict=True):
        assert abs(estimate.value - true) < 3 * estimate.se < 0.15
    assert found.scale[0] == pytest.approx(0.4, abs=0.1)


def test_whole_weights_are_repeated_rows(table, rng):
    times, se = rng.integers(1, 4, 14), rng.uniform(0.1, 0.5, 14)
    weighted = dc.adjust(table.y, stats.norm(scale=se), table[["year"]], weights=times, **LINEAR)
    long = table.loc[table.index.repeat(times)]
    repeated = dc.adjust(long.y, stats.norm(scale=se.repeat(times)), long[["year"]], **LINEAR)
    ours, theirs = (each.estimates.to_frame().to_numpy() for each in (weighted, repeated))
    assert ours == pytest.approx(theirs, rel=1e-4)


def test_a_covariate_of_even_clusters_has_the_interval_of_their_means(rng):
    study, dose = np.arange(60) // 5, rng.normal(size=12)
    y = rng.normal(rng.normal(dose)[study], 0.5)
    found = dc.adjust(y, NOISE, {"arm": study < 6}, clusters=study, **LINEAR)
    means = y.reshape(12, 5).mean(axis=1)
    student = stats.ttest_ind(means[:6], means[6:])
    assert found.estimates["arm[True]"].interval() == pytest.approx(
        student.confidence_interval(), 2e-3
    )
    assert found.test().pvalue == pytest.approx(student.pvalue)


def test_a_level_without_events_is_named():
    events, arm = [0, 4, 6, 3, 9, 5, 2], list("caaabbb")
    with pytest.warns(dc.DataWarning, match=r"arm\[c\] on one side"):
        found = dc.adjust(events, dc.Binomial(40), {"arm": arm}, **LINEAR)
    assert found.test("arm[c]").pvalue > 0.2


def test_it_needs_three_more_rows_than_coefficients(table):
    dc.adjust(table.y[:5], NOISE, table[["year"]][:5], **LINEAR)
    with pytest.raises(ValueError, match="2 coefficients, which need 5 rows, but y has 4"):
        dc.adjust(table.y[:4], NOISE, table[["year"]][:4], **LINEAR)
    with pytest.raises(ValueError, match='trend="linear"'):
        dc.adjust(table.y, NOISE, table[["year"]])


def test_it_prints_its_table_and_refuses_unknown_names(table, result):
    assert repr(result.estimates).split()[:5] == ["value", "se", "low", "high", "intercept"]
    assert "pvalue" in repr(result)
    assert "pvalue" in result._repr_html_()
    with pytest.raises(ValueError, match=r"'age'.*'year'"):
        result.test("age")
    with pytest.raises(TypeError, match="names must be text"):
        result.test(["year"])
    with pytest.raises(ValueError, match="trend"):
        dc.adjust(table.y, NOISE, table[["year"]], trend="straight")


def test_the_default_trend_says_that_it_is_shrunk_and_has_no_tests(rng):
    found = dc.adjust(rng.normal(size=40), NOISE, {"dose": rng.normal(size=40)}, solver="newton")
    assert "shrunk for prediction" in repr(found)
    for ask in found.test, lambda: found.estimates:
        with pytest.raises(ValueError, match='trend="linear"'):
            ask()
