"""Every dual method on every family, and the families' known answers."""

import functools

import numpy as np
import pytest
from dual_cases import FAMILIES, METHODS, assert_solved, optimum, tolerance

import daskdecomp as ddc
from daskdecomp import families
from daskdecomp.families.sparse import planted_signal


@functools.cache
def solved(family):
    problem = FAMILIES[family]()
    return problem, optimum(problem)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", [*METHODS, "interior-point"])
def test_method_agrees_with_clarabel(method, family):
    problem, expected = solved(family)
    assert_solved(problem, ddc.solve(problem, method, tolerance(method), max_iter=5000), expected)


@pytest.mark.parametrize("n", [5, 50, 20_000])
def test_weighted_l1_has_its_closed_form(n):
    result = ddc.solve(families.weighted_l1(n))
    assert result.objective == pytest.approx(1.5 * n, rel=2e-6)
    assert result.prices == pytest.approx([1.0], rel=1e-4)


def test_separable_qp_has_zero_prices():
    assert np.abs(ddc.solve(families.separable_qp(5, 10, 8), tol=1e-9).prices).max() < 1e-5


@pytest.mark.parametrize("family", [families.basis_pursuit, families.exponential_l1])
def test_the_planted_signal_is_recovered(family):
    x, (places, values) = ddc.solve(family(300, 80, 5, seed=3)).x.compute(), planted_signal(300, 5, 3)
    assert np.array_equal(np.flatnonzero(np.abs(x) > 1e-4), places)
    assert x[places] == pytest.approx(values, abs=1e-4)


def test_basis_pursuit_has_orthonormal_rows():
    (entry,) = families.basis_pursuit(60, 20, 3)._catalog.entries
    assert pytest.approx(np.eye(20), abs=1e-12) == entry.load().A @ entry.load().A.T


def test_a_family_streams_to_a_store(tmp_path):
    families.log_utility(5, 8, 6, store=tmp_path / "p.zarr")
    stored = ddc.solve(ddc.Problem.open(tmp_path / "p.zarr"), "path-newton")
    assert stored.objective == pytest.approx(optimum(families.log_utility(5, 8, 6)), rel=1e-5)


@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        (families.basis_pursuit, {"n": 10, "m": 20, "nonzeros": 2}, "cannot exceed n"),
        (families.basis_pursuit, {"bound": 1.0}, "bound must be at least 2"),
        (families.exponential_l1, {"n": 5, "nonzeros": 6}, "nonzeros"),
        (families.weighted_l1, {"n": 0}, "n must be an integer"),
        (families.separable_qp, {"density": 0.0}, "density"),
        (families.congested_routing, {"nodes": 3}, "at least 4"),
    ],
)
def test_bad_sizes_are_refused(family, arguments, message):
    with pytest.raises(ddc.InputError, match=message):
        family(**arguments)
