"""Damaged stores are refused by name, and no failed write harms a store that is there."""

import errno
import itertools
import json
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

import daskdecomp as ddc
from daskdecomp.store import location
from daskdecomp.store.header import FORMAT_VERSION
from daskdecomp.store.location import Directory


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


DAMAGE = {"missing": Path.unlink, "truncated": lambda path: os.truncate(path, 24), "altered": flip}


@pytest.mark.parametrize("word", DAMAGE)
def test_a_damaged_chunk_is_named(fleet, tmp_path, word):
    ddc.solve(fleet.problem(store=tmp_path / "p")).to_zarr(tmp_path / "r")
    for chunk, use in [
        (next(tmp_path.glob("p/*/part-*/float64/c/0")), lambda: ddc.solve(ddc.Problem.open(tmp_path / "p"))),
        (tmp_path / "r/x/c/0", lambda: ddc.Result.open(tmp_path / "r").x.compute()),
    ]:
        DAMAGE[word](chunk)
        with pytest.raises(ddc.StoreError, match=f"{chunk}.*{word}"):
            use()


def test_a_newer_version_is_refused(fleet, tmp_path):
    fleet.problem(store=tmp_path)
    header = json.loads((tmp_path / "zarr.json").read_text())
    header["attributes"]["daskdecomp"]["format_version"] = FORMAT_VERSION + 1
    (tmp_path / "zarr.json").write_text(json.dumps(header))
    with pytest.raises(ddc.StoreError, match=f"{tmp_path}.*newer"):
        ddc.Problem.open(tmp_path)


def test_an_unfinished_store_is_refused_and_can_be_written_again(fleet, tmp_path):
    def blocks():
        yield from map(fleet.block, range(20))
        shutil.copytree(tmp_path / "p", tmp_path / "half")

    ddc.Problem.from_blocks(blocks(), store=tmp_path / "p", partition_size="20kB")
    with pytest.raises(ddc.StoreError, match="half is unfinished"):
        ddc.Problem.open(tmp_path / "half")
    fleet.problem(store=tmp_path / "half", overwrite=True)
    fleet.check(ddc.solve(ddc.Problem.open(tmp_path / "half"), tol=1e-9))


def test_other_peoples_files_are_never_replaced(fleet, tmp_path):
    (tmp_path / "thesis.partial").write_text("mine")
    result, before = ddc.solve(fleet.problem()), snapshot(tmp_path)
    for place, overwrite in itertools.product([tmp_path, tmp_path / "thesis.partial"], [False, True]):
        with pytest.raises((ddc.InputError, ddc.StoreError)):
            fleet.problem(store=place, overwrite=overwrite)
        with pytest.raises((ddc.InputError, ddc.StoreError)):
            result.to_zarr(place, overwrite)
        with pytest.raises((ddc.InputError, ddc.StoreError)):
            ddc.solve(fleet.problem(), checkpoint=place)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("header", [None, '{"zarr_format": 3, "node_type": "group"}', "{"])
def test_a_folder_named_like_a_generation_proves_nothing(tmp_path, header):
    zarr.open_group(tmp_path / "data-20240131").create_array("x", data=np.ones(3))
    if header:
        (tmp_path / "zarr.json").write_text(header)
    before = snapshot(tmp_path)
    with pytest.raises(ddc.InputError, match="not a daskdecomp problem"):
        small(1.0, store=tmp_path, overwrite=True)
    assert snapshot(tmp_path) == before


def test_a_store_with_a_damaged_header_can_be_written_again(tmp_path):
    small(1.0, store=tmp_path)
    os.truncate(tmp_path / "zarr.json", 9)
    small(3.0, store=tmp_path, overwrite=True)
    assert len(list(tmp_path.glob("data-*"))) == 1 and ddc.Problem.open(tmp_path).n_variables == 1


def test_deleting_follows_no_link(tmp_path):
    small(1.0, store=tmp_path / "p")
    (generation,) = tmp_path.glob("p/data-*")
    generation.symlink_to(generation.rename(tmp_path / "elsewhere"))
    before = snapshot(tmp_path / "elsewhere")
    small(3.0, store=tmp_path / "p", overwrite=True)
    assert snapshot(tmp_path / "elsewhere") == before


def fill_disk(patch, writes):
    """Let so many files be written, and no more."""
    count = itertools.count()

    def open_(path, mode="r", *args, **options):
        if "w" in mode and next(count) >= writes:
            raise OSError(errno.ENOSPC, "No space left on device")
        return open(path, mode, *args, **options)

    patch.setattr(location, "open", open_, raising=False)
    patch.setattr(location, "_flush", lambda *args: None)


def small(cost, **options):
    return ddc.Problem.from_blocks([ddc.Block(ddc.Linear([cost]), [[1.0]], (1, 2))], upper=5, **options)


def test_a_disk_that_fills_at_any_write_leaves_the_old_problem(tmp_path, monkeypatch):
    small(1.0, store=tmp_path)
    before = snapshot(tmp_path)
    for writes in itertools.count():
        with monkeypatch.context() as patch:
            fill_disk(patch, writes)
            try:
                small(3.0, store=tmp_path, overwrite=True)
                break
            except ddc.StoreError as error:
                assert str(tmp_path) in str(error) and "the disk is full" in str(error)
        assert snapshot(tmp_path) == before
    assert writes > 5 and ddc.solve(ddc.Problem.open(tmp_path)).objective == pytest.approx(3, rel=1e-5)
    assert len(list(tmp_path.glob("data-*"))) == 1


def test_a_disk_that_fills_at_any_write_leaves_one_whole_result(tmp_path, monkeypatch):
    old, new, seen = ddc.solve(small(1.0)), ddc.solve(small(-1.0)), set()
    for writes in range(36):
        with monkeypatch.context() as patch:
            fill_disk(patch, 1000)
            old.to_zarr(tmp_path, overwrite=True)
            fill_disk(patch, writes)
            try:
                new.to_zarr(tmp_path, overwrite=True)
            except ddc.StoreError as error:
                assert "the disk is full" in str(error)
        found = ddc.Result.open(tmp_path)
        seen.add((round(found.objective), round(found.block(0)[0])))
    assert seen == {(1, 1), (-2, 2)}
    np.testing.assert_array_equal(zarr.open_group(tmp_path)["x"][:], new.x.compute())


def test_a_failed_first_write_leaves_the_place_as_it_was(fleet, tmp_path):
    for place in (tmp_path, tmp_path / "new"):
        with pytest.raises(ddc.InputError):
            ddc.Problem.from_blocks([*map(fleet.block, range(9)), None], store=place, partition_size=1)
        assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("kind", ["problem", "result", "checkpoint"])
def test_everything_is_flushed_before_the_commit_and_before_a_deletion(kind, tmp_path, monkeypatch):
    """A power cut keeps only what was flushed, so whatever a header names must be flushed before it is renamed."""
    flushed, commits, fsync, replace, remove = set(), [], os.fsync, Path.replace, Directory.remove
    result, checked = ddc.solve(small(1.0)), []
    write = {
        "problem": lambda again: small(1.0, store=tmp_path, overwrite=again),
        "result": lambda again: result.to_zarr(tmp_path, again),
        "checkpoint": lambda again: ddc.solve(small(1.0), checkpoint=tmp_path, max_iter=1 + again),
    }[kind]

    def identity(status):
        return status.st_ino, status.st_mtime_ns

    def replacing(draft, path):
        if path.name == "zarr.json" and (path.parent == tmp_path or path.parent.name.startswith("save-")):
            assert {identity(below.stat()) for below in path.parent.rglob("*")} <= flushed
            commits.append(path.parent)
            checked.append(path)
        return replace(draft, path)

    def removing(self, key):
        assert not commits or identity(commits.pop().stat()) in flushed
        commits.clear()
        remove(self, key)

    monkeypatch.setattr(os, "fsync", lambda file: (flushed.add(identity(os.fstat(file))), fsync(file)))
    monkeypatch.setattr(Path, "replace", replacing)
    monkeypatch.setattr(Directory, "remove", removing)
    write(False)
    write(True)
    assert len(checked) >= 3


def test_plain_zarr_reads_every_array(fleet, tmp_path):
    result = ddc.solve(fleet.problem("10MB", store=tmp_path / "p"), checkpoint=tmp_path / "c", max_iter=2)
    result.to_zarr(tmp_path / "r")
    for name in "pcr":
        members = zarr.open_group(tmp_path / name, mode="r").members(max_depth=None)
        assert sum(node[:].size for _, node in members if isinstance(node, zarr.Array)) > 1000
    saved = zarr.open_group(tmp_path / "r")
    np.testing.assert_array_equal(saved["row_duals"][:], result.row_duals.compute())
    assert (saved.attrs["status"], saved.attrs["objective"]) == (result.status, result.objective)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).block(3), result.block(3))
