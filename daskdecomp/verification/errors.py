"""The objective, gap and residuals of a point, as docs/answers.md defines them."""

import math
from collections.abc import Callable

import numpy as np

from daskdecomp.model.catalog import Catalog
from daskdecomp.model.cones import Cones
from daskdecomp.model.partition import Partition, Point, as_array
from daskdecomp.store.vectors import Vector
from daskdecomp.verification import cones
from daskdecomp.verification.objective import Objective, Squares, image_correction
from daskdecomp.verification.sweep import Sums

# A reduced gradient this small beside its own terms is not charged for a bound this many times further than x.
_NEGLIGIBLE, _FAR = 1e-9, 1e3
_EPSILON = 2e-15


def largest(*values: np.ndarray | float) -> float:
    """At least 0, and infinite if there is a NaN, which would otherwise pass every test that is phrased as `>`."""
    found = np.max([np.max(value, initial=0.0) for value in values])
    return math.inf if np.isnan(found) else float(found)


def carrying_bounds(
    part: Partition, x: np.ndarray, excess: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether a bound carries each reduced gradient, and that bound."""
    bound = np.where(excess > 0, part.lower, part.upper)
    out_of_reach = (np.abs(bound - x) > _FAR * (1 + np.abs(x))) & (np.abs(excess) <= _NEGLIGIBLE * size)
    return np.isfinite(bound) & (excess != 0) & ~out_of_reach, bound


class PointCheck:
    def __init__(self, catalog: Catalog, read_x: Callable[[int, int], np.ndarray], costs: Vector | None = None) -> None:
        """`costs` are the reduced costs that the result claims."""
        self._costs, self._sense, self.cost_error = costs, catalog.sense, 0.0
        self._squares = Squares(lambda block: read_x(*catalog.block_starts[block : block + 2].tolist()))
        self._unit, self._constant = catalog.cost_unit, catalog.sense * catalog.offset
        self.value = self._gap = self._primal = self._dual = 0.0
        self._value_size = self._gap_size = self._dual_size = 0.0

    def add(self, part: Partition, point: Point, activity: Sums, pull: Sums) -> None:
        objective = Objective(part, point.x, pull.value, self._squares)
        correction = image_correction(part, point.x, activity.value)
        self.value += objective.value + correction
        self._value_size += objective.size
        self._gap += abs(correction)
        self._add_columns(part, point.x, objective, pull)
        self._add_rows(*cones.other_rows(part, point.y), activity)
        if part.cones is not None:
            self._add_cones(part.cones, part.row_lower, point.y, activity)
        if self._costs is not None:
            self._add_costs(part, point.x, objective, pull, self._sense * self._costs.take(part.columns))

    def _add_costs(self, part: Partition, x: np.ndarray, model: Objective, pull: Sums, claimed: np.ndarray) -> None:
        """Each finite bound carries the slope on its inner side, if that pushes against it."""
        reduced, size = model.gradient.value - pull.value, model.gradient.size + pull.size + model.weight
        at_lower = np.maximum(reduced + model.weight * np.where(part.lower < model.center, -1, 1), 0)
        at_upper = np.minimum(reduced + model.weight * np.where(part.upper > model.center, 1, -1), 0)
        costs = np.where(np.isinf(part.lower), 0, at_lower) + np.where(np.isinf(part.upper), 0, at_upper)
        size = size if part.Q is None else size + abs(part.Q) @ np.abs(x)
        compared = (as_array(part.columns) >= 0) & np.isfinite(reduced)
        self.cost_error = largest(self.cost_error, (np.abs(claimed - costs) / (self._unit + size))[compared])

    def _add_columns(self, part: Partition, x: np.ndarray, model: Objective, pull: Sums) -> None:
        """A column's gap is what it could still gain, at these duals, by moving alone within its bounds."""
        weight, center = model.weight, model.center
        reduced, size = model.gradient.value - pull.value, model.gradient.size + pull.size + weight
        excess = np.sign(reduced) * np.maximum(np.abs(reduced) - weight, 0)
        carried, bound = carrying_bounds(part, x, excess, size)
        residual = np.where(carried, 0, excess)
        best = np.where(carried, bound, np.clip(center, part.lower, part.upper))
        gain = (reduced - residual) * (x - best) + weight * (np.abs(x - center) - np.abs(best - center))
        self._gap += model.slack + np.abs(gain).sum() + np.abs(residual * x).sum()
        self._gap_size += size @ (np.abs(x) + np.abs(x - best))
        self._dual = largest(self._dual, np.abs(residual) / (self._unit + size))
        if part.Q is not None:  # Q x can cancel, and `size` has only what is left
            terms = abs(part.Q) @ np.abs(x)
            self._dual_size = largest(self._dual_size, terms / (self._unit + size))
            self._gap_size += terms @ np.abs(x - best)
        self._primal = largest(self._primal, np.maximum(part.lower - x, x - part.upper) / (1 + np.abs(x)))

    def _add_rows(self, part: Partition, y: np.ndarray, activity: Sums) -> None:
        violation = np.maximum(part.row_lower - activity.value, activity.value - part.row_upper)
        bound = np.where(y > 0, part.row_lower, part.row_upper)
        wrong_sign = np.abs(y[np.isinf(bound)])
        self._gap += np.abs(y * (activity.value - np.where(np.isinf(bound), 0, bound))).sum()
        self._gap_size += np.abs(y) @ activity.size
        self._primal = largest(self._primal, violation / (1 + activity.size))
        self._dual = largest(self._dual, wrong_sign / (self._unit + wrong_sign))

    def _add_cones(self, table: Cones, lower: np.ndarray, y: np.ndarray, activity: Sums) -> None:
        rows = table.rows
        y, entries, size = y[rows], (activity.value - lower)[rows], activity.size[rows]
        weights = 1 + size + np.abs(entries)
        move, dual_move = cones.moves(table, entries, weights), cones.dual_moves(table, y, self._unit + np.abs(y))
        products = np.bincount(np.repeat(np.arange(table.size.size), table.size), y * (entries + move))
        self._gap += np.abs(products).sum() + np.abs(y * move).sum() + np.abs(dual_move * entries).sum()
        self._gap_size += np.abs(y) @ (size + np.abs(entries))
        self._primal = largest(self._primal, np.abs(move) / weights)
        self._dual = largest(self._dual, np.abs(dual_move) / (self._unit + np.abs(y)))

    def _scale(self) -> float:
        return self._unit + min(abs(self.value), abs(self.value + self._constant))

    def errors(self) -> tuple[float, float, float]:
        gap = self._gap / self._scale() if math.isfinite(self.value) else math.inf
        return largest(gap), self._primal, self._dual

    def roundings(self) -> tuple[float, float, float]:
        """How far rounding alone can move each error. A dual residual can also flip to or from negligible."""
        gap = _EPSILON * self._gap_size / self._scale()
        return gap if math.isfinite(gap) else 0.0, 10 * _EPSILON, _NEGLIGIBLE + _EPSILON * self._dual_size

    def objective_rounding(self) -> float:
        return 1e-11 * self._value_size + _EPSILON * (self._unit + abs(self._constant))
