"""The quicker routes for many rows, against the plain ones."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from building import model_of
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._certificate.compression import compress
from deconv_cvx._data.reading import observe
from deconv_cvx._kernels.base import likelihoods
from deconv_cvx._kernels.compression import convolved
from deconv_cvx._kernels.laws import EXACT
from deconv_cvx._kernels.tabulation import standard_normal
from deconv_cvx._numerics.piecewise import Piecewise


@pytest.fixture(scope="module")
def many():
    rng = np.random.default_rng(4)
    return rng.gamma(4, 0.5, 12_000) + rng.normal(0, 0.5, 12_000)


@pytest.mark.parametrize(
    "kernel", [stats.norm(scale=1e-4), stats.uniform(-1, 2), dc.ErrorSample([-0.3, 0.2])]
)
def test_interpolant_is_within_its_bound(fit, rng, kernel):
    (rows,) = observe(rng.gamma(4, 0.5, 50_000), kernel).blocks()
    density = Piecewise.of(fit.spline)
    values, errors = convolved(density, rows, 0.05)
    exact = likelihoods(density, rows)
    assert (errors > 0).sum() > 1200  # a bin that no knot reaches is exact, and tests little
    assert (np.abs(values - exact) <= errors + 1e-12).all()
    assert (errors <= 1e-8 * np.abs(values)).all()


@pytest.mark.parametrize("width", [1e-4, 0.03, 0.3, 1.4, 2.5])
def test_the_normals_series_is_within_its_stated_error(width):
    law, top = standard_normal(), np.linspace(-12, 14, 53)
    u, w = oracles.nodes(np.linspace(0, 1, 30))
    right = (w * u ** np.arange(6)[:, None]) @ stats.norm.pdf(top - width * u[:, None]) * width
    ours = law.moments(np.array([top, top - width]), np.full((1, 53), width), 5)[:, 0]
    np.testing.assert_allclose(ours, right, rtol=law.relative, atol=1e-44)


@pytest.mark.parametrize("noise", [stats.norm(), stats.laplace(), stats.t(4)])
def test_trimmed_tails_are_stated_as_errors(noise):
    law = observe([0, 1], noise).groups[0].law.trimmed(1e-8)
    end = law.reach[1]
    height, mass, _ = law.error(np.array(end), np.array(np.inf))
    assert noise.pdf(end) <= height < 1e-7
    assert noise.sf(end) <= mass


@pytest.mark.parametrize("width", [0.1, 0.3])
def test_smooth_noise_shrinks_the_charge_for_compression_but_not_too_far(many, noise, width):
    (part,) = compress(model_of(many[:4000], noise), width, width).binned
    w = part.nodes.weight / (0.1 + stats.norm.pdf(part.nodes.low, 2))
    spread = part.spread(w)
    x = np.linspace(-4, 12, 800)[:, None]
    z = (x - np.r_[part.rows.low, part.nodes.low]) / 0.5
    twice = 0.5 * (z * stats.norm.cdf(z) + stats.norm.pdf(z)) @ np.r_[spread, -w]
    right = np.trapezoid(twice**2, x[:, 0]) ** 0.5
    atomic = replace(part, rows=replace(part.rows, law=EXACT))
    ours, plain = (each.difference_norm(spread, w) for each in (part, atomic))
    assert right <= ours <= plain
    assert width > 0.1 or ours < plain / 3
