"""A point mass needs a density of the noise, which replicates give only once smoothed."""

import numpy as np
import pytest
from scipy import stats

import deconv_cvx as dc

RNG = np.random.default_rng(0)
IS_ZERO = RNG.random(300) < 0.4
TABLE = RNG.normal(np.where(IS_ZERO, 0, RNG.normal(3, 1, 300))[:, None], 0.6, (300, 2))
OPTIONS = {"point_masses": [0], "penalty": "adaptive", "solver": "newton"}


@pytest.fixture(scope="module")
def fit():
    return dc.deconvolve(*dc.from_replicates(TABLE), **OPTIONS)


def test_the_share_is_that_under_the_true_noise(fit):
    right = dc.deconvolve(TABLE.mean(axis=1), stats.norm(scale=0.6 / 2**0.5), **OPTIONS)
    assert fit.certificate.certified
    assert fit.point_masses[0] == pytest.approx(right.point_masses[0], abs=0.03)
    assert np.mean((fit.posterior().pmf(0) > 0.5) == IS_ZERO) > 0.95


def test_unequal_numbers_of_readings():
    table = TABLE.copy()
    table[::3, 1] = np.nan
    fit = dc.deconvolve(*dc.from_replicates(table), **OPTIONS)
    assert fit.point_masses[0] == pytest.approx(IS_ZERO.mean(), abs=0.05)


def test_the_draws_and_the_bootstrap_vary_the_errors_too(fit):
    for ensemble in fit.draws(4, rng=0), fit.bootstrap(4, rng=0):
        shares = ensemble.values(lambda d: d.point_masses[0])
        assert shares.std() > 0.005
        assert np.median(shares) == pytest.approx(IS_ZERO.mean(), abs=0.1)
