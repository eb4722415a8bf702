"""Choosing which partitions to cut further, because a piece of theirs is too large for one core or for memory."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from daskdecomp.model import packing
from daskdecomp.model.assembly import Sink
from daskdecomp.model.catalog import Catalog, Summary
from daskdecomp.model.flat import Subdivision
from daskdecomp.model.pieces import tied_columns
from daskdecomp.model.subdivision import subdivided
from daskdecomp.model.terms import Elementwise
from daskdecomp.runtime.watch import heed
from daskdecomp.structure.partitioning import PARTITIONING, links_between
from daskdecomp.structure.pricing import price

# A task takes about this many times the weight of a sparse piece, with its factor.
_AT_WORK = 3.0
# Finding a cut and making it takes about this many times the weight.
_CUTTING = 1.2
# A piece is worth cutting if it is this many times a core's share, or a partition.
_OUTWEIGHS = 1.25


class Capacity(NamedTuple):
    """The cores of a solve, and the bytes that one task and the client may take."""

    cores: int
    task_bytes: float
    client_bytes: float
    shared_bytes: float = 0.0
    """The same, if the cores are threads of the client and so can share one block."""


class Need(NamedTuple):
    """The parts that a partition should become, and whether it would otherwise not fit in memory."""

    parts: int
    pressing: bool


def needs(catalog: Catalog, capacity: Capacity) -> dict[int, Need]:
    """From the summaries alone. Auxiliaries are kept in the order of the partitions, so theirs stay whole."""
    found, share = {}, sum(entry.summary.weight for entry in catalog.entries) / capacity.cores
    for index, summary in enumerate(entry.summary for entry in catalog.entries):
        if summary.auxiliaries or not summary.p or _CUTTING * summary.weight > capacity.client_bytes:
            continue
        piece = _largest_piece(summary)
        pressing = _AT_WORK * piece > max(capacity.task_bytes, _AT_WORK * _OUTWEIGHS * packing.LARGEST)
        if pressing or piece > max(_OUTWEIGHS * share, 2 * packing.SMALLEST):
            size = max(min(share, packing.LARGEST), packing.SMALLEST)
            found[index] = Need(math.ceil(summary.weight / size), pressing)
    return found


def _largest_piece(summary: Summary) -> float:
    return summary.weight * summary.largest_piece / max(summary.n, 1)


def subdivide(catalog: Catalog, wanted: Mapping[int, Need], capacity: Capacity, sink: Sink) -> Catalog:
    """For speed the cut must cost less. For memory, its links must only take less room than the piece did."""
    summaries = {index: catalog.entries[index].summary for index in wanted}
    if pressing := {index: need for index, need in wanted.items() if need.pressing}:
        cut = subdivided(catalog, _plans(catalog, pressing), sink)
        pairs = max(entry.summary.border_pairs for entry in cut.entries) - max(
            s.border_pairs for s in summaries.values()
        )
        return cut if 16 * pairs < max(summaries[index].weight for index in pressing) else catalog
    whole, spent = price(catalog), PARTITIONING * sum(summary.entries for summary in summaries.values())
    cores, threads = capacity.cores, capacity.shared_bytes > 0
    if spent + whole._replace(longest=0.0).on(cores) >= whole.on(cores, threads):
        return catalog
    cut = subdivided(catalog, _plans(catalog, wanted), sink)
    return cut if price(cut).on(cores) < whole.on(cores, threads) else catalog


def _plans(catalog: Catalog, wanted: Mapping[int, Need]) -> dict[int, Subdivision]:
    plans = {}
    for index, (parts, _) in wanted.items():
        heed("cutting a large block")
        part = catalog.entries[index].load(mapped=True)
        pinned = [placed.columns for placed in part.terms if not isinstance(placed.term, Elementwise)]
        pinned += [] if part.cones is None else [part.E[part.cones.rows].indices]
        plans[index] = Subdivision(links_between(part.E, tied_columns(part), pinned, parts), part.weight / parts)
    return plans
