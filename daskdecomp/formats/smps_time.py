"""The time file of an SMPS model, which divides the core into stages."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from daskdecomp.formats.mps_sections import MpsFile
from daskdecomp.formats.records import Records, parse_records, wrong_fields
from daskdecomp.formats.text import Refusal, quote


@dataclass(frozen=True)
class Stages:
    """The two periods' names in upper case, and masks of the second stage's rows and columns."""

    periods: list[str]
    second_rows: np.ndarray
    second_columns: np.ndarray


def read_time(path: Path, core: MpsFile) -> Stages:
    return parse_records(path, ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS"), lambda records: _parse(records, core))


def _parse(records: Records, core: MpsFile) -> Stages:
    periods: list[str] = []
    records.is_name = lambda word: core.has_name(word) or word.upper() in periods or len(periods) < 2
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
        raise Refusal(f"expected two periods, but the file has {len(periods)}")
    for names, stages in ((core.rows, row_stages), (core.columns, column_stages)):
        if (stages < 0).any():
            raise Refusal(f"{quote(list(names)[int(np.argmin(stages))])} belongs to no period")
    result = Stages(periods, row_stages == 1, column_stages == 1)
    _check_staircase(core, result)
    return result


def _add_period(periods: list[str], name: str) -> None:
    if name.upper() in periods:
        raise Refusal(f"period {quote(name)} is declared twice")
    if len(periods) == 2:
        raise Refusal(f"{quote(name)} is a third stage; only two-stage models are supported")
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
    elif column == 0:
        raise Refusal("the second period starts at the first column, which leaves the first period empty")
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
    if not stages.second_columns.any():
        raise Refusal("the second period has no columns")
    entries = core.model.A.tocoo()
    ahead = np.flatnonzero(~stages.second_rows[entries.row] & stages.second_columns[entries.col])
    if ahead.size:
        row, column = list(core.rows)[entries.row[ahead[0]]], list(core.columns)[entries.col[ahead[0]]]
        raise Refusal(f"these periods put second-stage column {quote(column)} in first-stage row {quote(row)}")
    if core.model.Q is not None and stages.second_columns[core.model.Q.indices].any():
        raise Refusal("the core has quadratic costs in the second stage, which are not supported")
