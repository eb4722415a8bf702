"""What a cluster must have before a run uses it: our version, and a sight of the client's stores."""

import contextlib
import functools
import uuid
from collections.abc import Callable, Iterable

from distributed import Client

from daskdecomp import __version__
from daskdecomp.engine.dispatch import Dispatcher
from daskdecomp.engine.workspace import StateLost
from daskdecomp.errors import InputError, StoreError
from daskdecomp.store.location import Location


def _version_reader() -> Callable[[], str]:
    """A nested function travels by value, so it also runs where the package is missing."""

    def installed() -> str:
        try:
            return f"daskdecomp {__import__('daskdecomp').__version__}"
        except Exception as error:
            return f"no daskdecomp ({error})"

    return installed


def _mismatch(who: str, found: str) -> InputError | None:
    if found == f"daskdecomp {__version__}":
        return None
    return InputError(f"{who} has {found}; install the client's version, {__version__}, on the scheduler and workers")


def require_scheduler_version(client: Client) -> None:
    """The scheduler unpickles every graph."""
    if error := _mismatch("the scheduler", client.run_on_scheduler(_version_reader())):
        raise error


def other_versions(dispatcher: Dispatcher, addresses: Iterable[str]) -> dict[str, InputError]:
    found = dispatcher.call("check-version", dict.fromkeys(addresses, _version_reader()))
    return {address: error for address, text in found.items() if (error := _mismatch(f"the worker {address}", text))}


def require_version(client: Client) -> None:
    """For work that any worker may be given."""
    require_scheduler_version(client)
    dispatcher = Dispatcher(client)
    with contextlib.suppress(StateLost):
        for error in other_versions(dispatcher, dispatcher.await_workers()).values():
            raise error


def workers_reach(client: Client, location: Location) -> bool:
    """Whether every worker sees what the client writes at `location`, and the client what they write."""
    require_version(client)
    dispatcher = Dispatcher(client)
    while True:
        with contextlib.suppress(StateLost):
            return reached_by(dispatcher, dispatcher.await_workers(), location)


def reached_by(dispatcher: Dispatcher, addresses: Iterable[str], location: Location) -> bool:
    """The same for some of the workers."""
    probe = f"probe-{uuid.uuid4().hex[:8]}.partial"
    try:
        location.write(f"{probe}/call", [b"probe"])
        replies = dispatcher.call("probe-store", dict.fromkeys(addresses, functools.partial(_answer, location, probe)))
        return set(replies.values()) <= set(location.children(probe))
    finally:
        with contextlib.suppress(StoreError):
            location.remove(probe)


def _answer(location: Location, probe: str) -> str | None:
    with contextlib.suppress(StoreError):
        if location.read(f"{probe}/call") is not None:
            reply = uuid.uuid4().hex
            location.write(f"{probe}/{reply}", [b"probe"])
            return reply
    return None
