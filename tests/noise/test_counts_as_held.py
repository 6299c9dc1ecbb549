"""Counts that were rebuilt from rates, that are booleans, or that are known only in ranges."""

import pickle

import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._data.reading import observe

RNG = np.random.default_rng(8)
TRIALS = RNG.integers(5, 120, 200)
HITS = RNG.binomial(TRIALS, RNG.beta(3, 7, 200))
RATES = RNG.gamma(3, 0.8, 300)
EVENTS = RNG.poisson(RATES)


def quick(y, noise, **options):
    return dc.deconvolve(y, noise, solver="newton", **options)


def top_coded(counts, top):
    return dc.Intervals(
        np.where(counts < top, counts, top - 1), np.where(counts < top, counts, np.inf)
    )


@given(st.integers(1, 10**9), st.floats(0, 1))
def test_a_rate_times_its_trials_is_its_count(trials, share):
    count = round(share * trials)
    rebuilt = [count / trials * trials, 100 * count / trials * trials / 100]
    assert observe(rebuilt, dc.Binomial(trials / 7 * 7)).low.tolist() == [count, count]


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_rebuilt_counts_give_the_same_fit(precision):
    rebuilt = (HITS / TRIALS).astype(precision) * TRIALS
    assert (rebuilt != HITS).any()
    law = dc.Conditional(lambda x, n: stats.poisson(n * x), n=TRIALS)
    for noise in dc.Binomial(TRIALS), dc.Poisson(TRIALS), law:
        fit, right = (quick(y, noise, support=(0, 1)) for y in (rebuilt, HITS))
        assert fit.objective == right.objective
    assert fit.observed_pdf(1 / 49 * 49) == fit.observed_pdf(1) > 0


def test_rebuilt_limits_and_weights_are_whole_too():
    data = observe([3, 4], dc.Poisson(), [1 / 49 * 49, 2], truncation=dc.Truncation(0.1 * 3 * 10))
    assert (data.truncation.low, *data.weights) == (3, 1, 2)


@pytest.mark.parametrize("y", [[0.333 * 3, 2], [1e-9, 2e-9], [1e6 + 0.1, 3], [0.5, 1]])
def test_what_is_not_rounding_is_refused(y):
    with pytest.raises(ValueError, match=r"not a whole number at rows? 0"):
        quick(y, dc.Poisson())


@pytest.mark.parametrize(
    "container", [np.array, list, pd.Series, pd.DataFrame, lambda v: pd.array(v, "boolean")]
)
def test_booleans_are_successes(container):
    passed = EVENTS > 2
    fit = quick(container(passed), dc.Binomial(1))
    assert fit.certificate.certified
    assert fit.objective == quick(passed.astype(int), dc.Binomial(1)).objective
    assert fit.mean() == pytest.approx(passed.mean(), abs=0.02)
    assert fit.posterior(True).mean() == pytest.approx(fit.moment(2) / fit.mean(), abs=0.005)
    with pytest.raises(TypeError, match="bool"):
        quick(container(passed), stats.norm())


def test_booleans_may_be_missing_or_be_columns():
    y = pd.array([True, None, False, True], "boolean")
    assert observe(y, dc.Binomial(1), nan_policy="omit").counts.tolist() == [1, 0, 1, 1]
    late = np.arange(300) % 2 == 0
    law = dc.Conditional(lambda x, late: stats.poisson(x * (1 + ~late)), late=late)
    y, options = RNG.poisson(RATES * (1 + ~late)), {"lam": 1.0, "support": (0, 20)}
    right = quick(y, dc.Poisson(1 + ~late), **options).objective
    assert quick(y, law, **options).objective == pytest.approx(right, abs=2e-3)


EXPOSURE = RNG.uniform(0.3, 3, 300)
RANGES = {
    "top-coded": (top_coded(EVENTS, 4), dc.Poisson(), {}),
    "with exposures": (top_coded(RNG.poisson(RATES * EXPOSURE), 6), dc.Poisson(EXPOSURE), {}),
    "any or none": (top_coded(RNG.poisson(RATES * EXPOSURE / 3), 1), dc.Poisson(EXPOSURE / 3), {}),
    "brackets": (dc.Intervals(HITS // 5 * 5 - 1, HITS // 5 * 5 + 4), dc.Binomial(TRIALS), {}),
    "suppressed": (
        dc.Intervals(np.where(HITS < 10, -np.inf, HITS), HITS.clip(9)),
        dc.Binomial(TRIALS),
        {"shape": dc.shapes.Unimodal(0.25)},
    ),
    "with zeros": (top_coded(EVENTS * (EXPOSURE > 1), 4), dc.Poisson(), {"point_masses": [0]}),
}


@pytest.mark.parametrize("penalty", ["uniform", "adaptive"])
@pytest.mark.parametrize("name", RANGES)
def test_ranges_have_the_likelihood_of_their_counts(name, penalty):
    y, noise, options = RANGES[name]
    fit = pickle.loads(pickle.dumps(quick(y, noise, penalty=penalty, **options)))
    x, w = oracles.graded(np.unique(fit.spline.t), [0], *fit.spline.t[[0, -1]])
    w = np.append(w * fit.pdf(x), list(fit.point_masses.values()))
    x = np.append(x, list(fit.point_masses))[:, None]
    bounded = isinstance(noise, dc.Binomial)
    law = (
        stats.binom(noise.trials, x.clip(1e-200)) if bounded else stats.poisson(noise.exposure * x)
    )
    chances = law.cdf(y.high) - law.cdf(y.low - (y.low == y.high))
    assert fit.certificate.certified
    assert fit.log_likelihood == pytest.approx(np.log(w @ chances).sum(), abs=1e-6)
    means = w @ (x * chances) / (w @ chances)
    assert np.median(np.abs(fit.posterior().mean() - means)) < 0.01 * fit.std()
    assert fit.check().passed
    low, high = fit.profile().cdf(fit.median())
    assert low < fit.cdf(fit.median()) < high
    assert fit.bootstrap(2, rng=0).failures == 0


def test_top_coding_changes_the_fit_little():
    counts = RNG.poisson(RNG.gamma(3, 0.8, 20_000))
    fit = quick(top_coded(counts, 6), dc.Poisson(), penalty="adaptive")
    right = stats.gamma(3, scale=0.8).ppf([0.25, 0.5, 0.75])
    assert fit.ppf([0.25, 0.5, 0.75]) == pytest.approx(right, abs=0.1)


def test_every_way_of_writing_the_ranges_is_the_same():
    right = quick(top_coded(EVENTS, 4), dc.Poisson()).objective
    capped, weights = EVENTS.clip(None, 4), np.bincount(EVENTS.clip(None, 4))
    for y, options in (
        (dc.Intervals(capped - 0.5, np.where(capped < 4, capped + 0.5, np.inf)), {}),
        (pd.cut(EVENTS, [-1, 0, 1, 2, 3, np.inf]), {}),
        (pd.cut(EVENTS, [0, 1, 2, 3, 4, np.inf], right=False), {}),
        (
            pd.IntervalIndex.from_arrays(np.arange(5.0), [0, 1, 2, 3, np.inf], "both"),
            {"weights": weights},
        ),
    ):
        assert quick(y, dc.Poisson(), **options).objective == pytest.approx(right, abs=1e-9)


@pytest.mark.parametrize(
    ("y", "skipped"),
    [
        (dc.Intervals(EVENTS.clip(None, 4), np.where(EVENTS < 4, EVENTS, np.inf)), 4),
        (dc.Intervals(EVENTS // 3 * 3, EVENTS // 3 * 3 + 2), 0),
    ],
)
def test_ranges_that_were_meant_to_hold_their_low_ends_are_warned_of(y, skipped):
    with pytest.warns(dc.DataWarning, match=f'"{skipped} or more" has a low of {skipped - 1}'):
        quick(y, dc.Poisson())


def test_ranges_go_with_truncation():
    seen, rule = (
        EVENTS[EVENTS > 0],
        {"truncation": dc.Truncation(1), "support": (0, 15), "lam": 1.0},
    )
    y = dc.Intervals(np.where(seen < 3, -np.inf, seen), seen.clip(2))
    right = quick(y, dc.Conditional(stats.poisson.freeze), **rule).objective
    assert quick(y, dc.Poisson(), **rule).objective == pytest.approx(right, abs=2e-3)


def test_impossible_ranges_are_refused():
    for low, high, cause in (
        (1.2, 1.7, "no whole number"),
        (5, np.inf, "above trials"),
        (-9, -2, "negative"),
    ):
        with pytest.raises(ValueError, match=f"{cause} at row 1"):
            quick(dc.Intervals([0, low], [3, high]), dc.Binomial(5))


def test_adjust_takes_ranges_only_as_new_rows():
    with pytest.raises(TypeError, match="ranges of counts"):
        dc.adjust(top_coded(HITS, 20), dc.Binomial(TRIALS))
    result = dc.adjust(HITS, dc.Binomial(TRIALS), solver="newton")
    each = result.posterior([3, 4], noise=dc.Binomial(20)).mean()
    assert (
        each[0] < result.posterior(dc.Intervals([2], [4]), noise=dc.Binomial(20)).mean() < each[1]
    )
