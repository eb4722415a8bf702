"""Building Blocks where Dask runs them: delayed Blocks, and Blocks that hold Dask or Zarr arrays."""

import functools
import itertools
import math
import uuid
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import scipy.sparse as sp
from dask.delayed import Delayed

from daskdecomp.engine.clients import active_client
from daskdecomp.errors import InputError, StoreError
from daskdecomp.model import arrays, packing
from daskdecomp.model.assembly import Packer, Segment
from daskdecomp.model.block import Block, block_size, place_name, to_partition
from daskdecomp.model.catalog import Entry
from daskdecomp.model.pieces import label_pieces
from daskdecomp.model.terms import Elementwise, Linear, Quadratic, Sum, Term
from daskdecomp.runtime.imports import is_instance
from daskdecomp.runtime.threads import alone, local_threads
from daskdecomp.store.problems import Stored, StoreSink, unreachable

_SAMPLES = 3


def ingest(blocks: Iterable[Any], packer: Packer) -> Segment:
    """Pack Blocks in order: plain ones here, one at a time, and lazy ones in tasks."""
    whole = Segment()
    for lazy, run in itertools.groupby(_expanded(blocks), key=lambda pair: isinstance(pair[1], Delayed)):
        for segment in _in_tasks(list(run), packer) if lazy else [packer.segment(run)]:
            whole.extend(segment)
    if isinstance(packer.sink, StoreSink):
        _remove_orphans(packer.sink, whole.entries)
    return whole


def is_lazy(value: Any) -> bool:
    return is_instance(value, "dask.array.Array") or is_instance(value, "zarr.Array")


def holds_lazy_arrays(block: Any) -> bool:
    return isinstance(block, Block) and any(map(is_lazy, _columnwise(block)))


def _expanded(blocks: Iterable[Any]) -> Iterator[tuple[int, Any]]:
    for index, block in enumerate(blocks):
        if holds_lazy_arrays(block):
            try:
                yield from ((index, piece) for piece in _slices(block, index))
            except InputError as error:
                place = f"{place_name(index)}: "
                raise InputError(place + str(error).removeprefix(place)) from None
        else:
            yield index, block


def _in_tasks(pairs: list[tuple[int, Delayed]], packer: Packer) -> list[Segment]:
    """A few Blocks are written first. Their size says how many make a task, so that small ones share partitions."""
    client = active_client(None)
    if client is not None:
        from daskdecomp.engine.admission import require_version, workers_reach

        if not isinstance(packer.sink, StoreSink):
            require_version(client)
        elif not workers_reach(client, packer.sink.location):
            raise StoreError(unreachable(packer.sink.location, "they do not see what the client writes there"))

    def write(spans: list[tuple[int, int]], packer: Packer) -> dict[int, Segment]:
        name, tasks = f"write-blocks-{uuid.uuid4().hex}", []
        for start, stop in spans:
            indices, blocks = zip(*pairs[start:stop], strict=True)
            task = dask.delayed(functools.partial(_write_blocks, packer, indices), name=name)
            tasks.append(task(*blocks, dask_key_name=(name, start)))
        return {start: segment for (start, _), segment in zip(spans, _compute(tasks, name, client), strict=True)}

    samples = sorted({k * (len(pairs) - 1) // (_SAMPLES - 1) for k in range(_SAMPLES)})
    segments = write([(k, k + 1) for k in samples], packer)
    weight = max(sum(entry.summary.weight for entry in segment.entries) for segment in segments.values()) or 1
    target = packer.partition_bytes or packing.target_weight(weight * len(pairs))
    count = max(int(target / weight), 1)
    spans = [(k, min(k + count, stop)) for at, stop in itertools.pairwise(samples) for k in range(at + 1, stop, count)]
    segments |= write(spans, replace(packer, partition_bytes=target)) if spans else {}
    return [segments[start] for start in sorted(segments)]


def _compute(tasks: list[Delayed], name: str, client: Any) -> Sequence[Segment]:
    """If a task fails, wait for those that are running: they would write into a store that is being removed."""
    if client is None:
        with ThreadPoolExecutor(local_threads()) as pool:
            return dask.compute(*tasks, scheduler="threads", pool=pool)
    from daskdecomp.engine.dispatch import cancel_and_wait

    futures = client.compute(tasks)
    try:
        return client.gather(futures)
    except BaseException:
        cancel_and_wait(client, futures, name)
        raise


def _remove_orphans(sink: StoreSink, entries: Sequence[Entry]) -> None:
    """A task that ran twice, because its worker was lost, wrote its partitions twice."""
    used = {entry.source.bundle.path for entry in entries if isinstance(entry.source, Stored)}
    for child in sink.location.children(sink.generation):
        if child.startswith("part-") and f"{sink.generation}/{child}" not in used:
            sink.location.remove(f"{sink.generation}/{child}")


def _write_blocks(packer: Packer, indices: tuple[int, ...], *blocks: Any) -> Segment:
    with alone():
        return packer.segment(zip(indices, blocks, strict=True))


def _terms(block: Block) -> tuple[Term, ...]:
    return block.objective.parts if isinstance(block.objective, Term) else ()


def _parameters(term: Term) -> dict[str, Any]:
    """A term's arrays that have an entry for each variable."""
    if isinstance(term, Elementwise):
        return term.parameters if term.of is None else {}
    return vars(term) if isinstance(term, Linear | Quadratic) else {}


def _columnwise(block: Block) -> list[Any]:
    bounds = block.bounds if isinstance(block.bounds, tuple | list) else ()
    return [block.coupling, *bounds, *(value for term in _terms(block) for value in _parameters(term).values())]


def _slices(block: Block, index: int) -> Iterator[Delayed]:
    """Cut a Block into runs of columns that nothing ties together, each built by its own task."""
    n = block_size(block)
    for value in _columnwise(block):
        if is_lazy(value) and value.shape[-1:] not in ((), (n,)):
            raise InputError(f"a Dask or Zarr array has shape {value.shape}, but the block has {n} variables")
    m = 0 if block.coupling is None else arrays.matrix_shape(block.coupling, n, "coupling")[0]
    width = max(packing.LARGEST // (8 * m + 250), 1)
    width = math.ceil(n / math.ceil(n / width))
    cuts, row_starts = _cuts(block, index, n, width)
    if block.constraints is not None and len(cuts) > 2:
        E, lo, hi = block.constraints
        E = arrays.sparse_matrix(E, n, "constraints: E")
        block = replace(block, constraints=(E, *arrays.interval(lo, hi, E.shape[0], "constraints")))
    for k in range(len(cuts) - 1):
        columns, rows = slice(cuts[k], cuts[k + 1]), slice(row_starts[k], row_starts[k + 1])
        yield _slice(block, columns, rows, whole=len(cuts) == 2)


def _cuts(block: Block, index: int, n: int, width: int) -> tuple[list[int], list[int]]:
    """Column and row boundaries between pieces, about `width` columns apart."""
    ties = [
        t for t in _terms(block) if not _parameters(t) or any(len(np.shape(v)) > 1 for v in _parameters(t).values())
    ]
    if block.cones:
        return [0, n], [0, 0]
    if block.constraints is None and not ties:
        cuts = [*range(0, n, width), n]
        return cuts, [0] * len(cuts)
    if any(not isinstance(term, Quadratic) or is_lazy(term.Q) for term in ties):
        return [0, n], [0, 0]
    skeleton = to_partition(Block(Sum((Linear(np.zeros(n)), *ties)), constraints=block.constraints), index)
    _, column_piece, row_piece = label_pieces(skeleton)
    free = 1 + np.flatnonzero(
        np.maximum.accumulate(column_piece)[:-1] < np.minimum.accumulate(column_piece[::-1])[-2::-1]
    )
    if (np.diff(row_piece) < 0).any() or free.size == 0:
        return [0, n], [0, 0]
    inner = np.unique(free[np.minimum(np.searchsorted(free, np.arange(width, n, width)), free.size - 1)])
    return [0, *inner.tolist(), n], [0, *np.searchsorted(row_piece, column_piece[inner]).tolist(), skeleton.p]


def _slice(block: Block, columns: slice, rows: slice, whole: bool) -> Delayed:
    def cut(value: Any, square: bool = False) -> Any:
        dimensions = len(arrays.shape_of(value, "an array"))
        if is_instance(value, "zarr.Array"):
            import dask.array as da

            value = da.from_zarr(value)
        if whole or dimensions == 0:
            return value
        value = value if is_lazy(value) else sp.csc_array(value) if sp.issparse(value) else np.asarray(value)
        return value[columns] if dimensions == 1 else value[columns if square else slice(None), columns]

    constraints, shared = block.constraints, block.shared
    if constraints is not None and not whole:
        constraints = constraints[0][rows][:, columns], constraints[1][rows], constraints[2][rows]
        shared = None if shared is None else sp.csr_array(shared)[rows]
    parameters = [{key: cut(value, square=True) for key, value in _parameters(t).items()} for t in _terms(block)]
    blank: list[Any] = [replace(t, **dict.fromkeys(_parameters(t))) for t in _terms(block)]  # type: ignore[type-var]
    size = columns.stop - columns.start
    objective = Sum((*blank, Linear(np.broadcast_to(0.0, size))))
    rest = dask.delayed(Block(objective, None, None, constraints, shared, block.cones), traverse=False)
    bounds = block.bounds and [cut(side) for side in block.bounds]
    key = f"build-block-{uuid.uuid4().hex}"
    return dask.delayed(_fill)(rest, parameters, cut(block.coupling), bounds, dask_key_name=key)


def _fill(rest: Any, parameters: list[dict], coupling: Any, bounds: Any) -> Block:
    *blank, size = rest.objective.parts
    terms = [replace(term, **values) for term, values in zip(blank, parameters, strict=True)]
    return replace(rest, objective=Sum((size, *terms)), coupling=coupling, bounds=bounds)
