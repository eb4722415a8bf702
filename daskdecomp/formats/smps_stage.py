"""One stage of a stochastic program, whose numbers are made for many nodes of the tree at once."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.formats.bounds import row_sides
from daskdecomp.formats.mps_sections import MpsFile
from daskdecomp.formats.smps_stoch import Level, Target
from daskdecomp.formats.smps_time import Stages
from daskdecomp.formats.text import heeding


class Tables(NamedTuple):
    """Each has a row for each node. `c` is weighted by probability."""

    c: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    entries: np.ndarray


@dataclass(frozen=True)
class _Cases:
    """A factor's cases: number k puts values[starts[k]:starts[k + 1]] in the same slice of slots."""

    probabilities: np.ndarray
    starts: np.ndarray
    slots: np.ndarray
    values: np.ndarray

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        cumulative = np.cumsum(self.probabilities)
        return np.searchsorted(cumulative / cumulative[-1], uniform, side="right")

    def write(self, table: np.ndarray, choices: np.ndarray) -> None:
        counts = self.starts[choices + 1] - self.starts[choices]
        places = np.arange(counts.sum()) + np.repeat(self.starts[choices] - (np.cumsum(counts) - counts), counts)
        table[np.repeat(np.arange(len(choices)), counts), self.slots[places]] = self.values[places]


class Stage:
    """Every number of one node as a slot in one vector, so that many nodes are a table with a row each.

    Entry k of the matrix lies in the node's row `entry_rows[k]`, and in column `entry_columns[k]` of the node or its
    ancestor in stage `reach[entry_reach[k]]`.
    """

    def __init__(self, core: MpsFile, stages: Stages, number: int, levels: list[Level]) -> None:
        self.rows, self.columns = np.flatnonzero(stages.rows == number), np.flatnonzero(stages.columns == number)
        self._stages, self._kinds = stages, core.kinds[self.rows]
        targets = set(heeding(target for level in levels for changes in level.changes for target in changes))
        self._keys, entry_values = self._pattern(core.model.A[self.rows].tocoo(), targets)
        self.n_rows, self.n_columns, self.n_entries = self.rows.size, self.columns.size, self._keys.size
        self.entry_rows, columns = np.divmod(self._keys, stages.columns.size)
        self.entry_columns = stages.column_places[columns]
        self.reach, self.entry_reach = np.unique(stages.columns[columns], return_inverse=True)

        parts = {name: getattr(core.model, name)[self.columns] for name in ("c", "lower", "upper")}
        parts |= {"rhs": core.rhs[self.rows], "ranges": core.ranges[self.rows], "A": entry_values}
        self._core = np.concatenate(list(parts.values()))
        ends = np.cumsum([len(part) for part in parts.values()]).tolist()
        self._slices = {name: slice(end - len(parts[name]), end) for name, end in zip(parts, ends, strict=True)}
        slots = {target: self._slot(target) for target in heeding(targets)}
        self._factors = [self._cases(level, slots) for level in heeding(levels)]

    def _key(self, target: Target) -> int:
        return int(self._stages.row_places[target.row]) * self._stages.columns.size + target.column

    def _pattern(self, matrix: sp.coo_array, targets: set[Target]) -> tuple[np.ndarray, np.ndarray]:
        """The places, in row-major order, of the core's entries and of those that only scenarios have."""
        stated = matrix.row.astype(np.int64) * matrix.shape[1] + matrix.col
        keys = np.union1d(stated, np.array([self._key(t) for t in heeding(targets) if t.part == "A"], dtype=np.int64))
        values = np.zeros(len(keys))
        values[np.searchsorted(keys, stated)] = matrix.data
        return keys, values

    def _slot(self, target: Target) -> int:
        if target.part == "A":
            place = np.searchsorted(self._keys, self._key(target))
        elif target.row >= 0:
            place = self._stages.row_places[target.row]
        else:
            place = self._stages.column_places[target.column]
        return self._slices[target.part].start + int(place)

    def _cases(self, level: Level, slots: dict[Target, int]) -> _Cases:
        targets = heeding(target for changes in level.changes for target in changes)
        values = heeding(value for changes in level.changes for value in changes.values())
        return _Cases(
            probabilities=level.probabilities,
            starts=np.cumsum([0, *map(len, level.changes)]),
            slots=np.fromiter((slots[target] for target in targets), np.int64),
            values=np.fromiter(values, float),
        )

    def listed(self, codes: np.ndarray) -> Tables:
        """Some of all the combinations of the factors' cases, numbered with the last factor changing fastest."""
        table, weights = np.tile(self._core, (codes.size, 1)), np.ones(codes.size)
        for factor in heeding(reversed(self._factors)):
            codes, choices = np.divmod(codes, len(factor.probabilities))
            factor.write(table, choices)
            weights *= factor.probabilities[choices]
        return self._tables(table, weights)

    def sampled(self, start: int, count: int, weight: float, seed: int) -> Tables:
        """A run of the seed's scenarios. They are drawn one by one, so they do not depend on the size of a batch."""
        table, bits = np.tile(self._core, (count, 1)), np.random.PCG64(seed).advance(start * len(self._factors))
        uniform = np.random.Generator(bits).random((count, len(self._factors)))
        for factor, draws in heeding(zip(self._factors, uniform.T, strict=True)):
            factor.write(table, factor.draw(draws))
        return self._tables(table, np.full(count, weight))

    def _tables(self, table: np.ndarray, weights: np.ndarray) -> Tables:
        part = {name: table[:, where] for name, where in self._slices.items()}
        row_lower, row_upper = row_sides(self._kinds, part["rhs"], part["ranges"])
        return Tables(part["c"] * weights[:, None], part["lower"], part["upper"], row_lower, row_upper, part["A"])
