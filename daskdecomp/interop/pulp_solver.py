"""A solver for PuLP."""

from typing import Any

import numpy as np
import pulp

from daskdecomp.interop import tools
from daskdecomp.model.flat import FlatModel
from daskdecomp.result import Result

tools.require("pulp", "3.3.2")

_STATUSES = {
    "optimal": pulp.LpStatusOptimal,
    "infeasible": pulp.LpStatusInfeasible,
    "unbounded": pulp.LpStatusUnbounded,
}


class PulpSolver(pulp.LpSolver):
    """Solves PuLP's linear programs: `model.solve(PulpSolver(tol=1e-8))`.

    `options` are the arguments of `daskdecomp.solve`, and `relax_integers`. PuLP's `mip=False`, `msg` and
    `timeLimit` mean `relax_integers`, `progress` and `time_limit`. Afterwards `model.solverModel` is the `Result`.
    """

    name = "DASKDECOMP"

    def __init__(self, mip: bool = True, msg: bool = False, timeLimit: float | None = None, **options: Any) -> None:
        super().__init__(mip=mip, msg=msg, timeLimit=timeLimit, **tools.known(options))

    def available(self) -> bool:
        return True

    def copy(self) -> "PulpSolver":
        return PulpSolver(self.mip, self.msg, self.timeLimit, **self.optionsDict)

    def actualSolve(self, lp: Any, **given: Any) -> int:
        options = {"relax_integers": not self.mip, "progress": bool(self.msg), "time_limit": self.timeLimit}
        options |= self.optionsDict | tools.known(given)
        if lp.sos1 or lp.sos2:
            raise pulp.PulpSolverError("daskdecomp does not support SOS constraints")
        variables, constraints = lp.variables(), lp.constraints()
        model = _flat(lp, variables, constraints)
        if objection := tools.integer_objection(model, options):
            raise pulp.PulpSolverError(objection)
        lp.solverModel = result = tools.solve_model(model, options)
        _assign(result, model, variables, constraints)
        if result.status in _STATUSES:
            lp.assignStatus(_STATUSES[result.status])
        else:
            feasible = result.primal_residual <= result.tol
            found = pulp.LpSolutionIntegerFeasible if feasible else pulp.LpSolutionNoSolutionFound
            lp.assignStatus(pulp.LpStatusNotSolved, found)
        return lp.status


def _flat(lp: Any, variables: list[Any], constraints: list[Any]) -> FlatModel:
    place = {id(variable): j for j, variable in enumerate(variables)}

    def row(expression: Any) -> tuple[list[int], list[float]]:
        return [place[id(variable)] for variable in expression.keys()], list(expression.values())  # noqa: SIM118

    lower, upper = tools.sides((variable.lowBound, variable.upBound) for variable in variables)
    row_lower, row_upper = tools.sides((constraint.getLb(), constraint.getUb()) for constraint in constraints)
    return FlatModel(
        c=tools.matrix_of([row(lp.objective)], len(variables)).toarray()[0],
        A=tools.matrix_of([row(constraint) for constraint in constraints], len(variables)),
        row_lower=row_lower,
        row_upper=row_upper,
        lower=lower,
        upper=upper,
        offset=float(lp.objective.constant),
        maximize=lp.sense == pulp.LpMaximize,
        integer=np.array([variable.cat == pulp.LpInteger for variable in variables]),
        column_names=[variable.name for variable in variables],
        row_names=list(lp._constraints),  # only these keys have the names that PuLP gives to unnamed constraints
    )


def _assign(result: Result, model: FlatModel, variables: list[Any], constraints: list[Any]) -> None:
    """Without an optimum or a best iterate, what an earlier solve left is cleared."""
    if result.status in ("infeasible", "unbounded"):
        x = reduced = [None] * len(variables)
        duals = slacks = [None] * len(constraints)
    else:
        x, reduced, duals = (tools.vector(result, name).tolist() for name in ("x", "reduced_costs", "row_duals"))
        slacks = (-np.array([constraint.constant for constraint in constraints]) - model.A @ np.array(x)).tolist()
    for variable, value, cost in zip(variables, x, reduced, strict=True):
        variable.varValue, variable.dj = value, cost
    for constraint, dual, slack in zip(constraints, duals, slacks, strict=True):
        constraint.pi, constraint.slack = dual, slack
