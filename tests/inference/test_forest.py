"""The forest plot of the rows, and the band of the draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import deconv_cvx as dc

SE = np.linspace(0.1, 0.6, 12)
Y = pd.Series(np.random.default_rng(0).normal(0.5, np.hypot(0.4, SE)), list("abcdefghijkl"))
ARMS = np.array(["young", "old", "old"] * 4)


@pytest.fixture(scope="module")
def draws():
    return dc.deconvolve(Y, stats.norm(scale=SE), solver="newton").draws(60, rng=0)


def drawn(ax, words):
    """The x of whatever the legend names with these words."""
    pairs = zip(*ax.get_legend_handles_labels(), strict=True)
    (artist,) = (each for each, label in pairs if words in label)
    if hasattr(artist, "get_segments"):
        return np.array(artist.get_segments())[..., 0].T
    return artist.get_xdata() if hasattr(artist, "get_xdata") else artist.get_xy()[:3, 0]


def names(ax, minor=False):
    """From the top down."""
    return [each.get_text() for each in ax.get_yticklabels(minor=minor)][::-1]


@pytest.mark.parametrize("func", [None, np.exp, np.negative])
def test_raw_and_pooled_intervals_are_drawn_on_any_scale(draws, func):
    moved = draws.transform(func) if func else draws
    rows, func = moved.posterior(), func or np.positive
    ax, order = rows.plot(confidence=0.9), np.argsort(rows.mean())
    raw = np.sort(func(stats.norm.interval(0.9, Y, SE)), axis=0)
    np.testing.assert_allclose(drawn(ax, "raw 90% interval"), raw[:, order], rtol=1e-6)
    diamond = np.sort(func([draws._estimate.mean(), *draws.mean(0.9)]))
    np.testing.assert_allclose(drawn(ax, "pooled mean, 90% interval"), diamond, rtol=1e-6)
    new = np.sort(func(draws.predictive.interval(0.9)))
    np.testing.assert_allclose(drawn(ax, "90% range of a new value"), new, rtol=1e-6)


def test_counts_have_beta_intervals_and_the_population_of_all_rows(rng):
    trials = rng.integers(5, 60, 30)
    hits = rng.binomial(trials, rng.beta(2, 9, 30))
    result = dc.adjust(hits, dc.Binomial(trials), solver="newton")
    ax, order = result.posterior().plot(), np.argsort(result.posterior().mean())
    expected = np.array(stats.beta.interval(0.95, hits + 1, trials - hits + 1))
    np.testing.assert_allclose(drawn(ax, "raw 95% interval"), expected[:, order], atol=1e-7)
    assert drawn(ax, "pooled mean") == pytest.approx([result.mean()])


def test_a_raw_interval_is_not_cut_at_the_support_and_an_open_one_runs_off(y, noise):
    fit = dc.deconvolve(y, noise, support=(0, np.inf), solver="newton")
    ax = fit.posterior(dc.Intervals([-0.2, 3], [-0.2, np.inf])).plot()
    expected = [[-0.2 - 0.98, 3], [-0.2 + 0.98, ax.get_xlim()[1]]]
    np.testing.assert_allclose(drawn(ax, "raw 95% interval"), expected, atol=1e-3)


def test_rows_are_listed_under_their_groups_or_clusters(draws):
    means = pd.Series(draws.posterior().mean(), Y.index)
    expected = [k for arm in ("old", "young") for k in means[arm == ARMS].sort_values().index[::-1]]
    ax = draws.posterior().plot(groups=ARMS)
    assert (names(ax, minor=True), names(ax)) == (["old", "young"], expected)
    studies = np.repeat([*"UVWXYZ"], 2)
    fit = dc.deconvolve(Y, stats.norm(scale=SE), clusters=studies, solver="newton")
    assert names(fit.posterior().plot(), minor=True) == [*"UVWXYZ"]
    with pytest.raises(ValueError, match="groups has shape"):
        draws.posterior().plot(groups=ARMS[1:])
    with pytest.raises(ValueError, match="groups is missing"):
        draws.posterior().plot(groups=[None, *ARMS[1:]])


def test_compared_groups_have_their_own_pooled_means():
    groups = dc.compare_groups(Y, stats.norm(scale=SE), ARMS, solver="newton")
    ax = groups.plot_forest(size=40, rng=0)
    middles = [diamond.get_xy()[1, 0] for diamond in ax.patches][::-1]
    assert middles == pytest.approx([fit.mean() for fit in groups.values()])
    assert names(ax, minor=True) == ["old", "young"]
    assert sorted(names(ax)) == list(Y.index)


def test_the_band_is_smooth_and_narrow_and_holds_the_truth(rng):
    truth, x = stats.gamma(6, scale=0.4), np.linspace(0.8, 5, 300)
    y = truth.rvs(4000, rng) + rng.normal(0, 0.5, 4000)
    draws = dc.deconvolve(y, stats.norm(scale=0.5), solver="newton").draws(100, rng=0)
    band, pointwise = np.array(draws._drawn_band(0.95).ends(x)), np.array(draws.pdf(x))
    assert np.mean((band[0] <= truth.pdf(x)) & (truth.pdf(x) <= band[1])) > 0.85
    assert np.ptp(band, axis=0).sum() < 0.7 * np.ptp(pointwise, axis=0).sum()
    assert np.abs(np.diff(band, 2)).sum() < 0.2 * np.abs(np.diff(pointwise, 2)).sum()
    for ax in draws.plot(), draws.plot(label="ours"):
        assert "95% pointwise band of the local average" in ax.get_legend_handles_labels()[1]
