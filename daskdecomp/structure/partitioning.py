"""Cutting a model into even parts by few rows and columns, found together.

Dense lines are set aside, each other column goes with its first row, and METIS divides the rows. The fewest lines that
cover all entries between parts then link them.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.linalg.metis import divide
from daskdecomp.model.flat import FlatModel, Structure
from daskdecomp.model.pieces import components
from daskdecomp.runtime.watch import heed

# Finding and counting an even cut, in operations for each entry, shared among the iterations that repay it.
PARTITIONING = 250.0
# A line is dense if it has this many entries, and this many times the mean.
_DENSE, _ABOVE_MEAN = 100, 10
# A search along a thin chain makes this many steps, and meets no more new columns than this in any of them.
_STEPS, _NARROW, _SEARCHES = 100, 64, 3


def partition(model: FlatModel, parts: int) -> Structure:
    return links_between(model.A, components(model.A.shape[1], symmetric=model.Q)[1], (), parts)


def is_thin_chain(A: sp.csr_array) -> bool:
    """Whether the model, without its dense lines, goes on and on with few columns abreast, as a small system over time.

    Minimum degree follows such a chain from its ends, which leaves threads little to share.
    """
    by_row = sp.csr_array((np.ones(A.nnz, bool), A.indices, A.indptr), A.shape)
    by_column = by_row.tocsc()
    dense_row, dense_column = (dense_from(A.nnz / size) for size in A.shape)

    def crossing(matrix: Any, lines: set[int], dense: float) -> set[int]:
        spans = (matrix.indices[matrix.indptr[line] : matrix.indptr[line + 1]] for line in lines)
        return {other for span in spans if span.size <= dense for other in span.tolist()}

    def goes_on(front: set[int]) -> bool:
        seen = set(front)
        for _ in range(_STEPS):
            front = crossing(by_row, crossing(by_column, front, dense_column), dense_row) - seen
            if not 0 < len(front) <= _NARROW:
                return False
            seen |= front
        return True

    return any(goes_on({A.shape[1] * (2 * k + 1) // (2 * _SEARCHES)}) for k in range(_SEARCHES))


def links_between(rows: sp.csr_array, tied: np.ndarray, pinned: Iterable[np.ndarray], parts: int) -> Structure:
    """Columns with one label in `tied` count as one node. Such a node cannot be shared, nor can a `pinned` column."""
    sizes = np.bincount(tied)
    A = sp.csr_array((np.ones(rows.nnz, bool), tied[rows.indices], rows.indptr.copy()), (rows.shape[0], sizes.size))
    A.sum_duplicates()
    fixed = sizes > 1
    for columns in pinned:
        fixed[tied[columns]] = True
    row_part, column_part = _parts(A, sizes, fixed, parts)
    heed()
    entries = A.tocoo()
    between = row_part[entries.row] != column_part[entries.col]
    coupling = np.zeros(A.shape[0], bool)
    coupling[entries.row[between & fixed[entries.col]]] = True
    between &= ~coupling[entries.row]
    linking, columns = _cover(
        sp.csr_array((entries.data[between], (entries.row[between], entries.col[between])), A.shape)
    )
    return Structure(np.flatnonzero(coupling | linking), np.flatnonzero(columns[tied]))


def _parts(A: sp.csr_array, sizes: np.ndarray, fixed: np.ndarray, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """The part of each row and column. A line outside the graph takes that of a line that crosses it."""
    columns = np.flatnonzero(~_dense(np.bincount(A.indices, minlength=A.shape[1])) | fixed)
    thin = A[:, columns]
    lengths = np.diff(thin.indptr)
    rows = np.flatnonzero((lengths > 1) & ~_dense(lengths))
    graph, node = _row_graph(thin[rows])
    weights = np.bincount(node, sizes[columns], graph.shape[0]).astype(np.int64)
    weights[: rows.size] += 1
    labels = divide(graph, weights, parts)
    row_part, column_part = np.zeros(A.shape[0], np.int64), np.full(A.shape[1], -1)
    column_part[columns] = labels[node]
    row_part[lengths > 0] = column_part[columns[thin.indices[thin.indptr[:-1][lengths > 0]]]]
    row_part[rows] = labels[: rows.size]
    entries = A.tocoo()
    aside = column_part[entries.col] < 0
    column_part[entries.col[aside]] = row_part[entries.row[aside]]
    return row_part, column_part


def _row_graph(A: sp.csr_array) -> tuple[sp.csr_array, np.ndarray]:
    """A graph on the rows, and each column's node: its first row, or a node of its own if it has none."""
    by_column = A.tocsc()
    used, node = np.diff(by_column.indptr) > 0, np.empty(A.shape[1], np.int32)
    size = A.shape[0] + np.count_nonzero(~used)
    node[used], node[~used] = by_column.indices[by_column.indptr[:-1][used]], np.arange(A.shape[0], size)
    arcs = sp.csr_array((A.data, node[A.indices], np.pad(A.indptr, (0, size - A.shape[0]), "edge")), (size, size))
    arcs.sum_duplicates()
    return arcs + arcs.T, node


def _dense(lengths: np.ndarray) -> np.ndarray:
    return lengths > dense_from(lengths.mean())


def dense_from(mean: float) -> float:
    return max(_DENSE, _ABOVE_MEAN * mean)


def _cover(A: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the fewest rows and columns that hold every entry, by König's theorem. Ties go to the columns."""
    from scipy.sparse import csgraph

    p, n = A.shape
    row_of = csgraph.maximum_bipartite_matching(A, perm_type="row")
    # Search from the unmatched columns, to rows along any entry and back along the matching.
    matched, entries = np.flatnonzero(row_of >= 0), A.tocoo()
    unmatched = np.flatnonzero(row_of < 0)
    tails = np.r_[p + entries.col, row_of[matched], np.full(unmatched.size, p + n)]
    heads = np.r_[entries.row, p + matched, p + unmatched]
    arcs = sp.csr_array((np.ones(tails.size), (tails, heads)), (p + n + 1,) * 2)
    reached = np.zeros(p + n + 1, bool)
    reached[csgraph.breadth_first_order(arcs, p + n, return_predecessors=False)] = True
    return reached[:p], ~reached[p:-1]
