"""Presolve changes no answer: x, duals and certificates are those of the user's own model."""

import json

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from random_problems import as_matrices, judge, random_case, with_reducible
from scipy.optimize import linprog

import daskdecomp as ddc
from daskdecomp.cli import main
from daskdecomp.run.planning import removals
from daskdecomp.structure.presolve import REASONS


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.booleans())
def test_reducible_cases_are_right_with_presolve_and_without(seed, presolve):
    assert judge(seed, reducible=True, presolve=presolve)[0] != "wrong"


def test_reducible_cases_are_decided_and_reach_every_reduction():
    outcomes, reached = {judge(seed, reducible=True)[:2] for seed in range(60)}, set()
    for seed in range(60):
        case = with_reducible(random_case(seed), seed)
        reached |= set(removals(as_matrices(case, np.random.default_rng(0), coupling_rows=[])._catalog).reductions)
    assert outcomes == {("right", status) for status in ("optimal", "infeasible", "unbounded")}
    assert reached == set(REASONS)


@pytest.mark.parametrize("seed", range(5))
def test_bounds_written_as_rows_get_the_duals_of_those_bounds(seed):
    rng = np.random.default_rng(seed)
    A, c, top = rng.uniform(0, 1, (4, 9)), -rng.uniform(0, 1, 9), rng.uniform(0.2, 1, 9)
    peer = linprog(c, A, np.ones(4), bounds=np.c_[0 * top, top])
    rows = sp.vstack([A, 2 * sp.eye_array(9), -sp.eye_array(9)], format="csr")
    result = ddc.solve(ddc.Problem.from_matrices(c, rows, upper=np.r_[np.ones(4), 2 * top, 0 * top]), tol=1e-9)
    expected = np.r_[peer.ineqlin.marginals, peer.upper.marginals / 2, -peer.lower.marginals]
    np.testing.assert_allclose(result.row_duals.compute(), expected, atol=1e-6)


def test_a_model_that_presolve_empties_needs_no_iteration():
    problem = ddc.Problem.from_matrices([1, 2], [[1, 0], [1, -1]], [3, 1], [np.inf, 1], coupling_rows=[])
    on, off = ddc.solve(problem), ddc.solve(problem, presolve=False)
    assert on.iterations == 0 < off.iterations
    for result in (on, off):
        np.testing.assert_allclose(np.r_[result.x.compute(), result.row_duals.compute()], [3, 2, 3, -2], atol=1e-5)


def test_partitions_of_a_store_are_presolved_within_a_memory_limit(tmp_path):
    """Each job x has 0 <= x <= top as two rows. The 50 dearest units fill the one coupling row."""
    top, eye = np.ones(1000), sp.eye_array(1000)
    rows = sp.vstack([eye, eye]), np.r_[0 * top, -np.inf * top], np.r_[np.inf * top, top]
    costs = np.random.default_rng(0).permutation(4000).reshape(4, -1)
    blocks = [ddc.Block(ddc.Linear(-c), top[None], None, rows) for c in costs]
    problem = ddc.Problem.from_blocks(blocks, upper=[50.5], store=tmp_path / "p", partition_size="1MB")
    result = ddc.solve(problem, tol=1e-9, memory_limit="4GB")
    assert removals(problem._catalog).rows == 8000
    assert result.prices == pytest.approx([-3949]) and ddc.verify(problem, result)


def test_the_command_line_says_what_is_removed_and_can_keep_it(tmp_path, capsys):
    path = tmp_path / "m.lp"
    path.write_text("Minimize\n x + 2 y\nSubject To\n low: x >= 3\n tie: x - y = 1\nBounds\n x free\n y free\nEnd\n")

    def run(*words):
        assert main([*words, str(path), "--json", "-q"]) == 0
        return json.loads(capsys.readouterr().out)

    removed = run("inspect")["presolve"]
    assert (removed["rows"], removed["columns"], removed["reductions"]["singleton rows"]) == (2, 2, 1)
    assert run("solve")["iterations"] == 0 < run("solve", "--no-presolve")["iterations"]
    assert main(["inspect", str(path)]) == 0 and "removes 2 rows, 2 variables" in capsys.readouterr().out
