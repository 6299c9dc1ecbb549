"""Fits and posteriors have the rest of scipy's methods, and real types."""

import pickle

import numpy as np
import oracles
import pytest
from building import few_draws
from matplotlib import pyplot
from scipy import stats

import deconv_cvx as dc


def test_summaries_match_quadrature(fit):
    x, w = oracles.nodes(np.unique(fit.spline.t), 30)
    mass = w * fit.pdf(x)
    z = (x - fit.mean()) / fit.std()
    assert fit.stats("mvsk") == pytest.approx([mass @ x, fit.var(), mass @ z**3, mass @ z**4 - 3])
    assert fit.stats("v") == fit.var()
    assert fit.moment(7) == pytest.approx(mass @ x**7)
    assert fit.expect(np.cos) == pytest.approx(mass @ np.cos(x))
    assert fit.expect(lambda x: x > 2.345) == pytest.approx(fit.sf(2.345))
    assert fit.expect(lambda x: 3, lb=1, ub=4, conditional=True) == pytest.approx(3)
    assert fit.entropy() == pytest.approx(-mass @ np.log(fit.pdf(x) + 1e-300), abs=1e-7)


def test_tails_and_logarithms(fit):
    assert fit.sf(fit.isf(1e-12)) == pytest.approx(1e-12, rel=1e-4)
    assert fit.cdf(fit.interval(0.9)) == pytest.approx([0.05, 0.95])
    assert fit.cdf(fit.median()) == pytest.approx(0.5)
    for name in "pdf", "cdf", "sf":
        x = np.array([-1e3, 1, 3, 1e3])
        np.testing.assert_allclose(np.exp(getattr(fit, f"log{name}")(x)), getattr(fit, name)(x))


def test_posterior_methods_agree(fit, y):
    posterior = fit.posterior(y[:4])
    x, w = oracles.nodes(np.linspace(-4, 10, 400))
    mass = w[:, None] * posterior.pdf(x[:, None])
    np.testing.assert_allclose(mass.sum(axis=0), 1, atol=1e-6)
    np.testing.assert_allclose(x @ mass, posterior.mean(), atol=1e-6)
    np.testing.assert_allclose(posterior.var(), posterior.std() ** 2)
    np.testing.assert_allclose(posterior.sf(posterior.ppf(0.2)), 0.8)
    np.testing.assert_allclose(posterior.cdf(posterior.median()), 0.5)
    draws = posterior.rvs((300, 4), rng=0)
    assert stats.kstest(posterior.cdf(draws).ravel(), "uniform").pvalue > 0.01
    assert isinstance(fit.posterior(1.0).rvs(rng=0), float)


def test_a_discrete_posterior_has_no_pdf(y, errors):
    with pytest.raises(ValueError, match="use pmf or cdf"):
        dc.deconvolve(y, errors).posterior().pdf(1.0)


@few_draws
def test_small_courtesies(fit, y, noise):
    assert b"_present" not in pickle.dumps(fit.posterior(1.0).interval())
    assert "mean=2459001.9" in repr(dc.deconvolve(y + 2459000, noise))
    with pytest.raises(ValueError, match="solver_options"):
        dc.deconvolve(y, noise, solver_options={"direct_solve_method": "none"})
    assert dc.deconvolve(y, noise, solver="scs", solver_options={"verbose": False}).solver == "scs"
    with np.errstate(all="raise"):
        strict = dc.deconvolve(y, noise)
        assert strict.posterior().interval().low.shape == y.shape
        assert strict.bootstrap(2, rng=0).plot().lines


@pytest.mark.filterwarnings("ignore::deconv_cvx.DataWarning")
@pytest.mark.parametrize("truth", [stats.norm(), stats.cauchy(), stats.uniform(0, 9)])
def test_in_a_small_panel_the_legend_is_clear_and_the_peak_is_resolved(rng, noise, truth):
    fit = dc.deconvolve(truth.rvs(500, rng) + noise.rvs(500, rng), noise, solver="newton")
    figure, axes = pyplot.subplots(2, 2, layout="constrained")
    ax = fit.plot(axes[0, 0])
    figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    for artist in *ax.lines, *ax.patches:
        assert not box.count_contains(artist.get_transform().transform(artist.get_path().vertices))
    assert ax.patches[0].get_data()[0].max() > 0.85 * fit.observed_pdf(fit.median())
