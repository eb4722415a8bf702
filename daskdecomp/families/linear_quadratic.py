"""The four benchmark families of LPs and QPs.

Where the coupling rows' bounds depend on the blocks, they are summed while the blocks stream:
`Problem.from_blocks` reads them after the last one.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.errors import InputError
from daskdecomp.families.streaming import batches, require_sizes
from daskdecomp.model.block import Block
from daskdecomp.model.terms import Linear, Quadratic
from daskdecomp.problem import Problem


def allocation(
    jobs: int = 100_000,
    resources: int = 200,
    choices: int = 8,
    seed: int = 0,
    store: Any = None,
    overwrite: bool = False,
) -> Problem:
    """An LP: each job spreads at most one unit over its choices of resource, and resources have capacities."""
    require_sizes(seed, jobs=jobs, resources=resources, choices=choices)
    if choices > resources:
        raise InputError(f"choices ({choices}) cannot exceed resources ({resources})")
    common = np.random.default_rng([seed, 0])
    appeal, capacity = common.uniform(0.5, 1.5, resources), common.uniform(0.3, 0.9, resources) * jobs / resources

    def block(count: int, rng: np.random.Generator) -> Block:
        n, hops = count * choices, rng.integers(resources // choices, size=(count, choices)) + 1
        used = (np.cumsum(hops, axis=1) + rng.integers(resources, size=count)[:, None]).ravel() % resources
        demand = sp.csc_array((rng.uniform(0.5, 2, n), used, np.arange(n + 1)), shape=(resources, n))
        share = sp.csr_array((np.ones(n), np.arange(n), choices * np.arange(count + 1)))
        return Block(Linear(-appeal[used] * rng.lognormal(0, 0.5, n)), demand, (0, None), (share, None, 1))

    blocks = (block(*batch) for batch in batches(jobs, 260 * choices + 220, seed))
    return Problem.from_blocks(blocks, None, capacity, store, overwrite=overwrite)


def multicommodity(
    commodities: int = 400, side: int = 12, seed: int = 0, store: Any = None, overwrite: bool = False
) -> Problem:
    """An LP: commodities flow on a square grid and share its arcs' capacities. Each has one redundant row."""
    require_sizes(seed, commodities=commodities, side=side)
    if side < 2:
        raise InputError("side must be at least 2")
    path, line = sp.eye_array(side, side - 1) - sp.eye_array(side, side - 1, k=-1), sp.eye_array(side)
    edges = sp.hstack([sp.kron(line, path), sp.kron(path, line)])
    incidence = sp.hstack([edges, -edges], format="csr")
    incidence.eliminate_zeros()
    arcs = incidence.shape[1]
    toll, capacity = np.random.default_rng([seed, 0]).uniform(1, 10, arcs), np.zeros(arcs)

    def blocks() -> Iterator[Block]:
        for count, rng in batches(commodities, 330 * arcs, seed):
            flow = np.where(rng.random((count, arcs)) < 0.15, rng.exponential(size=(count, arcs)), 0)
            capacity[:] += 1.02 * flow.sum(axis=0)
            balance = sp.kron(sp.eye_array(count), incidence, format="csr")
            supply, cost = balance @ flow.ravel(), Linear((toll * rng.uniform(0.7, 1.3, flow.shape)).ravel())
            load = sp.kron(np.ones((1, count)), sp.eye_array(arcs), format="csc")
            yield Block(cost, load, (0, None), (balance, supply, supply))

    return Problem.from_blocks(blocks(), None, capacity, store, overwrite=overwrite)


def block_qp(
    blocks: int = 1000, size: int = 100, m: int = 500, seed: int = 0, store: Any = None, overwrite: bool = False
) -> Problem:
    """A QP: dense Hessians of half rank on the box [0, 5], under equality rows that are 5% full."""
    require_sizes(seed, blocks=blocks, size=size, m=m)
    b = np.zeros(m)

    def stream() -> Iterator[Block]:
        for count, rng in batches(blocks, size * (12 * size + 0.6 * m + 240), seed):
            n, roots = count * size, rng.uniform(-1, 1, (count, size, size // 2))
            Q = sp.bsr_array((np.einsum("bik,bjk->bij", roots, roots), np.arange(count), np.arange(count + 1))).tocsr()
            A = sp.random_array((m, n), density=0.05, format="csc", rng=rng)
            A.data = 10 * A.data - 5
            b[:] += A @ rng.uniform(0, 5, n)
            yield Block(Quadratic(Q) + Linear(rng.normal(size=n) - Q @ rng.uniform(-2, 5, n)), A, (0, 5))

    return Problem.from_blocks(stream(), b, b, store, overwrite=overwrite)


def dense_coupling(n: int = 10_000, m: int = 500, seed: int = 0, store: Any = None, overwrite: bool = False) -> Problem:
    """A QP: variables in [0, 3], half of them with curvature, under full equality rows. The data is 8 m n bytes."""
    require_sizes(seed, n=n, m=m)
    b = np.zeros(m)

    def block(count: int, rng: np.random.Generator) -> Block:
        A = rng.uniform(-1, 1, (count, m)).T
        b[:] += A @ rng.uniform(0, 3, count)
        curvature = np.where(rng.random(count) < 0.5, rng.random(count), 0)
        return Block(Quadratic(curvature) + Linear(rng.normal(size=count)), A, (0, 3))

    return Problem.from_blocks(
        (block(*batch) for batch in batches(n, 8 * m + 240, seed)), b, b, store, overwrite=overwrite
    )
