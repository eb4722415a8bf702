"""A partition whose cones have slack variables, and its block system.

The rows of a cone become the equations E x + T z - s = lower, with s in the cone. Newton's method takes the step
of s as C t, where the Hessian in t is diagonal. So the system is that of a linear program, whose entries in C change.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.kernels import general
from daskdecomp.kernels.cones import KINDS, Kind, batches
from daskdecomp.kernels.cones.batch import Batch
from daskdecomp.kernels.general import General
from daskdecomp.model.arrays import narrow
from daskdecomp.model.block import with_columns, with_rows
from daskdecomp.model.cones import without_cone_rows
from daskdecomp.model.partition import Partition, compressed, zeros

# While a system is planned, the k-th entry of C is k + 1 times this, which no data can be. Powers of 2 divide exactly.
_MARK = 2.0**900


class Run(NamedTuple):
    """The cones of one kind, and where their slacks and their entries of C begin."""

    kind: int
    batch: Batch
    first: int
    first_value: int


class Slacks(NamedTuple):
    runs: tuple[Run, ...]
    rows: np.ndarray
    """The row of each slack."""
    spare: np.ndarray
    """The slacks that stay 0."""
    indptr: np.ndarray
    indices: np.ndarray
    centre: np.ndarray

    @property
    def degree(self) -> int:
        return sum(KINDS[run.kind].barrier.DEGREE * run.batch.alpha.size for run in self.runs)

    @property
    def starts(self) -> np.ndarray:
        """Where each cone begins, and where the last one ends."""
        return np.concatenate([*(run.first + run.batch.starts[:-1] for run in self.runs), [self.rows.size]])

    def each(self) -> Iterator[tuple[Kind, Batch, slice]]:
        for kind, batch, first, _ in self.runs:
            yield KINDS[kind], batch, slice(first, first + int(batch.starts[-1]))

    def basis(self, values: np.ndarray) -> sp.csr_array:
        return compressed(sp.csr_array, values, self.indices, self.indptr, (self.rows.size,) * 2)


@dataclass(frozen=True, eq=False, kw_only=True)
class Slacked(Partition):
    """The slacks are its last columns."""

    slacks: Slacks

    @property
    def first_slack(self) -> int:
        return self.n - self.slacks.rows.size


def newton_form(part: Partition, values: Any = 1.0) -> Partition:
    """The partition with t in place of its slacks, for the given entries of C."""
    if not isinstance(part, Slacked):
        return part
    C = part.slacks.basis(np.full(part.slacks.indices.size, values))
    change = sp.block_diag([sp.eye_array(part.first_slack, format="csr"), C], format="csr")
    return replace(part, E=narrow((part.E @ change).sorted_indices()))


def with_slacks(part: Partition) -> Partition:
    if (cones := part.cones) is None:
        return part
    runs, pieces, count, stored, p = [], [], 0, 0, part.p
    for kind, own, batch in batches(cones):
        (geometry, barrier), number = KINDS[kind], batch.alpha.size
        ends = np.repeat(batch.starts[1:], barrier.SPARE)
        rows = np.insert(cones.chosen(own).rows, ends, p + np.arange(ends.size))
        batch = batch._replace(starts=batch.starts + barrier.SPARE * np.arange(number + 1, dtype=np.int32))
        pattern = barrier.pattern(batch)
        runs.append(Run(kind, batch, count, stored))
        pieces.append((rows, count + pattern[0], count + pattern[1], geometry.centre(batch)))
        count, stored, p = count + rows.size, stored + pattern[0].size, p + ends.size
    rows, i, j, centre = map(np.concatenate, zip(*pieces, strict=True))
    C, spare = narrow(sp.csr_array((np.ones(i.size, bool), (i, j)), (count, count))), rows >= part.p
    slacks = Slacks(tuple(runs), rows.astype(np.int32), np.flatnonzero(spare), C.indptr, C.indices, centre)

    upper = without_cone_rows(cones, part.row_upper, np.nan)
    model = replace(part, row_upper=np.where(np.isnan(upper), part.row_lower, upper), cones=None)
    model = with_rows(model, zeros(sp.csr_array, p - part.p, part.n), np.zeros(p - part.p), np.zeros(p - part.p))
    bound, own = np.where(spare, 0.0, np.inf), sp.csr_array((-np.ones(count), (rows, np.arange(count))), (p, count))
    model = with_columns(model, np.zeros(count), -bound, bound, own)
    return Slacked(**{field.name: getattr(model, field.name) for field in fields(model)}, slacks=slacks)


@dataclass(frozen=True)
class Conic(General):
    """A system that lacks the entries of C. For `data` and for `factors`: their places there, and in C."""

    missing: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    def at(self, values: np.ndarray) -> General:
        filled = [self.entries.data, self.entries.factors]
        for k, (places, sources) in enumerate(self.missing):
            if places.size:
                filled[k] = filled[k].copy()
                filled[k][places] = -values[sources]
        return replace(self, entries=self.entries._replace(data=filled[0], factors=filled[1]))


def plan(part: Slacked, off_diagonal: sp.csr_array | None, border: np.ndarray, offset: int) -> Conic:
    marked = newton_form(part, _MARK * np.arange(1, part.slacks.indices.size + 1))
    system, missing = general.plan(marked, off_diagonal, border, offset), []
    for entries in (system.entries.data, system.entries.factors):
        places = np.flatnonzero(entries <= -_MARK).astype(np.int32)
        missing.append((places, (entries[places] / -_MARK - 1).astype(np.int32)))
    return Conic(**vars(system), missing=tuple(missing))
