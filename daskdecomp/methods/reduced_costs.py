"""The duals of the variables' bounds, from the answer and the user's data."""

import numpy as np

from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.kernels import objective
from daskdecomp.kernels.products import Products
from daskdecomp.methods.measure import Slopes, chunked_slopes, root_products, sum_products
from daskdecomp.model.partition import Partition, Point


def reduced_costs(engine: Engine, root: Point) -> Point:
    """Those of the point in the slot "answer", in the user's sense. They are the x of the slot "reduced"."""
    data, sense = engine.catalog.root, engine.catalog.sense
    totals = engine.round("reduced-costs", _fill, root, sense, chunked_slopes(engine, "answer"))
    return _reduced(data, root.x, root_products(data, root, totals), sense, None)


def _fill(part: Part, totals: Totals, root: Point, sense: float, chunked: Slopes | None) -> None:
    if "RowChunk" in part.entry.summary.traits:
        part["reduced"] = Point(np.zeros(0), np.zeros(0))
        return
    data, point = part.data, part["answer"]
    part["reduced"] = _reduced(data, point.x, sum_products(data, point, root, totals), sense, chunked)


def _reduced(data: Partition, x: np.ndarray, found: Products, sense: float, chunked: Slopes | None) -> Point:
    """A lower bound carries the slope just above it if that is positive, and an upper one the slope just below it."""
    with np.errstate(all="ignore"):
        above = below = objective.evaluate(data, x, chunked).gradient - found.pull[0]
    weight, center = objective.l1_vectors(data)
    if weight.size:
        above = above + np.where(data.lower >= center, weight, -weight)
        below = below + np.where(data.upper > center, weight, -weight)
    costs = np.where(np.isfinite(data.lower) & (above > 0), above, 0.0)
    costs += np.where(np.isfinite(data.upper) & (below < 0), below, 0.0)
    return Point(sense * costs + 0.0, np.zeros(data.p))
