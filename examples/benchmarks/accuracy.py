"""Run the paper's study for both penalties, plain cross-validation and the paper's own method.

Trials are kept in a folder, so an interrupted run resumes.
"""

import argparse
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from report import DOCS, publish, table
from scipy import stats

import deconv_cvx as dc

# No data set of this seed was seen while choosing the rule for λ.
SEED = 2026
METHODS = {
    "adaptive": (
        '`penalty="adaptive"`',
        partial(dc.deconvolve, solver="newton", penalty="adaptive"),
        50,
    ),
    "auto": ("The default", partial(dc.deconvolve, solver="newton"), 50),
    # Its tiny penalties are slow to certify to the default tolerance.
    "cv": ('`lam="cv", tol=0.05`', partial(dc.deconvolve, solver="newton", lam="cv", tol=0.05), 3),
    "paper": ("`dc.paper.fit`", dc.paper.fit, 10),
}
RIVALS = {"pmle": "P-MLE", "deamer": "deamer", "decon": "decon"}

warnings.simplefilter("ignore", dc.DataWarning)
warnings.simplefilter("ignore", dc.UncertifiedWarning)  # the results count these


def headline(name: str, results: dc.study.Results) -> list[object]:
    ratios = [score.mise / score.pmle for score in results if np.isfinite(score.mise)]
    light = [score.mise / score.pmle for score in results if score.truth != "cauchy"]
    uncertified = sum(score.uncertified for score in results)
    certifies = any(trial.certified is not None for trial in results.trials)
    return [
        name,
        len(results.trials) // len(results),
        f"{stats.gmean(ratios):.3f}"
        + (f" (over {len(ratios)})" if len(ratios) < len(results) else ""),
        f"{stats.gmean(light, nan_policy='omit'):.3f}",
        results.wins,
        results.failures,
        uncertified if certifies else "all",
    ]


def breakdown(results: dc.study.Results) -> str:
    rows = []
    for field in "truth", "noise", "noise_sd", "n":
        for value, count in Counter(getattr(score, field) for score in results).items():
            scores = [score for score in results if getattr(score, field) == value]
            ratio = stats.gmean([score.mise / score.pmle for score in scores])
            lost = sum(score.mise >= score.best_published for score in scores)
            rows.append([f"{field} = {value}", f"{ratio:.2f}", f"{lost} of {count}"])
    return table(["Scenarios", "MISE ÷ published P-MLE", "Lost to some published method"], rows)


def close_calls(results: dc.study.Results) -> str:
    close = sum(abs(score.mise - score.best_published) < score.se for score in results)
    return (
        f"In {close} scenarios our MISE is within one standard error of the best published one, so "
        "the count of wins moves by a few with the seed. These are the largest losses:"
    )


def worst_losses(results: dc.study.Results) -> str:
    figures, rows = dc.study.published(), []
    for score in sorted(results, key=lambda score: score.best_published / score.mise)[:8]:
        others = figures[dc.study.Scenario(score.truth, score.noise, score.noise_sd, score.n)]
        rows.append(
            [
                score.truth,
                score.noise,
                score.noise_sd,
                score.n,
                f"{score.mise:.4f}",
                f"{score.se:.4f}",
                f"{score.best_published:.4f}",
                min(others, key=others.get),
            ]
        )
    header = ["Truth", "Noise", "Noise sd", "n", "Our MISE", "Its standard error"]
    return table([*header, "Best published MISE", "Its method"], rows)


def draw(results: dc.study.Results) -> None:
    figures = dc.study.published()
    figure, axes = pyplot.subplots(
        1, 3, figsize=(12, 4.3), sharex=True, sharey=True, layout="constrained"
    )
    for ax, (key, name) in zip(axes, RIVALS.items(), strict=True):
        pairs = [
            (scenario, score)
            for scenario, score in zip(dc.study.SCENARIOS, results, strict=True)
            if key in figures[scenario]
        ]
        for truth in dict.fromkeys(score.truth for score in results):
            points = [
                (figures[scenario][key], score.mise)
                for scenario, score in pairs
                if score.truth == truth
            ]
            ax.loglog(*np.transpose(points), "o", markersize=4, alpha=0.8, label=truth)
        ax.axline((0.01, 0.01), (0.1, 0.1), color="0.4", linewidth=1)
        lower = sum(score.mise < figures[scenario][key] for scenario, score in pairs)
        ax.set(xlabel=f"published MISE of {name}", title=f"Below {name} in {lower} of {len(pairs)}")
    axes[0].set_ylabel("MISE of deconv_cvx")
    axes[0].legend(title="truth", frameon=False, fontsize="small")
    figure.savefig(DOCS / "images" / "accuracy.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("results"))
    parser.add_argument("--workers", type=int, default=-1)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    results = {
        key: dc.study.run(
            estimator,
            replicates=replicates,
            seed=SEED,
            path=args.folder / f"{key}.csv",
            label=key,
            workers=args.workers,
            progress=True,
        )
        for key, (_, estimator, replicates) in METHODS.items()
    }
    header = [
        "Method",
        "Replicates",
        "MISE ÷ published P-MLE",
        "Without the Cauchy truth",
        "Below every published method, of 189",
        "Failed",
        "Uncertified",
    ]
    publish(
        "accuracy.md",
        "headline",
        table(header, [headline(METHODS[key][0], found) for key, found in results.items()]),
    )
    parts = (part(results["auto"]) for part in (breakdown, close_calls, worst_losses))
    publish("accuracy.md", "losses", "\n\n".join(parts))
    draw(results["auto"])


if __name__ == "__main__":
    main()
