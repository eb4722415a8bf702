"""Mutate the frozen stores and use them. Anything but an answer, an InputError or a StoreError is a failure.

    python benchmarks/fuzz_store.py --seconds 600 --seed 0

Most mutations have their digests and checksums repaired, as a faulty writer's would be, so that they reach the
checks behind those. A failing case is kept in a folder whose name is printed.
"""

import argparse
import contextlib
import copy
import faulthandler
import json
import logging
import random
import shutil
import sys
import tempfile
import time
import traceback
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

import daskdecomp as ddc
from daskdecomp.store import nodes
from daskdecomp.store.location import Temporary

FROZEN = Path(__file__).resolve().parents[1] / "storage" / "v1"
SLOW_SECONDS = 5
NUMBERS = [0, 1, -1, 2, 3, 7, 2**20, 2**31 - 2, 2**31, 2**39, 2**62, 10**30, 0.5, -1e308, 1e308, np.inf, np.nan]
ODD = [None, True, False, "", "x", "../..", "/", "a\0", "float64", "uint8", "object", "L1", "9" * 300, [], [[]], {}]
TERMS = {1: ddc.Block(ddc.Smooth(lambda x: x @ x / 2, lambda x: x), aslinearoperator(np.ones((1, 2))))}


def places(value: Any) -> Iterator[tuple[Any, Any]]:
    """Every (container, key) within a JSON value."""
    for key in list(value) if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places(value[key])


def mutate_content(content: dict, rng: random.Random) -> None:
    everywhere = list(places(content)) or [(content, "kind")]
    (parent, key), (other, other_key) = rng.choice(everywhere), rng.choice(everywhere)
    old, action = parent[key] if parent else None, rng.randrange(8)
    if action == 0 and parent:
        del parent[key]
    elif action == 1 and isinstance(parent, list):
        parent.insert(key, copy.deepcopy(rng.choice([old, 1])))
    elif action == 2 and other:
        parent[key] = copy.deepcopy(other[other_key])
    elif action == 3 and type(old) is int:
        parent[key] = old + rng.choice([-1, 1])
    else:
        parent[key] = copy.deepcopy(rng.choice(ODD if action < 6 else NUMBERS))


def rewrite(store: Path, path: Path, document: dict, repair: bool) -> None:
    """With `repair`, the group gets its new digest, and so does every group that refers to it."""
    attributes = document["attributes"]
    old, new = attributes["digest"], nodes.digest(attributes["daskdecomp"])
    attributes["digest"] = new if repair else old
    path.write_text(json.dumps(document))
    for other in sorted(store.rglob("zarr.json")) if repair and old != new else ():
        if old in (text := other.read_text()) and json.loads(text)["attributes"]["digest"] != old:
            rewrite(store, other, json.loads(text.replace(old, new)), repair)


def mutate_integers(store: Path, bundle: Path, rng: random.Random) -> None:
    """Change one index or position, and repair the checksums."""
    document = json.loads(bundle.read_text())
    chunks = document["attributes"]["daskdecomp"].get("chunks", {})
    if kinds := sorted(chunks.keys() - {"float64"}):
        kind = rng.choice(kinds)
        values = np.frombuffer((bundle.parent / kind / "c" / "0").read_bytes()[:-4], kind).copy()
        values[rng.randrange(values.size)] = np.array(rng.choice(NUMBERS[:11])).astype(kind)
        chunks[kind][1] = nodes.write_chunk(Temporary(str(bundle.parent)), f"{kind}/c/0", [values])
        rewrite(store, bundle, document, repair=True)


def mutate(store: Path, rng: random.Random) -> None:
    groups = [path for path in sorted(store.rglob("zarr.json")) if "daskdecomp" in path.read_text()]
    path, action = rng.choice([*groups, groups[-1]]), rng.random()
    if action < 0.1:
        path = rng.choice([path, rng.choice([file for file in sorted(store.rglob("*")) if file.is_file()])])
        data = path.read_bytes()
        at = rng.randrange(len(data))
        path.write_bytes(rng.choice([data[:at], data[:at] + rng.randbytes(1) + data[at + 1 :], b"[" * 10**5, b"[]"]))
    elif action < 0.25:
        mutate_integers(store, path, rng)
    else:
        document = json.loads(path.read_text())
        for _ in range(rng.choice((1, 1, 1, 2, 4))):
            mutate_content(document["attributes"]["daskdecomp"], rng)
        rewrite(store, path, document, repair=action > 0.35)


def use(store: Path) -> None:
    if store.stem == "checkpoint":
        result = ddc.solve(ddc.Problem.open(FROZEN / "problem.zarr"), checkpoint=store, max_iter=3)
    elif store.stem == "result":
        result = ddc.Result.open(store)
        ddc.verify(ddc.Problem.open(FROZEN / "problem.zarr"), result)
    else:
        problem = ddc.Problem.open(store, terms=TERMS)
        repr(problem), problem.column_names
        result = ddc.solve(problem, max_iter=2, time_limit=SLOW_SECONDS)
    repr(result), result.x.compute(), result.row_duals.compute(), result.history, result.prices, result.block(0)


def fuzz(seconds: float, seed: int, cases: float = np.inf) -> Counter[str]:
    rng, stores = random.Random(seed), sorted(FROZEN.iterdir())
    counts: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for original in stores:  # compile the kernels before anything is timed
            use(shutil.copytree(original, Path(folder, "whole", original.name)))
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and counts.total() < cases and counts["failed"] < 25:
            original = rng.choice(stores)
            mutate(store := shutil.copytree(original, Path(folder, original.name)), rng)
            started = time.process_time()
            try:
                outcome = "refused"
                with contextlib.suppress(ddc.InputError, ddc.StoreError):
                    use(store)
                    outcome = "used"
                assert outcome == "used" or time.process_time() - started < SLOW_SECONDS, "refused too slowly"
            except Exception:
                outcome = "failed"
                kept = shutil.copytree(store, Path(tempfile.mkdtemp(prefix="fuzz-"), store.name))
                print(f"{kept}\n{traceback.format_exc()}", file=sys.stderr)
            counts[outcome] += 1
            shutil.rmtree(store)
    return counts


def main() -> int:
    arguments = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    arguments.add_argument("--seconds", type=float, default=60)
    arguments.add_argument("--seed", type=int, default=0)
    options = arguments.parse_args()
    faulthandler.enable()
    logging.getLogger("daskdecomp").setLevel(logging.ERROR)
    if sys.platform == "linux":  # an absurd allocation is then a MemoryError, and harms nobody else
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30,) * 2)
    counts = fuzz(options.seconds, options.seed)
    outcomes = ", ".join(f"{counts[outcome]} {outcome}" for outcome in ("used", "refused", "failed"))
    print(f"store: {counts.total()} cases, {outcomes}")
    return 1 if counts["failed"] else 0


if __name__ == "__main__":
    sys.exit(main())
