"""Capacity expansion of a power system: a chain in time, with capacities that every hour sees."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.families.streaming import require_sizes
from daskdecomp.families.weather import YEAR, Hours, Weather
from daskdecomp.model.block import Block
from daskdecomp.model.packing import target_weight
from daskdecomp.model.terms import Linear
from daskdecomp.problem import Problem

_VARIABLES = ("wind", "sun", "gas", "charge", "discharge", "battery", "electrolysis", "turbine", "hydrogen", "flow")
# For each MW, or each MWh of hydrogen, a year.
_CAPITAL_COSTS = {
    "wind": 110_000,
    "sun": 46_000,
    "gas": 60_000,
    "battery": 65_000,
    "electrolysis": 45_000,
    "turbine": 45_000,
    "hydrogen": 100,
    "line": 25_000,
}
# For each MWh.
_RUNNING_COSTS = {"wind": 1.5, "sun": 0.1, "gas": 65.0, "discharge": 0.5, "turbine": 3.0}
_BATTERY_HOURS = 4.0
_TONNES_PER_MWH = 0.4
# The CO2 limit lets gas meet this share of the mean demand. Less builds more storage, and takes more iterations.
_GAS_SHARE = 0.06
# The weight in a partition of one hour at one node.
_BYTES_EACH = 5800

# Each row of an hour, by its variables. The two stores' rows also take their level of the hour before.
_BALANCES = (
    {"wind": 1, "sun": 1, "gas": 1, "charge": -1, "discharge": 1, "electrolysis": -1, "turbine": 1, "flow": -1},
    {"battery": 1, "charge": -0.95, "discharge": 1 / 0.95},
    {"hydrogen": 1, "electrolysis": -0.68, "turbine": 1 / 0.55},
)
_CARRIED: tuple[dict[str, float], ...] = ({}, {"battery": -0.9999}, {"hydrogen": -1})
# The rows that follow them, each as: weight * variable <= capacity. The weather scales the first two capacities.
_LIMITS = (
    (1, "wind", "wind"),
    (1, "sun", "sun"),
    (1, "gas", "gas"),
    (1, "charge", "battery"),
    (1, "discharge", "battery"),
    (1 / _BATTERY_HOURS, "battery", "battery"),
    (1, "electrolysis", "electrolysis"),
    (1, "turbine", "turbine"),
    (1, "hydrogen", "hydrogen"),
    (1, "flow", "line"),
    (-1, "flow", "line"),
)
_ROWS = len(_BALANCES) + len(_LIMITS)


def energy_system(
    nodes: int = 3, hours: int = YEAR, seed: int = 0, store: Any = None, overwrite: bool = False
) -> Problem:
    """An LP: build and run wind, sun, gas, batteries, hydrogen and a ring of lines, under one CO2 limit.

    There are 10 * nodes * hours variables. A horizon of less than a year passes through all the seasons.

    - `result.x.reshape(hours, 10, nodes)` holds wind, sun, gas; the battery's charge, discharge and level;
      electrolysis, the turbine and the level of hydrogen; and the flow to the next node. Units are MW and MWh.
    - `result.shared.reshape(8, nodes)` holds the capacities of wind, sun, gas, the four-hour battery, electrolysis,
      the turbine, the hydrogen store and the line to the next node.
    - `result.row_duals[problem.n_coupling:].reshape(hours, 14, nodes)[:, 0]` is the price of a MWh.
    - `-result.prices[0]` is the price of a tonne of CO2. The other coupling rows carry the stores from one Block, a
      slice of time, to the next, and from the last to the first.
    """
    require_sizes(seed, nodes=nodes, hours=hours)
    rng, year = np.random.default_rng([seed, 0]), min(hours, YEAR)
    capital = np.outer(list(_CAPITAL_COSTS.values()), np.full(nodes, hours / YEAR))
    capital *= rng.uniform(0.9, 1.1, capital.shape)
    capital[list(_CAPITAL_COSTS).index("hydrogen")] *= YEAR / year  # shorter seasons need a smaller store
    running = _table([_RUNNING_COSTS]).T * rng.uniform(0.9, 1.1, (len(_VARIABLES), nodes))
    weather, starts = Weather(nodes, year, rng), _slice_starts(nodes, hours)
    slices = _Slices(nodes, len(starts) - 1, running.ravel())
    blocks = (slices.block(k, weather.next(b - a)) for k, (a, b) in enumerate(itertools.pairwise(starts)))
    links = np.zeros(2 * nodes * slices.count)
    co2 = _GAS_SHARE * _TONNES_PER_MWH * weather.mean_demand.sum() * hours
    capacities = Block(Linear(capital.ravel()), bounds=(0, None))
    sides = np.r_[-np.inf, links], np.r_[co2, links]
    return Problem.from_blocks(blocks, *sides, store, shared=capacities, overwrite=overwrite)


def _slice_starts(nodes: int, hours: int) -> list[int]:
    """Slices of even length, each about a partition."""
    weight = _BYTES_EACH * nodes * hours
    count = min(int(np.ceil(weight / target_weight(weight))), hours)
    return [hours * k // count for k in range(count + 1)]


def _table(rows: Any) -> np.ndarray:
    return np.array([[row.get(name, 0.0) for name in _VARIABLES] for row in rows])


class _Slices:
    """The matrices of one hour, from which those of a slice are tiled."""

    def __init__(self, nodes: int, count: int, running: np.ndarray) -> None:
        self.nodes, self.count, self._running = nodes, count, running
        each = sp.eye_array(nodes)
        arrivals = sp.eye_array(nodes, k=-1) + sp.eye_array(nodes, k=nodes - 1)

        def spread(rows: Any, over: Any = each) -> sp.csr_array:
            return sp.kron(sp.csr_array(_table([*rows, *[{}] * (_ROWS - len(rows))])), over, format="csr")

        limits = [{variable: weight} for weight, variable, _ in _LIMITS]
        self._now = spread([*_BALANCES, *limits]) + spread([{"flow": 1}], arrivals)
        self._before = spread(_CARRIED)
        self._stores = slice(nodes, len(_BALANCES) * nodes)
        self._emissions = np.repeat(_table([{"gas": _TONNES_PER_MWH}]), nodes, axis=1)
        limiting = [list(_CAPITAL_COSTS).index(capacity) for *_, capacity in _LIMITS]
        self._capacities = (nodes * np.array(limiting)[:, None] + np.arange(nodes)).ravel()

    def block(self, number: int, weather: Hours) -> Block:
        hours = len(weather.demand)
        E = sp.kron(sp.eye_array(hours), self._now, "csr") + sp.kron(sp.eye_array(hours, k=-1), self._before, "csr")
        lo, hi = np.zeros((2, hours, _ROWS, self.nodes))
        lo[:, 0] = hi[:, 0] = weather.demand
        lo[:, len(_BALANCES) :] = -np.inf
        # The first hour's store balances are coupling rows. They stay here as free rows, so that all hours look alike.
        lo[0, 1 : len(_BALANCES)], hi[0, 1 : len(_BALANCES)] = -np.inf, np.inf
        lower = np.tile(np.repeat(_table([{"flow": -np.inf}]), self.nodes), hours)
        cost, rows = Linear(np.tile(self._running, hours)), (E, lo.ravel(), hi.ravel())
        return Block(cost, self._coupling(number, hours), (lower, None), rows, self._shared(weather))

    def _coupling(self, number: int, hours: int) -> sp.csc_array:
        """The CO2 row, then for each slice the balances of the stores in its first hour."""

        def placed(matrix: sp.csr_array, link: int, hour: int) -> sp.coo_array:
            return sp.kron(sp.coo_array(([1.0], ([link], [hour])), (self.count, hours)), matrix[self._stores], "coo")

        links = placed(self._now, number, 0) + placed(self._before, (number + 1) % self.count, hours - 1)
        return sp.vstack([sp.csr_array(np.tile(self._emissions, hours)), links], format="csc")

    def _shared(self, weather: Hours) -> sp.csr_array:
        hours, first = len(weather.demand), len(_BALANCES)
        usable = np.zeros((hours, _ROWS, self.nodes))
        usable[:, first:] = 1
        usable[:, first], usable[:, first + 1] = weather.wind, weather.sun
        rows = np.flatnonzero(usable)
        columns = self._capacities[rows % (_ROWS * self.nodes) - first * self.nodes]
        return sp.csr_array((-usable.ravel()[rows], (rows, columns)), (usable.size, len(_CAPITAL_COSTS) * self.nodes))
