"""The half of the stopping test that no shift of a variable, and no scaling of the data, can weaken.

Where the other half judges an error by the size of x, this one takes each variable's spread: how far it is from its
own bounds. docs/answers.md has the definitions.
"""

from typing import NamedTuple

import numpy as np

from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.kernels import cones, objective, optimality
from daskdecomp.kernels.products import Products, products
from daskdecomp.methods.measure import Quality, measure, root_products, sum_products, yardstick
from daskdecomp.model.cones import without_cone_rows
from daskdecomp.model.partition import Partition, Point

# A spread is at most this, or this share of x: further than that, a bound says little of the accuracy that is meant.
_WIDEST, _WIDEST_SHARE = 1e5, 1e-4
_ROUNDING = 4e-15
# With tiny data, as little as this share of the objective's worth stands for the 1 in "1 + the objective's size".
_TINY_SHARE = 1e-3
# Under huge duals the gap is rounding, and can be 0 by luck. It counts as no less than this share of its terms.
_LUCK = 2e-17


class Gauge(NamedTuple):
    span: float
    """The largest distance of any variable or inequality from a bound. It is the spread of a free variable."""
    least: float
    """Added to every spread. It is 1, or less if x and a tenth of each bound are all smaller."""


class Confirmed(NamedTuple):
    quality: Quality
    root: Point
    gauge: Gauge | None
    """None if the test by spreads does not apply."""


def confirm(engine: Engine, slot: str, root: Point) -> Confirmed:
    """The whole stopping test: `measure`, and then two passes more. The point is left in the slot "answer"."""
    found, root = measure(engine, slot, root)
    if not np.isfinite(found.worst) or {"operators", "Chunked"} & engine.catalog.traits:
        return Confirmed(found, root, None)
    with np.errstate(all="ignore"):
        totals, gauge = _by_spread(engine, root)
    gap, primal = _errors(totals, found.objective, gauge)
    luck = float(_LUCK * totals["priced"] / yardstick(engine).objective_size(found.objective))
    return Confirmed(found._replace(gap=max(found.gap, gap, luck), primal=max(found.primal, primal)), root, gauge)


def _by_spread(engine: Engine, root: Point) -> tuple[Totals, Gauge]:
    data = engine.catalog.root
    totals = engine.round("check-spread", _extent, root)
    activity, norms = root_products(data, root, totals).activity[0], _root_sizes(data, np.ones(data.n), totals)
    _add_extent(data, root.x, activity, norms, totals)
    gauge = _gauge(totals)
    own = _spreads(data, root.x, gauge)
    totals = engine.round("check-spread", _spread_errors, root, own, gauge)
    _add_errors(data, root, root_products(data, root, totals), own, _root_sizes(data, own, totals), gauge.least, totals)
    return totals, gauge


def _sizes(data: Partition, x: np.ndarray, shared: np.ndarray, m: int, totals: Totals) -> np.ndarray:
    """|M| x for a partition's rows. Its share for the root's m rows goes into `totals`."""
    own, border = products(data, Point(x, np.zeros(data.p)), Point(shared, np.zeros(m)))
    totals.array("sizes", m)[data.coupling_rows] += border.activity[1]
    return own.activity[1]


def _root_sizes(data: Partition, x: np.ndarray, totals: Totals) -> np.ndarray:
    return products(data, Point(x, np.zeros(data.p)), None)[0].activity[1] + totals.get("sizes", 0)


def _extent(part: Part, totals: Totals, root: Point) -> None:
    data, point = part.data, part["answer"]
    norms = _sizes(data, np.ones(data.n), np.ones(root.x.size), root.y.size, totals)
    _add_extent(data, point.x, sum_products(data, point, root, totals).activity[0], norms, totals)


def _spread_errors(part: Part, totals: Totals, root: Point, shared: np.ndarray, gauge: Gauge) -> None:
    data, point = part.data, part["answer"]
    own = _spreads(data, point.x, gauge)
    sizes = _sizes(data, own, shared, root.y.size, totals)
    _add_errors(data, point, sum_products(data, point, root, totals), own, sizes, gauge.least, totals)


def _add_extent(data: Partition, x: np.ndarray, activity: np.ndarray, norms: np.ndarray, totals: Totals) -> None:
    """`norms` are the sums of the magnitudes in each row, which turn its distances into those of x."""
    filled = norms > 0
    rows = (side[filled] / norms[filled] for side in (data.row_lower, activity, data.row_upper))
    for lower, value, upper in ((data.lower, x, data.upper), tuple(rows)):
        totals.max("span", _reach(lower, value, upper)[lower < upper].max(initial=-1.0))
        totals.max("bounds", max(np.abs(side[np.isfinite(side)]).max(initial=0.0) for side in (lower, upper)))
    totals.max("x", np.abs(x).max(initial=0.0))


def _gauge(totals: Totals) -> Gauge:
    least = min(1.0, max(0.1 * totals["bounds"], totals["x"])) if totals["bounds"] else 1.0
    return Gauge(float(totals["span"]) if totals["span"] >= 0 else np.inf, float(least))


def _reach(lower: np.ndarray, value: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The distance to the farther finite bound, or -1 if there is none."""
    below, above = (np.where(np.isfinite(side), np.abs(value - side), -1.0) for side in (lower, upper))
    return np.maximum(below, above)


def _spreads(data: Partition, x: np.ndarray, gauge: Gauge) -> np.ndarray:
    reach, size = _reach(data.lower, x, data.upper), np.abs(x)
    reach[reach < 0] = gauge.span
    np.minimum(reach, np.maximum(_WIDEST, _WIDEST_SHARE * size), out=reach)
    for placed in data.terms:  # a term gives the origin a meaning
        reach[placed.columns] = np.inf
    return np.minimum(size, reach) + gauge.least


def _add_errors(
    data: Partition,
    point: Point,
    found: Products,
    spread: np.ndarray,
    row_spread: np.ndarray,
    least: float,
    totals: Totals,
) -> None:
    activity, size = found.activity
    lower = without_cone_rows(data.cones, data.row_lower, -np.inf)
    violation = np.maximum(lower - activity, activity - data.row_upper) - _ROUNDING * size
    totals.max("primal", (violation / np.maximum(row_spread, 1e-300)).max(initial=0.0))
    totals.add("priced", np.abs(point.y) @ size)
    if data.cones is not None:
        entries = (activity - data.row_lower)[rows := data.cones.rows]
        weights, rounding = row_spread[rows] + np.abs(entries), _ROUNDING * size[rows]
        totals.max("primal", cones.excess(data.cones, entries, weights, rounding=rounding))
    if data.terms or data.cones is not None:
        totals.add("worth", np.inf)
        return
    slope = objective.evaluate(data, point.x)
    totals.add(
        "worth", np.abs(slope.gradient) @ spread + (0.0 if data.Q is None else least * data.Q.diagonal() @ spread)
    )
    # Each factor of the gap is rid of its own rounding, so that one row's rounding excuses nothing in another.
    reduced, terms = slope.gradient - found.pull[0], np.abs(slope.size) + found.pull[1]
    distance = optimality.distances(data, point.x, reduced, terms)
    lever = np.where(np.isinf(distance), spread, _beyond_rounding(distance, np.abs(point.x)))
    slack = activity - np.where(point.y > 0, data.row_lower, np.where(point.y < 0, data.row_upper, activity))
    totals.add("gap", _beyond_rounding(reduced, terms) @ lever + np.abs(point.y) @ _beyond_rounding(slack, size))


def _beyond_rounding(value: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(value) - _ROUNDING * size, 0.0)


def _errors(totals: Totals, value: float, gauge: Gauge) -> tuple[float, float]:
    """The gap and the primal residual. A model with no objective has no gap of this kind."""
    worth = min(totals["worth"], abs(value) + max(gauge.least, _TINY_SHARE) * totals["worth"])
    return float(totals.get("gap", 0.0) / worth) if worth > 0 else 0.0, float(totals["primal"])
