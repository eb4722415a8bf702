"""Solve public models beside HiGHS, Clarabel and PIQP, and judge every answer by the folder's reference.csv.

python benchmarks/corpus.py ../shared/data netlib maros infeasible
python benchmarks/corpus.py ../shared/data kennington --speed
"""

import argparse
import csv
import functools
import time
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import rivals

from daskdecomp.formats.read import read_model

CLAIMS = ("optimal", "infeasible", "unbounded")


def solvers(args):
    found = {"daskdecomp": functools.partial(rivals.daskdecomp, presolve=args.presolve)}
    for algorithm in ("simplex", "ipm") if args.speed else ("choose",):
        name = f"HiGHS {algorithm}".removesuffix(" choose")
        found[name] = functools.partial(rivals.highs, algorithm=algorithm, seconds=args.limit)
    for backend in ("faer", "qdldl") if args.speed else ("qdldl",):
        found[f"Clarabel {backend}" if args.speed else "Clarabel"] = functools.partial(
            rivals.clarabel, backend=backend, seconds=args.limit
        )
    return found | {"PIQP": rivals.piqp}


def prepared(solver, model, tol):
    return functools.partial(solver, model, tol)


def run(args, name, solver, model, tol):
    """PIQP has no time limit of its own, so on large models it runs where it can be stopped.

    For speed, short runs are repeated, which also leaves out each solver's imports.
    """
    if name == "PIQP" and sum(model.A.shape) > 50_000:
        return rivals.timed(prepared, solver, model, tol, limit=args.limit)
    runs = []
    while not runs or (args.speed and len(runs) < 3 and sum(run.seconds for run in runs) < 3):
        started = time.perf_counter()
        value = solver(model, tol)
        runs.append(rivals.Timed(time.perf_counter() - started, value))
    return min(runs, key=lambda run: run.seconds)


def verdict(value, row, accuracy):
    """ "right", "inexact" (optimal, but off by more than `accuracy`), "wrong" status, or "none"."""
    if value is None or value[0] not in CLAIMS:
        return "none"
    if value[0] != row["status"]:
        return "wrong"
    optimum = float(row["objective"] or 0)
    return "right" if value[0] != "optimal" or abs(value[1] - optimum) <= accuracy * max(1, abs(optimum)) else "inexact"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sets", nargs="+")
    parser.add_argument("--speed", action="store_true", help="tol 1e-6, and each peer's algorithms apart; else 1e-8")
    parser.add_argument("--limit", type=float, default=20, help="seconds for a peer on one model")
    parser.add_argument("--no-presolve", dest="presolve", action="store_false", help="ours only")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    rivals.warm_up()
    (tol, accuracy), entrants = (1e-6, 1e-5) if args.speed else (1e-8, 1e-6), solvers(args)
    tallies, seconds = defaultdict(Counter), defaultdict(list)
    print(f"{'':28}" + "".join(f"{name:>17}" for name in entrants))
    for row in csv.DictReader((args.folder / "reference.csv").read_text().splitlines()):
        if (group := row["file"].split("/")[0]) in args.sets:
            model, line = read_model(args.folder / row["file"]), f"{row['file']:28}"
            for name, solver in entrants.items():
                outcome = run(args, name, solver, model, tol)
                word = verdict(outcome.value, row, accuracy)
                tallies[group, name][word] += 1
                seconds[group, name].append(outcome.seconds)
                line += f"{word.replace('right', ''):>9}{outcome.seconds:7.2f}s"
            print(line, flush=True)
    print("\nThe last column is the geometric mean of time over ours; a failed run counts with the time it took.")
    for (group, name), tally in tallies.items():
        ratio = np.exp(np.mean(np.log(np.divide(seconds[group, name], seconds[group, "daskdecomp"]))))
        counts = ", ".join(f"{tally[word]:2} {word}" for word in ("right", "inexact", "wrong", "none"))
        print(f"{group:11}{name:15}{counts}{ratio:7.2f}")


if __name__ == "__main__":
    main()
