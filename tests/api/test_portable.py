"""A fit as text, and its score on held-out rows."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import deconv_cvx as dc
from deconv_cvx._limits import MAX_JSON_CHARACTERS

RELEASES = Path(__file__).parents[1] / "releases"
NEW = np.array([-30, -0.4, 0.1, 2, 7, 1e3])


def completeness(x):
    return special.expit(2 * x)


def fit_with(kind):
    """A fit, and the noise of the new rows."""
    rng = np.random.default_rng(4)
    x = rng.gamma(4, 0.5, 200) * (rng.random(200) < 0.8)
    y, noise = rng.normal(x, 0.5), stats.norm(scale=0.5)
    options = {"penalty": "adaptive", "solver": "newton"}
    if kind == "zeros":
        options |= {"point_masses": [0], "support": (0, np.inf), "boundary": "free"}
        return dc.deconvolve(y, noise, **options), stats.t(4, scale=np.linspace(0.1, 3, 6))
    if kind == "standard errors":
        se = 0.5 * np.sqrt(rng.chisquare(4, 200) / 4)
        return dc.deconvolve(y, dc.StandardErrors(se, 4), **options), dc.StandardErrors(se[:6], 3)
    if kind == "unknown":
        noise = dc.Unknown(lambda s: stats.norm(scale=s), s=(0.2, 1))
        return dc.deconvolve(y, noise, point_masses=[0], **options), noise
    rule = dc.Truncation(-0.5, np.inf, chance=completeness if kind == "chance" else None)
    return dc.deconvolve(y[y > -0.5], noise, truncation=rule, **options), noise


@pytest.mark.filterwarnings("ignore:The data may not identify s")
@pytest.mark.parametrize("kind", ["zeros", "standard errors", "unknown", "limit", "chance"])
def test_text_gives_the_same_distribution_and_posteriors(kind):
    fit, noise = fit_with(kind)
    text = fit.to_json()
    shared = dc.from_json(text, chance=completeness if kind == "chance" else None)
    assert len(text) < 40_000
    assert shared.to_json() == text
    assert shared.stats("mvsk") == fit.stats("mvsk")
    assert shared.point_masses == fit.point_masses
    assert repr(shared.parameters) == repr(fit.parameters)
    ours, theirs = (each.posterior(NEW, noise=noise) for each in (shared, fit))
    np.testing.assert_array_equal(ours.to_frame(), theirs.to_frame())
    recorded = np.abs(NEW)
    assert shared.score(recorded, noise=noise) == fit.score(recorded, noise=noise) > -np.inf
    assert pickle.loads(pickle.dumps(shared)).to_json() == text


def test_the_text_holds_no_rows_and_does_not_grow_with_them(rng):
    se = rng.uniform(0.2, 1, 20_000)
    y = rng.normal(rng.normal(size=20_000), se)
    text = dc.deconvolve(y, stats.norm(scale=se), penalty="adaptive", solver="newton").to_json()
    numbers = []
    json.loads(text, parse_float=lambda digits: numbers.append(float(digits)))
    assert len(text) < 10_000
    assert not np.isin(numbers, np.r_[y, se]).any()


def test_a_unit_is_kept(y):
    fit = dc.deconvolve(y * units.m, stats.norm(scale=0.5), solver="newton")
    shared = dc.from_json(fit.to_json())
    assert shared.cdf(200 * units.cm) == fit.cdf(2)


def test_a_distribution_that_is_all_point_mass_can_be_drawn():
    y = 0.9 * stats.norm.ppf(np.linspace(0.02, 0.98, 100))
    shared = dc.from_json(dc.deconvolve(y, stats.norm(), point_masses=[0]).to_json())
    low, high = shared.plot().get_xlim()
    assert low < 0 < high


def test_version_1_answers_as_it_did():
    shared = dc.from_json((RELEASES / "fit_1.json").read_text("utf-8"))
    expected = json.loads((RELEASES / "fit_1_answers.json").read_text("utf-8"))
    rows = {"y": expected["y"], "noise": dc.StandardErrors(expected["se"], 4)}
    assert shared.cdf(expected["y"]) == pytest.approx(expected["cdf"], abs=1e-12)
    assert shared.posterior(**rows).mean() == pytest.approx(expected["posterior_mean"], abs=1e-9)
    assert shared.score(**rows) == pytest.approx(expected["score"], abs=1e-9)


def test_text_as_an_editor_saves_it_is_read(fit):
    tidy = json.dumps(json.loads(fit.to_json()), indent=2, sort_keys=True).replace("\n", "\r\n")
    for text in tidy, "\ufeff" + tidy, tidy.encode("utf-8-sig"), tidy.encode("utf-16"):
        assert dc.from_json(text).to_json() == fit.to_json()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f | {"version": 2}, "version 2 .* upgrade"),
        (lambda f: f | {"version": "1"}, '"version" must be a whole number'),
        (lambda f: f | {"format": "other"}, '"format" is not'),
        (lambda f: [f], '"format" is not'),
        (lambda f: f | {"knots": f["knots"][::-1]}, '"knots" must be .* rising'),
        (lambda f: f | {"knots": f["knots"][1:]}, '"knots" must be fourfold'),
        (lambda f: f | {"coefficients": f["coefficients"][1:]}, '"coefficients" must be a list of'),
        (lambda f: f | {"coefficients": [2 * c for c in f["coefficients"]]}, "probability of 2"),
        (lambda f: f | {"coefficients": [np.nan, *f["coefficients"][1:]]}, "finite numbers"),
        (lambda f: f | {"point_masses": [[0, -0.1], [1, 0.1]]}, "not negative"),
        (lambda f: f | {"support": [1, 2]}, '"support" must be wide enough'),
        (lambda f: f | {"tails": f["tails"] | {"spread": 0}}, '"tails.spread" must be from'),
        (lambda f: {k: v for k, v in f.items() if k != "unit"}, '"unit" must be present'),
    ],
)
def test_damage_is_named(fit, change, message):
    with pytest.raises(ValueError, match=message):
        dc.from_json(json.dumps(change(json.loads(fit.to_json()))))


def test_a_density_that_dips_is_refused(fit):
    fields = json.loads(fit.to_json())
    fields |= {"knots": [0] * 4 + [1] * 4, "coefficients": [5, -3, -3, 5]}
    with pytest.raises(ValueError, match="dips to -1"):
        dc.from_json(json.dumps(fields))


def test_what_is_no_fit_at_all_is_refused(fit):
    for text in fit.to_json()[:-20], "fit.json", "", pickle.dumps(fit), "[" * 10**5, "9" * 10**4:
        with pytest.raises(ValueError, match="not valid JSON"):
            dc.from_json(text)
    with pytest.raises(ValueError, match="past the limit"):
        dc.from_json(" " * (MAX_JSON_CHARACTERS + 1))
    with pytest.raises(TypeError, match="read_text"):
        dc.from_json(Path("fit.json"))


def paths_in(value, path=()):
    keys = value if isinstance(value, dict) else [0, -1] * bool(isinstance(value, list) and value)
    return [path, *(each for key in keys for each in paths_in(value[key], (*path, key)))]


STORED = (RELEASES / "fit_1.json").read_text("utf-8")
WRONG = [None, True, -1, 0, 1e-300, 1e99, 10**400, np.inf, "__import__('os')", [], [[]], {}]


@settings(max_examples=200)
@given(st.sampled_from(paths_in(json.loads(STORED))[1:]), st.sampled_from(WRONG))
def test_any_wrong_field_gives_a_value_error_or_a_distribution(path, wrong):
    owner = fields = json.loads(STORED)
    for key in path[:-1]:
        owner = owner[key]
    owner[path[-1]] = wrong
    try:
        outcome = dc.from_json(json.dumps(fields)).moment(0)
    except ValueError as error:
        outcome = str(error)[:4]
    assert outcome in ("text", pytest.approx(1))


def test_what_text_cannot_hold_is_asked_for(fit, noise):
    with pytest.raises(TypeError, match="noise is needed"):
        dc.from_json(fit.to_json()).posterior(1.0)
    with pytest.raises(ValueError, match="made without one"):
        dc.from_json(fit.to_json(), chance=completeness)
    shared = dc.from_json(fit_with("chance")[0].to_json())
    for method in shared.posterior, shared.score:
        with pytest.raises(ValueError, match=r"from_json\(text, chance=function\)"):
            method(1.0, noise=noise)


def test_the_score_is_the_mean_log_likelihood(fit):
    new, sd, weights = np.array([0.5, 2, 4]), np.array([0.2, 0.5, 1]), [1, 0, 3]

    def likelihood(y, sd):
        x = np.linspace(*fit.support(), 20_001)
        return integrate.simpson(fit.pdf(x) * stats.norm.pdf(y, x, sd), x=x)

    logs = np.log(list(map(likelihood, new, sd)))
    assert fit.score(new, noise=stats.norm(scale=sd)) == pytest.approx(logs.mean(), abs=1e-8)
    weighted = fit.score(new, noise=stats.norm(scale=sd), weights=weights)
    assert weighted == pytest.approx(np.average(logs, weights=weights), abs=1e-8)
    assert fit.score(2.0) == pytest.approx(logs[1], abs=1e-8)


def test_an_outlier_scores_by_the_tails_allowance(fit):
    tails = fit._allowance
    expected = np.log(tails.share) + stats.t.logpdf(500, 2, tails.centre, tails.spread)
    assert fit.score(500.0) == pytest.approx(expected, abs=0.01)


def test_held_out_rows_are_truncated_as_the_fitted_ones_were():
    fit, _ = fit_with("limit")
    assert fit.score(1.0) == pytest.approx(np.log(fit.observed_pdf(1.0)))
    unlimited = fit.score(1.0, truncation=dc.Truncation())
    assert unlimited == pytest.approx(fit.score(1.0) + np.log(fit.share_seen))


def test_a_score_leaves_nothing_out_unasked(fit, y, noise):
    with pytest.raises(ValueError, match="missing"):
        fit.score([1, np.nan])
    assert fit.score([1, np.nan], nan_policy="omit") == fit.score(1.0)
    by_row = dc.deconvolve(y, noise, truncation=dc.Truncation(y - 3, np.inf), solver="newton")
    with pytest.raises(ValueError, match="truncation differs"):
        by_row.score(1.0)
