"""The long run of the property test: random block problems against HiGHS and Clarabel, and `verify`.

Every second case has the structures that presolve removes. `verify` checks duals and certificates after postsolve.
With --cones the problems have cones, and Clarabel is the only peer.
"""

import argparse
import functools
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask

sys.path[:0] = [str(Path(__file__).resolve().parents[1] / "tests" / folder) for folder in ("core", "cones")]
import random_cones
import random_problems


def outcome(seed, presolve, cones):
    judge = random_cones.judge if cones else functools.partial(random_problems.judge, reducible=seed % 2)
    with dask.config.set(num_workers=1):
        verdict, expected, result = judge(seed, presolve=presolve)
    if verdict != "right":
        print(f"seed {seed}: {verdict}, expected {expected}, found {result.status}", flush=True)
    return verdict, str(expected)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=5000)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--no-presolve", dest="presolve", action="store_false")
    parser.add_argument("--cones", action="store_true")
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.cases)
    with ProcessPoolExecutor() as pool:
        run = functools.partial(outcome, presolve=args.presolve, cones=args.cones)
        tally = Counter(pool.map(run, seeds, chunksize=50))
    for (verdict, expected), count in sorted(tally.items()):
        print(f"{verdict:13}{expected:11}{count:6}")
    sys.exit(any(verdict == "wrong" for verdict, _ in tally))
