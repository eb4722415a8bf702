"""The smooth families of the dual-decomposition papers. Right-hand sides are summed while the blocks stream."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.errors import InputError
from daskdecomp.families.streaming import batches, require_sizes
from daskdecomp.model.block import Block
from daskdecomp.model.terms import Entropy, Linear, NegLog, Quadratic
from daskdecomp.problem import Problem


def _grams(roots: np.ndarray, shift: float = 0.0) -> sp.csr_array:
    """The block-diagonal matrix of R R' + shift I, for each R in `roots`."""
    count, size, _ = roots.shape
    grams = np.einsum("bik,bjk->bij", roots, roots) + shift * np.eye(size)
    return sp.bsr_array((grams, np.arange(count), np.arange(count + 1))).tocsr()


def _uniform(rng: np.random.Generator, size: float, shape: tuple[int, ...], density: float) -> np.ndarray:
    if not 0 < density <= 1:
        raise InputError(f"density must be above 0 and at most 1, found {density!r}")
    return rng.uniform(-size, size, shape) * (rng.random(shape) < density)


def _consecutive_rows(entries: np.ndarray) -> sp.csr_array:
    """Row i holds `entries[i]`, on columns of its own."""
    return sp.csr_array((entries.ravel(), np.arange(entries.size), entries.shape[1] * np.arange(len(entries) + 1)))


def separable_qp(
    blocks: int = 40,
    size: int = 30,
    m: int = 100,
    density: float = 0.5,
    seed: int = 0,
    store: Any = None,
    overwrite: bool = False,
) -> Problem:
    """A QP with Hessians of half rank on x >= 0, under equality rows whose optimal prices are zero.

    This is problem (62) of the excessive-gap paper, in its first scenario.
    """
    require_sizes(seed, blocks=blocks, size=size, m=m)
    b = np.zeros(m)

    def stream() -> Iterator[Block]:
        for count, rng in batches(blocks, size * (12 * size + 8 * m + 240), seed):
            Q = _grams(_uniform(rng, 0.1, (count, size, size // 2), density))
            A, optimum = _uniform(rng, 1, (m, count * size), density), rng.uniform(0, 2, count * size)
            b[:] += A @ optimum
            yield Block(Quadratic(Q) + Linear(-(Q @ optimum)), A, (0, None))

    return Problem.from_blocks(stream(), b, b, store, overwrite=overwrite)


def inequality_qp(
    blocks: int = 10, size: int = 20, m: int = 100, seed: int = 0, store: Any = None, overwrite: bool = False
) -> Problem:
    """A strongly convex QP on [-1, 1], under full inequality rows that its unconstrained optimum violates by 0.1.

    This is problem (33) of the fast-dual-gradient paper.
    """
    require_sizes(seed, blocks=blocks, size=size, m=m)
    b = np.full(m, -0.1)

    def stream() -> Iterator[Block]:
        for count, rng in batches(blocks, size * (12 * size + 8 * m + 240), seed):
            Q = _grams(rng.uniform(-0.5, 0.5, (count, size, size // 2)), 0.1)
            A, free = rng.uniform(-1, 1, (m, count * size)), rng.uniform(-1, 1, count * size)
            b[:] += A @ free
            yield Block(Quadratic(Q) + Linear(-(Q @ free)), A, (-1, 1))

    return Problem.from_blocks(stream(), None, b, store, overwrite=overwrite)


def log_utility(
    blocks: int = 30,
    size: int = 20,
    m: int = 60,
    density: float = 1.0,
    seed: int = 0,
    store: Any = None,
    overwrite: bool = False,
) -> Problem:
    """Each block has the utility w log(1 + b'x) and a small quadratic cost on x >= 0, under equality rows.

    This is problem (63) of the excessive-gap paper, in its first scenario, without the quadratic's constant.
    """
    require_sizes(seed, blocks=blocks, size=size, m=m)
    b, weights = np.zeros(m), np.random.default_rng([seed, 0]).random(blocks)
    weights /= weights.sum()

    def stream() -> Iterator[Block]:
        start = 0
        for count, rng in batches(blocks, size * (8 * m + 300), seed):
            A, usual = _uniform(rng, 1, (m, count * size), density), rng.random(count * size)
            curvature, gains = rng.uniform(0, 0.01, usual.size), _consecutive_rows(rng.uniform(0, 100, (count, size)))
            utility = NegLog(weights[start : start + count], 1.0, of=gains)
            b[:] += A @ usual
            start += count
            yield Block(Quadratic(curvature) + Linear(-curvature * usual) + utility, A, (0, None))

    return Problem.from_blocks(stream(), b, b, store, overwrite=overwrite)


def congested_routing(
    nodes: int = 20, commodities: int = 5, seed: int = 0, store: Any = None, overwrite: bool = False
) -> Problem:
    """Routing with congestion: a block for each link, tied by each commodity's balance at each node.

    This is problem (7.1) of the path-newton paper. A link's variables are its flows and then their excess v over
    its threshold, which costs -10 log v or 10 v log v. The network is a two-way ring with a chord from each node.
    """
    require_sizes(seed, nodes=nodes, commodities=commodities)
    if nodes < 4:
        raise InputError("nodes must be at least 4")
    common, ring = np.random.default_rng([seed, 0]), np.arange(nodes)
    places, each = common.uniform(0, [100, 300], (nodes, 2)), np.arange(commodities)
    tails, heads = np.tile(ring, 3), np.r_[ring + 1, ring - 1, ring + common.integers(2, nodes - 1, nodes)] % nodes
    supply, sources = np.zeros((nodes, commodities)), common.integers(nodes, size=commodities)
    supply[sources, each] = demand = common.uniform(50, 500, commodities)
    supply[(sources + common.integers(1, nodes, commodities)) % nodes, each] = -demand

    def stream() -> Iterator[Block]:
        start, excess = 0, np.r_[np.zeros(commodities), 1.0]
        for count, rng in batches(tails.size, 300 * (commodities + 2), seed):
            tail, head, links = tails[start : start + count], heads[start : start + count], np.arange(count)
            ends = np.repeat([1.0, -1.0], count), (np.r_[tail, head], np.tile(links, 2))
            balance = sp.kron(sp.csr_array(ends, shape=(nodes, count)), sp.eye_array(commodities, commodities + 1))
            length, threshold = np.linalg.norm(places[tail] - places[head], axis=1), rng.uniform(10, 100, count)
            weight = 10.0 * (rng.random(count) < 0.5)
            cost = Linear(np.kron(length, 1 - excess)) + NegLog(np.kron(weight, excess))
            load = _consecutive_rows(np.tile(1 - 2 * excess, (count, 1)))
            start += count
            yield Block(cost + Entropy(np.kron(10 - weight, excess)), balance, (0, None), (load, threshold, threshold))

    return Problem.from_blocks(stream(), supply.ravel(), supply.ravel(), store, overwrite=overwrite)
