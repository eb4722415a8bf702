"""Proving that a problem is infeasible or unbounded.

A candidate ray comes from the run's iterate, or from one of two auxiliary problems that always have an
optimum. It counts only after a check on the user's data, in which every entry of its image is judged
against the size of that entry's own terms, so that no scaling of the problem can make a false ray pass.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.kernels import cones, optimality
from daskdecomp.kernels.products import Products
from daskdecomp.methods import rewriting, sparse_ray
from daskdecomp.methods.base import Method, Report, Settings
from daskdecomp.methods.interior.method import InteriorPoint
from daskdecomp.methods.measure import Yardstick, point_of, root_products, sum_products
from daskdecomp.methods.spread import confirm
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.cones import CONE_NAMES, without_cone_rows
from daskdecomp.model.partition import Partition, Point, as_array
from daskdecomp.model.terms import L1, GroupL2, NegLog
from daskdecomp.runtime.watch import Stopped

RAY_TOLERANCE = 1e-9
# A ray's own error can fake a gain of about that size, so the gain must be this many times larger.
_CLEARANCE = 1e5
# The terms of a contradiction grow with any shift of the variables, so it need only stand clear of their rounding.
_LEAST_GAIN = {"infeasible": 1e-12, "unbounded": RAY_TOLERANCE}
# Entries below these shares of the largest are dropped in turn: they may be what the barrier left.
_NOISE = (1e-13, 1e-10, 1e-7, 1e-4)
# A ray that leaves a curved cone by some share can move along it by the root of that. So unless it leaves them by
# rounding alone, what its entries below this size gain does not count.
_SLIGHT = 1e-3
_ROUNDING = 1e-15
_SOFTNESS = 1e-6
_ITERATIONS = 120
_NAMED = 5


class Proof(NamedTuple):
    """The partitions' share of the ray is in the slot "ray": in y if infeasible, in x if unbounded."""

    status: str
    ray: Point
    message: str
    feasible: Point | None = None
    """If unbounded, the root's share of a feasible point; the rest is in the slot "feasible"."""


def find_proof(method: Method, root: Point, must_stop: Callable[[], bool]) -> Proof | None:
    """Look for a certificate. This overwrites the running method's slots."""
    engine, tol = method.engine, method.settings.tol
    if proof := _check(method, "infeasible", root):
        return proof
    # Penalised rows lead to a ray if there is one, but approach a feasible point only slowly.
    feasible = None
    for helper, report in itertools.chain.from_iterable(
        _auxiliary(method, rewriting.without_objective, softness, must_stop) for softness in (_SOFTNESS, 0.0)
    ):
        if report.quality.primal <= 0.1 * tol:
            found, point, _ = confirm(engine, *helper.expose("iterate", report.root))
            if found.primal <= tol:
                feasible = point
                engine.alias("feasible", "answer")
                break
        if report.quality.dual < 1e-6 and (proof := _check(helper, "infeasible", report.root)):
            return proof
    if feasible is None:
        return None
    unit = engine.catalog.cost_unit
    for reward in (0.0, 1e-3 * unit) if "NegLog" in engine.catalog.traits else (0.0,):
        steepest = functools.partial(rewriting.steepest_ray, logarithms=reward)
        for helper, report in _auxiliary(method, steepest, 0.0, must_stop):
            found = report.quality
            if found.objective < 0 and found.primal < 1e-8 and (proof := _check(helper, "unbounded", report.root)):
                return proof._replace(feasible=feasible)
            if found.worst < 1e-14:
                break
    return None


def sparsened(engine: Engine, proof: Proof) -> Proof:
    """A proof of infeasibility on fewer rows, which has passed the same check; or this one, if time runs out first."""
    if engine.catalog.traits & CONE_NAMES:  # the search is a linear program
        return proof
    engine.alias("wide ray", "ray")
    found = None
    with contextlib.suppress(Stopped):
        for root in sparse_ray.candidates(engine, "wide ray", proof.ray, "sparse ray"):
            if found := _check_slot(engine, "infeasible", "sparse ray", root):
                break
    if found is None:
        engine.alias("ray", "wide ray")
    engine.alias("wide ray", None)
    engine.alias("sparse ray", None)
    return found or proof


def crossed_bounds(engine: Engine) -> str:
    """Name the variables and rows whose lower bound exceeds their upper, as a file may have it."""
    catalog, found = engine.catalog, engine.round("find-crossed", _find_crossed).get("crossed", {})
    columns, rows = (
        np.sort(np.concatenate(lines)) for lines in zip(_crossed(catalog.root), *found.values(), strict=True)
    )
    names = _listing("variable", [*map(catalog.column_name, columns)]), _listing("row", [*map(catalog.row_name, rows)])
    return f"The lower bound exceeds the upper for {' and '.join(filter(None, names))}."


def _crossed(data: Partition) -> tuple[np.ndarray, np.ndarray]:
    columns, rows = (
        as_array(data.columns)[data.lower > data.upper],
        as_array(data.rows)[data.row_lower > data.row_upper],
    )
    return columns[:_NAMED], rows[:_NAMED]


def _find_crossed(part: Part, totals: Totals) -> None:
    totals.collect("crossed", part.index, _crossed(part.data))


def _auxiliary(
    main: Method, rewrite: Callable, softness: float, must_stop: Callable[[], bool]
) -> Iterator[tuple[Method, Report]]:
    settings = Settings(tol=1e-13, presolve=main.settings.presolve)
    method = InteriorPoint(main.engine, settings, rewrite, softness, Yardstick(main.engine.catalog.cost_unit))
    method.prepare()
    state, report = method.start(None)
    exhausted = 1e-28 * report.barrier
    for _ in range(_ITERATIONS):
        if report.stalled or report.barrier < exhausted or must_stop():
            return
        state, report = method.step(state)
        yield method, report


def _check(method: Method, status: str, root: Point) -> Proof | None:
    return _check_slot(method.engine, status, *method.expose("iterate", root, ray=status == "infeasible"))


def _check_slot(engine: Engine, status: str, slot: str, root: Point) -> Proof | None:
    data, totals = engine.catalog.root, engine.round("size-ray", _size, slot, status)
    largest = max(
        totals.get("largest", 0),
        np.abs(_candidate(data, root, status, 1.0, 0.0)[status == "infeasible"]).max(initial=0),
    )
    for noise in _NOISE if 0 < largest < np.inf else ():
        ray = _candidate(data, root, status, largest, noise)
        totals = engine.round("check-ray", _check_partition, slot, status, ray, largest, noise)
        _judge(data, ray, root_products(data, ray, totals), status, totals, -1)
        value, size, error = totals["value"], totals["size"], totals["error"]
        if totals.get("outside cones", 0) > _ROUNDING:
            value -= totals["slight gains"]
        falls_slowly = totals["logarithms"] > 0 and value >= -1e-4 * RAY_TOLERANCE * size
        if error <= RAY_TOLERANCE and (falls_slowly or value > max(_LEAST_GAIN[status], _CLEARANCE * error) * size):
            return Proof(status, ray, _blame(engine.catalog, status, ray, totals))
        if not (falls_slowly or value > 0) and error > 1e-3:
            break
    return None


def _candidate(data: Partition, iterate: Point, status: str, largest: float, noise: float) -> Point:
    """The iterate's x or y as a ray of largest entry 1, with the signs that the bounds allow."""
    x, y = point_of(data, iterate)
    if status == "infeasible":
        x, y = np.zeros(data.n), optimality.project(data, Point(x, y)).y / largest
    else:
        cone = rewriting.recession(data)
        x, y = np.clip(x, cone.lower, cone.upper) / largest, np.zeros(data.p)
    return Point(*(np.where(np.abs(vector) > noise, vector, 0.0) for vector in (x, y)))


def _size(part: Part, totals: Totals, slot: str, status: str) -> None:
    ray = _candidate(part.data, part[slot], status, 1.0, 0.0)
    totals.max("largest", np.abs(ray[status == "infeasible"]).max(initial=0))


def _check_partition(
    part: Part, totals: Totals, slot: str, status: str, root: Point, largest: float, noise: float
) -> None:
    part["ray"] = ray = _candidate(part.data, part[slot], status, largest, noise)
    _judge(part.data, ray, sum_products(part.data, ray, root, totals), status, totals, part.index)


def _judge(data: Partition, ray: Point, found: Products, status: str, totals: Totals, index: int) -> None:
    """Add the terms whose sum must be positive, the worst relative error, and the largest entries."""
    judge = _farkas if status == "infeasible" else _descent
    terms, errors, logarithms = judge(data, ray, found)
    totals.add("value", terms.sum())
    totals.add("size", np.abs(terms).sum())
    totals.max("error", errors.max(initial=0))
    totals.add("logarithms", logarithms)
    if status == "unbounded":
        totals.add("slight gains", np.maximum(-data.c * ray.x, 0)[np.abs(ray.x) < _SLIGHT].sum())
        if data.cones is not None:
            totals.max("outside cones", outside := cones.excess(data.cones, *found.activity[:, data.cones.rows]))
            totals.max("error", outside)
    vector, positions = (ray.y, data.rows) if status == "infeasible" else (ray.x, data.columns)
    vector = np.where(as_array(positions) >= 0, vector, 0.0)
    top = [i for i in np.argsort(-np.abs(vector))[:_NAMED] if vector[i]]
    if index >= 0 and top:
        columns = as_array(data.columns)
        if status == "infeasible":  # a row belongs to the block of its first column
            starts, ends = data.E.indptr[top], data.E.indptr[np.add(top, 1)]
            columns = np.array([columns[data.E.indices[a]] if a < b else -1 for a, b in zip(starts, ends, strict=True)])
        else:
            columns = columns[top]
        totals.collect(
            "entries", index, [(abs(vector[i]), int(positions[i]), int(j)) for i, j in zip(top, columns, strict=True)]
        )


def _farkas(data: Partition, ray: Point, found: Products) -> tuple[np.ndarray, np.ndarray, float]:
    """Every feasible x has y'Ax >= y'(row bounds), yet within the bounds y'Ax is at most (A'y)'(bounds)."""
    pull, size = found.pull
    bound = np.where(pull > 0, data.upper, data.lower)
    unbounded = np.isinf(bound) | (np.abs(pull) <= 1e-14 * size)
    signs = without_cone_rows(data.cones, ray.y, 1.0)
    rows = ray.y * np.where(signs > 0, data.row_lower, np.where(signs < 0, data.row_upper, 0))
    errors = np.abs(pull[unbounded]) / np.maximum(size[unbounded], 1e-300)
    if data.cones is not None:
        own = ray.y[data.cones.rows]
        errors = np.r_[errors, cones.excess(data.cones, own, np.abs(own), dual=True)]
    # Rounding in A'y counts against the proof wherever a bound magnifies it.
    nearest = np.abs(np.clip(0, data.lower, data.upper))
    return np.r_[rows, -pull[~unbounded] * bound[~unbounded], -1e-13 * size @ nearest], errors, 0.0


def _descent(data: Partition, ray: Point, found: Products) -> tuple[np.ndarray, np.ndarray, float]:
    cone, (activity, size) = rewriting.recession(data), found.activity
    lower = without_cone_rows(data.cones, cone.row_lower[: data.p], -np.inf)
    errors = np.maximum(lower - activity, activity - cone.row_upper[: data.p]) / np.maximum(size, 1e-300)
    if data.Q is not None:
        errors = np.r_[errors, np.abs(data.Q @ ray.x) / np.maximum(abs(data.Q) @ np.abs(ray.x), 1e-300)]
    slopes = [-term.value(ray.x[columns]) for term, columns, _ in cone.terms if isinstance(term, L1 | GroupL2)]
    logarithms = sum(np.sum(ray.x[columns] > 1e-4) for term, columns, _ in cone.terms if isinstance(term, NegLog))
    return np.concatenate([-data.c * ray.x, *slopes]), errors, logarithms


def _blame(catalog: Catalog, status: str, ray: Point, totals: Totals) -> str:
    entries = sorted((entry for found in totals.get("entries", {}).values() for entry in found), reverse=True)
    name = catalog.row_name if status == "infeasible" else catalog.column_name
    local = _listing("row" if status == "infeasible" else "variable", [name(position) for _, position, _ in entries])
    if catalog.block_starts.size > 2 and (columns := [column for *_, column in entries if column >= 0]):
        blocks = np.searchsorted(catalog.block_starts, columns, "right") - 1
        local = f"{_listing('block', list(map(str, dict.fromkeys(blocks.tolist()))))} ({local})"
    if status == "unbounded":
        shared = _listing("shared variable", [str(j) for j in np.flatnonzero(ray.x[: catalog.n_shared])])
        return f"The objective improves without limit along {' and '.join(filter(None, [local, shared]))}."
    rows = [i for i in np.argsort(-np.abs(ray.y)) if ray.y[i] and catalog.root.rows[i] >= 0]
    coupling = _listing("coupling row", [name(catalog.root.rows[i]) for i in rows if i < catalog.n_coupling])
    noun = "row" if catalog.subdivisions else "the shared block's row"
    own = _listing(noun, [name(catalog.root.rows[i]) for i in rows if i >= catalog.n_coupling])
    return f"No point within the bounds satisfies {' together with '.join(filter(None, [coupling, own, local]))}."


def _listing(noun: str, names: list[str]) -> str:
    more = " and others" if len(names) >= _NAMED else ""
    return f"{noun}{'s' * (len(names) > 1)} {', '.join(names[:_NAMED])}{more}" if names else ""
