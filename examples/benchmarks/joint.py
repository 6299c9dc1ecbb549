"""The accuracy, the coverage and the speed of `deconvolve_joint`.

Run it with any of: accuracy, coverage, few, speed. All four take about 35 minutes.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the times are of one core

import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import joblib
import numpy as np
from joint_truths import (
    TRUTHS,
    ZEROS,
    Normals,
    extreme_deconvolution,
    normals,
    observed,
    overlap,
    widened,
)
from report import hardware, publish, table
from scipy import optimize

import deconv_cvx as dc

PAGE = "joint.md"
SIZES = {60: 48, 300: 24, 1500: 12}  # rows, and how many data sets have them


def fitted(y: np.ndarray, errors: np.ndarray) -> dc.JointFit:
    warnings.simplefilter("ignore", dc.DataWarning)
    return dc.deconvolve_joint(y, covariance=errors, solver="newton")


def losses(truth: Normals, size: int, seed: int) -> list[list[float]]:
    """The ISE and the regret of the fit, then of the baseline; and whether it was certified."""
    np.seterr(all="ignore")  # a density on a line has an infinite ISE
    y, errors = observed(truth, size, seed)
    fit = fitted(y, errors)
    ours = normals(fit.atoms, fit.smoothing.kernel, fit.masses)
    with warnings.catch_warnings(action="ignore"):  # of an empty cluster in a start
        theirs = extreme_deconvolution(y, errors, np.random.default_rng(seed))
    best, of_zero = truth.posterior_means(y, errors), overlap(truth, truth)
    result = []
    for each in ours, theirs:
        ise = overlap(each, each) - 2 * overlap(each, truth) + of_zero
        # A fit on a line has no density, so none is charged more than a guess of zero would be.
        result.append(
            [np.fmin(ise, of_zero), np.mean((each.posterior_means(y, errors) - best) ** 2)]
        )
    return [*result, [fit.certificate.certified] * 2]


def ratios(truth: Normals, parallel: joblib.Parallel) -> np.ndarray:
    """By (size, loss), the logarithm of the fit's mean loss over the baseline's."""
    result = []
    for size, sets in SIZES.items():
        found = parallel(joblib.delayed(losses)(truth, size, seed) for seed in range(sets))
        ours, theirs, certified = np.mean(found, axis=0)
        assert certified.min() == 1
        result.append(np.log(ours / theirs))
    return np.array(result)


def accuracy() -> None:
    with joblib.Parallel(-1) as parallel, np.errstate(invalid="ignore"):
        logs = {name: ratios(truth, parallel) for name, truth in TRUTHS.items()}
        zeros = ratios(ZEROS, parallel)
    logs["Correlation of 1"][:, 0] = zeros[:, 0] = np.nan  # these have no density

    def cells(values: np.ndarray) -> list[str]:
        return ["" if np.isnan(each) else f"{each:.2f}" for each in np.exp(values)]

    every = np.array(list(logs.values()))
    rows = [[name, *cells(each.mean(axis=0))] for name, each in logs.items()]
    rows += [["**All of those**", *cells(np.nanmean(every, axis=(0, 1)))]]
    rows += [
        [f"All, with {size:,} rows", *cells(np.nanmean(every[:, k], axis=0))]
        for k, size in enumerate(SIZES)
    ]
    rows += [["Three quarters exact zeros", *cells(zeros.mean(axis=0))]]
    header = ["Truth", "Density's ISE ÷ the mixture's", "Regret ÷ the mixture's"]
    publish(PAGE, "accuracy", table(header, rows))


def covered(truth: Normals, size: int, seed: int) -> list[float]:
    fit = fitted(*observed(truth, size, seed))
    draws, mean, cov = fit.draws(200, rng=seed), truth.mean(), truth.cov()
    sds = np.sqrt(np.diag(cov))
    pairs = [
        (draws.mean(0.9), mean),
        (np.array(draws.corr(0.9))[:, 0, 1], round(cov[0, 1] / sds.prod(), 12)),
        (fit.regression(1, rng=seed)["x0"].interval(0.9), cov[0, 1] / cov[0, 0]),
        (draws.std(0.9), sds),
    ]
    return [np.mean((low <= true) & (true <= high)) for (low, high), true in pairs]


def coverage() -> None:
    rows = []
    with joblib.Parallel(-1) as parallel:
        for size, sets in {10: 150, 30: 150, 300: 60}.items():
            jobs = [(truth, size, seed) for truth in TRUTHS.values() for seed in range(sets)]
            found = parallel(joblib.delayed(covered)(*job) for job in jobs)
            shares = np.reshape(found, (len(TRUTHS), sets, -1)).mean(axis=1)
            for label, each in ("all", shares.mean(axis=0)), ("the worst", shares.min(axis=0)):
                rows.append([size, label, sets, *(f"{share:.0%}" for share in each)])
            print(size, dict(zip(TRUTHS, shares.round(2).tolist(), strict=True)), flush=True)
    header = ["Rows", "Truths", "Data sets of each", "Means", "Correlation", "Slope", "Sds"]
    publish(PAGE, "coverage", table(header, rows))


def from_normal(truth: Normals, size: int, seed: int) -> float:
    """The largest difference in a mean or an sd from the normal model's, in sds of its column."""
    y, errors = observed(truth, size, seed)

    def model(theta: np.ndarray) -> Normals:
        factor = np.array([[theta[2], 0], theta[3:]])
        return normals([theta[:2]], factor @ factor.T)

    start = np.r_[y.mean(axis=0), y[:, 0].std(), 0, y[:, 1].std()]
    best = model(optimize.minimize(lambda t: -model(t).given(y, errors)[0].sum(), start).x)
    fit = fitted(y, errors)
    differences = [fit.mean() - best.mean(), fit.std() - np.sqrt(np.diag(best.cov()))]
    return float(np.max(np.abs(differences) / y.std(axis=0)))


def few() -> None:
    rows = []
    for size in 5, 10, 15:
        jobs = [(truth, size, seed) for truth in TRUTHS.values() for seed in range(24)]
        found = np.array(joblib.Parallel(-1)(joblib.delayed(from_normal)(*job) for job in jobs))
        rows.append(
            [size, len(jobs), f"{np.mean(found < 0.01):.0%}", f"{np.mean(found < 0.1):.0%}"]
        )
    header = ["Rows", "Data sets", "Within 0.01 sd", "Within 0.1 sd"]
    publish(PAGE, "few", table(header, rows))


def timed(name: str, width: int, size: int) -> tuple[float, float, bool]:
    """In a fresh process: the seconds, the peak of memory in MB, and the verdict."""
    dc.deconvolve_joint(np.eye(3)[:, :2], 0.1)  # which imports cvxpy
    y, errors = observed(widened(TRUTHS[name], width), size, seed=1)
    began = time.perf_counter()
    certificate = dc.deconvolve_joint(y, covariance=errors).certificate
    seconds = time.perf_counter() - began
    done = certificate.certified if width <= 3 else certificate.searched_gap <= certificate.tol
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, done


def speed() -> None:
    rows, some = [], ["Normal", "Student t₃", "Wave", "Four clusters"]
    cases = [
        (2, 1000, TRUTHS),
        (2, 10_000, TRUTHS),
        (2, 100_000, some),
        (3, 1000, TRUTHS),
        (6, 1000, TRUTHS),
    ]
    for width, size, names in cases:
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            found = [pool.submit(timed, name, width, size).result() for name in names]
        seconds, memory, done = np.array(found).T
        print(width, size, dict(zip(names, seconds.round(1).tolist(), strict=True)), flush=True)
        times = f"{np.median(seconds):.1f}", f"{seconds.max():.1f}"
        rows.append(
            [width, f"{size:,}", len(names), int(done.sum()), *times, f"{memory.max():.0f}"]
        )
    header = [
        "Columns",
        "Rows",
        "Truths",
        "Reached tol",
        "Median (s)",
        "Slowest (s)",
        "Most memory (MB)",
    ]
    publish(PAGE, "speed", f"{table(header, rows)}\n\n{hardware()}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, coverage, few, speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
