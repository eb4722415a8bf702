"""A flat model in scratch files, and its partitions, made one at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.errors import InputError
from daskdecomp.model.arrays import narrow
from daskdecomp.model.assembly import Packer
from daskdecomp.model.catalog import Catalog, Entry, Names
from daskdecomp.model.convexity import require_convex
from daskdecomp.model.flat import FlatModel
from daskdecomp.model.partition import Partition, as_positions, zeros
from daskdecomp.runtime.tapes import Buckets, Space, Tape, runs, spans
from daskdecomp.runtime.watch import heed

SHARED = -1  # the part of a column in the root
COLUMN = np.dtype([("c", "f8"), ("lower", "f8"), ("upper", "f8")])
ENTRY = np.dtype([("row", "i4"), ("column", "i4"), ("value", "f8")])
_PLACED_COLUMN = np.dtype([("place", "i4"), *COLUMN.descr])
_PLACED_ROW = np.dtype([("place", "i4"), ("lower", "f8"), ("upper", "f8")])
ENTRY_BYTES = 80  # what making a partition takes for each entry
_LINE_BYTES = 100  # and for each row and column
ORDINARY_BYTES = 48 * 10**6  # of that, what the working memory covers


class Slab(NamedTuple):
    """Rows from `first` on, without their zeros. A row too long for one slab comes in several, and is not `whole`."""

    first: int
    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    whole: bool

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + self.indptr.size - 1)


@dataclass
class TapedModel:
    """A `FlatModel` whose matrix is by rows. Entries of A and Q may repeat, and then add up."""

    starts: Tape
    indices: Tape
    values: Tape
    row_lower: Tape
    row_upper: Tape
    columns: Tape
    hessian: Tape
    """One of each mirrored pair."""
    offset: float = 0.0
    maximize: bool = False
    integer: np.ndarray | None = None
    column_names: Sequence[str] = ()
    row_names: Sequence[str] = ()

    @classmethod
    def empty(cls, space: Space) -> "TapedModel":
        tape = space.tape
        model = cls(tape(np.int32), tape(np.int32), tape(float), tape(float), tape(float), tape(COLUMN), tape(ENTRY))
        model.starts.extend([0])
        return model

    @classmethod
    def can_hold(cls, flat: FlatModel) -> bool:
        """Whether it is a linear or quadratic program and no more."""
        held = {"c", "A", "lower", "upper", "Q", *(field.name for field in fields(cls))}
        return all(field.name in held or getattr(flat, field.name) is field.default for field in fields(flat))

    @classmethod
    def of(cls, flat: FlatModel, space: Space) -> "TapedModel":
        model = cls.empty(space)
        model.starts.extend(flat.A.indptr[1:])
        model.indices.extend(flat.A.indices)
        model.values.extend(flat.A.data)
        model.row_lower.extend(flat.row_lower)
        model.row_upper.extend(flat.row_upper)
        model.columns.extend(flat.c, flat.lower, flat.upper)
        if flat.Q is not None:
            half = sp.triu(flat.Q, format="coo")
            model.hessian.extend(half.row, half.col, half.data)
        model.offset, model.maximize, model.integer = flat.offset, flat.maximize, flat.integer
        model.column_names, model.row_names = flat.column_names or (), flat.row_names or ()
        return model

    def slabs(self) -> Iterator[Slab]:
        for rows in spans(self.row_lower.size):
            starts = self.starts.read(rows.start, rows.stop + 1)
            for first, stop in runs(starts):
                heed()
                begin, size = int(starts[first]), int(starts[stop] - starts[first])
                pieces = list(spans(size)) or [slice(0, 0)]
                for piece in pieces:
                    extent = begin + piece.start, begin + piece.stop
                    indices, values = self.indices.read(*extent), self.values.read(*extent)
                    indptr = np.minimum(starts[first : stop + 1] - np.int32(begin), np.int32(values.size))
                    if not (kept := values != 0).all():
                        indptr = np.r_[0, np.cumsum(kept)].astype(np.int32)[indptr]
                        indices, values = indices[kept], values[kept]
                    yield Slab(rows.start + first, indptr, indices, values, len(pieces) == 1)


def part_range(indptr: np.ndarray, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest part among each row's entries. Both are SHARED if it has no other."""
    filled = np.diff(indptr) > 0
    ends = np.full((2, filled.size), SHARED, np.int32)
    if parts.size:  # as an unsigned number, SHARED is the highest
        ends[0, filled] = np.minimum.reduceat(parts.view(np.uint32), indptr[:-1][filled]).view(np.int32)
        ends[1, filled] = np.maximum.reduceat(parts, indptr[:-1][filled])
    return ends[0], ends[1]


class Dealt:
    """A model's data, sorted by the part of each column. A row with columns of several parts is a coupling row.

    A `declared` mask of coupling rows holds instead. Part k is under the key k + 1, and the root under 0.
    """

    def __init__(self, model: TapedModel, column_part: np.ndarray, space: Space, declared: np.ndarray | None) -> None:
        self._model, self._space, self._parts = model, space, int(column_part.max()) + 1
        self._columns, self._rows = Buckets(space, _PLACED_COLUMN), Buckets(space, _PLACED_ROW)
        self._entries, self._hessian = Buckets(space, ENTRY), Buckets(space, ENTRY)
        self._coupling = space.tape(_PLACED_ROW)
        self._long_home = SHARED  # of the row in hand, if it comes in several slabs
        self._sense = -1.0 if model.maximize else 1.0
        for span, block in zip(spans(column_part.size), model.columns.blocks(), strict=True):
            vectors = self._sense * block["c"], block["lower"], block["upper"]
            self._columns.put(column_part[span] + 1, np.arange(span.start, span.stop), *vectors)
        for block in model.hessian.blocks():
            block = block[block["value"] != 0]
            self._hessian.put(column_part[block["row"]] + 1, block)
        done = 0
        for slab in model.slabs():
            if not slab.whole and slab.first >= done:
                self._long_home = self._home_of_long(slab.first, column_part)
            self._deal(slab, column_part[slab.indices], declared, again=slab.first < done)
            done = slab.rows.stop
        for tape in (model.starts, model.indices, model.values, model.row_lower, model.row_upper, model.columns):
            tape.close()

    def _home_of_long(self, row: int, column_part: np.ndarray) -> int:
        start, stop = self._model.starts.read(row, row + 2).tolist()
        extents = ((start + span.start, start + span.stop) for span in spans(stop - start))
        filled = (self._model.indices.read(*extent)[self._model.values.read(*extent) != 0] for extent in extents)
        return max(int(column_part[columns].max(initial=SHARED)) for columns in filled)

    def _deal(self, slab: Slab, parts: np.ndarray, declared: np.ndarray | None, again: bool) -> None:
        model, lengths = self._model, np.diff(slab.indptr)
        rows = np.arange(slab.first, slab.first + lengths.size)
        lowest, home = part_range(slab.indptr, parts)
        coupling = (lowest != home) | (not slab.whole) if declared is None else declared[slab.rows]
        empty = lengths == 0  # spread out, as there may be very many
        home[empty] = rows[empty] * self._parts // model.row_lower.size if self._parts else SHARED
        home = home if slab.whole else np.array([self._long_home])
        if not again:
            vectors = rows, *(side.read(slab.first, rows[-1] + 1) for side in (model.row_lower, model.row_upper))
            self._coupling.extend(*(vector[coupling] for vector in vectors))
            self._rows.put(home[~coupling] + 1, *(vector[~coupling] for vector in vectors))
        keys = np.where(np.repeat(coupling, lengths), parts, np.repeat(home, lengths))
        self._entries.put(keys + 1, np.repeat(rows, lengths), slab.indices, slab.values)

    def catalog(self, packer: Packer) -> Catalog:
        model, n = self._model, self._model.columns.size
        sizes = [self._making_bytes(key) for key in range(self._parts + 1)]
        reason = "as some of it cannot be cut into smaller parts"
        self._space.require(
            sizes[0] + _LINE_BYTES * self._coupling.size + max(sizes[1:], default=0) - ORDINARY_BYTES, reason
        )
        coupling = self._coupling.read(0, self._coupling.size)
        root = self._root(coupling)
        shared, linking, entries = np.asarray(root.columns, np.int32), coupling["place"].copy(), list[Entry]()
        for key in range(1, self._parts + 1):
            heed("writing partitions")
            if (columns := self._columns.get(key)).size or self._rows.count(key):
                entries += replace(packer, partition_bytes=math.inf).entries(
                    [self._part(key, columns, shared, linking)]
                )
        return Catalog(
            root,
            entries,
            n_variables=n,
            n_rows=model.row_lower.size,
            n_coupling=coupling.size,
            n_shared=root.n,
            block_starts=np.array([0, n]),
            sense=self._sense,
            offset=float(model.offset),
            column_names=Names(model.column_names),
            row_names=Names(model.row_names),
            streamed=True,
        )

    def _making_bytes(self, key: int) -> int:
        entries = self._entries.count(key) + 2 * self._hessian.count(key)
        return ENTRY_BYTES * entries + _LINE_BYTES * (self._columns.count(key) + self._rows.count(key))

    def _root(self, coupling: np.ndarray) -> Partition:
        columns, rows, entries = self._columns.get(0), np.r_[coupling, self._rows.get(0)], self._entries.get(0)
        order = np.argsort(rows["place"])
        i, j = order[_find(rows["place"][order], entries["row"])[0]], _find(columns["place"], entries["column"])[0]
        E = _matrix(sp.csr_array, entries["value"], i, j, (rows.size, columns.size))
        return self._side(0, columns, rows, E, zeros(sp.csc_array, 0, columns.size), None)

    def _part(self, key: int, columns: np.ndarray, shared: np.ndarray, coupling: np.ndarray) -> Partition:
        rows, entries = self._rows.get(key), self._entries.get(key)
        (i, local), (j, own) = _find(rows["place"], entries["row"]), _find(columns["place"], entries["column"])
        i[~local], j[~own] = _find(coupling, entries["row"][~local])[0], _find(shared, entries["column"][~own])[0]

        def block(kind: type, chosen: np.ndarray, *shape: int) -> sp.csr_array:
            return _matrix(kind, entries["value"][chosen], i[chosen], j[chosen], shape)

        E = block(sp.csr_array, local & own, rows.size, columns.size)
        A = block(sp.csc_array, ~local, coupling.size, columns.size)
        return self._side(key, columns, rows, E, A, block(sp.csr_array, ~own, rows.size, shared.size))

    def _side(self, key: int, columns: np.ndarray, rows: np.ndarray, *matrices: sp.csr_array | None) -> Partition:
        E, A, T = matrices
        c, lower, upper = (columns[name].copy() for name in ("c", "lower", "upper"))
        places = as_positions(columns["place"]), as_positions(rows["place"])
        Q = self._curvature(self._hessian.get(key), columns["place"])
        return Partition(c, lower, upper, E, rows["lower"].copy(), rows["upper"].copy(), A, *places, T=T, Q=Q)

    def _curvature(self, half: np.ndarray, places: np.ndarray) -> sp.csr_array | None:
        if not half.size:
            return None
        i, j, values = _find(places, half["row"])[0], _find(places, half["column"])[0], self._sense * half["value"]
        off = i != j
        Q = _matrix(sp.csr_array, np.r_[values, values[off]], np.r_[i, j[off]], np.r_[j, i[off]], (places.size,) * 2)
        require_convex(Q, "-Q (to maximise)" if self._model.maximize else "Q", places)
        return Q


def _find(places: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each is among the sorted places, and whether it is there."""
    found = np.searchsorted(np.ascontiguousarray(places), wanted).astype(np.int32)
    return found, np.append(places, np.int32(-1))[found] == wanted


def _matrix(kind: type, values: np.ndarray, i: np.ndarray, j: np.ndarray, shape: tuple[int, ...]) -> sp.csr_array:
    matrix = kind((values, (i, j)), shape=shape)
    if not np.isfinite(matrix.data).all():
        raise InputError("the terms of a row add up to more than a float can hold")
    matrix.eliminate_zeros()
    return narrow(matrix)
