"""The gap and the primal residual by the variables' spreads, as docs/answers.md defines them."""

import math
from collections.abc import Iterator

import numpy as np

from daskdecomp.model.catalog import Catalog
from daskdecomp.model.partition import Partition, Point
from daskdecomp.verification import cones, sweep
from daskdecomp.verification.errors import carrying_bounds, largest
from daskdecomp.verification.sweep import Sums

# The solver allows 4e-15 of the terms for rounding. Sums in another order differ from its own by the rest.
_ROUNDING, _REORDERED = 5e-15, 2e-15


class SpreadCheck:
    """Spreads depend on two numbers of the whole model, the gauge. The pass takes them as given, and checks them."""

    def __init__(self, answer: sweep.Points, gauge: tuple[float, float]) -> None:
        def ones(part: Partition, start: int) -> Point:
            return Point(np.ones(part.n), np.zeros(part.p))

        def spreads(part: Partition, start: int) -> Point:
            return Point(_spreads(part, answer(part, start).x, *gauge), np.zeros(part.p))

        latest, self._gauge = _Latest(), gauge
        self.extent, self._found = _Extent(latest), _Errors(latest, gauge[1])
        self.checks: list = [(ones, latest), (answer, self.extent), (spreads, latest), (answer, self._found)]

    def gauge_holds(self) -> bool:
        return bool(np.allclose(self._gauge, self.extent.gauge(), 1e-6, 1e-14 * self.extent.largest_x))

    def errors(self, objective: float) -> tuple[float, float, float]:
        """The gap, the primal residual, and how much larger the solver may have found either."""
        found = self._found
        worth = min(found.worth, abs(objective) + max(self._gauge[1], 1e-3) * found.worth) or math.inf
        doubt = _REORDERED * largest(found.gap_size / worth, found.primal_size)
        return largest(found.gap / worth), found.primal, doubt


def applies(catalog: Catalog) -> bool:
    return not {"operators", "Chunked"} & catalog.traits


class _Latest:
    """Keeps a partition's vector and its rows' sums of magnitudes for the check that follows."""

    def add(self, part: Partition, point: Point, activity: Sums, pull: Sums) -> None:
        self.x, self.rows = point.x, activity.size


def _finite_sides(lower: np.ndarray, upper: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    return ((np.isfinite(side), side) for side in (lower, upper))


class _Extent:
    def __init__(self, norms: _Latest) -> None:
        self._norms, self._bounds, self.largest_x = norms, 0.0, 0.0
        self._distances: list[float] = []

    def add(self, part: Partition, point: Point, activity: Sums, pull: Sums) -> None:
        self.largest_x = largest(self.largest_x, np.abs(point.x))
        self._add_lines(part.lower, point.x, part.upper, np.ones(part.n))
        self._add_lines(part.row_lower, activity.value, part.row_upper, self._norms.rows)

    def _add_lines(self, lower: np.ndarray, value: np.ndarray, upper: np.ndarray, norms: np.ndarray) -> None:
        for finite, side in _finite_sides(lower, upper):
            counted = finite & (norms > 0)
            self._bounds = largest(self._bounds, np.abs(side[counted]) / norms[counted])
            if (counted := counted & (lower < upper)).any():
                self._distances.append(largest(np.abs(value - side)[counted] / norms[counted]))

    def gauge(self) -> tuple[float, float]:
        least = min(1.0, max(self._bounds / 10, self.largest_x)) if self._bounds else 1.0
        return max(self._distances, default=math.inf), least


def _spreads(part: Partition, x: np.ndarray, span: float, least: float) -> np.ndarray:
    distance = np.where(np.isinf(part.lower) & np.isinf(part.upper), span, 0.0)
    for finite, side in _finite_sides(part.lower, part.upper):
        distance[finite] = np.maximum(distance[finite], np.abs(x - side)[finite])
    spread = np.minimum(np.minimum(distance, np.abs(x)), np.maximum(1e5, 1e-4 * np.abs(x)))
    for _, columns, _ in part.terms:
        spread[columns] = np.abs(x[columns])
    return spread + least


class _Errors:
    def __init__(self, spreads: _Latest, least: float) -> None:
        self._spreads, self._least = spreads, least
        self.primal = self.primal_size = self.gap = self.gap_size = self.worth = 0.0

    def add(self, part: Partition, point: Point, activity: Sums, pull: Sums) -> None:
        (x, y), spread = point, self._spreads.x
        violation = np.maximum(cones.other_rows(part, y)[0].row_lower - activity.value, activity.value - part.row_upper)
        rows = np.maximum(self._spreads.rows, 1e-300)
        self.primal = largest(self.primal, (violation - _ROUNDING * activity.size) / rows)
        self.primal_size = largest(self.primal_size, activity.size / rows)
        if part.cones is not None:
            entries = (activity.value - part.row_lower)[own := part.cones.rows]
            weights = rows[own] + np.abs(entries)
            move = cones.moves(part.cones, entries, weights)
            self.primal = largest(self.primal, _trimmed(move, activity.size[own]) / weights)
        if part.terms or part.cones is not None:
            self.worth = math.inf
            return
        gradient = Sums.of(part.c.copy())
        if part.Q is not None:
            gradient.add(slice(None), Sums.of(part.Q @ x))
            self.worth += self._least * part.Q.diagonal() @ spread
        self.worth += np.abs(gradient.value) @ spread
        reduced, size = gradient.value - pull.value, gradient.size + pull.size
        carried, bound = carrying_bounds(part, x, reduced, size)
        lever = np.where(carried, _trimmed(x - bound, np.abs(x)), spread)
        side = np.where(y > 0, part.row_lower, part.row_upper)
        slack = _trimmed(activity.value - np.where(np.isinf(side), 0, side), activity.size)
        self.gap += _trimmed(reduced, size) @ lever + np.abs(y) @ slack
        self.gap_size += size @ lever + np.abs(y) @ activity.size + np.abs(reduced) @ np.abs(x)


def _trimmed(value: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.clip(np.abs(value) - _ROUNDING * size, 0, None)
