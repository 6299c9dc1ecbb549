"""Cluster-robust errors, against their definition with full matrices and against Student's t."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from deconv_cvx._inference.sandwich import clustered


def of_least_squares(design, y, labels):
    inverse = np.linalg.inv(design.T @ design)
    residuals = y - design @ inverse @ design.T @ y
    moves = residuals[:, None] * design @ inverse
    return clustered(design, np.ones(len(y)), labels, moves, inverse, np.eye(len(inverse)))


@given(st.integers(0, 1000))
def test_it_is_bell_and_mccaffreys_estimator(seed):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.arange(9), rng.integers(1, 7, 9)))
    design = np.column_stack([np.ones(len(labels)), rng.normal(size=(len(labels), 2))])
    y = rng.normal(size=len(labels))
    fitting = np.linalg.pinv(design)
    left = np.eye(len(y)) - design @ fitting
    members = [labels == k for k in range(9)]
    # Each cluster's adjusted influence on the coefficients, as a linear function of y.
    maps = np.array(
        [fitting[:, m] @ linalg.inv(linalg.sqrtm(left[m][:, m]).real) @ left[m] for m in members]
    )
    grams = np.einsum("gkn,hkn->kgh", maps, maps)
    degrees = np.einsum("kgg->k", grams) ** 2 / (grams**2).sum(axis=(1, 2))
    found = of_least_squares(design, y, labels)
    assert found.matrix == pytest.approx((maps @ y).T @ (maps @ y), abs=1e-9)
    assert found.degrees == pytest.approx(degrees)


def test_even_clusters_give_students_error_of_their_means(rng):
    table = rng.normal(size=(7, 4))
    found = of_least_squares(np.ones((28, 1)), table.ravel(), np.arange(28) // 4)
    assert found.matrix.item() == pytest.approx(stats.sem(table.mean(axis=1)) ** 2)
    assert found.degrees.item() == pytest.approx(6)


def test_a_coefficient_that_one_cluster_decides_is_not_taken_as_known(rng):
    labels = np.arange(40) // 4
    design = np.column_stack([np.ones(40), labels == 0])
    found = of_least_squares(design, rng.normal(size=40), labels)
    assert found.matrix[1, 1] >= 1 / 4
