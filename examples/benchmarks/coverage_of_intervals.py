"""How often do nominal 90% intervals hold the truth, and how wide are they?

The constants of the draws were chosen on other seeds than the default one.
"""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from report import publish, table
from scipy import special, stats

import deconv_cvx as dc

LEVEL, DRAWS = 0.9, 199
LAPLACE, GAMMA, STUDENT = map(stats.make_distribution, (stats.laplace, stats.gamma, stats.t))
# Each has a mean of about 0 and an sd of about 1.
TRUTHS = {
    "normal": stats.Normal(),
    "sharp peak": LAPLACE() * 0.5**0.5,
    "two modes": stats.Mixture([stats.Normal(mu=mu, sigma=0.5) for mu in (-1.0, 1.0)]),
    "skewed": GAMMA(a=3.0) / 3**0.5 - 3**0.5,
    "heavy tail": STUDENT(df=5.0) * 0.6**0.5,
    "flat top": stats.Uniform(a=-1.73, b=1.73),
}
KINDS, SIZES = ("error bars", "counts", "truncation"), (150, 2000)
ANSWERS = ["cdf at 0.5", "share above 1.5", "90% quantile", "mean", "sd"]
COVERAGES = "Coverage", "Coverage for the worst truth"
SPREADS = [("normal", sd) for sd in (0, 0.15, 0.5, 1.2)] + [
    (name, 0.5) for name in list(TRUTHS)[1:5]
]

warnings.simplefilter("ignore", dc.DataWarning)
Rng = np.random.Generator


def fitted(kind: str, x: Any, n: int, rng: Rng) -> tuple[dc.Fit, float]:
    """A fit to n rows, and what was added to x, as rates must be positive."""
    if kind == "counts":
        exposure = rng.uniform(3, 12, n)
        return dc.deconvolve(
            rng.poisson(exposure * (6 + x[:n]).clip(0)), dc.Poisson(exposure), solver="newton"
        ), 6
    sd = rng.uniform(0.25, 0.75, n) if kind == "error bars" else 0.5
    rule = dc.Truncation(-1) if kind == "truncation" else None
    y = rng.normal(x, sd) if rule else rng.normal(x[:n], sd)
    y = y[y > -1][:n] if rule else y
    return dc.deconvolve(y, stats.norm(scale=sd), truncation=rule, solver="newton"), 0


def population(case: tuple[str, int, str], method: str, rng: Rng) -> list[tuple[bool, float]]:
    """For each answer, and last the height at 0: whether it was covered, and the width."""
    kind, n, name = case
    fit, shift = fitted(kind, (truth := TRUTHS[name]).sample(2 * n, rng=rng), n, rng)
    found: Any = fit.profile() if method == "profile" else fit.draws(DRAWS, rng=rng)
    pairs = [
        (found.cdf(shift + 0.5, LEVEL), truth.cdf(0.5)),
        (found.sf(shift + 1.5, LEVEL), truth.ccdf(1.5)),
        (found.ppf(0.9, LEVEL), shift + truth.icdf(0.9)),
        (found.mean(LEVEL), shift + truth.mean()),
        (found.std(LEVEL), truth.standard_deviation()),
        (found.pdf(shift, LEVEL), truth.pdf(0)),
    ]
    return [(low <= value <= high, high - low) for (low, high), value in pairs]


def hartung_knapp(y: Any, se: Any) -> float:
    """The width of their interval for the mean, with DerSimonian and Laird's variance."""
    w = se**-2
    excess = w @ (y - w @ y / w.sum()) ** 2 - (len(y) - 1)
    w = 1 / (se**2 + max(excess, 0) / (w.sum() - w @ w / w.sum()))
    variance = w @ (y - w @ y / w.sum()) ** 2 / (len(y) - 1) / w.sum()
    return 2 * stats.t.ppf((1 + LEVEL) / 2, len(y) - 1) * variance**0.5


def held(band: Any, value: Any) -> Any:
    return (band.low <= value) & (value <= band.high)


def studies(case: tuple[int, tuple[str, float]], rng: Rng) -> list[float]:
    """Whether the mean, a new value, the sd and the rows were covered; and two widths."""
    n, (name, sd) = case
    (x, new), se = (
        np.split(sd * TRUTHS[name].sample(n + 500, rng=rng), [n]),
        0.1 * 6 ** rng.random(n),
    )
    y = rng.normal(x, se)
    draws = dc.deconvolve(y, stats.norm(scale=se), solver="newton").draws(DRAWS, rng=rng)
    mean, spread = draws.mean(LEVEL), sd * TRUTHS[name].standard_deviation()
    covered = [held(mean, 0), held(draws.predictive.interval(LEVEL), new).mean()]
    covered += [held(draws.std(LEVEL), spread), held(draws.posterior().interval(LEVEL), x).mean()]
    return [*covered, np.ptp(mean), hartung_knapp(y, se)]


def rows(case: tuple[str, str, int], rng: Rng) -> list[float]:
    """The shares of values and of ranks that were covered, in all rows and the noisiest tenth."""
    route, kind, n = case
    precision, u = (
        rng.normal(size=n),
        list(TRUTHS.values())[rng.integers(len(TRUTHS))].sample(n, rng=rng),
    )
    x = u if route == "deconvolve" else precision / 2 + u * np.exp(-precision / 6)
    if kind == "counts":
        trials, x = np.ceil(np.exp(3 + 1.5 * precision)), special.expit(x / 2 - 1)
        y, noise = rng.binomial(trials.astype(int), x), dc.Binomial(trials)
    else:
        y, noise = rng.normal(x, sd := np.exp(-0.8 * precision)), stats.norm(scale=sd)
    posterior = getattr(dc, route)(y, noise, solver="newton").draws(DRAWS, rng=rng).posterior()
    values = held(posterior.interval(LEVEL), x)
    ranks = held(posterior.rank(LEVEL, rng).interval, stats.rankdata(x))
    noisiest = precision <= np.quantile(precision, 0.1)
    return [each[some].mean() for each in (values, ranks) for some in (slice(None), noisiest)]


def trial(job: Callable[..., Any], seed: int, task: tuple[int, Any, int]) -> Any:
    place, case, replicate = task
    return job(case, rng=np.random.default_rng([seed, place, replicate]))


def averages(job: Callable[..., Any], cases: list[Any], sets: int, seed: int) -> Any:
    tasks = [(place, case, k) for place, case in enumerate(cases) for k in range(sets)]
    with ProcessPoolExecutor(2) as pool:
        found = np.array(list(pool.map(partial(trial, job, seed), tasks, chunksize=4)), dtype=float)
    return found.reshape(len(cases), sets, *found.shape[1:]).mean(axis=1)


def of_populations(sets: int, seed: int) -> None:
    cases, shape = list(product(KINDS, SIZES, TRUTHS)), (-1, len(TRUTHS), len(ANSWERS) + 1, 2)
    ours = averages(partial(population, method="draws"), cases, sets, seed).reshape(shape)
    theirs = averages(partial(population, method="profile"), cases, sets // 10, seed).reshape(shape)
    covered, ratios = ours[..., :-1, 0], ours[..., :-1, 1] / theirs[..., :-1, 1]
    lines = [
        [kind, f"{n:,}", answer, f"{c.mean():.0%}", f"{c.min():.0%}", f"{r.mean():.2f}"]
        for (kind, n), own, ratio in zip(product(KINDS, SIZES), covered, ratios, strict=True)
        for answer, c, r in zip(ANSWERS, own.T, ratio.T, strict=True)
    ]
    header = ["Data", "Rows", "Answer", *COVERAGES, "Width ÷ the profile's"]
    notes = (
        f"Overall the draws cover {covered.mean():.0%}, at {ratios.mean():.2f} of the width of the "
        f"profile, which covers {theirs[..., :-1, 0].mean():.0%}. Each line averages "
        f"{len(TRUTHS)} truths. Each truth has {sets} data sets, which gives a standard error of "
        f"{0.3 / sets**0.5:.0%}, and {np.sum(covered < 0.8)} of those {covered.size} figures are "
        f"under 80%. The profile's figures use only the first {sets // 10} data sets, because it "
        f"is slow. The height of the sharp peak is covered {ours[:, 1, -1, 0].mean():.0%} of the "
        f"time, and that of the normal {ours[:, 0, -1, 0].mean():.0%}."
    )
    publish("intervals.md", "coverage", f"{table(header, lines)}\n\n{notes}")


def of_studies(sets: int, seed: int) -> None:
    counts = 5, 12, 30
    found = averages(studies, list(product(counts, SPREADS)), sets, seed).reshape(
        3, len(SPREADS), -1
    )
    answers = "mean", "new value", "sd", "each study"
    lines = [
        [n, answer, f"{c.mean():.0%}", f"{c.min():.0%}"]
        for n, own in zip(counts, found, strict=True)
        for answer, c in zip(answers, own[1:, :4].T, strict=True)
    ]
    others = [
        [n, f"{own[0, 2]:.0%}", f"{(own[:4, 4] / own[:4, 5]).max():.2f}"]
        for n, own in zip(counts, found, strict=True)
    ]
    parts = (
        table(["Studies", "Answer", *COVERAGES], lines),
        f"Each line averages {len(SPREADS) - 1} truths, with {sets} data sets of each. Standard "
        "errors run from 0.1 to 0.6, and the true sd from 0 to 1.2. The width below is for the "
        "worst of four normal truths.",
        table(["Studies", "Covers an sd of zero", "Mean's width ÷ Hartung and Knapp's"], others),
    )
    publish("intervals.md", "studies", "\n\n".join(parts))


def of_rows(sets: int, seed: int) -> None:
    cases = list(product(("deconvolve", "adjust"), KINDS[:2], (60, 400)))
    found = averages(rows, cases, sets, seed)
    lines = [
        [f"`{route}`", kind, n, *(f"{c:.0%}" for c in own)]
        for (route, kind, n), own in zip(cases, found, strict=True)
    ]
    header = [
        "From",
        "Data",
        "Rows",
        "Values covered",
        "Values of the noisiest tenth",
        "Ranks covered",
        "Ranks of the noisiest tenth",
    ]
    publish(
        "intervals.md",
        "rows",
        f"{table(header, lines)}\n\nEach line has {sets} data sets, from the same truths.",
    )


def main() -> None:
    tables = {
        "population": (of_populations, 80),
        "studies": (of_studies, 80),
        "rows": (of_rows, 40),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables), help=", ".join(tables))
    parser.add_argument("--data-sets", type=int)
    parser.add_argument("--seed", type=int, default=2912)
    args = parser.parse_args()
    for measure, sets in map(tables.__getitem__, args.tables):
        measure(args.data_sets or sets, args.seed)


if __name__ == "__main__":
    main()
