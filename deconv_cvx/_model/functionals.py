"""Linear functions of a density, as rows that multiply the coefficients of a basis."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from deconv_cvx._model.basis import Basis
from deconv_cvx._noise.sums import gauss_rule
from deconv_cvx._types import Floats


def pdf_rows(basis: Basis, x: Floats) -> sparse.csr_array:
    inside = x.clip(*basis.mesh.support)
    return sparse.csr_array(basis.values(inside).multiply((x == inside)[:, None]))


def cdf_rows(basis: Basis, x: Floats) -> Floats:
    mesh, (nodes, weights) = basis.mesh, gauss_rule(2)
    cell = mesh.cell_of(x)
    # Whole B-splines have unit mass, so only the four cells before x need integrating.
    first = np.maximum(cell - 3, 0)
    ends = basis.knots[4:][basis.active]
    rows = np.zeros((len(x), basis.size))
    for step in range(4):
        left = mesh.breaks[np.minimum(first + step, len(mesh.inside) - 1)]
        length = np.clip(x - left, 0, mesh.widths[mesh.cell_of(left)]) * (first + step <= cell)
        for node, weight in zip(nodes, weights, strict=True):
            rows += (
                basis.values(left + node * length).multiply((weight * length)[:, None]).toarray()
            )
    rows[:, : basis.splines][ends <= x[:, None]] = 1
    rows[:, basis.splines :] = np.array(mesh.domain.points) <= x[:, None]
    return rows


def moment_row(basis: Basis, order: int, centre: float = 0.0) -> Floats:
    mesh, (nodes, weights) = basis.mesh, gauss_rule((order + 5) // 2)
    x = (mesh.breaks[:-1] + np.outer(nodes, mesh.widths)).ravel()
    row = basis.values(x).T @ (np.outer(weights, mesh.widths).ravel() * (x - centre) ** order)
    row[basis.splines :] = (np.array(mesh.domain.points) - centre) ** order
    return row


def expectation_row(basis: Basis, function: Callable[[float], float]) -> Floats:
    """By adaptive quadrature on each cell, as the function may jump."""
    from scipy.integrate import quad_vec

    mesh, powers = basis.mesh, np.arange(4)

    def moments(left: float, width: float) -> Floats:
        def integrand(u: float) -> Floats:
            return function(left + u * width) * u**powers

        return width * quad_vec(integrand, 0, 1, epsrel=1e-6, quadrature="gk15", limit=50)[0]

    row, cells = np.zeros(len(basis.active)), np.flatnonzero(mesh.inside)
    for cell, left, width in zip(cells, mesh.breaks[cells], mesh.widths[cells], strict=True):
        row[basis.first[cell] + powers] += basis.local[cell] @ moments(left, width)
    return np.append(row[basis.active], [function(place) for place in mesh.domain.points])


def pmf_rows(basis: Basis, x: Floats) -> Floats:
    at_places = np.array(basis.mesh.domain.points) == x[:, None]
    return np.hstack([np.zeros((len(x), basis.splines)), at_places])
