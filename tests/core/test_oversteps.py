"""Steps that go past some bounds."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import daskdecomp as ddc
from daskdecomp.methods.interior.method import InteriorPoint, _has_stalled, _is_doubtful
from daskdecomp.methods.interior.side import Lengths, Move


def packing(seed):
    rng = np.random.default_rng(seed)
    A = sp.random_array((150, 400), density=0.03, rng=rng, format="csr") * 10 ** rng.uniform(-1, 1, 400)
    c, b = -(10 ** rng.uniform(-1, 1, 400)), rng.uniform(1, 2, 150)
    return ddc.Problem.from_matrices(c, A.tocsr(), upper=b, bounds=(0, 50)), linprog(c, A, b, bounds=(0, 50)).fun


def test_they_save_iterations_on_an_energy_system(monkeypatch):
    problem = ddc.families.energy_system(3, 1000)
    quick = ddc.solve(problem)
    monkeypatch.setattr(InteriorPoint, "_may_overstep", lambda self, state: False)
    careful = ddc.solve(problem)
    assert quick.status == careful.status == "optimal" and ddc.verify(problem, quick).ok
    assert quick.objective == pytest.approx(careful.objective, rel=2e-6)
    assert quick.iterations < 0.9 * careful.iterations


@pytest.mark.parametrize("seed", range(3))
def test_a_run_that_they_stall_is_made_again_without(monkeypatch, seed):
    problem, expected = packing(seed)
    monkeypatch.setattr(Move, "overstep", lambda self: self._replace(lengths=Lengths(0.0, 0.0)))
    result = ddc.solve(problem)
    assert result.status == "optimal" and result.objective == pytest.approx(expected, rel=2e-6)
    assert result.iterations > 36


def slow_trail(gaps):
    """The largest residuals stay near 1, as rebounds keep them, and the barrier does not halve in 12 iterations."""
    count = len(gaps)
    return np.c_[gaps, np.full((count, 2), 0.99), 0.96 ** np.arange(count), np.full(count, 0.1)]


def test_a_slow_run_is_doubted_only_if_its_gap_does_not_close():
    steps = np.arange(20)
    falling, growing = slow_trail(5e-3 * 0.96**steps), slow_trail(5e-3 * 1.04**steps)
    assert not _is_doubtful(falling) and not _has_stalled(falling)
    assert _is_doubtful(growing) and not _has_stalled(growing)


def test_warm_sweeps_save_a_quarter_of_the_iterations():
    """About one step in thirty takes longer than a cold solve, so they are summed."""
    iterations = np.zeros(2)
    for seed in range(3):
        problem = ddc.families.energy_system(3, 300, seed=seed)
        warm = ddc.solve(problem)
        emitted = 0.4 * warm.x.compute().reshape(300, 10, 3)[:, 2].sum()
        for share in (0.95, 0.9, 0.85, 0.8):
            changed = problem.updated(upper={0: share * emitted})
            warm, cold = ddc.solve(changed, warm_start=warm), ddc.solve(changed)
            assert warm.objective == pytest.approx(cold.objective, rel=2e-6)
            iterations += warm.iterations, cold.iterations
    assert iterations[0] < 0.75 * iterations[1]
