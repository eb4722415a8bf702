"""The limit bounds the real peak of a real process, and spilling changes no answer."""

import gc
import os
import pickle
import re
import shutil
import sys
import time
from dataclasses import replace

import distributed
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import daskdecomp as ddc
from daskdecomp.engine import answers, memory, workspace
from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.scratch import Scratch
from daskdecomp.engine.workspace import Budget, Round, Workspace
from daskdecomp.model.partition import Point


@pytest.fixture
def no_room(monkeypatch):
    monkeypatch.setattr(workspace, "_USABLE", 0)
    monkeypatch.setattr(workspace, "_ALWAYS_RESIDENT", 0)


def test_spilling_everything_gives_the_same_answer_and_cleans_up(fleet, tmp_path, request):
    resident, files = ddc.solve(fleet.problem(), tol=1e-9), []
    request.getfixturevalue("no_room")
    problem, scratch = fleet.problem(store=tmp_path / "p"), tmp_path / "s"
    result = ddc.solve(problem, tol=1e-9, scratch=scratch, callback=lambda _: files.append(len([*scratch.glob("*/*")])))
    fleet.check(result)
    assert result.objective == pytest.approx(resident.objective, rel=1e-10)
    assert 0 < files[-1] <= 1.5 * files[2] and os.listdir(scratch) == []
    with pytest.raises(ZeroDivisionError):
        ddc.solve(problem, scratch=scratch, callback=lambda _: 1 / 0)
    assert os.listdir(scratch) == []


def test_a_model_with_functions_can_be_spilled(no_room):
    smooth = ddc.Smooth(lambda x: x @ x / 2, lambda x: x, lambda x: np.ones(x.size))
    block = ddc.Block(smooth + ddc.L1(1.0) + ddc.Linear([-3.0, 0.5]), [[1.0, 1.0]])
    np.testing.assert_allclose(
        ddc.solve(ddc.Problem.from_blocks([block], upper=9), tol=1e-8).block(0), [2, 0], atol=1e-5
    )


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_a_full_scratch_disk_is_named(fleet, tmp_path, no_room, monkeypatch):
    monkeypatch.setattr("daskdecomp.engine.scratch.open", lambda *args: open("/dev/full", "wb"), raising=False)  # noqa: SIM115
    with pytest.raises(ddc.StoreError, match=f"{tmp_path}.*the disk is full"):
        ddc.solve(fleet.problem(), scratch=tmp_path)


def test_spilled_values_come_back_whole(tmp_path):
    matrix, scratch = np.arange(12.0).reshape(3, 4), Scratch(str(tmp_path))
    value = {"point": Point(matrix[:, ::2], np.zeros(0, np.int32)), "more": [matrix.T, sp.csr_array(matrix), len]}
    first = scratch.spill(value).get()
    scratch.spill(dict(value, point=Point(-matrix[:, ::2], np.zeros(0))))
    np.testing.assert_array_equal(first["point"].x, matrix[:, ::2])
    np.testing.assert_array_equal(first["more"][1].toarray(), first["more"][0].T)
    assert first["more"][0].flags.f_contiguous and first["more"][2] is len and first["point"].y.dtype == np.int32


@settings(max_examples=25)
@given(
    st.lists(st.tuples(st.sampled_from("abc"), st.sampled_from([*"abc", None, 1, 2]), st.integers(0, 60)), max_size=20)
)
def test_slots_keep_their_values_while_the_room_changes(steps):
    entry = ddc.Problem.from_blocks([ddc.Block(ddc.Linear([1.0]))])._catalog.entries[0]
    space, expected = Workspace(budget := Budget(0, 0, 0)), {}
    space.adopt({0: entry, 1: entry})

    def step(part, totals, target, source, number):
        assert {name: part[name][-1] - part.index for name in "abc" if name in part} == expected
        if isinstance(source, int):
            part[target] = np.full(1000 * source, float(number + part.index))
        else:
            part.alias(target, source)

    for number, (target, source, kilobytes) in enumerate(steps, 1):
        budget = replace(budget, limit=space._baseline + 1000 * kilobytes)
        assert space.run([0, 1], Round(number, step, (target, source, number)), budget, None).failure is None
        assert space._room() >= 0
        expected[target] = number if isinstance(source, int) else expected.get(source)
        expected = {name: value for name, value in expected.items() if value is not None}
    space.close()


def test_a_long_answer_outlives_the_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.setattr(Engine, "spare_bytes", lambda engine: 0)
    n = 140_000  # the rows tie variable i to i + n / 2, so a partition's positions are scattered
    c, A = np.random.default_rng(0).normal(size=n), sp.hstack([sp.eye_array(n // 2)] * 2)
    problem = ddc.Problem.from_matrices(c, A, 0, 0, Q=np.ones(n), coupling_rows=[])
    result = ddc.solve(problem, tol=1e-9, scratch=tmp_path / "s")
    assert os.listdir(tmp_path / "s") == []
    shutil.rmtree(tmp_path / "s")
    x, pickled, half = result.x, pickle.dumps(result), (c[n // 2 :] - c[: n // 2]) / 2
    del result
    gc.collect()
    for vector in (x, pickle.loads(pickled).x):
        np.testing.assert_allclose(vector.compute(), np.r_[half, -half], atol=1e-6)


@pytest.mark.slow
def test_a_long_answer_is_computed_on_the_cluster_and_outlives_it(tmp_path, start_cluster, monkeypatch):
    monkeypatch.setitem(answers._LARGEST_HELD, True, 0)
    client, c = start_cluster(1, default=True), np.random.default_rng(0).normal(size=140_000)
    problem = ddc.Problem.from_blocks([ddc.Block(ddc.Quadratic(np.ones(c.size)) + ddc.Linear(c))])
    result = ddc.solve(problem, tol=1e-9, scratch=tmp_path / "s")
    assert len(distributed.protocol.pickle.dumps(result.x)) < 10_000
    persisted, pickled = (2 * result.x).persist(), pickle.dumps(result.x)
    del result
    gc.collect()
    assert persisted.max().compute() == pytest.approx(-2 * c.min())
    lent = set(tmp_path.glob("s/*/answer"))
    del persisted
    while client.cluster.scheduler.tasks:
        time.sleep(0.01)
    result = ddc.solve(problem, tol=1e-9, scratch=tmp_path / "s")
    gc.collect()
    assert len(lent) == 1 and not lent.pop().exists()
    np.testing.assert_allclose(pickle.loads(pickled).compute(scheduler="sync"), -c, atol=1e-6)
    shutil.rmtree(tmp_path / "s")
    assert result.x.min().compute() == pytest.approx(-c.max())
    client.close()
    client.cluster.close()
    np.testing.assert_allclose(result.x.compute(), -c, atol=1e-6)


@pytest.mark.parametrize("limit", [0, "lots", True, float("nan")])
def test_a_limit_that_is_no_size_is_refused(fleet, limit):
    with pytest.raises(ddc.InputError, match="memory_limit must be"):
        ddc.solve(fleet.problem(), memory_limit=limit)


MEASURED = """
import sys
import daskdecomp as ddc

problem = eval("ddc.families." + sys.argv[1])
try:
    result = ddc.solve(problem, memory_limit=sys.argv[2], max_iter=3, checkpoint="c", scratch="s")
    result.to_zarr("r")
    print(result.iterations, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
except ddc.InputError as error:
    print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize(
    ("family", "compiling"),
    [
        ("allocation(200_000, store='p', overwrite=True)", True),
        ("multicommodity(6, 30, store='p', overwrite=True)", False),
    ],
)
def test_the_figure_in_a_refusal_does_and_bounds_the_peak(start_python, tmp_path, family, compiling):
    refusal, errors = start_python(MEASURED, family, "1MB").communicate()
    (limit,) = re.findall(r"too small.*memory_limit='(.*)' would do", refusal) or pytest.fail(refusal + errors)
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} if compiling else {}
    printed, errors = start_python(MEASURED, family, limit, **cache).communicate()
    assert printed.startswith("3 "), printed + errors
    assert 0.5 < 1024 * int(printed.split()[1]) / memory.parse_size(limit, "limit") <= 1


@pytest.mark.slow
def test_workers_that_are_too_small_are_refused(fleet, cluster_client, monkeypatch):
    monkeypatch.setattr("daskdecomp.engine.rounds._WORKING_SET", 1e9)
    with pytest.raises(ddc.InputError, match=r"workers' memory limit is too small.*TB each would do"):
        ddc.solve(fleet.problem(), client=cluster_client)
