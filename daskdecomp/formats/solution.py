"""Solutions as CSV: a name and a number on each line, in the model's own order."""

import contextlib
import csv
import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from daskdecomp.errors import StoreError
from daskdecomp.model.catalog import Catalog, Names

Reader = Callable[[int, int], np.ndarray]
"""The entries of a vector from one position to another."""

_BATCH = 2**18
# A spreadsheet runs a cell that starts with one of these. The apostrophe is here so that the escape can be undone.
_ESCAPED = ("=", "+", "-", "@", "\t", "\r", "'")


def named_variables(catalog: Catalog, x: Reader, shared: np.ndarray) -> Iterator[tuple[str, float]]:
    """x, and then the shared variables that are not part of it."""
    yield from _named(catalog.column_names, "x", catalog.n_variables, x)
    if shared.size and catalog.root.columns[0] < 0:
        yield from _named(None, "z", shared.size, lambda start, stop: shared[start:stop])


def named_duals(catalog: Catalog, duals: Reader) -> Iterator[tuple[str, float]]:
    return _named(catalog.row_names, "row", catalog.n_rows, duals)


def _named(names: Names | None, prefix: str, size: int, read: Reader) -> Iterator[tuple[str, float]]:
    for start in range(0, size, _BATCH):
        stop = min(start + _BATCH, size)
        labels = (f"{prefix}{index}" for index in range(start, stop)) if names is None else names.between(start, stop)
        yield from zip(labels, read(start, stop).tolist(), strict=True)


def write_csv(path: str | os.PathLike, heading: str, entries: Iterable[tuple[str, float]]) -> None:
    """Names are quoted, and numbers keep every digit."""
    with replacing(path) as draft, open(draft, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        file.write(f"name,{heading}\n")
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerows((f"'{name}" if name.lstrip(" ").startswith(_ESCAPED) else name, v) for name, v in entries)


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[Path]:
    """A draft with the same extension, which takes the file's place only once it is whole."""
    target = Path(path).resolve()
    draft = target.with_name(f".partial-{uuid.uuid4().hex[:8]}{Path(path).suffix}")
    try:
        yield draft
        draft.replace(target)
    except StoreError:
        raise
    except OSError as error:
        raise StoreError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        draft.unlink(missing_ok=True)
