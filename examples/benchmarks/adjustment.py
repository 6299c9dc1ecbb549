"""The error of `adjust`'s posterior means against an oracle's, and the coverage of small rows."""

import argparse
import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from report import publish, table
from scipy import special, stats

import deconv_cvx as dc

warnings.simplefilter("ignore", dc.DataWarning)

SIZE = 2000
U = np.linspace(-12, 12, 1201)
SHAPES = [
    stats.norm.pdf(U),
    stats.gamma.pdf(U, 3, -(3**0.5), 3**-0.5),
    stats.t.pdf(U, 5, scale=0.6**0.5),
    stats.norm.pdf(U, [[-0.87], [0.87]], 0.5).sum(axis=0),
]
# From a precision between -1 and 1, and a covariate, to a location and a scale.
TRENDS = {
    "None": lambda h, z: (0 * h, 1 + 0 * h),
    "The location": lambda h, z: (1.5 * h, 1 + 0 * h),
    "Both, on a curve": lambda h, z: (np.tanh(2 * h + 0.5), np.exp(-0.4 * h)),
    "Both, and a covariate": lambda h, z: (h + 0.8 * z, np.exp(0.3 * h)),
}
KINDS = ["Error bars", "Binomial", "Poisson"]


def trial(kind: str, trend: str, first: int, seed: int) -> list[float]:
    """The squared errors of the oracle, `adjust` and `deconvolve`, and the last two's coverage."""
    rng, shape = np.random.default_rng([first, seed]), SHAPES[seed % len(SHAPES)]
    h, z = rng.uniform(-1, 1, SIZE), rng.normal(size=SIZE)
    location, scale = TRENDS[trend](h, z)
    u = rng.choice(U, SIZE, p=shape / shape.sum()) + rng.uniform(-0.01, 0.01, SIZE)
    values = location + scale * np.vstack([u, np.outer(U, np.ones(SIZE))])
    if kind == "Error bars":
        law, noise = partial(stats.norm, scale=np.exp(-h)), stats.norm(scale=np.exp(-h))
    elif kind == "Binomial":
        values, trials = special.expit(0.4 * values - 1), np.round(40 * np.exp(2.5 * h)).astype(int)
        law, noise = partial(stats.binom, trials), dc.Binomial(trials)
    else:
        values, exposure = np.exp(0.35 * values), 6 * np.exp(2 * h)
        law, noise = lambda x: stats.poisson(exposure * x), dc.Poisson(exposure)
    x, grid = values[0], values[1:]
    y, given = law(x).rvs(random_state=rng), law(grid)
    joint = shape[:, None] * (given.pdf(y) if kind == "Error bars" else given.pmf(y))
    posteriors = [
        dc.adjust(y, noise, z if "covariate" in trend else None, solver="newton").posterior(),
        dc.deconvolve(y, noise, penalty="adaptive", solver="newton").posterior(),
    ]
    means = [(joint * grid).sum(axis=0) / joint.sum(axis=0), *(each.mean() for each in posteriors)]
    held = [np.mean((abs(each.cdf(x) - 0.5) < 0.45)[h < -0.6]) for each in posteriors]
    return [*(np.mean((each - x) ** 2) for each in means), *held]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=12)
    parser.add_argument("--seed", type=int, default=2002)
    args, rows = parser.parse_args(), []
    with ProcessPoolExecutor(2) as pool:
        for trend, kind in itertools.product(TRENDS, KINDS):
            found = list(pool.map(partial(trial, kind, trend, args.seed), range(args.data_sets)))
            oracle, ours, plain, held, plain_held = np.mean(found, axis=0)
            errors = f"{ours / oracle:.3f}", f"{plain / oracle:.2f}"
            rows.append([trend, kind, *errors, f"{held:.0%}", f"{plain_held:.0%}"])
    header = ["Dependence", "Data", "Error of `adjust`", "Error of `deconvolve`"]
    header += ["Coverage of `adjust`", "Coverage of `deconvolve`"]
    notes = (
        f"Each line has {args.data_sets} data sets of {SIZE:,} rows, with normal, skewed, "
        "heavy-tailed and bimodal values."
    )
    publish("checks.md", "adjusted", f"{table(header, rows)}\n\n{notes}")


if __name__ == "__main__":
    main()
