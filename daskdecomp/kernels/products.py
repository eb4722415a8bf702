"""Products with a partition's matrices, dense or sparse."""

import functools
from typing import Any, NamedTuple

import numpy as np

from daskdecomp.errors import StoreError
from daskdecomp.jit import at, inline_kernel, kernel
from daskdecomp.model.operators import CouplingOperator, Operator, images
from daskdecomp.model.partition import Partition, Point
from daskdecomp.runtime.threads import in_shares, in_turns, share_count

_STRETCH = 256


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


def squares(matrix: Any, weights: np.ndarray, by_row: bool) -> np.ndarray:
    """The weighted sum of squares of each row, or of each column."""
    if isinstance(matrix, np.ndarray):
        return np.einsum("ij,ij,j->i" if by_row else "ij,ij,i->j", matrix, matrix, weights)
    return matrix.power(2) @ weights if by_row else weights @ matrix.power(2)


def _apply(matrix: Any, x: np.ndarray, out: np.ndarray | None, transposed: bool) -> np.ndarray:
    out = np.zeros(matrix.shape[transposed]) if out is None else out
    if isinstance(matrix, np.ndarray):
        out += np.dot(x, matrix) if transposed else np.dot(matrix, x)  # `@` can keep the GIL
    elif matrix.data.size and (matrix.format == "csr") == transposed:
        _scatter(matrix.indptr, matrix.indices, matrix.data, x, out)
    elif share_count(matrix.data.size) > 1:
        in_shares(functools.partial(_gather_lines, matrix, x, out), 0, out.size, matrix.data.size)
    elif matrix.data.size:
        _gather(matrix.indptr, matrix.indices, matrix.data, x, out)
    return out


def _gather_lines(matrix: Any, x: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    _gather(matrix.indptr[start : stop + 1], matrix.indices, matrix.data, x, out[start:stop])


@inline_kernel
def _are_single(indptr: np.ndarray, count: int) -> bool:
    """Whether each of `count` rows has one entry, as in most coupling matrices' columns."""
    others = 0
    for i in range(count):
        others |= indptr[i + 1] - indptr[i] - 1
    return others == 0


@kernel
def _gather(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for first in range(0, indptr.size - 1, _STRETCH):
        count, starts, sums = min(_STRETCH, indptr.size - 1 - first), at(indptr, first), at(out, first)
        if _are_single(starts, count):
            places, entries = at(indices, starts[0]), at(data, starts[0])
            for i in range(count):
                sums[i] += entries[i] * at(x, 0)[places[i]]
            continue
        for i in range(count):
            total, k, end = 0.0, np.uint64(starts[i]), np.uint64(starts[i + 1])
            while k < end:
                total += data[k] * x[np.uint32(indices[k])]
                k += np.uint64(1)
            sums[i] += total


@kernel
def _scatter(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for first in range(0, indptr.size - 1, _STRETCH):
        count, starts, values = min(_STRETCH, indptr.size - 1 - first), at(indptr, first), at(x, first)
        if _are_single(starts, count):
            places, entries = at(indices, starts[0]), at(data, starts[0])
            for i in range(count):
                at(out, 0)[places[i]] += entries[i] * values[i]
            continue
        for i in range(count):
            value, k, end = values[i], np.uint64(starts[i]), np.uint64(starts[i + 1])
            while k < end:
                out[np.uint32(indices[k])] += data[k] * value
                k += np.uint64(1)


def products(part: Partition, point: Point, root: Point | None) -> tuple[Products, Products]:
    """The partition's own products, and what it adds to those of the root's rows and columns that it touches."""
    own = _local_products(part, point)
    border = Products(np.zeros((2, part.coupling_rows.size)), np.zeros((2, part.shared_columns.size)))
    A, T = part.A, part.T
    if root is not None and part.coupling_rows.size:
        prices = root.y[part.coupling_rows]
        if isinstance(A, np.ndarray):
            _both_ways_dense(A.T.reshape(-1), prices, point.x, own.pull, border.activity)
        else:
            _both_ways(A.indptr, A.indices, A.data, prices, point.x, own.pull, border.activity)
    if root is not None and T is not None:
        _both_ways(T.indptr, T.indices, T.data, root.x[part.shared_columns], point.y, own.activity, border.pull)
    for term, columns, rows in images(part):
        _add_operator(term, point.x, point.y, columns, rows, own.activity, own.pull)
    return own, border


def _local_products(part: Partition, point: Point) -> Products:
    """Two threads take one way each."""
    E = part.E
    if share_count(2 * E.data.size) == 1:
        own = Products(np.zeros((2, part.p)), np.zeros((2, part.n)))
        if part.p:
            _both_ways(E.indptr, E.indices, E.data, point.x, point.y, *own)
        return own

    def one_way(shapes: tuple[int, int]) -> Products:
        _both_ways(E.indptr, E.indices, E.data, point.x, point.y, *(own := [np.zeros((2, size)) for size in shapes]))
        return Products(*own)

    backward, forward = in_turns(lambda k: one_way((part.p, 0) if k else (0, part.n)), 2)
    return Products(forward.activity, backward.pull)


def add_coupling_operators(
    part: Partition, x: np.ndarray, prices: np.ndarray, activity: np.ndarray, pull: np.ndarray
) -> None:
    """Add what `products` leaves out: operators touch every coupling row, so `activity` is the root's."""
    for term, columns, _ in part.terms:
        if isinstance(term, CouplingOperator):
            _add_operator(term, x, prices, columns, np.arange(term.operator.shape[0]), activity, pull)


def _add_operator(
    term: Operator, x: np.ndarray, y: np.ndarray, columns: Any, rows: Any, forward: np.ndarray, backward: np.ndarray
) -> None:
    """An operator's terms are out of sight. Its product's magnitude stands in, which only makes errors larger."""
    for total, places, product in (
        (forward, rows, term.forward(x[columns])),
        (backward, columns, term.backward(y[rows])),
    ):
        np.add.at(total[0], places, product)
        np.add.at(total[1], places, np.abs(product))


def add_squares(F: Any, f: np.ndarray, x: np.ndarray, gradient: np.ndarray, size: np.ndarray | None = None) -> float:
    """Return |r|^2 / 2 for r = F x - f. Add F'r to `gradient` and, if it is given, |F|'|r| to `size`."""
    if F.shape[1] != x.size:
        raise StoreError(f"a chunk of F has {F.shape[1]} columns, but its block has {x.size} variables")
    if isinstance(F, np.ndarray):
        return _dense_squares(F.reshape(-1), f, x, gradient, np.zeros(0) if size is None else size)
    residual = multiply(F, x, -f)
    multiply_transposed(F, residual, gradient)
    if size is not None:
        _scatter(F.indptr, F.indices, np.abs(F.data), np.abs(residual), size)
    return 0.5 * float(residual @ residual)


@kernel
def _dense_squares(data: np.ndarray, f: np.ndarray, x: np.ndarray, gradient: np.ndarray, size: np.ndarray) -> float:
    """Each row is used twice while it is in the cache, so F is read from memory once."""
    width, value = x.size, 0.0
    for i in range(f.size):
        row, residual = at(data, i * width), -f[i]
        for j in range(width):
            residual += row[j] * x[j]
        for j in range(width):
            gradient[j] += row[j] * residual
        for j in range(size.size):
            size[j] += abs(row[j] * residual)
        value += 0.5 * residual * residual
    return value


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
    """In one sweep over a CSR matrix M, add M x to `forward` and M'y to `backward`. Either may be empty."""
    for i in range(indptr.size - 1):
        total, size, value, k, end = 0.0, 0.0, y[i], np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        while k < end:
            j, entry = np.uint32(indices[k]), data[k]
            if forward.size:
                total += entry * x[j]
                size += abs(entry * x[j])
            if backward.size:
                backward[0, j] += entry * value
                backward[1, j] += abs(entry * value)
            k += np.uint64(1)
        if forward.size:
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
