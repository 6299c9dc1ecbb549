"""The bound is valid, tight, and able to fail."""

import runpy
from dataclasses import replace
from math import factorial

import numpy as np
import oracles
import pytest
from building import model_of, refine_exactly
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, stats
from scipy.interpolate import BSpline

import deconv_cvx as dc
from deconv_cvx._certificate import residual
from deconv_cvx._certificate.bound import gap_terms
from deconv_cvx._kernels.compression import CUBIC_NODES, WORST_ERRORS
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.mesh import Mesh
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import assemble
from deconv_cvx._refine.loop import Start, refine
from deconv_cvx._solve import solver_named
from deconv_cvx._solve.solution import dual_of


@pytest.fixture(scope="module", params=["noise", "errors"])
def solved(request, y):
    model = model_of(y, request.getfixturevalue(request.param))
    return model, refine_exactly(model, 1e-3)


def reproved(solved, coefficients=None, dual=None):
    best = solved[1]
    p = best.coefficients if coefficients is None else coefficients
    return gap_terms(best.problem, p, dual or best.dual, 1e-3, 0.2)


def test_exact_equal_observations_have_the_closed_form_optimum():
    """Around each, f is a beam of half-width c on the ground, lifted by a point force."""
    lam, count = 0.01, 10
    fit = dc.deconvolve([0, 100], dc.ErrorSample([0]), weights=[count, count], lam=lam, tol=1e-6)
    # A bump of mass 1/2 has height 5/(8c) and roughness 15/c⁵.
    c = (5 * 15 * lam / count) ** 0.2
    optimum = 2 * (15 * lam / c**5 - count * np.log(5 / (8 * c)))
    assert fit.certificate.certified
    assert fit.certificate.lower_bound <= optimum <= fit.objective
    assert abs(fit.pdf(100) - 5 / (8 * c)) <= min(fit.certificate.distance_bound, 1e-3)


@pytest.mark.parametrize("kind", ["noise", "errors"])
@pytest.mark.parametrize(("degree", "lam"), [(3, 0.05), (3, 20), (5, 1)])
def test_bound_is_below_an_independent_density(request, y, kind, degree, lam):
    noise = request.getfixturevalue(kind)
    fit = dc.deconvolve(y, noise, lam=lam)
    rival = oracles.feasible_density(y, noise, lam, (-3, 9), cells=120, degree=degree)
    theirs = oracles.objective(rival, y, noise, lam)
    assert fit.certificate.lower_bound <= theirs < fit.objective + 0.05
    assert fit.objective == pytest.approx(oracles.objective(fit.spline, y, noise, lam), abs=1e-8)
    audit = dc.certify(rival, y, noise, lam=lam)
    assert audit.feasible
    assert audit.objective == pytest.approx(theirs, abs=1e-8)
    assert audit.gap == pytest.approx(theirs - fit.objective, abs=1e-3)


def test_bound_with_free_ends_is_below_an_independent_density(rng):
    y, noise = rng.random(200) ** 2 + rng.normal(0, 0.1, 200), stats.norm(scale=0.1)
    fit = dc.deconvolve(y, noise, lam=1e-3, support=(0, 1), boundary="free")
    theirs = oracles.objective(
        oracles.feasible_density(y, noise, 1e-3, (0, 1), free=True), y, noise, 1e-3
    )
    assert fit.certificate.lower_bound <= theirs <= fit.certificate.lower_bound + 2e-3
    assert dc.certify(fit.spline, y, noise, lam=1e-3, boundary="free").certified
    assert not dc.certify(fit.spline, y, noise, lam=1e-3).feasible


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_bound_is_below_the_baseline(shared, y, errors):
    plain = runpy.run_path(str(shared("tools/plain_cvxpy.py")))["PlainProblem"](y, errors.errors)
    theirs = plain.objective(plain.solve(1.0), 1.0)
    assert 0 <= theirs - dc.deconvolve(y, errors, lam=1.0).certificate.lower_bound < 0.05


def test_perturbed_coefficients_are_exposed(solved, rng):
    best = solved[1]
    p = best.coefficients * (1 + 0.005 * rng.normal(size=len(best.coefficients)))
    proof = reproved(solved, p / p.sum())
    assert proof.gap >= proof.objective - best.terms.objective > 1e-2


@given(
    seed=st.integers(0, 10**6),
    size=st.floats(0.02, 1),
    part=st.sampled_from(["rows", "atoms", "mass"]),
)
def test_wrong_multipliers_open_the_gap_and_never_break_the_bound(solved, seed, size, part):
    best = solved[1]
    old = getattr(best.dual, part)
    signs = np.random.default_rng(seed).choice([-1, 1], np.shape(old))
    proof = reproved(
        solved,
        dual=replace(
            best.dual, **{part: old * np.exp(size * signs * (10 if part == "atoms" else 1))}
        ),
    )
    assert proof.gap > 1e-3
    assert proof.objective - proof.gap <= best.terms.objective


@given(
    seed=st.integers(0, 10**6), cells=st.integers(4, 30), free=st.booleans(), sampled=st.booleans()
)
def test_bound_from_poor_knots_and_small_islands_is_still_a_bound(seed, cells, free, sampled):
    rng = np.random.default_rng(seed)
    y = rng.normal(0, 1, 15).clip(-2, 2)
    noise = dc.ErrorSample(rng.normal(0, 1, 9)) if sampled else stats.laplace(scale=0.7)
    domain = Domain((-3.0, 3.0), (free, free))
    model = model_of(y, noise, 0.3, domain)
    reach = rng.uniform(2.2, 2.9)
    mesh = Mesh(
        np.r_[-3, np.linspace(-reach, reach, cells + 1), 3],
        np.r_[False, [True] * cells, False],
        domain,
    )
    rough = refine(model, Start(mesh), 10.0, max_rounds=1).terms
    best = refine_exactly(model, 1e-5).terms
    assert rough.objective - rough.gap <= best.objective
    assert rough.lower_bound.on_knots >= rough.lower_bound.overall


def test_mass_that_belongs_outside_the_islands_is_exposed():
    """An error of 50 lets a bump near -50 explain what the one island explains badly."""
    y, noise = np.r_[np.linspace(-1, 1, 9), np.linspace(49, 51, 9)], dc.ErrorSample([0, 0, 0, 50])
    model = model_of(y, noise)
    mesh = Mesh(np.linspace(-4, 4, 400), np.ones(399, dtype=bool), Domain())
    alone = refine(model, Start(mesh), 1e-3, max_rounds=1).terms
    best = refine(model, Start(mesh), 1e-3).terms
    assert alone.objective - alone.lower_bound.on_knots < 0.1
    assert alone.gap >= alone.objective - best.objective > 1
    assert best.gap <= 1e-3


def test_objective_does_not_fall_with_a_wider_support(y, noise):
    fit = dc.deconvolve(y, noise, lam=5.0)
    wide = dc.deconvolve(y, noise, lam=5.0, support=(-1e4, 1e4))
    assert wide.support() == (-1e4, 1e4)
    assert fit.certificate.lower_bound <= wide.objective <= fit.objective + 1e-3


@pytest.mark.parametrize(
    ("solver", "options"),
    [("clarabel", {"max_iter": 8}), ("newton", {"max_iter": 2}), ("scs", {"max_iters": 15})],
)
def test_an_early_stop_is_exposed(y, noise, solver, options):
    with pytest.warns(dc.UncertifiedWarning, match="stopped short"):
        fit = dc.deconvolve(y, noise, lam=1.0, solver=solver, solver_options=options)
    assert fit.certificate.feasible
    assert not fit.certificate.certified
    assert fit.certificate.gap >= fit.objective - dc.deconvolve(y, noise, lam=1.0).objective > 1e-3


def test_an_unreachable_tolerance_gives_a_valid_density_and_a_warning(y, noise):
    with pytest.warns(dc.UncertifiedWarning, match="larger lam or tol"):
        fit = dc.deconvolve(y[:30], noise, lam=1.0, tol=1e-15)
    assert fit.certificate.feasible
    assert 1e-15 < fit.certificate.gap < 1e-6


def test_distance_bound_covers_a_tighter_solution(y, errors):
    loose, tight = (
        dc.deconvolve(y, errors, lam=1.0, support=(-2, 8), tol=tol) for tol in (0.1, 1e-6)
    )
    assert tight.certificate.certified
    assert 0 < oracles.distance(loose, tight) <= loose.certificate.distance_bound
    assert tight.certificate.distance_bound < 3e-3


@pytest.mark.parametrize("flaw", ["mass", "negative", "kink"])
def test_certify_sees_what_is_not_a_density(fit, y, noise, flaw):
    spline = fit.spline
    if flaw == "mass":
        spline.c *= 1 + 1e-7
    elif flaw == "negative":
        spline.c[3] -= 1e-6
        spline.c /= spline.integrate(*fit.support())
    else:
        spline = BSpline([-5, -5, 2, 9, 9], [0, 1 / 7, 0], 1)
    audit = dc.certify(spline, y, noise, lam=fit.lam)
    assert not audit.feasible
    assert not audit.certified
    assert (audit.min_density < 0, audit.mass_error > 1e-8) == (flaw == "negative", flaw == "mass")


def test_certify_refuses_other_objects(fit, y, noise):
    with pytest.raises(TypeError, match="BSpline"):
        dc.certify(fit, y, noise, lam=1.0)
    with pytest.raises(ValueError, match="must contain"):
        dc.certify(fit.spline, y, noise, lam=1.0, support=(1, 2))


@pytest.mark.parametrize("solver", ["clarabel", "ecos", "scs", "newton"])
def test_each_solvers_multipliers_are_stationary(y, noise, solver):
    mesh = Mesh(np.linspace(-2, 8, 21), np.ones(20, dtype=bool), Domain())
    problem = assemble(model_of(y, noise), mesh)
    positivity = Positivity.at_points(problem.basis, mesh.breaks)
    solution = solver_named(solver).solve(problem, positivity)
    dual, basis = dual_of(problem, positivity, solution), problem.basis
    gradient = 2 * problem.curvature.T @ (problem.curvature @ solution.coefficients) + dual.mass
    gradient -= (
        problem.likelihood.adjoint(solution.row_multipliers)
        + basis.values(dual.points).T @ dual.atoms
    )
    assert dual.atoms.max() > 10
    assert np.abs(gradient).max() < 1e-3 * len(y)


def test_constants_of_the_unresolved_part():
    x, powers = np.linspace(0, 1, 2001), np.arange(4)
    twice = x[:, None] ** (powers + 2) / ((powers + 1) * (powers + 2)) @ linalg.invhilbert(4)

    def worst(integral, moments):
        return (
            max(
                integrate.trapezoid((integral(np.maximum(x - a, 0)) - twice @ moments(a)) ** 2, x)
                for a in x[::5]
            )
            ** 0.5
        )

    assert 0.98 < worst(lambda d: d, lambda a: a**powers) / residual.PER_MASS < 1
    assert (
        0.98
        < worst(lambda d: d**2 / 2, lambda a: (1 - a ** (powers + 1)) / (powers + 1))
        / residual.PER_VARIATION
        < 1
    )


@pytest.mark.parametrize("power", range(4))
def test_constants_of_the_interpolant(power):
    x, a = np.linspace(0, 1, 1001), np.linspace(0, 1, 1001)

    def truncated(x):
        return np.where(x[:, None] > a, (x[:, None] - a) ** power, 0) / factorial(power)

    cubics = np.vander(x, 4) @ np.linalg.solve(np.vander(CUBIC_NODES), truncated(CUBIC_NODES))
    assert 0.95 < np.abs(cubics - truncated(x)).max() / WORST_ERRORS[power] < 1
