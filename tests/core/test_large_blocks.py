"""A Block that is too large for one core or for memory is cut further, and its user sees no difference."""

import cvxpy as cp
import dask
import numpy as np
import pytest
import scipy.sparse as sp

import daskdecomp as ddc
from daskdecomp import solving
from daskdecomp.model import packing
from daskdecomp.run import subdividing
from daskdecomp.structure import pricing
from daskdecomp.structure import subdividing as choosing

HOURS = 400


@pytest.fixture(autouse=True)
def small_sizes(monkeypatch):
    """So that a few hundred hours count as large."""
    monkeypatch.setattr(packing, "SMALLEST", 50_000)
    monkeypatch.setattr(packing, "LARGEST", 120_000)
    monkeypatch.setattr(pricing, "_VISIT", 0)
    monkeypatch.setattr(pricing, "_GRAPHS", 0)
    with dask.config.set(num_workers=4):
        yield


@pytest.fixture
def partitions(monkeypatch):
    """How many partitions each solve has worked on."""
    counts, make = [], solving.make_engine
    monkeypatch.setattr(solving, "make_engine", lambda c, *rest: counts.append(len(c.entries)) or make(c, *rest))
    return counts


def plant(seed, curved=False, demand_scale=1.0, **options):
    """A store's levels chain the hours, and one capacity limits them all. Beside it is a small Block.

    The variables are output, level and purchase for each hour, then the capacity. The shared variable adds output.
    """
    rng, eye, ones = np.random.default_rng(seed), sp.eye_array(HOURS), np.ones((HOURS, 1))
    E = sp.block_array([[eye, 0.95 * sp.eye_array(HOURS, k=-1) - eye, eye, None], [eye, None, None, -ones]]).tocsr()
    T, demand = np.r_[rng.random((HOURS, 1)), 0 * ones], demand_scale * rng.uniform(1, 2, HOURS)
    lower, upper = np.r_[demand, np.full(HOURS, -np.inf)], np.r_[demand, np.zeros(HOURS)]
    c, A = (
        np.r_[rng.uniform(1, 3, HOURS), np.full(HOURS, 0.01), rng.uniform(3, 5, HOURS), 50],
        rng.random((2, E.shape[1])),
    )
    x, v, z, logs = cp.Variable(c.size), cp.Variable(2), cp.Variable(1), 0.01 * curved
    objective = ddc.Linear(c) + ddc.Quadratic(sp.eye_array(c.size)) + ddc.NegLog(logs) if curved else ddc.Linear(c)
    blocks = [ddc.Block(ddc.Linear([1, 2]), -np.eye(2), (0, 20)), ddc.Block(objective, A, (0, 3), (E, lower, upper), T)]
    shared = ddc.Block(ddc.Linear([300.0]), None, (0, 1), (np.ones((1, 1)), 0.1, None))
    problem = ddc.Problem.from_blocks(blocks, upper=0.9 * HOURS, shared=shared, **options)
    cost = c @ x + v @ [1, 2] + 300 * z[0] + (cp.sum_squares(x) / 2 - logs * cp.sum(cp.log(x)) if curved else 0)
    rows, budget = E @ x + T @ z, A @ x - v <= 0.9 * HOURS
    limits = [budget, rows[:HOURS] == demand, rows[HOURS:] <= 0, x >= 0, x <= 3, v >= 0, v <= 20, z >= 0.1, z <= 1]
    return problem, cp.Problem(cp.Minimize(cost), limits)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_block_is_cut_for_the_cores(seed, curved, partitions):
    problem, peer = plant(seed, curved)
    result, optimum = ddc.solve(problem, tol=1e-8), peer.solve("CLARABEL")
    assert partitions[0] > 4 and ddc.verify(problem, result)
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    np.testing.assert_allclose(result.prices, -peer.constraints[0].dual_value, atol=1e-4)
    assert (result.shared.size, result.block(1).size, problem.n_coupling) == (1, 3 * HOURS + 1, 2)


def test_a_stored_block_that_does_not_fit_is_cut_into_scratch_space(tmp_path, monkeypatch, partitions):
    monkeypatch.setattr(solving, "capacity_of", lambda *_: subdividing.Capacity(1, 5e5, 1e9))
    problem, peer = plant(0, store=tmp_path / "p")
    (scratch := tmp_path / "scratch").mkdir()
    seen = []
    result = ddc.solve(
        ddc.Problem.open(tmp_path / "p"), scratch=scratch, callback=lambda _: seen.extend(scratch.iterdir())
    )
    assert partitions[0] > 4 and seen and not any(scratch.iterdir())
    assert result.objective == pytest.approx(peer.solve("CLARABEL"), rel=1e-5) and ddc.verify(problem, result)


@pytest.mark.parametrize("cores", [(4, 1), (1, 4)])
def test_a_run_resumes_on_the_partitions_that_it_began_with(cores, tmp_path, partitions):
    for threads, limit in zip(cores, (3, None), strict=True):
        problem, peer = plant(1)
        with dask.config.set(num_workers=threads):
            result = ddc.solve(problem, checkpoint=tmp_path / "c", max_iter=limit)
    assert partitions[0] == partitions[1] and (partitions[0] > 2) == (cores[0] > 1)
    assert result.objective == pytest.approx(peer.solve("CLARABEL"), rel=1e-5)


def test_a_re_solve_repeats_no_search_and_starts_warm(monkeypatch, partitions):
    problem, _ = plant(2)
    first = ddc.solve(problem)
    monkeypatch.delattr(choosing, "links_between")
    second = ddc.solve(changed := problem.updated(c={0: 1.1}), warm_start=first)
    assert partitions[0] == partitions[1] and second.iterations < first.iterations and ddc.verify(changed, second)


def test_an_infeasible_block_is_certified_in_the_users_terms(partitions):
    problem, _ = plant(0, demand_scale=5)
    result = ddc.solve(problem)
    assert partitions[0] > 4 and result.status == "infeasible" and ddc.verify(problem, result)
