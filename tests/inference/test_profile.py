"""Profile intervals, against the same range found by cvxpy and against classical limits."""

import pickle
import warnings

import cvxpy as cp
import mixtures
import numpy as np
import pytest
from scipy import special, stats

import deconv_cvx as dc
from deconv_cvx._inference.level_set import LevelSet
from deconv_cvx._inference.proof import Proof


def test_ends_match_a_direct_convex_problem(fit, y, noise):
    profile = pickle.loads(pickle.dumps(fit.profile(lam=0.05)))
    form, solve = directly(y, noise, lam=0.05)
    for ours, target in (
        (profile.pdf(1.5, 0.9), form.pdf(1.5)),
        (profile.cdf(3, 0.9), form.cdf(3)),
        (profile.mean(0.9), form.moment(1)),
    ):
        ends = [solve(goal(target)) for goal in (cp.Minimize, cp.Maximize)]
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


def directly(y, noise, **options):
    """The problem in cvxpy, and the range of an expression within the 90% level."""
    form = dc.formulate(y, noise, tol=0.01, **options)
    level = form.problem.solve(max_step_fraction=0.9) + stats.chi2.ppf(0.9, 1) / 2
    near = [*form.problem.constraints, form.problem.objective.expr <= level]
    return form, lambda goal: cp.Problem(goal, near).solve(max_step_fraction=0.8)


def test_a_mass_a_function_and_the_sd_match_direct_problems(rng, noise):
    y = rng.normal(rng.gamma(4, 0.5, 200) * (rng.random(200) < 0.6), 0.5)
    options = {"point_masses": [0], "support": (-1.5, 6)}
    profile = dc.deconvolve(y, noise, **options).profile(lam=0.02)
    form, solve = directly(y, noise, lam=0.02, **options)
    mean, square = form.moment(1), form.moment(2)
    for ours, target in (
        (profile.pmf(0, 0.9), form.cdf(0) - form.cdf(-1e-9)),
        (profile.expect(lambda x: 1e6 + x**2, 0.9), 1e6 + square),
        (profile.expect(lambda x: 0.77 < x <= 2.1, 0.9), form.cdf(2.1) - form.cdf(0.77)),
    ):
        ends = [solve(goal(target)) for goal in (cp.Minimize, cp.Maximize)]
        assert ours == pytest.approx(ends, abs=0.03 * np.ptp(ends))
    # A variance is the least mean square about any centre.
    least = min(solve(cp.Minimize(square - 2 * c * mean)) + c**2 for c in np.arange(0.9, 1.4, 0.08))
    ends = np.sqrt([least, solve(cp.Maximize(square - cp.square(mean)))])
    assert profile.std(0.9) == pytest.approx(ends, abs=0.03 * np.ptp(ends))
    assert profile.median(0.8) == profile.ppf(0.5, 0.8)
    np.testing.assert_array_equal(profile.pmf([1.0, np.nan]), [[0, np.nan], [0, np.nan]])


def test_without_noise_the_sd_has_its_classical_interval(rng):
    x = 1e6 + rng.normal(size=4000)
    low, high = dc.deconvolve(x, stats.norm(scale=0.01), solver="newton").profile().std(0.9)
    assert high - low == pytest.approx(2 * 1.645 / 8000**0.5, rel=0.12)
    assert low < x.std() < high


def test_a_sliver_at_a_far_end_decides_only_an_expectation(rng):
    """A share of 1.92 / n could lie anywhere, and nobody have seen it."""
    hits = rng.binomial(5000, rng.beta(20, 2000, 100))
    profile = dc.deconvolve(hits, dc.Binomial(5000), solver="newton").profile()
    unseen, rates = 1 - np.exp(-1.92 / 100), hits / 5000
    assert profile.expect(lambda x: x).high == pytest.approx(0.01 + unseen * 0.99, rel=0.05)
    assert np.ptp(profile.mean()) == pytest.approx(2 * 1.96 * stats.sem(rates), rel=0.15)
    assert profile.std().high < 1.2 * rates.std()
    assert profile.expect(lambda x: 0.4 < x < 0.5) == pytest.approx((0, unseen), abs=1e-3)
    assert profile.expect(lambda x: 7) == pytest.approx((7, 7))


@pytest.mark.parametrize("penalty", ["uniform", "adaptive"])
def test_rare_events_get_a_mean_near_their_rates(rng, penalty):
    trials = rng.integers(30, 400, 15)
    events = rng.binomial(trials, special.expit(rng.normal(-5, 0.6, 15)))
    profile = dc.deconvolve(events, dc.Binomial(trials), penalty=penalty).profile()
    assert profile.mean().low < events.sum() / trials.sum() < profile.mean().high < 0.02


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_certified_ends_hold_what_a_second_solver_reaches(rng, noise):
    y = rng.normal(rng.gamma(4, 0.5, 120) * (rng.random(120) < 0.6), 0.5)
    options = {"point_masses": [0], "support": (-1, 5), "lam": 0.02}
    profile = dc.deconvolve(y, noise, **options).profile(lam=0.02)
    form, solve = directly(y, noise, **options)
    for ours, target in (
        (profile.pmf(0, 0.9), form.cdf(0) - form.cdf(-1e-9)),
        (profile.cdf(0, 0.9), form.cdf(0)),
        (profile.sf(2.5, 0.9), 1 - form.cdf(2.5)),
        (profile.mean(0.9), form.moment(1)),
    ):
        low, high = (solve(goal(target)) for goal in (cp.Minimize, cp.Maximize))
        assert ours.low <= low + 1e-6
        assert high - 1e-6 <= ours.high
    low, high = profile.ppf(0.8, 0.9)
    assert solve(cp.Maximize(form.cdf(low))) <= 0.8 <= solve(cp.Minimize(form.cdf(high)))


def test_the_proof_does_not_trust_the_search(fit, monkeypatch):
    right, most = fit.profile().cdf(2.0), LevelSet.most

    def timid(self, row, allowed, *rest):
        return most(self, row, allowed / 2, *rest)._replace(level=allowed)

    monkeypatch.setattr(LevelSet, "most", timid)
    low, high = fit.profile().cdf(2.0)
    assert low <= right.low + 1e-3
    assert right.high - 1e-3 <= high


def test_an_end_that_cannot_be_proved_is_warned_of(fit, monkeypatch):
    monkeypatch.setattr(Proof, "most", lambda *_: np.nan)
    with pytest.warns(dc.UncertifiedWarning, match="could not be proved"):
        low, high = fit.profile().cdf(2.0)
    assert low < fit.cdf(2.0) < high


def test_the_new_questions_are_of_the_population_under_truncation(rng, noise):
    y = rng.normal(rng.normal(1, 1, 1500) * (rng.random(1500) < 0.7), 0.5)
    options = {"truncation": dc.Truncation(-0.3), "point_masses": [0], "support": (-2, 5)}
    profile = dc.deconvolve(y[y > -0.3], noise, solver="newton", **options).profile()
    assert profile.expect(lambda x: x > 1) == pytest.approx(profile.sf(1), abs=0.01)
    assert profile.pmf(0).low < 0.3 < profile.pmf(0).high
    assert profile.std().low < (1.4 - 0.49) ** 0.5 < profile.std().high


def test_a_function_that_fails_is_refused(fit):
    with pytest.raises(ValueError, match="func is nan at -"):
        fit.profile().expect(np.log)
    with pytest.raises(TypeError, match="func must be a function"):
        fit.profile().expect(0.95)


@pytest.mark.parametrize("value", [0.95, 0.9, 0.8, 0.99, 0.6827, 95, np.float64(0.5)])
def test_a_confidence_in_the_place_of_lam_is_warned_of(fit, value):
    with pytest.warns(dc.DataWarning, match="confidence=") as notes:
        assert fit.profile(value).lam == value
    assert notes[0].filename == __file__
    assert fit.profile(lam=value).lam == value


def test_an_ordinary_lam_may_go_without_its_name(fit, y, noise):
    for lam in fit.lam, fit.lam / 7, 1e-3, 2:
        assert fit.profile(lam).lam == lam
    assert dc.deconvolve(y, noise, lam=5.0).profile(0.05).lam == 0.05
    with pytest.warns(dc.DataWarning, match="confidence="):
        dc.deconvolve(y / 10, stats.norm(scale=0.05)).profile(0.05)
    assert fit.profile(None).lam == fit.lam / 300


@pytest.mark.filterwarnings("ignore::deconv_cvx.DataWarning")
def test_on_eight_rows_a_mean_stays_within_what_is_possible():
    """The search's outer bound is -1.19 here, on a support that starts at a mass at 0."""
    problem = mixtures.draw(44797)
    profile = dc.deconvolve(problem.y, problem.noise, **problem.options).profile()
    assert profile.mean().low == profile.expect(lambda x: x).low == 0
    assert profile.expect(lambda x: x == 0).high == 1


@pytest.mark.filterwarnings("ignore::deconv_cvx.DataWarning")
def test_an_interval_widens_steadily_as_lam_falls_though_the_cells_are_narrow():
    """Eight rates near 0.008 on [0, 1]. A solve that stops early shrinks some to a point."""
    problem = mixtures.draw(30316)
    fit = dc.deconvolve(problem.y, problem.noise, **problem.options)
    highs = [fit.profile(lam=lam).expect(float).high for lam in np.geomspace(1, 0.01, 8)]
    assert min(highs) > 0.1
    assert (np.diff(highs) > 0).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_greatest_sd_under_truncation_mixes_the_seen_and_the_unseen(seed, noise):
    y = np.random.default_rng([5, seed]).normal(0, 1.25**0.5, 200)
    profile = dc.deconvolve(y[y > -1], noise, truncation=dc.Truncation(-1)).profile()
    assert profile.std(0.9).high > 1.15


def test_light_rows_without_noise_give_the_interval_of_their_total_weight(rng):
    # Far from such rows, mass gains the same everywhere, and the knots must not leap there.
    x = rng.normal(size=60)
    fit = dc.deconvolve(x, stats.norm(scale=np.zeros(60)), weights=np.full(60, 0.3))
    low, high = fit.profile().mean(0.9)
    assert low < x.mean() < high
    assert high - low == pytest.approx(2 * 1.645 * x.std() / 18**0.5, rel=0.2)
