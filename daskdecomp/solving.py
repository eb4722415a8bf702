"""`solve`: checking its arguments, and setting up the driver."""

import contextlib
import math
import numbers
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from daskdecomp.engine.clients import active_client, make_engine
from daskdecomp.engine.compilers import compile_alone
from daskdecomp.engine.memory import parse_size
from daskdecomp.errors import InputError
from daskdecomp.methods.base import Settings
from daskdecomp.methods.registry import DEFAULT, select
from daskdecomp.problem import Problem
from daskdecomp.result import Record, Result
from daskdecomp.run.arrangement import Arranger
from daskdecomp.run.driver import Driver, Options
from daskdecomp.run.progress import reporter
from daskdecomp.run.subdividing import Subdivider, capacity_of
from daskdecomp.runtime.watch import Stopped, Watch, watching
from daskdecomp.store.checkpoints import describe
from daskdecomp.store.location import Location, locate
from daskdecomp.structure.presolve import FULL, OFF

TOL = 1e-6


def solve(
    problem: Problem,
    method: str = "auto",
    tol: float = TOL,
    max_iter: int | None = None,
    time_limit: float | None = None,
    client: Any = None,
    memory_limit: int | str | None = None,
    checkpoint: Any = None,
    warm_start: Result | None = None,
    callback: Callable[[Record], Any] | None = None,
    progress: bool | None = None,
    *,
    textbook: bool = False,
    scratch: str | os.PathLike | None = None,
    presolve: bool = True,
) -> Result:
    """Solve a problem. The default method makes five to nine passes over the data in each of tens of iterations.

    Parameters
    ----------
    method
        "auto" picks the first method that takes the problem's terms, "interior-point" if it can.
    tol
        The relative gap and residuals that "optimal" promises.
    max_iter, time_limit
        Iterations, counting those before a resume, and seconds for this call, not counting compilation.
    client
        A `distributed.Client`. None means the active one if there is one, else local threads.
    memory_limit
        Bytes, or a size such as "2GB", for the whole process. What does not fit is streamed. The default is
        a share of the memory available. On a cluster, the workers' own limits hold for them.
    checkpoint
        A path or URL where the run saves as it goes. The same call later resumes from it.
    warm_start
        The result of a similar problem, whose x and duals are the starting point. See `Problem.updated`.
    callback
        Called with each iteration's history record. Returning True ends the run as "interrupted".
    progress
        Whether to show each iteration. By default that is done in notebooks only.
    textbook
        Follow the parameter rules of the method's paper exactly.
    scratch
        The directory for state that does not fit in memory. The default is Dask's temporary directory.
    presolve
        Let the interior-point method remove rows and columns first. The answer is in the whole model either way.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a daskdecomp.Problem, found {type(problem).__name__}")
    tol = checked_tol(tol)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, found {type(callback).__name__}")
    _check_warm_start(warm_start, problem)
    iterations, seconds = _number(max_iter, "max_iter"), _number(time_limit, "time_limit")
    limit = None if memory_limit is None else parse_size(memory_limit, "memory_limit")
    if limit is not None:
        compile_alone()
    location = None if checkpoint is None else locate(checkpoint)
    shown, arranger = problem._catalog, Arranger(problem._catalog, problem._detection)
    method = _resumed_method(method, location, shown.traits)
    catalog = arranger.for_method(method)
    name, client = select(method, catalog), active_client(client)
    with contextlib.ExitStack() as cleanup:
        show = cleanup.enter_context(reporter(progress, tol))
        cleanup.enter_context(_deferring_interrupt(watch := Watch.for_solving(seconds, show)))

        def announce(record: Record) -> Any:
            show(record)
            return callback and callback(record)

        level = FULL if presolve and name == DEFAULT else OFF
        if name == DEFAULT:
            capacity = capacity_of(client, limit)
            subdivider = cleanup.enter_context(contextlib.closing(Subdivider(shown, capacity, client, scratch)))
            if location is not None and (saved := arranger.resuming(location)):
                catalog, level = saved
                catalog = subdivider.resume(location) if catalog is shown else catalog
            else:
                with contextlib.suppress(Stopped), watching(watch):
                    if problem._detection is None:
                        catalog = subdivider.choose(problem._analyses)
                    else:
                        catalog = arranger.for_cores(capacity.cores, limit is not None, capacity.shared_bytes)
        if limit is not None:
            problem._analyses.clear()
        analyses = problem._analyses if name == DEFAULT and limit is None and client is None else None
        settings = Settings(tol, bool(textbook), level, analyses)
        options = Options(name, settings, iterations, location, warm_start, announce)
        with make_engine(catalog, client, limit, None if scratch is None else os.fspath(scratch)) as engine:
            return Driver(engine, shown, options, watch).run()


def _resumed_method(method: str, location: Location | None, traits: frozenset[str]) -> str:
    """Under "auto", a checkpoint of a problem with GroupL2 goes on with the method that earlier releases chose."""
    header = describe(location) if location is not None and isinstance(method, str) and method == "auto" else None
    saved = str((header or {}).get("method")).split(" ")[0]
    return saved if saved == "bosvs-accelerated" and "GroupL2" in traits else method


def checked_tol(tol: Any) -> float:
    if not 0 < _number(tol, "tol") < 1:
        raise InputError(f"tol must lie between 0 and 1, found {tol!r}")
    return float(tol)


def _number(value: Any, name: str) -> float:
    if value is None:
        return math.inf
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise InputError(f"{name} must be a number that is not negative, found {value!r}")
    return float(value)


def _check_warm_start(result: Any, problem: Problem) -> None:
    if result is None:
        return
    if not isinstance(result, Result):
        raise InputError(f"warm_start must be a Result, found {type(result).__name__}")
    if (size := result._vectors["x"].size) != problem.n_variables and result.prices.size != problem.n_coupling:
        raise InputError(
            f"warm_start has {size} variables and {result.prices.size} coupling rows, but the problem has "
            f"{problem.n_variables} and {problem.n_coupling}; one of the two must agree"
        )


@contextlib.contextmanager
def _deferring_interrupt(watch: Watch) -> Iterator[None]:
    """The first Ctrl-C ends the run with its best iterate, and saves it; a second one raises."""
    if threading.current_thread() is not threading.main_thread() or not callable(signal.getsignal(signal.SIGINT)):
        yield
        return

    def note(*frame: Any) -> None:
        watch.interrupt()
        signal.signal(signal.SIGINT, previous)

    previous = signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
