"""A solver in Pyomo's current interface. Importing it registers the name "daskdecomp"."""

import datetime
import time
from importlib import metadata
from typing import Any

from daskdecomp.interop import tools

tools.require("pyomo", "6.11.0")

# ruff: noqa: E402
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common import util
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader, SolutionLoader
from pyomo.core.staleflag import StaleFlagManager

from daskdecomp.interop.pyomo_model import Translation, translate
from daskdecomp.result import Result
from daskdecomp.solving import TOL, checked_tol

_CONDITIONS = {
    "optimal": TerminationCondition.convergenceCriteriaSatisfied,
    "infeasible": TerminationCondition.provenInfeasible,
    "unbounded": TerminationCondition.unbounded,
    "iteration_limit": TerminationCondition.iterationLimit,
    "time_limit": TerminationCondition.maxTimeLimit,
    "interrupted": TerminationCondition.interrupted,
    "stalled": TerminationCondition.minStepLength,
}


class PyomoSolver(SolverBase):
    """Solves Pyomo's linear and quadratic programs: `PyomoSolver().solve(model, tol=1e-8)`.

    The arguments of `daskdecomp.solve`, and `relax_integers`, may be given here, to `solve`, or in
    `solver_options`. `tee=True` shows progress. Afterwards `results.extra_info.result` is the `Result`.
    """

    def __init__(self, **settings: Any) -> None:
        self._options = _take_options(settings)
        super().__init__(**settings)

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tools.release(metadata.version("daskdecomp"))

    def solve(self, model: Any, **settings: Any) -> Results:
        started, now = time.perf_counter(), datetime.datetime.now(datetime.UTC)
        given = _take_options(settings)
        config = self.config(value=settings, preserve_implicit=True)
        options = {"progress": bool(config.tee), "time_limit": config.time_limit} | self._options
        options |= tools.known(config.solver_options.value()) | given
        translation = translate(model, checked_tol(options.get("tol", TOL)))
        if objection := tools.integer_objection(translation.model, options):
            raise util.IncompatibleModelError(objection)
        StaleFlagManager.mark_all_as_stale()
        result = tools.solve_model(translation.model, options)

        results = _results(model, translation, result)
        results.solver_name, results.solver_version, results.solver_config = self.name, self.version(), config
        if result.status != "optimal" and config.raise_exception_on_nonoptimal_result:
            raise util.NoOptimalSolutionError(tools.explanation(result))
        if config.load_solutions:
            if results.solution_status == SolutionStatus.noSolution:
                raise util.NoFeasibleSolutionError(tools.explanation(result))
            results.solution_loader.load_solution()
        results.timing_info.start_timestamp, results.timing_info.wall_time = now, time.perf_counter() - started
        return results


SolverFactory.register("daskdecomp", doc="A solver for block-structured convex problems")(PyomoSolver)


def _take_options(settings: dict[str, Any]) -> dict[str, Any]:
    """Remove and return what is ours. Pyomo's own settings stay, `time_limit` among them."""
    tools.known(settings, ["name", *(name for name in SolverBase.CONFIG if name != "time_limit")])
    return {name: settings.pop(name) for name in tools.TOOL_OPTIONS if name in settings and name != "time_limit"}


def _results(model: Any, translation: Translation, result: Result) -> Results:
    results = Results()
    results.termination_condition, results.extra_info.result = _CONDITIONS[result.status], result
    if result.status in ("infeasible", "unbounded") or not result.primal_residual <= result.tol:
        results.solution_loader = NoSolutionSolutionLoader(model, tools.explanation(result))
        return results
    optimal = result.status == "optimal"
    results.solution_status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
    results.solution_loader = _Loader(model, translation, result)
    if translation.has_objective:
        results.incumbent_objective = result.objective
        results.objective_bound = result.objective if optimal else None
    return results


class _Loader(SolutionLoader):
    def __init__(self, model: Any, translation: Translation, result: Result) -> None:
        self._pyomo_model, self._translation, self._result = model, translation, result

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Any = None) -> ComponentMap:
        return self._read("x", self._translation.variables, vars_to_load)

    def get_reduced_costs(self, vars_to_load: Any = None) -> ComponentMap:
        return self._read("reduced_costs", self._translation.variables, vars_to_load)

    def get_duals(self, cons_to_load: Any = None) -> dict[Any, float]:
        return dict(self._read("row_duals", self._translation.constraints, cons_to_load).items())

    def _read(self, name: str, components: list[Any], wanted: Any) -> ComponentMap:
        values = tools.vector(self._result, name)[: len(components)]  # a model without variables is given a column
        found = ComponentMap(zip(components, values.tolist(), strict=True))
        return found if wanted is None else ComponentMap((item, found[item]) for item in wanted if item in found)
