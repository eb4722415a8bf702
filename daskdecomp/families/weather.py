"""Synthetic wind, sun and demand for a ring of places, an hour at a time."""

from typing import NamedTuple

import numpy as np

YEAR = 8760
# The hours over which fronts, local winds, clouds and swings in demand fade. Fronts make the lulls that last days.
_MEMORY = np.array([[70.0], [9.0], [20.0], [30.0]])
# The correlation of a front at any two places; the rest of it is shared with the next place only.
_COMMON = 0.6


class Hours(NamedTuple):
    """A row for each hour and a column for each place. Wind and sun are shares of capacity, and demand is in MW."""

    wind: np.ndarray
    sun: np.ndarray
    demand: np.ndarray


class Weather:
    """One endless series, which is the same however it is asked for. The seasons repeat after `year` hours."""

    def __init__(self, places: int, year: int, rng: np.random.Generator) -> None:
        self.mean_demand = rng.uniform(600, 1400, places)
        self._windiness, self._sunniness = rng.uniform(-0.35, 0.35, places), rng.uniform(0.8, 1.1, places)
        self._year, self._rng, self._hour = year, rng, 0
        self._state = rng.normal(size=(_MEMORY.size, places + 1))

    def next(self, count: int) -> Hours:
        hour = np.arange(self._hour, self._hour + count)[:, None] + 0.5
        self._hour += count
        summer, noon = -np.cos(2 * np.pi * hour / self._year), -np.cos(2 * np.pi * hour / 24)
        noise = self._noise(count)
        own, gusts, clouds, swings = noise[:, :, 1:].transpose(1, 0, 2)
        front = np.sqrt(_COMMON) * noise[:, 0, :1] + np.sqrt((1 - _COMMON) / 2) * (own + np.roll(own, 1, axis=1))
        speed = self._windiness - 1.0 - 0.45 * summer - 0.15 * noon + 1.35 * front + 0.6 * gusts
        clear = self._sunniness * np.clip(0.75 + 0.2 * clouds - 0.05 * front, 0.15, 1)
        sun = np.clip(clear * (0.62 * noon + 0.2 * summer + 0.14), 0, 1)
        evening = np.cos(2 * np.pi * (hour - 17) / 24)
        demand = self.mean_demand * (1 + 0.16 * evening - 0.12 * summer + 0.04 * np.clip(swings, -4, 4))
        # Some wind always blows, so that every horizon can meet any CO2 limit.
        wind = np.maximum(1 / (1 + np.exp(-speed)), 0.005)
        return Hours(wind.round(3), sun.round(3), demand.round(1))

    def _noise(self, count: int) -> np.ndarray:
        """Autoregressive series of unit variance: for each memory, one that is common and one for each place."""
        kept = np.exp(-1 / _MEMORY)
        noise = self._rng.normal(size=(count, *self._state.shape)) * np.sqrt(1 - kept**2)
        for fresh in noise:
            fresh += kept * self._state
            self._state = fresh
        return noise
