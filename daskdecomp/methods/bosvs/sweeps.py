"""Algorithm 2.1: a forward sweep over the blocks, back substitution, and the multipliers' step."""

import math
from collections.abc import Callable, Sequence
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


def sweep_once(form: Splitting, last: Swept, sweep: Sweep, inner_loop: Callable[[Inner], Outcome]) -> Swept:
    """Steps 1 and 3. A block without an f is solved exactly."""
    # With two stages no damping is needed, and over-relaxation is sound.
    alpha, relaxation = (ALPHA, 1.0) if sweep.textbook or len(form.stages) > 2 else (1.0, _RELAXATION)
    rho, first, scaled = sweep.rho, len(form.stages[0]), last.multipliers / sweep.rho
    total, outcomes, moves = scaled - form.b, [], []  # `total` is the residual so far plus multipliers / rho
    for block, image in zip(form.blocks, last.images, strict=True):
        total[block.rows] += image
    for k, (block, image, outcome) in enumerate(zip(form.blocks, last.images, last.outcomes, strict=True)):
        if k == first and relaxation != 1:
            total *= relaxation
            total += (1 - relaxation) * scaled
        force = block.force(image - total[block.rows], rho)
        if block.smooth:
            outcomes.append(inner_loop(Inner(block, outcome, force, sweep)))
        else:
            z, _ = block.step(outcome.z, force, block.ridge(rho), rho)
            outcomes.append(Outcome(Sample(z, z), Sample(z, z), z, 0.0, outcome.memory))
        moves.append(block.A.forward(outcomes[-1].z))
        moves[-1] -= image
        total[block.rows] += moves[-1]
    residual, estimate = total - scaled, rho * total
    multipliers = estimate if alpha == 1 else last.multipliers + alpha * rho * residual
    distance = math.sqrt(sum(float(np.dot(move, move)) for move in moves[first:]))
    images = _substitute_back(form, last.images, moves, alpha)
    return Swept(outcomes, images, multipliers, estimate, distance, float(np.linalg.norm(residual)))


def _substitute_back(
    form: Splitting, old: Sequence[np.ndarray], moves: Sequence[np.ndarray], alpha: float
) -> list[np.ndarray]:
    """M'(new y - y) = alpha H (z - y), from the last block up, with each row multiplied by A_i H_i^-1.

    `moves` are the A_i (z_i - y_i).
    """
    first, last, images = len(form.stages[0]), len(moves) - len(form.stages[-1]), list(old)
    later = np.zeros(form.b.size if len(form.stages) > 2 else 0)
    for k, block in reversed(list(enumerate(form.blocks))):
        move = moves[k] if k < first or alpha == 1 else alpha * moves[k]
        if first <= k < last:
            move = move - block.project(later[block.rows])
        if k >= first and later.size:
            later[block.rows] += move
        images[k] = images[k] + move
    return images
