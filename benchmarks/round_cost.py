"""Time a round that does nothing on a two-process LocalCluster, by its number of tasks.

    python benchmarks/round_cost.py --tasks 2 64

The slope is what the scheduler, the client and the workers spend on each task, its share of the tree included.
"""

import argparse

from cluster_ratio import round_seconds
from distributed import Client, LocalCluster
from out_of_core import peak_bytes

import daskdecomp as ddc


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tasks", type=int, nargs=2, default=[2, 64])
    few, many = parser.parse_args().tasks
    seconds = {}
    options = {"n_workers": 2, "threads_per_worker": -(-many // 2), "host": "127.0.0.1"}
    with LocalCluster(**options, dashboard_address="127.0.0.1:0") as cluster, Client(cluster) as client:
        for tasks in (few, many):
            problem = ddc.Problem.from_blocks([ddc.Block(ddc.Linear([1.0]))] * tasks, partition_size=1)
            seconds[tasks] = round_seconds(problem, client)
            print(f"{tasks} tasks: {1e3 * seconds[tasks]:.1f} ms")
    slope = (seconds[many] - seconds[few]) / (many - few)
    print(f"ratio {seconds[many] / seconds[few]:.1f}, {1e3 * slope:.2f} ms a task, peak {peak_bytes() / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
