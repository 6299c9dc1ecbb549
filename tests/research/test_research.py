"""Solver and placement comparisons, and the paper's own method."""

from dataclasses import fields
from inspect import signature

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import integrate, stats

import deconv_cvx as dc
from deconv_cvx._api.driver import Options
from deconv_cvx.constraints import Adaptive, Chebyshev, Coefficients, Exact, Grid, Points, Quantiles


@pytest.mark.parametrize("solver", ["ECOS", "Newton", "scs"])
def test_solvers_answer_to_the_same_certificate(y, noise, solver):
    options = {"lam": 1.0, "tol": 0.05}
    fit = dc.deconvolve(y[:40], noise, solver=solver, **options)
    assert fit.solver == solver.lower()
    assert fit.certificate.certified
    assert (
        fit.certificate.lower_bound
        == dc.deconvolve(y[:40], noise, **options).certificate.lower_bound
    )


@pytest.mark.parametrize("scenario", dc.study.SCENARIOS[4::23], ids=str)
def test_independent_routes_agree(scenario):
    y, noise = scenario.sample(1)
    lam = stats.iqr(y) ** 5 / 10
    clarabel, newton = dc.compare_solvers(y, noise, lam=lam, solvers=["clarabel", "newton"])
    assert clarabel.objective == pytest.approx(newton.objective, abs=1e-5)
    adaptive, exact = dc.compare_placements(y, noise, lam=lam, placements=[Adaptive(), Exact()])
    assert adaptive.objective == pytest.approx(exact.objective, abs=1e-4)


def test_solver_comparison(y, noise):
    names = ["newton", "nonesuch", "CLARABEL", "ecos"]
    result = dc.compare_solvers(
        y, noise, lam=1.0, solvers=names, solver_options={"ecos": {"max_iters": 2}}
    )
    frame = pd.DataFrame(result)
    assert list(frame.solver) == [name.lower() for name in names]
    assert list(frame.gap.between(0, 1e-3)) == [True, False, True, False]
    assert "not installed" in result[1].status
    assert result[2].objective == pytest.approx(
        dc.deconvolve(y, noise, lam=1.0).objective, abs=1e-6
    )
    assert str(result).split()[:3] == ["solver", "status", "objective"]
    assert len(result.plot().lines) == 5


def test_placement_comparison(y, noise):
    result = dc.compare_placements(y, noise, lam=1.0)
    grid, chebyshev, quantiles, coefficients, adaptive, exact = result
    for fixed in grid, chebyshev, quantiles:
        assert fixed.objective < exact.objective
        assert fixed.min_density < 0 < fixed.negative_mass
        assert (fixed.points, fixed.rounds) == (30, 1)
    assert 0 < grid.active_points < 30
    assert coefficients.objective >= exact.objective - 1e-7
    assert min(coefficients.min_density, adaptive.min_density, exact.min_density) >= 0
    assert adaptive.distance < 1e-4 < grid.distance
    x = np.linspace(*result.details[0].density.support(), 200_001)
    below = np.minimum(result.details[0].density.pdf(x), 0)
    assert grid.negative_mass == pytest.approx(-np.trapezoid(below, x), rel=1e-4)
    assert list(pd.DataFrame(result).placement[:2]) == ["Grid(k=30)", "Chebyshev(k=30)"]
    assert len(result.plot()) == 6
    assert len(result.plot_violations().lines) >= 4


@pytest.mark.parametrize(
    "constraints", [Grid(30), Chebyshev(12), Quantiles(9), Points([-1, 0, 6])], ids=repr
)
def test_a_fixed_placement_is_returned_as_solved(y, noise, constraints):
    with pytest.warns(dc.UncertifiedWarning, match="dips"):
        fit = dc.deconvolve(y, noise, lam=1.0, support=(-2, 8), constraints=constraints)
    assert not fit.certificate.certified
    assert len(fit.spline.t) < 500
    assert fit.certificate.min_density == pytest.approx(
        fit.pdf(np.linspace(-2, 8, 50_001)).min(), rel=1e-3
    )
    assert fit.pdf(constraints.initial(np.array([-2.0, 8]), y)).min() > -1e-3


@pytest.mark.parametrize("constraints", [Exact(), Coefficients()], ids=repr)
def test_cone_placements_certify(fit, y, noise, constraints):
    other = dc.deconvolve(y, noise, lam=fit.lam, constraints=constraints)
    assert other.certificate.certified
    # Non-negative coefficients are a restriction, so they may cost more than the exact cones.
    assert -1e-4 < other.objective - fit.objective < (1e-4 if constraints == Exact() else 1e-3)


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.filterwarnings("ignore::deconv_cvx.UncertifiedWarning")
def test_gram_form_reaches_the_spline_forms_objective(y, noise, errors, sampled):
    options = {"lam": 0.7, "support": (-1.5, 7), "constraints": Grid(30)}
    data = y[:25], errors if sampled else noise
    theirs = dc.paper.fit(*data, subsample=False, shrink=False, **options)
    ours = dc.deconvolve(*data, tol=1e-5, **options)
    assert theirs.objective == pytest.approx(ours.objective, abs=2e-5)
    assert oracles.distance(ours, theirs) < 1e-4
    assert theirs.condition > 1e8


def test_papers_method_with_its_defaults(y, errors):
    first = dc.paper.fit(y, errors, rng=0)
    x = np.linspace(*first.support(), 4001)
    once, again, other = (dc.paper.fit(y[:35], errors, shrink=False, rng=k) for k in (0, 0, 1))
    assert once.pdf(2.0) == again.pdf(2.0) != other.pdf(2.0)
    assert first.subsamples == 8
    assert integrate.trapezoid(first.pdf(x), x) == pytest.approx(1, abs=1e-6)
    assert integrate.trapezoid((first.pdf(x) - stats.gamma.pdf(x, 4, scale=0.5)) ** 2, x) < 0.03


@pytest.mark.parametrize("sampled", [False, True])
def test_papers_first_support_is_its_authors(y, noise, errors, sampled):
    def widened(v):
        bandwidth = 0.9 * min(v.std(), stats.iqr(v) / 1.34) * len(v) ** -0.2
        return np.array([v.min() - 3 * bandwidth, v.max() + 3 * bandwidth])

    reach = widened(errors.errors) if sampled else noise.ppf([1e-4, 1 - 1e-4])
    found = dc.paper.fit(y, errors if sampled else noise, shrink=False, rng=0)
    assert found.support() == pytest.approx(widened(y) - reach[::-1], abs=0.03)


def test_shrinking_narrows_a_wide_support(y, noise):
    options = {"lam": 1.0, "support": (-6, 12), "constraints": Grid(8), "rng": 0}
    assert dc.paper.fit(y[:30], noise, shrink=False, **options).support() == (-6, 12)
    low, high = dc.paper.fit(y[:30], noise, **options).support()
    assert high - low < 18


@pytest.mark.parametrize(
    "function", [dc.deconvolve, dc.certify, dc.formulate, dc.compare_solvers, dc.compare_placements]
)
def test_every_entry_point_takes_every_option_of_the_model(function):
    assert {field.name for field in fields(Options)} <= signature(function).parameters.keys()


FREE = {"support": (0, np.inf), "boundary": "free"}
MODELS = {
    "masses": {"point_masses": [2, 9]},
    "searched mode": {"shape": dc.shapes.Unimodal(), "penalty": "adaptive"},
    "forced mode and a mass": {"shape": dc.shapes.Unimodal(3), "point_masses": [1], "lam": 1.0},
    "falling": {"shape": dc.shapes.Decreasing(), **FREE},
    "mode beside an end": {"shape": dc.shapes.Unimodal(1e-7), **FREE},
    "rising": {"shape": dc.shapes.Increasing(), "support": (-20, 4), "boundary": "free"},
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore:The data contradict")
def test_comparisons_take_shapes_and_masses(y, noise, name):
    options = MODELS[name]
    fit = dc.deconvolve(y, noise, solver="newton", **options)
    solvers = dc.compare_solvers(y, noise, solvers=["clarabel", "newton"], **options)
    every_kind = [Grid(30), Chebyshev(30), Quantiles(30), Coefficients(), Adaptive(), Exact()]
    *placements, coarse = compared = dc.compare_placements(
        y, noise, placements=[*every_kind, Grid(8)], **options
    )
    assert (solvers.lam, solvers.shape) == (compared.lam, compared.shape) == (fit.lam, fit.shape)
    grid, _, _, coefficients, adaptive, exact = placements
    for record in *solvers, adaptive, exact:
        assert record.objective == pytest.approx(fit.objective, abs=1e-3)
    assert grid.objective < exact.objective < coefficients.objective + 1e-5 < exact.objective + 0.02
    assert max(r.against_shape for r in (coefficients, adaptive, exact)) < 1e-12
    assert (coarse.against_shape > 1e-6) == (grid.against_shape > 1e-10) == ("shape" in options)
    masses = compared.details[-2].density.point_masses
    assert masses == pytest.approx(dict(fit.point_masses), abs=1e-3)
    assert len(compared.plot()) == 7


@pytest.mark.parametrize("solver", ["clarabel", "newton"])
@pytest.mark.filterwarnings("ignore:The data contradict")
def test_a_shape_goes_with_any_constraints(y, noise, solver):
    options = {"lam": 1.0, "shape": dc.shapes.Unimodal(3), "solver": solver}
    best = dc.deconvolve(y, noise, **options)
    held = dc.deconvolve(y, noise, constraints=Coefficients(), tol=0.01, **options)
    assert best.certificate.lower_bound < held.objective < best.objective + 0.01
    with pytest.warns(dc.UncertifiedWarning, match="between its constraint points"):
        loose = dc.deconvolve(y, noise, constraints=Points(np.arange(-1, 8)), **options)
    x = np.arange(0.0, 6)
    assert (loose.spline(x, 1) * np.sign(3 - x) > -1e-3).all()
    assert loose.objective < best.objective - 0.01
