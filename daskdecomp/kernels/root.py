"""Factorising the coupling matrix, dense or sparse. Shared variables have negative pivots, rows positive."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dtrsv

from daskdecomp.jit import at, kernel
from daskdecomp.kernels import supernodal
from daskdecomp.kernels.blas import LOWER, NO, syrk
from daskdecomp.kernels.schur import Target, collecting
from daskdecomp.kernels.supernodal import cholesky
from daskdecomp.kernels.symbolic import analyse
from daskdecomp.model.arrays import narrow
from daskdecomp.model.partition import zeros

Solver = Callable[[np.ndarray], np.ndarray]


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
    _two_signs(target.values, size, negative, magnitude)

    def solve(b: np.ndarray) -> np.ndarray:
        half = dtrsv(L, b, lower=1)
        half[:negative] *= -1
        return dtrsv(L, half, lower=1, trans=1, overwrite_x=1)

    return solve


@kernel
def _two_signs(values: np.ndarray, size: int, negative: int, magnitude: np.ndarray) -> None:
    cholesky(at(values, 0), size, size, negative, at(magnitude, 0))
    rest, corner = size - negative, at(values, negative * (size + 1))
    if negative and rest:
        syrk((LOWER, NO, rest, negative, 1.0, at(values, negative), size, 1.0, corner, size))
        for i in range(rest):
            magnitude[negative + i] = max(magnitude[negative + i], corner[i * (size + 1)])
    cholesky(corner, size, rest, rest, at(magnitude, negative))


class SparseRoot:
    """The symbolic work for a lower triangular pattern that includes the diagonal."""

    def __init__(self, pattern: sp.csc_array, negative: int) -> None:
        size = pattern.shape[0]
        pattern.sort_indices()
        self.indptr, self.indices = pattern.indptr.astype(np.int32), pattern.indices.astype(np.int32)
        sign = np.where(np.arange(size) < negative, -1, 1)
        self.symbolic = analyse(narrow((pattern + pattern.T).tocsr()), zeros(sp.csr_array, 0, size), sign, sign > 0)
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
            ordered, solution = b[plan.order], np.empty(size)
            supernodal.substitute(plan, L, ordered, np.empty(size))
            solution[plan.order] = ordered
            return solution

        return solve
