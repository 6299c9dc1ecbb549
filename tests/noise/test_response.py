"""A detector's matrix, against sums of the fit's own cdf and against binned data."""

import pickle

import numpy as np
import oracles
import pytest
from scipy import sparse, stats

import deconv_cvx as dc
from deconv_cvx._noise import response

EDGES, TRUTH = np.linspace(0, 10, 41), stats.gamma(5, scale=0.7)
MIDDLES = EDGES[1:] / 2 + EDGES[:-1] / 2
MATRIX = np.diff(stats.norm.cdf(EDGES[::2, None], MIDDLES, 0.6), axis=0) * (
    1 - np.exp(-MIDDLES / 3)
)
BINS = np.arange(len(MATRIX))


@pytest.mark.parametrize("penalty", ["uniform", "adaptive"])
def test_it_unfolds_the_blur_and_the_efficiency(rng, penalty):
    expected = MATRIX @ np.diff(TRUTH.cdf(EDGES))
    counts = rng.poisson(20_000 * expected)
    fit = dc.deconvolve(BINS, dc.Response(MATRIX, EDGES), weights=counts, penalty=penalty)
    chances = MATRIX @ np.diff(fit.cdf(EDGES))
    assert fit.certificate.certified
    assert fit.log_likelihood == pytest.approx(counts @ np.log(chances / chances.sum()), abs=1e-4)
    assert fit.share_seen == pytest.approx(chances.sum())
    assert fit.share_seen == pytest.approx(expected.sum(), rel=0.02)
    np.testing.assert_allclose(fit.observed_pdf(BINS), chances / chances.sum(), atol=1e-9)
    assert oracles.distance(fit, TRUTH) < 0.025
    copy = pickle.loads(pickle.dumps(fit))
    assert (np.diff(copy.posterior().mean()) > 0).all()
    assert copy.plot().lines


def test_the_identity_is_a_histogram(rng):
    counts, edges = np.histogram(TRUTH.rvs(500, rng), 12)
    options = {"weights": counts, "lam": 30.0, "support": edges[[0, -1]], "boundary": "free"}
    fit = dc.deconvolve(np.arange(12), dc.Response(sparse.eye(12), edges), **options)
    same = dc.deconvolve(dc.Intervals(edges[:-1], edges[1:]), stats.norm(scale=0), **options)
    assert (fit.objective, fit.share_seen) == pytest.approx((same.objective, 1), abs=1e-3)


@pytest.mark.parametrize(
    ("matrix", "edges", "message"),
    [
        (MATRIX.T, EDGES, "transposed"),
        ([[0.9, 0.1], [0.6, 0.4]], [0, 1, 2], "transposed"),
        (MATRIX * 1000, EDGES, "raw counts"),
        (-MATRIX, EDGES, "negative"),
        (MATRIX * 0, EDGES, "all zeros"),
        (MATRIX, EDGES[1:], "39 bins"),
        (MATRIX, EDGES[::-1], "does not rise"),
    ],
)
def test_a_wrong_matrix_is_recognised(matrix, edges, message):
    with pytest.raises(ValueError, match=message):
        dc.Response(matrix, edges)


def test_other_refusals(monkeypatch):
    with pytest.raises(ValueError, match=r"not the number.*weights=counts"):
        dc.deconvolve([3, 120, 45], dc.Response(MATRIX, EDGES))
    with pytest.raises(ValueError, match=r"impossible.*row 1"):
        dc.deconvolve([0, 1, 2], dc.Response([[1, 0], [0, 0], [0, 1]], [0, 1, 2]))
    monkeypatch.setattr(response, "MAX_RESPONSE_ENTRIES", 100)
    with pytest.raises(ValueError, match="limit of 100"):
        dc.Response(MATRIX, EDGES)
