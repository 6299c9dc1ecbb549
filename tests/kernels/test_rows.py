"""Likelihood rows against adaptive quadrature, direct sums and closed forms."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.interpolate import BSpline

import deconv_cvx as dc
from deconv_cvx._data.reading import observe
from deconv_cvx._kernels.laws import TabulatedLaw
from deconv_cvx._model.basis import Basis
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.mesh import Mesh
from deconv_cvx._model.problem import Moments, assemble_likelihood

BREAKS = np.array([-3, -2.2, -1, -0.9, -0.3, 0.01, 0.4, 1.7, 3])
BASIS = Basis(Mesh(BREAKS, np.ones(8, dtype=bool), Domain((-3, 3), (True, True))))
SPLINES = [BASIS.spline(unit) for unit in np.eye(BASIS.size)]
Y = np.array([-2.4, -0.9, 0.2, 2.9])
FAMILIES = {
    "normal": stats.norm(),
    "laplace": stats.laplace(),
    "beta": stats.beta(2, 5),
    "uniform": stats.uniform(),
    "student": stats.t(3),
    "cauchy": stats.t(1),
}


def matrix(y, noise):
    likelihood = assemble_likelihood(observe(y, noise).blocks(), BASIS, Moments(BASIS.mesh.breaks))
    return likelihood.dense() * likelihood.norms[:, None]


def all_splines(x):
    return np.nan_to_num([spline(x) for spline in SPLINES])


def assert_rows_close(actual, expected, tolerance=1e-10):
    assert (np.abs(actual - expected).max(axis=1) <= tolerance * expected.max(axis=1)).all()


@pytest.mark.parametrize("scale", [1e-6, 1e-3, 0.3, 10])
@pytest.mark.parametrize("name", FAMILIES)
def test_continuous_noise_matches_adaptive_quadrature(name, scale):
    standard = FAMILIES[name]
    together = BSpline(BASIS.knots, np.array([spline.c for spline in SPLINES]).T, 3)
    expected = []
    for value in Y:
        edges = (value - BREAKS) / scale
        cuts = np.r_[edges, 0, np.outer([-1, 1], 10.0 ** np.arange(7)).ravel()]
        cuts = np.unique(cuts.clip(edges.min(), edges.max()).clip(*standard.support()))

        def integrand(z, value=value):
            return together(value - scale * z[:, 0]) * standard.pdf(z)

        parts = [
            integrate.cubature(integrand, [a], [b], atol=1e-15, rtol=1e-12)
            for a, b in pairwise(cuts)
        ]
        assert all(part.status == "converged" for part in parts)
        expected.append(sum(part.estimate for part in parts))
    assert_rows_close(matrix(Y, standard.dist(*standard.args, scale=scale)), np.array(expected))


@pytest.mark.parametrize("size", [1, 7, 1000, 200_000])
def test_error_sample_is_exact(size, rng):
    errors = 1e3 + rng.normal(0, 0.05 if size < 10 else 1, size)
    expected = np.array([all_splines(value - errors).mean(axis=1) for value in Y + 1e3])
    assert_rows_close(matrix(Y + 1e3, dc.ErrorSample(errors)), expected, 1e-12)


@pytest.mark.parametrize(
    "noise",
    [
        stats.poisson(2, loc=-1),
        stats.dlaplace(0.7),
        stats.rv_discrete(values=([-0.5, 0.25], [0.2, 0.8]))(loc=1),
    ],
)
def test_discrete_noise_is_exact(noise):
    atoms = np.arange(-10, 10, 0.25)
    expected = np.array([all_splines(value - atoms) @ noise.pmf(atoms) for value in Y])
    assert_rows_close(matrix(Y, noise), expected, 1e-12)


@pytest.mark.parametrize(
    ("new", "classic"),
    [
        (stats.Normal(mu=1, sigma=0.3), stats.norm(1, 0.3)),
        (stats.Uniform(a=-1, b=2), stats.uniform(-1, 3)),
        (stats.make_distribution(stats.gamma)(a=2) * 0.2 - 0.1, stats.gamma(2, -0.1, 0.2)),
        (
            stats.Uniform(a=-np.arange(1.0, 5), b=1),
            stats.uniform(-np.arange(1.0, 5), np.arange(2.0, 6)),
        ),
    ],
)
def test_newer_distributions_match_classic_ones(new, classic):
    ours, theirs = matrix(Y, new), matrix(Y, classic)
    assert_rows_close(ours[np.lexsort(ours.round(6).T)], theirs[np.lexsort(theirs.round(6).T)])


@pytest.mark.parametrize(
    "noise", [stats.norm(0.1, 0.4), stats.laplace(0, 0.05), dc.ErrorSample([-0.3, 0.1, 0.35])]
)
def test_intervals_match_quadrature(noise):
    low, high = np.array([-np.inf, -1, 0.5, 2]), np.array([-2, 0.3, 0.501, np.inf])
    cdf = getattr(noise, "cdf", lambda e: np.mean(e[:, None] >= noise.errors, axis=1))
    kinks = np.subtract.outer(np.r_[low, high], getattr(noise, "errors", 0)).ravel()
    expected = sum(
        integrate.quad_vec(
            lambda x: np.outer(cdf(high - x) - cdf(low - x), all_splines(x)), a, b, epsrel=1e-12
        )[0]
        for a, b in pairwise(np.unique(np.r_[BREAKS, kinks].clip(-3, 3)))
    )
    rows = [matrix(dc.Intervals([a], [b]), noise) for a, b in zip(low, high, strict=True)]
    assert_rows_close(np.vstack(rows), expected, 1e-9)


@pytest.mark.parametrize(
    "noise",
    [stats.beta(0.5, 0.5), stats.gamma(0.2), stats.lognorm(2), stats.triang(0.3), stats.levy()],
)
def test_poles_kinks_and_tails_keep_their_mass(noise):
    law = observe([0, 1], noise).groups[0].law
    z = noise.ppf([1e-4, 0.1, 0.37, 0.9, 1 - 1e-4])
    np.testing.assert_allclose(law.mass(z[:-1], z[1:]), np.diff(noise.cdf(z)), rtol=1e-8)


def test_a_narrow_rare_component_is_found():
    parts = [stats.Normal(), stats.Normal(mu=0.7137, sigma=1e-5)]
    group = observe([0, 1], stats.Mixture(parts, weights=[0.99, 0.01])).groups[0]
    ends = np.array([0.7136, 0.7138]) / group.scale
    assert group.law.mass(*ends) == pytest.approx(
        0.01 + 0.99 * np.diff(stats.norm.cdf([0.7136, 0.7138]))[0]
    )


@given(st.sampled_from(list(FAMILIES)), st.floats(-4, 4), st.floats(1e-3, 5))
def test_envelopes_are_upper_bounds(name, low, width):
    law = observe([0, 1], FAMILIES[name]).groups[0].law
    assert isinstance(law, TabulatedLaw)
    values = FAMILIES[name].pdf(np.linspace(low, low + width, 2001)[1:-1])
    ends = np.array([low]), np.array([low + width])
    assert law.ceiling(*ends) >= values.max() * (1 - 1e-9)
    assert law.variation(*ends) >= np.abs(np.diff(values)).sum() * (1 - 1e-9)


@given(st.sampled_from(["normal", "laplace", "cauchy"]), st.floats(-40, 40), st.floats(0.01, 20))
def test_a_short_intervals_envelope_is_a_tight_upper_bound(name, start, width):
    noise = FAMILIES[name].dist(*FAMILIES[name].args, scale=30)
    (rows,) = observe(dc.Intervals([0], [0.01]), noise).blocks()
    x = np.linspace(start, start + width, 501)
    most = (noise.cdf(0.01 - x) - noise.cdf(-x)).max()
    assert most * (1 - 1e-9) <= rows.envelope(x[:1], x[-1:])[0] <= 1.2 * most
