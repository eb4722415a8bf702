"""A fleet charges overnight behind one feeder. The prices of the feeder's limit make each car's own plan fit."""

import argparse

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

import daskdecomp as ddc

HOURS = np.arange(24)  # from noon to noon
TARIFF = 0.22 + 0.08 * np.cos((HOURS - 4) * np.pi / 12)  # per kWh
CHARGER, WEAR = 7.0, 0.004  # kW; and a cost that grows with the square of the power


def main(cars=20_000, plot="electric_vehicles.png"):
    rng = np.random.default_rng(0)
    arrival, departure = rng.integers(4, 10, (cars, 1)), rng.integers(17, 22, (cars, 1))
    power_limit = CHARGER * ((arrival <= HOURS) & (departure > HOURS))
    need = rng.uniform(6, 30, cars)  # kWh
    homes = cars * (0.7 + 1.0 * np.exp(-((HOURS - 7) ** 2) / 10))  # kW
    feeder = 2.8 * cars

    # One Block holds the whole fleet. No row ties two cars, so each is found to be a block of its own.
    fleet = ddc.Block(
        ddc.Linear(np.tile(TARIFF, cars)) + ddc.Quadratic(WEAR),
        coupling=sp.kron(np.ones((1, cars)), sp.eye_array(24)),
        bounds=(0, power_limit.ravel()),
        constraints=(sp.kron(sp.eye_array(cars), np.ones((1, 24))), need, need),
    )
    problem = ddc.Problem.from_blocks([fleet], upper=feeder - homes)
    result = ddc.solve(problem)
    print(problem, result, sep="\n")

    charging = result.x.reshape(cars, 24).sum(axis=0).compute()
    draw(homes, charging, feeder, -result.prices).savefig(plot, dpi=130)
    print(f"Wrote {plot}")
    return result, feeder - homes - charging


def draw(homes, charging, feeder, congestion):
    figure = Figure(figsize=(8, 6), layout="constrained")
    load, price = figure.subplots(2, sharex=True)
    load.bar(HOURS, homes / 1000, align="edge", color="#b0b0b0", label="homes")
    load.bar(HOURS, charging / 1000, bottom=homes / 1000, align="edge", color="#0072b2", label="cars")
    load.axhline(feeder / 1000, color="#d55e00", label="feeder limit")
    load.set(ylabel="load (MW)", ylim=(0, 1.1 * feeder / 1000))
    price.bar(HOURS, TARIFF, align="edge", color="#b0b0b0", label="tariff")
    price.bar(HOURS, congestion, bottom=TARIFF, align="edge", color="#d55e00", label="price of the feeder")
    price.set(ylabel="price per kWh", ylim=(0, 0.33))
    price.set(xticks=HOURS[::3], xticklabels=[f"{(12 + h) % 24}:00" for h in HOURS[::3]])
    for axes in (load, price):
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("--cars", type=int)
    parser.add_argument("--plot", metavar="FILE")
    main(**vars(parser.parse_args()))
