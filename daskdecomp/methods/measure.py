"""The one stopping test, in a partition's half and the client's half, so that methods can fuse it into a pass."""

from typing import Any, NamedTuple

import numpy as np

from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.kernels import objective, optimality
from daskdecomp.kernels.objective import Slope
from daskdecomp.kernels.products import Products, products
from daskdecomp.model.catalog import Summary
from daskdecomp.model.partition import Partition, Point


class Quality(NamedTuple):
    """The objective in minimising form without its constant, and the three relative errors."""

    objective: float
    gap: float
    primal: float
    dual: float

    @property
    def worst(self) -> float:
        return float(np.nan_to_num(np.max(self[1:]), nan=np.inf, posinf=np.inf))


class Yardstick(NamedTuple):
    """What errors are relative to: see `Catalog.cost_unit`; the objective's constant, in minimising form."""

    unit: float
    constant: float = 0.0

    def objective_size(self, value: float) -> float:
        """A large constant neither hides a gap nor cancels the objective unnoticed."""
        return self.unit + min(abs(value), abs(value + self.constant))


def yardstick(engine: Engine) -> Yardstick:
    return Yardstick(engine.catalog.cost_unit, engine.catalog.sense * engine.catalog.offset)


def point_of(data: Partition | Summary, iterate: Any) -> Point:
    return Point(iterate.x[: data.n], iterate.y[: data.p])


def sum_products(data: Partition, point: Point, root: Point, totals: Totals) -> Products:
    """A partition's products. Its share of the root's goes into `totals`."""
    own, border = products(data, point, root)
    totals.array("activity", (2, root.y.size))[:, data.coupling_rows] += border.activity
    if data.T is not None:
        totals.array("pull", (2, root.x.size))[:, data.shared_columns] += border.pull
    return own


def root_products(data: Partition, root: Point, totals: Totals) -> Products:
    own, _ = products(data, root, None)
    return Products(own.activity + totals.get("activity", 0), own.pull + totals.get("pull", 0))


def judge(data: Partition, point: Point, found: Products, unit: float, totals: Totals) -> Slope:
    """Add the errors of a partition, or of the root, to `totals`."""
    slope = objective.evaluate(data, point.x)
    errors = optimality.errors(data, point, found, slope, unit)
    totals.add("objective", slope.value)
    totals.add("gap", errors.gap)
    totals.max("primal", errors.primal)
    totals.max("dual", errors.dual)
    return slope


def quality(totals: Totals, scale: Yardstick) -> Quality:
    """The verdict, once every partition and the root have been judged."""
    value = float(totals["objective"])
    gap = totals["gap"] / scale.objective_size(value) if np.isfinite(value) else np.inf
    return Quality(value, float(gap), float(totals["primal"]), float(totals["dual"]))


def measure(engine: Engine, slot: str, root: Point) -> tuple[Quality, Point]:
    """Judge a point on the user's data, in one pass, after projecting it. It is left in the slot "answer"."""
    data, scale = engine.catalog.root, yardstick(engine)
    root = optimality.project(data, point_of(data, root))
    totals = engine.round("check-optimality", _measure, slot, root, scale.unit)
    with np.errstate(all="ignore"):
        _judge_answer(data, root, root_products(data, root, totals), scale.unit, totals)
    return quality(totals, scale), root


def _measure(part: Part, totals: Totals, slot: str, root: Point, unit: float) -> None:
    part["answer"] = point = optimality.project(part.data, point_of(part.data, part[slot]))
    _judge_answer(part.data, point, sum_products(part.data, point, root, totals), unit, totals)


def _judge_answer(data: Partition, point: Point, found: Products, unit: float, totals: Totals) -> None:
    slope = judge(data, point, found, unit, totals)
    if data.terms:  # the objective that users see has M x where the method has its copy of M x
        change = objective.evaluate(data, optimality.exact_images(data, point.x)).value - slope.value
        if np.isfinite(change):
            totals.add("objective", change)
            totals.add("gap", abs(change))
