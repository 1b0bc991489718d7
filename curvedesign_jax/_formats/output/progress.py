"""Progress bars on standard error. A bar inside another one joins the same display."""

import contextlib
import contextvars
import functools
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

_display: contextvars.ContextVar["Progress | None"] = contextvars.ContextVar("bars", default=None)


@contextlib.contextmanager
def progress_bar(
    description: str, total: float | None, shown: bool | None = None, completed: int = 0
) -> Iterator[Callable[..., None]]:
    """Show a bar, and yield a function with the keywords of `rich.progress.Progress.update`.

    By default the bar is shown on a terminal only. Without a `total`, it just shows that work is
    going on, and disappears afterwards.
    """
    if not (sys.stderr.isatty() if shown is None else shown):
        yield lambda **_: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with contextlib.ExitStack() as stack:
        if (display := _display.get()) is None:
            display = Progress(console=Console(stderr=True), transient=total is None)
            stack.enter_context(display)
            stack.callback(_display.reset, _display.set(display))
        task = display.add_task(description, total=total, completed=completed)
        if len(display.tasks) > 1:
            stack.callback(display.remove_task, task)
        yield functools.partial(display.update, task)
