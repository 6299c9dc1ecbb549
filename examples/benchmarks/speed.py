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
import workloads as w
from report import hardware, publish, table

import deconv_cvx as dc

FREE = {"support": (0, np.inf), "boundary": "free"}
# For each line: the data, their size, options, and any work to time in place of the fit.
LINES: dict[str, tuple[Any, ...]] = {
    "n = 300, normal noise": (w.normal, 300),
    'The same, `solver="newton"`': (w.normal, 300, {"solver": "newton"}),
    "n = 10,000, normal noise": (w.normal, 10**4),
    "The same, as intervals of many widths": (w.intervals, 10**4),
    "The same, with a free boundary": (w.waits, 10**4, FREE),
    "n = 1,000,000, normal noise": (w.normal, 10**6),
    "100,000 rows, each with its own error bar": (w.bars, 10**5),
    "A million such rows": (w.bars, 10**6),
    "2,000 rows with Cauchy noise": (w.cauchy_noise, 2000),
    "5,000 lognormal values with σ = 2.5": (w.lognormal, 5000),
    "10,000 skewed values over 10,000 skewed blanks": (w.blanks, 10**4),
    "100,000 rows whose signal is a fifth of the noise": (w.weak, 10**5),
    "100,000 skewed values with Laplace noise": (w.skewed, 10**5),
    "1,000 subjects with 2 to 50 readings": (partial(w.readings, least=2, most=50), 1000),
    "500 subjects with 2 to 365 readings": (partial(w.readings, least=2, most=365), 500),
    "100 subjects with 5,000 readings": (partial(w.readings, least=5000, most=5000), 100),
    "A million Cauchy values": (w.cauchy_values, 10**6),
    "Posterior means of 100,000 rows": (w.normal, 10**5, {}, lambda f: f.posterior().mean()),
    "Posterior intervals of 10,000 rows": (w.normal, 10**4, {}, lambda f: f.posterior().interval()),
    "200 bootstrap refits at n = 300": (w.normal, 300, {}, lambda f: f.bootstrap(rng=0)),
}


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def work(name: str, penalty: str, seed: int = 0, shrink: int = 1) -> Callable[[], object]:
    data, n, options, further = (*LINES[name], *({}, None)[len(LINES[name]) - 2 :])
    y, noise = data(n // shrink, np.random.default_rng(seed))

    def fit() -> dc.Fit:
        arguments = dc.from_replicates(y) if noise is None else (y, noise)
        return dc.deconvolve(*arguments, penalty=penalty, **options)

    return partial(further, fit()) if further else fit


def measured(name: str, penalty: str, shrink: int = 1) -> tuple[float, float, bool]:
    """Seconds, the process's peak memory in MiB, and whether every fit was certified."""
    dc.deconvolve(*w.normal(100, np.random.default_rng(0)))  # imports are not part of a call
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        times = [seconds(work(name, penalty, 0, shrink))]
        if times[0] < 1:
            times += [seconds(work(name, penalty, seed, shrink)) for seed in range(1, 5)]
    certified = not any(note.category is dc.UncertifiedWarning for note in seen)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return float(np.median(times)), memory, certified


def baseline(path: Path) -> float:
    plain = runpy.run_path(str(path))["cross_validated_fit"]
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    samples = (w.sampled(300, np.random.default_rng(seed)) for seed in range(3))
    return float(np.median([seconds(partial(plain, y, noise.errors)) for y, noise in samples]))


def isolated(job: Callable[..., Any], *args: Any) -> Any:
    """Run in a new process, whose memory is its own, on one BLAS thread."""
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(job, *args).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baseline", type=Path)
    unit = isolated(baseline, parser.parse_args().baseline)

    def ratio(elapsed: float, _: float, certified: bool) -> str:
        share = elapsed / unit
        text = f"1/{1 / share:.0f}" if share < 0.05 else f"{share:.2f}"
        return text + ("" if certified else " (uncertified)")

    rows = []
    for name, (_, n, *_) in LINES.items():
        plain, adaptive = (isolated(measured, name, each) for each in ("uniform", "adaptive"))
        growth = f"{plain[0] / isolated(measured, name, 'uniform', 10)[0]:.1f}" if n > 500 else ""
        rows.append([name, ratio(*plain), ratio(*adaptive), f"{plain[1]:,.0f}", growth])
        print(rows[-1], flush=True)
    header = ["Work", "Time ÷ baseline", 'With `"adaptive"`', "MiB", "Time ÷ that of a tenth"]
    notes = f"The baseline took {unit:.1f} s. {hardware()}"
    publish("performance.md", "speed", f"{table(header, rows)}\n\n{notes}")


if __name__ == "__main__":
    main()
