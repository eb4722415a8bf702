"""Random block problems, with their status and optimum from HiGHS and Clarabel.

The peers see small integers, so the status is clear-cut. We see the same problem scaled by powers of two.
"""

from dataclasses import dataclass, replace

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

import daskdecomp as ddc


@dataclass
class Case:
    """Columns and rows carry the label of their block, or -1 if they are shared or coupling."""

    c: np.ndarray
    Q: np.ndarray
    A: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    column_block: np.ndarray
    row_block: np.ndarray


def _ranges(rng, centre, shares):
    """Free, lower, upper, two-sided or equal bounds around `centre`, often tight."""
    kind = rng.choice(5, centre.size, p=np.array(shares) / sum(shares))
    below, above = rng.integers(0, 4, (2, centre.size)) * (kind != 4)
    lower = np.where(np.isin(kind, (0, 2)), -np.inf, centre - below)
    return lower, np.where(np.isin(kind, (0, 1)), np.inf, centre + above)


def _signed(rng, lower, upper):
    """Multipliers of the signs that the bounds allow, many of them zero."""
    return rng.integers(0, 3, lower.size) * np.isfinite(lower) - rng.integers(0, 3, lower.size) * np.isfinite(upper)


def random_case(seed):
    rng = np.random.default_rng(seed)
    blocks, largest = rng.integers(1, 7), rng.choice([3, 8, 20])
    shared = rng.integers(1, 4) * (rng.random() < 0.3)
    column_block = np.repeat(np.arange(-1, blocks), [shared, *rng.integers(1, largest + 1, blocks)])
    row_block = np.repeat(np.arange(-1, blocks), [rng.integers(0, 7), *rng.integers(0, largest // 2 + 2, blocks)])
    n, p = column_block.size, row_block.size
    allowed = (row_block[:, None] == column_block) | (row_block[:, None] < 0) | (column_block < 0)
    A = rng.integers(-4, 5, (p, n)) * (rng.random((p, n)) < rng.uniform(0.2, 0.9)) * allowed.astype(float)
    for i in np.flatnonzero(rng.random(p) < 0.15):  # repeated and dependent rows
        A[i] = rng.integers(-2, 3, 2) @ A[rng.choice(np.flatnonzero(row_block == row_block[i]), 2)]
    Q = np.zeros((n, n))
    for block in range(-1, blocks) if rng.random() < 0.4 else ():
        own = np.flatnonzero(column_block == block)
        root = rng.integers(-2, 3, (own.size, rng.integers(0, own.size + 1)))
        Q[np.ix_(own, own)] = root @ root.T if rng.random() < 0.5 else np.diag(rng.integers(0, 3, own.size))
    x = rng.integers(-3, 6, n).astype(float)
    lower, upper = _ranges(rng, x, [rng.choice([0, 1, 3]), 5, 1, 3, 0.5])
    row_lower, row_upper = _ranges(rng, A @ x, [0.3, 2, 2, 2, 4])
    c = A.T @ _signed(rng, row_lower, row_upper) + _signed(rng, lower, upper) - Q @ x
    twist = rng.random()
    if twist < 0.25:  # often infeasible
        move = rng.integers(-30, 31, p) * (rng.random(p) < 0.4)
        row_lower, row_upper = row_lower + move, row_upper + move
    if 0.2 < twist < 0.5:  # often unbounded
        c = rng.integers(-5, 6, n).astype(float)
    return Case(c * (twist < 0.95), Q, A, row_lower, row_upper, lower, upper, column_block, row_block)


def with_reducible(case, seed):
    """The case with up to a dozen lines that presolve can remove, each inside a block. Its status may change."""
    rng = np.random.default_rng([seed, 3])
    for kind in rng.choice(list(_PLANTS), rng.integers(1, 13)):
        case = _PLANTS[kind](case, rng, rng.integers(case.c.size))
    return case


def _add_row(case, entries, lower, upper, block):
    grown = {"row_lower": lower, "row_upper": upper, "row_block": block}
    return replace(case, A=np.r_[case.A, [entries]], **{k: np.r_[getattr(case, k), v] for k, v in grown.items()})


def _add_column(case, entries, cost, lower, upper, block):
    grown = {"c": cost, "lower": lower, "upper": upper, "column_block": block}
    vectors = {name: np.r_[getattr(case, name), value] for name, value in grown.items()}
    return replace(case, A=np.c_[case.A, entries], Q=np.pad(case.Q, (0, 1)), **vectors)


def _entry(rng):
    return rng.choice([-2.0, -1.0, 1.0, 2.0])


def _fresh(case, rng, block, cost=0.0):
    """A new last column, in no row yet, whose bounds hold 0."""
    (lower,), (upper,) = _ranges(rng, np.zeros(1), [1, 2, 1, 3, 0.5])
    return _add_column(case, np.zeros(len(case.A)), cost, lower, upper, block)


def _bounds_as_rows(case, rng, j):
    for lower, upper in ((case.lower[j], np.inf), (-np.inf, case.upper[j])):
        a = _entry(rng)
        case = _add_row(case, a * np.eye(case.c.size)[j], *sorted([a * lower, a * upper]), case.column_block[j])
    free = np.arange(case.c.size) == j
    return replace(case, lower=np.where(free, -np.inf, case.lower), upper=np.where(free, np.inf, case.upper))


def _extreme_row(case, rng, j, room):
    """A row that new boxed columns can only just satisfy (`room` 0), or cannot violate."""
    a, block = np.array([_entry(rng) for _ in range(3)]), case.column_block[j]
    for _ in a:
        case = _add_column(case, case.A[:, j] * rng.integers(0, 2), rng.integers(-3, 4), 0, 1, block)
    bound = a.clip(None, 0).sum() if room == 0 else a.clip(0).sum() + room
    return _add_row(case, np.r_[np.zeros(case.c.size - 3), a], -np.inf, bound, block)


def _doubleton(case, rng, j):
    case = _add_column(
        case, case.A[:, j] * rng.integers(0, 2), 0, *rng.choice([1, np.inf], 2) * [-9, 9], case.column_block[j]
    )
    entries = np.zeros(case.c.size)
    entries[[j, -1]] = _entry(rng), _entry(rng)
    return _add_row(case, entries, 0, 0, case.column_block[j])


def _singleton_column(case, rng, j):
    case = _fresh(case, rng, case.column_block[j], cost=rng.integers(-1, 2))
    entries = rng.integers(-2, 3, case.c.size) * (case.column_block == case.column_block[j]).astype(float)
    entries[-1] = _entry(rng)
    return _add_row(case, entries, *np.ravel(_ranges(rng, np.zeros(1), [0, 1, 1, 1, 3])), case.column_block[j])


def _parallel_row(case, rng, j):
    if not len(case.A):
        return case
    i, a = rng.integers(len(case.A)), _entry(rng)
    sides = a * (case.row_lower[i] - rng.integers(-1, 3)), a * (case.row_upper[i] + rng.integers(1, 3))
    return _add_row(case, a * case.A[i], *sorted(sides), case.row_block[i])


def _parallel_column(case, rng, j):
    a = _entry(rng)
    case = _fresh(case, rng, case.column_block[j], cost=a * case.c[j] + rng.choice([0, 0, 1, -1]))
    case.A[:, -1] = a * case.A[:, j]
    return case


_PLANTS = {
    "singleton rows": _bounds_as_rows,
    "empty row": lambda case, rng, j: _add_row(case, 0 * case.c, -1, 0, case.column_block[j]),
    "empty column": lambda case, rng, j: _add_column(case, 0 * case.A[:, j], _entry(rng), -1, 2, case.column_block[j]),
    "fixed column": lambda case, rng, j: _add_column(case, case.A[:, j], _entry(rng), 0, 0, case.column_block[j]),
    "forcing row": lambda case, rng, j: _extreme_row(case, rng, j, 0),
    "redundant row": lambda case, rng, j: _extreme_row(case, rng, j, 1),
    "doubleton equation": _doubleton,
    "column singleton": _singleton_column,
    "parallel row": _parallel_row,
    "parallel column": _parallel_column,
}


def _highs(c, A, row_lower, row_upper, lower, upper):
    rows = [LinearConstraint(A, row_lower, row_upper)] if A.size else []
    return milp(c, constraints=rows, bounds=Bounds(lower, upper), options={"presolve": False})


def reference(case):
    """The status, and the optimum if there is one. The status is None if a peer fails."""
    ranges = case.row_lower, case.row_upper, case.lower, case.upper
    feasible = _highs(0 * case.c, case.A, *ranges).status
    if feasible != 0:
        return "infeasible" if feasible == 2 else None, None
    lo, hi, lower, upper = (np.where(np.isinf(side), side, 0) for side in ranges)
    flat = 0 * case.c
    ray = _highs(case.c, np.r_[case.A, case.Q], np.r_[lo, flat], np.r_[hi, flat], lower.clip(-1), upper.clip(None, 1))
    if ray.status != 0 or ray.fun < -1e-7:
        return "unbounded" if ray.status == 0 else None, None
    if not case.Q.any():
        found = _highs(case.c, case.A, *ranges)
        return "optimal" if found.status == 0 else None, found.fun
    M = np.r_[case.A, np.eye(case.c.size)]
    lo, hi = np.r_[case.row_lower, case.lower], np.r_[case.row_upper, case.upper]
    equal, below, above = lo == hi, (lo < hi) & (hi < np.inf), (lo < hi) & (lo > -np.inf)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(below.sum() + above.sum()))]
    G, h = sp.csc_matrix(np.r_[M[equal], M[below], -M[above]]), np.r_[hi[equal], hi[below], -lo[above]]
    found = clarabel.DefaultSolver(sp.csc_matrix(np.triu(case.Q)), case.c, G, h, cones, settings).solve()
    return "optimal" if str(found.status) == "Solved" else None, found.obj_val


def disguise(case, seed):
    """The case with rows, columns and objective rescaled, and the factor on its optimum."""
    rng = np.random.default_rng([seed, 1])
    spread = rng.choice([0, 0, 4, 10])
    rows, columns = (2.0 ** rng.integers(-spread, spread + 1, size) for size in case.A.shape)
    cost, size = 2.0 ** (rng.integers(-30, 31, 2) * (rng.random(2) < 0.2) // [1, 2])
    scaled = replace(
        case,
        c=cost * columns * case.c,
        Q=cost / size * np.outer(columns, columns) * case.Q,
        A=rows[:, None] * case.A * columns,
        row_lower=size * rows * case.row_lower,
        row_upper=size * rows * case.row_upper,
        lower=size * case.lower / columns,
        upper=size * case.upper / columns,
    )
    return scaled, cost * size


def as_blocks(case, **options):
    coupling, shared = case.row_block < 0, case.column_block < 0

    def block(label):
        own, rows = case.column_block == label, (case.row_block == label) & ~coupling
        return ddc.Block(
            ddc.Quadratic(case.Q[own][:, own]) + ddc.Linear(case.c[own]),
            coupling=case.A[coupling][:, own],
            bounds=(case.lower[own], case.upper[own]),
            constraints=(case.A[rows][:, own], case.row_lower[rows], case.row_upper[rows]),
            shared=case.A[rows][:, shared] if shared.any() and label >= 0 else None,
        )

    blocks, sides = map(block, range(case.column_block.max() + 1)), (case.row_lower[coupling], case.row_upper[coupling])
    return ddc.Problem.from_blocks(blocks, *sides, shared=block(-1) if shared.any() else None, **options)


def as_matrices(case, rng, **options):
    """Permuted, with the structure left to be detected."""
    rows, columns = (rng.permutation(size) for size in case.A.shape)
    return ddc.Problem.from_matrices(
        case.c[columns],
        sp.csr_array(case.A[rows][:, columns]),
        case.row_lower[rows],
        case.row_upper[rows],
        (case.lower[columns], case.upper[columns]),
        case.Q[columns][:, columns],
        **options,
    )


def judge(seed, reducible=False, **options):
    """Solve one case. Returns "right", "wrong", "undecided" or "no reference", the expected status, and the result."""
    case, rng = random_case(seed), np.random.default_rng([seed, 2])
    case = with_reducible(case, seed) if reducible else case
    status, optimum = reference(case)
    scaled, factor = disguise(case, seed)
    size = rng.choice([500, 5000, 10**7])
    by_blocks = rng.random() < 0.6
    problem = as_blocks(scaled, partition_size=size) if by_blocks else as_matrices(scaled, rng, partition_size=size)
    result = ddc.solve(problem, tol=1e-8, **options)
    if status is None:
        return "no reference", status, result
    if result.status not in ("optimal", "infeasible", "unbounded"):
        return "undecided", status, result
    unit = min(1.0, max(np.abs(scaled.c).max(), np.abs(scaled.Q).max())) or 1.0
    close = optimum is None or abs(result.objective - factor * optimum) <= 1e-6 * (unit + factor * (1 + abs(optimum)))
    right = result.status == status and close and ddc.verify(problem, result)
    return "right" if right else "wrong", status, result
