"""The model that presolve works on, and the stack of steps that postsolve undoes.

A line is a column or a row; columns come first. Both have bounds, a value (x, or the row's activity) and a dual
(the reduced cost, or the row's), which is positive at the lower bound. So one step often serves both.

The kernels of presolve run as plain Python on a tiny model (`runtime/interpreting.py`), so they are exact, use no
pointers, and call each other by their bare names.
"""

from typing import Any, NamedTuple

import numpy as np

from daskdecomp.jit import exact_inline_kernel, exact_kernel

# What may be done to a line. A held one has entries that presolve does not see (in Q, A or T), so it stays in the
# model. A pinned column has a term, so even its bounds stay. A pinned row is an entry of a cone.
PLAIN, HELD, PINNED, GONE = range(4)
# A dirty line is looked at again. If its bounds have changed, so are the lines that cross it.
LOOK, SPREAD = 1, 3
FIX, DROP, FOLD, FORCE, ABSORB, SUBSTITUTE, RELEASE, ELIMINATE = range(8)
# Why a line went, for `inspect`.
REASONS = (
    "singleton rows",
    "empty or redundant rows",
    "forcing rows",
    "parallel rows",
    "doubleton equations",
    "fixed columns",
    "columns that their cost fixes",
    "column singletons",
    "parallel columns",
    "columns that an equation gives",
)
SINGLETON_ROW, REDUNDANT, FORCING, PARALLEL_ROW, DOUBLETON = range(5)
FIXED, DUAL_FIXED, SINGLETON_COLUMN, PARALLEL_COLUMN, GIVEN = range(5, 10)


def record(floats: str, integers: str, flags: str = "") -> np.dtype:
    kinds = zip((floats, integers, flags), ("f8", "i4", "u1"), strict=True)
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


# `size` is the magnitude of the numbers that went into the bounds, which says how much of them is rounding.
# An equation that was `tried` gave no column, and has not changed since.
LINE = record("lower upper cost size", "head count", "state dirty tried")
# Each entry is in the linked lists of its column and of its row. One that is gone has the value 0.
ENTRY = record("value", "column row down right")
STEP = record("a b cost lower upper other_lower other_upper", "line other first", "kind gave_lower gave_upper")
SAVED = np.dtype([("value", "f8"), ("line", "i4")])
# Substitutions stop when they would take `saved` beyond `room`.
TALLY = record("constant", "columns entries steps saved room")


class Ledger(NamedTuple):
    lines: Any
    entries: Any
    steps: Any
    saved: Any
    """The entries of removed lines. A step's run from its `first` to the next step's."""
    tally: Any
    reasons: np.ndarray


class Solution(NamedTuple):
    """For each line. With `unit` 0 it is a ray, for which all costs and finite bounds count as 0."""

    value: np.ndarray
    dual: np.ndarray
    unit: float


@exact_kernel
def link(m: Ledger, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray) -> None:
    """Fill the entries from a CSR matrix. Each list runs in ascending order."""
    n = m.tally[0].columns
    for i in range(indptr.size - 2, -1, -1):
        row = m.lines[n + i]
        row.count = indptr[i + 1] - indptr[i]
        for k in range(indptr[i + 1] - 1, indptr[i] - 1, -1):
            entry, column = m.entries[k], m.lines[indices[k]]
            entry.value, entry.column, entry.row = data[k], indices[k], n + i
            entry.down, entry.right = column.head, row.head
            column.head = row.head = k
            column.count += 1


@exact_inline_kernel
def across(entry: Any, is_column: bool) -> tuple[Any, Any]:
    """The line that crosses here, and the next entry along."""
    return (np.int64(entry.row), np.int64(entry.down)) if is_column else (np.int64(entry.column), np.int64(entry.right))


@exact_inline_kernel
def push(m: Ledger, kind: int, line: int, other: int, reason: int) -> Any:
    tally = m.tally[0]
    step = m.steps[tally.steps]
    step.kind, step.line, step.other, step.first = kind, line, other, tally.saved
    tally.steps += 1
    m.reasons[reason] += 1
    return step


@exact_inline_kernel
def save(m: Ledger, line: int, value: float) -> None:
    tally = m.tally[0]
    m.saved[tally.saved].line, m.saved[tally.saved].value = line, value
    tally.saved += 1


@exact_kernel
def remove(m: Ledger, index: int, saving: bool) -> None:
    """Take a line's entries out, and have the lines that cross it looked at again."""
    line, is_column = m.lines[index], index < m.tally[0].columns
    e = np.int64(line.head)
    while e >= 0:
        entry = m.entries[e]
        other, e = across(entry, is_column)
        if entry.value != 0:
            if saving:
                save(m, other, entry.value)
            entry.value = 0.0
            m.lines[other].count -= 1
            m.lines[other].dirty |= LOOK
    line.head, line.count = -1, 0
    line.state = GONE if line.state == PLAIN else PINNED


@exact_inline_kernel
def ends(factor: float, lower: float, upper: float) -> tuple[float, float]:
    """The interval times a factor."""
    return (factor * lower, factor * upper) if factor > 0 else (factor * upper, factor * lower)


@exact_inline_kernel
def finite(value: float) -> float:
    """The magnitude of a bound, or 0 if there is none."""
    return abs(value) if abs(value) < np.inf else 0.0


@exact_inline_kernel
def in_units(value: float, unit: float) -> float:
    return value * unit if abs(value) < np.inf else value
