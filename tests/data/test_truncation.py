"""Rows that were selected, against closed forms and against the same data said another way."""

import pickle
from functools import partial

import numpy as np
import oracles
import pandas as pd
import pytest
from astropy import units
from building import few_draws
from scipy import special, stats

import deconv_cvx as dc
from deconv_cvx._model import selection as seen

NOISE, EXACT, ABOVE = stats.norm(scale=0.5), stats.norm(scale=0), dc.Truncation(-0.3)
SIGNIFICANT = dc.Truncation(-1.96, 1.96, outside=True)


def recorded(rng, sd, noise, rule, size):
    y = rng.normal(0, np.hypot(sd, noise), 10 * size)
    return y[((y >= rule.low) & (y <= rule.high)) != rule.outside][:size]


@pytest.fixture(scope="module")
def cut():
    y = recorded(np.random.default_rng(3), 1, 0.5, ABOVE, 400)
    return y, dc.deconvolve(y, NOISE, truncation=ABOVE, penalty="adaptive")


@pytest.mark.parametrize("penalty", ["uniform", "adaptive"])
@pytest.mark.parametrize(
    ("sd", "noise", "rule", "most"),
    [(1, 1, dc.Truncation(0.61), 0.01), (2, 1, SIGNIFICANT, 0.06)],
    ids=["two thirds cut", "significant"],
)
def test_posterior_means_match_the_closed_form(rng, penalty, sd, noise, rule, most):
    y = recorded(rng, sd, noise, rule, 3000)
    fit = dc.deconvolve(y, stats.norm(scale=noise), truncation=rule, penalty=penalty)
    assert fit.certificate.certified
    assert np.mean((fit.posterior().mean() - y * sd**2 / (sd**2 + noise**2)) ** 2) < most


def test_the_true_values_that_are_seen(cut):
    _, fit = cut
    x, w = oracles.nodes(np.unique(fit.spline.t))
    heights = fit.pdf(x) * NOISE.sf(-0.3 - x)
    assert fit.share_seen == pytest.approx(w @ heights)
    np.testing.assert_allclose(fit.seen.pdf(x), heights / fit.share_seen, atol=1e-6)
    assert fit.seen.mean() == pytest.approx(w @ (x * heights) / fit.share_seen)
    assert fit.seen.cdf(fit.seen.ppf(0.3)) == pytest.approx(0.3)
    assert "extrapolated" in repr(fit)


def test_predictions_are_for_a_recorded_row(cut):
    _, fit = cut
    y = np.array([-1, 0, 1.5])
    plain = oracles.likelihoods(fit.spline, y, NOISE)
    np.testing.assert_allclose(fit.observed_pdf(y), plain * (y > -0.3) / fit.share_seen, 1e-6)
    t, w = oracles.nodes(np.linspace(-0.3, 1, 20))
    np.testing.assert_allclose(fit.observed_cdf([-2, 1, 50]), [0, w @ fit.observed_pdf(t), 1], 1e-6)


def test_the_share_has_a_wide_interval_that_holds_the_truth(cut):
    low, high = cut[1].profile().share_seen()
    assert 0 < low < stats.norm.sf(-0.3, 0, 1.25**0.5) < high < 1
    assert high - low > 0.1


def test_the_plot_marks_the_extrapolation(cut):
    assert {"extrapolated", "among those recorded"} <= set(
        cut[1].plot().get_legend_handles_labels()[1]
    )
    assert len(cut[1].plot_diagnostics()) == 3


@pytest.mark.parametrize(
    ("rule", "low", "high"), [(ABOVE, -np.inf, -0.3 - 0.641), (SIGNIFICANT, -1.319, 1.319)]
)
def test_the_hatching_is_where_under_a_tenth_is_recorded(rng, rule, low, high):
    """And not in a tail that is recorded in full, but has few rows."""
    fit = dc.deconvolve(recorded(rng, 2, 0.5, rule, 400), NOISE, truncation=rule, lam=30)
    ax = fit.plot()
    (hatched,) = (each for each in ax.collections if each.get_label() == "extrapolated")
    x = np.concatenate([path.vertices[:, 0] for path in hatched.get_paths()])
    assert x.max() == pytest.approx(high, abs=0.05)
    assert np.isinf(low) or x.min() == pytest.approx(low, abs=0.05)


def test_limits_that_hide_nothing_change_nothing(y, noise, fit):
    same = dc.deconvolve(y, noise, truncation=dc.Truncation(-np.inf, np.inf))
    assert (same.objective, same.share_seen) == (fit.objective, 1)
    assert fit.seen.mean() == fit.mean()
    assert fit.profile().share_seen() == (1, 1)
    far = dc.deconvolve(y, noise, truncation=dc.Truncation(-50, 50), lam=fit.lam)
    assert far.objective == pytest.approx(fit.objective, abs=1e-3)


def test_a_constant_chance_only_scales_the_penalty(y, noise, fit):
    half = dc.Truncation(chance=lambda x: 0.5)
    same = dc.deconvolve(y, noise, truncation=half, lam=fit.lam / 4)
    assert same.objective == pytest.approx(fit.objective, abs=1e-3)
    assert same.share_seen == pytest.approx(0.5)


def test_a_completeness_curve_is_undone(rng):
    x = rng.normal(size=4000)
    x = x[rng.random(4000) < special.expit(2 * x)]
    curve = dc.Truncation(chance=lambda x: special.expit(2 * x))
    fit = dc.deconvolve(rng.normal(x, 0.5), NOISE, truncation=curve, penalty="adaptive")
    assert (fit.mean(), fit.seen.mean()) == pytest.approx((0, x.mean()), abs=0.1)


@pytest.mark.parametrize("penalty", ["uniform", "adaptive"])
def test_missing_zeros_leave_no_spike(rng, penalty):
    x = rng.exponential(1, 5000)
    y = rng.poisson(x)
    fit = dc.deconvolve(y[y > 0], dc.Poisson(), truncation=dc.Truncation(1), penalty=penalty)
    assert fit.seen.cdf(1) == pytest.approx(np.mean(x[y > 0] < 1), abs=0.06)
    assert fit.observed_pdf([0, 1]) == pytest.approx([0, 0.5], abs=0.03)


def test_delays_that_have_not_ended(rng):
    """Each has its own limit, which cuts some of the days short."""
    x, limit = rng.gamma(4, 2, 1500), rng.uniform(0, 20, 1500).round(1) + 0.05
    x, limit = x[x < limit], limit[x < limit]
    days, ended = dc.Intervals(x // 1, x // 1 + 1), dc.Truncation(0, limit)
    fit = dc.deconvolve(days, EXACT, truncation=ended, support=(0, np.inf), penalty="adaptive")
    assert fit.certificate.certified
    assert fit.certificate.tangent
    assert "chances of being recorded" in str(fit.certificate)
    assert (fit.median(), fit.seen.mean()) == pytest.approx((7.34, x.mean()), rel=0.04)


def test_a_row_for_each_limit_matches_one_number(cut):
    y, fit = cut
    each = dc.Truncation(np.full(len(y), -0.3))
    same = dc.deconvolve(y, NOISE, truncation=each, penalty="adaptive")
    assert (same.objective, same.certificate.tangent) == (fit.objective, False)


@pytest.mark.filterwarnings("ignore:The data contradict")
def test_the_other_entry_points_solve_the_same_problem(cut):
    y, fit = cut
    options = {"truncation": ABOVE, "lam": fit.lam, "penalty": fit.penalty}
    assert dc.certify(fit.spline, y, NOISE, **options).certified
    ignorant = dc.deconvolve(y, NOISE, lam=fit.lam, penalty=fit.penalty)
    assert dc.certify(ignorant.spline, y, NOISE, **options).gap > 3
    form = dc.formulate(y, NOISE, **options)
    form.problem.solve("CLARABEL", max_step_fraction=0.9)
    assert form.problem.value == pytest.approx(fit.objective, abs=2e-3)
    assert form.spline()(1.0) == pytest.approx(fit.pdf(1.0), rel=0.02)
    for compare, chosen in (
        (dc.compare_solvers, {"solvers": ["newton", "clarabel"]}),
        (dc.compare_placements, {"placements": [dc.constraints.Exact()]}),
    ):
        for record in compare(y, NOISE, **chosen, **options):
            assert record.objective == pytest.approx(fit.objective, abs=5e-3)


def test_a_stored_fit_keeps_its_truncation(cut):
    copy = pickle.loads(pickle.dumps(cut[1]))
    assert (copy.seen.mean(), copy.observed_pdf(-1)) == (cut[1].seen.mean(), 0)
    assert repr(pickle.loads(pickle.dumps(SIGNIFICANT))) == "Truncation(-1.96, 1.96, outside=True)"


@few_draws
def test_replicates_are_resampled_with_their_limits(rng):
    table = rng.normal(size=(150, 1)) + rng.normal(0, 0.5, (150, 2))
    limit = rng.choice([-1.0, 0], 150)
    kept = table.mean(axis=1) > limit
    fit = dc.deconvolve(*dc.from_replicates(table[kept]), truncation=dc.Truncation(limit[kept]))
    low, high = fit.bootstrap(8, rng=0).ppf(0.8)
    assert low < fit.ppf(0.8) < high


def test_units_labels_and_missing_limits(cut):
    y, fit = cut
    options = {"lam": fit.lam, "penalty": fit.penalty}
    same = dc.deconvolve(y * units.m, NOISE, truncation=dc.Truncation(-30 * units.cm), **options)
    assert same.objective == pytest.approx(fit.objective, abs=1e-3)
    limits = pd.Series(np.r_[np.nan, np.full(len(y) - 1, -0.3)])
    with pytest.raises(ValueError, match=r"truncation.*row 0"):
        dc.deconvolve(y, NOISE, truncation=dc.Truncation(limits))
    fewer = dc.deconvolve(y, NOISE, truncation=dc.Truncation(limits), nan_policy="omit", **options)
    assert np.isnan(fewer.posterior().mean()).nonzero()[0].tolist() == [0]
    with pytest.raises(ValueError, match="order"):
        dc.deconvolve(pd.Series(y), NOISE, truncation=dc.Truncation(limits[::-1]))


def test_a_support_far_into_the_unseen_is_warned_of(cut):
    with pytest.warns(UserWarning, match="support") as notes:
        dc.deconvolve(cut[0], NOISE, truncation=ABOVE, support=(-3000, np.inf), boundary="free")
    assert "hides nearly all" in str(notes[0].message)
    assert all("ends nearer" in str(note.message) for note in notes)


Y = np.array([0.5, 1, 2.5, 3, 4])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"low": 0.7}, r"outside its limits.*row 0.*censored"),
        ({"low": 0.7, "high": 2.7, "outside": True}, r"between its limits.*rows 1.*2"),
        ({"low": [0, 0]}, "limits for 2 rows"),
        ({"low": 3, "high": 1}, "low is above high"),
        ({"low": np.nan}, "low is NaN"),
        ({"low": None}, "np.inf"),
        ({"low": np.sin}, "chance="),
        ({"chance": 0.5}, "function of the true value"),
        ({"chance": lambda x: 2 + 0 * x}, "outside 0 to 1"),
        ({"chance": lambda x: x * np.nan}, "NaN"),
        ({"chance": lambda x: 1 if x > 0 else 0}, "vectorised"),
        ({"chance": lambda x: 1.0 * (x > 2)}, r"chance of being recorded is 0.*rows 0"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dc.deconvolve(Y, stats.uniform(-0.1, 0.2), truncation=dc.Truncation(**options))


def test_other_refusals(monkeypatch):
    with pytest.raises(TypeError, match="must be a Truncation"):
        dc.deconvolve(Y, NOISE, truncation=(0, 5))
    with pytest.raises(ValueError, match=r"point_masses.*never recorded"):
        dc.deconvolve([1, 2, 5], dc.Poisson(), truncation=dc.Truncation(1), point_masses=[0])
    monkeypatch.setattr(seen, "MAX_TRUNCATIONS", 4)
    with pytest.raises(ValueError, match="limit of 4"):
        dc.deconvolve(Y, NOISE, truncation=dc.Truncation(Y - 1))


def published(rng, se, weight):
    y = rng.normal(rng.normal(1, 1, len(se)), se)
    kept = (np.abs(y) > 1.96 * se) | (rng.random(len(se)) < weight)
    y, se = y[kept], se[kept]
    return y, se, dc.Truncation(-1.96 * se, 1.96 * se, outside=True, otherwise=weight)


@pytest.mark.parametrize("sizes", [[1.0], [0.5, 1.0]], ids=["one error bar", "two"])
def test_rows_that_fail_the_limits_may_be_recorded_less_often(rng, sizes):
    y, se, rule = published(rng, rng.choice(sizes, 500), 0.25)
    noise, options = stats.norm(scale=se), {"truncation": rule, "penalty": "adaptive"}
    fit = dc.deconvolve(y, noise, **options)
    x, w = oracles.nodes(np.unique(fit.spline.t))
    masses, x = w * fit.pdf(x), x[:, None]
    seen = 1 - 0.75 * masses @ (noise.cdf(1.96 * se - x) - noise.cdf(-1.96 * se - x))
    kept = np.where(np.abs(y) > 1.96 * se, 1, 0.25)

    assert fit.log_likelihood == pytest.approx(
        np.log(kept * (masses @ noise.pdf(y - x)) / seen).sum()
    )
    assert fit.share_seen == pytest.approx(stats.hmean(seen))
    assert fit.observed_pdf(0.0) == pytest.approx(np.mean(0.25 * masses @ noise.pdf(-x) / seen))
    assert fit.mean() == pytest.approx(1, abs=0.25)
    assert fit.certificate.certified
    assert stats.kstest(fit.check().residuals, "norm").pvalue > 0.2
    options |= {"lam": fit.lam, "penalty": fit.penalty}
    audit = dc.certify(fit.spline, y, noise, **options)
    assert audit.certified
    assert audit.objective == pytest.approx(fit.objective, abs=1e-3)
    assert dc.formulate(y, noise, **options).problem.solve() == pytest.approx(
        fit.objective, abs=0.01
    )


def test_limits_that_lose_nothing_change_nothing(y, noise):
    lenient = dc.deconvolve(y, noise, lam=1.0, truncation=dc.Truncation(2, otherwise=1))
    assert lenient.objective == pytest.approx(dc.deconvolve(y, noise, lam=1.0).objective, abs=2e-3)


def test_an_interval_must_lie_on_one_side_of_a_lenient_limit(y, noise):
    bins, rule = dc.Intervals(np.floor(y), np.floor(y) + 1), partial(dc.Truncation, otherwise=0.5)
    assert dc.deconvolve(bins, noise, truncation=rule(2)).certificate.certified
    with pytest.raises(ValueError, match="crosses a limit"):
        dc.deconvolve(bins, noise, truncation=rule(2.5))
    with pytest.raises(ValueError, match="otherwise must be one probability"):
        dc.Truncation(2, otherwise=1.5)
