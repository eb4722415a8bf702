"""What one process holds of a run: each partition's data and state, in memory or spilled."""

import threading
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskdecomp.engine.memory import release_free_memory, resident_bytes
from daskdecomp.engine.scratch import Scratch, Spilled
from daskdecomp.engine.totals import Totals
from daskdecomp.model.catalog import Entry
from daskdecomp.model.partition import Partition, nbytes

# Smaller values stay in memory whatever the budget: a file would cost more than they do.
_ALWAYS_RESIDENT = 4096
# The share of free memory that is handed out; the rest covers the allocator's fragmentation.
_USABLE = 0.8


class Resident:
    """A value in memory."""

    __slots__ = ("__weakref__", "value")

    def __init__(self, value: Any) -> None:
        self.value = value

    def get(self) -> Any:
        return self.value

    def prefetch(self) -> None:
        pass


Held = dict[str, Resident | Spilled]


@dataclass(frozen=True)
class Budget:
    """`limit` bounds the process; `reserve` of it is kept free for tasks at work and for the client."""

    limit: int
    reserve: int
    scratch: str | None = None


@dataclass(frozen=True)
class Round:
    """One pass over the partitions: `function(part, totals, *args)` for each."""

    number: int
    function: Callable[..., None]
    args: tuple
    budget: Budget
    copies: Sequence[tuple[str, str | None]] = ()
    """(target, source) slots to alias first; a source of None deletes the target."""


class StateLost(Exception):
    """A worker is gone, and the state of its partitions with it."""


@dataclass
class _Group:
    entries: dict[int, Entry]
    versions: dict[int, dict[int, Held]] = field(default_factory=dict)


class Workspace:
    """Pins what fits and streams the rest.

    State comes first, since spilling it costs a write and a read. Data that can be mapped from a
    local store fills the room that is left, and gives it up when state needs it.
    """

    def __init__(self, budget: Budget) -> None:
        self.budget, self._baseline = budget, resident_bytes()
        self._groups: dict[int, _Group] = {}
        self._pinned: dict[int, Partition] = {}
        self._fetched: dict[int, Resident | Spilled] = {}
        self._used, self._lost_room = 0, 0
        self._freed: list[int] = []
        self._lock = threading.Lock()
        self._scratch: Scratch | None = None

    def adopt(self, group: int, entries: dict[int, Entry], number: int) -> None:
        """Take on partitions, with empty state as of round `number`."""
        self._groups[group] = _Group(entries, {number: {index: {} for index in entries}})

    def run(self, group: int, work: Round, given: dict[int, Any] | None) -> Totals:
        """Make a group's next state from its last one, which is kept, so that a task may run twice."""
        own = self._groups.get(group)
        if own is None or work.number - 1 not in own.versions:
            raise StateLost
        before, after, totals = own.versions[work.number - 1], {}, Totals()
        own.versions, self.budget = {work.number - 1: before}, work.budget
        self._watch()
        order, touched = list(own.entries), set()
        with np.errstate(all="ignore"):
            for position, index in enumerate(order):
                if touched and position + 1 < len(order):
                    following = order[position + 1]
                    self._prefetch(following, own.entries[following], before[following], touched)
                part = Part(self, index, own.entries[index], dict(before[index]), given and given.get(index))
                for target, source in work.copies:
                    part.alias(target, source)
                work.function(part, totals, *work.args)
                after[index], touched = part.held, part.touched
        own.versions[work.number] = after
        return totals

    def _prefetch(self, index: int, entry: Entry, held: Held, names: set[str]) -> None:
        """Start reading for the next partition what the last one used."""
        for name in names & held.keys():
            held[name].prefetch()
        if "" in names and index not in self._pinned:
            self._fetched.get(index, entry.source).prefetch()

    def _room(self) -> float:
        while self._freed:
            self._used -= self._freed.pop()
        return _USABLE * (self.budget.limit - self.budget.reserve - self._baseline) - self._lost_room - self._used

    def _watch(self) -> None:
        """Give up room if the process is nearer to its limit than the books say."""
        ceiling = self.budget.limit - self.budget.reserve // 3
        if self._used > 0.1 * (ceiling - self._baseline) and resident_bytes() > ceiling:
            release_free_memory()
            with self._lock:
                self._lost_room += max(resident_bytes() - ceiling, 0)
        with self._lock:
            self._unpin(0)

    def _unpin(self, size: int) -> None:
        while self._pinned and self._room() < size:
            self._used -= self._pinned.popitem()[1].nbytes

    def hold(self, value: Any) -> Resident | Spilled:
        size = nbytes(value)
        with self._lock:
            self._unpin(size)
            if size <= max(self._room(), _ALWAYS_RESIDENT):
                self._used += size
                resident = Resident(value)
                weakref.finalize(resident, self._freed.append, size).atexit = False
                return resident
            self._scratch = self._scratch or Scratch(self.budget.scratch)
        return self._scratch.spill(value)

    def data(self, index: int, entry: Entry) -> Partition:
        if entry.source.cost != "map":
            if index not in self._fetched:
                part = entry.load()
                self._fetched[index] = Resident(part) if entry.source.cost == "none" else self.hold(part)
            return self._fetched[index].get()
        if (pinned := self._pinned.get(index)) is not None:
            return pinned
        with self._lock:
            # Once state has spilled, free room is only the gap between one round's state and the next.
            fits = self._scratch is None and self._room() > entry.summary.nbytes
        part = entry.load(mapped=not fits)
        if fits:
            with self._lock:
                self._pinned[index] = part
                self._used += part.nbytes
        return part

    def close(self) -> None:
        self._groups, self._pinned, self._fetched = {}, {}, {}
        if self._scratch is not None:
            self._scratch.close()


class Part:
    """One partition as a task sees it: its data, and named slots of state.

    Tasks are pure: never change a slot's arrays in place, assign a new value instead. A value is an
    array, or a tuple, dictionary or dataclass of arrays and sparse matrices.
    """

    def __init__(self, workspace: Workspace, index: int, entry: Entry, held: Held, given: Any) -> None:
        self.index, self.entry, self.held, self.given = index, entry, held, given
        self.touched: set[str] = set()
        self._workspace = workspace
        self._open: dict[str, Any] = {}

    @property
    def data(self) -> Partition:
        if "" not in self._open:
            self._open[""] = self._workspace.data(self.index, self.entry)
            self.touched.add("")
        return self._open[""]

    def __contains__(self, name: str) -> bool:
        return name in self.held

    def __getitem__(self, name: str) -> Any:
        if name not in self._open:
            self._open[name] = self.held[name].get()
            self.touched.add(name)
        return self._open[name]

    def __setitem__(self, name: str, value: Any) -> None:
        self.held[name], self._open[name] = self._workspace.hold(value), value

    def drop(self, *names: str) -> None:
        for name in names:
            self.held.pop(name, None)
            self._open.pop(name, None)

    def alias(self, target: str, source: str | None) -> None:
        """Make `target` the value that `source` has now, without a copy."""
        self.drop(target)
        if source in self.held:
            self.held[target] = self.held[source]
