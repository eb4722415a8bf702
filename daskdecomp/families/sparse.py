"""The families with an l1 objective, from the papers of the excessive-gap and path-gradient methods."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg

from daskdecomp.errors import InputError
from daskdecomp.families.streaming import batches, require_sizes
from daskdecomp.model.block import Block
from daskdecomp.model.terms import L1, Exp
from daskdecomp.problem import Problem


def planted_signal(n: int, nonzeros: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorted positions and the values, in [-2, 2], of the sparse vector that makes the right-hand side."""
    if nonzeros > n:
        raise InputError(f"nonzeros ({nonzeros}) cannot exceed n ({n})")
    rng = np.random.default_rng([seed, 0])
    return np.sort(rng.choice(n, nonzeros, replace=False)), rng.uniform(-2, 2, nonzeros)


def _measurements(
    n: int, m: int, nonzeros: int, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.random.Generator]]:
    """Batches of columns uniform in [-1, 1], each with its product with the planted signal."""
    (places, values), start = planted_signal(n, nonzeros, seed), 0
    for count, rng in batches(n, 8 * m + 300, seed):
        A, own = rng.uniform(-1, 1, (count, m)).T, (start <= places) & (places < start + count)
        yield A, A[:, places[own] - start] @ values[own], rng
        start += count


def basis_pursuit(
    n: int = 256,
    m: int = 100,
    nonzeros: int = 12,
    bound: float = 3.0,
    seed: int = 0,
    store: Any = None,
    overwrite: bool = False,
) -> Problem:
    """Basis pursuit: the least l1 norm under orthonormal equality rows, with |x| <= bound (which may be inf)."""
    require_sizes(seed, n=n, m=m, nonzeros=nonzeros)
    if m > n:
        raise InputError(f"m ({m}) cannot exceed n ({n}): the rows are orthonormal")
    if not bound >= 2:
        raise InputError(f"bound must be at least 2, the size of the planted signal, found {bound!r}")
    gram, b = np.zeros((m, m)), np.zeros(m)
    for A, image, _ in _measurements(n, m, nonzeros, seed):
        gram += A @ A.T
        b += image
    root = np.linalg.cholesky(gram)
    blocks = (
        Block(L1(1.0), scipy.linalg.solve_triangular(root, A, lower=True), (-bound, bound))
        for A, _, _ in _measurements(n, m, nonzeros, seed)
    )
    b = scipy.linalg.solve_triangular(root, b, lower=True)
    return Problem.from_blocks(blocks, b, b, store, overwrite=overwrite)


def exponential_l1(
    n: int = 1000, m: int = 200, nonzeros: int = 10, seed: int = 0, store: Any = None, overwrite: bool = False
) -> Problem:
    """The l1 norm plus exp(-rate x) on a tenth of the variables, in [-3, 3], under full equality rows.

    This is problem (51) of the path-gradient paper without its constant, -1 for each exponential.
    """
    require_sizes(seed, n=n, m=m, nonzeros=nonzeros)
    row_sums, b = np.zeros(m), np.zeros(m)
    for A, image, _ in _measurements(n, m, nonzeros, seed):
        row_sums += np.abs(A).sum(axis=1)
        b += image
    norm = row_sums.max()

    def block(A: np.ndarray, rng: np.random.Generator) -> Block:
        chosen, rate = rng.random(A.shape[1]) < 0.1, rng.uniform(0, 0.5, A.shape[1])
        return Block(L1(1.0) + Exp(1.0 * chosen, -rate), A / norm, (-3, 3))

    blocks = (block(A, rng) for A, _, rng in _measurements(n, m, nonzeros, seed))
    return Problem.from_blocks(blocks, b / norm, b / norm, store, overwrite=overwrite)


def weighted_l1(n: int = 1000, seed: int = 0, store: Any = None, overwrite: bool = False) -> Problem:
    """Allocation of 2n units at the cost i |x_i - (i - n/2)|, whose optimum is 1.5 n. Nothing in it is random.

    This is problem (59) of the excessive-gap paper, on intervals [-3n, 3n] that the optimum does not touch.
    """
    require_sizes(seed, n=n)

    def blocks() -> Iterator[Block]:
        start = 1
        for count, _ in batches(n, 300, seed):
            i = np.arange(start, start + count, dtype=float)
            yield Block(L1(i, i - n / 2), np.ones((1, count)), (-3 * n, 3 * n))
            start += count

    return Problem.from_blocks(blocks(), 2 * n, 2 * n, store, overwrite=overwrite)
