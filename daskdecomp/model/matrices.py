"""Checking a model that is given as flat matrices."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.errors import InputError
from daskdecomp.model import arrays
from daskdecomp.model.convexity import hessian, require_convex
from daskdecomp.model.flat import FlatModel


def checked_model(model: FlatModel) -> FlatModel:
    """A copy with every field checked and in its documented type. A full, wide A stays dense."""
    shape = arrays.shape_of(model.c, "c")
    if len(shape) > 1:
        raise InputError(f"c has shape {shape}, expected a vector")
    A = sp.csr_array((0, shape[0] if shape else 0)) if model.A is None else model.A
    p, n = arrays.matrix_shape(A, shape[0] if shape else None, "A")
    if n == 0:
        raise InputError("the problem has no variables")
    if not sp.issparse(A) and 16 <= p <= n / 4 and np.count_nonzero(arrays.real_array(A, "A"), axis=1).min() > n / 2:
        A = arrays.column_matrix(A, n, "A")
    else:
        A = arrays.sparse_matrix(A, n, "A")
    Q = None
    if model.Q is not None:
        Q = hessian(model.Q, n, "Q")
        require_convex(-Q if model.maximize else Q, "-Q (to maximise)" if model.maximize else "Q")
    row_lower, row_upper = _interval(model.row_lower, model.row_upper, p, "the rows' bounds", model.row_names)
    lower, upper = _interval(model.lower, model.upper, n, "bounds", model.column_names)
    c = arrays.vector(model.c, n, "c")
    return replace(model, c=c, A=A, Q=Q, row_lower=row_lower, row_upper=row_upper, lower=lower, upper=upper)


def _interval(lower: Any, upper: Any, size: int, field: str, names: Any) -> tuple[np.ndarray, np.ndarray]:
    """In a file, which has names, bounds that cross make the model infeasible. In a program they are a slip."""
    if names is None:
        return arrays.interval(lower, upper, size, field)
    if (beyond := (lower >= arrays.INFINITE_BOUND) | (upper <= -arrays.INFINITE_BOUND)).any():
        return arrays.interval(lower, upper, size, f"{field} of {names[beyond.argmax()]}")
    return arrays.interval(lower, None, size, field)[0], arrays.interval(None, upper, size, field)[1]


def row_indices(coupling_rows: Any, p: int) -> np.ndarray:
    """The user's coupling rows, given as indices or as a mask."""
    rows = np.asarray(sorted(coupling_rows) if isinstance(coupling_rows, set) else coupling_rows)
    if rows.dtype == bool and rows.shape == (p,):
        return np.flatnonzero(rows)
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise InputError("coupling_rows must be a list of integer row indices")
    rows = rows.astype(np.int64)
    if (outside := (rows < 0) | (rows >= p)).any():
        raise InputError(f"coupling_rows holds {rows[outside.argmax()]}, but A has {p} rows")
    if np.unique(rows).size < rows.size:
        raise InputError(f"coupling_rows holds row {np.bincount(rows).argmax()} more than once")
    return rows
