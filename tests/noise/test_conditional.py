"""Any likelihood, against the library's own kernels and against scipy's quadrature."""

import copy
import math
import pickle

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._noise import conditional

RNG = np.random.default_rng(5)
X, TRIALS = RNG.gamma(4, 0.5, 150), RNG.integers(1, 60, 150)
Y, POSITIVE = X + RNG.normal(0, 0.5, 150), {"support": (0, np.inf)}
CENSORED = dc.Intervals(np.where(Y < 1, -np.inf, Y), np.maximum(Y, 1))


def growing(x):
    return stats.norm(x, 0.2 + 0.25 * x)


def shifted(family, scale):
    return dc.Conditional(lambda x: family(x, scale)), family(0, scale)


TWINS = {
    "normal": (Y, *shifted(stats.norm, 0.5), {}),
    "sharp": (Y, *shifted(stats.norm, 1e-4), {}),
    "far from zero": (Y + 1e6, *shifted(stats.norm, 0.5), {}),
    "a kink": (Y, *shifted(stats.laplace, 0.4), {}),
    "a jump": (Y, *shifted(stats.expon, 0.4), {}),
    "narrow and bounded": (Y, *shifted(stats.uniform, 0.01), {}),
    "heavy tails": (Y, *shifted(stats.cauchy, 0.2), {}),
    "censored": (CENSORED, *shifted(stats.norm, 0.5), {"support": (-2, 12)}),
    "bins": (dc.Intervals(np.floor(Y), np.floor(Y) + 1), *shifted(stats.norm, 0.5), {}),
    "a mass": (Y, *shifted(stats.norm, 0.5), {"point_masses": [1]}),
    "the newer kind": (Y, dc.Conditional(lambda x: stats.Normal(mu=x)), stats.norm(), {}),
    "binomial": (
        RNG.binomial(TRIALS, X / 10),
        dc.Conditional(lambda x, n: stats.binom(n, x), n=TRIALS),
        dc.Binomial(TRIALS),
        {"support": (0, 1)},
    ),
    "Poisson": (
        RNG.poisson(X),
        dc.Conditional(stats.poisson.freeze),
        dc.Poisson(),
        {**POSITIVE, "point_masses": [0]},
    ),
    **{
        f"exposure of {unit:g}": (
            RNG.poisson(X * TRIALS),
            dc.Conditional(lambda x, t: stats.poisson(t * x), t=unit * TRIALS),
            dc.Poisson(unit * TRIALS),
            POSITIVE,
        )
        for unit in (1e-6, 1e6)
    },
}


@pytest.mark.parametrize("name", TWINS)
def test_it_matches_the_noise_that_it_restates(name):
    y, noise, twin, options = TWINS[name]
    options = options | {"tol": 1e-4}  # a gap of 1e-3 leaves the far tail undecided
    fit = dc.deconvolve(y, noise, penalty="adaptive", solver="newton", **options)
    same = dc.deconvolve(y, twin, lam=fit.lam, penalty=fit.penalty, solver="newton", **options)
    assert fit.certificate.certified
    assert fit.objective == pytest.approx(same.objective, abs=1e-3)
    assert oracles.distance(fit, same) * fit.std() < 2e-3
    np.testing.assert_allclose(
        fit.posterior().mean(), same.posterior().mean(), rtol=0, atol=0.02 * fit.std()
    )
    values = np.quantile(getattr(y, "high", y), [0.3, 0.8], method="nearest")
    np.testing.assert_allclose(fit.observed_cdf(values), same.observed_cdf(values), atol=0.01)


LAWS = {
    "growing": growing,
    "multiplicative": lambda x: stats.lognorm(0.3, scale=x),
    "overdispersed": lambda x: stats.nbinom(8, 8 / (8 + 10 * x)),
    "folded": stats.foldnorm.freeze,
    "noncentral": lambda x: stats.ncx2(2, 4 * x),
    "falling": lambda x: stats.gamma(9, scale=1 / x),
}


@pytest.mark.parametrize("penalty", ["uniform", "adaptive"])
@pytest.mark.parametrize("name", LAWS)
def test_the_likelihood_and_the_posterior_match_quadrature(name, penalty):
    law = LAWS[name]
    y = law(X).rvs(random_state=1)
    fit = dc.deconvolve(y, dc.Conditional(law), penalty=penalty, solver="newton", **POSITIVE)
    x, w = oracles.graded(np.unique(fit.spline.t), [0], *fit.support())
    joint = getattr(law(x), "pmf" if name == "overdispersed" else "pdf")(y[:, None]) * fit.pdf(x)
    assert fit.certificate.certified
    assert fit.log_likelihood == pytest.approx(np.log(joint @ w).sum(), abs=1e-6)
    assert np.median(np.abs(fit.posterior().mean() - joint @ (w * x) / (joint @ w))) < 0.005
    assert fit.mean() == pytest.approx(X.mean(), abs=0.2)
    assert fit.std() == pytest.approx(X.std(), abs=0.25)


def test_intervals_of_counts_are_open_on_the_left():
    counts = RNG.poisson(X)
    top_coded = dc.Intervals(np.minimum(counts, 4) - 1, np.where(counts < 4, counts, np.inf))
    fit = dc.deconvolve(top_coded, dc.Conditional(stats.poisson.freeze), **POSITIVE)
    x, w = oracles.nodes(np.unique(fit.spline.t))
    chances = np.where(
        counts[:, None] < 4, stats.poisson.pmf(counts[:, None], x), stats.poisson.sf(3, x)
    )
    assert fit.log_likelihood == pytest.approx(np.log(chances @ (w * fit.pdf(x))).sum(), abs=1e-6)


def test_a_rough_law_is_charged_for_or_refused():
    def wrong_by(size):
        return dc.Conditional(lambda x: stats.norm(x + size * np.sin(1e9 * x), 0.5))

    assert dc.deconvolve(Y, wrong_by(0), lam=1.0, tol=3e-6).certificate.certified
    with pytest.warns(dc.UncertifiedWarning, match="not known accurately"):
        dc.deconvolve(Y, wrong_by(3e-9), lam=1.0, tol=3e-6)
    with pytest.raises(ValueError, match="too rough"):
        dc.deconvolve(Y, wrong_by(1e-3), lam=1.0)


@pytest.fixture(scope="module")
def grown():
    return dc.deconvolve(growing(X).rvs(random_state=1), dc.Conditional(growing), **POSITIVE)


def test_new_rows_have_posteriors_however_far_they_are(grown):
    means = grown.posterior([1.0, 300.0, np.nan]).mean()
    assert 0.7 < means[0] < 1.7
    assert 150 < means[1] < 400
    assert np.isnan(means[2])
    other = grown.posterior(1.0, noise=dc.Conditional(lambda x: stats.norm(x, 0.3)))
    assert other.mean() == pytest.approx(
        grown.posterior(1.0, noise=stats.norm(0, 0.3)).mean(), 1e-4
    )


def test_a_fit_pickles_if_its_function_does_and_says_so_if_not(grown):
    again = pickle.loads(pickle.dumps(grown))
    np.testing.assert_array_equal(again.posterior().mean(), grown.posterior().mean())
    fit = dc.deconvolve(Y, dc.Conditional(lambda x: stats.norm(x, 0.5)), lam=1.0)
    with pytest.raises(pickle.PicklingError, match=r"Conditional's law.*with def"):
        pickle.dumps(fit)
    assert copy.deepcopy(fit).mean() == fit.mean()


def test_columns_may_index_be_missing_and_must_be_aligned():
    sd, batch = np.array([0.3, 0.6]), np.arange(150) % 2
    noise = dc.Conditional(lambda x, batch: stats.norm(x, sd[batch]), batch=batch)
    plain = dc.deconvolve(Y, stats.norm(scale=sd[batch]), lam=1.0)
    assert dc.deconvolve(Y, noise, lam=1.0).objective == pytest.approx(plain.objective, abs=1e-3)

    holed = dc.Conditional(lambda x, sd: stats.norm(x, sd), sd=np.where(batch, 0.5, np.nan))
    with pytest.raises(ValueError, match="noise has missing values"):
        dc.deconvolve(Y, holed)
    means = dc.deconvolve(Y, holed, nan_policy="omit").posterior().mean()
    np.testing.assert_array_equal(np.isnan(means), batch == 0)
    turned = dc.Conditional(lambda x, sd: stats.norm(x, sd), sd=pd.Series(sd[batch])[::-1])
    with pytest.raises(ValueError, match="another order"):
        dc.deconvolve(pd.Series(Y), turned)


@pytest.mark.parametrize(
    ("law", "columns", "message"),
    [
        (stats.norm(), {}, "must be a function"),
        (stats.norm, {}, "must be a function"),
        (lambda x: x, {}, "returns a ndarray"),
        (lambda x: stats.norm(x, math.sqrt(x * x + 1)), {}, "vectorised"),
        (lambda x: stats.norm(x, 1 if x > 0 else 2), {}, "vectorised"),
        (lambda x: stats.norm(np.max(x)), {}, "not vectorised"),
        (lambda x: stats.norm(x, TRIALS), {}, "as columns"),
        (lambda x, sd: stats.norm(x, sd), {}, r"f\(x\).*sd"),
        (lambda x, sd: stats.norm(x, sd), {"sd": [1, 2]}, "sd has 2 values"),
        (growing, {}, r"NaN for true values from -.*support"),
        (lambda x: stats.norm(0 * x), {}, "hardly changes"),
        (lambda x: stats.poisson(np.exp(x.clip(-9, 9))), {}, r"impossible.*rows 0, 1.*whole"),
        (lambda x: stats.lognorm(1, scale=np.exp(x.clip(-9, 9))), {}, "impossible.* at row"),
    ],
)
def test_refusals(law, columns, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dc.deconvolve(np.append(Y[1:], -1), dc.Conditional(law, **columns))


def test_the_size_limit(monkeypatch):
    monkeypatch.setattr(conditional, "MAX_CONDITIONAL_ROWS", 100)
    with pytest.raises(ValueError, match="150 distinct rows, past the limit of 100"):
        dc.deconvolve(Y, dc.Conditional(growing), **POSITIVE)
    with pytest.raises(ValueError, match="use deconvolve"):
        dc.paper.fit(Y, dc.Conditional(growing))


def test_a_cdf_that_fails_in_a_far_tail_is_taken_from_the_other(rng):
    """scipy's noncentral t does so for negative statistics."""
    y = np.r_[np.linspace(-2.5, -0.1, 12), stats.nct(10, X).rvs(random_state=rng)]
    noise = dc.Conditional(lambda x: stats.nct(10, x))
    fit = dc.deconvolve(y, noise, boundary="free", penalty="adaptive", **POSITIVE)
    assert fit.certificate.certified
    assert fit.mean() == pytest.approx(y.mean(), abs=0.3)
    assert np.isfinite(fit.check().residuals).all()
