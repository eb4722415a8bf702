"""Factorising the coupling matrix or a front of it, dense or sparse. Shared variables have negative pivots.

A front has a border, which is not eliminated. A solve with its factor goes `forward`, which moves the right-hand side
onto the border, and `backward` once the border's solution is known.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.jit import at, kernel
from daskdecomp.linalg import substitution, supernodal
from daskdecomp.linalg.blas import LOWER, NO, RIGHT, TRANSPOSED, gemm, trsm, trsv
from daskdecomp.linalg.dense import LIFT, cholesky
from daskdecomp.linalg.schur import Target, collecting, full_target
from daskdecomp.linalg.symbolic import Symbolic, by_degree, with_rows
from daskdecomp.model.arrays import narrow
from daskdecomp.model.partition import compressed
from daskdecomp.runtime.threads import in_shares
from daskdecomp.runtime.watch import heed

_PANEL = 192
# BLAS does this many operations in the time that a pass takes over one number.
_OPERATIONS_AN_ENTRY = 40


class DenseFactor(NamedTuple):
    corner: np.ndarray
    below: np.ndarray
    negative: int

    def forward(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What `backward` needs, and what the border's right-hand side gains."""
        half = self._substitute(np.array(b, float), NO)
        return half, -(self.below @ half)

    def backward(self, half: np.ndarray, border: np.ndarray) -> np.ndarray:
        b = half - border @ self.below
        b[: self.negative] -= 2 * half[: self.negative]
        return self._substitute(b, TRANSPOSED)

    def _substitute(self, b: np.ndarray, way: int) -> np.ndarray:
        if b.size:
            _solve_corner(self.corner.ravel("F"), b, way)
        return b

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self.backward(*self.forward(b))


def eliminate_dense(
    target: Target, own: sp.coo_array, diagonal: np.ndarray, negative: int
) -> tuple[DenseFactor, Target]:
    """Add the root's `own` entries and `diagonal`, and eliminate in place as many links as that has.

    Also returns what is left on the border.
    """
    size, count = target.magnitude.size, diagonal.size
    L, pivots = target.values.reshape(size, size).T, target.values[:: size + 1][:count]
    L[own.row, own.col] += own.data
    magnitude = np.maximum(target.magnitude[:count], np.abs(pivots)) + np.abs(diagonal)
    pivots += diagonal
    pivots += np.copysign(LIFT * magnitude, diagonal)
    L[:, :negative] *= -1
    _by_panels(target.values, size, negative, magnitude)
    below = np.array(L[count:, :count], order="F")
    sizes = target.magnitude[count:] + np.einsum("ij,ij->i", below, below)
    rest = target._replace(values=L[count:, count:].flatten("F"), magnitude=sizes)
    return DenseFactor(L if count == size else np.array(L[:count, :count], order="F"), below, negative), rest


def _by_panels(values: np.ndarray, size: int, negative: int, magnitude: np.ndarray) -> None:
    """Left-looking Cholesky, with each panel's rows shared among threads.

    BLAS's own threads would do, but they spin while they wait, and crawl on a machine that is busy.
    """
    count = magnitude.size

    def on_rows(function: Callable, top: int, depth: int, *args: int | float) -> None:
        entries = (size - top) * _PANEL * depth / _OPERATIONS_AN_ENTRY
        in_shares(functools.partial(function, values, size, *args), top, size, entries)

    for first, last in ((0, negative), (negative, count), (count, size)):
        for start in range(first, last, _PANEL):
            heed("factorising")
            stop = min(start + _PANEL, last)
            if 0 < negative <= start:
                on_rows(_update_rows, start, 2 * negative, start, stop, 0, negative, 1.0)
                sizes = magnitude[start:stop]
                np.maximum(sizes, values[:: size + 1][start : start + sizes.size], out=sizes)
            if (done := min(start, count)) > (begun := min(first, negative)):
                on_rows(_update_rows, start, 2 * (done - begun), start, stop, begun, done, -1.0)
            if start < count:
                _factorise_corner(values, size, start, stop, magnitude)
            if start < count and stop < size:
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


@kernel
def _solve_corner(L: np.ndarray, b: np.ndarray, way: int) -> None:
    trsv((LOWER, way, NO, b.size, at(L, 0), b.size, at(b, 0), 1))


class SparseFactor(NamedTuple):
    """The border's rows of L are not kept, so `reach` holds those of the matrix, by columns in elimination order."""

    plan: Symbolic
    L: np.ndarray
    reach: sp.csc_array

    def _solve(self, b: np.ndarray) -> np.ndarray:
        substitution.solve_explicit(self.plan, self.L, solution := np.array(b))
        return solution

    def forward(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        half = self._solve(b)
        return half, -(self.reach @ half[self.plan.order])

    def backward(self, half: np.ndarray, border: np.ndarray) -> np.ndarray:
        if border.size == 0:
            return half
        pushed = np.empty(half.size)
        pushed[self.plan.order] = border @ self.reach
        return half - self._solve(pushed)

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self.backward(*self.forward(b))


class SparsePlan(NamedTuple):
    """The symbolic work for a lower triangular CSC pattern that includes the diagonal."""

    indptr: np.ndarray
    indices: np.ndarray
    symbolic: Symbolic
    links: np.ndarray
    """The pattern's index of each link, in elimination order and then the border."""
    by_place: sp.csc_array
    """The lower triangle in that order. Its values say where each entry is in the pattern."""
    keys: np.ndarray
    """The pattern's entries as column * size + row, to find the root's among them."""

    @property
    def factor_bytes(self) -> int:
        return 8 * self.symbolic.factor_size + 40 * self.indices.size

    def eliminate(self, target: Target, own: sp.coo_array, diagonal: np.ndarray) -> tuple[SparseFactor, Target]:
        """As `eliminate_dense`, but `target` and `own` are numbered as the pattern is."""
        plan, size, count, matrix = self.symbolic, self.links.size, diagonal.size, self.by_place
        target.values[np.searchsorted(self.keys, own.col.astype(np.int64) * size + own.row)] += own.data
        values, magnitude = target.values[matrix.data], target.magnitude[self.links]
        K = compressed(sp.csc_array, values, matrix.indices, matrix.indptr, matrix.shape)
        rest = full_target(size - count)._replace(magnitude=magnitude[count:])
        if count < size:
            rest.values[:] = K[count:, count:].toarray("F").ravel("F")
        entries = supernodal.explicit(K.indptr[: count + 1], K.indices, K.data)
        with collecting(rest, np.arange(size - count, dtype=np.int32)) as border:
            L = supernodal.factorise(plan, entries, diagonal, np.zeros(0), magnitude, border)
        return SparseFactor(plan, L, K[count:, :count]), rest


def plan_sparse(pattern: sp.csc_array, negative: int, inside: np.ndarray | None = None) -> SparsePlan:
    """The first `negative` links of those `inside`, by default all, are shared variables. The others are the border."""
    size = pattern.shape[0]
    pattern.sort_indices()
    own = np.arange(size) if inside is None else np.flatnonzero(inside)
    border, sign = np.setdiff1d(np.arange(size), own, True), np.where(np.arange(own.size) < negative, -1, 1)
    whole = (pattern + pattern.T).tocsr()[:, own]
    graph = narrow(whole[own]), narrow(whole[border]), sign
    symbolic = with_rows(*graph, by_degree(*graph, sign > 0))
    links, place = np.r_[own[symbolic.order], border], np.empty(size, np.int32)
    place[links] = np.arange(size)
    columns = np.repeat(np.arange(size), np.diff(pattern.indptr))
    ends = place[pattern.indices], place[columns]
    by_place = narrow(sp.csc_array((np.arange(columns.size), (np.maximum(*ends), np.minimum(*ends))), pattern.shape))
    indptr, indices = pattern.indptr.astype(np.int32), pattern.indices.astype(np.int32)
    return SparsePlan(indptr, indices, symbolic, links, by_place, columns * size + indices)
