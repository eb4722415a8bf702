"""Sections and fields, in the layout that MPS, QPS and SMPS files share."""

from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import TypeVar

from daskdecomp.errors import InputError
from daskdecomp.formats.text import Refusal, Source, quote

T = TypeVar("T")


class Records(Source):
    """A file of sections, each a header line and then data lines, closed by ENDATA."""

    def __init__(self, path: Path, keywords: Collection[str], fixed: bool, **options: int) -> None:
        super().__init__(path, **options)
        self.fixed = fixed
        self.is_name: Callable[[str], bool] = lambda word: False  # as against a comment, for words that start with $
        self.sense_comment: tuple[int, str] | None = None
        self.keywords = {*keywords, "ENDATA"}
        self._header: list[str] | None = None
        self.started = False

    def sections(self, appendix: Collection[str] = ()) -> Iterator[tuple[str, list[str]]]:
        """Each section's keyword and the words after it. The caller takes its lines from `body`.

        The sections in `appendix` are never ignored, even after ENDATA.
        """
        while True:
            if self._header is None:
                for fields in self.body():
                    raise Refusal(f"expected the name of a section, not {quote(' '.join(fields))}")
            if self._header is None:
                raise Refusal("the file ends without ENDATA, so it may be cut short")
            (keyword, *words), self._header = self._header, None
            self.started = True
            if keyword.upper() != "ENDATA":
                yield keyword.upper(), self._uncommented(words, 1 if keyword.upper() == "OBJNAME" else 0)
            elif not self._resumes(appendix):
                return

    def _resumes(self, appendix: Collection[str]) -> bool:
        """Look through what follows ENDATA. A quadratic objective was once a second file, with its own NAME."""
        start, count, named = 0, 0, False
        for number, text in self.lines:
            fields = free_fields(text.split())
            if not fields or fields[0].startswith("*"):
                continue
            keyword, start, count = fields[0].upper(), start or number, count + 1
            if keyword in appendix and len(self._uncommented(fields, 1)) <= 2:
                if not (named and count == 2):
                    raise Refusal(f"{keyword} after ENDATA would be lost; move it before ENDATA", number)
                self.warn("the {} section after ENDATA is read; some readers ignore it", keyword, number)
                self.line, self._header = number, fields
                return True
            named = keyword == "NAME"
        if start:
            self.warn("the text after ENDATA is ignored", line=start)
        return False

    def body(self) -> Iterator[list[str]]:
        """The fields of each line up to the next header. Only a fixed-format name can be empty."""
        plain = self.started and not self.fixed
        for number, text in self.lines:
            self.line = number
            fields = text.split()
            if plain and len(fields) > 2 and text[0] == " " and "$" not in text and fields[0] != "*":
                yield fields
            elif not fields:
                continue
            elif text[0] == "*" or fields[0] == "*":
                if text.startswith("*SENSE:") and not self.started:
                    self.sense_comment = (self.line, text[7:].strip())
            elif self.is_header(text, fields):
                self._header = fields
                return
            elif fields := _fixed_fields(text, self.is_name) if self.fixed else free_fields(fields):
                yield self._uncommented(fields, 2)

    def _uncommented(self, fields: list[str], start: int) -> list[str]:
        """From field `start` on, a word that starts with $ and names nothing starts a comment."""
        for place in range(start, len(fields)):
            if fields[place].startswith("$") and not self.is_name(fields[place]):
                return fields[:place]
        return fields

    def is_header(self, text: str, fields: list[str]) -> bool:
        """Free format allows indented headers and unindented data, where RHS is also the usual name of a set."""
        keyword = fields[0].upper()
        if keyword not in self.keywords:
            return False
        fields = self._uncommented(fields, 1)
        if len(fields) == 1 or not self.started:
            return True
        if text[0].isspace():
            return len(fields) == 2 and keyword.startswith("OBJSENS")
        return len(fields) == 2 or keyword not in ("RHS", "RANGES")


class Sets:
    """The named sets of an RHS, RANGES or BOUNDS section, of which the first is used.

    A later set is an alternative if it restates something in the first. One that does not may as well be
    a mistyped name, and readers either merge or drop it, so it is refused.
    """

    def __init__(self, source: Source, section: str) -> None:
        self.source, self.section = source, section
        self.first: str | None = None
        self.current: str | None = None
        self._lines: dict[str, int] = {}
        self._alternatives: set[str] = set()

    def skips(self, name: str, restates: bool) -> bool:
        """Whether an entry lies outside the first set. One without a name continues the set before it."""
        self.current = name or self.current
        self.first = self.first or self.current
        if self.current is None or self.current == self.first:
            return False
        self._lines.setdefault(self.current, self.source.line)
        if restates:
            self._alternatives.add(self.current)
        return True

    def finish(self) -> None:
        for name, line in self._lines.items():
            if name not in self._alternatives:
                first = quote(self.first or "")
                raise Refusal(f"a second {self.section} set, {quote(name)}, after {first}; rename or remove it", line)
            self.source.warn(
                f"only the first {self.section} set is used, not {{}}; some readers merge them", name, line
            )


def free_fields(fields: list[str]) -> list[str]:
    return fields[: fields.index("$")] if "$" in fields else fields


def _fixed_fields(text: str, is_name: Callable[[str], bool]) -> list[str]:
    """Cut at columns 2, 5, 15, 25, 40 and 50. A line that does not keep to them is cut at its tabs or blanks."""
    card = text.expandtabs().rstrip()
    for start in (14, 39):
        word = card[start : start + 8].rstrip()
        if word[:2].rstrip() == "$" or (card[start - 1 : start + 1] == " $" and not is_name(word)):
            card = card[:start]
    card = card[:49] + card[49:].partition(" $")[0]
    if 72 < len(card) <= 80 and card[61:72].isspace():
        card = card[:72]  # columns 73 to 80 number the cards
    gaps = card[:1] + card[3:4] + card[12:14] + card[22:24] + card[38:39] + card[47:49]
    fields = [card[start:stop].strip() for start, stop in ((1, 3), (4, 12), (14, 22), (24, 38), (39, 47), (49, None))]
    if not gaps.strip() and any(fields):
        return [field for place, field in enumerate(fields) if field or place == 1]
    if "\t" in text.strip():
        return [field.strip() for field in text.split("\t") if field.strip()]
    return free_fields(text.split())


def parse_records(path: Path, keywords: Collection[str], parse: Callable[[Records], T]) -> T:
    """Parse in free format and, failing that, in fixed format, where names may hold spaces or be left blank.

    If both fail, the one that read further has found the fault.
    """
    free, fixed = Records(path, keywords, fixed=False), Records(path, keywords, fixed=True)
    try:
        with free:
            return parse(free)
    except InputError as error:
        if free.refused_line is None:
            raise
        message = str(error)
    try:
        with fixed:
            return parse(fixed)
    except InputError as error:
        if max(fixed.line, fixed.refused_line or 0) > max(free.line, free.refused_line):
            message = f"{error} (read in fixed format, as free format fails at line {free.refused_line})"
    raise InputError(message)


def wrong_fields(fields: list[str], expected: str) -> Refusal:
    other = " or a known section" if len(fields) == 1 else ""
    return Refusal(f"expected {expected}{other}, not {quote(' '.join(fields))}")
