"""Moving points between the partitions' slots and vectors in the user's order."""

import itertools
import uuid
from collections.abc import Mapping

import dask.array as da
import numpy as np
from dask.task_spec import Task

from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.scratch import Scratch
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.partition import Partition, Point, auxiliary
from daskdecomp.store.location import Location
from daskdecomp.store.vectors import CHUNK, HeldShard, Vector

Vectors = Mapping[str, Vector]
"""x, row_duals, and the auxiliary columns' and rows' values: the root's first, then each partition's."""


def auxiliary_starts(catalog: Catalog) -> list[int]:
    return [
        0,
        *itertools.accumulate([auxiliary(catalog.root.rows).size, *(e.summary.auxiliaries for e in catalog.entries)]),
    ]


def gather(engine: Engine, slot: str, root: Point, sense: float) -> dict[str, Vector]:
    """The point in a slot, with duals times `sense`. One too large for memory goes to scratch files that it owns."""
    catalog, starts, owner = engine.catalog, auxiliary_starts(engine.catalog), None
    if 24 * (catalog.n_variables + catalog.n_rows) > engine.spare_bytes():
        owner = Scratch(engine.scratch)
        owner = owner if engine.reaches(owner.location) else None
    totals = engine.round("gather-answer", _export, slot, sense, owner and owner.location, each=starts[1:])
    sizes = {
        "x": catalog.n_variables,
        "row_duals": catalog.n_rows,
        "auxiliary_x": starts[-1],
        "auxiliary_duals": starts[-1],
    }
    own = _shards(catalog.root, root, sense, 0)
    vectors = {name: Vector(size, [own[name], *totals.get(name, {}).values()], owner) for name, size in sizes.items()}
    return vectors if owner else {name: Vector.of(vector.read()) for name, vector in vectors.items()}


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


def _export(part: Part, totals: Totals, slot: str, sense: float, location: Location | None) -> None:
    for name, shard in _shards(part.data, part[slot], sense, part.given).items():
        if shard.values.size:
            totals.collect(name, part.index, shard.write(location, f"{name}-{part.index}") if location else shard)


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
    engine.round("spread-point", _import, slot, sense, each=restricted(engine.catalog, vectors))
    return read_point(engine.catalog.root, vectors, 0, sense)


def _import(part: Part, totals: Totals, slot: str, sense: float) -> None:
    vectors, start = part.given
    part[slot] = read_point(part.data, vectors, start, sense)


def as_dask_array(vector: Vector, label: str) -> da.Array:
    name, starts = f"{label}-{uuid.uuid4().hex}", range(0, max(vector.size, 1), CHUNK)
    spans = [(start, min(start + CHUNK, vector.size)) for start in starts]
    graph = {(name, k): Task((name, k), Vector.read, vector.restrict(*ends), *ends) for k, ends in enumerate(spans)}
    return da.Array(graph, name, (tuple(stop - start for start, stop in spans),), meta=np.zeros(0))
