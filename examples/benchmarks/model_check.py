"""How often does `fit.check()` fail clean data, and how often does it catch a wrong model?"""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from false_alarms import TRUTHS
from report import publish, table
from scipy import special, stats

import deconv_cvx as dc

Data = tuple[Any, Any, dict[str, Any]]
KINDS = [
    "One noise",
    "Error bars",
    "Error sample",
    "Replicates",
    "Rounded, binned or censored",
    "Survey weights",
    "Point mass",
    "Truncated",
    "Binomial",
    "Poisson",
    "Conditional",
    "Response",
]


def growing(x: np.ndarray, size: float) -> Any:
    return stats.norm(x, size * np.hypot(1, x / 2))


def clean(kind: str, n: int, rng: np.random.Generator) -> Data:
    truth = TRUTHS[rng.integers(len(TRUTHS))]
    x, sd = truth.rvs(n, rng) / truth.std(), rng.choice([0.2, 0.5, 1, 2])
    bars = sd * rng.lognormal(0, rng.choice([0.3, 1]), n)
    noise = (stats.norm, stats.laplace)[rng.integers(2)](scale=sd)
    y, sizes = x + noise.rvs(n, rng), np.ceil(rng.choice([3, 30]) * bars / sd).astype(int)
    if kind == "Error bars":
        return rng.normal(x, bars), stats.norm(scale=bars), {}
    if kind == "Error sample":
        return y, dc.ErrorSample(noise.rvs(rng.choice([30, n]), rng)), {}
    if kind == "Replicates":
        readings = x[:, None] + noise.rvs((n, 4), rng)
        readings[:, 2:][rng.random((n, 2)) < 0.5] = np.nan
        return *dc.from_replicates(readings), {}
    if kind == "Rounded, binned or censored":
        step, limit = y.std() / 3, np.quantile(y, 0.3)
        forms = (
            np.round(y / step) * step,
            dc.Intervals(y // step * step, (y // step + 1) * step),
            dc.Intervals(np.where(y < limit, -np.inf, y), np.maximum(y, limit)),
        )
        return forms[rng.integers(3)], noise, {}
    if kind == "Survey weights":
        return y, noise, {"weights": bars * bars.sum() / (bars @ bars)}
    if kind == "Point mass":
        y = rng.normal(x * (rng.random(n) < 0.3), bars)
        return y, stats.norm(scale=bars), {"point_masses": [0]}
    if kind == "Truncated":
        limit = np.quantile(y, 0.3)
        return y[y >= limit], noise, {"truncation": dc.Truncation(limit)}
    if kind == "Binomial":
        return rng.binomial(sizes, special.expit(x / 2 - 1)), dc.Binomial(sizes), {}
    if kind == "Poisson":
        return rng.poisson(sizes * np.logaddexp(0, x) / 5), dc.Poisson(sizes / 5), {}
    if kind == "Conditional":
        return growing(x, sd / 4).rvs(random_state=rng), dc.Conditional(growing, size=sd / 4), {}
    if kind == "Response":
        edges = np.linspace(x.min() - 0.1, x.max() + 0.1, 41)
        bins = np.r_[-np.inf, np.quantile(y, np.linspace(0.1, 0.9, 9)), np.inf][:, None]
        matrix = np.diff(noise.cdf(bins - (edges[1:] + edges[:-1]) / 2), axis=0)
        seen = (matrix.cumsum(axis=0)[:, edges.searchsorted(x) - 1] < rng.random(n)).sum(axis=0)
        return seen, dc.Response(matrix, edges), {}
    return y, noise, {}


def too_wide(n: int, rng: np.random.Generator) -> Data:
    return rng.normal(rng.choice([-1.5, 1.5], n), 0.5), stats.norm(), {}


def significant(n: int, rng: np.random.Generator) -> Data:
    z = rng.normal(1, 1.8, 10 * n)
    return z[abs(z) > 1.96][:n], stats.norm(), {}


def above_a_limit(n: int, rng: np.random.Generator) -> Data:
    return abs(rng.normal(0, 1.1, n)), stats.norm(scale=0.5), {}


def no_zeros(n: int, rng: np.random.Generator) -> Data:
    y = rng.poisson(rng.exponential(1, 4 * n))
    return y[y > 0][:n], dc.Poisson(), {}


def wrong_shape(n: int, rng: np.random.Generator) -> Data:
    y = rng.normal(rng.choice([-1.5, 1.5], n), 0.8)
    return y, stats.norm(scale=0.5), {"shape": dc.shapes.Unimodal()}


def level(n: int, rng: np.random.Generator) -> Data:
    trials = np.exp(rng.uniform(1, 9, n)).astype(int)
    centre = 0.14 + 0.015 * np.log(trials)
    return rng.binomial(trials, rng.beta(600 * centre, 600 * (1 - centre))), dc.Binomial(trials), {}


def spread(n: int, rng: np.random.Generator) -> Data:
    bars = rng.lognormal(-0.7, 0.6, n)
    return rng.normal(rng.normal(0, 2 * bars), bars), stats.norm(scale=bars), {}


FAULTS = {
    "Noise stated twice too wide": too_wide,
    "Only significant results": significant,
    "Only values above the median": above_a_limit,
    "Counts without their zeros": no_zeros,
    "Two modes, fitted as one": wrong_shape,
    "Rates that rise with the trials": level,
    "A spread that grows with the error bar": spread,
}


def verdict(draw: Callable[..., Data], key: list[int], n: int, seed: int) -> tuple[bool, bool]:
    """Whether the check failed, and whether the fit warned of that."""
    rng = np.random.default_rng([*key, n, seed])
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        y, noise, options = draw(n, rng)
        penalty = rng.choice(["uniform", "adaptive"])
        fit = dc.deconvolve(y, noise, penalty=penalty, solver="newton", **options)
    return not fit.check().passed, any("check()" in str(each.message) for each in seen)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=50)
    parser.add_argument("--seed", type=int, default=2000)
    args = parser.parse_args()
    with ProcessPoolExecutor(2) as pool:

        def counted(draw: Callable[..., Data], case: int, n: int, sets: int) -> np.ndarray:
            trial = partial(verdict, draw, [args.seed, case], n)
            return np.sum(list(pool.map(trial, range(sets), chunksize=5)), axis=0)

        sets = {30: args.data_sets, 200: args.data_sets, 1500: args.data_sets // 2}
        alarms = {
            kind: sum(counted(partial(clean, kind), k, *each) for each in sets.items())
            for k, kind in enumerate(KINDS)
        }
        rows = [[name] for name in FAULTS]
        for k, draw in enumerate(FAULTS.values()):
            shares = (counted(draw, k, n, args.data_sets) / args.data_sets for n in (100, 1000))
            rows[k] += [f"{share:.0%}" for pair in shares for share in pair]
    (failed, warned), each = sum(alarms.values()), sum(sets.values())
    worst = max(alarms, key=lambda kind: alarms[kind][0])
    notes = (
        f"Each cell is a share of {args.data_sets} data sets. "
        f"Of {each * len(KINDS):,} clean ones, of {len(KINDS)} kinds "
        f"with {len(TRUTHS)} truths and n from 30 to 1,500, {failed} failed and {warned} were "
        f"warned of. The worst kind ({worst.lower()}) failed {alarms[worst][0]} times in {each}."
    )
    header = [f"{what}, {n} rows" for n in ("100", "1,000") for what in ("Fails", "Warned of")]
    publish("checks.md", "power", f"{table(['Fault', *header], rows)}\n\n{notes}")


if __name__ == "__main__":
    main()
