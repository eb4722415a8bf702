"""Building a problem's root and partitions from Blocks or from a flat model."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.errors import InputError
from daskdecomp.model import arrays
from daskdecomp.model.block import Block, place_name, row_chunks, to_partition
from daskdecomp.model.catalog import Catalog, Entry, Names, Source, summarise
from daskdecomp.model.cones import joined, without_cone_rows
from daskdecomp.model.flat import FlatModel, Structure
from daskdecomp.model.packing import SMALLEST, pack
from daskdecomp.model.partition import Partition, as_array, as_positions, auxiliary, compact, shift, zeros
from daskdecomp.model.pieces import components
from daskdecomp.runtime.threads import spread

Sink = Callable[[Partition], Source]
"""Keeps a partition, in memory or in a store."""

# Partitions that are summarised and written at once; each one adds to the memory that writing takes.
_AT_ONCE = 2


@dataclass
class Segment:
    """Consecutive Blocks after packing. Positions count from the start of the segment."""

    entries: list[Entry] = field(default_factory=list)
    sizes: list[tuple[int, int]] = field(default_factory=list)
    """For each Block, its index among the user's and its number of variables. An index may repeat."""
    n: int = 0
    p: int = 0
    coupling: tuple[int, int] | None = None
    """The number of coupling rows, and the first Block that said so."""

    def agree(self, rows: int, index: int) -> None:
        self.coupling = self.coupling or (rows, index)
        if rows != self.coupling[0]:
            known = f"{place_name(self.coupling[1])} has {self.coupling[0]}"
            raise InputError(f"{place_name(index)}: coupling has {rows} rows, but {known}")

    def extend(self, other: "Segment") -> None:
        if other.coupling:
            self.agree(*other.coupling)
        self.entries += [entry.shifted(self.n, self.p) for entry in other.entries]
        self.sizes += other.sizes
        self.n, self.p = self.n + other.n, self.p + other.p


@dataclass(frozen=True)
class Packer:
    """Checks, packs and keeps Blocks. It pickles, so that workers can do this."""

    sink: Sink
    n_shared: int = 0
    partition_bytes: float | None = None

    def segment(self, blocks: Iterable[tuple[int, Any]]) -> Segment:
        """Consume (index, Block) pairs one at a time."""
        segment = Segment()
        segment.entries = self.entries(self._checked(blocks, segment))
        return segment

    def entries(self, blocks: Iterable[Partition], at_once: int = _AT_ONCE) -> list[Entry]:
        return list(spread(self._entry, pack(blocks, self.partition_bytes), at_once))

    def _entry(self, part: Partition) -> Entry:
        part = compact(part)
        return Entry(summarise(part), self.sink(part))

    def _checked(self, blocks: Iterable[tuple[int, Any]], segment: Segment) -> Iterator[Partition]:
        for index, block in blocks:
            part = to_partition(block, index, self.n_shared, self.partition_bytes)
            if block.coupling is not None:
                segment.agree(part.A.shape[0], index)
            yield from row_chunks(block, index, self.partition_bytes)
            del block
            hidden = auxiliary(part.rows).size
            part = part.shifted(segment.n, segment.p)
            segment.sizes.append((index, part.n - hidden))
            segment.n, segment.p = segment.n + part.n - hidden, segment.p + part.p - hidden
            yield part


def shared_partition(shared: Block | None) -> Partition:
    """The checked shared block; without one, a block of no variables."""
    return to_partition(Block(bounds=(np.zeros(0), None)) if shared is None else shared, -1)


def shared_count(shared: Partition) -> int:
    return shared.n - auxiliary(shared.columns).size


def from_segment(segment: Segment, shared: Partition, lower: Any, upper: Any, shared_first: bool = False) -> Catalog:
    """Add the root. The shared block's rows come last and z is not in x, unless `shared_first`."""
    if shared.A.shape[0]:
        segment.agree(shared.A.shape[0], -1)
    if segment.n + shared.n == 0:
        raise InputError("the problem has no variables: blocks is empty")
    if segment.coupling is None and any(np.size(side) and side is not None for side in (lower, upper)):
        raise InputError("lower or upper is given, but no block has a coupling matrix")
    m = segment.coupling[0] if segment.coupling else 0
    lo, hi = arrays.interval(lower, upper, m, "the coupling rows' bounds")
    k, own_rows = shared_count(shared), shared.p - auxiliary(shared.rows).size
    first_column, first_row = (k, m + own_rows) if shared_first else (0, m)
    coupling = sp.csr_array(shared.A) if shared.A.shape[0] else zeros(sp.csr_array, m, shared.n)
    root = replace(
        shared,
        E=arrays.narrow(sp.vstack([coupling, shared.E], format="csr")),
        row_lower=np.r_[lo, shared.row_lower],
        row_upper=np.r_[hi, shared.row_upper],
        A=zeros(sp.csc_array, 0, shared.n),
        columns=shared.columns if shared_first else as_positions(np.full(shared.n, -1)),
        rows=as_positions(np.r_[np.arange(m), as_array(shift(shared.rows, m if shared_first else m + segment.p))]),
        cones=joined([shared.cones], [m]),
    )
    indices, sizes = np.array(segment.sizes, np.int64).reshape(-1, 2).T
    return Catalog(
        root,
        [entry.shifted(first_column, first_row) for entry in segment.entries],
        n_variables=first_column + segment.n,
        n_rows=m + segment.p + own_rows,
        n_coupling=m,
        n_shared=k,
        block_starts=first_column + np.r_[0, np.cumsum(np.bincount(indices, sizes))].astype(np.int64),
    )


def from_flat(model: FlatModel, structure: Structure, packer: Packer) -> Catalog:
    """Split a checked flat model, whose A may be dense if every row is a coupling row. No row of a cone is one."""
    (p, n), sense = model.A.shape, -1.0 if model.maximize else 1.0
    coupling, shared = structure.coupling_rows, structure.shared_columns
    c, Q = sense * model.c, model.Q if model.Q is None or sense > 0 else -model.Q
    if Q is not None and shared.size:
        shared = _closed_under(Q, shared)
    own, local = others(n, shared), others(p, coupling)

    def side(columns: np.ndarray, rows: np.ndarray, E: Any, A: Any, T: Any = None) -> Partition:
        curvature = None if Q is None else submatrix(Q, columns, columns)
        bounds = model.lower[columns], model.upper[columns]
        ranges = model.row_lower[rows], model.row_upper[rows]
        places = as_positions(columns), as_positions(rows)
        if hidden := model.hidden:
            places = np.where(columns < n - hidden, columns, -1), np.where(rows < p - hidden, rows, -1)
        return Partition(c[columns], *bounds, E, *ranges, A, *places, T=T, Q=curvature)

    if isinstance(model.A, np.ndarray):
        root_rows, Z = coupling, zeros(sp.csr_array, p, 0)
        whole = side(own, local, zeros(sp.csr_array, 0, n), model.A)
    else:
        E, root_rows = submatrix(model.A, local, own), coupling
        if shared.size:  # rows on shared variables alone belong with them
            filled = (np.diff(E.indptr) > 0) | without_cone_rows(model.cones, np.zeros(p, bool), True)[local]
            root_rows, local, E = np.r_[coupling, local[~filled]], local[filled], arrays.narrow(E[filled])
        A = arrays.narrow(submatrix(model.A, coupling, own).tocsc())
        whole = side(own, local, E, A, submatrix(model.A, local, shared) if shared.size else None)
        whole = replace(whole, cones=model.cones and model.cones.within(local))
        Z = submatrix(model.A, root_rows, shared)
    return Catalog(
        side(shared, root_rows, Z, zeros(sp.csc_array, 0, shared.size)),
        packer.entries([whole], _AT_ONCE if whole.nbytes > SMALLEST else 1),
        n_variables=n - model.hidden,
        n_rows=p - model.hidden,
        n_coupling=coupling.size,
        n_shared=shared.size,
        block_starts=np.array([0, n - model.hidden]),
        sense=sense,
        offset=float(model.offset),
        column_names=_names(model.column_names),
        row_names=_names(model.row_names),
        premises=model.premises,
    )


def _closed_under(Q: sp.csr_array, shared: np.ndarray) -> np.ndarray:
    """Q cannot tie a shared variable to a block's, so whatever it ties to one is shared too."""
    _, labels = components(Q.shape[0], symmetric=Q)
    return np.flatnonzero(np.isin(labels, labels[shared]))


def others(size: int, chosen: np.ndarray) -> np.ndarray:
    rest = np.ones(size, bool)
    rest[chosen] = False
    return np.flatnonzero(rest)


def submatrix(matrix: sp.csr_array, rows: np.ndarray, columns: np.ndarray) -> sp.csr_array:
    if columns.size == 0:
        return zeros(sp.csr_array, rows.size, 0)
    if not np.array_equal(rows, np.arange(matrix.shape[0])):
        matrix = matrix[rows]
    return arrays.narrow(matrix if columns.size == matrix.shape[1] else matrix[:, columns])


def _names(names: Sequence[str] | None) -> Names | None:
    return None if names is None else Names(names)
