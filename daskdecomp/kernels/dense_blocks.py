"""The block system of small dense Hessians without local rows, under coupling that is wide but sparse.

The triangular factor would fill A. Here A H^-1 A' is two sparse products with the explicit inverse. Nothing is
subtracted from it, so rounding is no worse than beside the terms a^2 / h of a diagonal Hessian.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.jit import at, inline_kernel, kernel
from daskdecomp.linalg.blas import LOWER, potri
from daskdecomp.linalg.dense import LIFT, cholesky
from daskdecomp.linalg.schur import Collector, Target, add_column, collecting
from daskdecomp.model.arrays import narrow
from daskdecomp.model.partition import Partition, compressed
from daskdecomp.model.pieces import components

_LARGEST = 400


class Pieces(NamedTuple):
    """Piece k has the variables `order[first[k]:first[k + 1]]`, and a lower triangle packed by columns."""

    order: np.ndarray
    first: np.ndarray
    value_start: np.ndarray
    hessian: np.ndarray
    indptr: np.ndarray
    """With `indices` and `data`: each piece's share of A below the last, in CSR. Columns are places in `order`."""
    indices: np.ndarray
    data: np.ndarray


@dataclass(frozen=True)
class DenseBlocks:
    """Its factor is each piece's packed Cholesky factor. See `daskdecomp.kernels.systems.BlockSystem`."""

    border: np.ndarray
    pieces: Pieces
    largest: int
    operations: float
    work_bytes: int
    exposed = exact_in_x = False

    @property
    def costs(self) -> tuple[float, float]:
        return self.operations, 0.0

    def factorise(self, part: Partition, d: np.ndarray, row_diagonal: np.ndarray, target: Target | None) -> np.ndarray:
        assert target is not None
        L, magnitude, k = np.empty(self.pieces.hessian.size), np.zeros(self.border.size), self.largest
        stride = (self.border.size + 7) // 8 * 8 | 8  # whole cache lines, and never a power of two
        work = np.empty(k * k), np.empty(8 * k), np.empty(k * stride), np.empty(stride)
        with collecting(target, self.border) as out:
            out.places[:] = self.border
            _factorise(self.pieces, d, L, out, magnitude, stride, *work, LIFT)
        target.magnitude[self.border] += magnitude
        return L

    def solve(self, part: Partition, factor: np.ndarray, d: np.ndarray, rx: np.ndarray, ry: np.ndarray) -> None:
        _solve(self.pieces, factor, d, rx, np.empty(self.largest))


def plan(part: Partition, H: sp.csr_array, border: np.ndarray) -> DenseBlocks | None:
    """None unless this kernel suits the partition, and needs less work than the general one."""
    A, width = part.A, border.size
    if part.p or width == 0 or isinstance(A, np.ndarray) or H.nnz < 4 * part.n:
        return None
    count, labels = components(part.n, symmetric=H)
    sizes, entries = np.bincount(labels).astype(np.int64), np.bincount(labels, np.diff(A.indptr))
    operations = (6.0 * A.nnz + 30.0 * part.n) * width + 3.0 * float(np.sum(sizes**3.0))
    by_factor = 0.7 * float(sizes @ np.minimum(entries, width) ** 2)
    if sizes.max() > _LARGEST or sizes @ sizes > 3 * H.nnz or count * width > 4 * A.nnz or operations > by_factor:
        return None
    order, place = np.argsort(labels, kind="stable").astype(np.int32), np.empty(part.n, np.int32)
    place[order] = np.arange(part.n)
    rows = A.indices + np.repeat(labels.astype(np.int64) * width, np.diff(A.indptr))
    stacked = narrow(compressed(sp.csc_array, A.data, rows, A.indptr, (count * width, part.n)).tocsr())
    first, value_start = (np.r_[0, np.cumsum(lengths)] for lengths in (sizes, sizes * (sizes + 1) // 2))
    hessian = np.zeros(value_start[-1])
    pieces = Pieces(order, first, value_start, hessian, stacked.indptr, place[stacked.indices], stacked.data)
    _pack(pieces, place, H.indptr, H.indices, H.data)
    largest = int(sizes.max())
    return DenseBlocks(border, pieces, largest, operations, 24 * hessian.size + 28 * A.nnz + 8 * largest * width)


@kernel
def _pack(pieces: Pieces, place: np.ndarray, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray) -> None:
    for piece in range(pieces.first.size - 1):
        first, last, start = pieces.first[piece], pieces.first[piece + 1], pieces.value_start[piece]
        for c in range(first, last):
            column = at(pieces.hessian, start - c)
            for q in range(indptr[pieces.order[c]], indptr[pieces.order[c] + 1]):
                i = at(place, 0)[at(indices, 0)[q]]
                if c < i < last:
                    column[i] += at(data, 0)[q]
            start += last - c


@kernel
def _factorise(
    pieces: Pieces,
    d: np.ndarray,
    L: np.ndarray,
    out: Collector,
    magnitude: np.ndarray,
    stride: int,
    square: np.ndarray,
    vector: np.ndarray,
    product: np.ndarray,
    sums: np.ndarray,
    lift: float,
) -> None:
    width, G = out.border.size, at(square, 0)
    for piece in range(pieces.first.size - 1):
        first, k = pieces.first[piece], pieces.first[piece + 1] - pieces.first[piece]
        start = pieces.value_start[piece]
        for c in range(k):
            packed, column = at(pieces.hessian, start), at(G, c * k + c)
            for i in range(k - c):
                column[i] = packed[i]
            vector[c] = 1 / max(d[pieces.order[first + c]], 1e-100)
            column[0] = (1 + lift) * vector[c]
            start += k - c
        cholesky(G, k, k, k, at(vector, 0))
        start = pieces.value_start[piece]
        for c in range(k):
            packed, column = at(L, start), at(G, c * k + c)
            for i in range(k - c):
                packed[i] = column[i]
            packed[0] = 1 / column[0]  # solves multiply by it
            start += k - c
        potri((LOWER, k, G, k, 0))
        for c in range(k):
            for i in range(c):
                G[c * k + i] = G[i * k + c]

        starts, columns, entries = at(pieces.indptr, piece * width), at(pieces.indices, 0), at(pieces.data, 0)
        for top in range(0, width, 8):  # product = A G, written a cache line at a time
            for i in range(8 * k):
                vector[i] = 0.0
            for r in range(top, min(top + 8, width)):
                row = at(vector, (r - top) * k)
                _combine(row, k, at(G, -first * k), k, columns, entries, starts[r], starts[r + 1])
                for q in range(starts[r], starts[r + 1]):
                    magnitude[r] += entries[q] * entries[q] * G[(columns[q] - first) * (k + 1)]
            for i in range(k):
                line = at(product, i * stride + top)
                for r in range(8):
                    line[r] = at(vector, i)[r * k]
        for r in range(width):  # add product A', from the diagonal down
            total = at(out.values, out.border[r] * (out.size + 1)) if out.contiguous else at(sums, r)
            for i in range(0 if out.contiguous else width - r):
                total[i] = 0.0
            source = at(product, r - first * stride)
            _combine(total, width - r, source, stride, columns, entries, starts[r], starts[r + 1])
            if not out.contiguous and starts[r] < starts[r + 1]:
                add_column(out, r, width, at(sums, 0), 1.0)


@inline_kernel
def _combine(
    total: np.ndarray, count: int, M: np.ndarray, ld: int, columns: np.ndarray, weights: np.ndarray, q: int, end: int
) -> None:
    """Add the given columns of M with their weights, three at a time."""
    for a in range(q, end, 3):
        b, c = min(a + 1, end - 1), min(a + 2, end - 1)
        one, two, three = at(M, columns[a] * ld), at(M, columns[b] * ld), at(M, columns[c] * ld)
        u, v, w = weights[a], weights[b] * (b > a), weights[c] * (c > b)
        for i in range(count):
            total[i] += u * one[i] + v * two[i] + w * three[i]


@kernel
def _solve(pieces: Pieces, L: np.ndarray, d: np.ndarray, x: np.ndarray, work: np.ndarray) -> None:
    for piece in range(pieces.first.size - 1):
        variables, k = at(pieces.order, pieces.first[piece]), pieces.first[piece + 1] - pieces.first[piece]
        start = pieces.value_start[piece]
        for i in range(k):
            work[i] = x[variables[i]]
        for c in range(k):
            value = work[c] = work[c] * L[start]
            column, rest = at(L, start + 1), at(work, c + 1)
            for i in range(k - c - 1):
                rest[i] -= column[i] * value
            start += k - c
        for c in range(k - 1, -1, -1):
            start -= k - c
            column, rest, value = at(L, start + 1), at(work, c + 1), work[c]
            for i in range(k - c - 1):
                value -= column[i] * rest[i]
            work[c] = value * L[start]
            x[variables[c]] = work[c] if d[variables[c]] > 0 else 0.0
