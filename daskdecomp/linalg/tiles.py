"""Products A B' in tiles that stay in vector registers. BLAS would copy both sides first, and leave us to scatter.

A tile reads up to `PADDING` numbers past the rows that matter, so the arrays that it reads must have that to spare.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from daskdecomp.jit import at, inline_kernel, kernel


def _registers() -> tuple[int, int]:
    """The numbers in a vector register of the processor that Numba compiles for, and how many it has."""
    config: Any = numba.config
    features = config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    named = features.split(",")
    return (8, 32) if "+avx512f" in named else (4, 16) if "+avx" in named else (2, 32 if "+neon" in named else 16)


_LANES, _REGISTERS = _registers()
# Three quarters of the registers hold the sums of a large tile.
_ROWS, COLUMNS = 3 * _LANES, _REGISTERS // 4
_FEW_ROWS, _FEW_COLUMNS = 8, 4
_STRIDE = max(_ROWS, _FEW_ROWS)
PADDING = 32
# From this depth on the arithmetic outweighs the scattering, so a tile's rows are reused for this many columns.
_DEEP, _REUSED = 24, 256
# A column of a tall matrix has a page to itself. So a tile's rows are first copied together if this many columns reuse
# them, for as much depth as then stays in the first cache.
_WORTH_COPYING, _COPIED_DEPTH = 32, 128
# Wider supernodes are cut into panels, which threads can share.
WIDEST = 256


def _spread(builder: Any, value: Any, count: int) -> Any:
    zero = ir.Constant(ir.VectorType(ir.DoubleType(), count), None)
    first = ir.Constant(ir.VectorType(ir.IntType(32), count), None)
    return builder.shuffle_vector(builder.insert_element(zero, value, ir.IntType(32)(0)), zero, first)


def _tile(rows: int, columns: int) -> Any:
    """`tile(A, lda, B, ldb, k, out)` writes the first rows x columns of A B' to `out`, in columns `_STRIDE` apart."""
    vector = ir.VectorType(ir.DoubleType(), _LANES)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (A, lda, B, ld, k, out), starts = args, range(0, rows, _LANES)
        prototype = ir.FunctionType(vector, [vector] * 3)
        fused = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.fmuladd.v{_LANES}f64")

        def lanes(pointer: Any, offset: int) -> Any:
            return builder.bitcast(builder.gep(pointer, [ld.type(offset)]), vector.as_pointer())

        sums = {(i, j): cgutils.alloca_once_value(builder, vector(None)) for j in range(columns) for i in starts}
        with cgutils.for_range(builder, k) as loop:
            a, b = (builder.gep(matrix, [builder.mul(loop.index, step)]) for matrix, step in ((A, lda), (B, ld)))
            left = {i: builder.load(lanes(a, i), align=8) for i in starts}
            for j in range(columns):
                right = _spread(builder, builder.load(builder.gep(b, [ld.type(j)])), _LANES)
                for i in starts:
                    builder.store(builder.call(fused, [left[i], right, builder.load(sums[i, j])]), sums[i, j])
        for (i, j), total in sums.items():
            builder.store(builder.load(total), lanes(out, j * _STRIDE + i), align=8)
        return context.get_dummy_value()

    def tile(context: Any, A: Any, lda: Any, B: Any, ldb: Any, k: Any, out: Any) -> Any:
        return types.none(A, types.intp, B, types.intp, types.intp, out), generate

    return intrinsic(tile)


def _room(size: int) -> Any:
    """A call gives a pointer to room for so many numbers, on the stack."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        room = cgutils.alloca_once(builder, ir.ArrayType(ir.DoubleType(), size))
        room.align = 64
        return builder.bitcast(room, ir.DoubleType().as_pointer())

    return intrinsic(lambda context: (types.CPointer(types.float64)(), generate))


def _vectors(builder: Any, pointer: Any) -> list:
    """Pointers to the vectors of a large tile's column."""
    first = builder.bitcast(pointer, ir.VectorType(ir.DoubleType(), _LANES).as_pointer())
    return [builder.gep(first, [ir.IntType(32)(i)]) for i in range(_ROWS // _LANES)]


def _copy(context: Any, target: Any, source: Any) -> Any:
    """Copy as many numbers as a large tile has rows."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for out, column in zip(_vectors(builder, args[0]), _vectors(builder, args[1]), strict=True):
            builder.store(builder.load(column, align=8), out, align=8)
        return context.get_dummy_value()

    return types.none(target, source), generate


def _run(context: Any, target: Any, source: Any, scale: Any) -> Any:
    """Add `scale` times a large tile's column to consecutive numbers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for out, column in zip(_vectors(builder, args[0]), _vectors(builder, args[1]), strict=True):
            change = builder.fmul(_spread(builder, args[2], _LANES), builder.load(column, align=8))
            builder.store(builder.fadd(builder.load(out, align=8), change), out, align=8)
        return context.get_dummy_value()

    return types.none(target, source, types.float64), generate


_large, _small = _tile(_ROWS, COLUMNS), _tile(_FEW_ROWS, _FEW_COLUMNS)
_tile_room, _rows_room = _room(_STRIDE * COLUMNS), _room(_ROWS * WIDEST)
_copy_run: Any = intrinsic(_copy)
_add_run: Any = intrinsic(_run)


@inline_kernel
def add_products(target: tuple, W: np.ndarray, ld: int, height: int, columns: int, k: int, scale: float) -> None:
    """Add the first `columns` of the lower triangle of scale W W', for a height x k matrix W.

    `target` is a matrix, the distance of its columns, the ascending places of W's rows in it, and a vector that
    gains the diagonal of W W' at those places.
    """
    if height > 2 * _FEW_ROWS and columns > _FEW_COLUMNS:
        _add_many(target, W, ld, np.int64(height), np.int64(columns), np.int64(k), scale)
        return
    tile = _tile_room()
    first: Any = np.int64(0)
    while first < columns:
        top, last = first, min(first + _FEW_COLUMNS, columns)
        while top < height:
            _small(at(W, top), ld, at(W, first), ld, k, tile)
            _scatter(target, tile, top, min(top + _FEW_ROWS, height), first, last, scale)
            top += _FEW_ROWS
        first = last


@kernel
def _add_many(target: tuple, W: np.ndarray, ld: int, height: int, columns: int, k: int, scale: float) -> None:
    (out, out_ld, places, _), tile, copy = target, _tile_room(), _rows_room()
    strip, copying = _REUSED if k >= _DEEP else COLUMNS, k >= _DEEP and columns >= _WORTH_COPYING
    for start in range(0, columns, strip):
        for done in range(0, k, _COPIED_DEPTH):
            V, depth = at(W, done * ld), min(_COPIED_DEPTH, k - done)
            for top in range(start, height, _ROWS):
                bottom = min(top + _ROWS, height)
                whole = places[bottom - 1] - places[top] == _ROWS - 1 == bottom - 1 - top
                for c in range(depth if copying else 0):
                    _copy_run(at(copy, c * _ROWS), at(V, c * ld + top))
                rows, apart = copy if copying else at(V, top), _ROWS if copying else ld
                for first in range(start, min(start + strip, columns, bottom), COLUMNS):
                    _large(rows, apart, at(V, first), ld, depth, tile)
                    last = min(first + COLUMNS, columns)
                    if whole and top >= last:
                        for j in range(first, last):
                            run = at(out, places[j] * out_ld + places[top])
                            _add_run(run, at(tile, (j - first) * _STRIDE), scale)
                    else:
                        _scatter(target, tile, top, bottom, first, last, scale)


@inline_kernel
def _scatter(target: tuple, tile: np.ndarray, top: int, bottom: int, first: int, last: int, scale: float) -> None:
    (out, ld, places, sizes), j = target, first
    while j < min(bottom, last):
        column, sums, i = at(out, places[j] * ld), at(tile, (j - first) * _STRIDE - top), max(top, j)
        if j >= top:
            sizes[places[j]] += sums[j]
        while i < bottom:
            column[places[i]] += scale * sums[i]
            i += 1
        j += 1


@kernel
def subtract_earlier(panel: np.ndarray, ld: int, top: int, bottom: int, first: int, last: int) -> None:
    """From rows `top` to `bottom` of at most `COLUMNS` columns, take the products of all the columns before them."""
    tile = _tile_room()
    for row in range(top, bottom, _ROWS):
        _large(at(panel, row), ld, at(panel, first), ld, first, tile)
        for j in range(first, last):
            column, sums, i = at(panel, j * ld + row), at(tile, (j - first) * _STRIDE), 0
            if row + _ROWS <= bottom:
                _add_run(column, sums, -1.0)
                continue
            while i < bottom - row:
                column[i] -= sums[i]
                i += 1


@kernel
def solve_below(panel: np.ndarray, ld: int, height: int, k: int) -> None:
    """Finish the rows below the factorised k x k corner, whose diagonal holds its inverses. k is at most `WIDEST`."""
    tile, copy = _tile_room(), _rows_room()
    for top in range(k, height, _ROWS):
        for c in range(k):
            _copy_run(at(copy, c * _ROWS), at(panel, c * ld + top))
        for first in range(0, k, COLUMNS):
            _large(copy, _ROWS, at(panel, first), ld, first, tile)
            for j in range(first, min(first + COLUMNS, k)):
                sums, column, inverse = at(tile, (j - first) * _STRIDE), at(copy, j * _ROWS), panel[j * ld + j]
                for c in range(first, j):
                    _add_run(sums, at(copy, c * _ROWS), panel[c * ld + j])
                _add_run(column, sums, -1.0)
                for i in range(_ROWS):
                    column[i] *= inverse
        for c in range(k):
            if top + _ROWS <= height:
                _copy_run(at(panel, c * ld + top), at(copy, c * _ROWS))
                continue
            i = 0
            while top + i < height:
                panel[c * ld + top + i] = copy[c * _ROWS + i]
                i += 1
