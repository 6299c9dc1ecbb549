"""Do nominal 90% intervals cover near a limit, where the likelihood is flat or lopsided?

The constants were chosen on normal, lognormal, logistic and triangular truths, and other seeds.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from report import publish, table
from scipy import special, stats

import deconv_cvx as dc

LEVEL, DRAWS = 0.9, 199
QUICK: dict[str, Any] = {"penalty": "adaptive", "solver": "newton"}
Rng = np.random.Generator
# Each answer's interval, and its true value.
Answers = dict[str, tuple[Any, float]]


def standardised(family: Any, *shapes: float) -> Any:
    law = family(*shapes)
    return family(*shapes, loc=-law.mean() / law.std(), scale=1 / law.std())


# A skewed truth, a heavy tail, a rounded top and a long left tail. The data sets take turns.
TRUTHS = [
    standardised(stats.gamma, 5),
    standardised(stats.t, 7),
    standardised(stats.beta, 3, 3),
    standardised(stats.skewnorm, -2),
]


def line(n: int, scatter: float, truth: Any, rng: Rng) -> Answers:
    x = truth.rvs(n, rng)
    outcome, y = rng.normal(1 + 2 * x, scatter), rng.normal(x, 0.5)
    found = dc.regress(outcome, y, stats.norm(scale=0.5)).coefficients
    return {
        "intercept": (found["intercept"].interval(LEVEL), 1),
        "slope": (found["x"].interval(LEVEL), 2),
        "scatter": (found["scatter"].interval(LEVEL), scatter),
    }


def logistic(truth: Any, rng: Rng) -> Answers:
    x = truth.rvs(40, rng)
    outcome, y = rng.random(40) < special.expit(x), rng.normal(x, 0.5)
    found = dc.regress(outcome, y, stats.norm(scale=0.5), family="binomial").coefficients
    return {"slope": (found["x"].interval(LEVEL), 1)}


def weak_effects(share: float, truth: Any, rng: Rng) -> Answers:
    effects = 0.4 * truth.rvs(300, rng) * (rng.random(300) >= share)
    fit = dc.deconvolve(rng.normal(effects), stats.norm(), point_masses=[0], **QUICK)
    draws = fit.draws(DRAWS, rng=rng)
    return {
        "share at zero": (draws.pmf(0, LEVEL), share),
        "sd": (draws.std(LEVEL), 0.4 * (1 - share) ** 0.5),
    }


def error_factor(n: int, truth: Any, rng: Rng) -> Answers:
    se = rng.uniform(0.1, 1, n)
    noise = dc.Unknown(lambda factor: stats.norm(scale=factor * se), factor=(0.1, 4))
    fit = dc.deconvolve(rng.normal(truth.rvs(n, rng), 1.5 * se), noise, **QUICK)
    return {"factor": (fit.parameters["factor"].interval(LEVEL), 1.5)}


def half_lost(truth: Any, rng: Rng) -> Answers:
    y, noise = rng.normal(truth.rvs(600, rng), 0.5), stats.norm(scale=0.5)
    draws = dc.deconvolve(y[y > 0], noise, truncation=dc.Truncation(0), **QUICK).draws(
        DRAWS, rng=rng
    )
    seen = noise.cdf(truth.ppf((np.arange(2000) + 0.5) / 2000)).mean()
    return {
        "mean": (draws.mean(LEVEL), 0),
        "share seen": (draws.share_seen(LEVEL), seen),
        "sd": (draws.std(LEVEL), 1),
    }


def three_studies(truth: Any, rng: Rng) -> Answers:
    se = rng.uniform(0.05, 0.1, 3)
    y = rng.normal(truth.rvs(3, rng), se)
    draws = dc.deconvolve(y, stats.norm(scale=se), **QUICK).draws(DRAWS, rng=rng)
    return {
        "mean": (draws.mean(LEVEL), 0),
        "mean, by Student's t": (stats.ttest_1samp(y, 0).confidence_interval(LEVEL), 0),
    }


SETTINGS: dict[str, Callable[[Any, Rng], Answers]] = {
    "`regress`: a scatter of 0.3, where the noise adds 1": partial(line, 200, 0.3),
    "`regress`: 40 rows": partial(line, 40, 1.0),
    "`regress`: 40 rows of a binary outcome": logistic,
    "Weak effects, of which none is zero": partial(weak_effects, 0.0),
    "Weak effects, of which half are zero": partial(weak_effects, 0.5),
    "An `Unknown` error factor: 15 rows": partial(error_factor, 15),
    "An `Unknown` error factor: 40 rows": partial(error_factor, 40),
    "Truncation loses half of 600 rows": half_lost,
    "Three precise studies": three_studies,
}


def trial(name: str, seed: int, replicate: int) -> Answers:
    rng = np.random.default_rng([seed, list(SETTINGS).index(name), replicate])
    with warnings.catch_warnings(action="ignore", category=dc.DataWarning):
        return SETTINGS[name](TRUTHS[replicate % len(TRUTHS)], rng)


def lines_for(name: str, trials: list[Answers]) -> list[list[str]]:
    lines = []
    for answer in trials[0]:
        low, high = np.array([each[answer][0] for each in trials]).T
        true = np.array([each[answer][1] for each in trials])
        covers = np.mean((low <= true) & (true <= high))
        lines.append([name * (not lines), answer, f"{covers:.0%}", f"{np.median(high - low):.2f}"])
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=200)
    parser.add_argument("--seed", type=int, default=3901)
    args = parser.parse_args()
    lines = []
    with ProcessPoolExecutor(2) as pool:
        for name in SETTINGS:
            trials = pool.map(partial(trial, name, args.seed), range(args.data_sets))
            lines += lines_for(name, list(trials))
            print(lines[-1], flush=True)
    method = (
        f"Each setting has {args.data_sets} data sets, from {len(TRUTHS)} truths in turn, so a "
        f"standard error of {0.3 / args.data_sets**0.5:.0%}."
    )
    header = ["Setting", "Answer", "Covers", "Median width"]
    publish("intervals.md", "edges", f"{table(header, lines)}\n\n{method}")


if __name__ == "__main__":
    main()
