"""The one driver: limits, the stopping test, history, certificates, checkpoints and lost workers."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskdecomp.engine import answers
from daskdecomp.engine.rounds import Engine, LimitTooSmall
from daskdecomp.engine.workspace import StateLost
from daskdecomp.methods import conflicts
from daskdecomp.methods.base import Method, Settings
from daskdecomp.methods.certificates import Proof, crossed_bounds, find_proof, sparsened
from daskdecomp.methods.reduced_costs import reduced_costs
from daskdecomp.methods.registry import method_class
from daskdecomp.methods.spread import Confirmed, confirm
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.flattening import is_flat, structure_of
from daskdecomp.model.partition import Point, auxiliary
from daskdecomp.result import Record, Result, history_array
from daskdecomp.run.saving import Progress, Saver
from daskdecomp.runtime.watch import GRACE, Stopped, Watch, watching
from daskdecomp.store.location import Location
from daskdecomp.store.vectors import HeldShard, Vector

logger = logging.getLogger("daskdecomp")

_LOSSES_WITHOUT_PROGRESS = 20
_MESSAGES = {
    "optimal": "The gap and both residuals are within the tolerance.",
    "iteration_limit": "The iteration limit was reached; this is the best iterate.",
    "time_limit": "The time limit was reached; this is the best iterate.",
    "interrupted": "The run was interrupted; this is the best iterate.",
    "stalled": "The method stopped making progress; this is the best iterate. A larger tol may be within reach.",
}
_UNSTARTED = "The run was stopped before its first iterate; this is the point nearest to 0 within the bounds."


@dataclass(frozen=True)
class Options:
    method: str
    settings: Settings
    max_iter: float
    checkpoint: Location | None
    warm_start: Result | None
    announce: Callable[[Record], Any]
    """Called once for each iteration; a true result interrupts the run."""


class _Regroup(Exception):
    """The run is saved, and goes on with more workers."""


class Driver:
    """`shown` is the problem as its user sees it, which may be another cut than the engine's."""

    def __init__(self, engine: Engine, shown: Catalog, options: Options, watch: Watch) -> None:
        self.engine, self.catalog, self.options = engine, engine.catalog, options
        self._shown, self._watch = shown, watch
        self._recut = self.catalog is not shown and not self.catalog.subdivisions
        """Whether the root's coupling rows and shared variables may be others than the user's."""
        self._started = self._origin = time.monotonic()
        self._announced = self._losses = 0
        self._checked: tuple[Any, Confirmed] | None = None
        name = options.method + " (textbook)" * options.settings.textbook
        self._saver = Saver(engine, options.checkpoint, name, options.settings.presolve)

    def run(self) -> Result:
        try:
            while True:
                try:
                    with np.errstate(all="ignore"):
                        return self._attempt()
                except _Regroup:
                    logger.info("workers have joined; dealing the partitions again")
                except StateLost:
                    self._losses += 1
                    if self._losses > _LOSSES_WITHOUT_PROGRESS:
                        raise RuntimeError("workers keep dying before an iteration ends; see their logs") from None
                    logger.warning("a worker was lost; going on from the last save")
                    self._saver.hurry()
                except LimitTooSmall as error:
                    raise self.engine.explain(error, lambda engine: self._method(engine).prepare()) from None
        finally:
            self._saver.close()

    def _method(self, engine: Engine) -> Method:
        return method_class(self.options.method)(engine, self.options.settings)

    def _attempt(self) -> Result:
        try:
            with watching(self._watch):
                self.engine.distribute()
        except Stopped as stop:  # a cluster gave no worker in time, so the client measures the point itself
            with Engine(self.catalog, None, self.engine.scratch) as local:
                local.distribute()
                return Driver(local, self._shown, replace(self.options, checkpoint=None), self._watch)._unstarted(
                    stop.status, _UNSTARTED
                )
        if "crossed bounds" in self.catalog.traits:
            return self._unstarted("infeasible", crossed_bounds(self.engine))
        try:
            with watching(self._watch):
                method = self._method(self.engine)
                progress = self._begin(method)
        except Stopped as stop:
            return self._unstarted(stop.status, _UNSTARTED)
        while not (status := self._verdict(method, progress)):
            if progress.report.doubtful and (proof := self._diagnose(method, progress)):
                return self._proven(method, proof, progress)
            if self.engine.workers_joined() and self._saver.save(method, progress):
                raise _Regroup
            if not self._watch.reason_to_stop():
                self._step(method, progress)
            self._saver.save_if_due(method, progress)
        self._saver.save_if_asked(method, progress)
        gave_up = status == "stalled" or (status == "iteration_limit" and self.options.max_iter == math.inf)
        if gave_up and (proof := self._diagnose(method, progress)):
            return self._proven(method, proof, progress)
        slot, report = ("iterate", progress.report) if status == "optimal" else ("best", progress.best)
        answer = self._check(method, slot, report)
        status = "optimal" if status != "interrupted" and answer.quality.worst <= self.options.settings.tol else status
        return self._result(status, _MESSAGES[status], answer, progress.history)

    def _unstarted(self, status: str, message: str) -> Result:
        """With no iterate, the answer is the point nearest to 0 within the bounds."""
        answer = confirm(self.engine, "origin", answers.scatter(self.engine, "origin", {}, 1.0))
        if status == "infeasible":  # bounds that cross need no help from the rows
            ray = Vector.of(np.zeros(self.catalog.n_rows))
            return self._result(status, message, answer, [], conflicts.crossed(self.engine), certificate=ray)
        if status == "time_limit" and answer.quality.worst <= self.options.settings.tol:
            status, message = "optimal", _MESSAGES["optimal"]
        return self._result(status, message, answer, [])

    def _begin(self, method: Method) -> Progress:
        self._checked = None
        progress = self._saver.restore(method)
        method.prepare()
        if progress is not None:
            progress.state = method.resume(progress.state)
            self._origin = time.monotonic() - (progress.history[-1].seconds if progress.history else 0)
            return progress
        state, report = method.start(self._warm_point())
        self.engine.alias("warm", None)
        self.engine.alias("best", "iterate")
        return Progress(state, report, report)

    def _warm_point(self) -> Point | None:
        """What still fits the changed problem: x if it has as many variables, prices if as many coupling rows."""
        if (earlier := self.options.warm_start) is None:
            return None
        catalog, sizes = self.catalog, answers.vector_sizes(self.catalog)
        vectors = {name: earlier._vectors[name] for name, size in sizes.items() if earlier._vectors[name].size == size}
        root = answers.scatter(self.engine, "warm", vectors, catalog.sense)
        if self._recut:
            return root
        if earlier.prices.size == catalog.n_coupling and "row_duals" not in vectors:
            root.y[: catalog.n_coupling] = catalog.sense * earlier.prices
        if earlier.shared.size == catalog.n_shared and not ("x" in vectors and is_flat(catalog)):
            root.x[: catalog.n_shared] = earlier.shared
        return root

    def _step(self, method: Method, progress: Progress) -> None:
        """An iteration that outlasts the time limit is abandoned. A checkpoint then needs the slots as they were."""
        kept, self._watch.grace = list(method.slots) if self.options.checkpoint else [], GRACE
        try:
            with self._parking(kept, restore=False), watching(self._watch):
                progress.state, report = method.step(progress.state)
        except Stopped:
            return
        progress.report = report
        if report.quality.worst <= progress.best.quality.worst:
            progress.best = report
            self.engine.alias("best", "iterate")
        objective, gap, primal, dual = report.quality
        seconds = time.monotonic() - self._origin
        record = Record(
            len(progress.history) + 1,
            self._objective(objective),
            gap,
            primal,
            dual,
            report.barrier,
            report.step,
            seconds,
        )
        progress.history.append(record)
        if record.iteration > self._announced:
            self._announced, self._losses = record.iteration, 0
            try:
                stop = self.options.announce(record)
            except KeyboardInterrupt:
                stop = True
            if stop:
                self._watch.interrupt()

    @contextlib.contextmanager
    def _parking(self, slots: Sequence[str], restore: bool) -> Iterator[None]:
        """The slots are put back if the work is stopped, and with `restore` also if it ends."""
        for name in slots:
            self.engine.alias(f"parked {name}", name)
        try:
            yield
        except Stopped:
            restore = True
            raise
        finally:
            for name in slots:
                if restore:
                    self.engine.alias(name, f"parked {name}")
                self.engine.alias(f"parked {name}", None)

    def _verdict(self, method: Method, progress: Progress) -> str | None:
        options, report = self.options, progress.report
        if report.quality.worst <= options.settings.tol:
            if (found := self._check(method, "iterate", report).quality.worst) <= options.settings.tol:
                return "optimal"
            progress.state = method.sharpen(progress.state, found / max(report.quality.worst, 1e-300))
        if reason := self._watch.reason_to_stop():
            return reason
        unlimited = options.max_iter == self._watch.limit == math.inf
        if len(progress.history) >= (method.iteration_limit if unlimited else options.max_iter):
            return "iteration_limit"
        return "stalled" if report.stalled else None

    def _check(self, method: Method, slot: str, report: Any) -> Confirmed:
        """Measure the point on the user's data, leaving it in the slot "answer"."""
        if self._checked is None or self._checked[0] is not report:
            self._checked = report, confirm(self.engine, *method.expose(slot, report.root))
        return self._checked[1]

    def _diagnose(self, method: Method, progress: Progress) -> Proof | None:
        """Look for a certificate, once. If there is none, the method's state is put back."""
        if progress.diagnosed or "operators" in self.catalog.traits:
            return None
        logger.info("looking for a proof that the problem is infeasible or unbounded")
        self._checked, proof, must_stop = None, None, lambda: bool(self._watch.reason_to_stop())
        with contextlib.suppress(Stopped), self._parking([*method.slots, "model", "undo"], True), watching(self._watch):
            proof = find_proof(method, progress.report.root, must_stop)
            if proof and proof.status == "infeasible":
                proof = sparsened(self.engine, proof)
        progress.diagnosed = not must_stop()
        if proof is None and progress.diagnosed and not progress.report.stalled:
            self.engine.alias("model", None)
            method.prepare()
            progress.state = method.resume(progress.state)
        return proof

    def _proven(self, method: Method, proof: Proof, progress: Progress) -> Result:
        catalog, ray = self.catalog, answers.gather(self.engine, "ray", proof.ray, 1.0)
        certificate, hidden = (
            (ray["x"], ray["auxiliary_x"]) if proof.feasible else (ray["row_duals"], ray["auxiliary_duals"])
        )
        # Entries without a place in the user's order follow the others: shared variables, then auxiliaries.
        shared = proof.ray.x[: catalog.n_shared if proof.feasible and 0 in auxiliary(catalog.root.columns) else 0]
        tail = np.r_[shared, hidden.read()]
        shards = [*certificate.shards, HeldShard(range(certificate.size, certificate.size + tail.size), tail)]
        certificate = Vector(certificate.size + tail.size, shards)
        point = ("feasible", proof.feasible) if proof.feasible else method.expose("best", progress.best.root)
        answer = confirm(self.engine, *point)
        conflict = [] if proof.feasible else conflicts.conflict(self.engine, proof.ray)
        return self._result(proof.status, proof.message, answer, progress.history, conflict, certificate=certificate)

    def _objective(self, value: float) -> float:
        return self.catalog.sense * value + self.catalog.offset

    def _result(
        self,
        status: str,
        message: str,
        answer: Confirmed,
        history: list[Record],
        conflict: Sequence[str] = (),
        **more: Vector,
    ) -> Result:
        catalog, engine, (quality, root, gauge) = self.catalog, self.engine, answer
        vectors = answers.gather(engine, "answer", root, catalog.sense)
        if "certificate" not in more:
            vectors["reduced_costs"] = answers.gather(engine, "reduced", reduced_costs(engine, root), 1.0, ["x"])["x"]
        prices, shared = catalog.sense * root.y[: catalog.n_coupling] + 0.0, root.x[: catalog.n_shared]
        if self._recut:
            rows, columns = structure_of(self._shown)
            prices, shared = vectors["row_duals"].take(rows), vectors["x"].take(columns)
        small = {
            "prices": prices,
            "shared": shared,
            "block_starts": catalog.block_starts.astype(float),
            "history": history_array(history),
        }
        vectors |= {name: Vector.of(vector) for name, vector in small.items()} | more
        values = {
            "status": status,
            "message": message,
            **({"conflict": list(conflict)} if conflict else {}),
            "objective": self._objective(
                {"infeasible": math.inf, "unbounded": -math.inf}.get(status, quality.objective)
            ),
            "gap": quality.gap,
            "primal_residual": quality.primal,
            "dual_residual": quality.dual,
            "tol": self.options.settings.tol,
            "method": self.options.method,
            "iterations": len(history),
            "seconds": time.monotonic() - self._started,
            "timings": {name: (engine.passes[name], seconds) for name, seconds in engine.seconds.items()},
        }
        logger.info("%s after %d iterations: %s", status, values["iterations"], message)
        return Result(vectors, values | (gauge._asdict() if gauge else {}))
