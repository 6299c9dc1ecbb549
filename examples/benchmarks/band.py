"""How often does the band that the draws plot hold the truth, and how wide is it?

Its constants were chosen on other truths and seeds.
"""

import argparse
from itertools import product

import numpy as np
from coverage_of_intervals import TRUTHS, Rng, averages
from report import publish, table
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._inference.smoothing import Averages

SIZES, NOISE = (200, 5000), 0.5


def measured(case: tuple[str, int], rng: Rng) -> list[float]:
    """At a random true value: whether its local average and its density are held; and the width."""
    name, n = case
    truth = TRUTHS[name]
    y = rng.normal(truth.sample(n, rng=rng), NOISE)
    fit = dc.deconvolve(y, stats.norm(scale=NOISE), penalty="adaptive", solver="newton")
    draws = fit.draws(199, rng=rng)
    x = truth.icdf(np.linspace(0.005, 0.995, 100))
    low, high = draws._drawn_band(0.95).ends(x)
    cells, _ = Averages.of(draws.predictive, draws._refits)
    average = cells.curve(cells.of_masses(np.diff(truth.cdf(cells.edges))), x)
    held = [np.mean((low <= each) & (each <= high)) for each in (average, truth.pdf(x))]
    return [*held, np.sum(high - low) / np.ptp(draws.pdf(x), axis=0).sum()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=30)
    sets = parser.parse_args().data_sets
    cases = list(product(TRUTHS, SIZES))
    found = averages(measured, cases, sets, seed=4412)
    titles = [*((name, f"{n:,}") for name, n in cases), ("**All**", "")]
    lines = [
        [*title, f"{average:.0%}", f"{density:.0%}", f"{width:.2f}"]
        for title, (average, density, width) in zip(
            titles, [*found, found.mean(axis=0)], strict=True
        )
    ]
    header = ["Truth", "Rows", "Covers the local average", "Covers the density itself"]
    header += ["Width ÷ that of `draws.pdf`"]
    notes = (
        f"Each line has {sets} data sets, with normal noise of half the true sd. Coverage is "
        "averaged over the true values."
    )
    publish("intervals.md", "band", f"{table(header, lines)}\n\n{notes}")


if __name__ == "__main__":
    main()
