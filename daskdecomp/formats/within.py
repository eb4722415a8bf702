"""Read a model file within a limit: whole if it is small, and else into scratch files."""

import contextlib
import re
from pathlib import Path

import numpy as np

from daskdecomp.formats import bulk, scanning
from daskdecomp.formats.bulk import Scratch, Unusual, Words
from daskdecomp.formats.excerpts import Trouble, lp_fault, mps_fault
from daskdecomp.formats.lp_bulk import KEYWORDS
from daskdecomp.formats.lp_taped import line_bytes, pieces, read_lp_to_tapes
from daskdecomp.formats.lp_tokens import written_by_gurobi
from daskdecomp.formats.mps_taped import ROW_BYTES, read_mps_to_tapes
from daskdecomp.formats.read import is_lp, read_model
from daskdecomp.formats.taped_names import NAME_BYTES, REPEAT_BYTES, ROOMY_BYTES, hashes
from daskdecomp.formats.text import Source, TooLong, at_most
from daskdecomp.model.flat import FlatModel
from daskdecomp.model.taped import TapedModel
from daskdecomp.runtime.platforms import release_free_memory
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


def read_large(path: Path, space: Space) -> TapedModel | FlatModel:
    """A file that only the line parsers can read is held whole."""
    lp = is_lp(path)
    try:
        return (read_lp_to_tapes if lp else read_mps_to_tapes)(path, space)
    except Unusual:
        trouble = Trouble()
    except Trouble as found:
        trouble = Trouble(*found.args)  # without the parser's memory, which the traceback holds
    space.close()
    release_free_memory()
    if (trouble.line or trouble.names) and (fault := (lp_fault if lp else mps_fault)(path, trouble)):
        raise fault
    place = f" from line {trouble.line} on" if trouble.line else ""
    space.require(whole_bytes(path) - WORKING, f"as rare syntax or a fault{place} means that it is held whole")
    return read_model(path)


def whole_bytes(path: Path) -> int:
    with Source(path, bulk.CHUNK) as source:
        return CHARACTER_BYTES * sum(len(text) + 1 for text in source.texts)


def census(path: Path) -> tuple[float, float, float]:
    """From one pass in little memory: bounds on the columns, the named rows, and the memory that reading must have."""
    columns, rows = _Distinct(), _Distinct()
    with Source(path, bulk.CHUNK) as source:
        more = (_count_lp if is_lp(path) else _count_mps)(source, columns, rows)
    return columns.count, rows.count, more


def _count_lp(source: Source, columns: "_Distinct", labels: "_Distinct") -> float:
    spaced, scratch, clashing, longest = written_by_gurobi(source.path), Scratch(3), False, 0
    for text in source.texts:
        for data in pieces((text + "\n").encode()):
            kinds, (starts, ends, lines) = np.zeros(len(data) + 1, np.uint8), scratch.rows(len(data))
            count = scanning.split_tokens(np.frombuffer(data, np.uint8), spaced, KEYWORDS, kinds, starts, ends, lines)
            words, labelling = Words(data, starts[:count], ends[:count]), kinds[1 : count + 1] == scanning.COLON
            columns.add(words.take((kinds[:count] == scanning.NAME) & ~labelling))
            labels.add(words.take(labelling))
            clashing = clashing or bool(_LIKE_MADE_LABEL.search(data))
            longest = max(longest, line_bytes(text, data))
    return max((NAME_BYTES + 1 if clashing else REPEAT_BYTES) * labels.mentions, NAME_BYTES * columns.count + longest)


def _count_mps(source: Source, columns: "_Distinct", rows: "_Distinct") -> float:
    scratch = Scratch(4)
    for data in ((text + "\n").encode() for text in source.texts):
        starts, ends, firsts, numbers = scratch.rows(len(data) // 2 + 1)
        count = max(scanning.split_lines(np.frombuffer(data, np.uint8), starts, ends, firsts, numbers), 0)
        words, lengths = Words(data, starts, ends), np.diff(firsts[: count + 1])
        columns.add(words.take(firsts[:count][lengths > 2]))
        rows.add(words.take(firsts[:count][lengths == 2] + 1))
    return (ROOMY_BYTES + ROW_BYTES) * rows.count + NAME_BYTES * columns.count


class _Distinct:
    """Counts different words by the smallest of their hashes (Bar-Yossef and others, 2002)."""

    def __init__(self) -> None:
        self._smallest, self.mentions = np.zeros(0, np.uint64), 0

    def add(self, words: Words) -> None:
        found = hashes(words)[0]
        found = found[found < self._smallest[-1]] if self._smallest.size == _SAMPLE else found
        self._smallest = np.union1d(self._smallest, found)[:_SAMPLE] if found.size else self._smallest
        self.mentions += words.starts.size

    @property
    def count(self) -> float:
        size = self._smallest.size
        return size if size < _SAMPLE else _MARGIN * size * 2.0**64 / float(self._smallest[-1])
