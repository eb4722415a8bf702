"""Clusters that adapt, and workers that come back empty, are too small or have another version."""

import sys
import time

import dask
import psutil
import pytest

import daskdecomp as ddc
from daskdecomp.engine import admission, worker
from daskdecomp.engine.workspace import Workspace

pytestmark = pytest.mark.slow


@pytest.fixture
def start(start_cluster):
    """Workers in this process, which start at once."""
    return lambda workers: start_cluster(workers, processes=False, memory_limit=0)


def test_an_adaptive_cluster_starts_a_worker_and_keeps_it_until_the_run_ends(fleet, start, caplog):
    client = start(0)
    client.cluster.adapt(minimum=0, maximum=1, interval="100ms")
    fleet.check(ddc.solve(fleet.problem(), tol=1e-9, client=client, callback=lambda r: time.sleep(r.iteration == 1)))
    assert "lost" not in caplog.text
    deadline = time.monotonic() + 20
    while client.nthreads():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_worker_that_comes_back_empty_at_its_address_counts_as_lost(fleet, start, caplog):
    def restart(record):
        for tenancy in worker._tenancies.values() if record.iteration == 2 else ():
            tenancy.workspace, tenancy.last = Workspace(tenancy.workspace.budget), {}

    fleet.check(ddc.solve(fleet.problem(), tol=1e-9, client=start(1), callback=restart))
    assert "a worker was lost" in caplog.text


def test_workers_that_join_with_too_little_memory_are_left_out(fleet, start, caplog, tmp_path):
    client = start(1)
    cluster, limits = client.cluster, {"tiny": 10**8, "small": 36 * 10**7}

    def join(record):
        if record.iteration == 2:
            for name, limit in limits.items():
                options = cluster.new_spec["options"] | {"memory_limit": limit}
                cluster.worker_spec[name] = {"cls": cluster.new_spec["cls"], "options": options}
            with dask.config.set({"distributed.worker.memory.monitor-interval": "1h"}):
                cluster.scale(3)
                client.wait_for_workers(3)
            time.sleep(0.5)

    fleet.check(ddc.solve(fleet.problem(), tol=1e-9, client=client, callback=join, checkpoint=tmp_path))
    assert caplog.text.count("going on without the worker") == 2


def test_workers_without_a_limit_share_their_machine(fleet, start):
    budgets = []

    def look(record):
        budgets.extend(tenancy.workspace.budget.limit for tenancy in worker._tenancies.values())

    ddc.solve(fleet.problem(), client=start(3), max_iter=1, callback=look)
    assert len(budgets) == 3 and sum(budgets) - 3 * psutil.Process().memory_info().rss < psutil.virtual_memory().total


def test_another_version_is_refused_before_any_work(fleet, cluster_client, monkeypatch):
    def claim(version):
        __import__("daskdecomp").__version__ = version

    cluster_client.run(claim, "0.0.1")
    try:
        with pytest.raises(ddc.InputError, match=r"the worker tcp://.* has daskdecomp 0\.0\.1"):
            ddc.solve(fleet.problem(), client=cluster_client)
    finally:
        cluster_client.run(claim, ddc.__version__)
    monkeypatch.setitem(sys.modules, "daskdecomp", None)
    with pytest.raises(ddc.InputError, match="the scheduler has no daskdecomp"):
        admission.require_version(cluster_client)
