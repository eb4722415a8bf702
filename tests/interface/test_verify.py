"""`verify` confirms honest results and catches every kind of false one."""

import ast
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import daskdecomp as ddc
from daskdecomp.store.vectors import Vector

OBJECTIVES = {
    "linear": lambda rng: ddc.Linear(rng.normal(size=4)),
    "quadratic": lambda rng: ddc.Quadratic(np.cov(rng.normal(size=(4, 9)))) + ddc.Linear(rng.normal(size=4)),
    "l1": lambda rng: ddc.L1(1, rng.normal(size=4)) + ddc.L1(0.5, of=rng.normal(size=(3, 4))),
    "logarithms": lambda rng: ddc.NegLog(rng.uniform(1, 2, 4), 0.1) + ddc.Entropy(0.3),
    "growth": lambda rng: ddc.Exp(1, -0.5, of=rng.normal(size=(2, 4))) + ddc.Power(0.2, 2.5),
    "squares": lambda rng: ddc.LeastSquares(rng.normal(size=(6, 4)), rng.normal(size=6)),
    "own": lambda rng: ddc.Smooth(lambda x: np.cosh(x - 1).sum(), lambda x: np.sinh(x - 1), lambda x: np.cosh(x - 1)),
}


def make(kind="quadratic", seed=0, shared=False, capacity=2.0, **options):
    rng = np.random.default_rng(seed)
    blocks = [
        ddc.Block(
            OBJECTIVES[kind](rng),
            sp.csr_array(rng.uniform(0.5, 1, (2, 4))) if k % 2 else rng.uniform(0.5, 1, (2, 4)),
            (0, 2),
            (np.ones((1, 4)), 0.2, 1.5),
            [[rng.normal()]] if shared else None,
        )
        for k in range(5)
    ]
    root = ddc.Block(ddc.Quadratic([1.0]) + ddc.L1(0.1, of=[[2.0]]), [[1.0], [0.0]], (-1, 1)) if shared else None
    return ddc.Problem.from_blocks(blocks, upper=capacity, shared=root, partition_size=3000, **options)


def altered(result, **changes):
    """A copy in which a scalar is replaced, a vector is passed through a function, or a vector is dropped."""
    vectors, values = dict(result._vectors), dict(result._values)
    for name, change in changes.items():
        if name in values:
            values[name] = change
        elif change is None:
            del vectors[name]
        else:
            vectors[name] = Vector.of(change(vectors[name].read() if name in vectors else None))
    return ddc.Result(vectors, values)


def nudge(index, amount):
    return lambda vector: vector + np.where(np.arange(vector.size) == index, amount, 0)


@pytest.fixture(scope="module")
def solved():
    problem = make(shared=True)
    return problem, ddc.solve(problem)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("kind", OBJECTIVES)
def test_the_solver_and_the_check_measure_alike(kind, shared):
    problem = make(kind, shared=shared)
    for limit, status in ((2, "iteration_limit"), (None, "optimal")):
        result = ddc.solve(problem, max_iter=limit)
        found = ddc.verify(problem, result)
        assert (found.status, found.failures, bool(found)) == (status, (), True)
        for name in ("objective", "gap", "primal_residual", "dual_residual"):
            assert getattr(found, name) == pytest.approx(getattr(result, name), rel=1e-6, abs=1e-9)


def operator(rng, rows):
    return aslinearoperator(rng.normal(size=(rows, 6)))


FIRST_ORDER = {
    "groups": lambda rng: [ddc.Block(ddc.Quadratic(1) + ddc.Linear(rng.normal(size=6)) + ddc.GroupL2(0.8, 2))],
    "proximal": lambda rng: [
        ddc.Block(
            ddc.LeastSquares(rng.normal(size=(9, 6)), 1)
            + ddc.Proximal(lambda x: abs(x).sum(), lambda v, step: v - np.clip(v, -step, step))
        )
    ],
    "chunks": lambda rng: [ddc.Block(ddc.LeastSquares(rng.normal(size=(300, 6)), 1) + ddc.L1(5)) for _ in range(2)],
    "operators": lambda rng: [
        ddc.Block(ddc.LeastSquares(operator(rng, 9), 1) + ddc.L1(0.2, of=operator(rng, 3)), operator(rng, 2)),
        ddc.Block(ddc.Quadratic(np.ones(2)), np.eye(2)),
    ],
}


@pytest.mark.parametrize("kind", FIRST_ORDER)
def test_groups_operators_and_chunks_of_rows(kind):
    side = 1 if kind == "operators" else None
    problem = ddc.Problem.from_blocks(FIRST_ORDER[kind](np.random.default_rng(0)), side, side, partition_size=8000)
    for result in (ddc.solve(problem, max_iter=1), ddc.solve(problem, tol=1e-4)):
        found = ddc.verify(problem, result)
        assert found.failures == ()
        for name in ("objective", "gap", "primal_residual", "dual_residual"):
            assert getattr(found, name) == pytest.approx(getattr(result, name), rel=1e-6, abs=1e-9)
    assert result.status == "optimal" and not ddc.verify(problem, altered(result, x=nudge(1, 0.01)))


def test_the_measures_of_a_point_worked_by_hand():
    problem = ddc.Problem.from_matrices([1, 3], [[1, 1]], lower=4, bounds=(0, [5, None]), coupling_rows=[0])
    point = {"x": lambda _: np.array([2.0, 1]), "row_duals": lambda _: np.array([4.0])}
    found = ddc.verify(problem, altered(ddc.solve(problem), **point))
    assert (found.objective, found.primal_residual, found.dual_residual) == (5, 1 / (1 + 3), 1 / (1 + 3 + 4))
    assert found.gap == (3 * 3 + 1 + 4) / (1 + 5)


@settings(max_examples=40)
@given(st.sampled_from(["x", "row_duals", "prices", "shared"]), st.integers(0, 99), st.sampled_from([-0.05, 9, np.nan]))
def test_any_changed_entry_is_caught(solved, name, index, amount):
    problem, result = solved
    assert not ddc.verify(problem, altered(result, **{name: nudge(index % result._vectors[name].size, amount)}))


def test_changed_scalars_are_caught(solved):
    problem, result = solved
    early = ddc.solve(problem, max_iter=2)
    perfect = dict.fromkeys(("gap", "primal_residual", "dual_residual"), 0.0)
    for false, cause in [
        (altered(result, objective=result.objective + 1e-8), "objective is given as"),
        (altered(result, objective=np.nan), "objective is given as"),
        (altered(result, status="infeasible"), "no certificate"),
        (altered(result, status="unbounded", certificate=lambda _: np.ones(22), objective=-np.inf), "certificate"),
        (altered(result, status="stalled", tol=1e-4), "point is optimal"),
        (altered(result, status="fine"), "not a status"),
        (altered(early, status="optimal", **perfect), "above the tolerance"),
        (altered(early, status="optimal", tol=np.inf), "between 0 and 1"),
        (altered(early, **perfect), "is given as 0.00e"),
    ]:
        assert cause in " ".join(ddc.verify(problem, false).failures)


def test_a_result_of_another_problem_is_caught(solved):
    assert not ddc.verify(make(seed=1, shared=True), solved[1])
    assert not ddc.verify(make(shared=True, capacity=1.0), solved[1])
    assert "another problem" in ddc.verify(ddc.families.allocation(9), solved[1]).failures[0]


def test_a_stricter_tolerance(solved):
    rough = ddc.solve(solved[0], tol=1e-2)
    assert ddc.verify(solved[0], rough) and not ddc.verify(solved[0], rough, tol=1e-9)


@pytest.mark.parametrize("kind", ["linear", "l1"])
def test_infeasible(kind):
    problem = make(kind, capacity=0.1)
    result = ddc.solve(problem)
    assert result.status == "infeasible" and ddc.verify(problem, result)
    assert not ddc.verify(make(kind), result)
    for change in (np.negative, np.zeros_like, nudge(0, -np.inf), nudge(3, np.nan), None):
        assert not ddc.verify(problem, altered(result, certificate=change))
    assert not ddc.verify(problem, altered(result, status="optimal"))
    assert not ddc.verify(problem, altered(result, objective=1.0))


@pytest.mark.parametrize(
    "objective", [ddc.Linear([-1, 0]), ddc.NegLog([1, 0]), ddc.Linear([-2, 0]) + ddc.L1(of=[[1, 0]]) + ddc.Exp(1, -1)]
)
def test_unbounded(objective):
    def problem(top):
        first = ddc.Block(objective, None, (0, top), ([[1, -1]], 1, 2), [[-1]])
        second = ddc.Block(None, None, (0, None), ([[1]], None, 0), [[1]])
        return ddc.Problem.from_blocks([first, second], shared=ddc.Block(bounds=([-5], 5)))

    result = ddc.solve(problem(None))
    assert result.status == "unbounded" and ddc.verify(problem(None), result)
    assert not ddc.verify(problem(1e9), result)
    for change in (np.negative, np.zeros_like, nudge(0, 0.5)):
        assert not ddc.verify(problem(None), altered(result, certificate=change))
    assert "feasible point" in ddc.verify(problem(None), altered(result, x=nudge(0, 1e9))).failures[0]


def test_stores_are_read_once_each_partition(tmp_path, monkeypatch):
    problem = make(store=tmp_path / "p.zarr")
    ddc.solve(problem).to_zarr(tmp_path / "r.zarr")
    entry, loaded = type(problem._catalog.entries[0]), []
    monkeypatch.setattr(entry, "load", lambda self, load=entry.load: loaded.append(self) or load(self))
    assert ddc.verify(tmp_path / "p.zarr", tmp_path / "r.zarr")
    assert len(loaded) == len(problem._catalog.entries) > 1


def test_no_code_is_shared_with_the_methods():
    files = list((Path(ddc.__file__).parent / "verification").glob("*.py"))
    imports = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    lines = [ast.unparse(node) for node in imports if isinstance(node, ast.Import | ast.ImportFrom)]
    assert lines and not [line for line in lines if "methods" in line or "kernels" in line or "numba" in line]
