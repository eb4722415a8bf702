"""Solving again after a change: warm starts against cold ones, on the models that a folder's reference.csv lists.

python benchmarks/resolving.py ../shared/data/real changes
python benchmarks/resolving.py ../shared/data changes --only netlib --size 0.1
python benchmarks/resolving.py ../shared/data/real sweep --only pypsa-rts-3n-732
"""

import argparse
import csv
import time
import warnings
from pathlib import Path

import numpy as np

import daskdecomp as ddc
from daskdecomp.formats.read import read_model

QUICK = [
    *("pypsa-rts-3n-732", "pypsa-scigrid-de-24", "pypsa-model-energy-8760", "oemof-storage-8760", "uc-rts-gmlc"),
    *("sslp-10-50-1000", "lpl1", "scopf-118-all", "te-germany50", "watson-c-256", "sgpf5y6", "barycentre-digits3"),
    *("pltexpA5-6", "4node-4096", "dcopf-qp-2000-48h"),
]


def made(model, upper=None):
    return ddc.Problem.from_matrices(
        model.c,
        model.A,
        model.row_lower,
        model.row_upper if upper is None else upper,
        (model.lower, model.upper),
        model.Q,
        maximize=model.maximize,
    )


def require_agreement(warm, cold):
    if warm.status != "optimal" or abs(warm.objective - cold.objective) > 1e-5 * (1 + abs(cold.objective)):
        raise SystemExit(f"warm: {warm.status} at {warm.objective}; cold: {cold.status} at {cold.objective}")


def changes(args, paths):
    """Each cost, and then each row's bounds, times its own random factor. Prints iterations, warm / cold.

    A change that leaves the model as it was, or without an optimum that a cold start soon finds, has no ratio.
    """
    ratios = {"costs": [], "right-hand sides": []}
    for path in paths:
        model, rng = read_model(path), np.random.default_rng(args.seed)
        problem, line = made(model), f"{path.name:34}"
        if (first := ddc.solve(problem)).status != "optimal":
            print(f"{line}{first.status} before any change", flush=True)
            continue
        columns, rows = (1 + args.size * rng.uniform(-1, 1, size) for size in model.A.shape[::-1])
        sides = np.r_[model.row_lower, model.row_upper]
        trials = [
            (model.c, {"c": model.c * columns}),
            (sides[np.isfinite(sides)], {"lower": model.row_lower * rows, "upper": model.row_upper * rows}),
        ]
        for kind, (values, change) in zip(ratios, trials, strict=True):
            changed = problem.updated(**change)
            cold = ddc.solve(changed, time_limit=2 + 3 * first.seconds) if values.any() else None
            if cold is None or cold.status != "optimal" or cold.iterations == 0:
                line += f"{kind:>20} {'none':>9}"
                continue
            warm = ddc.solve(changed, warm_start=first)
            require_agreement(warm, cold)
            ratios[kind].append(max(warm.iterations, 1) / cold.iterations)
            line += f"{kind:>20} {warm.iterations:3} / {cold.iterations:3}"
        print(line, flush=True)
    for kind, found in ratios.items():
        if found:
            print(f"{kind}: geometric mean of {len(found)} {np.exp(np.log(found).mean()):.2f}, most {max(found):.2f}")


def clocks():
    return np.array([time.perf_counter(), time.process_time()])


def sweep(args, paths):
    """Ten limits on the longest row that has only an upper bound, which in the pypsa-rts models is that on CO2.

    Both sides begin from the matrices, so the sweep's time includes making the problem and its first, cold solve.
    """
    for path in paths:
        model = read_model(path)
        row = int(np.argmax(np.diff(model.A.indptr) * np.isinf(model.row_lower)))
        ddc.solve(made(model), max_iter=2)  # loads the kernels
        print(f"{path.name}, row {model.row_names[row]}")
        seconds, iterations, problem, warm = np.zeros((2, 2)), np.zeros(2, int), None, None
        for share in 1 - args.step * np.arange(10):
            upper = model.row_upper.copy()
            upper[row] *= share
            started = clocks()
            problem = problem or made(model)
            warm = ddc.solve(problem.updated(upper={row: upper[row]}), warm_start=warm)
            between = clocks()
            cold = ddc.solve(made(model, upper))
            seconds += between - started, clocks() - between
            iterations += warm.iterations, cold.iterations
            require_agreement(warm, cold)
            print(f"{share:6.2f} of the limit {warm.objective:14.6e} {warm.iterations:4} / {cold.iterations:3}")
        print(f"{iterations[0]} / {iterations[1]} iterations")
        for clock, (swept, apart) in zip(("time", "CPU time"), seconds.T, strict=True):
            print(f"{swept:.1f} / {apart:.1f} s, {swept / apart:.2f} of the {clock}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("trial", choices=["changes", "sweep"])
    parser.add_argument("--only", nargs="+", help="files whose names hold any of these")
    parser.add_argument("--size", type=float, default=0.01, help="the largest relative change of an entry")
    parser.add_argument(
        "--step", type=float, default=0.05, help="the share of the first limit that each step takes off"
    )
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    words = args.only or (QUICK if args.trial == "changes" else QUICK[:1])
    listed = csv.DictReader((args.folder / "reference.csv").read_text().splitlines())
    globals()[args.trial](args, [args.folder / row["file"] for row in listed if any(w in row["file"] for w in words)])
