"""The time file of an SMPS model, which divides the core into stages."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from daskdecomp.formats.mps_sections import MpsFile
from daskdecomp.formats.records import Records, parse_records, wrong_fields
from daskdecomp.formats.text import Refusal, quote


@dataclass(frozen=True)
class Stages:
    """The periods' names in upper case, and the stage of each row and column of the core, counted from 0."""

    periods: list[str]
    rows: np.ndarray
    columns: np.ndarray

    @cached_property
    def row_places(self) -> np.ndarray:
        """Each row's place among those of its stage."""
        return _places(self.rows)

    @cached_property
    def column_places(self) -> np.ndarray:
        return _places(self.columns)


def _places(stages: np.ndarray) -> np.ndarray:
    order, places = np.argsort(stages, kind="stable"), np.empty_like(stages)
    places[order] = np.arange(stages.size) - np.searchsorted(stages[order], stages[order])
    return places


def read_time(path: Path, core: MpsFile) -> Stages:
    return parse_records(path, ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS"), lambda records: _parse(records, core))


def _parse(records: Records, core: MpsFile) -> Stages:
    periods: list[str] = []
    keyword = ""
    records.is_name = lambda word: keyword not in ("ROWS", "COLUMNS") or core.has_name(word) or word.upper() in periods
    row_stages, column_stages = np.full(len(core.rows), -1), np.full(len(core.columns), -1)
    for keyword, _ in records.sections():
        if keyword == "PERIODS":
            for fields in records.body():
                fields = fields[:3] if fields[3:] and fields[3].startswith("$") else fields
                if len(fields) not in (1, 3) and fields[0]:
                    raise wrong_fields(fields, "a column, a row and a period")
                _add_period(periods, fields[-1])
                if len(fields) == 3:
                    _start_stage(len(periods) - 1, fields, core, row_stages, column_stages)
        elif keyword in ("ROWS", "COLUMNS"):
            _list_stages(records, core, periods, keyword, row_stages if keyword == "ROWS" else column_stages)
    if len(periods) < 2:
        raise Refusal(f"expected at least two periods, but the file has {len(periods)}")
    for names, stages in ((core.rows, row_stages), (core.columns, column_stages)):
        if (stages < 0).any():
            raise Refusal(f"{quote(list(names)[int(np.argmin(stages))])} belongs to no period")
    result = Stages(periods, row_stages, column_stages)
    _check_staircase(core, result)
    return result


def _add_period(periods: list[str], name: str) -> None:
    if name.upper() in periods:
        raise Refusal(f"period {quote(name)} is declared twice")
    periods.append(name.upper())


def _start_stage(stage: int, fields: list[str], core: MpsFile, rows: np.ndarray, columns: np.ndarray) -> None:
    """In the implicit form a period runs from the named column and row to the start of the next."""
    column, row = core.columns.get(fields[0]), core.rows.get(fields[1], core.free_rows.get(fields[1]))
    if column is None:
        raise Refusal(f"unknown column {quote(fields[0])}")
    if row is None:
        raise Refusal(f"unknown row {quote(fields[1])}")
    if stage == 0:
        row = column = 0
    elif column == 0 or columns[column - 1] != stage - 1:
        raise Refusal(f"period {quote(fields[2])} starts at {quote(fields[0])}, which leaves the one before it empty")
    rows[row:], columns[column:] = stage, stage


def _list_stages(records: Records, core: MpsFile, periods: list[str], section: str, stages: np.ndarray) -> None:
    what, names = ("row", core.rows) if section == "ROWS" else ("column", core.columns)
    for fields in records.body():
        if len(fields) != 2:
            raise wrong_fields(fields, f"a {what} and a period")
        name, period = fields
        if period.upper() not in periods:
            raise Refusal(f"unknown period {quote(period)}")
        if what == "row" and name in core.free_rows:
            continue
        if name not in names:
            raise Refusal(f"unknown {what} {quote(name)}")
        if stages[names[name]] >= 0:
            raise Refusal(f"{what} {quote(name)} is given a period twice")
        stages[names[name]] = periods.index(period.upper())


def _check_staircase(core: MpsFile, stages: Stages) -> None:
    if not (counts := np.bincount(stages.columns, minlength=len(stages.periods))).all():
        raise Refusal(f"period {quote(stages.periods[counts.argmin()])} has no columns")
    entries = core.model.A.tocoo()
    ahead = np.flatnonzero(stages.rows[entries.row] < stages.columns[entries.col])
    if ahead.size:
        raise looking_ahead(core, stages, entries.row[ahead[0]], entries.col[ahead[0]])
    if core.model.Q is not None and stages.columns[core.model.Q.indices].any():
        raise Refusal("the core has quadratic costs after the first stage, which are not supported")


def looking_ahead(core: MpsFile, stages: Stages, row: int, column: int) -> Refusal:
    late, early = (quote(stages.periods[stage]) for stage in (stages.columns[column], stages.rows[row]))
    return Refusal(
        f"column {quote(list(core.columns)[column])} of period {late} cannot be in "
        f"row {quote(list(core.rows)[row])} of the earlier period {early}"
    )
