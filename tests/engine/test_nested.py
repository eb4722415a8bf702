"""Links that join few partitions are eliminated along a tree, with the answers of a peer."""

import logging
import os
import re
import signal
from dataclasses import dataclass

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

import daskdecomp as ddc
from daskdecomp.engine import workspace
from daskdecomp.linalg import nesting, root
from daskdecomp.linalg.schur import Target, full_target


@dataclass
class Linked:
    """An LP in blocks, with its flat form. Its shared variables come last in that."""

    blocks: list
    sides: tuple = (None, None)
    shared: ddc.Block | None = None
    flat: tuple = ()

    def problem(self, partition_size="30kB", **options):
        return ddc.Problem.from_blocks(
            self.blocks, *self.sides, shared=self.shared, partition_size=partition_size, **options
        )

    def check(self, result):
        c, A, lower, upper = self.flat
        peer = milp(c, constraints=LinearConstraint(A, lower, upper), bounds=Bounds(0, 2))
        assert (result.status, result.objective) == ("optimal", pytest.approx(peer.fun, rel=2e-6))
        assert "tree-factorise" in result.timings


def linked(seed, row_blocks, column_blocks, count, ties=None):
    """Each coupling row, and each shared variable, has entries in the blocks that its list names.

    `ties` is the pattern of the shared block's own rows. A random point is feasible.
    """
    rng, n, p, k = np.random.default_rng(seed), 12, 5, len(column_blocks)

    def entries(lists, width):
        lines = np.repeat(np.arange(len(lists)), [len(blocks) for blocks in lists])
        places = np.array([b for blocks in lists for b in blocks], int) * width + rng.integers(width, size=lines.size)
        return sp.csr_array((rng.uniform(0.5, 1.5, lines.size), (lines, places)), (len(lists), count * width))

    A, T, E = entries(row_blocks, n), entries(column_blocks, p).T.tocsr(), rng.normal(size=(count, p, n))
    own = sp.csr_array((0, k)) if ties is None else sp.csr_array(ties.multiply(rng.uniform(0.5, 1.5, k)))
    whole = sp.block_array(
        [[A, sp.csr_array((A.shape[0], k))], [sp.block_diag(list(E), "csr"), T], [None, own]]
    ).tocsr()
    c, m = rng.normal(size=whole.shape[1]), A.shape[0]
    upper = whole @ rng.uniform(0.5, 1.5, c.size)
    lower = np.where(rng.random(upper.size) < 0.5, upper, -np.inf)
    blocks = []
    for i in range(count):
        x, rows = slice(i * n, i * n + n), slice(m + i * p, m + i * p + p)
        local = E[i], lower[rows], upper[rows]
        blocks.append(
            ddc.Block(ddc.Linear(c[x]), A[:, x] if m else None, (0, 2), local, T[i * p : i * p + p] if k else None)
        )
    last = slice(m + count * p, None)
    rows = None if ties is None else (own, lower[last], upper[last])
    shared = ddc.Block(ddc.Linear(c[count * n :]), None, (0, 2), rows) if k else None
    return Linked(blocks, (lower[:m], upper[:m]) if m else (None, None), shared, (c, whole, lower, upper))


def chain(seed=0, count=160):
    """Periods in a ring, three rows between neighbours, one row over all and two shared capacities."""
    between = [[i, (i + 1) % count] for i in range(count) for _ in range(3)]
    return linked(seed, [*between, range(count)], [range(count)] * 2, count)


def tree(seed=0, depth=7):
    """Four shared variables at each inner node of a binary tree. Only the last stage touches blocks."""
    inner = 2**depth - 1
    first = 2 ** (depth - 1) - 1
    under = [[2 * (node - first), 2 * (node - first) + 1] if node >= first else [] for node in range(inner)]
    family = sp.eye_array(inner) + sp.coo_array(
        (np.ones(inner - 1), (np.arange(1, inner), np.arange(inner - 1) // 2)), (inner,) * 2
    )
    return linked(seed, [], [blocks for blocks in under for _ in range(4)], 2**depth, sp.kron(family, np.ones((1, 4))))


def kept_by_client(caplog):
    return int(re.findall(r"nested, because the client keeps (\d+)", caplog.text)[-1])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", [chain, tree])
def test_chains_and_trees_match_a_peer(shape, seed, caplog):
    model = shape(seed)
    with caplog.at_level(logging.INFO, "daskdecomp"), dask.config.set(num_workers=1 + 2 * seed):
        result = ddc.solve(problem := model.problem())
    model.check(result)
    assert ddc.verify(problem, result)
    assert kept_by_client(caplog) < 40


def test_the_clients_matrix_does_not_grow_with_the_chain(caplog):
    sizes = []
    for count in (160, 1600):
        with caplog.at_level(logging.INFO, "daskdecomp"):
            ddc.solve(chain(count=count).problem("100kB"), max_iter=0)
        sizes.append(kept_by_client(caplog))
    assert sizes == [9, 9]


def test_a_partition_eliminates_its_many_own_links_sparsely(monkeypatch):
    eliminated, eliminate = [], root.SparsePlan.eliminate
    monkeypatch.setattr(root.SparsePlan, "eliminate", lambda *args: eliminated.append(args[3].size) or eliminate(*args))
    model = chain(count=900)
    model.check(ddc.solve(model.problem("1500kB")))
    assert 400 < max(eliminated) < 1500


def test_factors_at_inner_nodes_spill(monkeypatch):
    monkeypatch.setattr(workspace, "_ALWAYS_RESIDENT", -1)
    monkeypatch.setattr(workspace, "_USABLE", 0)
    model = tree()
    model.check(ddc.solve(model.problem("60kB")))


@pytest.mark.parametrize("seed", range(20))
def test_every_link_is_eliminated_above_all_that_touch_it(seed):
    rng = np.random.default_rng(seed)
    count, size = rng.integers(2, 30), 200
    touched = [np.flatnonzero(rng.random(size) < 1.5 / count) for _ in range(count)]
    entries = sp.tril(sp.random_array((size, size), density=0.01, rng=rng), -1, format="coo")
    found = nesting.nest(touched, entries)

    def path(node):
        return {node} if node == found.top else {node} | path(found.parents[node])

    assert all(set(found.homes[links]) <= path(leaf) for leaf, links in enumerate(touched))
    for low, high in np.sort(found.homes[np.c_[entries.row, entries.col]]):
        assert high in path(low)
    assert all(set(found.borders[node]) <= set(found.front(found.parents[node])) for node in range(found.top))
    assert max(len(path(leaf)) for leaf in range(count)) <= 2 + np.log(count) / np.log(1.5)


@pytest.mark.parametrize(("size", "own", "negative"), [(5, 0, 0), (9, 4, 4), (60, 50, 0), (700, 450, 200)])
def test_a_front_leaves_its_schur_complement(size, own, negative):
    rng = np.random.default_rng(size)
    below = sp.tril(sp.random_array((size, size), density=min(6 / size, 1), rng=rng), -1, format="coo")
    K, b, border = (below + below.T).toarray(), rng.normal(size=own), rng.normal(size=size - own)
    diagonal = (np.where(np.arange(size) < negative, -1, 1) * (1 + K.sum(axis=1)))[:own]
    corner, reach = K[:own, :own] + np.diag(diagonal), K[own:, :own]
    found = [root.eliminate_dense(full_target(size), below, diagonal, negative)]
    if own:
        plan = root.plan_sparse(sp.csc_array(below + sp.eye_array(size)), negative, np.arange(size) < own)
        found += [plan.eliminate(Target(np.zeros(plan.indices.size), np.zeros(size), None, None), below, diagonal)]
    for factor, rest in found:
        left, (half, change) = K[own:, own:] - reach @ np.linalg.solve(corner, reach.T), factor.forward(b)
        np.testing.assert_allclose(np.tril(rest.values.reshape(size - own, -1).T), np.tril(left), atol=1e-12)
        np.testing.assert_allclose(change, -reach @ np.linalg.solve(corner, b), atol=1e-12)
        np.testing.assert_allclose(
            factor.backward(half, border), np.linalg.solve(corner, b - border @ reach), atol=1e-12
        )


@pytest.mark.slow
def test_a_cluster_gives_the_same_answers_and_survives_a_killed_worker(start_cluster, tmp_path, caplog):
    client = start_cluster(threads_per_worker=2)

    def kill(record):
        if record.iteration == 3 and "a worker was lost" not in caplog.text:
            os.kill(next(iter(client.cluster.workers.values())).pid, signal.SIGKILL)

    for model, callback in ((tree(), None), (chain(), kill)):
        problem = model.problem("100kB")
        result = ddc.solve(problem, client=client, callback=callback, checkpoint=tmp_path / str(problem.n_shared))
        model.check(result)
        local = ddc.solve(problem)
        assert (result.iterations, result.objective) == (local.iterations, pytest.approx(local.objective, rel=1e-9))
    assert "a worker was lost" in caplog.text
    client.wait_for_workers(2)
