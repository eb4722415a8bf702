"""What the rounds of the path-following Newton methods do on a partition."""

from typing import NamedTuple

import numpy as np

from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.kernels import objective
from daskdecomp.kernels.products import squares
from daskdecomp.kernels.subproblems.form import Inner, Subproblem, distances, logarithms
from daskdecomp.kernels.subproblems.newton import Newton
from daskdecomp.kernels.systems import plan_system
from daskdecomp.methods.coupling import Form
from daskdecomp.methods.dual import blocks
from daskdecomp.methods.measure import point_of
from daskdecomp.model.partition import Partition

# A predicted point keeps at least this share of each distance to a bound, and of each multiplier.
_KEPT = 0.01


class Query(NamedTuple):
    prices: np.ndarray
    barrier: float
    distance: float
    """How near to its solution the partition must come, in the local norm."""
    length: float
    """How far along "direction" the prices have gone."""


def _model(part: Part) -> Partition:
    return part["solver"].model or part.data


def plan_border(part: Part, totals: Totals, bordered: bool) -> None:
    model = _model(part)
    part["bordered"] = system = plan_system(model, model.Q, 0) if bordered else part["solver"].system
    totals.max("work", system.work_bytes)


def _predicted(solver: Newton, point: Inner, step: Inner, length: float) -> Inner:
    room = (1 - _KEPT) * distances(point.x, solver.lower, solver.upper)
    v = solver.interior(point.x + np.clip(length * step.x, -room[0], room[1]))
    return Inner(v, point.y + length * step.y, np.maximum(point.z + length * step.z, _KEPT * point.z))


def centre_blocks(part: Part, totals: Totals, query: Query, form: Form) -> None:
    """Solve for the prices into "trial". Add the dual function, its Hessian and the right-hand sides there."""
    data, model, solver, t = part.data, _model(part), part["solver"], query.barrier
    start = _predicted(solver, part["inner"], part["direction"], query.length) if query.length else part["inner"]
    problem = Subproblem(blocks.pull_of(data, query.prices), np.zeros(data.n), np.zeros(data.n), t, 0.0)
    point, steps = solver.centre(data, problem, start, query.distance)
    part["trial"], part["linearised"] = point, (at := solver.linearise(model, problem, point))
    totals.add("inner steps", steps)

    x, d, target = point.x[: model.n], at.d[: model.n], form.target(totals)
    barrier = logarithms(point.x, solver.lower, solver.upper) + solver.softening @ (point.x - solver.anchor) ** 2 / 2
    softness = at.row_diagonal - at.d[model.n :]
    rows = point.y @ (at.infeasibility + softness * point.y / 2)
    totals.add("value", objective.evaluate(model, x).value + t * barrier + rows)
    blocks.add_activity(model, x, totals.array("answer", form.size))
    if at.hessian is not None:
        part["bordered"] = plan_system(model, at.hessian, 0, form.kind != "cg")
    if form.kind == "cg":
        target.magnitude[model.coupling_rows] += squares(model.A, d, True)
    part["factor"] = part["bordered"].factorise(model, d, at.row_diagonal, None if form.kind == "cg" else target)
    _forward(part, solver.descent(at, t), at.infeasibility, totals.array("correction", form.size))
    _forward(part, solver.tangent(at, point), np.zeros(model.p), totals.array("tangent", form.size))


def _solve(part: Part, r: np.ndarray, ry: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    at = part["linearised"]
    return part["solver"].direction(_model(part), part["bordered"], part["factor"], at, r, ry)


def _forward(part: Part, r: np.ndarray, ry: np.ndarray, total: np.ndarray) -> None:
    blocks.add_activity(_model(part), _solve(part, r, ry)[0][: _model(part).n], total)


def _pulled(part: Part, change: np.ndarray) -> np.ndarray:
    return np.pad(blocks.pull_of(_model(part), change), (0, _model(part).p))


def multiply_hessian(part: Part, totals: Totals, vector: np.ndarray) -> None:
    _forward(part, _pulled(part, vector), np.zeros(_model(part).p), totals.array("product", vector.size))


def follow_prices(part: Part, totals: Totals, change: np.ndarray, offered: np.ndarray, rules: tuple) -> None:
    """Accept the trial, find how it follows a change of the prices and the barrier, and offer the point predicted."""
    solver, point, at, (t, aim, unit) = part["solver"], part["trial"], part["linearised"], rules
    r = solver.descent(at, t) + (aim - t) * solver.tangent(at, point) + _pulled(part, change)
    part["direction"] = step = solver.complete(point, at, aim, *_solve(part, r, at.infeasibility))
    part.alias("inner", "trial")
    part.drop("trial", "linearised", "factor")
    totals.max("crossing", np.where(point.z > 0, -step.z / point.z, 0).max(initial=0.0))
    blocks.offer(part, totals, point_of(part.data, _predicted(solver, point, step, 1.0)), offered, unit)
