"""The `daskdecomp` command: exit codes, and errors and warnings as single lines."""

import contextlib
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from daskdecomp.cli.arguments import parse
from daskdecomp.errors import InputError, without_secrets
from daskdecomp.runtime.imports import uncollected

_NO_ANSWER, _BAD_INPUT, _INTERRUPTED, _BROKEN_PIPE = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0 on success, 1 if the answer is not optimal or not confirmed, 2 on bad input."""
    try:
        arguments = parse(sys.argv[1:] if argv is None else argv)
        with uncollected(for_good=argv is None):
            from daskdecomp.cli import commands  # only now, so that --help loads no numeric library

        with _single_lines(arguments.verbose):
            code = getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python fails again as it exits
        return _BROKEN_PIPE
    except (InputError, OSError) as error:
        _say(f"error: {error}")
    except MemoryError as error:
        _say(f"error: out of memory; a store and --memory-limit keep large problems on disk. {error}")
    except RuntimeError as error:
        if type(error) is not RuntimeError:  # its subclasses are faults of ours, whose traceback is wanted
            raise
        _say(f"error: {error}")
        return _NO_ANSWER
    except KeyboardInterrupt:
        _say("interrupted")
        return _INTERRUPTED
    return _BAD_INPUT


def _say(text: str) -> None:
    """One line on standard error. Names from files cannot break it or steer the terminal."""
    line = "".join(c if c.isprintable() else "?" for c in " ".join(without_secrets(text).split()))
    print(f"daskdecomp: {line}", file=sys.stderr, flush=True)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        is_warning = record.levelno >= logging.WARNING and not getattr(record, "notice", False)
        _say(f"{'warning: ' * is_warning}{record.getMessage()}")


@contextlib.contextmanager
def _single_lines(verbose: bool) -> Iterator[None]:
    def show(message: Any, *place: Any) -> None:
        _say(f"warning: {message}")

    logger, handler = logging.getLogger("daskdecomp"), _Handler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO if verbose else logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
