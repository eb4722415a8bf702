"""Stochastic programs in SMPS: a core, a time and a stoch file side by side."""

import math
import os
from pathlib import Path

import numpy as np

from daskdecomp.errors import InputError
from daskdecomp.formats.mps import read_mps
from daskdecomp.formats.scenario_tree import Tree
from daskdecomp.formats.scenarios import Program
from daskdecomp.formats.smps_stage import Stage
from daskdecomp.formats.smps_stoch import read_stoch
from daskdecomp.formats.smps_time import read_time
from daskdecomp.formats.text import COMPRESSED_SUFFIXES, MAX_COUNT, Refusal, Source, as_path, heeding, quote, split_name

SUFFIXES = {"core": (".cor", ".core"), "time": (".tim", ".time"), "stoch": (".sto", ".stoch", ".stoc")}
INDEX_SUFFIX = ".smps"


def read_smps(path: str | os.PathLike[str], scenarios: int | None = None, seed: int = 0) -> Program:
    """Read a stochastic program of any number of stages.

    Memory holds the three files' data and the tree's shape; nodes are built only as `Program.batches` is consumed.

    Parameters
    ----------
    path : str or PathLike
        Any of the three files, if the others have the same stem and lie beside it, or a .smps file that lists them.
    scenarios : int, optional
        Sample this many scenarios of a two-stage model, each of weight 1/scenarios. By default all are listed.
    seed : int
        The seed of the sample.

    Raises
    ------
    InputError
        If a file is missing or malformed, or the model has too many scenarios.
    """
    if scenarios is not None:
        _check_whole("scenarios", scenarios, 1)
    _check_whole("seed", seed, 0)
    given = as_path(path)
    is_index = split_name(given)[1] == INDEX_SUFFIX
    core_path, time_path, stoch_path = _listed(given) if is_index else (_find(given, role) for role in SUFFIXES)
    core = read_mps(core_path)
    stages = read_time(time_path, core)
    if scenarios is not None and len(stages.periods) > 2:
        raise InputError(
            f"{time_path}: only two-stage models can be sampled, and this one has {len(stages.periods)} stages; "
            "in a sample of paths, the decisions of one stage would know the later ones. Leave out scenarios"
        )
    factors = [list(factor.levels()) for factor in read_stoch(stoch_path, core, stages)]
    levels = [[factor[number] for factor in factors] for number in range(len(stages.periods))]
    parts = [Stage(core, stages, number, own) for number, own in heeding(enumerate(levels))]
    if scenarios is not None:
        _check_size(stoch_path, parts, [1, int(scenarios)], "ask for fewer")
        return Program(core.model, parts, Tree.fan(int(scenarios)), int(seed))
    counts = [math.prod(len(level.changes) for level in own) for own in levels]
    sample = "sample some with --scenarios N --seed S (scenarios=N in Python)"
    _check_size(stoch_path, parts, counts, sample if len(parts) == 2 else "give fewer outcomes or stages")
    return Program(core.model, parts, Tree.product([[level.parents for level in own] for own in levels]), None)


def _check_size(path: Path, stages: list[Stage], counts: list[int], advice: str) -> None:
    sizes = [(stage.n_rows, stage.n_columns, stage.n_entries) for stage in stages]
    totals = [sum(count * size for count, size in zip(counts, each, strict=True)) for each in zip(*sizes, strict=True)]
    if max(totals) > MAX_COUNT:
        count, most = counts[-1], counts[-1] * MAX_COUNT // max(totals)
        shown = f"{count:,}" if count < 10**15 else f"about 1e{round(math.log10(count))}"
        raise InputError(
            f"{path}: {shown} scenarios are too many, as at most {most:,} fit the limit of "
            f"{MAX_COUNT:,} rows, columns or entries; {advice}"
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
