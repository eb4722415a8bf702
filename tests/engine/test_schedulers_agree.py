"""Threads and a cluster give HiGHS's answer, however the problem is cut and wherever its state is kept."""

import gc
import os
import time

import dask
import numpy as np
import pytest
import zarr

import daskdecomp as ddc
from daskdecomp.engine.clients import make_engine
from daskdecomp.engine.rounds import reduction_graph
from daskdecomp.engine.totals import Totals, merge


@pytest.mark.parametrize("threads", [1, 2, 7])
@pytest.mark.parametrize("size", [1, "40kB", "10MB"])
def test_threads_match_highs(fleet, size, threads):
    with dask.config.set(num_workers=threads):
        fleet.check(ddc.solve(fleet.problem(size), tol=1e-9))


@pytest.mark.slow
@pytest.mark.parametrize(("size", "stored"), [(1, False), ("40kB", True), ("10MB", False)])
def test_cluster_matches_threads(fleet, cluster_client, tmp_path, size, stored):
    problem = fleet.problem(size, store=tmp_path / "p" if stored else None)
    remote, local = ddc.solve(problem, tol=1e-9, client=cluster_client), ddc.solve(fleet.problem(), tol=1e-9)
    fleet.check(remote)
    np.testing.assert_allclose(remote.prices, local.prices, atol=1e-7)
    fleet.check(ddc.solve(problem, tol=1e-9, client=cluster_client, warm_start=local))


@pytest.mark.slow
def test_many_threads_of_one_worker_use_the_tree(fleet, start_cluster):
    client = start_cluster(2, threads_per_worker=3, processes=False, memory_limit=0)
    fleet.check(ddc.solve(fleet.problem(1), tol=1e-9, client=client))


@pytest.mark.slow
def test_a_solve_inside_a_task_uses_threads(cluster_client):
    def objective():
        import distributed

        distributed.get_client()
        return ddc.solve(ddc.Problem.from_blocks([ddc.Block(ddc.Linear([2.0]), bounds=(3, 4))])).objective

    assert cluster_client.submit(objective).result(timeout=100) == pytest.approx(6, rel=1e-5)


def test_a_reduction_may_run_twice():
    def leaf(k):
        totals = Totals()
        totals.array("sum", 3)[:] = k
        totals.max("largest", k)
        return totals

    leaves = [leaf(k) for k in range(21)]
    graph, (top,) = reduction_graph("add", 1, [lambda totals=totals: totals for totals in leaves], merge, 1)
    for _ in range(2):
        total = dask.get(graph, top)
        assert (total["sum"].tolist(), total["largest"]) == ([210] * 3, 20)


def test_a_failed_round_ends_only_when_all_of_its_tasks_have(fleet):
    running = []

    def work(part, totals):
        running.append(part.index)
        time.sleep(0.02 if part.index == 0 else 0.2)
        running.remove(part.index)
        raise ZeroDivisionError

    with dask.config.set(num_workers=2), make_engine(fleet.problem()._catalog, None, None, None) as engine:
        engine.distribute()
        with pytest.raises(ZeroDivisionError):
            engine.round("fail", work)
        assert running == []


@pytest.mark.slow
def test_the_scheduler_remembers_nothing_of_past_rounds(fleet, cluster_client, tmp_path):
    from distributed.scheduler import TaskGroup, TaskState

    def count(part, totals):
        part["visits"] = part["visits"] + 1 if "visits" in part else 1
        totals.min("visits", part["visits"])

    def records():
        gc.collect()
        return sum(type(item) in (TaskGroup, TaskState) for item in gc.get_objects())

    scheduler, seen = cluster_client.cluster.scheduler, []
    with make_engine(fleet.problem(store=tmp_path / "p")._catalog, cluster_client, None, None) as engine:
        engine.distribute()
        for number in range(1, 101):
            assert engine.round("count-visits", count)["visits"] == number
            assert len(scheduler.tasks) < 20
            if number in (20, 100):
                seen.append(records())
    assert seen[1] <= seen[0] + 8
    assert "count-visits" in scheduler.task_prefixes


@pytest.mark.slow
def test_block_data_never_reaches_the_client(fleet, cluster_client, tmp_path, monkeypatch):
    problem = fleet.problem(store=tmp_path / "p")
    monkeypatch.delattr("daskdecomp.store.problems.Stored.load")
    fleet.check(ddc.solve(problem, tol=1e-9, client=cluster_client, checkpoint=tmp_path / "c"))


@pytest.mark.slow
def test_places_that_the_workers_cannot_reach_are_named(fleet, cluster_client):
    url = f"memory://{os.getpid()}/unshared"
    with pytest.raises(ddc.StoreError, match=f"workers cannot reach {url}"):
        ddc.solve(fleet.problem(store=url), client=cluster_client)
    with pytest.raises(ddc.StoreError, match="workers cannot reach"):
        ddc.solve(fleet.problem(), client=cluster_client, checkpoint=zarr.storage.MemoryStore())


@pytest.mark.slow
def test_an_error_in_a_users_function_reaches_the_caller(cluster_client):
    def value(x):
        raise ArithmeticError("mine")

    block = ddc.Block(ddc.Smooth(value, value, value), bounds=(np.zeros(3), 1))
    for client in (None, cluster_client):
        with pytest.raises((ArithmeticError, ddc.InputError), match="mine"):
            ddc.solve(ddc.Problem.from_blocks([block]), client=client)
