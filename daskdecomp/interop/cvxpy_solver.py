"""A custom solver for CVXPY."""

import time
from typing import Any

import cvxpy.settings as keys
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values

from daskdecomp.errors import InputError
from daskdecomp.interop.flat_solve import OPTIONS, Answer, solve_flat
from daskdecomp.interop.resolving import Resolver
from daskdecomp.model.flat import FlatModel
from daskdecomp.result import Result

_STATUSES = {"optimal": keys.OPTIMAL, "infeasible": keys.INFEASIBLE, "unbounded": keys.UNBOUNDED}
# A run that stalls within this multiple of the tolerance is "optimal_inaccurate"; beyond it, an error.
_INACCURATE = 100


class CvxpySolver(QpSolver):
    """Solves CVXPY's linear and quadratic programs: `model.solve(solver=CvxpySolver(), tol=1e-8)`.

    The structure is detected. The arguments of `daskdecomp.solve` may be given here or to `model.solve`, except
    that CVXPY keeps `method` and `warm_start` for itself, so those two go here. `verbose=True` shows progress.
    Afterwards `model.solver_stats.extra_stats` is the `Result`.

    Solving a model again starts from its last optimum, unless `model.solve` gets `warm_start=False`. If only costs
    and limits have changed, the structure and its analysis are kept too.
    """

    # With True, CVXPY 1.9 derives bounds for its own variables, and those of `pos(A @ x + b)` can be wrong.
    # Bounds therefore arrive as rows, and `solve_flat` turns them back.
    BOUNDED_VARIABLES = False

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = _known(options)

    def __eq__(self, other: object) -> bool:
        """CVXPY drops all that it keeps for a model when the solver differs, which a new but equal one does not."""
        if self is other:
            return True
        return type(self) is CvxpySolver and type(other) is CvxpySolver and self._options == other._options

    def __hash__(self) -> int:
        return hash(self.name())

    def name(self) -> str:
        return "DASKDECOMP"

    def import_solver(self) -> None:
        """It is imported already."""

    def cite(self, data: Any) -> str:
        return "@misc{daskdecomp, title = {daskdecomp: a solver for block-structured convex problems}}"

    def apply(self, problem: Any) -> tuple[dict, dict]:
        data, inverse_data = super().apply(problem)
        return data | {keys.OFFSET: inverse_data[keys.OFFSET]}, inverse_data

    def solve_via_data(
        self, data: dict, warm_start: bool, verbose: bool, solver_opts: dict, solver_cache: Any = None
    ) -> tuple[Answer, float]:
        started = time.perf_counter()
        given = _known({name: value for name, value in solver_opts.items() if name != "use_quad_obj"})
        model = FlatModel(
            c=data[keys.Q],
            A=sp.vstack([sp.csr_array(data[keys.A]), sp.csr_array(data[keys.F])], format="csr"),
            row_lower=np.r_[data[keys.B], np.full(len(data[keys.G]), -np.inf)],
            row_upper=np.r_[data[keys.B], data[keys.G]],
            lower=np.full(data[keys.Q].size, -np.inf),
            upper=np.full(data[keys.Q].size, np.inf),
            Q=(data[keys.P] + data[keys.P].T) / 2 if data[keys.P].nnz else None,
            offset=float(data[keys.OFFSET]),
        )
        resolver = Resolver() if solver_cache is None else solver_cache.setdefault(self.name(), Resolver())
        if not warm_start:
            resolver.forget_optimum()
        answer = solve_flat(model, {"progress": bool(verbose)} | self._options | given, resolver)
        return answer, time.perf_counter() - started

    def invert(self, solution: tuple[Answer, float], inverse_data: Any) -> Solution:
        (result, x, row_duals, _), seconds = solution
        status = _status(result)
        attributes = {keys.SOLVE_TIME: seconds, keys.NUM_ITERS: result.iterations, keys.EXTRA_STATS: result}
        try:
            constraints = [*inverse_data[self.EQ_CONSTR], *inverse_data[self.NEQ_CONSTR]]
            duals = get_dual_values(0.0 - row_duals, extract_dual_value, constraints)
        except KeyError:  # CVXPY 1.7 takes one vector, and divides it among the constraints itself
            duals = {self.DUAL_VAR_ID: 0.0 - row_duals}
        if status in keys.SOLUTION_PRESENT:
            return Solution(status, result.objective, {self.VAR_ID: x}, duals, attributes)
        failure = failure_solution(status, attributes)
        failure.dual_vars = duals if status == keys.INFEASIBLE else {}
        return failure


def _known(options: dict[str, Any]) -> dict[str, Any]:
    for name in options:
        if name not in OPTIONS:
            raise InputError(f"daskdecomp has no option {name!r}; its options are {', '.join(OPTIONS)}")
    return options


def _status(result: Result) -> str:
    if result.status != "stalled":
        return _STATUSES.get(result.status, keys.USER_LIMIT)
    near = max(result.gap, result.primal_residual, result.dual_residual) <= _INACCURATE * result.tol
    return keys.OPTIMAL_INACCURATE if near else keys.SOLVER_ERROR
