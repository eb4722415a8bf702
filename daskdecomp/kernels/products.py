"""Products with a partition's matrices, dense or sparse."""

from typing import Any, NamedTuple

import numpy as np

from daskdecomp.jit import at, kernel
from daskdecomp.model.partition import Partition, Point


class Products(NamedTuple):
    """Each is two rows: the product, and the sum of the magnitudes of its terms."""

    activity: np.ndarray
    """E x + T z."""
    pull: np.ndarray
    """E'y + A' prices."""


def multiply(matrix: Any, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """`matrix @ x`, added to `out` if that is given."""
    return _apply(matrix, x, out, transposed=False)


def multiply_transposed(matrix: Any, y: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """`matrix.T @ y`, added to `out` if that is given."""
    return _apply(matrix, y, out, transposed=True)


def _apply(matrix: Any, x: np.ndarray, out: np.ndarray | None, transposed: bool) -> np.ndarray:
    out = np.zeros(matrix.shape[transposed]) if out is None else out
    if isinstance(matrix, np.ndarray):
        out += x @ matrix if transposed else matrix @ x
    elif matrix.data.size:
        (_gather if (matrix.format == "csr") != transposed else _scatter)(
            matrix.indptr, matrix.indices, matrix.data, x, out
        )
    return out


@kernel
def _gather(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for i in range(indptr.size - 1):
        total, k, end = 0.0, np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        while k < end:
            total += data[k] * x[np.uint32(indices[k])]
            k += np.uint64(1)
        out[i] += total


@kernel
def _scatter(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for i in range(indptr.size - 1):
        value, k, end = x[i], np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        while k < end:
            out[np.uint32(indices[k])] += data[k] * value
            k += np.uint64(1)


def products(part: Partition, point: Point, root: Point | None) -> tuple[Products, Products]:
    """The partition's own products, and what it adds to those of the root's rows and columns that it touches."""
    own = Products(np.zeros((2, part.p)), np.zeros((2, part.n)))
    border = Products(np.zeros((2, part.coupling_rows.size)), np.zeros((2, part.shared_columns.size)))
    E, A, T = part.E, part.A, part.T
    if part.p:
        _both_ways(E.indptr, E.indices, E.data, point.x, point.y, own.activity, own.pull)
    if root is not None and part.coupling_rows.size:
        prices = root.y[part.coupling_rows]
        if isinstance(A, np.ndarray):
            _both_ways_dense(A.T.reshape(-1), prices, point.x, own.pull, border.activity)
        else:
            _both_ways(A.indptr, A.indices, A.data, prices, point.x, own.pull, border.activity)
    if root is not None and T is not None:
        _both_ways(T.indptr, T.indices, T.data, root.x[part.shared_columns], point.y, own.activity, border.pull)
    return own, border


@kernel
def _both_ways(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
) -> None:
    """In one sweep over a CSR matrix M, add M x to `forward` and M'y to `backward`."""
    for i in range(indptr.size - 1):
        total, size, value, k, end = 0.0, 0.0, y[i], np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        while k < end:
            j, entry = np.uint32(indices[k]), data[k]
            total += entry * x[j]
            size += abs(entry * x[j])
            backward[0, j] += entry * value
            backward[1, j] += abs(entry * value)
            k += np.uint64(1)
        forward[0, i] += total
        forward[1, i] += size


@kernel
def _both_ways_dense(data: np.ndarray, x: np.ndarray, y: np.ndarray, forward: np.ndarray, backward: np.ndarray) -> None:
    width = x.size
    sums, sizes = at(backward, 0), at(backward, width)
    for i in range(y.size):
        row, total, size, value = at(data, i * width), 0.0, 0.0, y[i]
        for j in range(width):
            total += row[j] * x[j]
            size += abs(row[j] * x[j])
            sums[j] += row[j] * value
            sizes[j] += abs(row[j] * value)
        forward[0, i] += total
        forward[1, i] += size
