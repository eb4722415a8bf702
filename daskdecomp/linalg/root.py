"""Factorising the coupling matrix, dense or sparse. Shared variables have negative pivots, rows positive."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dtrsv

from daskdecomp.jit import at, kernel
from daskdecomp.linalg import supernodal
from daskdecomp.linalg.blas import LOWER, NO, RIGHT, TRANSPOSED, gemm, trsm
from daskdecomp.linalg.schur import Target, collecting
from daskdecomp.linalg.supernodal import cholesky
from daskdecomp.linalg.symbolic import by_degree, with_rows
from daskdecomp.model.arrays import narrow
from daskdecomp.model.partition import zeros
from daskdecomp.runtime.threads import in_shares
from daskdecomp.runtime.watch import heed

Solver = Callable[[np.ndarray], np.ndarray]

_PANEL = 192
# BLAS does this many operations in the time that a pass takes over one number.
_OPERATIONS_AN_ENTRY = 40


def factorise_dense(target: Target, own: sp.coo_array, diagonal: np.ndarray, negative: int) -> Solver:
    """Add the root's `own` entries below the diagonal and its `diagonal`, and factorise in place."""
    size = diagonal.size
    if size == 0:
        return np.copy
    L = target.values.reshape(size, size).T
    L[own.row, own.col] += own.data
    magnitude = np.maximum(target.magnitude, np.abs(L.diagonal())) + np.abs(diagonal)
    target.values[:: size + 1] += diagonal
    target.values[:: size + 1] += np.copysign(supernodal.LIFT * magnitude, diagonal)
    L[:, :negative] *= -1
    _by_panels(target.values, negative, magnitude)

    def solve(b: np.ndarray) -> np.ndarray:
        half = dtrsv(L, b, lower=1)
        half[:negative] *= -1
        return dtrsv(L, half, lower=1, trans=1, overwrite_x=1)

    return solve


def _by_panels(values: np.ndarray, negative: int, magnitude: np.ndarray) -> None:
    """Left-looking Cholesky, with each panel's rows shared among threads.

    BLAS's own threads would do, but they spin while they wait, and crawl on a machine that is busy.
    """
    size = magnitude.size

    def on_rows(function: Callable, top: int, depth: int, *args: int | float) -> None:
        entries = (size - top) * _PANEL * depth / _OPERATIONS_AN_ENTRY
        in_shares(functools.partial(function, values, size, *args), top, size, entries)

    for first, last in ((0, negative), (negative, size)):
        for start in range(first, last, _PANEL):
            heed("factorising")
            stop = min(start + _PANEL, last)
            if first:
                on_rows(_update_rows, start, 2 * first, start, stop, 0, first, 1.0)
                np.maximum(magnitude[start:stop], values[:: size + 1][start:stop], out=magnitude[start:stop])
            if start > first:
                on_rows(_update_rows, start, 2 * (start - first), start, stop, first, start, -1.0)
            _factorise_corner(values, size, start, stop, magnitude)
            if stop < size:
                on_rows(_solve_rows, stop, 2 * _PANEL, start, stop)


@kernel
def _update_rows(
    L: np.ndarray, size: int, start: int, stop: int, first: int, last: int, scale: float, top: int, bottom: int
) -> None:
    """Update rows `top` to `bottom` of the panel `start` to `stop` with the finished columns `first` to `last`."""
    left, right, out = at(L, first * size + top), at(L, first * size + start), at(L, start * size + top)
    gemm((NO, TRANSPOSED, bottom - top, stop - start, last - first, scale, left, size, right, size, 1.0, out, size))


@kernel
def _factorise_corner(L: np.ndarray, size: int, start: int, stop: int, magnitude: np.ndarray) -> None:
    cholesky(at(L, start * (size + 1)), size, stop - start, stop - start, at(magnitude, start))


@kernel
def _solve_rows(L: np.ndarray, size: int, start: int, stop: int, top: int, bottom: int) -> None:
    corner, out = at(L, start * (size + 1)), at(L, start * size + top)
    trsm((RIGHT, LOWER, TRANSPOSED, NO, bottom - top, stop - start, 1.0, corner, size, out, size))


class SparseRoot:
    """The symbolic work for a lower triangular pattern that includes the diagonal."""

    def __init__(self, pattern: sp.csc_array, negative: int) -> None:
        size = pattern.shape[0]
        pattern.sort_indices()
        self.indptr, self.indices = pattern.indptr.astype(np.int32), pattern.indices.astype(np.int32)
        sign = np.where(np.arange(size) < negative, -1, 1)
        graph = narrow((pattern + pattern.T).tocsr()), zeros(sp.csr_array, 0, size), sign
        self.symbolic = with_rows(*graph, by_degree(*graph, sign > 0))
        place = np.empty(size, np.int32)
        place[self.symbolic.order] = np.arange(size)
        columns = np.repeat(np.arange(size), np.diff(self.indptr))
        self._keys = columns * size + self.indices
        rows, columns = np.maximum(place[self.indices], place[columns]), np.minimum(place[self.indices], place[columns])
        self._gather = np.argsort(columns, kind="stable")
        self._rows = rows[self._gather]
        self._starts = np.r_[0, np.cumsum(np.bincount(columns, minlength=size))].astype(np.int32)

    @property
    def factor_bytes(self) -> int:
        return 8 * int(self.symbolic.value_start[-1]) + 40 * self.indices.size

    def factorise(self, target: Target, own: sp.coo_array, diagonal: np.ndarray) -> Solver:
        plan, size = self.symbolic, diagonal.size
        target.values[np.searchsorted(self._keys, own.col.astype(np.int64) * size + own.row)] += own.data
        entries = supernodal.explicit(self._starts, self._rows, target.values[self._gather])
        with collecting(None, np.zeros(0, np.int32)) as nowhere:
            L = supernodal.factorise(
                plan, entries, diagonal[plan.order], np.zeros(0), target.magnitude[plan.order], nowhere
            )

        def solve(b: np.ndarray) -> np.ndarray:
            ordered, solution = np.concatenate([b[plan.order], b]), np.empty(size)
            supernodal.substitute(plan, L, ordered)
            solution[plan.order] = ordered[:size]
            return solution

        return solve
