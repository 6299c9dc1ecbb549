"""Error bars, weights, intervals, natural limits and replicates, alone and together."""

import numpy as np
import oracles
import pytest
from scipy import signal, stats

import deconv_cvx as dc
from deconv_cvx._noise.replicates import errors_of_means


def test_equal_error_bars_are_shared_noise(fit, y):
    assert oracles.distance(fit, dc.deconvolve(y, stats.norm(scale=np.full(len(y), 0.5)))) < 1e-9


def test_zero_sd_is_an_exact_observation(y):
    sd = np.where(np.arange(len(y)) % 2, 0.5, 0)
    fit = dc.deconvolve(y, stats.norm(scale=sd))
    noisy = oracles.likelihoods(fit.spline, y[sd > 0], stats.norm(scale=0.5))
    assert fit.certificate.certified
    assert fit.log_likelihood == pytest.approx(
        np.log(np.append(noisy, fit.pdf(y[sd == 0]))).sum(), abs=1e-8
    )


@pytest.mark.parametrize("huge", [1e3, 1e12, 1e200])
def test_huge_sd_carries_no_information(fit, y, rng, huge):
    sd = np.append(np.full(len(y), 0.5), np.full(60, huge))
    other = dc.deconvolve(np.append(y, rng.normal(0, huge, 60)), stats.norm(scale=sd))
    assert other.certificate.certified
    assert oracles.distance(fit, other) < 2e-3


def test_omitting_keeps_rows_aligned(y, rng):
    values, sd, weights = y.copy(), rng.uniform(0.1, 0.6, len(y)), rng.integers(1, 4, len(y)) * 1.0
    values[3] = sd[10] = weights[20] = np.nan
    kept = ~np.isnan(values + sd + weights)
    fit = dc.deconvolve(values, stats.laplace(scale=sd), weights=weights, nan_policy="omit")
    clean = dc.deconvolve(y[kept], stats.laplace(scale=sd[kept]), weights=weights[kept])
    assert fit.objective == clean.objective
    np.testing.assert_array_equal(np.isnan(fit.posterior().mean()), ~kept)
    np.testing.assert_array_equal(fit.posterior().mean()[kept], clean.posterior().mean())


def test_shape_parameters_may_differ_by_row(y):
    df = np.where(np.arange(len(y)) % 3, 3, 30)
    fit = dc.deconvolve(y, stats.t(df, scale=0.4))
    parts = [oracles.likelihoods(fit.spline, y[df == k], stats.t(k, scale=0.4)) for k in (3, 30)]
    assert fit.log_likelihood == pytest.approx(np.log(np.concatenate(parts)).sum(), abs=1e-7)


def test_galaxy_velocities(shared):
    _, velocity, sd = np.loadtxt(shared("data/galaxy.csv"), delimiter=",", skiprows=1).T
    fit = dc.deconvolve(velocity, stats.norm(scale=sd))
    assert fit.certificate.certified
    assert fit.var() == pytest.approx(velocity.var() - np.mean(sd**2), rel=0.1)


@pytest.mark.parametrize("lam", ["auto", "cv"])
def test_integer_weights_are_repeated_rows(y, noise, rng, lam):
    weights = rng.integers(0, 4, len(y))
    options = {"lam": lam, "solver": "newton", "tol": 1.0}
    weighted = dc.deconvolve(np.append(y, 1e6), noise, weights=np.append(weights, 0), **options)
    repeated = dc.deconvolve(np.repeat(y, weights), noise, **options)
    assert weighted.lam == repeated.lam
    np.testing.assert_array_equal(weighted.spline.c, repeated.spline.c)


def test_weights_that_sum_to_one_warn(y, noise):
    with pytest.warns(dc.DataWarning, match="effective sample size"):
        dc.deconvolve(y, noise, weights=np.full(len(y), 1 / len(y)))


@pytest.mark.parametrize("width", [0, 1e-13, 1e-9, 1e-4])
def test_narrow_intervals_are_values(fit, y, noise, width):
    low, high = y - width / 2, y + width / 2
    other = dc.deconvolve(dc.Intervals(low, high), noise, lam=fit.lam)
    assert other.certificate.certified
    assert oracles.distance(fit, other) < 2e-4
    sizes = np.log(high - low).sum() if width else 0
    assert other.objective + sizes == pytest.approx(fit.objective, abs=1e-3)


def test_censoring_at_both_ends(rng, noise):
    y = rng.normal(0, 1.25**0.5, 1000)
    low, high = (
        np.where(y < -0.7, -np.inf, np.minimum(y, 1)),
        np.where(y > 1, np.inf, np.maximum(y, -0.7)),
    )
    fit = dc.deconvolve(dc.Intervals(low, high), noise)
    chances = np.select(
        [y < -0.7, y > 1], [fit.observed_cdf(-0.7), 1 - fit.observed_cdf(1)], fit.observed_pdf(y)
    )
    x = np.linspace(-0.7, 1, 9)
    assert fit.certificate.certified
    assert fit.log_likelihood == pytest.approx(np.log(chances).sum(), abs=1e-7)
    assert np.abs(fit.cdf(x) - stats.norm.cdf(x)).max() < 0.05
    assert len(fit.plot_diagnostics()) == 3


@pytest.mark.parametrize("total", [500, 1e6, 1e9])
def test_histogram_with_an_open_top(total):
    edges = np.array([-np.inf, -2, -1, 0, 1, 2, np.inf])
    counts = total * np.diff(stats.norm.cdf(edges, scale=1.09**0.5))
    fit = dc.deconvolve(dc.Intervals(edges[:-1], edges[1:]), stats.norm(scale=0.3), weights=counts)
    assert fit.certificate.certified
    np.testing.assert_allclose(fit.cdf(edges), stats.norm.cdf(edges), atol=0.02)


@pytest.mark.parametrize("noise", [stats.norm(scale=0.1), dc.ErrorSample([-1, 0, 0, 1] * 5000)])
def test_rounded_values_are_no_comb(rng, noise):
    y = np.round(rng.normal(0, 2, 50_000))
    with pytest.warns(dc.DataWarning, match=r"Intervals\(y - 0.5"):
        plain = dc.deconvolve(y, noise)
    # With plain values the sparse tails keep a ripple, which the warning explains.
    for fit, ripple in (plain, 0.02), (dc.deconvolve(dc.Intervals(y - 0.5, y + 0.5), noise), 0.004):
        assert fit.certificate.certified
        assert len(signal.find_peaks(fit.pdf(np.linspace(-8, 8, 1000)), prominence=ripple)[0]) == 1


def test_exponential_data_at_a_natural_limit(rng):
    y, noise = rng.exponential(size=2000) + rng.normal(0, 0.3, 2000), stats.norm(scale=0.3)
    free = dc.deconvolve(y, noise, support=(0, np.inf), boundary="free")
    clamped = dc.deconvolve(y, noise, support=(0, np.inf))
    assert y.min() < 0
    assert free.certificate.certified
    assert clamped.certificate.certified
    assert free.pdf(0) == pytest.approx(1, abs=0.15)
    assert (
        clamped.pdf(0)
        == clamped.spline(0, 1)
        == free.pdf(-1e-9)
        == free.pdf(free.support()[1])
        == 0
    )


def test_exact_values_on_both_free_ends():
    fit = dc.deconvolve([0, 0.5, 1], stats.norm(scale=0), support=(0, 1), boundary="free", lam=1e3)
    assert fit.certificate.certified
    assert fit.log_likelihood == pytest.approx(np.log(fit.pdf([0, 0.5, 1])).sum(), abs=1e-9)


def test_everything_at_once(rng):
    sd = rng.choice([0, 0.1, 0.4], 800)
    y = np.floor(4 * (rng.exponential(size=800) + rng.normal(0, sd))) / 4
    intervals = dc.Intervals(np.minimum(y, 3), np.where(y >= 3, np.inf, y + 0.25))
    fit = dc.deconvolve(
        intervals,
        stats.norm(scale=sd),
        weights=rng.integers(0, 3, 800),
        support=(0, np.inf),
        boundary="free",
    )
    assert fit.certificate.certified
    assert fit.cdf(1) == pytest.approx(1 - np.exp(-1), abs=0.06)
    assert np.nanmin(fit.posterior().interval(0.9).low) >= 0
    assert fit.bootstrap(5, rng=0).failures == 0


def test_pairs_give_symmetrised_half_differences(rng):
    table = rng.normal(size=(50, 1)) + rng.normal(0, 0.5, (50, 2))
    y, noise = dc.from_replicates(table)
    halves = (table[:, 1] - table[:, 0]) / 2
    np.testing.assert_allclose(y, table.mean(axis=1))
    plain = dc.ErrorSample(np.append(halves, -halves))
    assert dc.deconvolve(y, noise, lam=1).objective == dc.deconvolve(y, plain, lam=1).objective


def test_each_count_gets_its_own_noise(rng):
    table = rng.laplace(0, 0.5**0.5, (20_000, 4))
    one, two, three, four = errors_of_means(table, np.arange(1, 5))
    np.testing.assert_allclose(
        [s.var() for s in (one, two, three, four)], 1 / np.arange(1, 5), rtol=0.03
    )
    np.testing.assert_allclose([stats.kurtosis(s) for s in (two, four)], [3 / 2, 3 / 4], rtol=0.2)


def test_ragged_replicates(rng):
    truth = rng.normal(size=600)
    table = truth[:, None] + rng.normal(size=(600, 5))
    table[rng.random(table.shape) < 0.5] = np.nan
    counts = np.isfinite(table).sum(axis=1)
    y, noise = dc.from_replicates(table)
    with pytest.raises(ValueError, match="missing"):
        dc.deconvolve(y, noise)
    with pytest.raises(ValueError, match="select the subjects"):
        dc.deconvolve(y[counts > 0], noise)
    fit = dc.deconvolve(y, noise, nan_policy="omit")
    assert fit.certificate.certified
    assert fit.var() == pytest.approx(1, abs=0.2)
    for count in 1, 2, 4:
        assert fit.posterior().std()[counts == count].mean() == pytest.approx(
            (1 + count) ** -0.5, rel=0.12
        )


def test_columns_that_differ_warn(rng):
    table = rng.normal(size=(200, 3)) + np.array([0, 0, 0.6])
    with pytest.warns(dc.DataWarning, match="column 2 minus column 0"):
        dc.from_replicates(table)


def test_equal_bins_with_unequal_error_bars_are_ties(rng):
    sd = rng.uniform(0.1, 0.5, 100)
    bins = np.floor(rng.laplace(rng.normal(30, 0.5, 100), sd))
    fit = dc.deconvolve(dc.Intervals(bins, bins + 1), stats.laplace(scale=sd))
    assert fit.mean() == pytest.approx(30, abs=0.2)
