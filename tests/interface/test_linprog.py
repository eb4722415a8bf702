"""`interop.linprog` beside SciPy's."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import daskdecomp as ddc
from daskdecomp.interop import linprog


def assert_same(*arguments, **named):
    ours, theirs = linprog(*arguments, **named, options={"tol": 1e-10}), scipy.optimize.linprog(*arguments, **named)
    assert isinstance(ours, scipy.optimize.OptimizeResult)
    assert (ours.status, ours.success) == (theirs.status, theirs.success)
    if not theirs.success:
        assert ours.x is ours.fun is ours.eqlin.marginals is None
        return
    for name in ("fun", "x", "slack", "con"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-5)
    for name in ("ineqlin", "eqlin", "lower", "upper"):
        np.testing.assert_allclose(ours[name].marginals, theirs[name].marginals, atol=1e-5)
        np.testing.assert_allclose(ours[name].residual, theirs[name].residual, atol=1e-5)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans())
def test_random_programs(seed, sparse):
    rng = np.random.default_rng(seed)
    inside, A_eq = rng.uniform(0, 1, 8), rng.normal(size=(2, 8))
    A_ub = np.r_[rng.normal(size=(5, 8)), np.diag(rng.normal(size=8))[:3]]
    bounds = [[(0, None), (None, 2), (-1, 3), (None, None)][k] for k in rng.integers(4, size=8)]
    form = sp.coo_matrix if sparse else np.ndarray.tolist
    assert_same(rng.normal(size=8), form(A_ub), A_ub @ inside + rng.random(8), form(A_eq), A_eq @ inside, bounds)


@pytest.mark.parametrize(
    "arguments",
    [
        {"c": [1, 2]},
        {"c": [[-1], [-2]], "A_ub": [[1, 1]], "b_ub": 3, "bounds": None},
        {"c": [1, -2], "bounds": [(-1, 4)], "method": "highs-ds"},
        {"c": [1, 3], "A_eq": [[1, 1]], "b_eq": [2], "integrality": [0, 0]},
        {"c": [1, 1], "bounds": [(0, 1), (3, 2)]},
        {"c": [1, 1], "A_ub": [[1, 1]], "b_ub": [-1]},
        {"c": [1, 1], "A_ub": [[1, 0]], "b_ub": [-1]},
        {"c": [-1, 1], "A_ub": [[-1, 1]], "b_ub": [1]},
    ],
)
def test_forms_and_statuses(arguments):
    assert_same(**arguments)


def test_the_case_of_a_method_and_what_a_callback_returns_do_not_matter():
    found = linprog([-3, -2], [[2, 1], [1, 1]], [10, 8], method="Interior-Point", callback=lambda step: True)
    assert found.success and found.fun == pytest.approx(-18)


def test_limits_callback_and_unused_options():
    seen, options = [], {"maxiter": 1, "presolve": False, "simplex_strategy": 1}
    with pytest.warns(scipy.optimize.OptimizeWarning, match="not used: simplex_strategy$"):
        found = linprog([-1, -2, -1], [[1, 1, 2], [3, 1, 1]], [4, 6], callback=seen.append, options=options)
    assert (found.status, found.success, found.nit, [step.nit for step in seen]) == (1, False, 1, [1])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"A_ub": [[1, 2, 3]], "b_ub": [1]}, "A_ub has shape"),
        ({"A_eq": [[1, 2]]}, "b_eq has shape"),
        ({"b_ub": [1]}, "b_ub has shape"),
        ({"bounds": [(0, 1)] * 3}, "bounds has shape"),
        ({"integrality": 1}, "integer"),
        ({"method": "newton"}, "no method"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(ddc.InputError, match=cause):
        linprog([1, 1], **arguments)
