"""What small jobs cost: compiling after an install, a later process, and a warm solve of 1,000 variables."""

import os
import subprocess
import sys
import tempfile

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

with tempfile.TemporaryDirectory() as cache:
    for label in ("With an empty compile cache:", "In a later process:"):
        print(label, flush=True)
        subprocess.run([sys.executable, "-c", PROGRAM], env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True)
