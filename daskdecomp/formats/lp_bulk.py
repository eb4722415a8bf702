"""Large LP files, read many lines at a time.

Each token has a kind of one byte: x for a column, n for a number, i for infinity, f for `free`, L for a label, K for
a keyword, and an operator for itself. Patterns over the kinds check the syntax, and arrays then pick out the parts.
"""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from daskdecomp.formats import bulk, scanning
from daskdecomp.formats.bulk import BulkBounds, NameTable, Pile, Scratch, Words, are_new, as_bounds, as_bytes, require
from daskdecomp.formats.lp_model import AFTER_END, REPEATED_LABEL, UNUSED_COLUMN, Columns, Objective, Rows, build_model
from daskdecomp.formats.lp_tokens import SECTIONS, check_name, written_by_gurobi
from daskdecomp.formats.mps_sections import MAXIMIZE
from daskdecomp.formats.scanning import CARET, COLON, EQUAL, GREATER, LESS, MINUS, NAME, NUMBER, SLASH, STAR
from daskdecomp.formats.text import Source, check_count
from daskdecomp.model.flat import FlatModel
from daskdecomp.runtime.watch import heed

_INFINITY, _FREE, LABEL, _KEYWORD = b"ifLK"
_WORDS = {
    **{word: "K" for header in SECTIONS for word in (header.split()[0], header.split("-")[0].split()[0])},
    **{"inf": "i", "infinity": "i", "free": "f", "nan": "?"},
}
KEYWORDS = np.array(
    [list((word.ljust(scanning.LONGEST_KEYWORD + 1, "\0") + kind).encode()) for word, kind in _WORDS.items()], np.uint8
)


def pattern(text: str) -> re.Pattern[bytes]:
    parts = {
        "TERM": r"(?: n?x | n | \[ (?: [+-]? PRODUCT (?: [+-] PRODUCT )*+ )? \] /n )",
        "PRODUCT": r"n?x (?: \^n | \*x )",
        "SUM": r"[+-]?+ n?+ x (?: [+-] n?+ x )*+",
        "LIMIT": r"[+-]?+ [ni]",
    }
    for name, part in parts.items():
        text = text.replace(name, part)
    return re.compile(text.encode(), re.VERBOSE)


_OBJECTIVE = pattern(r"(?: L: )? (?: [+-]? TERM (?: [+-] TERM )*+ )?")
_ROWS = pattern(r"(?: (?: (?: L: )? (?: SUM [<=>] | LIMIT < SUM < | LIMIT > SUM > ) | L: [<=>] ) LIMIT )*+")
_BOUNDS = pattern(r"(?: \n (?: LIMIT (?: <x (?: < LIMIT )? | >x (?: > LIMIT )? | =x ) | x [<=>] LIMIT | xf ) )*+")


def read_lp_in_bulk(path: Path) -> FlatModel:
    with Source(path, bulk.CHUNK) as source:
        return BulkParser(source, written_by_gurobi(path)).parse()


class Tokens(NamedTuple):
    kinds: np.ndarray
    values: np.ndarray  # of a number, or the place of a column or a label
    leading: np.ndarray  # whether it starts a line

    def take(self, which: slice) -> "Tokens":
        return Tokens(self.kinds[which], self.values[which], self.leading[which])

    def before(self, places: np.ndarray) -> np.ndarray:
        """The kinds of the tokens before these, with 0 before the first."""
        return np.where(places > 0, self.kinds[places - 1], 0)

    def coefficients(self, places: np.ndarray) -> np.ndarray:
        """The sign and number before each of these tokens."""
        numbered = self.before(places) == NUMBER
        sizes = np.where(numbered, self.values[places - 1], 1.0)
        return np.where(self.before(places - numbered) == MINUS, -sizes, sizes)

    def comparisons(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their places, whether each has its limit on the right, and where that limit ends."""
        places = np.flatnonzero(_is_comparison(self.kinds))
        right = ~_is_limit(self.before(places))
        return places, right, np.where(right, places + 2 - _is_limit(self.kinds[places + 1]), places - 1)

    def sides(self, owners: np.ndarray, count: int, comparisons: tuple[np.ndarray, ...]) -> np.ndarray:
        """The lower and upper sides of `count` rows or bounds, with NaN where there is none."""
        places, right, ends = comparisons
        limits, kinds = as_bounds(self.values[ends]), self.kinds[places]
        limits = np.where(self.before(ends) == MINUS, -limits, limits)
        sides = np.full((2, count + 1), math.nan)  # the last place takes the limits that are of the other side
        for side, kind in zip(sides, (GREATER, LESS), strict=True):
            side[np.where((kinds == EQUAL) | ((kinds == kind) == right), owners, count)] = limits
        return sides[:, :count]


def _is_comparison(kinds: np.ndarray) -> np.ndarray:
    return (kinds >= LESS) & (kinds <= GREATER)


def _is_limit(kinds: np.ndarray) -> np.ndarray:
    return (kinds == NUMBER) | (kinds == _INFINITY)


def _whole_rows(kinds: bytes) -> int:
    """How many tokens make whole rows. Labelled rows come in few forms, and each is checked once."""
    last = max(kinds.rfind(b"L"), 0)
    first, *others = kinds[:last].split(b"L")
    sound = _ROWS.fullmatch(first) and all(_ROWS.fullmatch(b"L" + form) for form in set(others))
    return match.end() if (match := _ROWS.match(kinds, last if sound else 0)) else 0


def _summed(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each key once, in order, with its values added up as they came."""
    order = np.argsort(keys, kind="stable")
    heed("reading")
    keys = keys[order]
    new = np.diff(keys, prepend=-1) != 0
    totals = np.bincount(np.cumsum(new) - 1, values[order]).astype(float, copy=False)
    require(np.isfinite(totals))
    return keys[new], totals


class BulkParser:
    def __init__(self, source: Source, spaced: bool) -> None:
        self.source, self.spaced = source, spaced
        self.scratch = Scratch(3)
        self.section: str | None = None
        self.maximize, self.notes_line = False, 0
        self.objective: Objective
        self.pending: list[Tokens] = []  # of an objective or a row that goes on in the next text
        self.columns, self.labels = NameTable(), NameTable()
        self.starts, self.indices, self.values = Pile(np.int32), Pile(np.int32), Pile(np.float64)
        self.lower, self.upper, self.label_places = Pile(np.float64), Pile(np.float64), Pile(np.int32)
        self.starts.extend([0])
        self.bounds = BulkBounds()
        self.listed = {"integers": Pile(np.int64), "binaries": Pile(np.int64)}

    def parse(self) -> FlatModel:
        for text in self.source.texts:
            self._read_text(as_bytes(text), self.source.lines_before + 1)
        self._finish()
        matrix = self.starts.array, self.indices.array, self.values.array
        rows = Rows(*matrix, self.lower.array, self.upper.array, self.labels.close(), self.label_places.array)
        bounds = self.bounds.stated(len(self.columns))
        columns = Columns(self.columns.close(), bounds, self.listed["integers"].array, self.listed["binaries"].array)
        return build_model(self.source, self.objective, rows, columns)

    def _finish(self) -> None:
        require(self.section == "end")
        if self.notes_line:
            self.source.warn(AFTER_END, line=self.notes_line)

    def _read_text(self, data: bytes, line: int, starts_line: bool = True) -> None:
        kinds, (starts, ends, lines) = np.empty(len(data), np.uint8), self.scratch.rows(len(data))
        codes = np.frombuffer(data, np.uint8)
        count = scanning.split_tokens(codes, self.spaced, KEYWORDS, kinds, starts, ends, lines)
        kinds, lines, words = kinds[:count], np.int64(line) + lines[:count], Words(data, starts[:count], ends[:count])
        tokens = Tokens(kinds, np.full(count, math.inf), np.append(starts_line, lines[1:] > lines[:-1])[:count])
        labels = np.flatnonzero((kinds[1:] == COLON) & ~tokens.leading[1:])
        require(not kinds[labels].tobytes().translate(None, b"xKif"))
        kinds[labels] = LABEL
        start = 0
        if self.section is None and count:
            require(words.text(0).upper() in MAXIMIZE)
            self.section, self.maximize, start = "objective", MAXIMIZE[words.text(0).upper()], 1
        for header in [*np.flatnonzero(kinds == _KEYWORD).tolist(), count]:
            part = slice(start, header)
            self._read_part(tokens.take(part), Words(data, words.starts[part], words.ends[part]), lines[part])
            if header < count:
                require(tokens.leading[header] and self.section != "end")
                self._open(" ".join(words.line(header)[1].partition("\\")[0].lower().split()))
                start = int(np.searchsorted(lines, lines[header], side="right"))

    def _open(self, header: str) -> None:
        require(header in SECTIONS)
        if self.section == "objective":
            self._read_objective(self._take_pending())
        require(not any(tokens.kinds.size for tokens in self.pending))
        self.section = SECTIONS[header]

    def _take_pending(self) -> Tokens:
        pending, self.pending = self.pending, []
        return Tokens(*map(np.concatenate, zip(*pending, strict=True)))

    def _read_part(self, tokens: Tokens, words: Words, lines: np.ndarray) -> None:
        """Tokens of one section."""
        if not tokens.kinds.size and self.section != "objective":
            return
        if self.section == "end":
            self.notes_line = self.notes_line or int(lines[0])
            return
        numbers = np.flatnonzero(tokens.kinds == NUMBER)
        tokens.values[numbers] = words.take(numbers).numbers()
        self._find_columns(tokens, words, lines)
        if self.section == "objective":
            twos = np.flatnonzero((tokens.kinds == CARET) | (tokens.kinds == SLASH)) + 1
            require(twos < lines.size)
            require((tokens.values[twos] == 2) & (words.ends[twos] - words.starts[twos] == 1))
            self.pending.append(tokens)
        elif self.section == "rows":
            self._find_labels(tokens, words, lines)
            self.pending.append(tokens)
            if _is_comparison(tokens.kinds).any() or _is_comparison(self.pending[0].kinds[-2:]).any():
                self._read_rows(self._take_pending())
        elif self.section == "bounds":
            self._read_bounds(tokens, lines)
        else:
            require(self.section in self.listed and (tokens.kinds == NAME).all())
            self.listed[str(self.section)].extend(tokens.values)

    def _find_columns(self, tokens: Tokens, words: Words, lines: np.ndarray) -> None:
        names, known = np.flatnonzero(tokens.kinds == NAME), len(self.columns)
        tokens.values[names] = places = self.columns.find(words.take(names), add=True)
        check_count(len(self.columns), "columns")
        unused = self.section not in ("objective", "rows")
        if unused or self.spaced:
            new = names[are_new(places, known)]
            for name, line in zip(words.take(new).texts(), lines[new].tolist(), strict=True):
                if unused:
                    self.source.warn(UNUSED_COLUMN, name, line)
                if self.spaced:
                    check_name(self.source, name, line)

    def _find_labels(self, tokens: Tokens, words: Words, lines: np.ndarray) -> None:
        labels, known = np.flatnonzero(tokens.kinds == LABEL), len(self.labels)
        tokens.values[labels] = places = self.labels.find(words.take(labels), add=True)
        for k in labels[~are_new(places, known)].tolist():
            self.source.warn(REPEATED_LABEL, words.text(k), int(lines[k]))

    def _read_objective(self, tokens: Tokens) -> None:
        kinds, n = tokens.kinds, len(self.columns)
        require(_OBJECTIVE.fullmatch(kinds.tobytes()) is not None)
        require(np.isfinite(tokens.values[kinds == NUMBER]))
        heed("reading")
        after = np.append(kinds[1:], np.uint8(0))
        names = np.flatnonzero(kinds == NAME)
        names = names[tokens.before(names) != STAR]
        in_product = (after[names] == CARET) | (after[names] == STAR)
        linear, products = names[~in_product], names[in_product]
        columns, costs = _summed(tokens.values[linear].astype(np.int64), tokens.coefficients(linear))

        constants = np.flatnonzero((kinds == NUMBER) & (after != NAME))
        constants = constants[~np.isin(tokens.before(constants), (CARET, SLASH))]
        offset = _summed(np.zeros_like(constants), tokens.coefficients(constants + 1))[1].sum()

        opened = np.flatnonzero(kinds == scanning.OPEN_SQUARE)
        values = tokens.coefficients(products) * tokens.coefficients(opened)[np.searchsorted(opened, products) - 1]
        i = tokens.values[products].astype(np.int64)
        j = np.where(after[products] == STAR, tokens.values[products + 2], i).astype(np.int64)
        keys, values = _summed(np.minimum(i, j) * n + np.maximum(i, j), np.where(i == j, values, values / 2))
        places = np.array(np.divmod(keys, max(n, 1)))
        mirrored = places[0] != places[1]
        places, values = np.hstack([places, places[::-1, mirrored]]), np.append(values, values[mirrored])
        self.objective = Objective(self.maximize, columns, costs, float(offset), places, values)

    def _read_rows(self, tokens: Tokens) -> None:
        """Read the rows that are complete, and keep the rest for the next text."""
        size = _whole_rows(tokens.kinds.tobytes())
        tokens, rest = tokens.take(slice(size)), tokens.take(slice(size, None))
        require(np.count_nonzero(_is_comparison(rest.kinds)) <= 2)
        self.pending = [rest]
        if not size:
            return
        comparisons = places, right, ends = tokens.comparisons()
        starts, n = np.append(0, ends[right][:-1] + 1), max(len(self.columns), 1)
        require(tokens.leading[starts])
        lower, upper = tokens.sides(np.cumsum(right) - right, starts.size, comparisons)
        require((lower != math.inf) & (upper != -math.inf))
        self.lower.extend(np.where(np.isnan(lower), -math.inf, lower))
        self.upper.extend(np.where(np.isnan(upper), math.inf, upper))
        self.label_places.extend(np.where(tokens.kinds[starts] == LABEL, tokens.values[starts], -1))

        tokens.kinds[ends[right]] = 0  # or a limit would pass for a coefficient of the next row
        names = np.flatnonzero(tokens.kinds == NAME)
        keys = np.searchsorted(places[right], names) * n + tokens.values[names].astype(np.int64)
        keys, values = _summed(keys, tokens.coefficients(names))
        rows, columns = np.divmod(keys, n)
        check_count(self.lower.size, "rows")
        check_count(self.values.size + values.size, "entries")
        self.starts.extend(self.values.size + np.cumsum(np.bincount(rows, minlength=starts.size)))
        self.indices.extend(columns)
        self.values.extend(values)

    def _read_bounds(self, tokens: Tokens, lines: np.ndarray) -> None:
        by_line = np.insert(tokens.kinds, np.flatnonzero(tokens.leading), scanning.NEWLINE)
        require(_BOUNDS.fullmatch(b"\n".join(dict.fromkeys(by_line.tobytes().split(b"\n")))) is not None)
        owners, names = np.cumsum(tokens.leading) - 1, np.flatnonzero(tokens.kinds == NAME)
        comparisons = tokens.comparisons()
        lower, upper = tokens.sides(owners[comparisons[0]], names.size, comparisons)
        free = owners[tokens.kinds == _FREE]
        lower[free], upper[free] = -math.inf, math.inf
        self.bounds.add(len(self.columns), tokens.values[names].astype(np.int64), lower, upper, lines[names])
