"""Runs that are stopped, by a callback, by Ctrl-C or by SIGKILL, go on to the undisturbed optimum."""

import os
import shutil
import signal
import time

import dask
import numpy as np
import psutil
import pytest

import daskdecomp as ddc
from daskdecomp.methods.registry import METHODS
from daskdecomp.run import saving


def stop_at(iteration):
    return lambda record: record.iteration == iteration


def test_a_run_resumes_on_other_threads_and_from_a_store(fleet, tmp_path):
    whole, seen = ddc.solve(fleet.problem(), tol=1e-9), []
    stopped = ddc.solve(fleet.problem(), tol=1e-9, checkpoint=tmp_path / "c", callback=stop_at(4))
    assert (stopped.status, stopped.iterations) == ("interrupted", 4)
    with dask.config.set(num_workers=3):
        result = ddc.solve(
            fleet.problem(store=tmp_path / "p"), tol=1e-9, checkpoint=tmp_path / "c", callback=seen.append
        )
    fleet.check(result)
    assert [record.iteration for record in seen] == list(range(5, whole.iterations + 1))
    assert result.history[:4] == stopped.history and len(list(tmp_path.glob("c/save-*"))) == 2
    fleet.check(ddc.solve(fleet.problem(), tol=1e-9, checkpoint=tmp_path / "c", callback=pytest.fail))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_method_resumes_where_it_was(method, tmp_path):
    rng = np.random.default_rng(1)
    blocks = [
        ddc.Block(
            ddc.Quadratic(rng.uniform(1, 2, 6)) + ddc.Linear(rng.normal(size=6)), rng.normal(size=(3, 6)), (-1, 1)
        )
        for _ in range(3)
    ]
    problem = ddc.Problem.from_blocks(blocks, 0.5, 0.5, partition_size=1)
    whole = ddc.solve(problem, method, tol=1e-13, max_iter=4)
    ddc.solve(problem, method, tol=1e-13, max_iter=2, checkpoint=tmp_path)
    resumed = ddc.solve(problem, method, tol=1e-13, max_iter=4, checkpoint=tmp_path)
    assert resumed.iterations == 4
    np.testing.assert_allclose(resumed.x.compute(), whole.x.compute(), atol=1e-6)


@pytest.mark.slow
def test_a_run_moves_between_threads_and_a_cluster(fleet, cluster_client, tmp_path):
    options = {"problem": fleet.problem(store=tmp_path / "p"), "tol": 1e-9, "checkpoint": tmp_path / "c"}
    ddc.solve(**options, max_iter=3)
    assert ddc.solve(**options, max_iter=6, client=cluster_client).timings["load-checkpoint"][0] == 1
    fleet.check(ddc.solve(**options))


@pytest.mark.parametrize("victim", ["part-1/float64/c/0", "client/float64/c/0", "part-0/zarr.json", "zarr.json"])
def test_a_damaged_save_falls_back_to_the_one_before(fleet, tmp_path, victim, monkeypatch):
    monkeypatch.setattr(saving, "_SHARE", 1e9)
    ddc.solve(fleet.problem(), tol=1e-9, checkpoint=tmp_path, max_iter=3)
    os.truncate(max(tmp_path.glob("save-*")) / victim, 50)
    monkeypatch.undo()
    seen = []
    fleet.check(ddc.solve(fleet.problem(), tol=1e-9, checkpoint=tmp_path, callback=seen.append))
    assert seen[0].iteration == 3
    for save in tmp_path.glob("save-*"):
        shutil.rmtree(save / "part-0")
    with pytest.raises(ddc.StoreError, match=f"no save in {tmp_path} is whole"):
        ddc.solve(fleet.problem(), checkpoint=tmp_path)


def test_a_checkpoint_of_another_problem_is_refused(fleet, tmp_path):
    ddc.solve(fleet.problem(), checkpoint=tmp_path, max_iter=1)
    other_bounds = ddc.Problem.from_blocks(map(fleet.block, range(24)), upper=fleet.capacity + 1, partition_size="40kB")
    for other in (type(fleet)(seed=1).problem(), other_bounds):
        with pytest.raises(ddc.InputError, match="from another problem"):
            ddc.solve(other, checkpoint=tmp_path)


RUN = """
import contextlib, os, sys, time
import daskdecomp as ddc
from daskdecomp.run import saving
from daskdecomp.store.location import Directory

def callback(record):
    print(record.iteration, flush=True)
    time.sleep(0.05)

if __name__ == "__main__":
    if "cluster" in sys.argv:
        from distributed import Client
        client = Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    saving._SHARE = 1e9
    result = ddc.solve(ddc.Problem.open("p"), tol=1e-9, checkpoint="c", callback=callback, scratch="s")
    print(result.status, flush=True)
"""


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", ["threads", "cluster"])
def test_ctrl_c_saves_and_returns(fleet, tmp_path, start_python, scheduler):
    problem, process = fleet.problem(store=tmp_path / "p"), start_python(RUN, scheduler)
    assert process.stdout.readline() == "1\n"
    os.killpg(process.pid, signal.SIGINT)
    printed, errors = process.communicate(timeout=60)
    assert printed.split()[-1:] == ["interrupted"] and "Traceback" not in errors, errors
    result = ddc.solve(problem, tol=1e-9, checkpoint=tmp_path / "c")
    fleet.check(result)
    assert "load-checkpoint" in result.timings


@pytest.mark.slow
def test_a_client_killed_at_many_moments_resumes(fleet, tmp_path, start_python):
    """Each copy of the checkpoint, taken while the process is stopped, is what SIGKILL would have left."""
    problem, process = fleet.problem("150kB", store=tmp_path / "p"), start_python(RUN.replace("0.05", "0"))
    assert process.stdout.readline() == "1\n"
    for moment in range(12):
        time.sleep(0.001 * moment)
        process.send_signal(signal.SIGSTOP)
        while psutil.Process(process.pid).status() not in (psutil.STATUS_STOPPED, psutil.STATUS_ZOMBIE):
            time.sleep(0.001)
        time.sleep(0.02)
        shutil.copytree(tmp_path / "c", tmp_path / f"c{moment}")
        process.send_signal(signal.SIGCONT if moment < 11 else signal.SIGKILL)
    process.wait()
    for checkpoint in tmp_path.glob("c*"):
        fleet.check(ddc.solve(problem, tol=1e-9, checkpoint=checkpoint))


@pytest.mark.slow
def test_workers_let_go_of_a_run_whose_client_was_killed(fleet, cluster_client, tmp_path, start_python):
    def open_runs():
        from daskdecomp.engine.worker import _tenancies

        return len(_tenancies)

    problem = fleet.problem(store=tmp_path / "p")
    connect = "import distributed; client = distributed.Client(sys.argv[1]); saving._SHARE"
    process = start_python(RUN.replace("saving._SHARE", connect), cluster_client.scheduler.address)
    assert [process.stdout.readline() for _ in range(2)] == ["1\n", "2\n"]
    assert set(cluster_client.run(open_runs).values()) == {1}
    process.kill()
    fleet.check(ddc.solve(problem, tol=1e-9, checkpoint=tmp_path / "c", client=cluster_client))
    deadline = time.monotonic() + 20
    while any(cluster_client.run(open_runs).values()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
