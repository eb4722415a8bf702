"""A model that goes through scratch files is the same model, well cut, and its names stay on disk."""

import json
import os
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import highspy
import numpy as np
import pytest
import scipy.sparse as sp

import daskdecomp as ddc
from daskdecomp.cli import main
from daskdecomp.engine import conversion
from daskdecomp.formats import within
from daskdecomp.formats.read import read_model
from daskdecomp.model.flattening import flatten
from daskdecomp.runtime import tapes
from daskdecomp.store import names, problems
from daskdecomp.structure import streamed_cut

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


@pytest.fixture
def streamed(monkeypatch):
    """Every file counts as large, and is coarsened and sorted in many blocks."""
    monkeypatch.setattr(within, "read_if_small", lambda path, room: None)
    monkeypatch.setattr(streamed_cut, "_SMALLEST_GRAPH", 2500)
    monkeypatch.setattr(tapes, "BLOCK", 500)
    monkeypatch.setattr(tapes, "_BUFFER", 20_000)


@pytest.fixture
def energy(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(BENCHMARKS)

    def write(nodes, hours):
        __import__("energy_lp").write(tmp_path / "energy.lp", nodes, hours)
        return tmp_path / "energy.lp"

    return write


def by_highs(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    highs.run()
    return highs.getObjectiveValue()


def write_mps(path, A, rng, Q=None):
    """A feasible and bounded model, with its rows and columns shuffled. Their names keep the first order."""
    rows, columns, A = rng.permutation(A.shape[0]), rng.permutation(A.shape[1]), sp.csc_array(A)
    lines = ["NAME", "ROWS", " N cost", *(f" {'EL'[i % 2]} r{i}" for i in rows), "COLUMNS"]
    for j in columns:
        own = slice(*A.indptr[j : j + 2])
        lines += [f" x{j} cost {rng.normal():.3f}", *map(f" x{j} r{{}} {{}}".format, A.indices[own], A.data[own])]
    lines += ["RHS", *(f" rhs r{i} {value}" for i, value in enumerate(A @ np.full(A.shape[1], 0.5)))]
    lines += ["BOUNDS", *(f" UP b x{j} 1" for j in columns)]
    lines += [] if Q is None else ["QUADOBJ", *map(" x{} x{} {}".format, *sp.find(sp.triu(Q)))]
    path.write_text("\n".join([*lines, "ENDATA\n"]))
    return path


def block(rng, rows=6, columns=10):
    return (
        (rng.random((rows, columns)) < 0.4) * rng.integers(1, 9, (rows, columns))
        + np.eye(rows, columns)
        + np.eye(rows, columns, 4)
    )


def hanging(rng, parents):
    """Each block's first two rows use its parent's last two columns."""
    ties = sp.coo_array((np.ones(len(parents)), (range(1, len(parents) + 1), parents)), (len(parents) + 1,) * 2)
    return sp.block_diag([sp.csr_array(block(rng)) for _ in range(len(parents) + 1)]) + sp.kron(ties, sp.eye(6, 10, 8))


def links(problem):
    touched = defaultdict(list)
    for index, entry in enumerate(problem._catalog.entries):
        part = entry.load()
        for link in (*part.coupling_rows, *~part.shared_columns):
            touched[link].append(index)
    return list(touched.values())


def assert_same_model(problem, path):
    found, expected = flatten(problem._catalog), read_model(path)
    for name, value in vars(expected).items():
        if sp.issparse(value):
            assert (getattr(found, name) != value).nnz == 0, name
        elif name.endswith("names"):
            assert list(getattr(found, name)) == list(value)
        else:
            assert np.array_equal(getattr(found, name), value), name


def test_an_energy_system_is_cut_between_hours_and_solves(streamed, energy, tmp_path):
    path = energy(2, 300)
    ddc.Problem.read(path, store=tmp_path / "p", partition_size="800kB")
    problem = ddc.Problem.open(tmp_path / "p")
    assert_same_model(problem, path)
    count = len(problem._catalog.entries)
    assert count == 6 and problem.n_shared == 12 and problem.n_coupling == 4 * count + 1
    local = [places for places in links(problem) if len(places) < count]
    assert sorted(local) == sorted(4 * [[0, count - 1], *([k, k + 1] for k in range(count - 1))])
    result = ddc.solve(problem)
    assert result.objective == pytest.approx(by_highs(path), rel=1e-5) and ddc.verify(problem, result)


@pytest.mark.parametrize("shape", ["chain", "tree", "blocks"])
def test_shuffled_models_are_cut_at_their_joints(streamed, tmp_path, shape):
    rng = np.random.default_rng(1)
    if shape == "blocks":  # and five rows that are no longer than the blocks' own, with an entry in each block
        A = sp.block_diag(
            [
                sp.random_array((300, 500), density=0.012, rng=rng) + sp.eye(300, 500) + sp.eye(300, 500, 200)
                for _ in range(8)
            ]
        )
        A = sp.vstack([A, sp.kron(np.ones((1, 8)), sp.eye(500, format="csr")[rng.choice(500, 5, replace=False)])])
    else:
        A = hanging(rng, range(399) if shape == "chain" else np.arange(363) // 3)
    path = write_mps(tmp_path / "a.mps", A, rng)
    problem = ddc.Problem.read(path, partition_size=(224 * A.shape[1] + 216 * A.shape[0] + 12 * A.nnz) // 8 + 1000)
    assert_same_model(problem, path)
    found, weights = links(problem), [entry.summary.weight for entry in problem._catalog.entries]
    assert 7 <= len(weights) <= 9 and max(weights) < 1.5 * np.mean(weights)
    assert len(found) <= {"chain": 16, "tree": 32, "blocks": 5}[shape]
    assert shape != "chain" or all(places[-1] - places[0] <= 1 for places in found)
    assert ddc.solve(problem).objective == pytest.approx(by_highs(path), rel=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_any_model_comes_through_whole(streamed, monkeypatch, tmp_path, seed):
    """Rows may be empty or longer than a block, Q may tie dense columns, and a block file may say anything."""
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(tapes, "BLOCK", int(rng.choice([40, 500])))
    m, n = rng.integers(1, 250), rng.integers(2, 200)
    A = rng.random((m, n)) < rng.choice([0.003, 0.02])
    A[rng.choice(m, 2)], A[:, rng.choice(n, 2)] = rng.random(n) < 0.9, rng.random((m, 1)) < 0.9
    A[rng.choice(m, 1)] = False
    half = sp.random_array((n, n), density=0.3 / n, rng=rng)
    path = write_mps(
        tmp_path / "a.mps", A * rng.normal(size=A.shape), rng, half @ half.T + sp.eye(n) if seed % 2 else None
    )
    dec = tmp_path / "a.dec" if seed % 3 == 0 and m > 3 else None
    if dec:
        blocks = [f"BLOCK {k + 1}\n" + " ".join(f"r{i}" for i in range(k, m, 4)) for k in range(3)]
        dec.write_text("\n".join(["NBLOCKS 3", *blocks, "LINKINGVARS x1 \\ note"]))
    problem = ddc.Problem.read(path, dec, partition_size=int(rng.choice([3000, 20_000, 10**7])))
    assert_same_model(problem, path)
    if dec:
        monkeypatch.undo()
        held = ddc.Problem.read(path, dec)
        assert np.array_equal(problem.coupling_rows, held.coupling_rows)
        assert np.array_equal(problem.shared_columns, held.shared_columns)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("min\n x + y\nst\n x + y >= 1\ngeneral\n y\nend", r"has 1 integer variables \(the first is y\)"),
        ("min\n x + [ - y ^ 2 ] / 2\nst\n x + y >= 1\nend", "a.lp: Q is not positive semidefinite near variable 1"),
        ("min\nst\nend", "a.lp: the problem has no variables"),
        ("min\n x\nst\n x >= 1.O\nend", "a.lp, line 4: expected a new line"),
    ],
)
def test_a_refusal_leaves_nothing_behind(streamed, tmp_path, capsys, text, message):
    (tmp_path / "a.lp").write_text(text)
    assert main(["convert", str(tmp_path / "a.lp"), str(tmp_path / "p"), "--scratch", str(tmp_path / "s")]) == 2
    assert re.search(message, capsys.readouterr().err)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.lp", "s"]


def test_a_model_that_can_be_read_but_not_cut_in_memory_goes_to_tapes(energy, monkeypatch):
    monkeypatch.setattr(conversion, "_ENTRY_BYTES", 10**12)
    problem = ddc.Problem.read(path := energy(1, 30))
    assert problem._catalog.streamed
    assert_same_model(problem, path)


def test_names_are_read_only_when_wanted(energy, tmp_path, monkeypatch, capsys):
    for module in (names, problems):
        monkeypatch.setattr(module, "PAGE", 64)
    path, store, read = energy(1, 30), tmp_path / "p", []
    for _ in range(2):
        ddc.Problem.read(path, store=store, overwrite=True)
    assert len(list(store.glob("data-*"))) == 1
    monkeypatch.setattr(names, "_read_page", lambda *args, page=names._read_page: read.append(args) or page(*args))
    problem, expected = ddc.Problem.open(store), read_model(path)
    assert ddc.verify(problem, ddc.solve(problem)) and not read
    assert (problem.column_names, problem.row_names) == (expected.column_names, expected.row_names)
    assert ddc.solve(problem.updated(bounds=({"x0": 1234.0}, {}))).x[0].compute() >= 1234 - 1e-3
    assert main(["solve", str(store), "--duals", str(tmp_path / "y.csv")]) == 0
    assert re.findall('"(.*)"', (tmp_path / "y.csv").read_text()) == expected.row_names
    (page := next(store.glob("data-*/row_names-3/uint8/c/0"))).write_bytes(page.read_bytes().replace(b"c", b"d"))
    with pytest.raises(ddc.StoreError, match=r"row_names-3.* was altered"):
        _ = ddc.Problem.open(store).row_names


@pytest.mark.parametrize("first", ["streamed", "held"])
def test_a_checkpoint_resumes_however_the_file_would_now_be_read(energy, tmp_path, monkeypatch, capsys, first):
    path = energy(1, 100)
    words = ["solve", str(path), "--partition-size", "200kB", "--checkpoint", str(tmp_path / "c"), "--json", "-q"]
    for turn, more in enumerate((["--max-iter", "3"], ["--max-iter", "1"], [])):
        with monkeypatch.context() as patch:
            if (first == "streamed") == (turn == 0):
                patch.setattr(within, "read_if_small", lambda path, room: None)
            main(words + more)
        answer = json.loads(capsys.readouterr().out)
        assert answer["iterations"] >= 3
    assert answer["objective"] == pytest.approx(by_highs(path), rel=1e-5)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_a_refusal_names_a_limit_within_which_the_file_is_converted(energy, tmp_path):
    path = energy(10, 400)

    def convert(limit):
        words = [sys.executable, BENCHMARKS / "large_files.py", "child", "convert", path, tmp_path / "p"]
        return subprocess.run([*words, "--memory-limit", limit], capture_output=True, text=True, env=os.environ)

    refused = convert("100MB")
    figure = float(re.search(r"memory_limit='([\d.]+)MB' would do", refused.stderr)[1])
    assert refused.returncode == 2 and figure < 500
    answer, used = map(json.loads, convert(f"{figure}MB").stdout.splitlines())
    assert answer["n_variables"] == 40_060 and used["peak"] < figure * 1e6
