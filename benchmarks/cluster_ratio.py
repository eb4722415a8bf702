"""Time one solve on threads and on a LocalCluster of as many processes, and a round that does nothing on each.

    python benchmarks/cluster_ratio.py allocation --variables 4e6

The cluster is started, and the kernels are loaded, before the clock is.
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import dask
from out_of_core import generate, peak_bytes

import daskdecomp as ddc
from daskdecomp.engine.clients import connect, make_engine


def nothing(part, totals) -> None:
    totals.add("partitions", 1)


def round_seconds(problem: ddc.Problem, client) -> float:
    with make_engine(problem._catalog, client, None, None) as engine:
        engine.distribute()
        times = []
        for _ in range(40):
            time.sleep(0.015)  # Dask holds a message back if it has just sent one
            started = time.perf_counter()
            engine.round("nothing", nothing)
            times.append(time.perf_counter() - started)
    return statistics.median(times)


def timed(label: str, problem: ddc.Problem, small: ddc.Problem, client) -> float:
    ddc.solve(small, client=client, max_iter=2)
    started = time.perf_counter()
    result = ddc.solve(problem, client=client)
    seconds, rounds = time.perf_counter() - started, sum(passes for passes, _ in result.timings.values())
    peak = max(client.run(peak_bytes).values()) if client else peak_bytes()
    print(
        f"{label}: {result.status}, objective {result.objective:.9g}, {result.iterations} iterations, {rounds} rounds, "
        f"{seconds:.1f} s, peak {peak / 1e6:.0f} MB; an empty round {1e3 * round_seconds(small, client):.1f} ms"
    )
    slowest = sorted(result.timings.items(), key=lambda item: -item[1][1])[:7]
    print("   ", ", ".join(f"{name} {spent:.1f} s" for name, (_, spent) in slowest), flush=True)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("family", choices=["dense_coupling", "allocation"])
    parser.add_argument("--variables", type=float, default=4e6)
    parser.add_argument("--rows", type=int)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--in-memory", action="store_true", help="without a store, so the client sends the data")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        store = None if options.in_memory else Path(folder, "problem.zarr")
        problem = generate(options.family, options.variables, options.rows, store)
        small = generate(options.family, 80_000 if options.family == "allocation" else 4000, options.rows, None)
        with dask.config.set(num_workers=options.workers):
            local = timed("threads", problem, small, None)
        with connect(options.workers, None) as client:
            remote = timed("cluster", problem, small, client)
    print(f"cluster over threads: {remote / local:.2f}")


if __name__ == "__main__":
    main()
