"""Compare the solvers, and the conditioning of the Gram and spline forms.

The spline form's matrices are not public, so this script reaches into the library's internals.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from report import hardware, publish, table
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


def attempts(y: Any, noise: Any, lam: float, prepared: bool = True) -> pd.DataFrame:
    frame = pd.DataFrame(dc.compare_solvers(y, noise, lam=lam, solvers=SOLVERS, prepared=prepared))
    return frame.assign(seconds=frame.compile_seconds.fillna(0) + frame.solve_seconds)


def compare(scenario: dc.study.Scenario) -> pd.DataFrame:
    y, noise, lam = problem(scenario)
    frame = attempts(y, noise, lam)
    gram = spline = np.nan
    if scenario.truth != "cauchy":
        gram = dc.paper.fit(y, noise, lam=lam, shrink=False, rng=0).condition
        spline = spline_condition(y, noise, lam)
    return frame.assign(n=scenario.n, gram=gram, spline=spline)


def strain(name: str, seed: int) -> pd.DataFrame:
    data, n, share, prepared = HARD[name]
    y, noise = data(n, np.random.default_rng(seed))
    lam = share * dc.deconvolve(y, noise, solver="newton").lam
    return attempts(y, noise, lam, prepared).assign(case=name)


def hard_table(frame: pd.DataFrame) -> str:
    def cell(g: pd.DataFrame) -> str:
        worst = f"{g.distance.max():.0e}".replace("nan", "–")
        return f"{(g.distance <= 1e-4).sum()}; {worst}; {g.seconds.median():.2g} s"

    groups = frame.groupby(["case", "solver"])
    rows = [[name, *(cell(groups.get_group((name, each))) for each in SOLVERS)] for name in HARD]
    return table(["Problem", *SOLVERS], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=1)
    with ProcessPoolExecutor(parser.parse_args().workers) as pool:
        frame = pd.concat(pool.map(compare, SCENARIOS), ignore_index=True)
        hard = pd.concat(pool.map(strain, *zip(*product(HARD, SEEDS), strict=True)))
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
            *(f"{worst:.0e}".replace("nan", "") for worst in (g.gap.max(), g.distance.max())),
        ]
        for (solver, status), g in frame.groupby(["solver", "status"])
    ]
    conditions = [
        [n, f"{g.gram.median():.0e}", f"{g.spline.median():.0e}"] for n, g in frame.groupby("n")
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
                "Worst distance",
            ],
            by_status,
        ),
    )
    publish("solvers.md", "hard", hard_table(hard))
    publish("solvers.md", "conditioning", table(["n", "Gram form", "Spline form"], conditions))


if __name__ == "__main__":
    main()
