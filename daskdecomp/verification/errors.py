"""The objective, gap and residuals of a point, as docs/answers.md defines them."""

import math
from typing import NamedTuple

import numpy as np

from daskdecomp.model.catalog import Catalog
from daskdecomp.model.partition import Partition, Point, auxiliary
from daskdecomp.model.terms import L1, Elementwise, Proximal
from daskdecomp.verification.sweep import Sums

# A reduced gradient this small beside its own terms is not charged for a bound this many times further than x.
_NEGLIGIBLE, _FAR = 1e-9, 1e3
_EPSILON = 2e-15


def largest(*values: np.ndarray | float) -> float:
    """At least 0, and infinite if there is a NaN, which would otherwise pass every test that is phrased as `>`."""
    found = np.max([np.max(value, initial=0.0) for value in values])
    return math.inf if np.isnan(found) else float(found)


class _Linearised(NamedTuple):
    """The objective is at least its linearisation at x, minus `slack`, plus the terms weight |x - center|."""

    gradient: Sums
    weight: np.ndarray
    center: np.ndarray
    slack: float


class PointCheck:
    def __init__(self, catalog: Catalog) -> None:
        self._unit, self._constant = catalog.cost_unit, catalog.sense * catalog.offset
        self.value = self._gap = self._primal = self._dual = 0.0
        self._value_size = self._gap_size = 0.0

    def add(self, part: Partition, point: Point, activity: Sums, pull: Sums) -> None:
        value, size = _objective(part, point.x)
        if part.terms and auxiliary(part.rows).size:
            exact, _ = _objective(part, _with_exact_images(part, point.x, activity))
            if math.isfinite(exact - value):
                self._gap, value = self._gap + abs(exact - value), exact
        self.value, self._value_size = self.value + value, self._value_size + size
        self._add_columns(part, point.x, _linearise(part, point.x, pull), pull)
        self._add_rows(part, point.y, activity)

    def _add_columns(self, part: Partition, x: np.ndarray, model: _Linearised, pull: Sums) -> None:
        """A column's gap is what it could still gain, at these duals, by moving alone within its bounds."""
        weight, center = model.weight, model.center
        reduced, size = model.gradient.value - pull.value, model.gradient.size + pull.size + weight
        excess = np.sign(reduced) * np.maximum(np.abs(reduced) - weight, 0)
        bound = np.where(excess > 0, part.lower, part.upper)
        out_of_reach = (np.abs(bound - x) > _FAR * (1 + np.abs(x))) & (np.abs(excess) <= _NEGLIGIBLE * size)
        carried = np.isfinite(bound) & (excess != 0) & ~out_of_reach
        residual = np.where(carried, 0, excess)
        best = np.where(carried, bound, np.clip(center, part.lower, part.upper))
        gain = (reduced - residual) * (x - best) + weight * (np.abs(x - center) - np.abs(best - center))
        self._gap += model.slack + np.abs(gain).sum() + np.abs(residual * x).sum()
        self._gap_size += size @ (np.abs(x) + np.abs(x - best))
        self._dual = largest(self._dual, np.abs(residual) / (self._unit + size))
        self._primal = largest(self._primal, np.maximum(part.lower - x, x - part.upper) / (1 + np.abs(x)))

    def _add_rows(self, part: Partition, y: np.ndarray, activity: Sums) -> None:
        violation = np.maximum(part.row_lower - activity.value, activity.value - part.row_upper)
        bound = np.where(y > 0, part.row_lower, part.row_upper)
        wrong_sign = np.abs(y[np.isinf(bound)])
        self._gap += np.abs(y * (activity.value - np.where(np.isinf(bound), 0, bound))).sum()
        self._gap_size += np.abs(y) @ activity.size
        self._primal = largest(self._primal, violation / (1 + activity.size))
        self._dual = largest(self._dual, wrong_sign / (self._unit + wrong_sign))

    def _scale(self) -> float:
        return self._unit + min(abs(self.value), abs(self.value + self._constant))

    def errors(self) -> tuple[float, float, float]:
        gap = self._gap / self._scale() if math.isfinite(self.value) else math.inf
        return largest(gap), self._primal, self._dual

    def roundings(self) -> tuple[float, float, float]:
        """How far rounding alone can move each error. A dual residual can also flip to or from negligible."""
        gap = _EPSILON * self._gap_size / self._scale()
        return gap if math.isfinite(gap) else 0.0, 10 * _EPSILON, _NEGLIGIBLE

    def objective_rounding(self) -> float:
        return 1e-11 * self._value_size + _EPSILON * (self._unit + abs(self._constant))


def _objective(part: Partition, x: np.ndarray) -> tuple[float, float]:
    """The value, and the sum of the magnitudes of its terms."""
    values = [part.c * x, *(np.asarray(placed.term.value(x[placed.columns]), float) for placed in part.terms)]
    value, size = sum(v.sum() for v in values), sum(np.abs(v).sum() for v in values)
    if part.Q is not None:
        value, size = value + x @ (part.Q @ x) / 2, size + np.abs(x) @ (abs(part.Q) @ np.abs(x))
    return float(value), float(size)


def _with_exact_images(part: Partition, x: np.ndarray, activity: Sums) -> np.ndarray:
    """A term with `of=M` sits on a copy u of M x, tied by a row M x - u = 0. This puts M x in place of u."""
    rows = auxiliary(part.rows)
    columns, exact = auxiliary(part.columns)[-rows.size :], x.copy()
    images = x[columns] + activity.value[rows]
    exact[columns] = np.where(images > part.lower[columns], images, x[columns])
    return exact


def _linearise(part: Partition, x: np.ndarray, pull: Sums) -> _Linearised:
    gradient, weight, center, slack = Sums(part.c.copy(), np.abs(part.c)), np.zeros(part.n), x.copy(), 0.0

    def add(columns: np.ndarray, slope: np.ndarray) -> None:
        summed = np.bincount(columns, slope, part.n)
        gradient.add(slice(None), Sums(summed, np.abs(summed)))

    if part.Q is not None:
        add(np.arange(part.n), part.Q @ x)
    for term, columns, _ in sorted(part.terms, key=lambda placed: isinstance(placed.term, Proximal)):
        at = x[columns]
        if isinstance(term, L1):
            weight[columns], center[columns] = term.weight, term.center
        elif isinstance(term, Proximal):
            start = at - (gradient.value - pull.value)[columns]
            near = np.asarray(term.prox(start, 1.0), float)  # start - near is a subgradient at near
            slack += abs(term.value(at) - term.value(near) - (start - near) @ (at - near))
            add(columns, start - near)
        else:
            inside = np.maximum(at, term.floor() + 1e-150) if isinstance(term, Elementwise) else at
            add(columns, np.asarray(term.gradient(inside), float))
    return _Linearised(gradient, weight, center, slack)
