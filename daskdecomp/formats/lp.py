"""LP files in the CPLEX dialect, which most modelling tools write, read token by token."""

import math
from array import array
from dataclasses import replace
from pathlib import Path

import numpy as np

from daskdecomp.errors import InputError
from daskdecomp.formats.bounds import Bounds, check_rhs
from daskdecomp.formats.bulk import if_large_and_usual
from daskdecomp.formats.lp_bulk import read_lp_in_bulk
from daskdecomp.formats.lp_model import AFTER_END, REPEATED_LABEL, UNUSED_COLUMN, Columns, Objective, Rows, build_model
from daskdecomp.formats.lp_tokens import END_OF_FILE, OPERATORS, SECTIONS, Tokens, check_name, written_by_gurobi
from daskdecomp.formats.mps_sections import MAXIMIZE, USER_CUTS
from daskdecomp.formats.text import Excerpt, Numbers, Refusal, Source, as_bound, check_count, heeding
from daskdecomp.model.flat import FlatModel, QuadraticRows

_ROW_KINDS = {"<=": "L", ">=": "G", "=": "E"}
_BOUND_KINDS = {"<=": "UP", ">=": "LO", "=": "FX"}
_MIRRORED = {"<=": ">=", ">=": "<=", "=": "="}
_INFINITY = ("inf", "infinity")


def read_lp(path: Path) -> FlatModel:
    return if_large_and_usual(path, read_lp_in_bulk) or read_lp_by_line(path)


def read_lp_by_line(path: Path, excerpt: Excerpt | None = None) -> FlatModel:
    """Signs inside a word are operators, or in a file of Gurobi's part of a name.

    Where that fails on such a word the other reading is tried. If both fail, the one that read further is right.
    """
    spaced, first, second = written_by_gurobi(path), Source(path).showing(excerpt), Source(path).showing(excerpt)
    parser = None
    try:
        with first:
            parser = _Parser(first, spaced)
            return parser.parse()
    except InputError as error:
        if parser is None or not (parser.odd_names or first.refused_line in parser.tokens.hyphenated):
            raise
        message, parser = str(error), None
    try:
        with second:
            return _Parser(second, not spaced).parse()
    except InputError as error:
        if (second.refused_line or 0) > (first.refused_line or 0):
            message = str(error)
    raise InputError(message)


class _Parser:
    def __init__(self, source: Source, spaced: bool) -> None:
        self.source = source
        self.tokens = Tokens(source, spaced)
        self.odd_names = False
        self.numbers, self.limits = Numbers(), Numbers(bounds=True)
        self.columns: dict[str, int] = {}
        self.labels: dict[str, int] = {}
        self.label_places = array("i")
        self.starts, self.indices, self.values = array("q", [0]), array("i"), array("d")
        self.row_lower, self.row_upper = array("d"), array("d")
        self.hessian: dict[tuple[int, int], float] = {}
        self.squares: dict[tuple[int, int, int], float] = {}
        self.bounds = Bounds(source, revisable=True)
        self.integers: list[int] = []
        self.binaries: list[int] = []

    def parse(self) -> FlatModel:
        tokens = self.tokens
        if tokens.text.upper() not in MAXIMIZE and self._section() != "rows":
            raise tokens.unexpected("Minimize or Maximize, as in the CPLEX LP format")
        maximize = not self._section() and MAXIMIZE[tokens.take().upper()]
        if tokens.text.lower() == "multi-objectives":
            raise Refusal("several objectives with priorities and weights are not supported")
        if tokens.text == ":":
            tokens.take()
        self._label()
        costs: dict[int, float] = {}
        offset = 0.0 if self._section() else self._sum(costs, objective=True)
        if self._section() is None:
            raise tokens.unexpected("+, - or a section such as Subject To")
        while (section := self._section()) != "end":
            header = tokens.take()
            while self._section() is None or (section in ("integers", "binaries") and self._is_listed(header)):
                self._statement(section)
        tokens.take()
        self._skip_rest()
        return self._build(costs, offset, maximize)

    def _skip_rest(self) -> None:
        """Notes may follow End. A second End shows that the first cut the model short."""
        tokens, line = self.tokens, self.tokens.line
        if tokens.text != END_OF_FILE:
            self.source.warn(AFTER_END, line=line)
        while tokens.text != END_OF_FILE:
            if self._section() == "end" and (tokens.next_line > tokens.line or tokens.next_text == END_OF_FILE):
                raise Refusal(f"text after End, and another End at line {tokens.line}", line)
            tokens.take()

    def _section(self) -> str | None:
        """The section that starts here. Words such as `gen` and `bin` are also good names for columns and rows."""
        tokens = self.tokens
        word = " ".join(tokens.text.lower().split())
        if word not in SECTIONS or not tokens.starts_line():
            return None
        follower = tokens.next_text if tokens.next_line == tokens.line else END_OF_FILE
        if " " not in word and (follower in OPERATORS or follower.lower() == "free"):
            return None
        return SECTIONS[word]

    def _is_listed(self, header: str) -> bool:
        """Whether a keyword in a list of columns is one of them: it is indented, or not styled like the header."""
        word = self.tokens.text
        if word not in self.columns or self.tokens.next_text == END_OF_FILE:
            return False
        return self.tokens.indented() or (len(word) > 4, word.islower()) != (len(header) > 4, header.islower())

    def _statement(self, section: str | None) -> None:
        if self.tokens.text == END_OF_FILE:
            raise self.tokens.unexpected("End")
        if section == "rows":
            self._row()
        elif section == "cuts":
            self.source.warn(USER_CUTS, line=self.tokens.line)
            self._row()
        elif section == "bounds":
            self._bound()
        elif section == "integers":
            self.integers.append(self._listed_column()[0])
        elif section == "binaries":
            self.binaries.append(self._listed_column()[0])
        else:
            raise Refusal(f"{section} are not supported", self.tokens.line)

    def _label(self) -> str | None:
        if self.tokens.next_text != ":" or self.tokens.text in OPERATORS or " " in self.tokens.text:
            return None
        label = self.tokens.take()
        self.tokens.take()
        return label

    def _sign(self) -> float:
        sign = 1.0
        while self.tokens.text in ("+", "-"):
            if self.tokens.take() == "-":
                sign = -sign
        return sign

    def _column(self) -> int:
        column = self.columns.get(self.tokens.text)
        if column is None:
            if not self.tokens.at_name() or " " in self.tokens.text or self.tokens.text.lower() in (*_INFINITY, "nan"):
                raise self.tokens.unexpected("a finite number or a column")
            column = self.columns[self.tokens.text] = len(self.columns)
            check_count(column + 1, "columns")
            if self.tokens.spaced:
                self.odd_names |= check_name(self.source, self.tokens.text, self.tokens.line)
        self.tokens.take()
        return column

    def _listed_column(self) -> tuple[int, str]:
        """Modelling tools list columns that nothing uses, so a new name cannot be refused."""
        name = self.tokens.text
        if not self.tokens.at_name():
            raise self.tokens.unexpected("a column")
        if name not in self.columns:
            self.source.warn(UNUSED_COLUMN, name, self.tokens.line)
        return self._column(), name

    def _sum(self, terms: dict[int, float], objective: bool = False, sign: float | None = None) -> float:
        """Add a sum's coefficients to `terms`, and return its constant. `sign` is one already taken."""
        tokens, constant = self.tokens, 0.0
        while True:
            value, sign = self._sign() if sign is None else sign, None
            if tokens.text == "[":
                self._quadratic(value, -1 if objective else len(self.row_lower))
            else:
                has_column = True
                if tokens.at_number():
                    value *= self.numbers[tokens.take()]
                    if tokens.text == "*":
                        tokens.take()
                    else:
                        has_column = tokens.at_name() and tokens.next_text != ":" and not self._section()
                if has_column:
                    column = self._column()
                    total = terms[column] = terms.get(column, 0.0) + value
                else:
                    total = constant = constant + value
                self._check_finite(total)
            if tokens.text != "+" and tokens.text != "-":
                return constant

    def _check_finite(self, total: float) -> None:
        if math.isinf(total):
            raise Refusal("the terms add up to more than a float can hold")

    def _quadratic(self, outer_sign: float, row: int) -> None:
        """`[ a x ^ 2 + b x * y ] / 2`, which is x'Qx/2 with Q_xx = a and Q_xy = Q_yx = b/2.

        In a row the `/ 2` is usually left out. The objective is row -1.
        """
        tokens, entries = self.tokens, dict[tuple[int, int], float]()
        tokens.take()
        while tokens.text != "]":
            value = outer_sign * self._sign()
            if tokens.at_number():
                value *= self.numbers[tokens.take()]
            i = j = self._column()
            if tokens.text == "*":
                tokens.take()
                j = self._column()
            else:
                self._operator_and_two("^", "^ 2, or * and a column")
            for key in {(i, j), (j, i)}:
                entries[key] = entries.get(key, 0.0) + (value if i == j else value / 2)
            self._check_finite(entries[i, j])
            if tokens.text not in ("+", "-", "]"):
                raise tokens.unexpected("+, - or ]")
        tokens.take()
        if halved := row < 0 or tokens.text == "/":
            self._operator_and_two("/", "/ 2 after the quadratic terms")
        for key, value in heeding(entries.items()):
            if row < 0:
                total = self.hessian[key] = self.hessian.get(key, 0.0) + value
            else:
                total = self.squares[row, *key] = self.squares.get((row, *key), 0.0) + value / (1 + halved)
            self._check_finite(total)

    def _operator_and_two(self, operator: str, expected: str) -> None:
        if self.tokens.text == operator:
            self.tokens.take()
            if self.tokens.text in ("2", "2.", "2.0"):
                self.tokens.take()
                return
        raise self.tokens.unexpected(expected)

    def _at_limit(self) -> bool:
        return self.tokens.at_number() or self.tokens.text.lower() in _INFINITY

    def _limit(self) -> float:
        sign = self._sign()
        if not self._at_limit():
            raise self.tokens.unexpected("a number")
        return sign * self.limits[self.tokens.take()]

    def _comparison(self) -> str:
        if self.tokens.text not in _MIRRORED:
            raise self.tokens.unexpected("an operator such as + or <=")
        return self.tokens.take()

    def _row(self) -> None:
        """`sum <= b`, `a <= sum` or `a <= sum <= b`, with any comparison."""
        tokens = self.tokens
        label = self._label()
        if label in self.labels:
            self.source.warn(REPEATED_LABEL, label or "")
        self.label_places.append(-1 if label is None else self.labels.setdefault(label, len(self.labels)))
        terms: dict[int, float] = {}
        sides: list[tuple[str, float]] = []
        constant, sign = 0.0, self._sign()
        if self._at_limit() and tokens.next_text in _MIRRORED:
            value = sign * self._limit()
            sides.append((_MIRRORED[self._comparison()], value))
            constant = self._sum(terms)
        elif label is None or tokens.text not in _MIRRORED:
            constant = self._sum(terms, sign=sign)
        if not sides or tokens.text in _MIRRORED:
            sides.append((self._comparison(), self._limit()))
        if tokens.text == "->":
            raise Refusal("indicator rows are not supported")
        if not tokens.starts_line() and tokens.next_text != ":":
            raise tokens.unexpected("a new line after the right-hand side")
        self._check_sides(sides)
        lower, upper = -math.inf, math.inf
        for comparison, value in sides:
            value = as_bound(value - constant)
            check_rhs(_ROW_KINDS[comparison], value)
            lower = lower if comparison == "<=" else value
            upper = upper if comparison == ">=" else value
        self.row_lower.append(lower)
        self.row_upper.append(upper)
        self.indices.extend(terms)
        self.values.extend(terms.values())
        self.starts.append(len(self.values))
        check_count(len(self.row_lower), "rows")
        check_count(len(self.values), "entries")

    def _check_sides(self, sides: list[tuple[str, float]]) -> None:
        if len(sides) == 2 and {sides[0][0], sides[1][0]} != {"<=", ">="}:
            raise Refusal("the two comparisons must both be <= or both be >=")

    def _bound(self) -> None:
        tokens = self.tokens
        sides: list[tuple[str, float]] = []
        if tokens.text in ("+", "-") or self._at_limit():
            value = self._limit()
            sides.append((_MIRRORED[self._comparison()], value))
        column, name = self._listed_column()
        if not sides and tokens.text.lower() == "free":
            tokens.take()
            self.bounds.add("FR", column, name)
        elif not sides or tokens.text in _MIRRORED:
            sides.append((self._comparison(), self._limit()))
        if not tokens.starts_line():
            raise tokens.unexpected("a new line after the bound")
        self._check_sides(sides)
        for comparison, value in sides:
            self.bounds.add(_BOUND_KINDS[comparison], column, name, value)

    def _build(self, costs: dict[int, float], offset: float, maximize: bool) -> FlatModel:
        objective = Objective(
            maximize=maximize,
            columns=np.fromiter(costs, np.int64),
            costs=np.fromiter(costs.values(), float),
            offset=offset,
            places=np.fromiter(heeding(self.hessian), (np.int64, 2)).T,
            hessian=np.fromiter(self.hessian.values(), float),
        )
        rows = Rows(
            starts=np.array(self.starts),
            indices=np.array(self.indices),
            values=np.array(self.values),
            lower=np.array(self.row_lower),
            upper=np.array(self.row_upper),
            labels=list(self.labels),
            label_places=np.array(self.label_places),
        )
        columns = Columns(
            names=list(self.columns),
            bounds=self.bounds.stated(len(self.columns)),
            integers=np.array(self.integers, dtype=np.int64),
            binaries=np.array(self.binaries, dtype=np.int64),
        )
        model = build_model(self.source, objective, rows, columns)
        return replace(model, quadratic_rows=QuadraticRows.of(self.squares))
