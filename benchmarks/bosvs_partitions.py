"""`bosvs-accelerated` on an allocation problem: in memory, from a store under a memory limit, and on a cluster.

    python benchmarks/bosvs_partitions.py [--variables 5e6] [--limit 600MB] [--iterations 2] [--folder DIR]

Each run is a fresh process, and its peak is the operating system's own count. On the cluster, the limit is that of
each of the two workers. A small problem is then solved to the end. The exit code is 0 if the limit held, the
cluster's client read no partition, all three runs took the same steps, and the small answer is interior-point's.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
from out_of_core import generate, peak_bytes
from rivals import timed

import daskdecomp as ddc
from daskdecomp.engine.clients import connect
from daskdecomp.engine.memory import parse_size
from daskdecomp.store.problems import Stored

METHOD = "bosvs-accelerated"
# Sums over partitions are taken in another order on each scheduler.
ROUNDING = 1e-9
SMALL_TOL = 1e-3


def run(where, options, folder):
    def solve():
        on_cluster, store = where == "cluster", folder / "problem.zarr"
        problem = (
            generate("allocation", options.variables, None, None) if where == "memory" else ddc.Problem.open(store)
        )
        limit = None if where == "memory" else options.limit
        with (
            connect(2 if on_cluster else None, None, limit and 2 * limit) as client,
            mock.patch.object(Stored, "load", lambda *args, load=Stored.load, **named: counted(load, *args, **named)),
        ):
            started = time.process_time()
            result = ddc.solve(problem, METHOD, max_iter=options.iterations, memory_limit=limit, scratch=folder)
            seconds, workers = time.process_time() - started, max(client.run(peak_bytes).values()) if client else 0
            steps = [(r.objective, r.gap, r.primal_residual, r.dual_residual, r.step) for r in result.history]
            norm = float(np.sqrt((result.x**2).sum().compute()))
        return {
            "steps": np.r_[np.ravel(steps), norm, np.linalg.norm(result.prices)],
            "sweeps": result.timings["sweep"][0],
            "seconds": (result.seconds, seconds),
            "reads": len(reads),
            "workers": workers,
        }

    def counted(load, *args, **named):
        reads.append(None)
        return load(*args, **named)

    reads = []
    return solve


def at_scale(options, folder):
    problem = generate("allocation", options.variables, None, folder / "problem.zarr")
    print(f"{problem.n_variables:,} variables, {problem.nbytes / 1e6:.0f} MB stored", flush=True)
    runs, passed = {}, True
    for where in ("memory", "store", "cluster"):
        _, found, peak = timed(run, where, options, folder)
        runs[where] = found
        expected = runs["memory"]["steps"]
        apart = np.max(np.abs(found["steps"] - expected) / np.where(expected == 0, 1, np.abs(expected)))
        wall, processor = found["seconds"]
        print(
            f"{where:8} {found['sweeps']} sweeps, {wall:.1f} s ({processor:.1f} s of this process's CPU), "
            f"peak {peak / 1e6:.0f} MB, steps within {apart:.0e} of those in memory",
            flush=True,
        )
        if where == "cluster":
            print(f"{'':8} workers' peak {found['workers'] / 1e6:.0f} MB; the client read {found['reads']} partitions")
            passed &= found["reads"] == 0
        passed &= apart <= ROUNDING and (where == "memory" or max(peak, found["workers"]) <= options.limit)
    return passed


def to_the_end(jobs):
    problem = ddc.families.allocation(jobs, 20)
    exact, result = ddc.solve(problem, "interior-point", tol=1e-9), ddc.solve(problem, METHOD, tol=SMALL_TOL)
    error = abs(result.objective / exact.objective - 1)
    print(
        f"{problem.n_variables:,} variables in {len(problem._catalog.entries)} partitions: {result.status} at tol "
        f"{SMALL_TOL:g} after {result.iterations} iterations, objective within {error:.0e} of interior-point's"
    )
    return result.status == "optimal" and error <= SMALL_TOL


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--variables", type=float, default=5e6, help="0 leaves the large runs out")
    parser.add_argument("--limit", type=lambda text: parse_size(text, "--limit"), default="600MB")
    parser.add_argument("--iterations", type=int, default=2)
    parser.add_argument("--jobs", type=int, default=2200, help="of the small problem; 0 leaves it out")
    parser.add_argument("--folder", help="for the store and scratch space; by default the temporary directory")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        passed = not options.variables or at_scale(options, Path(name))
    sys.exit(int(not ((not options.jobs or to_the_end(options.jobs)) and passed)))
