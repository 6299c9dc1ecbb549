"""Factor the matrix 2λ DᵀD + Gᵀ diag(g) G + Aᵀ diag(a) A of a Newton step.

The first two terms have three diagonals on each side. The shape of A decides the method.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from scipy.linalg import lapack

from deconv_cvx._model.problem import Problem
from deconv_cvx._types import Floats

Solve = Callable[[Floats], Floats]
_PAIRS = np.triu_indices(4)
# Rounding can cost the matrix its definiteness near the optimum; these inflate its diagonal.
_RIDGES = (0, 1e-14, 1e-11, 1e-8)


class NormalMatrix:
    def __init__(self, problem: Problem, constraints: sparse.csr_array) -> None:
        self._likelihood = problem.likelihood
        self._size = size = problem.basis.size
        self._band = band = min(max(self._likelihood.bandwidth, 3), size - 1)
        self._constraints = _gram(constraints)
        curvature = problem.curvature
        self._penalty = _gram(curvature)(np.full(curvature.shape[0], 2 * problem.lam))

        # Measured costs, in flops of a dense product. Woodbury needs a definite penalty.
        rows, definite = len(problem.weights), not all(problem.basis.mesh.domain.free)
        costs = (
            4 * size * band**2 + 100 * size * band,
            size**3 / 2 + 100 * size**2,
            1.5 * size * rows * (rows + 400) if definite else np.inf,
        )
        self.method = int(np.argmin(costs))

    def factor(self, a: Floats, g: Floats) -> Solve:
        """Return a function that solves systems with the matrix."""
        method = (self._banded, self._dense, self._low_rank)[self.method]
        return method(np.sqrt(a), self._penalty + self._constraints(g))

    def _add_rows(self, square: Floats, root: Floats) -> None:
        for tile in self._likelihood.tiles:
            weighted = tile.entries * root[tile.rows, None]
            square[tile.columns, tile.columns] += weighted.T @ weighted

    def _banded(self, root: Floats, diagonals: Floats) -> Solve:
        size, band = self._size, self._band
        # Row j holds column j of the band, so a skewed view of it is the square matrix.
        stored = np.zeros((size, 2 * band + 1))
        step = stored.itemsize
        self._add_rows(
            as_strided(stored.ravel()[band:], (size, size), (2 * band * step, step)), root
        )
        lower = stored[:, band:]
        lower[:, :4] += diagonals[:, : band + 1]
        cholesky = _cholesky(lapack.dpbtrf, lower, lower[:, 0])
        return lambda right: lapack.dpbtrs(cholesky, right, lower=1)[0]

    def _dense(self, root: Floats, diagonals: Floats) -> Solve:
        size = self._size
        square = np.zeros((size, size))
        self._add_rows(square, root)
        for k in range(min(4, size)):
            square.ravel()[k :: size + 1][: size - k] += diagonals[: size - k, k]
        cholesky = _cholesky(partial(lapack.dpotrf, clean=0), square, square.ravel()[:: size + 1])
        return lambda right: lapack.dpotrs(cholesky, right, lower=1)[0]

    def _low_rank(self, root: Floats, diagonals: Floats) -> Solve:
        """Woodbury's identity, for far fewer rows than coefficients."""
        cholesky = _cholesky(lapack.dpbtrf, diagonals, diagonals[:, 0])
        w = lapack.dtbtrs(cholesky, self._rows.T * root, uplo="L", overwrite_b=1)[0]
        w[np.abs(w) < 1e-100] = 0  # subnormal numbers would slow the product a hundredfold
        inner = w.T @ w + np.eye(len(root))
        small = _cholesky(lapack.dpotrf, inner, inner.ravel()[:: len(root) + 1])

        def invert(right: Floats) -> Floats:
            return right - w @ lapack.dpotrs(small, w.T @ right, lower=1)[0]

        def solve(right: Floats) -> Floats:
            half = lapack.dtbtrs(cholesky, right, uplo="L")[0]
            x = invert(half)
            x += invert(half - x - w @ (w.T @ x))  # win back the digits that the identity cancels
            return lapack.dtbtrs(cholesky, x, uplo="L", trans="T")[0]

        return solve

    @cached_property
    def _rows(self) -> Floats:
        return self._likelihood.dense()


def _cholesky(routine: Any, matrix: Floats, diagonal: Floats) -> Floats:
    """`diagonal` is a view of the matrix's."""
    for ridge in _RIDGES:
        diagonal *= 1 + ridge
        factor, failed = routine(matrix.T, lower=1)
        if not failed:
            return factor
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
