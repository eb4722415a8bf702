"""Problem and Result through the public interface, against HiGHS and closed forms."""

import gc
from pathlib import Path

import dask.array as da
import highspy
import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import daskdecomp as ddc
from daskdecomp.formats.read import read_model

SAMPLES = Path(__file__).parents[1] / "formats" / "samples"


def highs(c, A, lower, upper, bounds, maximize=False):
    """The objective, x and the rows' duals."""
    solver, A = highspy.Highs(), sp.csr_array(A)
    solver.setOptionValue("output_flag", False)
    solver.addVars(len(c), *(np.full(len(c), side, float) for side in bounds))
    solver.changeColsCost(len(c), np.arange(len(c), dtype=np.int32), np.asarray(c, float))
    solver.addRows(len(lower), lower, upper, A.nnz, A.indptr[:-1], A.indices, A.data)
    if maximize:
        solver.changeObjectiveSense(highspy.ObjSense.kMaximize)
    solver.run()
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return solver.getObjectiveValue(), np.array(solver.getSolution().col_value), np.array(solver.getSolution().row_dual)


def block_program(rng, blocks=6, size=4, m=3):
    """Coupling rows, then two rows a block; they are equalities, ranges and inequalities of both kinds."""
    A = np.r_[rng.normal(size=(m, blocks * size)), sp.block_diag(rng.normal(size=(blocks, 2, size))).toarray()]
    activity, kind = A @ rng.uniform(0, 2, blocks * size), rng.integers(4, size=len(A))
    below, above = np.array([[0, 0], [0.3, 0.2], [np.inf, 0.1], [0.1, np.inf]])[kind].T
    return rng.normal(size=blocks * size), A, activity - below, activity + above


def assert_agrees(result, reference):
    assert result.status == "optimal"
    for found, expected in zip((result.objective, result.x, result.row_duals), reference, strict=True):
        np.testing.assert_allclose(np.asarray(found), expected, atol=1e-5)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from(["detect", "given", "none", "all"]))
def test_shuffled_matrices_keep_their_order_and_the_signs_of_highs(seed, maximize, structure):
    rng = np.random.default_rng(seed)
    c, A, lower, upper = block_program(rng)
    rows, columns = rng.permutation(len(A)), rng.permutation(len(c))
    data = c[columns], sp.coo_array(A[rows][:, columns]), lower[rows], upper[rows], (0, 2)
    coupling = {"detect": None, "given": np.argsort(rows)[:3], "none": [], "all": range(len(A))}[structure]
    problem = ddc.Problem.from_matrices(*data, coupling_rows=coupling, maximize=maximize, partition_size=3000)
    result, reference = ddc.solve(problem, tol=1e-10), highs(*data, maximize)
    assert_agrees(result, reference)
    assert ddc.verify(problem, result)
    if coupling is not None:
        assert problem.n_blocks == {"given": 6, "none": 1, "all": 24}[structure]
        np.testing.assert_allclose(result.prices, reference[2][list(coupling)], atol=1e-5)


@pytest.mark.parametrize("stored", [False, True])
def test_blocks_list_the_coupling_rows_first(tmp_path, stored):
    c, A, lower, upper = block_program(np.random.default_rng(1))
    spans = [(slice(3 + 2 * k, 5 + 2 * k), slice(4 * k, 4 * k + 4)) for k in range(6)]
    blocks = (ddc.Block(ddc.Linear(c[j]), A[:3, j], (0, 2), (A[i, j], lower[i], upper[i])) for i, j in spans)
    problem = ddc.Problem.from_blocks(blocks, lower[:3], upper[:3], tmp_path / "p.zarr" if stored else None)
    problem = ddc.Problem.open(tmp_path / "p.zarr") if stored else problem
    assert (problem.n_variables, problem.n_blocks, problem.n_coupling, problem.column_names) == (24, 6, 3, None)
    result, reference = ddc.solve(problem, tol=1e-10), highs(c, A, lower, upper, (0, 2))
    assert_agrees(result, reference)
    for index in (0, 4, -1):
        np.testing.assert_allclose(result.block(index), reference[1][spans[index][1]], atol=1e-5)
    with pytest.raises(IndexError, match="6 Blocks"):
        result.block(6)


@pytest.mark.parametrize("form", [np.asarray, da.asarray])
def test_maximising_a_concave_quadratic(form):
    problem = ddc.Problem.from_matrices([4, 2], form(np.ones((1, 2))), upper=1, Q=[-2, -2], maximize=True)
    assert_agrees(ddc.solve(problem, tol=1e-10), (3, [1, 0], [2]))
    with pytest.raises(ddc.InputError, match="Q"):
        ddc.Problem.from_matrices([4, 2], form(np.ones((1, 2))), upper=1, Q=[2, 2], maximize=True)


@pytest.mark.parametrize("rows", [[2], [-1], [0, 0], [0.5], "0"])
def test_bad_coupling_rows(rows):
    with pytest.raises(ddc.InputError, match="coupling_rows"):
        ddc.Problem.from_matrices([1, 1], np.eye(2), 0, coupling_rows=rows)


def test_a_dec_file_with_a_shared_variable(tmp_path):
    text = (SAMPLES / "plants.lp").read_text().replace("   + [ 2 a1 ^ 2 + 2 a1 * a2 + 4 a2^2 ] / 2\n", "")
    (path := tmp_path / "plants.lp").write_text(text.replace("Binary\n size\n", ""))
    with pytest.raises(ddc.InputError, match=r"b2.*relax_integers"):
        ddc.Problem.read(path, store=tmp_path / "p.zarr")
    ddc.Problem.read(path, SAMPLES / "plants.dec", relax_integers=True, store=tmp_path / "p.zarr")
    problem, model = ddc.Problem.open(tmp_path / "p.zarr"), read_model(path)
    assert (problem.n_blocks, problem.n_coupling, problem.n_shared) == (2, 1, 1)
    assert problem.column_names == ["a1", "a2", "b1", "b2", "size"]
    assert problem.row_names == ["market", "a_cap", "a_mix", "b_cap", "b_mix"]
    value, x, duals = highs(model.c, model.A, model.row_lower, model.row_upper, (model.lower, model.upper))
    result = ddc.solve(problem, tol=1e-10)
    assert_agrees(result, (value + 4, x, duals))
    assert result.shared == pytest.approx(x[4:]) and ddc.verify(ddc.Problem.read(path, relax_integers=True), result)


def test_smps_matches_its_extensive_form():
    weathers = [(0.6, -5, 2, 3, -1), (0.4, -2, 2, 3, -0.9)]
    scenarios = [(p * w[0], demand, *w[1:]) for demand, p in ((4, 0.25), (8, 0.75)) for w in weathers]
    c, lower, upper, top, A = [1], [-np.inf], [100], [np.inf], np.zeros((9, 9))
    A[0, 0] = 1
    for k, (p, demand, price, use, dump, supply) in enumerate(scenarios):
        c, top = [*c, p * price, p * -0.5], [*top, np.inf, dump]
        lower, upper = [*lower, -np.inf, demand - 50], [*upper, 0, demand]
        A[2 * k + 1, [0, 2 * k + 1, 2 * k + 2]], A[2 * k + 2, 2 * k + 1] = (supply, use, 1), 1
    problem = ddc.Problem.read(SAMPLES / "stall.cor")
    result, reference = ddc.solve(problem, tol=1e-10), highs(c, A, np.array(lower), np.array(upper), (0, np.array(top)))
    assert_agrees(result, reference)
    assert problem.column_names[:4] == ["buy", "sell@0", "dump@0", "sell@1"] and problem.row_names[-1] == "demand@3"
    np.testing.assert_allclose(np.r_[result.shared, result.block(1)], reference[1][[0, 3, 4]], atol=1e-5)


def test_a_quadratic_first_stage_of_smps_counts(tmp_path):
    for suffix in ("cor", "tim", "sto"):
        text = (SAMPLES / f"stall.{suffix}").read_text()
        curved = text.replace("ENDATA", "QUADOBJ\n    buy       buy                  1\nENDATA")
        (tmp_path / f"stall.{suffix}").write_text(curved if suffix == "cor" else text)
    result = ddc.solve(ddc.Problem.read(tmp_path / "stall.cor"), tol=1e-10)
    slope = 0.6 * 5 / 2 + 0.4 * 2 * 0.9 / 2 - 1
    assert (result.shared[0], result.objective) == pytest.approx((slope, -(slope**2) / 2))


def test_a_matrix_that_scenarios_share_is_stored_once(tmp_path):
    rng = np.random.default_rng(0)
    E, T, needs = rng.uniform(1, 2, (20, 30)), rng.uniform(1, 2, (20, 2)), rng.uniform(5, 9, (40, 20))
    blocks = [ddc.Block(ddc.Linear(np.full(30, 0.05)), None, (0, None), (E, need, None), T) for need in needs]
    shared = ddc.Block(ddc.Linear([1, 1]), bounds=(0, None))
    ddc.Problem.from_blocks(blocks, store=tmp_path / "p.zarr", shared=shared)
    assert sum(file.stat().st_size for file in tmp_path.rglob("*") if file.is_file()) < 40 * E.nbytes / 2
    A = sp.hstack([sp.kron(sp.eye_array(40), E), np.tile(T, (40, 1))])
    value, x, _ = highs(np.r_[np.full(1200, 0.05), 1, 1], A, needs.ravel(), np.full(800, np.inf), (0, np.inf))
    result = ddc.solve(ddc.Problem.open(tmp_path / "p.zarr"), tol=1e-9)
    assert (result.x.size, result.objective) == (1200, pytest.approx(value))
    np.testing.assert_allclose(result.shared, x[-2:], atol=1e-5)


@pytest.mark.parametrize("need", [1, 9])
def test_a_result_comes_back_from_zarr(tmp_path, need):
    result, path = ddc.solve(ddc.Problem.from_matrices([1, 2], [[1, 1]], need, bounds=(0, 2))), tmp_path / "r.zarr"
    result.to_zarr(path)
    with pytest.raises(ddc.InputError, match="overwrite"):
        result.to_zarr(path)
    ddc.Result.open(path).to_zarr(path, overwrite=True)
    back, plain = ddc.Result.open(path), zarr.open_group(path, mode="r")
    for name in (*ddc.Result.__annotations__, "history"):
        assert getattr(back, name) == getattr(result, name)
    for name in ("x", "row_duals", "prices", *["certificate"] * (need == 9)):
        np.testing.assert_array_equal(np.asarray(getattr(back, name)), np.asarray(getattr(result, name)))
        np.testing.assert_array_equal(plain[name][:], np.asarray(getattr(result, name)))
    assert plain.attrs["status"] == ("infeasible" if need == 9 else "optimal")
    with pytest.raises(ddc.StoreError, match="not a problem"):
        ddc.Problem.open(path)


def test_x_is_a_dask_array_that_outlives_the_problem_and_the_result():
    x = ddc.solve(ddc.Problem.from_matrices(da.arange(1.0, 7, chunks=2), da.ones((1, 6), chunks=2), 3, None, (0, 2))).x
    gc.collect()
    np.testing.assert_allclose(x.reshape(3, 2).sum(axis=1).compute(), [3, 0, 0], atol=1e-5)
