"""The paper's expansion of f'' in h_i, 1, r, r² and b_x, and its Gram problem.

Each function is held as its coordinates in an orthonormal basis of broken lines on a fine grid.
Inner products are then dot products, and any combination integrates to an exact cubic spline.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.interpolate import PPoly

from deconv_cvx._kernels.base import Kernel
from deconv_cvx._model.problem import log_likelihood
from deconv_cvx._numerics.sums import gauss_rule
from deconv_cvx._solve.conic import POSING, run_cvxpy
from deconv_cvx._solve.solution import SolverFailure
from deconv_cvx._types import Floats, Indices

# So many cells hold the paper's functions far more closely than its constraints do.
_CELLS = 600
# Directions of the basis this weak, against the strongest, are rounding.
_RANK = 1e-13
# The regression drops weaker ones, which would only fit the kernel estimate's noise.
_REGRESSION_RANK = 1e-7


@dataclass(frozen=True, eq=False)
class Expansion:
    """The columns of `h`, `powers` and `b` are the three kinds of basis function."""

    edges: Floats
    h: Floats
    powers: Floats
    b: Floats
    weights: Floats

    @classmethod
    def of(cls, rows: Kernel, low: float, high: float, points: Floats) -> "Expansion":
        edges = np.union1d(np.linspace(low, high, _CELLS + 1), points)
        r = nodes_of(edges)[..., None]
        left = points - low
        right = high - points
        length = high - low
        b = (
            right**2 * (right + 3 * left) * np.maximum(points - r, 0)
            + left**2 * (left + 3 * right) * np.maximum(r - points, 0)
            - 2 * right**2 * left**2
        ) / length**3
        powers = coordinates(edges, (r - low) ** np.arange(3))
        return cls(edges, _ramps(rows, edges), powers, coordinates(edges, b), rows.weight)

    def columns(self, chosen: Indices | slice = slice(None)) -> Floats:
        """The basis with only the chosen h_i. Its Gram matrix is `columns.T @ columns`."""
        return np.hstack([self.h[:, chosen], self.powers, self.b])

    def objective(self, curvature: Floats, lam: float) -> float:
        t = self.h.T @ curvature
        return float(lam * curvature @ curvature - log_likelihood(self.weights, t))

    def solve(self, chosen: Indices, lam: float) -> Floats:
        """The coordinates of the best f'' in the span of the chosen basis.

        The Gram matrix is singular to working precision, so the variables are those in which it
        is the identity. That is the same problem, in a form that a solver can finish.
        """
        import cvxpy as cp

        span = self._span(chosen)
        # Lines are orthogonal to every feasible f'', and dwarf the part of h_i that counts.
        lines = linalg.orth(_unit(self.powers[:, :2]))
        h = _unit(self.h - lines @ (lines.T @ self.h))
        square = self.powers[:, 2] - lines @ (lines.T @ self.powers[:, 2])
        size = 2 / np.linalg.norm(square)  # the least norm that f'' can have

        with POSING:
            beta = cp.Variable(span.shape[1])
            fit = self.weights @ cp.log(h.T @ span @ beta)
            constraints = [
                lines.T @ span @ beta == 0,
                square * size / 2 @ span @ beta == 1,
                _unit(self.b).T @ span @ beta >= 0,
            ]
            problem = cp.Problem(
                cp.Minimize(lam * size**2 * cp.sum_squares(beta) - fit), constraints
            )
        run_cvxpy(problem, "clarabel", {"max_step_fraction": 0.9})
        curvature = size * span @ beta.value
        curvature -= lines @ (lines.T @ curvature)
        curvature *= 2 / (square @ curvature)
        if not np.isfinite(self.objective(curvature, lam)):
            raise SolverFailure("an observation has no likelihood")
        return curvature

    def regress(self, chosen: Indices, values: Floats) -> Floats:
        """The f'' whose f is nearest to `values` at the edges, made to meet the equalities."""
        span, x = self._span(chosen), self.edges[:, None]
        twice = self.density(span)
        # Both ends count alike: f(x) = ∫ |x - r| f''(r) dr / 2.
        last_tangent = twice(x[-1]) + twice(x[-1], 1) * (x - x[-1])
        design = twice(self.edges) - last_tangent / 2
        inside = span @ linalg.lstsq(design, values, _REGRESSION_RANK)[0]
        norms = np.linalg.norm(self.powers, axis=0)
        excess = (self.powers.T @ inside - [0, 0, 2]) / norms
        return inside - linalg.lstsq(_unit(self.powers).T, excess)[0]

    def density(self, curvature: Floats) -> PPoly:
        """Integrate twice, from the lower end; a matrix gives a curve for each column."""
        widths = np.diff(self.edges).reshape(-1, *[1] * (curvature.ndim - 1))
        level, tilt = np.split(curvature, 2) / np.sqrt(widths)
        tilt = tilt * np.sqrt(3)
        lines = PPoly([2 * tilt / widths, level - tilt], self.edges, extrapolate=False)
        return lines.antiderivative(2)

    def _span(self, chosen: Indices | slice) -> Floats:
        return linalg.orth(_unit(self.columns(chosen)), _RANK)


def nodes_of(edges: Floats) -> Floats:
    return edges[:-1] + np.outer(gauss_rule(2)[0], np.diff(edges))


def coordinates(edges: Floats, values: Floats) -> Floats:
    """From the values of some functions, along a last axis, at `nodes_of(edges)`."""
    root = np.sqrt(np.diff(edges))[:, None] / 2
    return np.vstack([root * (values[1] + values[0]), root * (values[1] - values[0])])


def _unit(columns: Floats) -> Floats:
    norms = np.linalg.norm(columns, axis=0)
    return columns / np.where(norms > 0, norms, 1)


def _ramps(rows: Kernel, edges: Floats) -> Floats:
    """h_i(r) = H(y_i - r) = ∫ (x - r)₊ k_i(x) dx, from the moments of k_i on each cell."""
    length = edges[-1] - edges[0]
    # Noise without a mean has no H; cutting it off far away changes h_i only by a line.
    far = np.append(edges, edges[-1] + 100 * length)[:, None]
    moments, widths = rows.moments(far), np.diff(far, axis=0)
    slope = moments[0, ::-1].cumsum(axis=0)[::-1]
    beyond = np.vstack([slope[1:], np.zeros(len(rows))])
    value = (widths * (beyond + moments[1]))[::-1].cumsum(axis=0)[::-1]
    widths = widths[:-1]
    value = value[1:]
    slope = slope[1:]
    # The mean of h_i on each cell, and its first moment there.
    squares, cubes = moments[2:, :-1]
    mean = value + widths * (slope + squares) / 2
    first = value / 2 + widths * (slope + cubes) / 6
    return np.vstack([np.sqrt(widths) * mean, np.sqrt(3 * widths) * (2 * first - mean)])
