"""Work that would be wasted is not done. These count passes and rounds, never seconds."""

import numpy as np
import oracles
import pytest
from building import model_of
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._model.basis import Basis
from deconv_cvx._model.mesh import first_mesh
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import assemble
from deconv_cvx._refine import estimate, loop
from deconv_cvx._refine import exchange as constraint_points
from deconv_cvx._refine.loop import Start, refine
from deconv_cvx._solve import newton, solver_named


@pytest.mark.parametrize("offset", [0, 50])
def test_the_cost_of_a_penalty_s_own_gradient_is_that_penalty(y, noise, rng, offset):
    model = model_of(y + offset * (rng.random(len(y)) < 0.5), noise, 0.3)
    problem = assemble(model, first_mesh(model, 0.05))
    basis, bends = problem.basis, problem.curvature
    p = basis.of_heights(stats.norm.pdf(basis.sites, [[2], [52]], 0.4).sum(axis=0))
    gradient = 2 * 0.3 * (bends @ p) @ bends
    penalty = 0.3 * np.sum((bends @ p) ** 2)
    assert problem.cost_of_error(gradient) == pytest.approx(penalty, rel=0.02)


def test_a_long_island_does_not_pay_for_the_solver_s_error(rng, monkeypatch):
    y = np.round(rng.lognormal(0, 1, 100_000) + rng.laplace(0, 0.35, 100_000), 1)
    model, middle = (model_of(part, stats.laplace(scale=0.35), 0.3) for part in (y, y[y < 8]))
    guess = refine(middle, Start(first_mesh(middle)), 0.1, max_rounds=1).density

    def own_error():
        best = refine(model, Start(first_mesh(model), density=guess), 0.1, max_rounds=1)
        return best.terms.residual.in_spline_space

    assert own_error() < 2
    monkeypatch.setattr(constraint_points, "_SPARE_STEPS", 0)
    assert own_error() > 1000


def test_many_error_bars_are_proved_in_one_pass(monkeypatch):
    rng, passes, proved = np.random.default_rng(0), [], estimate.proved
    monkeypatch.setattr(estimate, "proved", lambda *args: passes.append(1) or proved(*args))
    sd = rng.uniform(0.2, 0.8, 100_000)
    fit = dc.deconvolve(rng.normal(rng.gamma(4, 0.5, len(sd)), sd), stats.norm(scale=sd))
    assert fit.certificate.certified
    assert len(passes) == 1


def test_the_size_limit_counts_newton_s_factor_once(y, noise, monkeypatch):
    model = model_of(y[:20], noise)
    mesh = first_mesh(model)
    problem = assemble(model, mesh)
    rows = problem.likelihood.dense()
    filled = np.count_nonzero(rows) + np.count_nonzero(np.triu(rows.T @ rows))
    monkeypatch.setattr(loop, "MAX_MATRIX_ENTRIES", int(1.25 * filled))
    assert not loop.limit_passed(model.blocks, mesh)
    monkeypatch.setattr(loop, "MAX_MATRIX_ENTRIES", int(0.9 * filled))
    assert "matrix entries" in loop.limit_passed(model.blocks, mesh)


def test_an_error_that_is_not_a_number_is_not_convergence(y, noise, monkeypatch):
    model = model_of(y, noise)
    problem = assemble(model, first_mesh(model))
    monkeypatch.setattr(newton.Iterate, "error", lambda _: np.nan)
    solution = newton.Newton(max_iter=3).solve(problem, Positivity.on_coefficients(problem.basis))
    assert solution.status == "iteration_limit"


def test_the_solvers_take_the_mass_as_any_functional(y, noise, monkeypatch):
    monkeypatch.setattr(Basis, "mass", property(lambda basis: np.linspace(0.2, 1, basis.size)))
    model = model_of(y, noise)
    problem = assemble(model, first_mesh(model))
    positivity = Positivity.on_coefficients(problem.basis)
    first, second = (
        solver_named(name).solve(problem, positivity).coefficients
        for name in ("newton", "clarabel")
    )
    assert problem.basis.mass @ first == pytest.approx(1)
    assert first.sum() > 1.3
    assert problem.objective(first) == pytest.approx(problem.objective(second), abs=1e-5)


def test_empty_stretches_need_few_knots(rng):
    y = np.r_[rng.normal(size=2000), -12, 9, 15]
    fit = dc.deconvolve(y, stats.norm(), lam=0.01, support=(-20, 20), solver="newton")
    knots = np.unique(fit.spline.t)
    widths, heights = np.diff(knots), fit.pdf(knots[1:] / 2 + knots[:-1] / 2)
    assert fit.certificate.certified
    assert np.median(widths[heights < 1e-9]) > 1.5 * np.median(widths[heights > 1e-4])


def test_a_ramp_of_small_steps_needs_no_knot_at_each(y, noise):
    ramp = dc.Penalty(np.linspace(-2, 7, 10_000), 1 + np.linspace(-3, 3, 10_001) ** 2)
    fit = dc.deconvolve(y, noise, penalty=ramp)
    x, w = oracles.nodes(np.union1d(fit.spline.t, ramp.breaks.clip(*fit.support())), 2)
    assert fit.certificate.certified
    assert len(fit.spline.t) < 1000
    assert fit.roughness == pytest.approx(w @ (ramp(x) * fit.spline(x, 2) ** 2), rel=1e-9)


def test_far_rows_do_not_move_the_mode(rng, noise):
    y = rng.gamma(3, 1, 2000) + rng.normal(0, 0.5, 2000)
    options = {"lam": 10.0, "solver": "newton"}
    y[:3] = -40, 60, 90
    with pytest.warns(dc.DataWarning, match="sliver"):
        found = dc.deconvolve(y, noise, shape=dc.shapes.Unimodal(), **options)
    for mode in found.shape.mode + np.array([-0.1, 0.1]):
        with pytest.warns(dc.DataWarning, match="sliver"):
            other = dc.deconvolve(y, noise, shape=dc.shapes.Unimodal(mode), **options)
        assert other.objective > found.objective


@pytest.mark.filterwarnings("ignore::deconv_cvx.DataWarning")
def test_a_dip_beside_a_clamp_gets_knots(rng, noise):
    """Each far value stands for a heavy tail of a million rows, whose islands start coarse."""
    y = np.r_[np.linspace(-3, 3, 61), np.cumsum(rng.uniform(5, 40, 600)) + 3]
    weights = np.r_[1e5 * stats.norm.pdf(y[:61]), np.ones(600)]
    fit = dc.deconvolve(y, noise, weights=weights, lam=35.0, solver="newton")
    assert fit.certificate.certified
    assert len(fit.refinement) < 8
