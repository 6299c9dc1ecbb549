"""Intervals from draws where the data hardly decide the answer."""

import warnings

import numpy as np
import pytest
import selections
from scipy import stats

import deconv_cvx as dc

QUICK = {"penalty": "adaptive", "solver": "newton"}


def scores(n):
    return stats.norm.ppf((np.arange(n) + 0.5) / n)


@pytest.mark.parametrize("y", [[0.2, 0.3, 2.2], [-1, 0.1, 1], [-0.9, 0.83, 0.89]])
def test_three_precise_studies_get_about_students_interval(y):
    """Also when two of them agree by chance, which once made it a third as wide."""
    found = dc.deconvolve(y, stats.norm(scale=0.07), **QUICK).draws(400, rng=0).mean(0.9)
    student = stats.ttest_1samp(y, 0).confidence_interval(0.9)
    assert 0.7 < np.ptp(found) / np.ptp(student) < 1.3


@pytest.mark.parametrize("sd", [0, 0.3])
def test_weak_effects_leave_the_share_at_a_point_mass_open(sd):
    y = np.hypot(1, sd) * scores(300)
    draws = dc.deconvolve(y, stats.norm(), point_masses=[0], **QUICK).draws(200, rng=0)
    assert draws.pmf(0, 0.9) == (0, 1)
    # A variance this far above the data's would be three of its standard errors too high.
    assert sd < draws.std().high < (sd**2 + 3 * (2 / 300) ** 0.5 * y.var()) ** 0.5 + 0.1


def test_a_point_mass_does_not_pull_down_the_upper_end_of_the_sd(rng):
    ratios = []
    for y in rng.normal(0, 1.16**0.5, (6, 300)):
        draws = dc.deconvolve(y, stats.norm(), point_masses=[0], **QUICK).draws(100, rng=rng)
        classical = (y.var() * 300 / stats.chi2.ppf(0.05, 299) - 1) ** 0.5
        ratios.append(draws.std(0.9).high / classical)
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)


def test_strong_effects_still_decide_that_share():
    y = np.append(scores(350), 10**0.5 * scores(150))
    low, high = dc.deconvolve(y, stats.norm(), point_masses=[0], **QUICK).draws(200, rng=0).pmf(0)
    assert 0.35 < low < 0.7 < high < 0.9


@pytest.mark.parametrize("n", [300, 2000])
def test_a_half_that_was_never_seen_is_allowed_for(n):
    y = 1.25**0.5 * scores(2 * n)[n:]
    fit = dc.deconvolve(y, stats.norm(scale=0.5), truncation=dc.Truncation(0), **QUICK)
    draws = fit.draws(200, rng=0)
    assert draws.mean(0.9).low < 0 < draws.mean(0.9).high
    assert draws.share_seen(0.9).low < 0.5 < draws.share_seen(0.9).high


@pytest.mark.parametrize("start", np.arange(5) / 7)
def test_every_expect_finds_a_narrow_window(fit, start):
    start += 1.5

    def inside(x):
        return start < x < start + 0.01

    def share(each):
        return each.cdf(start + 0.01) - each.cdf(start)

    draws, row = fit.draws(40, rng=0), fit.posterior(2.0)
    assert fit.expect(inside) == pytest.approx(share(fit), rel=1e-5)
    assert row.expect(inside) == pytest.approx(share(row), rel=1e-5)
    assert draws.expect(inside) == pytest.approx(draws.interval(share), rel=1e-5)


def test_and_so_does_that_of_rows_that_each_have_their_own_prior(rng, noise):
    z = rng.normal(size=100)
    x = rng.normal(z)
    y = rng.normal(x, 0.5)
    for result in dc.adjust(y, noise, {"z": z}), dc.regress(rng.normal(x), y, noise):
        rows = result.posterior()
        found = rows.expect(lambda x: x + 100 * (0.3 < x < 0.31)) - rows.mean()
        np.testing.assert_allclose(found, 100 * (rows.cdf(0.31) - rows.cdf(0.3)), atol=2e-3)


@pytest.fixture(scope="module")
def draws(fit):
    return fit.draws(39, rng=0)


@pytest.mark.parametrize("method", ["mean", "std", "median", "share_seen"])
def test_too_few_draws_for_the_confidence_are_warned_of(draws, method):
    whole_range = getattr(draws, method)(0.95)
    with pytest.warns(dc.DataWarning, match=r"39 distributions are too few .* at least 199"):
        assert getattr(draws, method)(0.99) == pytest.approx(whole_range)


def test_a_statistic_that_is_nan_is_warned_of(draws):
    top = draws.values(lambda d: d.mean()).max()
    with pytest.warns(dc.DataWarning, match="NaN for 1 of the 39"):
        band = draws.interval(lambda d: np.nan if d.mean() == top else d.mean())
    assert np.isnan(band).all()


def test_an_infinite_statistic_gives_an_infinite_end(draws):
    middle, (low, high) = np.median(draws.values(lambda d: d.mean())), draws.mean(0.77)

    def both(d):
        return np.where([d.mean() > middle, d.mean() < middle], [np.inf, -np.inf], d.mean())

    np.testing.assert_allclose(draws.interval(both, 0.77), [[low, -np.inf], [np.inf, high]])
    assert draws.interval(lambda d: d.logpdf(1e9)) == (-np.inf, -np.inf)


def test_draws_allow_for_places_that_are_never_recorded():
    """Exact values under truncation once gave 0 / 0 there."""
    problem = selections.draw(100)
    with warnings.catch_warnings(action="ignore", category=dc.DataWarning):
        fit = dc.deconvolve(problem.y, problem.noise, **problem.options)
    assert np.isfinite(fit.draws(10, rng=0).values(lambda d: d.mean())).all()
