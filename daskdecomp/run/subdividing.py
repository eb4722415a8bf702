"""Cutting large Blocks further for one solve: the room at hand, where the new partitions go, and resuming."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from daskdecomp.engine import memory
from daskdecomp.engine.scratch import Scratch
from daskdecomp.model.assembly import Sink
from daskdecomp.model.catalog import Catalog, InMemory
from daskdecomp.model.flat import Structure, Subdivision
from daskdecomp.model.subdivision import subdivided
from daskdecomp.runtime import platforms
from daskdecomp.runtime.threads import NOMINAL_CORES, local_threads
from daskdecomp.store import nodes
from daskdecomp.store.checkpoints import describe
from daskdecomp.store.location import Location
from daskdecomp.store.problems import StoreSink
from daskdecomp.structure.analyses import Analyses
from daskdecomp.structure.subdividing import Capacity, needs, subdivide

# The share of a worker's limit that is left for tasks, beside Dask's margin and the libraries.
_WORKER_SHARE = 0.4


def capacity_of(client: Any, limit: int | None) -> Capacity:
    """A cluster that has no workers yet will grow."""
    room = (limit or memory.default_limit()) - memory.resident_bytes() - memory.runtime_reserve()
    if client is None:
        return Capacity(local_threads(), room, room, max(room, 0) if limit is None else 0)
    from daskdecomp.engine.dispatch import Dispatcher

    workers = Dispatcher(client).workers().values()
    task = min((_WORKER_SHARE * worker["memory_limit"] for worker in workers if worker["memory_limit"]), default=room)
    return Capacity(sum(worker["nthreads"] for worker in workers) or NOMINAL_CORES, task, room)


def recipe(plans: Mapping[int, Subdivision]) -> dict[str, Any]:
    """What a checkpoint notes, so that its run goes on with the same partitions."""
    noted = [[index, *(lines.tolist() for lines in plan.lines), plan.partition_bytes] for index, plan in plans.items()]
    return {"subdivisions": noted} if noted else {}


class Subdivider:
    """New partitions that should not be in the client's memory are in scratch space until `close`."""

    def __init__(self, catalog: Catalog, capacity: Capacity, client: Any, scratch: str | os.PathLike | None) -> None:
        self._catalog, self._capacity, self._client = catalog, capacity, client
        self._parent, self._needs = scratch and os.fspath(scratch), needs(catalog, capacity)
        self._scratch: Scratch | None = None

    def choose(self, analyses: Analyses) -> Catalog:
        """A problem, and those updated from it, look for the lines only once."""
        if not self._needs:
            return self._catalog
        key = self._capacity.cores, self._capacity.shared_bytes > 0, tuple(self._needs.items())
        if key in analyses.subdivisions:
            return self._apply(analyses.subdivisions[key])
        catalog = subdivide(self._catalog, self._needs, self._capacity, self._sink(self._needs))
        analyses.subdivisions[key] = catalog.subdivisions
        platforms.release_free_memory()
        return catalog

    def resume(self, location: Location) -> Catalog:
        """Lines that do not fit are of another problem, which the checkpoint's fingerprint then reports."""
        entries, plans = self._catalog.entries, {}
        with nodes.damaged(location, "zarr.json"):
            for index, rows, columns, size in (describe(location) or {}).get("subdivisions", ()):
                lines = Structure(np.array(rows, np.int64), np.array(columns, np.int64))
                summary = entries[index].summary if 0 <= index < len(entries) else None
                if not (summary and lines.within(summary.p, summary.n) and size > 0):
                    return self._catalog
                plans[index] = Subdivision(lines, float(size))
        return self._apply(plans)

    def _apply(self, plans: Mapping[int, Subdivision]) -> Catalog:
        return subdivided(self._catalog, plans, self._sink(plans)) if plans else self._catalog

    def _sink(self, indices: Mapping[int, Any]) -> Sink:
        stored = any(self._catalog.entries[index].source.cost != "none" for index in indices)
        if not (stored or any(need.pressing for need in self._needs.values())):
            return InMemory
        self._scratch = Scratch(self._parent or None)
        if self._client is not None:
            from daskdecomp.engine.admission import workers_reach

            if not workers_reach(self._client, self._scratch.location):
                return InMemory
        return StoreSink(self._scratch.location, "blocks")

    def close(self) -> None:
        if self._scratch is not None:
            self._scratch.close()
