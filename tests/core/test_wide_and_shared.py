"""The three ways to hold the coupling system, and structure detection."""

import logging

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

import daskdecomp as ddc
from daskdecomp.methods import coupling


def highs(c, A, lo, hi, lower, upper):
    return milp(c, constraints=LinearConstraint(A, lo, hi), bounds=Bounds(lower, upper)).fun


@pytest.mark.parametrize(("partition_size", "form"), [(None, "sparse"), ("100kB", "nested")])
def test_a_long_chain_is_factorised_sparsely(caplog, partition_size, form):
    rng, periods = np.random.default_rng(0), 600
    level = sp.kron(sp.eye_array(periods), [[0, 1, 0]]) - sp.kron(sp.eye_array(periods, k=-1), [[0, 0, 0.9]])
    balance, demand = sp.kron(sp.eye_array(periods), [[1, 1, -1]]), rng.random(periods)
    c, sides = rng.random(3 * periods), np.r_[np.zeros(periods), demand]
    block = ddc.Block(ddc.Linear(c), level, (0, 2), (balance, demand, demand))
    with caplog.at_level(logging.INFO, "daskdecomp"):
        result = ddc.solve(ddc.Problem.from_blocks([block], 0, 0, partition_size=partition_size))
    assert f"coupling system: {form}" in caplog.text
    assert result.status == "optimal"
    assert result.objective == pytest.approx(highs(c, sp.vstack([level, balance]), sides, sides, 0, 2), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["multicommodity", "dense_coupling"])
def test_conjugate_gradients_reach_the_direct_answer(monkeypatch, family):
    problem = ddc.families.multicommodity(6, 8) if family == "multicommodity" else ddc.families.dense_coupling(300, 60)
    direct = ddc.solve(problem, tol=1e-8)
    monkeypatch.setattr(coupling, "choose", lambda *args, **options: coupling.Choice("cg", "forced", 0, 0))
    monkeypatch.setattr(coupling, "_SLOW_CG", 20)
    result = ddc.solve(problem)
    assert "multiply-coupling" in result.timings
    assert (result.status, result.objective) == ("optimal", pytest.approx(direct.objective, rel=1e-5))


def test_a_matrix_that_does_not_fit_is_never_formed():
    catalog = ddc.families.multicommodity(2, 40)._catalog
    assert coupling.choose(catalog, catalog.n_coupling, lambda task, client: task + client < 1e8).kind == "cg"
    assert coupling.choose(catalog, catalog.n_coupling, lambda task, client: True).kind == "dense"


@pytest.mark.parametrize("by_columns", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_shuffled_arrowhead_is_found(seed, by_columns):
    rng = np.random.default_rng(seed)
    A = sp.vstack(
        [rng.uniform(1, 2, (3, 360)), sp.block_diag([sp.coo_array(B) for B in rng.uniform(1, 2, (30, 8, 12))])],
        format="csr",
    )
    A = sp.csr_array(A.T if by_columns else A)
    A = A[rng.permutation(A.shape[0])][:, rng.permutation(A.shape[1])]
    c, b = rng.uniform(1, 2, A.shape[1]), A @ rng.random(A.shape[1])
    problem = ddc.Problem.from_matrices(c, A, b, None, (0, None))
    assert (problem.n_coupling, problem.n_shared, problem.n_blocks) == ((0, 3, 30) if by_columns else (3, 0, 30))
    result = ddc.solve(problem)
    assert c @ result.x.compute() == pytest.approx(highs(c, A, b, np.inf, 0, np.inf), rel=1e-5)


@pytest.mark.parametrize(
    ("family", "sizes", "expected"),
    [
        ("allocation", (300, 20, 4), (1200, 20, 300)),
        ("multicommodity", (5, 4), (240, 48, 5)),
        ("block_qp", (6, 10, 8), (60, 8, 6)),
        ("dense_coupling", (200, 20), (200, 20, 200)),
    ],
)
def test_a_family_streams_to_a_store_and_is_seeded(tmp_path, family, sizes, expected):
    make = getattr(ddc.families, family)
    make(*sizes, store=tmp_path / "p.zarr")
    stored = ddc.Problem.open(tmp_path / "p.zarr")
    result = ddc.solve(stored)
    assert (stored.n_variables, stored.n_coupling, stored.n_blocks) == expected
    assert result.status == "optimal"
    assert ddc.verify(make(*sizes), result)
    assert not ddc.verify(make(*sizes, seed=1), result)


def test_detection_leaves_a_model_whole_beside_one_dominant_piece():
    def coupling_rows(widths):
        """Each piece has 3,000 random equalities over its columns, and 500 inequalities tie the pieces."""
        local = sp.block_diag([sp.random_array((3000, 6000 * width), density=2e-3, rng=0) for width in widths])
        ties = sp.hstack([sp.eye_array(500, 6000 * width) for width in widths])
        lower = np.r_[np.ones(local.shape[0]), np.zeros(500)]
        return ddc.Problem.from_matrices(np.ones(local.shape[1]), sp.vstack([local, ties]), lower, 1).n_coupling

    assert coupling_rows([1, 1, 1]) >= 500
    assert coupling_rows([8, 1, 1]) == 0


@pytest.mark.slow
def test_very_long_coupling_rows_do_not_slow_the_method():
    """Each row has 250,000 entries, so its slack moves far more than any variable does."""
    problem = ddc.families.allocation(jobs=500_000, resources=16)
    result = ddc.solve(problem, max_iter=35)
    assert result.status == "optimal" and ddc.verify(problem, result)
