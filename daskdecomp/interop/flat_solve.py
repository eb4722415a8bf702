"""Solving a model from a modelling tool, which may state the variables' bounds as rows."""

import inspect
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.interop.resolving import Resolver
from daskdecomp.model.arrays import INFINITE_BOUND, narrow
from daskdecomp.model.cones import without_cone_rows
from daskdecomp.model.flat import FlatModel
from daskdecomp.model.matrices import checked_model
from daskdecomp.result import Result
from daskdecomp.solving import solve

OPTIONS = tuple(inspect.signature(solve).parameters)[1:]


class Answer(NamedTuple):
    """Duals are d(objective)/d(bound). A variable's is positive at its lower bound and negative at its upper.

    If the model is infeasible, the duals are the certificate.
    """

    result: Result
    x: np.ndarray
    row_duals: np.ndarray
    bound_duals: np.ndarray


class _Side(NamedTuple):
    """One side of the variables' bounds, and for each variable the row that sets it, or -1."""

    bounds: np.ndarray
    rows: np.ndarray


def solve_flat(model: FlatModel, options: dict[str, Any], resolver: Resolver | None = None) -> Answer:
    """Minimise. Rows of one entry become bounds first, which cost nothing in a factorisation."""
    model = checked_model(model)
    kept, lower, upper = _as_bounds(model)
    smaller = replace(
        model,
        A=model.A if kept.all() else narrow(model.A[kept]),
        row_lower=model.row_lower[kept],
        row_upper=model.row_upper[kept],
        lower=lower.bounds,
        upper=upper.bounds,
        cones=model.cones and model.cones.within(np.flatnonzero(kept)),
    )
    result, rows = (resolver or Resolver()).solve_with_cones(smaller, options)
    x, duals = result._vectors["x"].read(0, model.c.size), np.zeros(kept.size)
    if result.status == "infeasible":
        duals[kept], gradient = result._vectors["certificate"].read()[rows], 0.0
    else:
        duals[kept] = result._vectors["row_duals"].read()[rows]
        gradient = model.c + (0 if model.Q is None else model.Q @ x)
    reduced = gradient - model.A.T @ duals
    reduced[np.isinf(np.where(reduced > 0, lower.bounds, upper.bounds))] = 0
    setters = np.where(reduced > 0, lower.rows, upper.rows)
    if (moved := (setters >= 0) & (reduced != 0)).any():
        duals[setters[moved]] = reduced[moved] / model.A.data[model.A.indptr[setters[moved]]]
        reduced[moved] = 0
    return Answer(result, x, duals, reduced)


def _as_bounds(model: FlatModel) -> tuple[np.ndarray, _Side, _Side]:
    """The mask of the rows that stay, and the bounds. Rows that would cross bounds stay, to be proved infeasible."""
    A, kept, none = model.A, np.ones(model.A.shape[0], bool), np.full(model.c.size, -1)
    if not sp.issparse(A):
        return kept, _Side(model.lower, none), _Side(model.upper, none)
    rows = np.flatnonzero(without_cone_rows(model.cones, np.diff(A.indptr), 0) == 1)
    columns, entries = A.indices[A.indptr[rows]], A.data[A.indptr[rows]]
    ends = model.row_lower[rows] / entries, model.row_upper[rows] / entries
    low, high = np.minimum(*ends), np.maximum(*ends)

    def tightest(own: np.ndarray, implied: np.ndarray, pick: np.ufunc, used: np.ndarray) -> _Side:
        bounds, setters = own.copy(), none.copy()
        pick.at(bounds, columns[used], implied[used])
        sets = used & np.isfinite(implied) & (implied == bounds[columns])
        setters[columns[sets]] = rows[sets]
        return _Side(bounds, setters)

    used = ~np.any([np.isfinite(end) & (np.abs(end) >= INFINITE_BOUND) for end in ends], axis=0)
    lower, upper = tightest(model.lower, low, np.maximum, used), tightest(model.upper, high, np.minimum, used)
    if (crossed := lower.bounds > upper.bounds).any():
        used &= ~crossed[columns]
        lower, upper = tightest(model.lower, low, np.maximum, used), tightest(model.upper, high, np.minimum, used)
    kept[rows[used]] = False
    return kept, lower, upper
