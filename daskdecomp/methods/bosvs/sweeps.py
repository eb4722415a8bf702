"""Algorithm 2.1: a forward sweep over the blocks, back substitution, and the multipliers' step."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import NamedTuple

import numpy as np

from daskdecomp.methods.bosvs.loops import SIGMA, Inner, Outcome, Sweep
from daskdecomp.methods.bosvs.smooth import Sample
from daskdecomp.methods.bosvs.splitting import Splitting

ALPHA, _RELAXATION = 0.999, 1.6


class Swept(NamedTuple):
    """Where a sweep ends. The lists have an entry for each block."""

    outcomes: list[Outcome]
    images: list[np.ndarray]
    """Each A_i y_i. Nothing else of y is needed, and these are unique even with dependent columns."""
    multipliers: np.ndarray
    estimate: np.ndarray
    """The multipliers for which the last block is optimal."""
    distance: float = 0.0
    infeasibility: float = 0.0

    def error(self, rho: float, textbook: bool) -> float:
        """e of step 2. The default's parts all have the units of the objective's square root."""
        change = sum(outcome.change for outcome in self.outcomes)
        if not textbook:
            return math.hypot(math.sqrt(rho) * math.hypot(self.distance, self.infeasibility), math.sqrt(0.1 * change))
        return math.sqrt(rho) * (1e-6 * self.distance + self.infeasibility) + 1e-6 * math.sqrt(
            SIGMA / (1 - ALPHA) * change
        )


class Sweeper:
    """One sweep. It changes nothing that it is given.

    The blocks after the last one with an f need only its z. With a `helper`, they are begun on its first trial
    point while the line search takes the gradient there, and that work is used if the point stands.
    """

    def __init__(self, form: Splitting, last: Swept, sweep: Sweep, helper: Executor | None) -> None:
        self._form, self._last, self._sweep, self._helper = form, last, sweep, helper
        # With two stages no damping is needed, and over-relaxation is sound.
        self._alpha, self._relaxation = (ALPHA, 1.0) if sweep.textbook or len(form.stages) > 2 else (1.0, _RELAXATION)
        self._scaled, self._first = last.multipliers / sweep.rho, len(form.stages[0])
        self._guess: tuple[np.ndarray, Future] | None = None

    def run(self, inner_loop: Callable[[Inner], Outcome]) -> Swept:
        blocks, outcomes = self._form.blocks, []
        moves: list[np.ndarray] = []
        total = self._scaled - self._form.b
        for block, image in zip(blocks, self._last.images, strict=True):
            total[block.rows] += image
        pivot = max((k for k, block in enumerate(blocks) if block.smooth), default=0)

        def begin(z: np.ndarray) -> None:
            if self._helper and not self._guess:
                self._guess = z, self._helper.submit(self._finish, pivot, z, total.copy(), moves)

        for k in range(pivot + 1):
            force, last = self._force(k, total), self._last.outcomes[k]
            if blocks[k].smooth:
                outcomes.append(inner_loop(Inner(blocks[k], last, force, self._sweep, begin if k == pivot else None)))
            else:
                outcomes.append(self._exact(k, force))
            if k < pivot:
                moves.append(self._move(k, outcomes[k].z, total))
        rest = self._guess and self._guess[1].result()
        if not (rest and self._guess and self._guess[0] is outcomes[-1].z):
            rest = self._finish(pivot, outcomes[-1].z, total, moves)
        return rest._replace(outcomes=outcomes + rest.outcomes)

    def _force(self, k: int, total: np.ndarray) -> np.ndarray:
        """`total` is the residual so far plus multipliers / rho. It is relaxed in place between two stages."""
        if k == self._first and self._relaxation != 1:
            total *= self._relaxation
            total += (1 - self._relaxation) * self._scaled
        block = self._form.blocks[k]
        return block.force(self._last.images[k] - total[block.rows], self._sweep.rho)

    def _exact(self, k: int, force: np.ndarray) -> Outcome:
        block, last, rho = self._form.blocks[k], self._last.outcomes[k], self._sweep.rho
        z, _ = block.step(last.z, force, block.ridge(rho), rho)
        return Outcome(Sample(z, z), Sample(z, z), z, 0.0, last.memory)

    def _move(self, k: int, z: np.ndarray, total: np.ndarray) -> np.ndarray:
        """A_k (z - y_k), which is added to `total`."""
        block = self._form.blocks[k]
        move = block.A.forward(z)
        move -= self._last.images[k]
        total[block.rows] += move
        return move

    @np.errstate(all="ignore")
    def _finish(self, pivot: int, z: np.ndarray, total: np.ndarray, earlier: list[np.ndarray]) -> Swept:
        moves, outcomes = [*earlier, self._move(pivot, z, total)], []
        for k in range(pivot + 1, len(self._form.blocks)):
            outcomes.append(self._exact(k, self._force(k, total)))
            moves.append(self._move(k, outcomes[-1].z, total))
        rho, residual = self._sweep.rho, total - self._scaled
        estimate = rho * total
        multipliers = estimate if self._alpha == 1 else self._last.multipliers + self._alpha * rho * residual
        distance = math.sqrt(sum(float(np.dot(move, move)) for move in moves[self._first :]))
        return Swept(
            outcomes, self._substitute_back(moves), multipliers, estimate, distance, float(np.linalg.norm(residual))
        )

    def _substitute_back(self, moves: Sequence[np.ndarray]) -> list[np.ndarray]:
        """M'(new y - y) = alpha H (z - y), from the last block up, with each row multiplied by A_i H_i^-1."""
        form, images = self._form, list(self._last.images)
        last, later = len(moves) - len(form.stages[-1]), np.zeros(form.b.size if len(form.stages) > 2 else 0)
        for k, block in reversed(list(enumerate(form.blocks))):
            move = moves[k] if k < self._first or self._alpha == 1 else self._alpha * moves[k]
            if self._first <= k < last:
                move = move - block.project(later[block.rows])
            if k >= self._first and later.size:
                later[block.rows] += move
            images[k] = images[k] + move
        return images
