"""Finding columns that an equation gives: rows keep them within their bounds, so they can be substituted.

Each takes a row, a column and its barrier out of the model. In a network that merges the two ends of an arc.
"""

from typing import Any

import numpy as np

from daskdecomp.jit import exact_inline_kernel, exact_kernel
from daskdecomp.structure.presolve import ledger as book
from daskdecomp.structure.presolve.ledger import Ledger, ends, finite
from daskdecomp.structure.presolve.reductions import CANCELLED, LARGEST_SLIP, ROUNDING, eliminate, find

# The pivot is at least this share of its row's largest entry. No sum may cancel to less than the second, except to 0.
_PIVOT, _LEAST_LEFT = 0.01, 1e-4
# No substitution makes more products than this.
PRODUCTS = 256
# A longer row that has just grown waits for the next search. Else one row would take in a whole chain, link by link.
_SHORT = 8

RANGE = book.record("least most least_size most_size largest", "open_below open_above", "known")
"""A row's activity: the finite part of each end and its size, the largest entry, and how many terms are infinite."""


@exact_kernel
def aggregate(m: Ledger, ranges: Any) -> int:
    """Look at each equation that has changed since the last search. Returns how many went. `ranges` are zeros."""
    tally, count = m.tally[0], 0
    for i in range(np.int64(tally.columns), m.lines.size):
        row = m.lines[i]
        if row.tried or row.state != book.PLAIN or row.lower != row.upper or (row.dirty and row.count > _SHORT):
            continue
        if tally.entries + PRODUCTS > m.entries.size or tally.saved + PRODUCTS + 2 > tally.room:
            break
        row.tried = 1
        pivot = _pivot(m, i, ranges) if 2 <= row.count <= PRODUCTS else -1
        if pivot >= 0:
            first = np.int64(tally.saved)
            eliminate(m, i, np.int64(m.entries[pivot].column), m.entries[pivot].value)
            for k in range(first, first + np.int64(m.steps[tally.steps - 1].b)):
                ranges[m.saved[k].line - tally.columns].known = 0
            count += 1
    return count


@exact_inline_kernel
def _pivot(m: Ledger, i: int, ranges: Any) -> Any:
    """The entry of the shortest column that row i gives without the model gaining entries, or -1."""
    row, best = m.lines[i], np.int64(-1)
    shortest, least, e = PRODUCTS // (row.count - 1) + 2, _PIVOT * _range(m, i, ranges).largest, np.int64(row.head)
    while e >= 0:
        entry, column = m.entries[e], m.lines[m.entries[e].column]
        j, fit = np.int64(entry.column), column.state == book.PLAIN and column.count < shortest
        if fit and abs(entry.value) >= least and _is_free(m, j, ranges) and _stays_sparse(m, i, j, entry.value):
            best, shortest = e, np.int64(column.count)
        e = np.int64(entry.right)
    return best


@exact_kernel
def _range(m: Ledger, i: int, ranges: Any) -> Any:
    """Finding it also unlinks the row's entries that are gone."""
    found, row = ranges[i - m.tally[0].columns], m.lines[i]
    if found.known:
        return found
    least = most = least_size = most_size = largest = 0.0
    open_below, open_above, previous, e = 0, 0, np.int64(-1), np.int64(row.head)
    while e >= 0:
        entry, column = m.entries[e], m.lines[m.entries[e].column]
        if entry.value != 0:
            low, high = ends(entry.value, column.lower, column.upper)
            open_below, open_above = open_below + (low == -np.inf), open_above + (high == np.inf)
            least, most = least + (low if low > -np.inf else 0.0), most + (high if high < np.inf else 0.0)
            least_size, most_size = least_size + finite(low), most_size + finite(high)
            largest, previous = max(largest, abs(entry.value)), e
        elif previous < 0:
            row.head = entry.right
        else:
            m.entries[previous].right = entry.right
        e = np.int64(entry.right)
    found.least, found.most, found.least_size, found.most_size = least, most, least_size, most_size
    found.largest, found.open_below, found.open_above, found.known = largest, open_below, open_above, 1
    return found


@exact_inline_kernel
def _is_free(m: Ledger, j: int, ranges: Any) -> bool:
    """Whether each of the column's bounds follows from one of its rows."""
    column = m.lines[j]
    above_lower, below_upper, e = column.lower == -np.inf, column.upper == np.inf, column.head
    while e >= 0 and not (above_lower and below_upper):
        entry, row = m.entries[e], m.lines[m.entries[e].row]
        e = entry.down
        if entry.value == 0 or row.state != book.PLAIN or (row.dirty and row.count > PRODUCTS):
            continue
        span, (low, high) = _range(m, np.int64(entry.row), ranges), ends(entry.value, column.lower, column.upper)
        if abs(entry.value) >= _PIVOT * span.largest:
            most, least = span.most - (high if high < np.inf else 0.0), span.least - (low if low > -np.inf else 0.0)
            raised = span.open_above == (high == np.inf) and row.lower - most >= low + _doubt(span.most_size)
            capped = span.open_below == (low == -np.inf) and row.upper - least <= high - _doubt(span.least_size)
            above_lower = above_lower or (raised if entry.value > 0 else capped)
            below_upper = below_upper or (capped if entry.value > 0 else raised)
    return above_lower and below_upper


@exact_inline_kernel
def _doubt(size: float) -> float:
    """What a sum may have lost beside a far bound, beyond what the stopping test would overlook."""
    return max(ROUNDING * size - LARGEST_SLIP, 0.0)


@exact_inline_kernel
def _stays_sparse(m: Ledger, i: int, j: int, a: float) -> bool:
    """Whether the substitution adds no more entries than it removes, and no sum leaves mostly rounding."""
    room, e = np.int64(m.lines[i].count) + m.lines[j].count - 1, m.lines[j].head
    while e >= 0 and room >= 0:
        entry = m.entries[e]
        e, q = entry.down, m.lines[i].head if entry.value != 0 and entry.row != i else -1
        while q >= 0 and room >= 0:
            source = m.entries[q]
            q, moved = source.right, -entry.value / a * source.value
            if source.value != 0 and source.column != j:
                twin = find(m, np.int64(entry.row), np.int64(source.column))
                room -= twin < 0
                if twin >= 0 and CANCELLED < abs(m.entries[twin].value / moved + 1) < _LEAST_LEFT:
                    return False
    return room >= 0
