"""What "auto" would do with a problem and why, from the partitions' summaries alone."""

from typing import NamedTuple

from daskdecomp.engine.memory import default_limit
from daskdecomp.engine.rounds import Engine
from daskdecomp.errors import InputError
from daskdecomp.methods.coupling import choose
from daskdecomp.methods.registry import METHODS, method_class, select
from daskdecomp.model.catalog import Catalog
from daskdecomp.runtime.threads import local_threads

_DEFAULT = next(iter(METHODS))


class Plan(NamedTuple):
    """Memory is in bytes, for the whole process on local threads. Fill in the blocks' factors is not counted."""

    method: str | None
    method_reason: str
    coupling_system: str | None
    coupling_reason: str | None
    predicted_memory: int
    """With all data and state in memory."""
    least_memory: int
    """With one thread, and everything streamed."""
    memory_limit: int


def plan(catalog: Catalog, memory_limit: int | None) -> Plan:
    limit, size = memory_limit or default_limit(), catalog.root.n + catalog.root.p
    method, reason = _method(catalog)
    engine = Engine(catalog, limit, None)
    threads = min(local_threads(), len(catalog.entries))
    choice = choose(catalog, size, engine.fits) if method == _DEFAULT and size else None
    task, client = (choice.task_bytes, choice.client_bytes) if choice else (0, 0)
    least, usual = (engine.predicted_bytes(task, client, tasks) for tasks in (1, threads))
    held = sum(e.summary.weight - e.summary.nbytes * (e.source.cost == "none") for e in catalog.entries)
    kind, why = (choice.kind, choice.reason) if choice else (None, None)
    return Plan(method, reason, kind, why, max(usual, least) + held, least, limit)


def _method(catalog: Catalog) -> tuple[str | None, str]:
    objection = method_class(_DEFAULT).objection(catalog)
    if objection is None:
        return _DEFAULT, "it takes these terms, and needs the fewest passes over the data"
    try:
        return select("auto", catalog), f"{_DEFAULT} cannot take the problem: {objection}"
    except InputError as error:
        return None, str(error)
