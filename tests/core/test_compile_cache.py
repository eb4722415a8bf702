"""Compiled kernels are reused by later processes, but never stale ones, and a bad cache fails no call."""

import errno
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import daskdecomp
from daskdecomp.runtime import kernel_cache

PROGRAM = """
import sys
from numba.core import caching

locator = getattr(caching, "InTreeCacheLocator", None) or caching._InTreeCacheLocator
if sys.argv[1] == "read-only":  # permissions would not bind root

    def refuse(self):
        raise PermissionError

    locator.ensure_cache_path = refuse
from daskdecomp.jit import kernel


@kernel
def double(x):
    return 2 * x


assert double(4) == 8
print("loaded" if double.stats.cache_hits else "compiled")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="moves the user's cache directory by XDG_CACHE_HOME")
@pytest.mark.parametrize("first", ["writable", "read-only"])
def test_a_read_only_installation_compiles_at_most_once(tmp_path, first):
    (script := tmp_path / "installed.py").write_text(PROGRAM)
    variables = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "user"), "NUMBA_CACHE_DIR": ""}
    said = [
        subprocess.run([sys.executable, script, mode], env=variables, capture_output=True, text=True).stdout.strip()
        for mode in (first, "read-only")
    ]
    assert said == ["compiled", "loaded"]
    assert list((tmp_path / "user").rglob("*.nbi"))


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Makes a kernel as a new process would, with its cache below `tmp_path`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (source := tmp_path / "halving.py").write_text("from daskdecomp.jit import kernel\nhalf = kernel(lambda x: x / 2)")
    return lambda: runpy.run_path(str(source), run_name=__name__)["half"]


def loads(half, value=3):
    assert half(value) == value / 2
    return bool(half.stats.cache_hits)


def test_a_change_in_another_file_compiles_again(fresh, monkeypatch):
    assert [loads(fresh()), loads(fresh())] == [False, True]
    monkeypatch.setattr(kernel_cache, "_own_digest", lambda: "upgraded")
    assert [loads(fresh()), loads(fresh())] == [False, True]


@pytest.mark.parametrize(("name", "counts"), [("jit", 1), ("linalg/blas", 1), ("model/partition", 1), ("solving", 0)])
def test_the_key_covers_callees_and_constants(tmp_path, name, counts):
    copy = shutil.copytree(
        Path(daskdecomp.__file__).parent, tmp_path / "d", ignore=shutil.ignore_patterns("__pycache__")
    )
    before = kernel_cache.sources_digest(copy)
    (copy / f"{name}.py").write_text((copy / f"{name}.py").read_text() + "CHANGED = 1")
    assert (kernel_cache.sources_digest(copy) != before) == counts


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_costs_one_compilation(fresh, tmp_path, pattern):
    loads(fresh())
    (file,) = tmp_path.rglob(pattern)
    whole = file.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2], whole[:-300] + bytes(100) + whole[-200:]):
        file.write_bytes(damaged)
        assert [loads(fresh()), loads(fresh())] == [False, True]


def test_an_entry_that_another_process_wrote_for_other_types_is_not_run(fresh, tmp_path):
    loads(fresh(), 3), loads(fresh(), 5.0)
    shutil.copy(*sorted(tmp_path.rglob("*.nbc")))
    assert [loads(fresh(), 5.0), loads(fresh(), 5.0)] == [False, True]


def test_a_disk_that_fills_during_an_upgrade_revives_no_old_code(fresh, monkeypatch):
    def full(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    loads(fresh())
    monkeypatch.setattr(kernel_cache, "_own_digest", lambda: "upgraded")
    monkeypatch.setattr(kernel_cache._Files, "_save_data", full)
    assert [loads(fresh()), loads(fresh())] == [False, False]


def test_blas_is_bound_without_scipys_package_which_still_imports_whole():
    program = """
import sys
import daskdecomp.solving
from daskdecomp.engine.process import blas_controller
before = len(blas_controller().lib_controllers)
assert "scipy.linalg" not in sys.modules
import scipy.linalg.cython_blas, scipy.linalg.cython_lapack, threadpoolctl
assert "dgemm" in scipy.linalg.cython_blas.__pyx_capi__ and "dpotri" in scipy.linalg.cython_lapack.__pyx_capi__
assert len(threadpoolctl.threadpool_info()) == before
assert scipy.linalg.expm([[0.0, 1.0], [0.0, 0.0]]).round(9).tolist() == [[1, 1], [0, 1]]
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
