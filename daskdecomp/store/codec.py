"""A partition as named arrays and plain values, and back."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.model.cones import KINDS, POWER, SECOND_ORDER, Cones
from daskdecomp.model.operators import ImageOperator, Operator, SquaresOperator
from daskdecomp.model.partition import Partition, Placed, auxiliary, compressed, is_separable
from daskdecomp.model.squares import Chunked, RowChunk
from daskdecomp.model.terms import Elementwise, GroupL2, Proximal, Smooth, Term
from daskdecomp.store.bundle import Arrays

_VECTORS = ("c", "lower", "upper", "row_lower", "row_upper", "coupling_rows", "shared_columns")
_SPARSE = ("data", "indices", "indptr")


def holds_functions(placed: Placed) -> bool:
    return isinstance(placed.term, Smooth | Proximal | Operator)


def encode(part: Partition) -> tuple[Arrays, dict]:
    """The functions and operators that terms hold are left out."""
    arrays = {name: getattr(part, name) for name in _VECTORS}
    values: dict[str, Any] = {"terms": []}
    for name in ("columns", "rows"):
        positions = getattr(part, name)
        if isinstance(positions, range):
            values[name] = positions.start
        else:
            arrays[name] = positions
    for name in "EATQ":
        matrix = getattr(part, name)
        if isinstance(matrix, np.ndarray):
            arrays[f"{name}.transposed"] = matrix.T
        elif matrix is not None:
            arrays |= {f"{name}.{key}": getattr(matrix, key) for key in _SPARSE}
    if part.cones is not None:
        arrays |= {f"cones.{key}": field for key, field in part.cones._asdict().items()}
    for k, placed in enumerate(part.terms):
        parameters = _term_arrays(placed.term)
        values["terms"].append([type(placed.term).__name__, placed.block])
        arrays |= {f"term{k}.{key}": value for key, value in {"columns": placed.columns, **parameters}.items()}
    return arrays, values


def _term_arrays(term: Any) -> Arrays:
    if isinstance(term, SquaresOperator):
        return {"f": term.f}
    if isinstance(term, RowChunk) and sp.issparse(term.F):
        return {"f": term.f, "shape": np.array(term.F.shape, np.int64)} | {k: getattr(term.F, k) for k in _SPARSE}
    if isinstance(term, RowChunk):
        return {"f": term.f, "F": term.F}
    return term.parameters if is_separable(term) else {}


def _term(kind: str, arrays: Arrays, supplied: Iterator[Any]) -> Term:
    if kind == "RowChunk" and "F" not in arrays:
        data, indices, indptr = (arrays[key] for key in _SPARSE)
        return RowChunk(compressed(sp.csr_array, data, indices, indptr, tuple(arrays["shape"])), arrays["f"])
    stored: dict[str, Any] = {**Elementwise.kinds, "GroupL2": GroupL2, "Chunked": Chunked, "RowChunk": RowChunk}
    if kind in stored:
        return stored[kind](**arrays)
    term = next(supplied, None)
    if term is None or kind not in (base.__name__ for base in type(term).__mro__):
        raise ValueError(f"no functions are listed for a term of kind {kind}")
    return replace(term, **arrays) if arrays else term


def decode(arrays: Arrays, values: dict, functions: Sequence[Term]) -> Partition:
    """`functions` are the terms that hold functions, in the partition's order."""
    n, p = arrays["c"].size, arrays["row_lower"].size
    m, k = arrays["coupling_rows"].size, arrays["shared_columns"].size
    fields: dict[str, Any] = {name: arrays[name] for name in _VECTORS}
    for name, size in (("columns", n), ("rows", p)):
        fields[name] = range(values[name], values[name] + size) if name in values else arrays[name]
    for name, shape in (("E", (p, n)), ("A", (m, n)), ("T", (p, k)), ("Q", (n, n))):
        if f"{name}.transposed" in arrays:
            fields[name] = arrays[f"{name}.transposed"].T
        elif f"{name}.data" in arrays:
            data, indices, indptr = (arrays[f"{name}.{key}"] for key in _SPARSE)
            fields[name] = compressed(sp.csc_array if name == "A" else sp.csr_array, data, indices, indptr, shape)
    if "cones.kind" in arrays:
        fields["cones"] = Cones(*(arrays[f"cones.{key}"] for key in Cones._fields))
    terms, supplied = [], iter(functions)
    for index, (kind, block) in enumerate(values["terms"]):
        prefix = f"term{index}."
        parameters = {key.removeprefix(prefix): value for key, value in arrays.items() if key.startswith(prefix)}
        columns = parameters.pop("columns")
        terms.append(Placed(_term(kind, parameters, supplied), columns, block))
    return Partition(**fields, terms=tuple(terms))


def check(part: Partition, m: int, k: int) -> None:
    """Raise ValueError unless every size and index is in range: the kernels do not look."""
    for name in ("c", "lower", "upper", "row_lower", "row_upper"):
        _check_vector(getattr(part, name), part.p if "row" in name else part.n, name)
    _require(len(part.columns) == part.n and len(part.rows) == part.p, "columns or rows")
    _check_indices(part.coupling_rows, m, "coupling_rows")
    _check_indices(part.shared_columns, k, "shared_columns")
    for name in "EATQ":
        matrix = getattr(part, name)
        if isinstance(matrix, np.ndarray):
            _require(name == "A" and matrix.shape == (part.coupling_rows.size, part.n) and matrix.dtype == float, name)
        elif matrix is not None:
            _check_sparse(matrix, name)
    for term, columns, _ in part.terms:
        _check_indices(columns, part.n, "a term")
        _check_term(term, columns, part, m)
    if part.cones is not None:
        _check_cones(part.cones, part)


def _check_cones(cones: Cones, part: Partition) -> None:
    kind, first, size, alpha = cones
    _check_indices(first, part.p, "cones")
    _check_indices(size, part.p + 1, "cones")
    _check_vector(alpha, first.size, "cones")
    _require(kind.dtype == np.uint8 and kind.shape == first.shape == size.shape and kind.size, "cones")
    _require((first.astype(np.int64) + size <= np.r_[first[1:], part.p]).all() and kind.max() < len(KINDS), "cones")
    _require(np.where(kind == SECOND_ORDER, size > 1, size == 3).all(), "cones")
    _require(np.where(kind == POWER, (alpha > 0) & (alpha < 1), alpha == 0).all(), "cones")
    _require(np.isfinite(part.row_lower[cones.rows]).all() and (part.row_upper[cones.rows] == np.inf).all(), "cones")


def _check_term(term: Any, columns: np.ndarray, part: Partition, m: int) -> None:
    if isinstance(term, Elementwise):
        _require(all(np.shape(v) == columns.shape for v in term.parameters.values()), "a term")
    elif isinstance(term, GroupL2):
        _check_indices(term.size - 1, columns.size, "GroupL2")
        _check_vector(term.weight, term.size.size, "GroupL2")
        _require(term.size.sum() == columns.size, "GroupL2")
    elif isinstance(term, RowChunk):
        _require(term.F.ndim == 2 and term.F.dtype == float, "F")
        _check_vector(term.f, term.F.shape[0], "f")
        if sp.issparse(term.F):
            _check_sparse(term.F, "F")
    elif isinstance(term, Operator):
        rows, n = term.operator.shape
        if isinstance(term, ImageOperator):
            _require(columns.size == n + rows and np.isin(columns[n:], auxiliary(part.columns)).all(), "an operator")
        else:
            _require(
                columns.size == n and rows == (term.f.size if isinstance(term, SquaresOperator) else m), "an operator"
            )


def _require(holds: Any, name: str) -> None:
    if not holds:
        raise ValueError(f"{name} is inconsistent with the partition's sizes")


def _check_vector(vector: np.ndarray, size: int, name: str) -> None:
    _require(vector.dtype == np.float64 and vector.shape == (size,), name)


def _check_indices(array: np.ndarray, limit: int, name: str) -> None:
    inside = array.size == 0 or 0 <= array.min() <= array.max() < limit
    _require(array.dtype == np.int32 and array.ndim == 1 and inside, name)


def _check_sparse(matrix: Any, name: str) -> None:
    major, minor = matrix.shape if matrix.format == "csr" else matrix.shape[::-1]
    _check_indices(matrix.indices, minor, name)
    _require(matrix.indptr.shape == (major + 1,) and matrix.indptr[0] == 0 and matrix.dtype == float, name)
    _require(matrix.data.shape == matrix.indices.shape == (matrix.indptr[-1],), name)
    _require((matrix.indptr[1:] >= matrix.indptr[:-1]).all(), name)


def find_tile(matrix: sp.csr_array, pieces: int) -> tuple[Arrays, int, int] | None:
    """If the rows are copies of one tile, each further right: the tile, the copies and the stride."""
    common = math.gcd(matrix.shape[0], matrix.nnz, pieces)
    divisors = {
        d for small in range(1, math.isqrt(common) + 1) if common % small == 0 for d in (small, common // small)
    }
    for copies in sorted(divisors - {1}, reverse=True) if matrix.nnz else ():
        rows, entries = matrix.shape[0] // copies, matrix.nnz // copies
        if matrix.indptr[rows] != entries or not np.array_equal(matrix.data[:entries], matrix.data[-entries:]):
            continue
        tile = {"data": matrix.data[:entries], "indices": matrix.indices[:entries], "indptr": matrix.indptr[: rows + 1]}
        stride = int(matrix.indices[entries]) - int(matrix.indices[0])
        if all(np.array_equal(whole, getattr(matrix, key)) for key, whole in repeat_tile(tile, copies, stride).items()):
            return tile, copies, stride
    return None


def repeat_tile(tile: Arrays, copies: int, stride: int) -> Arrays:
    steps = np.arange(copies, dtype=np.int32)[:, None]
    ends = (tile["indptr"][1:] + steps * np.int32(tile["data"].size)).ravel()
    indices = (tile["indices"] + steps * np.int32(stride)).ravel()
    return {"data": np.tile(tile["data"], copies), "indices": indices, "indptr": np.r_[np.int32(0), ends]}
