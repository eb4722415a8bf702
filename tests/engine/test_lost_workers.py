"""Real worker processes are killed, retired and added, and the run still ends at the optimum."""

import gc
import logging
import os
import re
import signal
import threading
import time

import dask
import pytest
import zarr

import daskdecomp as ddc
from daskdecomp.engine.cluster import ClusterEngine

pytestmark = pytest.mark.slow


@pytest.fixture
def quiet(caplog, capfd):
    """Dask may say that it lost a worker, but nothing may log an error or a traceback."""
    gc.collect()  # what earlier tests left behind may log as it goes
    capfd.readouterr()
    yield
    assert [r.getMessage() for r in caplog.get_records("call") if r.levelno >= logging.ERROR] == []
    # A worker process that is closing can pull its own queue from under the thread that reads it. That race is Dask's.
    race = r".*Worker process died unexpectedly\nTraceback.*\n.*in watch_stop_q\n(?: .*\n)+\w+Error.*\n"
    printed = re.sub(race, "", capfd.readouterr().err)
    assert "Traceback" not in printed and "ERROR" not in printed, printed


def kill(client, which):
    os.kill(list(client.cluster.workers.values())[which].pid, signal.SIGKILL)


def test_each_worker_is_killed_in_turn(fleet, start_cluster, tmp_path, caplog, quiet):
    client, seen = start_cluster(), []

    def callback(record):
        seen.append(record.iteration)
        if record.iteration in (2, 5):
            kill(client, record.iteration % 2)

    result = ddc.solve(fleet.problem(), tol=1e-9, client=client, callback=callback, scratch=tmp_path)
    fleet.check(result)
    assert seen == [record.iteration for record in result.history] == list(range(1, result.iterations + 1))
    assert caplog.text.count("a worker was lost") >= 2
    client.wait_for_workers(2)
    assert not any(tmp_path.glob(f"*-{os.getpid()}-*"))


def test_a_worker_dies_inside_a_save_a_load_and_the_gather(fleet, start_cluster, tmp_path, monkeypatch, quiet):
    client, run, doomed = start_cluster(), ClusterEngine.round, ["gather-answer", "load-checkpoint", "save-checkpoint"]

    def round_(engine, name, function, *args, **options):
        victim = engine.groups[0][-1]

        def fatal(part, *args):
            function(part, *args)
            if part.index == victim:
                os.kill(os.getpid(), signal.SIGKILL)

        if doomed and name == doomed[-1] and engine.passes["save-checkpoint"]:
            doomed.pop()
            return run(engine, name, fatal, *args, **options)
        return run(engine, name, function, *args, **options)

    monkeypatch.setattr(ClusterEngine, "round", round_)
    problem = fleet.problem(store=tmp_path / "p")
    fleet.check(ddc.solve(problem, tol=1e-9, client=client, checkpoint=tmp_path / "c"))
    assert doomed == []
    client.wait_for_workers(2)


def test_a_worker_joins_and_the_first_retires(fleet, start_cluster, tmp_path, caplog, quiet):
    client = start_cluster(1)
    first = list(client.nthreads())

    def callback(record):
        if record.iteration == 2:
            client.cluster.scale(2)
            client.wait_for_workers(2)
            time.sleep(0.5)
        if record.iteration == 5:
            assert "workers have joined" in caplog.text
            retiring.start()
            time.sleep(0.05)

    retiring = threading.Thread(target=client.retire_workers, args=[first])
    with caplog.at_level(logging.INFO, "daskdecomp"):
        fleet.check(ddc.solve(fleet.problem(store=tmp_path / "p"), tol=1e-9, client=client, callback=callback))
    retiring.join()
    assert "a worker was lost" in caplog.text


def test_a_worker_dies_while_blocks_are_written(fleet, start_cluster, tmp_path, quiet):
    client, fuse, blocks = start_cluster(default=True), tmp_path / "fuse", [fleet.block(i) for i in range(fleet.count)]
    fuse.touch()

    def build(i):
        if i == 20 and fuse.exists():
            fuse.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        return blocks[i]

    lazy = [dask.delayed(build)(i) for i in range(fleet.count)]
    problem = ddc.Problem.from_blocks(lazy, upper=fleet.capacity, store=tmp_path / "p", partition_size="30kB")
    assert not fuse.exists()
    fleet.check(ddc.solve(ddc.Problem.open(tmp_path / "p"), tol=1e-9))
    listed = zarr.open_group(tmp_path / "p").attrs["daskdecomp"]["partitions"]
    assert len(list((tmp_path / "p").glob("*/part-*"))) == len(listed) == len(problem._catalog.entries)
    client.wait_for_workers(2)
