"""Problems, checkpoints and results at fsspec URLs and in Zarr stores. S3 is moto's server on 127.0.0.1."""

import base64
import functools
import http.server
import logging
import pickle
import shutil
import threading
import traceback

import dask
import fsspec
import pytest
import zarr

import daskdecomp as ddc
from daskdecomp.cli import main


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


@pytest.mark.parametrize("kind", ["memory", "file", "MemoryStore", "LocalStore", "folders"])
def test_other_kinds_of_place(fleet, tmp_path, kind):
    places = {
        "MemoryStore": lambda name: zarr.storage.MemoryStore(),
        "folders": lambda name: zarr.storage.FsspecStore.from_url(f"local://{tmp_path}/{name}"),
        "LocalStore": lambda name: zarr.storage.LocalStore(tmp_path / name),
    }
    round_trip(fleet, places.get(kind, lambda name: f"{kind}://{tmp_path}/{name}"))
    assert len(list(tmp_path.glob("p/data-*"))) <= 1 and len(list(tmp_path.glob("c/save-*"))) <= 2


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


def test_places_that_cannot_be_written_safely_are_refused_and_still_read(fleet, tmp_path):
    result = ddc.solve(fleet.problem(store=tmp_path / "p"), tol=1e-9)
    archive = shutil.make_archive(tmp_path / "p", "zip", tmp_path / "p")
    wrapped = zarr.storage.WrapperStore(zarr.storage.FsspecStore.from_url(f"memory://{tmp_path}/run[1]"))
    zipped = [zarr.storage.ZipStore(archive, mode="w"), f"zip://::{archive}"]
    for place in (*zipped, wrapped, zarr.storage.LocalStore(tmp_path / "p", read_only=True)):
        for write in (
            lambda place: fleet.problem(store=place, overwrite=True),
            lambda place: result.to_zarr(place, True),
            lambda place: ddc.solve(fleet.problem(), checkpoint=place),
        ):
            with pytest.raises(ddc.InputError, match=r"cannot write.*(zip file|pattern|read-only)"):
                write(place)
    for place in zipped:
        fleet.check(ddc.solve(pickle.loads(pickle.dumps(ddc.Problem.open(place))), tol=1e-9))


def test_http_survives_a_503_and_shows_no_password(fleet, tmp_path, caplog, capsys, monkeypatch):
    codes, logins = [503, 429], set()

    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            logins.add(base64.b64decode(self.headers["Authorization"].split()[1]))
            self.send_error(codes.pop()) if codes else super().do_GET()

    fleet.problem(store=tmp_path / "p")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    caplog.set_level(logging.DEBUG)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://me:hush%2Fhush@127.0.0.1:{server.server_port}/p"
        problem = ddc.Problem.open(url)
        fleet.check(ddc.solve(problem, tol=1e-9))
        codes.append(403)
        with pytest.raises(ddc.StoreError, match=r"me:\*\*\*@.*403") as refused:
            ddc.Problem.open(url)
        assert [main(["inspect", url + "x"]), main(["solve", url, "--out", url + ".csv"])] == [2, 2]
        server.shutdown()
    shown = [*traceback.format_exception(refused.value), caplog.text, *capsys.readouterr(), repr(problem._catalog)]
    assert logins == {b"me:hush/hush"} and "hush" not in "".join(shown)


@pytest.mark.parametrize(
    "url", ["nofs://me:hu/sh@h/p", "nofs://a@b:hu sh@h", "nofs://h/p?v=1&sig=hush", "nofs::other://:hu@sh@h"]
)
def test_a_url_that_cannot_be_used_is_named_without_its_secret(url):
    with pytest.raises(ddc.InputError, match="cannot use nofs") as refused:
        ddc.Problem.open(url)
    assert "hu" not in str(refused.value) and "sh" not in str(refused.value)
