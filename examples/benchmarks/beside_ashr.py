"""Time a tuned, certified fit to values with error bars, beside R's ashr on the same rows.

It takes the path of an Rscript that has ashr, such as that of conda-forge's r-ashr.
"""

import argparse
import os
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import workloads
from report import hardware, publish, table
from speed import isolated

import deconv_cvx as dc

# The number of rows, how many data sets have them, and our solver.
LINES = [
    (300, 21, "clarabel"),
    (300, 21, "newton"),
    (10_000, 7, "clarabel"),
    (100_000, 3, "clarabel"),
    (1_000_000, 1, "clarabel"),
]
# Too many for ashr's memory on a small machine, so only we fit them.
MOST = 4_000_000
IN_R = """
suppressMessages(library(ashr))
given <- commandArgs(TRUE)
n <- as.integer(given[2])
invisible(ash(rnorm(100), rep(0.5, 100), outputlevel = 0))
rows <- file(given[1], "rb")
for (set in seq_len(as.integer(given[3]))) {
    x <- readBin(rows, "double", n)
    s <- readBin(rows, "double", n)
    gc()
    began <- Sys.time()
    ash(x, s, outputlevel = 0)
    cat(as.numeric(Sys.time() - began, units = "secs"), "")
}
cat(as.character(packageVersion("ashr")))
"""


def data_sets(n: int, sets: int) -> list[workloads.Data]:
    return [workloads.bars(n, np.random.default_rng([n, seed])) for seed in range(sets)]


def of_ashr(rscript: Path, n: int, sets: int) -> tuple[float, str]:
    """The median seconds, and ashr's version."""
    with tempfile.TemporaryDirectory() as folder:
        rows, script = Path(folder, "rows"), Path(folder, "time.R")
        np.array([[y, noise.kwds["scale"]] for y, noise in data_sets(n, sets)]).tofile(rows)
        script.write_text(IN_R)
        command = [str(each) for each in (rscript, script, rows, n, sets)]
        one_core = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        printed = subprocess.run(command, env=one_core, check=True, capture_output=True).stdout
    *seconds, version = printed.decode().split()
    return float(np.median(list(map(float, seconds)))), version


def of_ours(n: int, sets: int, solver: str) -> tuple[float, float]:
    """The median seconds, and the process's peak memory in MiB."""
    dc.deconvolve(*data_sets(100, 1)[0], solver=solver)  # imports are no part of a call
    seconds = []
    for y, noise in data_sets(n, sets):
        began = time.perf_counter()
        fit = dc.deconvolve(y, noise, penalty="adaptive", solver=solver)
        seconds.append(time.perf_counter() - began)
        assert fit.certificate.certified
    return float(np.median(seconds)), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rscript", type=Path, nargs="?")
    rscript = parser.parse_args().rscript
    if rscript is None:
        raise SystemExit("There is nothing to compare with; pass the path of an Rscript with ashr.")
    rows = []
    for n, sets, solver in LINES:
        theirs, version = of_ashr(rscript, n, sets)
        ours, memory = isolated(of_ours, n, sets, solver)
        times = f"{ours:.2g}", f"{theirs:.2g}", f"{ours / theirs:.2g}"
        rows.append([f"{n:,}", solver, *times, f"{memory:,.0f}"])
        print(rows[-1], flush=True)
    ours, memory = isolated(of_ours, MOST, 1, "clarabel")
    rows.append([f"{MOST:,}", "clarabel", f"{ours:.2g}", "", "", f"{memory:,.0f}"])
    header = [
        "Rows",
        "Our solver",
        "Our time (s)",
        "ashr's (s)",
        "Ours ÷ ashr's",
        "Our memory (MiB)",
    ]
    publish("performance.md", "ashr", f"{table(header, rows)}\n\nashr is {version}. {hardware()}")


if __name__ == "__main__":
    main()
