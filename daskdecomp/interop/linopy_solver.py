"""Solving a linopy model from its matrices."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp
from linopy import Model, constants

from daskdecomp.errors import InputError
from daskdecomp.interop import tools
from daskdecomp.model.catalog import LazyNames
from daskdecomp.model.flat import FlatModel
from daskdecomp.result import Result

tools.require("linopy", "0.10.1")

_CONDITIONS = {"interrupted": "user_interrupt", "stalled": "suboptimal"}
# A run that stalls within this multiple of the tolerance is "suboptimal"; beyond it, its point is not assigned.
_INACCURATE = 100


@dataclass
class _Solver:
    """What `model.solver_model` and `model.solver_name` read."""

    solver_model: Result
    solver_name = SimpleNamespace(value="daskdecomp")

    def close(self) -> None:
        """linopy calls this before it lets go of a solver. A Result holds nothing that needs closing."""


def solve_linopy(model: Model, **options: Any) -> tuple[str, str]:
    """Solve as `model.solve()` does: fill in the solution, duals and objective, and return (status, condition).

    `options` are the arguments of `daskdecomp.solve`, and `relax_integers`. Afterwards `model.solver_model` is
    the `Result`.
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a linopy.Model, found {type(model).__name__}")
    tools.known(options)
    _refuse_unsupported(model)
    matrices = model.matrices
    flat = _flat(model, matrices)
    if objection := tools.integer_objection(flat, options):
        raise InputError(objection)
    model.reset_solution()
    result = tools.solve_model(flat, options)
    status, solution = constants.Status.from_termination_condition(_condition(result)), constants.Solution()
    status.legacy_status = result.message
    if status.is_ok:
        primal = _by_label(tools.vector(result, "x"), matrices.vlabels, model.variables)
        dual = _by_label(tools.vector(result, "row_duals"), matrices.clabels, model.constraints)
        solution = constants.Solution(primal, dual, result.objective)
    report = constants.SolverReport(runtime=result.seconds, barrier_iterations=result.iterations)
    solver: Any = _Solver(result)
    return model.assign_result(constants.Result(status, solution, result, "daskdecomp", report), solver)


def _refuse_unsupported(model: Model) -> None:
    if model.objective.expression.empty:
        raise InputError("the model has no objective; for a feasibility problem, use model.add_objective(0 * x)")
    unsupported: dict[str, Any] = {
        "semi-continuous variables": model.variables.semi_continuous,
        "SOS constraints": model.variables.sos,
        "indicator constraints": model.indicator_constraints,
    }
    for kind, found in unsupported.items():
        if names := list(found):
            raise InputError(f"daskdecomp does not support {kind}, and the model has {', '.join(map(str, names))}")


def _flat(model: Model, matrices: Any) -> FlatModel:
    empty = matrices.A is None
    b, sense = (np.zeros(0), np.zeros(0, str)) if empty else (matrices.b, matrices.sense)
    return FlatModel(
        c=matrices.c,
        A=sp.csr_array((0, matrices.vlabels.size)) if empty else matrices.A,
        row_lower=np.where(sense == "<", -np.inf, b),
        row_upper=np.where(sense == ">", np.inf, b),
        lower=matrices.lb,
        upper=matrices.ub,
        Q=matrices.Q,
        maximize=model.objective.sense == "max",
        integer=matrices.vtypes != "C",
        column_names=_names(model.variables, matrices.vlabels),
        row_names=_names(model.constraints, matrices.clabels),
    )


def _names(container: Any, labels: np.ndarray) -> LazyNames:
    def name(position: int) -> str:
        family, coordinates = container.get_label_position(int(labels[position]))
        return f"{family}[{', '.join(map(_text, coordinates.values()))}]" if coordinates else family

    return LazyNames(labels.size, name)


def _text(coordinate: Any) -> str:
    if isinstance(coordinate, tuple | list):
        return f"({', '.join(map(_text, coordinate))})"
    if isinstance(coordinate, np.datetime64):
        return str(coordinate.astype("datetime64[us]").item())
    return str(coordinate)


def _by_label(values: np.ndarray, labels: np.ndarray, container: Any) -> np.ndarray:
    """Masked labels get NaN."""
    filled = np.full(max((container[name].range[1] for name in container), default=0), np.nan)
    filled[labels] = values
    return filled


def _condition(result: Result) -> str:
    error = max(result.gap, result.primal_residual, result.dual_residual)
    if result.status == "stalled" and not error <= _INACCURATE * result.tol:
        return "other"
    return _CONDITIONS.get(result.status, result.status)
