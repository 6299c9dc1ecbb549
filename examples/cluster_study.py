"""
The study on a cluster
======================

Any function like ``map`` can run the study's trials, and the results do not depend on it. With
the address of a Dask scheduler this uses that cluster, for which install ``dask[distributed]``.
Without one, two threads stand in for it.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import matplotlib.pyplot as plt

import deconv_cvx as dc


def main() -> None:
    parser = argparse.ArgumentParser(description="Spread the study over a Dask cluster.")
    parser.add_argument("address", nargs="?", help="a Dask scheduler's")
    parser.add_argument("-f", help=argparse.SUPPRESS)  # a notebook's kernel passes its own file
    args, _ = parser.parse_known_args()
    if args.address:
        from dask.distributed import Client

        cluster = Client(args.address)
    else:
        cluster = ThreadPoolExecutor(2)

    run = partial(dc.study.run, dc.deconvolve, dc.study.SCENARIOS[:3], replicates=4)
    with cluster:
        results = run(workers=cluster.map)
    print(results)
    print("The same as in one process:", str(results) == str(run()))

    _, ax = plt.subplots(layout="constrained")
    sizes = [score.n for score in results]
    ax.plot(sizes, [score.mise for score in results], "o-", label="ours, from 4 replicates")
    ax.plot(sizes, [score.pmle for score in results], "s--", label="published P-MLE")
    ax.set(xlabel="n", ylabel="mean integrated squared error", ylim=(0, None))
    ax.legend(frameon=False)
    ax.figure.savefig("cluster_study.png")


if __name__ == "__main__":
    main()
