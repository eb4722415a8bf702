"""SciPy's `linprog`, solved here."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult, OptimizeWarning

from daskdecomp.errors import InputError
from daskdecomp.interop.flat_solve import OPTIONS, Answer, solve_flat
from daskdecomp.model import arrays
from daskdecomp.model.flat import FlatModel

_SCIPY_METHODS = ("highs", "highs-ds", "highs-ipm", "simplex", "revised simplex")
_RENAMED = {"maxiter": "max_iter", "disp": "progress", "ipm_optimality_tolerance": "tol"}
_CODES = {"optimal": 0, "infeasible": 2, "unbounded": 3, "stalled": 4}
_LIMIT = 1
_PARTS = ("ineqlin", "eqlin", "lower", "upper")


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    method: str = "auto",
    callback: Callable[[OptimizeResult], Any] | None = None,
    options: dict[str, Any] | None = None,
    x0: Any = None,
    integrality: Any = None,
) -> OptimizeResult:
    """Minimise c'x subject to A_ub x <= b_ub, A_eq x = b_eq and `bounds`, as `scipy.optimize.linprog` does.

    `options` takes SciPy's `maxiter`, `disp` and `time_limit`, and any argument of `daskdecomp.solve`. The names of
    SciPy's methods mean "auto". `callback` gets `nit` and `fun` but no `x`. `x0` is not used, and `integrality`
    must be all zero. Where the optimum is not unique, `x` is inside the optimal face and not at a vertex.
    """
    if integrality is not None and np.any(integrality):
        raise InputError("integrality asks for integer variables, and only continuous problems are solved")
    if x0 is not None:
        warnings.warn("x0 is not used", OptimizeWarning, stacklevel=2)
    cost = _vector(c, None, "c")
    (A_ub, b_ub), (A_eq, b_eq) = _rows(A_ub, b_ub, cost.size, "ub"), _rows(A_eq, b_eq, cost.size, "eq")
    lower, upper = _bounds(bounds, cost.size)
    method = str(method).lower()
    settings = {"method": "auto" if method in _SCIPY_METHODS else method} | _settings(options or {})
    if callback is not None:
        settings["callback"] = functools.partial(_report, callback)
    if (crossed := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        return _without_point(_CODES["infeasible"], f"The bounds of variable {crossed.argmax()} are crossed.", 0)

    A = A_ub if not b_eq.size else A_eq if not b_ub.size else sp.vstack([sp.csr_array(A_ub), sp.csr_array(A_eq)])
    model = FlatModel(cost, A, np.r_[np.full(b_ub.size, -np.inf), b_eq], np.r_[b_ub, b_eq], lower, upper)
    answer = solve_flat(model, settings)
    result = answer.result
    if result.status in ("infeasible", "unbounded"):
        return _without_point(_CODES[result.status], result.message, result.iterations)
    return _with_point(answer, model, b_ub.size)


def _report(callback: Callable[[OptimizeResult], Any], record: Any) -> None:
    """As in SciPy, what the callback returns is ignored."""
    callback(OptimizeResult(nit=record.iteration, fun=record.objective, status=0, success=False, phase=1, message=""))


def _vector(value: Any, size: int | None, field: str) -> np.ndarray:
    """SciPy takes a row or a column for a vector."""
    array = np.atleast_1d(arrays.real_array(value, field).squeeze())
    return arrays.vector(array, array.size if size is None else size, field)


def _rows(A: Any, b: Any, n: int, kind: str) -> tuple[Any, np.ndarray]:
    A = A if sp.issparse(A) else arrays.real_array([] if A is None else A, f"A_{kind}")
    A = A if sp.issparse(A) or A.size else np.zeros((0, n))
    return A, _vector([] if b is None else b, arrays.matrix_shape(A, n, f"A_{kind}")[0], f"b_{kind}")


def _bounds(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(bounds, "lb"):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    pairs = arrays.real_array([] if bounds is None else bounds, "bounds")  # None becomes NaN
    pairs = pairs if pairs.size else np.array([0, np.inf])
    if pairs.shape != (n, 2) and pairs.size != 2:
        raise InputError(f"bounds has shape {pairs.shape}, expected one (lower, upper) pair or {n} of them")
    lower, upper = np.broadcast_to(pairs.reshape(-1, 2), (n, 2)).T
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def _settings(options: dict[str, Any]) -> dict[str, Any]:
    renamed = {_RENAMED.get(name, name): value for name, value in options.items()}
    if unknown := [name for name in renamed if name not in OPTIONS]:
        warnings.warn(f"these options are not used: {', '.join(unknown)}", OptimizeWarning, stacklevel=3)
    return {name: value for name, value in renamed.items() if name in OPTIONS}


def _without_point(status: int, message: str, iterations: int) -> OptimizeResult:
    parts = {name: OptimizeResult(residual=None, marginals=None) for name in _PARTS}
    empty = dict.fromkeys(("x", "fun", "slack", "con"))
    return OptimizeResult(**empty, **parts, success=False, status=status, message=message, nit=iterations)


def _with_point(answer: Answer, model: FlatModel, inequalities: int) -> OptimizeResult:
    result, x, row_duals, bound_duals = answer
    slack, con = np.split(model.row_upper - model.A @ x, [inequalities])
    residuals = slack, con, x - model.lower, model.upper - x
    marginals = *np.split(row_duals, [inequalities]), np.maximum(bound_duals, 0), np.minimum(bound_duals, 0)
    found = _without_point(_CODES.get(result.status, _LIMIT), result.message, result.iterations)
    found.update(x=x, fun=result.objective, slack=slack, con=con, success=result.status == "optimal")
    for name, residual, marginal in zip(_PARTS, residuals, marginals, strict=True):
        found[name].update(residual=residual, marginals=marginal)
    return found
