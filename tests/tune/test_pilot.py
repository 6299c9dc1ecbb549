"""The rule that chooses the smoothing from the likelihood, on data that no constant was set for."""

import numpy as np
import oracles
import pytest
from building import model_of
from scipy import signal, stats

import deconv_cvx as dc
from deconv_cvx._data.reading import observe
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.model import Model
from deconv_cvx._tune.matching import Matching
from deconv_cvx._tune.pilot import pilot_of


def adaptive(y, noise, **options):
    return dc.deconvolve(y, noise, penalty="adaptive", solver="newton", **options)


def modes(heights):
    return len(signal.find_peaks(np.r_[0, heights, 0], prominence=0.01 * heights.max())[0])


def test_the_pilot_finds_a_truth_from_an_endless_sample():
    y = np.arange(60)
    data = observe(y, dc.Poisson(2), 1e7 * stats.nbinom.pmf(y, 5, 1 / 3))
    pilot = pilot_of(Model.of(data, Domain((0, np.inf), (True, False))))
    np.testing.assert_allclose(
        pilot.masses.cumsum(), stats.gamma.cdf(pilot.cells.edges[1:], 5), atol=0.003
    )


def test_a_fit_on_the_pilots_cells_is_the_certified_one(y, noise):
    model = model_of(y, noise)
    pilot = pilot_of(model)
    matching = Matching(pilot, model.domain)
    match = matching.best(np.ones(len(pilot.cells)))
    fit = dc.deconvolve(y, noise, lam=match.lams[match.scores.argmin()])
    np.testing.assert_allclose(
        matching.state[0].cumsum(), fit.cdf(pilot.cells.edges[1:]), atol=1 / len(y)
    )


def test_wide_windows_give_one_peak():
    truth, x, peaks, errors = stats.lognorm(0.42, scale=5), np.linspace(0, 30, 601), [], []
    for rng in np.random.default_rng(1).spawn(8):
        width = np.where(
            rng.random(180) < 0.25, rng.integers(1, 12, 180), rng.integers(40, 60, 180)
        )
        day = np.floor(rng.uniform(0, width) + truth.rvs(180, rng))
        fit = adaptive(dc.Intervals(day, day + 1), stats.uniform(0, width), support=(0, np.inf))
        peaks.append(modes(fit.pdf(x)))
        errors.append(np.trapezoid(np.abs(fit.pdf(x) - truth.pdf(x)), x))
    assert sum(peaks) <= 9
    assert np.mean(errors) < 0.3


@pytest.mark.parametrize("truth", [stats.expon(scale=4), stats.lognorm(1, scale=7.4)])
def test_skewed_counts_keep_their_mean_and_their_sd(truth):
    ratios = []
    for rng in np.random.default_rng(2).spawn(12):
        y = rng.poisson(truth.rvs(50, rng))
        fit = adaptive(y, dc.Poisson())
        ratios.append([fit.mean() / y.mean(), fit.std() / y.std()])
    assert np.mean(ratios, axis=0)[0] == pytest.approx(1, abs=0.03)
    assert np.max(ratios, axis=0)[1] < 1.02


def test_proportions_that_pile_up_at_zero_have_no_ripples(rng):
    trials = rng.integers(20, 400, 2000)
    fit = adaptive(rng.binomial(trials, rng.beta(0.6, 3, 2000)), dc.Binomial(trials))
    assert modes(fit.pdf(np.linspace(0, 1, 1000))) == 1


def test_a_mass_does_not_swallow_the_small_effects():
    shares = []
    for rng in np.random.default_rng(3).spawn(8):
        y = rng.normal(rng.normal(0, 2, 1000) * (rng.random(1000) < 0.2))
        shares.append(adaptive(y, stats.norm(), point_masses=[0]).point_masses[0])
    assert np.mean(shares) == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("lam", ["auto", "cv"])
def test_finer_steps_of_one_weight_choose_the_same_lam(y, noise, lam):
    lams = [
        dc.deconvolve(
            y,
            noise,
            lam=lam,
            penalty=dc.Penalty(np.linspace(0, 5, k), 1 + 9 * np.linspace(-1, 1, k + 1) ** 2),
            solver="newton",
            tol=1.0,
        ).lam
        for k in (300, 1000)
    ]
    assert lams[1] == pytest.approx(lams[0], rel=0.1)


@pytest.mark.parametrize("penalty", ["uniform", "adaptive"])
@pytest.mark.parametrize("rule", ["auto", "cv"])
def test_the_selection_is_reported_for_counts(rng, penalty, rule):
    y = rng.poisson(rng.gamma(4, 2, 150))
    fit = dc.deconvolve(y, dc.Poisson(), penalty=penalty, lam=rule)
    curve = fit.selection
    assert (curve.rule, curve.lam) == (rule, fit.lam)
    assert (np.diff(curve.lams) > 0).all()
    assert abs(np.log10(curve.lams[curve.scores.argmin()] / fit.lam)) < 0.5
    assert dc.certify(fit.spline, y, dc.Poisson(), lam=fit.lam, penalty=penalty).certified


def test_the_same_likelihood_gets_the_same_smoothing(y, noise):
    """Very narrow intervals are plain values, and a weight of two is a row twice."""
    fit = adaptive(np.tile(y, 2), noise)
    other = adaptive(dc.Intervals(y - 1e-4, y + 1e-4), noise, weights=np.full(len(y), 2))
    assert oracles.distance(fit, other) < 0.005


def test_rounding_gives_the_pilot_no_comb(rng):
    y = np.round(rng.normal(0, 1.5, 2000))
    fit = adaptive(y, stats.norm(scale=0.1))
    assert modes(fit.pdf(np.linspace(-6, 6, 999))) == 1


@pytest.mark.parametrize("n", [40, 400, 40_000])
def test_far_modes_are_both_resolved(rng, n):
    y = rng.normal(rng.choice([-50, 50], n), 1.25**0.5)
    fit = adaptive(y, stats.norm(scale=0.5))
    assert fit.pdf([-50, 50]) == pytest.approx([0.2, 0.2], abs=0.7 / n**0.4)
    assert fit.cdf(40) - fit.cdf(-40) < 0.01


@pytest.mark.filterwarnings("ignore::deconv_cvx.DataWarning")
@pytest.mark.parametrize("total", [0.01, 1e11])
def test_extreme_weights_keep_a_sensible_density(total):
    edges = np.linspace(-6, 6, 61)
    weights = total * np.diff(stats.norm.cdf(edges, scale=1.25**0.5))
    fit = adaptive(dc.Intervals(edges[:-1], edges[1:]), stats.norm(scale=0.5), weights=weights)
    assert fit.interval(0.68) == pytest.approx((-1, 1), rel=0.02 if total > 1 else 0.8)
    assert modes(fit.pdf(np.linspace(-5, 5, 500))) == 1


@pytest.mark.filterwarnings("ignore:.*sliver")
@pytest.mark.parametrize("far", [-2000, 1000, 30_000])
def test_a_far_outlier_of_the_noise_does_not_capture_the_pilot(rng, far):
    sd = rng.lognormal(-0.2, 0.4, 1000)
    y = np.r_[far, rng.normal(size=999) + sd[1:] * rng.standard_cauchy(999)]
    fit = dc.deconvolve(y, stats.cauchy(scale=sd), penalty="adaptive", solver="newton")
    assert fit.ppf([0.25, 0.75]) == pytest.approx([-0.67, 0.67], abs=0.3)
