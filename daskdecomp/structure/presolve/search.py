"""Finding where a reduction applies."""

import numpy as np

from daskdecomp.jit import exact_inline_kernel, exact_kernel
from daskdecomp.structure.presolve import ledger as book
from daskdecomp.structure.presolve.ledger import Ledger, across, ends, finite
from daskdecomp.structure.presolve.reductions import ROUNDING, absorb, drop, fix, fold, force, release, slip, substitute

# A variable is solved for only if its entry is at least this share of the others in the row: errors grow by the ratio.
_PIVOT = 1e-3
# Entries of parallel lines agree to this share, which leaves room for a few roundings.
_PARALLEL = 1e-14


@exact_kernel
def sweep(m: Ledger) -> int:
    """Look at each dirty line once, rows first. Returns how many that were."""
    n, count = m.tally[0].columns, 0
    for turn in range(m.lines.size):
        index = turn + n if turn + n < m.lines.size else turn + n - m.lines.size
        line = m.lines[index]
        if line.dirty == 0 or line.state >= book.PINNED:
            continue
        e = np.int64(line.head) if line.dirty == book.SPREAD or (index < n and line.count == 1) else -1
        while e >= 0:
            entry = m.entries[e]
            other, e = across(entry, index < n)
            if entry.value != 0:
                m.lines[other].dirty |= book.LOOK
        line.dirty, line.tried, count = 0, 0, count + 1
        if index < n:
            _look_at_column(m, index)
        else:
            _look_at_row(m, index)
    return count


@exact_inline_kernel
def _look_at_column(m: Ledger, j: int) -> None:
    column = m.lines[j]
    if column.lower == column.upper:
        fix(m, j, column.lower, np.int64(book.FIXED))
        return
    may_fall, may_rise = (
        column.state == book.PLAIN and column.cost >= 0,
        column.state == book.PLAIN and column.cost <= 0,
    )
    e, visible = column.head, True
    while e >= 0 and (may_fall or may_rise):
        entry, row = m.entries[e], m.lines[m.entries[e].row]
        if entry.value != 0:
            least, most = ends(entry.value, row.lower, row.upper)
            may_fall, may_rise = may_fall and least == -np.inf, may_rise and most == np.inf
            visible = visible and row.state == book.PLAIN
        e = entry.down
    if may_fall and column.lower > -np.inf:
        fix(m, j, column.lower, np.int64(book.DUAL_FIXED))
    elif may_rise and column.upper < np.inf:
        fix(m, j, column.upper, np.int64(book.DUAL_FIXED))
    elif (may_fall or may_rise) and column.cost == 0 and visible:
        release(m, j, 1.0 if may_rise else -1.0)


@exact_inline_kernel
def _look_at_row(m: Ledger, i: int) -> None:
    row = m.lines[i]
    least = most = least_size = most_size = largest = 0.0
    narrowest, open_below, open_above, first, second, singles = np.inf, 0, 0, -1, -1, 0
    e = row.head
    while e >= 0:
        entry, column = m.entries[e], m.lines[m.entries[e].column]
        if entry.value != 0:
            low, high = ends(entry.value, column.lower, column.upper)
            open_below, open_above = open_below + (low == -np.inf), open_above + (high == np.inf)
            least, most = least + (low if low > -np.inf else 0.0), most + (high if high < np.inf else 0.0)
            inherited = abs(entry.value) * column.size
            least_size, most_size = least_size + finite(low) + inherited, most_size + finite(high) + inherited
            largest = max(largest, abs(entry.value))
            narrowest = min(narrowest, high - low if column.state != book.PINNED else 0.0)
            singles += column.count == 1 and column.state == book.PLAIN
            first, second = e, first
        e = entry.right
    if row.state == book.HELD:  # its activity has terms that are out of sight
        open_below, open_above = open_below + 2, open_above + 2
    elif row.count == 1 and narrowest > 0:
        fold(m, i, np.int64(m.entries[first].column), m.entries[first].value, np.int64(book.SINGLETON_ROW))
        return
    least_size, most_size = least_size + row.size, most_size + row.size
    holds_below = row.lower == -np.inf or (open_below == 0 and least >= row.lower - slip(least_size) * (row.count == 0))
    holds_above = row.upper == np.inf or (open_above == 0 and most <= row.upper + slip(most_size) * (row.count == 0))
    if holds_below and holds_above and row.state == book.PLAIN:
        drop(m, i)
    elif open_below == 0 and _just_meets(row.upper - least, least_size, narrowest):
        force(m, i, -1.0)
    elif open_above == 0 and _just_meets(most - row.lower, most_size, narrowest):
        force(m, i, 1.0)
    elif row.count == 2 and row.lower == row.upper and row.state == book.PLAIN:
        _solve_doubleton(m, i, np.int64(first), np.int64(second))
    else:
        if row.lower < row.upper and holds_below and row.lower > -np.inf:
            row.lower, row.dirty = -np.inf, book.SPREAD
        if row.lower < row.upper and holds_above and row.upper < np.inf:
            row.upper, row.dirty = np.inf, book.SPREAD
        if singles:
            _absorb_singletons(m, i, (least, most), (np.int64(open_below), np.int64(open_above)), largest)


@exact_inline_kernel
def _just_meets(room: float, size: float, narrowest: float) -> bool:
    """A column whose whole range hides in the row's rounding is not forced by it."""
    return -slip(size) <= room <= ROUNDING * size and narrowest > 1e6 * ROUNDING * size


@exact_kernel
def _solve_doubleton(m: Ledger, i: int, first: int, second: int) -> None:
    """The shorter column goes, if it may."""
    if m.lines[m.entries[first].column].count > m.lines[m.entries[second].column].count:
        first, second = second, first
    for _ in range(2):
        gone, kept = m.entries[first], m.entries[second]
        if (
            m.lines[gone.column].state == book.PLAIN
            and m.lines[kept.column].state != book.PINNED
            and abs(gone.value) >= _PIVOT * abs(kept.value)
        ):
            substitute(m, i, np.int64(gone.column), np.int64(kept.column), gone.value, kept.value)
            return
        first, second = second, first


@exact_kernel
def _absorb_singletons(m: Ledger, i: int, activity: tuple, unbounded: tuple, largest: float) -> None:
    """Columns without a cost become the row's slack. One with a cost goes if the row alone decides its value."""
    row, e, changed = m.lines[i], m.lines[i].head, False
    while e >= 0:
        entry, column = m.entries[e], m.lines[m.entries[e].column]
        a, j, e = entry.value, np.int64(entry.column), entry.right
        if a == 0 or column.count != 1 or column.state != book.PLAIN:
            continue
        low, high = ends(a, column.lower, column.upper)
        if column.cost == 0:
            if row.state == book.PLAIN or row.lower - high > -np.inf or row.upper - low < np.inf:
                absorb(m, j, i, a, 0.0, np.int64(book.SINGLETON_COLUMN))
                changed = True
            continue
        price = column.cost / a
        tight = row.lower if price > 0 else row.upper
        if changed or row.state != book.PLAIN or abs(tight) == np.inf or abs(a) < _PIVOT * largest:
            continue
        # With the row tight, the other columns keep a x within these.
        at_least = tight - (activity[1] - high if high < np.inf else activity[1])
        at_most = tight - (activity[0] - low if low > -np.inf else activity[0])
        above_low = low == -np.inf or (unbounded[1] == (high == np.inf) and at_least >= low)
        below_high = high == np.inf or (unbounded[0] == (low == -np.inf) and at_most <= high)
        if above_low and below_high:
            row.lower = row.upper = tight
            absorb(m, j, i, a, price, np.int64(book.SINGLETON_COLUMN))
            drop(m, i)
            return


@exact_kernel
def merge_parallel(m: Ledger, start: int, stop: int, table: np.ndarray, work: np.ndarray) -> None:
    """Merge parallel lines among the rows, or among the columns. `table` is an empty hash table, `work` zeros."""
    is_column, mask = start < m.tally[0].columns, (table.size >> 1) - 1
    for index in range(start, stop):
        line = m.lines[index]
        if line.state != book.PLAIN or line.count < 1 + (not is_column):
            continue
        key, lead = _signature(m, index, is_column)
        place, check = (key >> 20) & mask, np.int32(key >> 33)
        while table[2 * place] >= 0 and table[2 * place + 1] != check:
            place = (place + 1) & mask
        twin = np.int64(table[2 * place])
        ratio = _ratio(m, index, twin, lead, work) if twin >= 0 and m.lines[twin].state == book.PLAIN else 0.0
        if ratio != 0 and is_column:
            _merge_columns(m, index, twin, ratio)
        elif ratio != 0:
            fold(m, index, twin, ratio, np.int64(book.PARALLEL_ROW))
        if line.state == book.PLAIN:
            table[2 * place], table[2 * place + 1] = index, check


@exact_inline_kernel
def _signature(m: Ledger, index: int, is_column: bool) -> tuple:
    """A hash that parallel lines share, and the entry in the first line that crosses this one."""
    e, first, lead, key = np.int64(m.lines[index].head), m.lines.size, np.int64(0), 0
    while e >= 0:
        other, following = across(m.entries[e], is_column)
        if m.entries[e].value != 0 and other < first:
            first, lead = other, e
        e = following
    e, scale = np.int64(m.lines[index].head), 1 / m.entries[lead].value
    while e >= 0:
        value = m.entries[e].value
        other, e = across(m.entries[e], is_column)
        if value != 0:
            mixed = ((other << 32) + np.float32(value * scale).view(np.int32)) * 0x2545F4914F6CDD1D
            key += (mixed ^ (mixed >> 29)) * 0x3C6EF372FE94F82B
    return key, lead


@exact_kernel
def _ratio(m: Ledger, index: int, twin: int, lead: int, work: np.ndarray) -> float:
    """The first line over the second, if they are parallel and of like size; else 0."""
    is_column, ratio = index < m.tally[0].columns, 0.0
    for turn in range(3 if m.lines[index].count == m.lines[twin].count else 0):
        if turn == 1:
            ratio = m.entries[lead].value / work[across(m.entries[lead], is_column)[0]]
            ratio = ratio if _PIVOT <= abs(ratio) <= 1 / _PIVOT else 0.0
        e = np.int64(m.lines[index if turn == 1 else twin].head)
        while e >= 0:
            value = m.entries[e].value
            other, e = across(m.entries[e], is_column)
            if value != 0 and turn != 1:
                work[other] = value if turn == 0 else 0.0
            elif value != 0 and abs(value - ratio * work[other]) > _PARALLEL * abs(value):
                ratio = 0.0
    return ratio


@exact_inline_kernel
def _merge_columns(m: Ledger, j: int, k: int, ratio: float) -> None:
    """Columns of like cost become one. Else one goes to a bound, if the other can always make up for that."""
    excess = m.lines[j].cost - ratio * m.lines[k].cost
    if abs(excess) <= _PARALLEL * abs(m.lines[j].cost):
        absorb(m, j, k, -ratio, 0.0, np.int64(book.PARALLEL_COLUMN))
        return
    for _ in range(2):
        bound = m.lines[j].lower if excess > 0 else m.lines[j].upper
        if abs(bound) < np.inf and abs(m.lines[k].upper if excess * ratio > 0 else m.lines[k].lower) == np.inf:
            fix(m, j, bound, np.int64(book.PARALLEL_COLUMN))
            return
        j, k, excess, ratio = k, j, -excess / ratio, 1 / ratio
