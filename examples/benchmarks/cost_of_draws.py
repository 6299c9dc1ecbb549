"""What do 400 draws cost on one core, beside the default fit of the same data?"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import workloads
from report import hardware, publish, table

import deconv_cvx as dc

LINES = {
    "300 values": (workloads.normal, 300, 5),
    "300 values and as many errors": (workloads.sampled, 300, 5),
    "300 binomial rows": (workloads.trials, 300, 5),
    "A million values": (workloads.normal, 10**6, 1),
    "A million error bars": (workloads.bars, 10**6, 1),
}


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return call(), time.process_time() - start


def main() -> None:
    dc.deconvolve(*workloads.normal(100, np.random.default_rng(0)))  # imports are no part of a call
    rows = []
    for name, (make, n, repeats) in LINES.items():
        times = []
        for rng in np.random.default_rng(0).spawn(repeats):
            fit, fitting = timed(partial(dc.deconvolve, *make(n, rng)))
            times.append([fitting, timed(partial(fit.draws, rng=rng))[1]])
        fitting, drawing = np.median(times, axis=0)
        rows.append([name, f"{drawing / fitting:.1f}", f"{drawing:.1f}"])
    lines = table(["Data", "Time ÷ the fit's", "Seconds"], rows)
    publish("intervals.md", "cost", f"{lines}\n\n{hardware()}")


if __name__ == "__main__":
    main()
