"""The side constraints' part of the proof holds for any multipliers, on any knots."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import oracles
import pytest
from building import model_of, refine_exactly
from hypothesis import given
from hypothesis import strategies as st

from deconv_cvx._certificate.bound import gap_terms
from deconv_cvx._certificate.residual import residual
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.problem import Moments
from deconv_cvx._model.sides import Bound, Sides
from deconv_cvx._numerics.piecewise import Piecewise

BOUNDS = [Bound(0, 1, 0, 2, 2), Bound(1, 5, 0, -np.inf, 90), Bound(2, 0, 1.23, 0.2, 0.3)]


def sides():
    return Sides.of(dict(enumerate([*BOUNDS, Bound(3, 0, 3.1, 0.8, 0.8)])), 2.0, 1.5)


@given(st.integers(0, 10**6))
def test_the_price_has_the_moments_and_the_bounds_that_a_fine_grid_finds(seed):
    rng = np.random.default_rng(seed)
    price, edges = sides().price(rng.normal(size=5)), np.sort(rng.uniform(-3, 6, 6))
    (moments, _), (least, most) = price.load(edges), price.bounds(edges[:-1], edges[1:])
    for k, (a, b) in enumerate(pairwise(edges)):
        x, w = oracles.nodes(np.unique(np.r_[np.linspace(a, b), 1.23, 3.1].clip(a, b)))
        values = price.multipliers @ sides().at(x)
        assert price(x) == pytest.approx(values)
        assert moments[:, k] == pytest.approx(w * values @ np.vander((x - a) / (b - a), 4, True))
        assert least[k] - 1e-12 <= values.min() <= values.max() <= most[k] + 1e-12


def solved(y, noise, bounds, **domain):
    model = model_of(y, noise, 2.0, Domain(bounds=tuple(bounds), **domain))
    return refine_exactly(model, 1e-4)


@pytest.mark.parametrize(
    "domain",
    [{"limits": (-2, 40)}, {"limits": (0, 7), "free": (True, True), "points": (1.0, 6.5)}],
)
def test_wrong_multipliers_only_weaken_the_bound(y, noise, rng, domain):
    best = solved(y, noise, BOUNDS, **domain)
    assert best.gap < 1e-4
    for size in 1e-3, 0.1, 10:
        wrong = best.dual.sides + size * rng.normal(size=len(best.dual.sides))
        terms = gap_terms(
            best.problem, best.coefficients, replace(best.dual, sides=wrong), 1e-3, 0.1
        )
        assert terms.lower_bound.overall <= best.terms.objective


def test_a_multiplier_on_a_slack_constraint_is_charged(y, noise):
    """The optimum for a tight limit, with its multiplier, must not pass for that of a loose one."""
    tight, loose = (
        solved(y, noise, [Bound(0, 1, 0, -np.inf, limit)], limits=(-2, 8)) for limit in (1.7, 1.8)
    )
    model = replace(tight.problem.model, domain=loose.problem.model.domain)
    # The price of mass makes up for the constant that has moved within g.
    shift = 0.1 * tight.dual.sides @ model.domain.sides.factors
    dual, problem = replace(tight.dual, mass=tight.dual.mass + shift), tight.problem
    terms = gap_terms(replace(problem, model=model), tight.coefficients, dual, 1e-3, 0.1)
    assert terms.lower_bound.overall <= loose.terms.objective < tight.terms.objective - 1
    assert terms.gap - terms.sides < 1e-3


def test_knots_that_stop_short_of_a_bump_prove_nothing_false(y, noise):
    near, far = (solved(y, noise, [Bound(0, 1, 0, 2.3, 2.3)], limits=(-2, end)) for end in (8, 60))
    mesh = replace(near.problem.basis.mesh, domain=far.problem.model.domain)
    problem = replace(near.problem, model=far.problem.model, basis=type(near.problem.basis)(mesh))
    terms = gap_terms(problem, near.coefficients, near.dual, 1e-3, 0.1)
    assert terms.lower_bound.overall <= far.terms.objective < near.terms.objective - 1


@pytest.mark.parametrize("bound", [Bound(0, 0, 3.3, 0.8, 0.8), Bound(0, 8, 0, 3e3, 3e3)])
def test_what_the_cubics_leave_of_a_step_or_a_high_power_is_charged(y, noise, bound):
    """On one cell, the bound must cover the residual that many cells reveal."""
    best = solved(y, noise, [bound], limits=(-2, 8))
    mesh, model = best.problem.basis.mesh, best.problem.model
    mesh = replace(mesh, breaks=np.array([-2.0, 8.0]), inside=np.array([True]))
    nothing = Piecewise.between(mesh.breaks, np.zeros((4, 1)))
    dual = replace(
        best.dual, rows=0 * best.dual.rows, points=np.empty(0), atoms=np.empty(0), mass=0
    )
    coarse, fine = (
        residual(model, mesh, nothing, dual, Moments(np.linspace(-2, 8, count)))
        for count in (2, 400)
    )
    assert coarse.known.sum() < fine.known.sum() <= coarse.total.sum()
