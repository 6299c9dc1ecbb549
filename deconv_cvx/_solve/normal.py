"""Factor the matrix 2λ DᵀD + Gᵀ diag(g) G + Aᵀ diag(a) A of a Newton step.

The first two terms have three diagonals on each side. The shape of A decides the method.

numpy and scipy each bring their own BLAS. When calls alternate between the two, their idle threads
fight for the cores, so the large products here all go through scipy's.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from scipy.linalg import blas, lapack

from deconv_cvx._model.likelihood import Tile
from deconv_cvx._model.problem import Problem
from deconv_cvx._types import Floats

Solve = Callable[[Floats], Floats]
_PAIRS = np.triu_indices(4)
# Rounding can cost the matrix its definiteness near the optimum; these inflate its diagonal.
_RIDGES = (0, 1e-14, 1e-11, 1e-8)
_BLOCK = 256
_MARGIN = 256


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
        """Add to the upper triangle, which is LAPACK's lower one."""
        for tile in self._likelihood.tiles:
            weighted = tile.entries * root[tile.rows, None]
            square[tile.columns, tile.columns] += blas.dsyrk(1, weighted.T, lower=1).T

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
        w = np.zeros((self._size, len(root)), order="F")
        for tile in self._likelihood.tiles:
            _forward(cholesky, tile, root[tile.rows], w[:, tile.rows])
        inner = np.eye(len(root))
        for start in range(0, self._size, _BLOCK):  # most of w is zero
            block = w[start : start + _BLOCK]
            if len(used := np.flatnonzero(block.any(axis=0))):
                span = slice(used[0], used[-1] + 1)
                inner[span, span] += blas.dsyrk(1, block[:, span], trans=1, lower=1).T
        small = _cholesky(lapack.dpotrf, inner, inner.ravel()[:: len(root) + 1])

        def invert(right: Floats) -> Floats:
            return right - _times(w, lapack.dpotrs(small, _times(w, right, 1), lower=1)[0])

        def solve(right: Floats) -> Floats:
            half = lapack.dtbtrs(cholesky, right, uplo="L")[0]
            x = invert(half)
            x += invert(half - x - _times(w, _times(w, x, 1)))  # win back cancelled digits
            return lapack.dtbtrs(cholesky, x, uplo="L", trans="T")[0]

        return solve


def _forward(cholesky: Floats, tile: Tile, root: Floats, out: Floats) -> None:
    """Solve for the tile's weighted rows, only as far as the solution takes to die away."""
    start, size, margin = tile.columns.start, len(out), _MARGIN
    while True:
        stop = min(tile.columns.stop + margin, size)
        right = np.zeros((stop - start, len(root)), order="F")
        right[: tile.entries.shape[1]] = tile.entries.T * root
        part = lapack.dtbtrs(cholesky[:, start:stop], right, uplo="L", overwrite_b=1)[0]
        if stop == size or np.abs(part[-3:]).max() < 1e-20:
            break
        margin *= 4
    part[np.abs(part) < 1e-100] = 0  # subnormal numbers would slow the products a hundredfold
    out[start:stop] = part


def _times(matrix: Floats, right: Floats, transposed: int = 0) -> Floats:
    if right.ndim == 1:
        return blas.dgemv(1, matrix, right, trans=transposed)
    return blas.dgemm(1, matrix, right, trans_a=transposed)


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
