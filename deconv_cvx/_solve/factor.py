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
from scipy.linalg import blas, lapack

from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Problem, Tile
from deconv_cvx._types import Floats

Solve = Callable[[Floats], Floats]
# Rounding can cost the matrix its definiteness near the optimum; these inflate its diagonal.
_RIDGES = (0, 1e-14, 1e-11, 1e-8)
_BLOCK = 256
_MOST_STORED = 50_000_000
_MARGIN = 256


class NormalMatrix:
    def __init__(self, problem: Problem, positivity: Positivity) -> None:
        self._likelihood = problem.likelihood
        self._tiles = [tile for tile in problem.likelihood.tiles if tile.entries.size]
        self._size = size = problem.basis.splines
        self._band = band = min(max(self._likelihood.bandwidth, 3), size - 1)
        self._constraints = positivity.diagonals
        self._penalty = 2 * problem.lam * problem.basis.bending[:size]

        # The last column that each is coupled to.
        reach = np.arange(size) + 4
        for tile in self._tiles:
            np.maximum(reach[tile.columns], tile.columns.stop, out=reach[tile.columns])
        reach = np.maximum.accumulate(reach).clip(0, size)
        # Wide blocks repay the copying of a wide front.
        self._blocks, start = [], 0
        while start < size:
            own = min(max(64, (reach[start] - start) // 3), size - start)
            self._blocks.append((start, own, reach[start + own - 1] - start))
            start += own

        # Measured costs, in flops of a dense product. Woodbury needs a definite penalty.
        rows, definite = len(problem.weights), not all(problem.basis.mesh.domain.free)
        costs = (
            4 * size * band**2 + 100 * size * band if size * band < _MOST_STORED else np.inf,
            size**3 / 2 + 100 * size**2,
            1.5 * size * rows * (rows + 400) if definite and size * rows < _MOST_STORED else np.inf,
            sum((own + 100.0) * (front + 150) ** 2 for _, own, front in self._blocks),
        )
        self.method, self.cost = int(np.argmin(costs)), float(np.min(costs))

    def factor(self, a: Floats, g: Floats) -> Solve:
        """Return a function that solves systems with the matrix."""
        method = (self._banded, self._dense, self._low_rank, self._frontal)[self.method]
        constraints = self._constraints(g)
        solve = method(np.sqrt(a), self._penalty + constraints[: self._size])
        if not self._likelihood.border.size:
            return solve
        return self._bordered(solve, a, constraints[self._size :, 0])

    def _bordered(self, solve: Solve, a: Floats, diagonal: Floats) -> Solve:
        """Bring in the columns of the point masses, by their Schur complement."""
        size = self._size
        columns = np.array([self._likelihood.adjoint(a * k) for k in self._likelihood.border.T]).T
        reduced = solve(columns[:size])
        schur = columns[size:] + np.diag(diagonal) - columns[:size].T @ reduced

        sizes = np.sqrt(columns[size:].diagonal() + diagonal)
        # Masses that no row tells apart make it singular.
        values, vectors = np.linalg.eigh(schur / np.outer(sizes, sizes))
        vectors /= sizes[:, None] * np.sqrt(np.maximum(values, _RIDGES[1]))

        def bordered(right: Floats) -> Floats:
            last = vectors @ (vectors.T @ (right[size:] - reduced.T @ right[:size]))
            return np.concatenate([solve(right[:size]) - reduced @ last, last])

        return bordered

    def _add_rows(self, square: Floats, root: Floats) -> None:
        """Add to the upper triangle, which is LAPACK's lower one."""
        for tile in self._tiles:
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

    def _frontal(self, root: Floats, diagonals: Floats) -> Solve:
        """Cholesky by blocks of columns, for a band that is wide only in places."""
        tiles = sorted(self._tiles, key=lambda tile: -tile.columns.start)
        front, panels = np.zeros((0, 0)), []
        for start, own, size in self._blocks:
            rest, front = front, np.zeros((size, size), order="F")
            front[: len(rest), : len(rest)] = rest
            for k in range(min(4, size)):
                column = np.arange(min(own, size - k))
                front[column + k, column] += diagonals[start + column, k]
            while tiles and tiles[-1].columns.start < start + own:
                tile = tiles.pop()
                span = slice(tile.columns.start - start, tile.columns.stop - start)
                front[span, span] += blas.dsyrk(
                    1, (tile.entries * root[tile.rows, None]).T, lower=1
                )
            upper = np.ascontiguousarray(front[:own, :own].T)
            corner = _cholesky(lapack.dpotrf, upper, upper.ravel()[:: own + 1])
            below = blas.dtrsm(1, corner, front[own:, :own], side=1, lower=1, trans_a=1)
            below[np.abs(below) < 1e-60] = 0
            front = blas.dsyrk(-1, below, 1, front[own:, own:], lower=1) if size > own else front
            panels.append(
                (slice(start, start + own), slice(start + own, start + size), corner, below)
            )

        def solve(right: Floats) -> Floats:
            x = right.copy()
            for own, later, corner, below in panels:
                x[own] = lapack.dtrtrs(corner, x[own], lower=1)[0]
                x[later] -= below @ x[own]
            for own, later, corner, below in reversed(panels):
                x[own] = lapack.dtrtrs(corner, x[own] - below.T @ x[later], lower=1, trans=1)[0]
            return x

        return solve

    def _low_rank(self, root: Floats, diagonals: Floats) -> Solve:
        """Woodbury's identity, for far fewer rows than coefficients."""
        cholesky = _cholesky(lapack.dpbtrf, diagonals, diagonals[:, 0])
        w = np.zeros((self._size, len(root)), order="F")
        for tile in self._tiles:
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
