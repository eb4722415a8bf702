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


def network(seed, nodes=40):
    """Few arcs a node, with gains and some capacities. The demands are those of a flow, so it is feasible."""
    rng, arcs = np.random.default_rng(seed), 2 * nodes
    tails, gains = rng.integers(nodes, size=arcs), rng.choice([1, 1, 0.9, 1.3], arcs)
    heads = (tails + rng.integers(1, nodes, arcs)) % nodes
    A = sp.csr_array((np.r_[gains, -np.ones(arcs)], (np.r_[heads, tails], np.tile(np.arange(arcs), 2))), (nodes, arcs))
    flow = rng.uniform(0, 1, arcs) * (rng.random(arcs) < 0.5)
    return rng.uniform(0.1, 2, arcs), A, A @ flow, np.where(rng.random(arcs) < 0.3, flow + 1, np.inf)


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_merging_the_nodes_of_a_network_keeps_the_flows_cost_and_its_prices(seed):
    c, A, b, top = network(seed)
    problem = ddc.Problem.from_matrices(c, A, b, b, (0, top), coupling_rows=[])
    result, peer = ddc.solve(problem, tol=1e-8), linprog(c, A_eq=A, b_eq=b, bounds=np.c_[0 * c, top])
    assert (result.status, result.objective) == ("optimal", pytest.approx(peer.fun, rel=1e-6))
    assert ddc.verify(problem, result)


def test_a_free_column_goes_with_an_equation_unless_that_would_fill_the_model():
    def given_columns(A):
        b = A @ np.ones(A.shape[1])
        problem = ddc.Problem.from_matrices(A.T @ b, A, b, b, (None, None), coupling_rows=[])
        return removals(problem._catalog).reductions.get("columns that an equation gives", 0)

    rng = np.random.default_rng(0)
    ring = sum(np.roll(np.eye(30), shift, 1) * rng.uniform(1, 2, 30) for shift in range(3))
    scattered = sum(np.eye(300)[rng.permutation(300)] * rng.uniform(1, 2, 300) for _ in range(8))
    assert given_columns(ring) > 20 and given_columns(scattered) == 0


def test_a_bound_is_not_taken_as_implied_by_a_sum_that_rounding_has_spoilt():
    """Beside 1e17, the first row seems to keep x above 0. It does not, since w can reach 1."""
    A, bounds = [[1, 1, -1, 0, 0], [1, 0, 0, 1, 1]], ([0, 0, 0, 0, 0], [1e17, 1, 1, 9, 9])
    problem = ddc.Problem.from_matrices([1, -1, 5, 0.1, 0.2], A, [0, 3], [0, 3], bounds, coupling_rows=[])
    result = ddc.solve(problem)
    assert (result.status, result.objective) == ("optimal", pytest.approx(0.3, abs=1e-5))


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
