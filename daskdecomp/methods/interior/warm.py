"""A starting point near an earlier answer.

That answer lies on its bounds, where Newton's steps are blocked at once. So it is moved inside, to the barrier that
matches what is wrong with it on the present data, and then mixed with the cold start (Skajaa, Andersen and Ye, 2013).
The more is wrong, the more the cold start counts, and beyond some point it is taken alone.
"""

from typing import Any, NamedTuple

import numpy as np

from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.kernels import barrier, objective
from daskdecomp.kernels.barrier import Iterate
from daskdecomp.kernels.products import Products
from daskdecomp.methods.interior.conic import ConeSide
from daskdecomp.methods.interior.newton import Newton
from daskdecomp.methods.interior.passes import Frame, Local
from daskdecomp.methods.interior.reduction import undo_of
from daskdecomp.methods.interior.side import Side
from daskdecomp.methods.interior.start import Sizes
from daskdecomp.methods.measure import root_products, sum_products
from daskdecomp.methods.rewriting import groups_as_cones, split_l1
from daskdecomp.model.partition import Partition, Point
from daskdecomp.model.terms import L1, GroupL2
from daskdecomp.structure.presolve.forward import carry

# The first barrier is the earlier answer's error for each bound, with that of the reduced costs counted so many times.
# Less saves iterations, until steps are blocked. The second weight is for a row that has a dual but no longer binds.
_DUAL_WEIGHT, _SLACK_WEIGHT = 20.0, 5.0
# The next three are for an error that is all in the rows. They grow to this multiple if it is all in the reduced costs,
# since the optimum moves with the rows' bounds, but jumps with the costs.
_LOOSEST = 50.0
# Every distance and multiplier gains this many barriers over its typical partner, so that it can take up a residual.
_ROOM = 0.05
# No product s z exceeds the barrier by more than this factor, or a few of them would set the aim for all.
_SPREAD = 2.0
# The cold start's share of the mixture is such that it adds this many barriers to a product.
_COLD_BARRIERS = 0.1
# From this share of what the whole cold start would add, the barrier is so large that the cold start alone is as good.
_LARGEST_BARRIER = 0.025
# Below this share of the cold start's sizes, those of the earlier answer are rounding.
_LEAST = 1e-6
# Up to this looseness, the error is nearly all in the rows. After a change of costs, bold steps do not pay.
_BOLD_LOOSENESS = 2.0


class Centre(NamedTuple):
    barrier: float
    sizes: Sizes
    """The mean scaled distance to a bound, and the mean multiplier."""
    looseness: float
    cold_share: float


class Near(NamedTuple):
    barrier: float
    bold: bool


def move_near(newton: Newton, earlier: Point, cold: Sizes) -> Near | None:
    """Replace the cold start in the slot "iterate". None means that the cold start is as good.

    `earlier` is the root's point in the user's model. The partitions have theirs in the slot "warm".
    """
    data, split = newton.engine.catalog.root, bool({"L1", "GroupL2"} & newton.engine.catalog.traits)
    model, root = _split(data, earlier)
    totals = newton.round(_carry_warm, root, split).totals
    root = _with_split_duals(data, model, root, root_products(model, root, totals)) if split else root
    root = _reduced(newton.root, newton.slots, root)
    side = newton.round(_weigh_warm, root)
    _weigh(side, root, root_products(newton.root, root, side.totals))
    centre, count, near = _choose(side.totals, cold), side.totals["bounds"][0], None
    if centre is not None:
        side = newton.round(_centre_warm, centre)
        _centre(side, centre)
        mean = float(side.totals["complementarity"] / count) if count else float(centre.barrier)
        near = Near(mean, bool(centre.looseness < _BOLD_LOOSENESS))
    newton.engine.alias("earlier", None)
    del newton.slots["earlier"]
    return near


def _choose(totals: Totals, cold: Sizes) -> Centre | None:
    count, distances, multipliers, cold_products = totals["bounds"]
    primal, primal_gap, dual, dual_gap, slack_gap = totals["errors"]
    if not np.isfinite(totals["errors"]).all():
        return None
    if count == 0:
        return Centre(cold.x * cold.y, cold, 1.0, 0.0)
    sizes = Sizes(max(distances / count, _LEAST * cold.x), max(multipliers / count, _LEAST * cold.y))
    # A residual counts even where its partner is 0: a row that has begun to bind has no dual yet.
    in_rows = primal_gap + primal * sizes.y
    in_costs = _DUAL_WEIGHT * dual_gap + _SLACK_WEIGHT * slack_gap + dual * sizes.x
    target = max((in_rows + in_costs) / count, _LEAST**2 * sizes.x * sizes.y)
    looseness = 1 + (_LOOSEST - 1) * in_costs / (count * target)
    share = target / (cold_products / count + sizes.x * cold.y + sizes.y * cold.x)
    return Centre(target, sizes, looseness, looseness * _COLD_BARRIERS * share) if share < _LARGEST_BARRIER else None


def _split(data: Partition, point: Point) -> tuple[Partition, Point]:
    """The partition without L1 and GroupL2 terms, and the point there, with 0 for the duals of the new rows."""
    model, x = groups_as_cones(split_l1(data)), point.x
    for term, columns in _nonsmooth(data):
        if isinstance(term, L1):
            x = np.r_[x, np.maximum(x[columns] - term.center, 0), np.maximum(term.center - x[columns], 0)]
        else:
            x = np.r_[x, term.norms(x[columns])]
    return model, Point(x, np.r_[point.y, np.zeros(model.p - data.p)])


def _nonsmooth(data: Partition) -> list[tuple[Any, np.ndarray]]:
    """In the order in which they are rewritten."""
    return [(term, columns) for kind in (L1, GroupL2) for term, columns, _ in data.terms if isinstance(term, kind)]


def _with_split_duals(data: Partition, model: Partition, point: Point, found: Products) -> Point:
    """Each new row takes as much of its variable's reduced cost as the term's weight allows."""
    y = point.y[: data.p]
    for term, columns in _nonsmooth(data):
        reduced = (objective.evaluate(model, point.x).gradient - found.pull[0])[columns]
        if isinstance(term, L1):
            y = np.r_[y, np.clip(reduced, -term.weight, term.weight)]
        else:
            reduced *= np.repeat(term.weight / np.maximum(term.norms(reduced), term.weight), term.size)
            y = np.r_[y, np.insert(reduced, np.cumsum(term.size) - term.size, term.weight)]
    return Point(point.x, y)


def _reduced(model: Partition, slots: Any, point: Point) -> Point:
    """The slacks of cones, and their spare rows, begin at 0."""
    if (undo := undo_of(slots)) is not None:
        point = carry(undo, point)
    x, y = np.pad(point.x, (0, model.n - point.x.size)), np.pad(point.y, (0, model.p - point.y.size))
    return Point(np.clip(x, model.lower, model.upper), y)


def _carry_warm(part: Part, totals: Totals, frame: Frame, root: Point, split: bool) -> None:
    point = part["warm"]
    if split:
        model, point = _split(part.data, point)
        point = _with_split_duals(part.data, model, point, sum_products(model, point, root, totals))
    part["earlier"] = _reduced(Local(part, totals, frame).data, part, point)


def _weigh_warm(part: Part, totals: Totals, frame: Frame, root: Point) -> None:
    side, point = Local(part, totals, frame), part["earlier"]
    _weigh(side, point, sum_products(side.data, point, root, totals))


def _weigh(side: Side, point: Point, found: Products) -> None:
    """Complete the point in the slot "earlier", with scaled s and z, and add its sizes and errors."""
    if side.cones:
        _weigh_cones(side, side.cones, point, found)
    data, layout, origin = side.data, side.layout, side.slots["origin"].v
    scale, (owner, sign) = np.abs(layout.scale).astype(float), barrier.owners(layout)
    v = np.r_[point.x, np.clip(found.activity[0], data.row_lower, data.row_upper)]
    reduced = np.r_[objective.evaluate(data, point.x).gradient - found.pull[0], point.y] * scale
    s, size = sign * (v[owner] - layout.bound) / scale[owner], np.abs(v - origin if origin.size else v) / scale
    nearest = np.full(v.size, np.inf)
    np.minimum.at(nearest, owner, s)
    # A far bound, which often stands for none, takes no multiplier and says nothing of how far its variable will move.
    reach = np.minimum(s, np.maximum(size, nearest)[owner])
    z = np.maximum(sign * reduced[owner], 0) * (s <= reach)

    primal = np.abs(v[data.n :] - found.activity[0]) / scale[data.n :]
    dual = np.where(layout.scale > 0, np.abs(reduced - np.bincount(owner, sign * z, v.size)), 0.0)
    # The nearest bound gets a multiplier as large as the variable's residual, so that it can give way by that much.
    side.slots["earlier"] = Iterate(v, point.y, s, z + dual[owner] * (s <= nearest[owner]))
    dual_gap, slack_gap = np.bincount(owner >= data.n, reach * z, 2)
    errors = primal.sum(), primal @ np.abs(reduced[data.n :]), dual.sum(), dual_gap + dual @ size, slack_gap
    side.totals.add("errors", np.array(errors))
    side.totals.add("bounds", np.array([s.size, reach.sum(), z.sum(), side.iterate.s @ side.iterate.z]))


def _weigh_cones(side: Side, cones: ConeSide, point: Point, found: Products) -> None:
    """Give the slacks the values nearest to their rows', and put their share into the products."""
    rows, units, e = cones.slacks.rows, cones.units, cones.slacks.centre
    s, z = cones.repaired(found.activity[0, rows] - side.data.row_lower[rows]), cones.repaired(point.y[rows], dual=True)
    found.activity[0, rows] -= s
    found.pull[0, cones.columns] += z
    side.slots["unshifted"] = s / units, z * units
    side.totals.add("errors", np.array([0, 0, 0, 0, abs(s @ z)]))
    side.totals.add("bounds", np.array([cones.slacks.degree, (s / units) @ e, (z * units) @ e, 0]))


def _centre_cones(cones: ConeSide, centre: Centre, target: float) -> tuple[np.ndarray, np.ndarray]:
    """Each of s and z moves inside by the barrier over the size of the other."""
    (s, z), e, sizes = cones.slots["unshifted"], cones.slacks.centre, centre.sizes
    cones.slots["unshifted"], room, degree = None, _ROOM * centre.looseness * target, cones.sums(e * e)
    least = np.sqrt(target * sizes.x / sizes.y)
    inward = target / (cones.sums(z * e) / degree + target / least) + room / sizes.y
    dual_inward = target / (cones.sums(s * e) / degree + least) + room / sizes.x
    return (s + e * cones.spread(inward)) * cones.units, (z + e * cones.spread(dual_inward)) / cones.units


def _centre_warm(part: Part, totals: Totals, frame: Frame, centre: Centre) -> None:
    _centre(Local(part, totals, frame), centre)


def _centre(side: Side, centre: Centre) -> None:
    (v, y, s, z), layout, sizes = side.slots["earlier"], side.layout, centre.sizes
    target = layout.emphasis * centre.barrier
    scale, ratio = layout.scale[barrier.owners(layout)[0]].astype(float), sizes.x / sizes.y
    # The pair with the same s - ratio z whose product is the barrier. Neither is made smaller than it was.
    apart = s - ratio * z
    larger = (np.abs(apart) + np.hypot(apart, 2 * np.sqrt(ratio * target))) / 2
    centred = np.where(apart > 0, larger, ratio * target / larger)
    s, z = np.maximum(s, centred), np.maximum(z, target / centred)
    loose = centre.looseness * target
    s, z = s + _ROOM * loose / sizes.y, z + _ROOM * loose / sizes.x
    excess = np.maximum(s * z / (_SPREAD * loose), 1.0)
    s, z = np.where(apart > 0, s, s / excess), np.where(apart > 0, z / excess, z)
    s, z = s * scale, z / scale
    if side.data.terms:
        v, true = _inside(side, v, s)
        s, z = true, z * s / true
    near = Iterate(v, y, s, z)
    if side.cones:
        near = side.cones.with_pair(near, *_centre_cones(side.cones, centre, target))
    pairs = zip(near, side.iterate, strict=True)
    side.slots["iterate"] = Iterate(*(warm + centre.cold_share * (cold - warm) for warm, cold in pairs))
    side.totals.add("complementarity", float(side.iterate.s @ side.iterate.z))


def _inside(side: Side, v: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Variables of nonlinear terms must be truly inside their bounds. Returns v, and s with their true distances."""
    data, bound, (owner, sign) = side.data, side.layout.bound, barrier.owners(side.layout)
    own = np.flatnonzero(np.isin(owner, np.concatenate([placed.columns for placed in data.terms])))
    columns, v, s = owner[own], v.copy(), s.copy()
    wanted = np.minimum(np.maximum(s[own], 1e-12 * np.abs(bound[own])), (data.upper - data.lower)[columns] / 4)
    for pick, chosen in ((np.maximum, sign[own] > 0), (np.minimum, sign[own] < 0)):
        pick.at(v, columns[chosen], (bound[own] + sign[own] * wanted)[chosen])
    s[own] = sign[own] * (v[columns] - bound[own])
    return v, s
