"""Two-stage stochastic programs in SMPS: a core, a time and a stoch file side by side."""

import itertools
import math
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from daskdecomp.errors import InputError
from daskdecomp.formats.mps import read_mps
from daskdecomp.formats.mps_sections import MpsFile
from daskdecomp.formats.scenarios import ScenarioBatch, SecondStage, TwoStage
from daskdecomp.formats.smps_stoch import read_stoch
from daskdecomp.formats.smps_time import Stages, read_time
from daskdecomp.formats.text import COMPRESSED_SUFFIXES, MAX_COUNT, Refusal, Source, as_path, quote, split_name
from daskdecomp.model.flat import FlatModel

__all__ = ["INDEX_SUFFIX", "SUFFIXES", "ScenarioBatch", "TwoStage", "read_smps"]

SUFFIXES = {"core": (".cor", ".core"), "time": (".tim", ".time"), "stoch": (".sto", ".stoch", ".stoc")}
INDEX_SUFFIX = ".smps"


def read_smps(path: str | os.PathLike[str], scenarios: int | None = None, seed: int = 0) -> TwoStage:
    """Read a two-stage stochastic program.

    Memory holds the three files' data; scenarios are built only as `TwoStage.batches` is consumed.

    Parameters
    ----------
    path : str or PathLike
        Any of the three files, if the others have the same stem and lie beside it, or a .smps file that lists them.
    scenarios : int, optional
        Sample this many scenarios, each of weight 1/scenarios. By default all are listed.
    seed : int
        The seed of the sample.

    Raises
    ------
    InputError
        If a file is missing or malformed, or the model has more than two stages or too many scenarios.
    """
    if scenarios is not None:
        _check_whole("scenarios", scenarios, 1)
    _check_whole("seed", seed, 0)
    given = as_path(path)
    is_index = split_name(given)[1] == INDEX_SUFFIX
    core_path, time_path, stoch_path = _listed(given) if is_index else (_find(given, role) for role in SUFFIXES)
    core = read_mps(core_path)
    stages = read_time(time_path, core)
    factors = read_stoch(stoch_path, core, stages)
    first, second = _first_stage(core, stages), SecondStage(core, stages, factors)

    count = math.prod(len(factor.outcomes) for factor in factors) if scenarios is None else int(scenarios)
    sizes = zip((*first.A.shape, first.A.nnz), (second.n_rows, second.n_columns, second.n_entries), strict=True)
    most = min((MAX_COUNT - once) // max(each, 1) for once, each in sizes)
    if count > most:
        shown = f"{count:,}" if count < 10**15 else f"about 1e{round(math.log10(count))}"
        advice = (
            "sample some with --scenarios N --seed S (scenarios=N in Python)" if scenarios is None else "ask for fewer"
        )
        raise InputError(
            f"{stoch_path}: {shown} scenarios are too many, as at most {most:,} fit the limit of "
            f"{MAX_COUNT:,} rows, columns or entries; {advice}"
        )
    return TwoStage(
        first=first,
        second_column_names=_names(core.columns, stages.second_columns),
        second_row_names=_names(core.rows, stages.second_rows),
        second_integer=_integer(core.model, stages.second_columns),
        n_scenarios=count,
        seed=None if scenarios is None else int(seed),
        _second=second,
    )


def _check_whole(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def _listed(index: Path) -> list[Path]:
    """The core, time and stoch file that SCIP's index names, known by their extensions or else by that order."""
    files: list[Path] = []
    with Source(index) as source:
        for number, text in source.lines:
            source.line = number
            if not (name := text.strip()) or name.startswith("*"):
                continue
            if len(files) == len(SUFFIXES):
                raise Refusal(f"expected only the names of the .cor, .tim and .sto files, but {quote(name)} follows")
            copies = (index.parent / f"{name}{suffix}" for suffix in ("", *COMPRESSED_SUFFIXES))
            if (file := next(filter(os.path.isfile, copies), None)) is None:
                raise Refusal(f"found no file {quote(name)}; expected the names of the .cor, .tim and .sto files")
            files.append(file)
        if len(files) < len(SUFFIXES):
            raise Refusal(f"expected the names of the .cor, .tim and .sto files, one a line, but found {len(files)}")
    roles = {_role(file): file for file in files}
    return [roles[role] for role in SUFFIXES] if len(roles) == len(SUFFIXES) else files


def _role(path: Path) -> str:
    return next((role for role, suffixes in SUFFIXES.items() if split_name(path)[1] in suffixes), "core")


def _find(given: Path, role: str) -> Path:
    """The file with this role. Where plain and compressed copies lie together, the one like `given`."""
    stem = split_name(given)[0]
    if role == _role(given):
        return given
    try:
        if not given.exists():
            raise InputError(f"{given}: no such file")
        beside = [file for file in sorted(given.parent.iterdir()) if split_name(file)[0].lower() == stem.lower()]
    except OSError as error:
        raise InputError(f"{given}: {error.strerror}") from None
    found = [file for file in beside if split_name(file)[1] in SUFFIXES[role]]
    if role == "core":
        found = found or [file for file in beside if split_name(file)[1] == ".mps"]
    found = [file for file in found if split_name(file)[0] == stem] or found
    found = [file for file in found if _compression(file) == _compression(given)] or found
    if not found:
        raise InputError(f"{given}: found no {role} file {stem}{SUFFIXES[role][0]} beside it")
    if len(found) > 1:
        raise InputError(f"{given}: both {found[0].name} and {found[1].name} could be its {role} file; keep one")
    return found[0]


def _compression(path: Path) -> str:
    return path.name[len("".join(split_name(path))) :].lower()


def _names(names: Iterable[str], mask: np.ndarray) -> list[str]:
    return list(itertools.compress(names, mask))


def _integer(model: FlatModel, columns: np.ndarray) -> np.ndarray | None:
    return model.integer[columns] if model.integer is not None and model.integer[columns].any() else None


def _first_stage(core: MpsFile, stages: Stages) -> FlatModel:
    model, rows, columns = core.model, ~stages.second_rows, ~stages.second_columns
    return FlatModel(
        c=model.c[columns],
        A=model.A[rows][:, columns],
        row_lower=model.row_lower[rows],
        row_upper=model.row_upper[rows],
        lower=model.lower[columns],
        upper=model.upper[columns],
        Q=None if model.Q is None else model.Q[columns][:, columns],
        offset=model.offset,
        maximize=model.maximize,
        integer=_integer(model, columns),
        column_names=_names(core.columns, columns),
        row_names=_names(core.rows, rows),
    )
