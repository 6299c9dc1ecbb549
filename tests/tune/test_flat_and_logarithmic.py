"""Smoothing where a row's likelihood is flat, and where the scale is logarithmic."""

import warnings

import numpy as np
import pytest
from scipy import signal, stats

import deconv_cvx as dc
from deconv_cvx._tune import choice

PENALTIES = pytest.mark.parametrize("penalty", ["uniform", "adaptive"])


def lifetimes(n):
    low = np.random.default_rng(n).normal(50, 2, n)
    return dc.Intervals(low, np.where(np.arange(n) % 2, low + 90, np.inf)), stats.norm(scale=0)


def spectrum(seed):
    edges = np.geomspace(1, 1000, 31)
    logs = np.log(edges)
    matrix = np.diff(stats.norm.cdf(logs[:, None], (logs[1:] + logs[:-1]) / 2, 0.25), axis=0)
    counts = np.random.default_rng(seed).poisson(20_000 * matrix @ -np.diff(1 / edges))
    return {"y": np.arange(30), "noise": dc.Response(matrix, edges), "weights": counts}


@PENALTIES
@pytest.mark.parametrize("n", [8, 20, 500])
def test_no_mass_leaks_from_intervals_that_all_overlap(n, penalty):
    fit = dc.deconvolve(*lifetimes(n), penalty=penalty)
    assert fit.cdf(44) < 0.01
    assert fit.log_likelihood > -1 - n / 100


@PENALTIES
def test_the_last_guard_catches_a_lam_that_is_far_too_large(rng, monkeypatch, penalty):
    counts, by_pilot = rng.poisson(rng.gamma(4, 5, 300)), choice.by_pilot
    good = dc.deconvolve(counts, dc.Poisson(), penalty=penalty)

    def failing(*arguments):
        weights, curve, pilot = by_pilot(*arguments)
        return weights, choice._scaled(curve, 1e5), pilot

    monkeypatch.setattr(choice, "by_pilot", failing)
    with warnings.catch_warnings(action="ignore", category=dc.DataWarning):
        fit = dc.deconvolve(counts, dc.Poisson(), penalty=penalty)
    assert good.lam < fit.lam < 1e4 * good.lam
    assert fit.log_likelihood > good.log_likelihood - 20


@PENALTIES
@pytest.mark.parametrize("low", [-np.inf, -0.5])
def test_censored_rows_of_any_likelihood_are_no_heap(rng, penalty, low):
    truth = stats.gamma(4, scale=0.5)
    y = rng.normal(x := truth.rvs(400, rng), 0.1 + 0.2 * x)
    rows = dc.Intervals(np.where(y < 1.2, low, y), np.maximum(y, 1.2))
    law = dc.Conditional(lambda x: stats.norm(x, 0.1 + 0.2 * x))
    fit = dc.deconvolve(rows, law, support=(0, np.inf), penalty=penalty)
    assert fit.cdf(1) == pytest.approx(truth.cdf(1), abs=0.05)
    assert fit.check().passed


@pytest.mark.parametrize("n", [5, 12])
def test_a_few_studies_get_a_support_near_them(rng, n):
    se = np.exp(rng.uniform(np.log(0.07), np.log(0.6), n))
    y = rng.normal(rng.normal(0.5, 0.3, n), se)
    low, high = dc.deconvolve(y, stats.norm(scale=se), penalty="adaptive").support()
    assert -2.5 < low < high < 3.5


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_power_law_on_logarithmic_bins_is_smooth(seed):
    x = np.geomspace(1.5, 100, 400)
    flat = dc.deconvolve(**spectrum(seed), penalty="adaptive").pdf(x) * x**2
    assert 0.6 < flat.min() < flat.max() < 1.4
    assert len(signal.find_peaks(flat, prominence=0.25)[0]) <= 1


def test_the_uniform_penalty_says_that_it_cannot_smooth_one():
    with pytest.warns(dc.DataWarning, match='penalty="adaptive"'):
        dc.deconvolve(**spectrum(1))


def test_proportions_that_pile_up_at_zero_leave_the_rest_smooth(monkeypatch):
    """On cells finer than the rows resolve, the pilot has a pole there, and λ is too small."""
    truth, x = stats.beta(0.35, 1.2), np.linspace(0.05, 1, 400)

    def mean_squared_error():
        errors = []
        for rng in np.random.default_rng(8).spawn(6):
            trials = rng.integers(1, 35, 850)
            y = rng.binomial(trials, truth.rvs(850, rng))
            fit = dc.deconvolve(y, dc.Binomial(trials), solver="newton")
            errors.append(np.trapezoid((fit.pdf(x) - truth.pdf(x)) ** 2, x))
        return np.mean(errors)

    ours = mean_squared_error()
    monkeypatch.setattr("deconv_cvx._tune.pilot._RESOLVED", 0)
    assert ours < 0.85 * mean_squared_error()
