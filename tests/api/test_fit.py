"""The result behaves like a scipy distribution, keeps still, and survives storage."""

import dataclasses
import pickle

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import deconv_cvx as dc


def test_methods_match_quadrature(fit):
    x, w = oracles.nodes(np.unique(fit.spline.t))
    mass = w * fit.pdf(x)
    assert fit.mean() == pytest.approx(mass @ x, rel=1e-12)
    assert fit.var() == pytest.approx(mass @ (x - fit.mean()) ** 2, rel=1e-12)
    assert fit.std() ** 2 == pytest.approx(fit.var())
    assert fit.cdf(2.3) == pytest.approx(fit.spline.integrate(fit.support()[0], 2.3), rel=1e-12)
    assert fit.roughness == pytest.approx(oracles.roughness(fit.spline), rel=1e-10)
    assert fit.objective == pytest.approx(fit.lam * fit.roughness - fit.log_likelihood)


@given(q=st.floats(1e-9, 1 - 1e-9))
def test_ppf_inverts_cdf(fit, q):
    x = fit.ppf(q)
    assert fit.cdf(x) == pytest.approx(q, abs=1e-12)
    assert fit.sf(x) == pytest.approx(1 - q, abs=1e-12)


def test_shapes_and_edges_follow_scipy(fit):
    x = [[-np.inf, -1e3], [np.nan, np.inf]]
    for method in fit.pdf, fit.observed_pdf:
        np.testing.assert_array_equal(method(x), [[0, 0], [np.nan, 0]])
    for method in fit.cdf, fit.observed_cdf:
        np.testing.assert_array_equal(method(x), [[0, 0], [np.nan, 1]])
    np.testing.assert_array_equal(fit.sf(x), [[1, 1], [np.nan, 0]])
    np.testing.assert_array_equal(fit.ppf([-0.1, 0, 1, 2]), [np.nan, *fit.support(), np.nan])
    for method in fit.pdf, fit.cdf, fit.sf, fit.ppf, fit.observed_pdf, fit.observed_cdf:
        assert isinstance(method(0.5), float)
        assert method([]).shape == (0,)


def test_rvs(fit):
    assert stats.kstest(fit.rvs(5000, rng=0), fit.cdf).pvalue > 0.01
    np.testing.assert_array_equal(fit.rvs((2, 3), rng=1), fit.rvs((2, 3), random_state=1))
    assert isinstance(fit.rvs(rng=1), float)


def test_observed_distribution(fit, y, noise):
    np.testing.assert_allclose(
        fit.observed_pdf(y), oracles.likelihoods(fit.spline, y, noise), rtol=1e-9
    )
    assert np.log(fit.observed_pdf(y)).sum() == pytest.approx(fit.log_likelihood, abs=1e-8)
    assert fit.observed_cdf(2.0) == pytest.approx(
        integrate.quad(fit.observed_pdf, -8, 2)[0], abs=1e-9
    )


def test_immutable(fit):
    before = fit.pdf(2.0)
    fit.spline.c[:] = 0
    assert fit.pdf(2.0) == before == fit.spline(2.0)
    for record, field in (fit, "lam"), (fit.certificate, "certified"), (fit.refinement[0], "gap"):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(record, field, 0)
    with pytest.raises(ValueError, match="read-only"):
        fit.selection.scores[0] = 0


def test_repr_and_history(fit, y, noise):
    assert "n=150" in repr(fit)
    assert "certified=True" in repr(fit)
    # The first knots leave a gap hundreds of times this, so they must be refined.
    first, *_, last = dc.deconvolve(y, noise, lam=fit.lam, tol=1e-5, solver="newton").refinement
    assert first.knots < last.knots < last.points
    assert first.gap > 1e-5 > last.gap


def test_pickle_round_trip(fit):
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.certificate == fit.certificate
    assert copy.observed_pdf(1.0) == fit.observed_pdf(1.0)
    assert not copy.selection.lams.flags.writeable


def test_plot_draws_the_three_curves(fit):
    ax = fit.plot()
    assert len(ax.get_legend().get_texts()) == 3
    x, density = ax.lines[-1].get_data()
    np.testing.assert_array_equal(density, fit.pdf(x))
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1, abs=0.01)
    assert fit.plot(ax) is ax


def test_diagnostics(fit):
    _, qq, curve = fit.plot_diagnostics()
    assert np.corrcoef(*qq.lines[-1].get_data())[0, 1] > 0.99
    np.testing.assert_array_equal(curve.lines[0].get_xdata(), fit.selection.lams)
