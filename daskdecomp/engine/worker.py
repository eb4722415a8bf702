"""A run as a worker of a cluster sees it: its workspace, held for as long as the client holds a lease."""

import contextlib
import pickle
import signal
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from distributed import get_worker

from daskdecomp.engine import memory
from daskdecomp.engine.process import RunSettings
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Budget, StateLost, Workspace
from daskdecomp.errors import InputError, StoreError
from daskdecomp.model.catalog import Entry
from daskdecomp.runtime import platforms
from daskdecomp.runtime.threads import alone
from daskdecomp.store.location import Location
from daskdecomp.store.problems import require_reachable

_MARGIN = 0.02
# The share of a machine's free memory that its workers may take, if their own limits promise more than there is.
_OVERBOOKED_SHARE = 0.9


class Room(NamedTuple):
    """A worker's memory. Dask complains above `comfortable`, and pauses the worker above `most`."""

    limit: float
    comfortable: float
    most: float
    baseline: int
    runtime: int
    usable: float
    """`comfortable`, or less if the machine has not that much for each of its workers."""


class Parcel(dict[int, Entry]):
    """A dictionary that Dask passes on as it is, without looking inside for keys."""


@dataclass
class _Tenancy:
    workspace: Workspace
    last: dict[int, tuple[int, Totals | None]] = field(default_factory=dict)
    """Each group's latest round and its totals, so that a task which Dask runs twice does its work once."""
    interrupt_handler: Any = None


_tenancies: dict[tuple[str, str], _Tenancy] = {}


def open_run(run: str, scratch: str | None, neighbours: int) -> Room:
    """The result of this task is the lease. `neighbours` counts the run's workers on this machine."""
    worker = get_worker()
    platforms.release_free_memory()
    manager, room = worker.memory_manager, (memory.resident_bytes(), memory.runtime_reserve())
    if (run, worker.address) not in _tenancies:
        RunSettings.acquire()
        _tenancies[run, worker.address] = _Tenancy(Workspace(Budget(0, 0, 0, scratch or worker.local_directory)))
        worker.loop.add_callback(_ignore_interrupts, worker, run)
        worker.loop.add_callback(_tend, worker, run, worker.get_current_task())
    if not manager.memory_limit:
        share: float = memory.default_limit(neighbours)
        return Room(0, share, float("inf"), *room, share)
    most = (manager.memory_pause_fraction or 0.9) - _MARGIN
    comfortable = min((manager.memory_spill_fraction or 1) - _MARGIN, most)
    limit, share = manager.memory_limit, room[0] + _OVERBOOKED_SHARE * memory.available_bytes() / neighbours
    return Room(limit, comfortable * limit, most * limit, *room, min(comfortable * limit, share))


def _ignore_interrupts(worker: Any, run: str) -> None:
    """Ctrl-C in a terminal also reaches local workers, which must last until the client has saved the run."""
    tenancy = _tenancies.get((run, worker.address))
    supervised = worker.nanny and threading.current_thread() is threading.main_thread()
    if tenancy and supervised and callable(signal.getsignal(signal.SIGINT)):
        tenancy.interrupt_handler = signal.signal(signal.SIGINT, signal.SIG_IGN)


def _tend(worker: Any, run: str, lease: Any) -> None:
    """The scheduler drops the lease when the client ends the run, and also when the client is killed."""
    task, tenancy = worker.state.tasks.get(lease), _tenancies.get((run, worker.address))
    if tenancy and task and task.state in ("executing", "memory") and worker.status.name in ("running", "paused"):
        if worker.status.name == "paused" and not worker.state.executing:
            with contextlib.suppress(StoreError):
                tenancy.workspace.shed()
        worker.loop.call_later(1, _tend, worker, run, lease)
    else:
        close_run(run, worker)


def close_run(run: str, worker: Any = None) -> None:
    worker = worker or get_worker()
    if (tenancy := _tenancies.pop((run, worker.address), None)) is not None:
        tenancy.workspace.close()
        RunSettings.release()
        platforms.release_free_memory()
        if tenancy.interrupt_handler is not None:
            worker.loop.add_callback(signal.signal, signal.SIGINT, tenancy.interrupt_handler)


def first_unreachable(locations: list[Location]) -> StoreError | None:
    try:
        for location in locations:
            require_reachable(location)
    except StoreError as error:
        return error
    return None


def adopt(run: str, budget: Budget, entries: Parcel) -> Exception | None:
    """Like every task of a run, it returns the errors that the client handles, which keeps them out of the log."""
    if (tenancy := _tenancies.get((run, get_worker().address))) is None:
        return StateLost()
    try:
        tenancy.workspace.budget = replace(budget, scratch=tenancy.workspace.budget.scratch)
        tenancy.workspace.adopt(entries, sent=True)
    except (StateLost, StoreError) as error:
        return error
    return None


@alone()
def run_group(
    run: str, group: int, indices: Sequence[int], budget: Budget, pickled: bytes, given: bytes, *earlier: Totals
) -> Totals:
    tenancy, work = _tenancies.get((run, get_worker().address)), pickle.loads(pickled)
    if tenancy and not tenancy.workspace.holds(indices):  # restarted at its old address, and sent the lease again
        tenancy = None
    number, totals = tenancy.last.get(group, (0, None)) if tenancy else (work.number, None)
    if tenancy and number < work.number:
        tenancy.last[group] = number, totals = work.number, None
        budget = replace(budget, scratch=tenancy.workspace.budget.scratch)
        totals = tenancy.workspace.run(indices, work, budget, pickle.loads(given), *earlier)
        tenancy.last[group] = number, totals
    if totals is None or number != work.number or (run, get_worker().address) not in _tenancies:
        totals = Totals()
        totals.failure = StateLost()
    if totals.failure is None or isinstance(totals.failure, StateLost | StoreError | InputError):
        return totals
    raise totals.failure
