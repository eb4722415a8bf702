"""Delayed Blocks, and Dask and Zarr arrays, are built by tasks and never gathered on the client."""

import os

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import zarr

import daskdecomp as ddc
from daskdecomp.model import packing


@pytest.fixture
def least_norm(monkeypatch):
    """Minimise |x|^2 / 2 + c'x with A x = 1: the data and the closed form. Partitions are made small."""
    monkeypatch.setattr(packing, "LARGEST", 30_000)
    rng = np.random.default_rng(0)
    A, c = rng.normal(size=(4, 600)), rng.normal(size=600)
    return A, c, A.T @ np.linalg.solve(A @ A.T, 1 + A @ c) - c


@pytest.mark.parametrize("stored", [False, True])
def test_delayed_and_plain_blocks_mix_in_order(fleet, tmp_path, stored):
    built = []
    build = dask.delayed(lambda i: built.append(i) or fleet.block(i))
    blocks = [fleet.block(i) if i in (5, 7) else build(i) for i in range(fleet.count)]
    result = ddc.solve(ddc.Problem.from_blocks(blocks, None, fleet.capacity, tmp_path if stored else None), tol=1e-9)
    fleet.check(result)
    assert len(built) == fleet.count - 2 and result.block(6).size == fleet.arrays(6)[0].size


def test_a_bad_delayed_block_is_named_and_leaves_nothing(fleet, tmp_path):
    blocks = [dask.delayed(fleet.block)(i) for i in range(fleet.count)]
    blocks[3] = dask.delayed(ddc.Block)(ddc.Linear([np.nan]))
    with pytest.raises(ddc.InputError, match="block 3: Linear"):
        ddc.Problem.from_blocks(blocks, store=tmp_path / "p", partition_size=1)
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("kind", ["dask", "zarr"])
def test_lazy_arrays_are_cut_into_partitions(least_norm, kind):
    A, c, x = least_norm
    lazy = da.from_array if kind == "dask" else zarr.array
    problem = ddc.Problem.from_matrices(lazy(c, chunks=(170,)), lazy(A, chunks=(3, 250)), 1, 1, Q=np.ones(600))
    assert len(problem._catalog.entries) > 4
    np.testing.assert_allclose(ddc.solve(problem, tol=1e-9).x.compute(), x, atol=1e-7)


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_lazy_block_with_local_rows_matches_a_plain_one(least_norm, shuffled):
    A, c, _ = least_norm
    E = sp.kron(sp.eye_array(200), np.ones((1, 3)), format="csr")
    E = E[np.random.default_rng(0).permutation(200)] if shuffled else E
    results = []
    for wrap in (np.asarray, da.from_array):
        block = ddc.Block(ddc.Linear(wrap(c)) + ddc.Entropy(1.0), wrap(A), (0, wrap(np.ones(600))), (E, 1, 1))
        results.append(ddc.solve(ddc.Problem.from_blocks([block], -1, 1), tol=1e-9))
    np.testing.assert_allclose(results[0].x.compute(), results[1].x.compute(), atol=1e-6)
    np.testing.assert_allclose(results[0].row_duals.compute(), results[1].row_duals.compute(), atol=1e-5)


@pytest.mark.slow
def test_on_a_cluster_only_workers_see_the_arrays(least_norm, cluster_client, tmp_path, monkeypatch):
    A, c, x = least_norm
    zarr.save_array(tmp_path / "A", A)
    client_process = os.getpid()

    def away(chunk):
        assert os.getpid() != client_process
        return chunk

    costs = da.from_array(c, chunks=100).map_blocks(away, meta=c[:0])
    block = ddc.Block(ddc.Quadratic(np.ones(600)) + ddc.Linear(costs), zarr.open_array(tmp_path / "A"))
    monkeypatch.delattr("daskdecomp.store.problems.Stored.load")
    monkeypatch.delattr("daskdecomp.store.problems.StoreSink.__call__")
    with cluster_client.as_current(), dask.config.set(scheduler=cluster_client):
        result = ddc.solve(ddc.Problem.from_blocks([block], 1, 1), tol=1e-9)
        np.testing.assert_allclose(result.x.compute(), x, atol=1e-7)
        with pytest.raises(ddc.StoreError, match="workers cannot reach"):
            ddc.Problem.from_blocks([block], 1, 1, store=zarr.storage.MemoryStore())
        bad = [dask.delayed(ddc.Block)(ddc.Linear([np.nan if i == 3 else 1.0])) for i in range(12)]
        with pytest.raises(ddc.InputError, match="block 3"):
            ddc.Problem.from_blocks(bad, store=tmp_path / "bad", partition_size=1)
        assert not (tmp_path / "bad").exists()
