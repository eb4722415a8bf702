"""A Block as users write it, and its checked form."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.errors import InputError
from daskdecomp.model import arrays, squares
from daskdecomp.model.cones import KINDS, Cone, consecutive, joined
from daskdecomp.model.convexity import hessian, require_convex
from daskdecomp.model.operators import CouplingOperator, ImageOperator, MatrixFree, SquaresOperator
from daskdecomp.model.partition import Partition, Placed, compressed, is_separable, merge_terms, restrict, zeros
from daskdecomp.model.terms import (
    L1,
    Elementwise,
    GroupL2,
    LeastSquares,
    Linear,
    NegLog,
    Proximal,
    Quadratic,
    Smooth,
    Term,
)


@dataclass(frozen=True, eq=False)
class Block:
    """Variables x with their objective and constraints. It may hold many independent pieces.

    A Block is checked, and its arrays are copied, when it joins a problem.

    Parameters
    ----------
    objective
        A sum of terms. None means zero.
    coupling
        The (m, n) matrix A whose product with x adds to the coupling rows. It may be a SciPy or PyLops operator.
    bounds
        (lower, upper), each a scalar, an array or None. By default x is free.
    constraints
        (E, lo, hi), meaning lo <= E x <= hi.
    shared
        A matrix T that makes the constraints lo <= E x + T z <= hi, for the shared variables z.
    cones
        A SecondOrderCone, ExponentialCone or PowerCone, or a list of them. Their entries are rows of the Block,
        after those of `constraints`.
    """

    objective: Term | None = None
    coupling: Any = None
    bounds: tuple[Any, Any] | None = None
    constraints: tuple[Any, Any, Any] | None = None
    shared: Any = None
    cones: Cone | Sequence[Cone] | None = None


def place_name(index: int) -> str:
    return "the shared block" if index < 0 else f"block {index}"


@contextlib.contextmanager
def _naming(index: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place_name(index)}: {error}") from None


def to_partition(block: Any, index: int, n_shared: int = 0, chunk_bytes: float | None = None) -> Partition:
    """Check the user's `index`-th Block (-1: the shared one). A and T span all rows and columns.

    The rows of a large F are left to `row_chunks`.
    """
    with _naming(index):
        return _convert(block, index, n_shared, chunk_bytes)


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
        elif isinstance(term, GroupL2):
            yield "GroupL2: of", term.of
        elif isinstance(term, LeastSquares):
            yield "LeastSquares: F", term.F
    yield "coupling", block.coupling
    yield "constraints: E", block.constraints and block.constraints[0]
    yield from (("bounds", side) for side in block.bounds or ())
    yield from ((f"{type(cone).__name__}: of", cone.of) for cone in _cones(block))


def _cones(block: Block) -> Sequence[Cone]:
    given: Any = block.cones
    cones = given if isinstance(given, list | tuple) else () if given is None else (given,)
    for cone in cones:
        if type(cone) not in KINDS:
            raise InputError(f"cones takes {', '.join(kind.__name__ for kind in KINDS)}; found {type(cone).__name__}")
    return cones


def _parts(block: Block) -> tuple[Term, ...]:
    return () if block.objective is None else block.objective.parts


def ordered_terms(objective: Any) -> list[Term]:
    """GroupL2 and Proximal come last, since what else is on the columns decides where they go."""
    return sorted(getattr(objective, "parts", ()), key=lambda term: isinstance(term, GroupL2 | Proximal))


def _convert(block: Block, index: int, n_shared: int, chunk_bytes: float | None) -> Partition:
    n = block_size(block)
    low, high = block.bounds or (None, None)
    lower, upper = arrays.interval(low, high, n, "bounds")
    E, row_lower, row_upper = zeros(sp.csr_array, 0, n), np.zeros(0), np.zeros(0)
    if block.constraints is not None:
        E = arrays.sparse_matrix(block.constraints[0], n, "constraints: E")
        row_lower, row_upper = arrays.interval(block.constraints[1], block.constraints[2], E.shape[0], "constraints")
    A, terms = _coupling(block.coupling, n, index)
    c, Q = _linear_and_quadratic(block, n)
    T = _shared_matrix(block.shared, E.shape[0], n_shared, "shared", "constraints")
    part = Partition(c, lower, upper, E, row_lower, row_upper, A, range(n), range(E.shape[0]), T=T, Q=Q, terms=terms)
    if cones := _cones(block):
        part = _with_cones(part, cones, n_shared)
    for term in ordered_terms(block.objective):
        if isinstance(term, LeastSquares):
            part = _place_squares(part, term, n, index, chunk_bytes)
        elif not isinstance(term, Linear | Quadratic):
            part = _place(part, term, n, index)
    if index < 0 and any(isinstance(placed.term, MatrixFree) for placed in part.terms):
        raise InputError("it takes matrices, not operators")
    return replace(part, terms=merge_terms(part.terms)) if len(part.terms) > 1 else part


def _coupling(value: Any, n: int, index: int) -> tuple[Any, tuple[Placed, ...]]:
    if not arrays.is_operator(value):
        return zeros(sp.csc_array, 0, n) if value is None else arrays.column_matrix(value, n, "coupling"), ()
    placed = Placed(CouplingOperator.checked(value, n, "coupling"), np.arange(n, dtype=np.int32), index)
    return zeros(sp.csc_array, value.shape[0], n), (placed,)


def _linear_and_quadratic(block: Block, n: int) -> tuple[np.ndarray, sp.csr_array | None]:
    c, Q = np.zeros(n), None
    for term in _parts(block):
        if isinstance(term, Linear):
            c += arrays.vector(term.c, n, "Linear: c")
        elif isinstance(term, Quadratic):
            matrix = hessian(term.Q, n, "Quadratic: Q")
            Q = matrix if Q is None else arrays.narrow(Q + matrix)
    if Q is not None:
        require_convex(Q, "Quadratic: Q")
    return c, Q


def _shared_matrix(given: Any, p: int, n_shared: int, field: str, beside: str) -> sp.csr_array | None:
    if given is None:
        return None
    if n_shared == 0:
        raise InputError(f"{field} is given, but there are no shared variables: pass from_blocks(shared=Block(...))")
    T = arrays.sparse_matrix(given, n_shared, field)
    if T.shape[0] != p:
        raise InputError(f"{field} has {T.shape[0]} rows, but {beside} has {p}")
    return T


def _with_cones(part: Partition, cones: Sequence[Cone], n_shared: int) -> Partition:
    """Append the cones' entries as rows that have a place in the user's order."""
    E, T, lower, tables = [part.E], [part.T], [part.row_lower], []
    for cone in cones:
        name = type(cone).__name__
        M = sp.eye_array(part.n, format="csr") if cone.of is None else cone.of
        E.append(arrays.sparse_matrix(M, part.n, f"{name}: of"))
        count = E[-1].shape[0]
        T.append(_shared_matrix(cone.shared, count, n_shared, f"{name}: shared", "of"))
        lower.append(0.0 - arrays.vector(cone.shift, count, f"{name}: shift"))
        tables.append(consecutive(KINDS.index(type(cone)), *cone.groups(count)))
    ends = np.cumsum([side.size for side in lower])
    linked = [zeros(sp.csr_array, own.size, n_shared) if M is None else M for M, own in zip(T, lower, strict=True)]
    return replace(
        part,
        E=arrays.narrow(sp.vstack(E, format="csr")),
        T=None if all(M is None for M in T) else arrays.narrow(sp.vstack(linked, format="csr")),
        row_lower=np.concatenate(lower),
        row_upper=np.r_[part.row_upper, np.full(ends[-1] - part.p, np.inf)],
        rows=range(ends[-1]),
        cones=joined(tables, ends),
    )


def _place(part: Partition, term: Term, n: int, index: int) -> Partition:
    """Add a term on the first n columns, or on auxiliary copies where it cannot sit on them."""
    name = type(term).__name__
    if isinstance(term, Smooth | Proximal):
        for key, function in vars(term).items():
            if not callable(function) and (key, function) != ("hessian", None):
                raise InputError(f"{name}: {key} must be a function")
    elif not is_separable(term):
        raise InputError(f"{name} is not a known term; wrap your own function in Smooth or Proximal")
    part, columns = _columns_for(part, term, n, index)
    if isinstance(term, Elementwise):
        return _place_elementwise(part, term, columns)
    if isinstance(term, GroupL2):
        groups = _checked_groups(term, columns.size)
        return _with_weighted(part, Placed(groups, columns), np.repeat(groups.weight, groups.size))
    return _with_term(part, Placed(term, columns, index))


def _columns_for(part: Partition, term: Term, n: int, index: int) -> tuple[Partition, np.ndarray]:
    M: Any = getattr(term, "of", None)
    own, field = np.arange(n, dtype=np.int32), f"{type(term).__name__}: of"
    if M is None and not _is_crowded(part, term, n):
        return part, own
    if arrays.is_operator(M):
        image = ImageOperator.checked(M, n, field)
        wider = with_images(part, zeros(sp.csr_array, M.shape[0], n))
        columns = np.arange(part.n, wider.n, dtype=np.int32)
        return _with_term(wider, Placed(image, np.r_[own, columns], index)), columns
    wider = with_images(part, sp.eye_array(n, format="csr") if M is None else arrays.sparse_matrix(M, n, field))
    return wider, np.arange(part.n, wider.n, dtype=np.int32)


def _is_crowded(part: Partition, term: Term, n: int) -> bool:
    """Whether the term would share columns with something that no one proximal map or subgradient covers."""
    there = [t.term for t in part.terms if (t.columns[:1] < n).any() and not isinstance(t.term, Smooth | MatrixFree)]
    if isinstance(term, GroupL2 | Proximal):
        return bool(there) or bool(np.isfinite(part.lower[:n]).any() or np.isfinite(part.upper[:n]).any())
    return isinstance(term, L1) and any(isinstance(other, L1) for other in there)


def _place_elementwise(part: Partition, term: Elementwise, columns: np.ndarray) -> Partition:
    name = type(term).__name__
    values = {key: arrays.vector(value, columns.size, f"{name}: {key}") for key, value in term.parameters.items()}
    checked = type(term)(**values)
    checked.check()
    lower, upper, floor = part.lower.copy(), part.upper[columns], checked.floor()
    lower[columns] = np.maximum(lower[columns], floor)
    outside = upper <= floor if isinstance(checked, NegLog) else upper < floor
    if outside.any():
        raise InputError(f"bounds: upper[{outside.argmax()}] leaves no point in the domain of {name}")
    return _with_weighted(replace(part, lower=lower), Placed(checked, columns), checked.weight)


def _checked_groups(term: GroupL2, n: int) -> GroupL2:
    size = arrays.group_sizes(term.size, n, "GroupL2")
    weight = arrays.vector(term.weight, size.size, "GroupL2: weight")
    if (weight < 0).any():
        i = weight.argmin()
        raise InputError(f"GroupL2: weight[{i}] is {weight[i]:g}, which is not convex; it must be at least 0")
    return GroupL2(weight, size)


def _with_weighted(part: Partition, placed: Placed, weight: np.ndarray) -> Partition:
    return _with_term(part, restrict(placed, weight > 0)) if weight.any() else part


def _with_term(part: Partition, placed: Placed) -> Partition:
    return replace(part, terms=(*part.terms, placed))


def _place_squares(part: Partition, term: LeastSquares, n: int, index: int, chunk_bytes: float | None) -> Partition:
    columns = np.arange(n, dtype=np.int32)
    rows = arrays.matrix_shape(term.F, n, "LeastSquares: F", chunked=True)[0]
    if arrays.is_operator(term.F):
        f = arrays.vector(term.f, rows, "LeastSquares: f")
        return _with_term(
            part, Placed(replace(SquaresOperator.checked(term.F, n, "LeastSquares: F"), f=f), columns, index)
        )
    if index >= 0 and squares.is_large(term.F, chunk_bytes):
        marked = any(isinstance(placed.term, squares.Chunked) for placed in part.terms)
        return part if marked else _with_term(part, Placed(squares.Chunked(), columns, index))
    F, f = squares.modest(term)
    wider = with_images(part, F, f)
    ones = hessian(np.arange(wider.n) >= part.n, wider.n, "Q")
    return replace(wider, Q=ones if wider.Q is None else arrays.narrow(wider.Q + ones))


def row_chunks(block: Block, index: int, chunk_bytes: float | None = None) -> Iterator[Partition]:
    """The rows of a checked Block's large matrices F, as partitions without variables, one at a time."""
    with _naming(index):
        for term in _parts(block):
            if isinstance(term, LeastSquares) and squares.is_large(term.F, chunk_bytes):
                yield from squares.chunks(term, index, chunk_bytes)


def holds_rows_on_disk(block: Any) -> bool:
    """Whether the Block has a large F that is not in memory, and so should go to a store."""
    terms = block.objective.parts if isinstance(block, Block) and isinstance(block.objective, Term) else ()
    return any(isinstance(term, LeastSquares) and squares.is_on_disk(term.F) for term in terms)


def with_images(part: Partition, M: sp.csr_array, offset: np.ndarray | None = None) -> Partition:
    """Append free auxiliary columns u and the rows M x - u = offset, by default 0. M spans the leading columns."""
    count = M.shape[0]
    image = sp.hstack([_padded(M, count, part.n), -sp.eye_array(count, format="csr")], format="csr")
    wider = with_columns(part, np.zeros(count), np.full(count, -np.inf), np.full(count, np.inf))
    offset = np.zeros(count) if offset is None else offset
    return with_rows(wider, image, offset, offset)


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
