"""Set other constants for the pilot against the shipped ones, on truths that no table reports.

The constants are no part of the API, so this script reaches into the library's internals.
"""

import argparse
import ast
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial
from unittest import mock

import kinds
import numpy as np
from measures import modes
from scipy import stats
from shapes import Mixture, tuning_truth

import deconv_cvx as dc
from deconv_cvx._tune.pilot import PilotConstants

OBSERVED = kinds.normal, kinds.sampled, kinds.poisson, kinds.binomial, kinds.windows

warnings.simplefilter("ignore", dc.DataWarning)


def trial(changes: dict[str, object], seed: int) -> list[list[float]]:
    """The ISE and whether there is a false mode, as shipped and then with the changes."""
    rng, observed = np.random.default_rng([77, seed]), OBSERVED[seed % len(OBSERVED)]
    positive = Mixture((1,), (stats.weibull_min(rng.uniform(1, 3), scale=rng.uniform(3, 12)),))
    share = Mixture((1,), (stats.beta(rng.uniform(1, 8), rng.uniform(2, 20)),))
    truth = {kinds.poisson: positive, kinds.windows: positive, kinds.binomial: share}.get(observed)
    truth = truth or tuning_truth(rng)
    y, noise, options = observed(truth.rvs(int(30 * 100 ** rng.random()), rng), rng)
    x, rows = truth.grid(), []
    for setting in nullcontext(), mock.patch.multiple(PilotConstants, **changes):
        with setting:
            heights = dc.deconvolve(y, noise, penalty="adaptive", solver="newton", **options).pdf(x)
        error = np.trapezoid((heights - truth.pdf(x)) ** 2, x)
        rows.append([error, modes(heights) > modes(truth.pdf(x))])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("changes", nargs="+", help="such as entropy=2")
    parser.add_argument("--problems", type=int, default=100, help="of each kind")
    args = parser.parse_args()
    changes = {k: ast.literal_eval(v) for k, v in (each.split("=") for each in args.changes)}
    with ProcessPoolExecutor(2) as pool:
        found = list(pool.map(partial(trial, changes), range(args.problems * len(OBSERVED))))
    for k, observed in enumerate(OBSERVED):
        (before, after), false = np.array(found[k :: len(OBSERVED)]).T
        ratio, (old, new) = stats.gmean(after / before), false.mean(axis=1)
        print(f"{observed.__name__}: ISE × {ratio:.2f}, false modes {old:.0%} → {new:.0%}")


if __name__ == "__main__":
    main()
