"""Turning what users pass into checked arrays. Results never share memory with the input."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.errors import InputError
from daskdecomp.runtime.threads import in_shares

MAX_INDEX = 2**31 - 1
INFINITE_BOUND = 1e20
# Large arrays are copied and checked in stretches of this many entries, which stay in the cache meanwhile.
_STRETCH = 2**16


def shape_of(value: Any, field: str) -> tuple[int, ...]:
    """The shape of an array, sparse matrix, operator or nested list."""
    try:
        shape = tuple(value.shape) if hasattr(value, "shape") else np.shape(value)
    except ValueError:
        raise InputError(f"{field} is ragged: its rows differ in length") from None
    if any(size != size for size in shape):
        raise InputError(f"{field} has an unknown shape {shape}; call its compute_chunk_sizes()")
    return shape


def is_operator(value: Any) -> bool:
    """Whether `value` is known by its products alone, as SciPy's and PyLops's LinearOperators are."""
    return hasattr(value, "matvec") and hasattr(value, "shape")


def real_array(value: Any, field: str) -> np.ndarray:
    """`value` as float64, possibly without a copy."""
    if is_operator(value):
        raise InputError(f"{field} is an operator; only a Block's coupling, a term's `of` and LeastSquares' F may be")
    try:
        array = np.asarray(value.toarray() if sp.issparse(value) else value)
        if array.dtype.kind not in "biufO" or np.ma.is_masked(value):
            raise TypeError(f"found {'masked entries' if np.ma.is_masked(value) else array.dtype}")
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{field} must hold real numbers ({error})") from None


def vector(value: Any, size: int, field: str, finite: bool = True) -> np.ndarray:
    """A scalar or 1-D `value` as a vector of the given size."""
    if (shape := shape_of(value, field)) not in ((), (size,)):
        raise InputError(f"{field} has shape {shape}, expected a scalar or ({size},)")
    array = real_array(value, field)
    array = np.full(size, array) if array.ndim == 0 else array.copy()
    bad = ~np.isfinite(array) if finite else np.isnan(array)
    if bad.any():
        raise InputError(f"{field}[{bad.argmax()}] is {_spell(array[bad.argmax()])}")
    return array


def group_sizes(given: Any, entries: int, field: str) -> np.ndarray:
    """The sizes of consecutive groups that fill `entries`, from one number or from one for each group."""
    size = real_array(given, f"{field}: size")
    if size.ndim > 1 or not ((size >= 1) & (size == np.floor(size))).all():
        raise InputError(f"{field}: size must be a positive whole number or a list of them, found {given!r}")
    if (size.sum() != entries) if size.ndim else (entries % size != 0):
        found = f"the sizes add up to {size.sum():.0f}" if size.ndim else f"size {size:.0f} does not divide that"
        raise InputError(f"{field}: there are {entries} entries, but {found}")
    return (size if size.ndim else np.full(int(entries // size), size)).astype(np.int32)


def interval(lower: Any, upper: Any, size: int, field: str) -> tuple[np.ndarray, np.ndarray]:
    """Both sides of a range. None, and magnitudes from 1e20, mean no bound."""
    lo, hi = side(lower, -np.inf, size, f"{field}: lower"), side(upper, np.inf, size, f"{field}: upper")
    crossed = (lo > hi) | (lo == np.inf) | (hi == -np.inf)
    if crossed.any():
        i = crossed.argmax()
        raise InputError(f"{field} are crossed at index {i}: no number lies from lower {lo[i]:g} to upper {hi[i]:g}")
    return lo, hi


def side(value: Any, missing: float, size: int, field: str) -> np.ndarray:
    """One side of a range, with `missing` for None."""
    if value is None:
        return np.full(size, missing)
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim):
        value = [missing if entry is None else entry for entry in value]
    ends = vector(value, size, field, finite=False)
    ends[ends >= INFINITE_BOUND] = np.inf
    ends[ends <= -INFINITE_BOUND] = -np.inf
    return ends


def matrix_shape(value: Any, columns: int | None, field: str, chunked: bool = False) -> tuple[int, int]:
    """The shape of a matrix, checked before anything of that size is allocated.

    A matrix that will be `chunked` may have any number of entries.
    """
    shape = shape_of(value, field)
    if len(shape) != 2:
        raise InputError(f"{field} must be a matrix, but has shape {shape}")
    if columns is not None and shape[1] != columns:
        raise InputError(f"{field} has shape {shape}, expected {columns} columns")
    whole = not (chunked or is_operator(value) or hasattr(value, "chunks"))
    if max(*shape, getattr(value, "nnz", int(shape[0]) * int(shape[1])) if whole else 0) >= MAX_INDEX:
        raise InputError(f"{field} has shape {shape}; the limit is {MAX_INDEX - 1} rows, columns and entries")
    return int(shape[0]), int(shape[1])


def sparse_matrix(value: Any, columns: int | None, field: str, kind: Any = sp.csr_array, first_row: int = 0) -> Any:
    """`value` as a canonical CSR or CSC array with 32-bit indices and no stored zeros.

    Messages count its rows from `first_row`.
    """
    matrix_shape(value, columns, field)
    if not sp.issparse(value):
        return narrow(kind(dense_matrix(value, field)))
    if value.dtype.kind not in "biuf":
        raise InputError(f"{field} must hold real numbers (found {value.dtype})")
    if value.format == kind._format and value.nnz > _STRETCH and (clean := _clean_copy(value, kind)) is not None:
        return clean
    if value.format in ("csr", "csc") and value.nnz:
        width = value.shape[value.format == "csr"]
        if not 0 <= value.indices.min() <= value.indices.max() < width or (np.diff(value.indptr) < 0).any():
            raise InputError(f"{field} is a damaged sparse matrix: an index is out of range")
    matrix = kind(value if value.dtype == np.float64 else value.astype(np.float64), copy=value.format == kind._format)
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        k = (~np.isfinite(entries.data)).argmax()
        raise InputError(f"{field}[{first_row + entries.row[k]}, {entries.col[k]}] is {_spell(entries.data[k])}")
    if not matrix.data.all():
        matrix.eliminate_zeros()
    return narrow(matrix)


def _clean_copy(value: Any, kind: Any) -> Any:
    """A copy of a CSR or CSC matrix, or None if it needs mending or refusing."""
    count, width = value.nnz, value.shape[value.format == "csr"]
    data, indices = np.empty(count), np.empty(count, np.int32)

    def copy(first: int, last: int) -> bool:
        for start in range(first, last, _STRETCH):
            span = slice(start, min(start + _STRETCH, last))
            data[span], indices[span] = value.data[span], (places := value.indices[span])
            if not (0 <= places.min() <= places.max() < width and np.isfinite(data[span]).all() and data[span].all()):
                return False
        return True

    if (np.diff(value.indptr) < 0).any() or not all(in_shares(copy, 0, count, count)):
        return None
    matrix = kind((data, indices, value.indptr.astype(np.int32)), shape=value.shape)
    return matrix if matrix.has_canonical_format else None


def column_matrix(value: Any, columns: int, field: str) -> Any:
    """`value` with each column contiguous: a Fortran-ordered array if it came dense, else CSC."""
    if sp.issparse(value):
        return sparse_matrix(value, columns, field, sp.csc_array)
    matrix_shape(value, columns, field)
    source = real_array(value, field)
    matrix, step = np.empty(source.shape, order="F"), max(_STRETCH // max(len(source), 1), 16)

    def copy(first: int, last: int) -> None:
        for start in range(first, last, step):
            span = slice(start, min(start + step, last))
            matrix[:, span] = source[:, span]
            if not np.isfinite(matrix[:, span]).all():
                dense_matrix(source, field)

    in_shares(copy, 0, columns, matrix.size)
    return matrix


def narrow(matrix: Any) -> Any:
    """Give a CSR or CSC array the 32-bit indices that the kernels are compiled for."""
    if matrix.nnz >= MAX_INDEX:
        raise InputError(f"a block has {matrix.nnz} entries in one matrix; the limit is {MAX_INDEX - 1}")
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def dense_matrix(value: Any, field: str, first_row: int = 0) -> np.ndarray:
    """`value` as finite float64, possibly without a copy. Messages count its rows from `first_row`."""
    matrix = real_array(value, field)
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(f"{field}[{first_row + i}, {j}] is {_spell(matrix[i, j])}")
    return matrix


def _spell(value: float) -> str:
    return "NaN" if np.isnan(value) else f"{value} (it must be finite)"
