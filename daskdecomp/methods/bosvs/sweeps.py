"""Algorithm 2.1 at one site: a forward sweep over the blocks, back substitution, and the multipliers' step.

The exchange is the last block of the forward sweep, and its step needs sums from every site. So a site stops
there, and does the rest when it next hears from the client.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from daskdecomp.engine.totals import Totals
from daskdecomp.methods.bosvs.loops import SIGMA, Inner, Outcome, Sweep
from daskdecomp.methods.bosvs.smooth import Sample
from daskdecomp.methods.bosvs.splitting import Form

ALPHA = 0.999
_RELAXATION = 1.6

InnerLoop = Callable[[Inner], Outcome]


class Swept(NamedTuple):
    """Where a sweep ends. The lists have an entry for each block, and `images` a last one for the exchange."""

    outcomes: list[Outcome]
    images: list[np.ndarray]
    """Each A_i y_i. Nothing else of y is needed, and these are unique even with dependent columns."""
    multipliers: np.ndarray
    estimate: np.ndarray
    """The multipliers for which the last block is optimal."""


class Halfway(NamedTuple):
    """A sweep that waits for the exchange. The images and multipliers are still those of the sweep before."""

    outcomes: list[Outcome]
    images: list[np.ndarray]
    multipliers: np.ndarray
    moves: list[np.ndarray]
    """Each A_i (z_i - y_i)."""
    total: np.ndarray
    """The residual so far, plus multipliers / rho."""
    sweep: Sweep


def error(totals: Totals, sweep: Sweep) -> float:
    """e of step 2. The default's parts all have the units of the objective's square root."""
    distance, infeasibility, change = totals["distance"], totals["infeasibility"], totals["change"]
    if not sweep.textbook:
        return math.sqrt(sweep.rho * (distance + infeasibility) + 0.1 * change)
    penalty = math.sqrt(sweep.rho) * (1e-6 * math.sqrt(distance) + math.sqrt(infeasibility))
    return penalty + 1e-6 * math.sqrt(SIGMA / (1 - ALPHA) * change)


def forward(form: Form, last: Swept, sweep: Sweep, inner_loop: InnerLoop, totals: Totals) -> Halfway:
    """Step 1 for the site's own blocks. A block without an f is solved exactly."""
    rho, border, scaled = sweep.rho, form.border, last.multipliers / sweep.rho
    total, outcomes = scaled - form.b, []
    moves: list[np.ndarray] = []
    for rows, image in zip([*(block.rows for block in form.blocks), border.rows], last.images, strict=True):
        total[rows] += image
    for number, stage in enumerate(form.stages):
        if number == 1 and not sweep.damped:
            total *= _RELAXATION
            total += (1 - _RELAXATION) * scaled
        for block in stage:
            image, outcome = last.images[len(moves)], last.outcomes[len(moves)]
            force = block.force(image - total[block.rows], rho)
            if block.smooth:
                before = block.smooth.evaluations
                outcomes.append(inner_loop(Inner(block, outcome, force, sweep)))
                totals.max("gradients", block.smooth.evaluations - before)
            else:
                z, _ = block.step(outcome.z, force, block.ridge(rho), rho)
                outcomes.append(Outcome(Sample(z, z), Sample(z, z), z, 0.0, outcome.memory))
            moves.append(block.A.forward(outcomes[-1].z))
            moves[-1] -= image
            total[block.rows] += moves[-1]
    residual = total - scaled
    border.offer(totals, residual[border.rows], last.images[-1], scaled[border.rows])
    residual[border.rows] = 0
    totals.add("infeasibility", float(np.dot(residual, residual)))
    totals.add("distance", sum(float(np.dot(move, move)) for move in moves[len(form.stages[0]) :]))
    totals.add("change", sum(outcome.change for outcome in outcomes))
    return Halfway(outcomes, last.images, last.multipliers, moves, total, sweep)


def finish(form: Form, half: Halfway, reply: np.ndarray) -> Swept:
    """The site's share of the exchange's step, and step 3."""
    rho, rows, alpha = half.sweep.rho, form.border.rows, ALPHA if half.sweep.damped else 1.0
    move, estimate = form.border.move(half.total[rows], reply), rho * half.total
    estimate[rows] += rho * move
    multipliers = estimate if alpha == 1 else half.multipliers + alpha * (estimate - half.multipliers)
    return Swept(half.outcomes, _substitute_back(form, half.images, [*half.moves, move], alpha), multipliers, estimate)


def _substitute_back(
    form: Form, old: Sequence[np.ndarray], moves: Sequence[np.ndarray], alpha: float
) -> list[np.ndarray]:
    """M'(new y - y) = alpha H (z - y), from the last block up, with each row multiplied by A_i H_i^-1."""
    first, last, images = len(form.stages[0]), len(form.blocks) - len(form.stages[-1]), list(old)
    later, rows = np.zeros(form.b.size if len(form.stages) > 2 else 0), [block.rows for block in form.blocks]
    for k, own in reversed(list(enumerate([*rows, form.border.rows]))):
        move = moves[k] if k < first or alpha == 1 else alpha * moves[k]
        if first <= k < last:
            move = move - form.blocks[k].project(later[own])
        if k >= first and later.size:
            later[own] += move
        images[k] = images[k] + move
    return images
