"""Unimodal and monotone fits hold their shape everywhere, and are the best of that shape."""

import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import oracles
import pytest
from building import model_of, refine_exactly
from scipy.interpolate import BSpline

import deconv_cvx as dc
from deconv_cvx._certificate.bound import gap_terms
from deconv_cvx._certificate.residual import residual
from deconv_cvx._model.domain import Domain
from deconv_cvx.shapes import Decreasing, Increasing, Unimodal

FREE = {"support": (0, np.inf), "boundary": "free"}


def assert_has_mode(fit, mode):
    x = np.linspace(*fit.support(), 100_001)
    rises = np.diff(fit.pdf(x)) * np.sign(mode - x[1:]) * (np.abs(x[1:] - mode) > x[1] - x[0])
    assert fit.certificate.certified
    assert rises.min() > -1e-13


@pytest.fixture(scope="module")
def humps():
    return np.random.default_rng(5).normal(np.repeat([1.5, 5], [70, 40]), 0.7)


@pytest.mark.parametrize("solver", ["clarabel", "newton"])
def test_the_bound_is_below_an_independent_unimodal_density(humps, noise, solver):
    """Heights that rise to the middle pair and then fall give a unimodal spline."""
    knots = np.pad(np.linspace(-3, 9, 121), 3, mode="edge")
    basis = BSpline(knots, np.eye(123)[:, 2:-2], 3, extrapolate=False)
    x, w = oracles.nodes(np.unique(knots))
    c = cp.Variable(119, nonneg=True)
    rises = cp.diff(c)
    shape = [rises[:43] >= 0, rises[43] == 0, rises[44] == 0, rises[45:] <= 0]  # flat about 1.5
    fit = cp.sum(cp.log(oracles.likelihoods(basis, humps, noise) @ c))
    bending = cp.sum_squares((np.sqrt(w)[:, None] * basis(x, 2)) @ c)
    rival = cp.Problem(cp.Minimize(bending - fit), [w @ basis(x) @ c == 1, *shape])
    rival.solve("CLARABEL", max_step_fraction=0.8)
    ours = dc.deconvolve(humps, noise, lam=1.0, shape=Unimodal(1.5), solver=solver)
    assert_has_mode(ours, 1.5)
    assert ours.certificate.lower_bound <= rival.value < ours.objective + 0.2
    assert ours.objective > dc.deconvolve(humps, noise, lam=1.0).objective + 1


@pytest.mark.filterwarnings("ignore:The data contradict")
def test_the_mode_is_searched_for_and_reported(humps, noise):
    fit = pickle.loads(pickle.dumps(dc.deconvolve(humps, noise, lam=1.0, shape=Unimodal())))
    assert_has_mode(fit, fit.shape.mode)
    assert f"mode at {fit.shape.mode:.6g}" in str(fit.certificate)
    for mode in fit.shape.mode - 0.2, fit.shape.mode + 0.2, 5:
        assert dc.deconvolve(humps, noise, lam=1.0, shape=Unimodal(mode)).objective > fit.objective
    assert dc.certify(fit.spline, humps, noise, lam=1.0, shape=Unimodal()).certified
    assert not dc.certify(fit.spline, humps, noise, lam=1.0).certified
    plain = dc.deconvolve(humps, noise, lam=1.0).spline
    assert not dc.certify(plain, humps, noise, lam=1.0, shape=fit.shape).feasible
    assert fit.bootstrap(3, rng=0).failures == 0


@pytest.mark.parametrize("penalty", ["uniform", "adaptive"])
def test_monotone_shapes_with_each_kind_of_data(rng, y, errors, noise, penalty):
    assert_has_mode(dc.deconvolve(y, errors, shape=Decreasing(), penalty=penalty, **FREE), 0)
    s = rng.binomial(20, rng.beta(3, 1.5, 200))
    assert_has_mode(dc.deconvolve(s, dc.Binomial(20), shape=Increasing(), penalty=penalty), 1)
    censored = dc.Intervals(np.where(y < 1.5, -np.inf, y), np.maximum(y, 1.5))
    options = {"shape": Unimodal(2), "point_masses": [2], "penalty": penalty}
    assert_has_mode(dc.deconvolve(censored, noise, **options), 2)


@pytest.mark.parametrize("claimed", [None, 5.0])
def test_a_shapes_multipliers_prove_nothing_about_other_densities(humps, noise, claimed):
    model = model_of(humps, noise, 1.0, Domain(mode=1.5))
    best, other = refine_exactly(model, 1e-3), replace(model, domain=Domain(mode=claimed))
    pairs = best.dual.pairs
    for dual in best.dual, replace(best.dual, pairs=pairs[::-1], rises=-best.dual.rises):
        terms = gap_terms(replace(best.problem, model=other), best.coefficients, dual, 1e-3, 0.2)
        assert terms.gap > 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shape": Decreasing()}, 'boundary="free"'),
        ({"shape": Decreasing(), "support": (0, 9)}, 'boundary="free"'),
        ({"shape": Increasing(), **FREE}, "finite"),
        ({"shape": Unimodal(-1), **FREE}, "outside the support"),
    ],
)
def test_impossible_shapes_are_refused(y, noise, options, words):
    with pytest.raises(ValueError, match=words):
        dc.deconvolve(y, noise, **options)


@pytest.mark.parametrize("solver", ["clarabel", "newton"])
def test_a_finite_end_far_beyond_the_data_changes_nothing(rng, y, noise, solver):
    options = {"lam": 1.0, "shape": Unimodal(1.7), "solver": solver}
    far, endless = (dc.deconvolve(y, noise, support=(-e, e), **options) for e in (100, np.inf))
    assert far.certificate.lower_bound <= endless.objective < far.objective + 1e-3
    hits = rng.binomial(200, rng.normal(0.26, 0.03, 300))
    fit = dc.deconvolve(hits, dc.Binomial(200), shape=Unimodal(), solver=solver)
    assert_has_mode(fit, fit.shape.mode)
    rare = rng.binomial(1000, rng.exponential(0.02, 300))
    assert_has_mode(dc.deconvolve(rare, dc.Binomial(1000), shape=Decreasing(), solver=solver), 0)


@pytest.mark.usefixtures("solvers_measure")
def test_a_push_at_an_islands_end_is_a_force_on_that_end(y, noise):
    model = model_of(np.append(y, 40), noise, 1.0, Domain((-50, 90)))
    best = refine_exactly(model, 1e-3)
    mesh, dual = best.problem.basis.mesh, best.dual
    stops = mesh.breaks[mesh.island_ends[1]]
    pushed = replace(dual, points=np.r_[dual.points, stops], atoms=np.r_[dual.atoms, -3, 5])
    before, after = (
        residual(model, mesh, best.density, each, best.problem.moments) for each in (dual, pushed)
    )
    np.testing.assert_allclose(after.forces - before.forces, [[0, 0], [-3, 5]], atol=1e-6)
