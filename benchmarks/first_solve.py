"""What small jobs cost: compiling after a read-only install, a later process, and a warm solve of 1,000 variables."""

import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

PROGRAM = """
import time
import daskdecomp as ddc
from daskdecomp import families
for family, sizes in ((families.multicommodity, (21, 4)), (families.allocation, (125, 20))):
    seconds = []
    for _ in range(4):
        started = time.perf_counter()
        problem = family(*sizes)
        assert ddc.solve(problem).status == "optimal"
        seconds.append(time.perf_counter() - started)
    print(f"  {family.__name__}, {problem.n_variables} variables: first {seconds[0]:.2f} s, warm {min(seconds):.3f} s")
"""


def run(label, folder):
    print(label, flush=True)
    variables = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    variables["XDG_CACHE_HOME"] = str(Path(folder, "user cache"))
    subprocess.run([sys.executable, "-c", PROGRAM], cwd=folder, env=variables, check=True)


with tempfile.TemporaryDirectory() as folder:
    source, installed = Path(importlib.util.find_spec("daskdecomp").origin).parent, Path(folder, "daskdecomp")
    shutil.copytree(source, installed, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the place of each cache directory keeps out even a user whom permissions do not bind.
    for package in installed.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    run("After an install that cannot hold the compile cache:", folder)
    run("In a later process:", folder)
