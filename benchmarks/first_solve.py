"""What starting costs: `daskdecomp solve` on a small model, just after installing and with a warm compile cache.

python benchmarks/first_solve.py
python benchmarks/first_solve.py --against 6945552 --model ../shared/data/netlib/afiro.mps.gz

With --against, that commit of this repository is timed too, in turns with the present code, and the ratios are shown.
"""

import argparse
import compileall
import io
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def install(folder, commit):
    """A copy of the package as pip leaves it: with Python's bytecode, and no compiled kernel."""
    if commit is None:
        shutil.copytree(ROOT / "daskdecomp", folder / "daskdecomp", ignore=shutil.ignore_patterns("__pycache__"))
    else:
        archive = subprocess.run(["git", "archive", commit, "daskdecomp"], cwd=ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    compileall.compile_dir(folder, quiet=1)
    return folder


def timed(folder, model):
    """Seconds on the clock, and of CPU in all processes."""
    variables = {name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "PYTHONPATH")}
    command = [sys.executable, "-m", "daskdecomp", "solve", model.resolve(), "--relax-integers", "--quiet"]
    started, used = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True)
    return time.perf_counter() - started, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used


def show(label, folders, model, repeats):
    runs = [[timed(folder, model) for folder in folders] for _ in range(repeats)]
    medians = [list(map(statistics.median, zip(*own, strict=True))) for own in zip(*runs, strict=True)]
    line = " against ".join(f"{clock:.2f} s ({cpu:.2f} of CPU)" for clock, cpu in medians)
    ratio = f", {medians[0][0] / medians[1][0]:.2f} of the time" if len(folders) > 1 else ""
    print(f"{label:18}{line}{ratio}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("--model", type=Path, default=ROOT / "tests/formats/samples/mix.mps")
    parser.add_argument("--repeats", type=int, default=5, help="of the warm runs, whose median counts")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        commits = [None, args.against] if args.against else [None]
        folders = [install(Path(scratch, str(k)), commit) for k, commit in enumerate(commits)]
        show("After installing", folders, args.model, 1)
        show("With a warm cache", folders, args.model, args.repeats)
