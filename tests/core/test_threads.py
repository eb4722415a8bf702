"""Threads that share one block: its factor, its solves, its vector work and the choice of its cut."""

import threading

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from random_problems import judge
from scipy.optimize import Bounds, LinearConstraint, milp
from test_cuts import energy, problem_of

import daskdecomp as ddc
from daskdecomp import Block, Quadratic
from daskdecomp.engine.rounds import Engine
from daskdecomp.kernels.systems import plan_system
from daskdecomp.linalg import schedule, substitution
from daskdecomp.model.block import to_partition
from daskdecomp.model.partition import compact
from daskdecomp.run.arrangement import Arranger
from daskdecomp.runtime import threads, watch
from daskdecomp.structure import detection
from daskdecomp.structure.partitioning import is_thin_chain


@pytest.fixture
def eager(monkeypatch):
    """Three threads share even the smallest work."""
    for name in ("_SHARED_FACTORISING", "_SHARED_SOLVING", "_SAVING"):
        monkeypatch.setattr(schedule, name, 0)
    monkeypatch.setattr(schedule, "_SMALLEST_JOB", 1)
    monkeypatch.setattr(threads, "_SMALLEST_SHARE", 1)
    with dask.config.set(num_workers=3):
        yield


def tied_pieces(seed, pieces):
    """Sparse pieces, some columns that run through all of them, and a Hessian that ties a few variables."""
    rng = np.random.default_rng(seed)
    E = sp.block_diag([sp.random_array((p, 2 * p), density=1.5 / p, rng=rng) for p in rng.integers(2, 30, pieces)])
    E = sp.hstack([E, sp.random_array((E.shape[0], rng.integers(0, 6)), density=0.6, rng=rng)], format="csr")
    half = sp.random_array((E.shape[1],) * 2, density=rng.choice([0, 0.4]) / E.shape[1], rng=rng)
    return E, sp.csr_array(half @ half.T), rng


@pytest.mark.parametrize("front_entry", [0, 1e30])
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([1, 5, 40]))
def test_a_shared_solve_is_right_and_the_same_each_time(eager, monkeypatch, front_entry, seed, pieces):
    monkeypatch.setattr(schedule, "_FRONT_ENTRY", front_entry)
    E, Q, rng = tied_pieces(seed, pieces)
    (p, n), part = E.shape, compact(to_partition(Block(Quadratic(Q), constraints=(E, 0, 0)), 0))
    stiffness, row_diagonal, sides = Q.diagonal() + rng.uniform(0.1, 10, n), rng.uniform(0.1, 10, p), rng.random(n + p)
    system, answers = plan_system(part, part.Q, 0), []
    for _ in range(3):
        answers.append(found := sides.copy())
        factor = system.factorise(part, 1 / stiffness, row_diagonal, None)
        system.solve(part, factor, 1 / stiffness, found[:n], found[n:])
    K = sp.block_array([[-Q - sp.diags_array(stiffness - Q.diagonal()), E.T], [E, sp.diags_array(row_diagonal)]])
    np.testing.assert_allclose(answers[0], np.linalg.solve(K.toarray(), np.r_[-sides[:n], sides[n:]]), atol=1e-9)
    assert all(np.array_equal(answers[0], other) for other in answers[1:])


def test_fronts_spare_the_top_its_updates_from_small_supernodes(eager):
    E, _, _ = tied_pieces(1, 300)
    plan = plan_system(compact(to_partition(Block(None, constraints=(E, 0, 0)), 0)), None, 0).symbolic
    top = plan.schedule.top > 0
    assert plan.branches.order.size > 3 and top.any()
    assert np.diff(plan.updates.start)[top].sum() < 0.05 * top.size


def test_an_interrupted_thread_does_not_leave_the_others_waiting(eager, monkeypatch):
    E, _, _ = tied_pieces(1, 40)
    part, (p, n), take_jobs = (
        compact(to_partition(Block(None, constraints=(E, 0, 0)), 0)),
        E.shape,
        substitution._take_jobs,
    )
    system, taken = plan_system(part, None, 0), threading.Event()

    def drop_the_first_job(*args):
        if threading.current_thread() is not threading.main_thread():
            taken.wait()
            return take_jobs(*args)
        args[-2].turn[0] = 1
        taken.set()
        raise KeyboardInterrupt

    factor = system.factorise(part, np.ones(n), np.ones(p), None)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(substitution, "_take_jobs", drop_the_first_job)
        system.solve(part, factor, np.ones(n), np.ones(n), np.ones(p))


def test_random_problems_keep_their_answers(eager):
    assert {judge(seed)[0] for seed in range(60)} == {"right"}


def test_an_energy_system_in_one_block_matches_highs(eager):
    model = energy(3000)
    rows = LinearConstraint(model.A, model.row_lower, model.row_upper)
    result = ddc.solve(problem := problem_of(model, coupling_rows=[]), tol=1e-8)
    assert result.objective == pytest.approx(milp(model.c, constraints=rows, bounds=Bounds(-np.inf, np.inf)).fun, 1e-7)
    assert ddc.verify(problem, result)


def test_one_block_is_cut_after_all_for_a_cluster_or_a_memory_limit():
    with dask.config.set(num_workers=2):
        problem = problem_of(energy(20_000))
        arranger = Arranger(problem._catalog, problem._detection)
        local, remote, limited = (arranger.for_cores(2, *where) for where in ((False, 1e12), (False, 0), (True, 1e12)))
    assert [len(catalog.entries) > 1 for catalog in (local, remote, limited)] == [False, True, True]


def test_a_model_that_would_crowd_the_memory_is_cut():
    model = energy(20_000)
    with dask.config.set(num_workers=2):
        roomy, tight = (detection.detect(model, 2, room=room).fastest(2).structure.size for room in (1e12, 1e8))
    assert roomy == 0 < tight


def test_a_long_thin_chain_is_cut_without_counting_it_whole(monkeypatch):
    counted, price = [], detection.price
    monkeypatch.setattr(detection, "price", lambda catalog: counted.append(len(catalog.entries)) or price(catalog))
    with dask.config.set(num_workers=2):
        detection.detect(energy(60_000), 2, room=1e12)
    assert counted and min(counted) > 1


@pytest.mark.parametrize(("length", "width", "thin"), [(2000, 3, True), (300, 150, False), (20, 3, False)])
def test_a_strip_is_a_thin_chain_if_it_is_long_and_narrow(length, width, thin):
    along, across = (sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1) for n in (length, width))
    rows = [sp.kron(along, sp.eye_array(width)), sp.kron(sp.eye_array(length), across)]
    total = [np.ones((1, length * width))] if length * width > 100 else []
    assert is_thin_chain(sp.vstack(rows + total, format="csr")) == thin


@pytest.mark.parametrize(("sizes", "expected"), [((90_000, 500), [1, 4]), ((40_000, 40_000), [2, 2])])
def test_tasks_divide_the_threads_by_their_weight(sizes, expected):
    rows = [sp.eye_array(n - 1, n) + sp.eye_array(n - 1, n, k=1) for n in sizes]
    problem = ddc.Problem.from_blocks([Block(None, constraints=(E, 0, 1)) for E in rows], partition_size="1MB")

    def note(part, totals):
        totals.collect("threads", part.index, threads.available_threads())

    with dask.config.set(num_workers=4), Engine(problem._catalog, None, None) as engine:
        engine.distribute()
        assert sorted(engine.round("note", note)["threads"].values()) == expected


def test_helpers_pass_on_errors_and_keep_the_callers_settings(eager):
    with np.errstate(all="raise"), pytest.raises(FloatingPointError):
        threads.in_turns(lambda k: np.ones(1) / (k != 2), 3)
    assert threads.side_by_side([lambda k=k: k * k for k in range(7)], 1e9) == [k * k for k in range(7)]


def test_unwanted_work_is_left_but_a_time_limit_still_stops_the_caller():
    unwanted, reached = threading.Event(), []
    with watch.watching(watch.Watch(0)), pytest.raises(watch.Stopped), watch.unless(unwanted):
        watch.heed()
    unwanted.set()
    with watch.unless(unwanted):
        reached.append(1)
        watch.heed()
        reached.append(2)
    watch.heed()
    assert reached == [1]
