"""Multistage models solved from their SMPS files and from their flat forms: time, peak resident memory and objective.

python benchmarks/scenario_trees.py
python benchmarks/scenario_trees.py watson-c-256 --no-flat
"""

import argparse
import csv
import sys
import time
from pathlib import Path

import rivals

import daskdecomp as ddc

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data" / "real"
MODELS = ("watson-c-256", "sgpf5y6", "pltexpA5-6")
# Two answers, each within 1e-6 of the optimum, are within this of each other.
AGREEMENT = 2e-6


def prepare(path):
    rivals.warm_up()

    def run():
        started, processor = time.perf_counter(), time.process_time()
        problem = ddc.Problem.read(path)
        read = time.perf_counter() - started
        result = ddc.solve(problem)
        processor = time.process_time() - processor
        good = result.status == "optimal" and ddc.verify(problem, result).ok
        return read, result.seconds, processor, result.iterations, result.objective, good

    return run


def report(label, path, expected):
    """The seconds from file to answer, or None if the answer is wrong."""
    run = rivals.timed(prepare, path)
    if run.value is None:
        print(f"{label}: crashed")
        return None
    read, solve, processor, iterations, objective, good = run.value
    error = abs(objective - expected) / (1 + abs(expected))
    print(
        f"{label:18} read {read:4.1f} s, solved {solve:4.1f} s, processor {processor:4.1f} s, {iterations} iterations, "
        f"objective {objective:.8g} (off by {error:.0e}), verified {good}, peak {run.peak_bytes / 1e6:.0f} MB",
        flush=True,
    )
    return read + solve if good and error <= AGREEMENT else None


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", default=MODELS)
    parser.add_argument("--folder", type=Path, default=FOLDER, help="holds reference.csv, the flat forms and smps/")
    parser.add_argument("--no-flat", action="store_true", help="leave out the flat forms")
    args = parser.parse_args()
    rows = csv.DictReader((args.folder / "reference.csv").read_text().splitlines())
    objectives, failed = {row["file"]: row["objective"] for row in rows}, False
    for name in args.models:
        expected = float(objectives[f"{name}.mps.xz"])
        tree = report(f"{name} SMPS", args.folder / "smps" / f"{name}.cor.gz", expected)
        flat = None if args.no_flat else report(f"{name} flat", args.folder / f"{name}.mps.xz", expected)
        if tree and flat:
            print(f"{name}: SMPS takes {tree / flat:.2f} times as long from file to answer")
        failed |= tree is None
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
