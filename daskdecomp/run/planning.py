"""What "auto" would do with a problem and why, from the partitions' summaries, and what presolve removes."""

import itertools
from typing import NamedTuple

import numpy as np

from daskdecomp.engine.memory import default_limit
from daskdecomp.engine.rounds import Engine
from daskdecomp.errors import InputError
from daskdecomp.methods.coupling import Choice, choose, choose_nested
from daskdecomp.methods.registry import DEFAULT, method_class, select
from daskdecomp.model.catalog import Catalog
from daskdecomp.runtime.threads import local_threads
from daskdecomp.structure.presolve import REASONS, presolve
from daskdecomp.structure.pricing import loaded_nested, may_nest

# Of a larger store, only the first partitions are read and presolved.
_INSPECTED_BYTES = 4 * 10**8


class Plan(NamedTuple):
    """Memory is in bytes, for the whole process on local threads. Fill in the blocks' factors is not counted."""

    method: str | None
    method_reason: str
    coupling_system: str | None
    coupling_reason: str | None
    predicted_memory: int
    """With all data and state in memory."""
    least_memory: int
    """With one thread, and everything streamed."""
    memory_limit: int


def plan(catalog: Catalog, memory_limit: int | None) -> Plan:
    limit, size = memory_limit or default_limit(), catalog.root.n + catalog.root.p
    method, reason = _method(catalog)
    engine = Engine(catalog, limit, None)
    threads = min(local_threads(), len(catalog.entries))
    choice = _coupling(catalog, size, engine) if method == DEFAULT and size else None
    task, client = (choice.task_bytes, choice.client_bytes) if choice else (0, 0)
    least, usual = (engine.predicted_bytes(task, client, tasks) for tasks in (1, threads))
    held = sum(e.summary.weight - e.summary.nbytes * (e.source.cost == "none") for e in catalog.entries)
    kind, why = (choice.kind, choice.reason) if choice else (None, None)
    return Plan(method, reason, kind, why, max(usual, least) + held, least, limit)


def _coupling(catalog: Catalog, size: int, engine: Engine) -> Choice:
    """A large store is not read, so there the tree is only foreseen."""
    summaries = [entry.summary for entry in catalog.entries]
    if sum(e.summary.nbytes for e in catalog.entries if e.source.cost != "none") < _INSPECTED_BYTES:
        return choose_nested(loaded_nested(catalog), engine.fits) or choose(catalog, size, engine.fits)
    if not may_nest(catalog, catalog.root):
        return choose(catalog, size, engine.fits)
    widest, pairs = max(s.border for s in summaries), max(s.border_pairs for s in summaries)
    return Choice("nested", f"no partition touches more than {widest:,} of the {size:,} links", *[64.0 * pairs] * 2)


def _method(catalog: Catalog) -> tuple[str | None, str]:
    objection = method_class(DEFAULT).objection(catalog)
    if objection is None:
        return DEFAULT, "it takes these terms, and needs the fewest passes over the data"
    try:
        return select("auto", catalog), f"{DEFAULT} cannot take the problem: {objection}"
    except InputError as error:
        return None, str(error)


class Removals(NamedTuple):
    """What presolve takes from the root and the first `partitions`, and how many reductions of each kind it makes."""

    rows: int
    columns: int
    entries: int
    reductions: dict[str, int]
    partitions: int
    of_partitions: int


def removals(catalog: Catalog) -> Removals | None:
    """None if the method that "auto" picks has no presolve."""
    if method_class(DEFAULT).objection(catalog):
        return None
    before = itertools.accumulate((e.summary.weight * (e.source.cost != "none") for e in catalog.entries), initial=0)
    entries = [entry for entry, weight in zip(catalog.entries, before, strict=False) if weight < _INSPECTED_BYTES]
    sizes, counts = np.zeros(3, np.int64), np.zeros(len(REASONS), np.int64)
    for part in itertools.chain([catalog.root], (entry.load() for entry in entries)):
        if found := presolve(part, catalog.n_coupling if part is catalog.root else None):
            left, undo = found
            sizes += part.p - left.p, part.n - left.n, part.E.nnz - left.E.nnz
            counts += undo.reasons
    reductions = {reason: int(count) for reason, count in zip(REASONS, counts, strict=True) if count}
    return Removals(int(sizes[0]), int(sizes[1]), int(sizes[2]), reductions, len(entries), len(catalog.entries))
