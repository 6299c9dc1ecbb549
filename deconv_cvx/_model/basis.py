"""Cubic B-splines of unit mass on a mesh, and linear functions of a density in that basis."""

from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from deconv_cvx._kernels.base import Limits
from deconv_cvx._model.mesh import Mesh
from deconv_cvx._numerics.piecewise import BERNSTEIN, Piecewise, PointMasses
from deconv_cvx._numerics.sums import gauss_rule
from deconv_cvx._types import Floats, Indices, Mask

_FOUR = np.arange(4)
_PAIRS = np.triu_indices(4)


class Basis:
    """The B-splines that vanish outside the islands and, with their slopes, at clamped ends.

    The domain's point masses follow them, as the last coefficients.

    Attributes
    ----------
    splines, size : the number of B-splines, and of all coefficients.
    first : the index, among all B-splines on the knots, of the first of the four on each cell.
    active : which of all the B-splines belong to the basis.
    local : `local[j, b, p]` is the coefficient of u**p in the b-th B-spline on cell j.
    """

    _mass: Floats | None = None

    def __init__(self, mesh: Mesh, kept: Mask | None = None) -> None:
        """Build the basis, or only the `kept` ones among its functions."""
        self.mesh = mesh
        self.knots = mesh.knots
        self.first = np.searchsorted(self.knots, mesh.breaks[:-1], "right") - 4
        self._on_cell = self.first[:, None] + _FOUR
        self.active = np.ones(len(self.knots) - 4, dtype=bool)
        self.active[self._on_cell[~mesh.inside]] = False
        self.active[:2] &= mesh.domain.free[0]
        self.active[-2:] &= mesh.domain.free[1]
        if kept is not None:
            self.active[self.active.copy()] = kept[: self.active.sum()]
        self.splines = int(self.active.sum())
        self.size = self.splines + len(mesh.domain.points)
        spans = self.knots[4:] - self.knots[:-4]
        self._heights = self.active * 4 / spans  # which give each B-spline unit mass
        self._column = np.clip(self.active.cumsum() - 1, 0, None)

        sums = Piecewise.of(self._four_sums()).coefficients.transpose(1, 2, 0)
        self.local = np.take_along_axis(sums, self._on_cell[:, :, None] % 4, axis=1)

    @property
    def mass(self) -> Floats:
        """The functional that is 1 for every admissible fit. Solvers assume nothing of it."""
        return np.ones(self.size) if self._mass is None else self._mass

    @cached_property
    def side_rows(self) -> Floats:
        """The matrix that gives ∫ g f for each side constraint."""
        domain = self.mesh.domain
        sides = domain.sides
        if not len(sides):
            return np.zeros((0, self.size))
        rows = np.zeros((len(sides), len(self.active)))
        for run, moments in sides.moments(self.mesh.breaks):
            parts = np.einsum("jpc,cbp->bjc", moments, self.local[run])
            for b in range(4):
                rows[:, self.first[run] + b] += parts[b]
        return np.hstack([rows[:, self.active], sides.at(np.array(domain.points))])

    def meets_sides(self, coefficients: Floats) -> bool:
        return self.mesh.domain.sides.met_by(self.side_rows @ self.population(coefficients))

    def with_mass(self, mass: Floats | None) -> "Basis":
        """With ∫ B S as that functional; or if None, with every true value recorded."""
        basis = copy(self)
        basis._mass = mass
        return basis

    def population(self, coefficients: Floats) -> Floats:
        """A fit's coefficients, scaled so that they make a density."""
        return coefficients if self._mass is None else coefficients / coefficients.sum()

    def only(self, kept: Mask) -> "Basis":
        return Basis(self.mesh, kept).with_mass(None if self._mass is None else self._mass[kept])

    def normalised(self, coefficients: Floats) -> Floats:
        return coefficients / (self.mass @ coefficients or 1)

    def padded(self, coefficients: Floats) -> Floats:
        """With zeros for the B-splines that are not in the basis."""
        full = np.zeros(len(self.active))
        full[self.active] = coefficients[: self.splines]
        return full

    def spline(self, coefficients: Floats) -> BSpline:
        heights = self.padded(coefficients) * self._heights
        return BSpline.construct_fast(self.knots, heights, 3, extrapolate=False)

    def pieces(self, coefficients: Floats) -> Piecewise:
        on_cell = self.padded(coefficients)[self._on_cell]
        return Piecewise.between(
            self.mesh.breaks,
            np.einsum("jb,jbp->pj", on_cell, self.local),
            self.point_masses(coefficients),
        )

    def point_masses(self, coefficients: Floats) -> PointMasses:
        masses = coefficients[self.splines :].tolist()
        return tuple(zip(self.mesh.domain.points, masses, strict=True))

    def near(self, density: Piecewise) -> Floats:
        """Non-negative coefficients whose spline is roughly `density`, as a start."""
        masses = self.of_heights(np.maximum(density(self.sites), 0))
        masses = np.append(masses, [mass for _, mass in density.point_masses])
        return self.normalised(masses)

    def values(self, x: Floats) -> sparse.csr_array:
        """The matrix that evaluates a spline at `x`."""
        cell = self.mesh.cell_of(x)
        return self._matrix(
            cell, np.take_along_axis(self._four_sums()(x), self._on_cell[cell] % 4, axis=1)
        )

    def _four_sums(self) -> BSpline:
        """B-splines four apart never overlap, so four sums of them carry every polynomial piece."""
        turn = np.arange(len(self.active)) % 4
        dealt = np.eye(4)[turn] * self._heights[:, None]
        return BSpline.construct_fast(self.knots, dealt, 3)

    def bent(self, coefficients: Floats) -> Floats:
        """DᵀD p, by two products, which cancel less than one."""
        return self._transposed @ (self.curvature @ coefficients)

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.curvature.T

    @cached_property
    def bending(self) -> Floats:
        """The diagonals of DᵀD."""
        return diagonals_of(self.curvature)(np.ones(self.curvature.shape[0]))

    @cached_property
    def curvature(self) -> sparse.csr_array:
        """The matrix D with ∫ ρ f''² = ‖D p‖²."""
        mesh = self.mesh
        cuts = np.union1d(mesh.breaks, mesh.penalty.breaks.clip(*mesh.support))
        inside = mesh.inside[mesh.cell_of(cuts[:-1])]
        left = cuts[:-1][inside]
        length = np.diff(cuts)[inside]
        cell = mesh.cell_of(left)
        # f'' is a line on each cell, so only the mass, mean and variance of ρ there matter.
        share = length / mesh.widths[cell]
        masses = mesh.penalty(left) * length
        middle = (left - mesh.breaks[cell]) / mesh.widths[cell] + share / 2
        cell, owner = np.unique(cell, return_inverse=True)
        mass = np.bincount(owner, masses)
        mean = np.bincount(owner, masses * middle) / mass
        squares = (middle - mean[owner]) ** 2 + share**2 / 12
        sd = np.sqrt(np.bincount(owner, masses * squares) / mass)
        # So ∫ ρ f''² is that mass times (f'' at the mean)² + (its change over one sd)².
        square = self.local[cell, :, 2]
        cube = self.local[cell, :, 3]
        at_mean = 2 * square + 6 * mean[:, None] * cube
        over_sd = 6 * sd[:, None] * cube
        factors = np.sqrt(mass) / mesh.widths[cell] ** 2
        entries = np.stack([at_mean, over_sd], axis=1) * factors[:, None, None]
        felt = entries.reshape(-1, 4).any(axis=1)
        return self._matrix(np.repeat(cell, 2)[felt], entries.reshape(-1, 4)[felt])

    def bernstein(self) -> list[sparse.csr_array]:
        """The four matrices that give the Bernstein coefficients on each island cell."""
        cell = np.flatnonzero(self.mesh.inside)
        entries = BERNSTEIN @ self.local[cell].mT
        entries /= entries.max(axis=(1, 2), keepdims=True)
        entries[np.abs(entries) < 1e-13] = 0  # B-splines that vanish at an end do so exactly
        return [self._matrix(cell, entries[:, k]) for k in range(4)]

    def heights(self) -> sparse.csr_array:
        """The matrix that gives `spline(...).c`."""
        parts = self._heights[self.active], (np.flatnonzero(self.active), np.arange(self.splines))
        return sparse.csr_array(parts, shape=(len(self.active), self.size))

    def of_heights(self, heights: Floats) -> Floats:
        """The inverse of `spline(...).c`, for the B-splines alone."""
        return heights[self.active] / self._heights[self.active]

    @property
    def sites(self) -> Floats:
        """Where each of all the B-splines is centred: the mean of its inner knots (Greville)."""
        return (self.knots[1:-3] + self.knots[2:-2] + self.knots[3:-1]) / 3

    def _matrix(self, cell: Indices, entries: Floats) -> sparse.csr_array:
        kept = entries != 0
        pointers = np.append(0, kept.sum(axis=1).cumsum())
        columns = self._column[self._on_cell[cell]][kept]
        return sparse.csr_array((entries[kept], columns, pointers), shape=(len(cell), self.size))


def diagonals_of(matrix: sparse.csr_array) -> Callable[[Floats], Floats]:
    """The map from w to those."""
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


def pdf_rows(basis: Basis, x: Floats) -> sparse.csr_array:
    inside = x.clip(*basis.mesh.support)
    return sparse.csr_array(basis.values(inside).multiply((x == inside)[:, None]))


def cdf_rows(basis: Basis, x: Floats) -> Floats:
    mesh = basis.mesh
    nodes, weights = gauss_rule(2)
    cell = mesh.cell_of(x)
    # Whole B-splines have unit mass, so only the four cells before x need integrating.
    first = np.maximum(cell - 3, 0)
    ends = basis.knots[4:][basis.active]
    rows = np.zeros((len(x), basis.size))
    for step in range(4):
        left = mesh.breaks[np.minimum(first + step, len(mesh.inside) - 1)]
        length = np.clip(x - left, 0, mesh.widths[mesh.cell_of(left)]) * (first + step <= cell)
        for node, weight in zip(nodes, weights, strict=True):
            rows += basis.values(left + node * length).toarray() * (weight * length)[:, None]
    rows[:, : basis.splines][ends <= x[:, None]] = 1
    rows[:, basis.splines :] = np.array(mesh.domain.points) <= x[:, None]
    return rows


def moment_row(
    basis: Basis, order: int, centre: float = 0.0, within: Limits = (-np.inf, np.inf)
) -> Floats:
    """A value beyond the ends of `within` counts as if it lay on one."""
    mesh = basis.mesh
    nodes, weights = gauss_rule((order + 5) // 2)
    cuts = np.union1d(mesh.breaks, np.clip(within, *mesh.support))
    x = (cuts[:-1] + np.outer(nodes, np.diff(cuts))).ravel()
    sizes = np.outer(weights, np.diff(cuts)).ravel()
    row = basis.values(x).T @ (sizes * (x.clip(*within) - centre) ** order)
    row[basis.splines :] = (np.clip(mesh.domain.points, *within) - centre) ** order
    return row


def pmf_rows(basis: Basis, x: Floats) -> Floats:
    at_places = np.array(basis.mesh.domain.points) == x[:, None]
    return np.hstack([np.zeros((len(x), basis.splines)), at_places])
