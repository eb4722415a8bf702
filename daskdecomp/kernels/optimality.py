"""How far a point is from optimal, from the point and the user's data alone.

docs/answers.md defines the three measures. Multipliers of bounds are not taken from the method:
each is the part of the reduced gradient that its bound can carry.
"""

from typing import NamedTuple

import numpy as np

from daskdecomp.jit import kernel, rank, unrank
from daskdecomp.kernels import cones
from daskdecomp.kernels.objective import Slope, l1_vectors, proximal_point
from daskdecomp.kernels.products import Products
from daskdecomp.model.cones import Cones, without_cone_rows
from daskdecomp.model.partition import Partition, Point, auxiliary
from daskdecomp.model.terms import GroupL2, Proximal

# A reduced gradient this small beside its own terms is rounding, and is not priced at a far bound.
_ROUNDING, _FAR = 1e-9, 1e3


class Errors(NamedTuple):
    """A partition's share of the absolute gap, and its worst relative residuals."""

    gap: float
    primal: float
    dual: float


def project(part: Partition, point: Point) -> Point:
    """The nearest point with x within its bounds and each dual of a sign that its row allows, or in its dual cone."""
    y = np.where(np.isinf(np.where(point.y > 0, part.row_lower, part.row_upper)), 0.0, point.y)
    if part.cones is not None:
        own = point.y[rows := part.cones.rows]
        y[rows] = own + cones.repair(part.cones, own, np.ones(rows.size), dual=True)
    return Point(np.clip(point.x, part.lower, part.upper), y)


def exact_images(part: Partition, x: np.ndarray, activity: np.ndarray) -> np.ndarray:
    """x with each auxiliary variable set to the M x or F x - f that it stands for, where that is inside its domain."""
    columns = auxiliary(part.columns)[-rows.size :] if (rows := auxiliary(part.rows)).size else rows
    exact = x[columns] + activity[rows] - part.row_lower[rows]
    x = x.copy()
    x[columns] = np.where(exact > part.lower[columns], exact, x[columns])
    return x


def errors(part: Partition, point: Point, products: Products, slope: Slope, cost_unit: float) -> Errors:
    gradient, size, gap = slope.gradient, slope.size, 0.0
    for term, columns, _ in part.terms:
        if isinstance(term, GroupL2 | Proximal):
            own, excess = _subgradient(term, point.x[columns], gradient[columns] - products.pull[0, columns])
            subgradient, gap = np.bincount(columns, own, part.n), gap + excess
            gradient, size = gradient + subgradient, np.abs(size) + np.abs(subgradient)
    of_columns = _column_errors(
        point.x, part.lower, part.upper, gradient, size, products.pull, *l1_vectors(part), cost_unit
    )
    y, lower = without_cone_rows(part.cones, point.y, 0.0), without_cone_rows(part.cones, part.row_lower, -np.inf)
    of_rows = _row_errors(y, lower, part.row_upper, products.activity, cost_unit)
    if part.cones is not None:
        in_cones = _cone_errors(part.cones, point.y, part.row_lower, products.activity)
        of_rows = of_rows[0] + in_cones[0], max(of_rows[1], in_cones[1]), of_rows[2]
    gap += of_columns[0] + of_rows[0]
    if not np.isfinite(gap + slope.value):
        return Errors(np.inf, np.inf, np.inf)
    return Errors(gap, max(of_columns[1], of_rows[1]), max(of_columns[2], of_rows[2]))


def _cone_errors(table: Cones, y: np.ndarray, lower: np.ndarray, activity: np.ndarray) -> tuple[float, float]:
    """The gap and the primal residual, for duals that `project` has put in the dual cones."""
    rows = table.rows
    y, entries = y[rows], activity[0, rows] - lower[rows]
    weights = 1 + activity[1, rows] + np.abs(entries)
    move = cones.repair(table, entries, weights)
    gap = np.abs(np.add.reduceat(y * (entries + move), table.starts)).sum() + np.abs(y) @ np.abs(move)
    return float(gap), float((np.abs(move) / weights).max())


def distances(part: Partition, x: np.ndarray, reduced: np.ndarray, size: np.ndarray) -> np.ndarray:
    """From x to the bound that carries each reduced gradient; infinite where none does. Terms are not looked at."""
    distance = np.abs(x - np.where(reduced > 0, part.lower, part.upper))
    return np.where((distance > _FAR * (1 + np.abs(x))) & (np.abs(reduced) <= _ROUNDING * size), np.inf, distance)


def _subgradient(term: GroupL2 | Proximal, x: np.ndarray, reduced: np.ndarray) -> tuple[np.ndarray, float]:
    """The slope of a linear lower bound on the term that cancels what it can of `reduced`; the bound's slack at x."""
    if isinstance(term, GroupL2):
        slope = -reduced * np.repeat(term.weight / np.maximum(term.norms(reduced), term.weight), term.size)
        return slope, abs(term.value(x).sum() - slope @ x)
    near = proximal_point(term, x - reduced, 1.0)
    slope = x - reduced - near
    return slope, abs(term.value(x) - term.value(near) - slope @ (x - near))


@kernel
def _column_errors(
    x: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    gradient: np.ndarray,
    gradient_size: np.ndarray,
    pull: np.ndarray,
    l1_weight: np.ndarray,
    l1_center: np.ndarray,
    unit: float,
) -> tuple[float, float, float]:
    gap, primal, dual = 0.0, 0, 0
    for j in range(x.size):
        value, low, high = x[j], lower[j], upper[j]
        weight, center = (l1_weight[j], l1_center[j]) if l1_weight.size else (0.0, value)
        reduced, size = gradient[j] - pull[0, j], abs(gradient_size[j]) + pull[1, j] + weight
        excess = reduced - min(max(reduced, -weight), weight)
        # `best` minimises reduced * t + weight * |t - center| within the bounds.
        best = low if excess > 0 else high
        far = abs(best - value) > _FAR * (1 + abs(value))
        unpriced = (abs(best) == np.inf) | (excess == 0) | (far & (abs(excess) <= _ROUNDING * size))
        residual = excess if unpriced else 0.0
        best = min(max(center, low), high) if unpriced else best
        gap += abs((reduced - residual) * (value - best) + weight * (abs(value - center) - abs(best - center)))
        gap += abs(residual * value)
        dual = max(dual, rank(abs(residual) / (unit + size)))
        primal = max(primal, rank(max(low - value, value - high) / (1 + abs(value))))
    return gap, unrank(primal), unrank(dual)


@kernel
def _row_errors(
    y: np.ndarray, lower: np.ndarray, upper: np.ndarray, activity: np.ndarray, unit: float
) -> tuple[float, float, float]:
    gap, primal, dual = 0.0, 0, 0
    for i in range(y.size):
        value, bound = activity[0, i], lower[i] if y[i] > 0 else upper[i]
        missing = abs(bound) == np.inf
        primal = max(primal, rank(max(lower[i] - value, value - upper[i]) / (1 + activity[1, i])))
        dual = max(dual, rank(abs(y[i]) / (unit + abs(y[i])) if missing else 0.0))
        gap += abs(y[i] * (value if missing else value - bound))
    return gap, unrank(primal), unrank(dual)
