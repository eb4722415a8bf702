"""The dual methods as first-class methods: general rows, checkpoints, warm starts, clusters and refusals."""

import numpy as np
import pytest
from dual_cases import FIRST_ORDER, METHODS, NEWTON, assert_solved, mixed_blocks, optimum, tolerance
from hypothesis import given, settings
from hypothesis import strategies as st

import daskdecomp as ddc
from daskdecomp.engine import workspace
from daskdecomp.methods import coupling


def mixed(seed=0, **options):
    return ddc.Problem.from_blocks(*mixed_blocks(seed), **options)


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=3)
@given(seed=st.integers(0, 10_000))
def test_every_kind_of_row_and_bound(method, seed):
    problem = mixed(seed)
    assert_solved(problem, ddc.solve(problem, method, tolerance(method), max_iter=3000), optimum(problem))


@pytest.mark.parametrize("method", METHODS)
def test_no_coupling_rows_and_maximising(method):
    problem = ddc.Problem.from_matrices([3, 2], [[1, 1], [1, 3]], None, [4, 6], (0, 3), coupling_rows=[], maximize=True)
    assert_solved(problem, ddc.solve(problem, method, tolerance(method)), 11.0)


@pytest.mark.parametrize("textbook", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_a_resumed_run_takes_the_same_steps(method, textbook, tmp_path):
    problem, options = mixed(partition_size=2000), {"method": method, "textbook": textbook, "max_iter": 9}
    whole = ddc.solve(problem, **options)
    stopped = ddc.solve(problem, **options, checkpoint=tmp_path / "run", callback=lambda record: record.iteration == 4)
    resumed = ddc.solve(problem, **options, checkpoint=tmp_path / "run")
    assert (stopped.status, stopped.iterations) == ("interrupted", 4)
    assert [r.objective for r in resumed.history] == pytest.approx([r.objective for r in whole.history], rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fast-dual-gradient", "excessive-gap-switching", "path-gradient", "path-newton"])
def test_a_cluster_takes_the_same_steps(method, cluster_client):
    problem = mixed(partition_size=2000)
    local, remote = (ddc.solve(problem, method, max_iter=6, client=client) for client in (None, cluster_client))
    assert remote.x.compute() == pytest.approx(local.x.compute(), abs=1e-7)


@pytest.mark.parametrize("method", FIRST_ORDER)
def test_a_warm_start_halves_the_iterations(method):
    rng = np.random.default_rng(0)
    A, R = rng.uniform(-1, 1, (10, 60, 20)), rng.uniform(-0.5, 0.5, (10, 20, 10))
    costs = [ddc.Quadratic(root @ root.T + 0.1 * np.eye(20)) + ddc.Linear(rng.normal(size=20)) for root in R]
    blocks = [ddc.Block(cost, matrix, (-1, 1)) for cost, matrix in zip(costs, A, strict=True)]
    b = np.hstack(A) @ rng.uniform(-1, 1, 200)
    earlier = ddc.solve(ddc.Problem.from_blocks(blocks, b, b), method, 1e-3)
    b = b * (1 + 0.01 * rng.choice([-1, 1], b.size))
    changed = ddc.Problem.from_blocks(blocks, b, b)
    cold, warm = (ddc.solve(changed, method, 1e-3, warm_start=start) for start in (None, earlier))
    assert_solved(changed, warm, optimum(changed))
    assert warm.iterations <= cold.iterations / 2


@pytest.mark.parametrize("method", NEWTON)
def test_newton_methods_take_a_warm_start(method):
    problem = mixed()
    cold = ddc.solve(problem, method)
    warm = ddc.solve(problem, method, warm_start=cold)
    assert_solved(problem, warm, cold.objective)
    assert warm.iterations < cold.iterations


@pytest.mark.parametrize("kind", ["cg", "sparse"])
def test_path_newton_with_each_dual_system(kind, monkeypatch):
    problem = mixed(partition_size=2000)
    monkeypatch.setattr(coupling, "choose", lambda *args, **options: coupling.Choice(kind, "the test says so", 0, 0))
    result = ddc.solve(problem, "path-newton")
    assert_solved(problem, result, optimum(problem))
    assert ("multiply-hessian" in result.timings) == (kind == "cg")


@pytest.mark.parametrize("method", ["fast-dual-gradient", "excessive-gap", "path-gradient", "path-newton"])
@pytest.mark.parametrize(("upper", "status"), [(1.0, "infeasible"), (None, "unbounded")])
def test_a_problem_without_an_optimum_is_proved_so(method, upper, status):
    blocks = [ddc.Block(ddc.Linear([-1.0, -2.0]), np.ones((1, 2)), (0, upper))] * 2
    assert ddc.solve(ddc.Problem.from_blocks(blocks, 5, None), method, max_iter=3000).status == status


@pytest.mark.parametrize("method", METHODS)
def test_shared_variables_are_refused_with_advice(method):
    block = ddc.Block(ddc.Linear([1.0]), None, (0, None), (np.ones((1, 1)), 1, None), shared=np.ones((1, 1)))
    problem = ddc.Problem.from_blocks([block], shared=ddc.Block(ddc.Linear([2.0]), bounds=(0, None)))
    with pytest.raises(ddc.InputError, match=r"shared variables; use method='interior-point'"):
        ddc.solve(problem, method)


@pytest.mark.parametrize("method", FIRST_ORDER)
def test_a_start_that_is_exactly_optimal(method):
    problem = ddc.Problem.from_blocks([ddc.Block(ddc.L1([1.0, 2.0]), np.ones((1, 2)))], None, 1)
    assert_solved(problem, ddc.solve(problem, method), 0.0)


@pytest.mark.parametrize("method", ["fast-dual-gradient", "excessive-gap-switching", "path-newton"])
def test_state_that_is_spilled_takes_the_same_steps(method, monkeypatch, tmp_path):
    problem = mixed(partition_size=2000, store=tmp_path / "p.zarr")
    held = ddc.solve(problem, method, max_iter=3)
    monkeypatch.setattr(workspace, "_ALWAYS_RESIDENT", -1)
    monkeypatch.setattr(workspace.Workspace, "_room", lambda self: -1)
    assert ddc.solve(problem, method, max_iter=3).objective == pytest.approx(held.objective, rel=1e-9)
