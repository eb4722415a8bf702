"""From a model file to partitions within a memory limit: in memory if that fits, and else through scratch files."""

import contextlib
import os
from pathlib import Path

from daskdecomp.engine import memory
from daskdecomp.engine.rounds import _with_margin as with_margin
from daskdecomp.engine.scratch import scratch_parent
from daskdecomp.errors import InputError
from daskdecomp.formats import within
from daskdecomp.formats.text import as_path
from daskdecomp.model.assembly import Packer
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.flat import FlatModel
from daskdecomp.model.taped import Dealt, TapedModel
from daskdecomp.runtime.platforms import release_free_memory
from daskdecomp.runtime.tapes import WORKING, NoRoom, Space
from daskdecomp.structure import streamed_cut

# What `detect` may take for an entry and for a row or column: it holds several cuts, and analyses one.
_ENTRY_BYTES, _LINE_BYTES = 150, 400


class Conversion(contextlib.AbstractContextManager):
    """The reading of one file. Without a limit the default one decides how that is done, but nothing is refused."""

    def __init__(self, path: str | os.PathLike, limit: int | None, scratch: str | None) -> None:
        self._path: Path = as_path(path)
        self._limit, self._scratch = limit, scratch
        if limit is not None:
            release_free_memory()
        self._baseline = memory.resident_bytes() + memory.runtime_reserve()
        self._space = Space("", (limit or memory.default_limit()) - self._baseline, strict=limit is not None)
        self._flat: FlatModel | None = None

    def __exit__(self, *error: object) -> None:
        self._space.close()

    def in_memory(self) -> FlatModel | None:
        """The model, if it can be both read and cut in memory. One that needs only the working memory always is."""
        flat = within.read_if_small(self._path, self._space.room)
        if flat is not None:
            entries = flat.A.nnz + (0 if flat.Q is None else flat.Q.nnz)
            if _ENTRY_BYTES * entries + _LINE_BYTES * sum(flat.A.shape) <= max(self._space.room, WORKING):
                return flat
        self._flat = flat
        return None

    def read(self) -> TapedModel:
        self._space.directory = scratch_parent(self._scratch).name
        release_free_memory()
        try:
            self._space.require(0)
            model = (
                within.read_to_tapes(self._path, self._space)
                if self._flat is None
                else TapedModel.of(self._flat, self._space)
            )
            self._flat = None
            return model
        except NoRoom as lack:
            size, reason = lack.size, lack.reason
        self._flat = None
        self._space.close()
        columns, reading = within.census(self._path)
        raise self._refusal(max(size, WORKING + max(reading, streamed_cut.COLUMN_BYTES * columns)), reason)

    def catalog(self, model: TapedModel, packer: Packer) -> Catalog:
        """Cut the model, and hand its partitions to the packer one at a time."""
        try:
            if not model.columns.size:
                raise InputError("the problem has no variables")
            release_free_memory()
            dealt = Dealt(model, streamed_cut.cut(model, self._space, packer.partition_bytes), self._space)
            release_free_memory()
            return dealt.catalog(packer)
        except NoRoom as lack:
            raise self._refusal(lack.size, lack.reason) from None
        except InputError as error:
            raise InputError(f"{self._path}: {error}") from None

    def _refusal(self, size: float, reason: str) -> InputError:
        enough = memory.format_size(with_margin(self._baseline + size))
        return InputError(
            f"memory_limit of {memory.format_size(self._limit or 0)} is too small for this process to read "
            f"{self._path}{', ' if reason else ''}{reason}; memory_limit={enough!r} would do"
        )
