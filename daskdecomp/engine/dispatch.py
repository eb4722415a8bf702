"""Running tasks on named workers of a cluster, without waiting for ever on one that has gone."""

import asyncio
import contextlib
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task
from distributed import Client, KilledWorker, SchedulerPlugin
from distributed.client import FutureCancelledError

from daskdecomp.engine.memory import format_size
from daskdecomp.engine.workspace import StateLost
from daskdecomp.errors import InputError
from daskdecomp.runtime.watch import heed

LEASE = "open-workspace"
POLL_SECONDS = 0.5
_WAIT_FOR_WORKERS = 600
_PAUSED_SECONDS = _STRAGGLER_SECONDS = 60


class KeepLeased(SchedulerPlugin):
    """Stops an adaptive cluster from retiring workers that hold a run's state, which Dask cannot see."""

    name, idempotent = "daskdecomp-keep-leased", True

    def valid_workers_downscaling(self, scheduler: Any, workers: list) -> list:
        return [w for w in workers if not any(task.group.name.startswith(LEASE) for task in w.has_what)]


class Dispatcher:
    """Submits one graph at a time. `futures` are those of the last one."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.futures: list = []

    async def _workers(self) -> dict[str, dict]:
        workers = (await self.client.scheduler.identity(n_workers=-1))["workers"]
        return {address: w for address, w in sorted(workers.items()) if w.get("status") in (None, "running", "paused")}

    def workers(self) -> dict[str, dict]:
        """The workers that are not leaving."""
        return self.client.sync(self._workers)

    def await_workers(self, wanted: Callable[[str, dict], bool] = lambda address, details: True) -> dict[str, dict]:
        """The wanted workers, once there is one. An adaptive cluster starts none until it has a task."""
        deadline, demand = time.monotonic() + _WAIT_FOR_WORKERS, None
        try:
            while not (workers := {a: details for a, details in self.workers().items() if wanted(a, details)}):
                if time.monotonic() > deadline:
                    raise RuntimeError(f"the cluster has had no workers that can take part for {_WAIT_FOR_WORKERS} s")
                if demand is None:
                    demand = self.client.submit(int, key=f"await-workers-{uuid.uuid4().hex}")
                heed("waiting for workers")
                time.sleep(0.1)
        finally:
            if demand is not None:
                demand.release()
        return workers

    def call(self, name: str, calls: Mapping[str, Callable[[], Any]]) -> dict[str, Any]:
        """The result of a function on each of the workers at the given addresses."""
        token = uuid.uuid4().hex
        homes = {(f"{name}-{token}", k): address for k, address in enumerate(calls)}
        graph = {key: Task(key, calls[address]) for key, address in homes.items()}
        return dict(zip(calls, self.run(graph, homes, list(graph)), strict=True)) if calls else {}

    def run(self, graph: dict, homes: Mapping[Any, str], keys: Sequence, kept: dict | None = None) -> list:
        """The values of `keys`, or StateLost. The futures of the graph's keys in `kept` are put there."""
        return self.client.sync(self._run, graph, homes, keys, {} if kept is None else kept)

    async def _run(self, graph: dict, homes: Mapping[Any, str], keys: Sequence, kept: dict) -> list:
        # The client batches its messages. Releasing the last graph in the same turn of its event loop as
        # submitting this one saves waiting for the next batch.
        layer = MaterializedLayer(graph, annotations={"workers": {key: [homes[key]] for key in graph}.get})
        held = [key for key in graph if key in kept]
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"}):
            futures = self.client.get(HighLevelGraph({"round": layer}, {"round": set()}), [*keys, *held], sync=False)
        self.futures = futures[: len(keys)]
        kept.update(zip(held, futures[len(keys) :], strict=True))
        return await self._gather(self.futures, set(homes.values()))

    def send(self, value: Any, address: str) -> Any:
        """A future of a large value, which goes to the worker around the graph."""

        async def scatter() -> Any:
            sending = self.client.scatter([value], workers=[address], hash=False, timeout=10, asynchronous=True)
            try:
                return (await self._watched(sending, {address}))[0]
            except OSError as error:
                raise StateLost from error

        return self.client.sync(scatter)

    def result(self, future: Any, address: str) -> Any:
        return self.client.sync(self._gather, [future], {address})[0]

    async def _gather(self, futures: list, homes: set[str]) -> list:
        try:
            return await self._watched(self.client.gather(futures, asynchronous=True), homes)
        except BaseException:
            for future in futures:
                future.release()
            raise

    async def _watched(self, waiting: Any, homes: set[str]) -> Any:
        task, active = asyncio.ensure_future(waiting), time.monotonic()
        try:
            while not (await asyncio.wait([task], timeout=POLL_SECONDS))[0]:
                workers = await self._workers()
                if homes - workers.keys():
                    raise StateLost
                paused = [address for address in homes if _is_stuck(workers[address])]
                active = active if paused else time.monotonic()
                if time.monotonic() - active > _PAUSED_SECONDS:
                    limit = format_size(workers[paused[0]]["memory_limit"])
                    raise InputError(
                        f"Dask has paused the worker {paused[0]}: its memory limit of {limit} is too small"
                    )
            return task.result()
        except (KilledWorker, FutureCancelledError) as error:
            raise StateLost from error
        finally:  # Dask logs errors if a gather is cancelled, so it is left to end when its futures are released
            task.add_done_callback(lambda ended: ended.cancelled() or ended.exception())


def _is_stuck(worker: dict) -> bool:
    return worker.get("status") == "paused" and not worker["metrics"].get("task_counts", {}).get("executing")


def cancel_and_wait(client: Client, futures: list, name: str) -> None:
    """Cancel tasks, and give those called `name` that have begun some time to end."""
    deadline = time.monotonic() + _STRAGGLER_SECONDS
    with contextlib.suppress(OSError):
        client.cancel(futures)
        while time.monotonic() < deadline:
            time.sleep(0.05)
            if True not in client.run(_is_running, name, on_error="ignore").values():
                return


def _is_running(name: str, dask_worker: Any) -> bool:
    return any(name in str(task.key) for task in (*dask_worker.state.executing, *dask_worker.state.ready))
