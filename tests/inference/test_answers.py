"""Posteriors and bootstrap bands."""

import numpy as np
import oracles
import pytest
from building import few_draws
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._data.reading import observe
from deconv_cvx._inference.bootstrap import resampled
from deconv_cvx._model.summary import summarised


def prior(fit, y, x):
    spread = summarised(observe(y, stats.norm()).blocks()).spread
    return (len(y) - 1) * fit.pdf(x) + stats.t.pdf(x, 2, fit.posterior()._allowance.centre, spread)


def test_posterior_matches_the_normal_closed_form():
    """Weights that follow the normal density exactly stand for an endless sample."""
    grid = np.linspace(-9, 9, 721)
    fit = dc.deconvolve(
        grid, stats.norm(), weights=1e5 * stats.norm.pdf(grid, scale=2**0.5), lam=1, solver="newton"
    )
    y = np.array([-2.0, 0.3, 1.5])
    for sd, posterior in (
        (1, fit.posterior(y)),
        (y**2, fit.posterior(y, noise=stats.norm(scale=y**2))),
    ):
        exact = stats.norm(y / (1 + sd**2), sd / np.sqrt(1 + sd**2))
        np.testing.assert_allclose(posterior.mean(), exact.mean(), atol=2e-3)
        np.testing.assert_allclose(posterior.std(), exact.std(), atol=2e-3)
        np.testing.assert_allclose(posterior.interval(0.9), exact.interval(0.9), atol=5e-3)
        np.testing.assert_allclose(
            posterior.cdf(y[:, None] / 2), exact.cdf(y[:, None] / 2), atol=2e-3
        )


def test_posterior_of_fitted_rows_matches_quadrature(fit, y, noise):
    x, w = oracles.nodes(np.union1d(fit.spline.t, np.linspace(-6, 12, 99)))
    joint = noise.pdf(y[:, None] - x) * w * prior(fit, y, x)
    joint /= joint.sum(axis=1, keepdims=True)
    posterior = fit.posterior()
    np.testing.assert_allclose(posterior.mean(), joint @ x, rtol=1e-6)
    np.testing.assert_allclose(posterior.std() ** 2, joint @ x**2 - (joint @ x) ** 2, rtol=1e-5)
    np.testing.assert_allclose(posterior.cdf(posterior.interval(0.8).high), 0.9, atol=1e-9)


def test_posterior_under_an_error_sample_is_discrete(y, errors):
    fit = dc.deconvolve(y, errors)
    candidates = 2.0 - errors.errors
    shares = prior(fit, y, candidates) / prior(fit, y, candidates).sum()
    posterior = fit.posterior(2.0)
    assert posterior.mean() == pytest.approx(shares @ candidates)
    assert posterior.cdf(2.1) == pytest.approx(shares[candidates <= 2.1].sum())
    ends = np.quantile(candidates, [0.05, 0.95], weights=shares, method="inverted_cdf")
    np.testing.assert_allclose(posterior.interval(0.9), ends)


def test_posterior_of_exact_censored_and_impossible_rows(fit, y, noise):
    exact = stats.norm(scale=0)
    point = fit.posterior([1.7], noise=exact)
    np.testing.assert_allclose([point.mean(), *point.interval()], 1.7)
    assert point.std() < 1e-8
    above = fit.posterior(dc.Intervals([3], [np.inf]), noise=exact)
    x, w = oracles.nodes(np.r_[np.linspace(3, 10, 141), np.geomspace(11, 1e5)])
    mass = w * prior(fit, y, x)
    np.testing.assert_allclose(above.cdf(3.5), mass[x < 3.5].sum() / mass.sum(), rtol=1e-5)
    bounded = dc.deconvolve(y, noise, support=(-2, 9)).posterior(1e3)
    assert np.isnan([bounded.mean(), *bounded.interval()]).all()


def test_posterior_needs_to_know_the_noise(y):
    fit = dc.deconvolve(y, stats.norm(scale=np.linspace(0.1, 0.5, len(y))))
    with pytest.raises(ValueError, match="noise="):
        fit.posterior([1.0])
    with pytest.raises(ValueError, match="confidence"):
        fit.posterior().interval(95)


def test_bootstrap_has_the_sampling_error_of_a_median(rng):
    y = rng.normal(size=400)
    fit = dc.deconvolve(y, stats.norm(scale=0.1))
    boot = fit.bootstrap(80, rng=0)
    low, high = boot.ppf(0.5, confidence=0.68)
    assert 0.8 / 20 < (high - low) / 2 < 1.4 / 20
    x = np.array([-1.0, 0.0, 1.0])
    for name in "pdf", "cdf", "sf":
        low, high = getattr(boot, name)(x)
        assert ((low < getattr(fit, name)(x)) & (getattr(fit, name)(x) < high)).all()
    assert len(boot.plot().collections) == 1


def test_bootstrap_resamples_the_errors(rng):
    """With 10 errors for 1,000 rows, the uncertain bias dwarfs the sampling error."""
    errors = stats.norm.ppf((np.arange(10) + 0.5) / 10, scale=0.5)
    fit = dc.deconvolve(rng.normal(0, 1.12, 1000), dc.ErrorSample(errors))
    low, high = fit.bootstrap(30, rng=0).ppf(0.5, confidence=0.68)
    assert (high - low) / 2 > 0.09


def test_bootstrap_keeps_rows_that_only_one_error_explains(rng):
    y, errors = (
        np.append(rng.exponential(size=60), -0.9),
        dc.ErrorSample([-1, *rng.normal(0, 0.1, 20)]),
    )
    fit = dc.deconvolve(y, errors, support=(0, np.inf), boundary="free")
    assert fit.bootstrap(12, rng=0).failures == 0


def test_bootstrap_draws_whole_subjects(rng):
    table = np.column_stack([np.arange(1.0, 41), -np.arange(1.0, 41) / 2])
    with pytest.warns(dc.DataWarning):
        data = resampled(observe(*dc.from_replicates(table)), rng)
    group = data.groups[0]
    assert len(set(data.low)) < 40
    assert set(np.abs(group.law.points) * group.scale) == set(3 * data.low)


@few_draws
def test_bootstrap_does_not_depend_on_workers(fit, capfd):
    bands = [
        fit.bootstrap(4, rng=5, workers=workers, progress=workers == 2).pdf(2.0)
        for workers in (1, 2, map)
    ]
    assert bands[0] == bands[1] == bands[2] != fit.bootstrap(4, rng=6).pdf(2.0)
    assert "4/4" in capfd.readouterr().err


def test_the_shares_of_many_rows_are_interpolated_to_their_own_digits(rng, monkeypatch):
    sd = rng.uniform(1, 1.9, 8000)
    y = rng.normal(rng.normal(0, 3, 8000) * (rng.random(8000) < 0.3), sd)
    fit = dc.deconvolve(y, stats.norm(scale=sd), point_masses=[0], penalty="adaptive")

    def answers():
        rows = fit.posterior()
        return np.array([rows.pmf(0), rows.pmf(1), rows.sf(0.5), rows.qvalue()])

    quick = answers()
    monkeypatch.setattr("deconv_cvx._kernels.interpolation._WORTHWHILE", 10**9)
    exact = answers()
    assert (quick != exact).any()
    np.testing.assert_allclose(quick, exact, rtol=1e-7)
