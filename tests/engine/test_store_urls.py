"""Problems, checkpoints and results at fsspec URLs and in Zarr stores. S3 is moto's server on 127.0.0.1."""

import os
import uuid

import dask
import fsspec
import pytest
import zarr

import daskdecomp as ddc


@pytest.fixture
def s3(monkeypatch):
    """A bucket's URL. Credentials are dummies, and nothing looks for others."""
    s3fs, moto = pytest.importorskip("s3fs"), pytest.importorskip("moto.server")
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    s3fs.S3FileSystem.clear_instance_cache()
    s3fs.S3FileSystem().mkdir(bucket := f"test-{uuid.uuid4().hex}")
    yield f"s3://{bucket}"
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


def round_trip(fleet, place):
    problem, checkpoint, saved = place("p"), place("c"), place("r")
    type(fleet)(count=2).problem(store=problem)
    with pytest.raises(ddc.InputError, match="already exists"):
        fleet.problem(store=problem)
    fleet.problem("200kB", store=problem, overwrite=True)
    ddc.solve(ddc.Problem.open(problem), tol=1e-9, checkpoint=checkpoint, max_iter=3).to_zarr(saved)
    result = ddc.solve(ddc.Problem.open(problem), tol=1e-9, checkpoint=checkpoint)
    assert "load-checkpoint" in result.timings
    result.to_zarr(saved, overwrite=True)
    fleet.check(ddc.Result.open(saved))


@pytest.mark.parametrize("kind", ["memory", "file", "MemoryStore", "LocalStore"])
def test_other_kinds_of_place(fleet, tmp_path, kind):
    places = {
        "MemoryStore": lambda name: zarr.storage.MemoryStore(),
        "LocalStore": lambda name: zarr.storage.LocalStore(tmp_path / name),
    }
    round_trip(fleet, places.get(kind, lambda name: f"{kind}://{tmp_path}/{name}"))


@pytest.mark.slow
def test_s3(fleet, s3):
    round_trip(fleet, lambda name: f"{s3}/{name}")
    files = fsspec.filesystem("s3", use_listings_cache=False)
    assert len(files.glob(f"{s3}/c/save-*")) == 2 and len(files.glob(f"{s3}/p/data-*")) == 1
    files.rm(chunk := files.glob(f"{s3}/p/*/part-*/float64/c/0")[0])
    with pytest.raises(ddc.StoreError, match=f"{chunk} is missing"):
        ddc.solve(ddc.Problem.open(f"{s3}/p"))
    with pytest.raises(ddc.StoreError, match=f"{s3}-absent"):
        fleet.problem(store=f"{s3}-absent/p")


@pytest.mark.slow
def test_workers_write_read_and_save_on_s3(fleet, s3, start_cluster):
    start_cluster(1, default=True)
    blocks = [dask.delayed(ddc.Block)(**vars(fleet.block(i))) for i in range(fleet.count)]
    problem = ddc.Problem.from_blocks(blocks, upper=fleet.capacity, store=f"{s3}/p")
    ddc.solve(problem, tol=1e-9, checkpoint=f"{s3}/c", max_iter=2)
    fleet.check(ddc.solve(problem, tol=1e-9, checkpoint=f"{s3}/c"))


@pytest.mark.slow
def test_a_program_that_used_s3_ends_without_complaints(s3, start_python):
    code = (
        "import sys, daskdecomp as ddc; ddc.families.allocation(20, store=sys.argv[1]); ddc.Problem.open(sys.argv[1])"
    )
    program = start_python(code, f"{s3}/p")
    assert "Unclosed" not in program.communicate()[1] and program.returncode == 0
