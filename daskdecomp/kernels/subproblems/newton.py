"""Primal-dual Newton steps to a block's point on its barrier path, for any local rows and any Hessian.

The variables are x and then a slack for each row. Each piece takes its own step lengths.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.kernels import objective
from daskdecomp.kernels.products import multiply, multiply_transposed
from daskdecomp.kernels.subproblems.form import Inner, Subproblem, distances, inside
from daskdecomp.kernels.systems import BlockSystem, plan_system
from daskdecomp.model.partition import Partition

_WARM_STEPS, _COLD_STEPS = 40, 200
_TO_BOUNDARY = 0.99
# Rows are penalised, not enforced, so that a set without an interior still has a path. This scales the penalty.
SOFTNESS = 1e-9
_SIGNS = np.array([[1.0], [-1.0]])


class Linearised(NamedTuple):
    """The Newton equations at a point, before a barrier is chosen."""

    gaps: np.ndarray
    reduced: np.ndarray
    d: np.ndarray
    infeasibility: np.ndarray
    row_diagonal: np.ndarray
    hessian: sp.csr_array | None
    """The whole Hessian, if a Smooth term makes it differ from Q off the diagonal."""


@dataclass(frozen=True)
class Newton:
    """`part` is always `model`, the partition with its L1 terms split, where that is not None."""

    model: Partition | None
    system: BlockSystem
    lower: np.ndarray
    upper: np.ndarray
    extent: np.ndarray
    """A typical size of each variable."""
    softening: np.ndarray
    """Times the barrier, a curvature that keeps variables without two bounds finite at any price."""
    piece: np.ndarray
    diagonal: np.ndarray
    cost: float
    """A typical change in the objective over one variable's extent."""

    def solve(self, part: Partition, problem: Subproblem, start: Inner) -> tuple[Inner, int]:
        barrier = max(problem.barrier, problem.accuracy, 1e-13 * self.cost)
        return self.centre(part, problem._replace(barrier=barrier), start, 1e-2 if problem.accuracy else 1e-10)

    def centre(self, part: Partition, problem: Subproblem, start: Inner, distance: float) -> tuple[Inner, int]:
        """Come within `distance` of the solution in the barrier's local norm."""
        part, steps, best, error = self.model or part, 0, start, np.inf
        if start.z.size:
            best, steps, error = self._iterate(part, problem, start, distance, _WARM_STEPS)
        if not error < 1:
            best, more, _ = self._iterate(part, problem, self._cold(part, problem, start), distance, _COLD_STEPS)
            steps += more
        return best, steps

    def _cold(self, part: Partition, problem: Subproblem, start: Inner) -> Inner:
        x = np.zeros(part.n)
        x[: problem.pull.size] = np.nan_to_num(start.x[: problem.pull.size], posinf=0, neginf=0)
        v = inside(np.r_[x, multiply(part.E, x)], self.lower, self.upper, 0.1 * self.extent)
        for _, columns, _ in part.terms:  # far from the guess, their gradient may overflow
            v[columns] = inside(x[columns], part.lower[columns], part.upper[columns], 1e-3 * self.extent[columns])
        pulled = np.abs(problem.pull) @ self.extent[: problem.pull.size] / problem.pull.size
        z = max(problem.barrier, self.cost, pulled) / distances(v, self.lower, self.upper)
        return Inner(v, np.zeros(part.p), z.ravel())

    def _iterate(
        self, part: Partition, problem: Subproblem, point: Inner, distance: float, limit: int
    ) -> tuple[Inner, int, float]:
        t, steps, error = problem.barrier, 0, np.inf
        bounded = distances(point.x, self.lower, self.upper) < np.inf
        counts = np.maximum(np.bincount(self.piece, bounded.sum(axis=0)), 1)
        while steps < limit:
            at = self.linearise(part, problem, point)
            products = np.where(bounded, at.gaps * point.z.reshape(2, -1), 0)
            target = np.maximum(t, 0.1 * np.bincount(self.piece, products.sum(axis=0)) / counts)[self.piece]
            system = self.system if at.hessian is None else plan_system(part, at.hessian, 0, False)
            factor = system.factorise(part, at.d[: part.n], at.row_diagonal, None)
            dv, dy = self.direction(part, system, factor, at, self.descent(at, target), at.infeasibility.copy())
            step, energy = self.complete(point, at, target, dv, dy), np.where(at.d > 0, dv * dv / at.d, 0)
            before, error = error, np.sqrt(energy.sum() / t + np.sum((products[bounded] / t - 1) ** 2))
            if not np.isfinite(error):
                break
            point, steps = self._advance(part, point, at, step, energy), steps + 1
            # Convergence is quadratic, so the step just taken has squared the error, unless rounding prevails.
            if (error < 1 and (error / (1 - error)) ** 2 <= distance) or 0.5 * before < error < 1e-2:
                break
        return point, steps, error

    def linearise(self, part: Partition, problem: Subproblem, point: Inner) -> Linearised:
        n, own, v = part.n, problem.pull.size, point.x
        gaps, x, hessian = distances(v, self.lower, self.upper), v[:n], None
        stiffness = problem.barrier * self.softening
        reduced = stiffness * (v - self.anchor)
        reduced[:n] += objective.evaluate(part, x).gradient - multiply_transposed(part.E, point.y)
        reduced[:own] += problem.weight * (v[:own] - problem.centre) - problem.pull
        reduced[n:] += point.y
        stiffness += (point.z.reshape(2, -1) / gaps).sum(axis=0)
        stiffness[:own] += problem.weight
        stiffness[:n] += self.diagonal
        if part.terms:
            diagonal, hessian = objective.curvature(part, x)
            stiffness[:n] += diagonal if hessian is None else diagonal + hessian.diagonal()
            hessian = hessian if hessian is None or part.Q is None else hessian + part.Q
        d = np.where(self.lower < self.upper, 1 / stiffness, 0.0)
        softness = SOFTNESS * problem.barrier * (self.extent[n:] / self.cost) ** 2
        infeasibility = v[n:] - multiply(part.E, x) - softness * point.y
        return Linearised(gaps, reduced, d, infeasibility, d[n:] + softness, hessian)

    @property
    def anchor(self) -> np.ndarray:
        return np.clip(0.0, self.lower, self.upper)

    def descent(self, at: Linearised, barrier: np.ndarray | float) -> np.ndarray:
        """Minus the gradient of the barrier problem's Lagrangian."""
        return barrier * (1 / at.gaps[0] - 1 / at.gaps[1]) - at.reduced

    def tangent(self, at: Linearised, point: Inner) -> np.ndarray:
        """The derivative of `descent` with respect to the barrier."""
        return 1 / at.gaps[0] - 1 / at.gaps[1] - self.softening * (point.x - self.anchor)

    def direction(
        self, part: Partition, system: BlockSystem, factor: np.ndarray, at: Linearised, r: np.ndarray, ry: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The steps in the variables and in the rows' duals."""
        n = part.n
        dx, dy = r[:n].copy(), ry + at.d[n:] * r[n:]
        system.solve(part, factor, at.d[:n], dx, dy)
        return np.concatenate([dx, at.d[n:] * (r[n:] - dy)]), dy

    def complete(self, point: Inner, at: Linearised, aim: np.ndarray | float, dv: np.ndarray, dy: np.ndarray) -> Inner:
        """The whole step, with the change in the bounds' multipliers that makes each product `aim`."""
        z = point.z.reshape(2, -1)
        return Inner(dv, dy, ((aim - z * _SIGNS * dv) / at.gaps - z).ravel())

    def _advance(self, part: Partition, point: Inner, at: Linearised, step: Inner, energy: np.ndarray) -> Inner:
        primal = self._lengths(-_SIGNS * step.x / at.gaps)
        dual = self._lengths(np.where(point.z > 0, -step.z / point.z, 0).reshape(2, -1))
        if part.terms:
            self._trust(part, point.x[: part.n], step.x[: part.n], np.bincount(self.piece, energy), primal)
        v, z = point.x + primal[self.piece] * step.x, point.z + np.tile(dual[self.piece], 2) * step.z
        return Inner(self.interior(v), point.y + step.y, z)

    def interior(self, v: np.ndarray) -> np.ndarray:
        """Undo rounding onto a bound."""
        return inside(v, self.lower, self.upper, 4e-16 * np.abs(v))

    def _lengths(self, crossing: np.ndarray) -> np.ndarray:
        worst = np.full(self.piece.max() + 1, _TO_BOUNDARY)
        np.maximum.at(worst, self.piece, crossing.max(axis=0))
        return _TO_BOUNDARY / worst

    def _trust(self, part: Partition, x: np.ndarray, dx: np.ndarray, energy: np.ndarray, lengths: np.ndarray) -> None:
        """Shorten a piece's step while its terms bend far more along it than the Hessian predicts."""
        piece, before = self.piece[: part.n], objective.evaluate(part, x)
        rounding = 1e-13 * np.bincount(piece, np.abs(before.size * dx), energy.size)
        for _ in range(60):
            after = objective.evaluate(part, np.clip(x + lengths[piece] * dx, part.lower, part.upper))
            bent = np.bincount(piece, (after.gradient - before.gradient) * dx, energy.size)
            if part.Q is not None:
                bent -= lengths * np.bincount(piece, (multiply(part.Q, dx) - self.diagonal * dx) * dx, energy.size)
            if not (wild := ~(bent <= 1.8 * energy + rounding)).any():
                break
            lengths[wild] *= 0.5
