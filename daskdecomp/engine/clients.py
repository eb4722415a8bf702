"""Choosing the scheduler, as Dask's convention has it."""

import contextlib
import logging
import multiprocessing
import os
import signal
import sys
import threading
import uuid
from collections.abc import Iterator
from typing import Any

import dask

from daskdecomp.engine.rounds import Engine
from daskdecomp.errors import InputError
from daskdecomp.model.catalog import Catalog


def active_client(client: Any) -> Any:
    """The given `distributed.Client`, else the active one, else None for local threads."""
    if client is None and "distributed" not in sys.modules:
        return None
    import distributed

    if client is None:
        if dask.config.get("scheduler", None) in ("threads", "threading", "sync", "synchronous", "single-threaded"):
            return None
        if hasattr(distributed.worker.thread_state, "key"):  # a solve inside a task would wait for its own thread
            return None
        try:
            client = distributed.get_client() if dask.config.get("scheduler", None) else distributed.default_client()
        except ValueError:
            return None
        if _is_inherited(client):
            return None
    if not isinstance(client, distributed.Client):
        raise InputError(f"client must be a distributed.Client or None, found {type(client).__name__}")
    if _is_inherited(client):
        raise InputError("client was made before this process was forked; connect a new one here")
    if client.asynchronous:
        raise InputError("client is asynchronous; make it without asynchronous=True")
    if client.status != "running":
        raise InputError(f"client is {client.status}; it must be running")
    return client


def _is_inherited(client: Any) -> bool:
    """A fork copies a client but not the thread that serves it. Its id has the low 14 bits of its maker's pid."""
    with contextlib.suppress(ValueError):
        made = uuid.UUID(client.id[-36:])
        return bool(multiprocessing.parent_process()) and made.version == 1 and made.clock_seq != os.getpid() % 2**14
    return False


def make_engine(catalog: Catalog, client: Any, memory_limit: int | None, scratch: str | None) -> Engine:
    client = active_client(client)
    if client is None:
        return Engine(catalog, memory_limit, scratch)
    from daskdecomp.engine.cluster import ClusterEngine

    return ClusterEngine(catalog, memory_limit, scratch, client)


@contextlib.contextmanager
def connect(workers: int | None, scheduler: str | None, memory_limit: int | None = None) -> Iterator[Any]:
    """A client for the scheduler at an address, or for that many local processes; else None."""
    if workers is None and scheduler is None:
        yield None
        return
    from distributed import Client, LocalCluster

    with contextlib.ExitStack() as stack:
        target: Any = scheduler
        if workers is not None:
            with _deaf_to_interrupts():
                cluster = LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    memory_limit="auto" if memory_limit is None else memory_limit // workers,
                    silence_logs=logging.ERROR,
                )
            target = stack.enter_context(cluster)
        try:
            client = Client(target, timeout=10)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot connect to the scheduler {scheduler}: {error}") from None
        yield stack.enter_context(client)


@contextlib.contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Processes started here ignore Ctrl-C, so they are still there when the client saves the run."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
