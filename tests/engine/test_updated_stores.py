"""An updated problem reads its matrices from the store, wherever it is solved."""

import numpy as np
import pytest

import daskdecomp as ddc
from daskdecomp.engine import workspace


@pytest.fixture
def changed(fleet, tmp_path):
    """The fleet's problem, updated from a store of other costs and limits; and that store's answer."""
    c = np.concatenate([fleet.arrays(i)[0] for i in range(fleet.count)])
    blocks = (
        ddc.Block(ddc.Linear(1.01 * own), A, (0, 0.99), (E, None, 5.9 if i == 20 else 6.0))
        for i, (own, A, E) in enumerate(map(fleet.arrays, range(fleet.count)))
    )
    ddc.Problem.from_blocks(blocks, upper=1.01 * fleet.capacity, store=tmp_path / "p", partition_size="40kB")

    def contents():
        return {path: path.read_bytes() for path in (tmp_path / "p").rglob("*") if path.is_file()}

    stored, before = ddc.Problem.open(tmp_path / "p"), contents()
    limits = dict(enumerate(fleet.capacity)) | {45: 6.0, 46: 6.0}
    yield stored.updated(c=c).updated(upper=limits, bounds=(0, 1)), ddc.solve(stored)
    assert contents() == before


def test_on_a_cluster(fleet, changed, cluster_client):
    problem, first = changed
    fleet.check(result := ddc.solve(problem, tol=1e-9, client=cluster_client, warm_start=first))
    assert result.iterations < ddc.solve(problem, tol=1e-9).iterations


def test_with_everything_spilled(fleet, changed, monkeypatch):
    problem, first = changed
    monkeypatch.setattr(workspace, "_USABLE", 0)
    monkeypatch.setattr(workspace, "_ALWAYS_RESIDENT", 0)
    fleet.check(result := ddc.solve(problem, tol=1e-9, memory_limit="100GB", warm_start=first))
    assert ddc.verify(problem, result) and not ddc.verify(problem, first)


def test_a_checkpoint_belongs_to_the_updated_data(fleet, changed, tmp_path):
    problem, first = changed
    ddc.solve(problem, tol=1e-9, warm_start=first, checkpoint=tmp_path / "run", max_iter=2)
    with pytest.raises((ddc.InputError, ddc.StoreError), match="problem"):
        ddc.solve(ddc.Problem.open(tmp_path / "p"), checkpoint=tmp_path / "run")
    fleet.check(resumed := ddc.solve(problem, tol=1e-9, checkpoint=tmp_path / "run"))
    assert resumed.iterations == ddc.solve(problem, tol=1e-9, warm_start=first).iterations
