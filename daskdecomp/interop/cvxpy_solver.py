"""A custom solver for CVXPY."""

import time
from typing import Any, ClassVar

import cvxpy.settings as keys
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import PSD, SOC, ExpCone, NonNeg, PowCone3D, Zero
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values

from daskdecomp.errors import InputError
from daskdecomp.interop.flat_solve import OPTIONS, Answer, solve_flat
from daskdecomp.interop.resolving import Resolver
from daskdecomp.model.arrays import INFINITE_BOUND
from daskdecomp.model.cones import EXPONENTIAL, POWER, SECOND_ORDER, Cones, consecutive, joined
from daskdecomp.model.flat import FlatModel
from daskdecomp.result import Result

_STATUSES = {"optimal": keys.OPTIMAL, "infeasible": keys.INFEASIBLE, "unbounded": keys.UNBOUNDED}
# A run that stalls within this multiple of the tolerance is "optimal_inaccurate"; beyond it, an error.
_INACCURATE = 100


class CvxpySolver(ConicSolver):
    """Solves CVXPY's continuous models, except semidefinite ones: `model.solve(solver=CvxpySolver(), tol=1e-8)`.

    The structure is detected. The arguments of `daskdecomp.solve` may be given here or to `model.solve`, except
    that CVXPY keeps `method` and `warm_start` for itself, so those two go here. `verbose=True` shows progress.
    Afterwards `model.solver_stats.extra_stats` is the `Result`.

    Solving a model again starts from its last optimum, unless `model.solve` gets `warm_start=False`. If only costs
    and limits have changed, the structure and its analysis are kept too.
    """

    # With True, CVXPY 1.9 derives bounds for its own variables, and those of `pos(A @ x + b)` can be wrong.
    # Bounds therefore arrive as rows, and `solve_flat` turns them back.
    BOUNDED_VARIABLES = False
    # PSD is listed so that `apply` can refuse it by name. CVXPY's own refusal gives no cause.
    SUPPORTED_CONSTRAINTS: ClassVar = [Zero, NonNeg, SOC, ExpCone, PowCone3D, PSD]  # type: ignore[misc]
    EXP_CONE_ORDER: ClassVar = [0, 1, 2]  # type: ignore[misc]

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

    def supports_quad_obj(self) -> bool:
        return True

    def apply(self, problem: Any) -> tuple[dict, dict]:
        if sizes := problem.cone_dims.psd:
            raise SolverError(
                f"daskdecomp takes no semidefinite cones, and this model has {len(sizes)}, the first of order "
                f"{sizes[0]}; it takes second-order, exponential and power cones"
            )
        data, inverse_data = super().apply(problem)
        return data | {keys.OFFSET: inverse_data[keys.OFFSET]}, inverse_data

    def solve_via_data(
        self, data: dict, warm_start: bool, verbose: bool, solver_opts: dict, solver_cache: Any = None
    ) -> tuple[Answer, float]:
        started = time.perf_counter()
        given = _known({name: value for name, value in solver_opts.items() if name != "use_quad_obj"})
        resolver = Resolver() if solver_cache is None else solver_cache.setdefault(self.name(), Resolver())
        if not warm_start:
            resolver.forget_optimum()
        answer = solve_flat(_model(data), {"progress": bool(verbose)} | self._options | given, resolver)
        return answer, time.perf_counter() - started

    def invert(self, solution: tuple[Answer, float], inverse_data: Any) -> Solution:
        (result, x, row_duals, _), seconds = solution
        status = _status(result)
        attributes = {keys.SOLVE_TIME: seconds, keys.NUM_ITERS: result.iterations, keys.EXTRA_STATS: result}
        constraints = [*inverse_data[self.EQ_CONSTR], *inverse_data[self.NEQ_CONSTR]]
        linear = inverse_data[self.DIMS].zero + inverse_data[self.DIMS].nonneg
        duals = get_dual_values(np.r_[0.0 - row_duals[:linear], row_duals[linear:]], extract_dual_value, constraints)
        if status in keys.SOLUTION_PRESENT:
            return Solution(status, result.objective, {self.VAR_ID: x}, duals, attributes)
        failure = failure_solution(status, attributes)
        failure.dual_vars = duals if status == keys.INFEASIBLE else {}
        return failure


def _model(data: dict) -> FlatModel:
    """CVXPY has b - A x in the cones. Linear rows are A x <= b, and the entries of the other cones -A x >= -b."""
    dims, b, P = data[ConicSolver.DIMS], data[keys.B], data.get(keys.P)
    linear, n = dims.zero + dims.nonneg, data[keys.C].size
    A = sp.csr_array(data[keys.A], copy=True)
    A.data[A.indptr[linear] :] *= -1
    return FlatModel(
        c=data[keys.C],
        A=A,
        row_lower=np.r_[b[: dims.zero], np.full(dims.nonneg, -np.inf), 0.0 - b[linear:]],
        row_upper=np.r_[b[:linear], np.full(b.size - linear, np.inf)],
        lower=np.full(n, -np.inf),
        upper=np.full(n, np.inf),
        Q=(P + P.T) / 2 if P is not None and P.nnz else None,
        offset=float(data[keys.OFFSET]),
        cones=_cones(dims, b),
    )


def _cones(dims: Any, b: np.ndarray) -> Cones | None:
    sizes = np.array(dims.soc, np.int64), np.full(dims.exp, 3), np.full(len(dims.p3d), 3)
    alpha, linear = np.array(dims.p3d, float), dims.zero + dims.nonneg
    if not (np.abs(b[linear:]) < INFINITE_BOUND).all():
        raise InputError(f"a cone has a constant that is NaN, or {INFINITE_BOUND:g} or more in size")
    tables = map(consecutive, (SECOND_ORDER, EXPONENTIAL, POWER), sizes, (0.0, 0.0, alpha))
    return joined(list(tables), np.cumsum([linear, *map(np.sum, sizes)]))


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
