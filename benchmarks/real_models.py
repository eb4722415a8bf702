"""Real models, with no hints. A folder's reference.csv lists them, with their optima where those are known.

python benchmarks/real_models.py ../shared/data/real commands
python benchmarks/real_models.py ../shared/data/real limit
python benchmarks/real_models.py ../shared/data/real cuts --release ../an-older-checkout
python benchmarks/real_models.py ../shared/data cuts --only kennington
python benchmarks/real_models.py ../shared/data/real race
python benchmarks/real_models.py ../shared/data race --only kennington
python benchmarks/real_models.py ../shared/data/real threads
"""

import argparse
import collections
import csv
import functools
import json
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import dask
import numpy as np

PEERS = {
    "simplex": ("highs", {"algorithm": "simplex"}),
    "IPX": ("highs", {"algorithm": "ipx"}),
    "HiPO": ("highs", {"algorithm": "hipo"}),
    "PIQP": ("piqp", {}),
    "Clarabel": ("clarabel", {}),
}
CUT_OFF, TURNS = 5, 3


def command(*words):
    """The JSON answer, and the seconds of the whole process."""
    started = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", "daskdecomp", *map(str, words), "--json", "-q"], capture_output=True)
    return json.loads(done.stdout or b"{}"), time.perf_counter() - started


def error(objective, row):
    return abs(objective - float(row["objective"])) / max(1, abs(float(row["objective"]))) if row["objective"] else 0


def commands(args, rows, scratch):
    """`solve` and `verify` from the command line."""
    passes = []
    for row in rows:
        path, out = args.folder / row["file"], scratch / "result.zarr"
        found, seconds = command("solve", path, "--relax-integers", "--out", out, "--overwrite")
        confirmed = command("verify", path, out, "--relax-integers")[0].get("ok")
        passes.append(sum(count for count, _ in found["timings"].values()) / max(found["iterations"], 1))
        figures = f"{error(found['objective'], row):8.0e}{found['iterations']:5} iterations{passes[-1]:5.1f} passes"
        print(
            f"{row['file']:34}{found['status']:9}{'confirmed' if confirmed else 'REFUSED':10}{figures}{seconds:7.1f} s",
            flush=True,
        )
    print(f"Passes an iteration: median {np.median(passes):.1f}, most {max(passes):.1f}")


def limit(args, rows, scratch):
    """The whole command, with a limit of five seconds."""
    for row in rows:
        found, seconds = command("solve", args.folder / row["file"], "--relax-integers", "--time-limit", 5)
        print(f"{row['file']:34}{found['status']:11}{found['iterations']:4} iterations{seconds:6.1f} s", flush=True)


def prepared(path, name, options, release=None):
    """In a fresh process: load the model and the kernels, and return the run to time."""
    if release:
        sys.path.insert(0, str(release))
    import rivals

    model = pickle.loads(path.read_bytes())
    if name == "daskdecomp":
        rivals.warm_up()
    return functools.partial(best_of, functools.partial(getattr(rivals, name), model, 1e-6, **options))


def best_of(run):
    """The seconds, the status and the objective. Short runs are repeated."""
    times = []
    while len(times) < 5 and sum(times) < 1:
        started = time.perf_counter()
        status, objective = run()
        times.append(time.perf_counter() - started)
    return min(times), status, objective


def clock(row, path, *solver, most=None):
    """Seconds from matrices to a right answer, or None. A run that may be cut off gets a process of its own."""
    import rivals

    found = prepared(path, *solver)() if most is None else rivals.timed(prepared, path, *solver, limit=most + 2).value
    if found is None or found[1] != "optimal" or error(found[2], row) > 1e-5:
        return None
    row["objective"] = row["objective"] or str(found[2])
    return found[0]


def models(args, rows, scratch):
    from daskdecomp.formats.read import read_model

    for row in rows:
        model = replace(read_model(args.folder / row["file"]), column_names=None, row_names=None, integer=None)
        (path := scratch / "model.pickle").write_bytes(pickle.dumps(model))
        yield row, path, clock(row, path, "daskdecomp", {})


def cuts(args, rows, scratch):
    """The automatic choice, over one block and over an older release on the models that it is known to finish."""
    for row, path, ours in models(args, rows, scratch):
        whole = clock(row, path, "daskdecomp", {"one_block": True})
        line = f"{row['file']:34}{ours:7.2f} s{ours / whole:6.2f} of one block"
        if args.release and row.get("our_seconds", "0")[0].isdigit():
            older = clock(row, path, "daskdecomp", {}, args.release.resolve(), most=ours)
            line += f"{ours / older:6.2f} of the release" if older else "   < 1 of the release"
        print(line, flush=True)


def race(args, rows, scratch):
    """Each peer is cut off at the best time so far, or at five times ours, and counts only with a right answer.

    The machine's speed drifts while the peers run, so the best of them and we are then timed again, in turn.
    """
    groups = collections.defaultdict(list)
    for row, path, ours in models(args, rows, scratch):
        best, winner = CUT_OFF * ours, "none"
        for name in sorted(args.peers, key=lambda name: name not in row.get("best_peer", "")):
            if (seconds := clock(row, path, *PEERS[name], most=best)) is not None and seconds < best:
                best, winner = seconds, name
        if winner != "none":
            best = min(best, clock(row, path, *PEERS[winner], most=best) or best)
            ours = min(ours, clock(row, path, "daskdecomp", {}))
            best = min(best, CUT_OFF * ours)
        print(f"{row['file']:34}{ours:7.2f} s{best / ours:6.2f}  {winner}", flush=True)
        groups["all"].append(best / ours)
        if best >= 1:
            groups["where the best peer takes a second"].append(best / ours)
        if best >= 1 and row["file"].startswith(("pypsa", "oemof")):
            groups["energy systems among those"].append(best / ours)
    for label, found in groups.items():
        summarise(label, found)


def threads(args, rows, scratch):
    """All threads against one, in turns, on the models that take over five seconds. Each side's best run counts."""
    gains = []
    for row, path, ours in models(args, rows, scratch):
        if ours <= 5:
            continue
        shared, alone = [], []
        for _ in range(TURNS):
            with dask.config.set(num_workers=1):
                alone.append(clock(row, path, "daskdecomp", {}))
            shared.append(clock(row, path, "daskdecomp", {}))
        gains.append(min(alone) / min(shared))
        turns = " ".join(f"{one / many:.2f}" for one, many in zip(alone, shared, strict=True))
        print(f"{row['file']:34}{min(shared):7.2f} s{gains[-1]:6.2f} times one thread; by turn {turns}", flush=True)
    if gains:
        summarise("all threads against one", gains)


def summarise(label, ratios):
    print(f"Geometric mean of {len(ratios)}, {label}: {np.exp(np.log(ratios).mean()):.2f}, least {min(ratios):.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("trial", choices=["commands", "limit", "cuts", "race", "threads"])
    parser.add_argument("--only", nargs="+", default=[""], help="files whose names hold any of these")
    parser.add_argument("--release", type=Path, help="a checkout to compare with")
    parser.add_argument("--peers", nargs="+", default=list(PEERS), choices=list(PEERS))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    listed = csv.DictReader((args.folder / "reference.csv").read_text().splitlines())
    with tempfile.TemporaryDirectory() as folder:
        globals()[args.trial](
            args, [row for row in listed if any(word in row["file"] for word in args.only)], Path(folder)
        )
