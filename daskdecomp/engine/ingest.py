"""Building Blocks where Dask runs them: delayed Blocks, and Blocks that hold Dask or Zarr arrays."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
import zarr
from dask.delayed import Delayed

from daskdecomp.engine.clients import active_client
from daskdecomp.errors import InputError, StoreError
from daskdecomp.model import arrays, packing
from daskdecomp.model.assembly import Packer, Segment
from daskdecomp.model.block import Block, block_size, place_name, to_partition
from daskdecomp.model.pieces import label_pieces
from daskdecomp.model.terms import Elementwise, Linear, Quadratic, Sum, Term
from daskdecomp.store.problems import StoreSink, unreachable


def ingest(blocks: Iterable[Any], packer: Packer) -> Segment:
    """Pack Blocks in order: plain ones here, one at a time, and lazy ones in tasks."""
    whole = Segment()
    for lazy, run in itertools.groupby(_expanded(blocks), key=lambda pair: isinstance(pair[1], Delayed)):
        for segment in _in_tasks(list(run), packer) if lazy else [packer.segment(run)]:
            whole.extend(segment)
    return whole


def is_lazy(value: Any) -> bool:
    return isinstance(value, da.Array | zarr.Array)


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
    """The first Block's size says how many make a task, so that small ones share partitions."""
    client = active_client(None)
    if client is not None and isinstance(packer.sink, StoreSink):
        from daskdecomp.engine.cluster import workers_reach

        if not workers_reach(client, packer.sink.location):
            raise StoreError(unreachable(packer.sink.location, "they do not see what the client writes there"))

    def task(batch: list[tuple[int, Delayed]]) -> Delayed:
        indices, blocks = zip(*batch, strict=True)
        return dask.delayed(_write_blocks, name="write-blocks")(packer, indices, *blocks)

    first = task(pairs[:1]).compute()
    weight = sum(entry.summary.weight for entry in first.entries) or 1
    target = packer.partition_bytes or packing.target_weight(weight * len(pairs))
    packer, count = replace(packer, partition_bytes=target), max(int(target / weight), 1)
    return [first, *dask.compute(*(task(pairs[start : start + count]) for start in range(1, len(pairs), count)))]


def _write_blocks(packer: Packer, indices: tuple[int, ...], *blocks: Any) -> Segment:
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
        if isinstance(value, zarr.Array):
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
    rest = dask.delayed(
        Block(Sum((*blank, Linear(np.broadcast_to(0.0, size)))), None, None, constraints, shared), traverse=False
    )
    bounds = block.bounds and [cut(side) for side in block.bounds]
    return dask.delayed(_fill, name="build-block")(rest, parameters, cut(block.coupling), bounds)


def _fill(rest: Any, parameters: list[dict], coupling: Any, bounds: Any) -> Block:
    *blank, size = rest.objective.parts
    terms = [replace(term, **values) for term, values in zip(blank, parameters, strict=True)]
    return replace(rest, objective=Sum((size, *terms)), coupling=coupling, bounds=bounds)
