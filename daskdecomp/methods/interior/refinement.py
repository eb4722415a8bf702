"""Iterative refinement, accelerated as in the generalised conjugate residual method.

Each cycle solves for what the step still leaves of the unregularised equations. The step then takes the
combination of all these corrections that leaves the least, which also removes the few slow components that
regularisation and rounding cause, and that plain refinement cannot.
"""

from typing import NamedTuple

import numpy as np

from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.kernels.barrier import Aim, Direction
from daskdecomp.kernels.products import multiply_transposed
from daskdecomp.methods.interior.newton import Newton, Trial
from daskdecomp.methods.interior.passes import LATEST, Frame, Local
from daskdecomp.methods.interior.side import Residual, Side
from daskdecomp.model.partition import Point

_CYCLES = 8


class Correction(NamedTuple):
    step: Direction
    image: Residual


def refine(newton: Newton, trial: Trial) -> Trial:
    """A better trial for the accepted step `trial`."""
    n, softness = newton.root.n, newton.frame.softness
    side = newton.round(_begin_refining, newton.border(newton.slots["step"]), trial.aim)
    gram, overlaps, weights, before = np.zeros((_CYCLES, _CYCLES)), np.zeros(_CYCLES), np.zeros(0), 1.0
    for k in range(_CYCLES):
        if k:
            side = newton.round(_forward_residual, weights)
        step = newton.solve(side, *_right_sides(side, weights), side.totals.get("right side", 0))
        side = newton.round(_add_correction, newton.border(step), weights, newton.objective_size)
        effect = side.totals.array("effect", newton.frame.size)
        _keep(side, k, Correction(step, side.image(step, effect[:n], effect[n:], softness)), newton.objective_size)
        *gram[k, : k + 1], overlaps[k], squared = side.totals["inner products"]
        gram[:k, k], lengths = gram[k, :k], np.sqrt(gram.diagonal()[: k + 1])
        if not (np.isfinite(gram).all() and np.isfinite(squared) and lengths[k] > 0):
            break
        cosines = gram[: k + 1, : k + 1] / np.outer(lengths, lengths)
        weights = np.linalg.lstsq(cosines, overlaps[: k + 1] / lengths, rcond=1e-12)[0] / lengths
        left = np.sqrt(max(1 - weights @ overlaps[: k + 1] / squared, 0.0))
        if left * trial.error < 0.5 * newton.accuracy or left < 1e-5 or (k >= 2 and left > 0.9 * before):
            break
        before = left
    step, newton.slots["trial aims"] = _corrected(side, weights), newton.slots["aims"]
    return newton.try_out(newton.round(_end_refining, newton.border(step), trial.aim, weights), step, trial.aim)


def _corrections(side: Side, count: int) -> list[Correction]:
    return [side.slots[f"correction {k}"] for k in range(count)]


def _right_sides(side: Side, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What is left after the corrections so far."""
    first = side.slots["residual"]
    r, ry = np.zeros(side.iterate.x.size), first.rows.copy()
    r[side.inexact] = first.x
    for weight, (_, image) in zip(weights, _corrections(side, weights.size), strict=True):
        r[side.inexact] -= weight * image.x
        ry -= weight * image.rows
    return r, ry


def _keep(side: Side, k: int, correction: Correction, objective_size: float) -> None:
    """Store a correction, and add its inner products in a norm that weighs errors as the stopping test does."""
    side.slots[f"correction {k}"] = correction
    first, it = side.slots["residual"], side.iterate
    over_x = side.slots["curvature"].column_weight + np.abs(it.x[side.inexact]) / objective_size
    squares = np.concatenate([over_x, side.linearisation.row_weight + np.abs(it.y) / objective_size]) ** 2
    vectors = [np.concatenate(vector) for vector in (*(c.image for c in _corrections(side, k + 1)), first)]
    new = squares * vectors[k]
    side.totals.add("inner products", np.array([*(new @ vector for vector in vectors), squares @ vectors[-1] ** 2]))


def _corrected(side: Side, weights: np.ndarray) -> Direction:
    step = side.slots["step"]
    for weight, (change, _) in zip(weights, _corrections(side, weights.size), strict=True):
        step = Direction(step.v + weight * change.v, step.y + weight * change.y)
    return step


def _with_pull(side: Local, root: Point, r: np.ndarray) -> np.ndarray:
    if side.inexact_in_x:
        multiply_transposed(side.data.A, root.y[side.data.coupling_rows], r[: side.data.n])
    return r[side.inexact]


def _begin_refining(part: Part, totals: Totals, frame: Frame, root: Point, aim: Aim) -> None:
    side = Local(part, totals, frame)
    part["residual"] = side.leftover(part["step"], _with_pull(side, root, side.right_side(part["aims"], aim)[0]), root)
    side.forward("right side", *_right_sides(side, np.zeros(0)))


def _forward_residual(part: Part, totals: Totals, frame: Frame, weights: np.ndarray) -> None:
    side = Local(part, totals, frame)
    side.forward("right side", *_right_sides(side, weights))


def _add_correction(part: Part, totals: Totals, frame: Frame, root: Point, weights: np.ndarray, size: float) -> None:
    side = Local(part, totals, frame)
    step = side.backward(root, *_right_sides(side, weights), LATEST)
    side.add_border("effect", step.v[: side.data.n], step.y)
    image = side.image(step, _with_pull(side, root, np.zeros(side.data.n)), side.shared_activity(root), frame.softness)
    _keep(side, weights.size, Correction(step, image), size)


def _end_refining(part: Part, totals: Totals, frame: Frame, root: Point, aim: Aim, weights: np.ndarray) -> None:
    side = Local(part, totals, frame)
    part.alias("trial aims", "aims")
    side.try_out(_corrected(side, weights), _with_pull(side, root, side.right_side(part["aims"], aim)[0]), root, aim)
    part.drop("residual", *(f"correction {k}" for k in range(_CYCLES)))
