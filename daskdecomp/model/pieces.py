"""Finding the independent pieces of a partition."""

from typing import Any

import numpy as np

from daskdecomp.jit import at, kernel
from daskdecomp.model.partition import Partition
from daskdecomp.model.terms import Elementwise, GroupL2


@kernel
def find(parent: np.ndarray, j: int) -> int:
    """The representative of j in a union-find forest."""
    while parent[j] != j:
        parent[j] = parent[parent[j]]
        j = parent[j]
    return j


@kernel
def join_rows(parent: np.ndarray, indptr: np.ndarray, indices: np.ndarray) -> None:
    """Unite the columns of each row. A set's representative is its first column."""
    for i in range(indptr.size - 1):
        if indptr[i + 1] - indptr[i] > 1:
            first = find(parent, np.int64(indices[indptr[i]]))
            for k in range(indptr[i] + 1, indptr[i + 1]):
                if at(parent, 0)[at(indices, 0)[k]] != first:
                    other = find(parent, np.int64(indices[k]))
                    parent[max(first, other)] = min(first, other)
                    first = min(first, other)


@kernel
def _number(parent: np.ndarray) -> int:
    count = 0
    for j in range(parent.size):
        if parent[j] == j:
            parent[j] = count
            count += 1
        else:
            parent[j] = parent[parent[j]]
    return count


def components(n: int, rows: Any = None, symmetric: Any = None) -> tuple[int, np.ndarray]:
    """Count and label the sets of columns tied by CSR `rows` or by a positive semidefinite matrix."""
    parent = np.arange(n, dtype=np.int32)
    for matrix in (rows, symmetric):
        if matrix is not None:
            join_rows(parent, matrix.indptr, matrix.indices)
    return _number(parent), parent


def _tied_by_objective(part: Partition) -> np.ndarray:
    parent = np.arange(part.n, dtype=np.int32)
    if part.Q is not None:
        join_rows(parent, part.Q.indptr, part.Q.indices)
    for placed in part.terms:
        if isinstance(placed.term, GroupL2):
            join_rows(parent, np.r_[0, np.cumsum(placed.term.size)].astype(np.int32), placed.columns)
        elif not isinstance(placed.term, Elementwise):
            join_rows(parent, np.array([0, placed.columns.size], np.int32), placed.columns)
    return parent


def tied_columns(part: Partition) -> np.ndarray:
    """Label the sets of columns that no cut through rows can part."""
    _number(parent := _tied_by_objective(part))
    return parent


def label_pieces(part: Partition) -> tuple[int, np.ndarray, np.ndarray]:
    """The number of pieces, and the piece of each column and row, in order of first columns.

    A row without entries joins the piece of the row before it.
    """
    join_rows(parent := _tied_by_objective(part), part.E.indptr, part.E.indices)
    count = _number(parent)
    if part.E.nnz == 0:
        return count, parent, np.zeros(part.p, np.int32)
    last_entries = np.maximum(part.E.indptr[1:] - 1, 0)
    return count, parent, parent[part.E.indices[last_entries]]
