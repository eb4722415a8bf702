"""A partition as named arrays and plain values, and back."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.model.partition import Partition, Placed, compressed
from daskdecomp.model.terms import Elementwise, Term
from daskdecomp.store.bundle import Arrays

_VECTORS = ("c", "lower", "upper", "row_lower", "row_upper", "coupling_rows", "shared_columns")
_SPARSE = ("data", "indices", "indptr")


def holds_functions(placed: Placed) -> bool:
    return not isinstance(placed.term, Elementwise)


def encode(part: Partition) -> tuple[Arrays, dict]:
    """Terms that hold functions leave only their kind, block and columns."""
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
    for k, placed in enumerate(part.terms):
        parameters = {} if holds_functions(placed) else placed.term.parameters
        values["terms"].append([type(placed.term).__name__, placed.block])
        arrays |= {f"term{k}.{key}": value for key, value in {"columns": placed.columns, **parameters}.items()}
    return arrays, values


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
    terms, supplied = [], iter(functions)
    for index, (kind, block) in enumerate(values["terms"]):
        prefix = f"term{index}."
        parameters = {key.removeprefix(prefix): value for key, value in arrays.items() if key.startswith(prefix)}
        columns = parameters.pop("columns")
        term = Elementwise.kinds[kind](**parameters) if kind in Elementwise.kinds else next(supplied, None)
        if term is None:
            raise ValueError(f"no functions are listed for a term of kind {kind}")
        terms.append(Placed(term, columns, block))
    return Partition(**fields, terms=tuple(terms))


def check(part: Partition, m: int, k: int) -> None:
    """Raise ValueError unless every size and index is in range: the kernels do not look."""

    def require(holds: Any, name: str) -> None:
        if not holds:
            raise ValueError(f"{name} is inconsistent with the partition's sizes")

    def indices(array: np.ndarray, limit: int, name: str) -> None:
        inside = array.size == 0 or 0 <= array.min() <= array.max() < limit
        require(array.dtype == np.int32 and array.ndim == 1 and inside, name)

    for name in ("c", "lower", "upper", "row_lower", "row_upper"):
        vector = getattr(part, name)
        require(vector.dtype == np.float64 and vector.shape == (part.p if "row" in name else part.n,), name)
    require(len(part.columns) == part.n and len(part.rows) == part.p, "columns or rows")
    indices(part.coupling_rows, m, "coupling_rows")
    indices(part.shared_columns, k, "shared_columns")
    for name in "EATQ":
        matrix = getattr(part, name)
        if isinstance(matrix, np.ndarray):
            require(name == "A" and matrix.shape == (part.coupling_rows.size, part.n) and matrix.dtype == float, name)
        elif matrix is not None:
            major, minor = matrix.shape if matrix.format == "csr" else matrix.shape[::-1]
            indices(matrix.indices, minor, name)
            require(matrix.indptr.shape == (major + 1,) and matrix.indptr[0] == 0 and matrix.dtype == float, name)
            require(matrix.data.shape == matrix.indices.shape == (matrix.indptr[-1],), name)
            require((matrix.indptr[1:] >= matrix.indptr[:-1]).all(), name)
    for placed in part.terms:
        indices(placed.columns, part.n, "a term")
        if not holds_functions(placed):
            require(all(np.shape(v) == placed.columns.shape for v in placed.term.parameters.values()), "a term")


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
