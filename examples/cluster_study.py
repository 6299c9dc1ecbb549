"""Spread the study over a Dask cluster. Install dask[distributed] first."""

import argparse
from functools import partial

from dask.distributed import Client

import deconv_cvx as dc


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", nargs="?", help="a scheduler; the default starts a local one")
    address = parser.parse_args().address
    local = {} if address else {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}

    run = partial(dc.study.run, dc.deconvolve, dc.study.SCENARIOS[:3], replicates=4)
    with Client(address, **local) as client:
        results = run(workers=client.map)
    print(results)
    print("The same as in one process:", str(results) == str(run()))


if __name__ == "__main__":
    main()
