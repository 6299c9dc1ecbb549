"""How often do nominal 90% intervals hold the truth, by the profile and by the bootstrap?"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from report import publish, table
from scipy import stats

import deconv_cvx as dc

HUMPS = stats.Mixture([stats.Normal(mu=-1.0, sigma=0.5), stats.Normal(mu=1.0, sigma=0.5)])
PEAKED = stats.make_distribution(stats.laplace)() * 0.5**0.5
# Each truth with its mode, and with the size of an error sample or 0 for known noise.
CASES = [
    (name, truth, mode, n, 0)
    for name, truth, mode in (
        ("normal", stats.Normal(), 0),
        ("Laplace", PEAKED, 0),
        ("bimodal", HUMPS, 1),
    )
    for n in (150, 2000)
] + [("normal, 100 errors", stats.Normal(), 0, 2000, 100)]
TARGETS = ["pdf at the mode", "cdf at 0.5", "share above 1.5", "90% quantile"]
RESAMPLES = 39

warnings.simplefilter("ignore", dc.DataWarning)


def trial(case: int, method: str, seed: int) -> list[tuple[bool, float]]:
    """For each target, whether it was covered and by how wide an interval."""
    (_, truth, mode, n, errors), rng = CASES[case], np.random.default_rng([14, case, seed])
    y = truth.sample(n, rng=rng) + rng.normal(0, 0.5, n)
    noise = dc.ErrorSample(rng.normal(0, 0.5, errors)) if errors else stats.norm(scale=0.5)
    fit = dc.deconvolve(y, noise, solver="newton")
    found = fit.profile() if method == "profile" else fit.bootstrap(RESAMPLES, rng=rng)
    pairs = (
        (found.pdf(mode, 0.9), truth.pdf(mode)),
        (found.cdf(0.5, 0.9), truth.cdf(0.5)),
        (found.sf(1.5, 0.9), truth.ccdf(1.5)),
        (found.ppf(0.9, 0.9), truth.icdf(0.9)),
    )
    return [(low <= value <= high, high - low) for (low, high), value in pairs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=100)
    count = parser.parse_args().data_sets
    rows, averages = [], {}
    with ProcessPoolExecutor(2) as pool:
        for method, sets in ("profile", count), ("bootstrap", count // 2):
            means = [
                np.mean(list(pool.map(partial(trial, case, method), range(sets))), axis=0)
                for case in range(len(CASES))
            ]
            averages[method] = np.mean(means, axis=(0, 1))[0]
            for (name, _, _, n, _), line in zip(CASES, means, strict=True):
                rows.append([method, name, f"{n:,}", *(f"{c:.0%}, {w:.3f}" for c, w in line)])
    notes = (
        f"Each cell is the coverage and the mean width, with normal noise of sd 0.5. The profile "
        f"has {count} data sets, and covers {averages['profile']:.0%} on average. The bootstrap "
        f"has {count // 2}, with {RESAMPLES} resamples, and covers {averages['bootstrap']:.0%}. "
        f"Near 90%, a cell's standard error is {0.3 / count**0.5:.0%} for the first and "
        f"{0.3 / (count // 2) ** 0.5:.0%} for the second."
    )
    publish(
        "answers.md", "coverage", f"{table(['Method', 'Truth', 'n', *TARGETS], rows)}\n\n{notes}"
    )


if __name__ == "__main__":
    main()
