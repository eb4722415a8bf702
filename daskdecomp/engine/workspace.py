"""What one process holds of a run: each partition's data and state, in memory or spilled."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskdecomp.engine import memory
from daskdecomp.engine.scratch import Scratch, Spilled, detached
from daskdecomp.engine.totals import Totals
from daskdecomp.model.catalog import Entry
from daskdecomp.model.partition import Partition, nbytes
from daskdecomp.runtime import platforms
from daskdecomp.runtime.watch import Stopped, heed

# Smaller values stay in memory whatever the budget: a file would cost more than they do.
_ALWAYS_RESIDENT = 4096
# The share of free memory that is handed out; the rest covers the allocator's fragmentation.
_USABLE = 0.9
# A value that has lasted this many rounds is only read, which costs little from a file.
_SETTLED_ROUNDS = 16
_READING_SECONDS = 0.5
_DATA = ""


@dataclass(frozen=True)
class Budget:
    """`limit` bounds the process. Of it, `working` is kept free for tasks and the client, `runtime` for libraries."""

    limit: int
    working: int
    runtime: int
    scratch: str | None = None


@dataclass(frozen=True)
class Round:
    """One pass over the partitions: `function(part, totals, *args)` for each."""

    number: int
    function: Callable[..., None]
    args: tuple
    copies: Sequence[tuple[str, str | None]] = ()
    """(target, source) slots to alias first; a source of None deletes the target."""
    sweeps: int = 0
    """How many of the rounds so far went along an elimination tree. They read no data, so values do not age in them."""
    ordered: bool = False
    """This is such a round: partitions are visited in the given order, and `function` gets its task's mail last."""

    @property
    def turn(self) -> int:
        return self.number - self.sweeps


class StateLost(Exception):
    """A worker is gone, and the state of its partitions with it."""


class Cell:
    """A value that one or more slots of a partition refer to. It is booked while it is kept in memory."""

    __slots__ = ("born", "content", "refunds", "size")

    def __init__(self, value: Any) -> None:
        self.content, self.size, self.born = value, 0, 0
        self.refunds: list[int] | None = None

    def get(self) -> Any:
        content = self.content
        return content.get() if isinstance(content, Spilled) else content

    def prefetch(self) -> None:
        if isinstance(content := self.content, Spilled):
            content.prefetch()

    def unbook(self) -> None:
        if self.size and self.refunds is not None:
            self.refunds.append(self.size)
        self.size = 0

    __del__ = unbook


@dataclass(frozen=True)
class _Handed:
    """Stands for the source of a partition that was sent to this process, and is now in a cell."""

    cost = "copy"

    def load(self, mapped: bool = False) -> Partition:
        raise StateLost

    def prefetch(self) -> None:
        pass


class Workspace:
    """Pins what fits and streams the rest.

    State that is rewritten often comes first, since spilling it costs a write and a read. Data that can be
    mapped from a local store fills the room that is left, and gives it up when state needs it.
    """

    def __init__(self, budget: Budget) -> None:
        self.budget, self._baseline = budget, memory.resident_bytes()
        self._entries: dict[int, Entry] = {}
        self._held: dict[int, dict[str, Cell]] = {}
        self._pinned: dict[int, Partition] = {}
        self._given: dict[int, Partition] = {}
        self._arriving: dict[int, Future] = {}
        self._fetcher = ThreadPoolExecutor(thread_name_prefix="daskdecomp-fetch")
        self._used = self._lost_room = self._overflow = self._weight = self._number = 0
        self._refunds: list[int] = []
        self._lock = threading.Lock()
        self._scratch: Scratch | None = None
        self._stopped: float = -1
        self._disk_reads, self._last_read = platforms.disk_reads(), -math.inf
        self._page_cache = memory.available_bytes()

    def adopt(self, entries: dict[int, Entry], sent: bool = False) -> None:
        """Take on partitions, with empty state. With `sent`, those in memory are copies that may be spilled."""
        for index, entry in entries.items():
            self._held[index], self._weight = {}, self._weight + entry.summary.weight
            if sent and entry.source.cost == "none":
                self._held[index][_DATA] = cell = Cell(detached(entry.load()))
                self._keep(cell)
                entry = replace(entry, source=_Handed())
            self._entries[index] = entry

    def holds(self, indices: Sequence[int]) -> bool:
        return all(index in self._entries for index in indices)

    def run(
        self, indices: Sequence[int], work: Round, budget: Budget, given: dict[int, Any] | None, *earlier: Totals
    ) -> Totals:
        """Do a round's work on some partitions, after the tasks `earlier`. Old state is freed as the new is made."""
        for failed in (totals for totals in earlier if totals.failure is not None):
            return failed
        self._begin(work.turn, budget)
        # Turning round at each end finds the latest partitions still in the operating system's cache.
        order = indices[::-1] if work.turn % 2 and self._weight > self._page_cache / 2 else indices
        if work.ordered:
            mail = {key: message for totals in earlier for key, message in totals.get("mail", {}).items()}
            order, work = indices, replace(work, args=(*work.args, mail))
        totals, touched = Totals(), {_DATA} if work.number == 1 else set()
        for index in indices if work.copies else ():  # first, so that a round which is stopped leaves none undone
            part = Part(self, index, self._entries[index], self._held[index], None)
            for target, source in work.copies:
                part.alias(target, source)
        try:
            with np.errstate(all="ignore"):
                for position, index in enumerate(order):
                    if self._stopped >= work.number and not work.ordered:  # others would miss its mail
                        break
                    if position + 1 < len(order):
                        self._prefetch(order[position + 1], touched)
                    touched = self._visit(index, work, totals, given and given.get(index))
                    self._watch()
        except (Exception, Stopped) as error:
            self._stopped, totals = max(self._stopped, work.number), Totals()
            totals.failure = error
        return totals

    def _visit(self, index: int, work: Round, totals: Totals, given: Any) -> set[str]:
        part = Part(self, index, self._entries[index], self._held[index], given)
        heed("passing over the data")
        work.function(part, totals, *work.args)
        for cell in list(part.held.values()):
            if cell.refunds is None:
                self._keep(cell)
        return part.touched

    def _prefetch(self, index: int, names: set[str]) -> None:
        """Start reading for the next partition what the last one used, unless all comes from the system's cache."""
        held, entry = self._held[index], self._entries[index]
        absent = _DATA in names and _DATA not in held and index not in self._pinned
        if absent and entry.source.cost == "copy" and index not in self._arriving:
            self._arriving[index] = self._fetcher.submit(entry.load)
        if self._scratch is None and not (absent and entry.source.cost == "map"):
            return
        if (reads := platforms.disk_reads()) != self._disk_reads:
            self._disk_reads, self._last_read = reads, time.monotonic()
        if time.monotonic() - self._last_read < _READING_SECONDS:
            for name in names & held.keys():
                held[name].prefetch()
            if absent:
                entry.source.prefetch()

    def _begin(self, number: int, budget: Budget) -> None:
        with self._lock:
            if number != self._number:
                self._number, self.budget, wanted, self._overflow = number, budget, self._overflow, 0
                if wanted:
                    self._evict(wanted, number - _SETTLED_ROUNDS)
                self._evict(0, number)

    def _room(self) -> float:
        while self._refunds:
            self._used -= self._refunds.pop()
        free = self.budget.limit - self.budget.working - self.budget.runtime - self._baseline
        return max(_USABLE * free - self._lost_room, 0) - self._used

    def _watch(self) -> None:
        """Give up room if the process is nearer to its limit than the books say."""
        ceiling = self.budget.limit - self.budget.working // 2 - self.budget.runtime // 8
        if self._used + self.budget.working < (ceiling - self._baseline) / 8 or memory.resident_bytes() <= ceiling:
            return
        with self._lock:
            platforms.release_free_memory()
            if (excess := memory.resident_bytes() - ceiling) > 0 and self._used:
                self._lost_room += int(max(self._room(), 0)) + excess
                self._evict(0, self._number)
                platforms.release_free_memory()

    def _unpin(self, size: float) -> None:
        while self._pinned and self._room() < size:
            self._used -= self._pinned.popitem()[1].nbytes

    def _evict(self, size: float, born_by: int) -> None:
        """Make room for `size` bytes, if that can be done with the values made up to a given round."""
        self._unpin(size)
        if self._room() >= size:
            return
        cells = [cell for held in self._held.values() for cell in list(held.values()) if cell.size]
        for cell in sorted(cells, key=lambda cell: cell.born):
            if self._room() >= size or cell.born > born_by:
                break
            if cell.size:
                cell.content = self._scratch_space().spill(cell.content)
                cell.unbook()

    def _scratch_space(self) -> Scratch:
        if self._stopped == math.inf:
            raise StateLost
        self._scratch = self._scratch or Scratch(self.budget.scratch)
        return self._scratch

    def _keep(self, cell: Cell) -> None:
        cell.refunds, cell.born, size = self._refunds, self._number, nbytes(cell.content)
        if size <= _ALWAYS_RESIDENT and self._scratch is None:
            return
        with self._lock:
            self._unpin(size)
            scratch = None if size <= max(self._room(), _ALWAYS_RESIDENT) else self._scratch_space()
            if scratch is not None:
                self._overflow += size
            elif size > _ALWAYS_RESIDENT:
                self._used += size
        if scratch is not None:
            cell.content = scratch.spill(cell.content)
            return
        if self._weight > (self.budget.limit - self._baseline) / 4:
            cell.content = detached(cell.content)
        cell.size = size if size > _ALWAYS_RESIDENT else 0

    def data(self, index: int) -> Partition:
        entry, held = self._entries[index], self._held[index]
        if entry.source.cost == "none":
            if index not in self._given:
                self._given[index] = entry.load()
            return self._given[index]
        if entry.source.cost == "copy":
            if _DATA not in held:
                arriving = self._arriving.pop(index, None)
                held[_DATA] = Cell(arriving.result() if arriving else entry.load())
            return held[_DATA].get()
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

    def shed(self) -> None:
        """Give up half of what is held, because something else in the process wants the memory."""
        with self._lock:
            self._lost_room += int(max(self._room(), 0)) + self._used // 2
            self._evict(0, self._number)
        platforms.release_free_memory()

    def close(self) -> None:
        """Tasks that are still running stop at their next partition."""
        with self._lock:
            self._stopped = math.inf
            self._entries, self._held, self._pinned, self._given, self._arriving = {}, {}, {}, {}, {}
        self._fetcher.shutdown(wait=False, cancel_futures=True)
        if self._scratch is not None:
            self._scratch.close()


class Part:
    """One partition as a task sees it: its data, and named slots of state.

    Never change a slot's arrays in place, since other slots may share them: assign a new value instead. A value
    is an array, or a tuple, dictionary or dataclass of arrays and sparse matrices.
    """

    def __init__(self, workspace: Workspace, index: int, entry: Entry, held: dict[str, Cell], given: Any) -> None:
        self.index, self.entry, self.held, self.given = index, entry, held, given
        self.touched: set[str] = set()
        self._workspace = workspace
        self._open: dict[str, Any] = {}

    @property
    def data(self) -> Partition:
        if _DATA not in self._open:
            self._open[_DATA] = self._workspace.data(self.index)
            self.touched.add(_DATA)
        return self._open[_DATA]

    def __contains__(self, name: str) -> bool:
        return name in self.held

    def __getitem__(self, name: str) -> Any:
        if name not in self._open:
            self._open[name] = self.held[name].get()
            self.touched.add(name)
        return self._open[name]

    def __setitem__(self, name: str, value: Any) -> None:
        self.held[name], self._open[name] = Cell(value), value

    def drop(self, *names: str) -> None:
        for name in names:
            self.held.pop(name, None)
            self._open.pop(name, None)

    def alias(self, target: str, source: str | None) -> None:
        """Make `target` the value that `source` has now, without a copy."""
        cell = None if source is None else self.held.get(source)
        self.drop(target)
        if cell is not None:
            self.held[target] = cell
