"""Write, solve, save and verify a problem under a memory limit, and print the peak resident memory.

    python benchmarks/out_of_core.py dense_coupling --gigabytes 8 --limit 1GB
    python benchmarks/out_of_core.py dense_coupling --gigabytes 8 --limit 1GB --workers 2
    python benchmarks/out_of_core.py allocation --variables 100e6 --limit 2GB
    python benchmarks/out_of_core.py energy_system --variables 10e6 --limit 2GB

With --workers the limit is each worker's. The exit code is 0 if the answer is optimal and verified, the limit
held, and no worker was restarted.
"""

import argparse
import contextlib
import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import daskdecomp as ddc
from daskdecomp.engine.clients import connect
from daskdecomp.engine.memory import parse_size


def peak_bytes() -> int:
    """Linux's ru_maxrss also counts the parent's memory at the fork, so its own figure is preferred."""
    with contextlib.suppress(OSError):
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def generate(family: str, variables: float, rows: int | None, store: Path | None) -> ddc.Problem:
    if family == "allocation":
        return ddc.families.allocation(int(variables) // 8, rows or 200, store=store)
    if family == "energy_system":
        return ddc.families.energy_system(10, int(variables) // 100, store=store)
    return ddc.families.dense_coupling(int(variables), rows or 500, store=store)


def run(options: argparse.Namespace, folder: Path, client) -> dict:
    started = time.perf_counter()
    variables = options.variables or options.gigabytes * 1e9 / (8 * (options.rows or 500))
    store = options.store or folder / "problem.zarr"
    problem = ddc.Problem.open(store) if store.exists() else generate(options.family, variables, options.rows, store)
    figures = {"variables": problem.n_variables, "data GB": problem.nbytes / 1e9}
    figures |= {"write s": time.perf_counter() - started, "peak MB after writing": peak_bytes() / 1e6}
    workers = set(client.nthreads()) if client else set()
    limits = {"client": client} if client else {"memory_limit": options.limit}
    result = ddc.solve(problem, max_iter=options.iterations, scratch=folder, progress=options.progress, **limits)
    history = result.history
    figures |= {"status": result.status, "objective": result.objective, "iterations": result.iterations}
    figures |= {
        "solve s": result.seconds,
        "s an iteration": (history[-1].seconds - history[0].seconds) / (len(history) - 1),
    }
    result.to_zarr(folder / "result.zarr")
    figures["sum of x"] = float(result.x.sum().compute())
    if result.status == "optimal":
        figures["verified"] = bool(ddc.verify(problem, ddc.Result.open(folder / "result.zarr")))
    figures["peak MB"] = peak_bytes() / 1e6
    if client:
        figures["workers' peak MB"] = max(client.run(peak_bytes).values()) / 1e6
        figures["workers restarted"] = len(workers - set(client.nthreads()))
    return figures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("family", choices=["dense_coupling", "allocation", "energy_system"])
    parser.add_argument("--variables", type=float)
    parser.add_argument("--gigabytes", type=float, default=1, help="of dense coupling, if --variables is not given")
    parser.add_argument("--rows", type=int, help="coupling rows: 500 and 200 by default")
    parser.add_argument("--limit", help="by default a share of the machine's memory")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--iterations", type=int, help="stop after so many")
    parser.add_argument("--folder", help="for the store and scratch space; by default the temporary directory")
    parser.add_argument("--store", type=Path, help="keep the problem here, or use the one that is here")
    parser.add_argument("--progress", action="store_true")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    limit = parse_size(options.limit, "--limit") if options.limit else None
    with (
        tempfile.TemporaryDirectory(dir=options.folder) as folder,
        connect(options.workers, None, limit and limit * (options.workers or 1)) as client,
    ):
        figures = run(options, Path(folder), client)
    if limit:
        figures["peak over limit"] = figures["workers' peak MB" if client else "peak MB"] * 1e6 / limit
        figures["data over limit"] = figures["data GB"] * 1e9 / limit
    lines = (
        f"{name:>22}: {value:.10g}"
        if name == "objective"
        else f"{name:>22}: {round(value, 3) if isinstance(value, float) else value}"
        for name, value in figures.items()
    )
    print(json.dumps(figures) if options.json else "\n".join(lines))
    solved = figures.get("verified", options.iterations is not None)
    return int(not solved or figures.get("peak over limit", 0) > 1 or figures.get("workers restarted", 0) > 0)


if __name__ == "__main__":
    sys.exit(main())
