"""Packing a stream of blocks into partitions of even size."""

from collections.abc import Iterable, Iterator

import numpy as np

from daskdecomp.model.partition import Partition, concatenate, take
from daskdecomp.model.pieces import label_pieces

SMALLEST, LARGEST = 4 * 2**20, 40 * 2**20
# A partition is at most this share of the problem, so that small problems still use several cores.
_SHARE = 1 / 8


def target_weight(total: float) -> float:
    return min(max(total * _SHARE, SMALLEST), LARGEST)


def pack(blocks: Iterable[Partition], partition_bytes: float | None = None) -> Iterator[Partition]:
    """Join small blocks and split large ones, holding one partition's worth at a time. They are not yet `compact`.

    The result depends on the blocks alone, never on the machine, so checkpoints move between machines.
    """
    waiting: list[Partition] = []
    held = seen = 0
    for block in blocks:
        if block.n == 0 and block.terms:  # rows of a large F, already cut to size
            yield block
            continue
        weight = block.weight
        seen += weight
        target = partition_bytes or target_weight(seen)
        if waiting and held + weight > target:
            yield concatenate(waiting)
            waiting, held = [], 0
        if weight > 1.25 * target:
            yield from split(block, target)
        else:
            waiting.append(block)
            held += weight
        del block
    if waiting:
        yield concatenate(waiting)


def split(part: Partition, target: float) -> Iterator[Partition]:
    """Cut a partition between its pieces into an even number of parts of about the target weight."""
    count, column_piece, row_piece = label_pieces(part)
    if count <= 1:
        yield part
        return
    weights = np.bincount(column_piece, part.column_weights(), count) + np.bincount(
        row_piece, part.row_weights(), count
    )
    parts = 2 * int(np.ceil(weights.sum() / target / 2 - 0.05)) or 2
    middles = np.cumsum(weights) - weights / 2
    _, home = np.unique((middles * (parts / weights.sum())).astype(np.int32), return_inverse=True)
    for columns, rows in zip(*(members(home[piece], home[-1] + 1) for piece in (column_piece, row_piece)), strict=True):
        yield take(part, columns, rows)


def members(labels: np.ndarray, count: int) -> list[np.ndarray]:
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count))[:-1])
