"""One finite problem: minimise -Σ c log(A p) + λ‖D p‖² over mass @ p = 1 and G p ≥ 0.

Any side constraints are those of its basis.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._kernels.base import Blocks, Kernel, Run, moments_on, row_weights, windows
from deconv_cvx._model.basis import Basis
from deconv_cvx._model.mesh import Mesh
from deconv_cvx._model.model import Model
from deconv_cvx._model.selection import tangent_weights
from deconv_cvx._types import Floats, Mask

# Past so many numbers, they are worked out again.
_MOST_KEPT = 8_000_000
# Entries this far below their row's largest are lost in its rounding.
_NEGLIGIBLE = 1e-17
# Tiles are merged up to this size, at which BLAS outweighs Python but stays on one thread.
_TILE_ENTRIES = 50_000
# Wide tiles are merged up to this height, as Newton pays the square of the width for each one.
_TILE_ROWS = 128


class Moments:
    """The kernels' moments on a mesh, which the matrix and then its proof both need."""

    def __init__(self, edges: Floats) -> None:
        self.edges, self._room = edges, _MOST_KEPT
        self._kept: dict[Kernel, list[Run]] = {}

    def of(self, rows: Kernel) -> Iterable[Run]:
        if rows not in self._kept:
            size = 4 * matrix_entries((rows,), self.edges)[0]
            if size > self._room:
                return moments_on(rows, self.edges)
            self._kept[rows] = list(moments_on(rows, self.edges))
            self._room = self._room - size
        return self._kept[rows]


@dataclass(frozen=True, eq=False)
class Tile:
    rows: slice
    columns: slice
    entries: Floats


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Dense tiles along a band. Row i, times `norms[i]`, is `∫ k_i B_j`.

    The columns of any point masses come last, and are the `border`.
    """

    tiles: tuple[Tile, ...]
    norms: Floats
    size: int
    border: Floats

    def __matmul__(self, coefficients: Floats) -> Floats:
        t = np.concatenate([tile.entries @ coefficients[tile.columns] for tile in self.tiles])
        return t + self.border @ coefficients[self.splines :] if self.border.size else t

    @property
    def splines(self) -> int:
        return self.size - self.border.shape[1]

    def adjoint(self, multipliers: Floats) -> Floats:
        result = np.zeros(self.size)
        result[self.splines :] = multipliers @ self.border
        for tile in self.tiles:
            result[tile.columns] += multipliers[tile.rows] @ tile.entries
        return result

    @property
    def bandwidth(self) -> int:
        return max(tile.entries.shape[1] for tile in self.tiles) - 1

    def restricted(self, kept: Mask) -> "Likelihood":
        before = np.append(0, kept.cumsum())
        tiles = (
            Tile(
                tile.rows,
                slice(before[tile.columns.start], before[tile.columns.stop]),
                tile.entries[:, kept[tile.columns]],
            )
            for tile in self.tiles
        )
        return Likelihood(tuple(tiles), self.norms, int(before[-1]), self.border)

    def trimmed(self, cutoff: float) -> Self:
        """Without the outer columns of each tile that are below `cutoff` of their rows' largest."""
        tiles = []
        for tile in self.tiles:
            least = cutoff * tile.entries.max(axis=1, keepdims=True, initial=0)
            used = np.flatnonzero((tile.entries >= least).any(axis=0))
            first, stop = (used[0], used[-1] + 1) if len(used) else (0, 0)
            columns = slice(tile.columns.start + first, tile.columns.start + stop)
            tiles.append(Tile(tile.rows, columns, tile.entries[:, first:stop]))
        return replace(self, tiles=tuple(tiles))

    def rescaled(self, factors: Floats) -> "Likelihood":
        tiles = (
            replace(tile, entries=tile.entries * factors[tile.rows, None]) for tile in self.tiles
        )
        return Likelihood(
            tuple(tiles), self.norms / factors, self.size, self.border * factors[:, None]
        )

    def dense(self) -> Floats:
        result = np.zeros((len(self.norms), self.size))
        result[:, self.splines :] = self.border
        for tile in self.tiles:
            result[tile.rows, tile.columns] = tile.entries
        return result

    def sparse(self, cutoff: float) -> sparse.csr_array:
        parts = []
        border = Tile(slice(0, len(self.norms)), slice(self.splines, self.size), self.border)
        for tile in *self.tiles, border:
            i, j = np.nonzero(tile.entries > cutoff)
            parts.append((tile.entries[i, j], i + tile.rows.start, j + tile.columns.start))
        entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((entries, (rows, columns)), shape=(len(self.norms), self.size))


def matrix_entries(blocks: Sequence[Kernel], breaks: Floats) -> tuple[int, int]:
    """The entries of the likelihood matrix and of Newton's factor, before either exists."""
    entries = 0
    reach = np.arange(len(breaks))
    for rows in blocks:
        for run, cells in windows(rows, breaks):
            entries += (run.stop - run.start) * (cells.stop - cells.start)
            reach[cells.start] = max(reach[cells.start], cells.stop)
    return entries, int(np.sum(np.maximum.accumulate(reach) - np.arange(len(breaks))))


def assemble_likelihood(blocks: Blocks, basis: Basis, moments: Moments) -> Likelihood:
    """Each row is scaled to a largest entry of 1."""
    tiles: list[Tile] = []
    group: list[Tile] = []
    norms = []
    borders = []
    points = np.array(basis.mesh.domain.points)[:, None]
    done = 0
    for rows in blocks:
        for run, cells, each in moments.of(rows):
            start, entries = _integrals(each, basis, cells)
            border = rows[run].at(points).T if len(points) else entries[:, :0]
            norm = np.maximum(entries.max(axis=1, initial=0), border.max(axis=1, initial=0))
            if not (norm > 0).all():
                raise DeconvolutionError(
                    f"The observation near {rows[run].outline.centres[norm.argmin()]:.6g} has no "
                    "likelihood under any density on the support; widen the support or the noise."
                )
            entries /= norm[:, None]
            entries[entries < _NEGLIGIBLE] = 0
            borders.append(border / norm[:, None])
            used = np.flatnonzero(entries.any(axis=0))
            first, last = used[[0, -1]] if len(used) else (0, min(entries.shape[1], 1) - 1)
            columns = slice(start + first, start + last + 1)
            new = Tile(slice(done, done + len(norm)), columns, entries[:, first : last + 1])
            if group and not _belongs(new, group):
                tiles.append(_merged(group))
                group = []
            group.append(new)
            norms.append(norm)
            done += len(norm)
    return Likelihood(
        (*tiles, _merged(group)), np.concatenate(norms), basis.size, np.vstack(borders)
    )


def _columns(basis: Basis, moments: Moments, rows: Kernel) -> Floats:
    """The same as a plain matrix."""
    result = np.zeros((len(rows), basis.size))
    for run, cells, each in moments.of(rows):
        start, entries = _integrals(each, basis, cells)
        result[run, start : start + entries.shape[1]] = entries
    result[:, basis.splines :] = rows.at(np.array(basis.mesh.domain.points)[:, None]).T
    return result


def _integrals(moments: Floats, basis: Basis, cells: slice) -> tuple[int, Floats]:
    """The first column that the cells touch, and the rows' entries from there on."""
    parts = basis.local[cells] @ moments.transpose(1, 0, 2)
    first = basis.first[cells]
    sums = np.zeros((first[-1] - first[0] + 4, moments.shape[2]))
    for b in range(4):
        sums[first - first[0] + b] += parts[:, b]
    start = int(basis.active[: first[0]].sum())
    in_basis = basis.active[first[0] : first[-1] + 4]
    return start, sums[in_basis].T


def _belongs(new: Tile, group: list[Tile]) -> bool:
    """Whether merging them wastes little."""
    tiles = [*group, new]
    height = new.rows.stop - group[0].rows.start
    width = max(tile.columns.stop for tile in tiles) - min(tile.columns.start for tile in tiles)
    widest = max(tile.entries.shape[1] for tile in tiles)
    if height <= _TILE_ROWS and width <= 1.1 * widest:
        return True
    return height * width <= _TILE_ENTRIES and width <= max(widest, 128)


def _merged(group: list[Tile]) -> Tile:
    rows = slice(group[0].rows.start, group[-1].rows.stop)
    low = min(tile.columns.start for tile in group)
    high = max(tile.columns.stop for tile in group)
    entries = np.zeros((rows.stop - rows.start, high - low))
    for tile in group:
        top, left = tile.rows.start - rows.start, tile.columns.start - low
        entries[top : top + len(tile.entries), left : left + tile.entries.shape[1]] = tile.entries
    return Tile(rows, slice(low, high), entries)


@dataclass(frozen=True, eq=False)
class Problem:
    """The objective. The coefficients p are the masses of the basis functions, so have no units.

    `recorded` has a row for each ∫ h Sⱼ. `tilt` is a linear term for the solver, and no part of J.
    """

    model: Model
    basis: Basis
    likelihood: Likelihood
    weights: Floats
    moments: Moments
    recorded: Floats
    tilt: Floats | float = 0.0

    @property
    def lam(self) -> float:
        return self.model.lam

    @property
    def curvature(self) -> sparse.csr_array:
        return self.basis.curvature

    def at(self, lam: float) -> "Problem":
        return replace(self, model=replace(self.model, lam=lam))

    def densities(self, coefficients: Floats) -> Floats:
        """Each row's likelihood, in the data's units."""
        return self.likelihood @ coefficients * self.likelihood.norms

    def objective(self, coefficients: Floats) -> float:
        penalty = self.lam * np.sum((self.curvature @ coefficients) ** 2)
        fit = log_likelihood(self.weights, self.densities(coefficients))
        return float(penalty) + self.model.constant - fit

    def merit(self, coefficients: Floats) -> float:
        """J, or infinity if they break a side constraint."""
        return self.objective(coefficients) if self.basis.meets_sides(coefficients) else np.inf

    def tangent(self, probabilities: Floats) -> Self:
        """The same matrices, with the selection function's tangent at these ∫ h Sⱼ."""
        selection = self.model.selection.tangent(probabilities)
        basis = self.basis.with_mass(
            tangent_weights(selection.shares, probabilities) @ self.recorded
        )
        return replace(self, model=replace(self.model, selection=selection), basis=basis)

    def log_size(self, coefficients: Floats) -> float:
        """The mean of log ∫ h Sⱼ, which is zero if the tangent is at these coefficients."""
        return float(
            self.model.selection.shares @ np.log((self.recorded @ coefficients).clip(1e-150))
        )

    def share_seen(self, p: Floats) -> float:
        """The share of the population that would be recorded."""
        selection = self.model.selection
        if not selection.selective:
            return 1.0
        return 1 / float(selection.shares @ (1 / (self.recorded @ self.basis.population(p))))

    def tangent_error(self, coefficients: Floats) -> float:
        """A bound on how far the true J is from `objective`, which takes the tangent for S."""
        if not self.model.selection.varies:
            return 0.0
        size = self.log_size(coefficients)
        penalty = np.sum((self.curvature @ coefficients) ** 2)
        return float(
            self.model.summary.count * abs(size) + self.lam * penalty * abs(np.expm1(-2 * size))
        )

    def cost_of_error(self, gradient: Floats) -> float:
        """Roughly, the most by which `gradient @ p` can exceed the penalty of p.

        That is ∫ v² / 4λρ, where v'' is the gradient. It grows as an island's length to the fifth.
        """
        basis, mesh = self.basis, self.basis.mesh
        x = basis.sites[basis.active]
        widths = basis.of_heights(np.ones(len(basis.active)))
        slopes = (gradient[: basis.splines] * widths).cumsum()
        v = np.append(0, (slopes[:-1] * np.diff(x)).cumsum())
        island = np.searchsorted(mesh.breaks[mesh.island_ends[0]], x, "right")
        weights = widths / mesh.penalty(x)

        def total(values: Floats) -> Floats:
            return np.bincount(island, weights * values).astype(float)[island]

        def without(values: Floats, direction: Floats) -> Floats:
            size = total(direction**2).clip(1e-300)
            return values - direction * total(direction * values) / size

        # On each island, v is free to change by a line.
        level = np.ones(len(x))
        v = without(without(v, level), without(x, level))
        return float(weights @ v**2) / (4 * self.lam)

    def restricted(self, kept: Mask) -> "Problem":
        """The same problem with the other coefficients fixed at zero."""
        basis, likelihood = self.basis.only(kept), self.likelihood.restricted(kept)
        return replace(self, basis=basis, likelihood=likelihood, recorded=self.recorded[:, kept])

    def balanced(self, coefficients: Floats) -> "Problem":
        """The same problem, with rows scaled to be equally likely under these coefficients."""
        t = self.likelihood @ coefficients
        factors = 1 / (len(coefficients) * np.where(t > 0, t, 1))
        return replace(self, likelihood=self.likelihood.rescaled(factors))


def log_likelihood(weights: Floats, densities: Floats) -> float:
    return float(np.sum(weights * np.log(densities))) if (densities > 0).all() else -np.inf


def assemble(model: Model, mesh: Mesh) -> Problem:
    """Every matrix on this mesh, for all the solves and the proof that follow."""
    basis, moments, selection = Basis(mesh), Moments(mesh.breaks), model.selection
    recorded = basis.mass[None]
    if selection.selective:
        columns = {rows: _columns(basis, moments, rows) for rows in selection.blocks}
        basis = basis.with_mass(np.sum([w @ columns[rows] for rows, w in selection.terms], axis=0))
        recorded = selection.gathered(columns.pop) if selection.varies else basis.mass[None]
    likelihood = assemble_likelihood(model.blocks, basis, moments)
    return Problem(model, basis, likelihood, row_weights(model.blocks), moments, recorded)
