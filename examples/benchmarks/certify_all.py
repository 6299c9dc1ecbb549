"""Fit each of the paper's 189 scenarios once with the defaults, and check every certificate."""

import argparse
import sys
import warnings

import deconv_cvx as dc


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args()
    warnings.simplefilter("ignore", dc.DataWarning)
    results = dc.study.run(
        dc.deconvolve, replicates=1, seed=args.seed, workers=args.workers, progress=True
    )
    missed = [trial for trial in results.trials if not trial.certified]
    print(f"{len(results) - len(missed)} of {len(results)} certified", *missed, sep="\n")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
