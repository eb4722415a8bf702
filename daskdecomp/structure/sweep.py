"""Finding a flat model's natural blocks: rows alone, or columns alone, without which it falls apart.

Each candidate is an order of the rows (or columns). One union-find sweep adds them in that order and
predicts the work of a Newton step if the sweep stopped there and all later ones were coupling.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.jit import kernel
from daskdecomp.model.arrays import narrow
from daskdecomp.model.flat import FlatModel, Structure
from daskdecomp.model.pieces import components, find
from daskdecomp.runtime.threads import spread

# The client's dense factorisation does this many operations in the time of one in a sparse block.
_DENSE_SPEEDUP = 300.0
_LARGEST_PIECE, _MANY_ROWS = 0.6, 400
# Sweeps over this many entries repay a thread, and each one at work holds several vectors.
_SHARED_ENTRIES, _AT_ONCE = 100_000, 3
_NONE = np.zeros(0, np.int64)


class _Cut(NamedTuple):
    work: float
    removed: np.ndarray


def natural_blocks(model: FlatModel) -> Structure:
    """The structure with the least predicted work; it is empty if nothing beats one block.

    Checkpoints that name no cut were made on this one, so it must not change.
    """
    A = model.A
    if min(A.shape) == 0:
        return Structure(_NONE, _NONE)
    inequality = model.row_lower != model.row_upper
    _, tied = components(A.shape[1], symmetric=model.Q)
    rows = _cut_rows(A, inequality, tied)
    columns = _cut_columns(A, model.Q, rows.work)
    if columns.work < rows.work:
        return Structure(_NONE, columns.removed)
    return Structure(rows.removed, _NONE)


def _cut_rows(A: sp.csr_array, inequality: np.ndarray, tied: np.ndarray) -> _Cut:
    """Columns that Q ties count as one node, which weighs as many rows as it has columns."""
    sizes = np.bincount(tied).astype(float)
    sizes[sizes == 1] = 0
    indices = tied[A.indices] if sizes.any() else A.indices
    lengths = np.diff(A.indptr)
    best = _best(lambda order: _sweep(A.indptr, indices, order, sizes, 1.0), _orders(lengths, inequality), A.nnz)
    removed, largest = _needed(A, best.removed, tied)
    # Beside one piece with most of the columns, many coupling rows only spoil the order of elimination.
    if removed.size > _MANY_ROWS and largest > _LARGEST_PIECE * A.shape[1]:
        return best._replace(removed=_NONE)
    return best._replace(removed=removed)


def _cut_columns(A: sp.csr_array, Q: Any, to_beat: float) -> _Cut:
    if to_beat <= 4 * A.shape[0]:  # the rows already leave pieces of a row or two
        return _Cut(np.inf, _NONE)
    columns = narrow(A.T.tocsr())
    lengths = np.diff(columns.indptr)
    # A column that Q ties to another stays in its block.
    movable = np.ones(lengths.size, bool) if Q is None else np.diff(Q.indptr) <= 1
    keys = (lengths, -np.arange(lengths.size), np.arange(lengths.size))
    ones, least = np.ones(A.shape[0]), max(int((~movable).sum()), lengths.size // 2)
    best = _best(
        lambda key: _sweep(columns.indptr, columns.indices, np.lexsort((key, movable)), ones, 0.0, least), keys, A.nnz
    )
    # Rows on shared variables alone would join the client's system too.
    stranded = np.count_nonzero(np.diff(A[:, best.removed].indptr) == np.diff(A.indptr)) if best.removed.size else 0
    if best.removed.size == 0 or stranded > max(A.shape[0] // 4, 100):
        return _Cut(np.inf, _NONE)
    return best._replace(removed=_needed(columns, best.removed, np.arange(A.shape[0], dtype=np.int32))[0])


def _best(sweep: Callable[[np.ndarray], _Cut], candidates: Iterable[np.ndarray], entries: int) -> _Cut:
    return min(spread(sweep, candidates, min(1 + entries // _SHARED_ENTRIES, _AT_ONCE)), key=lambda cut: cut.work)


def _orders(lengths: np.ndarray, inequality: np.ndarray) -> Iterator[np.ndarray]:
    """Densest last; inequalities last; equalities last; as written; and reversed."""
    by_length = np.argsort(lengths, kind="stable")
    yield by_length
    if inequality.any() and not inequality.all():
        flags = inequality[by_length]
        yield np.r_[by_length[~flags], by_length[flags]]
        yield np.r_[by_length[flags], by_length[~flags]]
    written = np.arange(lengths.size)
    if not np.array_equal(written, by_length):
        yield written
    yield written[::-1].copy()


def _sweep(
    indptr: np.ndarray, indices: np.ndarray, order: np.ndarray, sizes: np.ndarray, own: float, least: int = 0
) -> _Cut:
    total = sizes.sum() + own * order.size
    squares = np.full(order.size + 1, np.inf)
    parent = np.arange(sizes.size, dtype=np.int32)
    _grow(indptr, indices, order, parent, sizes.copy(), own, _LARGEST_PIECE * total, squares)
    # A cut must leave real pieces: with few nodes for each row, it only moves the work to the client.
    least = max(least, order.size - max(order.size, sizes.size) // 4)
    removed = np.arange(order.size - least, -1, -1, dtype=float)
    work = squares[least:] + removed * removed * removed / _DENSE_SPEEDUP + removed * removed
    if not np.isfinite(work).any():
        return _Cut(total**2, _NONE)
    stop = least + int(work.argmin())
    if not work[stop - least] < 0.5 * total**2 and stop < order.size:
        return _Cut(total**2, _NONE)
    return _Cut(float(work[stop - least]), np.sort(order[stop:]))


@kernel
def _grow(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    parent: np.ndarray,
    sizes: np.ndarray,
    own: float,
    too_large: float,
    squares: np.ndarray,
) -> None:
    total = biggest = 0.0
    for size in sizes:
        total += size * size
        biggest = max(biggest, size)
    for step in range(order.size + 1):
        if biggest > too_large:
            return
        squares[step] = total
        if step == order.size or indptr[order[step]] == indptr[order[step] + 1]:
            continue
        i = order[step]
        first = find(parent, np.int64(indices[indptr[i]]))
        total -= sizes[first] ** 2
        for k in range(indptr[i] + 1, indptr[i + 1]):
            other = find(parent, np.int64(indices[k]))
            if other != first:
                total -= sizes[other] ** 2
                if sizes[other] > sizes[first]:
                    first, other = other, first
                sizes[first] += sizes[other]
                parent[other] = first
        sizes[first] += own
        total += sizes[first] ** 2
        biggest = max(biggest, sizes[first])


def _needed(matrix: sp.csr_array, removed: np.ndarray, tied: np.ndarray) -> tuple[np.ndarray, int]:
    """Those of the removed rows that touch several pieces, and the number of columns in the largest piece."""
    removed = removed[np.diff(matrix.indptr)[removed] > 0]
    if removed.size == 0:
        return removed, 0
    kept = np.ones(matrix.shape[0], bool)
    kept[removed] = False
    local = narrow(matrix[kept])
    local.indices = tied[local.indices]
    _, labels = components(tied.max() + 1, local)
    cut = matrix[removed]
    labels, starts = labels[tied], cut.indptr[:-1]
    touched = labels[cut.indices]
    spanning = np.minimum.reduceat(touched, starts) < np.maximum.reduceat(touched, starts)
    return removed[spanning], np.bincount(labels).max()
