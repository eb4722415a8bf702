"""What every solver of a smoothed block problem is given, and what it returns."""

from typing import NamedTuple, Protocol

import numpy as np

from daskdecomp.model.partition import Partition


class Subproblem(NamedTuple):
    """Minimise f(x) - pull'x + sum weight (x - centre)^2 / 2 - barrier sum log(distance to a bound), on local rows."""

    pull: np.ndarray
    weight: np.ndarray
    centre: np.ndarray
    barrier: float
    accuracy: float
    """The error allowed in that objective, for each variable."""


class Inner(NamedTuple):
    """A solution, which is also the start of the next solve. `x` begins with the variables, `y` with the duals."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    """Whatever else the solver carries over. Empty means a cold start."""


class Solver(Protocol):
    def solve(self, part: Partition, problem: Subproblem, start: Inner) -> tuple[Inner, int]:
        """The solution, and the inner iterations that it took."""


def dual_step(y: np.ndarray, activity: np.ndarray, rows: Partition, length: np.ndarray | float) -> np.ndarray:
    """The projected gradient step on the duals y of `rows`, whose present values are `activity`."""
    return np.maximum(y + length * (rows.row_lower - activity), 0) + np.minimum(
        y + length * (rows.row_upper - activity), 0
    )


def distances(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Two rows: the distance to each bound, infinite where there is none or the variable is fixed."""
    return np.where(lower < upper, np.maximum([x - lower, upper - x], 1e-150), np.inf)


def logarithms(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """The logarithmic barrier of the bounds."""
    gaps = distances(x, lower, upper)
    return -float(np.log(gaps[gaps < np.inf]).sum())


def inside(x: np.ndarray, lower: np.ndarray, upper: np.ndarray, margin: np.ndarray | float) -> np.ndarray:
    """The nearest point that is `margin` away from the bounds, or a quarter of their distance if that is less."""
    room = np.minimum(margin, (upper - lower) / 4)
    return np.clip(x, lower + room, upper - room)
