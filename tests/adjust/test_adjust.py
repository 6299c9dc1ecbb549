"""True values that follow the precision, against oracles, quadrature and invariances."""

import pickle

import numpy as np
import oracles
import pandas as pd
import pytest
from astropy import units
from scipy import special, stats

import deconv_cvx as dc

QUICK = {"solver": "newton"}


def bars(rng, n, slope=1.5):
    sd = rng.lognormal(-0.3, 0.6, n)
    location, scale = slope * np.log(sd), sd ** (slope / 5)
    x = rng.normal(location, scale)
    return x, rng.normal(x, sd), sd, location, scale


@pytest.mark.parametrize("slope", [0, 1.5])
def test_posterior_means_are_near_the_oracles(rng, slope):
    x, y, sd, location, scale = bars(rng, 2000, slope)
    result = dc.adjust(y, stats.norm(scale=sd))
    best = location + (y - location) * scale**2 / (scale**2 + sd**2)
    posterior = result.posterior()
    low, high = posterior.interval(0.9)
    assert result.fit.certificate.certified
    assert result.check().passed
    assert np.mean((posterior.mean() - x) ** 2) < 1.03 * np.mean((best - x) ** 2)
    assert np.mean(((low < x) & (x < high))[sd > np.quantile(sd, 0.8)]) > 0.85
    assert result.coefficients["log error bar"] == pytest.approx((slope, slope / 5), abs=0.15)


@pytest.fixture(scope="module", params=["identity", "logit", "log"])
def case(request):
    """A result, its data, and the rows' likelihoods at true values."""
    rng, n = np.random.default_rng(6), 300
    sizes, frame = np.exp(rng.uniform(1, 6, n)).round(), pd.DataFrame({"age": rng.normal(40, 9, n)})
    frame["site"] = rng.choice(["north", "south", "west"], n)
    eta = rng.normal(-2 + np.log(sizes) / 4 + 0.6 * (frame.site == "west") + frame.age / 100, 0.3)
    law, noise, x = {
        "identity": (lambda x: stats.norm(x, sizes**-0.5), lambda s: stats.norm(0, s**-0.5), eta),
        "logit": (lambda x: stats.binom(sizes.astype(int), x), dc.Binomial, special.expit(eta)),
        "log": (lambda x: stats.poisson(sizes * x), dc.Poisson, np.exp(eta)),
    }[request.param]
    y = law(x).rvs(random_state=rng)
    result = pickle.loads(pickle.dumps(dc.adjust(y, noise(sizes), frame, **QUICK)))
    assert result.link == request.param
    return result, y, noise, sizes, frame, law


def true_values(result, u):
    inverse = {"identity": np.positive, "logit": special.expit, "log": np.exp}[result.link]
    return inverse(result.location + result.scale * u[:, None])


def test_posteriors_match_quadrature(case):
    result, y, *_, law = case
    u, w = oracles.nodes(np.unique(result.fit.spline.t))
    x = true_values(result, u)
    likelihoods = law(x).pdf(y) if result.link == "identity" else law(x).pmf(y)
    joint = (w * result.fit.pdf(u))[:, None] * likelihoods
    assert result.fit.log_likelihood == pytest.approx(
        np.log(joint.sum(axis=0) * (result.scale if result.link == "identity" else 1)).sum()
    )
    joint /= joint.sum(axis=0)
    mean, posterior = (joint * x).sum(axis=0), result.posterior()
    sd = np.sqrt((joint * (x - mean) ** 2).sum(axis=0))
    # They differ by the allowance for tails, which is 1/n of the prior.
    assert np.median(np.abs(posterior.mean() - mean) / sd) < 0.003
    assert np.median(np.abs(posterior.std() / sd - 1)) < 0.02
    middle, step = posterior.ppf(0.3), sd / 1000
    np.testing.assert_allclose([posterior.cdf(middle), 1 - posterior.sf(middle)], 0.3, atol=1e-8)
    slopes = (posterior.cdf(middle + step) - posterior.cdf(middle - step)) / (2 * step)
    np.testing.assert_allclose(posterior.pdf(middle), slopes, rtol=1e-4)


def test_the_population_is_the_mixture_over_rows(case):
    result = case[0]
    u, w = oracles.nodes(np.unique(result.fit.spline.t))
    x, w = true_values(result, u), w * result.fit.pdf(u)
    assert result.mean() == pytest.approx((w @ x).mean(), abs=1e-4 * result.std())
    assert result.moment(2) == pytest.approx((w @ x**2).mean(), rel=1e-3)
    assert (w @ (x < result.ppf(0.8))).mean() == pytest.approx(0.8, abs=1e-3)


def test_new_rows_are_treated_as_the_fitted_ones(case):
    result, y, noise, sizes, frame, _ = case
    fitted, some = result.posterior().mean(), frame[:4]
    for covariates in some, some[["site", "age"]], some.to_numpy(), some.to_dict("list"):
        new = result.posterior(y[:4], noise=noise(sizes[:4]), covariates=covariates)
        np.testing.assert_allclose(new.mean(), fitted[:4], rtol=1e-5)
    one = result.posterior(y[0], noise=noise(sizes[0]), covariates=dict(frame.iloc[0]))
    assert one.mean() == pytest.approx(fitted[0], rel=1e-5)
    assert np.ndim(one.interval().low) == 0


def test_coefficients_are_named_and_in_the_callers_units(case):
    result, *_ = case
    named = {name: effect.location for name, effect in result.coefficients.items()}
    assert (named["site[west]"], named["site[south]"]) == pytest.approx((0.6, 0), abs=0.15)
    assert named["age"] == pytest.approx(0.01, abs=0.007)
    assert "site[west]" in repr(result)
    assert result.plot().get_xscale() == "log"


def test_the_coefficients_give_the_location(rng):
    frame = pd.DataFrame({"dose": rng.normal(50, 9, 200), "arm": rng.random(200) < 0.5})
    y = rng.normal(frame.dose / 9 + frame.arm, 1)
    result = dc.adjust(y, stats.norm(scale=0.5), frame, **QUICK)
    effects = np.array(list(result.coefficients.values()))
    both = np.column_stack([np.ones(200), frame.dose, frame.arm]) @ effects
    np.testing.assert_allclose(both.T, [result.location, np.log(result.scale)], atol=1e-9)
    assert result.plot().get_xlabel() == "fitted median"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": {"age": 1, "site": "east"}}, r"site has the category 'east'.*north"),
        ({"covariates": {"age": np.nan, "site": "west"}}, "age has missing"),
        ({"covariates": {"age": "old", "site": "west"}}, "fitted as numbers"),
        ({"covariates": {"age": 1}}, r"the fit has \['age', 'site'\]"),
        ({}, "the fit has"),
        ({"noise": None}, "pass it too"),
        ({"noise": dc.Conditional(stats.poisson.freeze)}, "kind that was fitted"),
    ],
)
def test_new_rows_are_refused_with_the_cause(case, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        case[0].posterior([1], **{"noise": case[2](5.0)} | options)


def test_units_weights_and_missing_rows(rng):
    _, y, sd, *_ = bars(rng, 150)
    z, weights = rng.normal(size=150), rng.integers(1, 3, 150)
    plain = dc.adjust(y.repeat(weights), stats.norm(scale=sd.repeat(weights)), z.repeat(weights))
    same = dc.adjust(
        (1000 * np.r_[y, 0] + 5e4) * units.mm,
        stats.norm(scale=np.r_[sd, 1] * units.m),
        np.r_[z * 1e-6, np.nan],
        weights=np.r_[weights, 1],
        nan_policy="omit",
    )
    means = (same.posterior().mean() - 5e4) / 1000
    np.testing.assert_allclose(means[:-1].repeat(weights), plain.posterior().mean(), atol=0.02)
    assert np.isnan([means[-1], same.location[-1]]).all()
    assert same.cdf(50 * units.m) == pytest.approx(plain.cdf(0), abs=0.005)


@pytest.mark.filterwarnings("ignore:.*sliver")
@pytest.mark.parametrize("kind", ["censored", "cauchy", "estimated", "some exact", "a code"])
def test_other_errors(rng, kind):
    x, y, sd, *_ = bars(rng, 1000)
    exact = sd * (np.arange(1000) > 9)
    y, noise = {
        "censored": (dc.Intervals(np.where(y < -1, -np.inf, y), y.clip(-1)), stats.norm(scale=sd)),
        "cauchy": (x + sd * rng.standard_cauchy(1000), stats.cauchy(scale=sd)),
        "estimated": (y, dc.StandardErrors(sd * np.sqrt(rng.chisquare(20, 1000) / 20), 20)),
        "some exact": (rng.normal(x, exact), stats.norm(scale=exact)),
        "a code": (np.r_[9999, y[1:]], stats.norm(scale=sd)),
    }[kind]
    result = dc.adjust(y, noise, **QUICK)
    assert result.fit.certificate.certified
    assert np.mean(np.abs(result.posterior().cdf(x) - 0.5)[10:] < 0.45) > 0.83
    assert result.median() == pytest.approx(np.median(x), abs=0.25)


@pytest.mark.parametrize("noise", [dc.Binomial, dc.Poisson])
def test_rare_events_and_rows_of_no_trials(rng, noise):
    sizes = rng.integers(0, 40, 300)
    result = dc.adjust(rng.binomial(sizes, 0.01), noise(sizes), **QUICK)
    means = np.append(result.posterior().mean(), result.posterior(0, noise=noise(0)).mean())
    assert result.fit.certificate.certified
    assert ((means > 0.002) & (means < 0.06)).all()


Z = np.random.default_rng(0).normal(size=(100, 12))
SD = np.exp(Z[:, 0] / 3)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"a": Z[:, 1], "b": Z[:, 2], "c": Z[:, 1] - Z[:, 2]}, "c is collinear with a and b"),
        ({"mine": np.log(SD)}, "mine is collinear with log error bar"),
        ({"a": Z[:, 1] > 0, "b": np.where(Z[:, 1] > 0, "x", "y")}, "b is collinear with a"),
        (np.ones(100), "x0 is the same in every row"),
        ({"a": np.r_[np.nan, Z[1:, 1]]}, "a has missing.*row 0"),
        ({"a": [None, *"xyz" * 33]}, "a has missing.*row 0"),
        ({"a": [" ", *"xyz" * 33]}, "a has missing.*row 0"),
        ({"a": np.r_[np.inf, Z[1:, 1]]}, "a is infinite"),
        (Z[:, 1:], "13 columns, too many for 100 rows"),
        ({"id": np.arange(100).astype(str)}, "100 categories of id"),
        (Z[:50, 1], "50 values"),
        (pd.Series(Z[:, 1])[::-1], "another order"),
        (pd.DataFrame(Z[:, 1:3], columns=["a", "a"]), "same name"),
    ],
)
def test_bad_covariates(covariates, message):
    with pytest.raises(ValueError, match=message):
        dc.adjust(pd.Series(Z[:, -1]), stats.norm(scale=SD), covariates)


def test_other_refusals(y, noise):
    with pytest.raises(ValueError, match="nothing to adjust for"):
        dc.adjust(y, noise)
    with pytest.raises(TypeError, match="truncation, because"):
        dc.adjust(y, noise, truncation=dc.Truncation(0))
    with pytest.raises(TypeError, match="no precision"):
        dc.adjust(y, dc.Conditional(stats.norm.freeze))


@pytest.mark.parametrize("seed", [1, 4])
def test_sparse_effects_make_no_false_trend(seed):
    rng = np.random.default_rng(seed)
    sd, x = rng.lognormal(0, 1, 2000), rng.normal(0, 4, 2000) * (rng.random(2000) < 0.1)
    result = dc.adjust(rng.normal(x, sd), stats.norm(scale=sd), **QUICK)
    assert result.scale.max() < 2.5 * result.scale.min()


def test_single_trials_with_a_strong_covariate(rng):
    z = rng.lognormal(0, 1, 500)
    outcomes = rng.binomial(1, special.expit(z - 1))
    result = dc.adjust(outcomes, dc.Binomial(1), z, **QUICK)
    assert result.mean() == pytest.approx(outcomes.mean(), abs=0.02)
