"""A partition's side of every dual method: its scales, its solver, and its answer to prices."""

from typing import NamedTuple

import numpy as np

from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.kernels import objective
from daskdecomp.kernels.products import multiply, multiply_transposed, squares
from daskdecomp.kernels.subproblems import planning
from daskdecomp.kernels.subproblems.form import Inner, Subproblem, distances, inside
from daskdecomp.methods.measure import judge, point_of, sum_products
from daskdecomp.methods.rewriting import split_l1
from daskdecomp.model.partition import Partition, Point

NONE = np.zeros(0)
# The prox-function's weight on a variable that no coupling row holds, where 1 is the average.
_UNCOUPLED = 0.01


class Shape(NamedTuple):
    """For each variable: a typical size, the middle of its range, and its weight in the prox-function."""

    extent: np.ndarray
    middle: np.ndarray
    metric: np.ndarray


class Centre(NamedTuple):
    """The centre of the prox-function."""

    x: np.ndarray


def _finite_size(*vectors: np.ndarray) -> np.ndarray:
    """The distance from 0 to each interval, or where that is 0, to its nearer end."""
    return np.nan_to_num(np.min(np.abs(vectors), axis=0), posinf=0.0)


def row_reach(rows: Partition, norms: np.ndarray) -> float:
    """How large x has to be for some row to reach a bound. Rows that are far slacker than most are left out."""
    sizes = _finite_size(rows.row_lower, rows.row_upper) / norms
    slack = (rows.row_lower < 0) & (rows.row_upper > 0)
    loose = np.median(sizes[slack & (sizes > 0)]) if sizes[slack].any() else 0.0
    return max(sizes[~slack].max(initial=0.0), loose if loose < 1e8 else 0.0)


def survey(part: Part, totals: Totals, m: int) -> None:
    data = part.data
    totals.array("rows", m)[data.coupling_rows] += squares(data.A, np.ones(data.n), True)
    known = np.r_[np.clip(0.0, data.lower, data.upper), objective.l1_vectors(data)[1]]
    totals.max("reach", max(row_reach(data, planning.row_norms(data.E)), np.abs(known).max(initial=0.0)))


def weigh(part: Part, totals: Totals, reach: float, row_weights: np.ndarray | None, m: int) -> None:
    """Fill "shape". Without `row_weights` the prox-function is the plain sum of squares."""
    data, share = part.data, np.ones(part.data.n)
    coupled = squares(data.A, np.ones(m)[data.coupling_rows], False) > 0
    norms = np.repeat(planning.row_norms(data.E), np.diff(data.E.indptr))
    np.minimum.at(share, data.E.indices, np.maximum(np.abs(data.E.data) / norms, 1e-6))
    share[coupled] = 1
    extent = reach / share
    confined = planning.softening(data.lower, data.upper, extent) == 0
    middle = np.where(confined, (data.lower + data.upper) / 2, np.clip(0.0, data.lower, data.upper))
    extent = np.where(confined & (data.lower < data.upper), (data.upper - data.lower) / 2, extent)
    metric = np.ones(data.n)
    if row_weights is not None:
        metric = np.maximum(squares(data.A, row_weights[data.coupling_rows], False), _UNCOUPLED * share**2)
        totals.array("rows", m)[data.coupling_rows] += squares(data.A, 1 / metric, True)
    part["shape"] = Shape(extent, middle, metric)
    slope = np.abs(objective.evaluate(data, _first_point(data, middle, extent)).size)
    slope = np.nan_to_num(slope, posinf=0.0) + (weights if (weights := objective.l1_vectors(data)[0]).size else 0)
    totals.add("cost", float(slope @ extent))
    totals.add("radius", float(metric @ extent**2))
    lower, upper = np.r_[data.lower, data.row_lower], np.r_[data.upper, data.row_upper]
    totals.add("bounds", int(np.isfinite(distances(np.zeros(lower.size), lower, upper)).sum()))


def _first_point(data: Partition, x: np.ndarray, extent: np.ndarray) -> np.ndarray:
    return inside(x, data.lower, data.upper, np.minimum(0.1 * extent, 1.0))


def plan(part: Part, totals: Totals, reach: float, cost: float, smoothing: str, textbook: bool) -> None:
    """Fill "solver". `smoothing` is "proximal", "barrier", or "newton" for a barrier with second derivatives."""
    data, extent, solver = part.data, part["shape"].extent, None
    if smoothing != "newton":
        solver = planning.plan_without_newton(data, extent, smoothing == "proximal", textbook)
    if solver is None:
        model = split_l1(data)
        solver = newton = planning.plan_newton(data, model, extent, reach, cost)
        totals.add("bounds", model.n - data.n)
        totals.max("work", newton.system.work_bytes + 2 * (model.weight - part.entry.summary.weight))
    part["solver"] = solver


def multiply_gram(part: Part, totals: Totals, vector: np.ndarray) -> None:
    """A W^-1 A' times a vector, where W is the prox-function's weights."""
    add_activity(part.data, pull_of(part.data, vector) / part["shape"].metric, totals.array("product", vector.size))


def begin(part: Part, totals: Totals) -> None:
    """Fill "centre", "inner" and "iterate" from the warm point, or else from the middle of the bounds."""
    data, shape = part.data, part["shape"]
    centre, x, y = shape.middle, _first_point(data, shape.middle, shape.extent), np.zeros(data.p)
    if "warm" in part:
        warm = point_of(data, part["warm"])
        centre = x = inside(warm.x, data.lower, data.upper, 1e-12 * shape.extent)
        y = np.array(warm.y)
    part["centre"], part["inner"], part["iterate"] = Centre(centre), Inner(x, y, NONE), Point(x, y)


def pull_of(data: Partition, prices: np.ndarray) -> np.ndarray:
    return multiply_transposed(data.A, prices[data.coupling_rows])


def add_activity(data: Partition, x: np.ndarray, total: np.ndarray) -> None:
    total[data.coupling_rows] += multiply(data.A, x)


def answer(part: Part, totals: Totals, problem: Subproblem) -> Point:
    """Solve a subproblem, starting from the last solution."""
    part["inner"], steps = part["solver"].solve(part.data, problem, part["inner"])
    totals.add("inner steps", steps)
    return point_of(part.data, part["inner"])


def offer(part: Part, totals: Totals, point: Point, prices: np.ndarray, unit: float) -> None:
    """Make `point` the iterate and judge it. Its share of the coupling rows goes into the total "activity"."""
    part["iterate"] = point
    judge(part.data, point, sum_products(part.data, point, Point(NONE, prices), totals), unit, totals)


def averaged(part: Part, point: Point, weight: float) -> Point:
    """The iterate's x moved towards that of `point`, with the latest duals."""
    x = (1 - weight) * part["iterate"].x + weight * point.x
    return Point(np.clip(x, part.data.lower, part.data.upper), point.y)
