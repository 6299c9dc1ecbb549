"""What is drawn and printed says what it is, and leaves nothing out in silence."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy import units as u
from astropy.table import Column, QTable
from building import few_draws
from scipy import stats

import deconv_cvx as dc


def quick(y, noise, **options):
    return dc.deconvolve(y, noise, solver="newton", **options)


def labels(ax):
    return ax.get_legend_handles_labels()[1]


def assert_ticks_apart(ax):
    ax.figure.canvas.draw()
    low, high = ax.get_xlim()
    texts = [t for t in ax.get_xticklabels(which="both") if low <= t.get_position()[0] <= high]
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    assert len(boxes) >= 2
    assert not any(box.count_overlaps(boxes[:k]) for k, box in enumerate(boxes))


@pytest.mark.parametrize("scale", [1e-4, 0.37, 1, 137])
@pytest.mark.parametrize("penalty", ["uniform", "adaptive"])
def test_the_ticks_of_lam_do_not_overprint(y, scale, penalty):
    fit = quick(y * scale, stats.norm(scale=scale / 2), penalty=penalty)
    assert_ticks_apart(fit.plot_diagnostics()[2])


@pytest.mark.parametrize("sd", [0.05, 0.3, 0.7, 3])
def test_nor_do_those_of_a_logarithmic_axis(fit, sd):
    assert_ticks_apart(fit.transform(lambda x: np.exp(sd * x)).plot(log=True))


@pytest.mark.parametrize("least", [0.002, 0.2, 0.6])
def test_nor_do_those_of_the_precision(rng, least):
    sd = rng.uniform(least, 0.9, 100)
    ax = dc.adjust(rng.normal(0, np.hypot(1, sd)), stats.norm(scale=sd), solver="newton").plot()
    ax.figure.set_size_inches(3, 3)
    assert ax.get_xscale() == "log"
    assert_ticks_apart(ax)


def test_censored_rows_are_noted(y, noise):
    fit = quick(dc.Intervals(np.where(y < 1, -np.inf, y), np.maximum(y, 1)), noise)
    for ax in fit.plot(), fit.plot_diagnostics()[0]:
        assert labels(ax)[0] == f"observations ({np.mean(y < 1):.0%} censored, not drawn)"
        heights, edges, _ = ax.patches[0].get_data()
        assert heights @ np.diff(edges) == pytest.approx(np.mean(y >= 1), abs=0.01)


@pytest.mark.parametrize("trials", [1, 2, 10, 500, np.arange(300) % 28 + 2])
def test_bins_of_rates_stay_within_their_limits(rng, trials):
    x = rng.beta(0.7, 0.7, 300)
    for y, noise, top in (
        (rng.binomial(trials, x), dc.Binomial(trials), 1),
        (rng.poisson(trials * x), dc.Poisson(trials), np.inf),
    ):
        fit = quick(y, noise)
        for ax in fit.plot(), fit.plot_diagnostics()[0]:
            for patch in ax.patches[:2]:
                heights, edges, _ = patch.get_data()
                assert edges[0] == 0 < edges[-1] <= top
                assert np.diff(edges).min() > np.diff(edges).max() / 3.1
                assert heights @ np.diff(edges) == pytest.approx(1, abs=0.1 if top > 1 else 1e-6)


@few_draws
def test_axes_carry_the_columns_name_and_unit(y, noise):
    series = pd.Series(y, name="speed")
    for column, title in (
        (y, "value"),
        (series, "speed"),
        (series.to_frame(), "speed"),
        (pd.cut(series, 12), "speed"),
        (dc.Intervals(series - 0.1, series + 0.1), "speed"),
        (series.rename("$ per $"), r"\$ per \$"),
        (y * u.km, "value (km)"),
        (Column(y, name="v", unit="km"), "v (km)"),
        (QTable({"v": y * u.km})["v"], "v (km)"),
        (xr.DataArray(y, name="v", attrs={"units": "km", "long_name": "depth"}), "depth (km)"),
    ):
        fit = pickle.loads(pickle.dumps(quick(column, noise, lam=1.0)))
        assert fit.plot().get_xlabel() == title
    assert fit.bootstrap(2, rng=0).plot().get_ylabel() == "density per km"
    assert fit.plot_diagnostics()[0].get_xlabel() == "observed depth (km)"


def test_counts_replicates_and_trends_are_named_too(rng):
    days = rng.uniform(1, 9, 80)
    falls, noise = pd.Series(rng.poisson(days), name="falls"), dc.Poisson(days * u.day)
    assert quick(falls, noise).plot().get_xlabel() == "rate of falls (1 / d)"
    result = dc.adjust(falls, noise, solver="newton")
    ax = result.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("exposure (d)", "rate of falls (1 / d)")
    assert "unit='1 / d'" in str(result)
    readings = pd.Series(rng.normal(days.repeat(2)), name="dose")
    fit = quick(*dc.from_replicates(readings, subjects=np.arange(160) // 2))
    assert fit.plot().get_xlabel() == "dose"


def test_a_mass_is_as_tall_as_its_share_on_its_own_axis(rng, noise):
    y = rng.normal(rng.choice([0, 3, 3, 3, 1.5], 400), 0.5)
    fit = quick(y, noise, point_masses=[0, 3])
    ax = fit.plot()
    ax.figure.canvas.draw()
    (right,) = ax.child_axes
    for line, share in zip(ax.lines[-2:], fit.point_masses.values(), strict=True):
        tip = (ax.transData - right.transData).transform(line.get_xydata()[-1])
        assert tip[1] == pytest.approx(share)


def test_a_printed_fit_has_its_masses_its_penalty_and_its_unit(fit, y, noise):
    full = quick(y * u.m, noise, point_masses=[0.5], penalty="adaptive")
    shown = f"unit='m', point_masses={{0.5: {full.point_masses[0.5]:.3g}}}, penalty='adaptive'"
    assert shown in str(pickle.loads(pickle.dumps(full)))
    assert "penalty='uniform'" in str(fit)
    assert "unit=" not in str(fit)
    assert "penalty=Penalty(1 breaks" in str(quick(y, noise, penalty=dc.Penalty([2], [1, 9])))


def test_logarithmic_bins_end_where_the_rows_do(rng):
    y = rng.normal(rng.lognormal(1, 0.6, 500), 0.5)
    y = y[(y > 2) & (y < 7)]
    fit = quick(y, stats.norm(scale=0.5), truncation=dc.Truncation(2, 7), support=(0, 12))
    heights, edges, _ = fit.plot(log=True).patches[0].get_data()
    assert edges[[0, -1]] == pytest.approx([2, 7], abs=0.1)
    assert heights * np.diff(np.log10(edges)) == pytest.approx(np.histogram(y, edges)[0] / len(y))


def test_proportions_of_one_get_no_logarithmic_bin_of_their_own(rng):
    trials = rng.integers(1, 40, 400)
    fit = quick(rng.binomial(trials, rng.beta(2, 1, 400)), dc.Binomial(trials))
    _, edges, _ = fit.plot(log=True).patches[0].get_data()
    assert edges[-2] < 0.9 < edges[-1] == 1


def test_a_logarithmic_axis_keeps_areas_as_shares(rng):
    x = rng.lognormal(2, 1, 600)
    counts, law = rng.poisson(x), dc.Conditional(lambda x: stats.gamma(9, scale=x / 9))
    for fit in (
        quick(counts, dc.Poisson()),
        quick(rng.gamma(9, x / 9), law, support=(0, np.inf), penalty="adaptive"),
    ):
        ax = fit.plot(log=True)
        assert (ax.get_xscale(), ax.get_ylabel()) == ("log", "density per decade")
        points, heights = ax.lines[-1].get_data()
        assert np.trapezoid(heights, np.log10(points)) == pytest.approx(
            np.ptp(fit.cdf(points)), 1e-3
        )
        heights, edges, _ = ax.patches[0].get_data()
        assert 0.93 < heights @ np.diff(np.log10(edges)) <= 1
    with pytest.raises(ValueError, match="needs positive values"):
        quick(x - 20, stats.norm(), penalty="adaptive").plot(log=True)


@few_draws
def test_fits_share_axes_each_with_its_label_and_colour(fit, y, noise):
    ax = fit.plot(label="before")
    quick(y + 9, noise).draws(5, rng=0).plot(ax, label="after", color="green")
    fit.transform(np.negative).plot(ax)
    assert labels(ax) == ["before", "after", "fit 3"]
    assert [line.get_color() for line in ax.lines] == ["C0", "green", "C2"]
    assert ax.get_xlim()[0] < -3 < 12 < ax.get_xlim()[1]


def test_a_posteriors_rows_are_sorted_and_named(fit):
    y = pd.Series([3.0, 0.5, np.nan, 2.0], list("abcd"), name="dose")
    rows = fit.posterior(y)
    ax, order = rows.plot(confidence=0.5), [1, 3, 0]
    assert [each.get_text() for each in ax.get_yticklabels()] == list("bda")
    assert ax.get_xlabel() == "dose"
    np.testing.assert_allclose(
        [line.get_xdata() for line in ax.lines[:2]], np.array([rows.mean(), y])[:, order]
    )
    ends = np.array(ax.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(ends.T, np.array(rows.interval(0.5))[:, order])
