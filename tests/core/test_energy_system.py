"""families.energy_system, read through the layout that it documents."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

import daskdecomp as ddc
from daskdecomp.families import energy
from daskdecomp.families.weather import Weather


def sliced(monkeypatch, starts):
    monkeypatch.setattr(energy, "_slice_starts", lambda nodes, hours: starts)


def optimum(monkeypatch, nodes, hours):
    """HiGHS on the Blocks that the family hands over."""
    with monkeypatch.context() as patch:
        patch.setattr(ddc.Problem, "from_blocks", lambda blocks, lo, hi, _, shared, **__: ([*blocks], lo, hi, shared))
        blocks, lower, upper, shared = ddc.families.energy_system(nodes, hours)
    E, lo, hi = zip(*(block.constraints for block in blocks), strict=True)
    rows = [[sp.hstack([b.coupling for b in blocks]), None], [sp.block_diag(E), sp.vstack([b.shared for b in blocks])]]
    limits = LinearConstraint(sp.block_array(rows), np.concatenate([lower, *lo]), np.concatenate([upper, *hi]))
    floor = np.concatenate([*(block.bounds[0] for block in blocks), np.zeros(8 * nodes)])
    return milp(
        np.concatenate([b.objective.c for b in [*blocks, shared]]), constraints=limits, bounds=Bounds(floor)
    ).fun


@pytest.mark.parametrize(("nodes", "starts"), [(1, [0, 1]), (2, [0, 1, 2, 30]), (4, [0, 20, 41, 60])])
def test_the_slices_do_not_change_the_optimum(monkeypatch, nodes, starts):
    expected = optimum(monkeypatch, nodes, starts[-1])
    sliced(monkeypatch, starts)
    result = ddc.solve(ddc.families.energy_system(nodes, starts[-1]))
    assert result.status == "optimal" and result.objective == pytest.approx(expected, rel=3e-6)


def test_the_answer_obeys_the_physics_and_the_limits_bind(tmp_path):
    nodes, hours = 3, 500
    problem = ddc.families.energy_system(nodes, hours, store=tmp_path / "energy.zarr")
    result = ddc.solve(problem, tol=1e-8)
    assert problem.n_blocks > 1 and problem.n_coupling == 1 + 2 * nodes * problem.n_blocks
    assert ddc.verify(problem, result).ok
    x, built = result.x.compute().reshape(hours, 10, nodes), result.shared.reshape(8, nodes)
    wind, sun, gas, charge, discharge, battery, electrolysis, turbine, hydrogen, flow = x.transpose(1, 0, 2)
    np.testing.assert_allclose(battery, 0.9999 * np.roll(battery, 1, 0) + 0.95 * charge - discharge / 0.95, atol=0.01)
    np.testing.assert_allclose(hydrogen, np.roll(hydrogen, 1, 0) + 0.68 * electrolysis - turbine / 0.55, atol=0.01)
    for level, size in ((battery, 4 * built[3]), (hydrogen, built[6])):
        assert size.sum() > 1000
        np.testing.assert_allclose([level.min(axis=0), level.max(axis=0)], [0 * size, size], atol=0.5)
    served = wind + sun + gas + discharge - charge + turbine - electrolysis + np.roll(flow, 1, 1) - flow
    prices = result.row_duals[problem.n_coupling :].compute().reshape(hours, 14, nodes)[:, 0]
    assert served.min() > 300 and result.prices[0] < -10
    # By duality, what demand pays covers all costs and the rent of the CO2 limit.
    assert (prices * served).sum() + result.prices[0] * 0.4 * gas.sum() == pytest.approx(result.objective, rel=1e-6)


def test_the_weather_has_long_common_lulls_however_it_is_drawn():
    whole, parts = (Weather(4, 8760, np.random.default_rng(1)) for _ in range(2))
    year = whole.next(8760)
    np.testing.assert_array_equal(np.concatenate([parts.next(count) for count in (1, 759, 8000)], axis=1), year)
    assert 0.3 < np.corrcoef(year.wind.T)[0, 2] < 0.8
    assert np.convolve(year.wind.mean(axis=1), np.ones(72) / 72, "valid").min() < 0.3 * year.wind.mean()
    assert year.sun[::24].max() == 0 and year.sun[4000:5000].mean() > 2 * year.sun[:1000].mean()


@pytest.mark.slow
def test_a_year_of_short_steps_is_not_taken_for_infeasible(shared, caplog):
    """Short steps, or a barrier ahead of the dual residual, cost this model 60 to 90 iterations."""
    with caplog.at_level("INFO", "daskdecomp"):
        result = ddc.solve(ddc.Problem.read(shared / "data" / "real" / "pypsa-model-energy-8760.lp.xz"))
    assert result.status == "optimal" and result.objective == pytest.approx(8038295320.0, rel=2e-6)
    assert result.iterations < 55 and "looking for a proof" not in caplog.text
