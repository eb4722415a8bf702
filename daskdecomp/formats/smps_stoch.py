"""The stoch file of an SMPS model, as independent discrete factors."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from daskdecomp.formats.bounds import BARE_BOUNDS, VALUED_BOUNDS, bound_sides, check_rhs
from daskdecomp.formats.mps_sections import MpsFile
from daskdecomp.formats.records import Records, parse_records, wrong_fields
from daskdecomp.formats.smps_time import Stages
from daskdecomp.formats.text import Numbers, Refusal, as_bound, check_count, heeding, quote
from daskdecomp.runtime.watch import heed

_KEYWORDS = ("STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS", "NODES", "DISTRIB", "CHANCE", "ICC", "SIMPLE", "ROBUST")
_MODES = ("REPLACE", "ADD", "MULTIPLY")
_SUM_TOLERANCE = 1e-6
_LARGE_OUTCOME = 2**10  # entries; copying more for each short line is work that the text's length does not show


class Target(NamedTuple):
    """One number of the core: a cost `c`, `lower`, `upper`, `rhs`, `ranges` or an entry of `A`."""

    part: str
    row: int = -1
    column: int = -1


@dataclass
class Factor:
    """A random variable or vector, independent of the others. An outcome holds its departures from the core."""

    name: str
    line: int
    probabilities: list[float] = field(default_factory=list)
    outcomes: list[dict[Target, float]] = field(default_factory=list)


def read_stoch(path: Path, core: MpsFile, stages: Stages) -> list[Factor]:
    return parse_records(path, _KEYWORDS, lambda records: _Parser(records, core, stages).parse())


class _Parser:
    def __init__(self, records: Records, core: MpsFile, stages: Stages) -> None:
        self.records, self.core, self.stages = records, core, stages
        self.numbers, self.limits = Numbers(), Numbers(bounds=True)
        self.factors: dict[object, Factor] = {}
        self.owners: dict[Target, Factor] = {}
        self.scenarios: dict[str, dict[Target, float]] = {}
        self.stated: set[Target] = set()  # by the outcome being read, as against inherited
        self.mode = "REPLACE"
        self.size = 0
        records.is_name = lambda word: core.has_name(word) or word.upper() in stages.periods or word in self.scenarios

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
            if len(fields) == size + 2:
                self._check_period(fields[size])
            changes = self._changes(fields[:size])
            name = " ".join(fields[: size - 1])
            key = tuple(target for target, _ in changes) or name
            factor = self._add_outcome(key, name, fields[-1], {})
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
        if len(fields) == 4:
            self._check_period(fields[2])
        key = ("block", fields[1])
        inherited = self.factors[key].outcomes[0] if key in self.factors else {}
        return self._add_outcome(key, fields[1], fields[-1], inherited)

    def _start_scenario(self, fields: list[str]) -> Factor:
        if len(fields) not in (4, 5):
            raise wrong_fields(fields, "SC, a scenario, its parent, a probability and a period")
        if len(fields) == 5:
            self._check_period(fields[4])
        name, parent = fields[1:3]
        if name in self.scenarios:
            raise Refusal(f"scenario {quote(name)} is declared twice")
        if parent not in self.scenarios and parent.strip("'").upper() != "ROOT":
            raise Refusal(f"unknown parent scenario {quote(parent)}")
        factor = self._add_outcome(None, "SCENARIOS", fields[3], self.scenarios.get(parent, {}))
        self.scenarios[name] = factor.outcomes[-1]
        return factor

    def _check_period(self, name: str) -> None:
        if name.upper() not in self.stages.periods:
            raise Refusal(
                f"unknown period {quote(name)}; the time file has {' and '.join(map(quote, self.stages.periods))}"
            )

    def _add_outcome(self, key: object, name: str, text: str, inherited: dict[Target, float]) -> Factor:
        probability = self.numbers[text]
        if not 0 <= probability <= 1:
            raise Refusal(f"probability {quote(text)} is not between 0 and 1")
        if key not in self.factors:
            self.factors[key] = Factor(name, self.records.line)
        factor = self.factors[key]
        factor.probabilities.append(probability)
        factor.outcomes.append(dict(inherited))
        if len(inherited) > _LARGE_OUTCOME:
            heed("reading")
        self.stated.clear()
        self.size += len(inherited) + 1
        check_count(self.size, "random entries")
        return factor

    def _apply(self, factor: Factor, changes: list[tuple[Target, float]]) -> None:
        for target, value in changes:
            if target in self.stated:
                raise Refusal("this entry is given twice in one outcome")
            owner = self.owners.setdefault(target, factor)
            if owner is not factor:
                raise Refusal(f"this entry is already random, in {quote(owner.name)} at line {owner.line}")
            self.stated.add(target)
            factor.outcomes[-1][target] = value

    def _is_bound(self, fields: list[str]) -> bool:
        kind = fields[0].upper()
        if len(fields) < 3 or not (kind in VALUED_BOUNDS or kind in BARE_BOUNDS):
            return False
        return fields[0] not in self.core.columns or not (
            fields[1] in self.core.rows or fields[1] in self.core.free_rows
        )

    def _changes(self, fields: list[str]) -> list[tuple[Target, float]]:
        """The second-stage numbers that a line sets, with their new values."""
        if self._is_bound(fields):
            stated = self._bound(fields)
        elif len(fields) in (3, 5):
            stated = [pair for at in range(1, len(fields), 2) for pair in self._entry(fields[0], *fields[at : at + 2])]
        else:
            raise wrong_fields(fields, "a column or set, then one or two pairs of row and value")
        changes = []
        for target, value in stated:
            value = self._combined(target, value)
            if self.stages.second_rows[target.row] if target.row >= 0 else self.stages.second_columns[target.column]:
                changes.append((target, value))
            elif value != self._core_value(target):
                raise Refusal("this entry belongs to the first stage, which cannot be random")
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
