"""Reading LP and MPS files against HiGHS: processor time, and peak memory above each one's start-up size.

    python benchmarks/reading.py ../shared/data/real/*.xz

Files are unpacked first. Each reading has a fresh process, whose start-up includes reading two tiny files in the
way that large ones are read, and so the loading of our kernels. With --cold it includes only the imports.
Needs Linux.
"""

import argparse
import bz2
import gzip
import json
import lzma
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

OPENERS = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


def megabytes(field: str) -> float:
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def measure(reader: str, path: str, *warm_up: str) -> None:
    if reader == "highs":
        import highspy

        def read(file):
            highs = highspy.Highs()
            highs.silent()
            highs.readModel(file)
            return highs.getNumRow(), highs.getNumCol()
    else:
        from daskdecomp.formats import bulk
        from daskdecomp.formats.read import read_model

        bulk.LARGE, large = 0, bulk.LARGE

        def read(file):
            return read_model(file).A.shape

    warnings.simplefilter("ignore")
    for file in warm_up:
        read(file)
    if reader != "highs":
        bulk.LARGE = large
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    size, started = megabytes("VmRSS"), time.process_time()
    shape = read(path)
    print(json.dumps({"seconds": time.process_time() - started, "memory": megabytes("VmHWM") - size, "shape": shape}))


def run(reader: str, *files: Path) -> dict:
    command = [sys.executable, __file__, "--measure", reader, *map(str, files)]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(re.search(r"{.*}", printed)[0])  # HiGHS may print its banner


def small_files(folder: Path) -> list[Path]:
    lp, mps = folder / "warm-up.lp", folder / "warm-up.mps"
    lp.write_text("min\n 2 x\nend\n")
    mps.write_text("ROWS\n N c\nCOLUMNS\n x c 2\nENDATA\n")
    return [lp, mps]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--cold", action="store_true")
    parser.add_argument("--repeats", type=int, default=3, help="the readers take turns, and each one's best counts")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(options.measure, *map(str, options.files))
    speeds, memories = [], []
    print(f"{'':32}{'MB':>5}{'ours s':>8}{'HiGHS s':>9}{'speed':>7}{'ours MB':>9}{'HiGHS MB':>10}{'memory':>8}")
    with tempfile.TemporaryDirectory() as folder:
        warm_up = small_files(Path(folder))
        run("ours", *warm_up)  # compiles, if need be
        for file in options.files:
            plain = Path(folder, file.stem if file.suffix in OPENERS else file.name)
            with OPENERS.get(file.suffix, open)(file, "rb") as source, plain.open("wb") as target:
                shutil.copyfileobj(source, target)
            first = [] if options.cold else warm_up
            turns = [(run("ours", plain, *first), run("highs", plain, *first)) for _ in range(options.repeats)]
            ours, highs = (min(runs, key=lambda found: found["seconds"]) for runs in zip(*turns, strict=True))
            speeds.append(highs["seconds"] / ours["seconds"])
            memories.append(ours["memory"] / max(highs["memory"], 0.1))
            print(
                f"{plain.name:32}{plain.stat().st_size / 1e6:5.0f}{ours['seconds']:8.2f}{highs['seconds']:9.2f}"
                f"{speeds[-1]:7.2f}{ours['memory']:9.0f}{highs['memory']:10.0f}{memories[-1]:8.2f}"
                + ("" if ours["shape"] == highs["shape"] else f"  shapes differ: {ours['shape']}, {highs['shape']}"),
                flush=True,
            )
            plain.unlink()
    print(f"speed: geometric mean {statistics.geometric_mean(speeds):.2f}, least {min(speeds):.2f}")
    print(f"memory: geometric mean {statistics.geometric_mean(memories):.2f}, most {max(memories):.2f}")


if __name__ == "__main__":
    main()
