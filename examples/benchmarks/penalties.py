"""Set penalty="adaptive" against "uniform" on truths that took no part in its tuning."""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from kinds import KINDS
from matplotlib import pyplot
from measures import Yardstick, modes
from report import DOCS, publish, table
from scipy import stats
from shapes import MARRON_WAND, Floats, Mixture

import deconv_cvx as dc

SINGLE = {
    "normal": stats.norm(),
    "logistic": stats.logistic(),
    "gamma(4)": stats.gamma(4),
    "χ²(4)": stats.chi2(4),
    "lognormal(0.5)": stats.lognorm(0.5),
    "lognormal(1)": stats.lognorm(1),
    "Laplace": stats.laplace(),
    "Student t₃": stats.t(3),
    "beta(2, 2)": stats.beta(2, 2),
    "flat-topped": stats.trapezoid(0.15, 0.85),
}
TRUTHS = {name: Mixture((1,), (each,)) for name, each in SINGLE.items()}
TRUTHS |= {name: MARRON_WAND[name] for name in ("bimodal", "separated", "skewed bimodal")}
SIZES, NOISES, PENALTIES = (100, 1000, 10_000), (0.3, 0.7), ("uniform", "adaptive")
SPARSE = {
    "80% zeros, and t₅ of scale 1.5": (0.8, stats.t(5, scale=1.5)),
    "90% zeros, and a normal of sd 2": (0.9, stats.norm(0, 2)),
}

warnings.simplefilter("ignore", dc.DataWarning)
warnings.simplefilter("error", dc.UncertifiedWarning)


def trial(job: tuple[int, int, float, int]) -> list[list[float]]:
    """For each penalty: the four measures, and the time."""
    number, n, share, replicate = job
    rng = np.random.default_rng([2027, number, n, int(10 * share), replicate])
    truth = list(TRUTHS.values())[number]
    noise = stats.norm(scale=share * truth.std())
    y, ruler, rows = truth.rvs(n, rng) + noise.rvs(n, rng), Yardstick(truth, noise, rng), []
    for penalty in PENALTIES:
        began = time.process_time()
        fit = dc.deconvolve(y, noise, penalty=penalty, solver="newton")
        seconds = time.process_time() - began
        rows.append([*ruler.errors(fit.pdf(ruler.x), fit.posterior(ruler.y).mean()), seconds])
    return rows


def summary(name: str, trials: Floats) -> list[str]:
    trials = trials.reshape(-1, 2, 5)
    ratios = stats.gmean(trials[:, 1, [0, 1, 2, 4]] / trials[:, 0, [0, 1, 2, 4]])
    false, lost = (trials[..., 3] > 0).mean(axis=0), (trials[..., 3] < 0).mean(axis=0)
    shares = (f"{share:.0%}" for share in (*false, *lost))
    return [name, *(f"{ratio:.2f}" for ratio in ratios), *shares]


def extremes(seed: int) -> list[list[float]]:
    """For each penalty: coverage of the two extreme rows of t₃, and two errors of 20 weak rows."""
    rng, noise = np.random.default_rng([2027, seed]), stats.norm()
    x, weak = rng.standard_t(3, 300), rng.normal(0, 0.3, 20)
    y, few, rows = rng.normal(x), rng.normal(weak), []
    variance = max(few.var(ddof=1) - 1, 0)
    plain = few.mean() + (few - few.mean()) * variance / (1 + variance)
    for penalty in PENALTIES:
        ends = [y.argmin(), y.argmax()]
        fit = dc.deconvolve(y, noise, penalty=penalty, solver="newton")
        low, high = fit.posterior(y[ends]).interval(0.95)
        means = dc.deconvolve(few, noise, penalty=penalty, solver="newton").posterior().mean()
        covered = np.mean((low <= x[ends]) & (x[ends] <= high))
        rows.append([covered, np.mean((means - weak) ** 2), np.mean((plain - weak) ** 2)])
    return rows


def other_kind(job: tuple[str, int, int, int]) -> list[list[float]]:
    """For each penalty: the ISE, whether there is a false mode, and the mean over the sample's."""
    name, number, size, replicate = job
    observed, truths, sizes = KINDS[name]
    rng, truth = np.random.default_rng([2028, number, size, replicate]), truths[number]
    x = truth.rvs(sizes[size], rng)
    y, noise, options = observed(x, rng)
    grid, rows = truth.median() + truth.ppf(0.75) / 4 * np.sinh(np.linspace(-8, 8, 4000)), []
    for penalty in PENALTIES:
        fit = dc.deconvolve(y, noise, penalty=penalty, solver="newton", **options)
        error = np.trapezoid((fit.pdf(grid) - truth.pdf(grid)) ** 2, grid)
        rows.append([error, modes(fit.pdf(grid)) > 1, fit.mean() / x.mean()])
    return rows


def with_a_mass(job: tuple[str, int]) -> list[list[float]]:
    """For each penalty: the regret, the share of zeros, and the share of false discoveries."""
    (share, effects), rng, rows = SPARSE[job[0]], np.random.default_rng([2028, job[1]]), []
    x = effects.rvs(1000, rng) * (rng.random(1000) > share)
    y, grid = rng.normal(x), np.append(effects.ppf((np.arange(2000) + 0.5) / 2000), 0)
    joint = np.append(np.full(2000, (1 - share) / 2000), share) * stats.norm.pdf(y[:, None] - grid)
    best, square = (joint @ grid**power / joint.sum(axis=1) for power in (1, 2))
    for penalty in PENALTIES:
        fit = dc.deconvolve(y, stats.norm(), point_masses=[0], penalty=penalty, solver="newton")
        means, nulls = fit.posterior().mean(), fit.posterior().pmf(0)
        order = np.argsort(nulls)
        found = order[nulls[order].cumsum() <= 0.1 * np.arange(1, 1001)]
        regret = np.mean((means - best) ** 2) / np.mean(square - best**2)
        rows.append([regret, fit.point_masses[0], np.sum(x[found] == 0) / max(len(found), 1)])
    return rows


def by_penalty(heading: str) -> list[str]:
    return [f"{heading}, {penalty}" for penalty in PENALTIES]


def other_kinds(pool: ProcessPoolExecutor, count: int) -> str:
    jobs = product(KINDS, range(3), range(2), range(count))
    trials = np.reshape(list(pool.map(other_kind, jobs)), (len(KINDS), 3, 2, -1, 2, 3))
    rows = []
    for name, each in zip(KINDS, trials.reshape(len(KINDS), -1, 2, 3), strict=True):
        sizes, ratio = "{:,} and {:,}".format(*KINDS[name][2]), each[:, 1, 0] / each[:, 0, 0]
        false = (f"{share:.0%}" for share in each[..., 1].mean(axis=0))
        rows.append([name, sizes, f"{stats.gmean(ratio):.2f}", *false])
    bias = trials[list(KINDS).index("Poisson counts"), :, 0, ..., 2].mean(axis=(0, 1)) - 1
    jobs = product(SPARSE, range(5 * count))
    sparse = np.reshape(list(pool.map(with_a_mass, jobs)), (len(SPARSE), -1, 2, 3)).mean(axis=1)
    masses = [
        [name, penalty, *map(format, own, (".1%", ".2f", ".0%"))]
        for name, each in zip(SPARSE, sparse, strict=True)
        for penalty, own in zip(PENALTIES, each, strict=True)
    ]
    method = (
        f"Each line has {6 * count} data sets, from three truths. The mean of the Poisson rates "
        f"at n = 50 is off by {bias[0]:+.1%} under the uniform penalty, and by "
        f"{bias[1]:+.1%} under the adaptive one. Below, each line has {5 * count}, with "
        "n = 1,000, noise of sd 1 and a point mass. Regret is a share of the oracle's squared "
        "error, and discoveries are declared at a rate of 10%."
    )
    first = table(["Data", "Rows", "ISE ratio", *by_penalty("False mode")], rows)
    header = ["True values", "Penalty", "Regret", "Share of zeros", "False discoveries"]
    second = table(header, masses)
    return "\n\n".join([first, method, second])


def draw() -> None:
    rng, truth, noise = np.random.default_rng(0), stats.lognorm(0.8), stats.norm(scale=0.4)
    y, x = truth.rvs(1000, rng) + noise.rvs(1000, rng), np.linspace(-1, 12, 800)
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    curves = {name: dc.deconvolve(y, noise, penalty=name).pdf(x) for name in PENALTIES}
    for ax in axes:
        ax.fill_between(x, truth.pdf(x), color="0.88", label="truth")
        for (name, heights), colour in zip(curves.items(), ("C1", "C0"), strict=True):
            ax.plot(x, heights, color=colour, label=f'penalty="{name}"')
    axes[0].set(xlim=(-1, 7), xlabel="value", ylabel="density")
    axes[1].set(xlim=(-1, 12), yscale="log", ylim=(1e-4, 1), xlabel="value")
    axes[0].legend(frameon=False)
    figure.savefig(DOCS / "images" / "penalties.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=8)
    count = parser.parse_args().replicates
    jobs = product(range(len(TRUTHS)), SIZES, NOISES, range(count))
    with ProcessPoolExecutor(2) as pool:
        trials = np.array(list(pool.map(trial, jobs))).reshape(len(TRUTHS), len(SIZES), -1, 2, 5)
        covered, ours, plain = np.mean(list(pool.map(extremes, range(25 * count))), axis=0).T
        publish("accuracy.md", "kinds", other_kinds(pool, count))
    rows = [summary(name, each) for name, each in zip(TRUTHS, trials, strict=True)]
    rows += [summary(f"All, n = {n:,}", trials[:, k]) for k, n in enumerate(SIZES)]
    rows.append([f"**{cell}**" for cell in summary("All", trials)])
    header = ["Truth", "ISE ratio", "Squared Hellinger ratio", "Regret ratio", "Time ratio"]
    header += [*by_penalty("False mode"), *by_penalty("Lost mode")]
    others = [
        [
            "95% intervals that cover, of the two extreme rows of 300 from t₃",
            *map("{:.0%}".format, covered),
        ],
        [
            "Squared error of 20 weak rows' posterior means, over normal shrinkage's",
            *map("{:.2f}".format, ours / plain),
        ],
    ]
    parts = (
        table(header, rows),
        f"Each truth has {6 * count} data sets. Below, each line has {25 * count}, with noise of "
        "sd 1; the weak rows' true values have sd 0.3.",
        table(["", *PENALTIES], others),
    )
    publish("accuracy.md", "penalties", "\n\n".join(parts))
    draw()


if __name__ == "__main__":
    main()
