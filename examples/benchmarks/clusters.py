"""Do the intervals and tests hold for clusters, groups and moderators, and at what cost?

The constants were chosen on other truths and seeds than these.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from report import hardware, publish, table
from scipy import optimize, special, stats

import deconv_cvx as dc

LEVEL, DRAWS = 0.9, 199
QUICK: dict[str, Any] = {"solver": "newton", "penalty": "adaptive"}
# Each has a mean of 0 and an sd of 1.
TRUTHS = [stats.norm(), stats.gamma(4, -2, 0.5), stats.t(6, scale=(2 / 3) ** 0.5)]
Rng = np.random.Generator


def labels_for(count: int, uneven: bool, rng: Rng) -> Any:
    """Clusters of 6 rows, or of sizes that vary as much as their mean of 6."""
    return np.repeat(np.arange(count), rng.geometric(1 / 6, count) if uneven else 6)


def correlated(labels: Any, correlation: float, truth: Any, rng: Rng) -> Any:
    """Values from the truth, whose normal scores have this correlation within a cluster."""
    common = rng.normal(size=labels.max() + 1)[labels]
    scores = rng.normal(correlation**0.5 * common, (1 - correlation) ** 0.5)
    return truth.ppf(special.ndtr(scores))


def measured(x: Any, rng: Rng) -> tuple[Any, Any]:
    se = rng.uniform(0.25, 0.75, len(x))
    return rng.normal(x, se), se


def held(band: Any, value: float) -> bool:
    return bool(band[0] <= value <= band[1])


def three_level_width(y: Any, se: Any, labels: Any) -> float:
    """That of the mean's interval by restricted maximum likelihood, with Student's t."""

    def parts(logs: Any) -> tuple[float, float]:
        between, within = np.exp(logs)
        w = 1 / (se**2 + within)
        totals, sums = np.bincount(labels, w), np.bincount(labels, w * y)
        shrunk = 1 / (1 + between * totals)
        information = totals @ shrunk
        squares = w @ y**2 - between * shrunk @ sums**2 - (sums @ shrunk) ** 2 / information
        return squares - np.log(w).sum() - np.log(shrunk).sum() + np.log(information), information

    best = optimize.minimize(lambda logs: parts(logs)[0], [-1, -1], bounds=[(-15, 4)] * 2)
    return 2 * stats.t.ppf((1 + LEVEL) / 2, labels.max()) * parts(best.x)[1] ** -0.5


def population(case: tuple[int, float], replicate: int, rng: Rng) -> list[float]:
    """What was covered, and for a normal truth the mean's width over that of REML."""
    count, correlation = case
    truth, labels = TRUTHS[replicate % 3], labels_for(count, replicate % 2 == 1, rng)
    y, se = measured(correlated(labels, correlation, truth, rng), rng)
    fit = dc.deconvolve(y, stats.norm(scale=se), clusters=labels, **QUICK)
    draws = fit.draws(DRAWS, rng=rng)
    width = np.ptp(draws.mean(LEVEL)) / three_level_width(y, se, labels)
    return [
        held(draws.mean(LEVEL), 0),
        held(draws.ppf(0.75, LEVEL), truth.ppf(0.75)),
        held(draws.sf(1, LEVEL), truth.sf(1)),
        held(draws.std(LEVEL), 1),
        width if truth is TRUTHS[0] else np.nan,
    ]


def needless(count: int, replicate: int, rng: Rng) -> Any:
    """The widths for independent rows with clusters named, over those without."""
    labels = labels_for(count, replicate % 2 == 1, rng)
    y, se = measured(TRUTHS[replicate % 3].rvs(len(labels), rng), rng)
    widths = []
    for clusters in labels, None:
        fit = dc.deconvolve(y, stats.norm(scale=se), clusters=clusters, **QUICK)
        draws = fit.draws(DRAWS, rng=rng)
        bands = draws.mean(LEVEL), draws.ppf(0.75, LEVEL), draws.sf(1, LEVEL), draws.std(LEVEL)
        widths.append(np.ptp(bands, axis=1))
    return widths


def slope(case: tuple[int, Any], replicate: int, rng: Rng) -> list[float]:
    """Of `regress`, and of a meta-regression on a covariate that is as correlated as x."""
    count, correlation = case
    truth, labels = TRUTHS[replicate % 3], labels_for(count, replicate % 2 == 1, rng)
    if correlation == "shared":
        x = truth.rvs(count, rng)
        y, se = (each[labels] for each in measured(x, rng))
        x, scatter = x[labels], rng.normal(size=len(labels))
    else:
        x = correlated(labels, correlation, truth, rng)
        y, se = measured(x, rng)
        scatter = correlated(labels, correlation, TRUTHS[0], rng)
    result = dc.regress(x + scatter, y, stats.norm(scale=se), clusters=labels)
    effects, se = measured(x + scatter, rng)
    options = {"trend": "linear", "clusters": labels, "solver": "newton"}
    meta = dc.adjust(effects, stats.norm(scale=se), {"x": x}, **options)
    return [held(each["x"].interval(LEVEL), 1) for each in (result.coefficients, meta.estimates)]


def moderated(case: tuple[int, float], replicate: int, rng: Rng) -> list[float]:
    """Whether each coefficient is covered, and whether a test of one that is zero rejects."""
    rows, scatter = case
    se, dose = rng.uniform(0.05, 0.5, rows), rng.exponential(size=rows)
    y = rng.normal(0.3 * dose + scatter * TRUTHS[replicate % 3].rvs(rows, rng), se)
    columns = {"dose": dose, "arm": np.where(np.arange(rows) % 3, "a", "b")}
    result = dc.adjust(y, stats.norm(scale=se), columns, trend="linear", solver="newton")
    estimates = zip(result.estimates.values(), (0, 0.3, 0), strict=True)
    covered = [held(each.interval(LEVEL), value) for each, value in estimates]
    return [*covered, result.test("arm").pvalue < 0.05]


DESIGNS = {
    "2 groups of 15 rows": (2, 15, None),
    "2 groups of 200 rows": (2, 200, None),
    "5 groups of 40 rows": (5, 40, None),
    "2 groups, each of 12 clusters": (2, 72, "nested"),
    "2 groups in each of 12 clusters": (2, 72, "crossed"),
    "2 groups of 100 rows, and a sample of 40 errors": (2, 100, "sample"),
}


def null_groups(name: str, replicate: int, rng: Rng) -> list[bool]:
    """Whether a test at 5% rejects, for the mean and for a tail's share."""
    count, size, kind = DESIGNS[name]
    rows = np.arange(count * size)
    labels = {"nested": rows // 6, "crossed": rows % size // 6}.get(kind, rows)
    x = correlated(labels, 0.5, TRUTHS[replicate % 3], rng)
    y, se = measured(x, rng)
    noise = stats.norm(scale=se)
    if kind == "sample":
        y, noise = rng.normal(x, 0.6), dc.ErrorSample(rng.normal(0, 0.6, 40))
    groups = dc.compare_groups(y, noise, rows // size, clusters=labels, solver="newton")
    statistics = (lambda d: d.mean()), (lambda d: d.sf(0.8))
    return [groups.contrast(each, size=100, rng=rng).pvalue < 0.05 for each in statistics]


def trial(job: Callable[..., Any], seed: int, task: tuple[int, Any, int]) -> Any:
    place, case, replicate = task
    with warnings.catch_warnings(action="ignore", category=dc.DataWarning):
        return job(case, replicate, np.random.default_rng([seed, place, replicate]))


def averages(job: Callable[..., Any], cases: list[Any], sets: int, seed: int) -> Any:
    found = []
    with ProcessPoolExecutor(2) as pool:
        for place, case in enumerate(cases):
            tasks = [(place, case, k) for k in range(sets)]
            results = np.array(list(pool.map(partial(trial, job, seed), tasks)), dtype=float)
            found.append(np.nanmean(results, axis=0))
            print(case, found[-1].round(3).tolist(), flush=True)
    return found


def percents(shares: Any) -> list[str]:
    return [f"{share:.0%}" for share in shares]


def method(sets: int, share: float = LEVEL) -> str:
    error = (share * (1 - share) / sets) ** 0.5
    return f"Each line has {sets} data sets, so a standard error of {error:.1%}."


def of_population(sets: int, seed: int) -> None:
    cases = list(product((10, 30, 200), (0, 0.4, 0.8)))
    found = averages(population, cases, sets, seed)
    lines = [[*c, *percents(f[:4]), f"{f[4]:.2f}"] for c, f in zip(cases, found, strict=True)]
    answers = ["Mean", "Upper quartile", "Share above 1", "sd", "Mean's width ÷ REML's"]
    text = table(["Clusters", "Correlation", *answers], lines)
    publish("clusters.md", "population", f"{text}\n\n{method(sets)}")


def of_needless(sets: int, seed: int) -> None:
    ((named, plain),) = averages(needless, [30], sets, seed)
    ratios = "{:.2f}, {:.2f}, {:.2f} and {:.2f}".format(*named / plain)
    text = f"If the rows of 30 clusters are in truth independent, naming the clusters makes those \
four intervals {ratios} times as wide, over {sets} data sets."
    publish("clusters.md", "needless", text)


def of_slopes(sets: int, seed: int) -> None:
    cases = [*product((10, 30), (0, 0.8, "shared")), (200, 0.4)]
    found = averages(slope, cases, sets, seed)
    lines = [[*case, *percents(each)] for case, each in zip(cases, found, strict=True)]
    text = table(["Clusters", "Correlation", "`regress`", '`adjust(trend="linear")`'], lines)
    publish("clusters.md", "slopes", f"{text}\n\n{method(sets)}")


def of_moderators(sets: int, seed: int) -> None:
    cases = list(product((8, 24), (0.1, 0.3, 1)))
    found = averages(moderated, cases, sets, seed)
    lines = [[*case, *percents(each)] for case, each in zip(cases, found, strict=True)]
    header = ["Rows", "Scatter", "Intercept", "Slope", "Category", "A true null is rejected"]
    publish("groups.md", "moderators", f"{table(header, lines)}\n\n{method(sets)}")


def of_groups(sets: int, seed: int) -> None:
    found = averages(null_groups, list(DESIGNS), sets, seed)
    lines = [[name, *percents(each)] for name, each in zip(DESIGNS, found, strict=True)]
    text = table(["Design", "Means", "Shares above 0.8"], lines)
    publish("groups.md", "nulls", f"{text}\n\n{method(sets, 0.05)}")


def seconds(call: Callable[[], Any], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def of_cost(repeats: int, seed: int) -> None:
    rng, rows = np.random.default_rng(seed), np.arange(100_000)
    y, se = measured(correlated(rows // 100, 0.4, TRUTHS[1], rng), rng)
    noise = stats.norm(scale=se)
    plain, clustered = (
        seconds(partial(dc.deconvolve, y, noise, clusters=each), repeats)
        for each in (None, rows // 100)
    )
    text = f"100,000 rows in 1,000 clusters take {clustered / plain:.1f} times as long as without."
    publish("clusters.md", "cost", f"{text} {hardware()}")
    call = partial(dc.compare_groups, y, noise, rows % 500, solver="newton")
    two, one = seconds(partial(call, workers=2), repeats), seconds(call, 1)
    text = f'With `solver="newton"`, 500 groups of 200 rows take {two:.0f} s with `workers=2`, and \
{one / two:.1f} times as long with one.'
    publish("groups.md", "cost", f"{text} {hardware()}")


def main() -> None:
    parts = {
        "population": (of_population, 150),
        "needless": (of_needless, 120),
        "slopes": (of_slopes, 150),
        "moderators": (of_moderators, 450),
        "groups": (of_groups, 180),
        "cost": (of_cost, 2),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--data-sets", type=int)
    parser.add_argument("--seed", type=int, default=4012)
    args = parser.parse_args()
    for measure, sets in map(parts.__getitem__, args.parts):
        measure(args.data_sets or sets, args.seed)


if __name__ == "__main__":
    main()
