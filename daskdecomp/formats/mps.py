"""MPS and QPS files, in fixed or free format."""

import math
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from daskdecomp.formats.bounds import BARE_BOUNDS, VALUED_BOUNDS, Bounds, check_rhs, filled, row_sides
from daskdecomp.formats.records import Records, Sets, parse_records, wrong_fields
from daskdecomp.formats.text import Numbers, Refusal, check_count, quote
from daskdecomp.model.flat import FlatModel

MAXIMIZE = {
    **dict.fromkeys(("MAX", "MAXIMIZE", "MAXIMISE", "MAXIMUM"), True),
    **dict.fromkeys(("MIN", "MINIMIZE", "MINIMISE", "MINIMUM"), False),
}
_SYNONYMS = {"OBJSENS": "OBJSENSE", "QUADS": "QUADOBJ", "HESSIAN": "QUADOBJ"}
_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_UNSUPPORTED = {
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "QCMATRIX": "quadratic rows",
    "CSECTION": "cones",
    "INDICATORS": "indicator rows",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
    "LAZYCONS": "lazy rows",
    "USERCUTS": "user cuts",
}
_PULP_4_NUMBER = re.compile(r"-?\d\.\d{12}e(\d+|-\d)")
_LINEAR = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
KEYWORDS = frozenset({*_LINEAR, *_QUADRATIC, *_SYNONYMS, *_UNSUPPORTED})


@dataclass(frozen=True)
class MpsFile:
    """A model, with what the other files of an SMPS set need in order to refer to it."""

    model: FlatModel
    columns: dict[str, int]
    rows: dict[str, int]
    free_rows: dict[str, int]  # each N row, with the number of constraints before it
    objective: str | None
    kinds: np.ndarray
    rhs: np.ndarray
    ranges: np.ndarray
    set_names: dict[str, str]  # by section


def read_mps(path: Path) -> MpsFile:
    return parse_records(path, KEYWORDS, lambda records: _Parser(records).parse())


class _Parser:
    """Rows are numbered with the N rows among them until the model is built."""

    def __init__(self, records: Records) -> None:
        self.records = records
        self.numbers, self.limits = Numbers(), Numbers(bounds=True)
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
        self.sets = {section: Sets(records, section) for section in ("RHS", "RANGES", "BOUNDS")}
        self.maximize: bool | None = None
        self.objective: str | None = None
        self.objective_line = 0
        self.Q: sp.csr_array | None = None

    def parse(self) -> MpsFile:
        seen: set[str] = set()
        for keyword, words in self.records.sections():
            keyword = _SYNONYMS.get(keyword, keyword)
            if keyword in _UNSUPPORTED:
                raise Refusal(f"{_UNSUPPORTED[keyword]} ({keyword}) are not supported")
            if len(words) > 1 and keyword not in ("NAME", "OBJNAME", "QSECTION"):
                raise Refusal(f"unexpected {quote(' '.join(words))} after {keyword}")
            if keyword in seen:
                raise Refusal(f"a second {keyword} section")
            if keyword == "OBJNAME" and "COLUMNS" in seen:
                raise Refusal("OBJNAME must come before COLUMNS")
            if keyword not in ("NAME", "OBJSENSE", "OBJNAME", "ROWS"):
                needed = "ROWS" if keyword == "COLUMNS" else "COLUMNS"
                if needed not in seen:
                    raise Refusal(f"{keyword} must come after {needed}")
            seen.add(keyword)
            self._read_section(keyword, words)
        if "COLUMNS" not in seen:
            raise Refusal("the file has no COLUMNS section")
        for column, line in self.undeclared.items():
            raise Refusal(f"unknown column {quote(list(self.columns)[column])}", line)
        return self._build()

    def _read_section(self, keyword: str, words: list[str]) -> None:
        if keyword == "OBJSENSE":
            self.maximize = self._sense(self._single_value(keyword, words))
        elif keyword == "OBJNAME":
            self.objective_line = self.records.line
            self.objective = self._single_value(keyword, words)
        elif keyword == "ROWS":
            self._read_rows()
        elif keyword == "COLUMNS":
            self._choose_objective()
            self._read_columns()
        elif keyword in ("RHS", "RANGES"):
            self._read_sides(keyword)
        elif keyword == "BOUNDS":
            self._read_bounds()
        elif keyword in _QUADRATIC:
            self._read_quadratic(keyword, words)

    def _single_value(self, keyword: str, words: list[str]) -> str:
        """The value on the header's line or on the next."""
        value = " ".join(words or next(self.records.body(), [])).strip()
        if not value:
            raise Refusal(f"{keyword} has no value")
        return value

    def _sense(self, word: str) -> bool:
        if word.upper() not in MAXIMIZE:
            raise Refusal(f"expected MAX or MIN, not {quote(word)}")
        return MAXIMIZE[word.upper()]

    def _read_rows(self) -> None:
        for fields in self.records.body():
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

    def _choose_objective(self) -> None:
        free = [name for name, kind in zip(self.rows, self.kinds, strict=True) if kind == "N"]
        if self.objective is None:
            self.objective = free[0] if free else None
        elif self.objective not in free:
            raise Refusal(f"OBJNAME names {quote(self.objective)}, which is not an N row", self.objective_line)

    def _read_columns(self) -> None:
        rows, numbers, add_index, add_value = self.rows, self.numbers, self.indices.append, self.values.append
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

    def _marker(self, fields: list[str]) -> bool:
        kind = fields[-1].strip("'").upper()
        if len(fields) != 3 or kind not in ("INTORG", "INTEND"):
            raise Refusal(f"marker {quote(fields[-1])} is not supported; expected 'INTORG' or 'INTEND'")
        return kind == "INTORG"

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

    def _read_quadratic(self, keyword: str, words: list[str]) -> None:
        """QUADOBJ lists one triangle and QMATRIX both. Writers differ on QSECTION, so it may do either."""
        if words and keyword == "QSECTION" and (row := " ".join(words)) != self.objective:
            raise Refusal("quadratic rows are not supported" if row in self.rows else f"unknown row {quote(row)}")
        if self.Q is not None:
            raise Refusal("a second quadratic objective")
        entries = self._quadratic_entries(ordered=keyword != "QUADOBJ")
        if keyword == "QMATRIX" or any(i < j and (j, i) in entries for i, j in entries):
            for (i, j), (value, line) in entries.items():
                if not math.isclose(value, entries.get((j, i), (0.0, 0))[0], rel_tol=1e-9):
                    raise Refusal(f"{keyword} must list both triangles alike, but this entry has no equal mirror", line)
            entries = {(i, j): entry for (i, j), entry in entries.items() if i <= j}
        n = len(self.columns)
        places = np.array(list(entries), dtype=np.int64).reshape(-1, 2)
        half = sp.csr_array((np.array([value for value, _ in entries.values()]), places.T), shape=(n, n))
        self.Q = sp.csr_array(half + (sp.triu(half, 1) + sp.tril(half, -1)).T)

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

    def _column_bounds(self, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self.bounds.arrays(len(names))
        for column, line in self.bounds.below_default().items():
            lower[column] = -math.inf
            message = "{} has a negative upper bound and no lower bound, which is taken as -inf; some readers keep 0"
            self.records.warn(message, names[column], line)
        for column, line in self.marked.items():
            if column not in self.bounds.lower and column not in self.bounds.upper:
                upper[column] = 1.0
                message = "integer column {} has no bounds, which are taken as [0, 1]; some readers take [0, inf)"
                self.records.warn(message, names[column], line)
        return lower, upper

    def _oriented(self, c: np.ndarray) -> tuple[bool, np.ndarray]:
        """Whether to maximise, and the costs in that sense.

        Under the same comment PuLP 3 writes the costs as they are, and PuLP 4 negates them. Only the spelling
        of their exponents tells the two apart.
        """
        line, word = self.records.sense_comment or (0, "")
        if self.maximize is not None or not MAXIMIZE.get(word.upper(), False):
            return bool(self.maximize), c
        negated = any(map(_PULP_4_NUMBER.fullmatch, self.numbers))
        costs = "negated, as PuLP 4 writes them" if negated else "as written, as PuLP 3 does"
        advice = "writeMPS(..., with_objsense=True) leaves no doubt"
        self.records.warn(f"maximising, as PuLP's *SENSE comment asks, with the costs {costs}; {advice}", line=line)
        return True, 0.0 - c if negated else c

    def _build(self) -> MpsFile:
        m, n, names = len(self.rows), len(self.columns), list(self.columns)
        starts = np.append(np.asarray(self.starts), len(self.values)).astype(np.int32)
        matrix = sp.csc_array((np.asarray(self.values), np.asarray(self.indices), starts), shape=(m, n)).tocsr()
        matrix.eliminate_zeros()
        kinds = np.array(self.kinds, dtype="U1")
        kept = np.flatnonzero(kinds != "N")
        all_names = list(self.rows)
        row_names = [all_names[row] for row in kept.tolist()]
        rhs, ranges = filled(m, 0.0, self.rhs)[kept], filled(m, math.nan, self.ranges)[kept]
        row_lower, row_upper = row_sides(kinds[kept], rhs, ranges)
        lower, upper = self._column_bounds(names)
        integer = np.zeros(n, dtype=bool)
        integer[[*self.marked, *self.integer]] = True
        c, offset = np.zeros(n), 0.0
        if self.objective is not None:
            row = self.rows[self.objective]
            c, offset = matrix[[row]].toarray().ravel(), 0.0 - self.rhs.get(row, 0.0)
        maximize, c = self._oriented(c)
        model = FlatModel(
            c=c,
            A=matrix[kept],
            row_lower=row_lower,
            row_upper=row_upper,
            lower=lower,
            upper=upper,
            Q=self.Q if self.Q is not None and self.Q.nnz else None,
            offset=offset,
            maximize=maximize,
            integer=integer if integer.any() else None,
            column_names=names,
            row_names=row_names,
        )
        rows = dict(zip(row_names, range(len(kept)), strict=True))
        free_rows = {all_names[row]: row - k for k, row in enumerate(np.flatnonzero(kinds == "N").tolist())}
        set_names = {section: sets.first for section, sets in self.sets.items() if sets.first}
        return MpsFile(model, self.columns, rows, free_rows, self.objective, kinds[kept], rhs, ranges, set_names)
