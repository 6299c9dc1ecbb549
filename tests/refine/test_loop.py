"""Refinement puts its knots where they are needed, and no further."""

import numpy as np
import oracles
import pytest
from building import model_of, refine_exactly
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._certificate.compression import proved
from deconv_cvx._data.reading import observe
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.mesh import first_mesh
from deconv_cvx._model.model import Model
from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import assemble
from deconv_cvx._refine import estimate, loop
from deconv_cvx._refine.exchange import repair_costs, repaired
from deconv_cvx._refine.loop import Start, refine
from deconv_cvx._solve.newton import Newton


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
    assert len(np.unique(fit.spline.t)) < 40 * 600


def test_a_long_island_does_not_pay_for_the_solver_s_error(rng):
    """Its part of the gap grows as the island's length to the fifth, to thousands if left."""
    y = np.round(rng.lognormal(0, 1, 100_000) + rng.laplace(0, 0.35, 100_000), 1)
    model, middle = (model_of(part, stats.laplace(scale=0.35), 0.3) for part in (y, y[y < 8]))
    guess = refine(middle, Start(first_mesh(middle)), 0.1, max_rounds=1).density
    best = refine(model, Start(first_mesh(model), density=guess), 0.1, max_rounds=1)
    assert best.terms.residual.in_spline_space < 2


def test_many_error_bars_certify_without_a_failed_proof(monkeypatch):
    """A proof on the exact rows costs more than all the rest, so its first bins must be enough."""
    rng, proofs = np.random.default_rng(0), []

    def spy(*arguments):
        proofs.append(proved(*arguments))
        return proofs[-1]

    monkeypatch.setattr(estimate, "proved", spy)
    sd = rng.uniform(0.2, 0.8, 100_000)
    fit = dc.deconvolve(rng.normal(rng.gamma(4, 0.5, len(sd)), sd), stats.norm(scale=sd))
    assert fit.certificate.certified
    assert max(each.gap for each in proofs) <= fit.certificate.tol


def test_the_cost_of_a_repair_falls_on_the_cells_that_dip(y, noise):
    model = model_of(y, noise, 0.01)
    problem = assemble(model, mesh := first_mesh(model))
    positivity = Positivity.at_points(problem.basis, mesh.breaks[::3])
    solved = Newton().solve(problem, positivity).coefficients
    density = repaired(problem.basis, solved)
    costs = repair_costs(problem, solved, density)
    x = mesh.breaks[:-1] + np.linspace(0, 1, 200)[:, None] * mesh.widths
    dips = problem.basis.spline(solved)(x.clip(*mesh.support)).min(axis=0) < 1e-9
    assert costs.sum() == pytest.approx(problem.objective(density) - problem.objective(solved))
    assert costs[dips].sum() > 1e-3
    assert not costs[~dips].any()


@pytest.mark.filterwarnings("ignore:The data contradict")  # as the zeros are missing
def test_word_counts_certify_on_few_knots_for_their_range():
    ranks = np.arange(1, 6000)
    means = 8000 / (ranks + 2.7) / (1 + ranks / 400) ** 1.2 * (1.1 + 2.6 / ranks**0.5)
    counts = np.random.default_rng(0).poisson(means)
    values, weights = np.unique(counts[counts > 0], return_counts=True)
    fit = dc.deconvolve(values, dc.Poisson(), weights=weights, solver="newton")
    assert fit.certificate.certified
    assert fit.mean() == pytest.approx(np.average(values, weights=weights), rel=0.01)
    assert fit.refinement[-1].knots < 4000


def test_the_tangent_is_at_the_fit_that_refinement_returns(y, noise):
    """So its J with the tangent is the true J, here by quadrature."""
    limits = (y - np.random.default_rng(0).uniform(0, 3, len(y))).round(1)
    data = observe(y, noise, truncation=dc.Truncation(limits))
    best = refine_exactly(Model.of(data, Domain()).with_lam(1.0), 1e-3)
    spline = best.problem.basis.spline(best.coefficients)
    x, w = oracles.nodes(np.unique(spline.t))
    logs = np.log(noise.sf(limits[:, None] - x) @ (w * spline(x)))
    assert abs(logs.sum()) < 1e-4
    assert np.ptp(logs) > 1


@pytest.mark.parametrize(("fall", "stalled"), [(1, True), (0.7, False)])
def test_a_level_gap_is_no_stall_while_its_known_part_falls(y, noise, fall, stalled):
    """On word counts, what coarse moments leave unresolved can hide all progress."""
    model = model_of(y, noise)
    solved = refine(model, Start.cold(model), 1e-3)
    history = loop._History(1e-3, unproved=False)
    history.rounds = [loop.Round(100, 400, 0, 1.0)] * 6
    history._known = [fall**k for k in range(6)]
    assert history.has_stalled(solved.terms, solved.problem.basis.mesh) == stalled
