"""Residuals against quadrature, and findings on models that are known to be right or wrong."""

import pickle

import numpy as np
import oracles
import pytest
from scipy import integrate, special, stats

import deconv_cvx as dc


def cdfs(fit, chance):
    x, w = oracles.nodes(np.unique(fit.spline.t))
    return (w * fit.pdf(x)) @ chance(x[:, None])


def mean_score(below, upto):
    return integrate.quad(special.ndtri, below, upto)[0] / (upto - below)


def test_residuals_of_plain_values(y, noise, fit):
    check = fit.check()
    right = special.ndtri(cdfs(fit, lambda x: noise.cdf(y - x)))
    np.testing.assert_allclose(check.residuals, right, atol=1e-6)
    assert (check.passed, check.findings, check.gross) == (True, (), False)
    assert "too narrow" in str(pickle.loads(pickle.dumps(check)))
    with pytest.raises(ValueError, match="read-only"):
        check.residuals[0] = 0


def test_residuals_of_counts_keep_the_callers_order(rng):
    trials = rng.integers(0, 30, 60)
    hits = np.r_[np.nan, rng.binomial(trials, rng.beta(3, 5, 60))[1:]]
    fit = dc.deconvolve(hits, dc.Binomial(trials), nan_policy="omit")
    ends = (cdfs(fit, lambda x, k=k: stats.binom.cdf(hits - k, trials, x))[1:] for k in (1, 0))
    right = [np.nan, *(mean_score(a, min(b, 1)) for a, b in zip(*ends, strict=True))]
    np.testing.assert_allclose(fit.check().residuals, right, atol=1e-5)


def test_residuals_of_censored_rows_under_their_own_limits(rng):
    y, limits = rng.normal(0, 1.1, 200), rng.choice([-1.0, 0], 200)
    y, limits, noise = y[y > limits], limits[y > limits], stats.norm(scale=0.5)
    low, high = np.minimum(y, 1.5), np.where(y > 1.5, np.inf, y)
    fit = dc.deconvolve(dc.Intervals(low, high), noise, truncation=dc.Truncation(limits))
    below = 1 - cdfs(fit, lambda x: noise.sf(low - x)) / cdfs(fit, lambda x: noise.sf(limits - x))
    right = np.where(y > 1.5, [mean_score(each, 1) for each in below], special.ndtri(below))
    np.testing.assert_allclose(fit.check().residuals, right, atol=1e-5)
    assert fit.check().passed


def test_many_rows_and_a_misfit_too_small_to_matter(rng, noise):
    y = rng.normal(0, 1.1, 300_000)
    fit = dc.deconvolve(y, noise, lam=3e4)
    check = fit.check()
    assert (check.passed, check.gross) == (False, False)
    assert "too small to matter" in check.findings[0]
    some = np.r_[:200, y.argmin(), y.argmax()]
    np.testing.assert_allclose(
        check.residuals[some], special.ndtri(fit.observed_cdf(y[some])), atol=1e-4
    )


def wrong(name, rng, n=1000):
    z, bars = rng.normal(1, 1.8, 4 * n), rng.lognormal(-0.7, 0.6, n)
    trials, counts = np.exp(rng.uniform(1, 7, n)).astype(int), rng.poisson(rng.exponential(1, n))
    return {
        "too wide": (rng.normal(rng.choice([-1.5, 1.5], n), 0.5), stats.norm()),
        "in a gap.*truncation=": (z[abs(z) > 1.96], stats.norm()),
        "below the lowest.*truncation=": (counts[counts > 0], dc.Poisson()),
        "level rises with the trials.*adjust": (
            rng.binomial(trials, 0.1 + 0.03 * np.log(trials)),
            dc.Binomial(trials),
        ),
        "size rises with the error bar.*StandardErrors": (
            rng.normal(0, 2.5 * bars),
            stats.norm(scale=bars),
        ),
        "level falls with the depth.*law": (
            rng.poisson(rng.gamma(9, 1 / 9, n) * 20 * bars.round(1) ** 0.5),
            dc.Conditional(lambda x, depth: stats.poisson(x * depth), depth=20 * bars.round(1)),
        ),
    }[name]


@pytest.mark.parametrize(
    "name",
    [
        "too wide",
        "in a gap.*truncation=",
        "below the lowest.*truncation=",
        "level rises with the trials.*adjust",
        "size rises with the error bar.*StandardErrors",
        "level falls with the depth.*law",
    ],
)
def test_a_wrong_model_gets_one_warning_that_names_the_cure(rng, name):
    y, noise = wrong(name, rng)
    support = (0, np.inf) if isinstance(noise, dc.Conditional) else None
    with pytest.warns(dc.DataWarning, match=name) as notes:
        fit = dc.deconvolve(y, noise, penalty="adaptive", solver="newton", support=support)
    check = fit.check()
    assert (len(notes), check.passed, check.gross) == (1, False, True)


def test_rounding_and_a_small_error_sample_are_no_misfit(rng, noise):
    y = rng.normal(0, 1.1, 5000)
    assert dc.deconvolve((2 * y).round() / 2, noise).check().passed
    assert dc.deconvolve(y, dc.ErrorSample(noise.rvs(15, rng))).check().passed


def test_the_qq_plot_of_clean_counts_is_straight(rng):
    exposure = rng.uniform(0.2, 2, 3000)
    fit = dc.deconvolve(rng.poisson(rng.gamma(2, 0.5, 3000) * exposure), dc.Poisson(exposure))
    _, *thirds = fit.plot_diagnostics()[1].lines
    assert len(thirds) == 3
    for line in thirds:
        assert np.abs(line.get_xdata() - line.get_ydata())[10:-10].max() < 0.15
