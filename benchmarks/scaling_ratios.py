"""How the time of an iteration and the peak memory change with the number of blocks, and with a limit.

    python benchmarks/scaling_ratios.py blocks allocation --variables 3e6 --limit 600MB
    python benchmarks/scaling_ratios.py eighth dense_coupling --variables 1e6

"blocks" compares a problem with one ten times as large, under one limit. "eighth" compares a run that keeps
everything in memory with one under an eighth of that run's peak. Each run is a process of its own.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path


def measure(options: argparse.Namespace, variables: float, limit: str | None, store: Path) -> dict:
    command = [sys.executable, str(Path(__file__).with_name("out_of_core.py")), options.family, "--json"]
    settings = {"variables": variables, "limit": limit, "iterations": options.iterations}
    settings |= {"store": store, "folder": store.parent}
    command += [f"--{name}={value}" for name, value in settings.items() if value is not None]
    figures = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    print(
        f"{figures['variables']:>12,} variables, limit {limit or 'none':>6}: {figures['iterations']} iterations of "
        f"{figures['s an iteration']:.3f} s, {figures['solve s']:.1f} s in all, peak {figures['peak MB']:.0f} MB",
        flush=True,
    )
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("comparison", choices=["blocks", "eighth"])
    parser.add_argument("family", choices=["dense_coupling", "allocation"])
    parser.add_argument("--variables", type=float, default=3e6, help="for blocks, those of the smaller problem")
    parser.add_argument("--limit", default="600MB", help="for blocks")
    parser.add_argument("--iterations", type=int, help="stop after so many")
    parser.add_argument("--folder", help="for the stores and scratch space")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        store = Path(folder, "problem.zarr")
        if options.comparison == "blocks":
            first = measure(options, options.variables, options.limit, store)
            second = measure(options, 10 * options.variables, options.limit, Path(folder, "larger.zarr"))
        else:
            first = measure(options, options.variables, None, store)
            second = measure(options, options.variables, f"{first['peak MB'] / 8:.0f}MB", store)
    for name in ("s an iteration", "solve s", "peak MB"):
        print(f"ratio of {name}: {second[name] / first[name]:.2f}")


if __name__ == "__main__":
    main()
