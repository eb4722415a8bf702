"""Each reduction, and beside it the routine that undoes it (Andersen and Andersen, 1995).

Undoing needs no basis: the sign of a dual says which bound carries it, so an interior point maps back with the gap
that it had. A reduction that would show the model infeasible or unbounded is not made. The method then finds the ray.
"""

from typing import Any

import numpy as np

from daskdecomp.jit import exact_inline_kernel, exact_kernel
from daskdecomp.structure.presolve import ledger as book
from daskdecomp.structure.presolve.ledger import Ledger, Solution, across, ends, finite, in_units, push, remove, save

# The share of a sum's terms that is rounding error.
ROUNDING = 1e-15
# Bounds that cross by this share of their size come from data with few digits, and are taken to meet. The stopping
# test still sees the difference, so it may not exceed `LARGEST_SLIP`, unless rounding does.
_SLIP, LARGEST_SLIP = 1e-11, 1e-9
# An entry of which cancellation leaves less than this share is zero.
CANCELLED = 1e-14


@exact_inline_kernel
def slip(size: float) -> float:
    return min(_SLIP * size, LARGEST_SLIP) + 4 * ROUNDING * size


@exact_kernel
def fix(m: Ledger, j: int, value: float, reason: int) -> None:
    """Move a column's entries to its rows' bounds."""
    column, step = m.lines[j], push(m, book.FIX, j, j, reason)
    step.a, step.cost = value, column.cost if column.state == book.PLAIN else 0.0
    column.lower = column.upper = value
    m.tally[0].constant += step.cost * value
    remove(m, j, np.bool_(True))
    for k in range(step.first, m.tally[0].saved):
        row, entry = m.lines[m.saved[k].line], m.saved[k].value
        row.lower, row.upper = row.lower - entry * value, row.upper - entry * value
        row.size += abs(entry) * max(abs(value), column.size)


@exact_inline_kernel
def unfix(step: Any, saved: Any, out: Solution) -> None:
    out.value[step.line] = value = step.a * out.unit
    out.dual[step.line] += step.cost * out.unit
    for entry in saved:
        out.value[entry.line] += entry.value * value
        out.dual[step.line] -= entry.value * out.dual[entry.line]


@exact_kernel
def drop(m: Ledger, i: int) -> None:
    """Remove a row that no point within the bounds can violate."""
    push(m, book.DROP, i, i, book.REDUNDANT)
    remove(m, i, np.bool_(True))


@exact_inline_kernel
def undrop(step: Any, saved: Any, out: Solution) -> None:
    for entry in saved:
        out.value[step.line] += entry.value * out.value[entry.line]


@exact_kernel
def _tighten(m: Ledger, k: int, lower: float, upper: float, size: float) -> bool:
    """Intersect line k's bounds with others, unless they cross. The next step notes which sides these gave."""
    line, step = m.lines[k], m.steps[m.tally[0].steps]
    low, high = max(lower, line.lower), min(upper, line.upper)
    if low - high > slip(max(size, line.size) + finite(low)) or low == np.inf or high == -np.inf:
        return False
    step.gave_lower, step.gave_upper = lower > line.lower, upper < line.upper
    if high - low <= ROUNDING * finite(low):
        low = high = min(max(low, line.lower), line.upper)
    if step.gave_lower or step.gave_upper:
        line.lower, line.upper, line.size, line.dirty = low, high, max(size, line.size), book.SPREAD
    return True


@exact_inline_kernel
def _taken_back(step: Any, out: Solution) -> float:
    """The part of the other line's dual that belongs to a bound which this step gave it."""
    dual = out.dual[step.other]
    dual = dual if (step.gave_lower if dual > 0 else step.gave_upper) else 0.0
    out.dual[step.other] -= dual
    return dual


@exact_kernel
def fold(m: Ledger, i: int, k: int, ratio: float, reason: int) -> None:
    """Row i is `ratio` times line k, its only column or a parallel row, so it is a pair of bounds on that."""
    row = m.lines[i]
    lower, upper = (row.lower / ratio, row.upper / ratio) if ratio > 0 else (row.upper / ratio, row.lower / ratio)
    if _tighten(m, k, lower, upper, row.size / abs(ratio)):
        push(m, book.FOLD, i, k, reason).a = ratio
        remove(m, i, np.bool_(False))


@exact_inline_kernel
def unfold(step: Any, out: Solution) -> None:
    out.value[step.line] = step.a * out.value[step.other]
    out.dual[step.line] = _taken_back(step, out) / step.a


@exact_kernel
def force(m: Ledger, i: int, side: float) -> None:
    """The row holds only with its activity at its largest (`side` 1) or least (-1), which fixes its columns."""
    step = push(m, book.FORCE, i, i, book.FORCING)
    step.a = side
    remove(m, i, np.bool_(True))
    for k in range(step.first, m.tally[0].saved):
        j = np.int64(m.saved[k].line)
        fix(m, j, m.lines[j].upper if side * m.saved[k].value > 0 else m.lines[j].lower, np.int64(book.FIXED))


@exact_inline_kernel
def unforce(step: Any, saved: Any, out: Solution) -> None:
    """The least dual that gives each column's reduced cost the sign of the bound that it is at."""
    undrop(step, saved, out)
    dual = 0.0
    for entry in saved:
        dual = max(dual, step.a * out.dual[entry.line] / entry.value)
    out.dual[step.line] = step.a * dual
    for entry in saved:
        out.dual[entry.line] -= entry.value * step.a * dual


@exact_kernel
def absorb(m: Ledger, j: int, k: int, a: float, price: float, reason: int) -> None:
    """Column j counts only in the sum of line k and a x, so it widens that line's bounds.

    Line k is j's only row, or a parallel column. If j has a cost, k is an equation, and `price` times that equation
    is taken from the objective.
    """
    column, line, step = m.lines[j], m.lines[k], push(m, book.ABSORB, j, k, reason)
    step.a, step.cost, step.lower, step.upper = a, price, column.lower, column.upper
    step.other_lower, step.other_upper = line.lower, line.upper
    remove(m, j, np.bool_(False))
    if price != 0:
        m.tally[0].constant += price * line.lower
        e = line.head
        while e >= 0:
            entry = m.entries[e]
            if entry.value != 0:
                _add_cost(m.lines[entry.column], -price * entry.value)
            e = entry.right
    least, most = ends(a, column.lower, column.upper)
    line.lower, line.upper, line.dirty = line.lower - most, line.upper - least, book.SPREAD
    line.size += abs(a) * column.size + min(finite(least), finite(most))


@exact_inline_kernel
def unabsorb(step: Any, out: Solution) -> None:
    """Of the values that keep both lines within their bounds, x takes that nearest to 0."""
    rest, unit = out.value[step.other], out.unit
    least, most = ends(1 / step.a, in_units(step.other_lower, unit) - rest, in_units(step.other_upper, unit) - rest)
    x = min(max(min(max(0.0, least), most), in_units(step.lower, unit)), in_units(step.upper, unit))
    out.value[step.line], out.value[step.other] = x, rest + step.a * x
    out.dual[step.line] = -step.a * out.dual[step.other]
    out.dual[step.other] += step.cost * unit


@exact_inline_kernel
def _add_cost(column: Any, change: float) -> None:
    column.cost = 0.0 if abs(column.cost + change) <= CANCELLED * abs(change) else column.cost + change
    column.dirty |= book.LOOK


@exact_kernel
def substitute(m: Ledger, i: int, j: int, k: int, a: float, b: float) -> None:
    """Row i is a x_j + b x_k = r, so x_j is replaced by (r - b x_k) / a wherever it occurs."""
    row, column, kept = m.lines[i], m.lines[j], m.lines[k]
    least, most = ends(a, column.lower, column.upper)
    lower, upper = ends(1 / b, row.lower - most, row.lower - least)
    size = (row.size + abs(row.lower) + abs(a) * column.size) / abs(b)
    if m.tally[0].saved + column.count > m.tally[0].room or not _tighten(m, k, lower, upper, size):
        return
    step, ratio, start = push(m, book.SUBSTITUTE, j, k, book.DOUBLETON), -b / a, row.lower / a
    step.a, step.b, step.cost, step.lower = a, b, column.cost, row.lower
    save(m, i, a)
    remove(m, i, np.bool_(False))
    m.tally[0].constant += column.cost * start
    _add_cost(kept, ratio * column.cost)
    e = column.head
    while e >= 0:
        entry, own = m.entries[e], e
        e = entry.down
        if entry.value == 0:
            continue
        save(m, entry.row, entry.value)
        other, moved = m.lines[entry.row], ratio * entry.value
        other.lower, other.upper = other.lower - entry.value * start, other.upper - entry.value * start
        other.size += abs(entry.value / a) * (row.size + abs(row.lower))
        other.dirty |= book.LOOK
        twin = find(m, np.int64(entry.row), k)
        if twin < 0:
            entry.value, entry.column, entry.down, kept.head = moved, k, kept.head, own
            kept.count += 1
            continue
        total = m.entries[twin].value + moved
        lost = abs(total) <= CANCELLED * abs(moved)
        entry.value, m.entries[twin].value = 0.0, 0.0 if lost else total
        other.count, kept.count = other.count - 1 - lost, kept.count - lost
    column.head, column.count, column.state = -1, 0, book.GONE


@exact_inline_kernel
def find(m: Ledger, i: int, j: int) -> Any:
    """The entry in row i and column j, or -1."""
    by_column = m.lines[j].count < m.lines[i].count
    e = np.int64(m.lines[j if by_column else i].head)
    while e >= 0 and not (m.entries[e].value != 0 and m.entries[e].row == i and m.entries[e].column == j):
        e = across(m.entries[e], by_column)[1]
    return e


@exact_inline_kernel
def unsubstitute(step: Any, saved: Any, out: Solution) -> None:
    i, right = saved[0].line, step.lower * out.unit
    out.value[step.line], out.value[i] = (right - step.b * out.value[step.other]) / step.a, right
    out.dual[step.line] = -step.a / step.b * _taken_back(step, out)
    left = step.cost * out.unit - out.dual[step.line]
    for entry in saved[1:]:
        out.value[entry.line] += entry.value * right / step.a
        left -= entry.value * out.dual[entry.line]
    out.dual[i] = left / step.a


@exact_kernel
def eliminate(m: Ledger, i: int, j: int, a: float) -> None:
    """The equation i gives x_j, whose entry is `a` and whose bounds do not matter. Both go.

    Saved are the multiples of i that each of j's other rows gains, and then from `step.b` on the other entries of i.
    """
    row, column, tally = m.lines[i], m.lines[j], m.tally[0]
    step, e = push(m, book.ELIMINATE, j, i, book.GIVEN), column.head
    step.a, step.cost, step.lower = a, column.cost / a, row.lower
    tally.constant += step.cost * row.lower
    while e >= 0:
        entry, other = m.entries[e], m.lines[m.entries[e].row]
        e, factor = entry.down, -entry.value / a
        if entry.value != 0 and entry.row != i:
            save(m, entry.row, factor)
            other.lower, other.upper = other.lower + factor * row.lower, other.upper + factor * row.lower
            other.size += abs(factor) * (row.size + abs(row.lower))
    step.b, last = tally.saved - step.first, tally.saved
    remove(m, j, np.bool_(False))
    e = np.int64(row.head)
    while e >= 0:
        spare, value, k = e, m.entries[e].value, np.int64(m.entries[e].column)
        e = np.int64(m.entries[e].right)
        if value != 0:
            save(m, k, value)
            _add_cost(m.lines[k], -step.cost * value)
            m.entries[spare].value, m.lines[k].count = 0.0, m.lines[k].count - 1
            for q in range(step.first, last):
                spare = _add_entry(m, np.int64(m.saved[q].line), k, m.saved[q].value * value, spare)
    row.head, row.count, row.state = -1, 0, book.GONE


@exact_inline_kernel
def _add_entry(m: Ledger, i: int, j: int, value: float, spare: Any) -> Any:
    """`spare` is an unused entry in the column's list, or -1. It is returned if it is still unused."""
    row, column, twin = m.lines[i], m.lines[j], find(m, i, j)
    if twin >= 0:
        total = m.entries[twin].value + value
        lost = abs(total) <= CANCELLED * abs(value)
        m.entries[twin].value, row.count, column.count = 0.0 if lost else total, row.count - lost, column.count - lost
        return spare
    if spare < 0:
        spare = np.int64(m.tally[0].entries)
        m.entries[spare].down, column.head, m.tally[0].entries = column.head, spare, spare + 1
    entry = m.entries[spare]
    entry.value, entry.column, entry.row, entry.right = value, j, i, row.head
    row.head, row.count, column.count = spare, row.count + 1, column.count + 1
    return np.int64(-1)


@exact_inline_kernel
def uneliminate(step: Any, saved: Any, out: Solution) -> None:
    out.value[step.other] = rest = step.lower * out.unit
    out.dual[step.other] = step.cost * out.unit
    for entry in saved[: int(step.b)]:
        out.value[entry.line] -= entry.value * rest
        out.dual[step.other] += entry.value * out.dual[entry.line]
    for entry in saved[int(step.b) :]:
        rest -= entry.value * out.value[entry.line]
    out.value[step.line] = rest / step.a


@exact_kernel
def release(m: Ledger, j: int, direction: float) -> None:
    """The column costs nothing and eases all of its rows by going on for ever one way, so those rows are free."""
    column, step = m.lines[j], push(m, book.RELEASE, j, j, book.DUAL_FIXED)
    step.a, step.lower, step.upper = direction, column.lower, column.upper
    e = column.head
    while e >= 0:
        entry, row = m.entries[e], m.lines[m.entries[e].row]
        if entry.value != 0:
            save(m, entry.row, entry.value)
            save(m, entry.row, row.lower if direction * entry.value > 0 else row.upper)
            row.lower, row.upper = -np.inf, np.inf
        e = entry.down
    remove(m, j, np.bool_(False))


@exact_inline_kernel
def unrelease(step: Any, saved: Any, out: Solution) -> None:
    """Go just far enough. `saved` alternates between an entry and its row's bound."""
    far = step.a * min(max(0.0, in_units(step.lower, out.unit)), in_units(step.upper, out.unit))
    for k in range(0, saved.size, 2):
        far = max(far, step.a * (in_units(saved[k + 1].value, out.unit) - out.value[saved[k].line]) / saved[k].value)
    out.value[step.line] = step.a * far
    for k in range(0, saved.size, 2):
        out.value[saved[k].line] += saved[k].value * step.a * far


@exact_kernel
def undo(steps: Any, saved: Any, out: Solution) -> None:
    """`out` comes with the lines that are left, and zeros elsewhere."""
    end = saved.size
    for index in range(steps.size - 1, -1, -1):
        step = steps[index]
        own, end = saved[step.first : end], step.first
        if step.kind == book.FOLD:
            unfold(step, out)
        elif step.kind == book.FIX:
            unfix(step, own, out)
        elif step.kind == book.DROP:
            undrop(step, own, out)
        elif step.kind == book.FORCE:
            unforce(step, own, out)
        elif step.kind == book.ABSORB:
            unabsorb(step, out)
        elif step.kind == book.SUBSTITUTE:
            unsubstitute(step, own, out)
        elif step.kind == book.ELIMINATE:
            uneliminate(step, own, out)
        else:
            unrelease(step, own, out)
