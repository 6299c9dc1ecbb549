"""Ordinary things to do with a result, which must work or get advice that fits."""

import copy
import json
import pickle

import numpy as np
import pytest
from building import few_draws
from scipy import stats

import deconv_cvx as dc

ERRORS = np.array([-0.7, -0.1, 0.2, 0.2, 0.6])


@pytest.fixture(scope="module")
def massed(y, noise):
    return dc.deconvolve(y, noise, point_masses=[0.5], solver="newton")


@pytest.mark.parametrize("truncation", [None, dc.Truncation(chance=lambda x: 1 / (1 + x**2))])
def test_a_discrete_posterior_has_a_pmf(y, truncation):
    fit = dc.deconvolve(y, dc.ErrorSample(ERRORS), truncation=truncation, solver="newton")
    errors, counts = np.unique(ERRORS[::-1], return_counts=True)
    x, posterior = (1.9 - errors).round(12), fit.posterior(1.9)
    right = counts * fit.seen.pdf(x)
    np.testing.assert_allclose(posterior.pmf(x), right / right.sum(), atol=5e-3)
    assert posterior.pmf(x).sum() == pytest.approx(1)
    assert posterior.pmf(x) @ x == pytest.approx(posterior.mean())
    assert not posterior.pmf([*(x + 1e-7), np.inf]).any()
    everywhere = fit.posterior().pmf(y - errors[:, None])
    np.testing.assert_allclose(everywhere.sum(axis=0), 1)


def test_an_adjusted_discrete_posterior_has_one_too(y):
    result = dc.adjust(y + 1000, dc.ErrorSample(ERRORS), {"z": np.arange(150)}, solver="newton")
    everywhere = result.posterior().pmf(y + 1000 - np.unique(ERRORS)[:, None])
    np.testing.assert_allclose(everywhere.sum(axis=0), 1)


def test_an_atom_that_meets_a_point_mass_takes_all(massed):
    """That y has a chance, and any other way of getting it has only a density."""
    met, missed = (massed.posterior(y, noise=dc.ErrorSample(ERRORS)) for y in (0.7, 0.8))
    assert met.pmf(0.7 - np.unique(ERRORS)).sum() == pytest.approx(1)
    assert [met.pmf(0.5), met.mean(), met.std(), met.cdf(0.5), *met.interval()] == pytest.approx(
        [1, 0.5, 0, 1, 0.5, 0.5], abs=1e-7
    )
    assert missed.pmf(0.5) == 0
    assert missed.pmf(0.8 - np.unique(ERRORS)).sum() == pytest.approx(1)


def test_mappings_are_read_only_and_can_be_stored(massed):
    for mapping in massed.point_masses, dc.Conditional(stats.t.freeze, scale=2).columns:
        assert pickle.loads(pickle.dumps(mapping)) == copy.deepcopy(mapping) == mapping
        for change in lambda m: m.update(a=1), lambda m: m.__setitem__(0, 1), lambda m: m.clear():
            with pytest.raises(TypeError, match="read-only"):
                change(mapping)
    assert json.loads(json.dumps(massed.point_masses)) == {"0.5": massed.point_masses[0.5]}


def test_a_posterior_gives_several_intervals(fit):
    one, rows, levels = fit.posterior(1.0), fit.posterior([1.0, 2, 3]), np.array([0.5, 0.9])
    np.testing.assert_allclose(np.transpose(one.interval(levels)), list(map(one.interval, levels)))
    grid = np.swapaxes(rows.interval(levels[:, None]), 0, 1)
    np.testing.assert_allclose(grid, list(map(rows.interval, levels)))
    with pytest.raises(ValueError, match=r"confidence\[:, None\]"):
        rows.interval(levels)


@pytest.mark.parametrize(
    ("noise", "advice"),
    [
        (dc.Binomial(np.arange(10, 40)), r"Binomial\(trials\)"),
        (dc.Poisson(np.arange(10, 40)), r"Poisson\(exposure\)"),
        (dc.StandardErrors(np.geomspace(0.1, 2, 30), 5), "StandardErrors"),
        (dc.Conditional(stats.norm.freeze, scale=np.linspace(1, 2, 30)), r"law, scale="),
    ],
)
def test_advice_on_new_rows_names_the_fitted_noise(noise, advice):
    fit = dc.deconvolve(np.arange(30) % 7, noise, solver="newton")
    with pytest.raises(ValueError, match=advice):
        fit.posterior(3)


def test_too_many_of_an_option_gets_advice_to_give_fewer(y, noise):
    with pytest.raises(ValueError, match=r"point_masses has 101 .*; give fewer\.$"):
        dc.deconvolve(y, noise, point_masses=np.arange(101))
    with pytest.raises(ValueError, match=r"give fewer\.$"):
        dc.Penalty(np.arange(10_001), np.ones(10_002))


@few_draws
def test_a_random_state_serves_wherever_an_rng_does(fit, y, noise):
    for draw in (
        lambda rng: fit.rvs(2, random_state=rng),
        lambda rng: fit.posterior(1.0).rvs(2, rng=rng),
        lambda rng: fit.bootstrap(2, rng=rng).cdf(2),
        lambda rng: dc.paper.fit(y[:45], noise, lam=1.0, shrink=False, rng=rng).pdf(2),
        lambda rng: dc.study.SCENARIOS[0].sample(rng=rng)[0],
    ):
        state = np.random.RandomState(0)
        first, second = draw(state), draw(state)
        np.testing.assert_array_equal(first, draw(np.random.RandomState(0)))
        assert not np.array_equal(first, second)
