"""Model files larger than the memory limit: the peak resident memory and the time of the commands that take them.

    python benchmarks/large_files.py solve FOLDER/pypsa-rts-3n-8784.lp.xz --limit 700MB
    python benchmarks/large_files.py convert --gigabytes 3 --limit 1GB
    python benchmarks/large_files.py convert --gigabytes 0.005 --nodes 2 --limit 350MB --check

`solve` runs with the limit and without. `convert` writes an energy system with energy_lp.py, converts it and describes
the cut; `--check` also solves the store, and compares with HiGHS. Each command runs in a process of its own. The exit
code is 0 if the limit held and the answers agree.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import energy_lp
import numpy as np
from out_of_core import peak_bytes

import daskdecomp as ddc
from daskdecomp.cli import main as command_line
from daskdecomp.engine.memory import parse_size

_BYTES_A_NODE_HOUR = 1450  # of the file; a little more when the names are longer


def command(*words) -> dict:
    started = time.perf_counter()
    done = subprocess.run([sys.executable, __file__, "child", *map(str, words)], stdout=subprocess.PIPE, check=True)
    answer, used = map(json.loads, done.stdout.splitlines())
    return answer | used | {"wall": time.perf_counter() - started}


def child(words: list[str]) -> int:
    code = command_line([*words, "--json", "--quiet"])
    print(json.dumps({"peak": peak_bytes(), "processor": time.process_time()}))
    return code


def show(title: str, run: dict) -> None:
    outcome = (
        f", {run['status']} at {run['objective']:.9g} in {run['iterations']} iterations" if "status" in run else ""
    )
    print(f"{title}: peak {run['peak'] / 1e6:.0f} MB, {run['wall']:.1f} s, {run['processor']:.1f} CPU s{outcome}")


def solve(options: argparse.Namespace, folder: Path) -> bool:
    common = ["solve", options.path, "--scratch", folder]
    show(f"within {options.limit}", limited := command(*common, "--memory-limit", options.limit))
    show("no limit", free := command(*common))
    print(
        "limited over unlimited:", ", ".join(f"{key} {limited[key] / free[key]:.2f}" for key in ("wall", "processor"))
    )
    return limited["peak"] <= parse_size(options.limit, "--limit") and math.isclose(
        limited["objective"], free["objective"], rel_tol=1e-5
    )


def describe_cut(store: Path) -> None:
    entries, touched = ddc.Problem.open(store)._catalog.entries, defaultdict(list)
    for index, entry in enumerate(entries):
        part = entry.load()
        for link in (*part.coupling_rows.tolist(), *(~part.shared_columns).tolist()):
            touched[link].append(index)
    weights = np.array([entry.summary.weight for entry in entries]) / 2**20
    near = sum(places[-1] - places[0] <= 1 for places in touched.values())
    wide = sum(len(places) > max(len(entries) / 2, 2) for places in touched.values())
    print(f"{len(entries)} partitions of {weights.min():.1f} to {weights.max():.1f} MB, and {len(touched)} links:")
    print(f"  {near} between neighbours, {wide} global, {len(touched) - near - wide} others")


def convert(options: argparse.Namespace, folder: Path) -> bool:
    path, store = folder / "model.lp", folder / "model.zarr"
    energy_lp.write(path, options.nodes, math.ceil(options.gigabytes * 1e9 / _BYTES_A_NODE_HOUR / options.nodes))
    run = command("convert", path, store, "--memory-limit", options.limit, "--scratch", folder)
    sizes = f"{run['n_variables']:,} columns, {run['n_rows']:,} rows, {run['n_entries']:,} entries"
    show(f"{path.stat().st_size / 1e9:.3f} GB, {sizes}, within {options.limit}", run)
    describe_cut(store)
    held = run["peak"] <= parse_size(options.limit, "--limit")
    if not options.check:
        return held
    import highspy

    show("solved from the store", ours := command("solve", store))
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("solver", "ipm")
    highs.setOptionValue("run_crossover", "off")
    highs.readModel(str(path))
    highs.run()
    print(f"HiGHS: {highs.getObjectiveValue():.9g}")
    return held and math.isclose(ours["objective"], highs.getObjectiveValue(), rel_tol=1e-5)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=["solve", "convert"])
    parser.add_argument("path", nargs="?", help="the model file to solve")
    parser.add_argument("--limit", default="1GB")
    parser.add_argument("--gigabytes", type=float, default=3)
    parser.add_argument("--nodes", type=int, default=10)
    parser.add_argument("--check", action="store_true")
    parser.add_argument("--folder", help="for the file, the store and scratch space; by default the temporary one")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        return int(not {"solve": solve, "convert": convert}[options.task](options, Path(folder)))


if __name__ == "__main__":
    sys.exit(child(sys.argv[2:]) if sys.argv[1:2] == ["child"] else main())
