"""Rounds: one Dask graph each, with a task for each group of partitions and a tree reduction."""

import functools
import heapq
import threading
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import dask
import dask.threaded
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef
from threadpoolctl import ThreadpoolController

from daskdecomp.engine import memory
from daskdecomp.engine.totals import Totals, merge
from daskdecomp.engine.workspace import Budget, Round, Workspace
from daskdecomp.errors import InputError
from daskdecomp.model.catalog import Catalog
from daskdecomp.store.location import Location

_FAN_IN = 4
# A task at work holds its partition's data, its old and new state, and temporaries.
_WORKING_SET = 1.5


@functools.cache
def blas_controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)

    return ThreadpoolController()


class SingleThreadedBlas:
    """Holds BLAS to one thread while any run in this process is open: tasks are the parallelism."""

    _lock = threading.Lock()
    _users = 0
    _limiter: Any = None

    @classmethod
    def acquire(cls) -> None:
        with cls._lock:
            cls._users += 1
            cls._limiter = cls._limiter or blas_controller().limit(limits=1, user_api="blas")

    @classmethod
    def release(cls) -> None:
        with cls._lock:
            cls._users -= 1
            if cls._users == 0:
                cls._limiter.restore_original_limits()
                cls._limiter = None


def local_threads() -> int:
    """Follows Dask's settings `scheduler` and `num_workers`."""
    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    return dask.config.get("num_workers", None) or CPU_COUNT


def balance(weights: Sequence[float], count: int) -> list[list[int]]:
    """Deal indices into at most `count` groups of even weight, heaviest first."""
    loads = [(0.0, group) for group in range(min(count, len(weights)))]
    groups: list[list[int]] = [[] for _ in loads]
    for index in sorted(range(len(weights)), key=lambda i: -weights[i]):
        load, group = heapq.heappop(loads)
        groups[group].append(index)
        heapq.heappush(loads, (load + weights[index], group))
    return [sorted(group) for group in groups]


def reduction_graph(name: str, leaves: Sequence[Callable[[], Totals]]) -> tuple[dict, Any]:
    """The tasks `name`, summed by a tree of tasks `name-reduce`; and the key of the total."""
    token = uuid.uuid4().hex
    keys: list[Any] = [(f"{name}-{token}", group) for group in range(len(leaves))]
    graph = {key: Task(key, leaf) for key, leaf in zip(keys, leaves, strict=True)}
    while len(keys) > 1:
        batches = [keys[start : start + _FAN_IN] for start in range(0, len(keys), _FAN_IN)]
        keys = [(f"{name}-reduce-{token}", len(graph) + i) for i in range(len(batches))]
        graph |= {key: Task(key, merge, *map(TaskRef, batch)) for key, batch in zip(keys, batches, strict=True)}
    return graph, keys[0]


class Engine:
    """Runs rounds on the local threaded scheduler. Methods see only this interface."""

    remote = False

    def __init__(self, catalog: Catalog, memory_limit: int | None, scratch: str | None) -> None:
        self.catalog = catalog
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.passes: Counter[str] = Counter()
        self.groups: list[list[int]] = []
        self._strict = memory_limit is not None
        self._baseline = memory.resident_bytes()
        self._budget = Budget(memory_limit or memory.default_limit(), 0, scratch)
        self._number = 0
        self._copies: list[tuple[str, str | None]] = []
        self._needs = (0, 0)
        self._workspace: Workspace | None = None

    def __enter__(self) -> "Engine":
        SingleThreadedBlas.acquire()
        return self

    def __exit__(self, *error: Any) -> None:
        SingleThreadedBlas.release()
        self._release()

    @property
    def scratch(self) -> str | None:
        return self._budget.scratch

    def round(self, name: str, function: Callable[..., None], *args: Any, each: Sequence[Any] | None = None) -> Totals:
        """Call `function(part, totals, *args)` for every partition, and return the merged totals.

        `function` is defined at module level and `args` are small: both go to every task.
        `each[i]` reaches partition i alone, as `part.given`.
        """
        started = time.perf_counter()
        work = Round(self._number + 1, function, args, self._budget, self._copies)
        given = [None if each is None else {index: each[index] for index in group} for group in self.groups]
        totals = self._run(name, work, given) if self.groups else Totals()
        self._number, self._copies = work.number, []
        self.seconds[name] += time.perf_counter() - started
        self.passes[name] += 1
        return totals

    def alias(self, target: str, source: str | None) -> None:
        """Before the next round, make every partition's slot `target` what `source` is; None deletes it."""
        self._copies.append((target, source))

    def require(self, task_bytes: float = 0, client_bytes: float = 0, purpose: str = "its largest block") -> None:
        """Reserve room beyond the usual for each running task and for the client, or refuse the limit."""
        self._needs = max(self._needs[0], int(task_bytes)), max(self._needs[1], int(client_bytes))
        self._reserve(purpose)

    def fits(self, task_bytes: float, client_bytes: float) -> bool:
        """Whether `require` would succeed."""
        return self._baseline + self._reserved(task_bytes, client_bytes, len(self.groups)) <= self._budget.limit

    def _task_bytes(self, extra: float) -> int:
        return int(extra + _WORKING_SET * max((entry.summary.weight for entry in self.catalog.entries), default=0))

    def _reserved(self, task_bytes: float, client_bytes: float, tasks: int) -> int:
        client = client_bytes + _WORKING_SET * self.catalog.root.weight
        return int(memory.RUNTIME_RESERVE + client + tasks * self._task_bytes(task_bytes))

    def _reserve(self, purpose: str) -> None:
        reserve = self._reserved(*self._needs, len(self.groups))
        if self._baseline + reserve > self._budget.limit and self._strict:
            raise InputError(
                f"memory_limit of {memory.format_size(self._budget.limit)} is too small for this process and "
                f"{purpose}; memory_limit={memory.format_size(1.05 * (self._baseline + reserve))!r} would do"
            )
        self._budget = replace(self._budget, reserve=reserve)

    def _weights(self) -> list[float]:
        return [entry.summary.weight for entry in self.catalog.entries]

    def distribute(self) -> None:
        """Deal the partitions to tasks, with empty state. Fewer threads are used if memory is short."""
        self._release()
        threads = local_threads()
        while threads > 1 and self._baseline + self._reserved(*self._needs, threads) > self._budget.limit:
            threads -= 1
        self.groups, self._copies = balance(self._weights(), threads), []
        self._reserve("its largest block")
        self._workspace = Workspace(self._budget)
        for number, group in enumerate(self.groups):
            self._workspace.adopt(number, {index: self.catalog.entries[index] for index in group}, self._number)

    def _run(self, name: str, work: Round, given: list) -> Totals:
        assert self._workspace is not None
        leaves = [functools.partial(self._workspace.run, group, work, own) for group, own in enumerate(given)]
        get = dask.threaded.get if len(leaves) > 1 else dask.get
        return get(*reduction_graph(name, leaves))

    def _release(self) -> None:
        if self._workspace is not None:
            self._workspace.close()

    def spare_bytes(self) -> float:
        """Memory that the client may use for a result."""
        return (self._budget.limit - self._baseline - self._budget.reserve) / 10

    def reaches(self, location: Location) -> bool:
        """Whether tasks see what the client writes at `location`."""
        return True

    def workers_joined(self) -> bool:
        """Whether dealing the partitions anew would use more workers."""
        return False
