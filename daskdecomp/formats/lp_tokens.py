"""The tokens of an LP file."""

import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from daskdecomp.formats.text import Refusal, Source, heeding, quote

NUMBER_START = frozenset("0123456789")
OPERATORS = frozenset({"+", "-", "*", "^", "/", ":", "[", "]", "<=", ">=", "=", "->"})
END_OF_FILE = ""
SECTIONS = {
    **dict.fromkeys(("subject to", "such that", "st", "s.t.", "st."), "rows"),
    **dict.fromkeys(("bounds", "bound"), "bounds"),
    **dict.fromkeys(("general", "generals", "gen", "integer", "integers"), "integers"),
    **dict.fromkeys(("binary", "binaries", "bin"), "binaries"),
    **dict.fromkeys(("semi-continuous", "semis", "semi"), "semicontinuous columns"),
    "sos": "special ordered sets",
    **dict.fromkeys(("lazy constraints", *(f"lazy constraints {level}" for level in "123")), "rows"),
    "user cuts": "cuts",
    "general constraints": "general constraints",
    "pwlobj": "piecewise-linear objectives",
    "end": "end",
}

_START = r"[^\s+\-*^/:\[\]<>=]"
_NAME = rf"{_START} (?: \( [^\s()]*+ \) | \[ [^\s\[\]]*+ \] | [^\s+\-*^:\[\]<>=] )*+"
_WORD = rf"(?<!\S) (?![0-9.]) {_START} [^\s=]*+ (?<!:) (?!\S)"
_TOKEN = r"""
      [0-9] [^\s+\-*^/:\[\]<>=]{0,255}+ (?=:)  # a label may start with a digit
    | (?: [0-9]++ \.?+ [0-9]*+ | \. [0-9]++ ) (?: [eE] [+-]?+ [0-9]++ )?+
    | (?i: subject\s++to | such\s++that | semi-continuous | multi-objectives | general\s++constraints | user\s++cuts
         | lazy\s++constraints (?: \s++ [123] (?=\s*+$) )? ) (?!\S)
    | NAME
    | [<>]=?+ | =[<>=]?+ | -> | \S
"""
_TOKENS = {
    False: re.compile(_TOKEN.replace("NAME", _NAME), re.VERBOSE),
    True: re.compile(_TOKEN.replace("NAME", f"{_WORD} | {_NAME}"), re.VERBOSE),
}
# At the start of a line, signs before a colon can only be part of a label.
_LABEL = re.compile(rf"\s*+ ( {_START} (?: [^\s<>=:] | :(?=[0-9]) )*+ ) (?= : (?!\S) )", re.VERBOSE)
_HYPHENATED = re.compile(rf"(?<!\S) [+-]? (?![0-9.]) ( {_NAME} - [^\s<>=+]++ ) (?<!:) (?!\S)", re.VERBOSE)
_NUMBER_FIRST = re.compile(r"(?<!\S) [0-9]++ \.?+ [0-9]*+ (?: [eE] [+-]?+ [0-9]++ )?+ [^\s:=]++ (?!\S)", re.VERBOSE)
_PLAIN_NAME = re.compile(_NAME, re.VERBOSE)
_GUROBI_HEADING = "LP format - for model browsing"
_LONG_LINE = 2**14  # characters; the tokens of a longer one are not listed all at once
_SPELLINGS = {"<": "<=", "=<": "<=", ">": ">=", "=>": ">=", "==": "="}
# Typeset signs would otherwise pass for letters, and make a number part of a name.
_TYPESET = re.compile("[\u2010-\u2015\u2212\u2264\u2265\u221e\u00d7]")


def written_by_gurobi(path: Path) -> bool:
    """Gurobi says so in the comments at the top. It puts blanks around every operator, and anything in names."""
    with Source(path) as source:
        for _, line in source.lines:
            code, _, comment = line.partition("\\")
            if code.strip() or _GUROBI_HEADING in comment:
                return not code.strip()
    return False


def check_name(source: Source, name: str, line: int) -> bool:
    """Warn of a column whose name is one only where blanks alone end names, and say whether it is such a one."""
    if odd := not _PLAIN_NAME.fullmatch(name):
        source.warn("{} is read as one name, as Gurobi does; other readers split it at its signs", name, line)
    return odd


class Tokens:
    """The token in hand and the one after it. The source's line follows the last token taken.

    If `spaced`, a name runs to the next blank, as in Gurobi. Otherwise an operator ends it too, as in CPLEX.
    """

    def __init__(self, source: Source, spaced: bool) -> None:
        self.source, self.spaced = source, spaced
        self.hyphenated: deque[int] = deque(maxlen=3)  # the last lines with a difference that may be a name
        self._unindented: deque[int] = deque(maxlen=2)  # of the lines that the two tokens can be on
        self._stream = self._scan()
        self.line, self.text = next(self._stream)
        self.next_line, self.next_text = next(self._stream)

    def take(self) -> str:
        taken, self.source.line = self.text, self.line
        self.line, self.text = self.next_line, self.next_text
        self.next_line, self.next_text = next(self._stream)
        return taken

    def starts_line(self) -> bool:
        return self.line > self.source.line

    def indented(self) -> bool:
        return self.line not in self._unindented

    def at_number(self) -> bool:
        text = self.text
        return text[:1] in NUMBER_START or (text[:1] == "." and text[1:2] in NUMBER_START)

    def at_name(self) -> bool:
        return self.text != END_OF_FILE and self.text not in OPERATORS and not self.at_number()

    def unexpected(self, expected: str) -> Refusal:
        if self.text == END_OF_FILE:
            return Refusal("the file ends without End, so it may be cut short", self.line)
        after = f" (after line {self.source.line})" if self.starts_line() and self.source.line else ""
        return Refusal(f"expected {expected}{after}, not {quote(self.text)}", self.line)

    def _scan(self) -> Iterator[tuple[int, str]]:
        number, token, ended = 1, _TOKENS[self.spaced], False
        for number, line in self.source.lines:
            code = line.partition("\\")[0]
            if not code.isascii() and (sign := _TYPESET.search(code)):
                raise Refusal(f"{quote(sign[0])} is a typeset sign; write -, <=, >=, * or inf", number)
            if code and not code[0].isspace():
                self._unindented.append(number)
            start = 0
            if ":" in code and (label := _LABEL.match(code)):
                start = label.end()
                yield number, label[1]
            ended = ended or code.strip().lower() == "end"
            if "-" in code and not (self.spaced or ended):
                self._check_hyphens(code, number)
            if self.spaced and not ended and (word := _NUMBER_FIRST.search(code, start)):
                message = "{} is read as a number and what follows, though Gurobi takes it for one name"
                self.source.warn(message, word[0], number)
            short = len(code) < _LONG_LINE
            for text in token.findall(code, start) if short else heeding(m[0] for m in token.finditer(code, start)):
                yield number, _SPELLINGS.get(text, text)
        while True:
            yield number, END_OF_FILE

    def _check_hyphens(self, code: str, number: int) -> None:
        word = _HYPHENATED.search(code)
        if word and word[1].lower() not in SECTIONS:
            self.hyphenated.append(number)
            message = "{} is read as a subtraction, though Gurobi takes it for one name; rename it or write ' - '"
            self.source.warn(message, word[1], number)
