"""A partition: independent pieces of a problem, packed as the unit of I/O and of tasks."""

from collections.abc import Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.model.arrays import narrow
from daskdecomp.model.cones import Cones, joined
from daskdecomp.model.terms import Elementwise, GroupL2

Positions = range | np.ndarray
"""Places in the user's order. An entry of -1 has no such place."""

# What a solve keeps for each variable and row, beside the data.
_STATE_BYTES = 200
COLUMN_WEIGHT, ROW_WEIGHT, ENTRY_WEIGHT = _STATE_BYTES + 24, _STATE_BYTES + 16, 12
# What it keeps beside that for a row of a cone: a slack variable, and its share of the scaling.
_CONE_BYTES = 300
_DENSE_FROM = 0.25


class Placed(NamedTuple):
    """A term on some columns. Elementwise and GroupL2 terms of one kind are merged, and then `block` is -1."""

    term: Any
    columns: np.ndarray
    block: int = -1


class Point(NamedTuple):
    """The variables of a partition, and the duals of its rows."""

    x: np.ndarray
    y: np.ndarray


def _no_indices() -> np.ndarray:
    return np.zeros(0, np.int32)


@dataclass(frozen=True, eq=False)
class Partition:
    """Minimise c'x + x'Qx/2 + terms, with lower <= x <= upper and row_lower <= E x + T z <= row_upper.

    `A x` adds to the problem's rows `coupling_rows`, and z is the shared variables `shared_columns`.
    A is CSC or Fortran-ordered; E, T and Q are CSR. Bounds include the terms' domains, and a column
    has at most one L1 term. A term with `of=M` acts on auxiliary columns u, which auxiliary rows tie
    by M x - u = 0; both have position -1, and they pair up in order. A LeastSquares of modest size is
    such columns too, with F x - u = f and Q = I on them. The columns of a GroupL2 or Proximal term have
    no bounds and no other term but Smooth ones. `model.operators` and `model.squares` define the terms
    that stand for operators and for the rows of a large F.

    The root of a problem is a partition too. Its columns are the shared variables, and its rows are
    the coupling rows followed by the shared block's own rows.
    """

    c: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    E: sp.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    A: Any
    columns: Positions
    rows: Positions
    coupling_rows: np.ndarray = field(default_factory=_no_indices)
    T: sp.csr_array | None = None
    shared_columns: np.ndarray = field(default_factory=_no_indices)
    Q: sp.csr_array | None = None
    terms: tuple[Placed, ...] = ()
    constant: float = 0.0
    """What presolve took out of the objective. A user's partitions have none."""
    cones: Cones | None = None
    """Groups of rows that lie in a cone together, and not each above its bound."""

    @property
    def n(self) -> int:
        return self.c.size

    @property
    def p(self) -> int:
        return self.row_lower.size

    @cached_property
    def nbytes(self) -> int:
        return nbytes([getattr(self, name) for name in self.__dataclass_fields__])

    @property
    def weight(self) -> int:
        """Roughly the bytes that the partition occupies during a solve, fill aside."""
        in_cones = 0 if self.cones is None else int(self.cones.size.sum())
        return self.nbytes + _STATE_BYTES * (self.n + self.p) + _CONE_BYTES * in_cones

    def column_weights(self) -> np.ndarray:
        coupling = 12 * np.diff(self.A.indptr).astype(np.int64) if sp.issparse(self.A) else 8 * self.A.shape[0]
        curvature = 0 if self.Q is None else 12 * np.diff(self.Q.indptr).astype(np.int64)
        return np.full(self.n, COLUMN_WEIGHT) + coupling + curvature

    def row_weights(self) -> np.ndarray:
        weights = ROW_WEIGHT + ENTRY_WEIGHT * np.diff(self.E.indptr).astype(np.int64)
        if self.cones is not None:
            weights[self.cones.rows] += _CONE_BYTES
        return weights

    def shifted(self, columns: int, rows: int) -> "Partition":
        """The same partition, later in the user's order."""
        if columns == rows == 0:
            return self
        return replace(self, columns=shift(self.columns, columns), rows=shift(self.rows, rows))


def nbytes(value: Any) -> int:
    """The bytes of the arrays within containers, dataclasses and sparse matrices."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, tuple | list):
        return sum(map(nbytes, value))
    if value is None or isinstance(value, int | float):
        return 0
    if isinstance(value, dict):
        return sum(map(nbytes, value.values()))
    return nbytes(vars(value)) if sp.issparse(value) or is_dataclass(value) else 0


def as_array(positions: Positions) -> np.ndarray:
    return np.arange(positions.start, positions.stop) if isinstance(positions, range) else positions


def as_positions(array: np.ndarray) -> Positions:
    """A range where `array` counts upwards by one, else the array."""
    if array.size == 0:
        return range(0)
    if array[0] >= 0 and array[-1] - array[0] == array.size - 1 and (np.diff(array) == 1).all():
        return range(int(array[0]), int(array[-1]) + 1)
    return array.astype(np.int64, copy=False)


def shift(positions: Positions, offset: int) -> Positions:
    if isinstance(positions, range):
        return range(positions.start + offset, positions.stop + offset)
    return np.where(positions < 0, -1, positions + offset)


def auxiliary(positions: Positions) -> np.ndarray:
    """The indices that have no place in the user's order."""
    return _no_indices() if isinstance(positions, range) else np.flatnonzero(positions < 0)


def span(positions: Positions) -> tuple[int, int]:
    """The smallest half-open interval that holds the positions."""
    if isinstance(positions, range):
        return positions.start, positions.stop
    placed = positions[positions >= 0]
    return (int(placed.min()), int(placed.max()) + 1) if placed.size else (0, 0)


def compressed(kind: Any, data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, shape: tuple[int, int]) -> Any:
    """A CSR or CSC array around the given arrays, without SciPy's copies and checks."""
    matrix = kind.__new__(kind)
    vars(matrix).update(vars(_BLANK[kind]), _shape=(int(shape[0]), int(shape[1])))
    matrix.data, matrix.indices, matrix.indptr = data, indices, indptr
    return narrow(matrix)


_BLANK = {kind: kind((1, 1)) for kind in (sp.csr_array, sp.csc_array)}


def zeros(kind: Any, rows: int, columns: int) -> Any:
    major = rows if kind is sp.csr_array else columns
    return compressed(kind, np.zeros(0), _no_indices(), np.zeros(major + 1, np.int32), (rows, columns))


def concatenate(parts: Sequence[Partition]) -> Partition:
    """Join partitions whose A and T still span all coupling rows and shared variables."""
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0] + [part.n for part in parts])
    n, p, still = int(starts[-1]), sum(part.p for part in parts), np.zeros(len(parts), int)
    m = max(part.A.shape[0] for part in parts)
    k = max((part.T.shape[1] for part in parts if part.T is not None), default=0)
    if all(isinstance(part.A, np.ndarray) for part in parts):
        A = np.concatenate([part.A.T for part in parts]).T
    else:
        A = _stack([part.A if sp.issparse(part.A) else sp.csc_array(part.A) for part in parts], still, (m, n))
    T = Q = None
    if k:
        T = _stack([zeros(sp.csr_array, part.p, k) if part.T is None else part.T for part in parts], still, (p, k))
    if any(part.Q is not None for part in parts):
        Q = _stack(
            [zeros(sp.csr_array, part.n, part.n) if part.Q is None else part.Q for part in parts], starts, (n, n)
        )
    vectors: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in ("c", "lower", "upper", "row_lower", "row_upper")
    }
    for name in ("columns", "rows"):
        vectors[name] = as_positions(np.concatenate([as_array(getattr(part, name)) for part in parts]))
    terms = [
        placed._replace(columns=placed.columns + np.int32(start))
        for part, start in zip(parts, starts, strict=False)
        for placed in part.terms
    ]
    E = _stack([part.E for part in parts], starts, (p, n))
    cones = joined([part.cones for part in parts], np.cumsum([0] + [part.p for part in parts]))
    return Partition(**vectors, E=E, A=A, T=T, Q=Q, terms=merge_terms(terms), cones=cones)


def _stack(matrices: list[Any], offsets: np.ndarray, shape: tuple[int, int]) -> Any:
    ends = np.cumsum([0] + [matrix.nnz for matrix in matrices])
    indptr = [matrix.indptr[:-1] + end for matrix, end in zip(matrices, ends, strict=False)]
    indices = [matrix.indices + np.int32(offset) for matrix, offset in zip(matrices, offsets, strict=False)]
    data = np.concatenate([matrix.data for matrix in matrices])
    return compressed(type(matrices[0]), data, np.concatenate(indices), np.concatenate([*indptr, ends[-1:]]), shape)


def is_separable(term: Any) -> bool:
    """Whether the term is a sum over entries or groups, which may be merged with others and cut apart."""
    return isinstance(term, Elementwise | GroupL2)


def merge_terms(terms: Sequence[Placed]) -> tuple[Placed, ...]:
    """One entry for each kind of separable term, in which a column may repeat, then the other terms."""
    kinds: dict[type, list[Placed]] = {}
    others: list[Placed] = []
    for placed in terms:
        (kinds.setdefault(type(placed.term), []) if is_separable(placed.term) else others).append(placed)
    merged = [
        Placed(
            kind(**{name: np.concatenate([getattr(t.term, name) for t in group]) for name in group[0].term.parameters}),
            np.concatenate([t.columns for t in group]),
        )
        for kind, group in kinds.items()
    ]
    return (*merged, *others)


def restrict(placed: Placed, kept: np.ndarray) -> Placed:
    """A separable term on the entries that the mask keeps, which must be whole groups."""
    term = placed.term
    own = kept[np.cumsum(term.size) - 1] if isinstance(term, GroupL2) else kept
    term = replace(term, **{name: values[own] for name, values in term.parameters.items()})
    return Placed(term, placed.columns[kept])


def take(part: Partition, columns: np.ndarray, rows: np.ndarray) -> Partition:
    """The partition of the given sorted columns and rows, which must be a union of pieces."""
    by_column, by_row = _index(columns), _index(rows)
    local = np.full(part.n, -1, np.int32) if part.terms or not isinstance(by_column, slice) else None
    if local is not None:
        local[by_column] = np.arange(columns.size)

    def square(matrix: sp.csr_array, index: Any) -> sp.csr_array:
        chosen = _major(matrix, index)
        indices = chosen.indices - np.int32(by_column.start) if local is None else local[chosen.indices]
        return compressed(sp.csr_array, chosen.data, indices, chosen.indptr, (chosen.shape[0], columns.size))

    return Partition(
        part.c[by_column],
        part.lower[by_column],
        part.upper[by_column],
        square(part.E, by_row),
        part.row_lower[by_row],
        part.row_upper[by_row],
        _major(part.A, by_column) if sp.issparse(part.A) else part.A.T[by_column].T,
        _select(part.columns, columns),
        _select(part.rows, rows),
        T=None if part.T is None else _major(part.T, by_row),
        Q=None if part.Q is None else square(part.Q, by_column),
        terms=() if local is None else terms_on(part, local),
        cones=part.cones and part.cones.within(rows),
    )


def terms_on(part: Partition, place: np.ndarray) -> tuple[Placed, ...]:
    """The terms of the columns that have a new `place`, which is -1 for the others."""
    terms = []
    for placed in part.terms:
        inside = place[placed.columns] >= 0
        if inside.any():
            kept = restrict(placed, inside) if is_separable(placed.term) else placed
            terms.append(kept._replace(columns=place[kept.columns]))
    return tuple(terms)


def _index(chosen: np.ndarray) -> Any:
    whole = chosen.size and chosen[-1] - chosen[0] == chosen.size - 1
    return slice(int(chosen[0]), int(chosen[-1]) + 1) if whole else chosen


def _select(positions: Positions, chosen: np.ndarray) -> Positions:
    return as_positions(chosen + positions.start if isinstance(positions, range) else positions[chosen])


def _major(matrix: Any, index: Any) -> Any:
    """Rows of a CSR array, or columns of a CSC one."""
    by_row = matrix.format == "csr"
    if not isinstance(index, slice):
        return narrow(matrix[index] if by_row else matrix[:, index])
    indptr = matrix.indptr[index.start : index.stop + 1]
    entries, count = slice(indptr[0], indptr[-1]), indptr.size - 1
    shape = (count, matrix.shape[1]) if by_row else (matrix.shape[0], count)
    return compressed(type(matrix), matrix.data[entries], matrix.indices[entries], indptr - indptr[0], shape)


def compact(part: Partition) -> Partition:
    """Keep only the coupling rows and shared variables that are touched, and pick A's layout."""
    A = part.A
    if isinstance(A, np.ndarray):
        filled = A != 0
        touched = np.flatnonzero(filled.any(axis=1)).astype(np.int32)
        A = A if touched.size == A.shape[0] else np.asfortranarray(A[touched])
        A = A if np.count_nonzero(filled) > _DENSE_FROM * A.size else narrow(sp.csc_array(A))
    else:
        touched, indices = _renumber(A.indices, A.shape[0])
        A = compressed(sp.csc_array, A.data, indices, A.indptr, (touched.size, part.n))
        if touched.size >= 16 and A.nnz > _DENSE_FROM * touched.size * part.n:
            A = A.toarray(order="F")
    T, shared = None, _no_indices()
    if part.T is not None and part.T.nnz:
        shared, indices = _renumber(part.T.indices, part.T.shape[1])
        T = compressed(sp.csr_array, part.T.data, indices, part.T.indptr, (part.p, shared.size))
    Q = part.Q if part.Q is not None and part.Q.nnz else None
    return replace(part, A=A, coupling_rows=touched, T=T, shared_columns=shared, Q=Q)


def _renumber(indices: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    used = np.zeros(size, bool)
    used[indices] = True
    touched = np.flatnonzero(used).astype(np.int32)
    return touched, indices if touched.size == size else (np.cumsum(used, dtype=np.int32) - 1)[indices]
