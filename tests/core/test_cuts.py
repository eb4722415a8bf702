"""Cutting flat models: what is found, what users see of it, and that no cut changes an answer."""

import sys

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from random_problems import random_case
from scipy.optimize import Bounds, LinearConstraint, milp

import daskdecomp as ddc
from daskdecomp.linalg import elimination
from daskdecomp.model.flat import FlatModel, Structure
from daskdecomp.model.flattening import flatten
from daskdecomp.model.matrices import checked_model
from daskdecomp.model.partition import zeros
from daskdecomp.structure.partitioning import partition


def energy(hours, seed=0):
    """Three plants and a battery, with free variables and bounds as rows. The capacities come first."""
    rng, eye, ones = np.random.default_rng(seed), sp.eye_array(hours), np.ones((hours, 1))
    weather = np.c_[rng.uniform(0, 1, (hours, 2)), ones, ones]
    capacity = sp.block_diag([-weather[:, [k]] for k in range(4)])
    stored = sp.eye_array(hours, k=-1) + sp.eye_array(hours, k=hours - 1) - eye
    balance, gas = sp.hstack([eye, eye, eye, stored]), sp.csr_array(np.repeat([[0.0, 0, 1, 0]], hours, axis=1))
    every, demand = sp.eye_array(4 * hours), rng.uniform(1, 2, hours)
    A = sp.block_array([[capacity, every], [None, every], [None, balance], [None, gas]], format="csr")
    none = np.zeros(4 * hours)
    c = np.r_[hours * np.array([1.0, 1.2, 0.5, 0.3]), np.repeat([0, 0, 4, 0], hours)]
    lower, upper = np.r_[none - np.inf, none, demand, -np.inf], np.r_[none, none + np.inf, demand, 0.1 * hours]
    return checked_model(FlatModel(c, A, lower, upper, None, None))


def problem_of(model, **options):
    bounds = model.lower, model.upper
    return ddc.Problem.from_matrices(model.c, model.A, model.row_lower, model.row_upper, bounds, model.Q, **options)


@pytest.fixture(scope="module")
def season():
    model = energy(3000)
    rows = LinearConstraint(model.A, model.row_lower, model.row_upper)
    return model, milp(model.c, constraints=rows, bounds=Bounds(-np.inf, np.inf)).fun


@pytest.mark.parametrize("with_metis", [True, False])
def test_hours_are_cut_in_time_by_a_few_rows_and_columns(season, with_metis, monkeypatch):
    model, optimum = season
    if not with_metis:
        monkeypatch.setitem(sys.modules, "pymetis", None)
    cut = partition(model, 6)
    assert cut.coupling_rows[-1] == model.A.shape[0] - 1 and cut.shared_columns[:4].tolist() == [0, 1, 2, 3]
    assert cut.size <= 5 + 12
    problem = ddc.Problem._from_flat(model, cut, None, False, "2MB")
    result = ddc.solve(problem)
    assert problem.n_blocks >= 6 and result.objective == pytest.approx(optimum, rel=1e-5)
    assert ddc.verify(problem, result) and sum(passes for passes, _ in result.timings.values()) < 8 * result.iterations


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(2, 5))
def test_any_cut_flattens_to_the_model_that_it_was_made_from(seed, parts):
    case = random_case(seed)
    sides = case.row_lower, case.row_upper, case.lower, case.upper
    model = checked_model(FlatModel(case.c, sp.csr_array(case.A), *sides, -case.Q, maximize=True))
    if model.A.nnz:
        back = flatten(ddc.Problem._from_flat(model, partition(model, parts), None, False, 500)._catalog)
        assert (back.A.toarray() == case.A).all() and ((0 if back.Q is None else back.Q.toarray()) == -case.Q).all()
        assert all(
            map(np.array_equal, (back.c, back.row_lower, back.row_upper, back.lower, back.upper), (case.c, *sides))
        )


def test_the_cores_at_hand_choose_the_cut_and_a_checkpoint_keeps_it(tmp_path):
    model = energy(20_000)
    with dask.config.set(num_workers=1):
        alone = problem_of(model)
    with dask.config.set(num_workers=16):
        many = problem_of(model)
        first = ddc.solve(many, checkpoint=tmp_path / "c", max_iter=2)
    assert alone.n_blocks == 1 and many.n_blocks >= 4 and many.n_coupling + many.n_shared < 40
    np.testing.assert_array_equal(first.prices, first.row_duals.compute()[many.coupling_rows])
    np.testing.assert_array_equal(first.shared, first.x.compute()[many.shared_columns])
    with dask.config.set(num_workers=1):
        resumed = ddc.solve(alone, checkpoint=tmp_path / "c", max_iter=3)
    assert resumed.history[:2] == first.history and resumed.iterations == 3
    assert resumed.prices.size == resumed.shared.size == 0 and ddc.verify(alone, resumed)


def test_declared_rows_define_the_prices_even_where_presolve_could_remove_them():
    problem = ddc.Problem.from_matrices([1, 2], [[1, 0], [1, -1]], [3, 1], [np.inf, 1], coupling_rows=[1, 0])
    assert problem.coupling_rows.tolist() == [1, 0] and problem.shared_columns.size == 0
    assert ddc.solve(problem, tol=1e-9).prices == pytest.approx([-2, 3])


def test_a_dual_method_takes_a_store_that_was_cut_by_shared_variables(tmp_path):
    model = checked_model(
        FlatModel([-1, -2, -3, -4], [[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]], None, 1, 0, 1, np.ones(4))
    )
    ddc.Problem._from_flat(model, Structure(np.zeros(0, int), np.array([1])), tmp_path / "p", False, None)
    result = ddc.solve(problem := ddc.Problem.open(tmp_path / "p"), "path-newton")
    assert result.objective == pytest.approx(-5, abs=1e-4) and ddc.verify(problem, result)


def chosen(E):
    p, n = E.shape
    return elimination.choose(elimination.Matrices(E, None, zeros(sp.csc_array, 0, n), zeros(sp.csr_array, p, 0)))


def test_columns_that_would_fill_the_normal_equations_become_nodes():
    rng = np.random.default_rng(0)
    long = sp.random_array((6000, 150), density=0.02, rng=rng)
    found = chosen(checked_model(FlatModel(np.zeros(6150), sp.hstack([long, sp.eye_array(6000)]), *[None] * 4)).A)
    assert found.graph.kept.tolist() == list(range(150)) and found.tree.operations.sum() < 1e8


def test_a_cube_is_dissected(monkeypatch):
    pytest.importorskip("pymetis")
    step, eye = sp.eye_array(28, 27) - sp.eye_array(28, 27, k=-1), sp.eye_array(28)
    arcs = sp.hstack([sp.kron(sp.kron(a, b), c) for a, b, c in ((step, eye, eye), (eye, step, eye), (eye, eye, step))])
    E = checked_model(FlatModel(np.zeros(arcs.shape[1]), arcs, *[None] * 4)).A
    dissected = chosen(E).tree.operations.sum()
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert dissected < 0.8 * chosen(E).tree.operations.sum()
