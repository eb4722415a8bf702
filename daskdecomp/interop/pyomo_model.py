"""A Pyomo model as matrices."""

import math
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.core.base.component import ActiveComponent
from pyomo.repn import generate_standard_repn

from daskdecomp.interop import tools
from daskdecomp.model.catalog import LazyNames
from daskdecomp.model.flat import FlatModel

_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)


class Translation(NamedTuple):
    """Fixed variables, and those in no active constraint or objective, have no column."""

    model: FlatModel
    variables: list[Any]
    constraints: list[Any]
    has_objective: bool


class _Columns:
    def __init__(self) -> None:
        self.variables: list[Any] = []
        self._places: dict[int, int] = {}

    def of(self, variables: Any) -> list[int]:
        for variable in variables:
            if id(variable) not in self._places:
                self._places[id(variable)] = len(self.variables)
                self.variables.append(variable)
        return [self._places[id(variable)] for variable in variables]


def translate(block: Any, tol: float) -> Translation:
    """A constraint whose variables are all fixed holds if it does so within `tol` of the size of its bound."""
    _refuse_unsupported(block)
    objectives = list(block.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        raise IncompatibleModelError(f"the model has several active objectives: {', '.join(map(str, objectives))}")
    cost = generate_standard_repn(objectives[0].expr if objectives else 0.0, quadratic=True)
    if cost.nonlinear_expr is not None:
        raise IncompatibleModelError(f"the objective {objectives[0].name} is neither linear nor quadratic")
    columns, rows, ends = _Columns(), [], []
    linear = columns.of(cost.linear_vars), cost.linear_coefs
    pairs = np.array([columns.of(pair) for pair in cost.quadratic_vars], int).reshape(-1, 2)
    constraints = list(block.component_data_objects(pyo.Constraint, active=True))
    for constraint in constraints:
        low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
        form = generate_standard_repn(body, quadratic=False)
        if not form.is_linear():
            raise IncompatibleModelError(f"the constraint {constraint.name} is not linear")
        rows.append((columns.of(form.linear_vars), form.linear_coefs))
        slack = 0.0 if form.linear_vars else tol
        ends.append(tuple(None if side is None else _less(side, form.constant, slack) for side in (low, high)))

    variables, n = columns.variables, len(columns.variables)
    half = sp.csr_array((np.array(cost.quadratic_coefs, float), tuple(pairs.T)), shape=(n, n))
    model = FlatModel(
        tools.matrix_of([linear], n).toarray()[0],
        tools.matrix_of(rows, n),
        *tools.sides(ends),
        *tools.sides(variable.bounds for variable in variables),
        Q=half + half.T if half.nnz else None,
        offset=float(cost.constant),
        maximize=bool(objectives) and objectives[0].sense == pyo.maximize,
        integer=np.array([not variable.is_continuous() for variable in variables], bool),
        column_names=LazyNames(n, lambda j: variables[j].name),
        row_names=LazyNames(len(rows), lambda i: constraints[i].name),
    )
    return Translation(model, variables, constraints, bool(objectives))


def _less(side: float, constant: float, slack: float) -> float:
    return 0.0 if math.isclose(side, constant, rel_tol=slack, abs_tol=slack) else side - constant


def _refuse_unsupported(block: Any) -> None:
    """SOS constraints, disjunctions and the like restrict the model, so they may not be passed over."""
    for kind in block.collect_ctypes(active=True):
        if issubclass(kind, ActiveComponent) and kind not in _UNDERSTOOD:
            for found in block.component_data_objects(kind, active=True):
                raise IncompatibleModelError(f"daskdecomp does not support {kind.__name__} components: {found.name}")
