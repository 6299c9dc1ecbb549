"""The data sets on which solvers and placements are compared."""

import warnings
from typing import Any

import deconv_cvx as dc

# Every seventh scenario: all the truths, noises, noise levels and sizes take part.
SCENARIOS = dc.study.SCENARIOS[::7]

warnings.simplefilter("ignore", dc.DataWarning)


def problem(scenario: dc.study.Scenario) -> tuple[Any, dc.ErrorSample, dict[str, float]]:
    """A data set, and the penalty that the default chooses for it, as `benchmark` takes them."""
    y, noise = scenario.sample(rng=0)
    return y, noise, {"lam": dc.deconvolve(y, noise, solver="newton").lam}
