"""The files that a command writes: refused before the work if they cannot be written, and written after it."""

import os
import tempfile
from argparse import Namespace
from pathlib import Path

from daskdecomp.display import load_plots
from daskdecomp.errors import InputError
from daskdecomp.formats.solution import named_duals, named_variables, replacing, write_csv
from daskdecomp.problem import Problem
from daskdecomp.result import Result
from daskdecomp.store.header import new_generation
from daskdecomp.store.location import Directory, locate
from daskdecomp.store.names import write_names

_ENDINGS = {"out": (".zarr", ".csv"), "duals": (".csv",), "plot": (".png", ".svg", ".pdf")}


def ending(path: str) -> str:
    return Path(path).suffix.lower()


def check(arguments: Namespace) -> None:
    """Refuse any output that exists, cannot be written, or lies in another of the command's places."""
    given = {flag: path for flag in _ENDINGS if (path := getattr(arguments, flag, None)) is not None}
    stores = {flag: path for flag in ("store", "checkpoint", "path") if (path := getattr(arguments, flag, None))}
    for flag, path in given.items():
        if ending(path) not in _ENDINGS[flag]:
            raise InputError(f"--{flag} {path}: the name must end in {' or '.join(_ENDINGS[flag])}")
    _require_apart(given | stores)
    for path in given.values():
        (_check_result_store if ending(path) == ".zarr" else _check_file)(path, arguments.overwrite)
    if "plot" in given:
        try:
            load_plots()
        except ImportError as error:
            raise InputError(str(error)) from None


def _require_apart(paths: dict[str, str]) -> None:
    places = {flag: _resolved(path) for flag, path in paths.items()}
    for flag, place in places.items():
        for other, outer in places.items():
            if flag not in (other, "path") and place.is_relative_to(outer):
                taken = "the problem" if other == "path" else f"--{other}"
                raise InputError(f"--{flag} {paths[flag]}: that place is taken by {taken}; choose another path")


def _resolved(path: str) -> Path:
    location = locate(path)
    return Path(os.path.realpath(location.name) if isinstance(location, Directory) else location.name)


class _Rehearsal(Exception):
    """Abandons a write, which leaves the store as it was."""


def _check_result_store(path: str, overwrite: bool) -> None:
    try:
        with new_generation(locate(path), "result", overwrite):
            raise _Rehearsal
    except _Rehearsal:
        pass


def _check_file(path: str, overwrite: bool) -> None:
    if "://" in path:
        raise InputError(f"cannot write {path}: only a .zarr result can go to a URL")
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"cannot write {path}: it is not a regular file")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} already exists; pass --overwrite to replace it")
    try:
        tempfile.TemporaryFile(dir=Path(path).resolve().parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def save(arguments: Namespace, problem: Problem, result: Result) -> None:
    catalog = problem._catalog
    if arguments.out and ending(arguments.out) == ".zarr":
        result.to_zarr(arguments.out, arguments.overwrite)
        write_names(locate(arguments.out), catalog)
    elif arguments.out:
        write_csv(arguments.out, "value", named_variables(catalog, result._vectors["x"].read, result.shared))
    if arguments.duals:
        write_csv(arguments.duals, "dual", named_duals(catalog, result._vectors["row_duals"].read))
    draw(arguments, result)


def draw(arguments: Namespace, subject: Problem | Result) -> None:
    if arguments.plot:
        with replacing(arguments.plot) as draft:
            subject.plot(draft)
