"""Large MPS files in free format, read many lines at a time."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.formats import bulk, scanning
from daskdecomp.formats.bounds import BARE_BOUNDS, VALUED_BOUNDS, bound_sides, or_default
from daskdecomp.formats.bulk import BulkBounds, NameTable, Pile, Scratch, Words, as_bounds, as_bytes, require, set_once
from daskdecomp.formats.mps_sections import KEYWORDS, MAXIMIZE, Contents, MpsFile, Sections
from daskdecomp.formats.records import Records
from daskdecomp.formats.text import CACHED_NUMBERS, check_count, heeding
from daskdecomp.runtime.watch import heed

FREE, _LESS, _GREATER = b"NLG"
_SHORTEST_KEYWORD = min(map(len, KEYWORDS))


def read_mps_in_bulk(path: Path) -> MpsFile:
    with BulkRecords(path) as records:
        return BulkParser(records).parse()


class _Lines(NamedTuple):
    """For each data line: the place of its first word, its count of words, and its number in the file."""

    words: Words
    firsts: np.ndarray
    counts: np.ndarray
    numbers: np.ndarray

    def take(self, which: np.ndarray | slice) -> "_Lines":
        return _Lines(self.words, self.firsts[which], self.counts[which], self.numbers[which])

    def field(self, place: int | np.ndarray) -> Words:
        return self.words.take(self.firsts + place)

    def fields(self, k: int) -> list[str]:
        return [self.words.text(self.firsts[k] + place) for place in range(self.counts[k])]

    def pairs(self, start: int) -> tuple[np.ndarray, Words, Words]:
        """The line, name and number of the one or two pairs that each line has from field `start` on."""
        two = self.counts == start + 4
        require(two | (self.counts == start + 2))
        lines = np.repeat(np.arange(two.size), 1 + two)
        names = self.firsts[lines] + start
        names[1:] += 2 * (lines[1:] == lines[:-1])
        return lines, self.words.take(names), self.words.take(names + 1)


class BulkRecords(Records):
    """Headers are read as lines, and the data between them by `batches`, from the same text."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, KEYWORDS, fixed=False, chunk=bulk.CHUNK)
        self._data, self._at, self._done = b"", 0, 0
        self._scratch = Scratch(4)
        self.lines = self._lines()

    def _has_more(self) -> bool:
        if self._at == len(self._data) and (text := next(self.texts, None)) is not None:
            self._data, self._at = as_bytes(text), 0
        return self._at < len(self._data)

    def _lines(self) -> Iterator[tuple[int, str]]:
        while self._has_more():
            start, self._at = self._at, self._data.index(b"\n", self._at) + 1
            self._done += 1
            yield self._done, self._data[start : self._at - 1].decode()

    def batches(self) -> Iterator[_Lines]:
        """The lines up to the next header."""
        while self._has_more():
            data = self._data[self._at :]
            starts, ends, firsts, numbers = self._scratch.rows(len(data) // 2 + 1)
            count = scanning.split_lines(np.frombuffer(data, np.uint8), starts, ends, firsts, numbers)
            require(count >= 0)
            firsts, numbers = firsts[: count + 1].astype(np.int64), np.int64(self._done) + numbers[:count]
            lines = _Lines(Words(data, starts, ends), firsts[:count], np.diff(firsts), numbers)
            count, size = self._before_header(lines)
            self._at, self._done = self._at + size, self._done + data.count(b"\n", 0, size)
            if count:
                yield lines.take(slice(count))
            if size < len(data):
                return

    def _before_header(self, lines: _Lines) -> tuple[int, int]:
        """How many lines and bytes come before the first header."""
        words = lines.field(0)
        unindented = words.codes[words.starts - 1] == scanning.NEWLINE  # the text's last byte is one too
        possible = (unindented | (lines.counts <= 2)) & (words.ends - words.starts >= _SHORTEST_KEYWORD)
        for k in np.flatnonzero(possible & (words.codes[words.ends - 1] >= scanning.CAPITAL_A)).tolist():
            start, text = words.line(k)
            if self.is_header(text, text.split()):
                return k, start
        return lines.firsts.size, len(words.data)


def _upper_case(words: Words, length: int) -> np.ndarray:
    """Words of one length, as an array of byte strings."""
    require(words.ends - words.starts == length)
    return np.frombuffer(words.codes[words.starts[:, None] + np.arange(length)].tobytes().upper(), f"S{length}")


def _known(table: NameTable, words: Words) -> np.ndarray:
    places = table.find(words)
    require(places >= 0)
    return places


class BulkParser(Sections):
    records: BulkRecords

    def __init__(self, records: BulkRecords) -> None:
        super().__init__(records)
        self.rows, self.columns = NameTable(), NameTable()
        self.kinds, self.integer = Pile(np.uint8), Pile(np.int64)
        self.matrix = sp.csr_array((0, 0))
        self.sides: dict[str, np.ndarray] = {}
        self.sets: dict[str, NameTable] = {}
        self.named: dict[str, bool] = {}  # whether each section's lines name their set
        self.bounds = BulkBounds()
        self.marked: dict[int, int] = {}
        self.between_markers = False

    def _read_rows(self) -> None:
        for lines in self.records.batches():
            require(lines.counts == 2)
            kinds = _upper_case(lines.field(0), 1)
            self.kinds.extend(kinds.view(np.uint8))
            self.rows.find(lines.field(1), add=True)
            require(np.isin(kinds, [b"N", b"L", b"G", b"E"]).all() and len(self.rows) == self.kinds.size)
            check_count(self.kinds.size, "rows")

    def _free_rows(self) -> list[str]:
        free = np.flatnonzero(self.kinds.array == FREE).tolist()
        names = self.rows.names
        return [names[row] for row in heeding(free)]

    def _is_row(self, name: str) -> bool:
        return name in self.rows

    def _finite(self, words: Words) -> np.ndarray:
        line, sense = self.records.sense_comment or (0, "")
        if line and MAXIMIZE.get(sense.upper()) and len(self.numbers) < CACHED_NUMBERS:
            return np.array([self.numbers[words.text(k)] for k in range(words.starts.size)])  # their spelling counts
        values = words.numbers()
        require(np.isfinite(values))
        return values

    def _read_columns(self) -> None:
        self.sides = {section: np.full(len(self.rows), math.nan) for section in ("RHS", "RANGES")}
        starts, indices, values = Pile(np.int32), Pile(np.int32), Pile(np.float64)
        for new, counts, rows, numbers in self._column_batches():
            check_count(values.size + rows.size, "entries")
            starts.extend((values.size + np.cumsum(counts) - counts)[new])
            indices.extend(rows)
            values.extend(numbers)
        starts.extend([values.size])
        shape = len(self.rows), len(self.columns)
        self.matrix = sp.csc_array((values.array, indices.array, starts.array), shape=shape).tocsr()
        require(self.matrix.has_canonical_format)  # no entry is given twice

    def _column_batches(self) -> Iterator[tuple[np.ndarray, ...]]:
        """For each line, whether it starts a column and its count of entries; for each entry, its row and value."""
        last, after_marker = -1, False
        for lines in self.records.batches():
            owners, names, numbers = lines.pairs(1)
            rows = self.rows.find(names)
            markers = np.zeros(lines.firsts.size, dtype=bool)
            markers[owners[rows < 0]] = True
            integer = self._between_markers(lines, markers)
            follows = np.r_[after_marker, markers]
            after_marker = follows[-1]
            lines, entries = lines.take(~markers), ~markers[owners]
            columns = self.columns.find(lines.field(0), add=True)
            steps, last = np.diff(columns, prepend=last), len(self.columns) - 1
            require(steps >= follows[:-1][~markers])  # a column's lines follow one another, with no marker between
            new, counts = steps > 0, lines.counts // 2
            marked = new & integer[~markers]
            self._mark(columns[marked], lines.numbers[marked])
            yield new, counts, rows[entries], self._finite(numbers.take(entries))

    def _mark(self, columns: np.ndarray, lines: np.ndarray) -> None:
        self.marked.update(zip(columns.tolist(), lines.tolist(), strict=True))

    def _between_markers(self, lines: _Lines, markers: np.ndarray) -> np.ndarray:
        """Which lines are of integer columns. `markers` are those that name no row."""
        states = [self.between_markers]
        for k in np.flatnonzero(markers).tolist():
            fields = lines.fields(k)
            require(fields[1] in ("'MARKER'", "MARKER"))
            states.append(self._marker(fields))
        self.between_markers = states[-1]
        return np.array(states)[np.cumsum(markers)]

    def _set_fields(self, section: str, lines: _Lines, named: np.ndarray, place: int) -> int:
        """1 if all the section's lines name one set, in field `place`, and 0 if none does."""
        require(named == self.named.setdefault(section, bool(named[0])))
        if named[0]:
            require(self.sets.setdefault(section, NameTable()).find(lines.field(place), add=True) == 0)
        return int(named[0])

    def _read_sides(self, section: str) -> None:
        for rows, values in self._side_batches(section):
            set_once(self.sides[section], rows, values)
        require(np.isnan(self.sides["RANGES"][np.isinf(self.sides["RHS"])]))

    def _side_batches(self, section: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for lines in self.records.batches():
            _, names, numbers = lines.pairs(self._set_fields(section, lines, lines.counts % 2 == 1, 0))
            rows, values = _known(self.rows, names), as_bounds(numbers.numbers())
            kinds = self.kinds.array[rows]
            free = np.flatnonzero(kinds == FREE)
            require(section == "RHS" or not free.size)
            for k in free.tolist():
                if names.text(k) == self.objective:
                    values[k] = self.numbers[numbers.text(k)]
            if section == "RHS":
                require(np.isfinite(values) | (kinds == FREE) | (kinds == np.where(values > 0, _LESS, _GREATER)))
            yield rows, values

    def _read_bounds(self) -> None:
        for lines in self.records.batches():
            kinds = _upper_case(lines.field(0), 2)
            of_kind = {kind: kinds == kind.encode() for kind in (*VALUED_BOUNDS, *BARE_BOUNDS)}
            bare = np.any([of_kind[kind] for kind in BARE_BOUNDS], axis=0)
            require(np.any(list(of_kind.values()), axis=0) & (lines.counts + bare >= 3) & (lines.counts <= 4))
            place = 1 + self._set_fields("BOUNDS", lines, lines.counts + bare >= 4, 1)
            columns, valued = _known(self.columns, lines.field(place)), lines.counts > place + 1
            values, lower, upper = np.full((3, kinds.size), math.nan)
            values[valued] = as_bounds(lines.take(valued).field(place + 1).numbers())
            for kind, chosen in of_kind.items():
                for sides, side in zip((lower, upper), bound_sides(kind, 0.0), strict=True):
                    if side is not None:
                        sides[chosen] = side if kind in BARE_BOUNDS else values[chosen]
            self.bounds.add(len(self.columns), columns, lower, upper, lines.numbers)
            self.integer.extend(columns[of_kind["BV"] | of_kind["LI"] | of_kind["UI"]])

    def _quadratic_batches(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for lines in self.records.batches():
            owners, names, numbers = lines.pairs(1)
            yield _known(self.columns, lines.field(0))[owners], _known(self.columns, names), self._finite(numbers)

    def _read_triangle(self, keyword: str) -> sp.csr_array:
        piles = firsts, seconds, entries = Pile(np.int64), Pile(np.int64), Pile(np.float64)
        for batch in self._quadratic_batches():
            for pile, part in zip(piles, batch, strict=True):
                pile.extend(part)
            check_count(entries.size, "entries")
        i, j, values, n = firsts.array, seconds.array, entries.array, len(self.columns)
        if keyword == "QUADOBJ":
            i, j = np.minimum(i, j), np.maximum(i, j)
        matrix = sp.csr_array((values, (i, j)), shape=(n, n))
        require(matrix.nnz == values.size)  # no entry is given twice
        heed("reading")
        if keyword == "QMATRIX" or ((i < j).any() and (i > j).any()):
            require((matrix != matrix.T).nnz == 0)
            heed("reading")
            return sp.csr_array((values[i <= j], (i[i <= j], j[i <= j])), shape=(n, n))
        return matrix

    def _contents(self) -> Contents:
        return Contents(
            bounds=self.bounds.stated(len(self.columns)),
            row_names=self.rows.close(),
            column_names=self.columns.close(),
            kinds=self.kinds.array.astype(np.uint32).view("U1"),
            matrix=self.matrix,
            rhs=or_default(self.sides["RHS"], 0.0),
            ranges=self.sides["RANGES"],
            marked=self.marked,
            integer=self.integer.array,
            set_names={section: table.names[0] for section, table in self.sets.items()},
        )
