"""Time limits and Ctrl-C reach work that has no iterations. The clock here is a count, so nothing is timed."""

import itertools
import json

import numpy as np
import pytest
import scipy.sparse as sp

import daskdecomp as ddc
from daskdecomp.cli import main
from daskdecomp.linalg import ordering, supernodal
from daskdecomp.run import progress
from daskdecomp.runtime.watch import Stopped, Watch, patiently, watching


@pytest.fixture
def ticking(monkeypatch):
    """Each look at a watch takes one of its seconds."""
    monkeypatch.setattr(
        Watch, "seconds", property(lambda watch: next(vars(watch).setdefault("ticks", itertools.count())))
    )


@pytest.fixture(scope="module")
def problem():
    rng = np.random.default_rng(0)
    rows = sp.vstack([sp.csr_array(rng.uniform(0, 1, (2, 4))), sp.eye_array(4)]), None, 1
    blocks = [ddc.Block(ddc.Linear(-rng.uniform(0, 1, 4)), np.ones((1, 4)), (0, None), rows) for _ in range(3)]
    return ddc.Problem.from_blocks(blocks, upper=[3], partition_size=1)


def test_a_run_that_is_stopped_anywhere_is_honest_and_resumes(problem, ticking, tmp_path):
    whole, counts = ddc.solve(problem), set()
    for limit in range(0, 130, 5):
        stopped = ddc.solve(problem, time_limit=limit, checkpoint=tmp_path / str(limit))
        assert stopped.status == "time_limit" and ddc.verify(problem, stopped)
        resumed = ddc.solve(problem, checkpoint=tmp_path / str(limit))
        assert (resumed.iterations, resumed.objective) == (whole.iterations, pytest.approx(whole.objective, rel=1e-9))
        counts.add(stopped.iterations)
    assert counts >= {0, 1, 2}


def test_a_long_kernel_is_told_to_return(ticking):
    def endless(stop):
        while not stop[0]:
            pass

    with watching(Watch(2, show=(said := []).append)), pytest.raises(Stopped):
        patiently(endless, long=True, activity="factorising")
    assert said == ["factorising"] * 3


def test_kernels_give_the_same_answers_from_their_own_thread(problem, monkeypatch):
    plain = ddc.solve(problem)
    for module in (ordering, supernodal):
        monkeypatch.setattr(module, "_LONG", -1)
    assert ddc.solve(problem).objective == plain.objective


def test_the_command_s_limit_covers_reading(ticking, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_SILENCE", -1)
    path = tmp_path / "m.lp"
    path.write_text("Minimize\n x + y\nSubject To\n r: x + y >= 1\nEnd\n")
    assert main(["solve", str(path), "--time-limit", "0", "--json"]) == 1
    out, err = capsys.readouterr()
    assert (json.loads(out)["status"], json.loads(out)["objective"]) == ("time_limit", None) and "still reading" in err
