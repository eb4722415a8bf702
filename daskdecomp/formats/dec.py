"""GCG's .dec files, which assign a model's rows to blocks."""

import os
from collections.abc import Iterator, Sequence

import numpy as np

from daskdecomp.formats.text import MAX_COUNT, Refusal, Source, as_path, heeding, quote
from daskdecomp.model.flat import FlatModel, Structure
from daskdecomp.runtime.watch import heed

_MASTER = -1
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
    with Source(as_path(path)) as source:
        parser = _Parser(source, model)
        parser.parse()
    row_blocks = np.full(model.A.shape[0], _MASTER)
    row_blocks[list(parser.blocks["row"])] = list(parser.blocks["row"].values())

    heed("reading")
    entries = model.A.tocoo()
    local = (row_blocks[entries.row] != _MASTER) & (entries.data != 0)
    columns, blocks = entries.col[local], row_blocks[entries.row[local]]
    # A column is local if all its rows agree with any one of them.
    some_block = np.full(model.A.shape[1], _MASTER)
    some_block[columns] = blocks
    shared = np.zeros(model.A.shape[1], dtype=bool)
    shared[columns[some_block[columns] != blocks]] = True
    shared[[column for column, block in parser.blocks["column"].items() if block == _MASTER]] = True
    return Structure(coupling_rows=np.flatnonzero(row_blocks == _MASTER), shared_columns=np.flatnonzero(shared))


def _positions(names: Sequence[str] | None) -> dict[str, int]:
    return {} if names is None else {name: position for position, name in heeding(enumerate(names))}


class _Parser:
    def __init__(self, source: Source, model: FlatModel) -> None:
        self.source = source
        self.names = {"row": _positions(model.row_names), "column": _positions(model.column_names)}
        self.blocks: dict[str, dict[int, int]] = {"row": {}, "column": {}}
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
        for number, text in self.source.lines:
            self.source.line = number
            text = text.strip()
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
        if position in self.blocks[what]:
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
