"""Where should the non-negativity constraints go, and how many are needed?"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from report import DOCS, publish, table
from spread import SCENARIOS, problem

import deconv_cvx as dc
from deconv_cvx.constraints import Adaptive, Chebyshev, Coefficients, Exact, Grid, Quantiles

FAMILIES = (Grid, Chebyshev, Quantiles)
SIZES = [30 * 2**k for k in range(12)]
CLOSE = 1e-6


def findings(result: Any, fixed: Any) -> dict[str, Any]:
    """From one data set's comparisons of the other placements, and of the fixed points."""
    adaptive, exact, coefficients = result[:3]
    found: dict[str, Any] = {}
    for k, family in enumerate(FAMILIES):
        close = [
            r.points
            for r in fixed[k * len(SIZES) : (k + 1) * len(SIZES)]
            if r.objective_error <= CLOSE
        ]
        found[family.__name__] = min(close, default=np.inf)
    detail, grid = result.details[0], fixed[0]
    peak = detail.density.pdf(detail.density.spline.t).max()
    shares = detail.density.cdf(detail.points[detail.active])
    tail = np.minimum(shares, 1 - shares)
    return found | {
        "Adaptive": adaptive.points if adaptive.objective_error <= CLOSE else np.inf,
        "coefficients_cost": coefficients.objective - exact.objective,
        "dip": -grid.min_density / peak,
        "negative_mass": grid.negative_mass,
        "below": exact.objective - grid.objective,
        "distance": grid.density_error / peak,
        "grid_active": grid.active_points,
        "beyond": (tail < 1e-4).sum(),
        "tails": ((tail >= 1e-4) & (tail < 0.05)).sum(),
        "between": (tail >= 0.05).sum(),
    }


def draw(every: dc.Benchmark) -> None:
    every.plot().figure.savefig(DOCS / "images" / "placement_profile.png", dpi=100)
    y, noise, options = problem(dc.study.Scenario("chisq", "normal", 0.5, 100))
    placements = [Grid(30), Quantiles(30), Adaptive()]
    result = dc.compare_placements(y, noise, placements=placements, **options)
    result.plot()[0].figure.savefig(DOCS / "images" / "placement.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=1)
    workers, problems = parser.parse_args().workers, {each: problem(each) for each in SCENARIOS}
    usual = [
        Adaptive(),
        Exact(),
        Coefficients(),
        Grid(30),
        Grid(240),
        Chebyshev(240),
        Quantiles(240),
    ]
    every = dc.benchmark(problems, placements=usual, workers=workers)
    # Tens of thousands of points are quick for Newton's method, and slow for a conic solver.
    fixed = dc.benchmark(
        {each: problems[each] for each in SCENARIOS if each.truth != "cauchy"},
        placements=[family(k) for family in FAMILIES for k in SIZES],
        solver="newton",
        workers=workers,
    )
    by_name = dict(zip(every.problems, every.comparisons, strict=True))
    light = pd.DataFrame(map(findings, map(by_name.get, fixed.problems), fixed.comparisons))
    apart = max(each[0].objective_error for each in every.comparisons)

    measures = {
        "dip": "Deepest dip, as a share of the peak",
        "negative_mass": "Negative mass",
        "below": "J below the true optimum",
        "distance": "Largest difference from the exact density, as a share of the peak",
        "grid_active": "Active points",
    }
    rows = [
        [name, f"{light[key].median():.2g}", f"{light[key].max():.2g}"]
        for key, name in measures.items()
    ]
    count = f"{(light.dip > 1e-8).sum()} of {len(light)}"
    negative = f"The spline is negative somewhere in **{count}** data sets."
    publish("placement.md", "thirty", f"{negative}\n\n{table(['', 'Median', 'Largest'], rows)}")

    rows = []
    for name in "Adaptive", *(family.__name__ for family in FAMILIES):
        reached = light[name][np.isfinite(light[name])]
        needed = [f"{value:,.0f}".replace("nan", "") for value in (reached.median(), reached.max())]
        rows.append([f"`{name}`", f"{len(reached)} of {len(light)}", *needed])
    cost = light.coefficients_cost
    notes = (
        "`Coefficients` uses no points, and its J is above `Exact` by a median of "
        f"{cost.median():.0e} and at most {cost.max():.0e}. Over all {len(problems)} data sets, "
        "the Cauchy ones included, `Adaptive` and `Exact` differ by at most "
        f"{apart:.0e}."
    )
    header = ["Strategy", "Came within 1e-6", "Median points, when it did", "Most"]
    publish("placement.md", "needed", f"{table(header, rows)}\n\n{notes}")

    places = {
        "beyond": "Beyond the outermost 0.01% of the mass",
        "tails": "Between tail bumps, within the outer 5%",
        "between": "Between modes, within the central 90%",
    }
    total = light[list(places)].to_numpy().sum()
    rows = [
        [name, f"{light[key].sum() / total:.1%}", f"{(light[key] > 0).sum()} of {len(light)}"]
        for key, name in places.items()
    ]
    publish(
        "placement.md",
        "active",
        table(["Where", "Share of active points", "Data sets with any"], rows),
    )
    draw(every)


if __name__ == "__main__":
    main()
