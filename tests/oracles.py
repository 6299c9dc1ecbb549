"""Slow, plain calculations that share no code with the library."""

from functools import cache

import cvxpy as cp
import numpy as np
from scipy.interpolate import BSpline

_gauss_rule = cache(np.polynomial.legendre.leggauss)


def nodes(breaks, per_cell=8):
    x, w = _gauss_rule(per_cell)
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


def feasible_density(y, noise, lam, support, cells=80, degree=3, free=False, subject_to=()):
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
    known = [cp.sum(p) == 1]
    for each in subject_to:
        if hasattr(each, "k"):
            rows = [(w * x**each.k) @ basis(x)]
        else:
            rows = [basis.integrate(support[0], place) for place in np.ravel(each.x)]
        for row, low, high in zip(rows, np.ravel(each.low), np.ravel(each.high), strict=True):
            if low == high:
                known.append(row @ p == low)
                continue
            if low > -np.inf:
                known.append(row @ p >= low)
            if high < np.inf:
                known.append(row @ p <= high)
    cp.Problem(cp.Minimize(lam * bending - fit), known).solve("CLARABEL", max_step_fraction=0.8)
    shares = p.value.clip(0)
    return BSpline(knots, columns @ shares / shares.sum(), degree, extrapolate=False)


def distance(first, second):
    x = np.linspace(*first.ppf([1e-4, 1 - 1e-4]), 500)
    return np.abs(first.pdf(x) - second.pdf(x)).max()


def graded(breaks, troubles, low, high):
    """Gauss nodes on [low, high], in cells that shrink towards each point of trouble."""
    steps = 2.0 ** np.arange(-30, 2)
    near = np.add.outer(np.asarray(troubles, dtype=float), np.r_[0, steps, -steps]).ravel()
    return nodes(np.unique(np.r_[breaks, near, np.linspace(low, high, 60)].clip(low, high)))


def by_cdf(spline, low, high, cdf, troubles):
    """The likelihood of one value or interval, from the noise's cdf alone.

    `troubles` are the errors at which that cdf is not smooth.
    """
    a, b = spline.t[[0, -1]]
    ends = [end for end in (low, high) if np.isfinite(end)]
    x, w = graded(np.unique(spline.t), np.subtract.outer(ends, troubles), a, b)
    if low < high:
        return (w * spline(x)) @ (cdf(high - x) - cdf(low - x))
    return (w * spline(x, 1)) @ cdf(low - x) + spline(a) * cdf(low - a) - spline(b) * cdf(low - b)


def dual_value(places, masses, dual, counts, lam, support):
    """The derivation's bound for clamped ends, where Σ w k is `masses` at `places`."""
    low, high = support
    places, masses = np.r_[places, dual.points], np.r_[masses, dual.atoms]
    x, w = nodes(np.unique(np.r_[low, high, places].clip(low, high)), 3)
    v = np.maximum(x[:, None] - places, 0) @ masses - dual.mass * x**2 / 2
    v -= np.polyval(np.polyfit(x, v, 1, w=w**0.5), x)
    return counts @ (1 + np.log(dual.rows / counts)) - dual.mass - w @ v**2 / (4 * lam)
