"""Scaling, symbolic work, and Mehrotra's starting point in the scaled variables."""

from typing import NamedTuple

import numpy as np

from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.kernels import barrier, objective
from daskdecomp.kernels.barrier import Direction, Iterate, Layout, Linearisation, Origin
from daskdecomp.kernels.cones.slacks import Slacked
from daskdecomp.kernels.equilibration import Scales, largest_entries, rescale, unit_scales
from daskdecomp.kernels.products import Products
from daskdecomp.kernels.systems import BlockSystem, plan_system
from daskdecomp.methods.coupling import Form, model_of
from daskdecomp.methods.interior.conic import ConeSide
from daskdecomp.methods.interior.newton import Newton
from daskdecomp.methods.interior.passes import Frame, Local
from daskdecomp.methods.interior.reduction import Recipe, fill_model
from daskdecomp.methods.interior.side import NO_AIMS, Curvature, Side
from daskdecomp.methods.measure import root_products, sum_products
from daskdecomp.model.partition import Partition, Point
from daskdecomp.structure.analyses import Analyses, Renewal

_SCALING_ROUNDS, _SCALED_WITHIN = 10, 4.0
# Bounds further away than this many times the point's size do not count towards the first barrier.
_FAR = 100.0


class Sizes(NamedTuple):
    """Typical scaled sizes of the primal and of the dual variables."""

    x: float
    y: float


def equilibrate(engine: Engine, root: Partition, recipe: Recipe) -> tuple[Scales, bool]:
    """Fill the slots "model", "undo" and "scales". Returns the root's scales, and whether any partition shrank."""
    scales, presolved = unit_scales(root), False
    for sweep in range(_SCALING_ROUNDS):
        totals = engine.round("equilibrate", _equilibrate, scales, recipe if sweep == 0 else None)
        presolved = presolved or bool(totals.get("presolved", 0))
        own, _ = largest_entries(root, scales, None)
        found = (np.maximum(values, totals.get(name, 0)) for name, values in own._asdict().items())
        scales, worst = rescale(scales, Scales(*found))
        if max(worst, totals.get("worst", 1)) <= _SCALED_WITHIN:
            break
    return scales, presolved


def _equilibrate(part: Part, totals: Totals, root: Scales, recipe: Recipe | None) -> None:
    if recipe:
        fill_model(part, totals, recipe)
    data = model_of(part)
    scales = unit_scales(data) if recipe else part["scales"]
    own, border = largest_entries(data, scales, root)
    part["scales"], worst = rescale(scales, own)
    totals.max("worst", worst)
    for name, places in (("columns", data.shared_columns), ("rows", data.coupling_rows)):
        largest = totals.array(name, getattr(root, name).size, np.maximum)
        largest[places] = np.maximum(largest[places], getattr(border, name))


def lay_out(data: Partition, scales: Scales) -> tuple[Layout, int]:
    """Also returns the degree of the barrier, in which a bound counts 1."""
    if not isinstance(data, Slacked):
        layout = barrier.lay_out(data, scales)
        return layout, layout.bound.size
    layout = barrier.lay_out(data, ConeSide(data, None).evened(scales))
    return layout, layout.bound.size + data.slacks.degree


def analyse_all(newton: Newton, analyses: Analyses | None) -> Totals:
    """Fill the slots "layout" and "system". What is kept for later solves comes out of the memory that is spare."""
    engine, bordered = newton.engine, newton.system.form.kind != "cg"
    if analyses is None:
        return newton.round(analyse, bordered, None).totals
    room = engine.spare_bytes() - sum(entry.summary.weight for entry in engine.catalog.entries)
    renewal = analyses.renewal(room)
    totals = newton.round(analyse, bordered, renewal).totals
    engine.set_aside("analyses", analyses.keep(renewal))
    return totals


def analyse(part: Part, totals: Totals, frame: Frame, bordered: bool, renewal: Renewal | None) -> None:
    data = model_of(part)
    layout, degree = lay_out(data, part["scales"])
    part["layout"] = layout

    def plan() -> BlockSystem:
        if bordered and "planned" in part:
            return part["planned"]
        return plan_system(data, data.Q, frame.root_columns, bordered)

    part["system"] = system = renewal.system(data, frame.root_columns, bordered, plan) if renewal else plan()
    part.drop("scales", "planned")
    dense = isinstance(data.A, np.ndarray)
    entries = data.A.size / 8 if dense else data.A.nnz
    lengths = data.n if dense else np.bincount(data.A.indices, minlength=data.A.shape[0])
    totals.array("coupling entries", frame.size)[data.coupling_rows] += lengths
    totals.add("bounds", degree)
    totals.add("cones", isinstance(data, Slacked))
    totals.add("operations", system.operations)
    totals.add("pass", entries + data.E.nnz + 6 * layout.scale.size + system.work_bytes / 32)
    totals.max("work", system.work_bytes + 2 * max(data.weight - part.entry.summary.weight, 0))


def starting_point(newton: Newton, growth: float, left: float | None = None) -> Sizes:
    """Fill the slot "iterate" on every side.

    It begins with the least change to a guess that satisfies the rows, and the duals that leave the least
    reduced gradient. Distances to the bounds and their multipliers are then shifted to be positive and even;
    `growth` multiplies that shift. `left` is the gap for each bound at the present iterate, which is then the guess.
    """
    side, here = Side(newton.root, newton.slots, Totals()), left is not None
    point = _guess(side, side.point() if here else None)
    side = newton.round(_factorise_start, newton.system.form, point, here)
    sides = _least_squares(side, point, root_products(newton.root, point, side.totals))
    newton.factorise_root(side, sides[0])
    newton.accuracy = 1e-3
    steps = [newton.solve(side, r, ry, side.totals.get(k, 0)) for k, (r, ry) in zip(_PARTS, sides[1:], strict=True)]
    side = newton.round(_project, *map(newton.border, steps))
    _place(side, *steps)

    worst, largest = side.totals["violation"], side.totals["largest"]
    # Where 0 solves the rows, only the other bounds tell the size of x.
    count, logarithms = side.totals["distances"]
    shift = np.where(largest + worst > 1e-30, np.maximum(1.5 * worst, 0.01 * largest), 1.0)
    if count and largest[0] + worst[0] <= 1e-30:
        shift[0] = max(0.01 * np.exp(logarithms / count), 1e-30)
    if newton.frame.softness:  # a violation of the size of x is priced at this
        shift[1] = max(shift[0], largest[0]) / newton.frame.softness
    shift *= growth
    shift[0] = max(shift[0], (left or 0.0) / max(largest[1], shift[1]))
    largest = np.maximum(largest, shift)
    far = _FAR * (largest[0] + shift[0])
    side = newton.round(_sum_shifted, shift, far)
    _sum_side(side, shift, far)
    count, distances, multipliers, products = side.totals["sums"]
    sizes = largest
    if count:
        more = 0.5 * products / np.array([multipliers, distances])
        shift, sizes = shift + more, np.array([distances, multipliers]) / count + more
    newton.round(_shift, shift, far)
    _shift_side(side, shift, far)
    return Sizes(*sizes.tolist())


_PARTS = ("primal", "dual")


def _guess(side: Side, present: Point | None) -> Point:
    """The point nearest to 0, or to the present one, within the bounds; strictly so for nonlinear terms."""
    data, x = side.data, np.zeros(side.data.n)
    if present is not None:
        x[:] = present.x
    x = _interior(side, np.clip(x, data.lower, data.upper), 1.0 if present is None else 1e-3)
    side.slots["iterate"] = Iterate(x, np.zeros(data.p), NO_AIMS, NO_AIMS)
    return Point(x, np.zeros(data.p))


def _interior(side: Side, x: np.ndarray, margin: float) -> np.ndarray:
    for _, columns, _ in side.data.terms:
        lower, upper = side.data.lower[columns], side.data.upper[columns]
        room = np.minimum(margin * np.abs(side.layout.scale[columns]), (upper - lower) / 4)
        x[columns] = np.clip(x[columns], lower + room, upper - room)
    return x


def _least_squares(side: Side, point: Point, found: Products) -> tuple:
    """Set up the system with unit scaled weights. Returns its rows' diagonal and both right-hand sides."""
    data, scale = side.data, side.layout.scale.astype(float)
    slack = np.clip(found.activity[0], data.row_lower, data.row_upper)
    stiffness = 1 / scale**2
    stiffness[: side.layout.curvature.size] += side.layout.curvature
    if data.terms:  # hold these near their guess: far from it, their gradient says nothing
        diagonal, matrix = objective.curvature(data, point.x)
        stiffness[: data.n] += diagonal + (0 if matrix is None else matrix.diagonal())
    d = np.where(scale > 0, 1 / stiffness, 0.0)
    if cones := side.cones:
        cones.scale(cones.slacks.centre * cones.units, cones.slacks.centre / cones.units, d, NO_AIMS)
    gradient = np.r_[objective.evaluate(data, point.x).gradient, np.zeros(data.p)]
    side.slots["iterate"] = Iterate(np.r_[point.x, slack], point.y, NO_AIMS, NO_AIMS)
    origin = np.r_[point.x, found.activity[0]]
    side.slots["origin"] = Origin(origin) if origin.any() else Origin()
    side.slots["linearisation"] = Linearisation(d, -gradient, slack - found.activity[0], 1 / (1 + found.activity[1]))
    side.slots["curvature"] = Curvature(NO_AIMS, None, NO_AIMS)
    return d[data.n :] + 1e-10 * scale[data.n :] ** 2, *_right_sides(side)


def _right_sides(side: Side) -> list[tuple[np.ndarray, np.ndarray]]:
    lin = side.linearisation
    return [(np.zeros(lin.d.size), lin.infeasibility.copy()), (lin.affine.copy(), np.zeros(side.data.p))]


def _factorise_start(part: Part, totals: Totals, frame: Frame, form: Form, root: Point, here: bool) -> None:
    side = Local(part, totals, frame)
    point = _guess(side, side.point() if here else None)
    diagonal, *sides = _least_squares(side, point, sum_products(side.data, point, root, totals))
    side.factorise(form, diagonal)
    for name, rhs in zip(_PARTS, sides, strict=True):
        side.forward(name, *rhs)


def _project(part: Part, totals: Totals, frame: Frame, *roots: Point) -> None:
    side = Local(part, totals, frame)
    _place(
        side,
        *(
            side.backward(root, *rhs, {name: 1.0})
            for name, root, rhs in zip(_PARTS, roots, _right_sides(side), strict=True)
        ),
    )


def _place(side: Side, primal: Direction, dual: Direction) -> None:
    """The unshifted point. Its s and z are in scaled units until `_shift_side`."""
    layout, scale = side.layout, np.abs(side.layout.scale).astype(float)
    data, lin = side.data, side.linearisation
    v, bent = side.iterate.x + primal.v, np.zeros(scale.size)
    if data.Q is not None:
        bent[: data.n] = data.Q @ primal.v[: data.n]
    reduced = (bent - dual.v / np.maximum(lin.d, 1e-300)) * scale
    for _, columns, _ in side.data.terms:
        old = side.iterate.x[columns]
        v[columns] = np.clip(v[columns], old - scale[columns], old + scale[columns])
    if cones := side.cones:
        v[cones.columns] = side.iterate.x[cones.columns] + cones.moved(primal.v)
        point, force = v[cones.columns] / cones.units, dual.y[cones.slacks.rows] * cones.units
        force[cones.slacks.spare] = 0
        side.slots["unshifted"] = pair = cones.repaired(point), cones.repaired(force, dual=True)
        side.totals.max("violation", np.abs(np.subtract(pair, [point, force])).max(axis=1))
    owner, sign = barrier.owners(layout)
    s, z = sign * (v[owner] - layout.bound) / scale[owner], sign * reduced[owner]
    boxed = np.bincount(owner, minlength=v.size)[owner] == 2
    z[boxed] = np.maximum(z[boxed], 0)
    side.slots["iterate"] = Iterate(v, dual.y, s, z)
    moved, outside = v, s
    if (origin := side.slots["origin"].v).size:  # a move within its rounding tells nothing of the size of x
        noise = 1e-13 * np.abs(origin)
        moved, outside = np.maximum(np.abs(v - origin) - noise, 0), s + (noise / scale)[owner]
    side.totals.max("violation", -np.array([outside.min(initial=0), z.min(initial=0)]))
    sizes = np.abs(moved / scale).max(initial=0), np.abs((bent - lin.affine) * scale).max(initial=0)
    side.totals.max("largest", np.array(sizes))
    apart = s[s > outside - s] if sizes[0] <= 1e-30 else NO_AIMS
    side.totals.add("distances", np.array([apart.size, np.log(apart).sum()]))


def _sum_side(side: Side, shift: np.ndarray, far: float) -> None:
    near = side.iterate.s < far
    s, z = side.iterate.s[near] + shift[0], side.iterate.z[near] + shift[1]
    side.totals.add("sums", np.array([s.size, s.sum(), z.sum(), s @ z]))
    if cones := side.cones:
        s, z, e = *_shifted_cones(cones, shift, far), cones.slacks.centre
        side.totals.add("sums", np.array([e @ e, np.minimum(cones.sums(s * e), far).sum(), z @ e, s @ z]))


def _shifted_cones(cones: ConeSide, shift: np.ndarray, far: float) -> tuple[np.ndarray, np.ndarray]:
    """Scaled slacks and multipliers. A slack that is far from the apex gets a smaller multiplier."""
    (s, z), e = cones.slots["unshifted"], cones.slacks.centre
    s = s + e * cones.spread(np.maximum(shift[0], 1e-8 * cones.sums(s * e)))
    return s, (z + shift[1] * e) * cones.spread(np.minimum(1, far / cones.sums(s * e)))


def _sum_shifted(part: Part, totals: Totals, frame: Frame, shift: np.ndarray, far: float) -> None:
    _sum_side(Local(part, totals, frame), shift, far)


def _before_steep(side: Side, v: np.ndarray, margin: float, force: float) -> np.ndarray:
    """Move nonlinear variables `margin` inside their bounds, but stop where their scaled gradient rises by `force`.

    Newton's method climbs down a steep term by only a constant factor a step.
    """
    data, n = side.data, side.data.n
    near, far = _interior(side, v.copy(), 1e-3), _interior(side, v.copy(), margin)
    before, scale = np.abs(objective.evaluate(data, near[:n]).gradient), np.abs(side.layout.scale[:n])
    for _ in range(100):
        rise = np.abs(objective.evaluate(data, np.clip(far[:n], data.lower, data.upper)).gradient) - 2 * before
        if not (steep := np.flatnonzero(~(rise * scale <= force) & (far[:n] != near[:n]))).size:
            break
        far[steep] = near[steep] + 0.7 * (far[steep] - near[steep])
    return far


def _shift_side(side: Side, shift: np.ndarray, far: float) -> None:
    it, layout, data = side.iterate, side.layout, side.data
    owner, sign = barrier.owners(layout)
    scale = layout.scale[owner].astype(float)
    v, s, z = it.x, it.s + shift[0], it.z + shift[1]
    z *= layout.emphasis * np.minimum(1, far / s)
    if data.terms:  # their variables must be truly inside their bounds, with the same products s z
        v, nonlinear = _before_steep(side, v, max(shift[0], 1.0), shift[1]), np.zeros(v.size, bool)
        nonlinear[np.concatenate([placed.columns for placed in data.terms])] = True
        true = np.where(nonlinear[owner], sign * (v[owner] - layout.bound) / scale, s)
        s, z = true, z * s / true
    it = Iterate(v, it.y, s * scale, z / scale)
    if cones := side.cones:
        s, z = _shifted_cones(cones, shift, far)
        it = cones.with_pair(it, s * cones.units, layout.emphasis * cones.centred(s, z) / cones.units)
        side.slots["unshifted"] = None
    side.slots["iterate"] = it


def _shift(part: Part, totals: Totals, frame: Frame, shift: np.ndarray, far: float) -> None:
    _shift_side(Local(part, totals, frame), shift, far)
