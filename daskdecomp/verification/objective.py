"""A partition's objective at a point, and a lower bound on it that is linear but for its L1 term."""

from collections.abc import Callable
from typing import Any

import numpy as np

from daskdecomp.model.operators import MatrixFree, SquaresOperator
from daskdecomp.model.partition import Partition, auxiliary
from daskdecomp.model.squares import Chunked, RowChunk
from daskdecomp.model.terms import L1, Elementwise, GroupL2, Proximal, Smooth
from daskdecomp.verification.sweep import Sums


class Squares:
    """The large LeastSquares terms. Their chunks of rows come before their Block, and are summed until it does."""

    def __init__(self, variables: Callable[[int], np.ndarray]) -> None:
        self._variables = variables
        self._open: dict[int, tuple[np.ndarray, Sums]] = {}

    def add(self, chunk: RowChunk, block: int) -> float:
        if block not in self._open:
            x = self._variables(block)
            self._open[block] = x, Sums(np.zeros(x.size), np.zeros(x.size))
        x, gradient = self._open[block]
        residual = chunk.F @ x - chunk.f
        gradient.add(slice(None), Sums(chunk.F.T @ residual, abs(chunk.F).T @ np.abs(residual)))
        return residual @ residual / 2

    def gradient(self, block: int) -> Sums:
        return self._open.pop(block)[1]


class Objective:
    """Everywhere, the objective is at least `value - slack`, plus the change in gradient'x + weight'|x - center|.

    `size` is the sum of the magnitudes of the value's terms. Where a term has many subgradients, the one is taken
    that best cancels `pull`, the duals' share of the reduced gradient.
    """

    def __init__(self, part: Partition, x: np.ndarray, pull: np.ndarray, squares: Squares) -> None:
        self.value, self.size, self.slack = float(part.c @ x), float(np.abs(part.c) @ np.abs(x)), 0.0
        self.gradient, self.weight, self.center = Sums(part.c.copy(), np.abs(part.c)), np.zeros(part.n), x.copy()
        if part.Q is not None:
            bent = part.Q @ x
            self.value, self.size = self.value + x @ bent / 2, self.size + np.abs(x) @ (abs(part.Q) @ np.abs(x))
            self.gradient.add(slice(None), Sums.of(bent))
        for term, columns, block in sorted(part.terms, key=lambda placed: isinstance(placed.term, GroupL2 | Proximal)):
            if isinstance(term, RowChunk):
                self._count(squares.add(term, block))
            elif isinstance(term, Chunked):
                self.gradient.add(columns, squares.gradient(block))
            elif isinstance(term, SquaresOperator):
                residual = term.forward(x[columns]) - term.f
                self._count(residual @ residual / 2)
                self.gradient.add(columns, Sums.of(term.backward(residual)))
            elif not isinstance(term, MatrixFree):
                self._add_term(term, columns, x[columns], pull)

    def _count(self, values: Any) -> None:
        self.value, self.size = self.value + float(np.sum(values)), self.size + float(np.sum(np.abs(values)))

    def _add_term(self, term: Any, columns: np.ndarray, x: np.ndarray, pull: np.ndarray) -> None:
        self._count(values := term.value(x))
        if isinstance(term, L1):
            self.weight[columns], self.center[columns] = term.weight, term.center
            return
        wanted = pull[columns] - self.gradient.value[columns]
        if isinstance(term, GroupL2):  # the subgradients at 0 are the balls of radius `weight`
            slope = wanted / np.repeat(np.maximum(term.norms(wanted) / term.weight, 1), term.size)
            self.slack += abs(values.sum() - slope @ x)
        elif isinstance(term, Proximal):  # v - prox(v) is a subgradient at prox(v)
            near = np.asarray(term.prox(x + wanted, 1.0), float)
            slope = x + wanted - near
            self.slack += abs(values - term.value(near) - slope @ (x - near))
        else:
            slope = term.gradient(np.maximum(x, term.floor() + 1e-150) if isinstance(term, Elementwise) else x)
        self.gradient.add(slice(None), Sums.of(np.bincount(columns, slope, pull.size)))


def image_correction(part: Partition, x: np.ndarray, activity: np.ndarray) -> float:
    """Terms of M x sit on a copy u, tied by rows M x - u = f. This is the change when u is made exact."""
    rows = auxiliary(part.rows)
    if not rows.size:
        return 0.0
    copies, exact = auxiliary(part.columns)[-rows.size :], x.copy()
    images = x[copies] + activity[rows] - part.row_lower[rows]
    exact[copies] = np.where(images > part.lower[copies], images, x[copies])
    change = 0.0 if part.Q is None else (exact - x) @ (part.Q @ (exact + x)) / 2
    for term, columns, _ in part.terms:
        if not isinstance(term, MatrixFree | Smooth):
            change += np.sum(term.value(exact[columns]) - term.value(x[columns]))
    return float(change) if np.isfinite(change) else 0.0
