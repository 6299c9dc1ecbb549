"""How often do the bootstrap's 90% intervals hold the truth?"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from report import publish, table
from scipy import stats

import deconv_cvx as dc

TRUTHS = {"normal": stats.norm(), "Laplace": stats.laplace(scale=0.5**0.5)}
# (truth, λ of the refits over that of the fit)
CASES = [("normal", 1), ("Laplace", 1), ("Laplace", 0.1)]
N, RESAMPLES = 150, 39
TARGETS = {
    "pdf at the mode": ("pdf", 0.0),
    "pdf at 1": ("pdf", 1.0),
    "cdf at 0.5": ("cdf", 0.5),
    "share above 1.5": ("sf", 1.5),
    "median": ("ppf", 0.5),
    "90% quantile": ("ppf", 0.9),
}


def covered(name: str, factor: float, seed: int) -> list[bool]:
    rng, truth = np.random.default_rng(seed), TRUTHS[name]
    y = truth.rvs(N, rng) + rng.normal(0, 0.5, N)
    fit = dc.deconvolve(y, dc.ErrorSample(rng.normal(0, 0.5, N)), solver="newton")
    boot = fit.bootstrap(RESAMPLES, rng=rng, lam=factor * fit.lam)
    bands = [
        (getattr(boot, method)(x, 0.9), getattr(truth, method)(x)) for method, x in TARGETS.values()
    ]
    return [band.low <= value <= band.high for band, value in bands]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=100)
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args()
    with ProcessPoolExecutor(args.workers) as pool:
        shares = [
            np.mean(list(pool.map(partial(covered, *case), range(args.data_sets))), axis=0)
            for case in CASES
        ]
    rows = [
        [
            name,
            "`fit.lam`" + (f" × {factor}" if factor != 1 else ""),
            *(f"{share:.0%}" for share in line),
        ]
        for (name, factor), line in zip(CASES, shares, strict=True)
    ]
    method = (
        f"Each row is {args.data_sets} data sets of {N} values, with normal noise of sd 0.5 known "
        f"through {N} errors, and {RESAMPLES} resamples. The standard error of a figure near 90% "
        f"is {0.3 / args.data_sets**0.5:.0%}."
    )
    publish(
        "answers.md", "coverage", f"{table(['Truth', 'Refits at', *TARGETS], rows)}\n\n{method}"
    )


if __name__ == "__main__":
    main()
