"""Progress on the terminal. Work inside other work adds its bar to the same display."""

import contextlib
import contextvars
import sys
from collections.abc import Callable, Iterator
from typing import Any

_display: contextvars.ContextVar[Any] = contextvars.ContextVar("display", default=None)


@contextlib.contextmanager
def _opened(*, transient: bool) -> Iterator[Any]:
    from rich.console import Console
    from rich.progress import Progress

    if _display.get() is not None:
        yield _display.get()
        return
    with Progress(console=Console(stderr=True), transient=transient) as display:
        token = _display.set(display)
        try:
            yield display
        finally:
            _display.reset(token)


@contextlib.contextmanager
def progress_bar(
    name: str, total: int | None, shown: bool | None = None, done: int = 0
) -> Iterator[Callable[[int], None]]:
    """A bar, and the function that advances it. By default it is shown on a terminal.

    One without a `total` only shows that work goes on, and leaves no trace.
    """
    if not (sys.stderr.isatty() if shown is None else shown):
        yield lambda _: None
        return
    with _opened(transient=total is None) as display:
        task = display.add_task(name, total=total, completed=done)
        try:
            yield lambda count: display.advance(task, count)
        finally:
            if len(display.tasks) > 1:
                display.remove_task(task)
