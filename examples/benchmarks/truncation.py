"""Under truncation: how near are the posterior means, and do nominal 90% profile intervals hold?"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from report import publish, table
from scipy import special, stats

import deconv_cvx as dc

warnings.simplefilter("ignore", dc.DataWarning)

CUT = stats.norm.ppf(2 / 3) * 1.25**0.5
# The truth, the noise's sd or None for Poisson counts, who is recorded, and how many are.
CASES = {
    "The lower two thirds cut": (stats.norm(), 0.5, dc.Truncation(CUT), 3000),
    "The lowest fifth cut": (stats.norm(), 0.5, dc.Truncation(-0.94), 300),
    "Significant results": (stats.norm(0, 2), 1, dc.Truncation(-1.96, 1.96, outside=True), 3000),
    "A completeness curve": (stats.norm(), 0.5, dc.Truncation(chance=special.expit), 1000),
    "Counts without zeros": (stats.gamma(3, scale=0.6), None, dc.Truncation(1), 1000),
}
PENALTIES, ANSWERS = ("uniform", "adaptive"), ("share seen", "cdf at the median", "90% quantile")


def recorded(case: str, size: int, rng: np.random.Generator) -> tuple[np.ndarray, Any, float]:
    """Some rows, their noise, and the share of a million that was recorded."""
    truth, sd, rule, _ = CASES[case]
    x = truth.rvs(1_000_000, rng)
    y = rng.normal(x, sd) if sd else rng.poisson(x)
    kept = ((y >= rule.low) & (y <= rule.high)) != rule.outside
    kept &= rng.random(len(x)) < (rule.chance(x) if rule.chance else 1)
    return y[kept][:size], stats.norm(scale=sd) if sd else dc.Poisson(), kept.mean()


def oracle(case: str, y: np.ndarray) -> np.ndarray:
    truth, sd, rule, _ = CASES[case]
    x = np.linspace(*truth.ppf([1e-9, 1 - 1e-9]), 1000)[:, None]
    joint = truth.pdf(x) * (stats.norm.pdf(y, x, sd) if sd else stats.poisson.pmf(y, x))
    joint *= rule.chance(x) if rule.chance else 1
    return (x * joint).sum(axis=0) / joint.sum(axis=0)


def trial(case: str, first: int, seed: int) -> list[float]:
    truth, _, rule, size = CASES[case]
    y, noise, share = recorded(case, size, np.random.default_rng([first, seed]))
    fits = [
        dc.deconvolve(y, noise, truncation=rule, penalty=penalty, solver="newton")
        for penalty in ("uniform", "adaptive")
    ]
    result = [np.mean((fit.posterior().mean() - oracle(case, y)) ** 2) for fit in fits]
    profile = fits[1].profile()
    for (low, high), value in (
        (profile.share_seen(0.9), share),
        (profile.cdf(truth.median(), 0.9), 0.5),
        (profile.ppf(0.9, 0.9), truth.ppf(0.9)),
    ):
        result += [low <= value <= high, high - low]
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1900)
    args, regrets, intervals = parser.parse_args(), [], []
    with ProcessPoolExecutor(2) as pool:
        for case, (*_, size) in CASES.items():
            found = np.array(list(pool.map(partial(trial, case, args.seed), range(args.data_sets))))
            for penalty, each in zip(PENALTIES, found.T[:2], strict=True):
                regrets.append(
                    [case, f"{size:,}", penalty, f"{each.mean():.4f}", f"{each.max():.3f}"]
                )
            for answer, (held, width) in zip(
                ANSWERS, found.mean(axis=0)[2:].reshape(-1, 2), strict=True
            ):
                intervals.append([case, answer, f"{held:.0%}", f"{width:.2f}"])
    parts = (
        table(["Data", "Rows", "Penalty", "Mean regret", "Worst regret"], regrets),
        f"Each line has {args.data_sets} data sets. Below are the 90% intervals of the profile for "
        'the whole population, under `"adaptive"`.',
        table(["Data", "Answer", "Coverage", "Mean width"], intervals),
    )
    publish("selected.md", "truncation", "\n\n".join(parts))


if __name__ == "__main__":
    main()
