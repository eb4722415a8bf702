"""Rounds on a `distributed` cluster.

Each partition stays on one worker, which keeps its data and state between rounds. Only totals are
Dask results, so the scheduler remembers nothing of past rounds. When a worker goes, its state goes
too: the round raises StateLost, and the driver goes back to its last save.
"""

import contextlib
import functools
import itertools
import logging
import pickle
import time
import uuid
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
from dask.task_spec import Task
from distributed import Client

from daskdecomp.engine import admission, memory, spool, worker
from daskdecomp.engine.admission import workers_reach
from daskdecomp.engine.dispatch import LEASE, POLL_SECONDS, Dispatcher, KeepLeased
from daskdecomp.engine.rounds import FAN_IN, Engine, Errand, Leaf, LimitTooSmall
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Budget, Round, StateLost
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.revision import unrevised
from daskdecomp.store.location import Location
from daskdecomp.store.problems import Stored

__all__ = ["ClusterEngine", "workers_reach"]

logger = logging.getLogger("daskdecomp")

# No worker with a lower limit can load the libraries and compile.
_SMALLEST_WORKER = 350 * 10**6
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
        self._homes: list[_Home] = []
        self._places: list[_Home] = []
        self._leases: dict[str, Any] = {}
        self._anchors: dict[Any, Any] = {}
        self._known: set[str] = set()
        self._looked = 0.0
        self._served: set[str] = set()
        self._unfit: dict[str, int | None] = {}
        """The workers that the run does without, each with the memory limit that it had."""
        self._shared: list[Location] = []
        admission.require_scheduler_version(client)
        client.register_plugin(KeepLeased())
        if spool.any_lent() and _is_idle(client):
            spool.take_back()

    def _shortfall(self, room: worker.Room, task_bytes: float) -> float:
        """The limit that would do for a worker, or 0 if its own does."""
        needed = room.baseline + room.runtime + self._largest + task_bytes
        return needed * room.limit / room.comfortable if needed > room.most else 0

    def fits(self, task_bytes: float, client_bytes: float) -> bool:
        rooms = [home.room for home in self._homes]
        roomy = all(not self._shortfall(r, task_bytes) if r.limit else task_bytes < r.comfortable for r in rooms)
        return roomy and self._baseline + client_bytes <= self._limit

    def _too_small(self, purpose: str) -> dict[str, LimitTooSmall]:
        sizes = {home.address: self._shortfall(home.room, self._needed()[0]) for home in self._homes}
        advice = f"{memory.format_size(max(sizes.values(), default=0))} each would do, unless its factors need more"
        error = LimitTooSmall(f"the workers' memory limit is too small for {purpose}: {advice}")
        return {address: error for address, size in sizes.items() if size}

    def _dismiss(self, faults: Mapping[str, Exception]) -> None:
        limits = self._dispatcher.workers()
        for address, fault in faults.items():
            logger.warning("going on without the worker %s: %s", address, fault)
            self._unfit[address] = limits.get(address, {}).get("memory_limit")

    def _regroup(self, purpose: str) -> None:
        task_bytes, client_bytes = self._needed()
        if small := self._too_small(purpose):
            if len(small) == len(self._homes):
                raise next(iter(small.values()))
            self._dismiss(small)
            raise StateLost
        if self._strict and self._baseline + client_bytes > self._limit:
            raise self._refusal(purpose, 1.1 * (self._baseline + self._runtime + client_bytes))
        self.groups, self._places, each = [], [], self._largest + int(task_bytes)
        for home in self._homes:
            room = home.room
            tasks = int(min(max((room.usable - room.baseline - room.runtime) // each, 1), home.threads))
            groups = self._deal(home.indices, tasks)
            # A worker that adds up totals holds those that it has fetched, too.
            summing = 0 if self._tops() >= len(self._homes) else FAN_IN * min(task_bytes, client_bytes / 2)
            home.budget = Budget(int(room.usable), int(len(groups) * each + summing), room.runtime)
            self.groups += groups
            self._places += [home] * len(groups)

    def _tops(self) -> int:
        return FAN_IN if self._needed()[1] < _SMALL_TOTALS else 1

    def distribute(self) -> None:
        """Workers that cannot take part are left out. At the start, a fault that the user must mend is an error."""
        while faults := self._open_workspaces():
            self._dismiss(faults)
        self._regroup("its largest block")
        if all(entry.source.cost != "none" for entry in self.catalog.entries):
            self._assign()
        else:
            self._hand_over()
        self._served |= {home.address for home in self._homes}

    def _is_wanted(self, address: str, details: dict) -> bool:
        return self._unfit.get(address, -1) != details["memory_limit"]

    def _open_workspaces(self) -> Mapping[str, Exception]:
        """Deal the partitions to the workers, and return what is wrong with any of them."""
        self._release()
        workers = self._dispatcher.await_workers(self._is_wanted)
        self._known = {*workers, *self._unfit}
        # Such workers are sent nothing: it would never run, or Dask would restart them.
        tiny = {a: _no_room(w) for a, w in workers.items() if _is_tiny(w)}
        if tiny:
            return self._tolerated(tiny, len(tiny) < len(workers))
        workers = {address: w for address, w in workers.items() if w.get("status") != "paused"} or workers
        threads = max(details["nthreads"] for details in workers.values())
        places = [address for turn in range(threads) for address, w in workers.items() if turn < w["nthreads"]]
        shares: dict[str, list[int]] = {}
        for address, group in zip(places, self._deal(self._indices, len(places)), strict=False):
            shares[address] = sorted([*shares.get(address, ()), *group])
        if others := admission.other_versions(self._dispatcher, shares):
            return self._tolerated(others, False)
        self._id, self._copies = uuid.uuid4().hex, []
        hosts = Counter(workers[address]["host"] for address in shares)
        opening = functools.partial(worker.open_run, self._id, self.scratch)
        calls = {a: functools.partial(opening, hosts[workers[a]["host"]]) for a in shares}
        rooms = self._dispatcher.call(LEASE, calls)
        self._leases = dict(zip(rooms, self._dispatcher.futures, strict=True))
        self._homes = [_Home(a, workers[a]["nthreads"], rooms[a], indices) for a, indices in shares.items()]
        if small := self._too_small("its largest block"):
            return self._tolerated(small, len(small) < len(workers))
        return self._tolerated(self._cut_off(), False)

    def _tolerated(self, faults: Mapping[str, Exception], others_will_do: bool) -> Mapping[str, Exception]:
        """Once a run has begun, no newcomer can end it."""
        for address, fault in faults.items():
            if not others_will_do and (address in self._served or not self._served):
                raise fault
        return faults

    def _cut_off(self) -> dict[str, Exception]:
        """The workers that do not see the problem's store, or the saves."""
        sources = [unrevised(entry.source) for entry in self.catalog.entries[:1]]
        stores = [source.bundle.location for source in sources if isinstance(source, Stored)]
        stores += [location for location in self._shared if location.read("zarr.json") is not None]
        looking = functools.partial(worker.first_unreachable, stores)
        found = self._dispatcher.call("check-stores", {home.address: looking for home in self._homes if stores})
        return {address: error for address, error in found.items() if error is not None}

    def _assign(self) -> None:
        """Tell each worker where its partitions are."""
        calls = {}
        for home in self._homes:
            entries = worker.Parcel({index: self.catalog.entries[index] for index in home.indices})
            calls[home.address] = functools.partial(worker.adopt, self._id, home.budget, entries)
        for failure in self._dispatcher.call("adopt-partitions", calls).values():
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

    def _leaves(self, work: Round, errands: Sequence[Errand]) -> list[Leaf]:
        pickled = cloudpickle.dumps(work, pickle.HIGHEST_PROTOCOL)
        return [
            functools.partial(
                worker.run_group, self._id, k, indices, self._places[group].budget, pickled, cloudpickle.dumps(given)
            )
            for k, (group, given, indices, _) in enumerate(errands)
        ]

    def _compute(self, graph: dict, errands: Sequence[Errand], keys: list) -> Sequence[Totals]:
        homes: dict[Any, str] = {}
        for (key, task), errand in itertools.zip_longest(graph.items(), errands):
            homes[key] = self._places[errand.group].address if errand else homes[task.args[0].key]
        # The scheduler keeps a record of every group of tasks that has emptied. An anchor stops them emptying.
        for key, address in list(homes.items()):
            if (anchor := (key[0], 0, 0)) not in self._anchors:
                graph[anchor], homes[anchor], self._anchors[anchor] = Task(anchor, int), address, None
        return self._dispatcher.run(graph, homes, keys, self._anchors)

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
        reached = admission.reached_by(self._dispatcher, [home.address for home in self._homes], location)
        self._shared += [location] * reached
        return reached

    def workers_joined(self) -> bool:
        if time.monotonic() - self._looked < POLL_SECONDS or len(self.groups) == len(self._indices):
            return False
        self._looked = time.monotonic()
        joined = {address for address, w in self._dispatcher.workers().items() if not _is_tiny(w)} - self._known
        self._known |= joined
        return bool(joined)


def _is_tiny(details: dict) -> bool:
    return 0 < (details["memory_limit"] or 0) < _SMALLEST_WORKER


def _no_room(details: dict) -> LimitTooSmall:
    limit = memory.format_size(details["memory_limit"])
    return LimitTooSmall(f"the workers' memory limit is too small for the solver: 600MB each would do, not {limit}")


def _is_idle(client: Client) -> bool:
    """Whether no graph that this process has submitted can still run."""
    if any(other.futures for other in Client._instances if other.status == "running"):
        return False
    return not client.run_on_scheduler(_task_count)


def _task_count(dask_scheduler: Any) -> int:
    return len(dask_scheduler.tasks)
