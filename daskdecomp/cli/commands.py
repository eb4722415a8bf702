"""What each command does. Answers go to standard output and progress to standard error."""

import contextlib
import dataclasses
import json
import math
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import daskdecomp
from daskdecomp import solving
from daskdecomp.cli import outputs
from daskdecomp.display import tables
from daskdecomp.engine import compilers
from daskdecomp.engine.clients import connect
from daskdecomp.engine.conversion import Resources
from daskdecomp.engine.memory import default_limit, parse_size
from daskdecomp.engine.scratch import Scratch
from daskdecomp.errors import InputError, without_secrets
from daskdecomp.formats.read import is_smps
from daskdecomp.problem import Problem, is_store
from daskdecomp.result import Result
from daskdecomp.run.arrangement import Arranger
from daskdecomp.run.planning import plan, removals
from daskdecomp.run.progress import activity, narrator
from daskdecomp.runtime.threads import local_threads
from daskdecomp.runtime.watch import Stopped, Watch, watching
from daskdecomp.store.checkpoints import describe
from daskdecomp.store.location import locate

_READING = ("dec", "relax_integers", "scenarios", "seed", "partition_size")
_SOLVING = ("method", "tol", "max_iter", "time_limit", "memory_limit", "checkpoint", "textbook", "scratch", "presolve")


def demo(arguments: Namespace) -> int:
    options = _solve_options(arguments)
    with _temporary_store(arguments.scratch) as store:
        with activity(f"Writing an allocation of {arguments.jobs:,} jobs to a temporary store", not arguments.quiet):
            daskdecomp.families.allocation(arguments.jobs, store=store)
        return _solve(Problem.open(store), options, arguments)


def solve(arguments: Namespace) -> int:
    options, limit = _solve_options(arguments), arguments.time_limit
    watch = Watch.for_solving(math.inf if limit is None else limit, narrator(not arguments.quiet))
    with contextlib.ExitStack() as stack:
        try:
            with watching(watch):
                problem = stack.enter_context(_problem(arguments, bool(arguments.memory_limit or arguments.workers)))
        except Stopped as stop:
            message = "The time limit was reached while the model was read and analysed; there is no iterate."
            facts = {"status": stop.status, "message": message, "iterations": 0, "seconds": watch.seconds}
            facts["conflict"] = []
            table = tables.Table(f"Result: {stop.status}", [("reason", message)])
            _answer(arguments, dict.fromkeys(Result.__annotations__) | facts, table.text())
            return 1
        options["time_limit"] = None if limit is None else max(limit - watch.seconds, 0.0)
        return _solve(problem, options, arguments)


def inspect(arguments: Namespace) -> int:
    outputs.check(arguments)
    limit = _memory_limit(arguments)
    with _problem(arguments) as problem:
        shown = problem._catalog
        working = Arranger(shown, problem._detection).for_cores(local_threads(), limit is not None, default_limit())
        found, removed, links = plan(working, limit), removals(working), tables.link_facts(shown)
        table = tables.problem_table(shown)
        table.rows.extend(tables.link_rows(shown, working) + tables.presolve_rows(removed) + tables.plan_rows(found))
        facts = tables.problem_facts(shown) | links | {"presolve": removed and removed._asdict()} | found._asdict()
        _answer(arguments, facts, table.text())
        outputs.draw(arguments, problem)
    return 0


def convert(arguments: Namespace) -> int:
    if is_store(arguments.path):
        raise InputError(f"{arguments.path} is not a model file; a store is copied like any other directory")
    if outputs.ending(arguments.store) in (
        ".mps",
        ".qps",
        ".lp",
        ".cor",
        ".smps",
        ".dec",
        ".csv",
        ".gz",
        ".bz2",
        ".xz",
    ):
        raise InputError(f"{arguments.store}: convert writes Zarr stores only; give a name such as model.zarr")
    with _problem(arguments) as problem:
        return _written(problem, arguments)


def generate(arguments: Namespace) -> int:
    sizes = {key: getattr(arguments, f"size_{key}") for key in arguments.sizes}
    with activity(f"Writing {without_secrets(arguments.store)}", not arguments.quiet):
        problem = arguments.generator(**sizes, store=arguments.store, overwrite=arguments.overwrite)
    return _written(problem, arguments)


def verify(arguments: Namespace) -> int:
    if outputs.ending(arguments.result) == ".csv":
        raise InputError(f"{arguments.result}: a CSV file lacks the duals and the status; save with --out FILE.zarr")
    result = Result.open(arguments.result)
    with (
        _problem(arguments, detecting=False) as problem,
        activity(f"Checking {without_secrets(arguments.result)}", not arguments.quiet),
    ):
        found = daskdecomp.verify(problem, result, arguments.tol)
    _answer(arguments, {"ok": found.ok} | dataclasses.asdict(found), repr(found))
    return 0 if found else 1


def compile(arguments: Namespace) -> int:
    with activity("Compiling", not arguments.quiet):
        count, lost = compilers.compile_all()
    if lost is not None:
        raise InputError(f"the compile cache did not keep {lost}; set NUMBA_CACHE_DIR to a directory that has room")
    _answer(arguments, {"kernels": count}, f"All {count} kernels are compiled and cached.")
    return 0


def _memory_limit(arguments: Namespace) -> int | None:
    if arguments.memory_limit is None:
        return None
    compilers.compile_alone()
    return parse_size(arguments.memory_limit, "--memory-limit")


def _solve_options(arguments: Namespace) -> dict[str, Any]:
    """Whatever can be refused without the problem is refused here, before the problem is read."""
    if arguments.workers is not None and arguments.workers < 1:
        raise InputError(f"--workers must be at least 1, found {arguments.workers}")
    if not 0 < arguments.tol < 1:
        raise InputError(f"--tol must lie between 0 and 1, found {arguments.tol}")
    if arguments.time_limit is not None and not arguments.time_limit >= 0:
        raise InputError(f"time_limit must be a number that is not negative, found {arguments.time_limit}")
    outputs.check(arguments)
    return {name: getattr(arguments, name) for name in _SOLVING} | {
        "memory_limit": _memory_limit(arguments),
        "warm_start": None if arguments.warm_start is None else Result.open(arguments.warm_start),
        "progress": not arguments.quiet,
    }


def _solve(problem: Problem, options: dict[str, Any], arguments: Namespace) -> int:
    with connect(arguments.workers, arguments.scheduler, options["memory_limit"]) as client:
        result = solving.solve(problem, client=client, **options)
        try:
            outputs.save(arguments, problem, result)
        finally:  # a disk that filled meanwhile does not also cost the summary
            facts = {name: getattr(result, name) for name in Result.__annotations__}
            facts |= {"prices": result.prices.tolist(), "shared": result.shared.tolist(), "conflict": result.conflict}
            table = tables.result_table(result)
            table.rows.append(("problem", tables.headline(problem._catalog)))
            table.rows.extend(("" if k else "conflict", line) for k, line in enumerate(result.conflict))
            _answer(arguments, facts | tables.problem_facts(problem._catalog), table.text())
    return 0 if result.status == "optimal" else 1


@contextlib.contextmanager
def _temporary_store(parent: str | None) -> Iterator[str]:
    with contextlib.closing(Scratch(parent)) as scratch:
        yield scratch.location.place("problem.zarr")


@contextlib.contextmanager
def _problem(arguments: Namespace, streamed: bool = False, detecting: bool = True) -> Iterator[Problem]:
    """Open a store, or read a file. Scenarios, and any model if `streamed`, go through a temporary store."""
    path, store = arguments.path, getattr(arguments, "store", None)
    options = {name: value for name in _READING if (value := getattr(arguments, name)) is not None}
    if is_store(path):
        for name, value in (options | {"store": store}).items():
            if value is not None and name != "relax_integers":
                raise InputError(f"--{name.replace('_', '-')} applies to model files, and {path} is a store")
        yield Problem.open(path)
        return
    if "seed" in options and "scenarios" not in options:
        raise InputError("--seed is the seed of a sample, so it needs --scenarios")
    scratch = getattr(arguments, "scratch", None)
    with contextlib.ExitStack() as stack:
        # The workers of a cluster elsewhere may not see this machine's temporary directory.
        if store is None and (streamed or is_smps(path)) and not getattr(arguments, "scheduler", None):
            store = stack.enter_context(_temporary_store(scratch))
        limit = None if arguments.command == "inspect" else _memory_limit(arguments)  # that one only plans for it
        resources = Resources(limit, scratch, arguments.command == "solve", _streamed_before(arguments))
        with activity(f"Reading {path}", not arguments.quiet):
            where = store, getattr(arguments, "overwrite", False), options.pop("partition_size", None)
            problem = Problem._read(path, where=where, detecting=detecting, resources=resources, **options)
        yield problem


def _streamed_before(arguments: Namespace) -> bool | None:
    """How a checkpoint's model must be cut, whatever the limit is now. None if the solve can cut it again itself."""
    checkpoint = getattr(arguments, "checkpoint", None)
    if checkpoint is None or (header := describe(locate(checkpoint))) is None:
        return None
    return True if header.get("streamed") else False if arguments.dec else None


def _written(problem: Problem, arguments: Namespace) -> int:
    store = without_secrets(arguments.store)
    text = f"Wrote {store}: {tables.headline(problem._catalog)}"
    _answer(arguments, {"store": store} | tables.problem_facts(problem._catalog), text)
    return 0


def _answer(arguments: Namespace, facts: dict[str, Any], text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(json.dumps(_finite(facts)) if arguments.json else text.encode(encoding, "backslashreplace").decode(encoding))


def _finite(value: Any) -> Any:
    """JSON has no infinity or NaN, so those become null."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
