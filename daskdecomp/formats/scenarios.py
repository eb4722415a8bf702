"""A two-stage stochastic program, whose scenarios are built in batches on demand."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from daskdecomp.formats.bounds import row_sides
from daskdecomp.formats.mps_sections import MpsFile
from daskdecomp.formats.smps_stoch import Factor, Target
from daskdecomp.formats.smps_time import Stages
from daskdecomp.formats.text import heeding
from daskdecomp.model.flat import FlatModel
from daskdecomp.runtime.watch import heed

BATCH_SIZE = 100_000  # columns plus rows


@dataclass(frozen=True)
class ScenarioBatch:
    """Scenario after scenario: row_lower <= E x + T z <= row_upper and lower <= x <= upper.

    z is the first stage, E is block diagonal, and c is weighted by probability, in the model's own sense.
    """

    c: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    E: sp.csr_array
    T: sp.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray


@dataclass(frozen=True)
class _Outcomes:
    """A factor's outcomes: number k puts values[starts[k]:starts[k + 1]] in the same slice of slots."""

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


class SecondStage:
    """Every number of one scenario as a slot in one vector, so that a batch is a table with a row a scenario."""

    def __init__(self, core: MpsFile, stages: Stages, factors: list[Factor]) -> None:
        rows, columns = stages.second_rows, stages.second_columns
        self.n_rows, self.n_columns, self.n_first = int(rows.sum()), int(columns.sum()), int((~columns).sum())
        self._kinds = core.kinds[rows]
        self._second_columns = columns
        self._row_place = np.cumsum(rows) - 1
        self._column_place = np.where(columns, np.cumsum(columns), np.cumsum(~columns)) - 1

        targets = set(heeding(target for factor in factors for outcome in factor.outcomes for target in outcome))
        self._entries, entry_values = self._pattern(core.model.A[rows].tocoo(), targets)
        self.n_entries = len(self._entries)
        parts = {name: getattr(core.model, name)[columns] for name in ("c", "lower", "upper")}
        parts |= {"rhs": core.rhs[rows], "ranges": core.ranges[rows], "A": entry_values}
        self._core = np.concatenate(list(parts.values()))
        ends = np.cumsum([len(part) for part in parts.values()]).tolist()
        self._slices = {name: slice(end - len(parts[name]), end) for name, end in zip(parts, ends, strict=True)}
        slots = {target: self._slot(target) for target in heeding(targets)}
        self._factors = [self._outcomes(factor, slots) for factor in factors]

    def _key(self, target: Target) -> int:
        return int(self._row_place[target.row]) * len(self._second_columns) + target.column

    def _pattern(self, matrix: sp.coo_array, targets: set[Target]) -> tuple[np.ndarray, np.ndarray]:
        """The places, in row-major order, of the core's entries and of those that only scenarios have."""
        stated = matrix.row.astype(np.int64) * len(self._second_columns) + matrix.col
        keys = np.union1d(stated, np.array([self._key(t) for t in heeding(targets) if t.part == "A"], dtype=np.int64))
        values = np.zeros(len(keys))
        values[np.searchsorted(keys, stated)] = matrix.data
        return keys, values

    def _slot(self, target: Target) -> int:
        if target.part == "A":
            place = np.searchsorted(self._entries, self._key(target))
        else:
            place = self._row_place[target.row] if target.row >= 0 else self._column_place[target.column]
        return self._slices[target.part].start + int(place)

    def _outcomes(self, factor: Factor, slots: dict[Target, int]) -> _Outcomes:
        targets = heeding(target for outcome in factor.outcomes for target in outcome)
        values = heeding(value for outcome in factor.outcomes for value in outcome.values())
        return _Outcomes(
            probabilities=np.array(factor.probabilities),
            starts=np.cumsum([0, *map(len, factor.outcomes)]),
            slots=np.fromiter((slots[target] for target in targets), np.int64),
            values=np.fromiter(values, float),
        )

    def listed(self, start: int, stop: int) -> ScenarioBatch:
        """A range of all the combinations of outcomes, with the last factor changing fastest."""
        table, weights = np.tile(self._core, (stop - start, 1)), np.ones(stop - start)
        remainder = np.arange(start, stop)
        for factor in heeding(reversed(self._factors)):
            remainder, choices = np.divmod(remainder, len(factor.probabilities))
            factor.write(table, choices)
            weights *= factor.probabilities[choices]
        return self._batch(table, weights)

    def sampled(self, count: int, weight: float, generator: np.random.Generator) -> ScenarioBatch:
        table = np.tile(self._core, (count, 1))
        # Drawn scenario by scenario, so that the sample does not depend on the size of a batch.
        uniform = generator.random((count, len(self._factors)))
        for factor, draws in heeding(zip(self._factors, uniform.T, strict=True)):
            factor.write(table, factor.draw(draws))
        return self._batch(table, np.full(count, weight))

    def _batch(self, table: np.ndarray, weights: np.ndarray) -> ScenarioBatch:
        part = {name: table[:, where] for name, where in self._slices.items()}
        row_lower, row_upper = row_sides(self._kinds, part["rhs"], part["ranges"])
        return ScenarioBatch(
            c=(part["c"] * weights[:, None]).ravel(),
            lower=part["lower"].flatten(),
            upper=part["upper"].flatten(),
            E=self._stack(part["A"], second=True),
            T=self._stack(part["A"], second=False),
            row_lower=row_lower.ravel(),
            row_upper=row_upper.ravel(),
        )

    def _stack(self, values: np.ndarray, second: bool) -> sp.csr_array:
        """The entries in one stage's columns: along the diagonal for the second, in one stack for the first."""
        count = len(values)
        rows, columns = np.divmod(self._entries, len(self._second_columns))
        chosen = self._second_columns[columns] == second
        shifts = np.arange(count) * (self.n_columns if second else 0)
        indices = (self._column_place[columns[chosen]] + shifts[:, None]).ravel().astype(np.int32)
        starts = np.zeros(count * self.n_rows + 1, dtype=np.int32)
        np.cumsum(np.tile(np.bincount(rows[chosen], minlength=self.n_rows), count), out=starts[1:])
        shape = (count * self.n_rows, count * self.n_columns if second else self.n_first)
        matrix = sp.csr_array((values[:, chosen].ravel(), indices, starts), shape=shape)
        matrix.eliminate_zeros()
        return matrix


@dataclass(frozen=True)
class TwoStage:
    """A first stage, and a second stage that is repeated for each scenario.

    `second_column_names`, `second_row_names` and `second_integer` describe one scenario.
    Like `first.integer`, `second_integer` is a mask, or None if no column is integer.
    `seed` is None if every scenario is listed.
    """

    first: FlatModel
    second_column_names: Sequence[str]
    second_row_names: Sequence[str]
    second_integer: np.ndarray | None
    n_scenarios: int
    seed: int | None
    _second: SecondStage = field(repr=False)

    def batches(self) -> Iterator[ScenarioBatch]:
        """The scenarios, about 100,000 columns plus rows at a time. Every call yields the same ones."""
        step = max(1, BATCH_SIZE // (self._second.n_columns + self._second.n_rows))
        generator = None if self.seed is None else np.random.default_rng(self.seed)
        for start in range(0, self.n_scenarios, step):
            heed("reading")
            stop = min(start + step, self.n_scenarios)
            if generator is None:
                yield self._second.listed(start, stop)
            else:
                yield self._second.sampled(stop - start, 1 / self.n_scenarios, generator)
