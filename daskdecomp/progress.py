"""Showing iterations as they happen."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from daskdecomp.result import Record


@contextlib.contextmanager
def reporter(progress: bool | None, tol: float) -> Iterator[Callable[[Record], None]]:
    def show(r: Record) -> None:
        if progress:
            errors = f"{r.gap:9.2e} {r.primal_residual:9.2e} {r.dual_residual:9.2e}"
            print(
                f"{r.iteration:5d} {r.objective:16.8e} {errors} {r.barrier:9.2e} {r.step:6.3f} {r.seconds:8.2f}",
                file=sys.stderr,
            )

    yield show
