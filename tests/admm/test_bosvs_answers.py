"""The three methods' answers, against CVXPY and closed forms."""

import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import daskdecomp as ddc
from daskdecomp import L1, Block, GroupL2, LeastSquares, Linear, Problem, Quadratic

METHODS = ["bosvs", "bosvs-multistep", "bosvs-accelerated"]
every_method = pytest.mark.parametrize("method", METHODS)


def optimum(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)


def solved(problem, method, expected, **options):
    result = ddc.solve(problem, method, **options)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(expected, rel=1e-5, abs=1e-6)
    assert ddc.verify(problem, result).failures == ()
    return result


def regression(rows=30, columns=24, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, columns)), 3 * rng.normal(size=rows), cp.Variable(columns)


def differences(n):
    return sp.csr_array(np.diff(np.eye(n), axis=0))


def group_norms(x, size):
    return cp.norm(cp.reshape(x, (-1, size), order="C"), 2, axis=1)


@pytest.fixture(scope="module")
def deblurring():
    """A 16 x 16 picture with PyLops operators, and its optimum."""
    shape, n = (16, 16), 256
    blur = pylops.signalprocessing.Convolve2D(shape, np.full((3, 3), 1 / 9), offset=(1, 1))
    D = pylops.Transpose((2, *shape), (1, 2, 0)) @ pylops.Gradient(shape, kind="forward")
    W = pylops.signalprocessing.DWT2D(shape, wavelet="haar", level=2)
    picture = np.zeros(shape) + np.linspace(0, 0.5, 16)
    picture[4:11, 6:] += 1
    f = blur.matvec(picture.ravel()) + np.random.default_rng(0).normal(0, 0.01, n)
    u, dense = cp.Variable(n), [sp.csr_array(np.round(M.todense(), 12)) for M in (blur, D, W)]
    penalty = 0.005 * cp.sum(group_norms(dense[1] @ u, 2)) + 0.001 * cp.norm1(dense[2] @ u)
    return blur, f, D, W, optimum(cp.sum_squares(dense[0] @ u - f) / 2 + penalty)


@every_method
def test_deblurring_as_one_block(method, deblurring):
    blur, f, D, W, expected = deblurring
    block = Block(LeastSquares(blur, f) + GroupL2(0.005, 2, of=D) + L1(0.001, of=W))
    solved(Problem.from_blocks([block]), method, expected)


@every_method
def test_deblurring_as_the_papers_three_blocks(method, deblurring):
    blur, f, D, W, expected = deblurring
    minus = -sp.eye_array(768, format="csc")
    blocks = [
        Block(LeastSquares(blur, f), pylops.VStack([D, W])),
        Block(GroupL2(0.005, 2), minus[:, :512]),
        Block(L1(0.001), aslinearoperator(minus[:, 512:])),
    ]
    solved(Problem.from_blocks(blocks, 0, 0), method, expected)


@every_method
@pytest.mark.parametrize("textbook", [False, True])
@pytest.mark.parametrize("split", [False, True])
def test_group_lasso(method, textbook, split):
    F, f, x = regression()
    weights, eye = np.linspace(8, 20, 6), sp.eye_array(24)
    fit, groups = LeastSquares(F, f), GroupL2(weights, 4)
    problem = Problem.from_blocks(
        *(([Block(fit, eye), Block(groups, -eye)], 0, 0) if split else ([Block(fit + groups)],))
    )
    expected = optimum(cp.sum_squares(F @ x - f) / 2 + weights @ group_norms(x, 4))
    result = solved(problem, method, expected, textbook=textbook)
    assert result.block(int(split)) == pytest.approx(x.value, abs=1e-3)


@every_method
@pytest.mark.parametrize("textbook", [False, True])
def test_fused_lasso(method, textbook):
    F, f, x = regression()
    problem = Problem.from_blocks([Block(LeastSquares(F, f) + L1(1.0) + L1(2.0, of=differences(24)))])
    expected = optimum(cp.sum_squares(F @ x - f) / 2 + cp.norm1(x) + 2 * cp.norm1(cp.diff(x)))
    solved(problem, method, expected, textbook=textbook)


@pytest.mark.parametrize("method", [*METHODS, "interior-point"])
@pytest.mark.parametrize("shape", [(20, 40), (300, 10)])
def test_plain_lasso(method, shape):
    F, f, x = regression(*shape)
    problem = Problem.from_blocks([Block(LeastSquares(F, f) + L1(4.0))])
    solved(problem, method, optimum(cp.sum_squares(F @ x - f) / 2 + 4 * cp.norm1(x)))
    assert problem.n_blocks == 1


def test_uneven_groups_with_l1_and_bounds():
    F, f, x = regression(20, 9)
    block = Block(LeastSquares(F, f) + GroupL2([3, 0, 5], [2, 3, 4]) + L1(0.5), bounds=(-0.2, None))
    objective = cp.sum_squares(F @ x - f) / 2 + 3 * cp.norm(x[:2]) + 5 * cp.norm(x[5:]) + cp.norm1(x) / 2
    solved(Problem.from_blocks([block]), "auto", optimum(objective, [x >= -0.2]))


def test_groups_cut_into_several_partitions():
    c = np.random.default_rng(0).normal(size=(200, 3))
    problem = Problem.from_blocks([Block(Quadratic(1.0) + Linear(c.ravel()) + GroupL2(1.5, 3))], partition_size=20_000)
    solved(problem, "auto", -np.sum(np.maximum(np.linalg.norm(c, axis=1) - 1.5, 0) ** 2) / 2)
    assert problem.n_blocks == 200 and len(problem._catalog.entries) > 2


def test_auto_picks_the_family_when_it_is_needed():
    F, f, _ = regression()

    def picked(term):
        return ddc.solve(Problem.from_blocks([Block(term)]), max_iter=0).method

    assert picked(LeastSquares(F, f) + L1()) == picked(LeastSquares(F, f) + GroupL2(1, 4)) == "interior-point"
    assert picked(LeastSquares(aslinearoperator(F), f) + GroupL2(1, 4)) == METHODS[2]
    with pytest.raises(ddc.InputError, match=r"operators.*bosvs"):
        ddc.solve(Problem.from_blocks([Block(LeastSquares(aslinearoperator(F), f))]), "interior-point")


@every_method
def test_elementwise_terms_and_inequalities(method):
    A, (x, y, z) = np.random.default_rng(1).uniform(size=(3, 3, 5)), [cp.Variable(5) for _ in range(3)]
    blocks = [
        Block(ddc.NegLog(2.0, 0.1), A[0]),
        Block(ddc.Entropy() + L1(0.1, center=0.2), A[1]),
        Block(ddc.Exp(1.0, -2.0) + ddc.Power(1.0, 1.5), A[2], bounds=(None, 0.3)),
    ]
    objective = (
        -2 * cp.sum(cp.log(x + 0.1)) - cp.sum(cp.entr(y)) + 0.1 * cp.norm1(y - 0.2) + cp.sum(cp.exp(-2 * z) + z**1.5)
    )
    rows = A[0] @ x + A[1] @ y + A[2] @ z <= 3
    result = solved(Problem.from_blocks(blocks, upper=3), method, optimum(objective, [rows, z <= 0.3]))
    assert result.prices == pytest.approx(-rows.dual_value, abs=1e-3)


@every_method
def test_own_functions_are_called_within_the_bounds(method):
    rng, (x, y) = np.random.default_rng(2), (cp.Variable(6), cp.Variable(6))
    A, c = rng.uniform(size=(2, 2, 6)), 2 * rng.normal(size=6)

    def logarithms(x):
        assert 0 <= x.min() <= x.max() <= 0.8
        return -np.log(x).sum()

    absolute = ddc.Proximal(lambda x: np.abs(x).sum(), lambda v, step: v - np.clip(v, -step, step))
    blocks = [
        Block(ddc.Smooth(logarithms, lambda x: -1 / x), A[0], (0, 0.8)),
        Block(absolute + Linear(c), A[1], (-1, 2)),
    ]
    constraints = [A[0] @ x + A[1] @ y == 1, x <= 0.8, y >= -1, y <= 2]
    solved(Problem.from_blocks(blocks, 1, 1), method, optimum(-cp.sum(cp.log(x)) + cp.norm1(y) + c @ y, constraints))


@every_method
@pytest.mark.parametrize("textbook", [False, True])
def test_dependent_columns(method, textbook):
    rng, (x, y, z) = np.random.default_rng(3), [cp.Variable(n) for n in (2, 6, 2)]
    A, B, C = rng.normal(size=(5, 2)), np.tile(rng.normal(size=(5, 2)), 3), rng.normal(size=(5, 2))
    blocks = [Block(Quadratic(1.0), A), Block(LeastSquares(np.ones((1, 6)), 1), B), Block(Quadratic([1, 2]), C)]
    objective = (cp.sum_squares(x) + (cp.sum(y) - 1) ** 2 + z[0] ** 2 + 2 * z[1] ** 2) / 2
    solved(
        Problem.from_blocks(blocks, 1, 1), method, optimum(objective, [A @ x + B @ y + C @ z == 1]), textbook=textbook
    )


def test_shared_variables():
    targets = np.array([[1.0, 2.0], [3.0, -1.0], [2.0, 2.0]])
    blocks = [Block(LeastSquares(np.eye(2), t), constraints=(np.eye(2), 0, 0), shared=-np.eye(2)) for t in targets]
    problem, z = Problem.from_blocks(blocks, shared=Block(GroupL2(1.0, 2) + Linear([0, 0]))), cp.Variable(2)
    result = solved(problem, "auto", optimum(sum(cp.sum_squares(z - t) for t in targets) / 2 + cp.norm(z)))
    assert result.shared == pytest.approx(z.value, abs=1e-4)


@pytest.mark.parametrize("data, matrix", [(1e5, 1), (1, 1e4), (1e-2, 1e-4)])
def test_units_do_not_matter(data, matrix):
    F, f, x = regression()
    penalties = L1(data * matrix) + L1(2 * data * matrix, of=differences(24))
    result = ddc.solve(Problem.from_blocks([Block(LeastSquares(matrix * F, data * f) + penalties)]), METHODS[2])
    expected = optimum(cp.sum_squares(F @ x - f) / 2 + cp.norm1(x) + 2 * cp.norm1(cp.diff(x)))
    assert result.status == "optimal" and result.iterations < 100
    assert result.objective == pytest.approx(data**2 * expected, rel=1e-4)


def test_infeasible_and_unbounded_are_proved():
    rows = np.ones((1, 4))
    infeasible = Problem.from_blocks([Block(GroupL2(1, 2), rows, (0, 1))], lower=5)
    unbounded = Problem.from_blocks([Block(Linear([-1, 0, 0, 0]), rows), Block(GroupL2(1, 2), rows)], 0, 0)
    for problem, status in ((infeasible, "infeasible"), (unbounded, "unbounded")):
        result = ddc.solve(problem)
        assert result.status == status and ddc.verify(problem, result)


def test_infeasible_with_operators_is_never_optimal():
    problem = Problem.from_blocks([Block(L1(), aslinearoperator(np.ones((1, 4))), (0, 1))], lower=5)
    result = ddc.solve(problem, max_iter=60)
    assert result.status in ("iteration_limit", "stalled") and result.primal_residual > 0.1


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from(METHODS), st.sampled_from([1, 2, 3, 4, 10]))
def test_random_block_problems(seed, method, count):
    rng, blocks, total, objective, constraints, middle = np.random.default_rng(seed), [], 0, 0, [], 0
    for _ in range(count):
        A, F, f, x = rng.normal(size=(3, 4)), rng.normal(size=(6, 4)), rng.normal(size=6), cp.Variable(4)
        wrap = [np.asarray, sp.coo_array, aslinearoperator][rng.integers(3)]
        term, value = [
            (L1(0.5, center=0.3), cp.norm1(x - 0.3) / 2),
            (GroupL2(1.0, 2), cp.sum(group_norms(x, 2))),
            (GroupL2(0.3, 3, of=wrap(F)), 0.3 * cp.sum(group_norms(F @ x, 3))),
            (Quadratic(A.T @ A), cp.sum_squares(A @ x) / 2),
        ][rng.integers(4)]
        box, local = rng.random(2) < 0.5
        rows = (np.ones((1, 4)), None, 0.5) if local else None
        blocks.append(Block(LeastSquares(wrap(F), f) + term, wrap(A), (-0.5, 0.5) if box else None, rows))
        constraints += [cp.abs(x) <= 0.5] * int(box) + [cp.sum(x) <= 0.5] * int(local)
        total, objective = total + A @ x, objective + cp.sum_squares(F @ x - f) / 2 + value
        middle += A @ rng.uniform(-0.4, 0.1, 4)
    lower, upper = middle - [0, 0.1, 0], middle + np.array([0, 0.1, 50])
    solved(
        Problem.from_blocks(blocks, lower, upper),
        method,
        optimum(objective, [*constraints, total >= lower, total <= upper]),
    )


@every_method
def test_a_smooth_term_without_curvature(method):
    """The Barzilai-Borwein estimate is zero at every step, here and long after the optimum is reached."""
    c = np.array([1.0, 2, 3])
    blocks = [Block(ddc.Smooth(c.dot, lambda x: c), np.eye(3)), Block(GroupL2(5.0, 3) + Quadratic(1e-3), -np.eye(3))]
    problem = Problem.from_blocks(blocks, [1, 0, 0], [1, 0, 0])
    solved(problem, method, 1.0)
    assert ddc.solve(problem, method, tol=1e-300, max_iter=90).objective == pytest.approx(1.0)
