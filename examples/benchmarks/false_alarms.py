"""How often each DataWarning fires on clean data."""

import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from report import publish, table
from scipy import special, stats
from shapes import MARRON_WAND, OTHERS, Mixture, noise_named

import deconv_cvx as dc

TRUTHS = [*MARRON_WAND.values(), *OTHERS.values()]
TRUTHS += [Mixture((1,), (each,)) for each in (stats.expon(), stats.lognorm(1), stats.t(2.5))]
KINDS = {
    "A far sliver": "far from the rest",
    "Noise wider than the data": "more variance",
    "Weights that are not counts": "weights",
    "Scatter that changes with the level": "scatter",
    "Mostly one value": "exactly",
    "Columns that differ": "columns",
}
COUNT = 1200


def warned(seed: int) -> tuple[list[str], list[str]]:
    """The warnings that could have fired on one random data set, and those that did."""
    rng = np.random.default_rng([10, seed])
    truth, n = TRUTHS[seed % len(TRUTHS)], int(rng.choice([20, 100, 500]))
    x, sd = truth.rvs(n, rng), truth.std() * rng.choice([0.2, 0.5, 1, 3])
    noise = noise_named(rng.choice(["normal", "laplace"]), sd)
    y, weights, form = x + noise.rvs(n, rng), None, rng.integers(8)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        if form == 1:
            bars = sd * rng.lognormal(0, 1, n)
            y, noise = rng.normal(x, bars), stats.norm(scale=bars)
        elif form == 2:
            noise = dc.ErrorSample(noise.rvs(n, rng))
        elif form == 3:
            y, noise = dc.from_replicates(x[:, None] + noise.rvs((n, rng.integers(2, 4)), rng))
        elif form == 4:
            weights, edges = np.histogram(y, 20)
            y = dc.Intervals(edges[:-1], edges[1:])
        elif form == 5:
            design = rng.lognormal(0, 0.5, n)
            weights = design * design.sum() / (design**2).sum()
        elif form == 6:
            exposure = rng.lognormal(rng.choice([-1, 2]), rng.choice([0, 1]), n)
            y, noise = rng.poisson(exposure * np.abs(x) / truth.std()), dc.Poisson(exposure)
        elif form == 7:
            trials = rng.integers(1, rng.choice([10, 500]), n)
            y, noise = rng.binomial(trials, special.expit(x / truth.std() - 2)), dc.Binomial(trials)
        dc.deconvolve(y, noise, weights=weights, solver="newton")
    names = list(KINDS)
    possible = (
        names[: 1 + (form < 6)] + names[2:3] * int(form in (4, 5)) + names[3:] * int(form == 3)
    )
    return possible, [k for k in KINDS if any(KINDS[k] in str(w.message) for w in seen)]


def main() -> None:
    possible, fired = Counter(), Counter()
    with ProcessPoolExecutor(2) as pool:
        for could, did in pool.map(warned, range(COUNT), chunksize=10):
            possible.update(could)
            fired.update(did)
    rows = [[name, f"{fired[name]} of {possible[name]:,}"] for name in KINDS]
    publish("input.md", "alarms", table(["Warning", "False alarms"], rows))


if __name__ == "__main__":
    main()
