"""GCG's .dec files, which assign a model's rows to blocks."""

import os
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from daskdecomp.formats.bulk import Words
from daskdecomp.formats.taped_names import ROOMY_BYTES, TapedNames
from daskdecomp.formats.text import MAX_COUNT, Refusal, Source, as_path, heeding, quote
from daskdecomp.model.flat import FlatModel, Structure
from daskdecomp.model.taped import TapedModel
from daskdecomp.runtime.tapes import Space
from daskdecomp.runtime.watch import heed

Known = dict[str, dict[str, int]]
"""The places of rows and of columns, by name."""

LOOKUP_BYTES = ROOMY_BYTES + 5  # for each row and column of a model on tapes: its name, its block and a mask
_MASTER, _UNLISTED = -1, -2
_SETTINGS = ("NBLOCKS", "PRESOLVED", "CONSDEFAULTMASTER")
# What each section lists, and whether a block's number follows its keyword.
_SECTIONS = {
    **dict.fromkeys(("BLOCK", "BLOCKCONS", "BLOCKCONSS"), ("row", True)),
    **dict.fromkeys(("MASTERCONS", "MASTERCONSS"), ("row", False)),
    **dict.fromkeys(("BLOCKVAR", "BLOCKVARS"), ("column", True)),
    **dict.fromkeys(("LINKINGVAR", "LINKINGVARS", "MASTERVAR", "MASTERVARS"), ("column", False)),
}


def read_dec(path: str | os.PathLike[str], model: FlatModel) -> Structure:
    """Read the block structure of `model` from a .dec file.

    Returns
    -------
    Structure
        Sorted indices. Master rows and unlisted rows are coupling rows. Linking and master columns
        are shared, and so is any column in the rows of more than one block.

    Raises
    ------
    InputError
        If a name is unknown or repeated, or the blocks do not match NBLOCKS. The message names the line.
    """
    names = {"row": _positions(model.row_names), "column": _positions(model.column_names)}
    row_blocks, shared = _read(path, model.A.shape, lambda text: names)
    heed("reading")
    entries = model.A.tocoo()
    local = (row_blocks[entries.row] != _MASTER) & (entries.data != 0)
    columns, blocks = entries.col[local], row_blocks[entries.row[local]]
    # A column is local if all its rows agree with any one of them.
    some_block = np.full(model.A.shape[1], _MASTER)
    some_block[columns] = blocks
    shared[columns[some_block[columns] != blocks]] = True
    return Structure(coupling_rows=np.flatnonzero(row_blocks == _MASTER), shared_columns=np.flatnonzero(shared))


def read_dec_for_tapes(path: str | os.PathLike[str], model: TapedModel, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """The same as `read_dec`, as masks of the coupling rows and the shared columns."""
    shape = model.row_lower.size, model.columns.size
    space.require(LOOKUP_BYTES * sum(shape))
    tables = {"row": TapedNames.of(model.row_names, space), "column": TapedNames.of(model.column_names, space)}

    def known(text: str) -> Known:
        lines = [part.strip() for line in text.split("\n") for part in {line, line.partition("\\")[0]}]
        listed = list({*lines, *text.replace("\\", " ").split()})
        words = Words.of_lines("\n".join([*listed, ""]).encode())
        places = {what: zip(listed, table.find(words).tolist(), strict=True) for what, table in tables.items()}
        return {what: {name: place for name, place in pairs if place >= 0} for what, pairs in places.items()}

    row_blocks, shared = _read(path, shape, known)
    tables.clear()
    some_block = np.full(shape[1], _MASTER, np.int32)
    for slab in model.slabs():
        blocks = np.repeat(row_blocks[slab.rows], np.diff(slab.indptr))
        columns, blocks = slab.indices[blocks != _MASTER], blocks[blocks != _MASTER]
        earlier, some_block[columns] = some_block[columns], blocks
        shared[columns[(some_block[columns] != blocks) | ((earlier != blocks) & (earlier != _MASTER))]] = True
    return row_blocks == _MASTER, shared


def _read(
    path: str | os.PathLike[str], shape: tuple[int, int], known: Callable[[str], Known]
) -> tuple[np.ndarray, np.ndarray]:
    """The block of each row, and which columns are listed as shared. `known` has the names that a text may use."""
    with Source(as_path(path)) as source:
        parser = _Parser(source, shape, known)
        parser.parse()
    return np.maximum(parser.blocks["row"], _MASTER, out=parser.blocks["row"]), parser.blocks["column"] == _MASTER


def _positions(names: Sequence[str] | None) -> dict[str, int]:
    return {} if names is None else {name: position for position, name in heeding(enumerate(names))}


class _Parser:
    def __init__(self, source: Source, shape: tuple[int, int], known: Callable[[str], Known]) -> None:
        self.source, self.known = source, known
        self.names: Known = {}
        self.blocks = {"row": np.full(shape[0], _UNLISTED, np.int32), "column": np.full(shape[1], _UNLISTED, np.int32)}
        self.settings: dict[str, int] = {}
        self.opened: dict[tuple[str, int], int] = {}  # the line of each block's list of rows or columns
        self.words = self._words()

    def parse(self) -> None:
        what, block, empty = None, _MASTER, False
        for word in self.words:
            keyword = word if what and word in self.names[what] else word.upper()
            if keyword in _SETTINGS:
                self._read_setting(keyword)
                what = None
            elif keyword in _SECTIONS:
                what, empty = _SECTIONS[keyword]
                block = self._open_block(what, keyword) if empty else _MASTER
            elif what is None:
                raise Refusal(f"expected a keyword such as NBLOCKS or BLOCK, not {quote(word)}")
            else:
                self._assign(what, word, block)
                empty = False
        if empty and what == "row":
            raise Refusal(f"block {block} is empty, so the file may be cut short")
        self._check_numbers()

    def _words(self) -> Iterator[str]:
        for lines in self.source.texts:
            self.names = self.known(lines)
            for number, text in enumerate(map(str.strip, lines.split("\n")), self.source.lines_before + 1):
                self.source.line = number
                if not self._is_name(text):
                    text = text.partition("\\")[0].strip()
                yield from [text] if self._is_name(text) else text.split()

    def _is_name(self, text: str) -> bool:
        return text in self.names["row"] or text in self.names["column"]

    def _count(self, keyword: str) -> int:
        word = next(self.words, None)
        if word is None:
            raise Refusal(f"the file ends before the number that follows {keyword}")
        if not (word.isascii() and word.isdigit()):
            raise Refusal(f"expected a whole number after {keyword}, not {quote(word)}")
        if len(word) > 20 or int(word) > MAX_COUNT:
            raise Refusal(f"{quote(word)} is past the limit of {MAX_COUNT:,}")
        return int(word)

    def _read_setting(self, keyword: str) -> None:
        if keyword in self.settings:
            raise Refusal(f"{keyword} is given twice")
        self.settings[keyword] = self._count(keyword)
        if keyword != "NBLOCKS" and self.settings[keyword] > 1:
            raise Refusal(f"{keyword} must be 0 or 1")

    def _open_block(self, what: str, keyword: str) -> int:
        block = self._count(keyword)
        if (what, block) in self.opened:
            raise Refusal(f"{keyword} {block} appears twice")
        self.opened[what, block] = self.source.line
        return block

    def _assign(self, what: str, name: str, block: int) -> None:
        position = self.names[what].get(name)
        if position is None:
            advice = "; the file describes a presolved model" if self.settings.get("PRESOLVED") else ""
            raise Refusal(f"the model has no {what} {quote(name)}{advice}")
        if self.blocks[what][position] != _UNLISTED:
            raise Refusal(f"{what} {quote(name)} is listed twice")
        self.blocks[what][position] = block

    def _check_numbers(self) -> None:
        """The format has no closing keyword, so the count of blocks is the one guard against a cut file."""
        if "NBLOCKS" not in self.settings:
            raise Refusal("the file has no NBLOCKS")
        declared = self.settings["NBLOCKS"]
        numbers = {block for _, block in self.opened}
        last = declared - 1 if 0 in numbers else declared
        for (_, block), line in self.opened.items():
            if block > last:
                raise Refusal(f"block {block} is past the {declared} that NBLOCKS declares", line)
        if len(numbers) < declared:
            raise Refusal(f"NBLOCKS is {declared} but the file lists {len(numbers)}, so it may be cut short")
