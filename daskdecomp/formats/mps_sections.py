"""What the two MPS parsers share: the order of the sections, and the model that they make."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.formats.bounds import StatedBounds, or_default, row_sides
from daskdecomp.formats.names import selected
from daskdecomp.formats.records import Records
from daskdecomp.formats.text import Numbers, Refusal, heeding, quote
from daskdecomp.model.flat import FlatModel, QuadraticRows
from daskdecomp.runtime.watch import heed

MAXIMIZE = {
    **dict.fromkeys(("MAX", "MAXIMIZE", "MAXIMISE", "MAXIMUM"), True),
    **dict.fromkeys(("MIN", "MINIMIZE", "MINIMISE", "MINIMUM"), False),
}
SYNONYMS = {"OBJSENS": "OBJSENSE", "QUADS": "QUADOBJ", "HESSIAN": "QUADOBJ"}
QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_UNSUPPORTED = {
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "CSECTION": "cones",
    "INDICATORS": "indicator rows",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
}
USER_CUTS = "user cuts are read as ordinary rows, which may tighten the relaxation; some readers leave them out"
_PULP_4_NUMBER = re.compile(r"-?\d\.\d{12}e(\d+|-\d)")
_MORE_ROWS = ("LAZYCONS", "USERCUTS")
_OF_A_ROW = ("QCMATRIX", "QSECTION")
_LINEAR = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", *_MORE_ROWS, "COLUMNS", "RHS", "RANGES", "BOUNDS")
_APPENDIX = frozenset({*QUADRATIC, "QUADS", "HESSIAN", "QCMATRIX"})
KEYWORDS = frozenset({*_LINEAR, *QUADRATIC, *SYNONYMS, *_OF_A_ROW, *_UNSUPPORTED})


@dataclass(frozen=True)
class MpsFile:
    """A model, with what the other files of an SMPS set need in order to refer to it."""

    model: FlatModel
    free_rows: dict[str, int]  # each N row, with the number of constraints before it
    objective: str | None
    kinds: np.ndarray
    rhs: np.ndarray
    ranges: np.ndarray
    set_names: dict[str, str]  # by section

    @cached_property
    def columns(self) -> dict[str, int]:
        return {name: place for place, name in heeding(enumerate(self.model.column_names or ()))}

    @cached_property
    def rows(self) -> dict[str, int]:
        return {name: place for place, name in heeding(enumerate(self.model.row_names or ()))}

    def has_name(self, name: str) -> bool:
        return name in self.columns or name in self.rows or name in self.free_rows


class Contents(NamedTuple):
    """The data sections as the file states them, with the N rows among the others."""

    row_names: Sequence[str]
    column_names: Sequence[str]
    kinds: np.ndarray
    matrix: sp.csr_array
    rhs: np.ndarray
    ranges: np.ndarray  # NaN where there is none
    bounds: StatedBounds
    marked: dict[int, int]  # the columns between integer markers, and the line of each
    integer: np.ndarray  # the columns with an integer bound
    set_names: dict[str, str]


class Sections(ABC):
    """A parser less its data sections, which one subclass reads line by line and the other in bulk."""

    def __init__(self, records: Records) -> None:
        self.records = records
        self.numbers = Numbers()
        self.maximize: bool | None = None
        self.objective: str | None = None
        self.objective_line = 0
        self.Q: sp.csr_array | None = None
        self.squares: dict[tuple[int, int, int], float] = {}
        """The quadratic rows' entries, by row (counting the N rows) and by both columns."""

    @abstractmethod
    def _read_rows(self) -> None: ...

    @abstractmethod
    def _free_rows(self) -> list[str]: ...

    @abstractmethod
    def _is_row(self, name: str) -> bool: ...

    @abstractmethod
    def _read_columns(self) -> None: ...

    @abstractmethod
    def _read_sides(self, section: str) -> None: ...

    @abstractmethod
    def _read_bounds(self) -> None: ...

    @abstractmethod
    def _read_triangle(self, keyword: str) -> sp.csr_array:
        """One of each mirrored pair. QUADOBJ lists one triangle, QMATRIX both, and QSECTION either."""

    @abstractmethod
    def _contents(self) -> Contents: ...

    def _read_quadratic_row(self, keyword: str, name: str) -> None:
        raise Refusal("only the parser that reads line by line takes quadratic rows")

    def parse(self) -> MpsFile:
        self._read_sections()
        return self._build(self._contents())

    def _read_sections(self) -> None:
        seen: set[str] = set()
        for keyword, words in self.records.sections(_APPENDIX):
            keyword = SYNONYMS.get(keyword, keyword)
            if keyword in _UNSUPPORTED:
                line = self.records.line
                if next(self.records.body(), None):
                    raise Refusal(f"{_UNSUPPORTED[keyword]} ({keyword}) are not supported", line)
                continue
            if len(words) > 1 and keyword not in ("NAME", "OBJNAME", *_OF_A_ROW):
                raise Refusal(f"unexpected {quote(' '.join(words))} after {keyword}")
            if keyword in seen and keyword not in (*_MORE_ROWS, *_OF_A_ROW):
                raise Refusal(f"a second {keyword} section")
            if keyword in ("OBJNAME", *_MORE_ROWS) and "COLUMNS" in seen:
                raise Refusal(f"{keyword} must come before COLUMNS")
            if keyword not in ("NAME", "OBJSENSE", "OBJNAME", "ROWS"):
                needed = "ROWS" if keyword in ("COLUMNS", *_MORE_ROWS) else "COLUMNS"
                if needed not in seen:
                    raise Refusal(f"{keyword} must come after {needed}")
            seen.add(keyword)
            self._read_section(keyword, words)
        if "COLUMNS" not in seen:
            raise Refusal("the file has no COLUMNS section")

    def _read_section(self, keyword: str, words: list[str]) -> None:
        if keyword == "OBJSENSE":
            self.maximize = self._sense(self._single_value(keyword, words).partition(" $")[0])
        elif keyword == "OBJNAME":
            self.objective_line = self.records.line
            self.objective = self._single_value(keyword, words)
        elif keyword in ("ROWS", *_MORE_ROWS):
            if keyword == "USERCUTS":
                self.records.warn(USER_CUTS)
            self._read_rows()
        elif keyword == "COLUMNS":
            self._choose_objective()
            self._read_columns()
        elif keyword in ("RHS", "RANGES"):
            self._read_sides(keyword)
        elif keyword == "BOUNDS":
            self._read_bounds()
        elif keyword in (*QUADRATIC, *_OF_A_ROW):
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

    def _choose_objective(self) -> None:
        free = self._free_rows()
        if self.objective is None:
            self.objective = free[0] if free else None
        elif self.objective not in free:
            raise Refusal(f"OBJNAME names {quote(self.objective)}, which is not an N row", self.objective_line)

    def _marker(self, fields: list[str]) -> bool:
        kind = fields[-1].strip("'").upper()
        if len(fields) != 3 or kind not in ("INTORG", "INTEND"):
            raise Refusal(f"marker {quote(fields[-1])} is not supported; expected 'INTORG' or 'INTEND'")
        return kind == "INTORG"

    def _read_quadratic(self, keyword: str, words: list[str]) -> None:
        row = " ".join(words)
        if keyword == "QCMATRIX" or (keyword == "QSECTION" and row not in ("", self.objective)):
            if not self._is_row(row):
                raise Refusal(f"unknown row {quote(row)}" if row else f"{keyword} must name its row")
            if row == self.objective:
                raise Refusal("QCMATRIX is for rows; the objective takes QUADOBJ, QMATRIX or QSECTION")
            return self._read_quadratic_row(keyword, row)
        if self.Q is not None:
            raise Refusal("a second quadratic objective")
        half = self._read_triangle(keyword)
        heed("reading")
        self.Q = sp.csr_array(half + (sp.triu(half, 1) + sp.tril(half, -1)).T)

    def _column_bounds(
        self, stated: StatedBounds, names: Sequence[str], marked_lines: dict[int, int]
    ) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = or_default(stated.lower, 0.0), or_default(stated.upper, math.inf)
        for column, line in heeding(stated.below_default.items()):
            lower[column] = -math.inf
            message = "{} has a negative upper bound and no lower bound, which is taken as -inf; some readers keep 0"
            self.records.warn(message, names[column], line)
        marked = np.fromiter(marked_lines, np.int64)
        unbounded = marked[np.isnan(stated.lower[marked]) & np.isnan(stated.upper[marked])]
        upper[unbounded] = 1.0
        for column in heeding(unbounded.tolist()):
            message = "integer column {} has no bounds, which are taken as [0, 1]; some readers take [0, inf)"
            self.records.warn(message, names[column], marked_lines[column])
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

    def _build(self, contents: Contents) -> MpsFile:
        matrix, kinds, row_names, n = contents.matrix, contents.kinds, contents.row_names, len(contents.column_names)
        heed("reading")
        matrix.eliminate_zeros()
        kept = np.flatnonzero(kinds != "N")
        free = {row_names[row]: row for row in heeding(np.flatnonzero(kinds == "N").tolist())}
        rhs, ranges = contents.rhs[kept], contents.ranges[kept]
        row_lower, row_upper = row_sides(kinds[kept], rhs, ranges)
        lower, upper = self._column_bounds(contents.bounds, contents.column_names, contents.marked)
        integer = np.zeros(n, dtype=bool)
        integer[list(contents.marked)] = integer[contents.integer] = True
        c, offset = np.zeros(n), 0.0
        if self.objective is not None:
            row = free[self.objective]
            c, offset = matrix[[row]].toarray().ravel(), 0.0 - float(contents.rhs[row])
        maximize, c = self._oriented(c)
        heed("reading")
        squares = QuadraticRows.of(self.squares)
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
            quadratic_rows=squares and squares._replace(row=np.searchsorted(kept, squares.row)),
            column_names=contents.column_names,
            row_names=selected(row_names, kinds != "N"),
        )
        free_rows = {name: row - k for k, (name, row) in enumerate(free.items())}
        return MpsFile(model, free_rows, self.objective, kinds[kept], rhs, ranges, contents.set_names)
