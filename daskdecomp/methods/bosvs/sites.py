"""All the sites of a run: one in each partition that stays apart, whose steps are rounds, and one on the client."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from daskdecomp.engine.packed import pack, unpack
from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.totals import Totals, merge_into
from daskdecomp.engine.workspace import Part
from daskdecomp.kernels.products import multiply_transposed
from daskdecomp.methods.bosvs.exchange import Exchange
from daskdecomp.methods.bosvs.gathering import Gathered, Outline, alone, joined_point
from daskdecomp.methods.bosvs.loops import Sweep
from daskdecomp.methods.bosvs.site import Saved, Site, first_state
from daskdecomp.methods.bosvs.splitting import Setting, Splitting
from daskdecomp.methods.bosvs.sweeps import InnerLoop
from daskdecomp.model.catalog import Catalog, Summary
from daskdecomp.model.partition import Point

# Copies of a site's data that exist while it is rearranged.
_DATA_COPIES = 6
# Vectors that a sweep and its measurement hold, for each variable and row.
_VECTORS = 40
# Vectors with an entry for each coupling row and shared variable that a task receives, adds to or sends.
_SUMS = 8
# The bytes that a partition's Gram solves may take if its own weight is less. No memory limit changes its steps.
_GRAM_BYTES = 16 * 10**6
# Partitions that weigh less than so many roots join the client, which holds a root anyway: an exchange costs sweeps.
_ROOTS = 3
_PURPOSE = "the sweep"


def kept_apart(catalog: Catalog) -> np.ndarray:
    """The partitions that are sites of their own. The gradient of a large F is a round, which only the client runs."""
    found = _with_blocks(catalog)
    if len(found) < 2 or sum(summary.weight for summary in found.values()) < _ROOTS * catalog.root.weight:
        return np.zeros(0, np.int64)
    return np.array([k for k, summary in found.items() if "Chunked" not in summary.traits], np.int64)


def require_room(engine: Engine, apart: np.ndarray) -> tuple[float, float]:
    """The bytes for a task and for the client.

    The engine counts a task's vectors. Beside them it has either its data's copies or its form and Gram solves.
    """
    catalog = engine.catalog
    *summaries, root = catalog.summaries()
    sums = 8 * _SUMS * (catalog.n_coupling + catalog.n_shared)
    away, held = [summaries[i] for i in apart], [root, *(summaries[i] for i in _held(catalog, apart))]
    task = max((max(_DATA_COPIES * own.nbytes, own.nbytes + _gram_bytes(own)) + sums for own in away), default=0)
    client = sum(_DATA_COPIES * own.nbytes + 8 * _VECTORS * (own.n + own.p) for own in held)
    engine.require(task, client, _PURPOSE)
    return task, client


class Sites:
    """The client's site, `own`, has the root and the partitions that are not `apart`.

    The sites go on from `saved` and the slot "saved", or else start from `warm` and the slot "warm", or else cold.
    `totals` is what they said on opening.
    """

    def __init__(
        self, engine: Engine, textbook: bool, apart: np.ndarray, saved: Saved | None = None, warm: Point | None = None
    ) -> None:
        catalog, away = engine.catalog, set(apart.tolist())
        m, k, entries = catalog.n_coupling, catalog.n_shared, catalog.entries
        self._engine, self._apart, self._reply = engine, bool(away), np.zeros(0)
        self._held = _held(catalog, apart)
        self._task_bytes, self._bytes = require_room(engine, apart)
        outline, setting = Outline(catalog.block_starts, m, k), Setting(textbook, m + k)
        each = [i in away for i in range(len(entries))]
        others = engine.round("split", _open, outline, setting, saved is None, warm, each=each)
        places, weights = np.arange(m + k) if away else None, others.get("weights", np.zeros(m + k))[m:]
        gathered = Gathered([entries[i].load() for i in self._held], catalog.root, outline, places)
        splitting = Splitting(gathered, setting, self._reserve, engine, weights)
        if warm is not None:
            ties = Point(np.zeros(0), others.get("pull", np.zeros(gathered.ties.size)))
            warm = joined_point([*(others["points"][i] for i in self._held), warm, ties])
        self.totals = totals = Totals()
        self.own = Site.opened(splitting.form, saved or first_state(splitting, warm, totals), totals)
        totals.absorb(others)
        self._exchange = Exchange(catalog, totals)
        self.damped = textbook or bool(totals["stages"] > 2)

    def _reserve(self, size: float) -> bool:
        """Take more of the client's memory, if there is that much."""
        if fits := self._engine.fits(self._task_bytes, self._bytes + size):
            self._bytes += size
            self._engine.require(client_bytes=self._bytes, purpose=_PURPOSE)
        return fits

    def _add_round(self, totals: Totals, name: str, function: Callable[..., None], *args: Any) -> Totals:
        """The client's site fills totals of its own, since those from a cluster may be read-only."""
        return merge_into(totals, self._engine.round(name, function, *args)) if self._apart else totals

    def _everywhere(self, name: str, operation: Callable[..., None], *args: Any) -> Totals:
        operation(self.own, totals := Totals(), self._reply, *args)
        return self._add_round(totals, name, _operate, operation, self._reply, *args)

    def sweep(self, sweep: Sweep, inner_loop: InnerLoop) -> Totals:
        """One round. The totals have the parts of the sweep's error, and the most "gradients" that a block took."""
        totals = self._everywhere("sweep", Site.advance, sweep, inner_loop)
        if self._apart:
            self._reply, distance, infeasibility = self._exchange.step(totals)
            totals.add("distance", distance)
            totals.add("infeasibility", infeasibility)
        return totals

    def move_anchor(self) -> Totals:
        return self._everywhere("choose-penalty", Site.move_anchor)

    def conclude(self) -> tuple[list[Point | None], Point, bool]:
        """The points of the client's partitions, that of the root, and whether any point is not finite.

        The other partitions have theirs in the slot "iterate".
        """
        catalog, totals = self._engine.catalog, Totals()
        *points, (x, y) = self.own.conclude(totals, self._reply)
        self._add_round(totals, "end-iteration", _conclude, self._reply)
        if self._apart:
            y = np.r_[self._exchange.prices(totals), y[catalog.n_coupling : catalog.root.p]]
        held = dict(zip(self._held, points, strict=True))
        return [held.get(i) for i in range(len(catalog.entries))], Point(x, y), bool(totals["broken"])


def _held(catalog: Catalog, apart: np.ndarray) -> list[int]:
    return sorted(_with_blocks(catalog).keys() - set(apart.tolist()))


def _with_blocks(catalog: Catalog) -> dict[int, Summary]:
    return {k: entry.summary for k, entry in enumerate(catalog.entries) if "RowChunk" not in entry.summary.traits}


def _gram_bytes(summary: Summary) -> int:
    return max(summary.weight, _GRAM_BYTES)


def _open(part: Part, totals: Totals, outline: Outline, setting: Setting, fresh: bool, warm: Point | None) -> None:
    part.drop("form", "swept")
    if not part.given:
        part["saved"] = Saved()
        if warm is not None:
            totals.collect("points", part.index, part["warm"])
        return
    room: float = _gram_bytes(part.entry.summary)

    def fits(size: float) -> bool:
        nonlocal room
        granted = size <= room
        room -= size * granted
        return granted

    splitting = Splitting(gathered := alone(part.data, outline), setting, fits)
    if fresh:
        part["saved"] = first_state(splitting, warm and _warm_point(part, gathered, warm, outline, totals), totals)
    site = Site.opened(splitting.form, part["saved"], totals)
    part["form"], part["swept"] = pack(site.form), pack(site.swept)


def _warm_point(part: Part, gathered: Gathered, root: Point, outline: Outline, totals: Totals) -> Point:
    """The duals of the rows z = 0 make the partition's copies of z stationary. The client's balance their "pull"."""
    data, own, pull = part.data, part["warm"], np.zeros(0)
    if data.T is not None:
        pull = multiply_transposed(data.T, own.y)
        totals.array("pull", outline.n_shared)[data.shared_columns] += pull
    prices = root.y[gathered.places[: gathered.coupling.size]]
    return joined_point([own, Point(root.x[data.shared_columns], np.r_[prices, -pull])])


@contextlib.contextmanager
def _site(part: Part) -> Iterator[Site]:
    """The form is written again only if it has gained a factor."""
    site = Site(unpack(part["form"]), part["saved"], unpack(part["swept"]))
    factorisations = [block.factorisations for block in site.form.blocks]
    yield site
    if factorisations != [block.factorisations for block in site.form.blocks]:
        part["form"] = pack(site.form)
    part["swept"] = pack(site.swept)
    if site.saved is not part["saved"]:
        part["saved"] = site.saved


def _operate(part: Part, totals: Totals, operation: Callable[..., None], *args: Any) -> None:
    if "form" in part:
        with _site(part) as site:
            operation(site, totals, *args)


def _conclude(part: Part, totals: Totals, reply: np.ndarray) -> None:
    if "form" in part:
        with _site(part) as site:
            part["iterate"] = site.conclude(totals, reply)[0]
