"""`workers=` gives the same result from any kind of program, and Ctrl-C ends the work."""

import subprocess
import sys
import threading
import warnings

import numpy as np
import pytest
from scipy import stats

import deconv_cvx as dc

FEW = dc.study.SCENARIOS[:2]
UNGUARDED = """
import multiprocessing, os, sys
from deconv_cvx._parallel import mapper
multiprocessing.set_start_method(sys.argv[1], force=True)

def square(k):
    return k * k, os.getpid()

with mapper(2, square) as run:
    squares, processes = zip(*run(range(4)))
print(squares == (0, 1, 4, 9) and os.getpid() not in processes)
"""
# Each trial waits for ever, so the program ends only if the workers are stopped.
INTERRUPTED = """
import os, signal, threading, deconv_cvx as dc
signal.signal(signal.SIGINT, signal.default_int_handler)
caller = os.getpid()

def estimator(y, noise):
    if len(y) == dc.study.SCENARIOS[0].n:
        os.kill(caller, signal.SIGINT)
    threading.Event().wait()

try:
    dc.study.run(estimator, dc.study.SCENARIOS[:2], replicates=1, workers=2)
except KeyboardInterrupt:
    print("stopped")
"""


def test_a_lambda_goes_to_other_processes(y):
    fit = dc.deconvolve(y[:40], dc.Conditional(lambda x: stats.norm(x, 0.5)), lam=1.0)
    alone, shared = (fit.bootstrap(2, rng=0, workers=k).values(lambda d: d.mean()) for k in (1, -1))
    np.testing.assert_array_equal(alone, shared)


@pytest.mark.parametrize(
    ("program", "method"),
    [("notebook", "spawn"), ("script", "spawn" if sys.platform == "win32" else "forkserver")],
)
def test_a_program_needs_no_guard_and_no_file(tmp_path, program, method):
    script = tmp_path / "job.py"
    script.write_text(UNGUARDED)
    source = [str(script)] if program == "script" else ["-c", UNGUARDED]
    assert subprocess.check_output([sys.executable, *source, method], text=True) == "True\n"


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_ends_the_workers():
    printed = subprocess.check_output([sys.executable, "-c", INTERRUPTED], text=True, timeout=300)
    assert printed == "stopped\n"


@pytest.mark.parametrize(("action", "failures"), [("error", 2), ("ignore", 0)])
def test_the_callers_filters_for_warnings_hold_in_the_workers(action, failures, capfd):
    def estimator(y, noise):
        warnings.warn("a doubt", dc.DataWarning, stacklevel=1)
        return stats.norm()

    with warnings.catch_warnings():
        warnings.simplefilter(action, dc.DataWarning)
        assert dc.study.run(estimator, FEW, replicates=1, workers=2).failures == failures
    assert "a doubt" not in capfd.readouterr().err


def test_a_job_that_cannot_be_sent_says_why():
    lock = threading.Lock()
    with pytest.raises(TypeError, match=r"cannot be sent.*lock.*workers=1"):
        dc.study.run(lambda y, noise: lock, FEW, workers=2)


def test_rows_that_hold_a_lambda_go_to_other_processes_and_come_back(y):
    noise = dc.Conditional(lambda x: stats.norm(x, 0.5))
    here, there = (
        dc.compare_groups(y, noise, np.arange(len(y)) % 2, solver="newton", workers=workers)
        for workers in (1, 2)
    )
    assert there[1].posterior(2.0).mean() == pytest.approx(here[1].posterior(2.0).mean(), abs=1e-3)
