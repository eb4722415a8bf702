"""Plan a ring of regions with families.energy_system, and plot its dispatch, its stores and its prices."""

import argparse

import numpy as np
from matplotlib.figure import Figure

import daskdecomp as ddc

CAPACITIES = ("wind", "sun", "gas", "battery", "electrolysis", "turbine", "hydrogen (MWh)", "lines")


def main(nodes=3, hours=2190, seed=0, plot=None):
    problem = ddc.families.energy_system(nodes, hours, seed)
    result = ddc.solve(problem)
    dispatch = result.x.compute().reshape(hours, 10, nodes)
    prices = result.row_duals[problem.n_coupling :].compute().reshape(hours, 14, nodes)[:, 0]
    print(f"{result.status} in {result.iterations} iterations; a tonne of CO2 costs {-result.prices[0]:.0f}")
    for name, built in zip(CAPACITIES, result.shared.reshape(8, nodes), strict=True):
        print(f"{name:15}", *(f"{size:10,.0f}" for size in built))
    if plot:
        draw(dispatch.sum(axis=2) / 1e3, prices).savefig(plot)
    return result, dispatch, prices


def draw(total, prices, span=240):
    """The days around the highest price, above the whole horizon."""
    wind, sun, gas, charge, discharge, _, electrolysis, turbine, hydrogen, _ = total.T
    start = np.clip(prices.mean(axis=1).argmax() - span // 2, 0, max(len(total) - span, 0))
    shown = np.arange(len(total))[start : start + span]
    figure = Figure(figsize=(10, 8), layout="constrained")
    power, price, store = figure.subplots(3, height_ratios=(2, 1, 1))
    supply = {"wind": wind, "sun": sun, "battery": discharge, "hydrogen": turbine, "gas": gas}
    colours = ["#0072b2", "#f0e442", "#009e73", "#cc79a7", "#d55e00"]
    power.stackplot(shown, [series[shown] for series in supply.values()], labels=supply, colors=colours)
    power.stackplot(shown, -charge[shown], -electrolysis[shown], colors=colours[2:4])
    power.plot(shown, (sum(supply.values()) - charge - electrolysis)[shown], "k", linewidth=1, label="demand")
    power.set(ylabel="GW, with charging below zero")
    power.legend(ncols=6, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    price.sharex(power)
    price.plot(shown, prices[shown], linewidth=1)
    price.set(ylabel="price of a MWh at each node")
    price.set_yscale("symlog", linthresh=10)
    store.plot(hydrogen, color=colours[3])
    store.axvspan(shown[0], shown[-1], color="0.9")
    store.set(xlabel="hour", ylabel="hydrogen in store (GWh)")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    for size in ("--nodes", "--hours", "--seed"):
        parser.add_argument(size, type=int)
    parser.add_argument("--plot", metavar="FILE", default="dispatch.png")
    main(**vars(parser.parse_args()))
