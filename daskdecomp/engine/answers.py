"""Moving points between the partitions' slots and vectors in the user's order."""

import itertools
import math
import uuid
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.task_spec import Task

from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.scratch import Scratch
from daskdecomp.engine.spool import Spool, for_tasks
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.partition import Partition, Point, auxiliary
from daskdecomp.store.vectors import CHUNK, HeldShard, Shard, Vector

if TYPE_CHECKING:
    import dask.array as da

Vectors = Mapping[str, Vector]
"""x, row_duals, and the auxiliary columns' and rows' values: the root's first, then each partition's."""

_BATCH_BYTES = 2**26
# On a cluster, a vector in the client's memory would travel in the graph of every computation on it.
_LARGEST_HELD = {False: math.inf, True: 2**23}


def auxiliary_starts(catalog: Catalog) -> list[int]:
    return [
        0,
        *itertools.accumulate([auxiliary(catalog.root.rows).size, *(e.summary.auxiliaries for e in catalog.entries)]),
    ]


def vector_sizes(catalog: Catalog) -> dict[str, int]:
    hidden = auxiliary_starts(catalog)[-1]
    return {"x": catalog.n_variables, "row_duals": catalog.n_rows, "auxiliary_x": hidden, "auxiliary_duals": hidden}


def _in_batches(engine: Engine, given: Sequence[Any]) -> Iterator[list]:
    """`each` for rounds in which only some partitions take part, so that the client holds few points at once."""
    sizes = [16 * (entry.summary.n + entry.summary.p) for entry in engine.catalog.entries]
    most = min(max(engine.spare_bytes() / 8, _BATCH_BYTES / 16), _BATCH_BYTES)
    engine.set_aside("a batch", min(sum(sizes), most))
    ends = itertools.accumulate(sizes)
    for _, batch in itertools.groupby(enumerate(ends), key=lambda pair: pair[1] // most):
        chosen = {index for index, _ in batch}
        yield [item if index in chosen else None for index, item in enumerate(given)]


def gather(engine: Engine, slot: str, root: Point, sense: float, only: Sequence[str] = ()) -> dict[str, Vector]:
    """The point in a slot, with duals times `sense`. One too large for memory goes to a file that it owns."""
    sizes, starts, spool = vector_sizes(engine.catalog), auxiliary_starts(engine.catalog), None
    sizes = {name: sizes[name] for name in only or sizes}
    if (size := 8 * sum(sizes.values())) > max(min(engine.spare_bytes(), _LARGEST_HELD[engine.remote]), 2**20):
        shared = Scratch(engine.scratch) if engine.remote else None
        spool = Spool(engine.scratch, shared if shared and engine.reaches(shared.location) else None)
    else:
        engine.set_aside(slot, size)
    held = {name: np.zeros(0 if spool else size) for name, size in sizes.items()}
    spooled: dict[str, list[Shard]] = {name: [] for name in sizes}

    def keep(shards: Mapping[str, HeldShard]) -> None:
        for name in sizes:
            if spool is None:
                shards[name].place(held[name], 0)
            elif shards[name].values.size:
                spooled[name].append(spool.append(shards[name]))

    keep(_shards(engine.catalog.root, root, sense, 0))
    for each in _in_batches(engine, starts[1:-1]):
        for shards in engine.round("gather-answer", _export, slot, sense, list(sizes), each=each)["shards"].values():
            keep(shards)
    return {name: Vector(size, spooled[name]) if spool else Vector.of(held[name]) for name, size in sizes.items()}


def _hidden(data: Partition) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = auxiliary(data.rows), auxiliary(data.columns)
    return columns[columns.size - rows.size :], rows


def _shards(data: Partition, point: Point, sense: float, start: int) -> dict[str, HeldShard]:
    columns, rows = _hidden(data)
    places, duals = range(start, start + rows.size), sense * point.y[: data.p] + 0.0
    return {
        "x": HeldShard(
            data.columns if isinstance(data.columns, range) else data.columns.copy(), point.x[: data.n].copy()
        ),
        "row_duals": HeldShard(data.rows if isinstance(data.rows, range) else data.rows.copy(), duals),
        "auxiliary_x": HeldShard(places, point.x[columns]),
        "auxiliary_duals": HeldShard(places, duals[rows]),
    }


def _export(part: Part, totals: Totals, slot: str, sense: float, names: list[str]) -> None:
    if part.given is not None:
        shards = _shards(part.data, part[slot], sense, part.given)
        totals.collect("shards", part.index, {name: shards[name] for name in names})


def restricted(catalog: Catalog, vectors: Vectors) -> list[tuple[dict[str, Vector], int]]:
    """For each partition, what it needs of the vectors, and where its auxiliaries start."""
    starts, found = auxiliary_starts(catalog), []
    for k, entry in enumerate(catalog.entries):
        spans = {"x": entry.column_span, "row_duals": entry.row_span}
        own = {name: vector.restrict(*spans.get(name, starts[k + 1 : k + 3])) for name, vector in vectors.items()}
        found.append((own, starts[k + 1]))
    return found


def read_point(data: Partition, vectors: Vectors, start: int, sense: float) -> Point:
    """A partition's point, in minimising form. A vector that is left out reads as zeros."""

    def take(name: str, positions: range | np.ndarray) -> np.ndarray:
        return vectors[name].take(positions) if name in vectors else np.zeros(len(positions))

    x, y, (columns, rows) = take("x", data.columns), take("row_duals", data.rows), _hidden(data)
    x[columns], y[rows] = (take(name, range(start, start + rows.size)) for name in ("auxiliary_x", "auxiliary_duals"))
    return Point(x, sense * y)


def scatter(engine: Engine, slot: str, vectors: Vectors, sense: float) -> Point:
    """Fill a slot from vectors, and return the root's share."""
    for each in _in_batches(engine, restricted(engine.catalog, vectors)):
        engine.round("spread-point", _import, slot, sense, each=each)
    return read_point(engine.catalog.root, vectors, 0, sense)


def _import(part: Part, totals: Totals, slot: str, sense: float) -> None:
    if part.given is not None:
        vectors, start = part.given
        part[slot] = read_point(part.data, vectors, start, sense)


def as_dask_array(vector: Vector, label: str) -> "da.Array":
    import dask.array as da

    vector = for_tasks(vector)
    name, starts = f"{label}-{uuid.uuid4().hex}", range(0, max(vector.size, 1), CHUNK)
    spans = [(start, min(start + CHUNK, vector.size)) for start in starts]
    graph = {(name, k): Task((name, k), Vector.read, vector.restrict(*ends), *ends) for k, ends in enumerate(spans)}
    return da.Array(graph, name, (tuple(stop - start for start, stop in spans),), meta=np.zeros(0))
