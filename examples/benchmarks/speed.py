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

ONE_PEAK = {"shape": dc.shapes.Unimodal()}
RAMP = {"penalty": dc.Penalty(np.linspace(-5, 5, 10_000), 1 + np.linspace(-3, 3, 10_001) ** 2)}
ADJUSTED = {"call": lambda y, noise, penalty: dc.adjust(y, noise)}
# For each line: the data, their size, options, and any work to time in place of the fit.
LINES: dict[str, tuple[Any, ...]] = {
    "300 values, normal noise": (w.normal, 300),
    'The same, `solver="newton"`': (w.normal, 300, {"solver": "newton"}),
    "300 values above a `Truncation`": (w.detected, 300),
    "300 values, each with its own": (w.limited, 300),
    "300 values under a `Penalty` of 10,000 steps": (w.heavy, 300, RAMP),
    "A million values": (w.normal, 10**6),
    "10,000 intervals of many widths": (w.intervals, 10**4),
    "100,000 error bars": (w.bars, 10**5),
    "A million error bars": (w.bars, 10**6),
    "10,000 sparse effects with error bars": (w.sparse, 10**4),
    "10,000 binomial rows, of 1 to 10,000 trials": (w.trials, 10**4),
    "The same, with `adjust`": (w.trials, 10**4, ADJUSTED),
    "10,000 values": (w.normal, 10**4),
    "10,000 values above a `Truncation`": (w.detected, 10**4),
    "10,000 rows, each with its own `Truncation`": (w.limited, 10**4),
    "10,000 significant results with error bars": (w.significant, 10**4),
    "10,000 rows with `Conditional`": (w.growing, 10**4),
    "500 subjects with 2 to 365 readings": (partial(w.readings, least=2, most=365), 500),
    "Frequencies of 30,000 words": (w.words, 30_000),
    "Counts of 40,000 words, by Zipf's law": (w.zipf, 40_000),
    "The same, with most words used once or twice": (w.vocabulary, 40_000),
    "10,000 skewed values over as many skewed blanks": (w.blanks, 10**4),
    "100,000 skewed values with Laplace noise": (w.skewed, 10**5),
    "20,000 heavy-tailed values": (w.heavy, 20_000),
    "The same, with `Unimodal()`": (w.heavy, 20_000, ONE_PEAK),
    "A million Cauchy values": (w.cauchy_values, 10**6),
    "Posterior means of 100,000 error bars": (w.bars, 10**5, {}, lambda f: f.posterior().mean()),
    "Ranks of 20,000 error bars": (w.bars, 20_000, {}, lambda f: f.posterior().rank(rng=0)),
    "The profile's plot for the binomial rows": (w.trials, 10**4, {}, lambda f: f.profile().plot()),
    "200 bootstrap refits of 300 values": (w.normal, 300, {}, lambda f: f.bootstrap(rng=0)),
}


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def work(name: str, penalty: str, seed: int = 0, shrink: int = 1) -> Callable[[], object]:
    data, n, options, further = (*LINES[name], *({}, None)[len(LINES[name]) - 2 :])
    y, noise, *own = data(n // shrink, np.random.default_rng(seed))
    options = {"penalty": penalty} | options | dict(*own)
    call = options.pop("call", dc.deconvolve)

    def fit() -> Any:
        return call(*(dc.from_replicates(y) if noise is None else (y, noise)), **options)

    return partial(further, fit()) if further else fit


def measured(name: str, penalty: str, shrink: int = 1) -> tuple[float, float, bool]:
    """Seconds, the process's peak memory in MiB, and whether every fit was certified."""
    warm = dc.deconvolve(*w.normal(100, np.random.default_rng(0)))  # imports are no part of a call
    if "plot" in name:
        warm.plot()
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
    path = parser.parse_args().baseline
    rows, units = [], []

    def ratio(elapsed: float, _: float, certified: bool) -> str:
        share = elapsed / units[-1]
        text = f"1/{1 / share:.0f}" if share < 0.05 else f"{share:.2f}"
        return text + ("" if certified else " (uncertified)")

    for k, (name, (_, n, *_)) in enumerate(LINES.items()):
        if k % 6 == 0:  # a shared machine's speed drifts
            units.append(isolated(baseline, path))
        plain, adaptive = (isolated(measured, name, each) for each in ("uniform", "adaptive"))
        growth, taken = "", f"{plain[0]:.2g}"
        if n > 500:
            tenth = isolated(measured, name, "uniform", 10)
            growth = f"{plain[0] / tenth[0]:.1f}"
        rows.append([name, taken, ratio(*plain), ratio(*adaptive), f"{plain[1]:,.0f}", growth])
        print(rows[-1], flush=True)
    header = ["Work", "Time (s)", "Time ÷ the baseline's", 'The same with `"adaptive"`']
    header += ["Memory (MiB)", "Time ÷ that for a tenth of the rows"]
    notes = f"The baseline took {min(units):.1f} to {max(units):.1f} s. {hardware()}"
    publish("performance.md", "speed", f"{table(header, rows)}\n\n{notes}")


if __name__ == "__main__":
    main()
