"""Time whole calls, with λ selection and certificate, against a plain cvxpy baseline.

The baseline is a Python file that defines `cross_validated_fit(y, errors)`.
"""

import argparse
import os
import resource
import runpy
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from report import hardware, publish, table
from scipy import stats

import deconv_cvx as dc

THREAD_SETTINGS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


def gamma_data(n: int, noise: str, seed: int = 0) -> tuple[Any, Any]:
    rng = np.random.default_rng(seed)
    sd = rng.uniform(0.2, 0.8, n) if noise == "bars" else 0.5
    y = rng.gamma(4, 0.5, n) + rng.normal(0, sd, n)
    return y, dc.ErrorSample(rng.normal(0, sd, n)) if noise == "sample" else stats.norm(scale=sd)


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def fit_seconds(y: Any, noise: Any, repeats: int = 1, **options: Any) -> float:
    """The median time of a fit, which must be certified."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", dc.UncertifiedWarning)
        warnings.simplefilter("ignore", dc.DataWarning)
        call = partial(dc.deconvolve, y, noise, **options)
        return float(np.median([seconds(call) for _ in range(repeats)]))


def small_fits(baseline: Path | None, seeds: int) -> np.ndarray:
    """For each data set: the default's time, Newton's, and the baseline's."""
    plain = runpy.run_path(str(baseline))["cross_validated_fit"] if baseline else lambda y, e: None
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    times = []
    for seed in range(seeds):
        y, noise = gamma_data(300, "sample", seed)
        ours = [fit_seconds(y, noise, 5, solver=solver) for solver in ("clarabel", "newton")]
        times.append([*ours, seconds(partial(plain, y, noise.errors))])
    return np.array(times)


def large_fit(n: int, noise: str) -> tuple[float, float]:
    """Seconds, and the whole process's peak memory in MiB."""
    elapsed = fit_seconds(*gamma_data(n, noise))
    return elapsed, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def heavy_tails() -> tuple[list[float], float]:
    """Times over that of a light-tailed fit: for each Cauchy scenario, and for far outliers."""
    y, noise = gamma_data(300, "sample")
    light = float(
        np.median([fit_seconds(*gamma_data(300, "sample", seed), 3) for seed in range(5)])
    )
    scenarios = [scenario for scenario in dc.study.SCENARIOS if scenario.truth == "cauchy"]
    cauchy = [fit_seconds(*scenario.sample(0), 3) / light for scenario in scenarios]
    return cauchy, fit_seconds(np.r_[y, -300, 1e3, 1e4, 1e6], noise, 3) / light


def warmed(job: Callable[..., Any], *args: Any) -> Any:
    fit_seconds(*gamma_data(100, "known"))  # imports are not part of a call
    return job(*args)


def isolated(job: Callable[..., Any], *args: Any, one_thread: bool = True) -> Any:
    """Run in a new process, whose memory is its own and whose BLAS reads the settings afresh."""
    for name in THREAD_SETTINGS:
        os.environ.pop(name, None)
    os.environ.update(dict.fromkeys(THREAD_SETTINGS if one_thread else (), "1"))
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(warmed, job, *args).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baseline", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()

    times = isolated(small_fits, args.baseline, args.seeds)
    threaded = isolated(small_fits, None, args.seeds, one_thread=False)
    baseline = float(np.median(times[:, 2]))
    rows = []
    for k, name in enumerate(["defaults", '`solver="newton"`']):
        gain = times[:, 2] / times[:, k]
        result = f"{np.median(gain):.0f}× faster ({gain.min():.0f}× to {gain.max():.0f}×)"
        rows.append(
            [f"n = 300, error sample of 300, {name}", f"{np.median(times[:, k]):.2f} s", result]
        )
    sizes = {n: isolated(large_fit, n, "known") for n in 10 ** np.arange(3, 8)}
    for name, (elapsed, memory) in {
        "n = 1,000,000, known noise": sizes[10**6],
        "n = 100,000, error sample of 100,000": isolated(large_fit, 10**5, "sample"),
        "n = 10,000, each with its own error bar": isolated(large_fit, 10**4, "bars"),
        "n = 100,000, each with its own error bar": isolated(large_fit, 10**5, "bars"),
    }.items():
        rows.append(
            [name, f"{elapsed:.1f} s", f"{elapsed / baseline:.2f}× its time; {memory:.0f} MiB"]
        )
    cauchy, outliers = isolated(heavy_tails)
    others = [
        [
            "The 27 Cauchy scenarios, over a light-tailed fit",
            f"median {np.median(cauchy):.1f}×, worst {max(cauchy):.1f}×; "
            f"{sum(ratio <= 10 for ratio in cauchy)} within 10×",
        ],
        ["Four far outliers, over a light-tailed fit", f"{outliers:.1f}×"],
        [
            "Default BLAS threads over one thread, n = 300",
            f"{np.median(threaded[:, :2] / times[:, :2]):.2f}×",
        ],
    ]
    growth = [
        [
            f"{n:,}",
            f"{t:.2f} s",
            f"{m:.0f} MiB",
            *(
                [f"{t / sizes[n // 10][0]:.1f}×", f"{m / sizes[n // 10][1]:.1f}×"]
                if n > 1000
                else ["", ""]
            ),
        ]
        for n, (t, m) in sizes.items()
    ]
    parts = [
        table(["Work", "Time", f"Against the baseline at n = 300 ({baseline:.1f} s)"], rows),
        table(["Time of", "Ratio"], others),
        table(
            [
                "Rows, known noise",
                "Time",
                "Memory",
                "Time over the row above",
                "Memory over the row above",
            ],
            growth,
        ),
        hardware(),
    ]
    publish("performance.md", "speed", "\n\n".join(parts))


if __name__ == "__main__":
    main()
