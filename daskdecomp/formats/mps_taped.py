"""MPS files larger than memory: the bulk parser, with its findings in scratch files, and sorted there into rows."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.formats.bounds import row_sides
from daskdecomp.formats.bulk import Unusual, require
from daskdecomp.formats.excerpts import Trouble
from daskdecomp.formats.mps_bulk import FREE, BulkParser, BulkRecords
from daskdecomp.formats.taped_columns import ByColumn, Listed, Page, TapedBounds, write_columns
from daskdecomp.formats.taped_names import PAGE, TapedNames
from daskdecomp.formats.text import Refusal, check_count
from daskdecomp.model.taped import ENTRY, TapedModel
from daskdecomp.runtime import tapes
from daskdecomp.runtime.tapes import Buckets, Space, runs, spans

ROW_BYTES = 3  # beside its name: a row's kind, twice while that array grows, and its marks
# A row's marks: it is in the column in hand, has a right-hand side, has a range, or can have no range.
_IN_COLUMN, _RHS, _RANGE, _INFINITE = np.uint8(1), np.uint8(2), np.uint8(4), np.uint8(8)


def read_mps_to_tapes(path: Path, space: Space) -> TapedModel:
    with BulkRecords(path) as records:
        return _Parser(records, space).read()


class _Parser(BulkParser):
    rows: Any
    columns: Any
    bounds: Any
    integer: Any

    def __init__(self, records: BulkRecords, space: Space) -> None:
        super().__init__(records)
        self.space, self.model = space, TapedModel.empty(space)
        self.rows, self.columns = TapedNames(space, beside=ROW_BYTES), TapedNames(space)
        self.bounds, self.integer = TapedBounds(space, records, revisable=False), Listed(space)
        self.costs, self.markers = ByColumn(space, cost="f8"), ByColumn(space, line="i8")
        self.stated = {section: ByColumn(space, value="f8") for section in ("RHS", "RANGES")}  # of rows, here
        self.entries = space.tape(ENTRY)
        self.marks = np.zeros(0, np.uint8)
        self.objective_row = -1

    def read(self) -> TapedModel:
        try:
            self._read_sections()
        except (Unusual, Refusal):
            raise Trouble(self.records.lines_before + 1) from None
        model, self.marks = self.model, np.zeros(0, np.uint8)
        model.column_names = self.columns.close()
        self.rows.close()
        model.row_names = self._write_rows()
        self._write_matrix()
        model.maximize, sign = self._oriented(np.ones(1))
        write_columns(model, self.costs, self.bounds, self._limits, sign[0])
        return model

    def _read_columns(self) -> None:
        self.rows.shrink()
        self.marks = np.zeros(len(self.rows), np.uint8)
        self.columns.make_room(self.rows.nbytes + ROW_BYTES * len(self.rows))
        self.objective_row = -1 if self.objective is None else self.rows.place(self.objective)
        last, in_last = -1, list[np.ndarray]()
        for new, counts, rows, values in self._column_batches():
            columns = np.repeat(last + np.cumsum(new), counts)
            require(np.diff(np.sort(columns << 32 | rows)))  # no entry is given twice
            require(self.marks[rows[columns == last]] & _IN_COLUMN == 0)
            if new.any():
                while in_last:
                    self.marks[in_last.pop()] = 0
                last = int(columns[-1])
            in_last.append(rows[columns == last].astype(np.int32))
            self.marks[in_last[-1]] = _IN_COLUMN
            self.costs.put(columns[rows == self.objective_row], values[rows == self.objective_row])
            kept = self.kinds.array[rows] != FREE
            self.entries.extend(rows[kept], columns[kept], values[kept])
            check_count(self.entries.size, "entries")

    def _mark(self, columns: np.ndarray, lines: np.ndarray) -> None:
        self.markers.put(columns, lines)

    def _read_sides(self, section: str) -> None:
        mark = _RHS if section == "RHS" else _RANGE
        for rows, values in self._side_batches(section):
            require(np.diff(np.sort(rows)))
            require(self.marks[rows] & mark == 0)
            self.marks[rows] |= np.where(np.isinf(values) & (mark == _RHS), mark | _INFINITE, mark)
            require(self.marks[rows] & (_RANGE | _INFINITE) != _RANGE | _INFINITE)
            self.stated[section].put(rows, values)

    def _read_triangle(self, keyword: str) -> sp.csr_array:
        """The entries go to the model's tape, so the matrix that is returned is empty."""
        listed, above, below = self.space.tape(ENTRY), False, False
        for i, j, values in self._quadratic_batches():
            listed.extend(i, j, values)
            above, below = above or bool((i < j).any()), below or bool((i > j).any())
            check_count(listed.size, "entries")
        mirrored = keyword == "QMATRIX" or (keyword == "QSECTION" and above and below)
        pairs, count = Buckets(self.space, ENTRY), listed.size // tapes.BLOCK + 1
        for block in listed.blocks():  # so that an entry meets its mirror image
            pairs.put(_pair(block) % np.int64(2**31 - 1) % count, block)
        for key in range(count):
            entries = pairs.get(key)
            if (wrong := _first_wrong(entries, mirrored)) is not None:
                raise Trouble(names=[self.columns.names[wrong[side]] for side in ("row", "column")])
            self.model.hessian.extend(entries[entries["row"] <= entries["column"]] if mirrored else entries)
        return sp.csr_array((1, 1))

    def _write_rows(self) -> Sequence[str]:
        """The sides of all but the N rows. Their names are returned."""
        names = TapedNames(self.space)
        for span, words in zip(spans(len(self.rows), PAGE), self.rows.pages(), strict=True):
            kinds = self.kinds.array[span]
            rhs, ranges = np.zeros(kinds.size), np.full(kinds.size, math.nan)
            for side, stated in zip((rhs, ranges), self.stated.values(), strict=True):
                given = stated.page(span.start)
                side[given["column"]] = given["value"]
            if span.start <= self.objective_row < span.stop:
                self.model.offset = 0.0 - float(rhs[self.objective_row - span.start])
            kept = kinds != FREE
            lower, upper = row_sides(kinds[kept].astype(np.uint32).view("U1"), rhs[kept], ranges[kept])
            self.model.row_lower.extend(lower)
            self.model.row_upper.extend(upper)
            names.append(words.take(kept))
        return names.close()

    def _write_matrix(self) -> None:
        """Sort the entries into runs of rows, and then each run."""
        starts = np.zeros(len(self.rows) + 1, np.int32)
        for block in self.entries.blocks():
            np.add.at(starts[1:], block["row"], np.int32(1))
        np.cumsum(starts, dtype=np.int32, out=starts)
        for span in spans(len(self.rows)):
            self.model.starts.extend(starts[1:][span][self.kinds.array[span] != FREE])
        by_run, extents = Buckets(self.space, ENTRY), np.array(list(runs(starts))).reshape(-1, 2)
        for block in self.entries.blocks():
            by_run.put(np.searchsorted(extents[:, 1], block["row"], side="right"), block)
        self.entries.close()
        for key, (first, stop) in enumerate(extents.tolist()):
            for piece in by_run.pieces(key) if stop == first + 1 else [by_run.get(key)]:
                order = np.argsort(piece["row"], kind="stable")
                self.model.indices.extend(piece["column"][order])
                self.model.values.extend(piece["value"][order])
        by_run.close()

    def _limits(self, page: Page) -> tuple:
        marked = dict(self.markers.page(page.start).tolist())
        integer = np.zeros(len(page.names), bool)
        integer[list(marked)] = integer[self.integer.page(page.start)["column"]] = True
        return *self._column_bounds(page.bounds, page.names, marked), integer


def _pair(entries: np.ndarray) -> np.ndarray:
    """A number that an entry shares with its mirror image alone."""
    i, j = entries["row"].astype(np.int64), entries["column"]
    return np.minimum(i, j) << 32 | np.maximum(i, j)


def _first_wrong(entries: np.ndarray, mirrored: bool) -> np.void | None:
    """An entry that is given twice or, if both triangles are listed, that has no equal mirror image."""
    pairs = np.unique(_pair(entries), return_inverse=True)[1]
    sides = np.sign(entries["column"] - entries["row"]) * mirrored
    places = 2 * pairs + (sides > 0)
    wrong = (np.bincount(places)[places] > 1) | (np.bincount(pairs, sides * entries["value"])[pairs] != 0)
    return entries[wrong.argmax()] if wrong.any() else None
