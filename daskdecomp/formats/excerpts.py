"""The message for a fault in a file that is too large for the line parsers: they read an excerpt around it."""

import contextlib
import functools
import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from daskdecomp.errors import InputError
from daskdecomp.formats import bulk
from daskdecomp.formats.bounds import BARE_BOUNDS
from daskdecomp.formats.lp import read_lp_by_line
from daskdecomp.formats.lp_tokens import SECTIONS
from daskdecomp.formats.mps import read_mps_by_line
from daskdecomp.formats.mps_sections import KEYWORDS, QUADRATIC, SYNONYMS
from daskdecomp.formats.records import Records, free_fields
from daskdecomp.formats.text import Excerpt, Source

Lines = Iterator[tuple[int, str]]

_FALSE_START = 5  # lines; a fault so soon may be due to beginning in the middle of a statement
_STARTS = 8  # lines at which to try to begin
_LOOK_AHEAD = 3  # chunks of text that are read from the troubled one on
_SECTIONS = SYNONYMS | {"LAZYCONS": "ROWS", "USERCUTS": "ROWS"}
_AFTER = {"ROWS": ("COLUMNS",), "COLUMNS": ("RHS", "RANGES", "BOUNDS", *QUADRATIC)}


class Trouble(Exception):
    """A bulk parser gave up in the text from `line` on, or else over the entries of Q that have these `names`.

    An LP parser was in `section` at the line `earlier`.
    """

    def __init__(self, line: int = 0, names: Sequence[str] = (), earlier: int = 1, section: str | None = None) -> None:
        super().__init__(line, names, earlier, section)
        self.line, self.names, self.earlier, self.section = line, names, earlier, section


class _Enough(Exception):
    """The excerpt has been read without fault."""


def _fault(read: Callable, path: Path, lines: Excerpt) -> tuple[int, InputError] | None:
    with warnings.catch_warnings(), contextlib.suppress(_Enough):
        warnings.simplefilter("ignore")
        try:
            read(path, lines)
        except InputError as error:
            place = re.match(r", line (\d+):", str(error).removeprefix(str(path)))
            return int(place[1]) if place else 0, error
    return None


def _lines_from(source: Source, start: int) -> Lines:
    for text in source.texts:
        first = source.lines_before + 1
        if first + text.count("\n") >= start:
            yield from itertools.islice(enumerate(text.split("\n"), first), max(start - first, 0), None)


def _until_past(lines: Lines, line: int, chunks: int) -> Lines:
    """Up to so many chunks of text from `line` on. A long line counts as half a chunk."""
    left = chunks * bulk.CHUNK
    for number, text in lines:
        if left < 0:
            raise _Enough
        left -= min(len(text) + 1, bulk.CHUNK // 2) * (number >= line)
        yield number, text


def lp_fault(path: Path, trouble: Trouble) -> InputError | None:
    """What is right in an LP file does not depend on what came before, and most of a sum is a sum too."""
    header = next((header for header, section in SECTIONS.items() if section == trouble.section), "")

    def excerpt(start: int, opening: list[str], source: Source) -> Lines:
        lines = _lines_from(source, start)
        yield from enumerate(opening, start - len(opening))
        yield from lines if trouble.section == "end" else _until_past(lines, trouble.line, _LOOK_AHEAD)

    if trouble.section is None:
        found = _fault(read_lp_by_line, path, functools.partial(excerpt, 1, []))
        return found and found[1]
    openings = [["min", header]] if header else [["min"], ["min ["]]
    for start, opening in itertools.product(range(trouble.earlier, trouble.line + 1)[:_STARTS], openings):
        found = _fault(read_lp_by_line, path, functools.partial(excerpt, start, opening))
        if found is None or found[0] >= start + _FALSE_START:
            return found and found[1]
    return None


def mps_fault(path: Path, trouble: Trouble) -> InputError | None:
    """The excerpt has the troubled lines, and whatever other lines say of the rows and columns in them."""
    near: dict[int, str] = {}
    with Source(path) as source, contextlib.suppress(_Enough):
        lines = _lines_from(source, trouble.line - 1) if trouble.line else iter(())
        near.update(_until_past(lines, trouble.line, _LOOK_AHEAD))
    names = {*trouble.names, *(word for text in near.values() for word in text.split())}
    kept, mentioned, suspects, in_named = dict(near), set(names), set(near), False
    for number, text, section, own, new in _subjects(path):
        if section == "COLUMNS" and own:
            # The next column's first line shows where this one ended.
            wanted = (new and in_named) or (own[0] in names and (new or not names.isdisjoint(own[1:])))
            in_named = own[0] in names
        elif section in QUADRATIC:
            wanted = not names.isdisjoint(own)
            suspects.update([number] * (wanted and names.issuperset(own) and not near))
        else:
            wanted = new or not own or not names.isdisjoint(own)
        if wanted:
            kept[number] = text
            mentioned.update(own)
    for number, text, section, own, new in _subjects(path, until="COLUMNS"):
        if section == "COLUMNS" and new and own and own[0] in mentioned:
            kept[number] = text
            mentioned.update(own[1:])
    for number, text, section, own, _ in _subjects(path, until="ROWS"):
        if section == "ROWS" and not mentioned.isdisjoint(own):
            kept[number] = text
    found = _fault(read_mps_by_line, path, lambda _: iter(sorted(kept.items())))
    return found[1] if found and (found[0] in suspects or not suspects) else None


def _subjects(path: Path, until: str = "") -> Iterator[tuple[int, str, str, list[str], bool]]:
    """For each line: its section, the names that it is about, and whether it starts a column or the section's data.

    Lines that are about none, such as headers and N rows, bear on the whole file.
    """
    with Records(path, KEYWORDS, fixed=False) as records:
        section, last = "", None
        for number, text in records.lines:
            if not (words := free_fields(text.split())) or text[0] == "*" or words[0] == "*":
                continue
            if words[0].upper() in records.keywords and records.is_header(text, words):
                section, last = _SECTIONS.get(words[0].upper(), words[0].upper()), None
                records.started = True
                if until and section in _AFTER[until]:
                    return
                yield number, text, "", [], False
                continue
            first = words[0] if section == "COLUMNS" else ""
            yield number, text, section, _names(section, words), first != last
            last = first


def _names(section: str, words: list[str]) -> list[str]:
    if section == "COLUMNS" or section in QUADRATIC:
        return [words[0], *words[1::2]]
    if section == "ROWS":
        return words[1:] if words[0].upper() != "N" else []
    if section in ("RHS", "RANGES"):
        return words[len(words) % 2 :: 2]
    if section == "BOUNDS":
        return words[2:3] if len(words) + (words[0].upper() in BARE_BOUNDS) > 3 else words[1:2]
    return [] if section in ("", "NAME", "OBJSENSE", "OBJNAME") else words
