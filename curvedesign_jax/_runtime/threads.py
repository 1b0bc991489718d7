"""Sharing calls of a kernel among the cores, for kernels that keep to one thread each."""

import concurrent.futures
import contextvars
import os
from collections.abc import Callable, Sequence
from typing import Any


def cores() -> int:
    """How many of this machine's cores the process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_threads(work: Callable[[Any], Any], items: Sequence[Any], threads: int) -> list[Any]:
    """`work(item)` for each item. It must wait for its own results."""
    if threads == 1 or len(items) <= 1:
        return [work(item) for item in items]
    context = contextvars.copy_context()
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        # After an error or an interrupt, `map` drops the items that have not started.
        return list(pool.map(lambda item: context.copy().run(work, item), items))
