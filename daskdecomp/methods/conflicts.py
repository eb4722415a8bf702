"""The rows and bounds that make a problem infeasible, in the user's names."""

from typing import NamedTuple

import numpy as np

from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.kernels.products import Products
from daskdecomp.methods.measure import root_products, sum_products
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.cones import KINDS, Cones, without_cone_rows
from daskdecomp.model.partition import Partition, Point, as_array

_LISTED = 50
# A column whose sum is this small beside its terms cancels, and needs no bound.
_CANCELS = 1e-9


class _Member(NamedTuple):
    is_bound: bool
    position: int
    relation: str
    side: float
    weight: float


def conflict(engine: Engine, ray: Point) -> list[str]:
    """A line for each row and bound that the certificate in the slot "ray" uses."""
    data, totals = engine.catalog.root, engine.round("list-conflict", _list_partition, ray)
    _list_used(data, ray, root_products(data, ray, totals), totals, -1)
    return _lines(engine.catalog, totals)


def crossed(engine: Engine) -> list[str]:
    """Two lines for each row and variable whose lower bound exceeds its upper."""
    totals = engine.round("list-conflict", _list_crossed_partition)
    _list_crossed(engine.catalog.root, totals, -1)
    return _lines(engine.catalog, totals)


def _list_partition(part: Part, totals: Totals, root: Point) -> None:
    _list_used(part.data, part["ray"], sum_products(part.data, part["ray"], root, totals), totals, part.index)


def _list_used(data: Partition, ray: Point, found: Products, totals: Totals, index: int) -> None:
    pull, size = found.pull
    weights = without_cone_rows(data.cones, ray.y, 0.0)
    _add(data, False, weights, totals, index)
    if data.cones is not None:
        _add_cones(data, data.cones, ray.y, totals, index)
    _add(data, True, np.where(np.abs(pull) > _CANCELS * size, -pull, 0.0), totals, index)


def _add_cones(data: Partition, cones: Cones, y: np.ndarray, totals: Totals, index: int) -> None:
    """A cone is listed by its first row."""
    weights, positions = np.maximum.reduceat(np.abs(y[cones.rows]), cones.starts), as_array(data.rows)[cones.first]
    used = np.flatnonzero((weights > 0) & (positions >= 0))
    members = [
        _Member(
            False, int(positions[k]), f"begins a {KINDS[cones.kind[k]].__name__} of size", cones.size[k], weights[k]
        )
        for k in used[np.argsort(-weights[used], kind="stable")[:_LISTED]]
    ]
    totals.collect("members", (index, "cones"), members)
    totals.add("count", used.size)


def _list_crossed_partition(part: Part, totals: Totals) -> None:
    _list_crossed(part.data, totals, part.index)


def _list_crossed(data: Partition, totals: Totals, index: int) -> None:
    for sign in (1.0, -1.0):
        _add(data, False, sign * (data.row_lower > data.row_upper), totals, (index, sign))
        _add(data, True, sign * (data.lower > data.upper), totals, (index, sign))


def _add(data: Partition, is_bound: bool, weights: np.ndarray, totals: Totals, key: object) -> None:
    """A positive weight stands for the lower side. Of entries without a place, only shared variables are listed."""
    lower, upper = (data.lower, data.upper) if is_bound else (data.row_lower, data.row_upper)
    sides, positions = np.where(weights > 0, lower, upper), as_array(data.columns if is_bound else data.rows)
    if is_bound and key == -1:
        positions = np.where(positions < 0, -1 - np.arange(data.n), positions)
    used = np.flatnonzero((weights != 0) & np.isfinite(sides) & ((positions >= 0) | (is_bound and key == -1)))
    members = []
    for k in used[np.argsort(-np.abs(weights[used]), kind="stable")[:_LISTED]]:
        relation = "=" if lower[k] == upper[k] else ">=" if weights[k] > 0 else "<="
        members.append(_Member(is_bound, int(positions[k]), relation, float(sides[k]), abs(float(weights[k]))))
    totals.collect("members", (key, is_bound), members)
    totals.add("count", used.size)


def _lines(catalog: Catalog, totals: Totals) -> list[str]:
    """The heaviest members, rows first and each kind in the user's order."""
    members = sorted(member for found in totals["members"].values() for member in found)
    listed = sorted(sorted(members, key=lambda member: -member.weight)[:_LISTED])
    lines = [f"{_name(catalog, member)} {member.relation} {member.side + 0.0:.10g}" for member in listed]
    more = totals["count"] - len(lines)
    return [*lines, f"and {more:,} more"] if more else lines


def _name(catalog: Catalog, member: _Member) -> str:
    if not member.is_bound:
        return f"row {catalog.row_name(member.position)}"
    if member.position >= 0:
        return f"variable {catalog.column_name(member.position)}"
    k = -1 - member.position
    return f"shared variable {k}" if k < catalog.n_shared else "the argument of a term of the shared block"
