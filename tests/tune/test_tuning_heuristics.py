"""Each heuristic of the choice of λ and ρ, on a case that is worse without it."""

import mixtures
import numpy as np
import pytest
import selections
from building import model_of
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._tune import choice
from deconv_cvx._tune.cell_model import CellModel
from deconv_cvx._tune.cells import fit_on_cells, less_between
from deconv_cvx._tune.cross_validation import PenaltyPath

pytestmark = pytest.mark.filterwarnings("ignore::deconv_cvx.DataWarning")


def fitted(problem):
    return dc.deconvolve(problem.y, problem.noise, **problem.options | {"solver": "newton"})


def adaptive(y, noise):
    return dc.deconvolve(y, noise, penalty="adaptive", solver="newton")


def squared_error(fit, truth):
    x = np.linspace(*truth.ppf([1e-6, 1 - 1e-6]) * 3, 1500)
    return np.trapezoid((fit.pdf(x) - truth.pdf(x)) ** 2, x)


def test_the_penalty_stays_too_small_to_push_mass_into_the_tails():
    """Mass costs n less twice the penalty, which here would be negative."""
    problem = mixtures.draw_ranges(30017)
    fit = fitted(problem)
    assert 2 * fit.lam * fit.roughness < problem.size / 2


def test_a_score_that_levels_off_does_not_draw_lam_away():
    """Between free ends a line costs nothing, and the search would run on for six decades."""
    lams = fitted(mixtures.draw(30316)).selection.lams
    assert lams[-1] / lams[0] < 1e3


@pytest.mark.parametrize(
    ("draw", "seed", "most"),
    [
        pytest.param(mixtures.draw, 50098, 300, id="a start that the cells resolve, or 512"),
        pytest.param(selections.draw, 30324, 230, id="no peak taken from the unseen, or 311"),
    ],
)
def test_the_smoothing_needs_few_knots(draw, seed, most):
    assert fitted(draw(seed)).refinement[-1].knots < most


def test_a_power_law_has_stiff_tails_wherever_several_rows_lie():
    rng = np.random.default_rng(0)
    fit = adaptive(rng.poisson(stats.pareto(0.7).rvs(3000, rng).clip(None, 1e6)), dc.Poisson())
    assert fit.refinement[-1].knots < 620  # or 743


@pytest.mark.parametrize("seed", [1, 7])
def test_rows_that_vary_too_little_by_chance_give_no_spike(seed):
    """The pilot is averaged over its own location, or the error would be 0.08."""
    y = np.random.default_rng(seed).normal(0, 5**0.5, 15)
    assert squared_error(adaptive(y, stats.norm(scale=2)), stats.norm()) < 0.05


def test_many_rows_do_not_fit_the_flaws_of_a_small_error_sample():
    rng = np.random.default_rng(1)
    fit = adaptive(rng.normal(0, np.hypot(0.3, 1), 40_000), dc.ErrorSample(rng.normal(0, 1, 100)))
    assert squared_error(fit, stats.norm(scale=0.3)) < 0.12  # or 0.13


def test_isolated_rows_cost_cross_validation_no_knots(y, noise):
    plain, far = (model_of(each, noise) for each in (y, np.append(y, 30 * np.arange(1, 9))))
    sizes = [PenaltyPath(model, 0.01, 10).problem.basis.size for model in (plain, far)]
    assert sizes[1] < 1.2 * sizes[0]


def test_hopeless_penalties_are_skipped_without_changing_the_choice(rng, monkeypatch):
    data = rng.normal(size=300), stats.norm(scale=0.1)
    short = dc.deconvolve(*data, solver="newton").selection
    monkeypatch.setattr(choice, "_HOPELESS", np.inf)
    whole = dc.deconvolve(*data, solver="newton").selection
    assert len(short.lams) < len(whole.lams)
    assert short.lam == pytest.approx(whole.lam, rel=0.01)


def test_a_fit_on_cells_recovers_from_a_start_on_the_wrong_face(y, noise):
    model = CellModel.of(model_of(y, noise), 100)
    fit = model.cells, model.bends, 2 * model.bends.T @ model.bends
    duals, size = np.full(len(model.masses), 1.5), len(model.masses)
    right, _ = fit_on_cells(*fit, model.masses, duals)
    jammed, _ = fit_on_cells(*fit, np.append(1, np.full(size - 1, 1e-200)), duals)
    np.testing.assert_allclose(jammed.cumsum(), right.cumsum(), atol=0.01)


@pytest.mark.parametrize(("between", "left"), [(0.5, 0.75), (1.05, 1 - 0.8 * 1.05**2), (2, 1)])
def test_information_loses_what_only_tells_the_rows_limits_apart(between, left):
    """That is the exact curvature, as far as it stays definite."""
    np.testing.assert_allclose(less_between(np.eye(2), between * np.eye(2)), left * np.eye(2))
