"""One contract for every block kernel, against dense linear algebra."""

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from daskdecomp import Block, Quadratic
from daskdecomp.kernels import products
from daskdecomp.kernels.dense_blocks import DenseBlocks
from daskdecomp.kernels.systems import coupling_pattern, plan_system
from daskdecomp.linalg import root, schedule, symbolic
from daskdecomp.linalg.ordering import minimum_degree
from daskdecomp.linalg.schur import Target, full_target
from daskdecomp.linalg.symbolic import by_degree, with_rows
from daskdecomp.model.arrays import narrow
from daskdecomp.model.block import to_partition
from daskdecomp.model.partition import compact

NONE = np.zeros(0, np.int32)


def sparse(rng, rows, columns, density):
    return rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < density)


def local_rows(kind, rng, n):
    if kind == "diagonal":
        return np.zeros((0, n))
    if kind == "single row":
        return (rng.integers(-1, n // 5 + 1, n) == np.arange(n // 5 + 1)[:, None]) * rng.normal(size=n)
    if kind == "runs":
        return (np.sort(rng.integers(-1, n // 5 + 1, n)) == np.arange(n // 5 + 1)[:, None]) * rng.normal(size=n)
    if kind == "long columns":
        return np.c_[sparse(rng, 260, n - 1, 1 / 200), rng.normal(size=260)]
    return sparse(rng, n // 2 + 1, n, min(3 / n, 0.7))


@pytest.mark.parametrize("kind", ["diagonal", "single row", "runs", "sparse", "long columns", "full Hessian"])
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([2, 9, 60, 300]), st.sampled_from([0.01, 0.15, 1.0]), st.booleans())
def test_a_kernel_solves_its_system_and_adds_its_schur_complement(kind, seed, n, density, sparse_target):
    rng = np.random.default_rng(seed)
    m, k, E = rng.choice([1, 20, 90]), rng.choice([0, 3]), local_rows(kind, rng, n)
    p, half = E.shape[0], sparse(rng, n, n, rng.choice([2 / n, 0.5])) * (kind == "full Hessian")
    A, T, Q = sparse(rng, m, n, density) * (rng.random((m, 1)) < 0.9), sparse(rng, p, k, 0.3), half @ half.T
    part = compact(to_partition(Block(Quadratic(Q), A, None, (E, 0, 0), T if k else None), 0, k))
    stiffness, row_diagonal = Q.diagonal() + rng.uniform(0.1, 10, n), rng.uniform(0.1, 10, p)
    size, system = k + m, plan_system(part, part.Q, k)
    pattern = narrow(sp.csc_array(coupling_pattern(part, system.border, size) + sp.eye_array(size)))
    layout = (pattern.indptr, pattern.indices) if sparse_target else (NONE, NONE)
    target = Target(np.zeros(pattern.nnz if sparse_target else size**2), np.zeros(size), *layout)

    factor = system.factorise(part, 1 / stiffness, row_diagonal, target)
    rx, ry = rng.normal(size=n), rng.normal(size=p)
    found = np.r_[rx, ry]
    system.solve(part, factor, 1 / stiffness, found[: part.n], found[part.n :])

    K = np.block([[-Q - np.diag(stiffness - Q.diagonal()), E.T], [E, np.diag(row_diagonal)]])
    B = np.block([[np.zeros((n, k)), A.T], [T, np.zeros((p, m))]])
    added = (
        sp.csc_array((target.values, *layout[::-1])).toarray() if sparse_target else target.values.reshape(size, -1).T
    )
    np.testing.assert_allclose(found, np.linalg.solve(K, np.r_[-rx, ry]), atol=1e-9)
    np.testing.assert_allclose(np.tril(added), np.tril(-B.T @ np.linalg.solve(K, B)), atol=1e-9)


@pytest.mark.parametrize(("size", "negative", "threads"), [(1, 0, 1), (7, 7, 1), (300, 40, 1), (900, 250, 2)])
def test_the_coupling_matrix_factorises_dense_and_sparse(size, negative, threads):
    rng = np.random.default_rng(size)
    below = sp.coo_array(np.tril(sparse(rng, size, size, 2 / size), -1))
    both = (below + below.T).toarray()
    diagonal = np.where(np.arange(size) < negative, -1, 1) * (1 + np.abs(both).sum(axis=1))
    b, plan = rng.normal(size=size), root.plan_sparse(sp.csc_array(abs(below) + sp.eye_array(size)), negative)
    with dask.config.set(num_workers=threads):
        dense = root.eliminate_dense(full_target(size), below, diagonal, negative)[0].solve
    target = Target(np.zeros(plan.indices.size), np.zeros(size), NONE, NONE)
    by_pattern = plan.eliminate(target, below, diagonal)[0].solve
    for solve in (dense, by_pattern):
        np.testing.assert_allclose(solve(b), np.linalg.solve(both + np.diag(diagonal), b), atol=1e-10)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(1, 400), st.sampled_from([0.5, 3, 40]))
def test_the_order_is_a_permutation_that_keeps_the_stages(seed, n, degree):
    rng = np.random.default_rng(seed)
    half = np.tril(rng.random((n, n)) < degree / n, -1)
    half[-1, :-1] |= rng.random() < 0.3
    graph, stage = narrow(sp.csr_array(half | half.T)), rng.integers(rng.integers(1, 4), size=n)
    order = minimum_degree(graph.indptr, graph.indices, stage)
    assert sorted(order) == list(range(n))
    assert (np.diff(stage[order]) >= 0).all()


def test_a_grid_fills_about_as_little_as_with_superlu():
    line = sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(60, 60))
    grid, n = narrow(sp.csr_array(sp.kronsum(line, line))), 3600
    graph = grid, narrow(sp.csr_array((0, n))), np.ones(n)
    plan = with_rows(*graph, by_degree(*graph, np.zeros(n)))
    theirs = sp.linalg.splu(grid.tocsc(), permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}).L.nnz
    widths = np.diff(plan.pattern.first)
    assert widths @ (plan.pattern.inner + (widths + 1) / 2) < 1.5 * theirs


def test_a_large_network_is_ordered_with_its_border_in_mind(monkeypatch):
    rng, nodes, arcs = np.random.default_rng(0), 1500, 2400
    ends = np.c_[rng.integers(nodes, size=arcs), np.zeros(arcs, int)]
    ends[:, 1] = (ends[:, 0] + rng.integers(1, 30, arcs)) % nodes
    E = sp.csr_array((np.tile([1.0, -1.0], arcs), (ends.ravel(), np.repeat(np.arange(arcs), 2))), shape=(nodes, arcs))
    A = sp.eye_array(arcs, format="csr")[::4]
    part, d = compact(to_partition(Block(None, A, None, (E, 0, 0)), 0)), rng.uniform(0.1, 10, arcs)
    system, target = plan_system(part, None, 0), Target(np.zeros(600**2), np.zeros(600), NONE, NONE)
    system.factorise(part, d, np.ones(nodes), target)

    mixed = (E * d @ A.T).toarray()
    expected = (A * d @ A.T).toarray() - mixed.T @ np.linalg.solve((E * d @ E.T).toarray() + np.eye(nodes), mixed)
    np.testing.assert_allclose(np.tril(target.values.reshape(600, 600).T), np.tril(expected), atol=1e-9)
    monkeypatch.setattr(symbolic, "_LARGE_TREE", np.inf)
    assert system.symbolic.operations < 0.8 * plan_system(part, None, 0).symbolic.operations


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from([1, 255, 256, 900]), st.sampled_from([0, 0.002, 0.5]))
def test_products_with_columns_of_mostly_one_entry(seed, n, others):
    rng = np.random.default_rng(seed)
    lengths = np.where(rng.random(n) < others, rng.choice([0, 2], n), 1)
    dense = (rng.permuted(np.tile(np.arange(7)[:, None], n), axis=0) < lengths) * rng.normal(size=(7, n))
    A, x, y = narrow(sp.csc_array(dense)), rng.normal(size=n), rng.normal(size=7)
    np.testing.assert_allclose(products.multiply(A, x), dense @ x, atol=1e-12)
    np.testing.assert_allclose(products.multiply_transposed(A, y, x.copy()), x + y @ dense, atol=1e-12)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_dense_blocks_under_wide_sparse_coupling(seed, every_row, sparse_target):
    rng, m = np.random.default_rng(seed), 330
    halves = [rng.normal(size=(size, size // 2 + 1)) for size in (1, *rng.integers(50, 70, 3))]
    mixed = rng.permutation(n := sum(map(len, halves)))
    Q = sp.block_diag([half @ half.T for half in halves]).toarray()[mixed][:, mixed]
    A = sparse(rng, m, n, 0.03) + np.eye(m, n) + np.eye(m, n, n - m)
    A[::17] *= every_row
    part, d = compact(to_partition(Block(Quadratic(Q), A), 0)), 1 / (Q.diagonal() + rng.uniform(0.1, 10, n))
    d[5], free = 0, np.arange(n) != 5
    system = plan_system(part, part.Q, 0)
    pattern = narrow(sp.csc_array(coupling_pattern(part, system.border, m) + sp.eye_array(m)))
    layout = (pattern.indptr, pattern.indices) if sparse_target else (NONE, NONE)
    target, rx = Target(np.zeros(pattern.nnz if sparse_target else m**2), np.zeros(m), *layout), rng.normal(size=n)
    assert isinstance(system, DenseBlocks)
    system.solve(part, system.factorise(part, d, np.zeros(0), target), d, dx := rx.copy(), np.zeros(0))

    H = Q[free][:, free] + np.diag(1 / d[free] - Q.diagonal()[free])
    added = sp.csc_array((target.values, *layout[::-1])).toarray() if sparse_target else target.values.reshape(m, m).T
    np.testing.assert_allclose(dx, np.insert(np.linalg.solve(H, rx[free]), 5, 0), atol=1e-9)
    np.testing.assert_allclose(np.tril(added), np.tril(A[:, free] @ np.linalg.solve(H, A[:, free].T)), atol=1e-9)


@pytest.mark.parametrize(("side", "negative"), [(12, 0), (22, 0), (22, 900)])
def test_threads_share_a_factor_and_its_solves(side, negative, monkeypatch):
    """A cube's separators are wider than a panel. Any number of threads gives the same factor, bit for bit."""
    monkeypatch.setattr(schedule, "_SHARED_FACTORISING", 0)
    monkeypatch.setattr(schedule, "_SHARED_SOLVING", 0)
    monkeypatch.setattr(schedule, "_SAVING", -1)
    rng, line, size = np.random.default_rng(side), sp.eye_array(side, k=-1), side**3
    below = sp.coo_array(sp.kronsum(sp.kronsum(line, line), line))
    below.data, b = rng.uniform(-1, 1, below.nnz), rng.normal(size=size)
    diagonal, factors = np.where(np.arange(size) < negative, -6.5, 6.5), []
    for threads in (1, 2, 5):
        with dask.config.set(num_workers=threads):
            plan = root.plan_sparse(sp.csc_array(abs(below) + sp.eye_array(size)), negative)
            target = Target(np.zeros(plan.indices.size), np.zeros(size), NONE, NONE)
            factors.append(plan.eliminate(target, below, diagonal)[0])
            np.testing.assert_allclose(
                (below + below.T + sp.diags_array(diagonal)) @ factors[-1].solve(b), b, atol=1e-12
            )
        assert (plan.symbolic.branches.order.size >= threads) == (threads > 1)
        np.testing.assert_array_equal(factors[-1].L, factors[0].L)
