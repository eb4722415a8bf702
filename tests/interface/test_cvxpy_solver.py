"""CVXPY models solved here and by Clarabel."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import daskdecomp as ddc

cp = pytest.importorskip("cvxpy")


def allocation(rng):
    x, demand = cp.Variable((60, 4)), rng.uniform(0.5, 2, (60, 4))
    rows = [x >= 0, cp.sum(x, axis=1) <= 1, cp.sum(cp.multiply(demand, x), axis=0) <= rng.uniform(5, 9, 4)]
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(rng.lognormal(size=(60, 4)), x)) + 7), rows)


def transport(rng):
    x, need = cp.Variable((5, 8), nonneg=True), rng.uniform(1, 2, 8)
    rows = [cp.sum(x, axis=0) == need, cp.sum(x, axis=1) <= rng.uniform(2.5, 4, 5)]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(rng.uniform(1, 9, (5, 8)), x))), rows)


def portfolio(rng):
    w, root = cp.Variable(12), rng.normal(size=(12, 12))
    gain = rng.uniform(0, 3, 12) @ w - cp.quad_form(w, root @ root.T / 12 + 0.1 * np.eye(12))
    return cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w >= 0, 2 * w <= 0.6])


def lasso(rng):
    x = cp.Variable(20)
    return cp.Problem(
        cp.Minimize(cp.sum_squares(rng.normal(size=(30, 20)) @ x - rng.normal(size=30)) + 3 * cp.norm1(x))
    )


def chebyshev_fit(rng):
    x = cp.Variable(5)
    return cp.Problem(cp.Minimize(cp.norm_inf(rng.normal(size=(40, 5)) @ x - rng.normal(size=40))), [x[0] == 0.3])


def control(rng):
    state, push = cp.Variable(16), cp.Variable(15, bounds=[-0.4, 0.4])
    rows = [state[0] == 3, state[1:] == 0.95 * state[:-1] + push + rng.normal(0, 0.1, 15)]
    return cp.Problem(cp.Minimize(cp.sum_squares(state) + cp.sum_squares(push)), rows)


def support_vectors(rng):
    points, w, b = rng.normal(size=(50, 3)), cp.Variable(3), cp.Variable()
    labels = np.sign(points @ [1, -2, 0.5] + rng.normal(size=50))
    loss = cp.sum(cp.pos(1 - cp.multiply(labels, points @ w + b)))
    return cp.Problem(cp.Minimize(loss + cp.sum_squares(w)), [cp.abs(w) <= 1])


def two_stage(rng):
    order, sold = cp.Variable(), cp.Variable(41)
    rows = [sold <= order, sold <= rng.uniform(5, 15, 41), order >= 0]
    return cp.Problem(cp.Maximize(3 * cp.sum(sold) / 41 - order), rows)


def huber_fit(rng):
    x = cp.Variable(4)
    return cp.Problem(
        cp.Minimize(cp.sum(cp.huber(rng.normal(size=(25, 4)) @ x - rng.standard_cauchy(25)))), [x >= -0.1]
    )


def only_bounds(rng):
    x = cp.Variable(6)
    return cp.Problem(cp.Minimize(rng.normal(size=6) @ x), [x >= -1, 3 * x >= -2, -2 * x >= -5, x <= 9])


def infeasible(rng):
    x = cp.Variable((10, 2))
    return cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= 0, cp.sum(x, axis=1) == 1, cp.sum(x, axis=0) <= 4])


def crossed_bounds(rng):
    x = cp.Variable(3)
    return cp.Problem(cp.Maximize(cp.sum(x)), [x <= 1, x[1] >= 2])


def unbounded(rng):
    x = cp.Variable(4)
    return cp.Problem(cp.Maximize(cp.sum(x) - cp.square(x[3])), [x[0] - x[1] <= 1, x[2] <= 1, x >= 0])


MODELS = [allocation, transport, portfolio, lasso, chebyshev_fit, control, support_vectors, two_stage, huber_fit]
MODELS += [only_bounds, infeasible, crossed_bounds, unbounded]


def assert_matches_clarabel(build, seed):
    ours, theirs = (build(np.random.default_rng(seed)) for _ in range(2))
    ours.solve(solver=ddc.interop.CvxpySolver(), tol=1e-9)
    theirs.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert ours.status == theirs.status
    assert ours.value == pytest.approx(theirs.value, rel=1e-7, abs=1e-7)
    if ours.status == "optimal":
        for mine, reference in zip(ours.constraints, theirs.constraints, strict=True):
            assert np.max(mine.violation()) < 1e-7
            np.testing.assert_allclose(mine.dual_value, reference.dual_value, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("build", MODELS)
def test_status_value_and_duals_match_clarabel(build):
    assert_matches_clarabel(build, 0)


@settings(max_examples=15)
@given(st.sampled_from([allocation, transport, portfolio, only_bounds]), st.integers(1, 10**6))
def test_other_seeds_match_too(build, seed):
    assert_matches_clarabel(build, seed)


def test_structure_is_detected():
    model = allocation(np.random.default_rng(0))
    model.solve(solver=ddc.interop.CvxpySolver())
    stats = model.solver_stats
    np.testing.assert_allclose(-stats.extra_stats.prices, model.constraints[2].dual_value)
    assert (stats.solver_name, stats.num_iters) == ("DASKDECOMP", stats.extra_stats.iterations)


def test_duals_of_an_infeasible_model_are_a_certificate():
    pytest.importorskip("cvxpy", minversion="1.9")
    model = infeasible(None)
    model.solve(solver=ddc.interop.CvxpySolver())
    signs, totals, capacities = (row.dual_value for row in model.constraints)
    np.testing.assert_allclose(totals[:, None] + capacities - signs, 0, atol=1e-9)
    assert min(signs.min(), capacities.min()) >= 0 > totals.sum() + 4 * capacities.sum()


def test_options_pass_through(capsys):
    model, seen = portfolio(np.random.default_rng(0)), []
    with pytest.warns(UserWarning, match="inaccurate"):
        model.solve(
            solver=ddc.interop.CvxpySolver(method="interior-point", max_iter=9), max_iter=2, callback=seen.append
        )
    assert (model.status, len(seen), capsys.readouterr().err) == ("user_limit", 2, "")
    with pytest.raises(ddc.InputError, match="no option 'eps'"):
        model.solve(solver=ddc.interop.CvxpySolver(), eps=1)


def test_each_solver_object_keeps_its_own_options():
    model = portfolio(np.random.default_rng(0))
    for tol in (1e-2, 1e-8):
        model.solve(solver=ddc.interop.CvxpySolver(tol=tol))
        assert model.solver_stats.extra_stats.tol == tol


def test_parameters_change_between_solves():
    x, target, solver = cp.Variable(3), cp.Parameter(3), ddc.interop.CvxpySolver(tol=1e-9)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.sum(x) == 0])
    for target.value in (np.array([1.0, 2, 3]), np.array([5.0, 0, 1])):
        model.solve(solver=solver)
        np.testing.assert_allclose(x.value, target.value - target.value.mean(), atol=1e-6)


def test_semidefinite_cones_and_integers_are_refused():
    for x, cost, cause in (
        (cp.Variable((2, 2), PSD=True), cp.trace, "semidefinite"),
        (cp.Variable((2, 3)), cp.sigma_max, "semidefinite"),
        (cp.Variable(2, integer=True), cp.sum, None),
    ):
        with pytest.raises(cp.SolverError, match=cause):
            cp.Problem(cp.Minimize(cost(x)), [x >= 1]).solve(solver=ddc.interop.CvxpySolver())


@pytest.mark.slow
def test_cvxpy_and_matplotlib_are_optional():
    code = """
import sys
sys.modules["cvxpy"] = sys.modules["matplotlib"] = None
import daskdecomp as ddc
ddc.interop.linprog
for use in (lambda: ddc.interop.CvxpySolver, ddc.families.allocation(3).plot):
    try:
        use()
    except ImportError as error:
        print(error)
"""
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "pip install cvxpy" in printed and "pip install matplotlib" in printed
