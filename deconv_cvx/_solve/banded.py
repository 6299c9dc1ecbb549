"""The banded matrix 2λ DᵀD + Aᵀ diag(a) A + Gᵀ diag(g) G of a Newton step."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from scipy.linalg import lapack

from deconv_cvx._model.problem import Problem
from deconv_cvx._types import Floats

_PAIRS = np.triu_indices(4)
# Rounding can cost the matrix its definiteness near the optimum; these inflate its diagonal.
_RIDGES = (0, 1e-14, 1e-11, 1e-8)


class NormalMatrix:
    def __init__(self, problem: Problem, constraints: sparse.csr_array) -> None:
        self._likelihood = problem.likelihood
        self._size = problem.basis.size
        self._band = min(max(self._likelihood.bandwidth, 3), self._size - 1)
        self._constraints = _gram(constraints)
        self._penalty = _gram(problem.curvature)(
            np.full(problem.curvature.shape[0], 2 * problem.lam)
        )

    def factor(self, a: Floats, g: Floats) -> Callable[[Floats], Floats]:
        """Return a function that solves systems with the matrix."""
        size, band = self._size, self._band
        # Row j holds column j of the band, so a skewed view of it is the square matrix.
        stored = np.zeros((size, 2 * band + 1))
        step = stored.itemsize
        square = as_strided(stored.ravel()[band:], (size, size), (2 * band * step, step))
        root = np.sqrt(a)
        for tile in self._likelihood.tiles:
            weighted = tile.entries * root[tile.rows, None]
            square[tile.columns, tile.columns] += weighted.T @ weighted
        lower = stored[:, band:]
        lower[:, :4] += (self._penalty + self._constraints(g))[:, : band + 1]
        for ridge in _RIDGES:
            lower[:, 0] *= 1 + ridge
            cholesky, failed = lapack.dpbtrf(lower.T, lower=1)
            if not failed:
                return lambda right: lapack.dpbtrs(cholesky, right, lower=1)[0]
        raise np.linalg.LinAlgError("the Newton matrix is not positive definite")


def _gram(matrix: sparse.csr_array) -> Callable[[Floats], Floats]:
    """For rows within four adjacent columns: the map from w to the diagonals of Mᵀ diag(w) M."""
    count, size = matrix.shape
    row = np.repeat(np.arange(count), np.diff(matrix.indptr))
    first = matrix.indices[matrix.indptr[:-1]]
    local = np.zeros((count, 4))
    local[row, matrix.indices - first[row]] = matrix.data
    i, j = _PAIRS
    slots = np.minimum(first[:, None] + i, size - 1) * 4 + j - i
    parts = ((local[:, i] * local[:, j]).ravel(), slots.ravel(), np.arange(count + 1) * len(i))
    products = sparse.csc_array(parts, shape=(4 * size, count))
    return lambda weights: (products @ weights).reshape(size, 4)
