"""Blocks that stay in their partitions: the exchange, answers against CVXPY, and runs that spill, stop and move."""

import cvxpy as cp
import dask
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import daskdecomp as ddc
from daskdecomp import L1, Block, GroupL2, LeastSquares, Linear, Problem, Quadratic
from daskdecomp.engine import workspace
from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.scratch import Scratch
from daskdecomp.engine.totals import Totals
from daskdecomp.methods.bosvs import sites
from daskdecomp.methods.bosvs.exchange import Border, Exchange
from daskdecomp.runtime import watch
from daskdecomp.runtime.watch import Stopped
from daskdecomp.store.problems import Stored

METHODS = ["bosvs", "bosvs-multistep", "bosvs-accelerated"]
METHOD = METHODS[2]


@pytest.fixture(autouse=True)
def one_thread():
    """The partitions here are so small that a round's graph would cost more than its work."""
    with dask.config.set(num_workers=1):
        yield


def steps(result):
    return np.array([(r.objective, r.gap, r.primal_residual, r.dual_residual, r.step) for r in result.history])


def tied(seed=0, store=None, count=3):
    """Blocks of every kind, a partition each, under coupling rows and shared variables; and CVXPY's model of them."""
    rng, z = np.random.default_rng(seed), cp.Variable(2)
    B, blocks, objective, constraints = rng.normal(size=(3, 2)), [], cp.sum_squares(z) / 2 + 0.3 * cp.norm(z), []
    total = B @ z
    for _ in range(count):
        A, F, f, x = rng.normal(size=(3, 4)), rng.normal(size=(6, 4)), rng.normal(size=6), cp.Variable(4)
        A[rng.integers(3)] *= rng.integers(2)
        E, T = rng.normal(size=(1, 4)), rng.normal(size=(1, 2))
        wrap = np.asarray if store else [np.asarray, aslinearoperator][rng.integers(2)]
        term, value = [
            (L1(0.5, center=0.3), cp.norm1(x - 0.3) / 2),
            (GroupL2(0.5, 4), cp.norm(x) / 2),
            (GroupL2(0.3, 6, of=wrap(F)), 0.3 * cp.norm(F @ x)),
            (Quadratic(A.T @ A), cp.sum_squares(A @ x) / 2),
        ][rng.integers(4)]
        box = rng.random() < 0.5
        blocks.append(Block(LeastSquares(wrap(F), f) + term, wrap(A), (-0.5, 0.5) if box else None, (E, 0, 0.1), T))
        constraints += [cp.abs(x) <= 0.5] * box + [E @ x + T @ z >= 0, E @ x + T @ z <= 0.1]
        total, objective = total + A @ x, objective + cp.sum_squares(F @ x - f) / 2 + value
    lower, upper = np.array([0.0, -0.1, -50]), np.array([0.0, 0.1, 0])
    shared = Block(Quadratic(1.0) + GroupL2(0.3, 2), B)
    problem = Problem.from_blocks(blocks, lower, upper, store=store, shared=shared, partition_size="3kB")
    return problem, cp.Problem(cp.Minimize(objective), [total >= lower, total <= upper, *constraints])


@pytest.fixture(autouse=True)
def always_apart(monkeypatch):
    """Else the client would hold problems as small as these."""
    monkeypatch.setattr(sites, "_ROOTS", 0)


@pytest.mark.parametrize("seed", range(2))
def test_the_exchange_takes_the_exact_step_from_sums_alone(seed):
    rng, lower, upper = np.random.default_rng(seed), np.array([1.0, -0.2, -9]), np.array([1.0, 0.2, 9])
    shared = Block(Linear([0.0, 0.0]))
    catalog = Problem.from_blocks([Block(None, np.eye(3))], lower, upper, shared=shared)._catalog
    price, old_z, z, totals = rng.normal(size=3), rng.normal(size=2), cp.Variable(2), Totals()
    found, penalty, used = [], 0, 0
    for places in map(np.array, ([0, 1, 2, 3, 4], [0, 2, 4], [1, 3])):
        rows, a = places[places < 3], rng.uniform(0.3, 3, places.size)
        border, k, u = Border(np.arange(a.size), places, a, rows.size, 5), rows.size, cp.Variable(rows.size)
        residual, image = rng.normal(size=a.size), np.r_[rng.normal(size=k), -a[k:] * old_z[places[k:] - 3]]
        scaled = np.r_[a[:k] * price[rows], rng.normal(size=a.size - k)]
        border.add(totals, "weights", a)
        border.offer(totals, residual, image, scaled)
        move = cp.hstack([-u / a[:k], -cp.multiply(a[k:], z[places[k:] - 3])]) - image
        penalty, used = penalty + cp.sum_squares(residual + scaled + move), used + np.eye(3)[:, rows] @ u
        found.append((border, residual, scaled, move))
    cp.Problem(cp.Minimize(penalty), [used >= lower, used <= upper]).solve(cp.CLARABEL)
    step = Exchange(catalog, totals).step(totals)
    for border, residual, scaled, move in found:
        assert border.move(residual + scaled, step.reply) == pytest.approx(move.value, abs=1e-5)
    assert step.distance == pytest.approx(sum(np.sum(move.value**2) for *_, move in found), rel=1e-5)
    assert step.infeasibility == pytest.approx(sum(np.sum((r + move.value) ** 2) for _, r, _, move in found), rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_the_parallel_steps_are_those_of_one_sweep_over_the_rewritten_problem(method):
    rng = np.random.default_rng(0)
    As, fits = rng.normal(size=(3, 2, 4)), [LeastSquares(rng.normal(size=(5, 4)), rng.normal(size=5)) for _ in range(3)]

    def project(v, step):
        total = v.reshape(3, 2).sum(axis=0)
        return v + np.tile(np.clip(total, [1, -9], [1, -1]) - total, 3) / 3

    apart = Problem.from_blocks(list(map(Block, fits, As)), [1, -9], [1, -1], partition_size="4kB")
    blocks = [Block(fit, np.kron(np.eye(3)[:, [i]], A)) for i, (fit, A) in enumerate(zip(fits, As, strict=True))]
    whole = Problem.from_blocks([*blocks, Block(ddc.Proximal(lambda u: 0.0, project), -np.eye(6))], 0, 0)
    found, expected = (ddc.solve(problem, method, textbook=True, max_iter=20) for problem in (apart, whole))
    assert "sweep" in found.timings and "sweep" not in expected.timings
    np.testing.assert_allclose(steps(found)[:, 0], steps(expected)[:, 0], rtol=1e-8)


@pytest.mark.parametrize("seed", [1, 4, 5])
def test_random_problems_match_cvxpy(seed):
    problem, peer = tied(seed)
    result = ddc.solve(problem, METHODS[seed // 2], tol=1e-4)
    assert result.status == "optimal" and "sweep" in result.timings and ddc.verify(problem, result)
    assert result.objective == pytest.approx(peer.solve(cp.CLARABEL), rel=1e-3)
    assert result.prices == pytest.approx(peer.constraints[0].dual_value - peer.constraints[1].dual_value, abs=1e-2)


@pytest.mark.parametrize("textbook", [False, True])
def test_the_example_on_which_plain_admm_diverges(textbook):
    """Two of its Blocks share a partition, so with `textbook` they need back substitution beside the exchange."""
    A, b = np.array([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]]), np.array([1.0, -2, 3])
    blocks = [Block(Quadratic(1.0), A[:, [i]]) for i in range(3)]
    problem = Problem.from_blocks([*blocks, Block(Quadratic(1.0), 3 * np.eye(3))], b, b, partition_size=700)
    result, whole = ddc.solve(problem, METHOD, tol=1e-4, textbook=textbook), np.c_[A, 3 * np.eye(3)]
    assert result.status == "optimal" and 1 < len(problem._catalog.entries) < 6
    assert result.x.compute() == pytest.approx(np.linalg.lstsq(whole, b)[0], abs=1e-3)


def test_a_large_f_on_the_client_beside_blocks_that_stay_apart():
    rng, x, w = np.random.default_rng(0), cp.Variable(6), cp.Variable((2, 6))
    F, f, c = rng.normal(size=(100, 6)), rng.normal(size=100), rng.normal(size=(2, 6))
    others = [Block(Quadratic(20.0) + Linear(own) + GroupL2(2.0, 6), -np.eye(6)) for own in c]
    problem = Problem.from_blocks([Block(LeastSquares(F, f), np.eye(6)), *others], 0, 0, partition_size="2kB")
    objective = cp.sum_squares(F @ x - f) / 2 + 10 * cp.sum_squares(w) + cp.sum(cp.multiply(c, w))
    peer = cp.Problem(cp.Minimize(objective + 2 * cp.sum(cp.norm(w, axis=1))), [x == w[0] + w[1]])
    result = ddc.solve(problem, METHOD)
    assert result.status == "optimal" and {"sweep", "sum-gradient"} <= result.timings.keys()
    assert result.objective == pytest.approx(peer.solve(cp.CLARABEL), rel=1e-5)
    assert ddc.solve(problem, METHOD, warm_start=result, tol=1e-5).iterations == 0


def test_scenarios_under_a_shared_block_with_rows_and_an_auxiliary_variable():
    """Stock z1 + z2 <= 5 costs |z1 - z2| and 1 a unit, and sells at 3 up to four equally likely pairs of demands."""
    demands = [[1.0, 4], [2, 2], [3, 1], [4, 3]]
    blocks = [Block(Linear([-0.75, -0.75]), None, (0, d), (np.eye(2), None, 0), -np.eye(2)) for d in demands]
    stock = Block(Linear([1.0, 1.1]) + L1(1.0, of=[[1.0, -1]]), constraints=([[1.0, 1]], None, 5))
    problem = Problem.from_blocks(blocks, shared=stock, partition_size="2kB")
    result = ddc.solve(problem, METHOD, tol=1e-5)
    assert result.status == "optimal" and "sweep" in result.timings and ddc.verify(problem, result)
    assert (*result.shared, result.objective) == pytest.approx((2.5, 2.5, 5.25 - 12), abs=1e-3)


def test_a_warm_start_at_the_answer_stays_there():
    problem, _ = tied(1)
    first = ddc.solve(problem, METHOD, tol=1e-7)
    again = ddc.solve(problem, METHOD, tol=1e-14, max_iter=1, warm_start=first)
    assert steps(again)[0, 1:4].max() < 1e-5


def test_infeasibility_across_partitions_is_proved():
    blocks = [Block(GroupL2(1, 2), np.ones((1, 2)), (0, 1)) for _ in range(2)]
    problem = Problem.from_blocks(blocks, lower=5, partition_size=1)
    result = ddc.solve(problem, METHOD)
    assert result.status == "infeasible" and "sweep" in result.timings and ddc.verify(problem, result)


def test_spilling_and_threads_leave_the_steps_as_they_are(tmp_path, monkeypatch):
    """The partitions are large enough for sparse factors, which must be spilled with the rest."""
    options = {"jobs": 3000, "resources": 20}
    held = ddc.solve(ddc.families.allocation(**options), METHOD, max_iter=2)
    stored, spill, sizes = ddc.families.allocation(**options, store=tmp_path / "p"), Scratch.spill, []
    monkeypatch.setattr(workspace, "_USABLE", 0.0)
    monkeypatch.setattr(Scratch, "spill", lambda *args: sizes.append(workspace.nbytes(args[1])) or spill(*args))
    with dask.config.set(num_workers=2):
        spilled = ddc.solve(stored, METHOD, max_iter=2, scratch=tmp_path)
    assert max(sizes) > 3 * max(entry.summary.nbytes for entry in stored._catalog.entries)
    np.testing.assert_allclose(steps(spilled), steps(held), rtol=1e-9)
    np.testing.assert_allclose(spilled.x.compute(), held.x.compute(), atol=1e-10)


def test_the_room_asked_for_does_not_grow_with_the_partitions():
    def needed(count):
        blocks = (Block(GroupL2(1.0, 2) + Linear(np.zeros(20_000))) for _ in range(count))
        engine = Engine(Problem.from_blocks(blocks, partition_size="5MB")._catalog, None, None)
        return sites.require_room(engine, sites.kept_apart(engine.catalog))

    assert needed(2) == needed(10)


@pytest.mark.parametrize("fault", [Stopped("interrupted"), workspace.StateLost()])
@pytest.mark.parametrize("name", ["sweep", "check-optimality"])
def test_a_run_cut_off_within_an_iteration_goes_on_from_its_save(fault, name, tmp_path, monkeypatch):
    (problem, _), run, seen = tied(2), Engine.round, []
    straight = ddc.solve(problem, METHOD, max_iter=3)

    def round_(engine, called, *args, **options):
        totals = run(engine, called, *args, **options)
        if called == name and len(seen) == 1:
            monkeypatch.setattr(Engine, "round", run)
            if isinstance(fault, Stopped):
                watch._current.get().interrupt()
            raise fault
        return totals

    monkeypatch.setattr(Engine, "round", round_)
    options = {"max_iter": 3, "checkpoint": tmp_path}
    ddc.solve(problem, METHOD, **options, callback=seen.append)
    assert Engine.round is run
    np.testing.assert_allclose(steps(ddc.solve(problem, METHOD, **options)), steps(straight), 1e-6, 1e-9)


@pytest.mark.slow
def test_a_cluster_takes_the_same_steps_and_its_client_reads_no_partition(cluster_client, tmp_path, monkeypatch):
    problem, _ = tied(store=tmp_path / "p")
    local, options = ddc.solve(problem, METHOD, max_iter=3), {"checkpoint": tmp_path / "c", "client": cluster_client}
    monkeypatch.setattr(Stored, "load", lambda *args, **named: pytest.fail("the client read a partition"))
    ddc.solve(problem, METHOD, max_iter=1, **options)
    np.testing.assert_allclose(steps(ddc.solve(problem, METHOD, max_iter=3, **options)), steps(local), 1e-6, 1e-9)


def test_the_client_holds_blocks_that_weigh_little_more_than_their_coupling_rows(monkeypatch):
    monkeypatch.undo()
    eye = sp.eye_array(40)
    pair = Problem.from_blocks([Block(L1(), eye), Block(Quadratic(1.0), -eye)], 1, 1, partition_size="5kB")
    many = Problem.from_blocks([Block(L1(), eye) for _ in range(6)], 1, 1, partition_size="10kB")
    assert len(pair._catalog.entries) > 1 and "sweep" not in ddc.solve(pair, METHOD, max_iter=1).timings
    assert "sweep" in ddc.solve(many, METHOD, max_iter=1).timings
