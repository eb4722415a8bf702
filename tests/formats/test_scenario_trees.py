"""SMPS models of more than two stages."""

import csv
import shutil

import numpy as np
import pytest
from random_trees import RandomTree, optimum

import daskdecomp as ddc
from daskdecomp.formats import scenario_tree, scenarios
from daskdecomp.formats.scenario_tree import Tree
from daskdecomp.model.flattening import flatten

SECTIONS = [["INDEP"], ["BLOCKS"], ["SCENARIOS"], ["INDEP", "SCENARIOS"], ["SCENARIOS", "BLOCKS"]]


@pytest.fixture(autouse=True)
def copies(samples, tmp_path):
    shutil.copytree(samples, tmp_path, dirs_exist_ok=True)


@pytest.mark.parametrize("seed", range(20))
def test_every_cut_is_the_deterministic_equivalent(tmp_path, monkeypatch, seed):
    tree = RandomTree(seed, SECTIONS[seed % 5])
    path, (columns, rows, c, A, rhs, upper) = tree.write(tmp_path), tree.equivalent()
    monkeypatch.setattr(scenarios, "BATCH_SIZE", [30, 100, 100_000][seed % 3])
    monkeypatch.setattr(scenario_tree, "_PAGE", [3, 4096][seed % 2])
    for size in (None, 6000):
        problem = ddc.Problem.read(path, partition_size=size)
        model = flatten(problem._catalog)
        assert (problem.column_names, problem.row_names) == (columns, rows)
        assert (model.A != A).nnz == 0 and (model.row_lower.tolist(), model.upper.tolist()) == (rhs, upper)
        np.testing.assert_allclose(model.c, c, rtol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_a_deep_cut_is_stored_solved_and_verified(tmp_path, seed):
    tree = RandomTree(100 + seed, SECTIONS[seed])
    columns, _, *numbers = tree.equivalent()
    ddc.Problem.read(tree.write(tmp_path), store=tmp_path / "tree.zarr", partition_size=30 * len(columns))
    problem = ddc.Problem.open(tmp_path / "tree.zarr")
    result, first = ddc.solve(problem), sum("@" not in name for name in columns)
    assert result.status == "optimal" and ddc.verify(problem, result).ok
    assert result.objective == pytest.approx(optimum(*numbers), rel=3e-6, abs=3e-6)
    assert problem.column_names == columns and problem.n_shared > first
    np.testing.assert_array_equal(result.shared, result.x.compute()[problem.shared_columns])
    assert problem.shared_columns[:first].tolist() == list(range(first))


def test_a_plan_worked_by_hand(samples):
    """Stock costs 1 at first and 2 later, and a shortage at the end costs 5. Demand is 2, 6 or 10."""
    problem = ddc.Problem.read(samples / "three.cor")
    result = ddc.solve(problem, tol=1e-9)
    assert problem.column_names == ["early", "late@0", "short@0", "short@1", "late@1", "short@2"]
    np.testing.assert_allclose(result.x.compute(), [6, 0, 0, 0, 4, 0], atol=1e-6)
    np.testing.assert_allclose(result.block(1), [4, 0], atol=1e-6)
    assert result.objective == pytest.approx(6 + 0.3 * 2 * 4)


def test_scenarios_may_agree_on_another_first_stage(edited):
    path = edited("three.sto", "NOW\n", "NOW\n    early cost 0.1\n")
    assert ddc.solve(ddc.Problem.read(path)).objective == pytest.approx(1, rel=1e-5)


def test_a_quadratic_first_stage_in_a_larger_root(edited):
    path = edited("three.cor", "ENDATA", "QUADOBJ\n    early early 1\nENDATA")
    problem = ddc.Problem.read(path, partition_size=500)
    result = ddc.solve(problem, tol=1e-9)
    assert problem.n_shared == 2 and result.shared[0] == pytest.approx(1, abs=1e-4)  # where 1 + early = 2


@pytest.mark.parametrize(
    ("name", "old", "new", "line", "message"),
    [
        ("three.sto", "0.4   END", "0.4   END\n    late cost 3", 6, "period 'SOON', but changes in the later 'END'"),
        ("three.sto", "0.3   SOON", "0.3   NOW\n    early cost 3", 8, "first stage"),
        ("three.sto", "0.4   END", "0.4", 5, "must name its period"),
        ("three.sto", "0.4   END", "0.4   LAST", 5, "unknown period 'LAST'; .* 'NOW' to 'END'"),
        ("three.sto", "RHS       demand               6", "short room 1", 6, "'short' .* earlier period 'SOON'"),
        ("three.sto", "ENDATA", "INDEP\n RHS room 1 END 1\nENDATA", 10, "changes in the later 'END'"),
        ("three.sto", "ENDATA", "BLOCKS\n BL B SOON .5\n BL B END .5\nENDATA", 11, "in period 'SOON' at line 10"),
        ("three.tim", "short ", "late  ", 5, "leaves the one before it empty"),
    ],
)
def test_a_fault_is_refused_with_its_line(edited, name, old, new, line, message):
    with pytest.raises(ddc.InputError, match=rf"{name}, line {line}: .*{message}"):
        ddc.Problem.read(edited(name, old, new))


def test_sampling_is_refused(samples):
    with pytest.raises(ddc.InputError, match=r"only two-stage models can be sampled, .* has 3 stages"):
        ddc.Problem.read(samples / "three.cor", scenarios=2)


def test_the_root_takes_only_what_it_must():
    def top(branches, weight):
        counts = np.cumprod([1, *branches])
        tree = Tree([np.arange(n) // k for n, k in zip(counts, [1, *branches], strict=True)], [])
        return [int(mask.sum()) for mask in tree.top([weight] * counts.size, None) if mask.any()]

    assert top([2] * 9, 1000) == [1]  # too small to divide
    assert top([2] * 9, 100_000) == [1, 2]  # four subtrees, for the cores
    assert top([10] * 4, 100_000) == [1, 10]  # a hundred, for the memory
    assert top([1] * 99, 10**7) == top([2, 2], 10**8) == [1]  # most of the model would be in the root


def test_a_public_model_reaches_the_optimum_of_its_flat_form(public_data):
    rows = csv.DictReader((public_data / "real" / "reference.csv").read_text().splitlines())
    flat = next(row for row in rows if row["file"].startswith("watson-c-256"))
    problem = ddc.Problem.read(public_data / "real" / "smps" / "watson-c-256.cor.gz")
    assert (len(problem.row_names), problem.n_variables) == (int(flat["rows"]), int(flat["cols"]))
    assert ddc.solve(problem).objective == pytest.approx(float(flat["objective"]), rel=2e-6)
