"""MPS and QPS files, in fixed or free format, read line by line."""

import math
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from daskdecomp.formats.bounds import BARE_BOUNDS, VALUED_BOUNDS, Bounds, check_rhs, filled
from daskdecomp.formats.bulk import if_large_and_usual
from daskdecomp.formats.mps_bulk import read_mps_in_bulk
from daskdecomp.formats.mps_sections import KEYWORDS, Contents, MpsFile, Sections
from daskdecomp.formats.records import Records, Sets, parse_records, wrong_fields
from daskdecomp.formats.text import Excerpt, Numbers, Refusal, check_count, heeding, quote


def read_mps(path: Path) -> MpsFile:
    return if_large_and_usual(path, read_mps_in_bulk) or read_mps_by_line(path)


def read_mps_by_line(path: Path, excerpt: Excerpt | None = None) -> MpsFile:
    return parse_records(path, KEYWORDS, lambda records: _Parser(records.showing(excerpt)).parse())


class _Parser(Sections):
    """Rows are numbered with the N rows among them until the model is built."""

    def __init__(self, records: Records) -> None:
        super().__init__(records)
        self.limits = Numbers(bounds=True)
        self.rows: dict[str, int] = {}
        self.kinds: list[str] = []
        self.columns: dict[str, int] = {}
        self.starts, self.indices, self.values = array("q"), array("i"), array("d")
        self.rhs: dict[int, float] = {}
        self.ranges: dict[int, float] = {}
        self.bounds = Bounds(records)
        self.marked: dict[int, int] = {}  # the columns between integer markers, and the line of each
        # Pyomo leaves a column out of COLUMNS if it is only in quadratic terms. Its bound is held here until then.
        self.undeclared: dict[int, int] = {}
        self.integer: list[int] = []
        self.squared: set[str] = set()
        self.sets = {section: Sets(records, section) for section in ("RHS", "RANGES", "BOUNDS")}

    def _read_rows(self) -> None:
        for fields in self.records.body():
            if len(fields) == 6 and fields[0].upper() == "N":
                raise Refusal("several objectives with priorities and weights are not supported")
            if len(fields) != 2 or not fields[1]:
                raise wrong_fields(fields, "a row's type and name")
            kind, name = fields[0].upper(), fields[1]
            if kind not in ("N", "L", "G", "E"):
                raise Refusal(f"unknown row type {quote(fields[0])}; expected N, L, G or E")
            if name in self.rows:
                raise Refusal(f"row {quote(name)} is declared twice")
            if name.startswith("$ "):
                raise Refusal(f"{quote(name)} cannot be a name, as a lone $ starts a comment")
            self.rows[name] = len(self.kinds)
            self.kinds.append(kind)
            check_count(len(self.kinds), "rows")

    def _free_rows(self) -> list[str]:
        return [name for name, kind in heeding(zip(self.rows, self.kinds, strict=True)) if kind == "N"]

    def _is_row(self, name: str) -> bool:
        return name in self.rows

    def _read_columns(self) -> None:
        rows, numbers, add_index, add_value = self.rows, self.numbers, self.indices.append, self.values.append
        self.records.is_name = lambda word: word in rows or word in self.columns
        markers = [word for word in ("'MARKER'", "MARKER") if word not in rows]
        last_column = [-1] * len(rows)
        name, column, integer = None, -1, False
        for fields in self.records.body():
            count = len(fields)
            if count != 3 and count != 5:
                raise wrong_fields(fields, "a column, then one or two pairs of row and value")
            if fields[1] in markers:
                name, integer = None, self._marker(fields)
                continue
            if fields[0] != name and (fields[0] or name is None):
                name = fields[0]
                column = self._add_column(name, integer)
            for place in (1,) if count == 3 else (1, 3):
                row = rows.get(fields[place])
                if row is None:
                    raise Refusal(f"unknown row {quote(fields[place])}")
                if last_column[row] == column:
                    raise Refusal(f"column {quote(name)} has a second entry in row {quote(fields[place])}")
                last_column[row] = column
                add_index(row)
                add_value(numbers[fields[place + 1]])
        check_count(len(self.values), "entries")

    def _add_column(self, name: str, integer: bool) -> int:
        if not name:
            raise Refusal("the column's name is missing")
        if name in self.columns:
            raise Refusal(f"column {quote(name)} appears twice; a column's lines must follow one another")
        column = self.columns[name] = len(self.starts)
        self.starts.append(len(self.values))
        check_count(len(self.values), "entries")  # every column has one, so this limits the columns too
        if integer:
            self.marked[column] = self.records.line
        return column

    def _pairs(self, section: str, sets: Sets) -> Iterator[tuple[str, str, str]]:
        """Set, row and value, from lines that may leave out the set."""
        for fields in self.records.body():
            named = len(fields) % 2
            if not 2 <= len(fields) <= 5 or (not named and fields[0] == sets.first):
                raise wrong_fields(fields, "a set, then one or two pairs of row and value")
            set_name = fields[0] if named else ""
            yield set_name, fields[named], fields[named + 1]
            if len(fields) > 3:
                yield set_name, fields[-2], fields[-1]

    def _read_sides(self, section: str) -> None:
        stated, other = (self.rhs, self.ranges) if section == "RHS" else (self.ranges, self.rhs)
        sets = self.sets[section]
        for set_name, name, text in self._pairs(section, sets):
            row = self.rows.get(name)
            if row is None:
                raise Refusal(f"unknown row {quote(name)}")
            value = (self.numbers if name == self.objective else self.limits)[text]
            if sets.skips(set_name, restates=row in stated):
                continue
            if row in stated:
                if stated[row] != value:
                    raise Refusal(f"row {quote(name)} has two different values in {section}")
                self.records.warn(f"row {{}} appears twice in {section}", name)
            stated[row] = value
            if self.kinds[row] == "N":
                if section == "RANGES":
                    self.records.warn("the range of the N row {} is ignored", name)
                continue
            if section == "RHS":
                check_rhs(self.kinds[row], value)
            if row in other and math.isinf(self.rhs[row]):
                raise Refusal(f"row {quote(name)} has a range and an infinite right-hand side")
        sets.finish()

    def _read_bounds(self) -> None:
        columns, limits, bounds, sets = self.columns, self.limits, self.bounds, self.sets["BOUNDS"]
        for fields in self.records.body():
            kind = fields[0].upper()
            if len(fields) != 4 or kind not in VALUED_BOUNDS:
                fields = self._full_bound(kind, fields)
            _, set_name, name, text = fields
            column, value = columns.get(name), limits[text]
            if column is None:
                column = self._add_column(name, integer=False)
                self.undeclared[column] = self.records.line
            if not set_name == sets.current == sets.first and sets.skips(set_name, bounds.has(kind, column)):
                continue
            bounds.add(kind, column, name, value)
            if kind in ("BV", "LI", "UI"):
                self.integer.append(column)
        sets.finish()

    def _full_bound(self, kind: str, fields: list[str]) -> list[str]:
        """Type, set, column and value, from a line that may leave out the set or a needless value."""
        if kind in ("SC", "SI"):
            raise Refusal("semicontinuous columns are not supported")
        if kind in VALUED_BOUNDS:
            if len(fields) == 3 and fields[1] != self.sets["BOUNDS"].first and fields[1] in self.columns:
                return [kind, "", *fields[1:]]
        elif kind not in BARE_BOUNDS:
            if len(fields) > 1:
                raise Refusal(f"unknown bound type {quote(fields[0])}")
        elif len(fields) == 2:
            return [kind, "", fields[1], "0"]
        elif len(fields) == 3:
            unnamed = fields[2] not in self.columns and fields[1] in self.columns
            return [kind, "", *fields[1:]] if unnamed else [*fields, "0"]
        elif len(fields) == 4:
            return fields
        raise wrong_fields(fields, "a bound's type, set, known column and value")

    def _read_quadratic_row(self, keyword: str, name: str) -> None:
        """QCMATRIX adds x'Qx to its row, and QSECTION half of that. N rows are left out of the model."""
        if name in self.squared:
            raise Refusal(f"a second quadratic section for row {quote(name)}")
        self.squared.add(name)
        row, share = self.rows[name], 1.0 if keyword == "QCMATRIX" else 0.5
        for (i, j), (value, _) in heeding(self._one_triangle(keyword).items()):
            if self.kinds[row] != "N":
                self.squares[row, i, j] = self.squares[row, j, i] = share * value

    def _one_triangle(self, keyword: str) -> dict[tuple[int, int], tuple[float, int]]:
        entries = self._quadratic_entries(ordered=keyword != "QUADOBJ")
        if keyword in ("QMATRIX", "QCMATRIX") or any(i < j and (j, i) in entries for i, j in heeding(entries)):
            for (i, j), (value, line) in heeding(entries.items()):
                if not math.isclose(value, entries.get((j, i), (0.0, 0))[0], rel_tol=1e-9):
                    raise Refusal(f"{keyword} must list both triangles alike, but this entry has no equal mirror", line)
            entries = {(i, j): entry for (i, j), entry in heeding(entries.items()) if i <= j}
        return entries

    def _read_triangle(self, keyword: str) -> sp.csr_array:
        entries, n = self._one_triangle(keyword), len(self.columns)
        places = np.fromiter(heeding(entries), dtype=(np.int64, 2))
        return sp.csr_array((np.array([value for value, _ in heeding(entries.values())]), places.T), shape=(n, n))

    def _quadratic_entries(self, ordered: bool) -> dict[tuple[int, int], tuple[float, int]]:
        entries: dict[tuple[int, int], tuple[float, int]] = {}
        for fields in self.records.body():
            if len(fields) not in (3, 5):
                raise wrong_fields(fields, "two columns and a value")
            for place in range(1, len(fields), 2):
                try:
                    i, j = self.columns[fields[0]], self.columns[fields[place]]
                except KeyError as error:
                    raise Refusal(f"unknown column {quote(error.args[0])}") from None
                self.undeclared.pop(i, None)
                self.undeclared.pop(j, None)
                key = (i, j) if ordered or i <= j else (j, i)
                if key in entries:
                    advice = "" if ordered else "; QUADOBJ lists one triangle, QMATRIX both"
                    raise Refusal(f"a second entry for {quote(fields[0])} and {quote(fields[place])}{advice}")
                entries[key] = (self.numbers[fields[place + 1]], self.records.line)
            check_count(len(entries), "entries")
        return entries

    def _contents(self) -> Contents:
        m, n = len(self.rows), len(self.columns)
        for column, line in self.undeclared.items():
            raise Refusal(f"unknown column {quote(list(self.columns)[column])}", line)
        starts = np.append(np.asarray(self.starts), len(self.values)).astype(np.int32)
        return Contents(
            row_names=list(self.rows),
            column_names=list(self.columns),
            kinds=np.array(self.kinds, dtype="U1"),
            matrix=sp.csc_array((np.asarray(self.values), np.asarray(self.indices), starts), shape=(m, n)).tocsr(),
            rhs=filled(m, 0.0, self.rhs),
            ranges=filled(m, math.nan, self.ranges),
            bounds=self.bounds.stated(n),
            marked=self.marked,
            integer=np.array(self.integer, dtype=np.int64),
            set_names={section: sets.first for section, sets in self.sets.items() if sets.first},
        )
