"""
The Framingham data
===================

Section 6 of Cai, Gu and Kenney: systolic pressure at the second Framingham visit.

The data are not ours to distribute. Save the columns SBP21 and SBP22, from the R package decon, as
``framingham.csv``, or pass the path of such a file. It prints the distances that :doc:`/accuracy`
defines and lists, and draws this:

.. image:: /images/framingham.png
   :alt: Both fits of the Framingham readings
"""

# sphinx_gallery_thumbnail_path = "images/framingham.png"

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy import stats

import deconv_cvx as dc

PUBLISHED = {"normal": (2.632, 0.0267, 0.0135), "empirical": (0.778, 0.0085, 0.0051)}


def distances(fit: dc.Fit, y: np.ndarray) -> tuple[float, float, float, float]:
    """Anderson-Darling, Kolmogorov-Smirnov, the same at the middle of each tie, and ISE."""
    n, u = len(y), fit.observed_cdf(np.sort(y))
    anderson = -n - np.mean((2 * np.arange(n) + 1) * np.log(u * (1 - u[::-1])))
    middles = (stats.rankdata(y) - 0.5) / n
    grid = np.linspace(y.min() - 30, y.max() + 30, 1000)
    bandwidth = 0.9 * min(y.std(ddof=1), stats.iqr(y) / 1.34) * n**-0.2
    smooth = stats.gaussian_kde(y, bandwidth / y.std(ddof=1))(grid)
    return (
        anderson,
        stats.kstest(y, fit.observed_cdf).statistic,
        np.abs(fit.observed_cdf(y) - middles).max(),
        np.trapezoid((fit.observed_pdf(grid) - smooth) ** 2, grid),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, nargs="?", default=Path("framingham.csv"))
    parser.add_argument("--plot", type=Path, default=Path("framingham.png"))
    parser.add_argument("-f", help=argparse.SUPPRESS)  # a notebook's kernel passes its own file
    args, _ = parser.parse_known_args()
    if not args.path.exists():
        print(f"{args.path} is not here. Save the columns SBP21 and SBP22 under that name.")
        return

    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        y, sample = dc.from_replicates(pd.read_csv(args.path)[["SBP21", "SBP22"]])
    for note in notes:
        print(note.message)
    noises: dict[str, Any] = {"normal": stats.norm(scale=sample.errors.std()), "empirical": sample}

    figure, axes = pyplot.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
    for ax, (name, noise) in zip(axes, noises.items(), strict=True):
        fit = dc.deconvolve(y, noise)
        ad, ks, mid_tie, ise = distances(fit, y)
        print(f"\n{name} error: {fit}")
        print(f"  ours   AD {ad:.3f}  KS {ks:.4f} (mid-tie {mid_tie:.4f})  ISE {ise:.1e}")
        print("  paper  AD {:.3f}  KS {:.4f}  ISE {:.4f}".format(*PUBLISHED[name]))
        fit.plot(ax).set(title=f"{name} error", xlabel="systolic blood pressure (mmHg)")
    figure.savefig(args.plot, dpi=100)


if __name__ == "__main__":
    main()
