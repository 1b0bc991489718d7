"""What the benchmarks share: timing, tables, and the studies of the paper."""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar
from unittest import mock

import jax
from rich.console import Console
from rich.table import Table

_Item = TypeVar("_Item")
PAPER_MODELS = {
    "emax": {"e0": 0.2, "emax": 0.7, "ed50": 0.2},
    "exponential": {"base": 0.183, "scale": 0.017, "delta": 0.28},
    "loglinear": {"e0": 0.74, "slope": 0.33, "offset": 0.2},
}


def study_of(first: Any, second: Any, **options: Any) -> dict[str, Any]:
    """A study on [0, 1] of two of the paper's models, or of (model, parameters) pairs."""
    pairs = [
        (each, PAPER_MODELS[each]) if isinstance(each, str) else each for each in (first, second)
    ]
    groups = [
        {"name": name, "model": model, "parameters": values, "sigma": 1.478}
        for name, (model, values) in zip("ab", pairs, strict=True)
    ]
    return {"groups": groups} | ({} if "doses" in options else {"space": [0.0, 1.0]}) | options


class Run:
    """One run of the suite: its mode, its tables, and the faults that it found."""

    def __init__(self, quick: bool) -> None:
        self.quick = quick
        self.tables: dict[str, list[dict[str, Any]]] = {}
        self.faults: list[str] = []
        self.console = Console(width=None if sys.stdout.isatty() else 150)

    def track(self, items: Sequence[_Item]) -> Iterator[_Item]:
        """The items, with a count on standard error. A live bar would disturb the timings."""
        for number, item in enumerate(items):
            print(f"  {number + 1} of {len(items)}", end="\r", file=sys.stderr, flush=True)
            yield item

    def table(self, title: str, rows: list[dict[str, Any]]) -> None:
        """Record a table and print it."""
        self.tables[title] = rows
        shown = Table(*rows[0], title=title)
        for row in rows:
            shown.add_row(
                *(
                    f"{value:.4g}" if isinstance(value, float) else str(value)
                    for value in row.values()
                )
            )
        self.console.print(shown)


def seconds(work: Callable[[], Any]) -> float:
    """The time of one call."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def race(
    contenders: dict[str, Callable[[], Any]], rounds: int = 5
) -> dict[str, tuple[float, float]]:
    """Each one's first time and its median after that. They take turns, to share any noise."""
    first = {name: seconds(work) for name, work in contenders.items()}
    repeats = {
        name: max(1, min(50, int(0.05 / seconds(work)))) for name, work in contenders.items()
    }
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            times[name] += [seconds(work) for _ in range(repeats[name])]
    return {name: (first[name], statistics.median(times[name])) for name in contenders}


def quick_compilation() -> contextlib.AbstractContextManager[Any]:
    """For parts that measure no speed."""
    return mock.patch.dict(os.environ, CURVEDESIGN_COMPILE="quick")


# A child's peak memory starts at its parent's, so a small process stands between the two.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def process(*arguments: str, **environment: str) -> tuple[float, float]:
    """The seconds and the peak megabytes of a new Python process, by default with no cache."""
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-c", _MEASURE, sys.executable, *arguments]
        done = subprocess.run(
            command,
            env=os.environ | {"CURVEDESIGN_CACHE": cache} | environment,
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        )
    elapsed, peak = map(float, done.stdout.split()[-2:])
    return elapsed, peak / (2**20 if sys.platform == "darwin" else 2**10)
