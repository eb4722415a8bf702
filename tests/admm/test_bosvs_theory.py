"""Chen, He, Ye and Yuan's three-block example, and the decay that Hager and Zhang prove."""

import numpy as np
import pytest
import scipy.linalg

import daskdecomp as ddc
from daskdecomp.engine.clients import make_engine
from daskdecomp.methods.base import Settings
from daskdecomp.methods.bosvs.loops import SIGMA, Memory, Sweep
from daskdecomp.methods.bosvs.sweeps import ALPHA
from daskdecomp.methods.registry import method_class

every_method = pytest.mark.parametrize("method", ["bosvs", "bosvs-multistep", "bosvs-accelerated"])
A, b = np.array([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]]), np.array([1.0, -2, 3])


@pytest.mark.parametrize("curvature", [0, 0.1])
def test_plain_admm_diverges_on_the_example(curvature):
    x, multipliers = np.zeros(3), np.zeros(3)
    for _ in range(2000):
        for i, a in enumerate(A.T):
            x[i] = -a @ (A @ x - a * x[i] - b + multipliers) / (a @ a + curvature)
        multipliers += A @ x - b
    assert np.abs(x).max() > 1e6


@every_method
@pytest.mark.parametrize("textbook", [False, True])
@pytest.mark.parametrize("curvature", [0, 0.1])
def test_back_substitution_converges_on_it(method, textbook, curvature):
    objective = ddc.LeastSquares([[np.sqrt(curvature)]]) if curvature else None
    problem = ddc.Problem.from_blocks([ddc.Block(objective, A[:, [i]]) for i in range(3)], b, b)
    result = ddc.solve(problem, method, textbook=textbook)
    assert result.status == "optimal"
    assert result.x.compute() == pytest.approx(np.linalg.solve(A, b), abs=1e-3)


@every_method
@pytest.mark.parametrize("seed", range(3))
def test_energy_decays(method, seed, monkeypatch):
    """Lemmas 3.3, 4.2 and 5.2. They assume the strict line search, and a Gamma or 1 / delta that has not fallen."""
    monkeypatch.setattr(Sweep, "slack", 0.0)
    rng = np.random.default_rng(seed)
    As, Fs, fs, rhs = (
        rng.normal(size=(3, 6, 3)),
        rng.normal(size=(3, 4, 3)),
        rng.normal(size=(3, 4)),
        rng.normal(size=6),
    )
    F, whole = scipy.linalg.block_diag(*Fs), np.hstack(As)
    kkt = np.block([[F.T @ F, whole.T], [whole, np.zeros((6, 6))]])
    best, prices = np.split(np.linalg.solve(kkt, np.r_[F.T @ fs.ravel(), rhs]), [9])
    M = np.block([[As[1].T @ As[1], np.zeros((3, 3))], [As[2].T @ As[1], As[2].T @ As[2]]])
    H = scipy.linalg.block_diag(M[:3, :3], M[3:, 3:])
    P = M @ np.linalg.solve(H, M.T)

    blocks = [ddc.Block(ddc.LeastSquares(Fs[i], fs[i]), As[i]) for i in range(3)]
    with make_engine(ddc.Problem.from_blocks(blocks, rhs, rhs)._catalog, None, None, None) as engine:
        engine.distribute()
        solver = method_class(method)(engine, Settings(textbook=True))
        solver.prepare()
        states, outcomes = [solver.start(None)[0]], []
        for _ in range(120):
            states.append(solver.step(states[-1])[0])
            outcomes.append(solver.swept.outcomes)
    rho = states[0].rho

    def y(state):
        return np.concatenate([np.linalg.lstsq(As[i], state.images.reshape(3, 6)[i])[0] for i in (1, 2)])

    def gammas(state):
        return np.array([Memory(*row).gamma for row in state.memories])

    def energy(state, gamma):
        dy, dx = y(state) - best[3:], (state.x - best).reshape(3, 3)
        return (
            rho * dy @ P @ dy + np.sum((state.multipliers - prices) ** 2) / rho + ALPHA * np.sum(dx**2 / gamma[:, None])
        )

    energies, monotone = [], 0
    for old, new, later, found in zip(states, states[1:], states[2:], outcomes, strict=False):
        z = np.concatenate([outcome.z for outcome in found])
        w, residual = y(old) - z[3:], whole @ z - rhs
        moved = np.sum((new.x - old.x).reshape(3, 3) ** 2, axis=1) / gammas(new)
        steps = moved.sum() if method == "bosvs" else sum(outcome.change for outcome in found)
        decay = SIGMA * ALPHA * steps + ALPHA * (1 - ALPHA) * rho * (w @ H @ w + residual @ residual)
        energies.append(energy(old, gammas(new)))
        assert energies[-1] >= energy(new, gammas(new)) + decay - 1e-12
        if (gammas(later) >= gammas(new)).all():
            monotone += 1
            assert energies[-1] >= energy(new, gammas(later)) + decay - 1e-12
    assert monotone >= 5 and energies[-1] < 0.05 * energies[0]
