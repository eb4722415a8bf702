"""Gram solves against dense algebra, and proximal maps against a scalar search."""

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import aslinearoperator

import daskdecomp as ddc
from daskdecomp.kernels import gram, objective
from daskdecomp.kernels.maps import Map, Patch, fastest_layout
from daskdecomp.kernels.proximal import Prox
from daskdecomp.model.block import to_partition
from daskdecomp.model.operators import CouplingOperator


def as_map(A, copy=0.0):
    if not hasattr(A, "matvec"):
        return Map(fastest_layout(sp.csr_array(A)), copy=copy)
    patch = Patch(CouplingOperator.checked(A, None, "A"), 1.0, slice(None), slice(None), slice(None))
    return Map(fastest_layout(sp.csr_array(A.shape)), [patch], copy)


def banded(n):
    return sp.diags_array([np.linspace(1, 2, n), -np.ones(n - 1)], offsets=[0, 1])


def offering(n):
    matrix = banded(n).toarray()
    operator = aslinearoperator(matrix)
    operator.gram_solve = lambda r, shift: np.linalg.solve(matrix.T @ matrix + shift * np.eye(n), r)
    return operator


CASES = {
    "periodic": (lambda: sp.eye_array(301) - sp.eye_array(301, k=1) - sp.eye_array(301, k=-300), gram.Spectral),
    "reflecting": (lambda: pylops.Gradient((40, 30), kind="forward"), gram.Spectral),
    "small": (lambda: np.random.default_rng(0).normal(size=(8, 12)), gram.Spectral),
    "wide": (lambda: np.random.default_rng(0).normal(size=(8, 1200)), gram.Wide),
    "sparse": (lambda: banded(1200), gram.Factored),
    "operator": (lambda: aslinearoperator(banded(1200)), gram.Gram),
    "offered": (lambda: offering(20), gram.Offered),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("copy", [0.0, 0.7])
def test_gram_solves(case, copy):
    make, kind = CASES[case]
    A = as_map(make(), copy)
    solver, rng = gram.plan(A, None, 1e-12, lambda size: True), np.random.default_rng(1)
    v, r = rng.normal(size=(2, A.n))
    u, moved = solver.step(v, r, 0.3, 2.0)
    assert type(solver) is kind
    assert 0.3 * (u - v) + 2 * A.gram(u) == pytest.approx(r, abs=1e-8)
    assert moved == pytest.approx(np.sum((u - v) ** 2))
    y = rng.normal(size=A.forward(v).size)
    assert A.backward(y - solver.project(y, 1e-9)) == pytest.approx(0, abs=1e-3)


def test_without_memory_for_a_factor_conjugate_gradients_are_used():
    assert type(gram.plan(as_map(banded(900)), None, 1e-12, lambda size: False)) is gram.Gram


def test_the_metric_is_the_hessian_when_both_are_circulant():
    A, blur = as_map(CASES["periodic"][0]()), lambda x: 2 * x + np.roll(x, 1) / 2 + np.roll(x, -1) / 2
    solver, (v, r) = gram.plan(A, blur, 0.0, lambda size: True), np.random.default_rng(0).normal(size=(2, 301))
    u, _ = solver.step(v, r, 1.0, 2.0)
    assert solver.is_exact and blur(u - v) + 2 * A.gram(u) == pytest.approx(r, abs=1e-5)


def test_a_wrong_gram_solve_is_refused():
    operator = offering(20)
    operator.gram_solve = lambda r, shift: r / (1 + shift)
    with pytest.raises(ddc.InputError, match="gram_solve"):
        ddc.solve(ddc.Problem.from_blocks([ddc.Block(ddc.L1(), operator)], 1, 1))


def test_a_diagonal_gram_matrix_is_noticed():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 3)))[0]
    assert gram.diagonal_of(as_map(aslinearoperator(rotation * [1, 2, 3]))) == pytest.approx([1, 4, 9])
    assert gram.diagonal_of(as_map(banded(5))) is None


TERMS = [ddc.NegLog(0.5, 1.0), ddc.Entropy(0.1), ddc.Exp(2.0, -3.0), ddc.Power(1.0, 1.3), ddc.L1(0.7, center=0.4)]


@settings(max_examples=60)
@given(st.sets(st.sampled_from(range(5)), min_size=1), st.floats(-30, 30), st.floats(-3, 3), st.booleans())
def test_elementwise_proximal_maps(chosen, r, exponent, bounded):
    part = to_partition(
        ddc.Block(sum(TERMS[i] for i in chosen), bounds=([-0.5], [2.0]) if bounded else ([None], None)), 0
    )
    D = 10.0**exponent

    def value(u):
        return D * u * u / 2 - r * u + objective.evaluate(part, np.array([u])).value

    with np.errstate(all="ignore"):
        u = Prox(part)(np.array([r]), np.array([D]), np.zeros(1))[0]
        ends = max(part.lower[0], u - 1), min(part.upper[0], u + 1)
        rival = minimize_scalar(value, bounds=ends, options={"xatol": 1e-10})
        assert part.lower[0] <= u <= part.upper[0] and value(u) <= rival.fun + 1e-10 * (1 + abs(rival.fun))


def test_group_proximal_map_in_an_uneven_metric():
    rng = np.random.default_rng(0)
    r, D = rng.normal(size=(50, 3)), 10 ** rng.uniform(-3, 3, (50, 3))
    part = to_partition(ddc.Block(ddc.GroupL2(1.5, 3) + ddc.Linear(np.zeros(150))), 0)
    u = Prox(part)(r.ravel(), D.ravel(), np.zeros(150)).reshape(50, 3)
    active = np.linalg.norm(r, axis=1) > 1.5
    assert not u[~active].any()
    assert (r - D * u)[active] == pytest.approx(1.5 * u[active] / np.linalg.norm(u[active], axis=1)[:, None])
