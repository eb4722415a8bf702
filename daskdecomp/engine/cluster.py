"""Rounds on a `distributed` cluster.

Each group of partitions stays on one worker, which keeps its data and state between rounds. Only
totals are Dask results, so the scheduler remembers nothing of past rounds. When a worker goes, its
state goes too: the round raises StateLost, and the driver goes back to its last save.
"""

import contextlib
import functools
import itertools
import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from distributed import Client, KilledWorker, get_worker
from distributed.client import FutureCancelledError

from daskdecomp.engine import memory
from daskdecomp.engine.rounds import Engine, SingleThreadedBlas, balance, reduction_graph
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Budget, Round, StateLost, Workspace
from daskdecomp.errors import InputError, StoreError
from daskdecomp.model.catalog import Catalog, Entry
from daskdecomp.store.location import Location
from daskdecomp.store.problems import require_reachable

# Dask pauses a worker at 80% of its limit.
_WORKER_SHARE = 0.75
_POLL_SECONDS = 0.5
_WAIT_FOR_WORKERS = 600

_workspaces: dict[tuple[str, str], Workspace] = {}
_lock = threading.Lock()


def _workspace_key(run: str) -> tuple[str, str]:
    return run, get_worker().address


def _worker_budget(budget: Budget, task_bytes: int) -> Budget:
    worker = get_worker()
    limit = worker.memory_manager.memory_limit
    reserve = memory.RUNTIME_RESERVE + worker.state.nthreads * task_bytes
    return replace(budget, limit=int(_WORKER_SHARE * limit) if limit else memory.default_limit(), reserve=reserve)


def _adopt(run: str, lease: str, group: int, entries: dict[int, Entry], number: int, budget: Budget) -> Totals:
    require_reachable(next(iter(entries.values())))
    worker, key = get_worker(), _workspace_key(run)
    with _lock:
        if key not in _workspaces:
            SingleThreadedBlas.acquire()
            scratch = budget.scratch or worker.local_directory
            _workspaces[key] = Workspace(replace(_worker_budget(budget, budget.reserve), scratch=scratch))
            worker.loop.add_callback(_close_when_abandoned, worker, run, f"lease-{lease}")
    _workspaces[key].adopt(group, entries, number)
    return Totals()


def _close_when_abandoned(worker: Any, run: str, lease: str) -> None:
    """The scheduler drops the lease when the client ends the run, and also when the client is killed."""
    if lease in worker.state.tasks and worker.state.tasks[lease].state == "memory":
        worker.loop.call_later(1, _close_when_abandoned, worker, run, lease)
    else:
        _close(run, worker)


def _close(run: str, dask_worker: Any) -> None:
    with _lock:
        workspace = _workspaces.pop((run, dask_worker.address), None)
    if workspace is not None:
        workspace.close()
        SingleThreadedBlas.release()
        memory.release_free_memory()


def _run_group(run: str, group: int, work: Round, given: dict | None) -> Totals:
    workspace = _workspaces.get(_workspace_key(run))
    if workspace is None:
        raise StateLost
    budget = replace(_worker_budget(work.budget, work.budget.reserve), scratch=workspace.budget.scratch)
    return workspace.run(group, replace(work, budget=budget), given)


def _sees(location: Location, key: str) -> bool:
    try:
        return location.read(key) is not None
    except StoreError:
        return False


def _worker_baseline() -> int:
    memory.release_free_memory()
    return memory.resident_bytes()


@contextlib.contextmanager
def _probe(location: Location) -> Iterator[str]:
    key = f"probe-{uuid.uuid4().hex[:8]}.partial"
    location.write(key, [b"probe"])
    try:
        yield key
    finally:
        location.remove(key)


def workers_reach(client: Client, location: Location) -> bool:
    """Whether every worker sees what the client writes at `location`."""
    with _probe(location) as key:
        return all(client.run(_sees, location, key, on_error="ignore").values())


class ClusterEngine(Engine):
    """`Budget.reserve` is for one task here; each worker works out its own budget from it."""

    remote = True

    def __init__(self, catalog: Catalog, memory_limit: int | None, scratch: str | None, client: Client) -> None:
        super().__init__(catalog, memory_limit, scratch)
        self.client = client
        self._id = ""
        self._homes: list[str] = []
        self._leases: dict[str, Any] = {}
        self._known: set[str] = set()
        self._rooms: list[tuple[float, int, int]] = []
        self._looked = 0.0

    def _workers(self) -> dict[str, dict]:
        workers = self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]
        return {address: w for address, w in sorted(workers.items()) if w.get("status") in (None, "running", "paused")}

    def _shortfall(self, task_bytes: float) -> float:
        """The worker limit that would do, or 0 if every worker's own does."""
        for limit, baseline, tasks in self._rooms:
            needed = (baseline + memory.RUNTIME_RESERVE / 2 + tasks * self._task_bytes(task_bytes)) / 0.9
            if limit and needed > limit:
                return needed
        return 0

    def fits(self, task_bytes: float, client_bytes: float) -> bool:
        return not self._shortfall(task_bytes) and self._baseline + client_bytes <= self._budget.limit

    def _reserve(self, purpose: str) -> None:
        if needed := self._shortfall(self._needs[0]):
            advice = f"{memory.format_size(1.05 * needed)} each would do, or fewer threads a worker"
            raise InputError(f"the workers' memory limit is too small for {purpose}: {advice}")
        self._budget = replace(self._budget, reserve=self._task_bytes(self._needs[0]))

    def distribute(self) -> None:
        self._release()
        if not self._workers():
            self.client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS)
        workers = self._workers()
        baselines = self.client.run(_worker_baseline, on_error="ignore")
        if not workers or workers.keys() - baselines.keys():
            raise StateLost
        threads = max(worker["nthreads"] for worker in workers.values())
        places = [address for turn in range(threads) for address, w in workers.items() if turn < w["nthreads"]]
        self.groups, self._copies = balance(self._weights(), len(places)), []
        self._id, self._homes, self._known = uuid.uuid4().hex, places[: len(self.groups)], set(workers)
        self._rooms = [(workers[a]["memory_limit"], baselines[a], self._homes.count(a)) for a in set(self._homes)]
        self._reserve("its largest block")
        for address in set(self._homes):
            self._leases[address] = self.client.submit(int, key=f"lease-{uuid.uuid4().hex}", workers=[address])
        self._await(list(self._leases.values()))
        tasks = []
        for group, home in enumerate(self._homes):
            entries = {index: self.catalog.entries[index] for index in self.groups[group]}
            key, lease = (f"adopt-partitions-{self._id}", group), self._leases[home].key.removeprefix("lease-")
            args = self._id, lease, group, self._send(entries, home), self._number, self._budget
            tasks.append(self.client.submit(_adopt, *args, key=key, workers=[home]))
        self._await(tasks)

    def _send(self, entries: dict[int, Entry], home: str) -> Any:
        """Partitions that exist only in the client's memory go around the graph."""
        if all(entry.source.cost != "none" for entry in entries.values()):
            return _Parcel(entries)
        try:
            return self.client.scatter([_Parcel(entries)], workers=[home], hash=False, timeout=10)[0]
        except (OSError, TimeoutError) as error:
            raise StateLost from error

    def _run(self, name: str, work: Round, given: list) -> Totals:
        leaves = [functools.partial(_run_group, self._id, group, work, own) for group, own in enumerate(given)]
        graph, top = reduction_graph(name, leaves)
        futures: dict[Any, Any] = {}
        for (key, task), home in itertools.zip_longest(graph.items(), self._homes):
            inputs = [futures[reference.key] for reference in task.args]
            futures[key] = self.client.submit(task.func, *inputs, key=key, workers=home and [home])
        return self._await([futures[top]])[0]

    def _await(self, futures: list) -> list:
        """The results, unless a worker that holds state goes first: its tasks would wait for ever."""
        results = []
        try:
            for future in futures:
                while True:
                    try:
                        results.append(future.result(timeout=_POLL_SECONDS))
                        break
                    except TimeoutError:
                        if future.status == "error":
                            raise
                        if set(self._homes) - self._workers().keys():
                            raise StateLost from None
        except (KilledWorker, FutureCancelledError) as error:
            raise StateLost from error
        return results

    def _release(self) -> None:
        leases, self._leases = self._leases, {}
        if leases and self.client.status == "running":
            with contextlib.suppress(OSError):
                self.client.run(_close, self._id, on_error="ignore")

    def spare_bytes(self) -> float:
        return 32 * 2**20

    def reaches(self, location: Location) -> bool:
        return workers_reach(self.client, location)

    def workers_joined(self) -> bool:
        if len(self.groups) == len(self.catalog.entries) or time.monotonic() - self._looked < _POLL_SECONDS:
            return False
        self._looked = time.monotonic()
        joined = self._workers().keys() - self._known
        self._known |= joined
        return bool(joined)


class _Parcel(dict):
    """A dictionary that Dask passes on as it is, without looking inside for keys."""
