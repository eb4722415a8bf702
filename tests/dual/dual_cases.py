"""Small problems, and their optima by CVXPY."""

import operator

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import daskdecomp as ddc
from daskdecomp import families

FIRST_ORDER = [
    "fast-dual-gradient",
    "excessive-gap",
    "excessive-gap-switching",
    "path-gradient",
    "path-gradient-fast",
    "path-gradient-switching",
]
NEWTON = ["path-newton", "path-newton-exact"]
METHODS = FIRST_ORDER + NEWTON

FAMILIES = {
    "basis_pursuit": lambda: families.basis_pursuit(128, 50, 14),
    "free_basis_pursuit": lambda: families.basis_pursuit(124, 20, 6, bound=np.inf),
    "weighted_l1": lambda: families.weighted_l1(100),
    "exponential_l1": lambda: families.exponential_l1(200, 40, 4),
    "separable_qp": lambda: families.separable_qp(6, 20, 30),
    "inequality_qp": lambda: families.inequality_qp(6, 20, 40),
    "log_utility": lambda: families.log_utility(6, 20, 30),
    "congested_routing": lambda: families.congested_routing(6, 10),
    "allocation": lambda: families.allocation(60, 10, 4),
    "multicommodity": lambda: families.multicommodity(4, 3),
    "block_qp": lambda: families.block_qp(6, 20, 20),
    "dense_coupling": lambda: families.dense_coupling(150, 20),
}


def tolerance(method):
    return 1e-3 if method in FIRST_ORDER else 1e-6


def expression(term, x):
    """An elementwise term whose parameters are vectors."""
    if isinstance(term, ddc.L1):
        return term.weight @ cp.abs(x - term.center)
    if isinstance(term, ddc.NegLog):
        return -term.weight @ cp.log(x + term.shift)
    if isinstance(term, ddc.Entropy):
        return -term.weight @ cp.entr(x)
    if isinstance(term, ddc.Exp):
        return term.weight @ cp.exp(cp.multiply(term.rate, x))
    return sum(w * cp.power(x[j], p) for j, (w, p) in enumerate(zip(term.weight, term.exponent, strict=True)))


def within(value, lower, upper):
    equal = lower == upper
    low, high = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    sides = (equal, operator.eq, lower), (low, operator.ge, lower), (high, operator.le, upper)
    return [relation(value[chosen], bound[chosen]) for chosen, relation, bound in sides if chosen.any()]


def minimum(cost, constraints):
    model = cp.Problem(cp.Minimize(cost), constraints)
    model.solve(solver=cp.CLARABEL)
    assert model.status == cp.OPTIMAL
    return model.value


def optimum(problem):
    """Clarabel's optimum of a problem without shared variables or functions."""
    root, cost, constraints, activity = problem._catalog.root, 0, [], 0
    for entry in problem._catalog.entries:
        part = entry.load()
        x = cp.Variable(part.n)
        cost += part.c @ x + sum(expression(term, x[columns]) for term, columns, _ in part.terms)
        cost += 0 if part.Q is None else cp.quad_form(x, cp.psd_wrap(part.Q)) / 2
        constraints += within(x, part.lower, part.upper)
        constraints += within(part.E @ x, part.row_lower, part.row_upper) if part.p else []
        activity += sp.eye_array(root.p, format="csc")[:, part.coupling_rows] @ (part.A @ x)
    return minimum(cost, constraints + within(activity, root.row_lower, root.row_upper))


def assert_solved(problem, result, expected):
    assert result.status == "optimal"
    assert abs(result.objective - expected) <= 2 * result.tol * (1 + abs(expected))
    assert ddc.verify(problem, result)


def mixed_blocks(seed=0, blocks=3, n=6, m=4):
    """Every kind of bound, of local row and of coupling row, with a full Quadratic and an L1 term."""
    rng, made, b = np.random.default_rng(seed), [], 0
    for _ in range(blocks):
        point, A, E, R = rng.random(n), rng.normal(size=(m, n)), rng.normal(size=(3, n)), rng.normal(size=(n, n))
        lower, upper = np.resize([0, -np.inf, -1, -np.inf], n), np.resize([np.inf, 2, 1, np.inf], n)
        lower[-1] = upper[-1] = point[-1]
        objective = ddc.Quadratic(R @ R.T / n) + ddc.Linear(3 * rng.normal(size=n)) + ddc.L1(rng.random(n), 0.2)
        rows = E, E @ point - [0, np.inf, 0.3], E @ point + [0, 0.1, 0.2]
        made.append(ddc.Block(objective, A, (lower, upper), rows))
        b += A @ point
    return made, b - np.resize([0, np.inf, 0.1, 0.2], m), b + np.resize([0, 0.1, np.inf, 0.3], m)
