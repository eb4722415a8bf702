"""A PyPSA network gets the tables that `network.optimize()` gives it with HiGHS."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import daskdecomp as ddc

pypsa = pytest.importorskip("pypsa")
pytest.importorskip("matplotlib")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::FutureWarning")]

EXAMPLE = Path(__file__).parents[2] / "examples" / "power_system.py"


@pytest.fixture(autouse=True)
def offline():
    with pypsa.option_context("general.allow_network_requests", False):
        yield


def two_towns(kind):
    """Costs are random and differ by the hour, so dispatch and prices are unique."""
    rng, network = np.random.default_rng(1), pypsa.Network(snapshots=range(6))
    if kind == "periods":
        network.set_investment_periods([2030, 2040])
        network.investment_period_weightings["objective"] = [1.0, 0.6]

    def series(low, high):
        return pd.Series(rng.uniform(low, high, len(network.snapshots)), network.snapshots)

    network.add("Carrier", ["AC", "gas", "wind"], co2_emissions=[0, 0.2, 0])
    network.add("Bus", ["north", "south"])
    network.add("Line", "tie", bus0="north", bus1="south", x=0.1, r=0.01, s_nom=33, carrier="AC")
    for bus in ("north", "south"):
        network.add("Load", bus, bus=bus, p_set=series(40, 70))
        gas = {"p_nom": 80, "marginal_cost": series(40, 60), "marginal_cost_quadratic": 0.1 * (kind == "quadratic")}
        network.add("Generator", f"{bus} gas", bus=bus, carrier="gas", **gas)
    wind = {"p_nom": 10, "p_nom_extendable": True, "p_max_pu": series(0.1, 0.9), "marginal_cost": series(1, 2)}
    cost = -1 if kind == "unbounded" else 150
    network.add("Generator", "wind", bus="north", carrier="wind", capital_cost=cost, **wind)
    if kind == "infeasible":
        network.loads_t.p_set.loc[4, "south"] = 200
    if kind == "scenarios":
        network.set_scenarios({"mild": 0.7, "cold": 0.3})
        network.loads_t.p_set.loc[:, "cold"] = 1.3 * network.loads_t.p_set["cold"].to_numpy()
    elif kind != "periods":
        network.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=90)
    return network


def cap_wind(network, snapshots):
    network.model.add_constraints(network.model["Generator-p"].loc[snapshots[:3], "wind"].sum() <= 70, name="cap")


@pytest.mark.parametrize("kind", ["quadratic", "scenarios", "periods", "infeasible", "unbounded"])
def test_matches_highs(kind):
    ours, theirs = two_towns(kind), two_towns(kind)
    options = {"include_objective_constant": True, "multi_investment_periods": kind == "periods"}
    if kind == "quadratic":
        options |= {"extra_functionality": cap_wind, "snapshots": ours.snapshots[1:], "assign_all_duals": True}
    status = ddc.interop.optimize_pypsa(ours, tol=1e-9, **options)
    assert status == theirs.optimize(solver_name="highs", io_api="direct", log_to_console=False, **options)
    assert status[1] == (kind if kind in ("infeasible", "unbounded") else "optimal")
    if kind == "infeasible":
        assert ours.model.solver_model.conflict == [
            "row Generator-fix-p-upper[4, south gas] <= 80",
            "row Line-fix-s-upper[4, tie] <= 33",
            "row Bus-nodal_balance[4, south] = 200",
        ]
    if status[0] != "ok":
        return
    assert (ours.objective, ours.objective_constant) == pytest.approx((theirs.objective, theirs.objective_constant))
    tables = [
        lambda n: n.generators_t.p,
        lambda n: n.generators_t.mu_upper,
        lambda n: n.generators[["p_nom_opt"]],
        lambda n: n.lines_t.p0,
        lambda n: n.buses_t.marginal_price,
        lambda n: n.global_constraints[["mu"]],
        lambda n: pd.DataFrame(n.statistics.opex(components="Generator")),
    ]
    for table in tables:
        pd.testing.assert_frame_equal(table(ours), table(theirs), rtol=1e-4, atol=1e-3)


def test_options_of_another_solver_are_refused():
    with pytest.raises(ddc.InputError, match=r"no option 'solver_name'.*multi_investment_periods"):
        ddc.interop.optimize_pypsa(two_towns("plain"), solver_name="highs")


def test_the_example(tmp_path):
    model, curve = runpy.run_path(str(EXAMPLE))["main"](hours=96, points=2, plot=tmp_path / "curve.png")
    model.solve("highs", io_api="direct", log_to_console=False)
    assert curve.cost[1] == pytest.approx(model.objective.value, 1e-5) and (tmp_path / "curve.png").exists()
    assert curve.price[1] == pytest.approx(-model.constraints["GlobalConstraint-co2"].dual.item(), 1e-2)
    assert curve.price[0] < -np.diff(curve.cost)[0] / np.diff(curve.limit)[0] < curve.price[1]
