"""The model that the method iterates on, in the slot "model", and the way back from it, in the slot "undo"."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.kernels import objective, optimality
from daskdecomp.kernels.cones.slacks import with_slacks
from daskdecomp.kernels.products import Products
from daskdecomp.methods.coupling import model_of
from daskdecomp.methods.measure import point_of, root_products, sum_products
from daskdecomp.methods.rewriting import groups_as_cones, split_l1
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.partition import Partition, Point
from daskdecomp.structure.analyses import take_prepared
from daskdecomp.structure.presolve import FULL, Undo, postsolve, presolve

Rewrite = Callable[[Partition], Partition]


class Recipe(NamedTuple):
    rewrite: Rewrite
    presolve: int

    def apply(self, data: Partition, n_coupling: int | None = None) -> tuple[Partition, Undo | None]:
        model = groups_as_cones(self.rewrite(data))
        model, undo = presolve(model, n_coupling, self.presolve) or (model, None)
        return with_slacks(model), undo


def presolve_bytes(catalog: Catalog) -> float:
    """Presolve's own copy of the local rows, at its largest. Its vectors fit in a task's usual room."""
    summaries = (entry.summary for entry in catalog.entries)
    return 30.0 * max((min(found.entries, found.p * found.largest_piece) for found in summaries), default=0)


def fill_model(part: Part, totals: Totals, recipe: Recipe) -> None:
    part.drop("model", "undo", "planned")
    as_priced = recipe == Recipe(split_l1, FULL) and not {"L1", "GroupL2"} & set(part.entry.summary.traits)
    if as_priced and (prepared := take_prepared(part.data)):
        (model, undo), part["planned"] = prepared.reduced or (part.data, None), prepared.system
        model = with_slacks(model)
    else:
        model, undo = recipe.apply(part.data)
    if model is not part.data:
        part["model"] = model
    if undo is not None:
        part["undo"] = undo
        totals.add("presolved", 1)


def lift(engine: Engine, model: Partition, undo: Undo | None, slot: str, root: Point, ray: bool) -> Point:
    """Postsolve the point in a slot into the slot "lifted". `model` and `undo` are the root's."""
    root = optimality.project(model, point_of(model, root))
    totals = engine.round("postsolve", _lift, slot, root, ray)
    return _postsolved(model, undo, root, root_products(model, root, totals), ray)


def _lift(part: Part, totals: Totals, slot: str, root: Point, ray: bool) -> None:
    model = model_of(part)
    point = optimality.project(model, point_of(model, part[slot]))
    found = sum_products(model, point, root, totals)
    part["lifted"] = _postsolved(model, undo_of(part), point, found, ray)


def undo_of(slots: Any) -> Undo | None:
    return slots["undo"] if "undo" in slots else None


def _postsolved(model: Partition, undo: Undo | None, point: Point, found: Products, ray: bool) -> Point:
    if undo is None:
        return point
    with np.errstate(all="ignore"):
        gradient = 0.0 if ray else objective.evaluate(model, point.x).gradient
    return postsolve(undo, Point(point.x, found.activity[0]), Point(gradient - found.pull[0], point.y), ray)
