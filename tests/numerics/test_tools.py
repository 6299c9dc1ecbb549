"""Pools, piecewise polynomials, bisection and the damped step, against plain twins."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import PPoly

from deconv_cvx._numerics.iteration import bisect, damped_step
from deconv_cvx._numerics.ordering import order_by
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.pooling import Pools, robust_spread

SEEDS = st.integers(0, 10**6)


@given(seed=SEEDS, size=st.integers(1, 60))
def test_pools_are_those_of_a_dictionary(seed, size):
    rng = np.random.default_rng(seed)
    first, second = rng.choice([-np.inf, 0, 0.1, 3], size), rng.integers(0, 2, size)
    weights, values = rng.uniform(0.1, 2, size), rng.normal(size=size)
    groups = {}
    for row, key in enumerate(zip(second, first, strict=True)):
        groups.setdefault(key, []).append(row)
    expected = [sorted(groups[key], key=values.__getitem__) for key in sorted(groups)]
    pools = Pools([first, 7.0, second], weights, within=values)
    assert [rows.tolist() for rows in pools.members()] == expected
    for k, rows in enumerate(expected):
        middle = np.quantile(values[rows], 0.5, weights=weights[rows], method="inverted_cdf")
        assert (pools.kind[rows] == k).all()
        assert pools.totals[k] == pytest.approx(weights[rows].sum())
        assert pools.means(values)[k] == pytest.approx(np.average(values[rows], 0, weights[rows]))
        assert pools.means(first)[k] == first[rows[0]]
        assert values[pools.middles[k]] == middle


def test_strata_keep_the_weight_and_its_quantiles(rng):
    weights = rng.uniform(0, 2, 5000)
    strata = Pools.strata(50, weights)
    shares = weights.cumsum()[strata.middles] / weights.sum()
    assert strata.totals.sum() == pytest.approx(weights.sum())
    np.testing.assert_allclose(shares, (np.arange(50) + 0.5) / 50, atol=1e-3)


def test_the_spread_is_a_normals_sd_whatever_lies_far_away():
    def two_modes(share):
        return stats.norm.ppf((2 * share % 1).clip(1e-9)) + 100 * (share >= 0.5)

    assert robust_spread(stats.norm(scale=3).ppf, 1e6, reserve=2) == pytest.approx(3, rel=1e-3)
    assert 2 < robust_spread(two_modes, 50, reserve=2) < 6


@given(seed=SEEDS, degree=st.integers(0, 6))
def test_a_piecewise_polynomial_is_scipys(seed, degree):
    rng = np.random.default_rng(seed)
    breaks, terms = rng.uniform(0.1, 2, 6).cumsum(), rng.uniform(0.1, 1, (degree + 1, 5))
    ours, x = Piecewise.between(breaks, terms), rng.uniform(breaks[0], breaks[-1], 9)
    theirs = PPoly((terms / np.diff(breaks) ** np.arange(degree + 1)[:, None])[::-1], breaks)
    whole, finer = theirs.antiderivative(), ours.on(np.union1d(breaks, [-1, *x, 20]))
    for order in range(3):
        np.testing.assert_allclose(ours(x, order), theirs(x, order), atol=1e-9)
    np.testing.assert_allclose(ours.tails(x), [whole(x), whole(breaks[-1]) - whole(x)], atol=1e-9)
    np.testing.assert_allclose(finer(x - 1e-6), theirs(x - 1e-6), atol=1e-9)
    assert finer.total() == pytest.approx(whole(breaks[-1]))
    cell = ours.locate(x)[0]
    masses = ours.moments(cell, x, breaks[cell] - x, 1)[0]
    np.testing.assert_allclose(masses, whole(x) - whole(breaks[cell]), atol=1e-9)


def test_bisection_tiles_the_range_and_closes_on_a_jump():
    def examine(cells, _):
        split = (cells[0] < np.pi) & (cells[1] > np.pi)
        return cells + np.array([[0], [0], [1]]), np.ones_like(split), split

    low, high, depth = bisect(examine, np.array([[0.0, 4], [4, 5], [0, 0]]), 30)
    assert (low[0], high[-1], *low[1:]) == (0, 5, *high[:-1])
    assert depth.max() == 31
    assert (high - low)[high.searchsorted(np.pi)] == 4 / 2**30


def test_damping_tames_a_newton_step_that_would_diverge():
    def objective(x):
        return -float(np.hypot(1, x[0]))

    x = np.array([3.0])
    for _ in range(12):
        gradient, step = -x / np.hypot(1, x), -x * (1 + x**2)
        x = (damped_step(objective, x, objective(x), step, gradient @ step) or [x])[0]
    assert abs(x[0]) < 1e-6
    assert damped_step(objective, x, objective(x), np.ones(1), 1.0) is None


@given(st.integers(0, 10**6), st.lists(st.sampled_from("fwtbn"), min_size=1, max_size=4))
def test_many_rows_are_ordered_as_lexsort_orders_them(seed, kinds):
    rng, n = np.random.default_rng(seed), 3000
    columns = {
        "f": lambda: rng.normal(size=n),
        "w": lambda: rng.integers(-5, 60, n).astype(float),
        "t": lambda: rng.normal(size=n).round(1),
        "b": lambda: rng.random(n) < 0.5,
        "n": lambda: rng.choice([0, 1, 1e6, np.inf, -np.inf, np.nan], n),
    }
    keys = [columns[kind]() for kind in kinds]
    assert (order_by(keys) == np.lexsort(keys)).all()
