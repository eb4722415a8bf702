"""A lasso whose F is several times the memory limit, on threads and on a LocalCluster, stopped and resumed.

    python benchmarks/large_lasso.py [--gigabytes 4] [--limit 1GB] [--directory DIR]

Each stage is a fresh process, and its peak is the operating system's own count. The two workers share the limit.
The last stage checks both answers against the optimality conditions with Dask alone.
"""

import argparse
import contextlib
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import dask.array as da
import numpy as np
from dask.utils import parse_bytes
from distributed import Client, LocalCluster

import daskdecomp as ddc

COLUMNS = 2000


def matrix(rows):
    return da.random.default_rng(0).uniform(-1, 1, (rows, COLUMNS), chunks=(2000, COLUMNS))


def weight(rows):
    return 2 * np.sqrt(rows)


def peak():
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6:.0f} MB"


def build(folder, rows):
    rng, F = np.random.default_rng(1), matrix(rows)
    truth = rng.normal(size=COLUMNS) * (rng.random(COLUMNS) < 0.05)
    f = F.map_blocks(np.dot, truth, drop_axis=1).compute() + rng.normal(size=rows)
    np.save(folder / "f.npy", f)
    block = ddc.Block(ddc.LeastSquares(F, f) + ddc.L1(weight(rows)))
    problem = ddc.Problem.from_blocks([block], store=folder / "lasso.zarr")
    return f"{problem.nbytes / 1e9:.2f} GB stored, peak {peak()}"


def solve(folder, limit, where, max_iter):
    with contextlib.ExitStack() as stack:
        client = None
        if where == "cluster":
            options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": parse_bytes(limit) // 2}
            cluster = stack.enter_context(LocalCluster(n_workers=2, threads_per_worker=1, **options))
            client = stack.enter_context(Client(cluster))
        problem, seen = ddc.Problem.open(folder / "lasso.zarr"), []
        result = ddc.solve(
            problem,
            max_iter=max_iter,
            client=client,
            memory_limit=limit,
            checkpoint=folder / where,
            callback=seen.append,
        )
        workers = "" if client is None else f", workers {' and '.join(client.run(peak).values())}"
        np.save(folder / f"{where}.npy", result.block(0))
    span = f"iterations {seen[0].iteration} to {seen[-1].iteration}" if seen else "no iteration"
    passes = result.timings["sum-gradient"][0]
    return f"{result.status}, {span}, {passes} gradients, objective {result.objective:.9g}, peak {peak()}{workers}"


def check(folder, rows):
    F, f = matrix(rows), np.load(folder / "f.npy")
    X = np.column_stack([np.load(folder / f"{where}.npy") for where in ("threads", "cluster")])
    pieces = zip(F.to_delayed().ravel(), np.split(f, np.cumsum(F.chunks[0])[:-1]), strict=True)
    gradient = sum(dask.compute(*(dask.delayed(lambda G, g: G.T @ (G @ X - g[:, None]))(*piece) for piece in pieces)))
    slope = gradient / weight(rows)
    errors = np.where(X == 0, np.maximum(np.abs(slope) - 1, 0), np.abs(slope + np.sign(X))).max(axis=0)
    return f"{np.count_nonzero(X[:, 0])} nonzeros; optimal to {errors[0]:.1e} and {errors[1]:.1e} of the weight"


def stage(label, function, *args):
    started = time.perf_counter()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        outcome = pool.submit(function, *args).result()
    print(f"{label:17} {time.perf_counter() - started:5.1f} s  {outcome}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--gigabytes", type=float, default=4)
    parser.add_argument("--limit", default="1GB")
    parser.add_argument("--directory", help="where the temporary store goes")
    args = parser.parse_args()
    rows = int(args.gigabytes * 1e9 / 8 / COLUMNS)
    with tempfile.TemporaryDirectory(dir=args.directory) as name:
        stage("build", build, Path(name), rows)
        for where in ("threads", "cluster"):
            stage(f"{where}, stopped", solve, Path(name), args.limit, where, 1)
            stage(f"{where}, resumed", solve, Path(name), args.limit, where, None)
        stage("check", check, Path(name), rows)
