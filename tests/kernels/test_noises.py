"""Any scipy distribution gives a table that is within its stated errors, or a true refusal."""

import time

import numpy as np
import pytest
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._data.reading import observe

N = stats.Normal()


class PdfOnly(stats.rv_continuous):
    def _pdf(self, x):
        return np.exp(-abs(x)) / 2


class CdfOnly(stats.rv_continuous):
    def _cdf(self, x):
        return (1 + np.tanh(x / 2)) / 2


class Hidden(stats.rv_continuous):
    """Uniform, but for a narrow dip and a spike of the same mass."""

    def _pdf(self, x):
        return 1.0 - (abs(x - 0.6513) < 1e-4) + (abs(x - 0.6671) < 1e-4)

    def _cdf(self, x):
        return x - np.clip(x - 0.6512, 0, 2e-4) + np.clip(x - 0.667, 0, 2e-4)


def histogram(bins):
    values = np.random.default_rng(0).normal(size=100_000)
    return stats.rv_histogram(np.histogram(values, bins), density=False)


# Each noise, and a twin with the same cdf if it needs one.
NOISES = {
    "truncate": (stats.truncate(N, -2, 2) * 2 + 1, None),
    "abs": (stats.abs(N), None),
    "exp": (stats.exp(N), None),
    "square": (N**2, None),
    "order": (stats.order_statistic(N, r=2, n=3), None),
    "narrow part": (
        stats.Mixture([N, stats.Normal(mu=0.3, sigma=1e-7)], weights=[1 - 1e-5, 1e-5]),
        None,
    ),
    "beta": (stats.beta(0.2, 0.2), None),
    "genextreme": (stats.genextreme(2.5), None),
    "norminvgauss": (stats.norminvgauss(1, 0), None),
    "tukeylambda": (stats.tukeylambda(-0.2), None),
    "vonmises": (stats.vonmises(4), stats.vonmises_line(4)),
    "pdf only": (PdfOnly()(), stats.laplace()),
    "cdf only": (CdfOnly()(), None),
    "hidden": (Hidden(a=0, b=1)(), None),
    "histogram": (histogram(5000), None),
    "poisson": (stats.poisson(1e6), None),
    "poisson_binom": (stats.poisson_binom([0.1, 0.6, 0.7]), None),
}


@pytest.mark.parametrize("name", NOISES)
def test_the_table_matches_the_cdf_and_the_fit_is_certified(rng, name):
    noise, twin = NOISES[name][0], NOISES[name][1] or NOISES[name][0]
    ppf = twin.ppf if hasattr(twin, "ppf") else twin.icdf
    z = ppf(np.array([0.01, 0.2, 0.5, 0.66, 0.9]))
    (group,) = observe([0, 1], noise).groups
    ours = group.law.mass(np.array(-np.inf), (z - group.loc) / group.scale)
    np.testing.assert_allclose(ours, twin.cdf(z), atol=1e-7)
    y = z[2] + rng.normal(0, 4 * (z[4] - z[0]), 50)
    assert dc.deconvolve(y, noise, solver="newton").certificate.certified


def test_a_histogram_keeps_its_own_breaks(rng):
    edges = np.sort(np.r_[rng.random(300), 0.5, 0.5 + 1e-9])
    noise = stats.rv_histogram((rng.random(301), edges), density=False)
    np.testing.assert_array_equal(observe([0, 1], noise).groups[0].law.edges, edges)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="new in scipy 1.16")
def test_binomial_noise_may_differ_by_row(rng):
    trials = rng.integers(1, 6, 60)
    y = rng.normal(0, 3, 60) + rng.binomial(trials, 0.3)
    new, classic = stats.Binomial(n=trials, p=0.3), stats.binom(trials, 0.3)
    assert dc.deconvolve(y, new).objective == dc.deconvolve(y, classic).objective


def test_a_cdf_that_disagrees_with_the_pdf_is_refused():
    class Wrong(PdfOnly):
        def _cdf(self, x):
            return stats.norm.cdf(x)

    with pytest.raises(ValueError, match="disagrees with its cdf"):
        dc.deconvolve([0, 1], Wrong()())


def test_a_noisy_pdf_gives_an_uncertified_fit_that_says_why(y):
    class Noisy(stats.rv_continuous):
        def _pdf(self, x):
            return stats.norm.pdf(x) * (1 + 1e-5 * np.sin(1e9 * x))

    with pytest.warns(dc.UncertifiedWarning, match="not known accurately enough"):
        dc.deconvolve(y, Noisy()(scale=0.5), lam=1.0, solver="newton")


def test_a_slow_pdf_is_refused_with_a_way_forward(monkeypatch):
    clock = iter(range(10**6))
    monkeypatch.setattr(time, "thread_time", lambda: next(clock))
    with pytest.raises(ValueError, match=r"too slow.*ErrorSample\(noise.rvs"):
        dc.deconvolve([0, 1], stats.t(4))
