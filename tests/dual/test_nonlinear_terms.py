"""Each term against a CVXPY model written apart from the product's own form of it."""

import cvxpy as cp
import numpy as np
import pytest
from dual_cases import FIRST_ORDER, assert_solved, minimum, tolerance
from scipy.special import logsumexp, softmax

import daskdecomp as ddc

N = 6
rng = np.random.default_rng(0)
W, M, CENTER = rng.uniform(0.5, 2, N), rng.uniform(0.1, 1, (4, N)), rng.random(N)
EXPONENTS = np.array([1, 1.5, 2, 3, 5, 1.25])


def smooth(hessian=True):
    def bend(x):
        return np.diag(softmax(x)) - np.outer(softmax(x), softmax(x))

    return ddc.Smooth(lambda x: logsumexp(x), lambda x: softmax(x), bend if hessian else None)


def norm():
    return ddc.Proximal(lambda x: np.linalg.norm(x), lambda v, step: v * (1 - step / max(np.linalg.norm(v), step)))


TWICE_DIFFERENTIABLE = {
    "L1": (ddc.L1(W, CENTER), lambda x: W @ cp.abs(x - CENTER)),
    "two L1": (ddc.L1(W, CENTER) + ddc.L1(0.5), lambda x: W @ cp.abs(x - CENTER) + 0.5 * cp.norm1(x)),
    "NegLog": (ddc.NegLog(W, 0.5), lambda x: -W @ cp.log(x + 0.5)),
    "Entropy": (ddc.Entropy(W), lambda x: -W @ cp.entr(x)),
    "Exp": (ddc.Exp(W, 4 * CENTER - 2), lambda x: W @ cp.exp(cp.multiply(4 * CENTER - 2, x))),
    "Power": (ddc.Power(W, EXPONENTS), lambda x: sum(W[j] * cp.power(x[j], p) for j, p in enumerate(EXPONENTS))),
    "L1 of": (ddc.L1(2.0, 1.0, of=M), lambda x: 2 * cp.norm1(M @ x - 1)),
    "NegLog of": (ddc.NegLog(1.0, of=M), lambda x: -cp.sum(cp.log(M @ x))),
    "Entropy of": (ddc.Entropy(1.0, of=M), lambda x: -cp.sum(cp.entr(M @ x))),
    "Exp of": (ddc.Exp(1.0, -1.0, of=M), lambda x: cp.sum(cp.exp(-M @ x))),
    "Power of": (ddc.Power(1.0, 3.0, of=M), lambda x: cp.sum(cp.power(M @ x, 3))),
    "sum": (
        ddc.Entropy(W) + ddc.Exp(0.5) + ddc.L1(1.0, CENTER),
        lambda x: -W @ cp.entr(x) + 0.5 * cp.sum(cp.exp(x)) + cp.norm1(x - CENTER),
    ),
    "Smooth": (smooth(), cp.log_sum_exp),
    "diagonal Smooth": (
        ddc.Smooth(lambda x: np.sum(x**4), lambda x: 4 * x**3, lambda x: 12 * x**2),
        lambda x: cp.sum(x**4),
    ),
}
OTHERS = {
    "no Hessian": (smooth(False), cp.log_sum_exp),
    "Proximal": (norm(), cp.norm2),
    "GroupL2": (ddc.GroupL2(1.5, 3), lambda x: 1.5 * (cp.norm2(x[:3]) + cp.norm2(x[3:]))),
    "all three": (smooth(False) + norm() + ddc.L1(0.3), lambda x: cp.log_sum_exp(x) + cp.norm2(x) + 0.3 * cp.norm1(x)),
}


def case(term, model, rows=False, **options):
    """Three blocks with `term`: the problem, and its optimum."""
    rng, blocks, cost, constraints, activity, b = np.random.default_rng(1), [], 0, [], 0, 0
    for _ in range(3):
        x, A, c, point = cp.Variable(N), rng.normal(size=(4, N)), rng.normal(size=N), rng.uniform(0.2, 1, N)
        local = (M[:2], None, M[:2] @ point) if rows else None
        blocks.append(ddc.Block(term + ddc.Linear(c), A, (-2, 3), local))
        cost, activity, b = cost + model(x) + c @ x, activity + A @ x, b + A @ point
        constraints += [x >= -2, x <= 3, *([M[:2] @ x <= local[2]] if rows else [])]
    constraints += [activity[:2] == b[:2], activity[2:] <= b[2:]]
    if any(isinstance(part, ddc.Power) and part.of is None for part in term.parts):
        constraints += [x >= 0 for x in activity.variables()]
    return ddc.Problem.from_blocks(blocks, np.r_[b[:2], -np.inf, -np.inf], b, **options), minimum(cost, constraints)


@pytest.mark.parametrize("rows", [False, True])
@pytest.mark.parametrize("name", TWICE_DIFFERENTIABLE)
def test_terms_with_second_derivatives(name, rows):
    problem, expected = case(*TWICE_DIFFERENTIABLE[name], rows)
    result = ddc.solve(problem)
    assert result.method == "interior-point"
    assert_solved(problem, result, expected)
    for method in ("path-newton", "fast-dual-gradient", "path-gradient")[: 2 if rows else 3]:
        assert_solved(problem, ddc.solve(problem, method, tolerance(method), max_iter=2000), expected)


@pytest.mark.parametrize("rows", [False, True])
@pytest.mark.parametrize("name", OTHERS)
def test_auto_finds_a_method_for_the_other_terms(name, rows):
    problem, expected = case(*OTHERS[name], rows)
    assert_solved(problem, ddc.solve(problem, tol=1e-5, max_iter=3000), expected)
    for method in ("path-newton",) if name == "GroupL2" else ("interior-point", "path-newton"):
        with pytest.raises(ddc.InputError, match="use method="):
            ddc.solve(problem, method)


@pytest.mark.parametrize("method", FIRST_ORDER)
def test_first_order_methods_need_only_gradients_and_proximal_maps(method):
    problem, expected = case(*OTHERS["all three"], rows=True)
    assert_solved(problem, ddc.solve(problem, method, 1e-3, max_iter=2000), expected)


def test_a_proximal_term_may_be_a_constraint():
    ball = ddc.Proximal(lambda x: 0.0 if x @ x <= 1 + 1e-12 else np.inf, lambda v, _: v / max(np.linalg.norm(v), 1))
    blocks = [ddc.Block(ball + ddc.Linear([-1.0, 0.0]), np.array([[0.0, 1.0]]))] * 2
    problem = ddc.Problem.from_blocks(blocks, 1.2, 1.2)
    assert_solved(problem, ddc.solve(problem, "fast-dual-gradient", max_iter=2000), -1.6)


@pytest.mark.slow
@pytest.mark.parametrize(("term", "method"), [(smooth(), "interior-point"), (norm(), "fast-dual-gradient")])
def test_functions_reach_a_cluster(term, method, cluster_client):
    problem, expected = case(term, cp.norm2 if method in FIRST_ORDER else cp.log_sum_exp, partition_size=1500)
    assert_solved(problem, ddc.solve(problem, method, tolerance(method), client=cluster_client), expected)


def test_a_store_holds_no_functions_and_asks_for_them(tmp_path):
    _, expected = case(smooth(), cp.log_sum_exp, store=tmp_path / "p.zarr")
    assert not any(b"logsumexp" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    with pytest.raises(ddc.InputError, match="terms="):
        ddc.solve(ddc.Problem.open(tmp_path / "p.zarr"))
    for terms in (dict.fromkeys(range(3), smooth()), lambda index: smooth()):
        problem = ddc.Problem.open(tmp_path / "p.zarr", terms=terms)
        assert_solved(problem, ddc.solve(problem), expected)


@pytest.mark.parametrize(
    "term",
    [
        *(kind([1.0, -1.0]) for kind in (ddc.L1, ddc.NegLog, ddc.Entropy, ddc.Exp, ddc.Power, ddc.Quadratic)),
        ddc.Power(1.0, 0.5),
        ddc.Quadratic(np.array([[1.0, 2.0], [2.0, 1.0]])),
    ],
)
def test_a_term_that_is_not_convex_is_refused(term):
    with pytest.raises(ddc.InputError, match=rf"block 0: {type(term).__name__}.*convex"):
        ddc.Problem.from_blocks([ddc.Block(term, np.ones((1, 2)))], 1, 1)
