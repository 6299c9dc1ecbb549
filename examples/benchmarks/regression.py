"""Compare `regress` with the usual corrections for a noisy x, and measure its cost.

The constants in `deconv_cvx/_regress` were set on other truths, curves and seeds than these.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e
from report import hardware, publish, table
from scipy import optimize, special, stats

import deconv_cvx as dc

SD, SIZE, REPLICATES = 0.8, 800, 100
NOISE = stats.norm(scale=SD)
# Each has a mean of 0 and an sd of 1.
TRUTHS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: (rng.gamma(2, size=n) - 2) / 2**0.5,
    "two-peaked": lambda rng, n: rng.normal(rng.choice([-0.9, 0.9], n), 0.19**0.5),
}
# The family, the coefficients from the intercept up, and a Gaussian outcome's scatter.
CURVES = {
    "Linear": ("gaussian", [1, 1], 0.7),
    "Logistic": ("binomial", [-0.5, 1.5], 0),
    "Quadratic": ("gaussian", [0, 0.5, 0.5], 0.7),
}
DESIGNS = "Only 40 rows", "A covariate that x follows", "Two replicates", "A sample of 50 errors"
RIVALS = "Naive", "Regression calibration", "SIMEX", "Normal-x likelihood"


def simulated(curve: str, x: Any, rng: np.random.Generator) -> tuple[Any, Any]:
    family, coefficients, scatter = CURVES[curve]
    eta = np.polyval(coefficients[::-1], x)
    binary = 1.0 * (rng.random(len(x)) < special.expit(eta))
    return binary if family == "binomial" else rng.normal(eta, scatter), rng.normal(x, SD)


def ordinary(outcome: Any, design: Any, family: str) -> Any:
    if family == "gaussian":
        return np.linalg.lstsq(design, outcome)[0]
    beta = np.zeros(design.shape[1])
    for _ in range(8):
        p = special.expit(design @ beta)
        beta += np.linalg.solve(design.T * p * (1 - p) @ design, (outcome - p) @ design)
    return beta


def rivals(outcome: Any, y: Any, family: str, size: int, rng: np.random.Generator) -> list[float]:
    def naive(x: Any) -> float:
        return ordinary(outcome, np.vander(x, size, increasing=True), family)[-1]

    share = 1 - SD**2 / y.var()
    means = y.mean() + share * (y - y.mean())
    powers = np.column_stack([1 + 0 * y, means, means**2 + share * SD**2])[:, :size]
    calibrated = ordinary(outcome, powers, family)

    added = np.linspace(0, 2, 5)
    slopes = [np.mean([naive(rng.normal(y, SD * k**0.5)) for _ in range(40)]) for k in added]
    simex = np.polyval(np.polyfit(added, slopes, 2), -1)

    nodes, weights = hermite_e.hermegauss(40)

    def loss(theta: Any) -> float:
        mean, variance, scatter = theta[0], np.exp(theta[1]), np.exp(theta[2])
        share = variance / (variance + SD**2)
        x = mean + share * (y - mean) + share**0.5 * SD * nodes[:, None]
        eta = np.polyval(theta[:2:-1], x)
        if family == "binomial":
            each = special.expit((2 * outcome - 1) * eta)
        else:
            each = np.exp(-(((outcome - eta) / scatter) ** 2) / 2) / scatter
        own = stats.norm.logpdf(y, mean, (variance + SD**2) ** 0.5)
        return -np.mean(own + np.log(weights @ each + 1e-300))

    start = [y.mean(), np.log(share * y.var()), 0, *calibrated]
    return [naive(y), calibrated[-1], simex, optimize.minimize(loss, start, tol=1e-4).x[-1]]


def trial(job: tuple[str, str, int]) -> list[float]:
    """Each method's relative error in the leading coefficient, and whether our interval covers."""
    curve, truth, seed = job
    rng, (family, coefficients, _) = np.random.default_rng([2031, seed]), CURVES[curve]
    outcome, y = simulated(curve, TRUTHS[truth](rng, SIZE), rng)
    degree, true = len(coefficients) - 1, coefficients[-1]
    with warnings.catch_warnings(action="ignore"):
        result = dc.regress(outcome, y, NOISE, family=family, degree=degree)
    ours = list(result.coefficients.values())[degree]
    low, high = ours.interval(0.9)
    found = [*rivals(outcome, y, family, degree + 1, rng), ours.value]
    return [*(np.array(found) / true - 1), low <= true <= high]


def comparison(pool: ProcessPoolExecutor) -> None:
    cells = list(product(CURVES, TRUTHS))
    found = np.array([list(pool.map(trial, [(*c, k) for k in range(REPLICATES)])) for c in cells])
    errors, covers = np.sqrt(np.mean(found[..., :-1] ** 2, axis=1)), found[..., -1].mean(axis=1)
    lines = [*zip(errors, covers, strict=True), (errors.mean(axis=0), covers.mean())]
    rows = [
        [*names, *(f"{each:.3f}" for each in own), f"{share:.0%}"]
        for names, (own, share) in zip([*cells, ("Mean", "")], lines, strict=True)
    ]
    worst = np.max(errors[:, -1] / errors[:, :-1].min(axis=1))
    method = (
        f"Each line has {REPLICATES} data sets of {SIZE} rows, with normal noise of {SD} times the "
        "sd of x. It gives the relative root mean squared error of the leading coefficient. Ours "
        f"is at most {worst:.2f} times the best of the others'. SIMEX extrapolates by a parabola."
    )
    header = ["Outcome", "x", *RIVALS, "`regress`", "Its 90% interval covers"]
    publish("regression.md", "comparison", f"{table(header, rows)}\n\n{method}")


def harder(job: tuple[str, int]) -> list[bool]:
    """Whether the 90% interval of each coefficient of a line covers, for a skewed x."""
    design, seed = job
    rng, n = np.random.default_rng([2032, seed]), 40 if design == DESIGNS[0] else SIZE
    z = rng.normal(size=n) * (design == DESIGNS[1])
    outcome, y = simulated("Linear", x := TRUTHS["skewed"](rng, n) + 0.7 * z, rng)
    rows: Any = y, NOISE, z if z.any() else None
    with warnings.catch_warnings(action="ignore"):
        if design == DESIGNS[2]:
            rows = dc.from_replicates(rng.normal(x, 2**0.5 * SD, (2, n)).T)
        if design == DESIGNS[3]:
            rows = y, dc.ErrorSample(rng.normal(0, SD, 50))
        found = dc.regress(outcome, *rows).coefficients
    truth = {"intercept": 1, "x": 1, "scatter": 0.7}
    ends = np.array([found[name].interval(0.9) for name in truth]).T - list(truth.values())
    return list((ends[0] <= 0) & (ends[1] >= 0))


def designs(pool: ProcessPoolExecutor) -> None:
    found = (list(pool.map(harder, product([name], range(2 * REPLICATES)))) for name in DESIGNS)
    rows = [
        [name, *(f"{share:.0%}" for share in np.mean(each, axis=0))]
        for name, each in zip(DESIGNS, found, strict=True)
    ]
    method = f"Each line has {2 * REPLICATES} data sets, with a skewed x and a linear outcome."
    lines = table(["90% intervals, with", "Intercept", "Slope", "Scatter"], rows)
    publish("regression.md", "designs", f"{lines}\n\n{method}")


def timed(job: tuple[str, int]) -> list[str]:
    (curve, n), seconds = job, []
    for rng in np.random.default_rng(n).spawn(9 if n < 10_000 else 1):
        outcome, y = simulated(curve, TRUTHS["skewed"](rng, n), rng)
        start = time.process_time()
        dc.regress(outcome, y, NOISE, family=CURVES[curve][0], degree=len(CURVES[curve][1]) - 1)
        middle = time.process_time()
        dc.deconvolve(y, NOISE)
        seconds.append([middle - start, time.process_time() - middle])
    ours, plain = np.median(seconds, axis=0)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return [curve, f"{n:,}", f"{ours / plain:.0f}", f"{ours:.1f}", f"{memory:.1f}"]


def cost(_: ProcessPoolExecutor) -> None:
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as alone:
        rows = list(alone.map(timed, [(c, n) for n in (SIZE, 100_000) for c in CURVES]))
    header = ["Outcome", "Rows", "Time ÷ that of `deconvolve`", "Seconds", "Peak memory (GB)"]
    publish("regression.md", "cost", f"{table(header, rows)}\n\n{hardware()}")


def main() -> None:
    parts = {part.__name__: part for part in (comparison, designs, cost)}
    with ProcessPoolExecutor(2) as pool:
        for name in sys.argv[1:] or parts:
            parts[name](pool)


if __name__ == "__main__":
    main()
