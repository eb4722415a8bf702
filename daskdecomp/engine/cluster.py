"""Rounds on a `distributed` cluster.

Each partition stays on one worker, which keeps its data and state between rounds. Only totals are
Dask results, so the scheduler remembers nothing of past rounds. When a worker goes, its state goes
too: the round raises StateLost, and the driver goes back to its last save.
"""

import contextlib
import functools
import itertools
import pickle
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
from dask.task_spec import Task
from distributed import Client

from daskdecomp.engine import memory, worker
from daskdecomp.engine.dispatch import POLL_SECONDS, Dispatcher, workers_reach
from daskdecomp.engine.rounds import FAN_IN, Engine, LimitTooSmall, reduction_graph
from daskdecomp.engine.totals import Totals, merge, merge_into
from daskdecomp.engine.workspace import Budget, Round, StateLost
from daskdecomp.model.catalog import Catalog
from daskdecomp.store.location import Location

__all__ = ["ClusterEngine", "workers_reach"]

_PARCEL_BYTES = 32 * 2**20
# Below this the client adds the last few totals itself, which saves a hop between workers.
_SMALL_TOTALS = 16 * 2**20


@dataclass
class _Home:
    address: str
    threads: int
    room: worker.Room
    indices: list[int]
    budget: Budget = field(init=False)


class ClusterEngine(Engine):
    remote = True

    def __init__(self, catalog: Catalog, memory_limit: int | None, scratch: str | None, client: Client) -> None:
        super().__init__(catalog, memory_limit, scratch)
        self._dispatcher = Dispatcher(client)
        self._id = ""
        self._homes: list[_Home] = []
        self._places: list[_Home] = []
        self._leases: dict[str, Any] = {}
        self._anchors: dict[Any, Any] = {}
        self._known: set[str] = set()
        self._looked = 0.0

    def _shortfall(self, task_bytes: float) -> float:
        """The worker limit that would do, or 0 if every worker's own does."""
        for room in (home.room for home in self._homes):
            needed = room.baseline + room.runtime + self._largest + task_bytes
            if needed > room.most:
                return needed * room.limit / room.comfortable
        return 0

    def fits(self, task_bytes: float, client_bytes: float) -> bool:
        unlimited = [home.room.comfortable for home in self._homes if not home.room.limit]
        roomy = not self._shortfall(task_bytes) and all(task_bytes < size for size in unlimited)
        return roomy and self._baseline + client_bytes <= self._limit

    def _regroup(self, purpose: str) -> None:
        task_bytes, client_bytes = self._needed()
        if needed := self._shortfall(task_bytes):
            advice = f"{memory.format_size(needed)} each would do, unless its factors need more"
            raise LimitTooSmall(f"the workers' memory limit is too small for {purpose}: {advice}")
        if self._strict and self._baseline + client_bytes > self._limit:
            raise self._refusal(purpose, 1.1 * (self._baseline + self._runtime + client_bytes))
        self.groups, self._places, each = [], [], self._largest + int(task_bytes)
        for home in self._homes:
            room = home.room
            tasks = int(min(max((room.comfortable - room.baseline - room.runtime) // each, 1), home.threads))
            groups = self._deal(home.indices, tasks)
            # A worker that adds up totals holds those that it has fetched, too.
            summing = 0 if self._tops() >= len(self._known) else FAN_IN * min(task_bytes, client_bytes / 2)
            home.budget = Budget(int(room.comfortable), int(len(groups) * each + summing), room.runtime)
            self.groups += groups
            self._places += [home] * len(groups)

    def _tops(self) -> int:
        return FAN_IN if self._needed()[1] < _SMALL_TOTALS else 1

    def distribute(self) -> None:
        self._release()
        workers = self._dispatcher.await_workers()
        threads = max(details["nthreads"] for details in workers.values())
        places = [address for turn in range(threads) for address, w in workers.items() if turn < w["nthreads"]]
        shares: dict[str, list[int]] = {}
        for address, group in zip(places, self._deal(self._indices, len(places)), strict=False):
            shares[address] = sorted([*shares.get(address, ()), *group])
        self._id, self._known, self._copies = uuid.uuid4().hex, set(workers), []
        opening = functools.partial(worker.open_run, self._id, self.scratch)
        rooms = self._dispatcher.call("open-workspace", dict.fromkeys(shares, opening)) if shares else {}
        self._leases = dict(zip(rooms, self._dispatcher.futures, strict=True))
        self._homes = [_Home(a, workers[a]["nthreads"], rooms[a], indices) for a, indices in shares.items()]
        self._regroup("its largest block")
        if all(entry.source.cost != "none" for entry in self.catalog.entries):
            self._assign()
        else:
            self._hand_over()

    def _assign(self) -> None:
        """Tell each worker where its partitions are."""
        calls = {}
        for home in self._homes:
            entries = worker.Parcel({index: self.catalog.entries[index] for index in home.indices})
            calls[home.address] = functools.partial(worker.adopt, self._id, home.budget, entries)
        for failure in self._dispatcher.call("adopt-partitions", calls).values() if calls else ():
            if failure is not None:
                raise failure

    def _hand_over(self) -> None:
        """Send partitions that exist only in the client's memory, a few at a time so that they can be spilled."""
        client = self._dispatcher.client
        pending: dict[str, Any] = {}
        turns = itertools.zip_longest(*([(home, parcel) for parcel in self._parcels(home)] for home in self._homes))
        for home, parcel in filter(None, itertools.chain.from_iterable(turns)):
            self._confirm(pending.pop(home.address, None), home.address)
            args = self._id, home.budget, self._dispatcher.send(parcel, home.address)
            key = f"adopt-partitions-{uuid.uuid4().hex}"
            pending[home.address] = client.submit(worker.adopt, *args, key=key, workers=[home.address])
            del args
        for address, future in pending.items():
            self._confirm(future, address)

    def _confirm(self, future: Any, address: str) -> None:
        if future is not None and (failure := self._dispatcher.result(future, address)) is not None:
            raise failure

    def _parcels(self, home: _Home) -> Iterator[worker.Parcel]:
        parcel, size = worker.Parcel(), 0
        for index in home.indices:
            entry = self.catalog.entries[index]
            if parcel and size + entry.summary.nbytes > _PARCEL_BYTES:
                yield parcel
                parcel, size = worker.Parcel(), 0
            parcel[index], size = entry, size + entry.summary.nbytes
        yield parcel

    def _run(self, name: str, work: Round, given: list) -> Totals:
        pickled = cloudpickle.dumps(work, pickle.HIGHEST_PROTOCOL)
        leaves = [
            functools.partial(worker.run_group, self._id, k, group, home.budget, pickled, cloudpickle.dumps(own))
            for k, (group, home, own) in enumerate(zip(self.groups, self._places, given, strict=True))
        ]
        graph, tops = reduction_graph(f"{name}-{self._id}", work.number, leaves, merge, self._tops())
        homes: dict[Any, str] = {}
        for (key, task), home in itertools.zip_longest(graph.items(), self._places):
            homes[key] = home.address if home else homes[task.args[0].key]
        # The scheduler keeps a record of every group of tasks that has emptied. An anchor stops them emptying.
        for key, address in list(homes.items()):
            if (anchor := (key[0], 0, 0)) not in self._anchors:
                graph[anchor], homes[anchor], self._anchors[anchor] = Task(anchor, int), address, None
        return merge_into(*self._dispatcher.run(graph, homes, tops, self._anchors))

    def _release(self) -> None:
        dispatcher, homes, self._homes = self._dispatcher, self._homes, []
        for future in filter(None, [*dispatcher.futures, *self._anchors.values(), *self._leases.values()]):
            future.release()
        dispatcher.futures, self._anchors, self._leases = [], {}, {}
        # Without the lease a workspace closes within a second. This makes it so before the call returns.
        if homes and dispatcher.client.status == "running":
            with contextlib.suppress(OSError, StateLost):
                alive, closing = dispatcher.workers(), functools.partial(worker.close_run, self._id)
                dispatcher.call("close-workspace", {h.address: closing for h in homes if h.address in alive})
            dispatcher.futures = []

    def spare_bytes(self) -> float:
        return (self._limit - self._baseline - self._needed()[1]) / 4

    def reaches(self, location: Location) -> bool:
        return workers_reach(self._dispatcher.client, location)

    def workers_joined(self) -> bool:
        if time.monotonic() - self._looked < POLL_SECONDS or len(self.groups) == len(self._indices):
            return False
        self._looked = time.monotonic()
        joined = self._dispatcher.workers().keys() - self._known
        self._known |= joined
        return bool(joined)
