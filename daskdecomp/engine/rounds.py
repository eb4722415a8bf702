"""Rounds: one Dask graph each, with a task for each group of partitions and a tree reduction."""

import functools
import heapq
import itertools
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task, TaskRef

from daskdecomp.engine import memory
from daskdecomp.engine.process import RunSettings, TaskPool
from daskdecomp.engine.totals import Totals, merge, merge_into
from daskdecomp.engine.workspace import Budget, Round, Workspace
from daskdecomp.errors import InputError
from daskdecomp.model.catalog import Catalog, Entry
from daskdecomp.runtime import platforms
from daskdecomp.runtime.threads import limited_to, local_threads
from daskdecomp.runtime.watch import heed, watched
from daskdecomp.store.location import Location

Leaf = Callable[..., Totals]

FAN_IN = 4
_REHEARSAL_BYTES = 10**9
# A task at work holds its partition's data, its old and new state, and temporaries.
_WORKING_SET = 1.5
# Runs of consecutive partitions keep subtrees in one task, so they may be this much less even than the best deal.
_UNEVEN = 1.1


class Errand(NamedTuple):
    """A task that visits some of a group's partitions in order, once the errands `after` are done."""

    group: int
    given: dict[int, Any] | None
    indices: Sequence[int]
    after: Sequence[int] = ()


def balance(weights: Sequence[float], count: int) -> list[list[int]]:
    """Deal indices into at most `count` groups of even weight, heaviest first."""
    loads = [(0.0, group) for group in range(min(count, len(weights)))]
    groups: list[list[int]] = [[] for _ in loads]
    for index in sorted(range(len(weights)), key=lambda i: -weights[i]):
        load, group = heapq.heappop(loads)
        groups[group].append(index)
        heapq.heappush(loads, (load + weights[index], group))
    return [sorted(group) for group in groups]


def runs(weights: Sequence[float], count: int) -> list[list[int]]:
    """Deal indices into runs of consecutive ones, if those are nearly as even."""
    sizes, even = np.array(weights, float), balance(weights, count)
    homes = ((np.cumsum(sizes) - sizes / 2) * len(even) / max(sizes.sum(), 1)).astype(int)
    loads = np.bincount(homes, sizes, len(even))
    if not even or loads.min() == 0 or loads.max() > _UNEVEN * max(sizes[group].sum() for group in even):
        return even
    return [np.flatnonzero(homes == group).tolist() for group in range(len(even))]


def reduction_graph(name: str, number: int, leaves: Sequence[Leaf], fold: Callable, tops: int) -> tuple[dict, list]:
    """The tasks `name`, summed by a tree of tasks `reduce-name`; and the keys of the last `tops` or fewer."""
    keys: list[Any] = [(name, number, group) for group in range(len(leaves))]
    graph = {key: Task(key, leaf) for key, leaf in zip(keys, leaves, strict=True)}
    while len(keys) > tops:
        batches = [keys[start : start + FAN_IN] for start in range(0, len(keys), FAN_IN)]
        keys = [(f"reduce-{name}", number, len(graph) + i) for i in range(len(batches))]
        graph |= {key: Task(key, fold, *map(TaskRef, batch)) for key, batch in zip(keys, batches, strict=True)}
    return graph, keys


class LimitTooSmall(InputError):
    """`purpose` is what asked for the room."""

    purpose = ""


class Engine:
    """Runs rounds on the local threaded scheduler. Methods see only this interface."""

    remote = False

    def __init__(self, catalog: Catalog, memory_limit: int | None, scratch: str | None) -> None:
        self.catalog, self.scratch = catalog, scratch
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.passes: Counter[str] = Counter()
        self.groups: list[list[int]] = []
        self._threads: list[int] = []
        """Each group's share of the threads, by its weight."""
        self._strict = memory_limit is not None
        if self._strict:
            platforms.release_free_memory()
        self._limit = memory_limit or memory.default_limit()
        self._baseline, self._runtime = memory.resident_bytes(), memory.runtime_reserve()
        self._budget = Budget(self._limit, 0, self._runtime, scratch)
        self._indices: Sequence[int] = range(len(catalog.entries))
        self._largest = max(map(_working_set, catalog.entries), default=0)
        self._number = self._sweeps = 0
        self._copies: list[tuple[str, str | None]] = []
        self._needs: dict[str, tuple[float, float]] = {}
        self._aside: dict[str, int] = {}
        self._workspace: Workspace | None = None
        self._id, self._pool = uuid.uuid4().hex, TaskPool(local_threads(), "daskdecomp-task")

    def __enter__(self) -> "Engine":
        RunSettings.acquire()
        return self

    def __exit__(self, *error: Any) -> None:
        RunSettings.release()
        self._pool.shutdown(wait=False)
        self._release()

    def round(self, name: str, function: Callable[..., None], *args: Any, each: Sequence[Any] | None = None) -> Totals:
        """Call `function(part, totals, *args)` for every partition, and return the merged totals.

        `function` is defined at module level and `args` are small: both go to every task.
        `each[i]` reaches partition i alone, as `part.given`.
        """
        heed("passing over the data")
        started, self._number = time.perf_counter(), self._number + 1
        work, self._copies = Round(self._number, function, args, self._copies, self._sweeps), []
        errands = [
            Errand(k, None if each is None else {index: each[index] for index in group}, group)
            for k, group in enumerate(self.groups)
        ]
        return self._finish(name, started, self._run(name, work, errands) if errands else [])

    def sweep(
        self, name: str, function: Callable[..., None], errands: Sequence[Errand], wanted: Sequence[int], *args: Any
    ) -> Totals:
        """A round of errands, which returns the totals of those `wanted`. See `daskdecomp.engine.tree`."""
        started, self._number, self._sweeps = time.perf_counter(), self._number + 1, self._sweeps + 1
        work = Round(self._number, function, args, (), self._sweeps, ordered=True)
        keys = [(f"{name}-{self._id}", work.number, k) for k in range(len(errands))]
        graph = {
            key: Task(key, leaf, *(TaskRef(keys[k]) for k in errand.after))
            for key, leaf, errand in zip(keys, self._leaves(work, errands), errands, strict=True)
        }
        return self._finish(name, started, self._compute(graph, errands, [keys[k] for k in wanted]))

    def _finish(self, name: str, started: float, found: Sequence[Totals]) -> Totals:
        totals = merge_into(*found) if found else Totals()
        if totals.failure is not None:
            raise totals.failure
        self.seconds[name] += time.perf_counter() - started
        self.passes[name] += 1
        return totals

    def alias(self, target: str, source: str | None) -> None:
        """Before the next round, make every partition's slot `target` what `source` is; None deletes it."""
        self._copies.append((target, source))

    def require(self, task_bytes: float = 0, client_bytes: float = 0, purpose: str = "its largest block") -> None:
        """Reserve room beyond the usual for each running task and for the client, or refuse the limit.

        The needs of different purposes add up. Fewer tasks run at once if that makes them fit.
        """
        known = self._needs.get(purpose, (0, 0))
        self._needs[purpose] = max(known[0], task_bytes), max(known[1], client_bytes)
        self._regroup(purpose)

    def set_aside(self, purpose: str, size: float) -> None:
        """Give the client room out of `spare_bytes`. This is never refused."""
        self._aside[purpose] = int(size)
        self._regroup(purpose)

    def predicted_bytes(self, task_bytes: float, client_bytes: float, tasks: int) -> int:
        """The size of this process with so many such tasks at work, and nothing held between rounds."""
        return self._baseline + self._reserved(task_bytes, client_bytes, tasks)

    def fits(self, task_bytes: float, client_bytes: float) -> bool:
        """Whether there is room for one such task and the client."""
        return self.predicted_bytes(task_bytes, client_bytes, 1) <= self._limit

    def _needed(self) -> tuple[float, float]:
        return sum(task for task, _ in self._needs.values()), sum(client for _, client in self._needs.values())

    def _reserved(self, task_bytes: float, client_bytes: float, tasks: int) -> int:
        client = client_bytes + _WORKING_SET * self.catalog.root.weight
        return int(self._runtime + client + tasks * (self._largest + task_bytes))

    def _regroup(self, purpose: str) -> None:
        needs, tasks = self._needed(), min(threads := local_threads(), len(self._indices))
        while tasks > 1 and self.predicted_bytes(*needs, tasks) > self._limit:
            tasks -= 1
        if self._strict and not self.fits(*needs):
            error = self._refusal(purpose, memory.with_margin(self.predicted_bytes(*needs, 1)))
            error.args = (f"{error}, unless its factors need more",)
            raise error
        self.groups = self._deal(self._indices, tasks)
        loads = [sum(self.catalog.entries[index].summary.weight for index in group) for group in self.groups]
        share = threads / max(sum(loads), 1)
        self._threads = [max(round(share * load), 1) for load in loads]
        working = self._reserved(*needs, tasks) - self._runtime + sum(self._aside.values())
        self._budget = Budget(self._limit, working, self._runtime, self.scratch)

    def _deal(self, indices: Sequence[int], count: int) -> list[list[int]]:
        weights = [self.catalog.entries[index].summary.weight for index in indices]
        deal = runs if self.catalog.has_local_links else balance
        return [[indices[k] for k in group] for group in deal(weights, count)]

    def _refusal(self, purpose: str, enough: float) -> LimitTooSmall:
        error = LimitTooSmall(
            f"memory_limit of {memory.format_size(self._limit)} is too small for this process and "
            f"{purpose}; memory_limit={memory.format_size(enough)!r} would do"
        )
        error.purpose = purpose
        return error

    def explain(self, error: LimitTooSmall, prepare: Callable[["Engine"], Any]) -> InputError:
        """The refusal with a figure that covers what the method has not yet asked for.

        That takes a rehearsal of `prepare`, which is left out if it would go far past the limit.
        """
        self._release()
        enough = memory.with_margin(self.predicted_bytes(*self._needed(), 1))
        if self.remote or enough > min(max(self._limit, self._baseline) + _REHEARSAL_BYTES, memory.default_limit()):
            return InputError(str(error))
        for _ in range(4):
            with Engine(self.catalog, int(enough), self.scratch) as trial:
                trial._strict, trial._indices = False, _hardest(self.catalog)
                trial._baseline, trial._runtime = self._baseline, self._runtime
                trial.distribute()
                prepare(trial)
            platforms.release_free_memory()
            # The figure must also do for a second call from this process, which the rehearsal has enlarged.
            now = memory.resident_bytes() + memory.runtime_reserve() - self._runtime
            needed = max(self._baseline, now) + self._reserved(*trial._needed(), 1)
            if memory.with_margin(needed) <= 1.01 * enough:
                break
            enough = memory.with_margin(needed)
        return InputError(str(self._refusal(error.purpose, enough)))

    def distribute(self) -> None:
        """Deal the partitions to tasks, with empty state."""
        self._release()
        self._copies = []
        self._regroup("its largest block")
        self._workspace = Workspace(self._budget)
        self._workspace.adopt({index: self.catalog.entries[index] for index in self._indices})

    def _run(self, name: str, work: Round, errands: Sequence[Errand]) -> Sequence[Totals]:
        if len(errands) == 1 and self._workspace is not None and not self.remote:
            return [self._workspace.run(errands[0].indices, work, self._budget, errands[0].given)]
        leaves, fold = self._leaves(work, errands), merge if self.remote else merge_into
        graph, tops = reduction_graph(f"{name}-{self._id}", work.number, leaves, fold, self._tops())
        return self._compute(graph, errands, tops)

    def _tops(self) -> int:
        """How many totals the client adds up itself."""
        return FAN_IN

    def _leaves(self, work: Round, errands: Sequence[Errand]) -> list[Leaf]:
        assert self._workspace is not None
        leaves: list[Leaf] = []
        for errand in errands:
            run = limited_to(self._threads[errand.group] if len(errands) > 1 else local_threads())(self._workspace.run)
            leaves.append(watched(functools.partial(run, errand.indices, work, self._budget, errand.given)))
        return leaves

    def _compute(self, graph: dict, errands: Sequence[Errand], keys: list) -> Sequence[Totals]:
        """The graph begins with the errands' tasks."""
        return [graph[keys[0]]()] if len(graph) == 1 else self._pool.compute(graph, keys)

    def _release(self) -> None:
        if self._workspace is not None:
            self._workspace.close()

    def spare_bytes(self) -> float:
        """Memory that the client may take for a result."""
        return (self._limit - self._baseline - self._reserved(*self._needed(), max(len(self.groups), 1))) / 4

    def reaches(self, location: Location) -> bool:
        """Whether tasks and the client see what each other write at `location`."""
        return True

    def workers_joined(self) -> bool:
        """Whether dealing the partitions anew would use more workers."""
        return False


def _working_set(entry: Entry) -> int:
    """A partition that is fetched or decoded also has a raw copy, and the next one arrives meanwhile."""
    return int(_WORKING_SET * entry.summary.weight) + 2 * entry.summary.nbytes * (entry.source.cost == "copy")


def _hardest(catalog: Catalog) -> list[int]:
    """The partitions to rehearse on: those with the largest pieces, as many as can be done quickly."""
    summaries = [entry.summary for entry in catalog.entries]
    order = sorted(range(len(summaries)), key=lambda i: (-summaries[i].largest_piece, -summaries[i].weight))
    totals = itertools.accumulate(summaries[i].weight for i in order)
    return sorted({*order[:1], *(i for i, total in zip(order, totals, strict=True) if total <= _REHEARSAL_BYTES)})
