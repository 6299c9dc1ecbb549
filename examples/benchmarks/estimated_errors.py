"""The share of false discoveries at a nominal 10%, when the standard errors are estimates."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from report import publish, table
from scipy import stats

import deconv_cvx as dc

warnings.simplefilter("ignore", dc.DataWarning)

SIZE = 1500
SIGMAS = {
    "All equal": lambda rng: np.ones(SIZE),
    "Inverse χ² on 4": lambda rng: np.sqrt(4 / rng.chisquare(4, SIZE)),
    "Lognormal, over a factor of 50": lambda rng: rng.lognormal(0, 1, SIZE),
    "Two kinds, 6 times apart": lambda rng: rng.choice([0.4, 2.4], SIZE),
}
FREEDOM = {"2": [2], "4": [4], "30": [30], "2 to 10, by row": np.arange(2, 11)}


def trial(sigmas: str, freedom: str, naive: bool, first: int, seed: int) -> tuple[int, int]:
    """The false discoveries, and all of them."""
    rng = np.random.default_rng([first, seed])
    sigma, df = SIGMAS[sigmas](rng), rng.choice(FREEDOM[freedom], SIZE)
    x = rng.normal(0, 3, SIZE) * (rng.random(SIZE) < 0.1)
    se = sigma * np.sqrt(rng.chisquare(df) / df)
    noise = stats.norm(scale=se) if naive else dc.StandardErrors(se, df)
    options = {"point_masses": [0], "penalty": "adaptive", "solver": "newton"}
    found = dc.deconvolve(rng.normal(x, sigma), noise, **options).posterior().qvalue() <= 0.1
    return (x[found] == 0).sum(), found.sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=12)
    parser.add_argument("--seed", type=int, default=2001)
    args = parser.parse_args()
    columns = [*((each, False) for each in FREEDOM), ("4", True)]
    with ProcessPoolExecutor(2) as pool:

        def line(name: str, df: str, known: bool) -> list[str]:
            results = pool.map(partial(trial, name, df, known, args.seed), range(args.data_sets))
            false, found = np.sum(list(results), axis=0)
            label = df + ", taken as known" * known
            return [name, label, f"{false / found:.0%}", f"{found / args.data_sets:.0f}"]

        rows = [line(name, *each) for name in SIGMAS for each in columns]
    header = ["True errors", "Degrees of freedom", "Share that are false", "Discoveries"]
    notes = (
        f"Each line has {args.data_sets} data sets of {SIZE:,} rows, a tenth of which have an "
        "effect."
    )
    publish("checks.md", "estimated", f"{table(header, rows)}\n\n{notes}")


if __name__ == "__main__":
    main()
