"""Presolve and postsolve of one partition, which may be a whole model. Coupling rows and shared variables stay."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.model.cones import without_cone_rows
from daskdecomp.model.partition import Partition, Point, as_array, as_positions, compressed
from daskdecomp.runtime.interpreting import sparingly
from daskdecomp.runtime.threads import in_shares, side_by_side
from daskdecomp.runtime.watch import heed
from daskdecomp.structure.presolve import aggregation, ledger, reductions, search
from daskdecomp.structure.presolve.ledger import REASONS, Ledger, Solution

__all__ = ["FULL", "OFF", "REASONS", "Undo", "postsolve", "presolve"]

# A cascade gains a step or more with each sweep, and each sweep reads every line.
_SWEEPS = 200
# Parallel lines are sought again only if this share of all lines has gone since the last search.
_WORTH_ANOTHER_SEARCH = 0.05
# Equations are searched again only if this share of all lines went in the last search.
_WORTH_AGGREGATING = 0.001
_STRETCH = 16384

OFF, WITHOUT_AGGREGATION, FULL = range(3)
"""Levels. A checkpoint holds the presolved iterate, so a level's result must never change."""


@dataclass(frozen=True)
class Undo:
    """The way back to a partition of n columns and p rows, of which `columns` and `rows` are left."""

    n: int
    p: int
    columns: np.ndarray
    rows: np.ndarray
    steps: np.ndarray
    saved: np.ndarray
    reasons: np.ndarray
    """How many reductions there were of each of `REASONS`."""


def presolve(part: Partition, n_coupling: int | None = None, level: int = FULL) -> tuple[Partition, Undo] | None:
    """The smaller partition, whose objective has the same value; None if nothing can be removed.

    `n_coupling` says that this is the root, whose columns and first rows the other partitions refer to.
    """
    if part.p == n_coupling or level == OFF:
        return None
    m = _ledger(part, n_coupling, level)
    tally, searched, records = m.tally[0], -np.inf, m.lines.size + part.E.nnz
    aggregating = level >= FULL
    for _ in range(_SWEEPS):
        heed("presolving")
        if sparingly(search.sweep, records)(m):
            continue
        if aggregating:
            gone = sparingly(aggregation.aggregate, records)(m, np.zeros(part.p, aggregation.RANGE))
            aggregating = gone > _WORTH_AGGREGATING * m.lines.size
            if gone:
                continue
        if tally["steps"] - searched < _WORTH_ANOTHER_SEARCH * m.lines.size:
            break
        searched = int(tally["steps"])
        for start, stop in ((part.n, m.lines.size), (0, part.n)):
            if count := np.count_nonzero(m.lines["state"][start:stop] == ledger.PLAIN):
                table = np.full(4 << int(count).bit_length(), -1, np.int32)
                sparingly(search.merge_parallel, records)(m, start, stop, table, np.zeros(m.lines.size))
    if tally["steps"] == 0:
        return None
    left = m.lines["state"] != ledger.GONE
    columns, rows = (np.flatnonzero(mask).astype(np.int32) for mask in (left[: part.n], left[part.n :]))
    steps, saved = (_as_bytes(records[: tally[name]]) for records, name in ((m.steps, "steps"), (m.saved, "saved")))
    undo = Undo(part.n, part.p, columns, rows, steps, saved, m.reasons)
    return _what_is_left(part, m, undo), undo


def postsolve(undo: Undo, value: Point, dual: Point, ray: bool = False) -> Point:
    """The point of the whole partition. `value` is x and the rows' activity, `dual` the reduced costs and y.

    They may go on with lines that were added after presolve.
    """
    out = Solution(np.zeros(undo.n + undo.p), np.zeros(undo.n + undo.p), 0.0 if ray else 1.0)
    for whole, left in ((out.value, value), (out.dual, dual)):
        whole[undo.columns], whole[undo.n :][undo.rows] = left.x[: undo.columns.size], left.y[: undo.rows.size]
    steps, saved = undo.steps.view(ledger.STEP), undo.saved.view(ledger.SAVED)
    sparingly(reductions.undo, steps.size + saved.size)(steps, saved, out)
    return Point(out.value[: undo.n].copy(), out.dual[undo.n :].copy())


def _as_bytes(records: np.ndarray) -> np.ndarray:
    """Slots hold plain arrays."""
    return records.view(np.uint8).copy()


def _ledger(part: Partition, n_coupling: int | None, level: int) -> Ledger:
    n, size, E = part.n, part.n + part.p, part.E
    state = np.zeros(size, np.uint8)
    state[:n] = np.diff(part.A.indptr) > 0 if sp.issparse(part.A) else part.A.size > 0
    if part.Q is not None:
        state[:n] |= np.diff(part.Q.indptr) > 0
    if part.T is not None:
        state[n:] = np.diff(part.T.indptr) > 0
    if n_coupling is not None:
        state[: n + n_coupling] = ledger.HELD
    for placed in part.terms:
        state[placed.columns] = ledger.PINNED
    if part.cones is not None:
        state[n + part.cones.rows] = ledger.PINNED
    lines = np.zeros(size, ledger.LINE)
    _fill(lines[:n], state=state[:n], lower=part.lower, upper=part.upper, cost=part.c)
    _fill(lines[n:], state=state[n:], lower=part.row_lower, upper=part.row_upper)
    if part.cones is not None:  # as equations, its rows keep their variables from moving either way
        lines["upper"][n + part.cones.rows] = part.row_lower[part.cones.rows]
    # An entry is saved at most twice as it goes. The rest is for substitutions, which stop when it is used up.
    entries = np.empty(E.nnz + E.nnz // 2 + aggregation.PRODUCTS, ledger.ENTRY)
    spare = 2 * E.nnz + size + (E.nnz + 2 * aggregation.PRODUCTS) * (level >= FULL)
    room = entries, np.zeros(size + 1, ledger.STEP), np.empty(2 * entries.size + spare, ledger.SAVED)
    m = Ledger(lines, *room, np.zeros(1, ledger.TALLY), np.zeros(len(REASONS), np.int64))
    m.tally["columns"], m.tally["entries"], m.tally["room"] = n, E.nnz, spare
    sparingly(ledger.link, E.nnz)(m, E.indptr, E.indices, E.data)
    return m


def _fill(lines: np.ndarray, **fields: np.ndarray) -> None:
    """A field at a time, so in stretches that stay in the cache."""

    def share(start: int, stop: int) -> None:
        for first in range(start, stop, _STRETCH):
            own = lines[span := slice(first, min(first + _STRETCH, stop))]
            own["head"], own["dirty"] = -1, ledger.LOOK
            for name, values in fields.items():
                own[name] = values[span]

    in_shares(share, 0, lines.size, 6 * lines.size)


def _what_is_left(part: Partition, m: Ledger, undo: Undo) -> Partition:
    columns, rows, (n, p) = undo.columns, undo.rows, (undo.columns.size, undo.rows.size)
    place = np.empty(part.n, np.int32)
    place[columns] = np.arange(n)

    def matrix() -> sp.csr_array:
        alive = np.flatnonzero(m.entries["value"][: m.tally[0]["entries"]])
        if undo.reasons[ledger.GIVEN]:
            alive = alive[np.argsort(m.entries["row"][alive], kind="stable")]
        starts = np.r_[0, np.cumsum(m.lines["count"][part.n :][rows])]
        E = compressed(sp.csr_array, m.entries["value"][alive], place[m.entries["column"][alive]], starts, (p, n))
        E.sort_indices()
        return E

    def vectors() -> list[np.ndarray]:
        lower, upper, cost = m.lines["lower"], m.lines["upper"], m.lines["cost"]
        return [cost[columns], lower[columns], upper[columns], lower[part.n :][rows], upper[part.n :][rows]]

    E, (c, lower, upper, row_lower, row_upper) = side_by_side((matrix, vectors), m.lines.size + part.E.nnz)

    def thinned(matrix: Any, kept: np.ndarray, shape: tuple[int, int], renumber: bool = False) -> Any:
        """Only lines without entries here have gone."""
        indices = place[matrix.indices] if renumber else matrix.indices
        return compressed(type(matrix), matrix.data, indices, np.r_[matrix.indptr[kept], matrix.nnz], shape)

    A, cones = part.A, part.cones and part.cones.within(rows)
    return replace(
        part,
        c=c,
        lower=lower,
        upper=upper,
        E=E,
        row_lower=row_lower,
        row_upper=without_cone_rows(cones, row_upper, np.inf),
        A=thinned(A, columns, (A.shape[0], n)) if sp.issparse(A) else A[:, :n],
        columns=as_positions(as_array(part.columns)[columns]),
        rows=as_positions(as_array(part.rows)[rows]),
        T=None if part.T is None else thinned(part.T, rows, (p, part.T.shape[1])),
        Q=None if part.Q is None else thinned(part.Q, columns, (n, n), renumber=True),
        terms=tuple(placed._replace(columns=place[placed.columns]) for placed in part.terms),
        constant=part.constant + float(m.tally[0]["constant"]),
        cones=cones,
    )
