"""Files that other programs wrote, against what those programs were given."""

import csv
from math import inf

import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse.csgraph import connected_components

from daskdecomp.formats.dec import read_dec
from daskdecomp.formats.read import read_model

VALUES = st.integers(-4000, 4000).map(lambda k: k / 16)


def relaxed_optimum(model):
    sign = -1 if model.maximize else 1
    rows = LinearConstraint(model.A, model.row_lower, model.row_upper)
    result = milp(sign * model.c, constraints=rows, bounds=Bounds(model.lower, model.upper))
    return None if result.status == 2 else sign * result.fun + model.offset


@st.composite
def sides(draw):
    low, high = sorted((draw(VALUES), draw(VALUES)))
    return draw(st.sampled_from([(low, inf), (-inf, high), (low, low), (low, high)]))


@pytest.mark.parametrize("suffix", ["mps", "lp"])
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(data=st.data(), m=st.integers(1, 4), n=st.integers(1, 4), maximize=st.booleans(), offset=VALUES)
def test_round_trip_through_highs(tmp_path_factory, suffix, data, m, n, maximize, offset):
    def draw(strategy, size):
        return np.array(data.draw(st.lists(strategy, min_size=size, max_size=size)))

    A, c = draw(VALUES | st.just(0.0), m * n).reshape(m, n), draw(VALUES.filter(bool), n)
    bounds = draw(sides() | st.just((-inf, inf)), n)
    # HiGHS writes a ranged row to an LP file as two rows.
    rows = draw(sides().filter(lambda pair: suffix == "mps" or pair[1] - pair[0] in (0, inf)), m)
    highs = highspy.Highs()
    highs.silent()
    highs.addVars(n, *bounds.T.copy())
    highs.changeColsCost(n, np.arange(n), c)
    highs.changeObjectiveOffset(offset)
    highs.changeObjectiveSense(highspy.ObjSense.kMaximize if maximize else highspy.ObjSense.kMinimize)
    for entries, (lower, upper) in zip(A, rows, strict=True):
        highs.addRow(lower, upper, n, np.arange(n), entries)
    path = tmp_path_factory.getbasetemp() / f"round_trip.{suffix}"
    highs.writeModel(str(path))

    model = read_model(path)
    assert (model.maximize, model.offset, model.c.tolist()) == (maximize, offset, c.tolist())
    np.testing.assert_array_equal(model.A.toarray(), A)
    np.testing.assert_array_equal(np.c_[model.lower, model.upper], bounds)
    np.testing.assert_array_equal(np.c_[model.row_lower, model.row_upper], rows)


# Each tool writes: maximise 3 make + 2 hire, make + hire <= 4, make - hire <= 1, make free, hire >= 0 and integer.
def write_with_pyomo(path):
    pyomo = pytest.importorskip("pyomo.environ")
    model = pyomo.ConcreteModel()
    model.make, model.hire = pyomo.Var(), pyomo.Var(within=pyomo.NonNegativeIntegers)
    model.profit = pyomo.Objective(expr=3 * model.make + 2 * model.hire, sense=pyomo.maximize)
    model.room = pyomo.Constraint(expr=model.make + model.hire <= 4)
    model.staff = pyomo.Constraint(expr=model.make - model.hire <= 1)
    model.write(str(path), io_options={"symbolic_solver_labels": True})
    return {"make": 3, "hire": 2}


def write_with_pulp(path):
    pulp = pytest.importorskip("pulp")
    problem = pulp.LpProblem("shop", pulp.LpMaximize)
    variable = getattr(problem, "add_variable", pulp.LpVariable)
    make, hire = variable("make"), variable("hire", 0, None, "Integer")
    problem += 3 * make + 2 * hire
    problem += make + hire <= 4
    problem += make - hire <= 1
    (problem.writeLP if path.suffix == ".lp" else problem.writeMPS)(str(path))
    return {"make": 3, "hire": 2}


def write_with_linopy(path):
    model = pytest.importorskip("linopy").Model()
    make, hire = model.add_variables(name="make"), model.add_variables(0, name="hire", integer=True)
    model.add_objective(3 * make + 2 * hire, sense="max")
    model.add_constraints(make + hire <= 4)
    model.add_constraints(make - hire <= 1)
    model.to_file(path)
    return {"x0": 3, "x1": 2}


@pytest.mark.filterwarnings("ignore:.*SENSE comment")
@pytest.mark.parametrize("suffix", ["mps", "lp"])
@pytest.mark.parametrize("writer", [write_with_pyomo, write_with_pulp, write_with_linopy])
def test_modelling_tools(tmp_path, writer, suffix):
    costs = writer(tmp_path / f"shop.{suffix}")
    model = read_model(tmp_path / f"shop.{suffix}")
    assert dict(zip(model.column_names, model.c, strict=True)) == costs
    assert model.c[model.integer].tolist() == [2]
    assert relaxed_optimum(model) == pytest.approx(10.5)


@pytest.mark.filterwarnings("ignore:.*only the first BOUNDS set")
@pytest.mark.parametrize(
    "name",
    [
        *("netlib/forplan.mps", "netlib/e226.mps", "netlib/boeing2.mps", "netlib/standgub.mps"),
        *("infeasible/greenbea.mps", "dec/gap8_4.lp", "dec/block_milp.lp", "dec/noswot.mps"),
    ],
)
def test_public_models(public_data, name):
    rows = csv.DictReader((public_data / "reference.csv").read_text().splitlines())
    reference = next(row for row in rows if row["file"] == f"{name}.gz")
    model = read_model(public_data / reference["file"])
    assert (*model.A.shape, model.A.nnz) == tuple(int(reference[key]) for key in ("rows", "cols", "nnz"))
    expected = pytest.approx(float(reference["objective"]), rel=1e-7) if reference["objective"] else None
    assert relaxed_optimum(model) == expected


@pytest.mark.parametrize(("name", "suffix", "blocks"), [("gap8_4", "lp", 8), ("noswot", "mps", 5), ("ssr1", "mps", 6)])
def test_public_decompositions(public_data, name, suffix, blocks):
    model = read_model(public_data / "dec" / f"{name}.{suffix}.gz")
    structure = read_dec(public_data / "dec" / f"{name}.dec.gz", model)
    local = abs(model.A[np.setdiff1d(np.arange(model.A.shape[0]), structure.coupling_rows)])
    assert structure.shared_columns.size == 0
    assert connected_components(sp.csr_array(local @ local.T))[0] >= blocks
