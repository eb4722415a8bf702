"""Mutate small valid files and read them. Anything but a sound result or an InputError is a failure.

    python benchmarks/fuzz_parsers.py --parser mps --seconds 600 --seed 0

The seeds are the samples in tests/formats/samples. A failing case is kept in a folder whose name is printed.
"""

import argparse
import bz2
import gzip
import itertools
import lzma
import random
import re
import shutil
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from daskdecomp.errors import InputError
from daskdecomp.formats.dec import read_dec
from daskdecomp.formats.read import read_model
from daskdecomp.formats.smps import read_smps
from daskdecomp.model.flat import FlatModel

SAMPLES = Path(__file__).resolve().parents[1] / "tests" / "formats" / "samples"
SUFFIXES = {"mps": (".mps", ".qps"), "lp": (".lp",), "dec": (".dec",), "smps": (".cor", ".tim", ".sto")}
COMPRESSORS: list[Callable[[bytes], bytes]] = [gzip.compress, bz2.compress, lambda raw: lzma.compress(raw, preset=0)]
SLOW_SECONDS = 5
NUMBERS = ["0", "-1", "2", "0.5", "1e30", "-1e30", "1e308", "-1e308", "1e999", "1e-400", "inf", "-inf", "1D2"]
ODD_WORDS = [
    *("nan", "1_0", "1.2.3", "1e", ".", "9" * 5000, "4294967296", "\u0663", "\u00b2", "\u00e9", "\u00df", "\u2212"),
    *("", " ", "\t", "\n", "\r", "\0", "\x0c", "\x85", "$", "*", "\\", "{}", "{0", "[", "]", "(", ":", "->", "^", "/"),
    *("OBJNAME", "QMATRIX", "QSECTION", "SOS", "SC", "BV", "PL", "UI", "'MARKER'", "ADD", "MULTIPLY", "EXPLICIT"),
    *("ROWS", "COLUMNS", "RANGES", "semi", "bin", "st", "free", "BLOCKVARS", "MASTERVARS", "CONSDEFAULTMASTER"),
]


def mutate_text(text: str, words: list[str], rng: random.Random) -> str:
    lines = text.splitlines(keepends=True) or [""]
    at, other = rng.randrange(len(lines)), rng.randrange(len(lines))
    line = lines[at]
    cut = rng.randrange(len(line) + 1)
    action = rng.randrange(10)
    if action == 0:
        del lines[at : at + rng.choice((1, 1, 2, 8))]
    elif action == 1:
        lines[at:at] = lines[other : other + rng.choice((1, 1, 3))]
    elif action == 2:
        lines[at], lines[other] = lines[other], line
    elif action == 3:
        lines[at] = line[:cut] + rng.choice(words) + line[cut:]
    elif action == 4:
        lines[at] = line[:cut] + line[cut + rng.randint(1, 12) :]
    elif action == 5:
        old = rng.choice(line.split() or [" "])
        return text.replace(old, rng.choice(words)[:40].ljust(len(old)))[:100_000]
    elif spans := list(re.finditer(r"\S+" if action < 8 else r"(?<!\S)-?[0-9.]+", line)):
        span = rng.choice(spans)
        new = rng.choice(words if action < 8 else NUMBERS)
        lines[at] = line[: span.start()] + new.ljust(len(span[0])) + line[span.end() :]
    return "".join(lines)


def mutate(text: str, words: list[str], rng: random.Random) -> bytes:
    for _ in range(rng.choice((1, 1, 1, 2, 3, 8))):
        text = mutate_text(text, words, rng)
    data = text.encode(rng.choice(["utf-8"] * 12 + ["utf-8-sig", "utf-16", "utf-16-be", "latin-1"]), "replace")
    if rng.random() < 0.1:
        data = rng.choice(COMPRESSORS)(data)
    if data and rng.random() < 0.1:
        at = rng.randrange(len(data))
        data = data[:at] + (rng.randbytes(1) + data[at + 1 :] if rng.random() < 0.7 else b"")
    return data


def check_sides(lower: np.ndarray, upper: np.ndarray, size: int) -> None:
    assert lower.shape == upper.shape == (size,)
    assert (lower < np.inf).all() and (upper > -np.inf).all()  # also false for NaN


def check_model(model: FlatModel) -> None:
    m, n = model.A.shape
    model.A.check_format()
    check_sides(model.row_lower, model.row_upper, m)
    check_sides(model.lower, model.upper, n)
    assert model.c.shape == (n,) and np.isfinite([*model.c, *model.A.data, model.offset]).all()
    assert len(set(model.row_names or ())) == m and len(set(model.column_names or ())) == n
    if model.Q is not None:
        assert model.Q.shape == (n, n) and np.isfinite(model.Q.data).all() and (model.Q != model.Q.T).nnz == 0


def read(parser: str, path: Path, blocks_model: FlatModel, rng: random.Random) -> None:
    if parser == "dec":
        structure = read_dec(path, blocks_model)
        for indices, size in zip(
            (structure.coupling_rows, structure.shared_columns), blocks_model.A.shape, strict=True
        ):
            assert np.isin(indices, np.arange(size)).all()
    elif parser == "smps":
        program = read_smps(path, scenarios=rng.choice((None, 5)))
        check_model(program.core)
        for batch in (program.root(), *itertools.islice(program.batches(), 2)):
            for matrix in (batch.E, batch.T):
                matrix.check_format()
                check_sides(batch.row_lower, batch.row_upper, matrix.shape[0])
            check_sides(batch.lower, batch.upper, batch.E.shape[1])
            assert np.isfinite([*batch.c, *batch.E.data, *batch.T.data]).all()
    else:
        check_model(read_model(path))


def fuzz(parser: str, seconds: float, seed: int) -> Counter[str]:
    rng = random.Random(seed)
    texts = {
        file.name: file.read_text("utf-8") for file in sorted(SAMPLES.iterdir()) if file.suffix in SUFFIXES[parser]
    }
    words = [*ODD_WORDS, *NUMBERS, *sorted({word for text in texts.values() for word in text.split()})]
    blocks_model = read_model(SAMPLES / "plants.lp")
    counts: Counter[str] = Counter()
    deadline = time.monotonic() + seconds
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", UserWarning)
        shutil.copytree(SAMPLES, folder, dirs_exist_ok=True)
        while time.monotonic() < deadline and counts["failed"] < 5:
            path = Path(folder, rng.choice(list(texts)))
            path.write_bytes(mutate(texts[path.name], words, rng))
            started = time.process_time()
            try:
                try:
                    read(parser, path, blocks_model, rng)
                    outcome = "read"
                except InputError:
                    outcome = "refused"
                assert time.process_time() - started < SLOW_SECONDS, "too slow"
            except Exception:
                outcome = "failed"
                kept = shutil.copytree(folder, tempfile.mkdtemp(prefix="fuzz-"), dirs_exist_ok=True)
                print(f"{Path(kept, path.name)}\n{traceback.format_exc()}", file=sys.stderr)
            counts[outcome] += 1
            if parser == "smps":
                shutil.copy(SAMPLES / path.name, path)
    return counts


def main() -> int:
    arguments = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    arguments.add_argument("--parser", choices=[*SUFFIXES, "all"], default="all")
    arguments.add_argument("--seconds", type=float, default=60, help="for each parser")
    arguments.add_argument("--seed", type=int, default=0)
    options = arguments.parse_args()
    failed = 0
    for parser in SUFFIXES if options.parser == "all" else [options.parser]:
        counts = fuzz(parser, options.seconds, options.seed)
        outcomes = ", ".join(f"{counts[outcome]} {outcome}" for outcome in ("read", "refused", "failed"))
        print(f"{parser}: {counts.total()} cases, {outcomes}")
        failed += counts["failed"]
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
