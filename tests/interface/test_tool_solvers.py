"""linopy, Pyomo and PuLP: the same model and the same call give what HiGHS gives."""

from typing import NamedTuple

import numpy as np
import pytest

import daskdecomp as ddc

linopy, xarray, pulp = map(pytest.importorskip, ("linopy", "xarray", "pulp"))
pyo = pytest.importorskip("pyomo.environ")
pytest.importorskip("highspy")
from pyomo.contrib.solver.common import factory, util  # noqa: E402

TOL = 1e-9
CLOSE = {"rtol": 1e-5, "atol": 2e-5}
KINDS = ["plain", "maximising", "masked", "infeasible", "crossed", "unbounded"]


class Plan(NamedTuple):
    """Plants ship to markets. The data are random, so the optimum and its duals are unique."""

    cost: np.ndarray
    use: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    supply: np.ndarray
    demand: np.ndarray
    open: np.ndarray
    sign: int
    quadratic: bool


def plan(kind):
    rng, shape = np.random.default_rng(len(kind)), (4, 5)
    cost, use, upper = rng.uniform(1, 9, shape), rng.uniform(0.8, 1.2, shape), rng.uniform(3, 5, shape)
    lower, demand, routes = rng.uniform(0, 0.2, shape), rng.uniform(4, 6, 5), np.ones(shape, bool)
    if kind == "masked":
        routes[[0, 2, 3], [1, 4, 0]] = False
    if kind == "infeasible":
        demand[2] = 21
    if kind == "crossed":
        lower[1, 2] = 6
    if kind == "unbounded":
        cost[0, 1], upper[0, 1], use[0, 1] = -1, np.inf, 0
    supply = rng.uniform(7, 9, 4) * (3 if kind == "infeasible" else 1)
    return Plan(cost, use, lower, upper, supply, demand, routes, -1 if "max" in kind else 1, "quadratic" in kind)


def in_linopy(data, scaled=False, **more):
    coords = {"plant": list("abcd"), "market": range(5)}
    cost, use, lower, upper, routes = (xarray.DataArray(table, coords) for table in (*data[:4], data.open))
    model, demand = linopy.Model(), xarray.DataArray(data.demand, {"market": range(5)})
    ship = model.add_variables(lower, upper, name="ship", mask=routes, **more, **{"scaling": 10.0} if scaled else {})
    supply = xarray.DataArray(data.supply, {"plant": list("abcd")})
    model.add_constraints((use * ship).sum("market") <= supply, name="supply", **{"scaling": 0.1} if scaled else {})
    wanted = (demand.market != 3) | bool(data.open.all())
    model.add_constraints(ship.sum("plant") >= demand, name="demand", mask=wanted)
    model.add_constraints(ship.loc["c", 2] - 2 * ship.loc["d", 2] == -0.5, name="deal")
    total = (cost * ship).sum()
    if data.quadratic:
        total = (ship * ship).sum() + ship.loc["a", 0] * ship.loc["b", 1] + total
    model.add_objective(data.sign * total, sense="max" if data.sign < 0 else "min")
    return model


@pytest.mark.parametrize("kind", [*KINDS, "quadratic", "max quadratic", "scaled"])
def test_linopy_matches_highs(kind):
    ours, theirs = (in_linopy(plan(kind), kind == "scaled") for _ in range(2))
    status = ddc.interop.solve_linopy(ours, tol=TOL)
    assert status == theirs.solve("highs", io_api="lp", log_to_console=False)
    assert status == (ours.status, ours.termination_condition) and ours.solver_name == "daskdecomp"
    assert (status[0] == "ok") == (kind not in KINDS[3:])
    if status[0] == "ok":
        assert ours.objective.value == pytest.approx(theirs.objective.value, rel=1e-7)
        xarray.testing.assert_allclose(ours.solution, theirs.solution, **CLOSE)
        xarray.testing.assert_allclose(ours.dual, theirs.dual, **CLOSE)


def test_linopy_without_constraints():
    model = linopy.Model()
    model.add_objective(2 * model.add_variables(3, 5, name="x"))
    assert ddc.interop.solve_linopy(model) == ("ok", "optimal") and model.objective.value == pytest.approx(6, 1e-5)


@pytest.mark.slow
def test_linopy_stops_and_resumes_on_a_cluster(tmp_path, cluster_client):
    model, options = in_linopy(plan("plain")), {"checkpoint": tmp_path / "run.zarr", "client": cluster_client}
    assert ddc.interop.solve_linopy(model, max_iter=2, **options) == ("ok", "iteration_limit")
    stopped = model.solver_model
    assert ddc.interop.solve_linopy(model, **options) == ("ok", "optimal")
    assert model.solver_model.history[:2] == stopped.history


def in_pyomo(data, within=pyo.Reals):
    model, (plants, markets) = pyo.ConcreteModel(), map(range, data.cost.shape)
    model.ship = ship = pyo.Var(plants, markets, within=within, bounds=lambda _, *k: (data.lower[k], data.upper[k]))
    for key in np.argwhere(~data.open).tolist():
        ship[tuple(key)].fix(0.25)
    model.unused, model.fee = pyo.Var(), pyo.Param(initialize=7.5, mutable=True)
    used = [sum(data.use[p, m] * ship[p, m] for m in markets) for p in plants]
    model.supply = pyo.Constraint(plants, rule=lambda _, p: (2, used[p] + 1, data.supply[p] + 1))
    model.demand = pyo.Constraint(markets, rule=lambda _, m: sum(ship[:, m]) >= data.demand[m])
    model.deal = pyo.Constraint(expr=ship[2, 2] + 0.5 == 2 * ship[3, 2])
    model.off = pyo.Constraint(expr=ship[0, 0] >= 99)
    model.off.deactivate()
    total = sum(data.cost[key] * ship[key] for key in ship) + model.fee
    if data.quadratic:
        total += sum(ship[key] ** 2 for key in ship) + ship[0, 0] * ship[1, 1]
    model.total = pyo.Objective(expr=data.sign * total, sense=data.sign)
    model.dual, model.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return model


def pyomo_tables(model):
    free = [variable for variable in model.ship.values() if not variable.fixed]
    duals = [model.dual[row] for row in model.component_data_objects(pyo.Constraint, active=True)]
    return [pyo.value(model.total), *(v.value for v in free), *(model.rc[v] for v in free), *duals]


@pytest.mark.parametrize("kind", [*KINDS, "quadratic", "max quadratic"])
def test_pyomo_matches_highs(kind):
    ours, theirs, solvable = in_pyomo(plan(kind)), in_pyomo(plan(kind)), kind not in KINDS[3:]
    settings = {"load_solutions": solvable, "raise_exception_on_nonoptimal_result": solvable}
    found = ddc.interop.PyomoSolver().solve(ours, tol=TOL, **settings)
    expected = factory.SolverFactory("highs").solve(theirs, **settings)
    assert found.termination_condition == expected.termination_condition
    if solvable:
        assert found.solution_status == expected.solution_status and ours.unused.value is None
        assert found.incumbent_objective == pytest.approx(expected.incumbent_objective, rel=1e-7)
        np.testing.assert_allclose(pyomo_tables(ours), pyomo_tables(theirs), **CLOSE)


def test_pyomo_checks_the_rows_of_a_model_whose_variables_are_all_fixed():
    model = pyo.ConcreteModel()
    model.x, model.dual = pyo.Var([1, 2], within=pyo.Integers), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.x.fix(1)
    model.cost, model.rc = pyo.Objective(expr=3 * model.x[1] ** 2 + 4), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.mix = pyo.Constraint(expr=0.1 * model.x[1] + 0.2 * model.x[2] == 0.3)
    assert ddc.interop.PyomoSolver().solve(model).incumbent_objective == 7 and model.dual[model.mix] == 0
    model.x[2].fix(2)
    with pytest.raises(util.NoOptimalSolutionError, match=r"(?s)infeasible.*row mix"):
        ddc.interop.PyomoSolver().solve(model)
    model.mix.deactivate()
    assert pyo.check_optimal_termination(pyo.SolverFactory("daskdecomp").solve(model))


def test_pyomo_finds_the_solver_by_name():
    assert isinstance(ddc.interop.PyomoSolver, type)
    assert isinstance(factory.SolverFactory("daskdecomp"), ddc.interop.PyomoSolver)
    ours, theirs, records = in_pyomo(plan("masked")), in_pyomo(plan("masked")), []
    found = pyo.SolverFactory("daskdecomp").solve(ours, options={"tol": TOL, "callback": records.append})
    pyo.SolverFactory("highs").solve(theirs)
    assert pyo.check_optimal_termination(found) and records[-1].gap <= TOL
    np.testing.assert_allclose(pyomo_tables(ours), pyomo_tables(theirs), **CLOSE)


@pytest.mark.parametrize(
    ("component", "cause"),
    [
        (lambda ship: pyo.Constraint(expr=ship[0, 0] * ship[0, 1] <= 3), "constraint extra is not linear"),
        (lambda ship: pyo.Objective(expr=ship[0, 0]), "several active objectives: total, extra"),
        (lambda ship: pyo.SOSConstraint(var=ship, sos=1), "SOSConstraint components: extra"),
    ],
)
def test_pyomo_refuses_what_it_cannot_solve(component, cause):
    model = in_pyomo(plan("plain"))
    model.extra = component(model.ship)
    with pytest.raises(util.IncompatibleModelError, match=cause):
        ddc.interop.PyomoSolver().solve(model)


def in_pulp(data, category="Continuous"):
    model, ship = pulp.LpProblem("plan", data.sign), np.full(data.cost.shape, 0, object)
    for p, m in np.argwhere(data.open).tolist():
        upper = data.upper[p, m] if np.isfinite(data.upper[p, m]) else None
        ship[p, m] = model.add_variable(f"ship_{p}_{m}", data.lower[p, m], upper, category)
    model += data.sign * (pulp.lpSum((data.cost * ship).ravel()) + 7.5)
    for p, row in enumerate(data.use * ship):
        model += pulp.lpSum(row) <= data.supply[p], f"supply_{p}"
    for m, column in enumerate(ship.T):
        model += pulp.lpSum(column) >= data.demand[m], f"demand_{m}"
    model += ship[2, 2] + 0.5 == 2 * ship[3, 2]
    return model


@pytest.mark.parametrize("kind", KINDS)
def test_pulp_matches_highs(kind):
    """PuLP's HiGHS gives a maximisation the duals of the negated objective, and every slack as a distance."""
    data = plan(kind)
    ours, theirs = in_pulp(data), in_pulp(data)
    assert ours.solve(ddc.interop.PulpSolver(tol=TOL)) == theirs.solve(pulp.HiGHS(msg=False))
    assert ours.sol_status == theirs.sol_status and (ours.status == 1) == (kind not in KINDS[3:])
    if ours.status == 1:
        assert [ours.objective.value(), ours.solverModel.objective] == pytest.approx([theirs.objective.value()] * 2)
        for mine, other in zip(ours.variables(), theirs.variables(), strict=True):
            np.testing.assert_allclose([mine.value(), mine.dj], [other.value(), data.sign * other.dj], **CLOSE)
        for mine, other in zip(ours.constraints(), theirs.constraints(), strict=True):
            np.testing.assert_allclose([mine.pi, abs(mine.slack)], [data.sign * other.pi, other.slack], **CLOSE)
            assert mine.slack == pytest.approx(-mine.value(), abs=1e-9)


def test_pulp_at_a_limit_and_without_an_objective():
    model = in_pulp(plan("plain"))
    assert model.solve(ddc.interop.PulpSolver(max_iter=1).copy()) == pulp.LpStatusNotSolved
    model.objective = None
    assert model.solve(ddc.interop.PulpSolver(), tol=TOL) == pulp.LpStatusOptimal and model.valid(1e-6)


def test_integers_are_refused_unless_relaxed():
    data, interop = plan("plain"), ddc.interop
    (reference := in_pulp(data)).solve(pulp.HiGHS(msg=False))
    best, cause = pytest.approx(reference.objective.value(), 1e-5), "has 20 .*ship.*relax_integers"
    with pytest.raises(ddc.InputError, match=cause):
        interop.solve_linopy(model := in_linopy(data, integer=True))
    assert interop.solve_linopy(model, relax_integers=True)[0] == "ok" and model.objective.value + 7.5 == best
    with pytest.raises(util.IncompatibleModelError, match=cause):
        interop.PyomoSolver().solve(model := in_pyomo(data, pyo.Integers))
    assert interop.PyomoSolver(relax_integers=True).solve(model).incumbent_objective == best
    with pytest.raises(pulp.PulpSolverError, match=cause):
        (model := in_pulp(data, "Integer")).solve(interop.PulpSolver())
    for solver in (interop.PulpSolver(relax_integers=True), interop.PulpSolver(mip=False)):
        assert model.solve(solver) == 1 and model.objective.value() == best


def test_a_conflict_is_in_the_tools_own_names(caplog):
    data = plan("infeasible")
    ddc.interop.solve_linopy(model := in_linopy(data))
    assert "row demand[2] >= 21" in model.solver_model.conflict and "variable ship[a, 2] <= " in caplog.text
    with pytest.raises(util.NoOptimalSolutionError, match=r"(?s)row demand\[2\] >= 21.*variable ship\[0,2\] <= "):
        ddc.interop.PyomoSolver().solve(in_pyomo(data))
    (model := in_pulp(plan("crossed"))).solve(ddc.interop.PulpSolver())
    assert [line[:20] for line in model.solverModel.conflict] == ["variable ship_1_2 <=", "variable ship_1_2 >="]


def test_unknown_options_are_named():
    model, interop = in_linopy(plan("plain")), ddc.interop
    for call in (interop.PyomoSolver, interop.PulpSolver, lambda **more: interop.solve_linopy(model, **more)):
        with pytest.raises(ddc.InputError, match="no option 'tolerance'; its options are method, tol"):
            call(tolerance=1e-3)
