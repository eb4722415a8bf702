"""A model written by Pyomo, PuLP or linopy is solved, and the answer goes back into the tool by name."""

import csv

import numpy as np
import pytest
import scipy.optimize

import daskdecomp as ddc
from daskdecomp.cli import main

PROFIT, HOURS = np.array([[5.0, 4], [3, 6], [7, 2]]), np.array([[2.0, 1], [1, 3], [4, 1]])
PLANTS, GOODS, MARKET = range(3), range(2), [6.0, 9.0]


@pytest.fixture(scope="module")
def best():
    """The production plan that each tool states below, and the values of its markets."""
    hours = np.kron(np.eye(3), np.ones(2)) * HOURS.ravel()
    found = scipy.optimize.linprog(-PROFIT.ravel(), np.r_[hours, np.tile(np.eye(2), 3)], [10, 10, 10, *MARKET])
    return found.x.reshape(3, 2), -found.ineqlin.marginals[3:]


def solved(path):
    problem = ddc.Problem.read(path)
    result = ddc.solve(problem, tol=1e-9)
    assert result.status == "optimal"
    values = dict(zip(problem.column_names, result.x.compute(), strict=True))
    return values, dict(zip(problem.row_names, result.row_duals.compute(), strict=True))


@pytest.mark.parametrize("suffix", ["lp", "mps"])
@pytest.mark.parametrize("labels", [True, False])
def test_pyomo(tmp_path, best, suffix, labels):
    pyo = pytest.importorskip("pyomo.environ")
    model = pyo.ConcreteModel()
    model.make = make = pyo.Var(PLANTS, GOODS, within=pyo.NonNegativeReals)
    model.profit = pyo.Objective(expr=sum(PROFIT[key] * make[key] for key in make) + 2, sense=pyo.maximize)
    model.hours = pyo.Constraint(PLANTS, rule=lambda _, p: sum(HOURS[p, g] * make[p, g] for g in GOODS) <= 10)
    model.market = pyo.Constraint(GOODS, rule=lambda _, g: sum(make[p, g] for p in PLANTS) <= MARKET[g])
    path, key = model.write(str(tmp_path / f"plan.{suffix}"), io_options={"symbolic_solver_labels": labels})
    symbols = model.solutions.symbol_map[key].bySymbol
    for name, value in solved(path)[0].items():
        if name != "ONE_VAR_CONSTANT":
            symbols[name].set_value(value)
    np.testing.assert_allclose([[make[p, g].value for g in GOODS] for p in PLANTS], best[0], atol=1e-6)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*SENSE")
@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_pulp_through_the_command_line(tmp_path, best, suffix):
    pulp = pytest.importorskip("pulp")
    model = pulp.LpProblem("plan", pulp.LpMaximize)
    variable = getattr(model, "add_variable", pulp.LpVariable)
    make = np.array([[variable(f"make_{p}_{g}", 0) for g in GOODS] for p in PLANTS], object)
    model += pulp.lpSum((PROFIT * make).ravel())
    for p in PLANTS:
        model += pulp.lpSum(HOURS[p] * make[p]) <= 10, f"hours_{p}"
    for g in GOODS:
        model += pulp.lpSum(make[:, g]) <= MARKET[g], f"market_{g}"
    path, out, duals = (str(tmp_path / name) for name in (f"plan.{suffix}", "x.csv", "duals.csv"))
    (model.writeLP if suffix == "lp" else model.writeMPS)(path)
    assert main(["solve", path, "--tol", "1e-9", "--out", out, "--duals", duals]) == 0
    with open(out) as values, open(duals) as prices:
        model.assignVarsVals({row["name"]: float(row["value"]) for row in csv.DictReader(values)})
        by_name = {row["name"]: float(row["dual"]) for row in csv.DictReader(prices)}
    np.testing.assert_allclose([[cell.value() for cell in row] for row in make], best[0], atol=1e-6)
    np.testing.assert_allclose([by_name[f"market_{g}"] for g in GOODS], best[1], atol=1e-6)


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_linopy(tmp_path, best, suffix):
    linopy, xarray = pytest.importorskip("linopy"), pytest.importorskip("xarray")
    profit, hours = (xarray.DataArray(table, {"plant": PLANTS, "good": GOODS}) for table in (PROFIT, HOURS))
    model = linopy.Model()
    make = model.add_variables(lower=0 * profit, name="make")
    model.add_constraints((hours * make).sum("good") <= 10, name="hours")
    market = model.add_constraints(make.sum("plant") <= xarray.DataArray(MARKET, {"good": GOODS}), name="market")
    model.add_objective((profit * make).sum(), sense="max")
    model.to_file(tmp_path / f"plan.{suffix}")
    values, duals = solved(tmp_path / f"plan.{suffix}")
    np.testing.assert_allclose([[values[f"x{k}"] for k in row] for row in make.labels.values], best[0], atol=1e-6)
    np.testing.assert_allclose([duals[f"c{k}"] for k in market.labels.values], best[1], atol=1e-6)
