"""Rechecking a result in plain NumPy and SciPy, with no code from the methods or their kernels."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskdecomp.display.tables import Table, measure_rows
from daskdecomp.errors import InputError
from daskdecomp.model.catalog import Catalog
from daskdecomp.problem import Problem, is_store
from daskdecomp.result import Result
from daskdecomp.store.vectors import CHUNK
from daskdecomp.verification import spread, sweep
from daskdecomp.verification.errors import PointCheck
from daskdecomp.verification.rays import DescentCheck, FarkasCheck

_ERRORS = ("gap", "primal_residual", "dual_residual")
_LIMITS = ("iteration_limit", "time_limit", "stalled")
_COST_ROUNDING = 1e-9
_RAYS: dict[str, type[FarkasCheck | DescentCheck]] = {"infeasible": FarkasCheck, "unbounded": DescentCheck}


@dataclass(frozen=True, repr=False)
class Verification:
    """What `verify` found. It is true if every claim of the result holds, whatever the status.

    The objective and the three errors are the recomputed ones. `failures` has a sentence for each false claim.
    """

    status: str
    failures: tuple[str, ...]
    tol: float
    objective: float = math.nan
    gap: float = math.nan
    primal_residual: float = math.nan
    dual_residual: float = math.nan

    @property
    def ok(self) -> bool:
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok

    def _table(self) -> Table:
        rows = [("failure", failure) for failure in self.failures]
        if self.status in _RAYS:
            rows += [("certificate", "holds on the problem's data")] * self.ok
        elif not math.isnan(self.gap):
            rows += measure_rows(self)
        return Table(f"{'Confirmed' if self.ok else 'NOT confirmed'}: {self.status}", rows)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def verify(problem: Problem | str | os.PathLike, result: Any, tol: float | None = None) -> Verification:
    """Recheck a result's status, objective, errors and certificate, in one pass with one partition in memory.

    Parameters
    ----------
    problem
        A Problem, or the path of a store or a model file.
    result
        A Result, or where `Result.to_zarr` saved one.
    tol
        The tolerance that "optimal" is held to. The default is the result's own.
    """
    if isinstance(problem, str | os.PathLike):
        problem = Problem.open(problem) if is_store(problem) else Problem._read(problem, detecting=False)
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a daskdecomp.Problem or a path, found {type(problem).__name__}")
    if tol is not None and not (isinstance(tol, float | np.floating) and 0 < tol < 1):
        raise InputError(f"tol must lie between 0 and 1, found {tol!r}")
    result = result if isinstance(result, Result) else Result.open(result)
    catalog, status, tol = problem._catalog, str(result.status), float(tol or result.tol)
    if misfits := tuple(_misfits(catalog, result)):
        return Verification(status, misfits, tol)

    point = PointCheck(catalog, result._vectors["x"].read, result._vectors.get("reduced_costs"))
    checks: list[tuple[sweep.Points, Any]] = [(sweep.answer(catalog, result), point)]
    if status in _RAYS:
        checks.append((sweep.ray(catalog, result), ray := _RAYS[status]()))
    claimed = "span" in result._values  # earlier releases judged by sizes alone
    gauge = (float(result._values["span"]), float(result._values["least"])) if claimed else (math.inf, 1.0)
    by_spread, (gap, primal, doubt) = spread.SpreadCheck(checks[0][0], gauge), (0.0, 0.0, 0.0)
    with np.errstate(all="ignore"):
        sweep.run(catalog, checks + by_spread.checks * spread.applies(catalog))
        objective, errors, failures = catalog.sense * point.value + catalog.offset, point.errors(), []
        if spread.applies(catalog) and np.isfinite(errors).all():
            if not by_spread.gauge_holds():
                by_spread = spread.SpreadCheck(checks[0][0], by_spread.extent.gauge())
                sweep.run(catalog, by_spread.checks)
            gap, primal, doubt = by_spread.errors(point.value)
    if claimed:
        errors = max(errors[0], gap), max(errors[1], primal), errors[2]
    elif status == "optimal" and max(gap, primal) > math.sqrt(tol):
        failures.append(f"by the variables' spreads, the error is {max(gap, primal):.2e}; solve it again")
    if status in _LIMITS and max(np.add(errors, point.roundings())) + doubt < 0.9 * result.tol:
        failures.append(f"the status is {status}, but the point is optimal")
    if status in _RAYS:
        objective = catalog.sense * (math.inf if status == "infeasible" else -math.inf)
        failures += ray.failures()
        if result.objective != objective:
            failures.append(f"the objective is given as {result.objective:.10g}, but should be {objective}")
        if status == "unbounded" and not errors[1] <= tol:
            failures.append(f"the ray does not start at a feasible point: the primal residual is {errors[1]:.2e}")
    else:
        failures += _false_claims(result, objective, errors, point, tol)
    failures += _stray_copies(catalog, result)
    return Verification(status, tuple(failures), tol, objective, *errors)


def _misfits(catalog: Catalog, result: Result) -> Iterator[str]:
    """What makes the pass pointless."""
    if result.status not in ("optimal", "interrupted", *_LIMITS, *_RAYS):
        yield f"{result.status!r} is not a status"
    if not 0 < result.tol < 1:
        yield f"the tolerance {result.tol} does not lie between 0 and 1"
    if (result.status in _RAYS) != ("certificate" in result._vectors):
        yield f"the status is {result.status}, but there is {'no' if result.status in _RAYS else 'a'} certificate"
        return
    for name, size in sweep.sizes(catalog, result.status).items():
        found = result._vectors[name].size if name in result._vectors else 0
        if found != size:
            yield f"the result is of another problem: its {name} has {found:,} entries, and this one needs {size:,}"


def _false_claims(
    result: Result, objective: float, errors: tuple[float, ...], point: PointCheck, tol: float
) -> Iterator[str]:
    """Sums taken in another order round differently, so each comparison allows for that and no more."""
    same = result.objective == objective or (math.isnan(objective) and math.isnan(result.objective))
    if not (same or abs(result.objective - objective) <= point.objective_rounding() < math.inf):
        yield f"the objective is given as {result.objective:.15g}, but x has {objective:.15g}"
    if point.cost_error > _COST_ROUNDING:
        yield f"reduced_costs does not agree with x and row_duals (relative error {point.cost_error:.2e})"
    roundings = point.roundings()
    for name, error, rounding in zip(_ERRORS, errors, roundings, strict=True):
        label, claimed = name.replace("_", " "), getattr(result, name)
        if result.status == "optimal" and not error <= tol + min(rounding, 0.05 * tol):
            yield f"the {label} is {error:.2e}, above the tolerance {tol:g}"
        elif not error <= 1.05 * claimed + rounding + 0.01 * min(tol, result.tol):
            yield f"the {label} is given as {claimed:.2e}, but is {error:.2e}"


def _stray_copies(catalog: Catalog, result: Result) -> list[str]:
    """`prices` and `shared` repeat entries of `row_duals` and `x`. Which ones can depend on how a file was read."""
    root, failures = catalog.root, []
    if not np.array_equal(result._vectors["block_starts"].read(), catalog.block_starts):
        failures.append("block_starts does not divide x into this problem's Blocks")
    copies = [("prices", "row_duals", root.rows[: catalog.n_coupling])]
    if not sweep.shared_apart(catalog):
        copies.append(("shared", "x", root.columns[: catalog.n_shared]))
    for name, source, positions in copies:
        copy, vector = getattr(result, name), result._vectors[source]
        if np.array_equal(copy, vector.take(positions), equal_nan=True):
            continue
        other_structure = catalog.column_names is not None or copy.size != len(positions)
        for start in range(0, vector.size if other_structure else 0, CHUNK):
            copy = copy[~np.isin(copy, vector.read(start, min(start + CHUNK, vector.size)))]
        if copy.size:
            failures.append(f"{name} does not agree with {source}")
    return failures
