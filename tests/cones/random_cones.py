"""Random block problems with cones, with their status and optimum from Clarabel.

The peer sees small numbers. We see the same problem with its columns, cones and objective scaled by powers of two.
"""

from dataclasses import dataclass, replace

import clarabel
import numpy as np
import scipy.sparse as sp

import daskdecomp as ddc


@dataclass
class Cone:
    """M x + shift lies in it. `kind` is "second-order", "exponential", or the power cone's alpha."""

    kind: object
    M: np.ndarray
    shift: np.ndarray
    block: int


@dataclass
class Case:
    """Columns, rows and cones carry the label of their block, or -1 if they are shared or coupling."""

    c: np.ndarray
    Q: np.ndarray
    A: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    column_block: np.ndarray
    row_block: np.ndarray
    cones: list


def _ranges(rng, centre, shares):
    """Free, lower, upper, two-sided or equal bounds around `centre`, and multipliers for those that are tight."""
    kind = rng.choice(5, centre.size, p=np.array(shares) / sum(shares))
    below, above = rng.integers(0, 4, (2, centre.size)) * (kind != 4)
    lower = np.where(np.isin(kind, (0, 2)), -np.inf, centre - below)
    upper = np.where(np.isin(kind, (0, 1)), np.inf, centre + above)
    up, down = rng.integers(0, 3, (2, centre.size))
    return lower, upper, up * np.isfinite(lower) - down * np.isfinite(upper)


def _pair(rng, kind):
    """A point of the cone's boundary, the normal there, and directions into the cone and into its dual."""
    if kind == "second-order":
        v = rng.normal(size=rng.choice([1, 2, 3, 6, 15, 60], p=[0.1, 0.3, 0.25, 0.2, 0.1, 0.05]))
        inward = np.r_[1, 0 * v]
        return np.r_[np.linalg.norm(v), v], np.r_[1, -v / np.linalg.norm(v)], inward, inward
    if kind == "exponential":
        r, inward = rng.uniform(-3, 3), np.array([-1, 1, 1.3])
        return np.array([r, 1, np.exp(r)]), np.array([-1, r - 1, np.exp(-r)]), inward, inward
    (x, y), sign, inward = rng.uniform(0.2, 3, 2), rng.choice([-1, 1]), np.array([1, 1, 0])
    mean = x**kind * y ** (1 - kind)
    return np.array([x, y, sign * mean]), np.array([kind * mean / x, (1 - kind) * mean / y, -sign]), inward, inward


def random_case(seed):
    """Before its twist, a case has a point strictly inside its cones, and duals strictly inside theirs."""
    rng = np.random.default_rng([seed, 17])
    blocks, largest = rng.integers(1, 7), rng.choice([3, 8, 20])
    shared = rng.integers(1, 4) * (rng.random() < 0.3)
    column_block = np.repeat(np.arange(-1, blocks), [shared, *rng.integers(1, largest + 1, blocks)])
    row_block = np.repeat(np.arange(-1, blocks), [rng.integers(0, 5), *rng.integers(0, largest // 3 + 2, blocks)])
    n, density = column_block.size, rng.uniform(0.2, 0.9)

    def matrix(allowed):
        return rng.integers(-4, 5, allowed.shape) * (rng.random(allowed.shape) < density) * allowed.astype(float)

    A = matrix((row_block[:, None] == column_block) | (row_block[:, None] < 0) | (column_block < 0))
    Q = np.diag(rng.integers(0, 3, n) * float(rng.random() < 0.25))
    x = rng.integers(-3, 6, n).astype(float)
    lower, upper, reduced = _ranges(rng, x, [rng.choice([1, 3, 20]), 5, 1, 3, 0.3])
    row_lower, row_upper, y = _ranges(rng, A @ x, [0.3, 2, 2, 2, 3])
    c, cones, kinds = A.T @ y + reduced - Q @ x, [], rng.choice(3, rng.integers(1, 4))
    for block in np.sort(rng.integers(-bool(shared), blocks, rng.integers(1, 3 * blocks + 2))):
        kind = ("second-order", "exponential", round(rng.uniform(0.05, 0.95), 2))[rng.choice(kinds)]
        point, normal, inward, dual_inward = _pair(rng, kind)
        varies = rng.random((point.size, 1)) < 0.85
        M = matrix(varies & ((column_block == block) | (column_block < 0)))
        point = rng.integers(0, 4) * point + rng.choice([0.05, 0.3, 2]) * inward
        c = c + M.T @ (rng.integers(0, 3) * normal + rng.choice([0.05, 0.3, 2]) * dual_inward)
        cones.append(Cone(kind, M, point - M @ x, block))
    twist = rng.random()
    if twist < 0.25:  # often infeasible
        cones = [replace(k, shift=k.shift + rng.normal(0, 8, k.shift.size) * (rng.random() < 0.4)) for k in cones]
    if 0.2 < twist < 0.5:  # often unbounded
        c = rng.normal(0, 3, n)
    return Case(c * (twist < 0.96), Q, A, row_lower, row_upper, lower, upper, column_block, row_block, cones)


def _clarabel(case, c):
    M = np.r_[case.A, np.eye(c.size)]
    lo, hi = np.r_[case.row_lower, case.lower], np.r_[case.row_upper, case.upper]
    equal, below, above = lo == hi, (lo < hi) & (hi < np.inf), (lo < hi) & (lo > -np.inf)
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(below.sum() + above.sum()))]
    for cone in case.cones:
        named = {"second-order": clarabel.SecondOrderConeT(cone.shift.size), "exponential": clarabel.ExponentialConeT()}
        cones.append(named.get(cone.kind) or clarabel.PowerConeT(cone.kind))
    G = sp.csc_matrix(np.vstack([M[equal], M[below], -M[above], *(-cone.M for cone in case.cones)]))
    h = np.concatenate([hi[equal], hi[below], -lo[above], *(cone.shift for cone in case.cones)])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    found = clarabel.DefaultSolver(sp.csc_matrix(case.Q), c, G, h, cones, settings).solve()
    return str(found.status), found.obj_val


def reference(case):
    """The status, and the optimum if there is one. The status is None if the peer fails."""
    status, optimum = _clarabel(case, case.c)
    if status == "DualInfeasible":
        status = {"Solved": "Unbounded", "PrimalInfeasible": "PrimalInfeasible"}.get(_clarabel(case, 0 * case.c)[0])
    names = {"Solved": "optimal", "PrimalInfeasible": "infeasible", "Unbounded": "unbounded"}
    return names.get(status), optimum if status == "Solved" else None


def disguise(case, seed):
    """The rescaled case, and the factor on its optimum."""
    rng = np.random.default_rng([seed, 1])
    spread = rng.choice([0, 0, 4, 10])
    rows, columns, cones = (2.0 ** rng.integers(-spread, spread + 1, k) for k in (*case.A.shape, len(case.cones)))
    cost, size = 2.0 ** (rng.integers(-20, 21, 2) * (rng.random(2) < 0.2) // [1, 2])
    scaled = replace(
        case,
        c=cost * columns * case.c,
        Q=cost / size * np.outer(columns, columns) * case.Q,
        A=rows[:, None] * case.A * columns,
        row_lower=size * rows * case.row_lower,
        row_upper=size * rows * case.row_upper,
        lower=size * case.lower / columns,
        upper=size * case.upper / columns,
        cones=[
            replace(k, M=f * k.M * columns, shift=f * size * k.shift) for k, f in zip(case.cones, cones, strict=True)
        ],
    )
    return scaled, cost * size


def as_blocks(case, **options):
    coupling, shared = case.row_block < 0, case.column_block < 0

    def block(label):
        own, rows = case.column_block == label, (case.row_block == label) & ~coupling

        def linked(M):
            return M[:, shared] if shared.any() and label >= 0 else None

        def cone(k):
            entries = {"of": k.M[:, own], "shift": k.shift, "shared": linked(k.M)}
            kind = {"second-order": ddc.SecondOrderCone, "exponential": ddc.ExponentialCone}.get(k.kind)
            return kind(**entries) if kind else ddc.PowerCone(k.kind, **entries)

        return ddc.Block(
            ddc.Quadratic(case.Q[own][:, own]) + ddc.Linear(case.c[own]),
            coupling=case.A[coupling][:, own],
            bounds=(case.lower[own], case.upper[own]),
            constraints=(case.A[rows][:, own], case.row_lower[rows], case.row_upper[rows]),
            shared=linked(case.A[rows]),
            cones=[cone(k) for k in case.cones if k.block == label],
        )

    blocks, sides = map(block, range(case.column_block.max() + 1)), (case.row_lower[coupling], case.row_upper[coupling])
    return ddc.Problem.from_blocks(blocks, *sides, shared=block(-1) if shared.any() else None, **options)


def judge(seed, tol=1e-8, **options):
    """Solve one case. Returns "right", "wrong", "undecided" or "no reference", the expected status, and the result."""
    case = random_case(seed)
    status, optimum = reference(case)
    scaled, factor = disguise(case, seed)
    problem = as_blocks(scaled, partition_size=np.random.default_rng([seed, 2]).choice([500, 5000, 10**7]))
    result = ddc.solve(problem, tol=tol, **options)
    if not ddc.verify(problem, result):
        return "wrong", status, result
    if result.status not in ("optimal", "infeasible", "unbounded"):
        return "undecided", status, result
    if status is None:
        return "no reference", status, result
    unit = min(1.0, max(np.abs(scaled.c).max(), np.abs(scaled.Q).max())) or 1.0
    allowed = max(1e-6, 10 * tol) * (unit + factor * (1 + abs(optimum or 0)))
    close = optimum is None or abs(result.objective - factor * optimum) <= allowed
    return "right" if result.status == status and close else "wrong", status, result
