"""Compare the solvers, and the conditioning of the Gram and spline forms.

The spline form's matrices are not public, so this script reaches into the library's internals.
"""

import argparse
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot
from report import DOCS, hardware, publish, table
from spread import SCENARIOS, problem
from workloads import cauchy_noise, cauchy_values, normal

import deconv_cvx as dc
from deconv_cvx._data.reading import observe
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.model import Model
from deconv_cvx._placement import reference
from deconv_cvx._refine.finish import final_problem
from deconv_cvx._solve.conic import DEFAULTS
from deconv_cvx._solve.newton import Newton

SOLVERS = ["clarabel", "newton", "ecos", "scs"]
# The data, their size, the share of the default λ, and whether the problem is prepared.
HARD = {
    "Gamma truth, n = 300": (normal, 300, 1, True),
    "The same, `prepared=False`": (normal, 300, 1, False),
    "λ / 10,000": (normal, 300, 1e-4, True),
    "λ / 10,000, `prepared=False`": (normal, 300, 1e-4, False),
    "Cauchy truth": (cauchy_values, 300, 1, True),
    "Cauchy truth, `prepared=False`": (cauchy_values, 300, 1, False),
    "Cauchy noise": (cauchy_noise, 300, 1, True),
    "3,000 rows": (normal, 3000, 1, True),
}
SEEDS = range(5)


def spline_condition(y: Any, noise: dc.ErrorSample, lam: float) -> float:
    """Of the objective's Hessian at the optimum, scaled to a unit diagonal."""
    posed, _, p = final_problem(
        reference(Model.of(observe(y, noise), Domain()).with_lam(lam), 1e-3), 1e-3
    )
    rows = posed.likelihood.dense() * (np.sqrt(posed.weights) / (posed.likelihood @ p))[:, None]
    root = np.vstack([rows, np.sqrt(2 * lam) * posed.curvature.toarray()])
    return float(np.linalg.cond(root / np.linalg.norm(root, axis=0)) ** 2)


def conditions_of(y: Any, noise: dc.ErrorSample, options: dict[str, float]) -> dict[str, float]:
    gram = dc.paper.fit(y, noise, shrink=False, rng=0, **options).condition
    return {"n": len(y), "gram": gram, "spline": spline_condition(y, noise, **options)}


def hard_problem(name: str, seed: int) -> tuple[Any, Any, dict[str, Any]]:
    data, n, share, prepared = HARD[name]
    y, noise = data(n, np.random.default_rng(seed))
    lam = share * dc.deconvolve(y, noise, solver="newton").lam
    return y, noise, {"lam": lam, "prepared": prepared}


def hard_table(frame: pd.DataFrame) -> str:
    groups = frame.groupby([frame.problem.str.rpartition(": ")[0], "solver"], sort=False)
    rows = [
        [
            case,
            solver,
            g.solved.sum(),
            scientific(g.objective_error.max()),
            f"{g.seconds.median():.2g}",
        ]
        for (case, solver), g in groups
    ]
    header = ["Problem", "Solver", "Solved, of 5", "Worst error in J", "Median time (s)"]
    return table(header, rows)


def scientific(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.0e}"


def draw(easy: dc.Benchmark, hard: dc.Benchmark) -> None:
    figure, axes = pyplot.subplots(2, 1, figsize=(7, 6.5), layout="constrained")
    easy.plot(axes[0]).set_title(f"{len(easy.problems)} of the paper's scenarios", loc="left")
    hard.plot(axes[1]).set_title(f"{len(hard.problems)} harder problems", loc="left")
    figure.savefig(DOCS / "images" / "solvers.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=1)
    options = {"solvers": SOLVERS, "accuracy": 1e-4, "workers": parser.parse_args().workers}
    papers = {each: problem(each) for each in SCENARIOS}
    easy = dc.benchmark(papers, **options)
    cases = {f"{name}: {seed}": hard_problem(name, seed) for name, seed in product(HARD, SEEDS)}
    hard = dc.benchmark(cases, **options)
    draw(easy, hard)

    frame = easy.to_frame()
    frame["n"] = frame.problem.map({str(each): each.n for each in SCENARIOS})
    frame["status"] = frame.status.str.replace(r"failed.*", "failed", regex=True)

    by_size = [
        [
            solver,
            n,
            f"{(g.gap <= 1e-3).sum()} of {len(g)}",
            f"{g.iterations.median():.0f}",
            f"{g.compile_seconds.median():.3f}",
            f"{g.seconds.median():.3f}",
        ]
        for (solver, n), g in frame.groupby(["solver", "n"])
    ]
    by_status = [
        [
            solver,
            status,
            len(g),
            (g.gap <= 1e-3).sum(),
            *map(scientific, (g.gap.max(), g.objective_error.max())),
        ]
        for (solver, status), g in frame.groupby(["solver", "status"])
    ]
    light = pd.DataFrame(conditions_of(*papers[k]) for k in SCENARIOS if k.truth != "cauchy")
    conditions = [
        [n, f"{g.gram.median():.0e}", f"{g.spline.median():.0e}"] for n, g in light.groupby("n")
    ]
    settings = DEFAULTS | {"newton": {"tol": Newton.tol, "max_iter": Newton.max_iter}}
    options = [
        [name, ", ".join(f"`{key}={value!r}`" for key, value in settings[name].items())]
        for name in SOLVERS
    ]

    publish("solvers.md", "settings", table(["Solver", "Settings"], options))
    publish(
        "solvers.md",
        "size",
        table(
            [
                "Solver",
                "n",
                "Certified",
                "Median iterations",
                "Median seconds compiling",
                "Median seconds in all",
            ],
            by_size,
        )
        + f"\n\n{hardware()}",
    )
    publish(
        "solvers.md",
        "status",
        table(
            [
                "Solver",
                "Claimed status",
                "Problems",
                "Certified",
                "Worst gap",
                "Worst error in J",
            ],
            by_status,
        ),
    )
    publish("solvers.md", "hard", hard_table(hard.to_frame()))
    publish("solvers.md", "conditioning", table(["n", "Gram form", "Spline form"], conditions))


if __name__ == "__main__":
    main()
