"""Draws, against classical intervals, quadrature and their own constraints."""

import math
import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats

import deconv_cvx as dc


@pytest.fixture(scope="module")
def draws(fit):
    return fit.draws(200, rng=0)


def drawn(y, noise, size=200, **options):
    return dc.deconvolve(y, noise, solver="newton", **options).draws(size, rng=1)


def test_without_noise_the_intervals_are_the_classical_ones(rng):
    x = 1e6 + rng.normal(size=1000)
    found, z = drawn(x, stats.norm(scale=0.01), 400), 2 * 1.645 / 1000**0.5
    for band, centre, width in (
        (found.mean(0.9), x.mean(), z),
        (found.std(0.9), x.std(), 1.15 * z / 2**0.5),  # which allows for a tail not yet met
        (found.cdf(1e6, 0.9), np.mean(x < 1e6), z / 2),
    ):
        assert np.ptp(band) == pytest.approx(width, rel=0.2)
        assert np.mean(band) == pytest.approx(centre, abs=width / 4)


def test_a_few_exact_values_get_about_students_intervals():
    x = stats.norm.ppf((np.arange(8) + 0.5) / 8)
    found, t = drawn(x, stats.norm(scale=0.01), 800), stats.t.ppf(0.95, 7) * x.std(ddof=1)
    assert np.ptp(found.mean(0.9)) == pytest.approx(2 * t / 8**0.5, rel=0.2)
    assert np.ptp(found.predictive.interval(0.9)) == pytest.approx(2 * t * (9 / 8) ** 0.5, rel=0.2)


@pytest.mark.parametrize("n", [6, 25, 1500])
def test_the_interval_for_the_sd_starts_at_zero_only_if_the_data_allow(n):
    scores = stats.norm.ppf((np.arange(n) + 0.5) / n)
    assert drawn(scores, stats.norm()).std().low == 0
    assert 1 < drawn(5 * scores, stats.norm()).std().low < 24**0.5


def test_an_outlier_does_not_make_an_sd_of_zero_possible(y, noise):
    with pytest.warns(dc.DataWarning, match="far from the rest"):
        found = drawn(np.append(y, 1e4), noise)
    assert found.std().low > 0.5


def test_they_cover_two_modes_at_half_the_profiles_width():
    truth, x, held = stats.norm([[-1], [1]], 0.5), np.array([-1.5, -0.5, 0.5, 1.5]), []
    for rng in np.random.default_rng(4).spawn(12):
        y = rng.normal(rng.choice([-1, 1], 1000), 0.5**0.5)
        fit = dc.deconvolve(y, stats.norm(scale=0.5), solver="newton")
        low, high = fit.draws(59, rng=rng).cdf(x, 0.9)
        held += [(low < truth.cdf(x).mean(axis=0)) & (truth.cdf(x).mean(axis=0) < high)]
    assert np.mean(held) > 0.8
    assert np.mean((high - low) / np.ptp(fit.profile().cdf(x, 0.9), axis=0)) < 0.65


def test_an_error_samples_own_uncertainty_is_included(rng):
    errors = stats.norm.ppf((np.arange(20) + 0.5) / 20, scale=0.5)
    found = drawn(rng.normal(0, 1.12, 1000), dc.ErrorSample(errors), 400)
    sd = np.hypot(1.12 / 1000**0.5, errors.std() / 20**0.5)
    assert np.ptp(found.mean(0.9)) == pytest.approx(2 * 1.645 * sd, rel=0.25)


@pytest.mark.parametrize("share", [0, 0.5])
def test_a_point_mass(rng, share):
    y = rng.normal(rng.normal(4, 0.7, 400) * (np.arange(400) >= 400 * share))
    found = drawn(y, stats.norm(), point_masses=[0])
    low, high = found.pmf(0)
    assert low <= share < high < low + 0.15
    np.testing.assert_array_equal(found.pmf([1.0, np.nan]), [[0, np.nan], [0, np.nan]])
    assert found.expect(lambda x: x == 0) == pytest.approx((low, high))


def test_truncation_leaves_the_seen_sharp_and_the_population_wide(rng, noise):
    y = rng.normal(x := rng.normal(size=1500), 0.5)
    found = drawn(y[y > -0.5], noise, truncation=dc.Truncation(-0.5))
    seen, whole, share = found.interval(lambda d: d.seen.mean()), found.mean(), found.share_seen()
    assert seen.low < x[y > -0.5].mean() < seen.high
    assert whole.low < 0 < whole.high
    assert share.low < np.mean(y > -0.5) < share.high
    assert np.ptp(seen) < np.ptp(whole) / 2


@pytest.mark.parametrize(
    "shape", [dc.shapes.Decreasing(), dc.shapes.Unimodal(0.4), dc.shapes.Unimodal()]
)
def test_every_draw_has_the_shape_and_the_support(rng, shape):
    y, x = rng.normal(rng.gamma(1.4, size=60), 0.3), np.linspace(-1, 12, 2601)
    found = drawn(y, stats.norm(scale=0.3), 40, shape=shape, support=(0, np.inf), boundary="free")
    for heights in found.values(lambda d: d.pdf(x)):
        assert not heights[x < 0].any()
        peak = (
            heights.argmax()
            if shape == dc.shapes.Unimodal()
            else x.searchsorted(getattr(shape, "mode", 0))
        )
        assert np.diff(heights[: peak + 1]).min() > -1e-9
        assert np.diff(heights[peak:]).max() < 1e-9


def test_the_methods_agree_with_each_other(draws):
    tails = draws.values(lambda d: d.sf([2, 3]))
    assert tails.shape == (len(draws), 2) == (200, 2)
    np.testing.assert_array_equal(
        draws.interval(lambda d: d.sf([2, 3]), 0.8), draws.sf([2, 3], 0.8)
    )
    assert draws.expect(lambda x: x > 3) == pytest.approx(draws.sf(3), abs=1e-7)
    assert draws.expect(lambda x: x) == pytest.approx(draws.mean())
    assert draws.predictive.sf([2, 3]) == pytest.approx(tails.mean(axis=0), abs=1e-3)
    assert draws.cdf(draws.median(0.9).low, 0.9).high == pytest.approx(0.5, abs=0.002)
    assert draws.share_seen() == (1, 1)
    assert draws.values(lambda d: d.seen.moment(0)) == pytest.approx(1)
    assert len(draws.plot().collections) == 1


def test_workers_and_pickles_change_nothing(fit, y, errors, capsys):
    for each in fit, dc.deconvolve(y, errors):
        alone = pickle.loads(pickle.dumps(each.draws(60, rng=3, progress=True)))
        shared = each.draws(60, rng=3, workers=2)
        assert alone.mean() == shared.mean() != each.draws(60, rng=4).mean()
        np.testing.assert_array_equal(alone.posterior().mean(), shared.posterior().mean())
    assert "60/60" in capsys.readouterr().err


def test_a_posterior_carries_the_fits_uncertainty():
    fit = dc.deconvolve([-0.5, -0.2, 0, 0.3, 0.6], stats.norm(scale=0.4))
    known, unknown = (
        each.posterior(0.0, noise=stats.norm(scale=2)) for each in (fit, fit.draws(rng=0))
    )
    assert np.ptp(unknown.interval(0.8)) > 1.2 * np.ptp(known.interval(0.8))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda fit, _: fit.draws(1), ValueError, "size must be between 2"),
        (lambda fit, _: fit.draws(0.95), TypeError, "size must be a whole number"),
        (lambda fit, _: fit.draws(10**9), ValueError, "limit of 20,000"),
        (lambda _, draws: draws.values("mean"), TypeError, "statistic must be a function"),
        (lambda _, draws: draws.mean(95), ValueError, "confidence must lie between"),
        (lambda _, draws: draws.expect(np.log), ValueError, "func is nan at -"),
        (
            lambda fit, _: fit.posterior().expect(np.log),
            ValueError,
            "func is not finite.* at rows",
        ),
        (lambda fit, _: fit.posterior().expect(3), TypeError, "func must be a function"),
        (lambda fit, _: fit.posterior().rank(95), ValueError, "confidence must lie between"),
    ],
)
def test_refusals(fit, draws, call, error, message):
    with pytest.raises(error, match=message):
        call(fit, draws)


@pytest.mark.parametrize("kind", ["mass", "sample", "adjusted counts"])
def test_a_rows_expectation(y, noise, errors, rng, kind):
    trials = rng.integers(5, 200, 150)
    posterior = {
        "mass": lambda: dc.deconvolve(y, noise, point_masses=[0.5]),
        "sample": lambda: dc.deconvolve(y, errors),
        "adjusted counts": lambda: dc.adjust(
            rng.binomial(trials, special.expit(y - 2)), dc.Binomial(trials)
        ),
    }[kind]().posterior()
    close = 5e-3 if "adjusted" in kind else 1e-6
    assert posterior.expect(lambda x: x <= 0.5) == pytest.approx(posterior.cdf(0.5), abs=close)
    squares = posterior.mean() ** 2 + posterior.var()
    assert posterior.expect(lambda x: x * x) == pytest.approx(squares, rel=1e-5)


def test_an_expectation_that_overflows_only_far_away(fit):
    row = fit.posterior(2.0)
    right = integrate.quad(lambda x: np.exp(x) * row.pdf(x), -3, 8, epsrel=1e-7)[0]
    assert row.expect(math.exp) == pytest.approx(right, rel=1e-6)


def test_expected_ranks_are_sums_of_pairwise_probabilities(fit):
    posterior, x = fit.posterior([1.0, np.nan, 1.4, 3.0, 1.4]), np.linspace(-3, 8, 4001)[:, None]
    (expected, (low, high)), known = posterior.rank(0.9, rng=0), [0, 2, 3, 4]
    below = posterior.cdf(x)[:, known].sum(axis=1, keepdims=True)
    right = 0.5 + np.trapezoid(posterior.pdf(x)[:, known] * below, x, axis=0)
    assert expected[known] == pytest.approx(right, abs=0.06)
    assert np.isnan([expected[1], low[1], high[1]]).all()
    assert (low[0], high[0], high[3]) == (1, 3, 4)
    np.testing.assert_array_equal(posterior.rank(0.9, rng=0).expected, expected)


def test_adjusted_draws_vary_the_trend(rng):
    age, sd = rng.normal(size=80), rng.uniform(0.5, 1.5, 80)
    y = rng.normal(x := rng.normal(age, 0.5), sd)
    result = dc.adjust(y, stats.norm(scale=sd), {"age": age})
    found = pickle.loads(pickle.dumps(result.draws(100, rng=0)))
    assert found.mean().low < x.mean() < found.mean().high
    assert found.std().low < x.std() < found.std().high
    new = {"noise": stats.norm(scale=[1.4, 1.4]), "covariates": {"age": [0, 8]}}
    known, unknown = (each.posterior([0, 8], **new).std() for each in (result, found))
    assert unknown[1] > max(unknown[0], 1.5 * known[1])
    assert found.posterior().rank(rng=0).expected.shape == (80,)
    assert len(found.plot().collections) == 1


def test_a_trend_is_level_where_the_rows_say_nothing(rng):
    trials = np.r_[rng.integers(100, 700, 300), rng.integers(1, 4, 25)]
    logits = rng.normal(0.3 * np.log(trials.clip(100)) - 2.7, 0.12)
    result = dc.adjust(rng.binomial(trials, special.expit(logits)), dc.Binomial(trials))
    assert np.ptp(result.location[trials < 4]) == 0
    assert result.location[-1] == pytest.approx(logits[-25:].mean(), abs=0.15)
    expected, (low, high) = result.draws(50, rng=0).posterior().rank(0.9, rng=0)
    assert (trials[np.argsort(expected)[[0, -1]]] >= 100).all()
    assert (high - low)[trials < 4].min() > 100


def test_values_on_a_logarithmic_scale_have_a_sensible_mean(rng, noise):
    y = rng.normal(0, 1.25**0.5, 500)
    low, high = drawn(y, noise).expect(np.exp)
    assert 1.2 < low < np.exp(0.5) < high < 2.4
