"""Showing work as it happens: live on a terminal or in a notebook, as plain lines elsewhere."""

import contextlib
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from daskdecomp.result import Record

Show = Callable[[Record | str], None]
"""Takes an iteration's record, or the name of some long work, such as "factorising"."""

_HEADING = f"{'iter':>6} {'objective':>16} {'gap':>9} {'primal':>9} {'dual':>9} {'step':>6} {'seconds':>9}"
# First-order methods take thousands of iterations; after this many, a plain line is printed each second.
_EVERY_LINE_UNTIL = 100
_NOTEBOOK_INTERVAL = 0.2
_SILENCE = 3.0


def reporter(progress: bool | None, tol: float) -> contextlib.AbstractContextManager[Show]:
    """A context that gives the function to call with each record. None shows progress in notebooks only."""
    if progress is None or progress:
        if _in_notebook():
            return _notebook(tol)
        if progress and sys.stderr is not None:
            return _live(tol) if _on_terminal() else _plain()
    return contextlib.nullcontext(lambda record: None)


def activity(text: str, shown: bool) -> contextlib.AbstractContextManager:
    """A spinner on a terminal, for work that has no iterations."""
    return _spinner(text) if shown and _on_terminal() else contextlib.nullcontext()


def narrator(shown: bool) -> Callable[[str], None]:
    """Where `activity` has no spinner, plain lines break a long silence."""
    return _after_silence(_print) if shown and not _on_terminal() else lambda work: None


def _print(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _after_silence(say: Callable[[str], None]) -> Callable[[str | None], None]:
    """None means that something else has just been shown."""
    started = spoke = time.monotonic()

    def tell(work: str | None) -> None:
        nonlocal spoke
        if work is None:
            spoke = time.monotonic()
        elif time.monotonic() > spoke + _SILENCE:
            spoke = time.monotonic()
            say(f"still {work} after {spoke - started:.0f} s")

    return tell


def _in_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def _line(record: Record) -> str:
    errors = f"{record.gap:9.2e} {record.primal_residual:9.2e} {record.dual_residual:9.2e}"
    return f"{record.iteration:6d} {record.objective:16.8e} {errors} {record.step:6.3f} {record.seconds:9.2f}"


def _share_done(record: Record, tol: float) -> float:
    """The share of the tolerance's digits that the worst error has reached."""
    worst = max(record.gap, record.primal_residual, record.dual_residual, tol)
    return math.log(worst) / math.log(tol) if worst < 1 else 0.0


@contextlib.contextmanager
def _throttled(
    draw: Callable[[Record], None], say: Callable[[str], None], interval: float, free: int = 0
) -> Iterator[Show]:
    """Draw the first `free` records, then one in each interval, and the last."""
    due, count, waiting, tell = 0.0, 0, None, _after_silence(say)

    def show(record: Record | str) -> None:
        nonlocal due, count, waiting
        if isinstance(record, str):
            tell(record)
            return
        tell(None)
        count, waiting = count + 1, record
        if count <= free or time.monotonic() >= due:
            draw(record)
            due, waiting = time.monotonic() + interval, None

    try:
        yield show
    finally:
        if waiting is not None:
            draw(waiting)


def _plain() -> contextlib.AbstractContextManager[Show]:
    heading = [_HEADING]  # held back, so that a refusal before the first iteration stays one line

    def draw(record: Record) -> None:
        print(*heading, _line(record), sep="\n", file=sys.stderr, flush=True)
        heading.clear()

    return _throttled(draw, _print, 1.0, _EVERY_LINE_UNTIL)


def _spinner(text: str, *columns: Any) -> Any:
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    label = TextColumn("{task.description}", markup=False)
    options: dict[str, Any] = {"transient": True, "redirect_stdout": False, "refresh_per_second": 5}
    display = Progress(SpinnerColumn(), label, *columns, TimeElapsedColumn(), console=Console(stderr=True), **options)
    display.add_task(text, total=1.0)
    return display


@contextlib.contextmanager
def _live(tol: float) -> Iterator[Show]:
    from rich.progress import BarColumn

    with _spinner("starting", BarColumn(bar_width=None)) as display:
        tell = _after_silence(lambda text: display.update(display.task_ids[0], description=text))

        def show(record: Record | str) -> None:
            if isinstance(record, str):
                tell(record)
                return
            tell(None)
            worst = max(record.gap, record.primal_residual, record.dual_residual)
            text = f"iteration {record.iteration}  objective {record.objective:.8g}  error {worst:.1e}"
            display.update(display.task_ids[0], description=text, completed=min(_share_done(record, tol), 0.999))

        yield show


def _notebook(tol: float) -> contextlib.AbstractContextManager[Show]:
    from IPython.display import display

    def bundle(share: float, text: str) -> dict[str, str]:
        bar = f'<progress value="{share:.3f}" max="1" style="width: 36em; max-width: 100%"></progress>'
        return {"text/plain": text, "text/html": f'{bar}<pre style="margin: 0">{text}</pre>'}

    handle = display(bundle(0.0, _HEADING), raw=True, display_id=True)

    def draw(record: Record) -> None:
        handle.update(bundle(_share_done(record, tol), f"{_HEADING}\n{_line(record)}"), raw=True)

    return _throttled(draw, lambda text: handle.update(bundle(0.0, text), raw=True), _NOTEBOOK_INTERVAL)
