"""Conflicts are infeasible and irreducible, and reduced costs are the slopes of the optimum in the bounds."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import daskdecomp as ddc
from daskdecomp.methods import sparse_ray
from daskdecomp.runtime.watch import Stopped
from daskdecomp.store.vectors import Vector


def dispatch(hours, peaks):
    """Two plants and a store meet a load. Columns: the capacities, then each hour's outputs, flow and level."""
    rng, eye = np.random.default_rng(0), sp.eye_array(hours)
    load, shares = rng.uniform(4, 9, hours), rng.uniform(0.6, 1, (2, hours))
    load[peaks] = 40
    sized = [sp.csr_array(-np.outer(share, np.eye(2)[k])) for k, share in enumerate(shares)]
    A = sp.block_array(
        [
            [None, eye, eye, eye, None],
            [None, None, None, eye, eye - 0.99 * sp.eye_array(hours, k=-1)],
            [sized[0], eye, None, None, None],
            [sized[1], None, eye, None, None],
        ],
        format="csr",
    )
    lower, upper = np.r_[load, np.zeros(hours), np.full(2 * hours, -np.inf)], np.r_[load, np.zeros(3 * hours)]
    bounds = np.r_[0, 0, np.repeat([0, 0, -3, 0], hours)], np.r_[10, 12, np.repeat([np.inf, np.inf, 3, 50], hours)]
    return rng.uniform(1, 2, A.shape[1]), A, lower, upper, bounds


def holds(lines, A):
    """Whether SciPy finds a point for the listed rows and bounds alone."""
    rows, sides = [], []
    for kind, index, relation, side in map(str.split, lines):
        row = A[[int(index)]].toarray()[0] if kind == "row" else np.eye(1, A.shape[1], int(index))[0]
        for sign in {"<=": [1], ">=": [-1], "=": [1, -1]}[relation]:
            rows.append(sign * row)
            sides.append(sign * float(side))
    return scipy.optimize.linprog(np.zeros(A.shape[1]), rows, sides, bounds=(None, None)).success


@pytest.mark.parametrize("peaks", [[77], [5, 77, 140]])
@pytest.mark.parametrize("coupling", [None, range(150, 300)])
def test_an_impossible_hour_is_an_irreducible_conflict(tmp_path, peaks, coupling):
    c, A, lower, upper, bounds = dispatch(150, peaks)
    problem = ddc.Problem.from_matrices(c, A, lower, upper, bounds, coupling_rows=coupling, partition_size=60_000)
    ddc.solve(problem).to_zarr(tmp_path / "result.zarr")
    lines = (result := ddc.Result.open(tmp_path / "result.zarr")).conflict
    assert result.status == "infeasible" and ddc.verify(problem, result) and result.reduced_costs is None
    assert np.count_nonzero(result.certificate.compute()) == 3 and lines[0] in [f"row {k} = 40" for k in peaks]
    assert not holds(lines, A) and all(holds(lines[:k] + lines[k + 1 :], A) for k in range(len(lines)))


def test_a_conflict_between_a_scenario_and_the_shared_variables():
    blocks = [
        ddc.Block(ddc.Linear([1.0]), bounds=(0, 2), constraints=([[1.0]], need, None), shared=[[1.0]])
        for need in (3, 9, 4, 8)
    ]
    problem = ddc.Problem.from_blocks(blocks, shared=ddc.Block(ddc.Linear([1.0]), bounds=(0, 5)))
    result = ddc.solve(problem)
    assert result.conflict == ["row 1 >= 9", "shared variable 0 <= 5", "variable 1 <= 2"]
    assert ddc.verify(problem, result)


def test_a_long_conflict_is_counted():
    result = ddc.solve(ddc.Problem.from_matrices(np.ones(80), np.ones((1, 80)), lower=81, bounds=(0, 1)))
    assert (len(result.conflict), result.conflict[0], result.conflict[-1]) == (51, "row 0 >= 81", "and 31 more")


def test_the_first_certificate_stands_if_time_runs_out(monkeypatch):
    def wrong_then_stopped(system, scratch):
        yield np.eye(1, system.A.shape[0])[0]
        raise Stopped("time_limit")

    monkeypatch.setattr(sparse_ray, "_extreme_ray", wrong_then_stopped)
    result = ddc.solve(problem := ddc.Problem.from_matrices(*dispatch(20, [5, 9])))
    assert result.status == "infeasible" and ddc.verify(problem, result)
    assert {"row 5 = 40", "row 9 = 40"} <= set(result.conflict)


@pytest.mark.parametrize("sign", [1, -1])
def test_reduced_costs_are_scipys_marginals(tmp_path, sign):
    c, A, lower, upper, bounds = dispatch(12, [])
    problem = ddc.Problem.from_matrices(sign * c, A, lower, upper, bounds, maximize=sign < 0)
    for _ in range(2):
        ddc.solve(problem, tol=1e-9).to_zarr(tmp_path / "result.zarr", overwrite=True)
    result = ddc.Result.open(tmp_path / "result.zarr")
    found = scipy.optimize.linprog(c, A[24:], upper[24:], A[:24], upper[:24], np.transpose(bounds))
    costs = result.reduced_costs.compute()
    np.testing.assert_allclose(sign * costs, found.lower.marginals + found.upper.marginals, atol=1e-5)
    assert ddc.verify(problem, result) and result.conflict == []
    forged = ddc.Result(result._vectors | {"reduced_costs": Vector.of(costs + 1e-4)}, result._values)
    assert "reduced_costs" in ddc.verify(problem, forged).failures[0]


def test_reduced_costs_with_terms():
    """x^2/2 + c x + |x| has the slope x + c + sign(x) at an active bound."""
    objective = ddc.Quadratic(np.eye(4)) + ddc.Linear([-1.5, -9, 0.5, 3]) + ddc.L1(1.0)
    problem = ddc.Problem.from_blocks([ddc.Block(objective, bounds=([1, -1, -1, 0], [2, 3, 1, 1]))])
    result = ddc.solve(problem, tol=1e-9)
    np.testing.assert_allclose(result.reduced_costs.compute(), [0.5, -5, 0, 4], atol=1e-6)
    assert ddc.verify(problem, result)
