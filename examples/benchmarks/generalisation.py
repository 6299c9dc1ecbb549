"""Set the default λ against the best power of ten for each data set, on shapes not tuned on."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from report import publish, table
from scipy import stats
from shapes import MARRON_WAND, OTHERS, noise_named

import deconv_cvx as dc

SHAPES = MARRON_WAND | OTHERS
# (noise, n, size of the error sample or 0 for known noise, replicates)
DESIGNS = [
    ("normal", 50, 0, 12),
    ("laplace", 500, 0, 6),
    ("normal", 5_000, 5_000, 3),
    ("laplace", 100_000, 0, 2),
    ("normal", 10_000, 30, 3),
]
NOISE_SHARE = 0.35

warnings.simplefilter("ignore", dc.DataWarning)


def trial(job: tuple[str, int, int]) -> tuple[float, float]:
    """The ISE of the default, and the least on the ladder."""
    name, design, replicate = job
    kind, n, errors, _ = DESIGNS[design]
    rng = np.random.default_rng([2026, list(SHAPES).index(name), design, replicate])
    truth = SHAPES[name]
    noise = noise_named(kind, NOISE_SHARE * (1 if name == "far modes" else truth.std()))
    y = truth.rvs(n, rng) + noise.rvs(n, rng)
    if errors:
        noise = dc.ErrorSample(noise.rvs(errors, rng))
    x = truth.grid()

    def ise(lam: float | str) -> tuple[float, float]:
        # A looser tolerance saves most of the time, and is far below the sampling error in J.
        fit = dc.deconvolve(y, noise, lam=lam, solver="newton", tol=max(0.05, 1e-5 * n))
        return float(np.trapezoid((fit.pdf(x) - truth.pdf(x)) ** 2, x)), fit.lam

    default, lam = ise("auto")
    # Go on until the two rungs below the best, and the one above it, are no better.
    rungs = {(start := round(np.log10(lam))): ise(10.0**start)[0]}
    while untried := {min(rungs, key=rungs.get) + step for step in (-2, -1, 1)} - set(rungs):
        rungs |= {power: ise(10.0**power)[0] for power in untried}
    return default, min(rungs.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    cells = list(product(SHAPES, range(len(DESIGNS))))
    with ProcessPoolExecutor(args.workers) as pool:
        runs = [pool.map(trial, [(*cell, k) for k in range(DESIGNS[cell[1]][3])]) for cell in cells]
        mise = np.array([np.mean(list(run), axis=0) for run in runs]).reshape(len(SHAPES), -1, 2)
    ratios = mise[..., 0] / mise[..., 1]
    header = [
        "Truth",
        *(
            f"n = {n:,}, {f'{errors:,}' if errors else 'known'} {kind} errors, {count} replicates"
            for kind, n, errors, count in DESIGNS
        ),
    ]
    rows = [
        [name, *(f"{ratio:.2f}" for ratio in line)]
        for name, line in zip(SHAPES, ratios, strict=True)
    ]
    rows.append(["**Geometric mean**", *(f"**{ratio:.2f}**" for ratio in stats.gmean(ratios))])
    falling = (np.diff(mise[:, :4, 0]) < 0).all(axis=1).sum()
    summary = (
        f"Over all {ratios.size} cells the geometric mean is **{stats.gmean(ratios, None):.2f}** "
        f"and the worst is {ratios.max():.2f}; cells above 2: {(ratios > 2).sum()}. The MISE falls "
        f"at each step from n = 50 to 100,000 for {falling} of the {len(SHAPES)} truths."
    )
    publish("accuracy.md", "generalisation", f"{table(header, rows)}\n\n{summary}")


if __name__ == "__main__":
    main()
