"""Row chunks, stored operators, checkpoints, warm starts and the memory limit."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import pytest
import scipy.sparse as sp
import zarr
from scipy.sparse.linalg import aslinearoperator

import daskdecomp as ddc
from daskdecomp import L1, Block, GroupL2, LeastSquares, Problem

METHODS = ["bosvs", "bosvs-multistep", "bosvs-accelerated"]
rng = np.random.default_rng(0)
F, f = rng.normal(size=(400, 12)) * np.logspace(-1, 1, 12), rng.normal(size=400)
D = np.diff(np.eye(12), axis=0)


def fused(matrix=F, store=None, weight=2.0):
    return Problem.from_blocks([Block(LeastSquares(matrix, f) + L1(weight, of=D))], store=store, partition_size=12_000)


@pytest.fixture(scope="module")
def expected():
    return ddc.solve(Problem.from_blocks([Block(LeastSquares(F, f) + L1(2.0, of=D))]), "interior-point", tol=1e-9)


def memmap(folder):
    np.save(folder / "F.npy", F)
    return np.load(folder / "F.npy", mmap_mode="r")


SOURCES = {
    "numpy": lambda folder: np.asfortranarray(F),
    "list": lambda folder: F.tolist(),
    "sparse": lambda folder: sp.coo_matrix(F),
    "memmap": memmap,
    "dask": lambda folder: da.from_array(F, chunks=(70, 5)),
    "zarr": lambda folder: zarr.create_array(folder / "F.zarr", data=F, chunks=(150, 12)),
}


@pytest.mark.parametrize("source", SOURCES)
def test_row_chunks_from_every_source(source, tmp_path, expected):
    fused(matrix := SOURCES[source](tmp_path), tmp_path / "p.zarr")
    problem = Problem.open(tmp_path / "p.zarr")
    assert sum("RowChunk" in entry.summary.traits for entry in problem._catalog.entries) >= 4
    result = ddc.solve(problem)
    assert result.status == "optimal" and ddc.verify(problem, result)
    assert result.objective == pytest.approx(expected.objective, rel=1e-6)
    whole = ddc.solve(Problem.from_blocks([Block(LeastSquares(matrix, f) + L1(2.0, of=D))]))
    assert whole.objective == pytest.approx(expected.objective, rel=1e-6)


def test_several_chunked_terms_and_blocks():
    eye = np.eye(12)
    blocks = [
        Block(LeastSquares(F[:150], f[:150]) + LeastSquares(F[150:250], f[150:250]), eye),
        Block(LeastSquares(F[250:], f[250:]), -eye),
    ]
    result = ddc.solve(Problem.from_blocks(blocks, 0, 0, partition_size=6000), tol=1e-8)
    assert result.block(1) == pytest.approx(np.linalg.lstsq(F, f)[0], abs=1e-5)


def test_a_large_f_is_never_held_whole(tmp_path):
    large = da.random.default_rng(0).random((20_000, 250), chunks=(500, 250))
    tracemalloc.start()
    Problem.from_blocks([Block(LeastSquares(large, 1.0))], store=tmp_path / "p.zarr", partition_size="1MB")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < large.nbytes / 3


def test_a_nan_in_a_chunk_is_named_and_leaves_no_store(tmp_path):
    spoiled = F.copy()
    spoiled[333, 7] = np.nan
    for matrix in (spoiled, sp.csr_array(spoiled)):
        with pytest.raises(ddc.InputError, match=r"block 0: LeastSquares: F\[333, 7\] is NaN"):
            fused(matrix, tmp_path / "p.zarr")
    assert not (tmp_path / "p.zarr").exists()


@pytest.mark.parametrize("method", METHODS)
def test_a_resumed_run_takes_the_same_steps(method, tmp_path):
    problem = fused()
    straight = ddc.solve(problem, method, max_iter=5)
    assert (
        ddc.solve(problem, method, checkpoint=tmp_path / "c", callback=lambda r: r.iteration == 2).status
        == "interrupted"
    )
    seen = []
    resumed = ddc.solve(problem, method, max_iter=5, checkpoint=tmp_path / "c", callback=seen.append)
    assert [record.iteration for record in seen] == [3, 4, 5]
    assert resumed.history[-1].objective == pytest.approx(straight.history[-1].objective, rel=1e-9)


def test_warm_start():
    cold = ddc.solve(fused(weight=2.02))
    warm = ddc.solve(fused(weight=2.02), warm_start=ddc.solve(fused()))
    assert warm.status == "optimal" and warm.iterations < cold.iterations
    assert ddc.solve(fused(weight=2.02), warm_start=cold).iterations == 0


def operator_blocks(sign=1.0):
    fit = LeastSquares(aslinearoperator(F), f) + GroupL2(1.0, 1, of=aslinearoperator(sign * D))
    return [Block(fit, aslinearoperator(D)), Block(L1(1.0), -np.eye(11))]


def test_operators_are_supplied_again_on_opening(tmp_path, expected):
    store = tmp_path / "p.zarr"
    Problem.from_blocks(operator_blocks(), 0, 0, store=store)
    result = ddc.solve(Problem.open(store, terms={0: operator_blocks()[0]}))
    assert result.status == "optimal" and result.objective == pytest.approx(expected.objective, rel=1e-6)
    with pytest.raises(ddc.InputError, match=r"block 0 has an operator as coupling.*terms=\{0: Block"):
        Problem.open(store, terms={0: operator_blocks()[0].objective})
    with pytest.raises(ddc.InputError, match="block 0: of is not the operator that the problem was stored with"):
        Problem.open(store, terms={0: operator_blocks(-1.0)[0]})


def test_a_checkpoint_knows_its_operators(tmp_path):
    ddc.solve(Problem.from_blocks(operator_blocks(), 0, 0), max_iter=1, checkpoint=tmp_path / "c")
    with pytest.raises(ddc.InputError, match="another problem"):
        ddc.solve(Problem.from_blocks(operator_blocks(2.0), 0, 0), checkpoint=tmp_path / "c")


def test_a_memory_limit_too_small_for_the_sweep_is_refused():
    """One group cannot be cut."""
    problem = Problem.from_blocks([Block(GroupL2(1.0, 1_000_000) + ddc.Linear(np.zeros(1_000_000)))])
    with pytest.raises(ddc.InputError, match=r"too small.*the sweep.*would do"):
        ddc.solve(problem, METHODS[2], memory_limit=psutil.Process().memory_info().rss + 650_000_000)


@pytest.mark.slow
def test_on_a_cluster(cluster_client, tmp_path, expected):
    for problem in (fused(store=tmp_path / "p.zarr"), Problem.from_blocks(operator_blocks(), 0, 0)):
        first = ddc.solve(problem, client=cluster_client, max_iter=2, checkpoint=(saved := tmp_path / str(id(problem))))
        assert first.history[-1].objective == pytest.approx(ddc.solve(problem, max_iter=2).history[-1].objective)
        assert ddc.solve(problem, checkpoint=saved).objective == pytest.approx(expected.objective, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("script, name", [("deblurring.py", "deblurring"), ("parallel_mri.py", "parallel-mri")])
def test_the_examples_improve_their_pictures(script, name, tmp_path):
    command = [
        sys.executable,
        Path(__file__).parents[2] / "examples" / script,
        "--side",
        "32",
        "--tol",
        "1e-2",
        "--out",
        tmp_path,
    ]
    words = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1].split()
    assert float(words[4]) > float(words[1]) + 3
    assert {path.name for path in tmp_path.iterdir()} == {f"{name}.png", f"{name}-error.png"}
