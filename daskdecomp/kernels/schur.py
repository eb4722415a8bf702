"""Adding outer products to the coupling matrix, by BLAS when they are nearly full and else entry by entry."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from daskdecomp.jit import at, inline_kernel, kernel
from daskdecomp.kernels.blas import LOWER, NO, TRANSPOSED, gemm, syrk

PANEL = 256
STRIP = 64
# Scattering an entry takes as long as this many multiply-adds in BLAS.
_SCATTER_COST = 35


class Target(NamedTuple):
    """The lower triangle of the coupling matrix, by columns: full if `indptr` is empty, else CSC.

    `magnitude` sums what is added to or taken from each diagonal entry, to judge cancellation.
    """

    values: np.ndarray
    magnitude: np.ndarray
    indptr: np.ndarray
    indices: np.ndarray


class Collector(NamedTuple):
    """A partition's way into the target. Nearly full vectors wait in a panel for each sign."""

    values: np.ndarray
    indptr: np.ndarray
    indices: np.ndarray
    size: int
    border: np.ndarray
    """The target's index of each of the partition's border nodes."""
    panels: np.ndarray
    waiting: np.ndarray
    """The vectors in each panel, and whether `square` has been written."""
    square: np.ndarray
    strip: np.ndarray
    places: np.ndarray


def _nowhere() -> Target:
    return Target(np.zeros(0), np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int32))


@contextmanager
def collecting(target: Target | None, border: np.ndarray) -> Iterator[Collector]:
    target, width = target or _nowhere(), border.size
    size = target.magnitude.size
    direct = width == size and target.indptr.size == 0
    # Panels need a square of their own unless they add straight to the target; skip them if it dwarfs that.
    square = target.values if direct else np.empty(width**2 if width**2 <= 2 * target.values.size else 0)
    panels, waiting = np.empty(2 * PANEL * width if square.size else 0), np.array([0, 0, direct], np.int64)
    work = np.empty(STRIP * width), np.empty(width, np.int64)
    collector = Collector(target.values, target.indptr, target.indices, size, border, panels, waiting, square, *work)
    yield collector
    if square.size:
        _finish(collector, direct)


@kernel
def _finish(out: Collector, direct: bool) -> None:
    width = out.border.size
    for side in range(2):
        flush(out, side)
    if out.waiting[2] and not direct:
        for i in range(width):
            out.places[i] = out.border[i]
        for j in range(width):
            _add_column(out, j, width, at(out.square, j * width), 1.0)


@kernel
def flush(out: Collector, side: int) -> None:
    width, count = out.border.size, out.waiting[side]
    if count:
        panel, keep = at(out.panels, side * PANEL * width), 1.0 * out.waiting[2]
        syrk((LOWER, NO, width, count, 1.0 - 2 * side, panel, width, keep, at(out.square, 0), width))
        out.waiting[side], out.waiting[2] = 0, 1


@kernel
def next_vector(out: Collector, side: int) -> np.ndarray:
    """Room for one full vector v, for which v v' is added (side 0) or subtracted (side 1)."""
    if out.waiting[side] == PANEL:
        flush(out, side)
    out.waiting[side] += 1
    return at(out.panels, (side * PANEL + out.waiting[side] - 1) * out.border.size)


@inline_kernel
def add_outer(
    out: Collector, nodes: np.ndarray, offset: int, count: int, W: np.ndarray, ld: int, k: int, scale: float
) -> None:
    """Add scale W W' for a count x k matrix W whose rows are the border nodes `nodes - offset`, ascending."""
    if count * count * k < 200 and out.indptr.size == 0:
        border = at(out.border, -offset)
        for c in range(k):
            column = at(W, c * ld)
            for j in range(count):
                values, factor = at(out.values, border[nodes[j]] * out.size), scale * column[j]
                for i in range(j, count):
                    values[border[nodes[i]]] += factor * column[i]
    else:
        _add_large(out, nodes, offset, count, W, ld, k, scale)


@kernel
def _add_large(
    out: Collector, nodes: np.ndarray, offset: int, count: int, W: np.ndarray, ld: int, k: int, scale: float
) -> None:
    width = out.border.size
    if out.panels.size and k * width * width < (k + _SCATTER_COST) * count * count:
        root = np.sqrt(abs(scale))
        for c in range(k):
            vector, column = next_vector(out, np.int64(scale < 0)), at(W, c * ld)
            for i in range(width):
                vector[i] = 0.0
            for i in range(count):
                vector[nodes[i] - offset] = root * column[i]
        return
    for i in range(count):
        out.places[i] = out.border[nodes[i] - offset]
    if k == 1 or count * k < 48:
        for c in range(k):
            column = at(W, c * ld)
            for j in range(count):
                _add_column(out, j, count, column, scale * column[j])
        return
    for start in range(0, count, STRIP):
        height, columns, rest = count - start, min(STRIP, count - start), at(W, start)
        gemm((NO, TRANSPOSED, height, columns, k, 1.0, rest, ld, rest, ld, 0.0, at(out.strip, 0), height))
        for j in range(columns):
            _add_column(out, start + j, count, at(out.strip, j * height - start), scale)


@inline_kernel
def _add_column(out: Collector, j: int, count: int, column: np.ndarray, scale: float) -> None:
    places = at(out.places, 0)
    if out.indptr.size == 0:
        values = at(out.values, places[j] * out.size)
        for i in range(j, count):
            values[places[i]] += scale * column[i]
        return
    position, end = np.int64(out.indptr[places[j]]), np.int64(out.indptr[places[j] + 1])
    for i in range(j, count):
        if column[i] != 0:  # a panel's square has zeros outside the pattern
            high = position if out.indices[position] == places[i] else end - 1
            while position < high:
                middle = (position + high) // 2
                position, high = (middle + 1, high) if out.indices[middle] < places[i] else (position, middle)
            out.values[position] += scale * column[i]
            position = min(position + 1, end - 1)


@kernel
def add_columns(
    out: Collector,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    offset: int,
    d: np.ndarray,
    magnitude: np.ndarray,
) -> None:
    """Add A diag(d) A' for a CSC matrix whose row i is border node i + offset."""
    rows, entries, sizes, border = at(indices, 0), at(data, 0), at(magnitude, offset), at(out.border, offset)
    values, stride = at(out.values, 0), out.size + 1 if out.indptr.size == 0 else 0
    for j in range(d.size):
        start, end, weight = np.int64(indptr[j]), np.int64(indptr[j + 1]), d[j]
        if end - start == 1 and stride:
            square = weight * entries[start] * entries[start]
            sizes[rows[start]] += square
            values[border[rows[start]] * stride] += square
        elif end > start and weight > 0:
            for k in range(start, end):
                sizes[rows[k]] += weight * entries[k] * entries[k]
            add_outer(out, at(rows, start), -offset, end - start, at(entries, start), end, np.int64(1), weight)
