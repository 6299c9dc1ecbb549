"""Fit a thousand problems that draw every option together, and put each fit to every use."""

import argparse
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from report import publish, table

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))

import awkward
import mixtures
import selections

# One problem in this many has over 3,000 rows.
LARGE = 25


def trial(draw: Callable[[int, bool], mixtures.Mixed], seed: int) -> tuple[str, bool]:
    problem, began = draw(seed, seed % LARGE == 0), time.perf_counter()
    try:
        mixtures.check(problem)
    except Exception as error:  # whatever it is, it is the result
        frames = traceback.extract_tb(error.__traceback__)
        step = [each.line for each in frames if each.filename == mixtures.__file__][-1]
        seconds = time.perf_counter() - began
        print(f"seed {seed}, {problem.kind}, {seconds:.0f} s: {step}: {error!r:.200}", flush=True)
        return problem.kind, False
    return problem.kind, True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=30_000, help="the first seed")
    parser.add_argument("--problems", type=int, default=1000)
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.problems)
    with ProcessPoolExecutor(2) as pool:
        results = list(pool.map(partial(trial, mixtures.draw), seeds))
        some = seeds[: len(seeds) // 3]
        selected = [good for _, good in pool.map(partial(trial, selections.draw), some)]
        some = seeds[: len(seeds) // 10]
        ranged = [good for _, good in pool.map(partial(trial, mixtures.draw_ranges), some)]
        narrow = [good for _, good in pool.map(partial(trial, awkward.draw), some)]
    drawn, passed = Counter(k for k, _ in results), Counter(k for k, good in results if good)
    large = [good for seed, (_, good) in zip(seeds, results, strict=True) if seed % LARGE == 0]
    counts = "binomial", "poisson"
    rows = [
        [
            "With an added error",
            *(sum(c[k] for k in c if k not in counts) for c in (drawn, passed)),
        ],
        ["Counts", *(sum(c[k] for k in counts) for c in (drawn, passed))],
        ["Of both, with over 3,000 rows", len(large), sum(large)],
        ["Truncated, or with `Conditional` or `Response`", len(selected), sum(selected)],
        ["Ranges of counts", len(ranged), sum(ranged)],
        ["Functions with jumps, narrow cores, second windows and dips", len(narrow), sum(narrow)],
    ]
    publish("certificate.md", "combinations", table(["Problems", "Drawn", "Passed"], rows))
    return drawn != passed or not all(selected + ranged + narrow)


if __name__ == "__main__":
    sys.exit(main())
