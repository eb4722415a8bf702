import csv
import gzip
import shutil

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from daskdecomp import Problem
from daskdecomp.errors import InputError
from daskdecomp.formats import scenarios
from daskdecomp.formats.smps import read_smps


@pytest.fixture(autouse=True)
def copies(samples, tmp_path):
    shutil.copytree(samples, tmp_path, dirs_exist_ok=True)


def joined(program):
    batches = list(program.batches())
    names = ("c", "lower", "upper", "row_lower", "row_upper")
    parts = {name: np.concatenate([getattr(batch, name) for batch in batches]) for name in names}
    return parts | {"E": sp.block_diag([b.E for b in batches], "csr"), "T": sp.vstack([b.T for b in batches], "csr")}


def extensive_optimum(program):
    first, second = program.root(), joined(program)
    both = {name: np.concatenate([getattr(first, name), second[name]]) for name in second if name not in ("E", "T")}
    A = sp.block_array([[first.E, None], [second["T"], second["E"]]], format="csc")
    rows = LinearConstraint(A, both["row_lower"], both["row_upper"])
    return milp(both["c"], constraints=rows, bounds=Bounds(both["lower"], both["upper"])).fun + program.core.offset


@pytest.mark.parametrize("batch_size", [1, 12, 100_000])
def test_independent_entries_and_blocks(samples, monkeypatch, batch_size):
    monkeypatch.setattr(scenarios, "BATCH_SIZE", batch_size)
    program = read_smps(samples / "stall.cor")
    problem = Problem.read(samples / "stall.cor")
    assert problem.column_names[:4] == ["buy", "sell@0", "dump@0", "sell@1"]
    assert problem.row_names[:4] == ["budget", "stock@0", "demand@0", "stock@1"]
    assert program.n_scenarios == 4
    parts = joined(program)
    weights = np.repeat([0.25 * 0.6, 0.25 * 0.4, 0.75 * 0.6, 0.75 * 0.4], 2)
    np.testing.assert_allclose(parts["c"], weights * ([-5, -0.5, -2, -0.5] * 2))
    assert parts["upper"].tolist() == [np.inf, 3] * 4
    assert parts["row_upper"].tolist() == [0, 4, 0, 4, 0, 8, 0, 8]
    assert parts["row_lower"][1::2].tolist() == [-46, -46, -42, -42]
    np.testing.assert_array_equal(parts["E"].toarray(), np.kron(np.eye(4), [[2, 1], [1, 0]]))
    assert parts["T"].toarray().ravel().tolist() == [-1, 0, -0.9, 0] * 2


def test_scenarios_inherit_from_their_parent(samples):
    parts = joined(read_smps(samples / "tree.sto"))
    np.testing.assert_allclose(parts["c"][::2], [-1.5, -0.9, -0.6])
    assert (parts["row_lower"][1::2].tolist(), parts["row_upper"][1::2].tolist()) == ([-46, 10, -40], [4, 12, 10])
    assert parts["E"].diagonal()[1::2].tolist() == [7, 7, 0]
    assert (parts["lower"][1::2].tolist(), parts["upper"][1::2].tolist()) == ([0, 0, 1], [20, 20, 1])


@pytest.mark.parametrize(("mode", "demands"), [("REPLACE", [4, 8]), ("ADD", [14, 18]), ("MULTIPLY", [40, 80])])
def test_modes(edited, mode, demands):
    program = read_smps(edited("stall.sto", "INDEP         DISCRETE", f"INDEP DISCRETE {mode}"))
    assert joined(program)["row_upper"][1::4].tolist() == demands


def test_sampling(samples, monkeypatch):
    def sample(seed):
        return joined(read_smps(samples / "stall.cor", scenarios=4000, seed=seed))

    parts = sample(1)
    assert np.mean(parts["row_upper"][1::2] == 4) == pytest.approx(0.25, abs=0.03)
    assert parts["c"][::2].sum() == pytest.approx(-5 * 0.6 - 2 * 0.4, abs=0.1)
    np.testing.assert_allclose(parts["c"][1::2], -0.5 / 4000)
    assert not np.array_equal(sample(2)["c"], parts["c"])
    monkeypatch.setattr(scenarios, "BATCH_SIZE", 999)
    np.testing.assert_array_equal(sample(1)["c"], parts["c"])


def test_probabilities_are_used_as_written(edited):
    with pytest.warns(UserWarning, match=r"line 3: .* sum to 0\.95"):
        program = read_smps(edited("stall.sto", "0.75", "0.70"))
    assert joined(program)["c"][1::2].sum() == pytest.approx(-0.5 * 0.95)


def test_too_many_to_list(write):
    names = [f"r{i}" for i in range(80)]
    rows, entries = "".join(f" G {name}\n" for name in names), "".join(f" y {name} 1\n" for name in names)
    core = write("big.cor", f"ROWS\n N c\n{rows}COLUMNS\n x c 1\n{entries}ENDATA")
    write("big.tim", "TIME\nPERIODS\n x c ONE\n y r0 TWO\nENDATA")
    write("big.sto", "STOCH\nINDEP DISCRETE\n" + "".join(f" RHS {n} 1 .5\n RHS {n} 2 .5\n" for n in names) + "ENDATA")
    with pytest.raises(InputError, match=r"about 1e24 scenarios .* --scenarios N"):
        read_smps(core)
    assert joined(read_smps(core, scenarios=3))["E"].shape == (240, 3)


@pytest.mark.parametrize(
    "arguments", [{"scenarios": 0}, {"scenarios": 2.5}, {"scenarios": True}, {"scenarios": 10**12}, {"seed": -1}]
)
def test_bad_arguments(samples, arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        read_smps(samples / "stall.cor", **arguments)


def test_the_other_files_are_found(tmp_path, write):
    (tmp_path / "stall.tim").rename(tmp_path / "STALL.TIME")
    stoch = (tmp_path / "stall.sto").read_text()
    (tmp_path / "stall.sto").unlink()
    with pytest.raises(InputError, match="no stoch file"):
        read_smps(tmp_path / "stall.cor")
    write("stall.sto.gz", gzip.compress(stoch.encode("utf-16")))
    assert read_smps(str(tmp_path / "stall.cor")).n_scenarios == 4


@pytest.mark.parametrize(
    ("name", "old", "new", "line", "message"),
    [
        ("stall.tim", "ENDATA", " dump demand LATER\nENDATA", 5, "declared twice"),
        ("stall.tim", "sell", "sale", 4, "unknown column"),
        ("stall.tim", "stock ", "demand", 5, "in row 'stock' of the earlier period 'NOW'"),
        ("tree.tim", "    dump      LATER\n", "", 13, "'dump' belongs to no period"),
        ("stall.sto", "ENDATA\n", "", 11, "cut short"),
        ("stall.sto", "INDEP         DISCRETE", "INDEP NORMAL", 2, "must be DISCRETE"),
        ("stall.sto", "0.75", "7.5", 4, "between 0 and 1"),
        ("stall.sto", "-0.9", "-0,9", 11, "not a number"),
        ("stall.sto", "buy ", "bye ", 11, "neither a column"),
        ("stall.sto", "buy       stock ", "buy       budget", 11, "first stage"),
        ("stall.sto", "buy       stock ", "B         demand", 11, "already random"),
        ("stall.sto", "buy       stock", "sell      cost ", 11, "given twice"),
        ("stall.sto", "LATER              0.4", "NEVER              0.4", 9, "unknown period"),
        ("tree.sto", "HIGH      LOW", "HIGH      LOX", 6, "unknown parent"),
    ],
)
def test_a_fault_is_refused_with_its_line(edited, name, old, new, line, message):
    with pytest.raises(InputError, match=rf"{name}, line {line}: .*{message}"):
        read_smps(edited(name, old, new))


@pytest.mark.parametrize("name", ["airlift-first", "chem", "fxm2-16", "lands", "pgp2", "pltexpa2-6", "stormg2-8"])
def test_public_models_reach_their_optimum(public_data, name):
    rows = csv.DictReader((public_data / "smps" / "reference.csv").read_text().splitlines())
    reference = next(row for row in rows if row["name"] == name)
    program = read_smps(public_data / "smps" / name / f"{name}.cor.gz")
    assert program.n_scenarios == int(reference["scenarios"])
    assert extensive_optimum(program) == pytest.approx(float(reference["lp_objective"]), rel=1e-6)
