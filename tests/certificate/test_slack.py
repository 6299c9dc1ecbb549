"""Far tails under a shape, and rows far from the rest in precision."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from building import model_of
from numpy.polynomial import legendre
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._certificate import dual as slack
from deconv_cvx._certificate import residual
from deconv_cvx._certificate.bound import gap_terms
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.mesh import first_mesh
from deconv_cvx._refine import loop
from deconv_cvx._refine.loop import Start, refine


def far_outliers(rng, farthest):
    sd = rng.uniform(0.2, 2, 60)
    y = rng.gamma(4, 0.5, 60) + sd * rng.standard_cauchy(60)
    return np.r_[farthest, -farthest / 20, y[2:]], stats.cauchy(scale=sd)


@pytest.mark.parametrize("solver", ["clarabel", "newton"])
@pytest.mark.parametrize("short", [1e-3, 1e-4, 1e-6])
def test_one_event_over_a_short_exposure(rng, short, solver):
    """Its rate is best explained by about one row's share of the mass, near 1 / exposure."""
    counts = np.append(rng.poisson(rng.gamma(4, 0.5, 200)), 1)
    fit = dc.deconvolve(counts, dc.Poisson(np.append(np.ones(200), short)), lam=300, solver=solver)
    far = 1 / 201 - (1 - 1 / 201) * fit.expect(ub=50) * short * np.e
    assert fit.sf(50) == pytest.approx(max(far, 0), abs=3e-4)
    assert len(fit.spline.t) < 1000


@pytest.mark.filterwarnings("ignore::deconv_cvx.DataWarning")
@pytest.mark.parametrize("penalty", ["uniform", "adaptive"])
def test_a_shape_reaches_far_outliers_with_few_knots(rng, penalty):
    y, noise = far_outliers(rng, 2e4)
    fit = dc.deconvolve(y, noise, shape=dc.shapes.Unimodal(2), penalty=penalty)
    assert fit.certificate.certified
    assert len(fit.spline.t) < 2500


def every_round(model, monkeypatch):
    """Those of one refinement from coarse knots, each with its density and its multipliers."""
    rounds, add = [], loop._History.add

    def spy(history, latest, *rest):
        rounds.append(latest)
        add(history, latest, *rest)

    monkeypatch.setattr(loop._History, "add", spy)
    refine(model, Start(first_mesh(model)), 1e-3)
    return rounds


@pytest.mark.parametrize("domain", [Domain(mode=2.0), Domain((0, 400), (True, True), mode=0.0)])
def test_bounds_that_use_the_slack_stay_below_the_optimum(rng, domain, monkeypatch):
    model = model_of(*far_outliers(rng, 300), 5.0, domain)
    # Any density's J is a valid yardstick. On this long an island, rounding decides whether a gap
    # of 1e-5 can be proved, so the proof is to 1e-4, and finer knots then only lower J.
    proved = refine(model, Start.cold(model), 1e-4)
    assert proved.terms.gap < 1e-4
    finer = refine(model, proved.as_start, 1e-5, max_rounds=3, unproved=True)
    optimum, used = min(proved.terms.objective, finer.terms.objective), 0
    for rough in every_round(model, monkeypatch):
        mesh = rough.problem.basis.mesh
        for size in 0, 1e-4, 1e-2:
            rises = rough.dual.rises * np.exp(size * rng.normal(size=len(rough.dual.rises)))
            terms = gap_terms(
                rough.problem, rough.coefficients, replace(rough.dual, rises=rises), 1e-3, 0.2
            )
            assert terms.lower_bound.overall <= optimum
        found = residual.residual(
            model,
            mesh,
            rough.density,
            rough.dual.admissible(mesh, domain.mode),
            rough.problem.moments,
        )
        used += np.any(found.contact)
    assert used


def test_the_slack_leaves_an_admissible_measure_and_is_charged(rng, monkeypatch):
    """M after the change, and ∫ f dμ, from plain differences of the two functions."""
    model = model_of(*far_outliers(rng, 300), 5.0, Domain(mode=2.0))
    best, calls = refine(model, Start(first_mesh(model)), 1e-3, max_rounds=4), []

    def spy(*arguments):
        calls.append((arguments, slack.straightened(*arguments)))
        return calls[-1][1]

    monkeypatch.setattr(residual, "straightened", spy)
    terms = gap_terms(best.problem, best.coefficients, best.dual, 1e-3, 0.2)
    (_, grid, dual, mode, old, *_), (new, chosen, _) = calls[-1]
    x, w = grid.left + grid.offsets, grid.weights
    side, middle = np.sign(grid.left + grid.width / 2 - mode), grid.left + grid.width / 2
    rises, (far, near) = np.maximum(best.dual.rises, 0), best.dual.pairs
    m = ((middle[:, None] - far) * (middle[:, None] - near) < 0) @ rises
    points = best.dual.points
    m += ((points - mode) * (middle[:, None] - points) > 0) @ best.dual.atoms
    assert chosen.sum() > 10
    assert (m + side * np.diff(new - old, axis=0) / np.diff(x, axis=0) > -1e-6).all()
    spline = best.problem.basis.spline(best.coefficients)
    moved = np.sum(w * spline(x, 2) * (new - old))
    assert moved > 1e-4
    assert terms.contact == pytest.approx(dual.atoms @ spline(dual.points) + moved, abs=1e-6)


def test_the_constant_for_the_slope():
    u, w = oracles.nodes(np.linspace(0, 1, 201), 4)
    cubics = legendre.legvander(2 * u - 1, 3) * np.sqrt([1, 3, 5, 7])
    steps = u <= u[:, None]
    left_out = steps - (steps * w) @ cubics @ cubics.T
    assert 0.95 < np.abs(left_out).max() / residual.PER_MASS / slack.SLOPE_PER_NORM < 1
    assert (
        np.abs((left_out * w).cumsum(axis=1)).max() / residual.PER_VARIATION < slack.SLOPE_PER_NORM
    )
