"""Regression on the true value, against statsmodels, closed forms and quadrature."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from astropy import units
from scipy import integrate, special, stats

import deconv_cvx as dc
from deconv_cvx._regress import joint

NOISE, EXACT = stats.norm(scale=0.7), stats.norm(scale=0)
RNG = np.random.default_rng(3)
Z, GROUP = RNG.normal(size=500), RNG.choice(list("abc"), 500)
X = RNG.gamma(4, 0.5, 500) * np.exp(0.2 * Z)
Y, OUTCOME = RNG.normal(X, 0.7), RNG.normal(1 + 2 * X)
OUTCOMES = {
    "gaussian": OUTCOME - Z,
    "binomial": RNG.random(500) < special.expit(X - 2 + (GROUP == "b")),
    "poisson": RNG.poisson(np.exp(0.3 * X - 0.2 * Z)),
}


@pytest.fixture(scope="module")
def line():
    return dc.regress(OUTCOME, Y, NOISE)


def near(estimate, true, errors=3):
    return abs(estimate.value - true) < errors * estimate.se


@pytest.mark.parametrize("family", OUTCOMES)
def test_without_noise_it_is_the_glm(family, rng):
    weights, outcome = rng.integers(0, 3, 500), OUTCOMES[family]
    covariates = pd.DataFrame({"group": GROUP, "z": 100 + Z})
    result = dc.regress(outcome, X, EXACT, covariates, family=family, degree=2, weights=weights)
    design = np.c_[np.ones(500), X, X**2, GROUP == "b", GROUP == "c", 100 + Z]
    law = getattr(sm.families, family.title())()
    glm = sm.GLM(1.0 * outcome, design, law, freq_weights=weights).fit(tol=1e-12)
    names = ["intercept", "x", "x^2", "group[b]", "group[c]", "z"]
    assert list(result.coefficients) == names + ["scatter"] * (family == "gaussian")
    for found in result.coefficients, result.naive:
        ours = np.array([[found[k].value, found[k].se, *found[k].interval(0.9)] for k in names])
        np.testing.assert_allclose(ours, np.c_[glm.params, glm.bse, glm.conf_int(0.1)], rtol=1e-5)
        assert family != "gaussian" or found["scatter"].value == pytest.approx(glm.scale**0.5)
    mean, band = result.predict(X[:4], covariates[:4], confidence=0.8)
    theirs = glm.get_prediction(design[:4])
    np.testing.assert_allclose(
        np.c_[mean, *band], np.c_[theirs.predicted, theirs.conf_int(alpha=0.2)], rtol=1e-5
    )
    np.testing.assert_allclose(result.posterior().median(), X, atol=1e-6)


def test_a_normal_x_gives_the_closed_form(rng):
    x = rng.normal(size=4000)
    y, outcome = rng.normal(x, 0.7), rng.normal(1 + 2 * x)
    (own, shared), (_, other) = np.cov(y, outcome)
    slope = shared / (own - 0.49)
    # Fuller (1987), theorem 1.2.1.
    left = np.var(outcome - slope * y)
    se = ((own * left + (0.49 * slope) ** 2) / 4000) ** 0.5 / (own - 0.49)
    result = dc.regress(outcome, y, NOISE)
    found = result.coefficients
    assert found["x"].value == pytest.approx(slope, abs=se / 3)
    assert found["x"].se == pytest.approx(se, rel=0.2)
    assert found["scatter"].value == pytest.approx((other - slope * shared) ** 0.5, abs=0.02)
    precision = 1 + 1 / 0.49 + 4
    means = (y / 0.49 + 2 * (outcome - 1)) / precision
    assert np.std(result.posterior().mean() - means) < 0.03
    assert np.median(result.posterior().std()) == pytest.approx(precision**-0.5, rel=0.08)


def test_the_posterior_is_a_distribution_that_the_outcome_sharpens(line):
    rows, x = line.posterior(), np.linspace(-3, 14, 1701)
    pdf = rows.pdf(x[:, None])[:, :20]
    np.testing.assert_allclose(integrate.simpson(pdf, x=x, axis=0), 1, atol=1e-3)
    np.testing.assert_allclose(integrate.simpson(pdf.T * x, x=x), rows.mean()[:20], atol=2e-3)
    np.testing.assert_allclose(rows.cdf(rows.ppf(0.3)), 0.3, atol=1e-8)
    np.testing.assert_allclose(rows.expect(lambda x: x > 2), rows.sf(2), atol=0.02)
    assert np.std(rows.mean() - X) < 0.75 * np.std(line.fit.posterior().mean() - X)
    assert line.fit.certificate.certified


def kinds(rng):
    se, counts = rng.choice([0, 0.4, 1.0], 500), rng.poisson(2 * X)
    cuts, edges = np.r_[-np.inf, 1:9, np.inf], np.arange(25) / 2
    matrix = np.diff(stats.norm.cdf(cuts[:, None], edges[1:] - 0.25, 0.6), axis=0)
    return {
        "error bars": (rng.normal(X, se), stats.norm(scale=se)),
        "censored": (dc.Intervals(np.where(Y < 1.5, -np.inf, Y), Y.clip(1.5)), NOISE),
        "replicates": dc.from_replicates(rng.normal(X, 1, (2, 500)).T),
        "cauchy": (X + 0.3 * rng.standard_cauchy(500), stats.cauchy(scale=0.3)),
        "top-coded": (
            dc.Intervals(counts.clip(0, 8), np.where(counts > 8, np.inf, counts)),
            dc.Poisson(2),
        ),
        "conditional": (rng.gamma(6, X / 6), dc.Conditional(lambda x: stats.gamma(6, scale=x / 6))),
        "response": (np.digitize(rng.normal(X, 0.6), cuts[1:-1]), dc.Response(0.9 * matrix, edges)),
        "unknown": (rng.normal(X, se), dc.Unknown(lambda k: stats.norm(0, k * se), k=(0.3, 3))),
    }


@pytest.mark.filterwarnings("ignore:In the fit of x")
@pytest.mark.parametrize("covariate", [False, True])
@pytest.mark.parametrize("kind", list(kinds(np.random.default_rng(0))))
def test_every_kind_of_noise_recovers_the_line(rng, kind, covariate):
    y, noise = kinds(rng)[kind]
    covariates, support = {"z": Z} if covariate else None, (0, 12 if kind == "response" else np.inf)
    result = dc.regress(OUTCOME - covariate * Z, y, noise, covariates, support=support)
    truth = {"intercept": 1, "x": 2, "z": -1, "scatter": 1}
    assert all(near(each, truth[name]) for name, each in result.coefficients.items())
    assert result.coefficients["x"].se < 0.6
    low, high = result.posterior().interval(0.9)
    assert low.min() > -1e-9
    assert np.mean((low < X + 1e-6) & (high > X - 1e-6)) > 0.75  # it takes the slope as known


def test_a_curve_is_found_where_x_has_two_peaks(rng):
    x = rng.normal(rng.choice([-1, 1], 2000), 0.5)
    found = dc.regress(rng.normal(x**2, 0.7), rng.normal(x, 0.7), NOISE, degree=2)
    assert found.naive["x^2"].value < 0.4
    assert found.coefficients["x^2"].value == pytest.approx(1, abs=0.15)
    assert near(found.coefficients["x^2"], 1, 2)


def test_x_may_follow_a_covariate_that_does_nothing_itself(rng):
    z = rng.normal(size=2000)
    x = z + rng.exponential(size=2000)
    outcome = rng.random(2000) < special.expit(x - 1)
    result = dc.regress(outcome, rng.normal(x, 0.7), NOISE, {"z": z}, family="binomial")
    assert not near(result.naive["z"], 0)
    assert near(result.coefficients["z"], 0, 2)
    assert near(result.coefficients["x"], 1, 2)


def test_a_small_error_sample_adds_what_its_sd_would_move():
    errors, change = NOISE.ppf((np.arange(30) + 0.5) / 30), 60**-0.5
    samples = [errors, *(np.tile(errors * (1 + k * change), 300) for k in (0, -1, 1))]
    few, many, low, high = (
        dc.regress(OUTCOME, Y, dc.ErrorSample(each)).coefficients["x"] for each in samples
    )
    assert few.se == pytest.approx(np.hypot(many.se, (high.value - low.value) / 2), rel=0.2)
    assert few.se > 1.2 * many.se


def test_error_bars_of_the_outcome_are_not_scatter(rng):
    se = rng.choice([0.2, 2], 500)
    outcome = rng.normal(1 + 2 * X, np.hypot(se, 0.5)) * units.m
    assert near(
        dc.regress(outcome, Y, NOISE, outcome_se=100 * se * units.cm).coefficients["scatter"], 0.5
    )
    exact = dc.regress(outcome, X, EXACT, outcome_se=se).coefficients
    weights = 1 / (se**2 + exact["scatter"].value ** 2)
    assert exact["x"].value == pytest.approx(
        np.polyfit(X, outcome.value, 1, w=weights**0.5)[0], 1e-3
    )


def test_an_outcome_without_scatter_gives_no_false_certainty():
    result = dc.regress(1 + 2 * X, Y, NOISE)
    assert result.coefficients["scatter"].interval().low == 0
    assert near(result.coefficients["x"], 2)
    assert result.coefficients["x"].se > 0.7 * 2 * 0.7 / X.std() / 500**0.5


def test_units_order_and_omitted_rows_change_nothing(line):
    outcome, y = (
        np.append(1e6 * OUTCOME[::-1], [np.nan, 0]),
        np.append(1e3 + Y[::-1] / 1e3, [5, np.nan]),
    )
    other = dc.regress(outcome, y, stats.norm(scale=7e-4), nan_policy="omit")
    expected = np.multiply(1e9, line.coefficients["x"].interval())
    assert other.coefficients["x"].interval() == pytest.approx(expected, rel=2e-3)
    assert other.predict(1e3 + 2e-3).mean == pytest.approx(1e6 * line.predict(2).mean, rel=1e-3)
    assert np.isnan(other.posterior().mean()).tolist() == [False] * 500 + [True] * 2


def test_it_prints_plots_and_pickles(line):
    copy = pickle.loads(pickle.dumps(line))
    assert repr(copy) == repr(line)
    assert f"{line.naive['x'].value:.4g}" in repr(line).splitlines()[3]
    np.testing.assert_array_equal(copy.posterior().mean(), line.posterior().mean())
    curves = {each.get_label(): each.get_data() for each in line.plot().lines}
    assert np.polyfit(*curves["naive"], 1) == pytest.approx(np.polyfit(Y, OUTCOME, 1))
    assert np.polyfit(*curves["corrected"], 1)[0] == pytest.approx(line.coefficients["x"].value)


@pytest.mark.parametrize(
    ("outcome", "options", "words"),
    [
        (OUTCOME[1:], {}, "outcome has 499 values, but y has 500"),
        (np.where(Z > 2, np.nan, OUTCOME), {}, "outcome has missing values"),
        (np.ones(500), {}, "same in every row"),
        (OUTCOMES["poisson"], {"family": "binomial"}, "is not 0 or 1"),
        (OUTCOME, {"family": "poisson"}, "is not a whole number"),
        (OUTCOME, {"family": "gamma"}, "family must be"),
        (OUTCOME, {"degree": 0}, "degree must be"),
        (OUTCOME, {"outcome_se": -1}, "outcome_se is negative"),
        (OUTCOMES["poisson"], {"family": "poisson", "outcome_se": 1}, "for a Gaussian outcome"),
        (OUTCOME, {"covariates": {"x": Z}}, "which is ours"),
        (OUTCOME, {"covariates": {"copy": Y}}, "covariates determine it"),
        (Y > 2, {"family": "binomial"}, "separated"),
        (
            OUTCOMES["poisson"] * (GROUP != "c"),
            {"family": "poisson", "covariates": GROUP},
            "separated",
        ),
        (pd.Series(OUTCOME)[::-1], {"weights": pd.Series(np.ones(500))}, "another order"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_refusals(outcome, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        dc.regress(outcome, Y, NOISE, **options)


@pytest.mark.filterwarnings("ignore:The data hardly bound")
def test_what_the_data_cannot_tell_is_warned_of(rng):
    with pytest.warns(dc.DataWarning, match="swamps x"):
        dc.regress(OUTCOMES["binomial"], rng.normal(X, 6), stats.norm(scale=6), family="binomial")
    with pytest.warns(dc.DataWarning, match="x may separate them"):
        dc.regress(X > 2, Y, NOISE, family="binomial")
    with pytest.warns(dc.DataWarning, match="as much as Poisson ones"):
        dc.regress(rng.poisson(rng.exponential(5 + X)), Y, NOISE, family="poisson")


def test_the_average_small_error_sample_gives_the_slope_of_its_law(line, rng):
    errors = np.sort(NOISE.rvs((20_000, 30), rng)).mean(axis=0)
    found = dc.regress(OUTCOME, Y, dc.ErrorSample(errors)).coefficients["x"]
    assert found.value == pytest.approx(line.coefficients["x"].value, abs=0.02)


@pytest.mark.parametrize("family", OUTCOMES)
def test_a_start_from_some_rows_ends_where_one_from_all_does(family, monkeypatch):
    rare = np.where(np.arange(500) % 50 == 7, "rare", "usual")
    columns = {"z": Z, "kind": rare}
    monkeypatch.setattr(joint, "_ENOUGH", 60)
    monkeypatch.setattr(joint, "_EXACT", 0)  # so that neither takes its errors from a profile
    whole = dc.regress(OUTCOMES[family], Y, NOISE, columns, family=family)
    monkeypatch.setattr(joint, "_MANY", 100)
    part = dc.regress(OUTCOMES[family], Y, NOISE, columns, family=family)
    for name, each in whole.coefficients.items():
        assert part.coefficients[name].value == pytest.approx(each.value, abs=each.se / 10)
        assert part.coefficients[name].se == pytest.approx(each.se, rel=0.03)


def test_a_scatter_that_is_small_beside_the_noise_does_not_collapse():
    """For normal x and known noise, moments give τ with a standard error of about 0.13."""
    found = []
    for rng in np.random.default_rng(12).spawn(8):
        x = rng.normal(size=200)
        result = dc.regress(rng.normal(2 * x, 0.3), rng.normal(x, 0.5), stats.norm(scale=0.5))
        scatter, slope = result.coefficients["scatter"], result.coefficients["x"]
        found.append([scatter.value, *scatter.interval(0.9), *slope.interval(0.9)])
    value, low, high, least, most = np.transpose(found)
    assert value.min() > 0.1
    assert np.sum((low < 0.3) & (high > 0.3)) >= 7
    assert np.sum((least < 2) & (most > 2)) >= 6
    assert np.median(high**2 - value**2) == pytest.approx(1.645 * 0.13, rel=0.35)


def test_few_rows_with_little_noise_get_at_least_the_classical_intervals(rng):
    x = rng.normal(size=20)
    outcome, y = rng.normal(x), rng.normal(x, 0.1)
    found = dc.regress(outcome, y, stats.norm(scale=0.1)).coefficients
    line = stats.linregress(y, outcome)
    student = 2 * stats.t.ppf(0.95, 18) * line.stderr
    assert 1 < np.ptp(found["x"].interval(0.9)) / student < 1.5
    squares = np.sum((outcome - line.intercept - line.slope * y) ** 2)
    low, high = (squares / stats.chi2.ppf([0.95, 0.05], 18)) ** 0.5
    assert 0.8 * low < found["scatter"].interval(0.9).low < low
    assert high < found["scatter"].interval(0.9).high < 1.3 * high


@pytest.mark.parametrize("sd", [0, 1e-3, 0.05])
def test_a_predictor_of_0_or_1_beside_a_covariate_gets_least_squares(rng, sd):
    x, other = 1.0 * (rng.random(200) < 0.3), rng.normal(size=200)
    outcome, y = rng.normal(x + other), rng.normal(x, sd)
    right = sm.OLS(outcome, np.c_[x, other, np.ones(200)]).fit()
    found = dc.regress(outcome, y, stats.norm(scale=sd), {"other": other}).coefficients["x"]
    assert (found.value, found.se) == pytest.approx((right.params[0], right.bse[0]), abs=1e-3 + sd)


def test_one_x_goes_with_several_rows_of_covariates():
    result = dc.regress(OUTCOMES["gaussian"], X, EXACT, {"z": Z, "group": GROUP})
    several = {"z": [0, 1, 2], "group": "b"}
    for covariates in several, pd.DataFrame(several):
        found, right = (result.predict(x, covariates) for x in (1.0, [1.0] * 3))
        np.testing.assert_array_equal([found.mean, *found.interval], [right.mean, *right.interval])
    assert np.ndim(result.predict(1.0, [2, "b"]).mean) == 0  # one row, and not a column
    with pytest.raises(ValueError, match="covariates has 3 rows, but x has 2 values"):
        result.predict([1, 2], several)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_bins_of_many_rows_give_the_estimates_of_the_rows_themselves(rng, family, monkeypatch):
    monkeypatch.setattr("deconv_cvx._regress.joint._MANY", 4500)
    x = rng.gamma(4, 0.5, 5000)
    outcome = rng.normal(x, 0.7) if family == "gaussian" else rng.logistic(x - 2) > 0
    given = outcome, rng.normal(x, 0.6), stats.norm(scale=0.6)
    quick = dc.regress(*given, family=family)
    monkeypatch.setattr("deconv_cvx._regress.joint.binned", lambda sample: sample)
    exact = dc.regress(*given, family=family)
    for ours, theirs in zip(quick.coefficients.values(), exact.coefficients.values(), strict=True):
        assert 0 < abs(ours.value - theirs.value) < 0.02 * theirs.se
        assert ours.se == pytest.approx(theirs.se, rel=0.01)
    assert np.isfinite(quick.posterior().mean()).all()
