"""Read a model file within a limit: whole if it is small, and else into scratch files."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from daskdecomp.formats import bulk, scanning
from daskdecomp.formats.bulk import Scratch, Unusual, Words
from daskdecomp.formats.excerpts import Trouble, lp_fault, mps_fault
from daskdecomp.formats.lp_bulk import KEYWORDS
from daskdecomp.formats.lp_taped import LINE_COPIES, pieces, read_lp_to_tapes
from daskdecomp.formats.lp_tokens import written_by_gurobi
from daskdecomp.formats.mps_taped import ROW_BYTES, read_mps_to_tapes
from daskdecomp.formats.read import is_lp, read_model
from daskdecomp.formats.taped_names import NAME_BYTES, REPEAT_BYTES, ROOMY_BYTES, hashes
from daskdecomp.formats.text import Source, TooLong, at_most
from daskdecomp.model.flat import FlatModel
from daskdecomp.model.taped import TapedModel
from daskdecomp.runtime.tapes import WORKING, Space

# What reading a file whole may take for each character. It is 2 to 4 for most, and more for terse or unusual ones.
CHARACTER_BYTES = 10
_SAMPLE = 2**14  # hashes from which names are counted; the error is about one over its root
_MARGIN = 1.05
_LIKE_MADE_LABEL = re.compile(rb"R\d+_*\s*:")


def read_if_small(path: Path, room: float) -> FlatModel | None:
    """The length of a compressed file shows only as it is read."""
    most = max(room, WORKING) / CHARACTER_BYTES
    with contextlib.suppress(OSError):  # reading it will say what is wrong
        if path.is_file() and path.stat().st_size > most:
            return None
    with contextlib.suppress(TooLong), at_most(most):
        return read_model(path)
    return None


def read_to_tapes(path: Path, space: Space) -> TapedModel:
    """A file that only the line parsers can read is held whole meanwhile."""
    lp = is_lp(path)
    try:
        return (read_lp_to_tapes if lp else read_mps_to_tapes)(path, space)
    except Unusual:
        trouble = None
    except Trouble as found:
        trouble = Trouble(*found.args)  # without the parser's memory, which the traceback holds
    space.close()
    if trouble and (fault := (lp_fault if lp else mps_fault)(path, trouble)):
        raise fault
    place = f" after line {trouble.line - 1}" if trouble else ""
    space.require(whole_bytes(path) - WORKING, f"as a fault or rare syntax{place} means that it is read whole")
    return TapedModel.of(read_model(path), space)


def whole_bytes(path: Path) -> int:
    with Source(path, bulk.CHUNK) as source:
        return CHARACTER_BYTES * sum(len(text) + 1 for text in source.texts)


def census(path: Path) -> tuple[float, float]:
    """From one pass in little memory: a bound on the columns, and on the memory that `read_to_tapes` must have."""
    columns, rows, longest = _Distinct(), _Distinct(), 0
    names, lp = _Names(path), is_lp(path)
    with Source(path, bulk.CHUNK) as source:
        for text in source.texts:
            longest = max(longest, len(text))
            for own, other in (names.of_lp if lp else names.of_mps)((text + "\n").encode()):
                columns.add(own)
                rows.add(other)
    if lp:
        labels = (NAME_BYTES + 1 if names.clashing else REPEAT_BYTES) * rows.count
        return columns.count, max(labels, NAME_BYTES * columns.count + LINE_COPIES * longest)
    return columns.count, (ROOMY_BYTES + ROW_BYTES) * rows.count + NAME_BYTES * columns.count


class _Names:
    """The words of a text that are columns, and those that are rows. `clashing` labels may have to be looked up."""

    def __init__(self, path: Path) -> None:
        self._spaced, self._scratch, self.clashing = written_by_gurobi(path), Scratch(4), False

    def of_lp(self, text: bytes) -> Iterator[tuple[Words, Words]]:
        for data in pieces(text):
            kinds, (starts, ends, lines, _) = np.zeros(len(data) + 1, np.uint8), self._scratch.rows(len(data))
            codes = np.frombuffer(data, np.uint8)
            count = scanning.split_tokens(codes, self._spaced, KEYWORDS, kinds, starts, ends, lines)
            words, labels = Words(data, starts[:count], ends[:count]), kinds[1 : count + 1] == scanning.COLON
            self.clashing = self.clashing or bool(_LIKE_MADE_LABEL.search(data))
            yield words.take((kinds[:count] == scanning.NAME) & ~labels), words.take(labels)

    def of_mps(self, data: bytes) -> Iterator[tuple[Words, Words]]:
        starts, ends, firsts, numbers = self._scratch.rows(len(data) // 2 + 1)
        count = max(scanning.split_lines(np.frombuffer(data, np.uint8), starts, ends, firsts, numbers), 0)
        words, lengths = Words(data, starts, ends), np.diff(firsts[: count + 1])
        yield words.take(firsts[:count][lengths > 2]), words.take(firsts[:count][lengths == 2] + 1)


class _Distinct:
    """Counts different words by the smallest of their hashes (Bar-Yossef and others, 2002)."""

    def __init__(self) -> None:
        self._smallest = np.zeros(0, np.uint64)

    def add(self, words: Words) -> None:
        found = hashes(words)[0]
        found = found[found < self._smallest[-1]] if self._smallest.size == _SAMPLE else found
        self._smallest = np.union1d(self._smallest, found)[:_SAMPLE]

    @property
    def count(self) -> float:
        size = self._smallest.size
        return size if size < _SAMPLE else _MARGIN * size * 2.0**64 / float(self._smallest[-1])
