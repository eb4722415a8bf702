"""Starting: what a small solve imports, what it need not compile, and compiling ahead of need."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
import signatures as listing
from random_problems import as_matrices, random_case, with_reducible

import daskdecomp as ddc
from daskdecomp.cli import main
from daskdecomp.engine import compilers
from daskdecomp.runtime import interpreting, signatures
from daskdecomp.runtime.pipeline import Kernel
from daskdecomp.structure import presolve

SMALL = ["daskdecomp.model.pieces._number", "daskdecomp.kernels.barrier._slack_steps"]
SOLVE = """
import sys
from daskdecomp.cli import main
assert main(["solve", sys.argv[1], "--relax-integers", "-q"]) == 0
print(*sys.modules)
"""
AHEAD = """
import dask
import daskdecomp.problem
from daskdecomp.engine import compilers
from daskdecomp.kernels import barrier
from daskdecomp.runtime import signatures

dask.config.set(num_workers=2)
compilers._USUAL, compilers._FREE_BYTES_EACH = ["kernels.barrier._slack_steps"], 1
for name in {names}:
    signatures.compile_listed(name, signatures.listed()[name][:1])
print(len(barrier._slack_steps.stats.cache_hits), len(barrier._slack_steps.stats.cache_misses))
"""


def python(*words, **variables):
    return subprocess.run([sys.executable, "-c", *words], env=os.environ | variables, capture_output=True, text=True)


@pytest.mark.slow
def test_a_small_solve_imports_nothing_that_only_others_need():
    done = python(SOLVE, Path(__file__).parents[1] / "formats/samples/mix.mps")
    unwanted = {"dask.array", "distributed", "zarr", "fsspec", "rich", "scipy.special", "scipy.sparse.linalg"}
    assert done.returncode == 0 and not unwanted & set(done.stdout.split()), done.stderr
    assert ("numba.np.linalg" in done.stdout.split()) <= ("Compiling" in done.stderr)


def test_presolve_gives_the_same_bits_interpreted_and_compiled(monkeypatch):
    def outcome(part, run):
        monkeypatch.setattr(presolve, "sparingly", lambda kernel, records: run(kernel))
        if (found := presolve.presolve(part)) is None:
            return None
        (left, undo), rng = found, np.random.default_rng(0)
        points = [presolve.Point(rng.normal(size=left.n), rng.normal(size=left.p)) for _ in range(2)]
        reached[undo.reasons > 0] = True
        vectors = left.c, left.lower, left.upper, left.row_lower, left.row_upper, left.E.toarray(), undo.steps
        return [vector.tobytes() for vector in (*vectors, *presolve.postsolve(undo, *points))]

    reached = np.zeros(len(presolve.REASONS), bool)
    for seed in range(60):
        problem = as_matrices(with_reducible(random_case(seed), seed), np.random.default_rng(0), coupling_rows=[])
        for part in (entry.load() for entry in problem._catalog.entries):
            assert outcome(part, interpreting.interpreted) == outcome(part, lambda kernel: kernel), seed
    assert reached.all()


def test_only_a_little_work_is_interpreted(monkeypatch):
    kernel = Kernel(lambda: None)
    monkeypatch.setattr(interpreting._Allowance, "left", 100)
    assert [interpreting.sparingly(kernel, size) is kernel for size in (101, 60, 60)] == [True, False, True]


def test_every_kernel_is_listed_or_called_by_another():
    kernels, listed = listing.kernels(), signatures.listed()
    called = {name for kernel in kernels.values() for name in kernel.py_func.__code__.co_names}
    assert not [name for name in kernels if name not in listed and name.split(".")[-1] not in called], listing.ADVICE
    for name, texts in listed.items():
        for text in texts:
            types = signatures.from_text(text)
            assert signatures.to_text(types) == text and len(types) == kernels[name].py_func.__code__.co_argcount
    assert all(any(name.startswith(f"daskdecomp.{start}") for name in listed) for start in compilers._USUAL)


def test_the_command_compiles_what_is_listed_and_says_if_it_is_not_kept(monkeypatch, capsys):
    listed = {name: signatures.listed()[name] for name in SMALL}
    monkeypatch.setattr(signatures, "listed", lambda: listed)
    monkeypatch.setattr(compilers, "_MOST_PROCESSES", 0)
    assert main(["compile", "--json"]) == 0 and json.loads(capsys.readouterr().out) == {"kernels": 2}
    assert all(signatures.from_text(listed[name][0]) in listing.kernels()[name].signatures for name in SMALL)
    monkeypatch.setattr(compilers, "cached_signatures", lambda kernel: [])
    assert main(["compile"]) == 2 and "NUMBA_CACHE_DIR" in capsys.readouterr().err


@pytest.mark.slow
def test_a_kernel_is_loaded_once_another_process_has_compiled_it(tmp_path):
    done = python(AHEAD.format(names=SMALL), NUMBA_CACHE_DIR=str(tmp_path))
    assert done.stdout.split() == ["1", "0"] and done.stderr.count("\n") == 1, done.stderr


@pytest.mark.parametrize("program", ["pass", "import time; time.sleep(99)"])
def test_a_process_that_dies_or_hangs_is_given_up(monkeypatch, program):
    monkeypatch.setattr(compilers, "_PROGRAM", program)
    monkeypatch.setattr(compilers, "_PATIENCE", 0.3)
    (crew := compilers._Crew(SMALL)).start(1)
    while not crew._taken:
        time.sleep(0.01)
    assert [crew.claim(name) for name in SMALL] == [True, False]
    assert crew._processes[0].wait(5) is not None


def test_no_process_runs_under_a_memory_limit_or_beside_other_workers(monkeypatch):
    monkeypatch.setattr(compilers, "_PROGRAM", "import time; time.sleep(99)")
    compilers._replace_crew(crew := compilers._Crew(SMALL))
    crew.start(1)
    ddc.solve(ddc.Problem.from_matrices([1.0], [[1.0]], 1, 2), memory_limit="100GB")
    assert not psutil.pid_exists(crew._processes[0].pid) and not compilers._missed(SMALL[1])
    assert not compilers._crew._processes
    monkeypatch.setattr("multiprocessing.parent_process", lambda: "a worker's nanny, or a pool's owner")
    assert compilers._spare_processes() == 0


def frozen(array):
    array = np.array(array)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("odd", [frozen, np.asfortranarray, lambda array: np.repeat(array, 2, -1)[..., ::2]])
def test_the_layout_of_a_users_arrays_needs_no_other_kernel(odd):
    def sparse(matrix, kind, index):
        matrix = kind(matrix)
        matrix.data, matrix.indices, matrix.indptr = (
            odd(matrix.data),
            *map(odd, map(index, (matrix.indices, matrix.indptr))),
        )
        return matrix

    rng = np.random.default_rng(0)
    A, c, ones = odd(rng.random((16, 80))), odd(rng.random(80)), odd(np.ones(80))
    forms = [(sp.csr_array, np.int32), (sp.csc_array, np.int32), (sp.csr_array, np.int64)]
    for matrix, Q in [(A, None), *((sparse(A, *form), sparse(np.eye(80) + 1, *form)) for form in forms)]:
        ddc.solve(ddc.Problem.from_matrices(c, matrix, ones[:16], None, (0, ones), Q), max_iter=1)
        block = ddc.Block(ddc.Linear(c), matrix, (0, ones), (matrix, ones[:16], None))
        ddc.solve(ddc.Problem.from_blocks([block], upper=9 * ones[:16]), max_iter=1)
        block = ddc.Block(ddc.LeastSquares(matrix, ones[:16]) + ddc.L1(ones), matrix)
        ddc.solve(ddc.Problem.from_blocks([block], ones[:16], ones[:16]), "bosvs", max_iter=1)
    assert not listing.unlisted()
