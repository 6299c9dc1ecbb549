"""Newton's method and its factorisations, against dense algebra and a conic solver."""

from dataclasses import replace

import numpy as np
import pytest
from building import model_of, refine_exactly
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._model.mesh import first_mesh
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import assemble
from deconv_cvx._solve import newton as steps
from deconv_cvx._solve import solver_named
from deconv_cvx._solve.factor import NormalMatrix
from deconv_cvx._solve.newton import Newton


@pytest.mark.parametrize("method", ["dense", "frontal", "frontal with rows"])
@pytest.mark.parametrize("outliers", [[40], np.arange(10, 200, 3), np.arange(20, 2000, 40)])
def test_each_factorisation_solves_the_dense_system(y, noise, rng, method, outliers):
    best = refine_exactly(model_of(np.append(y, outliers), noise), 0.1)
    A, D, G = (
        best.problem.likelihood.dense(),
        best.problem.curvature.toarray(),
        best.positivity.matrix.toarray(),
    )
    a, g, x = rng.uniform(1, 1e3, len(A)), rng.uniform(1, 1e3, len(G)), rng.normal(size=A.shape[1])
    normal = NormalMatrix(best.problem, best.positivity)
    _, normal.tall, normal.blocks = normal.plan(2 if "rows" in method else np.inf)
    normal.blocks *= "frontal" in method
    right = (2 * D.T @ D + (A.T * a) @ A + (G.T * g) @ G) @ x
    np.testing.assert_allclose(normal.factor(a, g)(right), x, atol=1e-6)


@pytest.mark.parametrize("corrections", [25, 1])
@pytest.mark.parametrize("masses", [None, [2]])
def test_trimmed_and_corrected_steps_reach_the_same_optimum(y, monkeypatch, corrections, masses):
    options = {"lam": 0.05, "solver": "newton", "point_masses": masses}
    whole = dc.deconvolve(y, stats.laplace(scale=0.35), **options)
    monkeypatch.setattr(steps, "_WIDE", 0)
    monkeypatch.setattr(steps, "_UNEVEN", 0.5)
    monkeypatch.setattr(steps, "_MOST_CORRECTIONS", corrections)
    rough = dc.deconvolve(y, stats.laplace(scale=0.35), **options)
    assert rough.certificate.certified
    assert rough.objective == pytest.approx(whole.objective, abs=1e-6)


@pytest.mark.parametrize("offset", [0, 50])
def test_the_cost_of_a_penalty_s_own_gradient_is_that_penalty(y, noise, rng, offset):
    model = model_of(y + offset * (rng.random(len(y)) < 0.5), noise, 0.3)
    problem = assemble(model, first_mesh(model, 0.05))
    basis, bends = problem.basis, problem.curvature
    p = basis.of_heights(stats.norm.pdf(basis.sites, [[2], [52]], 0.4).sum(axis=0))
    gradient = 2 * 0.3 * (bends @ p) @ bends
    penalty = 0.3 * np.sum((bends @ p) ** 2)
    assert problem.cost_of_error(gradient) == pytest.approx(penalty, rel=0.02)


def test_a_problem_that_is_not_a_number_is_never_called_solved(y, noise):
    model = model_of(y, noise)
    problem = assemble(model, first_mesh(model))
    broken = replace(problem, tilt=np.full(problem.basis.size, np.nan))
    with np.errstate(invalid="ignore"):
        solution = Newton(max_iter=5).solve(broken, Positivity.on_coefficients(problem.basis))
    assert solution.status != "optimal"


def test_the_solvers_take_the_mass_as_any_functional(y, noise):
    model = model_of(y, noise)
    problem = assemble(model, first_mesh(model))
    basis = problem.basis.with_mass(np.linspace(0.2, 1, problem.basis.size))
    problem, positivity = replace(problem, basis=basis), Positivity.on_coefficients(basis)
    first, second = (
        solver_named(name).solve(problem, positivity).coefficients
        for name in ("newton", "clarabel")
    )
    assert basis.mass @ first == pytest.approx(1)
    assert first.sum() > 1.3
    assert problem.objective(first) == pytest.approx(problem.objective(second), abs=1e-5)


def test_a_warm_start_reaches_the_same_optimum_in_fewer_steps(y, noise):
    best = refine_exactly(model_of(y, noise), 1e-3)
    near, problem = Newton(1e-2).solve(best.problem, best.positivity), best.problem.at(2.0)
    cold = Newton(1e-6).solve(problem, best.positivity)
    warm = Newton(1e-6, start=near.coefficients, duals=near.multipliers)
    warm = warm.solve(problem, best.positivity)
    assert warm.iterations < cold.iterations
    values = [problem.objective(each.coefficients) for each in (warm, cold)]
    assert values[0] == pytest.approx(values[1], abs=1e-5)
