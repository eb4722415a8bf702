"""Choosing how to cut a flat model: along its natural blocks, into even parts, or not at all."""

import functools
import math
import sys
import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.linalg.elimination import vector_cost
from daskdecomp.model import assembly, packing
from daskdecomp.model.arrays import narrow
from daskdecomp.model.assembly import Packer
from daskdecomp.model.catalog import Catalog, InMemory
from daskdecomp.model.flat import UNCUT, FlatModel, Structure
from daskdecomp.runtime.threads import in_turns, share_count
from daskdecomp.runtime.watch import heed, unless
from daskdecomp.structure.partitioning import PARTITIONING, is_thin_chain, partition
from daskdecomp.structure.pricing import (
    Price,
    coupling_cost,
    dense_coupling_cost,
    price,
    scheduling_cost,
    shared_speedup,
    speedup,
)
from daskdecomp.structure.sweep import natural_blocks

# Cutting a block multiplies its vector work and solves by at least the first, and its factorisation by the second.
_CUT_VECTORS, _CUT_FACTOR = 1.1, 2.0
# A candidate within this factor of what one block costs at the very least is taken without counting that. Counting
# takes so many operations for each entry, shared among the iterations that repay it.
_NEAR_ENOUGH, _COUNTING = 1.15, 600.0
# Natural blocks give `prices` a meaning. So users see them, unless the best cut has fewer links, or their links alone
# cost this many times as much.
_TOLERATED = 4.0
# From this weight on, one block outgrows the cache and takes long to count, so even parts are counted before it.
_LARGE = 4 * packing.LARGEST
# One block may take this many times its weight in memory, with presolve and its factor.
_ONE_BLOCK = 10.0
# A cut is likely to win if the client's work is below this share of the vector work.
_SMALL_SHARE = 0.25
# With fewer entries, counting would take longer than it can save.
_FEW_ENTRIES = 2000


class Cut(NamedTuple):
    """A model in memory. The price is None if the choice was clear without it."""

    structure: Structure
    catalog: Catalog
    price: Price | None = None


class Detection(NamedTuple):
    """The first cut is the one that users see. `cores` is the number that they were sought for."""

    cuts: Sequence[Cut]
    cores: int
    partition_bytes: float | None
    later: dict[tuple[int, bool] | None, Structure]
    """What solves have found since: the fastest cut for other cores, and under None the natural blocks.

    A problem shares these with its updates.
    """
    threads: bool = False
    """Whether the choice counts on one process, whose threads share a block."""

    def fastest(self, cores: int) -> Cut:
        return min(self.cuts, key=lambda cut: cut.price.on(cores, self.threads) if cut.price else math.inf)


def in_layout(model: FlatModel, given: Structure | None) -> tuple[FlatModel, Structure | None]:
    """Every row of a dense A is a coupling row, unless others are given: then it is made sparse."""
    if not isinstance(model.A, np.ndarray):
        return model, given
    everything = np.arange(model.A.shape[0])
    if given is None or np.array_equal(given.coupling_rows, everything):
        return model, Structure(everything, UNCUT.shared_columns)
    return replace(model, A=narrow(sp.csr_array(model.A))), given


def detect(model: FlatModel, cores: int, partition_bytes: float | None = None, room: float = 0) -> Detection:
    """If the cores are the threads of one process, `room` is its memory."""
    return _Search(model, cores, partition_bytes, room).run()


class _Search:
    """Candidates are counted only as far as the choice between them needs."""

    def __init__(self, model: FlatModel, cores: int, partition_bytes: float | None, room: float) -> None:
        self.model, self.cores, self.partition_bytes, self.room = model, cores, partition_bytes, room
        self.threads = False
        self._linking: dict[Catalog, float] = {}

    def run(self) -> Detection:
        model, cores = self.model, self.cores
        heed("finding blocks")
        if (model.lower > model.upper).any() or (model.row_lower > model.row_upper).any():
            return self.only(self.cut(UNCUT))._replace(cores=sys.maxsize)
        blocks = natural_blocks(model)
        if model.A.nnz < _FEW_ENTRIES or (blocks.size == 0 and cores == 1):
            return self.only(self.cut(blocks if blocks.size else UNCUT))
        natural, whole = self.first_two(blocks)
        if natural and self.wins(natural):
            return self.only(natural)
        whole = whole or self.whole()
        parts = _parts(_weight(whole), cores, self.partition_bytes)
        even = functools.cache(lambda parts: self.counted_first(self.cut(partition(model, parts))))
        if self.even_first(whole) and self.wins(even(parts)):
            return self.chosen(natural, [natural, even(parts)] if natural else [even(parts)])
        cuts = [whole := self.priced(whole)]
        assert whole.price is not None
        if natural and self.linking(natural) + _at_best(natural.catalog, whole.price, cores) < self.cost(whole):
            cuts.insert(0, natural := self.priced(natural))
        spent, work = 0.0, _CUT_VECTORS * whole.price.uncut + _CUT_FACTOR * (whole.price.parallel - whole.price.uncut)
        while parts > 1:
            spent, best = spent + PARTITIONING * model.A.nnz, min(map(self.cost, cuts))
            if spent + scheduling_cost(parts) + work / speedup(min(cores, parts)) > best:
                break
            if self.linking(even(parts)) < best:
                cuts.append(self.priced(even(parts)))
                break
            parts //= 2
        return self.chosen(natural, cuts)

    def first_two(self, blocks: Structure) -> tuple[Cut | None, Cut | None]:
        """The natural blocks. If their links are many they seldom win, so one block is counted meanwhile."""
        unwanted = threading.Event()

        def natural() -> Cut | None:
            if self.wins(found := self.counted_first(self.cut(blocks))):
                unwanted.set()
            return found

        def one_block() -> Cut | None:
            with unless(unwanted):
                return whole if self.even_first(whole := self.whole()) else self.priced(whole)
            return None

        if blocks.size == 0:
            return None, None
        if not self.room or share_count(4 * self.model.A.nnz) == 1 or self.is_small(dense_coupling_cost(blocks.size)):
            return natural(), None
        whole, found = in_turns(lambda k: natural() if k else one_block(), 2)
        return found, whole

    def cut(self, structure: Structure) -> Cut:
        heed("finding blocks")
        packer = Packer(InMemory, partition_bytes=self.partition_bytes)
        return Cut(structure, assembly.from_flat(self.model, structure, packer))

    def whole(self) -> Cut:
        """It also settles whether to count on threads. One block cannot spill, and a partition size asks for a cut."""
        found = self.cut(UNCUT)
        self.threads = self.cores > 1 and self.partition_bytes is None and _ONE_BLOCK * _weight(found) < self.room
        return found

    def even_first(self, whole: Cut) -> bool:
        """Few threads gain about as much on one block as on its parts, unless it is a chain."""
        if self.cores == 1 or _weight(whole) <= _LARGE or _parts(_weight(whole), self.cores, self.partition_bytes) < 2:
            return False
        return not self.threads or speedup(self.cores) > _CUT_VECTORS * shared_speedup(self.cores) or self.is_chain

    @functools.cached_property
    def is_chain(self) -> bool:
        return is_thin_chain(self.model.A)

    def priced(self, found: Cut) -> Cut:
        return found._replace(price=found.price or price(found.catalog))

    def cost(self, found: Cut) -> float:
        return found.price.on(self.cores, self.threads) if found.price else math.inf

    def linking(self, found: Cut) -> float:
        if found.catalog not in self._linking:
            self._linking[found.catalog] = coupling_cost(found.catalog, self.cores)
        return self._linking[found.catalog]

    def is_small(self, linking: float) -> bool:
        return linking < _SMALL_SHARE * vector_cost(sum(self.model.A.shape), self.model.A.nnz)

    def counted_first(self, found: Cut) -> Cut:
        """The likelier winner is counted first, and often shows that one block cannot win."""
        return self.priced(found) if self.is_small(self.linking(found)) else found

    def wins(self, found: Cut) -> bool:
        if found.price is None:
            return False
        return found.price.on(self.cores) - _COUNTING * self.model.A.nnz < _NEAR_ENOUGH * found.price.uncut

    def only(self, found: Cut) -> Detection:
        return Detection([found], self.cores, self.partition_bytes, {})

    def chosen(self, natural: Cut | None, cuts: list[Cut]) -> Detection:
        best = min(cuts, key=self.cost)
        assert best.price is not None
        links = natural.structure.size if natural else 0
        tolerable = dense_coupling_cost(links) < _TOLERATED * best.price.on(1) and not 0 < best.structure.size <= links
        cuts = [natural, best] if natural and tolerable else [best]
        return Detection(cuts, self.cores, self.partition_bytes, {}, self.threads and best.price.shared > 0)


def _weight(found: Cut) -> float:
    return sum(entry.summary.weight for entry in found.catalog.entries)


def _at_best(cut: Catalog, whole: Price, cores: int) -> float:
    """What a cut's blocks would cost if their factors were free."""
    return _CUT_VECTORS * whole.uncut / speedup(min(cores, max(len(cut.entries), 1)))


def _parts(weight: float, cores: int, partition_bytes: float | None) -> int:
    """One for each core, and more if that makes each fit a partition: an even number of them, as packing makes."""
    fitting = math.ceil(weight / (partition_bytes or packing.LARGEST))
    fitting += fitting % 2 * (fitting > 1)
    return min(max(cores, fitting), int(weight // min(partition_bytes or math.inf, packing.SMALLEST)))
