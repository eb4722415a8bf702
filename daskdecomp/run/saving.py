"""A run's state, and when and how it goes to a checkpoint and comes back."""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.scratch import Scratch, detached
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.errors import AccessError, StoreError
from daskdecomp.methods.base import Method, Report
from daskdecomp.methods.measure import Quality
from daskdecomp.model.catalog import Summary
from daskdecomp.model.flattening import is_flat, structure_of
from daskdecomp.model.partition import Partition, Point
from daskdecomp.result import Record, history_array, history_from
from daskdecomp.run import subdividing
from daskdecomp.store import nodes
from daskdecomp.store.bundle import Arrays, write_bundle
from daskdecomp.store.checkpoints import Checkpoints, partition_path
from daskdecomp.store.location import Location
from daskdecomp.store.problems import partition_digest, unreachable

logger = logging.getLogger("daskdecomp")

# Saves take at most this share of the time. Those that nobody asked for start only in a run worth keeping.
_SHARE = 0.08
_UNASKED_AFTER = 10.0
_PRESOLVED = ("", " (presolved)", " (presolved, level 2)")
_VECTORS = ("x", "y", "s", "z")


@dataclass
class Progress:
    """All that the client knows of a run. The best iterate's partitions are in the slot "best"."""

    state: Any
    report: Report
    best: Report
    history: list[Record] = field(default_factory=list)
    diagnosed: bool = False


class Saver:
    """Saves to the user's checkpoint; on a cluster without one, to scratch space that the workers share."""

    def __init__(self, engine: Engine, location: Location | None, method: str, presolve: int) -> None:
        self.engine, self._location, self._method, self._presolve = engine, location, method, presolve
        self._checkpoints: Checkpoints | None = None
        self._scratch: Scratch | None = None
        self._due = time.monotonic() + (0 if location else _UNASKED_AFTER)
        self._saved_at = -1
        self._possible = location is not None or engine.remote

    def close(self) -> None:
        if self._scratch is not None:
            self._scratch.close()

    def _open(self) -> Checkpoints | None:
        if self._checkpoints is None and self._location is not None:
            recipe: dict[str, Any] = {"presolve": self._presolve} | subdividing.recipe(self.engine.catalog.subdivisions)
            if is_flat(self.engine.catalog):
                recipe["cut"] = [lines.tolist() for lines in structure_of(self.engine.catalog)]
            recipe |= {"streamed": True} if self.engine.catalog.streamed else {}
            # A reader that does not know the level then refuses the checkpoint, and does not misread it.
            method = self._method + _PRESOLVED[self._presolve]
            checkpoints = Checkpoints(self._location, _fingerprint(self.engine), method, recipe)
            if not self.engine.reaches(self._location):
                raise StoreError(unreachable(self._location, "they do not see what the client writes there"))
            self._checkpoints = checkpoints
        elif self._checkpoints is None and self._possible:
            self._scratch = Scratch(self.engine.scratch)
            self._possible = self.engine.reaches(self._scratch.location)
            self._checkpoints = Checkpoints(self._scratch.location, "", self._method) if self._possible else None
        return self._checkpoints if self._possible else None

    def save_if_due(self, method: Method, progress: Progress) -> None:
        if self._possible and time.monotonic() >= self._due:
            self.save(method, progress)

    def save_if_asked(self, method: Method, progress: Progress) -> None:
        if self._location is not None:
            self.save(method, progress)

    def hurry(self) -> None:
        """A worker was lost, and more may be: save at the next chance."""
        self._due = 0.0

    def save(self, method: Method, progress: Progress) -> bool:
        """False if there is nowhere to save. Only the failure of a save that the user asked for is an error."""
        started = time.monotonic()
        try:
            checkpoints = self._open()
            if checkpoints is None or self._saved_at == len(progress.history):
                return checkpoints is not None
            self._write(checkpoints, method, progress)
        except StoreError as error:
            if self._location is not None:
                raise
            logger.warning("going on without automatic saves: %s", error)
            self._possible = False
            return False
        self._saved_at, self._due = len(progress.history), started + (time.monotonic() - started) / _SHARE
        if self._location is None:
            self._due = max(self._due, started + _UNASKED_AFTER)
        return True

    def _write(self, checkpoints: Checkpoints, method: Method, progress: Progress) -> None:
        path, apart = checkpoints.begin(), progress.best is not progress.report
        records = {"state": progress.state}
        for name in ("report", "best"):
            report = getattr(progress, name)
            records |= {f"{name} quality": report.quality, f"{name} root": report.root}
        arrays, values = _flatten(records)
        values |= {"outlook": [float(v) for v in progress.report[2:]], "diagnosed": progress.diagnosed, "apart": apart}
        try:
            totals = self.engine.round("save-checkpoint", _save, checkpoints.location, path, list(method.slots), apart)
            digests = [digest for _, digest in sorted(totals.get("digests", {}).items())]
            checkpoints.commit(path, arrays | {"history": history_array(progress.history)}, values, digests)
        except StoreError:
            checkpoints.discard(path)
            raise

    def restore(self, method: Method) -> Progress | None:
        """The newest save that reads whole, with its slots filled; None if there has been none."""
        checkpoints = self._open() if self._location else self._checkpoints
        self._saved_at, failure = -1, None
        if checkpoints is None:
            return None
        for path in checkpoints.finished():
            try:
                progress = self._read(checkpoints, path, method)
            except StoreError as error:
                if isinstance(error, AccessError) and self._location is not None:
                    raise  # the save may be whole, and going on from an older one would delete it
                logger.warning("skipping a damaged checkpoint: %s", error)
                failure = failure or error
                continue
            checkpoints.trust(path)
            self._saved_at = len(progress.history)
            return progress
        if failure is not None and self._location is not None:
            raise StoreError(f"no save in {self._location.name} is whole; delete it to start again: {failure}")
        return None

    def _read(self, checkpoints: Checkpoints, path: str, method: Method) -> Progress:
        save, catalog = checkpoints.read(path), self.engine.catalog
        with nodes.damaged(checkpoints.location, path):
            progress = _progress(method, save.arrays, save.values)
            if len(save.partitions) != len(catalog.entries):
                raise ValueError(f"it has {len(save.partitions)} partitions, not {len(catalog.entries)}")
            for report in () if self._presolve else (progress.report, progress.best):
                _require_covers(report.root, catalog.root)
        apart = progress.best is not progress.report
        self.engine.round("load-checkpoint", _load, method.slots, apart, self._presolve > 0, each=save.partitions)
        return progress


def _require_covers(point: Any, sizes: Partition | Summary) -> None:
    if not (point.x.ndim == point.y.ndim == 1 and point.x.size >= sizes.n and point.y.size >= sizes.p):
        raise ValueError("a point is smaller than the problem")


def _progress(method: Method, arrays: Arrays, values: dict) -> Progress:
    def report(name: str) -> Report:
        return Report(
            _record(Quality, f"{name} quality", arrays, values), _record(Point, f"{name} root", arrays, values)
        )

    barrier, step, doubtful, stalled = map(float, values["outlook"])
    last = report("report")._replace(barrier=barrier, step=step, doubtful=bool(doubtful), stalled=bool(stalled))
    state, history = _record(method.state_type, "state", arrays, values), history_from(arrays["history"])
    return Progress(state, last, report("best") if values["apart"] else last, history, values["diagnosed"])


def _flatten(records: Mapping[str, Any]) -> tuple[Arrays, dict]:
    arrays, values = {}, {}
    for name, record in records.items():
        for key, value in record._asdict().items():
            if isinstance(value, np.ndarray):
                arrays[f"{name}.{key}"] = value
            else:
                values[f"{name}.{key}"] = value.item() if isinstance(value, np.generic) else value
    return arrays, values


def _record(kind: Any, name: str, arrays: Arrays, values: dict) -> Any:
    """A field that the save lacks takes its default, so that a method may gain fields."""
    found = {**arrays, **values}
    fields = {key: found[f"{name}.{key}"] for key in kind._fields if f"{name}.{key}" in found}
    for key, value in fields.items():
        declared = kind.__annotations__[key]
        if declared in (float, int, bool):
            fields[key] = declared(value + 0)
        elif declared is np.ndarray and not isinstance(value, np.ndarray):
            raise TypeError(f"{name}.{key} is not an array")
        elif key in _VECTORS and isinstance(value, np.ndarray) and value.ndim != 1:
            raise ValueError(f"{name}.{key} is not a vector")
    return kind(**fields)


def _save(part: Part, totals: Totals, location: Location, path: str, slots: list[str], apart: bool) -> None:
    records = {name: part[name] for name in slots}
    if apart:
        records["best"] = Point(part["best"].x, part["best"].y)
    totals.collect(
        "digests", part.index, write_bundle(location, partition_path(path, part.index), *_flatten(records)).digest
    )


def _load(part: Part, totals: Totals, slots: Mapping[str, Any], apart: bool, presolved: bool) -> None:
    arrays, values = part.given.read()
    with nodes.damaged(part.given.location, part.given.path):
        for name, kind in {**slots, **({"best": Point} if apart else {})}.items():
            part[name] = detached(_record(kind, name, arrays, values))
        if not apart:
            part.alias("best", "iterate")
        for name in () if presolved else ("iterate", "best"):
            _require_covers(part[name], part.entry.summary)


def _fingerprint(engine: Engine) -> str:
    catalog = engine.catalog
    digests = engine.round("fingerprint", _digest).get("digests", {})
    return nodes.digest([partition_digest(catalog.root), sorted(digests.items()), catalog.sense, catalog.offset])


def _digest(part: Part, totals: Totals) -> None:
    totals.collect("digests", part.index, partition_digest(part.data))
