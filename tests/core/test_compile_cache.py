"""Compiled kernels are reused by later processes, also where the installation cannot be written."""

import os
import subprocess
import sys

import pytest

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
