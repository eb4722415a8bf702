"""Plan a small power system in PyPSA with one call, then sweep its CO2 limit and plot what each cut costs."""

import argparse

import numpy as np
import pandas as pd
import pypsa
from matplotlib.figure import Figure

import daskdecomp as ddc


def build(hours=336, regions=3, co2=0.2):
    """A ring of regions with wind, sun, gas, batteries and hydrogen. `co2` is the share of an all-gas system's."""
    rng, t, years = np.random.default_rng(0), np.arange(hours), hours / 8760
    summer, noon = -np.cos(2 * np.pi * t / 8760), -np.cos(2 * np.pi * t / 24)

    def weather(memory):
        noise = np.convolve(rng.normal(size=hours + 5 * memory), np.exp(-np.arange(5 * memory + 1) / memory), "valid")
        return noise * np.sqrt(2 / memory)

    network = pypsa.Network(snapshots=pd.date_range("2030-01-01", periods=hours, freq="h"))
    network.add("Carrier", ["AC", "wind", "solar", "battery", "hydrogen"])
    network.add("Carrier", "gas", co2_emissions=0.2)
    buses, fronts = [f"region {k}" for k in range(regions)], weather(40)
    network.add("Bus", buses)
    for k, bus in enumerate(buses):
        wind = np.clip(rng.uniform(0.25, 0.4) - 0.06 * summer + 0.17 * fronts + 0.14 * weather(15), 0, 1).round(2)
        sun = (np.clip(0.55 * noon + 0.2 * summer + 0.1, 0, 1) * np.clip(0.8 + 0.2 * weather(20), 0.2, 1)).round(2)
        network.add("Load", bus, bus=bus, p_set=rng.uniform(600, 1400) * (1 + 0.15 * noon - 0.1 * summer))

        def add(component, carrier, cost, bus=bus, **more):
            place = {"bus": bus, "carrier": carrier, "p_nom_extendable": True, "p_nom_max": 20_000}
            network.add(component, f"{bus} {carrier}", capital_cost=cost * years, **place, **more)

        add("Generator", "wind", 110_000, p_max_pu=wind, marginal_cost=1.5)
        add("Generator", "solar", 45_000, p_max_pu=sun, marginal_cost=0.1)
        add("Generator", "gas", 50_000, efficiency=0.45, marginal_cost=60 + k)
        for carrier, cost, depth, efficiency in [("battery", 60_000, 4, 0.95), ("hydrogen", 170_000, 168, 0.6)]:
            losses = {"efficiency_store": efficiency, "efficiency_dispatch": efficiency}
            add("StorageUnit", carrier, cost, max_hours=depth, cyclic_state_of_charge=True, **losses)
        line = {"x": 0.1, "r": 0.01, "s_nom_extendable": True, "s_nom_max": 3000, "capital_cost": 12_000 * years}
        network.add("Line", f"line {k}", bus0=bus, bus1=buses[(k + 1) % regions], carrier="AC", **line)
    all_gas = network.loads_t.p_set.to_numpy().sum() * 0.2 / 0.45
    network.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=co2 * all_gas)
    return network


def main(hours=336, points=6, plot=None):
    network = build(hours)
    status, condition = ddc.interop.optimize_pypsa(network, include_objective_constant=False)
    print(status, condition)
    print(network.statistics.optimal_capacity().round())
    print(network.buses_t.marginal_price.mean().round(2))

    # The model is built once, and only the limit changes. Each solve starts from the last one's result.
    model, curve = network.model, []
    co2 = model.constraints["GlobalConstraint-co2"]
    for limit in network.global_constraints.constant["co2"] * np.linspace(1, 0.1, points):
        co2.update(rhs=limit)
        ddc.interop.solve_linopy(model, warm_start=model.solver_model)
        curve.append((limit, model.objective.value, -co2.dual.item()))
    curve = pd.DataFrame(curve, columns=["limit", "cost", "price"])
    print(curve.round(1))
    if plot:
        draw(curve).savefig(plot)
    return model, curve


def draw(curve):
    figure = Figure(figsize=(7, 6), layout="constrained")
    cost, price = figure.subplots(2, sharex=True)
    cost.plot(curve.limit / 1e3, curve.cost / 1e6, "o-", color="#0072b2")
    cost.set(ylabel="cost of the system (millions)")
    price.plot(curve.limit / 1e3, curve.price, "o-", color="#d55e00")
    price.set(xlabel="CO2 limit (kt)", ylabel="price of a tonne of CO2")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("--hours", type=int)
    parser.add_argument("--points", type=int, help="how many CO2 limits")
    parser.add_argument("--plot", metavar="FILE", default="co2_cost.png")
    main(**vars(parser.parse_args()))
