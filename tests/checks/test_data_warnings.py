"""Data that contradict the model get one warning, and clean data get none."""

import numpy as np
import pytest
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._refine import loop


def one_warning(match, call, *args, **options):
    with pytest.warns(dc.DataWarning, match=match) as seen:
        call(*args, **options)
    assert len(seen) == 1
    assert seen[0].filename == __file__


@pytest.mark.parametrize(("code", "count"), [(-999, 9), (99, 2), (9999, 40)])
def test_codes(y, noise, code, count):
    coded = np.r_[np.full(count, code), y]
    one_warning(
        f"the value {code}, far from the rest, at rows 0, 1.*quantiles", dc.deconvolve, coded, noise
    )


def test_a_total_row(y, noise):
    one_warning("row 150", dc.deconvolve, np.r_[y, y.sum()], noise)


def test_outliers_of_heavy_tailed_noise(rng):
    noise = stats.cauchy(scale=0.5)
    y = rng.normal(size=100) + noise.ppf((np.arange(100) + 0.3) / 100)
    one_warning("quantiles", dc.deconvolve, y, noise, solver="newton")


@pytest.mark.parametrize("digits", [0, 3])
@pytest.mark.parametrize("rounded", [False, True])
def test_raw_survey_weights(y, noise, rng, digits, rounded):
    weights = rng.uniform(1500, 6000, len(y)).round(digits)
    values = dc.Intervals(y.round(1) - 0.05, y.round(1) + 0.05) if rounded else y
    one_warning("survey weights", dc.deconvolve, values, noise, weights=weights, lam=1e3)


def test_density_heights(y, noise):
    heights, edges = np.histogram(y, 20, density=True)
    for values in dc.Intervals(edges[:-1], edges[1:]), (edges[:-1] + edges[1:]) / 2:
        one_warning("density=True", dc.deconvolve, values, noise, weights=heights)


def test_replicates_with_growing_scatter(rng):
    table = rng.lognormal(7, 0.33, (500, 1)) * rng.gamma(8, 1 / 8, (500, 2))
    one_warning("grows.*logarithms", dc.from_replicates, table)
    dc.from_replicates(np.log(table))


def test_replicates_that_are_mostly_one_value(rng):
    table = (rng.random((200, 2)) < 0.2) * rng.gamma(2, 1, (200, 2))
    one_warning("exactly 0", dc.from_replicates, table)


def test_a_few_wide_error_bars_are_no_cause_for_alarm(rng):
    sd = np.where(np.arange(500) < 30, 5, 0.5)
    for _ in range(5):
        fit = dc.deconvolve(rng.normal(0, np.hypot(0.5, sd)), stats.norm(scale=sd), solver="newton")
        assert fit.std() == pytest.approx(0.5, abs=0.15)


def test_a_size_limit_is_named(y, noise, monkeypatch):
    monkeypatch.setattr(loop, "MAX_COEFFICIENTS", 150)
    with pytest.warns(dc.UncertifiedWarning, match="limit of 150 coefficients"):
        dc.deconvolve(y, noise, lam=1e-3, tol=1e-6)


def test_counts_get_the_warnings_too(rng):
    years = rng.uniform(1, 5, 200)
    events, noise = rng.poisson(rng.gamma(4, 0.5, 200) * years), dc.Poisson(years)
    options, weights = {"penalty": "adaptive", "solver": "newton"}, rng.uniform(500, 3000, 200)
    one_warning("value 9999.*row 0", dc.deconvolve, np.r_[9999, events[1:]], noise, **options)
    for each in weights, weights.round():
        one_warning("survey", dc.deconvolve, events, noise, weights=each, **options)
        one_warning("survey", dc.deconvolve, events // 4, dc.Binomial(9), weights=each, **options)
    table = 1e5 * stats.betabinom.pmf(np.arange(13), 12, 2, 2)
    dc.deconvolve(np.arange(13), dc.Binomial(12), weights=table.round(), **options)


def test_normal_noise_is_not_blamed_for_a_sliver():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x, sd = 1.5 * rng.standard_t(5, 50) * (rng.random(50) < 0.2), 2 ** rng.uniform(-1, 1, 50)
        options = {"point_masses": [0], "penalty": "adaptive", "solver": "newton"}
        assert dc.deconvolve(
            rng.normal(x, sd), stats.norm(scale=sd), **options
        ).certificate.certified
