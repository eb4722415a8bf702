"""LP files larger than memory: the bulk parser, with its findings in scratch files and no sum held whole."""

import math
import re
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from daskdecomp.formats import bulk
from daskdecomp.formats.bulk import Unusual, Words, as_bytes, require
from daskdecomp.formats.excerpts import Trouble
from daskdecomp.formats.lp_bulk import LABEL, BulkParser, Tokens, pattern
from daskdecomp.formats.lp_model import REPEATED_LABEL, Columns, column_limits, made_name
from daskdecomp.formats.lp_tokens import written_by_gurobi
from daskdecomp.formats.scanning import MINUS, NAME
from daskdecomp.formats.taped_columns import ByColumn, Listed, Page, TapedBounds, write_columns
from daskdecomp.formats.taped_names import PAGE, TapedNames
from daskdecomp.formats.text import Refusal, Source
from daskdecomp.model.taped import TapedModel
from daskdecomp.runtime.tapes import Space, spans

_LINE_COPIES = 5  # of a very long line, as chunks, as text and as bytes
_TOKEN_BYTES = 40  # for each character that is split into tokens at once
_REMEMBERED = 16  # lines between the places from which the line parser may look for a fault
_UNFINISHED = 16  # tokens; no term or right-hand side has more
_OPEN_ROW = pattern(r"(?: L: )? (?: LIMIT [<>] )? [+-]?+ n?+ x ( (?: [+-] n?+ x )*+ )")
_BETWEEN_TERMS = re.compile(rb" [+-] ?[^\s+-]")
_LIKE_MADE_NAME = re.compile(rb"(?:^|_)R\d+_*$", re.MULTILINE)
_CLOSING = Tokens(np.frombuffer(b"]/n", np.uint8), np.full(3, 2.0), np.zeros(3, bool))


def read_lp_to_tapes(path: Path, space: Space) -> TapedModel:
    with Source(path, bulk.CHUNK) as source:
        return _Parser(source, written_by_gurobi(path), space).read()


def pieces(data: bytes) -> Iterator[bytes]:
    """The text, with any very long line cut between its terms."""
    start = 0
    while len(data) - start > 2 * bulk.CHUNK and (found := _BETWEEN_TERMS.search(data, start + bulk.CHUNK)):
        piece = data[start : found.start()]
        if b"\\" in piece[piece.rfind(b"\n") + 1 :] or piece.rstrip().endswith((b"+", b"-")):
            break
        yield piece + b"\n"
        start = found.start()
    yield data[start:]


def line_bytes(text: str, piece: bytes) -> int:
    """What a very long line takes beyond the working memory."""
    return _LINE_COPIES * len(text) + _TOKEN_BYTES * len(piece) if len(text) > 2 * bulk.CHUNK else 0


class _Parser(BulkParser):
    columns: Any
    labels: Any
    bounds: Any
    label_places: Any

    def __init__(self, source: Source, spaced: bool, space: Space) -> None:
        super().__init__(source, spaced)
        self.space, self.model = space, (model := TapedModel.empty(space))
        self.columns, self.labels = TapedNames(space), TapedNames(space)
        self.bounds, self.costs = TapedBounds(space, source, revisable=True), ByColumn(space, cost="f8")
        self.label_lines = space.tape(np.int64)
        tapes: Any = model.starts, model.indices, model.values, model.row_lower, model.row_upper, space.tape(np.int32)
        self.starts, self.indices, self.values, self.lower, self.upper, self.label_places = tapes
        self.listed: dict[str, Any] = {section: Listed(space) for section in self.listed}

    def read(self) -> TapedModel:
        recent: deque[tuple[int, str | None]] = deque([(1, None)], maxlen=3)
        try:
            for text in self.source.texts:
                if self.source.lines_before >= recent[-1][0] + _REMEMBERED:
                    recent.append((self.source.lines_before + 1, self.section))
                self._read_lines(text, self.source.lines_before + 1)
            self._finish()
            self.model.maximize, self.model.column_names = self.maximize, self.columns.close()
        except (Unusual, Refusal):
            raise Trouble(self.source.lines_before + 1, (), *recent[0]) from None
        self.model.row_names = self._row_names()
        self.label_lines.close()
        self.label_places.close()
        write_columns(self.model, self.costs, self.bounds, self._limits)
        return self.model

    def _read_lines(self, text: str, line: int) -> None:
        starts_line = True
        for piece in pieces(as_bytes(text)):
            self.columns.make_room(line_bytes(text, piece))
            self._read_text(piece, line, starts_line)
            line, starts_line = line + piece.count(b"\n") - 1, piece[:-1].rpartition(b"\n")[2].strip() == b""
            if sum(tokens.kinds.size for tokens in self.pending) > _UNFINISHED:
                (self._shorten_objective if self.section == "objective" else self._shorten_row)(self._take_pending())

    def _shorten_row(self, tokens: Tokens) -> None:
        """Write all terms but the first of the row in hand. Its other entries will follow them."""
        found = _OPEN_ROW.match(tokens.kinds.tobytes())
        require(found is not None and tokens.kinds.size - found.end() <= _UNFINISHED)
        start, stop = found.span(1)  # type: ignore[union-attr]
        names = start + np.flatnonzero(tokens.kinds[start:stop] == NAME)
        require(np.isfinite(values := tokens.coefficients(names)))
        self.indices.extend(tokens.values[names])
        self.values.extend(values)
        self.pending = [Tokens(*(np.delete(field, slice(start, stop)) for field in tokens))]

    def _shorten_objective(self, tokens: Tokens) -> None:
        """Read up to the last sign. A bracket that is open there is closed, and opened again for the rest."""
        kinds = tokens.kinds.tobytes()
        cut = max(kinds.rfind(b"+"), kinds.rfind(b"-"))
        require(len(kinds) - cut <= _UNFINISHED)
        self.pending, rest = [tokens.take(slice(cut))], [tokens.take(slice(cut, None))]
        if (opened := kinds.rfind(b"[", 0, cut)) > kinds.rfind(b"]", 0, cut):
            self.pending.append(_CLOSING)
            negative = opened > 0 and kinds[opened - 1] == MINUS
            rest.insert(
                0, Tokens(np.frombuffer(b"-[" if negative else b"+[", np.uint8), np.zeros(2), np.zeros(2, bool))
            )
        self._read_objective(self._take_pending())
        self.pending = rest

    def _read_objective(self, tokens: Tokens) -> None:
        super()._read_objective(tokens)
        _, columns, costs, offset, (i, j), hessian = self.objective
        self.costs.put(columns, costs)
        self.model.hessian.extend(i[i <= j], j[i <= j], hessian[i <= j])
        self.model.offset += offset
        require(math.isfinite(self.model.offset))

    def _find_labels(self, tokens: Tokens, words: Words, lines: np.ndarray) -> None:
        """Nothing refers to a label, so there is no table of them."""
        labels = np.flatnonzero(tokens.kinds == LABEL)
        tokens.values[labels] = 0
        self.labels.append(words.take(labels))
        self.label_lines.extend(lines[labels])

    def _limits(self, page: Page) -> tuple:
        listed = (self.listed[section].page(page.start)["column"] for section in ("integers", "binaries"))
        return column_limits(self.source, Columns(page.names, page.bounds, *listed))

    def _row_names(self) -> Sequence[str]:
        labels, repeated = self.labels.names, self.labels.repeats()
        if len(labels) == self.lower.size and not repeated.any():
            return labels
        self.labels.make_room(repeated.nbytes)
        may_clash = any(_LIKE_MADE_NAME.search(words.data) for words in self.labels.pages())
        names, done = TapedNames(self.space), 0
        for span in spans(self.lower.size, PAGE):
            labelled = self.label_places.read(span.start, span.stop) >= 0
            own, done = slice(done, done + labelled.sum()), done + labelled.sum()
            given = zip(
                labels[own], repeated[own].tolist(), self.label_lines.read(own.start, done).tolist(), strict=True
            )
            page = []
            for number, has_label in enumerate(labelled.tolist(), span.start + 1):
                label, again, line = next(given) if has_label else (None, False, 0)
                if again:
                    self.source.warn(REPEATED_LABEL, str(label), line)
                page.append(made_name(label, number, self.labels if may_clash else ()) if again or not label else label)
            names.append(Words.of_lines("\n".join([*page, ""]).encode()))
        self.labels.close()
        return names.close()
