"""The stoch file of an SMPS model, as independent discrete factors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from daskdecomp.formats.bounds import BARE_BOUNDS, VALUED_BOUNDS, bound_sides, check_rhs
from daskdecomp.formats.mps_sections import MpsFile
from daskdecomp.formats.records import Records, parse_records, wrong_fields
from daskdecomp.formats.smps_time import Stages, looking_ahead
from daskdecomp.formats.text import Numbers, Refusal, as_bound, check_count, heeding, quote
from daskdecomp.runtime.watch import heed

_KEYWORDS = ("STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS", "NODES", "DISTRIB", "CHANCE", "ICC", "SIMPLE", "ROBUST")
_MODES = ("REPLACE", "ADD", "MULTIPLY")
_FIRST_STAGE = "this entry belongs to the first stage, which cannot be random"
_SUM_TOLERANCE = 1e-6
_LARGE_OUTCOME = 2**10  # entries; copying more for each short line is work that the text's length does not show


class Target(NamedTuple):
    """One number of the core: a cost `c`, `lower`, `upper`, `rhs`, `ranges` or an entry of `A`."""

    part: str
    row: int = -1
    column: int = -1


Outcome = list[dict[Target, float]]
"""For each stage, the departures from the core. Outcomes that a stage cannot tell apart share its dictionary."""


class Level(NamedTuple):
    """What one stage can know of a factor: each case, with its probability and its case in the stage before."""

    changes: list[dict[Target, float]]
    probabilities: np.ndarray
    parents: np.ndarray


@dataclass
class Factor:
    """A random variable, vector or set of scenarios, independent of the others. It is first seen in `stage`."""

    name: str
    line: int
    stage: int
    probabilities: list[float] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)

    def levels(self) -> Iterator[Level]:
        """One for each stage. Cases come in the order of their first outcomes."""
        before = np.zeros(len(self.outcomes), np.int64)
        for stage, changes in enumerate(zip(*self.outcomes, strict=True)):
            if stage < max(self.stage, 1):
                yield Level([changes[0]], np.ones(1), before[:1])
                continue
            numbers: dict[int, int] = {}
            cases = np.array([numbers.setdefault(id(own), len(numbers)) for own in heeding(changes)])
            firsts = np.unique(cases, return_index=True)[1]
            yield Level([changes[k] for k in firsts], np.bincount(cases, self.probabilities), before[firsts])
            before = cases


def read_stoch(path: Path, core: MpsFile, stages: Stages) -> list[Factor]:
    return parse_records(path, _KEYWORDS, lambda records: _Parser(records, core, stages).parse())


class _Parser:
    def __init__(self, records: Records, core: MpsFile, stages: Stages) -> None:
        self.records, self.core, self.stages = records, core, stages
        self.numbers, self.limits = Numbers(), Numbers(bounds=True)
        self.factors: dict[object, Factor] = {}
        self.owners: dict[Target, Factor] = {}
        self.scenarios: dict[str, Outcome] = {}
        self.unchanged: Outcome = [{} for _ in stages.periods]
        self.periods = {name: stage for stage, name in enumerate(stages.periods)}
        self.row_stages, self.column_stages = stages.rows.tolist(), stages.columns.tolist()
        self.first_lines: dict[Target, int] = {}  # where the first stage departs from the core
        self.branch = 0  # the first stage in which the outcome being read is its own
        self.stated: set[Target] = set()  # by the outcome being read, as against inherited
        self.mode = "REPLACE"
        self.size = 0
        records.is_name = lambda word: core.has_name(word) or word.upper() in self.periods or word in self.scenarios

    def parse(self) -> list[Factor]:
        for keyword, words in self.records.sections():
            if keyword in ("STOCH", "NAME"):
                continue
            self._read_options(keyword, [word.upper() for word in words])
            if keyword == "INDEP":
                self._read_independent()
            else:
                self._read_vectors(keyword)
        for factor in heeding(self.factors.values()):
            total = math.fsum(factor.probabilities)
            if total == 0:
                raise Refusal(f"the probabilities of {quote(factor.name)} are all zero", factor.line)
            if abs(total - 1) > _SUM_TOLERANCE:
                self.records.warn(f"the probabilities of {{}} sum to {total:.7g}, not 1", factor.name, factor.line)
        for target, line in heeding(self.first_lines.items()):
            stated = self._core_value(target)
            if len({outcome[0].get(target, stated) for outcome in self.owners[target].outcomes}) > 1:
                raise Refusal(_FIRST_STAGE, line)
        return list(self.factors.values())

    def _read_options(self, keyword: str, words: list[str]) -> None:
        if keyword not in ("INDEP", "BLOCKS", "SCENARIOS"):
            raise Refusal(f"{keyword} is not supported; use INDEP, BLOCKS or SCENARIOS")
        self.mode = words.pop() if words and words[-1] in _MODES else "REPLACE"
        if words not in ([], ["DISCRETE"]):
            raise Refusal(f"{quote(' '.join(words))} is not supported; distributions must be DISCRETE")

    def _read_independent(self) -> None:
        for fields in self.records.body():
            size = 4 if self._is_bound(fields) else 3
            if len(fields) not in (size + 1, size + 2):
                raise wrong_fields(fields, "a column or set, a row, a value, an optional period and a probability")
            stated = self._period(fields[size]) if len(fields) == size + 2 else None
            changes = self._changes(fields[:size])
            name = " ".join(fields[: size - 1])
            key = tuple(target for target, _ in changes) or name
            if stated is None:
                own = max([1, *(self._stage(target) for target, _ in changes)])
                stated = self.factors[key].stage if key in self.factors else own
            factor = self._add_outcome(key, name, fields[-1], self.unchanged, stated)
            self._apply(factor, changes)

    def _read_vectors(self, section: str) -> None:
        code, start = ("BL", self._start_block) if section == "BLOCKS" else ("SC", self._start_scenario)
        factor = None
        for fields in self.records.body():
            if fields[0].upper() == code and not self._is_entry(fields):
                factor = start(fields)
            elif factor is None:
                raise wrong_fields(fields, f"a line that starts with {code}")
            else:
                self._apply(factor, self._changes(fields))

    def _is_entry(self, fields: list[str]) -> bool:
        """A column may be called BL or SC."""
        named = len(fields) in (3, 5) and fields[0] in self.core.columns
        return named and (fields[1] in self.core.rows or fields[1] in self.core.free_rows)

    def _start_block(self, fields: list[str]) -> Factor:
        """Later outcomes of a block need list only where they differ from its first."""
        if len(fields) not in (3, 4):
            raise wrong_fields(fields, "BL, a block, a period and a probability")
        stage, key = self._period(fields[2] if len(fields) == 4 else None), ("block", fields[1])
        inherited = self.factors[key].outcomes[0] if key in self.factors else self.unchanged
        return self._add_outcome(key, fields[1], fields[-1], inherited, stage)

    def _start_scenario(self, fields: list[str]) -> Factor:
        if len(fields) not in (4, 5):
            raise wrong_fields(fields, "SC, a scenario, its parent, a probability and a period")
        stage = self._period(fields[4] if len(fields) == 5 else None)
        name, parent = fields[1:3]
        if name in self.scenarios:
            raise Refusal(f"scenario {quote(name)} is declared twice")
        if parent not in self.scenarios and parent.strip("'").upper() != "ROOT":
            raise Refusal(f"unknown parent scenario {quote(parent)}")
        factor = self._add_outcome(None, "SCENARIOS", fields[3], self.scenarios.get(parent, self.unchanged), stage)
        self.scenarios[name] = factor.outcomes[-1]
        return factor

    def _period(self, name: str | None) -> int:
        if name is None:
            if len(self.periods) > 2:
                raise Refusal("this line must name its period, as the model has more than two")
            return 1
        if name.upper() not in self.periods:
            known = [quote(period) for period in self.periods]
            listing = " and ".join(known) if len(known) == 2 else f"{known[0]} to {known[-1]}"
            raise Refusal(f"unknown period {quote(name)}; the time file has {listing}")
        return self.periods[name.upper()]

    def _add_outcome(self, key: object, name: str, text: str, inherited: Outcome, stage: int) -> Factor:
        """It parts from `inherited` in `stage`. Only scenarios, whose key is None, may part in different stages."""
        probability = self.numbers[text]
        if not 0 <= probability <= 1:
            raise Refusal(f"probability {quote(text)} is not between 0 and 1")
        if key not in self.factors:
            self.factors[key] = Factor(name, self.records.line, 1 if key is None else max(stage, 1))
        factor = self.factors[key]
        if key is not None and max(stage, 1) != factor.stage:
            period = quote(self.stages.periods[factor.stage])
            raise Refusal(f"{quote(name)} is in period {period} at line {factor.line}, and cannot be in another too")
        factor.probabilities.append(probability)
        factor.outcomes.append([*inherited[:stage], *map(dict, inherited[stage:])])
        copied = len(inherited) + sum(map(len, inherited[stage:]))
        if copied > _LARGE_OUTCOME:
            heed("reading")
        self.stated.clear()
        self.branch = stage
        self.size += copied
        check_count(self.size, "random entries")
        return factor

    def _stage(self, target: Target) -> int:
        return self.row_stages[target.row] if target.row >= 0 else self.column_stages[target.column]

    def _apply(self, factor: Factor, changes: list[tuple[Target, float]]) -> None:
        for target, value in changes:
            stage = self._stage(target)
            own = factor.outcomes[-1][stage]
            if stage < self.branch or stage == 0:
                if value == (own[target] if target in own else self._core_value(target)):
                    continue
                if stage < self.branch:
                    raise Refusal(self._too_early(stage))
                self.first_lines.setdefault(target, self.records.line)
            if target in self.stated:
                raise Refusal("this entry is given twice in one outcome")
            owner = self.owners.setdefault(target, factor)
            if owner is not factor:
                raise Refusal(f"this entry is already random, in {quote(owner.name)} at line {owner.line}")
            self.stated.add(target)
            own[target] = value

    def _too_early(self, stage: int) -> str:
        needed, known = quote(self.stages.periods[stage]), quote(self.stages.periods[self.branch])
        return f"this entry belongs to period {needed}, but changes in the later {known}" if stage else _FIRST_STAGE

    def _is_bound(self, fields: list[str]) -> bool:
        kind = fields[0].upper()
        if len(fields) < 3 or not (kind in VALUED_BOUNDS or kind in BARE_BOUNDS):
            return False
        return fields[0] not in self.core.columns or not (
            fields[1] in self.core.rows or fields[1] in self.core.free_rows
        )

    def _changes(self, fields: list[str]) -> list[tuple[Target, float]]:
        """The numbers that a line sets, with their new values."""
        if self._is_bound(fields):
            stated = self._bound(fields)
        elif len(fields) in (3, 5):
            stated = [pair for at in range(1, len(fields), 2) for pair in self._entry(fields[0], *fields[at : at + 2])]
        else:
            raise wrong_fields(fields, "a column or set, then one or two pairs of row and value")
        changes = []
        for target, value in stated:
            value = self._combined(target, value)
            if target.part != "A" or self.column_stages[target.column] <= self.row_stages[target.row]:
                changes.append((target, value))
            elif value:
                raise looking_ahead(self.core, self.stages, target.row, target.column)
        return changes

    def _bound(self, fields: list[str]) -> list[tuple[Target, float]]:
        kind = fields[0].upper()
        if (len(fields) != 4 and kind in VALUED_BOUNDS) or len(fields) > 4:
            raise wrong_fields(fields, "a bound's type, set, column and value")
        if fields[2] not in self.core.columns:
            raise Refusal(f"unknown column {quote(fields[2])}")
        sides = bound_sides(kind, self.limits[fields[3]] if len(fields) == 4 else 0.0)
        column = self.core.columns[fields[2]]
        parts = zip(("lower", "upper"), sides, strict=True)
        return [(Target(part, column=column), side) for part, side in parts if side is not None]

    def _entry(self, name: str, row_name: str, text: str) -> list[tuple[Target, float]]:
        core = self.core
        row, column = core.rows.get(row_name), core.columns.get(name)
        if row is None and row_name not in core.free_rows:
            raise Refusal(f"unknown row {quote(row_name)}")
        if column is not None:
            if name in (core.set_names.get("RHS"), core.set_names.get("RANGES")):
                raise Refusal(f"{quote(name)} names both a column and a set in the core; rename one")
            value = self.numbers[text]
            if row is not None:
                return [(Target("A", row, column), value)]
            return [(Target("c", column=column), value)] if row_name == core.objective else []
        part, value = self._set_part(name), self.limits[text]
        if row_name == core.objective:
            raise Refusal("a random objective constant is not supported")
        return [] if row is None else [(Target(part, row), value)]

    def _set_part(self, name: str) -> str:
        """Any other name is refused, or a mistyped column would become a right-hand side."""
        for section, usual in (("RHS", ("RHS", "RHS1", "RIGHT")), ("RANGES", ("RANGES",))):
            if name.upper() == self.core.set_names.get(section, section).upper() or name.upper() in usual:
                return section.lower()
        raise Refusal(f"{quote(name)} is neither a column nor the RHS or RANGES set of the core")

    def _core_value(self, target: Target) -> float:
        if target.part == "A":
            return float(self.core.model.A[target.row, target.column])
        if target.row >= 0:
            return float(getattr(self.core, target.part)[target.row])
        return float(getattr(self.core.model, target.part)[target.column])

    def _combined(self, target: Target, value: float) -> float:
        if self.mode != "REPLACE":
            core_value = self._core_value(target)
            value = core_value + value if self.mode == "ADD" else core_value * value
        if target.part not in ("A", "c"):
            value = as_bound(value) if not math.isnan(value) else value
        if math.isnan(value) or (math.isinf(value) and target.part in ("A", "c")):
            raise Refusal(f"{self.mode} with the core's value gives {value}")
        if target.part == "rhs":
            check_rhs(self.core.kinds[target.row], value)
        elif target.part in ("lower", "upper"):
            bound_sides("LO" if target.part == "lower" else "UP", value)
        return value
