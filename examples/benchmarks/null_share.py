"""How well is a share of exact zeros recovered, and is the false discovery rate held?"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from report import publish, table
from scipy import stats

import deconv_cvx as dc

EFFECTS = {
    "normal, sd 3": stats.norm(0, 3),
    "normal, mean 3": stats.norm(3, 1),
    "Student t₃, scale 2": stats.t(3, scale=2),
    "normal, sd 1": stats.norm(0, 1),
    "normal, sd 0.3": stats.norm(0, 0.3),
}
SHARES, N, REPLICATES, LEVEL = (0.5, 0.9), 2000, 20, 0.1

warnings.simplefilter("ignore", dc.DataWarning)


def trial(job: tuple[str, float, int]) -> list[float]:
    """The fitted share, the discoveries, and the shares of those that are null or wrong in sign."""
    name, share, seed = job
    rng = np.random.default_rng([13, seed])
    x, se = EFFECTS[name].rvs(N, rng) * (rng.random(N) > share), rng.uniform(0.5, 1.5, N)
    options = {"point_masses": [0], "penalty": "adaptive", "solver": "newton"}
    fit = dc.deconvolve(rng.normal(x, se), stats.norm(scale=se), **options)
    posterior = fit.posterior()

    real, signed = posterior.qvalue() <= LEVEL, posterior.svalue() <= LEVEL
    wrong = np.sign(posterior.mean()[signed]) != np.sign(x[signed])
    errors = (x[real] == 0).sum() / max(real.sum(), 1), wrong.sum() / max(signed.sum(), 1)
    return [fit.point_masses[0], real.sum(), *errors]


def main() -> None:
    cells = list(product(EFFECTS, SHARES))
    jobs = [(*cell, seed) for cell in cells for seed in range(REPLICATES)]
    with ProcessPoolExecutor(2) as pool:
        trials = np.reshape(list(pool.map(trial, jobs)), (len(cells), REPLICATES, 4))
    rows = [
        [
            name,
            share,
            f"{mean[0]:.2f}",
            f"{sd[0]:.2f}",
            f"{mean[1]:.0f}",
            *map("{:.0%}".format, mean[2:]),
        ]
        for (name, share), mean, sd in zip(cells, trials.mean(1), trials.std(1), strict=True)
    ]
    header = ["Other effects", "True share", "Fitted share", "Its sd", "Discoveries"]
    header += ["False discoveries", "Wrong signs"]
    method = (
        f"Each row is {REPLICATES} data sets of {N:,} effects, with standard errors of 0.5 to 1.5 "
        f"and the adaptive penalty. Rows are declared at a rate of {LEVEL:.0%}, by `pmf(0)` for "
        "discoveries and by `lfsr()` for signs."
    )
    publish("accuracy.md", "nulls", f"{table(header, rows)}\n\n{method}")


if __name__ == "__main__":
    main()
