"""Estimated error bars, against the closed form for an inverse χ² and against simulated errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from astropy import units
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._noise.standard_errors import Variances


def estimates(rng, sigma, df):
    return sigma * np.sqrt(rng.chisquare(df, len(sigma)) / df)


def test_an_inverse_chi_square_gives_the_moderated_student(rng):
    se = estimates(rng, np.sqrt(4 / rng.chisquare(4, 20_000)), 4)
    freedom = np.full(len(se), 4.0)
    df, scale = Variances.of(se, freedom).students(se, freedom)
    ours, right = (
        stats.t(df, scale=scale).ppf(0.99),
        stats.t(8).ppf(0.99) * np.hypot(1, se) / 2**0.5,
    )
    assert np.median(np.abs(ours / right - 1)) < 0.06


@pytest.mark.parametrize(
    "df", [2, 30, np.arange(20_000) % 1000 / 100 + 2], ids=["2", "30", "by row"]
)
@pytest.mark.parametrize("spread", ["equal", "wide", "two kinds"])
def test_far_errors_are_no_commoner_than_stated_even_for_small_estimates(rng, df, spread):
    sigma = {
        "equal": np.ones(20_000),
        "wide": rng.lognormal(0, 1.2, 20_000),
        "two kinds": rng.choice([1, 6], 20_000),
    }[spread]
    se, freedom = estimates(rng, sigma, df), np.broadcast_to(df, sigma.shape)
    shapes, scales = Variances.of(se, freedom).students(se, freedom)
    beyond = 2 * stats.norm.sf(stats.t.isf(0.005, shapes) * scales / sigma)
    assert 0.002 < beyond.mean() < 0.013
    assert beyond[se < np.quantile(se, 0.2)].mean() < 0.015


def test_the_false_discovery_rate_holds(rng):
    sigma = np.sqrt(4 / rng.chisquare(4, 4000))
    x = rng.normal(0, 4, 4000) * (rng.random(4000) < 0.15)
    noise = dc.StandardErrors(estimates(rng, sigma, 4), 4)
    fit = dc.deconvolve(rng.normal(x, sigma), noise, point_masses=[0], penalty="adaptive")
    found = np.flatnonzero(fit.posterior().qvalue() <= 0.1)
    assert fit.certificate.certified
    assert len(found) > 150
    assert np.mean(x[found] == 0) < 0.15


def test_new_rows_use_what_the_fit_learnt(y, rng):
    se = estimates(rng, np.full(len(y), 0.5), 3)
    se[0] = 0
    fit = dc.deconvolve(y * units.m, dc.StandardErrors(100 * se * units.cm, 3))
    fit = pickle.loads(pickle.dumps(fit))
    one = fit.posterior(y[0], noise=dc.StandardErrors(0, 3))
    assert 0.3 < one.std() < 0.6
    assert fit.posterior(y[1], noise=dc.StandardErrors(se[1], 3)).mean() == pytest.approx(
        fit.posterior().mean()[1], abs=0.01
    )


def test_one_shared_estimate_is_a_student(y):
    fit = dc.deconvolve(y, dc.StandardErrors(0.5, 9), lam=1.0)
    assert fit.objective == pytest.approx(dc.deconvolve(y, stats.t(9, 0, 0.5), lam=1.0).objective)


@pytest.mark.parametrize(
    ("se", "df", "message"),
    [
        ([1, -1, 1], 3, "se is negative.*row 1"),
        ([1, 2, 3], [2, 0, 2], "df is below 1.*row 1"),
        ([1, 2, 3], [2, 2], "df has 2"),
        ([1, 2], 3, "y has 3 rows"),
        ([1, np.nan, 3], 3, "noise has missing.*row 1"),
        ([0, 0, 1], 3, "se is 0 in 67%"),
        (pd.Series([1, 2, 3])[::-1], 3, "another order"),
    ],
)
def test_refusals(se, df, message):
    with pytest.raises(ValueError, match=message):
        dc.deconvolve(pd.Series([1.0, 2, 4]), dc.StandardErrors(se, df))
