"""CVXPY models with cones. Each function takes a generator and a size, and returns the model.

`UNIQUE` lists those whose duals are unique.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def portfolios(rng, k):
    x, mean, F = cp.Variable((12, k), nonneg=True), rng.uniform(0.02, 0.1, (12, k)), rng.normal(0, 0.1, (3, 12))
    risks = cp.norm(cp.vstack([F @ x, cp.multiply(rng.uniform(0.1, 0.3, (12, k)), x)]), axis=0)
    rules = [cp.sum(x, axis=0) == 1, risks <= rng.uniform(0.11, 0.14, k), cp.sum(x, axis=1) <= 0.1 * k]
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(mean, x))), rules)


def chance_constraints(rng, k):
    x = cp.Variable(k)
    rules = [rng.normal(size=k) @ x + 1.6 * cp.norm(cp.multiply(rng.uniform(0.1, 0.5, k), x)) <= 1 for _ in range(6)]
    return cp.Problem(cp.Minimize(rng.normal(size=k) @ x), [*rules, cp.abs(x) <= 2])


def square_root_lasso(rng, k):
    x, A = cp.Variable(20), rng.normal(size=(8 * k, 20))
    return cp.Problem(cp.Minimize(cp.norm(A @ x - A[:, 0] - rng.normal(size=8 * k)) + cp.norm1(x)))


def facility_location(rng, k):
    site, towns = cp.Variable((1, 2)), rng.normal(size=(5 * k, 2))
    return cp.Problem(cp.Minimize(cp.sum(cp.norm(np.ones((5 * k, 1)) @ site - towns, axis=1))), [site[0, 0] >= 0.5])


def total_variation(rng, k):
    side = int(2 * np.sqrt(k)) + 2
    image, noisy = cp.Variable((side, side)), np.tri(side) + rng.normal(0, 0.2, (side, side))
    return cp.Problem(cp.Minimize(cp.sum_squares(image - noisy) + 0.3 * cp.tv(image)))


def quadratic_constraints(rng, k):
    x, roots = cp.Variable(15), rng.normal(size=(min(k, 40), 15, 15))
    rules = [cp.quad_form(x, R @ R.T) + R[0] @ x <= 10 for R in roots]
    return cp.Problem(cp.Minimize(rng.normal(size=15) @ x), rules)


def one_norm_over_all_blocks(rng, k):
    x = cp.Variable((6, 10 * k), nonneg=True)
    rules = [cp.sum(x, axis=0) == 1, cp.norm(x - 1 / 6, "fro") <= np.sqrt(2 * k), cp.sum(x[0]) <= k]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(rng.random(x.shape), x))), rules)


def norm_of_totals(rng, k):
    x = cp.Variable((6, 10 * k), nonneg=True)
    cost = cp.sum(cp.multiply(rng.random(x.shape), x)) + cp.norm(cp.sum(x, axis=1) - k * np.arange(6))
    return cp.Problem(cp.Minimize(cost), [cp.sum(x, axis=0) == 1])


def branch_flow(rng, k):
    """The second-order relaxation of power flow on a feeder."""
    P, Q, current, v = cp.Variable(k), cp.Variable(k), cp.Variable(k), cp.Variable(k + 1)
    r, x, load, onward = *rng.uniform(0.02, 0.05, (2, k)) / k, rng.uniform(0.5, 1.5, k) / k, sp.eye_array(k, k=1)
    rules = [
        P - cp.multiply(r, current) - onward @ P == load,
        Q - cp.multiply(x, current) - onward @ Q == 0.3 * load,
        v[1:] == v[:-1] - 2 * (cp.multiply(r, P) + cp.multiply(x, Q)) + cp.multiply(r**2 + x**2, current),
        cp.SOC(current + v[:-1], cp.vstack([2 * P, 2 * Q, current - v[:-1]])),
        v[0] == 1,
    ]
    return cp.Problem(cp.Minimize(cp.sum(current)), rules)


def fair_rates(rng, k):
    routes = sp.random_array((8, 5 * k), density=0.3, rng=rng) + sp.csr_array(np.eye(8)[:, rng.integers(0, 8, 5 * k)])
    rate = cp.Variable(5 * k)
    return cp.Problem(cp.Maximize(rng.uniform(0.5, 2, 5 * k) @ cp.log(rate)), [routes @ rate <= rng.uniform(1, 3, 8)])


def maximum_entropy(rng, k):
    p, A = cp.Variable(10 * k), rng.normal(size=(5, 10 * k))
    rules = [cp.sum(p) == 1, A @ p == A @ rng.dirichlet(np.ones(10 * k)) + 0.3]
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), rules)


def logistic_regression(rng, k):
    w, X = cp.Variable(8), rng.normal(size=(10 * k, 8))
    labels = np.sign(X @ rng.normal(size=8) + rng.normal(size=10 * k))
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(-cp.multiply(labels, X @ w))) + cp.norm1(w)))


def entropic_transport(rng, k):
    plan, cost = cp.Variable((6, 2 * k)), rng.random((6, 2 * k))
    rules = [cp.sum(plan, axis=0) == 1, cp.sum(plan, axis=1)[1:] == k / 3]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, plan)) - 0.05 * cp.sum(cp.entr(plan))), rules)


def soft_maximum(rng, k):
    x, A = cp.Variable(10), rng.normal(size=(10 * k, 10))
    return cp.Problem(cp.Minimize(cp.log_sum_exp(3 * A @ x + 3 * rng.normal(size=10 * k))), [cp.norm(x - 1) <= 3])


def water_filling(rng, k):
    power, band, gain = cp.Variable(3 * k, nonneg=True), cp.Variable(3 * k, nonneg=True), rng.uniform(1, 20, 3 * k)
    rates = -cp.rel_entr(band, band + cp.multiply(gain, power))
    return cp.Problem(cp.Maximize(cp.sum(rates)), [cp.sum(power) <= k, cp.sum(band) <= k, band <= 0.93])


def geometric_program(rng, k):
    x, A = cp.Variable(2 * k), sp.random_array((8 * k, 2 * k), density=min(1.5 / k, 1), rng=rng, format="csr")
    A.data = rng.normal(size=A.nnz)
    posynomials = cp.sum(cp.reshape(cp.exp(A @ x - rng.uniform(1.5, 3, 8 * k)), (4, 2 * k), order="F"), axis=0)
    return cp.Problem(cp.Minimize(cp.sum(cp.exp(-x))), [posynomials <= 1, x <= 5])


def cobb_douglas(rng, k):
    labour, capital, output = (cp.Variable(4 * k) for _ in range(3))
    rules = [cp.PowCone3D(labour, capital, output, rng.uniform(0.1, 0.9, 4 * k)), cp.sum(labour) <= k]
    income = rng.uniform(1, 2, 4 * k) @ output - 0.2 * cp.sum_squares(output)
    return cp.Problem(cp.Maximize(income), [*rules, cp.sum(capital) <= 2 * k])


def p_norm_regression(rng, k):
    x, t, share = cp.Variable(5), cp.Variable(), cp.Variable(6 * k)
    errors = rng.normal(size=(6 * k, 5)) @ x - rng.standard_t(3, 6 * k)
    return cp.Problem(cp.Minimize(t), [cp.PowCone3D(share, t * np.ones(6 * k), errors, 1 / 1.3), cp.sum(share) == t])


def geometric_mean(rng, k):
    x = cp.Variable(7)
    return cp.Problem(cp.Maximize(cp.geo_mean(x)), [rng.random((k, 7)) @ x <= 1])


def all_three_cones(rng, k):
    x, y, z = (cp.Variable(3 * k) for _ in range(3))
    rules = [cp.ExpCone(z, np.ones(3 * k), y), cp.PowCone3D(x, 4 - y, z, 0.3), cp.SOC(np.sqrt(k), x)]
    return cp.Problem(cp.Maximize(rng.uniform(1, 2, 3 * k) @ z), rules)


def infeasible_balls(rng, k):
    x = cp.Variable(k)
    return cp.Problem(cp.Minimize(cp.sum(x)), [cp.norm(x - 1) <= 0.5, cp.norm(x + rng.random(k)) <= 0.5])


def infeasible_logarithms(rng, k):
    x = cp.Variable(3 * k)
    return cp.Problem(cp.Minimize(rng.random(3 * k) @ x), [cp.sum(cp.log(x)) >= 0, cp.sum(x) <= 2.5 * k])


def infeasible_power(rng, k):
    x, y = cp.Variable(k), cp.Variable(k)
    return cp.Problem(cp.Minimize(0), [cp.PowCone3D(x, y, 1 + rng.random(k), 0.4), cp.sum(x + y) <= k])


def unbounded_norm(rng, k):
    x = cp.Variable(k)
    return cp.Problem(cp.Minimize(cp.norm(x - rng.normal(size=k)) - 2 * x[0]), [x[1:] <= 1])


def unbounded_exponential(rng, k):
    x = cp.Variable(k)
    return cp.Problem(cp.Minimize(cp.sum(cp.exp(x)) + rng.uniform(0.1, 1, k) @ x), [x[0] == 0])


def unbounded_parabola(rng, k):
    x, t = cp.Variable(k), cp.Variable()
    return cp.Problem(cp.Maximize(t + rng.random(k) @ x), [cp.sum_squares(x) <= t])


MODELS = [value for value in list(globals().values()) if getattr(value, "__module__", None) == __name__]
UNIQUE = [
    *(portfolios, chance_constraints, facility_location, quadratic_constraints, one_norm_over_all_blocks),
    *(norm_of_totals, branch_flow, fair_rates, maximum_entropy, entropic_transport, soft_maximum, water_filling),
    *(geometric_program, cobb_douglas, p_norm_regression, geometric_mean, all_three_cones),
]


def duals(model):
    """All of them, in one vector."""
    values = [rule.dual_value if isinstance(rule.dual_value, list) else [rule.dual_value] for rule in model.constraints]
    return np.concatenate([np.zeros(0), *(np.ravel(part) for value in values for part in value)])
