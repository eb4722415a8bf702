"""What users may pass as a Block's data, and what is refused."""

import copy
import functools
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import daskdecomp as ddc
from daskdecomp import L1, Block, GroupL2, LeastSquares, Linear, Problem, Quadratic

nan, inf, ones, row = np.nan, np.inf, np.ones(2), np.ones((1, 2))
HUGE = 2**31 + 5

BAD = [
    (Block(Linear([1, nan])), r"Linear: c\[1\] is NaN"),
    (Block(Linear([1, inf])), r"Linear: c\[1\] is inf"),
    (Block(Linear([1, None])), r"Linear: c\[1\] is NaN"),
    (Block(Linear(["a", "b"])), "Linear: c must hold real numbers"),
    (Block(Linear([1j, 1])), "Linear: c must hold real numbers"),
    (Block(Linear(np.ma.array(ones, mask=[0, 1]))), "Linear: c must hold real numbers"),
    (Block(Linear(row)), r"Linear: c has shape \(1, 2\)"),
    (Block(Linear(ones) + Linear(np.ones(3))), r"Linear: c has shape \(3,\)"),
    (Block(Linear(1.0)), "the number of variables is unknown"),
    (Block(ones), "objective must be a sum of terms"),
    (Block(Quadratic([[1, 2], [2, 1]])), "Quadratic: Q is not positive semidefinite"),
    (Block(Quadratic([[0, 1], [1, 0]])), "Quadratic: Q is not positive semidefinite"),
    (Block(Quadratic([1, -1e-12])), "Quadratic: Q is not positive semidefinite"),
    (
        Block(Quadratic(sp.eye_array(900) + 0.6 * (sp.eye_array(900, k=1) + sp.eye_array(900, k=-1)))),
        "Quadratic: Q is not pos",
    ),
    (Block(Quadratic([[1, 0], [0, nan]])), r"Quadratic: Q\[1, 1\] is NaN"),
    (Block(Quadratic(np.ones((3, 2)))), r"Quadratic: Q has shape \(3, 2\)"),
    (Block(Quadratic(aslinearoperator(np.eye(2)))), "Quadratic: Q is an operator"),
    (Block(Linear(ones), [[1, nan]]), r"coupling\[0, 1\] is NaN"),
    (Block(Linear(ones), sp.lil_array([[1, nan]])), r"coupling\[0, 1\] is NaN"),
    (Block(Linear(ones), np.ones((1, 3))), r"coupling has shape \(1, 3\), expected 2 columns"),
    (Block(Linear(ones), ones), "coupling must be a matrix"),
    (Block(Linear(ones), sp.coo_array(ones)), "coupling must be a matrix"),
    (Block(Linear(ones), [[1, 1], [1]]), "coupling is ragged"),
    (Block(Linear(ones), np.ones((2, 2))), "coupling has 2 rows, but block 0 has 1"),
    (Block(Linear(ones), bounds=([0, 2], 1)), "bounds are crossed at index 1"),
    (Block(Linear(ones), bounds=(inf, None)), "bounds are crossed at index 0"),
    (Block(Linear(ones), bounds=(nan, 1)), r"bounds: lower\[0\] is NaN"),
    (Block(Linear(ones), bounds=(0, [1, 1, 1])), r"bounds: upper has shape \(3,\)"),
    (Block(Linear(ones), bounds=(0, 1, 2)), r"bounds must be \(lower, upper\)"),
    (Block(constraints=(row, 2, 1)), "constraints are crossed at index 0"),
    (Block(constraints=(row, [0, 0], 1)), r"constraints: lower has shape \(2,\)"),
    (Block(constraints=([[nan, 1]], 0, 1)), r"constraints: E\[0, 0\] is NaN"),
    (Block(constraints=(aslinearoperator(row), 0, 1)), "constraints: E is an operator"),
    (Block(L1([1, -1])), r"L1: weight\[1\] is -1"),
    (Block(L1(1, center=[0, nan])), r"L1: center\[1\] is NaN"),
    (Block(Linear(ones) + L1(of=np.ones((1, 3)))), r"L1: of has shape \(1, 3\)"),
    (Block(ddc.Power(ones, 0.5)), r"Power: exponent\[0\] is 0.5"),
    (Block(ddc.NegLog(ones), bounds=(None, 0)), "bounds: upper.*domain of NegLog"),
    (Block(GroupL2(1, 3), row), "GroupL2: there are 2 entries, but size 3 does not divide"),
    (Block(GroupL2(1, [1, 2]), row), "GroupL2: there are 2 entries, but the sizes add up to 3"),
    (Block(GroupL2(1, 0), row), "GroupL2: size must be a positive whole number"),
    (Block(GroupL2(1, nan), row), "GroupL2: size must be a positive whole number"),
    (Block(GroupL2([1, 1], 2), row), r"GroupL2: weight has shape \(2,\)"),
    (Block(GroupL2(-1, 2), row), r"GroupL2: weight\[0\] is -1"),
    (Block(LeastSquares(row, ones)), r"LeastSquares: f has shape \(2,\)"),
    (Block(LeastSquares(row, nan)), r"LeastSquares: f\[0\] is NaN"),
    (Block(LeastSquares(np.full((20, 2), nan))), r"LeastSquares: F\[0, 0\] is NaN"),
    (Block(LeastSquares(ones)), "LeastSquares: F must be a matrix"),
    (Block(LeastSquares(da.ones((4, 2))[da.ones(4) > 0])), "LeastSquares: F has an unknown shape"),
    (Block(LeastSquares(aslinearoperator(1j * row))), "LeastSquares: F is a complex operator"),
    (Block(LeastSquares(aslinearoperator(nan * row))), r"LeastSquares: F: the result of matvec\[0\] is NaN"),
    (Block(None, LinearOperator((1, 2), row.dot)), "coupling: the operator needs a working rmatvec"),
    (Block(None, LinearOperator((1, 2), row.dot, (2 * row.T).dot)), "coupling: rmatvec is not the adjoint"),
    (Block(ddc.Smooth(np.sum, 3), row), "Smooth: gradient must be a function"),
]
ABSURD = [
    Block(Linear(np.broadcast_to(1.0, HUGE))),
    Block(None, sp.coo_array((1, HUGE))),
    Block(Linear(ones), sp.coo_array((HUGE, 2))),
    Block(Linear(ones), np.broadcast_to(1.0, (2**31 - 9, 2))),
    Block(constraints=(sp.coo_array((HUGE, 2)), 0, 1)),
    Block(Quadratic(sp.coo_array((HUGE, HUGE)))),
    Block(Quadratic(np.broadcast_to(1.0, (10**6, 10**6)))),
    Block(L1(of=sp.coo_array((HUGE, 2)))),
    Block(LeastSquares(sp.coo_array((HUGE, 2)))),
    Block(LeastSquares(LinearOperator((HUGE, 2), abs, dtype=float))),
]


@pytest.mark.parametrize("block, message", BAD, ids=[message[:40] for _, message in BAD])
def test_bad_input_names_the_block_and_field(block, message):
    with pytest.raises(ddc.InputError, match=f"^block 1: {message}"):
        Problem.from_blocks([Block(Linear(ones), row), block], 0, 1)


@pytest.mark.parametrize("block", ABSURD)
def test_absurd_sizes_are_refused_before_anything_is_allocated(block):
    tracemalloc.start()
    try:
        with pytest.raises(ddc.InputError, match=r"block 0: .* the limit is"):
            Problem.from_blocks([block])
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "change, message",
    [
        ({"c": [1, nan]}, r"c\[1\] is NaN"),
        ({"A": np.ones((1, 3))}, "A has shape"),
        ({"A": aslinearoperator(row)}, "A is an operator"),
        ({"lower": 2}, "rows' bounds are crossed"),
        ({"bounds": (1, 0)}, "bounds are crossed"),
        ({"Q": [[1, 2], [2, 1]]}, "Q is not positive semidefinite"),
        ({"Q": ones, "maximize": True}, "not positive semidefinite"),
        ({"c": 1.0, "A": sp.coo_array((1, HUGE))}, "the limit is"),
        ({"coupling_rows": [1]}, "coupling_rows holds 1"),
    ],
)
def test_bad_matrices(change, message):
    with pytest.raises(ddc.InputError, match=message):
        Problem.from_matrices(**{"c": ones, "A": row, "lower": 0, "upper": 1} | change)


def read_only(value):
    array = np.array(value, float)
    array.flags.writeable = False
    return array


def untidy_csr(value):
    """Each entry twice at half its size, in falling order, with zeros stored."""
    m, n = np.shape(value)
    data = np.tile(np.array(value)[:, ::-1] / 2, 2).ravel()
    return sp.csr_array((data, np.tile(np.arange(n)[::-1], 2 * m), 2 * n * np.arange(m + 1)), shape=(m, n))


DENSE = {
    "list": copy.deepcopy,
    "int8": lambda v: np.array(v, np.int8),
    "int64": np.array,
    "float32": lambda v: np.array(v, np.float32),
    "big-endian": lambda v: np.array(v, ">f8"),
    "object": lambda v: np.array(v, object),
    "read-only": read_only,
    "strided": lambda v: np.repeat(np.array(v, float), 2, axis=-1)[..., ::2],
}
SPARSE = {
    f"{name}_{kind}": functools.partial(getattr(sp, f"{name}_{kind}"), dtype=dtype)
    for name in ("csr", "csc", "coo", "bsr", "dia", "dok", "lil")
    for kind, dtype in (("array", float), ("matrix", np.int16))
} | {"untidy": untidy_csr}


def contents(value):
    stored = [np.array(getattr(value, name)).tolist() for name in ("indices", "indptr") if hasattr(value, name)]
    return [*stored, np.array(value.toarray() if sp.issparse(value) else value).tolist()]


@pytest.mark.parametrize("form", DENSE | SPARSE)
def test_every_form_gives_the_same_answer_and_is_left_unchanged(form):
    matrices = [
        (DENSE | SPARSE)[form](v) for v in ([[2, 1], [1, 2]], [[1, 1]], [[1, -1]], [[1, 0], [0, 100]], [[0, 1]])
    ]
    vectors = [DENSE.get(form, np.array)(v) for v in ([-6, -3], [0, 0], [5, 5], [1], [1, 0])]
    (Q, A, E, F, M), (c, lower, upper, b, f) = matrices, vectors
    before = [contents(value) for value in matrices + vectors]
    block = Block(Quadratic(Q) + Linear(c) + LeastSquares(F, f) + L1(b, of=M), A, (lower, upper), (E, None, b))
    by_blocks = ddc.solve(Problem.from_blocks([block], b, b), tol=1e-8)
    flat = ddc.solve(Problem.from_matrices(c, A, b, b, (lower, upper), Q), tol=1e-8)
    assert (by_blocks.objective, flat.objective) == pytest.approx((-5, -5))  # both at x = (1, 0)
    assert [contents(value) for value in matrices + vectors] == before


def test_later_changes_to_the_input_do_not_reach_the_problem():
    c, A, F, f = np.array([1.0, 2]), sp.csc_array(row), np.eye(2), np.zeros(2)
    problem = Problem.from_blocks([Block(Linear(c) + LeastSquares(F, f), A, (0, None))], 1, 1)
    c[:], A.data[:], F[:], f[:] = nan, nan, nan, nan
    assert ddc.solve(problem, tol=1e-9).objective == pytest.approx(1.5)
