"""Work that would be wasted is not done. These count passes and rounds, never seconds."""

import numpy as np
import pytest
from building import model_of
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._model.basis import Basis
from deconv_cvx._model.first_mesh import first_mesh
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import assemble
from deconv_cvx._refine import constraint_points, estimate, loop
from deconv_cvx._refine.loop import refine
from deconv_cvx._solve import newton
from deconv_cvx._solve.registry import solver_named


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
    guess = refine(middle, first_mesh(middle), 0.1, max_rounds=1).density

    def own_error():
        best = refine(model, first_mesh(model), 0.1, guess=guess, max_rounds=1)
        return best.terms.in_spline_space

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
    monkeypatch.setattr(newton._Iterate, "error", lambda _: np.nan)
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
