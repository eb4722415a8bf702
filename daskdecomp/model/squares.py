"""The matrix of a LeastSquares term: whole if it is modest, else in chunks of rows."""

import mmap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.errors import InputError
from daskdecomp.model import arrays
from daskdecomp.model.operators import MatrixFree
from daskdecomp.model.partition import Partition, Placed, zeros
from daskdecomp.model.terms import LeastSquares

_MODEST, _CHUNK = 24 * 10**6, 32 * 10**6
# The most that is read at once to avoid computing or decoding a chunk of the source twice.
_SLAB = 160 * 10**6
_FIELD = "LeastSquares: F"


@dataclass(frozen=True, eq=False)
class Chunked(MatrixFree):
    """Stands, on a Block's columns, for the sum of the RowChunk terms of that Block."""


@dataclass(frozen=True, eq=False)
class RowChunk(MatrixFree):
    """|F x - f|^2 / 2 for some rows, C-ordered or CSR. It is alone in a partition, and x is in another."""

    F: Any
    f: np.ndarray


def _bytes(F: Any) -> int:
    rows, n = map(int, arrays.shape_of(F, _FIELD))
    return 8 * rows + (12 * F.nnz if sp.issparse(F) else 8 * rows * n)


def is_large(F: Any, chunk_bytes: float | None = None) -> bool:
    return not arrays.is_operator(F) and _bytes(F) > min(chunk_bytes or _MODEST, _MODEST)


def is_on_disk(F: Any) -> bool:
    """Whether F is a large memory-mapped, Dask or Zarr array."""
    elsewhere = isinstance(F, np.memmap) or hasattr(F, "chunks")
    return elsewhere and len(F.shape) == 2 and np.isfinite(F.shape).all() and is_large(F)


def modest(term: LeastSquares) -> tuple[sp.csr_array, np.ndarray]:
    """F and f, checked. A tall, dense pair is replaced by its triangular factor, which has the same |F x - f|."""
    F = term.F.compute() if hasattr(term.F, "compute") else term.F
    rows, n = arrays.shape_of(F, _FIELD)
    f = arrays.vector(term.f, rows, "LeastSquares: f")
    if not sp.issparse(F) and rows > 4 * n and np.count_nonzero(F := arrays.dense_matrix(F, _FIELD)) > n * n:
        R: Any = np.linalg.qr(np.c_[F, f], mode="r")
        R[[0, -1]] = np.array([[0.6, 0.8], [-0.8, 0.6]]) @ R[[0, -1]]  # else the last row is a piece of its own
        F, f = R[:, :-1], R[:, -1].copy()
    return arrays.sparse_matrix(F, None, _FIELD), f


def chunks(term: LeastSquares, block: int, chunk_bytes: float | None = None) -> Iterator[Partition]:
    """Read, check and copy F a chunk at a time."""
    F = term.F.tocsr() if sp.issparse(term.F) else term.F
    rows = arrays.shape_of(F, _FIELD)[0]
    f = arrays.vector(term.f, rows, "LeastSquares: f")
    count = 2 * int(np.ceil(_bytes(F) / (chunk_bytes or _CHUNK) / 2))
    none, indices = np.zeros(0), np.zeros(0, np.int32)
    for first, slab in _slabs(F, rows, height := -(-rows // count)):
        for start, stop in _even(slab.shape[0], height):
            if sp.issparse(slab):
                own = arrays.sparse_matrix(slab[start:stop], None, _FIELD, first_row=first + start)
            else:
                own = np.array(arrays.dense_matrix(slab[start:stop], _FIELD, first + start), order="C")
            placed = Placed(RowChunk(own, f[first + start : first + stop].copy()), indices, block)
            E, A = zeros(sp.csr_array, 0, 0), zeros(sp.csc_array, 0, 0)
            yield Partition(none, none, none, E, none, none, A, range(0), range(0), terms=(placed,))
        del slab
        _forget_pages(F)


def _even(size: int, most: int) -> Iterator[tuple[int, int]]:
    count = -(-size // most)
    return ((k * size // count, (k + 1) * size // count) for k in range(count))


def _slabs(F: Any, rows: int, height: int) -> Iterator[tuple[int, Any]]:
    """Runs of rows in memory, each with its first row. They are whole chunks of a Dask or Zarr array, if those fit."""
    if own := getattr(F, "chunks", None):
        source = int(np.max(own[0]))
        fits = source * _bytes(F) / rows <= _SLAB
        height = source * max(height // source, 1) if fits else max(int(_SLAB * rows / _bytes(F)), 1)
    for first in range(0, rows, height):
        yield first, _in_memory(F[first : first + height])


def _in_memory(slab: Any) -> Any:
    slab = slab.compute() if hasattr(slab, "compute") else slab
    try:
        return slab.tocsr() if sp.issparse(slab) else np.asanyarray(slab)
    except ValueError:
        raise InputError(f"{_FIELD} is ragged: its rows differ in length") from None


def _forget_pages(F: Any) -> None:
    """The pages of a mapped file count as this process's memory until they are given back."""
    mapping = getattr(F, "_mmap", None)
    if mapping is not None and F.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):  # "c" has changes in those pages
        mapping.madvise(mmap.MADV_DONTNEED)
