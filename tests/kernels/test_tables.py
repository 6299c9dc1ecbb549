"""Tabulated kernels and ranges of counts, against the functions themselves."""

from itertools import pairwise

import numpy as np
import oracles
import pytest
from scipy import special, stats

from deconv_cvx._kernels.base import Region
from deconv_cvx._kernels.counts import BinomialKernel, CountRangeKernel, PoissonKernel
from deconv_cvx._kernels.sampling import LIKELIHOODS, PROBABILITIES, tabulated
from deconv_cvx._kernels.tabulated import Source, TabulatedKernel, Tabulation

EDGES = np.array([0, 0.07, 0.25, 0.32, 0.55, 0.9, 1])
FUNCTIONS = {
    "bell": lambda x: np.exp(-(((x - 0.3) / 0.02) ** 2)),
    "two bells": lambda x: np.exp(-(((x - 0.3) / 0.01) ** 2)) + np.exp(-(((x - 0.8) / 0.01) ** 2)),
    "kink": lambda x: np.exp(-9 * np.abs(x - 0.3)),
    "jump": lambda x: (x > 0.3) * (2 - x),
    "jump beside a break": lambda x: (x > 0.5 - 1e-9) + 0.5,
    "root": np.sqrt,
    "rise": lambda x: special.expit(40 * (x - 0.8)),
}


def table_of(function, accuracy):
    with np.errstate(divide="ignore"):
        table = tabulated(
            Source("f", lambda _, x: np.log(function(x))), np.array([[0, 0.5, 1]]), accuracy
        )
    return TabulatedKernel.of(table, discrete=False), function


def counted(kind, low, high):
    law = (
        (lambda x: stats.binom(40, x))
        if kind is BinomialKernel
        else lambda x: stats.poisson(40 * x)
    )
    columns = np.array([[low], [high], [40], [1]], dtype=float)
    rows = CountRangeKernel(
        kind=kind, **dict(zip(["low", "high", "size", "weight"], columns, strict=True))
    )
    return rows, lambda x: law(x).cdf(high) - law(x).cdf(low)


STEPS = np.array([0, 0.25, 0.3, 0.8, 1]), np.array([[0.1, 0.7, 0, 0.2]])
CASES = {
    **{
        f"{k}, {a.nodes}": table_of(f, a)
        for k, f in FUNCTIONS.items()
        for a in (LIKELIHOODS, PROBABILITIES)
    },
    **{
        f"{kind.__name__} {ends}": counted(kind, *ends)
        for kind in (BinomialKernel, PoissonKernel)
        for ends in [(-np.inf, 7), (0, np.inf), (5.5, 20), (-1, np.inf), (30, 40)]
    },
    "steps": (
        TabulatedKernel.of(Tabulation.of_steps(*STEPS), discrete=True),
        lambda x: STEPS[1][0, np.searchsorted(STEPS[0][1:-1], x, "right")],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_moments_are_within_their_stated_error_and_bounds_hold(name):
    rows, function = CASES[name]
    error = rows.error(Region((0, 1), (), (0, 1), 0.4, 0.2))
    moments, variation = rows.moments(EDGES[:, None])[..., 0], rows.variation(EDGES[:, None])[:, 0]
    heights = rows.envelope(EDGES[:-1, None], EDGES[1:, None])[0][:, 0]
    assert error.size(1, 1, 0) < 1e-8
    for j, (low, high) in enumerate(pairwise(EDGES)):
        x, w = oracles.graded([], [0, 0.3, 0.5 - 1e-9, 0.8], low, high)
        values, u = function(x), (x - low) / (high - low)
        right = (w * values) @ u[:, None] ** np.arange(4)
        allowed = error.relative * moments[0, j] + error.height * (high - low) + error.mass
        assert (np.abs(moments[:, j] - right) <= allowed + 1e-14).all()
        assert variation[j] >= np.abs(np.diff(values)).sum() - 1e-9
        assert heights[j] >= values.max() - 1e-9
    x = np.linspace(0.013, 0.993, 50)
    np.testing.assert_allclose(rows.at(x[:, None])[:, 0], function(x), atol=1e-9)


@pytest.mark.parametrize("value", [0.0, 0.25, 1.0, 3.0])
def test_a_point_mass_on_a_jump_takes_the_functions_own_value(value):
    def logs(_, x):
        with np.errstate(divide="ignore"):
            return np.log(np.where(x == 0.3, value, 1 + (x > 0.3)))

    table = tabulated(Source("f", logs, (0.3,)), np.array([[0, 0.3, 1]]), LIKELIHOODS)
    rows = TabulatedKernel.of(table, discrete=False)
    assert rows.at(np.array([[0.29], [0.3], [0.31]]))[:, 0] == pytest.approx([1, value, 2])
    assert rows.envelope(np.array(0.2), np.array(0.4))[0] >= value
