"""Fit one data set with each of scipy's distributions as the noise, and publish what happened."""

import re
import time
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from report import publish, table
from scipy import stats

import deconv_cvx as dc

KINDS = stats.rv_continuous | stats.rv_discrete
FAMILIES = [name for name in stats.__all__ if isinstance(getattr(stats, name), KINDS)]
# Each family takes the first of these lists of shapes that is valid for it.
TRIALS = [
    [2.5, 3.5, 1.5, 4.5],
    [0.4, 0.7, 0.5, 2],
    [10, 0.4],
    [20, 7, 12, 0.5],
    [1.8, -0.5],
    [3, 9],
]
SHAPES = {
    "poisson_binom": [[0.1, 0.6, 0.7]],
    "trapezoid": [0.2, 0.7],
    "truncweibull_min": [2, 0, 2],
}


def frozen(name: str) -> Any:
    family = getattr(stats, name)
    for shapes in [SHAPES[name]] if name in SHAPES else TRIALS:
        if len(shapes) >= family.numargs:
            noise = family(*shapes[: family.numargs])
            if not np.isnan(noise.support()).any():
                return noise
    raise LookupError(f"no shapes suit {name}")


def attempt(name: str) -> tuple[str, float]:
    warnings.simplefilter("ignore")
    noise, rng = frozen(name), np.random.default_rng(0)
    errors = noise.rvs(size=60, random_state=rng)
    y = errors + rng.normal(0, 2 * (stats.iqr(errors) or 1), 60)
    began = time.process_time()
    try:
        certified = dc.deconvolve(y, noise, solver="newton").certificate.certified
        outcome = "Certified" if certified else "A valid density, not certified"
    except ValueError as error:
        outcome = "Refused: " + re.split(r"[;,] | within", str(error))[0]
    seconds = time.process_time() - began
    print(f"{name}: {outcome}, {seconds:.1f} s", flush=True)
    return outcome, seconds


def main() -> None:
    outcomes = defaultdict(dict)
    with ProcessPoolExecutor(2) as pool:
        for name, (outcome, seconds) in zip(FAMILIES, pool.map(attempt, FAMILIES), strict=True):
            outcomes[outcome][name] = seconds
    rows = [
        [
            outcome,
            len(times) if len(times) > 10 else ", ".join(f"`{name}`" for name in times),
            f"{max(times.values()):.1f} s",
        ]
        for outcome, times in outcomes.items()
    ]
    publish("certificate.md", "families", table(["Outcome", "Families", "Slowest"], rows))


if __name__ == "__main__":
    main()
