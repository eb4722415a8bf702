"""Choosing how to cut a flat model: along its natural blocks, into even parts, or not at all."""

import functools
import math
import sys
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
from daskdecomp.runtime.watch import heed
from daskdecomp.structure.partitioning import PARTITIONING, partition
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
    """Candidates are counted only as far as the choice between them needs.

    If the cores are the threads of one process, `room` is its memory.
    """
    threads = False

    def cut(structure: Structure) -> Cut:
        heed("finding blocks")
        return Cut(structure, assembly.from_flat(model, structure, Packer(InMemory, partition_bytes=partition_bytes)))

    def priced(found: Cut) -> Cut:
        return found._replace(price=found.price or price(found.catalog))

    def cost(found: Cut, on: int = cores) -> float:
        return found.price.on(on, threads) if found.price else math.inf

    heed("finding blocks")
    if (model.lower > model.upper).any() or (model.row_lower > model.row_upper).any():
        return Detection([cut(UNCUT)], sys.maxsize, partition_bytes, {})
    natural = cut(blocks) if (blocks := natural_blocks(model)).size else None
    if model.A.nnz < _FEW_ENTRIES or (natural is None and cores == 1):
        return Detection([natural or cut(UNCUT)], cores, partition_bytes, {})

    @functools.cache
    def linking(catalog: Catalog) -> float:
        return coupling_cost(catalog, cores)

    def counted_first(found: Cut) -> Cut:
        """The likelier winner is counted first, and often shows that one block cannot win."""
        likely = linking(found.catalog) < _SMALL_SHARE * vector_cost(sum(model.A.shape), model.A.nnz)
        return priced(found) if likely else found

    def wins(found: Cut) -> bool:
        return found.price is not None and cost(found) - _COUNTING * model.A.nnz < _NEAR_ENOUGH * found.price.uncut

    def chosen(cuts: list[Cut]) -> Detection:
        best = min(cuts, key=cost)
        fewer = 0 < best.structure.size <= blocks.size
        tolerable = dense_coupling_cost(blocks.size) < _TOLERATED * cost(best, 1) and not fewer
        cuts = [natural, best] if natural and tolerable else [best]
        return Detection(cuts, cores, partition_bytes, {}, threads and best.structure.size == 0)

    if natural and wins(natural := counted_first(natural)):
        return Detection([natural], cores, partition_bytes, {})
    whole, even = cut(UNCUT), functools.cache(lambda parts: counted_first(cut(partition(model, parts))))
    weight = sum(entry.summary.weight for entry in whole.catalog.entries)
    parts, spent = _parts(weight, cores, partition_bytes), 0.0
    # A partition size asks for partitions, and one block cannot spill.
    threads = cores > 1 and partition_bytes is None and _ONE_BLOCK * weight < room
    promising = speedup(cores) > _CUT_VECTORS * (shared_speedup(cores) if threads else 1)
    if promising and parts > 1 and weight > _LARGE and wins(even(parts)):
        return chosen([natural, even(parts)] if natural else [even(parts)])
    cuts = [whole := priced(whole)]
    if (
        natural
        and whole.price
        and linking(natural.catalog) + _at_best(natural.catalog, whole.price, cores) < cost(whole)
    ):
        cuts.insert(0, natural := priced(natural))
    while parts > 1 and whole.price:
        spent += PARTITIONING * model.A.nnz
        work = _CUT_VECTORS * whole.price.uncut + _CUT_FACTOR * (whole.price.parallel - whole.price.uncut)
        if spent + scheduling_cost(parts) + work / speedup(min(cores, parts)) > min(map(cost, cuts)):
            break
        if linking(even(parts).catalog) < min(map(cost, cuts)):
            cuts.append(priced(even(parts)))
            break
        parts //= 2
    return chosen(cuts)


def _at_best(cut: Catalog, whole: Price, cores: int) -> float:
    """What a cut's blocks would cost if their factors were free."""
    return _CUT_VECTORS * whole.uncut / speedup(min(cores, max(len(cut.entries), 1)))


def _parts(weight: float, cores: int, partition_bytes: float | None) -> int:
    """One for each core, and more if that makes each fit a partition: an even number of them, as packing makes."""
    fitting = math.ceil(weight / (partition_bytes or packing.LARGEST))
    fitting += fitting % 2 * (fitting > 1)
    return min(max(cores, fitting), int(weight // min(partition_bytes or math.inf, packing.SMALLEST)))
