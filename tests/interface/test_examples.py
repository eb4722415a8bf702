"""The introductory examples, at a small size."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize


def example(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))


def test_quick_start():
    found = example("quick_start")
    rows = np.r_[np.hstack(found["uses"]), scipy.linalg.block_diag(*found["hours"])]
    reference = scipy.optimize.linprog(-found["profit"].ravel(), rows, [24, 21, 10, 10, 10])
    assert found["result"].objective == pytest.approx(reference.fun)
    np.testing.assert_allclose(found["result"].prices, reference.ineqlin.marginals[:2], atol=1e-4)


@pytest.mark.slow
def test_laptop_to_cluster():
    on_threads, on_cluster = example("laptop_to_cluster")["main"](jobs=300)
    assert on_cluster.status == "optimal" and on_cluster.objective == pytest.approx(on_threads.objective)


def test_larger_than_memory():
    stopped, resumed, checked = example("larger_than_memory")["main"](count=2, memory_limit=None)
    assert (stopped.status, resumed.status, checked.ok) == ("interrupted", "optimal", True)
    assert resumed.history[:3] == stopped.history


def test_electric_vehicles(tmp_path):
    pytest.importorskip("matplotlib")
    result, headroom = example("electric_vehicles")["main"](cars=100, plot=tmp_path / "cars.png")
    assert result.status == "optimal" and (tmp_path / "cars.png").exists()
    assert headroom.min() > -1e-3 and result.prices.min() < -0.01
    np.testing.assert_allclose(result.prices * headroom, 0, atol=1e-3)


def test_scenario_planning():
    hedged, naive = example("scenario_planning")["main"](scenarios=50)
    assert hedged.status == naive.status == "optimal" and hedged.objective < naive.objective


def test_own_term():
    found = example("own_term")
    np.testing.assert_allclose(found["result"].x.compute(), found["exact"], atol=1e-4)


def test_with_cvxpy():
    pytest.importorskip("cvxpy")
    model = example("with_cvxpy")["main"](jobs=100)
    assert model.value == pytest.approx(model.solve(solver="CLARABEL"))


def test_energy_dispatch(tmp_path):
    pytest.importorskip("matplotlib")
    result, dispatch, prices = example("energy_dispatch")["main"](nodes=2, hours=100, plot=tmp_path / "dispatch.png")
    assert result.status == "optimal" and (tmp_path / "dispatch.png").exists()
    assert prices[dispatch[:, 2] > 1].min() > 55  # gas runs only at a price above its fuel's
