"""What is drawn and printed says what it is, and leaves nothing out in silence."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy import units as u
from astropy.table import Column, QTable
from scipy import stats

import deconv_cvx as dc


def quick(y, noise, **options):
    return dc.deconvolve(y, noise, solver="newton", **options)


def labels(ax):
    return ax.get_legend_handles_labels()[1]


@pytest.mark.parametrize("scale", [1e-4, 0.37, 1, 137])
@pytest.mark.parametrize("penalty", ["uniform", "adaptive"])
def test_the_ticks_of_lam_do_not_overprint(y, scale, penalty):
    ax = quick(y * scale, stats.norm(scale=scale / 2), penalty=penalty).plot_diagnostics()[2]
    ax.figure.canvas.draw()
    low, high = ax.get_xlim()
    texts = [t for t in ax.get_xticklabels(which="both") if low <= t.get_position()[0] <= high]
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    assert len(boxes) >= 2
    assert not any(box.count_overlaps(boxes[:k]) for k, box in enumerate(boxes))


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
