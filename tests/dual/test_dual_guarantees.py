"""Each paper's own guarantee along a textbook run. Dual functions are evaluated here, apart from the product."""

import contextlib
import itertools

import numpy as np
import pytest
from dual_cases import METHODS, assert_solved, optimum, tolerance
from scipy.optimize import brentq, lsq_linear, minimize

import daskdecomp as ddc
from daskdecomp.engine.clients import make_engine
from daskdecomp.methods.base import Settings
from daskdecomp.methods.dual import excessive_gap, path_newton
from daskdecomp.methods.registry import method_class


def _collect(part, totals):
    totals.collect("x", part.index, part["iterate"].x)


@contextlib.contextmanager
def textbook(problem, name, tol=1e-3):
    """The method, and an endless run of (state, x)."""
    with make_engine(problem._catalog, None, None, None) as engine, np.errstate(all="ignore"):
        engine.distribute()
        method = method_class(name)(engine, Settings(tol, textbook=True))
        method.prepare()

        def run():
            state, _ = method.start(None)
            while True:
                yield state, engine.round("collect", _collect)["x"][0]
                state, _ = method.step(state)

        yield method, run()


class BoxQP:
    """Dense, strongly convex blocks on [-1, 1], whose inner solves are inexact."""

    def __init__(self, equality, blocks=4, size=5, m=6):
        rng = np.random.default_rng(1)
        roots = rng.uniform(-0.5, 0.5, (blocks, size, size))
        self.Qs, self.As = roots @ roots.transpose(0, 2, 1) + 0.1 * np.eye(size), rng.uniform(-1, 1, (blocks, m, size))
        self.cs, self.A = rng.normal(size=(blocks, size)), np.hstack(self.As)
        self.b, self.equality = self.A @ rng.uniform(-0.5, 0.5, blocks * size), equality
        data = zip(self.Qs, self.cs, self.As, strict=True)
        made = [ddc.Block(ddc.Quadratic(Q) + ddc.Linear(c), A, (-1, 1)) for Q, c, A in data]
        self.problem = ddc.Problem.from_blocks(made, self.b if equality else None, self.b)

    def cost(self, x):
        return sum(v @ Q @ v / 2 + c @ v for v, Q, c in zip(x.reshape(self.cs.shape), self.Qs, self.cs, strict=True))

    def violation(self, x):
        return self.A @ x - self.b if self.equality else np.maximum(self.A @ x - self.b, 0)

    def dual(self, prices, beta=0.0):
        value = prices @ self.b
        for Q, c, A in zip(self.Qs, self.cs, self.As, strict=True):
            L, slope = np.linalg.cholesky(Q + beta * np.eye(c.size)), c - A.T @ prices
            x = lsq_linear(L.T, -np.linalg.solve(L, slope), (-1, 1), method="bvls", tol=1e-14).x
            value += np.sum((L.T @ x) ** 2) / 2 + slope @ x
        return value


class BoxLP:
    """A linear cost on [-1, 1] under equality rows. The barrier's subproblems have a closed form."""

    def __init__(self, n=8, m=3):
        rng = np.random.default_rng(2)
        self.c, self.A = rng.normal(size=n), rng.normal(size=(m, n))
        self.b = self.A @ rng.uniform(-0.6, 0.6, n)
        self.problem = ddc.Problem.from_blocks([ddc.Block(ddc.Linear(self.c), self.A, (-1, 1))], self.b, self.b)

    def answer(self, prices, t):
        slope = self.c - self.A.T @ prices
        return -slope / (t + np.hypot(t, slope))

    def g(self, prices, t):
        """The smoothed dual function, to be minimised."""
        x = self.answer(prices, t)
        return -(self.c @ x + prices @ (self.b - self.A @ x) - t * np.log(1 - x * x).sum())

    def local(self, prices, t):
        """The dual gradient, and A F''^-1 A'."""
        x = self.answer(prices, t)
        return self.A @ x - self.b, self.A / ((1 - x) ** -2 + (1 + x) ** -2) @ self.A.T


@pytest.mark.parametrize("equality", [True, False])
@pytest.mark.parametrize("name", ["excessive-gap", "excessive-gap-switching"])
def test_the_excessive_gap_inequality_24_holds(name, equality):
    qp = BoxQP(equality)
    least_prox = 0.75 * (qp.cs.size / 2) / 0.25
    with textbook(qp.problem, name) as (method, run):
        assert pytest.approx(4 * max(np.linalg.norm(A, 2) ** 2 for A in qp.As)) == method.L
        for state, x in itertools.islice(run, 150):
            penalised = qp.cost(x) + np.sum(qp.violation(x) ** 2) / (2 * state.beta2)
            assert penalised <= qp.dual(state.prices, state.beta1) + state.beta1 * least_prox + excessive_gap.DELTA
            assert state.beta1 * state.beta2 >= (1 - 1e-9) * method.L * state.tau**2 / (1 - state.tau)
    assert state.beta2 < 0.02 * np.sqrt(method.L)


def test_fast_dual_gradient_keeps_theorems_3_1_to_3_3():
    qp = BoxQP(equality=False)
    exact = ddc.solve(qp.problem, tol=1e-10)
    assert exact.objective == pytest.approx(optimum(qp.problem), rel=1e-7)
    size, delta = np.linalg.norm(exact.prices), 0.0
    L = sum(np.linalg.norm(A, 2) ** 2 / np.linalg.eigvalsh(Q)[0] for A, Q in zip(qp.As, qp.Qs, strict=True))
    with textbook(qp.problem, "fast-dual-gradient") as (method, run):
        assert method.lipschitz == pytest.approx(L)
        for k, (state, x) in enumerate(itertools.islice(run, 200)):
            delta, shortfall = max(delta, state.accuracy), exact.objective - qp.dual(state.prices)
            assert -1e-8 <= shortfall <= 4 * L * size**2 / (k + 2) ** 2 + 4 / 3 * (k + 2) * delta
            assert qp.violation(x).max() <= 16 * L * size / (k + 2) ** 2 + 8 * np.sqrt(L * delta / (3 * (k + 2)))
            assert qp.cost(x) - exact.objective <= 2 * (k + 2) * delta
            assert state.bound >= size
        assert method.inner_steps > 0
    assert 0 < delta <= 1e-3**1.5 / (2 * np.sqrt(L)) * (1 + 1e-9)


def test_a_slater_point_gives_the_multiplier_bound_28():
    """The answers overshoot the optimal price of 3, and are then strictly feasible."""
    blocks = [ddc.Block(ddc.Quadratic([1.0]) + ddc.Linear([-3.0]), np.ones((1, 1)))]
    with textbook(ddc.Problem.from_blocks(blocks, None, 0), "fast-dual-gradient") as (_, run):
        state, _ = next(itertools.islice(run, 30, None))
    assert 3 - 1e-9 <= state.bound < 10


def test_path_newton_has_the_papers_constants():
    found = path_newton.constants(0.01)
    assert found[:5] == pytest.approx([0.021371, 0.356037, 0.089009, 0.089012, 0.067399], abs=1e-6)
    beta, delta = found.beta, found.first_accuracy
    assert delta == pytest.approx(0.010657, abs=1e-6)
    kept = (1 - delta) * beta
    root = np.sqrt(kept**2 - 4 * delta * beta)
    eta = beta * (2 * (1 + beta) * beta * path_newton.damped_length(beta, delta)) / ((1 + delta) * beta + root)
    assert eta == pytest.approx(0.075496, abs=1e-5)
    assert eta - np.log1p(eta) == pytest.approx(0.002714, abs=1e-6)
    largest = brentq(lambda d: np.diff(path_newton.constants(d)[:2])[0] - 1e-5, 0.04, 0.0432864)
    assert largest == pytest.approx(0.0432864, abs=1e-7)
    exact = path_newton.constants(0.0)
    assert exact.second_root == pytest.approx((3 - 5**0.5) / 2)
    assert exact.exact_shift == pytest.approx(
        exact.beta**0.5 * (1 - exact.beta**0.5 - exact.beta) / (1 + 2 * exact.beta**0.5)
    )


@pytest.mark.parametrize(("name", "delta"), [("path-newton", 0.01), ("path-newton-exact", 0.0)])
def test_the_newton_decrement_stays_within_beta(name, delta):
    lp, found, on_path = BoxLP(), path_newton.constants(delta), []
    with textbook(lp.problem, name) as (_, run):
        for state, _ in itertools.islice(run, 400):
            if state.on_path:
                gradient, gram = lp.local(state.prices + state.length * state.change, state.barrier)
                assert np.sqrt(gradient @ np.linalg.solve(gram, gradient)) <= found.beta
                on_path.append(state.barrier)
    sigma = found.exact_shift / (4 + 5 * found.exact_shift)
    assert len(on_path) > 380
    assert np.diff(on_path) / on_path[:-1] == pytest.approx(-sigma)


def test_path_gradient_descends_as_31_says():
    lp, checked = BoxLP(), 0
    with textbook(lp.problem, "path-gradient") as (_, run):
        for (before, _), (after, _) in itertools.pairwise(itertools.islice(run, 300)):
            if after.barrier > before.barrier / 2:  # otherwise the algorithm has begun again
                gradient, gram = lp.local(before.prices, after.barrier)
                ratio = np.linalg.norm(gradient) / np.sqrt(np.linalg.norm(gram, 2))
                promised = after.barrier / 2 * (ratio - np.log1p(ratio))
                assert lp.g(after.prices, after.barrier) <= lp.g(before.prices, before.barrier) - promised + 1e-13
                checked += 1
    assert checked > 280


def test_path_gradient_fast_keeps_the_bound_49():
    lp, t = BoxLP(), 0.3
    best = minimize(lp.g, np.zeros(3), (t,), "BFGS", lambda y, t: lp.local(y, t)[0], tol=1e-12)
    gradient, gram = lp.local(np.linalg.lstsq(lp.A.T, lp.c)[0], 1e12)
    constant, errors = 8 * (2 + 2 * 2**0.5) * np.sqrt(np.linalg.norm(gram, 2)) + np.linalg.norm(gradient), []
    with textbook(lp.problem, "path-gradient-fast", t) as (method, run):
        assert method.worst_norm == pytest.approx(constant)
        for k, (state, _) in enumerate(
            itertools.takewhile(lambda pair: pair[0].barrier == t, itertools.islice(run, 600))
        ):
            errors.append(lp.g(state.prices, t) - best.fun)
            assert errors[-1] <= 4 * constant**2 / (t * (k + 1) ** 2) * (best.x @ best.x)
    assert len(errors) > 100
    assert errors[-1] < 0.5 * errors[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_the_textbook_setting_ends_optimal(name):
    qp = BoxQP(equality=False, blocks=2, size=2, m=2)
    tol = 0.02 if name == "path-gradient-fast" else tolerance(name)
    assert_solved(qp.problem, ddc.solve(qp.problem, name, tol, textbook=True, max_iter=20_000), optimum(qp.problem))
