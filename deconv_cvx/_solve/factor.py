"""Factor the matrix 2λ DᵀD + Gᵀ diag(g) G + Aᵀ diag(a) A of a Newton step.

The first two terms have three diagonals on each side. The shape of A decides the method.

numpy and scipy each bring their own BLAS. When calls alternate between the two, their idle threads
fight for the cores, so the large products here all go through scipy's.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from deconv_cvx._model.positivity import Positivity
from deconv_cvx._model.problem import Problem, Tile
from deconv_cvx._types import Floats, Indices

Solve = Callable[[Floats], Floats]
# Rounding can cost the matrix its definiteness near the optimum; these inflate its diagonal.
_RIDGES = (0, 1e-14, 1e-11, 1e-8)
# Columns are eliminated at least so many at a time.
_BLOCK = 64
# A tile stays as its rows if it is this many times wider than tall. The cheaper plan is taken.
_FLATNESS = (np.inf, 2)
# Its own columns, the later ones that they meet, and the tiles that reach it as rows.
_Block = tuple[slice, slice, list[Tile]]


class NormalMatrix:
    def __init__(self, problem: Problem, positivity: Positivity) -> None:
        self._likelihood = problem.likelihood
        self._tiles = [tile for tile in problem.likelihood.tiles if tile.entries.size]
        self._size = size = problem.basis.splines
        self._constraints = positivity.diagonals
        self._penalty = 2 * problem.lam * problem.basis.bending[:size]
        # Measured costs, in flops of a dense product.
        plans = [self.plan(flatness) for flatness in _FLATNESS if size > 3 * _BLOCK]
        dense_cost = size**3 / 2 + 100 * size**2
        dense = dense_cost, list[Tile](), list[_Block]()
        _, self.tall, self.blocks = min([dense, *plans], key=lambda plan: plan[0])

    def plan(self, flatness: float) -> tuple[float, list[Tile], list[_Block]]:
        """A cost and a plan, in which tiles so many times wider than tall stay as their rows."""
        size = self._size
        reach = np.arange(self._size) + 4
        tall = []
        flat = []
        for tile in self._tiles:
            if tile.entries.shape[1] > flatness * len(tile.entries):
                flat.append(tile)
            else:
                tall.append(tile)
                np.maximum(reach[tile.columns], tile.columns.stop, out=reach[tile.columns])
        reach = np.maximum.accumulate(reach).clip(0, size)  # the last column that each meets
        spans = np.array([[t.columns.start, t.columns.stop] for t in flat]).reshape(-1, 2).T
        cost, blocks, start = 0.0, [], 0
        while start < size:
            # Wide blocks repay the copying of a wide front.
            stop = min(start + max(_BLOCK, (reach[start] - start) // 3), size)
            met = [flat[k] for k in np.flatnonzero((spans[0] < stop) & (spans[1] > start))]
            blocks.append((slice(start, stop), slice(stop, reach[stop - 1]), met))
            flat_rows = sum(len(tile.entries) for tile in met)
            front = reach[stop - 1] - start + 1.5 * flat_rows
            cost = cost + (stop - start + 100) * (front + 150) ** 2
            start = stop
        return cost, tall, blocks

    def factor(self, a: Floats, g: Floats) -> Solve:
        """Return a function that solves systems with the matrix."""
        constraints = self._constraints(g)
        diagonals = self._penalty + constraints[: self._size]
        border = constraints[self._size :, 0]
        method = self._frontal if self.blocks else self._dense
        for ridge in _RIDGES:
            with suppress(np.linalg.LinAlgError):
                solve = method(np.sqrt(a), diagonals * [1 + ridge, 1, 1, 1], ridge)
                return self._bordered(solve, a, border) if len(border) else solve
        raise np.linalg.LinAlgError("no ridge makes the Newton matrix positive definite")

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

    def _dense(self, root: Floats, diagonals: Floats, ridge: float) -> Solve:
        size = self._size
        square = np.zeros((size, size))
        for tile in self._tiles:  # to the upper triangle, which is LAPACK's lower one
            weighted = tile.entries * root[tile.rows, None]
            # On the whole matrix BLAS works in place, which saves two copies.
            lower = square.T[tile.columns, tile.columns]
            lower[:] = blas.dsyrk(1, weighted.T, 1, lower, lower=1, overwrite_c=1)
        for k in range(min(4, size)):
            square.ravel()[k :: size + 1][: size - k] += diagonals[: size - k, k]
        cholesky = _cholesky(square, ridge)
        return lambda right: lapack.dpotrs(cholesky, right, lower=1)[0]

    def _frontal(self, root: Floats, diagonals: Floats, ridge: float) -> Solve:
        """Cholesky by blocks of columns, for a band that is wide only in places or for few rows.

        What is left to factor is E F Eᵀ, for a small front F. E has a unit column for each of the
        next coefficients, and a column for each weighted row of a flat tile, however wide.
        """
        tall = sorted(self.tall, key=lambda tile: -tile.columns.start)
        panels = list[Any]()
        front: Floats = np.zeros((0, 0))
        rows: Indices = np.arange(0)
        tiles = self._likelihood.tiles
        reached = np.repeat([t.columns.stop for t in tiles], [len(t.entries) for t in tiles])
        for own, later, flat in self.blocks:
            count, size, before = own.stop - own.start, later.stop - own.start, rows
            rows, entries = _rows_within(flat, own, root)
            # Rows that go on keep their part of the front, and new ones start from the identity.
            kept = reached[before] > own.start
            rest = front
            held = len(front) - len(before)
            front = np.zeros((size + len(rows),) * 2, order="F")
            front[:held, :held] = rest[:held, :held]
            if len(rows):
                np.fill_diagonal(front[size:, size:], 1)
                source = held + np.flatnonzero(kept)
                target = size + rows.searchsorted(before[kept])
                front[target, :held] = rest[source, :held]
                front[np.ix_(target, target)] = rest[np.ix_(source, source)]
            for k in range(min(4, size)):
                column = np.arange(min(count, size - k))
                front[column + k, column] += diagonals[own.start + column, k]
            while tall and tall[-1].columns.start < own.stop:
                tile = tall.pop()
                span = slice(tile.columns.start - own.start, tile.columns.stop - own.start)
                weighted = tile.entries * root[tile.rows, None]
                front[span, span] += blas.dsyrk(1, weighted.T, lower=1)
            corner, below = front[:count, :count], front[count:, :count]
            if len(rows):
                theirs = blas.dsymm(1, front[size:, size:], entries, lower=1)
                cross = blas.dgemm(1, entries, front[size:, :count] + theirs / 2, trans_a=1)
                corner = corner + cross + cross.T
                below[: size - count] += front[size:, count:size].T @ entries
                below[size - count :] += theirs
            corner = _cholesky(np.ascontiguousarray(corner.T), ridge)
            below = blas.dtrsm(1, corner, below, side=1, lower=1, trans_a=1)
            below[np.abs(below) < 1e-60] = 0  # subnormal numbers would slow the products
            front = (
                blas.dsyrk(-1, below, 1, front[count:, count:], lower=1) if len(below) else front
            )
            panels.append((own, later, rows, entries, corner, *np.split(below, [size - count])))

        def solve(right: Floats) -> Floats:
            x = right.copy()
            forward, backward = np.zeros((2, len(root), *right.shape[1:]))
            for own, later, rows, entries, corner, below, beside in panels:
                x[own] = lapack.dtrtrs(corner, x[own] - entries.T @ forward[rows], lower=1)[0]
                x[later] -= below @ x[own]
                forward[rows] += beside @ x[own]
            for own, later, rows, entries, corner, below, beside in reversed(panels):
                known = below.T @ x[later] + beside.T @ backward[rows]
                x[own] = lapack.dtrtrs(corner, x[own] - known, lower=1, trans=1)[0]
                backward[rows] += entries @ x[own]
            return x

        return solve


def _rows_within(tiles: list[Tile], columns: slice, root: Floats) -> tuple[Indices, Floats]:
    """The tiles' rows, and their weighted entries in some columns."""
    rows = np.concatenate([np.arange(0), *(np.arange(t.rows.start, t.rows.stop) for t in tiles)])
    entries = np.zeros((len(rows), columns.stop - columns.start), order="F")
    for tile in tiles:
        shift, top = tile.columns.start - columns.start, rows.searchsorted(tile.rows.start)
        part = tile.entries[:, max(-shift, 0) : entries.shape[1] - shift]
        entries[top : top + len(part), max(shift, 0) : max(shift, 0) + part.shape[1]] = part
    return rows, entries * root[rows, None]


def _cholesky(upper: Floats, ridge: float) -> Floats:
    """The lower factor, from a symmetric matrix's upper triangle, which it overwrites."""
    upper.ravel()[:: len(upper) + 1] *= 1 + ridge
    factor, failed = lapack.dpotrf(upper.T, lower=1, clean=0, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("the Newton matrix is not positive definite")
    return factor
