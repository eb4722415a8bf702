"""Shifting variables, or scaling the data, changes no status, and no more of x than rounding forces."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from random_problems import random_case, reference

import daskdecomp as ddc
from daskdecomp.store.vectors import Vector


def problem_of(case, shift=0.0, size=1.0, rows=1.0, cost=1.0):
    """The model in x' = size (x + shift), with its rows and its objective scaled."""
    shift = shift + 0 * case.c
    sides = (rows * size * (side + case.A @ shift) for side in (case.row_lower, case.row_upper))
    bounds = size * (case.lower + shift), size * (case.upper + shift)
    Q = cost / size * case.Q if case.Q.any() else None
    return ddc.Problem.from_matrices(cost * (case.c - case.Q @ shift), rows * case.A, *sides, bounds, Q)


@pytest.mark.parametrize("kind", ["shift", "size", "all"])
def test_a_disguised_model_has_the_plain_one_s_answer(kind):
    statuses = [check_disguise(seed, kind, exponent) for seed, exponent in enumerate(np.linspace(-8, 8, 70), 1300)]
    assert set(statuses) == {"optimal", "infeasible"}


def test_huge_duals_on_one_row_excuse_no_gap_on_another():
    assert check_disguise(1337, "shift", 7.0) == "optimal"


def check_disguise(seed, kind, exponent):
    """Rows keep x within 30 of the origin: on an endless optimal face, no x would be better than another."""
    case, rng = random_case(seed), np.random.default_rng(seed)
    box = {"row_lower": np.r_[case.row_lower, 0 * case.c - 30], "row_upper": np.r_[case.row_upper, 0 * case.c + 30]}
    case = replace(case, A=np.r_[case.A, np.eye(case.c.size)], **box)
    status, optimum = reference(case)
    shift = np.round(10 ** (1 + abs(exponent)) * rng.uniform(-1, 1, case.c.size)) * (kind == "shift")
    size, everything = (10.0 ** (exponent * (kind == name)) for name in ("size", "all"))
    result = ddc.solve(problem := problem_of(case, shift, size, everything, everything))
    assert ddc.verify(problem, result) and result.status in (status or result.status, "stalled")
    if result.status == status == "optimal":
        x, rounding = result.x.compute() / size - shift, 1e-14 * np.abs(shift).max()
        violation = np.maximum(case.row_lower - case.A @ x, case.A @ x - case.row_upper)
        assert (violation <= (3e-5 + rounding) * np.abs(case.A).sum(axis=1)).all()
        worth = 1 + np.abs(case.c + case.Q @ x).sum() + np.trace(case.Q)
        assert abs(case.c @ x + x @ case.Q @ x / 2 - optimum) <= (1e-4 + 10 * rounding) * worth
    return result.status


def start_times(window, as_rows):
    """Three times near 1.7e9 that must be 600 and 900 apart."""
    A, lower, upper = [[-1, 1, 0], [0, -1, 1]], [600, 900], [np.inf] * 2
    if as_rows:
        A, lower, upper = np.r_[A, np.eye(3)], lower + [1.7e9] * 3, upper + [1.7e9 + window] * 3
    return ddc.Problem.from_matrices([0, 0, 1], A, lower, upper, (0, None) if as_rows else (1.7e9, 1.7e9 + window))


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("as_rows", [True, False])
def test_the_size_of_x_excuses_no_violation(as_rows, presolve):
    tight = ddc.solve(problem := start_times(1000, as_rows), presolve=presolve)
    assert tight.status == "infeasible" and ddc.verify(problem, tight)
    wide = ddc.solve(start_times(86400, as_rows), presolve=presolve)
    np.testing.assert_allclose(wide.x.compute() - 1.7e9, [0, 600, 1500], atol=0.5)


@pytest.mark.parametrize("earlier_release", [False, True])
def test_verify_refuses_such_a_violation(earlier_release):
    honest = ddc.solve(problem := start_times(86400, False))
    values = honest._values | {"objective": 1.7e9 + 900, "gap": 1e-6, "primal_residual": 1e-6}
    if earlier_release:
        del values["span"], values["least"]
    forged = ddc.Result(honest._vectors | {"x": Vector.of(1.7e9 + np.array([0, 0, 900.0]))}, values)
    assert ddc.verify(problem, honest) and not ddc.verify(problem, forged)


@pytest.mark.parametrize("level", [1e4, 1e6, 1e8])
@pytest.mark.parametrize("loss", [cp.norm1, cp.norm_inf, lambda error: cp.sum(cp.huber(error))])
def test_fits_to_readings_at_a_large_level(loss, level):
    rng, x = np.random.default_rng(0), cp.Variable(3)
    F, noise = np.c_[np.ones(40), rng.integers(0, 30, (40, 2))], rng.integers(-5, 6, 40)
    plain = cp.Problem(cp.Minimize(loss(F @ x - noise))).solve(solver="CLARABEL")
    raised = cp.Problem(cp.Minimize(loss(F @ x - (noise + F @ [level, 50, -7]))))
    assert raised.solve(solver=ddc.interop.CvxpySolver()) == pytest.approx(plain, rel=1e-4)


@pytest.mark.parametrize("rounded", [lambda S: S.astype(np.float32).astype(float), lambda S: S.round(8)])
@pytest.mark.parametrize(("assets", "aversion"), [(6, 2), (40, 7.3), (120, 1)])
def test_a_singular_covariance_may_have_been_rounded(rounded, assets, aversion):
    rng, w = np.random.default_rng(assets), cp.Variable(assets)
    exact, mean = np.cov(0.01 * rng.normal(size=(assets // 3, assets)), rowvar=False), 1e-4 * rng.normal(size=assets)
    risk = aversion / 2 * cp.quad_form(w, cp.psd_wrap(exact))
    right = cp.Problem(cp.Minimize(1e4 * (risk - mean @ w)), [cp.sum(w) == 1, w >= 0]).solve(solver="CLARABEL") / 1e4
    assert np.linalg.eigvalsh(rounded(exact))[0] < -1e-14
    problem = ddc.Problem.from_matrices(-mean, np.ones((1, assets)), 1, 1, (0, None), aversion * rounded(exact))
    assert ddc.solve(problem).objective == pytest.approx(right, rel=1e-3)
    with pytest.raises(ddc.InputError, match="not convex"):
        ddc.Problem.from_matrices(mean, None, Q=rounded(exact - 1e-6 * np.eye(assets)))


@pytest.mark.parametrize("stored", [False, True])
def test_bounds_that_cross_in_a_file_make_it_infeasible(tmp_path, stored):
    path = tmp_path / "m.lp"
    path.write_text("Minimize\n x + y\nSubject To\n r: x + y >= 1\nBounds\n 3 <= y <= 2\nEnd\n")
    problem = ddc.Problem.read(path, store=tmp_path / "p" if stored else None)
    result = ddc.solve(problem := ddc.Problem.open(tmp_path / "p") if stored else problem)
    assert result.status == "infeasible" and "variable y" in result.message and ddc.verify(problem, result)
