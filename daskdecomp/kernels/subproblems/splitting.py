"""A primal-dual splitting for blocks with Smooth, Proximal or GroupL2 terms, by gradients and proximal maps.

It is the method of Condat and Vu. Smooth terms and the Quadratic are linearised, with backtracking. Local rows and
the other two terms have multipliers. Everything else is minimised exactly, one variable at a time.
"""

from dataclasses import dataclass

import numpy as np

from daskdecomp.kernels.objective import proximal_point, term_gradient
from daskdecomp.kernels.products import multiply, multiply_transposed
from daskdecomp.kernels.subproblems.compiled import Columns, coefficients, minimise_each
from daskdecomp.kernels.subproblems.form import Inner, Subproblem, dual_step
from daskdecomp.model.partition import Partition, Placed
from daskdecomp.model.terms import GroupL2, Proximal, Smooth

_STEPS, _BACKTRACKS = 200, 100


def _gradient(part: Partition, x: np.ndarray) -> np.ndarray:
    gradient = np.zeros(part.n) if part.Q is None else multiply(part.Q, x)
    for placed in part.terms:
        if isinstance(placed.term, Smooth):
            gradient[placed.columns] += term_gradient(placed, x)
    return gradient


def _prox(placed: Placed, v: np.ndarray, step: float) -> np.ndarray:
    term = placed.term
    if isinstance(term, GroupL2):
        return v * np.repeat(1 - step * term.weight / np.maximum(term.norms(v), step * term.weight), term.size)
    return proximal_point(term, v.copy(), step)


@dataclass(frozen=True)
class Splitting:
    """`Inner.z` holds the estimate of the gradient's Lipschitz constant, x itself, and each Proximal's multipliers."""

    columns: Columns
    row_steps: np.ndarray
    load: np.ndarray
    """With `row_steps`, a diagonal bound on the matrix that the multipliers act through."""
    extent: np.ndarray

    def solve(self, part: Partition, problem: Subproblem, start: Inner) -> tuple[Inner, int]:
        terms = [placed for placed in part.terms if isinstance(placed.term, GroupL2 | Proximal)]
        places = np.concatenate([np.zeros(0, int), *(placed.columns for placed in terms)])
        ends = np.cumsum([0, *(placed.columns.size for placed in terms)])
        q, g = coefficients(part, problem, 0.0)
        modulus = np.maximum(q + 8 * problem.barrier / (part.upper - part.lower) ** 2, 1e-300)
        z = start.z if start.z.size else np.r_[0.0, start.x, np.zeros(places.size)]
        lipschitz, x, u, y = z[0], z[1 : part.n + 1], z[part.n + 1 :], start.y
        gradient, near, steps = _gradient(part, x), np.zeros(places.size), 0
        force = np.abs(part.c) + np.abs(problem.pull) + np.abs(gradient) + np.bincount(places, np.abs(u), part.n)
        balance = max(np.median(modulus), 0.5 * force.sum() / np.maximum(np.abs(x), 0.1 * self.extent).sum())
        while steps < _STEPS:
            slope = g + gradient - multiply_transposed(part.E, y) + np.bincount(places, u, part.n)
            lipschitz *= 0.9
            for _ in range(_BACKTRACKS):
                stiffness = balance * self.load + lipschitz
                new = minimise_each(self.columns, q + stiffness, slope - stiffness * x, problem.barrier, x)
                change, after = new - x, _gradient(part, new)
                bent, moved = np.linalg.norm(after - gradient), np.linalg.norm(change)
                if bent <= lipschitz * moved + 1e-14 * np.linalg.norm(gradient):
                    break
                lipschitz = max(2 * lipschitz, min(1.1 * bent / moved if bent < np.inf else 0, 8 * lipschitz), q.min())
                lipschitz = lipschitz or balance
            ahead = new + change
            new_y = dual_step(y, multiply(part.E, ahead), part, balance * self.row_steps)
            asked = ahead[places] + u / balance
            for placed, begin, end in zip(terms, ends, ends[1:], strict=False):
                near[begin:end] = _prox(placed, asked[begin:end], 1 / balance)
            new_u = balance * (asked - near)
            error = np.sum((stiffness * change) ** 2 / modulus)
            error += (np.sum((new_y - y) ** 2 / self.row_steps) + np.sum((new_u - u) ** 2)) / balance
            x, y, u, gradient, steps = new, new_y, new_u, after, steps + 1
            if not error > 2 * problem.accuracy * part.n + 1e-26 * balance * (x @ x):
                break
        answer = x.copy()
        answer[places] = near  # only this is surely in the term's domain; such variables have no bounds
        return Inner(answer, y, np.r_[lipschitz, x, u]), steps
