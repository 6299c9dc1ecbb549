"""What truncation adds to the proof, each part against a calculation that shares no code."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import oracles
import pytest
from building import refine_exactly
from scipy import special, stats
from scipy.interpolate import BSpline

import deconv_cvx as dc
from deconv_cvx._certificate.bound import at_point_masses
from deconv_cvx._certificate.dual import Dual
from deconv_cvx._certificate.errors import most_mass
from deconv_cvx._certificate.exterior import exterior
from deconv_cvx._certificate.residual import Residual
from deconv_cvx._data.reading import observe, with_tables
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.mesh import Mesh
from deconv_cvx._model.model import Model
from deconv_cvx._model.problem import assemble
from deconv_cvx._model.selection import EVERYTHING
from deconv_cvx._numerics.piecewise import Piecewise

NOISE, ENDS = stats.norm(scale=0.5), (-4.0, 4.0)
Y = np.random.default_rng(4).normal(0, 1.1, 120)
Y = Y[Y > 0]


def model_of(y=Y, noise=NOISE, rule=None, domain=None):
    data = observe(y, noise, truncation=rule or dc.Truncation(0))
    domain = domain or Domain(ENDS)
    return Model.of(with_tables(data, domain.limits, np.empty(0)), domain).with_lam(1.0)


@pytest.mark.parametrize("free", [False, True])
def test_no_spline_beats_the_bound_and_a_fine_one_meets_it(free):
    options = {"support": ENDS, "boundary": "free" if free else "clamped", "lam": 1.0}
    fit = dc.deconvolve(Y, NOISE, truncation=dc.Truncation(0), **options)
    breaks = np.linspace(*ENDS, 101)
    basis = BSpline(
        np.pad(breaks, 3, mode="edge"), np.eye(103)[:, 2 * (not free) : 101 + 2 * free], 3
    )
    (x, w), h = oracles.nodes(breaks), cp.Variable(basis.c.shape[1], nonneg=True)
    rows, mass = oracles.likelihoods(basis, Y, NOISE), (w * NOISE.sf(-x)) @ basis(x)
    bending = cp.sum_squares((w[:, None] ** 0.5 * basis(x, 2)) @ h)
    rival = cp.Problem(cp.Minimize(bending - cp.sum(cp.log(rows @ h))), [mass @ h == 1])
    rival.solve("CLARABEL", max_step_fraction=0.8)
    assert fit.certificate.lower_bound <= rival.value <= fit.objective + 2e-3
    best = basis(x) @ h.value
    assert np.abs(best / (w @ best) - fit.pdf(x)).max() <= fit.certificate.distance_bound


def test_an_error_in_the_chance_is_charged():
    """If S may be 0.1% out, so may every likelihood, for the candidate and for its rivals."""
    model = model_of()
    (rows,) = model.selection.blocks
    blocks = (replace(rows, law=replace(rows.law, relative=1e-3)),)
    terms = refine_exactly(
        replace(model, selection=replace(model.selection, blocks=blocks)), 1e-3
    ).terms
    assert min(terms.kernels.candidate, terms.kernels.competitors) >= len(Y) * 1e-3
    assert terms.gap >= 2e-3 * len(Y)


@pytest.mark.parametrize("start", [-4, -2, -1])
def test_the_bound_on_a_rivals_mass(start):
    """Rivals that hide nearly all of their mass: lines, and parabolas from the end of the data."""
    seen, (x, w) = model_of().selection, oracles.nodes(np.linspace(*ENDS, 81))
    for rival, bend in (4 - x, 0), (np.maximum(start + 1 - x, 0) ** 2, 2 * (start + 5) ** 0.5):
        per_seen, per_bend = most_mass(seen, bend)
        hidden = w @ (rival * NOISE.sf(-x))
        assert 2 * hidden < w @ rival <= per_seen * hidden + per_bend * bend


@pytest.mark.parametrize(
    ("y", "noise", "rule", "truth"),
    [
        (Y, NOISE, dc.Truncation(0, 3.5), lambda x: NOISE.cdf(3.5 - x) - NOISE.cdf(-x)),
        (Y, NOISE, dc.Truncation(chance=special.expit), special.expit),
        (
            [2, 3],
            dc.Poisson(),
            dc.Truncation(2, 3, chance=special.expit),
            lambda x: stats.poisson.pmf([[[2]], [[3]]], x).sum(axis=0) * special.expit(x),
        ),
    ],
)
def test_floors_are_below_the_chance_and_near_it(y, noise, rule, truth):
    seen, edges = model_of(y, noise, rule, Domain((0.0, 4.0))).selection, np.linspace(0, 4, 201)
    least = truth(np.linspace(edges[:-1], edges[1:], 9)).min(axis=0)
    floors = seen.floor(edges[:-1], edges[1:])
    assert ((least - 0.03 <= floors) & (floors <= least + 1e-9)).all()


def test_mass_is_cheap_where_little_is_seen():
    """Beyond the island this row repays at most 0.8 for a unit of mass, which costs ν S."""
    model = model_of([0.0, 0.1])
    mesh = Mesh(np.array([0.0, 4]), np.ones(1, dtype=bool), model.domain)
    ends = np.zeros((2, 1))
    dual = Dual(np.array([1.0, 0]), *np.empty((2, 0)), 1.2)
    found = Residual(*np.zeros((3, 1)), 0.0, ends, ends, dual)
    assert exterior(replace(model, selection=EVERYTHING), mesh, found, 1e-8, 0.1).squares.sum() == 0
    assert exterior(model, mesh, found, 1e-8, 0.1).squares.sum() == np.inf


def test_a_rival_can_put_more_than_a_unit_at_a_point_mass():
    model = model_of([0.0, 0.1])
    density = Piecewise.between(np.array([0.0, 1]), np.ones((1, 1)), ((0.0, 0.0),))
    weighted = [(model.blocks[0], np.array([1.0, 0]))]
    gain = 2 * (NOISE.pdf(0) - 0.5)  # S is a half there
    dual = Dual(np.array([1.0, 0]), np.empty(0), np.empty(0), 1.0)
    assert at_point_masses(density, dual, model, weighted) == pytest.approx(gain)


def test_a_tangent_that_misses_the_fit_is_charged():
    limits = np.where(Y > 1, 0.9, 0) * (np.arange(len(Y)) % 2)
    model = model_of(rule=dc.Truncation(limits))
    best = refine_exactly(replace(model, selection=model.selection.held()), 1e-3)
    spline = best.problem.basis.spline(best.coefficients)
    x, w = oracles.nodes(np.unique(spline.t))
    chances = NOISE.sf(limits[:, None] - x) @ (w * spline(x))
    true = oracles.roughness(spline) / np.exp(np.log(chances).mean()) ** 2
    true -= np.log(oracles.likelihoods(spline, Y, NOISE) / chances).sum()
    charge = assemble(model, best.problem.basis.mesh).tangent_error(best.coefficients)
    assert 0.01 < abs(true - best.terms.objective) <= charge + 1e-6


def test_the_bound_on_a_rivals_mass_covers_a_point_where_little_is_seen():
    """All of ∫ φ S = 1 can lie at the point, at no curvature."""
    seen = model_of().selection
    assert (
        most_mass(seen, 0.0)[0] < 1 / NOISE.sf(2.5) <= most_mass(seen, 0.0, (-2.5,))[0] * 1.000001
    )
