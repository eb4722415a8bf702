import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import daskdecomp as ddc
from daskdecomp.formats import bulk, within
from daskdecomp.model.square_roots import square_root

MPS = "NAME\nROWS\n N c\n N spare\n {} ball\nCOLUMNS\n x c -3\n y c -4\nRHS\n B ball {}\n{}\nENDATA\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / ("a.mps" if text.startswith("NAME") else "a.lp")
        path.write_text(text)
        return ddc.Problem.read(path, **options)

    return read


@pytest.mark.parametrize(
    ("text", "sign"),
    [
        (MPS.format("L", 25, "QCMATRIX ball\n x x 1\n y y 1\nQCMATRIX spare\n x x -1"), -1),
        (MPS.format("G", -25, "QSECTION ball\n x x -2\n y y -2"), 1),
        ("min\n -3 x - 4 y\nst\n ball: [ x^2 + y * y ] <= 25\nend", -1),
        ("min\n -3 x - 4 y\nst\n ball: - [ 2 x^2 ] / 2 - [ y^2 ] + 5 >= -20\nend", 1),
    ],
)
def test_a_ball_and_its_dual(read, tmp_path, text, sign):
    """The optimum is -5 sqrt(b), whose slope at b = 25 is -1/2."""
    read(text, store=tmp_path / "p")
    result = ddc.solve(problem := ddc.Problem.open(tmp_path / "p"), tol=1e-9)
    assert (problem.column_names, problem.row_names) == (["x", "y"], ["ball"]) and ddc.verify(problem, result)
    np.testing.assert_allclose(np.r_[result.x.compute(), result.row_duals.compute()], [3, 4, sign / 2], atol=1e-5)


@pytest.mark.parametrize("size", [1e-8, 1e4, 1e10])
def test_a_row_holds_by_its_own_size(read, size):
    result = ddc.solve(
        read(f"min\n t\nst\n r: [ x^2 + y^2 ] - t <= 0\n s: x + y >= {(2 * size) ** 0.5}\nend"), tol=1e-9
    )
    t, x, y = result.x.compute()
    assert result.status == "optimal" and (t, x * x + y * y) == pytest.approx((size, size), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("seed", range(2))
def test_blocks_with_their_own_rows_and_one_over_all_agree_with_clarabel(read, seed):
    rng, x = np.random.default_rng(seed), cp.Variable(24, nonneg=True)
    c, lines, rules, total = rng.uniform(1, 2, 24), [], [], rng.uniform(0.5, 1, 24)

    def terms(values, names):
        return " ".join(f"{value:+.17g} {name}" for value, name in zip(values, names, strict=True))

    for k, own in enumerate(np.arange(24).reshape(8, 3)):
        root, a, names = rng.normal(size=(2, 3)), rng.normal(size=3), [f"x{j}" for j in own]
        products = terms((root.T @ root).ravel(), [f"{i} * {j}" for i in names for j in names])
        lines.append(f" own{k}: {terms(a, names)} + [ {products} ] <= 2")
        rules.append(a @ x[own] + cp.sum_squares(root @ x[own]) <= 2)
    lines.append(f" all: [ {terms(total, [f'x{j}^2' for j in range(24)])} ] <= 20")
    rules.append(total @ x**2 <= 20)
    problem = read(
        "\n".join(["max", terms(c, [f"x{j}" for j in range(24)]), "st", *lines, "end"]), partition_size=30_000
    )
    result, optimum = ddc.solve(problem, tol=1e-9), cp.Problem(cp.Maximize(c @ x), rules).solve(solver=cp.CLARABEL)
    assert problem.coupling_rows.tolist() == [8] and problem.n_blocks == 8 and ddc.verify(problem, result)
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    np.testing.assert_allclose(result.row_duals.compute(), np.hstack([rule.dual_value for rule in rules]), atol=1e-3)


@pytest.mark.parametrize(("cone", "optimum"), [("- 4 t^2", 2.5 + 1), ("- 2 t * u", 2 * 12.5**0.5)])
def test_cones_in_the_form_of_quadratic_rows(read, cone, optimum):
    text = f"min\n t + u\nst\n k: [ x^2 + y^2 {cone} ] <= 0\nbounds\n x = 3\n y = 4\n u >= 1\nend"
    assert ddc.solve(read(text), tol=1e-9).objective == pytest.approx(optimum)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("[ x^2 ] >= 1", "is not convex, near variable x"),
        ("[ x^2 + 3 x * y + y^2 ] <= 1", "is not convex"),
        ("[ x * y ] <= 0", "is not convex"),
        ("[ x^2 - y^2 ] <= 1", "is not convex, near variable y"),
        ("[ x^2 - y^2 - z^2 ] <= 0", "is not convex"),
        ("[ x^2 - y^2 ] <= 0\nbounds\n y free", "is not convex"),
        ("[ x^2 ] = 1", "has two sides"),
        ("1 <= [ x^2 ] <= 2", "has two sides"),
    ],
)
def test_a_row_that_is_not_convex_is_refused_by_name(read, row, message):
    with pytest.raises(ddc.InputError, match=f"a.lp: the quadratic row bad {message}"):
        read(f"min\n x + y\nst\n good: [ y^2 ] <= 1\n bad: {row}\nend")


@pytest.mark.parametrize(
    "text", [MPS.format("L", 25, "QCMATRIX ball\n x x 1\n y y 1"), "min\n -3 x - 4 y\nst\n [ x^2 + y^2 ] <= 25\nend"]
)
def test_the_readers_of_large_files_hand_quadratic_rows_on(read, monkeypatch, text):
    monkeypatch.setattr(bulk, "LARGE", 0)
    monkeypatch.setattr(within, "read_if_small", lambda *_: None)
    assert ddc.solve(read(text, memory_limit="8GB")).objective == pytest.approx(-25, rel=1e-5)


def test_an_infeasible_row_is_named_and_its_bound_can_be_updated(read):
    problem = read("min\n x\nst\n ball: [ x^2 + y^2 ] <= 1\n far: x + y >= 2\nend")
    result = ddc.solve(problem)
    assert result.conflict[:2] == ["row ball <= 1", "row far >= 2"] and ddc.verify(problem, result)
    assert ddc.solve(problem.updated(upper={"ball": 2.5}), tol=1e-9).objective == pytest.approx(0.5)
    assert "ball" in result.message and "far" in result.message


@pytest.mark.parametrize("stored", [False, True])
def test_an_update_cannot_change_what_a_quadratic_row_means(read, tmp_path, stored):
    text = "min\n t\nst\n q: [ x^2 + y^2 - t^2 ] <= 0\n ball: [ x^2 ] <= 99\n a: x >= 3\n b: y >= 4\nend"
    problem = read(text, store=tmp_path / "p" if stored else None)
    problem = ddc.Problem.open(tmp_path / "p") if stored else problem
    for change, cause in (
        ({"upper": {"q": 9}}, "row q is a cone"),
        ({"bounds": ({"t": -10}, {})}, "variable t cannot be negative"),
        ({"bounds": (None, {})}, "variable t cannot be negative"),
        ({"lower": {"ball": 0.5}}, "row ball cannot gain or lose a side"),
        ({"upper": {"ball": np.inf}}, "row ball cannot gain or lose a side"),
    ):
        with pytest.raises(ddc.InputError, match=cause):
            problem.updated(**change)
    loose = problem.updated(lower={"a": -np.inf}, bounds=({"t": 1}, {}))
    assert ddc.solve(loose).objective == pytest.approx(4, rel=1e-5)
    again = loose.updated(lower=[-np.inf, -np.inf, 5, 12], upper=[0, 30, 6, np.inf])
    assert ddc.solve(again).objective == pytest.approx(13, rel=1e-5)


def test_the_square_root_of_a_large_singular_matrix_stays_sparse():
    steps = sp.eye_array(999, 1000) - sp.eye_array(999, 1000, k=1)
    Q = sp.csr_array(sp.block_diag([steps.T @ steps, np.ones((3, 3)), [[4.0]]]))
    L = square_root(Q)
    assert abs(L.T @ L - Q).max() < 1e-11 and L.nnz < 3000
