"""Statuses and optima against HiGHS and Clarabel, closed forms, and published values."""

import csv
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_problems import judge

import daskdecomp as ddc


@settings(max_examples=250)
@given(st.integers(0, 10**6))
def test_random_block_problems_never_get_a_wrong_status(seed):
    assert judge(seed)[0] != "wrong"


def test_random_block_problems_are_decided():
    outcomes = [judge(seed)[:2] for seed in range(80)]
    assert set(outcomes) == {("right", status) for status in ("optimal", "infeasible", "unbounded")}


def test_a_ray_that_gains_only_by_its_own_error_proves_nothing():
    """Two parallel rows and a variable without an upper bound make a near-certificate in this feasible case."""
    assert judge(10261)[:2] == ("right", "unbounded")


def test_a_gap_that_is_zero_by_luck_is_no_proof():
    """The duals grow to 1e18 here, so the gap is rounding, and now and then its sum is 0."""
    assert judge(12968, presolve=False)[0] != "wrong"


def references(folder, name):
    return [row for row in csv.DictReader((folder / "reference.csv").read_text().splitlines()) if name(row)]


def read(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ddc.Problem.read(path, relax_integers=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize("group", ["netlib", "maros", "infeasible", "kennington", "dec"])
def test_the_quick_public_models(shared, group):
    rows = references(shared / "data", lambda row: row["file"].startswith(group) and int(row["nnz"]) < 20_000)
    missed = []
    for row in rows:
        path = shared / "data" / row["file"]
        dec = path.with_name(f"{path.name.split('.')[0]}.dec.gz") if group == "dec" else None
        result, optimum = ddc.solve(read(path, dec=dec), tol=1e-8), float(row["objective"] or "inf")
        if (result.status, result.objective) != (row["status"], pytest.approx(optimum, rel=1e-6, abs=1e-6)):
            missed.append((row["file"], result.status, result.objective))
    assert len(rows) >= 4
    assert missed == []


@pytest.mark.slow
@pytest.mark.parametrize(("name", "blocks"), [("ken-18", 324), ("pds-20", 11)])
def test_blocks_are_found_without_hints(shared, name, blocks):
    assert read(shared / "data" / "kennington" / f"{name}.mps.gz").n_blocks >= blocks


@pytest.mark.slow
def test_the_quick_two_stage_models(shared):
    folder = shared / "data" / "smps"
    rows = references(folder, lambda row: row["lp_objective"] and float(row["scenarios"]) * int(row["cols2"]) < 60_000)
    found = {row["name"]: ddc.solve(read(folder / row["name"] / f"{row['name']}.cor.gz")) for row in rows}
    assert {result.status for result in found.values()} == {"optimal"}
    assert {name: result.objective for name, result in found.items()} == pytest.approx(
        {row["name"]: float(row["lp_objective"]) for row in rows}, rel=1e-5
    )


@pytest.mark.parametrize("cost", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("bound", [1e-3, 1.0, 1e9])
def test_costs_and_bounds_of_any_size(cost, bound):
    problem = ddc.Problem.from_matrices(-cost * np.array([1, 2, 3.0]), [[1, 1, 1]], None, 2 * bound, (0, bound))
    result = ddc.solve(problem, tol=1e-9)
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x.compute() / bound, [0, 1, 1], atol=1e-5)


def test_a_huge_row_does_not_hide_a_small_contradiction():
    A = [[1, 0, 0], [0, 1, 1], [0, 1, 1]]
    result = ddc.solve(ddc.Problem.from_matrices([1, 1, 1], A, [1e9, 1e-3, None], [None, None, 0], (0, None)))
    assert result.status == "infeasible"
    np.testing.assert_allclose(np.sign(result.certificate.compute()), [0, 1, -1])


def test_a_solution_that_is_merely_far_away_is_not_called_infeasible():
    growth = np.eye(8, k=1)[:7] - 10 * np.eye(8)[:7]
    result = ddc.solve(ddc.Problem.from_matrices(np.eye(8)[7], growth, 0, None, (np.eye(8)[0], None)))
    assert (result.status, result.objective) == ("optimal", pytest.approx(1e7, rel=1e-5))


def test_the_block_or_coupling_row_to_blame_is_named():
    def blocks(limit):
        return [
            ddc.Block(ddc.Linear([1, 1]), np.eye(2), (0, 1), ([[1, 1]], at_least, None)) for at_least in (1, 1, limit)
        ]

    local = ddc.solve(ddc.Problem.from_blocks(blocks(3), upper=[9, 9]))
    coupled = ddc.solve(ddc.Problem.from_blocks(blocks(1), lower=[0, 4]))
    assert (local.status, coupled.status) == ("infeasible", "infeasible")
    assert "block 2" in local.message
    assert "coupling row 1" in coupled.message


def test_an_unbounded_problem_returns_a_feasible_point_and_a_ray():
    result = ddc.solve(ddc.Problem.from_matrices([1, 0], [[1, -2]], 1, 3, (0, None), maximize=True))
    x, ray = result.x.compute(), result.certificate.compute()
    assert (result.status, result.objective) == ("unbounded", np.inf)
    assert 1 - 1e-5 <= x[0] - 2 * x[1] <= 3 + 1e-5
    np.testing.assert_allclose(ray, [1, 0.5], atol=1e-8)


def test_a_logarithm_can_make_a_problem_unbounded():
    assert ddc.solve(ddc.Problem.from_blocks([ddc.Block(ddc.NegLog([1, 1]), [[1, -1]])], 0, 0)).status == "unbounded"
