"""Check fits under `subject_to` against a fine grid that is solved independently, and time them."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import time
import warnings
from typing import Any

import cvxpy as cp
import joblib
import numpy as np
from report import publish, table
from scipy import sparse, stats
from scipy.interpolate import BSpline

import deconv_cvx as dc

PROBLEMS, CELLS = 100, 300
TRUTHS = [stats.gamma(3), stats.lognorm(0.6), stats.beta(2, 2, scale=5), stats.dweibull(2.5, 3)]
# The grid's own J is known to about this, from its quadrature and its solver.
SLACK = 1e-5


def problem(seed: int) -> tuple[np.ndarray, Any, dict[str, Any]]:
    """Constraints that are near the truth, or else a tail that the data know nothing of."""
    rng = np.random.default_rng([42, seed])
    truth, size = TRUTHS[seed % 4], rng.choice([30, 100, 300])
    noise = rng.choice([stats.norm, stats.logistic])(scale=rng.uniform(0.2, 0.7))
    y = truth.rvs(size, rng) + noise.rvs(size, rng)
    mean, share = truth.mean() + rng.normal(0, 0.2), rng.uniform(0.1, 0.9)
    deciles = truth.ppf(np.arange(1, 10) / 10)
    known = [
        [dc.Moment(1, mean)],
        [dc.Moment(1, mean), dc.Moment(2, mean**2 + truth.var())],
        [dc.Moment(1, low=mean), dc.Moment(3, high=truth.moment(3) * 1.1 + 2)],
        [dc.Cdf(truth.ppf(share), share)],
        [dc.Cdf(deciles, high=truth.cdf(deciles - rng.uniform(0, 0.3)))],
        [dc.Cdf(y.max() + 1, high=0.99), dc.Moment(1, low=mean - 0.1, high=mean + 0.1)],
        [dc.Cdf(deciles[[1, 4, 7]], [0.2, 0.5, 0.8])],
    ][seed % 7]
    support = min(y.min(), 0) - rng.uniform(0, 2), y.max() + rng.uniform(3, 12)
    options = {"support": support, "boundary": str(rng.choice(["clamped", "free"]))}
    return y, noise, options | {"subject_to": known}


def on_a_grid(y: np.ndarray, noise: Any, lam: float, options: dict[str, Any]) -> float:
    """The least J among even cubic splines with non-negative coefficients, which are densities."""
    breaks = np.linspace(*options["support"], CELLS + 1)
    used = slice(None) if options["boundary"] == "free" else slice(2, -2)
    basis = BSpline(np.pad(breaks, 3, mode="edge"), np.eye(CELLS + 3)[:, used], 3)
    nodes, weights = np.polynomial.legendre.leggauss(5)
    half = np.diff(breaks)[:, None] / 2
    x, w = (breaks[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
    values = basis(x)
    likelihood = noise.pdf(y[:, None] - x) * w @ values
    largest = likelihood.max(axis=1, keepdims=True)
    rows = sparse.csr_array(np.where(likelihood > 1e-12 * largest, likelihood / largest, 0))
    bends = sparse.csr_array(np.sqrt(lam * w)[:, None] * basis(x, 2))

    c = cp.Variable(values.shape[1], nonneg=True)
    known = [w @ values @ c == 1]
    for each in options["subject_to"]:
        if isinstance(each, dc.Moment):
            means = np.array([w * x**each.k @ values])
        else:
            means = np.array([basis.integrate(breaks[0], place) for place in np.ravel(each.x)])
        for row, low, high in zip(means, np.ravel(each.low), np.ravel(each.high), strict=True):
            limits = [row @ c >= max(low, -1e6), row @ c <= min(high, 1e6)]
            finite = [
                each for each, end in zip(limits, (low, high), strict=True) if np.isfinite(end)
            ]
            known += [row @ c == low] if low == high else finite
    grid = cp.Problem(cp.Minimize(cp.sum_squares(bends @ c) - cp.sum(cp.log(rows @ c))), known)
    for step in 0.8, 0.6, 0.9:
        try:
            grid.solve("CLARABEL", max_step_fraction=step, tol_gap_rel=1e-10, tol_feas=1e-10)
        except cp.SolverError:
            continue
        if grid.status == "optimal":
            return float(np.sum((bends @ c.value) ** 2) - np.log(likelihood @ c.value).sum())
    return np.nan


def timed(*data: Any, **options: Any) -> tuple[dc.Fit, float]:
    began = time.process_time()
    return dc.deconvolve(*data, **options), time.process_time() - began


def judged(seed: int) -> list[float]:
    warnings.simplefilter("ignore")
    y, noise, options = problem(seed)
    dc.deconvolve(y[:10], noise)  # which imports cvxpy
    _, plain = timed(y, noise, **options | {"subject_to": None})
    fit, seconds = timed(y, noise, **options)
    excess = on_a_grid(y, noise, fit.lam, options) - fit.certificate.lower_bound
    return [fit.certificate.certified, excess, seconds / plain]


def main() -> None:
    found = joblib.Parallel(-1)(joblib.delayed(judged)(seed) for seed in range(PROBLEMS))
    certified, excess, ratios = np.array(found).T
    rows = [
        ["Problems", PROBLEMS],
        ["Certified", int(certified.sum())],
        ["Solved on the grid", int(np.isfinite(excess).sum())],
        ["Lower bounds that the grid beat", int((excess < -SLACK).sum())],
        ["Least excess of the grid's J over our lower bound", f"{np.nanmin(excess):.1e}"],
        ["Median excess", f"{np.nanmedian(excess):.1e}"],
        ["Median time ÷ the plain fit's", f"{np.median(ratios):.1f}"],
        ["Largest time ÷ the plain fit's", f"{ratios.max():.1f}"],
    ]
    publish("constraints.md", "checked", table(["Measure", "Result"], rows))


if __name__ == "__main__":
    main()
