"""Adding outer products to the coupling matrix, by BLAS when they are nearly full and else entry by entry."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from daskdecomp.jit import at, inline_kernel, kernel
from daskdecomp.linalg.blas import LOWER, NO, TRANSPOSED, gemm, syrk
from daskdecomp.linalg.tiles import add_products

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
    """The number of vectors in each panel."""
    contiguous: bool
    """Whether the border is a square of a full target, which BLAS can then write itself."""
    strip: np.ndarray
    places: np.ndarray
    diagonal: np.ndarray
    """Sums for the diagonal, which in the target has a cache line for each entry. Zero between calls."""
    unread: np.ndarray
    """Takes the diagonal that `add_products` reports."""


def full_target(size: int) -> Target:
    return Target(np.zeros(size**2), np.zeros(size), np.zeros(0, np.int32), np.zeros(0, np.int32))


@contextmanager
def collecting(target: Target | None, border: np.ndarray) -> Iterator[Collector]:
    target, width = target or full_target(0), border.size
    size = target.magnitude.size
    contiguous = bool(width and target.indptr.size == 0 and border[-1] - border[0] == width - 1)
    # A panel costs its full square, so there are none where that dwarfs a sparse target.
    panels = np.empty(2 * PANEL * width if width**2 <= 2 * target.values.size else 0)
    waiting = np.zeros(2, np.int64)
    work = np.empty(STRIP * width), np.empty(width, np.int64), np.zeros(width), np.zeros(size)
    out = Collector(target.values, target.indptr, target.indices, size, border, panels, waiting, contiguous, *work)
    yield out
    for side in waiting.nonzero()[0].tolist():
        flush(out, side)


@kernel
def flush(out: Collector, side: int) -> None:
    width, count, sign = out.border.size, out.waiting[side], 1.0 - 2 * side
    panel, out.waiting[side] = at(out.panels, side * PANEL * width), 0
    if out.contiguous:
        corner = at(out.values, out.border[0] * (out.size + 1))
        syrk((LOWER, NO, width, count, sign, panel, width, 1.0, corner, out.size))
        return
    for i in range(width):
        out.places[i] = out.border[i]
    _add_strips(out, width, panel, width, count, sign)


@kernel
def next_vector(out: Collector, side: int) -> np.ndarray:
    """Room for one full vector v, for which v v' is added (side 0) or subtracted (side 1)."""
    if out.waiting[side] == PANEL:
        flush(out, side)
    out.waiting[side] += 1
    return at(out.panels, (side * PANEL + out.waiting[side] - 1) * out.border.size)


@inline_kernel
def add_outer(out: Collector, nodes: np.ndarray, offset: int, count: int, v: np.ndarray, scale: float) -> None:
    """Add scale v v' for a vector whose entries are at the border nodes `nodes - offset`, ascending."""
    if count * count < 200 and out.indptr.size == 0:
        border = at(out.border, -offset)
        for j in range(count):
            values, factor = at(out.values, border[nodes[j]] * out.size), scale * v[j]
            for i in range(j, count):
                values[border[nodes[i]]] += factor * v[i]
    else:
        _add_large(out, nodes, offset, count, v, count, np.int64(1), scale)


@inline_kernel
def add_supernode(
    out: Collector,
    nodes: np.ndarray,
    offset: int,
    count: int,
    W: np.ndarray,
    ld: int,
    k: int,
    scale: float,
    sizes: np.ndarray,
    places: np.ndarray,
) -> None:
    """The same for a padded count x k matrix W, whose rows' squares `sizes` gains at `nodes`. `places` is for work."""
    i = 0
    while i < count:
        total, c = 0.0, 0
        while c < k:
            total += W[c * ld + i] * W[c * ld + i]
            c += 1
        sizes[nodes[i]] += total
        places[i] = at(out.border, -offset)[nodes[i]]
        i += 1
    if out.indptr.size or (count > 16 and _fills_panel(out, count, k)):
        _add_large(out, nodes, offset, count, W, ld, k, scale)
    else:
        add_products((at(out.values, 0), out.size, places, at(out.unread, 0)), W, ld, count, count, k, scale)


@inline_kernel
def _fills_panel(out: Collector, count: int, k: int) -> bool:
    return out.panels.size > 0 and k * out.border.size**2 < (k + _SCATTER_COST) * count * count


@kernel
def _add_large(
    out: Collector, nodes: np.ndarray, offset: int, count: int, W: np.ndarray, ld: int, k: int, scale: float
) -> None:
    if _fills_panel(out, count, k):
        root = np.sqrt(abs(scale))
        for c in range(k):
            vector, column = next_vector(out, np.int64(scale < 0)), at(W, c * ld)
            for i in range(out.border.size):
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
                add_column(out, j, count, column, scale * column[j])
    else:
        _add_strips(out, count, W, ld, k, scale)


@kernel
def _add_strips(out: Collector, count: int, W: np.ndarray, ld: int, k: int, scale: float) -> None:
    """Add scale W W' at `out.places`, a strip of columns at a time, so that the product stays in the cache."""
    for start in range(0, count, STRIP):
        height, columns, rest = count - start, min(STRIP, count - start), at(W, start)
        gemm((NO, TRANSPOSED, height, columns, k, 1.0, rest, ld, rest, ld, 0.0, at(out.strip, 0), height))
        for j in range(columns):
            add_column(out, start + j, count, at(out.strip, j * height - start), scale)


@inline_kernel
def add_column(out: Collector, j: int, count: int, column: np.ndarray, scale: float) -> None:
    """Add `column[j:count]` to column `out.places[j]` of the target, at the rows `out.places[j:count]`."""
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
    rows, entries, sizes, alone = at(indices, 0), at(data, 0), at(magnitude, offset), at(out.diagonal, offset)
    full = out.indptr.size == 0
    for j in range(d.size):
        start, end, weight = np.int64(indptr[j]), np.int64(indptr[j + 1]), d[j]
        if end - start == 1 and full:
            alone[rows[start]] += weight * entries[start] * entries[start]
        elif end > start and weight > 0:
            for k in range(start, end):
                sizes[rows[k]] += weight * entries[k] * entries[k]
            add_outer(out, at(rows, start), -offset, end - start, at(entries, start), weight)
    for i in range(out.border.size if full else 0):
        magnitude[i] += out.diagonal[i]
        out.values[out.border[i] * (out.size + 1)] += out.diagonal[i]
        out.diagonal[i] = 0.0
