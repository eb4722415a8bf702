"""Stores written by earlier releases still open, and hold what storage/freeze.py put in them."""

import hashlib
import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from scipy.sparse.linalg import aslinearoperator

import daskdecomp as ddc
from daskdecomp.store.header import FORMAT_VERSION

ROOT = Path(__file__).resolve().parents[2]
FILES = ROOT / "storage" / "files"


@pytest.fixture
def frozen():
    return ROOT / "storage" / "v1"


def check(result):
    """At a price of 1 on the first row, block 1 has 3 x = 3; the second row holds block 2 below its wish of 4."""
    assert result.status == "optimal"
    assert result.objective == pytest.approx(-8 - 5 + 4 - 8 * np.log(2))
    np.testing.assert_allclose(result.x.compute(), [2, 2, 1, 1, 2], atol=1e-6)
    np.testing.assert_allclose(result.row_duals.compute(), [-1, -2, -2], atol=1e-6)
    np.testing.assert_allclose(np.r_[result.block(1), result.prices], [1, 1, -1, -2], atol=1e-6)


def test_the_problem(frozen):
    problem = ddc.Problem.open(frozen / "problem.zarr")
    assert (problem.n_variables, problem.n_coupling) == (5, 2)
    check(ddc.solve(problem, tol=1e-9))


def test_the_result(frozen):
    check(result := ddc.Result.open(frozen / "result.zarr"))
    assert len(result.history) == result.iterations and ddc.verify(ddc.Problem.open(frozen / "problem.zarr"), result)


def test_the_checkpoint(frozen, tmp_path):
    checkpoint, seen = shutil.copytree(frozen / "checkpoint.zarr", tmp_path / "c"), []
    check(ddc.solve(ddc.Problem.open(frozen / "problem.zarr"), tol=1e-9, checkpoint=checkpoint, callback=seen.append))
    assert seen[0].iteration == 3


@pytest.mark.parametrize("level", [1, 2])
def test_a_checkpoint_goes_on_with_its_own_level_of_presolve(tmp_path, level):
    checkpoint, seen = shutil.copytree(FILES / f"line-level{level}-checkpoint.zarr", tmp_path / "c"), []
    result = ddc.solve(ddc.Problem.read(FILES / "line.lp"), tol=1e-9, checkpoint=checkpoint, callback=seen.append)
    assert (seen[0].iteration, result.status, result.objective) == (3, "optimal", pytest.approx(6 * 4.5))


@pytest.mark.parametrize("name", ["whole", "presolved"])
@pytest.mark.parametrize("stored", [False, True])
def test_what_was_saved_for_a_model_file_serves_when_it_is_read_again(tmp_path, name, stored):
    """ "whole" is from before presolve. A battery of size 1 moves all 24 units to the cheap hours."""
    problem = ddc.Problem.read(FILES / "battery.lp", store=tmp_path / "p" if stored else None)
    earlier, seen = ddc.Result.open(FILES / f"{name}-result.zarr"), []
    assert ddc.verify(problem, earlier) and ddc.verify(FILES / "battery.lp", earlier)
    checkpoint = shutil.copytree(FILES / f"{name}-checkpoint.zarr", tmp_path / "c")
    resumed = ddc.solve(problem, tol=1e-9, checkpoint=checkpoint, callback=seen.append)
    assert seen[0].iteration == 3
    for result in (earlier, resumed, ddc.solve(problem, tol=1e-9, warm_start=earlier)):
        assert (result.status, result.objective) == ("optimal", pytest.approx(34))


@pytest.mark.parametrize("name, second", [("whole", -14.880525140972935), ("apart", -14.539733599181563)])
def test_bosvs_checkpoints(tmp_path, name, second):
    """In "whole" the client holds every block. `second` is the objective that its writer would have had next."""
    checkpoint, seen = shutil.copytree(FILES / f"bosvs-{name}-checkpoint.zarr", tmp_path / "c"), []
    options = {"tol": 1e-9, "checkpoint": checkpoint, "callback": seen.append}
    problem = ddc.Problem.open(ROOT / "storage" / "v1" / "problem.zarr")
    ddc.solve(problem, "bosvs-accelerated", max_iter=3, **options)
    check(ddc.solve(problem, "bosvs-accelerated", **options))
    assert (seen[0].iteration, seen[0].objective) == (2, pytest.approx(second, rel=1e-9))


def test_cones(tmp_path):
    """Version 2. The point of the unit disc that is farthest along (3, 4); log 2; and the mean of 1 and 4."""
    folder, seen = ROOT / "storage" / "v2", []
    assert FORMAT_VERSION == 2, "freeze a store of the new version, and test it here"
    problem, earlier = ddc.Problem.open(folder / "problem.zarr"), ddc.Result.open(folder / "result.zarr")
    checkpoint = shutil.copytree(folder / "checkpoint.zarr", tmp_path / "c")
    resumed = ddc.solve(problem, tol=1e-9, checkpoint=checkpoint, callback=seen.append)
    assert seen[0].iteration == 3
    for result in (earlier, resumed):
        assert ddc.verify(problem, result) and result.objective == pytest.approx(-5 - np.log(2) - 2)
        np.testing.assert_allclose(result.x.compute(), [0.6, 0.8, np.log(2), 2, 4, 2], atol=1e-4)
        np.testing.assert_allclose(result.row_duals[:4].compute(), [-0.5, 5, -3, -4], atol=1e-4)


def test_shared_variables_and_tiles(frozen):
    result = ddc.solve(ddc.Problem.open(frozen / "scenarios.zarr"), tol=1e-9)
    assert (result.shared[0], result.objective) == pytest.approx((6, 6 - 3 * 33 / 8))
    assert len(list(frozen.glob("scenarios.zarr/*/tile-*"))) == 2


def test_terms_that_are_supplied_again(frozen):
    smooth = ddc.Smooth(lambda x: (x - 1) @ (x - 1) / 2, lambda x: x - 1)
    problem = ddc.Problem.open(frozen / "terms.zarr", terms={1: ddc.Block(smooth, aslinearoperator(np.ones((1, 2))))})
    np.testing.assert_allclose(ddc.solve(problem).x.compute(), [1.5, 2, 2, 2], atol=1e-4)


def test_the_specification_is_enough_to_read_the_costs(frozen):
    def content(group):
        found = group.attrs["daskdecomp"]
        assert hashlib.sha256(json.dumps(found, sort_keys=True).encode()).hexdigest()[:32] == group.attrs["digest"]
        return found

    top = zarr.open_group(frozen / "problem.zarr", mode="r")
    bundle = top[content(top)["partitions"][0]["path"]]
    kind, start, (size,) = content(bundle)["fields"]["c"]
    assert bundle[kind][start : start + size].tolist() == [-3]


@pytest.mark.slow
def test_damaged_metadata_is_refused():
    counts = runpy.run_path(str(ROOT / "benchmarks" / "fuzz_store.py"))["fuzz"](seconds=60, seed=0, cases=100)
    assert counts["failed"] == 0 and counts["refused"] > 30
