"""Binomial and Poisson counts, against their conjugate closed forms."""

import pickle

import numpy as np
import oracles
import pytest
from building import few_draws
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import deconv_cvx as dc
from deconv_cvx._kernels.counts import BinomialKernel, PoissonKernel


@given(size=st.sampled_from([1, 3, 20, 500, 10**5]), share=st.floats(0, 1), bounded=st.booleans())
def test_moments_match_the_incomplete_beta_and_gamma(size, share, bounded):
    s, x = float(round(size * share)), np.r_[0, 1e-6, 0.003, 0.2, 0.21, 0.7, 1]
    kind = BinomialKernel if bounded else PoissonKernel
    rows = kind(count=np.array([s]), size=np.array([float(size)]), weight=np.ones(1))
    moments = rows.moments(np.array([[0], [0.21]]), 3)[:, 0, 0]
    p = np.arange(4)
    if bounded:
        whole = special.poch(s + 1, p) / special.poch(size + 1, p + 1)
        cdf = special.betainc(s + 1 + p[:, None], size - s + 1, x)
    else:
        whole = special.poch(s + 1, p) / float(size) ** (p + 1)
        cdf = special.gammainc(s + 1 + p[:, None], size * x)
    tolerances = {"rtol": 1e-9, "atol": 1e-15 / size}
    np.testing.assert_allclose(moments * 0.21**p, whole * cdf[:, 4], **tolerances)
    np.testing.assert_allclose(
        rows.moments(x[:, None])[0, :, 0], whole[0] * np.diff(cdf[0]), **tolerances
    )
    grid = np.linspace(0.2, 0.7, 3001)
    values = stats.binom.pmf(s, size, grid) if bounded else stats.poisson.pmf(s, size * grid)
    assert (
        rows.variation(grid[[0, -1], None]) >= np.abs(np.diff(values)).sum() * (1 - 1e-8) - 1e-200
    )
    assert rows.envelope(grid[:1], grid[-1:])[0] >= values.max() * (1 - 1e-8) - 1e-200


@pytest.mark.parametrize("penalty", ["uniform", "adaptive"])
@pytest.mark.parametrize("bounded", [True, False])
def test_an_endless_sample_gives_the_conjugate_posterior(bounded, penalty):
    s = np.arange(31 if bounded else 60)
    if bounded:
        noise, seen, exact = dc.Binomial(30), stats.betabinom(30, 4, 7), stats.beta(4 + s, 37 - s)
    else:
        noise, seen, exact = dc.Poisson(2), stats.nbinom(5, 1 / 3), stats.gamma(5 + s, scale=1 / 3)
    fit = dc.deconvolve(s, noise, weights=1e5 * seen.pmf(s), penalty=penalty)
    middle, posterior = slice(4, 20), fit.posterior()
    np.testing.assert_allclose(fit.observed_pdf(s), seen.pmf(s), atol=4e-4)
    np.testing.assert_allclose(fit.observed_cdf(s + 0.5), fit.observed_pdf(s).cumsum(), atol=1e-9)
    np.testing.assert_allclose(posterior.mean()[middle], exact.mean()[middle], rtol=0.01)
    np.testing.assert_allclose(posterior.ppf(0.9)[middle], exact.ppf(0.9)[middle], rtol=0.02)


def test_objective_matches_and_the_bound_is_below_a_rival(rng):
    trials = rng.integers(1, 60, 80)
    s = rng.binomial(trials, rng.beta(1, 3, 80))
    fit = dc.deconvolve(s, dc.Binomial(trials), lam=1e-2)

    def objective(spline):
        x, w = oracles.nodes(np.union1d(spline.t, np.linspace(0, 1, 30)))
        t = stats.binom.pmf(s[:, None], trials[:, None], x) @ (w * spline(x))
        return 1e-2 * oracles.roughness(spline) - np.log(t).sum()

    assert fit.support() == (0, 1)
    assert fit.objective == pytest.approx(objective(fit.spline), abs=1e-8)
    rival = dc.deconvolve(s, dc.Binomial(trials), lam=1.1e-2, tol=1e-5).spline
    assert fit.certificate.lower_bound <= objective(rival)
    assert dc.certify(fit.spline, s, dc.Binomial(trials), lam=1e-2).certified
    assert dc.deconvolve(s, dc.Binomial(trials), boundary="clamped").pdf(0) == 0


@pytest.mark.parametrize("penalty", ["uniform", "adaptive"])
def test_mostly_zero_counts_and_trials_of_all_sizes(rng, penalty):
    rare = dc.deconvolve(rng.poisson(rng.gamma(1.5, 0.05, 5000)), dc.Poisson(), penalty=penalty)
    assert rare.mean() == pytest.approx(0.075, rel=0.15)
    trials = (10 ** rng.uniform(0, 5, 400)).astype(int)
    s = rng.binomial(trials, rng.beta(2, 8, 400))
    mixed = dc.deconvolve(s, dc.Binomial(trials), penalty=penalty)
    x = np.linspace(0, 1, 101)
    assert np.abs(mixed.cdf(x) - stats.beta.cdf(x, 2, 8)).max() < 0.07


@few_draws
def test_rows_without_trials_missing_rows_and_the_rest_of_a_fit(rng):
    s = rng.binomial(12, rng.beta(3, 5, 100))
    trials = np.r_[np.full(100, 12), 0, np.nan, 12]
    fit = dc.deconvolve(np.r_[s, 0, 3, np.nan], dc.Binomial(trials), nan_policy="omit")
    fit = pickle.loads(pickle.dumps(fit))
    assert fit.objective == pytest.approx(dc.deconvolve(s, dc.Binomial(12)).objective)
    means = fit.posterior().mean()
    assert means[100] == pytest.approx(fit.mean(), abs=0.01)
    assert np.isnan(means[101:]).all()
    assert fit.posterior(9, noise=dc.Binomial(10)).mean() > 0.5
    assert fit.bootstrap(3, rng=0).plot().lines
    assert len(fit.plot_diagnostics()) == 3
    assert dc.deconvolve(s, dc.Binomial(12), lam="cv").certificate.certified


@pytest.mark.parametrize(
    ("y", "noise", "words"),
    [
        ([1, -1, 2], dc.Poisson(), "negative at row 1"),
        ([1, 2, 0.5], dc.Poisson(), "whole number at row 2"),
        ([1, 6, 2], dc.Binomial(5), "above trials at row 1"),
        ([1, 2, 3], dc.Poisson([0, 1, 1]), "no exposure at row 0"),
        ([1, 2, 3], dc.Binomial([5, 5]), "y has 3 rows"),
    ],
)
def test_refusals(y, noise, words):
    with pytest.raises(ValueError, match=words):
        dc.deconvolve(y, noise)


@pytest.mark.parametrize("noise", [stats.poisson(1), stats.binom(10, 0.3)])
def test_counts_with_additive_noise_are_shown_the_new_call(rng, noise):
    with pytest.warns(dc.DataWarning, match=r"deconv_cvx\.(Poisson|Binomial)"):
        dc.deconvolve(rng.poisson(6, 40), noise, lam=1.0)


@pytest.mark.parametrize("penalty", ["uniform", "adaptive"])
@pytest.mark.parametrize("n", [1, 5, 200, 20_000])
@pytest.mark.parametrize("kind", ["no events", "no successes", "no failures"])
def test_counts_that_are_all_at_a_limit_bound_the_rate(rng, kind, n, penalty):
    sizes = rng.integers(10, 60, n)
    noise = dc.Poisson(sizes) if kind == "no events" else dc.Binomial(sizes)
    fit = dc.deconvolve(sizes * (kind == "no failures"), noise, penalty=penalty)
    ends = np.array([fit.mean(), fit.posterior().mean()[0], *fit.profile().ppf(0.5)])
    distances = np.abs(ends - (kind == "no failures")) * sizes.sum()
    # By the rule of three, a common rate is within 3 / total of the limit.
    assert 0 < distances[:2].max() < 3
    # Half of the rows at x cost about x · total / 2, against a level of 1.92, and a penalty.
    assert n == 1 or distances[0] < distances[2:].max() < 7
    assert n == 1 or penalty == "adaptive" or distances[2:].max() > 1.92
    assert fit.plot().lines


def test_equal_counts_fit():
    with pytest.warns(dc.DataWarning, match="vary less than this noise allows"):
        fit = dc.deconvolve(np.full(50, 3), dc.Binomial(10), point_masses=[0])
    assert fit.mean() == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize("kind", [BinomialKernel, PoissonKernel])
@pytest.mark.parametrize("most", [30, 10**4, 10**7])
def test_shared_nodes_give_the_same_moments_as_each_rows_own(rng, kind, most):
    size = np.round(most ** rng.uniform(0.5, 1, 50))
    rows = kind(count=np.round(size * rng.uniform(0, 0.3, 50)), size=size, weight=np.ones(50))
    edges = np.union1d(np.linspace(0, 1, 700), np.geomspace(1e-9, 1, 50))[:, None]
    own = rows.moments(np.tile(edges, 50))
    np.testing.assert_allclose(rows.moments(edges), own, rtol=3e-11, atol=1e-300)
