"""Do the intervals for unknown parameters cover, and does the empirical null hold its rate?

The constants in `deconv_cvx/_outer` were set on other truths, effects and seeds than these.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Any

import numpy as np
from report import hardware, publish, table
from scipy import stats

import deconv_cvx as dc

TRUTHS = [
    stats.weibull_min(1.6, scale=2.2),
    stats.beta(2, 2, scale=4),
    stats.invgauss(0.3, scale=6),
]
EFFECTS = {
    "On both sides": stats.dweibull(4, scale=3.5),
    "On one side": stats.uniform(2, 3),
    "Heavy-tailed": stats.t(4, scale=2.5),
    "Weak": stats.laplace(scale=1.4),
    "Weak, on one side": stats.gamma(6, scale=0.35),
}
QUICK: dict[str, Any] = {"penalty": "adaptive", "solver": "newton"}
POSITIVE = {"support": (0, np.inf)}
SIZES, REPLICATES, LEVEL = (400, 3000), 90, 0.1
Case = tuple[Any, Any, dict[str, Any], float]


def error_factor(x: Any, rng: np.random.Generator) -> Case:
    se = rng.lognormal(-1, 0.7, len(x))
    noise = dc.Unknown(lambda factor: stats.norm(scale=factor * se), factor=(0.5, 4))
    return rng.normal(x, 1.7 * se), noise, {}, 1.7


def dispersion(x: Any, rng: np.random.Generator) -> Case:
    runs = rng.choice([1, 3, 12], len(x))

    def make(size: float) -> dc.Conditional:
        return dc.Conditional(
            lambda x, runs: stats.nbinom(size * runs, size / (size + 4 * x)), runs=runs
        )

    y = rng.negative_binomial(2 * runs, 2 / (2 + 4 * x))
    return y, dc.Unknown(make, size=(0.3, 100)), POSITIVE, 2


def background(x: Any, rng: np.random.Generator) -> Case:
    area = rng.choice([1, 3, 10], len(x))

    def make(rate: float) -> dc.Conditional:
        return dc.Conditional(lambda x, area: stats.poisson(area * x + rate), area=area)

    return rng.poisson(area * x + 3), dc.Unknown(make, rate=(0, 20)), POSITIVE, 3


def publication(x: Any, rng: np.random.Generator) -> Case:
    se = rng.choice([0.4, 0.7, 1.2], 8 * len(x))
    y = rng.normal(rng.choice(x, len(se)) - 1, se)
    kept = np.flatnonzero((np.abs(y) > 1.96 * se) | (rng.random(len(se)) < 0.2))[: len(x)]
    y, se = y[kept], se[kept]
    rule = dc.Unknown(
        lambda weight: dc.Truncation(-1.96 * se, 1.96 * se, outside=True, otherwise=weight),
        weight=(0.01, 1),
    )
    return y, stats.norm(scale=se), {"truncation": rule}, 0.2


def beside_a_mass(x: Any, rng: np.random.Generator) -> Case:
    noise = dc.Unknown(lambda sd: stats.norm(scale=sd), sd=(0.1, 3))
    return rng.normal(2 * x * (rng.random(len(x)) < 0.25), 0.7), noise, {"point_masses": [0]}, 0.7


def one_normal(x: Any, rng: np.random.Generator) -> Case:
    return rng.normal(x, 0.7), dc.Unknown(lambda sd: stats.norm(scale=sd), sd=(0.1, 3)), {}, 0.7


def one_dispersion(x: Any, rng: np.random.Generator) -> Case:
    def make(size: float) -> dc.Conditional:
        return dc.Conditional(lambda x: stats.nbinom(size, size / (size + 4 * x)))

    return rng.negative_binomial(6, 6 / (6 + 4 * x)), dc.Unknown(make, size=(0.3, 100)), POSITIVE, 6


CASES = {
    "An error factor, with varying bars": error_factor,
    "A dispersion, with varying runs": dispersion,
    "A background rate, with varying areas": background,
    "A publication weight": publication,
    "A normal sd, beside a point mass": beside_a_mass,
    "Not identified: one normal sd": one_normal,
    "Not identified: a dispersion, from single runs": one_dispersion,
}


def covered(job: tuple[str, int, int]) -> list[float]:
    """Whether the interval covers, its ends over the truth, and whether there was a warning."""
    name, n, seed = job
    rng = np.random.default_rng([30, n, seed])
    y, noise, options, true = CASES[name](TRUTHS[seed % 3].rvs(n, rng), rng)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        (estimate,) = dc.deconvolve(y, noise, **options, **QUICK).parameters.values()
    low, high = estimate.interval(0.9)
    warned = any("may not identify" in str(each.message) for each in seen)
    return [low <= true <= high, low / true, high / true, warned]


def coverage(pool: ProcessPoolExecutor) -> None:
    rows = []
    for name, n in product(CASES, SIZES):
        found = np.array(list(pool.map(covered, product([name], [n], range(REPLICATES)))))
        (covers, _, _, warned), (low, high) = found.mean(axis=0), np.median(found[:, 1:3], axis=0)
        rows.append([name, f"{n:,}", f"{covers:.0%}", f"{low:.2f} to {high:.2f}", f"{warned:.0%}"])
    header = ["Parameter", "n", "Covers", "Median ends ÷ the truth", "Warned of"]
    method = f"Each line has {REPLICATES} data sets from three truths, so a standard error of 3%."
    publish("unknowns.md", "parameters", f"{table(header, rows)}\n\n{method}")


def z_values(name: str, share: float, n: int, rng: np.random.Generator) -> tuple[Any, Any]:
    null = rng.random(n) < share
    return rng.normal(~null * EFFECTS[name].rvs(n, rng)), null


def called(z: Any, null: Any, noise: Any) -> list[float]:
    """The share of the discoveries that are false, the true ones, and whether it warned."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        found = dc.deconvolve(z, noise, point_masses=[0], **QUICK).posterior().qvalue() <= LEVEL
    warned = any("EmpiricalNull" in str(each.message) for each in seen)
    return [(found & null).sum() / max(found.sum(), 1), (found & ~null).sum(), warned]


def tested(job: tuple[str, float, int]) -> list[list[float]]:
    """Under the true null, the empirical one, and N(0, 1). Every fourth N(0, 1) is right."""
    name, share, seed = job
    rng = np.random.default_rng([31, seed, round(100 * share)])
    z, null = z_values(name, share, (3000, 8000, 20_000)[seed % 3], rng)
    shift, scale = rng.uniform([-0.4, 0.75], [0.4, 1.5]) if seed % 4 else (0, 1)
    noises = stats.norm(shift, scale), dc.EmpiricalNull(), stats.norm()
    return [called(shift + scale * z, null, noise) for noise in noises]


def nulls(pool: ProcessPoolExecutor) -> None:
    shares, seeds = (0.8, 0.9, 0.99), np.arange(36)
    found = np.array(list(pool.map(tested, product(EFFECTS, shares, seeds))))
    known, empirical, stated = found.reshape(len(EFFECTS), 3, -1, 3, 3).transpose(3, 4, 0, 1, 2)
    false, power = empirical[0].mean(axis=2), empirical[1].sum(axis=2) / known[1].sum(axis=2)
    rows = [
        [name, f"{share:.0%}", f"{ours:.0%}", f"{ideal:.0%}", f"{ratio:.2f}"]
        for name, *each in zip(EFFECTS, false, known[0].mean(axis=2), power, strict=True)
        for share, ours, ideal, ratio in zip(shares, *each, strict=True)
    ]
    right, harmed = seeds % 4 == 0, (stated[0] > 0.3) & (stated[1] >= 10)
    kept = empirical[1][..., right].sum() / known[1][..., right].sum()
    method = (
        f"Each line has {len(seeds)} data sets of 3,000 to 20,000 rows, with shifts up to 0.4 and "
        "scales from 0.75 to 1.5. Where the standard normal "
        f"was right, the last column is {kept:.2f}.\n\nWithout `EmpiricalNull`, the warning came "
        f"in {stated[2][harmed].mean():.0%} of the {harmed.sum()} data sets in which over 30% of "
        f"the discoveries were false. It came in {known[2].sum():.0f} of {known[2].size} with a "
        "right null."
    )
    header = ["Effects", "Null rows", "False discoveries", "The same with the true null"]
    header += ["True discoveries ÷ the true null's"]
    publish("unknowns.md", "null", f"{table(header, rows)}\n\n{method}")


def cost(_: ProcessPoolExecutor) -> None:
    def seconds(z: Any, noise: Any) -> float:
        start = time.process_time()
        dc.deconvolve(z, noise, point_masses=[0])
        return time.process_time() - start

    rows, noises = [], (dc.EmpiricalNull(), stats.norm(0.2, 1.2))
    for n, repeats in (300, 9), (3000, 9), (20_000, 5), (10**6, 1):
        samples = (
            z_values("On one side", 0.9, n, rng)[0]
            for rng in np.random.default_rng(n).spawn(repeats)
        )
        ours, plain = np.median([[seconds(0.2 + 1.2 * z, e) for e in noises] for z in samples], 0)
        rows.append([f"{n:,}", f"{ours / plain:.1f}", f"{ours:.1f}"])
    lines = table(["Rows", "Time ÷ that with the null known", "Seconds"], rows)
    publish("unknowns.md", "cost", f"{lines}\n\n{hardware()}")


def main() -> None:
    parts = {part.__name__: part for part in (coverage, nulls, cost)}
    with ProcessPoolExecutor(2) as pool:
        for name in sys.argv[1:] or parts:
            parts[name](pool)


if __name__ == "__main__":
    main()
