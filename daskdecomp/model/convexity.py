"""Checking that a quadratic term is convex."""

import functools
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.errors import InputError
from daskdecomp.jit import at, kernel
from daskdecomp.model.arrays import narrow, shape_of, sparse_matrix, vector
from daskdecomp.model.partition import compressed
from daskdecomp.model.pieces import components
from daskdecomp.runtime.threads import in_shares

_DENSE_UP_TO = 600
# Any matrix may have been float32 once, whatever it is now. Or it was written with six decimals or more.
_SINGLE_PRECISION, _COARSEST = 1e-6, 2e-6
_SAMPLE = 100_000


def hessian(value: Any, n: int, field: str) -> sp.csr_array:
    """`value` as a symmetric n x n matrix: a diagonal if it is a scalar or a vector."""
    shape = shape_of(value, field)
    if len(shape) < 2:
        diagonal = vector(value, n, field)
        held = np.flatnonzero(diagonal)
        return compressed(sp.csr_array, diagonal[held], held, np.r_[0, np.cumsum(diagonal != 0)], (n, n))
    if shape != (n, n):
        raise InputError(f"{field} has shape {shape}, expected ({n}, {n})")
    # A matrix and its transpose have the same symmetric part, so CSC is read as CSR.
    by_column = sp.issparse(value) and value.format == "csc"
    Q = narrow(sparse_matrix(value, n, field, sp.csc_array).T) if by_column else sparse_matrix(value, n, field)
    if not any(in_shares(functools.partial(_asymmetric, Q.indptr, Q.indices, Q.data), 0, n, Q.nnz)):
        return Q
    mirror = Q.T.tocsr()
    if abs(Q - mirror).max() > 1e-5 * abs(Q).max():
        warnings.warn(f"{field} is not symmetric, so (Q + Q')/2 is used; give both triangles", stacklevel=2)
    return narrow((Q + mirror) * 0.5)


@kernel
def _asymmetric(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, first: int, last: int) -> bool:
    """Whether an entry in the given rows lacks an equal mirror image. Indices are sorted."""
    starts, columns, values = at(indptr, 0), at(indices, 0), at(data, 0)
    for i in range(first, last):
        for k in range(starts[i], starts[i + 1]):
            low, high = np.int64(starts[columns[k]]), np.int64(starts[columns[k] + 1]) - 1
            if low > high:
                return True
            guess = low + i - columns[low]  # right in a dense block
            if low <= guess <= high and columns[guess] == i:
                low = high = guess
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if columns[middle] < i else (low, middle)
            if columns[low] != i or values[low] != values[k]:
                return True
    return False


def require_convex(Q: sp.csr_array, field: str, places: np.ndarray | None = None) -> None:
    """Refuse a symmetric Q unless it is positive semidefinite, up to the rounding of its entries.

    `places` has the user's numbers for its variables.
    """
    if (culprit := first_nonconvex(Q)) >= 0:
        culprit = culprit if places is None else int(places[culprit])
        raise InputError(f"{field} is not positive semidefinite near variable {culprit}: the problem is not convex")


def first_nonconvex(Q: sp.csr_array) -> int:
    """A variable near which Q fails that test, or -1."""
    diagonal, lengths = Q.diagonal(), np.diff(Q.indptr)
    bad = (diagonal < 0) | ((diagonal == 0) & (lengths > 0))
    culprit = int(bad.argmax()) if bad.any() else -1
    if culprit < 0 and lengths.max(initial=0) > 1:
        culprit = _first_negative_pivot(Q, _SINGLE_PRECISION * diagonal)
    if culprit >= 0 and diagonal.min() >= 0 and (step := _last_decimal(Q.data)):
        culprit = _first_negative_pivot(Q, _SINGLE_PRECISION * diagonal + step)
    return culprit


def _last_decimal(entries: np.ndarray) -> float:
    """The step that all entries were rounded to, if it is a fine one; else 0. They may have been scaled since."""
    sizes = np.unique(np.abs(entries[:_SAMPLE]))
    gaps = np.diff(sizes)
    scaled = gaps[gaps > 1e-12 * sizes[-1]].min(initial=np.inf)
    for step in sorted(
        [scaled, *(times * 10.0**-decimals for times in (1, 2) for decimals in range(6, 13))], reverse=True
    ):
        fine = step <= min(_COARSEST * max(sizes[-1], 1.0), 1e-2 * sizes[-1])
        if fine and np.abs(sizes / step - np.round(sizes / step)).max() < 1e-2:
            return float(step)
    return 0.0


def _first_negative_pivot(Q: sp.csr_array, rounding: np.ndarray) -> int:
    """Errors of this size in k entries of a row move an eigenvalue by about the root of k times as much."""
    filled = Q if Q.diagonal().all() else narrow(abs(Q) + sp.eye_array(Q.shape[0], format="csr"))
    count, labels = components(Q.shape[0], symmetric=filled)
    sizes = np.bincount(labels, minlength=count)
    order = np.argsort(labels, kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(order.size)
    starts = np.r_[0, np.cumsum(sizes)]

    def check(first: int, last: int) -> int:
        work = np.empty(min(sizes.max(), _DENSE_UP_TO) ** 2)
        return _small_choleskys(Q.indptr, Q.indices, Q.data, order, place, starts[first : last + 1], rounding, work)

    culprit = next((found for found in in_shares(check, 0, count, Q.nnz) if found >= 0), -1)
    large = np.flatnonzero(sizes[labels] > _DENSE_UP_TO)
    if culprit >= 0 or large.size == 0:
        return culprit
    from scipy.sparse.linalg import splu

    margin = rounding[large] * np.sqrt(np.diff(Q.indptr)[large])
    shifted = (Q[large][:, large] + sp.diags_array(margin)).tocsc()
    try:
        lu = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return int(large[0])
    negative = (lu.U.diagonal()[lu.perm_c] <= 0) | (lu.perm_r != lu.perm_c)
    return int(large[negative.argmax()]) if negative.any() else -1


@kernel
def _small_choleskys(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    order: np.ndarray,
    place: np.ndarray,
    starts: np.ndarray,
    rounding: np.ndarray,
    work: np.ndarray,
) -> int:
    for piece in range(starts.size - 1):
        first, size = starts[piece], starts[piece + 1] - starts[piece]
        if size == 1 or size > _DENSE_UP_TO:
            continue
        for i in range(size):
            row, variable = at(work, i * size), order[first + i]
            for j in range(size):
                row[j] = 0.0
            for k in range(indptr[variable], indptr[variable + 1]):
                row[place[indices[k]] - first] = data[k]
            row[i] += rounding[variable] * np.sqrt(size)
            for j in range(i + 1):
                other, rest = at(work, j * size), row[j]
                for k in range(j):
                    rest -= row[k] * other[k]
                if j == i and rest <= 0:
                    return variable
                row[j] = rest * other[j] if j < i else 1 / np.sqrt(rest)
    return -1
