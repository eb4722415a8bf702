"""From a model file to partitions within a memory limit: in memory if that fits, and else through scratch files."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import NamedTuple

from daskdecomp.engine import memory
from daskdecomp.engine.scratch import scratch_parent
from daskdecomp.errors import InputError
from daskdecomp.formats import within
from daskdecomp.formats.dec import LOOKUP_BYTES, read_dec_for_tapes
from daskdecomp.formats.read import read_model
from daskdecomp.formats.text import as_path
from daskdecomp.model import packing
from daskdecomp.model.assembly import Packer
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.flat import FlatModel
from daskdecomp.model.taped import Dealt, TapedModel
from daskdecomp.runtime.platforms import release_free_memory
from daskdecomp.runtime.tapes import WORKING, NoRoom, Space
from daskdecomp.structure import streamed_cut

_ENTRY_BYTES = 150  # what `detect` may take for an entry, as it holds several cuts and analyses one
_LINE_BYTES = 400  # and for a row or column
_UNUSED_RESERVE = 50 * 10**6  # of the runtime's, by work on tapes, which has small kernels and needs no BLAS
_SOLVING_BYTES = 5 * packing.LARGEST  # for one partition at work, with a factor of the usual size


class Resources(NamedTuple):
    """Without a limit, the default one decides how a file is read, but nothing is refused."""

    limit: int | None = None
    scratch: str | None = None
    solving: bool = False
    """A solve follows under the same limit. It refuses what small files need, and a figure should do for it too."""
    streamed: bool | None = None
    """Whether the model must be cut through scratch files, or must not, to have the partitions of a checkpoint."""


class Conversion(contextlib.AbstractContextManager):
    """The reading of one file, and of its block file if it has one."""

    def __init__(self, path: str | os.PathLike, dec: str | os.PathLike | None, resources: Resources) -> None:
        self._path, self._dec, self._resources = as_path(path), dec, resources
        if strict := resources.limit is not None:
            release_free_memory()
        self._baseline = memory.resident_bytes() + memory.runtime_reserve()
        self._space = Space("", (resources.limit or memory.default_limit()) - self._baseline, strict)

    def __exit__(self, *error: object) -> None:
        self._space.close()

    def read(self, before_long: Callable[[], object]) -> FlatModel | TapedModel:
        """A flat model, if it can be both read and cut in memory. `before_long` is called if the file is large."""
        room, streamed = self._space.room, self._resources.streamed
        if streamed is False:
            return read_model(self._path)
        model: FlatModel | TapedModel | None = None if streamed else within.read_if_small(self._path, room)
        if isinstance(model, FlatModel) and (size := _cutting_bytes(model)) <= max(room, WORKING):
            if self._space.strict and size > room and not self._resources.solving:
                raise self._refusal(size)
            return model
        before_long()
        self._baseline, self._space.room = self._baseline - _UNUSED_RESERVE, room + _UNUSED_RESERVE
        self._space.directory = scratch_parent(self._resources.scratch).name
        try:
            self._space.require(0)
            release_free_memory()
            model = model or within.read_large(self._path, self._space)
            if isinstance(model, FlatModel) and (streamed or _cutting_bytes(model) > room):
                if TapedModel.can_hold(model):
                    return TapedModel.of(model, self._space)
                self._space.require(_cutting_bytes(model) - WORKING, "as only linear rows are cut on disk")
            return model
        except NoRoom as lack:
            size, reason, model = lack.size, lack.reason, None
        self._space.close()
        columns, rows, reading = within.census(self._path)
        blocks = 0 if self._dec is None else LOOKUP_BYTES * (columns + rows)
        raise self._refusal(
            max(size, WORKING + max(reading, blocks, streamed_cut.COLUMN_BYTES * columns + rows)), reason
        )

    def catalog(self, model: TapedModel, packer: Packer) -> Catalog:
        """Cut the model, and hand its partitions to the packer one at a time."""
        space, size = self._space, packer.partition_bytes
        try:
            release_free_memory()
            coupling, shared = (None, None) if self._dec is None else read_dec_for_tapes(self._dec, model, space)
            with self._naming_the_file():
                if not model.columns.size:
                    raise InputError("the problem has no variables")
                dealt = Dealt(model, streamed_cut.cut(model, space, size, coupling, shared), space, coupling)
                release_free_memory()
                return dealt.catalog(packer)
        except NoRoom as lack:
            raise self._refusal(lack.size, lack.reason) from None

    @contextlib.contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self._path}: {error}") from None

    def _refusal(self, size: float, reason: str = "") -> InputError:
        limit, solving = self._resources.limit, self._resources.solving
        enough = memory.format_size(memory.with_margin(self._baseline + max(size, solving * _SOLVING_BYTES)))
        why, doubt = reason and f", {reason}", ", unless its factors need more" * solving
        return InputError(
            f"memory_limit of {memory.format_size(limit or 0)} is too small for this process to read {self._path}"
            f"{why}; memory_limit={enough!r} would do{doubt}"
        )


def _cutting_bytes(model: FlatModel) -> float:
    return _ENTRY_BYTES * (model.A.nnz + (0 if model.Q is None else model.Q.nnz)) + _LINE_BYTES * sum(model.A.shape)
