"""Profile intervals, against the same range found by cvxpy and against classical limits."""

import pickle
import warnings

import cvxpy as cp
import mixtures
import numpy as np
import pytest
from scipy import stats

import deconv_cvx as dc


def test_ends_match_a_direct_convex_problem(fit, y, noise):
    profile = pickle.loads(pickle.dumps(fit.profile(lam=0.05)))
    form = dc.formulate(y, noise, lam=0.05, tol=0.01)
    least = form.problem.solve(max_step_fraction=0.9)
    near = [
        *form.problem.constraints,
        form.problem.objective.expr <= least + stats.chi2.ppf(0.9, 1) / 2,
    ]
    for ours, target in (
        (profile.pdf(1.5, 0.9), form.pdf(1.5)),
        (profile.cdf(3, 0.9), form.cdf(3)),
        (profile.mean(0.9), form.moment(1)),
    ):
        ends = [
            cp.Problem(goal(target), near).solve(max_step_fraction=0.8)
            for goal in (cp.Minimize, cp.Maximize)
        ]
        assert ours == pytest.approx(ends, abs=0.02 * np.ptp(ends))


def test_without_noise_the_mean_has_its_classical_interval(rng):
    x = rng.normal(size=1000)
    low, high = dc.deconvolve(x, stats.norm(scale=0.01), solver="newton").profile().mean(0.9)
    assert high - low == pytest.approx(2 * 1.645 * stats.sem(x), rel=0.02)
    # The penalty does not preserve the mean exactly.
    assert (low + high) / 2 == pytest.approx(x.mean(), abs=stats.sem(x) / 5)


def test_quantiles_invert_the_band_of_the_cdf(fit):
    profile = fit.profile()
    for q in 0.05, 0.5, 0.9:
        low, high = profile.ppf(q)
        assert profile.cdf(low).high == pytest.approx(q, abs=0.006)
        assert profile.cdf(high).low == pytest.approx(q, abs=0.006)
    assert profile.ppf(0.999).high == np.inf


def test_censored_values_may_lie_anywhere_in_the_support(y, noise):
    rows = dc.Intervals(np.where(y < 2, -np.inf, y - 0.01), np.maximum(y, 2))
    profile = dc.deconvolve(rows, noise, support=(-20, np.inf), solver="newton").profile()
    assert profile.ppf(0.3).low < -17  # a smooth bump beside the end
    assert profile.cdf(-15).high > 0.5  # 61% of the rows are censored
    assert profile.mean().low < -8


def test_far_tails_shapes_and_missing_points(fit):
    profile = fit.profile()
    low, high = profile.sf([[40.0, np.nan]])
    assert low[0, 0] == 0
    assert high[0, 0] == pytest.approx(1.92 / 150, rel=0.15)  # the rule of "none seen in n"
    assert np.isnan(high[0, 1])
    assert profile.cdf(np.inf) == pytest.approx((1, 1))
    assert len(profile.plot().collections) == 1


def test_a_small_error_sample_widens_the_interval(rng):
    errors = stats.norm.ppf((np.arange(20) + 0.5) / 20, scale=0.5)
    profile = dc.deconvolve(rng.normal(0, 1.12, 1000), dc.ErrorSample(errors)).profile()
    sd = np.hypot(1.12 / 1000**0.5, errors.std() / 20**0.5)
    assert np.ptp(profile.mean(0.9)) == pytest.approx(2 * 1.645 * sd, rel=0.25)


def test_a_shape_narrows_it_and_counts_and_masses_have_one(rng, y, noise):
    plain, shaped = (
        dc.deconvolve(y, noise, shape=s).profile() for s in (None, dc.shapes.Unimodal(1.5))
    )
    assert np.ptp(shaped.pdf(3.5)) < np.ptp(plain.pdf(3.5))
    counts = rng.poisson(rng.gamma(6, 1, 500) * (rng.random(500) > 0.3))
    low, high = dc.deconvolve(counts, dc.Poisson(), point_masses=[0]).profile().cdf(0)
    assert 0.1 < low < 0.3 < high < 0.4


def test_the_plot_can_show_its_progress(fit, capsys):
    fit.profile().plot(progress=True)
    assert "40/40" in capsys.readouterr().err


@pytest.mark.parametrize(("seed", "repeats"), [(20, 3000), (49, 100), (62, 3000)])
def test_the_least_j_is_that_of_a_certified_fit(seed, repeats):
    """Heavy weights and a point mass. Three rounds of knots leave J up to 26 above it."""
    problem = mixtures.draw(seed)
    weights = problem.options["weights"]
    weights = repeats * (np.ones(problem.size) if weights is None else weights)
    options = problem.options | {"weights": weights, "solver": "newton"}
    with warnings.catch_warnings(action="ignore", category=dc.DataWarning):
        fit = dc.deconvolve(problem.y, problem.noise, **options)
        profile = fit.profile()
        options |= {"lam": profile.lam, "penalty": fit.penalty, "shape": fit.shape, "tol": 0.05}
        best = dc.deconvolve(problem.y, problem.noise, **options)
    assert profile._levels.least == pytest.approx(best.objective, abs=0.1)
