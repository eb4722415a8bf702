"""The tokens of an LP file."""

import re
from collections import deque
from collections.abc import Iterator

from daskdecomp.formats.text import Refusal, Source, quote

NUMBER_START = frozenset("0123456789")
OPERATORS = frozenset({"+", "-", "*", "^", "/", ":", "[", "]", "<=", ">=", "=", "->"})
END_OF_FILE = ""

_TOKEN = re.compile(
    r"""
      [0-9] [^\s+\-*^/:\[\]<>=]{0,255}+ (?=:)  # a label may start with a digit
    | (?: [0-9]++ \.?+ [0-9]*+ | \. [0-9]++ ) (?: [eE] [+-]?+ [0-9]++ )?+
    | (?i: subject\s++to | such\s++that | semi-continuous | (?:lazy|general)\s++constraints | user\s++cuts ) (?!\S)
    | [^\s+\-*^/:\[\]<>=] (?: \( [^\s()]*+ \) | \[ [^\s\[\]]*+ \] | [^\s+\-*^:\[\]<>=] )*+
    | [<>]=?+ | =[<>=]?+ | -> | \S
    """,
    re.VERBOSE,
)
_SPELLINGS = {"<": "<=", "=<": "<=", ">": ">=", "=>": ">=", "==": "="}
# Typeset signs would otherwise pass for letters, and make a number part of a name.
_TYPESET = re.compile("[\u2010-\u2015\u2212\u2264\u2265\u221e\u00d7]")


class Tokens:
    """The token in hand and the one after it. The source's line follows the last token taken."""

    def __init__(self, source: Source) -> None:
        self.source = source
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
        number = 1
        for number, line in self.source.lines:
            code = line.partition("\\")[0]
            if not code.isascii() and (sign := _TYPESET.search(code)):
                raise Refusal(f"{quote(sign[0])} is a typeset sign; write -, <=, >=, * or inf", number)
            if code and not code[0].isspace():
                self._unindented.append(number)
            for text in _TOKEN.findall(code):
                yield number, _SPELLINGS.get(text, text)
        while True:
            yield number, END_OF_FILE
