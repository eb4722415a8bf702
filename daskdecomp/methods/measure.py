"""The stopping test by sizes, in a partition's half and the client's half, so that methods can fuse it into a pass."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.kernels import objective, optimality
from daskdecomp.kernels.objective import Slope
from daskdecomp.kernels.products import Products, add_coupling_operators, add_squares, products
from daskdecomp.model.catalog import Summary
from daskdecomp.model.partition import Partition, Point, auxiliary
from daskdecomp.model.squares import Chunked, RowChunk

Slopes = dict[int, Slope]
"""By the index of a Block, the value and gradient of its large LeastSquares terms."""


class Quality(NamedTuple):
    """The objective in minimising form without its constant, and the three relative errors."""

    objective: float
    gap: float
    primal: float
    dual: float

    @property
    def worst(self) -> float:
        return math.inf if any(map(math.isnan, self[1:])) else float(max(self[1:]))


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
    activity = totals.array("activity", (2, root.y.size))
    if data.coupling_rows.size:
        activity[:, data.coupling_rows] += border.activity
    add_coupling_operators(data, point.x, root.y, activity, own.pull)
    if data.T is not None:
        totals.array("pull", (2, root.x.size))[:, data.shared_columns] += border.pull
    return own


def root_products(data: Partition, root: Point, totals: Totals) -> Products:
    own, _ = products(data, root, None)
    return Products(own.activity + totals.get("activity", 0), own.pull + totals.get("pull", 0))


def judge(
    data: Partition, point: Point, found: Products, unit: float, totals: Totals, chunked: Slopes | None = None
) -> Slope:
    """Add the errors of a partition, or of the root, to `totals`."""
    slope = objective.evaluate(data, point.x, chunked)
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


def measure(
    engine: Engine, slot: str, root: Point, points: Sequence[Point | None] | None = None
) -> tuple[Quality, Point]:
    """Judge a point on the user's data by sizes, in one pass, after projecting it. It is left in the slot "answer".

    `points`, one for each partition, are first put in the slot, except those that are None.
    """
    data, scale = engine.catalog.root, yardstick(engine)
    root = optimality.project(data, point_of(data, root))
    chunked = chunked_slopes(engine, slot, points)
    totals = engine.round("check-optimality", _measure, slot, root, scale.unit, chunked, each=points)
    with np.errstate(all="ignore"):
        _judge_answer(data, root, root_products(data, root, totals), scale.unit, totals)
    return quality(totals, scale), root


def chunked_slopes(engine: Engine, slot: str, points: Sequence[Point | None] | None = None) -> Slopes | None:
    """Those of the point in a slot, or None if the problem has no large LeastSquares."""
    if "Chunked" not in engine.catalog.traits:
        return None
    variables = engine.round("gather-variables", _chunked_variables, slot, each=points)["variables"]
    return sum_row_chunks(engine, variables, sizes=True)


def _projected(part: Part, slot: str) -> Point:
    if part.given is not None:
        part[slot] = part.given
    return optimality.project(part.data, point_of(part.data, part[slot]))


def _measure(part: Part, totals: Totals, slot: str, root: Point, unit: float, chunked: Slopes | None) -> None:
    if "RowChunk" in part.entry.summary.traits:  # its rows have been summed, and it has no variables
        part[slot] = part["answer"] = Point(np.zeros(0), np.zeros(0))
        return
    part["answer"] = point = _projected(part, slot)
    _judge_answer(part.data, point, sum_products(part.data, point, root, totals), unit, totals, chunked)


def _judge_answer(
    data: Partition, point: Point, found: Products, unit: float, totals: Totals, chunked: Slopes | None = None
) -> None:
    judge(data, point, found, unit, totals, chunked)
    # The objective that users see has M x where the method has its copy of M x.
    if (data.terms or data.Q is not None) and auxiliary(data.rows).size:
        change = objective.change(data, point.x, optimality.exact_images(data, point.x, found.activity[0]))
        if np.isfinite(change):
            totals.add("objective", change)
            totals.add("gap", abs(change))


def _chunked_variables(part: Part, totals: Totals, slot: str) -> None:
    if "Chunked" in part.entry.summary.traits:
        x = _projected(part, slot).x
        for term, columns, block in part.data.terms:
            if isinstance(term, Chunked):
                totals.collect("variables", block, x[columns])


def sum_row_chunks(engine: Engine, variables: dict[int, np.ndarray], sizes: bool = False) -> Slopes:
    """One pass over the rows of the given Blocks' large matrices F, reduced by a tree."""
    totals = engine.round("sum-gradient", _sum_rows, variables, sizes)
    return {block: Slope(totals[f"value {block}"], *totals[f"gradient {block}"][[0, -1]]) for block in variables}


def _sum_rows(part: Part, totals: Totals, variables: dict[int, np.ndarray], sizes: bool) -> None:
    for term, _, block in part.data.terms if "RowChunk" in part.entry.summary.traits else ():
        if isinstance(term, RowChunk) and block in variables:
            sums = totals.array(f"gradient {block}", (1 + sizes, variables[block].size))
            totals.add(f"value {block}", add_squares(term.F, term.f, variables[block], *sums))
