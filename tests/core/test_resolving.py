"""Warm starts and updated problems give the answers of problems made anew, with less work."""

import pickle
from dataclasses import replace

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from random_problems import as_blocks, as_matrices, random_case, reference, with_reducible
from scipy.optimize import linprog

import daskdecomp as ddc
from daskdecomp.kernels import general
from daskdecomp.methods.interior import method
from daskdecomp.model.flattening import flatten
from daskdecomp.model.partition import Point
from daskdecomp.run import arrangement
from daskdecomp.store.problems import partition_digest
from daskdecomp.structure import detection
from daskdecomp.structure.presolve import postsolve, presolve
from daskdecomp.structure.presolve.forward import carry


def plan(seed=0, rows=120, columns=300):
    """c, A and the rows' upper bounds of a sparse packing LP on the unit box."""
    rng = np.random.default_rng(seed)
    A = sp.csr_array(rng.uniform(0.2, 1, (rows, columns)) * (rng.random((rows, columns)) < 0.04))
    return -rng.uniform(1, 2, columns), A, rng.uniform(1, 2, rows)


def made(c, A, b, **options):
    return ddc.Problem.from_matrices(c, A, upper=b, bounds=(0, 1), **options)


def nudged(values, seed):
    return values * np.random.default_rng(seed).uniform(0.99, 1.01, values.size)


def assert_optimum(result, c, A, b):
    assert result.status == "optimal"
    assert result.objective == pytest.approx(linprog(c, A, b, bounds=(0, 1)).fun, rel=2e-6)


@pytest.mark.parametrize("kind", ["costs", "rows"])
def test_a_warm_start_saves_two_fifths_of_the_iterations(kind):
    ratios = []
    for seed in range(4):
        c, A, b = plan(seed)
        first = ddc.solve(problem := made(c, A, b))
        c, b = (nudged(c, seed), b) if kind == "costs" else (c, nudged(b, seed))
        cold, warm = (ddc.solve(problem.updated(c=c, upper=b), warm_start=start) for start in (None, first))
        assert_optimum(warm, c, A, b)
        ratios.append(warm.iterations / cold.iterations)
    assert np.mean(ratios) <= 0.6


@pytest.mark.parametrize("seed", range(40))
def test_any_earlier_result_leads_to_the_right_status_and_optimum(seed):
    rng, case = np.random.default_rng(seed), with_reducible(random_case(seed), seed)
    size = rng.choice([500, 10**7])
    problem = as_matrices(case, np.random.default_rng(0), partition_size=size)
    move = rng.integers(-2, 3, case.row_lower.size) * (rng.random(case.row_lower.size) < 0.1)
    case = replace(case, c=case.c + rng.integers(-1, 2, case.c.size) * (rng.random(case.c.size) < 0.2))
    case = replace(case, row_lower=case.row_lower + move, row_upper=case.row_upper + move, upper=case.upper + 1)
    new = flatten(as_matrices(case, np.random.default_rng(0))._catalog)
    changed = problem.updated(new.c, new.row_lower, new.row_upper, (new.lower, new.upper))
    result, (status, optimum) = ddc.solve(changed, tol=1e-8, warm_start=ddc.solve(problem)), reference(case)
    assert ddc.verify(changed, result) and result.status == (status or result.status)
    assert optimum is None or result.objective == pytest.approx(optimum, rel=1e-6, abs=1e-6)


def test_carrying_a_point_through_presolve_undoes_postsolve():
    merged = 0
    for seed in range(40):
        case = with_reducible(random_case(seed), seed)
        for entry in as_matrices(case, np.random.default_rng(0), coupling_rows=[])._catalog.entries:
            if (reduced := presolve(entry.load())) is None:
                continue
            (model, undo), rng = reduced, np.random.default_rng(seed)
            point = Point(np.clip(rng.normal(size=model.n), model.lower, model.upper), rng.normal(size=model.p))
            whole = postsolve(undo, Point(point.x, model.E @ point.x), Point(model.c - model.E.T @ point.y, point.y))
            np.testing.assert_allclose(np.r_[carry(undo, whole)], np.r_[point], atol=1e-9)
            merged += not np.allclose(np.r_[whole.x[undo.columns], whole.y[undo.rows]], np.r_[point])
    assert merged >= 5


@pytest.mark.parametrize("term", [ddc.L1(0.7, center=0.2), ddc.NegLog(0.05), ddc.Entropy(0.3), ddc.Quadratic(0.5)])
def test_terms_gain_from_a_warm_start_in_blocks_and_in_the_shared_block(term):
    c, A, b = plan(rows=30, columns=80)

    def problem(c):
        block = ddc.Block(ddc.Linear(c) + term, A, (0, 1))
        shared = ddc.Block(ddc.Linear(-np.ones(3)) + term, np.ones((30, 3)) / 9, (0, 1))
        return ddc.Problem.from_blocks([block], upper=b, shared=shared)

    first, changed = ddc.solve(problem(c), tol=1e-8), problem(c).updated(c=nudged(c, 0))
    cold, warm = ddc.solve(problem(nudged(c, 0))), ddc.solve(changed, warm_start=first)
    assert ddc.verify(changed, warm) and warm.objective == pytest.approx(cold.objective, rel=2e-6)
    assert warm.iterations < cold.iterations and ddc.solve(problem(c), warm_start=first).iterations <= 1


def test_a_useless_warm_start_is_a_cold_start():
    c, A, b = plan()
    far = ddc.solve(ddc.Problem.from_matrices(1e4 * c, A, upper=1e4 * b, bounds=(0, 1e4)))
    cold, warm = (ddc.solve(made(c, A, b), warm_start=start) for start in (None, far))
    assert [record.objective for record in warm.history] == [record.objective for record in cold.history]


def test_a_blocked_warm_start_goes_cold_also_after_a_resume(monkeypatch, tmp_path):
    c, A, b = plan()
    first, changed = ddc.solve(made(c, A, b)), made(nudged(c, 0), A, b)
    monkeypatch.setattr(method, "_BLOCKED", 2.1)
    ddc.solve(changed, warm_start=first, checkpoint=tmp_path / "run", max_iter=1)
    cold, warm = ddc.solve(changed), ddc.solve(changed, checkpoint=tmp_path / "run")
    assert [record.objective for record in warm.history[3:]] == [record.objective for record in cold.history]


@pytest.mark.parametrize("seed", range(12))
def test_blocks_are_updated_in_the_order_of_their_answer(seed, tmp_path):
    case = random_case(seed)
    rng, own = np.random.default_rng(seed), case.column_block >= 0
    new = replace(case, c=case.c + own * rng.random(own.size), lower=case.lower - own * rng.random(own.size))
    new = replace(new, row_upper=case.row_upper + rng.random(case.row_upper.size))
    problem = as_blocks(case, partition_size=500, store=tmp_path / "p" if seed % 2 else None)
    changed = problem.updated(c=new.c[own], upper=new.row_upper).updated(bounds=(new.lower[own], {}))
    found, expected = changed._catalog, as_blocks(new, partition_size=500)._catalog
    assert partition_digest(found.root) == partition_digest(expected.root) and found.cost_unit == expected.cost_unit
    for ours, theirs in zip(found.entries, expected.entries, strict=True):
        assert partition_digest(ours.load()) == partition_digest(theirs.load())


def test_an_update_shares_the_matrices_and_leaves_the_problem_as_it_was():
    c, A, b = plan()
    problem = made(-c, A, b, maximize=True)
    changed = problem.updated(c={3: 9.0, 1: 0.0}, upper={7: 0.1}, bounds=({}, {3: 0.5}))
    assert changed._catalog.entries[0].load().E is problem._catalog.entries[0].load().E
    assert ddc.solve(problem).objective == pytest.approx(-linprog(c, A, b, bounds=(0, 1)).fun, rel=2e-6)
    c[[3, 1]], b[7], top = [-9, 0], 0.1, np.where(np.arange(c.size) == 3, 0.5, 1)
    peer = linprog(c, A, b, bounds=np.c_[0 * top, top])
    assert ddc.solve(pickle.loads(pickle.dumps(changed))).objective == pytest.approx(-peer.fun, rel=2e-6)


def test_names_are_keys_and_crossed_bounds_can_be_mended(tmp_path):
    path = tmp_path / "m.lp"
    path.write_text("Maximize\n x + 2 y\nSubject To\n cap: x + y <= 4\nBounds\n 3 <= y <= 1\nEnd\n")
    problem = ddc.Problem.read(path)
    assert ddc.solve(problem.updated(upper={"cap": 6})).status == "infeasible"
    mended = problem.updated(upper={"cap": 6}, bounds=({"y": 0}, {}))
    assert ddc.solve(mended).objective == pytest.approx(7, rel=1e-5)
    with pytest.raises(ddc.InputError, match="lower and upper of row cap are crossed"):
        mended.updated(lower=7)


def test_new_bounds_keep_a_term_in_its_domain():
    problem = ddc.Problem.from_blocks([ddc.Block(ddc.NegLog(1.0) + ddc.Linear([2.0, 4.0]), bounds=(1, 3))])
    np.testing.assert_allclose(ddc.solve(problem.updated(bounds=(None, None)), tol=1e-9).block(0), [0.5, 0.25], 1e-4)
    with pytest.raises(ddc.InputError, match="variable 1 leave no point in the domain of NegLog"):
        problem.updated(bounds=(None, {1: 0}))
    grouped = ddc.Problem.from_blocks([ddc.Block(ddc.GroupL2(1.0, 2) + ddc.Linear([0.1, 0.2]))])
    with pytest.raises(ddc.InputError, match="variable 0 cannot be added under a GroupL2"):
        grouped.updated(bounds=(0, None))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"c": np.ones(3)}, r"c has shape \(3,\), expected a scalar or \(300,\)"),
        ({"c": {5: np.inf}}, r"c\[5\] cannot be inf"),
        ({"upper": {4: 1.0, 9: "x"}}, r"upper\[9\] cannot be 'x'"),
        ({"upper": {120: 1.0}}, "upper has the key 120, expected a name or an index below 120"),
        ({"lower": {"co2": 1.0}}, "lower names 'co2', but the problem has no names"),
        ({"lower": {8: 50}}, "lower and upper of row 8 are crossed"),
        ({"bounds": ({2: 3}, {})}, "the bounds of variable 2 are crossed"),
        ({"bounds": 0}, r"bounds must be \(lower, upper\)"),
    ],
)
def test_a_bad_update_is_named(change, message):
    with pytest.raises(ddc.InputError, match=message):
        made(*plan()).updated(**change)


@pytest.fixture
def work(monkeypatch):
    """The names of the searches for a cut, and of the symbolic analyses, that have run."""
    calls = []
    for module, name in ((general, "plan"), (detection, "natural_blocks")):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *args, f=function: calls.append(f.__name__) or f(*args))
    return calls


def test_an_analysis_is_repeated_only_if_presolve_leaves_another_matrix_or_memory_is_limited(work):
    c, A, b = plan()
    ddc.solve(problem := made(c, A, b))
    work.clear()
    assert_optimum(ddc.solve(problem.updated(c=nudged(c, 0))), nudged(c, 0), A, b)
    assert work == []
    ddc.solve(problem.updated(c=2 * c), memory_limit="100GB")
    assert "plan" in work
    ddc.solve(problem)
    work.clear()
    c[:40] = 1.0  # presolve fixes these at 0
    assert_optimum(ddc.solve(problem.updated(c=c)), c, A, b)
    assert set(work) == {"plan"}


@pytest.mark.parametrize("options", [{"memory_limit": "100GB"}, {"method": "fast-dual-gradient", "max_iter": 2}, {}])
def test_a_cut_that_a_solve_found_is_not_sought_again_by_any_update(work, monkeypatch, options):
    monkeypatch.setattr(arrangement, "natural_blocks", detection.natural_blocks)
    c, A, b = plan()
    with dask.config.set(num_workers=1):
        problem = made(c, A, b)
    with dask.config.set(num_workers=3):
        work.clear()
        ddc.solve(problem.updated(c=2 * c), **options)
        assert "natural_blocks" in work
        work.clear()
        again = ddc.solve(problem.updated(c=nudged(c, 0)), **options)
        assert "natural_blocks" not in work
        assert again.objective == pytest.approx(ddc.solve(made(nudged(c, 0), A, b), **options).objective, rel=1e-5)


def test_cvxpy_keeps_the_structure_and_the_optimum_between_solves(work):
    cp = pytest.importorskip("cvxpy")
    c, A, b = plan()
    x, cost, limit, weight = cp.Variable(c.size), cp.Parameter(c.size), cp.Parameter(b.size), cp.Parameter()
    model = cp.Problem(cp.Minimize(cost @ x + cp.sum(limit)), [weight * (A @ x) <= limit, x >= 0, x <= 1])

    def iterations(c, b, factor=1.0, **options):
        cost.value, limit.value, weight.value = c, b, factor
        work.clear()
        model.solve(solver=ddc.interop.CvxpySolver(), **options)
        expected = linprog(c, factor * A, b, bounds=(0, 1)).fun + b.sum()
        assert model.solver_stats.extra_stats.objective == pytest.approx(expected, abs=1e-3)
        return model.solver_stats.num_iters

    cold = iterations(c, b)
    assert iterations(nudged(c, 0), nudged(b, 0)) < cold and work == []
    assert iterations(c, b, warm_start=False) == cold and work == []
    assert iterations(c, b, 1.01) < cold and set(work) == {"plan", "natural_blocks"}
