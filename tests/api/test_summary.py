"""The summary's figures are the fit's and the draws', and its notes come only where they apply."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._inference import report

REAL = "real share of variance"


@pytest.fixture(autouse=True)
def fewer_draws(monkeypatch):
    monkeypatch.setattr(report, "_USUAL_DRAWS", 40)
    monkeypatch.setattr(report, "_OUTSIDE", 2)


def quick(y, noise, **options):
    return dc.deconvolve(y, noise, **{"solver": "newton", "penalty": "adaptive"} | options)


def test_the_table_is_the_fit_with_the_intervals_of_its_draws(y, noise):
    fit = quick(y, noise, point_masses=[0])
    summary, draws = fit.summary(confidence=0.8, rng=3), fit.draws(40, rng=3)
    table = summary.to_frame()
    expected = {
        "mean": (fit.mean(), *draws.mean(0.8)),
        "sd": (fit.std(), *draws.std(0.8)),
        "lower quartile": (fit.ppf(0.25), *draws.ppf(0.25, 0.8)),
        "median": (fit.median(), *draws.median(0.8)),
        "upper quartile": (fit.ppf(0.75), *draws.ppf(0.75, 0.8)),
        "share at 0": (fit.point_masses[0], *draws.pmf(0, 0.8)),
        "new true value": (draws.predictive.median(), *draws.predictive.interval(0.8)),
    }
    assert list(table) == ["estimate", "low", "high"]
    np.testing.assert_allclose(table.drop(REAL), list(expected.values()), atol=1e-9)
    assert list(table.drop(REAL).index) == list(expected)
    assert draws.var(0.8) == pytest.approx(np.square(draws.std(0.8)))
    for shown in str(summary), summary._repr_html_(), str(pickle.loads(pickle.dumps(summary))):
        assert all(words in shown for words in ("150 rows", "80%", "is certified", "check passed"))
    assert summary.notes == ()


@pytest.mark.parametrize("kind", ["error bars", "biased", "counts", "rounded"])
def test_the_real_share_is_the_true_variance_over_the_observed(rng, kind):
    x, se = rng.gamma(4, 0.5, 4000), rng.choice([0.3, 1], 4000)
    seen = y = rng.normal(x + 5 * (kind == "biased"), se)
    noise = stats.norm(5 * (kind == "biased"), se)
    if kind == "counts":
        y, noise = rng.poisson(3 * x), dc.Poisson(3)
        seen = y / 3
    if kind == "rounded":
        seen = y.round()
        y = dc.Intervals(seen - 0.5, seen + 0.5)
    estimate, low, high = quick(y, noise).summary(rng=0).to_frame().loc[REAL]
    assert estimate == pytest.approx(x.var() / seen.var(), abs=0.03)
    assert low < estimate < high < low + 0.1


def test_a_share_that_has_no_meaning_is_left_out_with_the_reason(y, noise):
    censored = quick(dc.Intervals(np.minimum(y, 3), np.where(y > 3, np.inf, y)), noise)
    truncated = quick(y[y > 1], noise, truncation=dc.Truncation(1))
    for fit, reason in (censored, "censored rows"), (truncated, "were lost"):
        summary = fit.summary(rng=0)
        assert REAL not in summary.to_frame().index
        assert reason in summary.notes[0]
    assert summary.to_frame().loc["share recorded", "estimate"] == truncated.share_seen
    assert "under the conditions" in summary.certificate


def test_false_peaks_are_put_down_to_the_uniform_penalty(rng):
    y, noise = rng.lognormal(0, 0.5, 1500) + rng.normal(0, 0.25, 1500), stats.norm(scale=0.25)
    (note,) = quick(y, noise, penalty="uniform").summary(rng=0).notes
    assert 'uniform penalty and not by the data. Try penalty="adaptive"' in note
    assert quick(y, noise)._notes_on_smoothing() == []
    two_peaks = stats.norm.ppf(np.linspace(0.01, 0.99, 100), [[-2], [2]], 0.7).ravel()
    assert quick(two_peaks, noise, penalty="uniform")._notes_on_smoothing() == []


def test_a_spread_that_the_errors_explain_is_noted():
    y = stats.norm.ppf(np.linspace(0.05, 0.95, 20))
    summary = quick(y, stats.norm()).summary(rng=0)
    assert "cannot be told from zero" in summary.notes[0]
    assert summary.to_frame().loc[["sd", REAL], "low"].tolist() == [0, 0]


@pytest.mark.filterwarnings("ignore::deconv_cvx.DataWarning")
def test_an_estimate_outside_its_interval_is_explained(y, noise):
    (note,) = quick(y, noise, lam=1e7).summary(rng=0).notes
    assert all(words in note for words in ("outside its interval", "sd, lower quartile"))


def test_cross_validation_is_noted_only_if_it_smooths_far_less(y, noise):
    fit, automatic = (quick(y, noise, penalty="uniform", lam=rule) for rule in ("cv", "auto"))
    for ratio, noted in (3, False), (300, True):
        notes = " ".join(replace(fit, lam=automatic.lam / ratio)._notes_on_smoothing())
        assert ("300 times smaller" in notes) == ("far less smoothing" in notes) == noted


@pytest.mark.filterwarnings("ignore::deconv_cvx.DataWarning")
def test_bad_verdicts_are_said(y):
    with pytest.warns(dc.UncertifiedWarning):
        fit = quick(y, stats.norm(scale=3), tol=1e-14)
    with pytest.warns(dc.UncertifiedWarning):
        dipping = dc.deconvolve(y, stats.norm(scale=3), constraints=dc.constraints.Grid(5))
    for method in dipping.summary, dipping.to_json:
        with pytest.raises(ValueError, match="needs a distribution"):
            method()
    summary = fit.summary(rng=0)
    assert "is not certified" in summary.certificate
    assert "check failed" in summary.check


def test_parameters_and_coefficients_have_their_own_intervals(rng):
    se, dose = rng.choice([0.1, 1], 200), rng.random(200)
    y = rng.normal(rng.normal(dose), 1.5 * se)
    fit = quick(y, dc.Unknown(lambda sd: stats.norm(scale=sd * se), sd=(0.3, 5)))
    trend = dc.adjust(y, stats.norm(scale=1.5 * se), {"dose": dose}, trend="linear")
    cases = [(fit, "parameter sd", fit.parameters["sd"])]
    cases += [(trend, "coefficient dose", trend.estimates["dose"])]
    for result, name, estimate in cases:
        table = result.summary(rng=0).to_frame()
        assert table.loc[name].tolist() == [estimate.value, *estimate.interval()]
        assert table.loc["sd", "estimate"] == result.std()
        assert table.loc[REAL, "estimate"] == pytest.approx(result.var() / y.var(), abs=0.05)


def test_a_joint_fit_has_each_column_and_each_correlation(rng):
    x = rng.normal(size=300)
    table = {"a": 10 * rng.normal(x, 0.5), "b": rng.normal(x + rng.normal(size=300), 0.5)}
    table["flat"] = 0.5 * rng.permutation(stats.norm.ppf(np.linspace(0.01, 0.99, 300)))
    fit = dc.deconvolve_joint(table, [5, 0.5, 0.5])
    summary, draws = fit.summary(rng=1), fit.draws(40, rng=1)
    found = summary.to_frame()
    quartile = draws.interval(lambda d: d.marginal("a").ppf(0.25))
    expected = fit.marginal("a").ppf(0.25), *quartile
    assert found.loc["a: lower quartile"].tolist() == pytest.approx(expected, rel=1e-5)
    assert found.loc["b: sd", "high"] ** 2 == pytest.approx(draws.var().high[1])
    assert found.loc["correlation of a and b", "low"] == draws.corr().low[0, 1]
    assert found.loc[f"a: {REAL}", "estimate"] == pytest.approx(0.8, abs=0.05)
    assert found.loc["a: new true value"].tolist() == pytest.approx([0, -19.6, 19.6], abs=3)
    assert ["'flat'" in note for note in summary.notes] == [True]


@pytest.mark.parametrize(
    ("line", "cells"),
    [
        ((1.108, 1.0751, 1.1412), ["1.108", "1.075", "1.141"]),
        ((1e6 + 0.0011, 1e6, 1e6 + 0.003), ["1000000.0011", "1000000.0000", "1000000.0030"]),
        ((2.71e-10, 1.2e-10, 4.9e-10), ["2.7e-10", "1.2e-10", "4.9e-10"]),
        ((-1e-5, -0.5, np.inf), ["0.000", "-0.500", "inf"]),
        ((2.0, 2.0, 2.0), ["2.00", "2.00", "2.00"]),
    ],
)
def test_digits_follow_the_width_of_the_interval(line, cells):
    assert report._rounded(report.Line(*line)) == cells


def test_a_high_confidence_gets_more_draws_and_a_wrong_one_is_refused(fit):
    assert report.draws_needed(0.999) == 2000
    with pytest.raises(ValueError, match="confidence"):
        fit.summary(confidence=95)
