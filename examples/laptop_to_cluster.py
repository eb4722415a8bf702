"""The same solve on threads and on a Dask cluster. The line that makes the Client is the only change."""

import argparse
import tempfile

from distributed import Client

import daskdecomp as ddc


def main(jobs=30_000):
    with tempfile.TemporaryDirectory() as folder:
        problem = ddc.families.allocation(jobs, store=f"{folder}/allocation.zarr")
        on_threads = ddc.solve(problem)
        print(on_threads)

        # For a cluster that is already running, this is Client("tcp://scheduler:8786"), with a store that it can see.
        with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
            on_cluster = ddc.solve(problem)
            print(on_cluster)
    return on_threads, on_cluster


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=argparse.SUPPRESS)
    main(**vars(parser.parse_args()))
