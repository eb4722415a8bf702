"""A Block as users write it, and its checked form."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.errors import InputError
from daskdecomp.model import arrays
from daskdecomp.model.convexity import hessian, require_convex
from daskdecomp.model.partition import Partition, Placed, compressed, merge_terms, restrict, zeros
from daskdecomp.model.terms import L1, Elementwise, Linear, NegLog, Proximal, Quadratic, Smooth, Term


@dataclass(frozen=True, eq=False)
class Block:
    """Variables x with their objective and constraints. It may hold many independent pieces.

    A Block is checked, and its arrays are copied, when it joins a problem.

    Parameters
    ----------
    objective
        A sum of terms. None means zero.
    coupling
        The (m, n) matrix A whose product with x adds to the coupling rows.
    bounds
        (lower, upper), each a scalar, an array or None. By default x is free.
    constraints
        (E, lo, hi), meaning lo <= E x <= hi.
    shared
        A matrix T that makes the constraints lo <= E x + T z <= hi, for the shared variables z.
    """

    objective: Term | None = None
    coupling: Any = None
    bounds: tuple[Any, Any] | None = None
    constraints: tuple[Any, Any, Any] | None = None
    shared: Any = None


def place_name(index: int) -> str:
    return "the shared block" if index < 0 else f"block {index}"


def to_partition(block: Any, index: int, n_shared: int = 0) -> Partition:
    """Check the user's `index`-th Block (-1: the shared one). A and T span all rows and columns."""
    try:
        return _convert(block, index, n_shared)
    except InputError as error:
        raise InputError(f"{place_name(index)}: {error}") from None


def block_size(block: Any) -> int:
    """The number of variables, from the first field that tells. Also checks the form of the fields."""
    if not isinstance(block, Block):
        raise InputError(f"expected a daskdecomp.Block, found {type(block).__name__}")
    if block.objective is not None and not isinstance(block.objective, Term):
        raise InputError(f"objective must be a sum of terms such as Linear(c), found {type(block.objective).__name__}")
    for name, size, form in (("bounds", 2, "(lower, upper)"), ("constraints", 3, "(E, lo, hi)")):
        value = getattr(block, name)
        if value is not None and not (isinstance(value, tuple | list) and len(value) == size):
            raise InputError(f"{name} must be {form}")
    for field, value in _sized_fields(block):
        if shape := arrays.shape_of(value, field):
            if shape[-1] >= arrays.MAX_INDEX:
                raise InputError(f"{field} has shape {shape}; the limit is {arrays.MAX_INDEX - 1} variables a block")
            if len(shape) > 1 and field.startswith(("Linear", "bounds")):
                raise InputError(f"{field} has shape {shape}, expected a vector")
            return shape[-1]
    raise InputError("the number of variables is unknown: give a cost vector, a matrix or array bounds")


def _sized_fields(block: Block) -> Iterator[tuple[str, Any]]:
    for term in _parts(block):
        name = type(term).__name__
        if isinstance(term, Linear):
            yield "Linear: c", term.c
        elif isinstance(term, Quadratic):
            yield "Quadratic: Q", term.Q
        elif isinstance(term, Elementwise):
            values = term.parameters if term.of is None else {"of": term.of}
            yield from ((f"{name}: {key}", value) for key, value in values.items())
    yield "coupling", block.coupling
    yield "constraints: E", block.constraints and block.constraints[0]
    yield from (("bounds", side) for side in block.bounds or ())


def _parts(block: Block) -> tuple[Term, ...]:
    return () if block.objective is None else block.objective.parts


def _convert(block: Block, index: int, n_shared: int) -> Partition:
    n = block_size(block)
    lower, upper = arrays.interval(*(block.bounds or (None, None)), n, "bounds")
    E, row_lower, row_upper = zeros(sp.csr_array, 0, n), np.zeros(0), np.zeros(0)
    if block.constraints is not None:
        E = arrays.sparse_matrix(block.constraints[0], n, "constraints: E")
        row_lower, row_upper = arrays.interval(*block.constraints[1:], E.shape[0], "constraints")
    A = zeros(sp.csc_array, 0, n) if block.coupling is None else arrays.column_matrix(block.coupling, n, "coupling")
    c, Q = _linear_and_quadratic(block, n)
    T = _shared_matrix(block, E.shape[0], n_shared)
    part = Partition(c, lower, upper, E, row_lower, row_upper, A, range(n), range(E.shape[0]), T=T, Q=Q)
    for term in _parts(block):
        if not isinstance(term, Linear | Quadratic):
            part = _place(part, term, n, index)
    return replace(part, terms=merge_terms(part.terms)) if len(part.terms) > 1 else part


def _linear_and_quadratic(block: Block, n: int) -> tuple[np.ndarray, sp.csr_array | None]:
    c, Q, single_precision = np.zeros(n), None, False
    for term in _parts(block):
        if isinstance(term, Linear):
            c += arrays.vector(term.c, n, "Linear: c")
        elif isinstance(term, Quadratic):
            matrix = hessian(term.Q, n, "Quadratic: Q")
            Q = matrix if Q is None else arrays.narrow(Q + matrix)
            single_precision |= getattr(term.Q, "dtype", None) == np.float32
    if Q is not None:
        require_convex(Q, "Quadratic: Q", single_precision)
    return c, Q


def _shared_matrix(block: Block, p: int, n_shared: int) -> sp.csr_array | None:
    if block.shared is None:
        return None
    if n_shared == 0:
        raise InputError("shared is given, but there are no shared variables: pass from_blocks(shared=Block(...))")
    T = arrays.sparse_matrix(block.shared, n_shared, "shared")
    if T.shape[0] != p:
        raise InputError(f"shared has {T.shape[0]} rows, but constraints has {p}")
    return T


def _place(part: Partition, term: Term, n: int, index: int) -> Partition:
    """Add a term on the first n columns, or on auxiliary copies where it cannot sit on them."""
    name, columns = type(term).__name__, np.arange(n, dtype=np.int32)
    if isinstance(term, Smooth | Proximal):
        for key, function in vars(term).items():
            if not callable(function) and (key, function) != ("hessian", None):
                raise InputError(f"{name}: {key} must be a function")
        return replace(part, terms=(*part.terms, Placed(term, columns, index)))
    if not isinstance(term, Elementwise):
        raise InputError(f"{name} is not a known term; wrap your own function in Smooth or Proximal")
    M = None if term.of is None else arrays.sparse_matrix(term.of, n, f"{name}: of")
    if M is None and isinstance(term, L1) and any(isinstance(t.term, L1) and t.columns[0] < n for t in part.terms):
        M = sp.eye_array(n, format="csr")
    if M is not None:
        columns = np.arange(part.n, part.n + M.shape[0], dtype=np.int32)
        part = with_images(part, M)
    values = {key: arrays.vector(value, columns.size, f"{name}: {key}") for key, value in term.parameters.items()}
    checked = type(term)(**values)
    checked.check()
    lower, upper, floor = part.lower.copy(), part.upper[columns], checked.floor()
    lower[columns] = np.maximum(lower[columns], floor)
    outside = upper <= floor if isinstance(checked, NegLog) else upper < floor
    if outside.any():
        raise InputError(f"bounds: upper[{outside.argmax()}] leaves no point in the domain of {name}")
    placed = restrict(Placed(checked, columns), checked.weight > 0)
    return replace(part, lower=lower, terms=(*part.terms, placed) if placed.columns.size else part.terms)


def with_images(part: Partition, M: sp.csr_array) -> Partition:
    """Append free auxiliary columns u and the rows M x - u = 0. M spans the leading columns."""
    count = M.shape[0]
    image = sp.hstack([_padded(M, count, part.n), -sp.eye_array(count, format="csr")], format="csr")
    wider = with_columns(part, np.zeros(count), np.full(count, -np.inf), np.full(count, np.inf))
    return with_rows(wider, image, np.zeros(count), np.zeros(count))


def with_columns(part: Partition, c: np.ndarray, lower: np.ndarray, upper: np.ndarray, E: Any = None) -> Partition:
    """Append auxiliary columns, which appear in the local rows as `E` does and nowhere else."""
    n = part.n + c.size
    if sp.issparse(part.A):
        A = _padded(part.A, part.A.shape[0], n)
    else:
        A = np.concatenate([part.A.T, np.zeros((c.size, part.A.shape[0]))]).T
    return replace(
        part,
        c=np.r_[part.c, c],
        lower=np.r_[part.lower, lower],
        upper=np.r_[part.upper, upper],
        E=_padded(part.E, part.p, n) if E is None else arrays.narrow(sp.hstack([part.E, E], format="csr")),
        A=A,
        Q=None if part.Q is None else _padded(part.Q, n, n),
        columns=np.r_[np.asarray(part.columns, np.int64), np.full(c.size, -1)],
    )


def with_rows(part: Partition, E: Any, lower: np.ndarray, upper: np.ndarray) -> Partition:
    """Append auxiliary local rows."""
    return replace(
        part,
        E=arrays.narrow(sp.vstack([part.E, E], format="csr")),
        row_lower=np.r_[part.row_lower, lower],
        row_upper=np.r_[part.row_upper, upper],
        T=None if part.T is None else _padded(part.T, part.p + lower.size, part.T.shape[1]),
        rows=np.r_[np.asarray(part.rows, np.int64), np.full(lower.size, -1)],
    )


def _padded(matrix: Any, rows: int, columns: int) -> Any:
    major = rows if matrix.format == "csr" else columns
    indptr = np.pad(matrix.indptr, (0, major + 1 - matrix.indptr.size), mode="edge")
    return compressed(type(matrix), matrix.data, matrix.indices, indptr, (rows, columns))
