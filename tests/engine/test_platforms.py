"""macOS, Windows and containers, simulated on whatever runs the tests."""

import errno
import ntpath
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import daskdecomp as ddc
from daskdecomp.engine import memory
from daskdecomp.runtime import platforms
from daskdecomp.store.location import Directory, locate


def test_macos_empties_the_drives_cache_before_and_after_a_commit(tmp_path, monkeypatch):
    seen = []
    fcntl = SimpleNamespace(F_FULLFSYNC=51, fcntl=lambda file, what: seen.append((tmp_path / "zarr.json").exists()))
    monkeypatch.setitem(sys.modules, "fcntl", fcntl)
    monkeypatch.setattr(platforms, "sys", SimpleNamespace(platform="darwin"))
    Directory(str(tmp_path)).commit("zarr.json", b"{}", [])
    assert seen == [False, True]


@pytest.mark.parametrize("size", [10, 300])
def test_macos_gets_no_write_that_is_too_long_and_short_ones_are_finished(tmp_path, monkeypatch, size):
    def writev(descriptor, buffers):
        if sum(map(len, buffers)) > 100:
            raise OSError(errno.EINVAL, "Invalid argument")
        return os.write(descriptor, b"".join(buffers)[:13])

    monkeypatch.setattr(platforms, "_BYTES_A_CALL", 100)
    monkeypatch.setattr(os, "writev", writev, raising=False)
    buffers = [np.random.default_rng(k).bytes(size) for k in range(3)]
    with open(tmp_path / "file", "wb") as file:
        platforms.write_all(file, buffers)
    assert (tmp_path / "file").read_bytes() == b"".join(buffers)


@pytest.mark.parametrize("url", ["file:///C:/my%20data/p", "file://localhost/C:/my data/p", "file://C:/my data/p"])
def test_a_file_url_names_a_drive_on_windows(url, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "path", ntpath)
        name = locate(url).name
    assert name == "C:\\my data\\p"


def test_windows_solves_without_posix_calls_and_waits_for_a_file_in_use(fleet, tmp_path, monkeypatch):
    in_use, replace = PermissionError(errno.EACCES, "in use by another process"), Path.replace
    in_use.winerror, refusals = 32, [in_use]

    def scanned(draft, path):
        if refusals:
            raise refusals.pop()
        return replace(draft, path)

    for name in ("writev", "preadv", "register_at_fork"):
        monkeypatch.delattr(os, name, raising=False)
    monkeypatch.setattr(platforms, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(Path, "replace", scanned)
    monkeypatch.setattr("daskdecomp.engine.workspace._USABLE", 0)
    monkeypatch.setattr("daskdecomp.engine.workspace._ALWAYS_RESIDENT", 0)
    monkeypatch.setattr("daskdecomp.store.location._flush", lambda *args: None)
    fleet.check(ddc.solve(fleet.problem(store=tmp_path / "p"), tol=1e-9, scratch=tmp_path))
    (tmp_path / "words").write_bytes(b"abcdef")
    with open(tmp_path / "words", "rb") as file:
        platforms.read_at(file, memoryview(out := bytearray(3)), 2)
    assert out == b"cde" and not refusals


def test_the_systems_clutter_is_neither_in_the_way_nor_deleted(fleet, tmp_path):
    (tmp_path / "lost+found").mkdir()
    for name in (".DS_Store", "Thumbs.db"):
        (tmp_path / name).touch()
    with pytest.raises(ddc.InputError, match="block 0"):
        ddc.Problem.from_blocks([None], store=tmp_path)
    assert len(os.listdir(tmp_path)) == 3
    assert ddc.solve(fleet.problem(), checkpoint=tmp_path, max_iter=1).iterations == 1


@pytest.mark.parametrize(
    ("limit", "usage", "cache"),
    [
        ("memory.max", "memory.current", "inactive_file"),
        ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_active_file"),
    ],
)
def test_a_containers_other_processes_count_and_its_file_cache_does_not(tmp_path, monkeypatch, limit, usage, cache):
    for name, text in {limit: "4000000000", usage: "3990000000", "memory.stat": f"shmem 5\n{cache} 20000000"}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_cgroup_limits", lambda: [tmp_path / limit])
    assert memory.available_bytes() == 30e6
