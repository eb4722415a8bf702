"""LP files in the CPLEX dialect, which most modelling tools write."""

import math
from array import array
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from daskdecomp.formats.bounds import Bounds, check_rhs
from daskdecomp.formats.lp_tokens import END_OF_FILE, OPERATORS, Tokens
from daskdecomp.formats.mps import MAXIMIZE
from daskdecomp.formats.text import Numbers, Refusal, Source, as_bound, check_count, quote
from daskdecomp.model.flat import FlatModel

_SECTIONS = {
    **dict.fromkeys(("subject to", "such that", "st", "s.t.", "st."), "rows"),
    **dict.fromkeys(("bounds", "bound"), "bounds"),
    **dict.fromkeys(("general", "generals", "gen", "integer", "integers"), "integers"),
    **dict.fromkeys(("binary", "binaries", "bin"), "binaries"),
    **dict.fromkeys(("semi-continuous", "semis", "semi"), "semicontinuous columns"),
    "sos": "special ordered sets",
    "lazy constraints": "lazy rows",
    "user cuts": "user cuts",
    "general constraints": "general constraints",
    "pwlobj": "piecewise-linear objectives",
    "end": "end",
}
_ROW_KINDS = {"<=": "L", ">=": "G", "=": "E"}
_BOUND_KINDS = {"<=": "UP", ">=": "LO", "=": "FX"}
_MIRRORED = {"<=": ">=", ">=": "<=", "=": "="}
_INFINITY = ("inf", "infinity")


def read_lp(path: Path) -> FlatModel:
    with Source(path) as source:
        return _Parser(source).parse()


class _Parser:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.tokens = Tokens(source)
        self.numbers, self.limits = Numbers(), Numbers(bounds=True)
        self.columns: dict[str, int] = {}
        self.labels: dict[str, int] = {}
        self.starts, self.indices, self.values = array("q", [0]), array("i"), array("d")
        self.row_lower, self.row_upper = array("d"), array("d")
        self.hessian: dict[tuple[int, int], float] = {}
        self.bounds = Bounds(source)
        self.integers: list[int] = []
        self.binaries: list[int] = []

    def parse(self) -> FlatModel:
        tokens = self.tokens
        if tokens.text.upper() not in MAXIMIZE:
            raise tokens.unexpected("Minimize or Maximize, as in the CPLEX LP format")
        maximize = MAXIMIZE[tokens.take().upper()]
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
        if tokens.text != END_OF_FILE:
            raise Refusal("text after End", tokens.line)
        return self._build(costs, offset, maximize)

    def _section(self) -> str | None:
        """The section that starts here. Words such as `gen` and `bin` are also good names for columns and rows."""
        tokens = self.tokens
        word = " ".join(tokens.text.lower().split())
        if word not in _SECTIONS or not tokens.starts_line():
            return None
        follower = tokens.next_text if tokens.next_line == tokens.line else END_OF_FILE
        if " " not in word and (follower in OPERATORS or follower.lower() == "free"):
            return None
        return _SECTIONS[word]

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
        self.tokens.take()
        return column

    def _listed_column(self) -> tuple[int, str]:
        """Modelling tools list columns that nothing uses, so a new name cannot be refused."""
        name = self.tokens.text
        if not self.tokens.at_name():
            raise self.tokens.unexpected("a column")
        if name not in self.columns:
            self.source.warn("{} is in neither the objective nor any row; check its spelling", name, self.tokens.line)
        return self._column(), name

    def _sum(self, terms: dict[int, float], objective: bool = False, sign: float | None = None) -> float:
        """Add a sum's coefficients to `terms`, and return its constant. `sign` is one already taken."""
        tokens, constant = self.tokens, 0.0
        while True:
            value, sign = self._sign() if sign is None else sign, None
            if tokens.text == "[":
                if not objective:
                    raise Refusal("quadratic rows are not supported", tokens.line)
                self._quadratic(value)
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

    def _quadratic(self, outer_sign: float) -> None:
        """`[ a x ^ 2 + b x * y ] / 2`, which is x'Qx/2 with Q_xx = a and Q_xy = Q_yx = b/2."""
        tokens = self.tokens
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
                self.hessian[key] = self.hessian.get(key, 0.0) + (value if i == j else value / 2)
            self._check_finite(self.hessian[i, j])
            if tokens.text not in ("+", "-", "]"):
                raise tokens.unexpected("+, - or ]")
        tokens.take()
        self._operator_and_two("/", "/ 2 after the quadratic terms")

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
        if label is not None and self.labels.setdefault(label, len(self.row_lower)) != len(self.row_lower):
            raise Refusal(f"row {quote(label)} is declared twice")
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

    def _row_names(self) -> list[str]:
        names = {row: label for label, row in self.labels.items()}
        for row in range(len(self.row_lower)):
            if row not in names:
                names[row] = f"R{row + 1}"
                while names[row] in self.labels:
                    names[row] += "_"
        return [names[row] for row in range(len(names))]

    def _build(self, costs: dict[int, float], offset: float, maximize: bool) -> FlatModel:
        m, n, names = len(self.row_lower), len(self.columns), list(self.columns)
        starts = np.array(self.starts, dtype=np.int32)
        A = sp.csr_array((np.array(self.values), np.array(self.indices), starts), shape=(m, n))
        A.eliminate_zeros()
        A.sort_indices()
        c = np.zeros(n)
        c[list(costs)] = list(costs.values())
        hessian = {key: value for key, value in self.hessian.items() if value}
        Q = sp.csr_array((list(hessian.values()), np.array(list(hessian)).T), shape=(n, n)) if hessian else None
        lower, upper = self.bounds.arrays(n)
        for column, line in self.bounds.below_default().items():
            message = "{} has a negative upper bound, and its lower bound stays 0; write -inf <= to release it"
            self.source.warn(message, names[column], line)
        lower[self.binaries] = np.maximum(lower[self.binaries], 0.0)
        upper[self.binaries] = np.minimum(upper[self.binaries], 1.0)
        integer = np.zeros(n, dtype=bool)
        integer[self.integers + self.binaries] = True
        return FlatModel(
            c=c,
            A=A,
            row_lower=np.array(self.row_lower),
            row_upper=np.array(self.row_upper),
            lower=lower,
            upper=upper,
            Q=Q,
            offset=offset,
            maximize=maximize,
            integer=integer if integer.any() else None,
            column_names=names,
            row_names=self._row_names(),
        )
