"""Slow, plain calculations that share no code with the library."""

import cvxpy as cp
import numpy as np
from scipy.interpolate import BSpline


def nodes(breaks, per_cell=8):
    x, w = np.polynomial.legendre.leggauss(per_cell)
    half = np.diff(breaks)[:, None] / 2
    return (breaks[:-1, None] + half * (x + 1)).ravel(), (half * w).ravel()


def likelihoods(spline, y, noise):
    """For an error sample, or for noise that is smooth on the scale of the knots."""
    if hasattr(noise, "errors"):
        return np.array([np.nan_to_num(spline(value - noise.errors)).mean(axis=0) for value in y])
    x, w = nodes(np.unique(spline.t))
    return np.concatenate(
        [
            (noise.pdf(part[:, None] - x) * w) @ spline(x)
            for part in np.array_split(y, len(y) // 2000 + 1)
        ]
    )


def roughness(spline):
    x, w = nodes(np.unique(spline.t))
    return w @ spline(x, 2) ** 2


def objective(spline, y, noise, lam):
    return lam * roughness(spline) - np.log(likelihoods(spline, y, noise)).sum()


def feasible_density(y, noise, lam, support, cells=80, degree=3, free=False):
    """The best spline on even knots with non-negative coefficients, which is surely a density."""
    breaks = np.linspace(*support, cells + 1)
    knots = np.pad(breaks, degree, mode="edge")
    masses = (knots[degree + 1 :] - knots[: -degree - 1]) / (degree + 1)
    columns = np.diag(1 / masses)[:, slice(None) if free else slice(2, -2)]
    basis = BSpline(knots, columns, degree, extrapolate=False)
    x, w = nodes(breaks)
    p = cp.Variable(columns.shape[1], nonneg=True)
    bending = cp.sum_squares((np.sqrt(w)[:, None] * basis(x, 2)) @ p)
    fit = cp.sum(cp.log(likelihoods(basis, y, noise) @ p))
    cp.Problem(cp.Minimize(lam * bending - fit), [cp.sum(p) == 1]).solve(
        "CLARABEL", max_step_fraction=0.8
    )
    shares = p.value.clip(0)
    return BSpline(knots, columns @ shares / shares.sum(), degree, extrapolate=False)


def distance(first, second):
    x = np.linspace(*first.ppf([1e-4, 1 - 1e-4]), 500)
    return np.abs(first.pdf(x) - second.pdf(x)).max()
