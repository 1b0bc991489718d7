"""What the benchmarks share: timing, tables, and the studies of the paper."""

import compileall
import contextlib
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import jax
import jax.numpy as jnp
from rich.console import Console
from rich.table import Table

import curvedesign_jax as cd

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


def with_noise(study: dict[str, Any], sigma: float) -> dict[str, Any]:
    """The study with another standard deviation in every group."""
    return study | {"groups": [group | {"sigma": sigma} for group in study["groups"]]}


_WRITTEN = {
    "formulas": ("e0 + emax * t / (ed50 + t)", "base + scale * exp(t / delta)"),
    "functions": (
        lambda t, p: p["e0"] + p["emax"] * t / (p["ed50"] + t),
        lambda t, p: p["base"] + p["scale"] * jnp.exp(t / p["delta"]),
    ),
}


def written_as(form: str) -> cd.Problem:
    """Emax against exponential, as `"built-in"` models, `"formulas"` or `"functions"`."""
    study = study_of("emax", "exponential")
    if form == "built-in":
        return cd.Problem.from_dict(study)
    make = cd.models.formula if form == "formulas" else cd.Model
    pairs = zip(_WRITTEN[form], study["groups"], strict=True)
    groups = [cd.Group(make(mean, g["parameters"]), g["sigma"], g["name"]) for mean, g in pairs]
    return cd.Problem(groups, space=study["space"])


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 1e4 <= value < 1e9 else f"{value:.4g}"


class Run:
    """One run of the suite: its mode, its tables, and the faults that it found.

    Attributes:
        cases: Those of the part `device` that were chosen; none for all.
        save: Writes what has been found so far.
        baseline: Another checkout, with which the part `first_answer` takes turns.
    """

    def __init__(
        self,
        quick: bool,
        other_python: str | None = None,
        cases: Sequence[str] = (),
        save: Callable[[], object] = lambda: None,
        baseline: Path | None = None,
    ) -> None:
        self.baseline = baseline
        self.quick, self.other_python = quick, other_python
        self.cases, self.save = cases, save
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
            shown.add_row(*(_cell(value) for value in row.values()))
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


_A_MEGABYTE = 2**20 if sys.platform == "darwin" else 2**10
# A child's peak memory starts at its parent's, so a small process stands between the two.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def _measured(python: str, arguments: Sequence[str], environment: dict[str, str]) -> list[str]:
    """The lines that a new process prints, and then one with its seconds and peak memory."""
    with tempfile.TemporaryDirectory() as cache:
        done = subprocess.run(
            [sys.executable, "-c", _MEASURE, python, *arguments],
            env=os.environ | {"CURVEDESIGN_CACHE": cache} | environment,
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        )
    return done.stdout.splitlines()


def process(*arguments: str, **environment: str) -> tuple[float, float]:
    """The seconds and the peak megabytes of a new Python process, by default with no cache."""
    elapsed, peak = map(float, _measured(sys.executable, arguments, environment)[-1].split())
    return elapsed, peak / _A_MEGABYTE


def alone(function: Callable[..., Any], *arguments: Any, python: str | None = None) -> dict:
    """The figures that a function gives in a process of its own, and that process's peak memory."""
    code = (
        f"import json; from {function.__module__} import {function.__name__} as work; "
        f"print(json.dumps(work(*{arguments!r})))"
    )
    *_, figures, usage = _measured(python or sys.executable, ("-c", code), {})
    return json.loads(figures) | {"MB": round(float(usage.split()[1]) / _A_MEGABYTE)}


def import_seconds() -> float:
    """The time of a process that imports jax, optax and equinox: the unit for whole processes."""
    return statistics.median(process("-c", "import jax, optax, equinox")[0] for _ in range(3))


def whole_process(
    name: str, *arguments: str, rounds: int = 1, **environment: str
) -> dict[str, Any]:
    """A row for a new process: its seconds, their ratio to the import, and its peak memory."""
    # An installed package has its bytecode, as those of the import have. A checkout may lack it.
    compileall.compile_dir(os.path.dirname(cd.__file__), quiet=2)
    runs = [(import_seconds(), *process(*arguments, **environment)) for _ in range(rounds)]
    unit, elapsed, peak = map(statistics.median, zip(*runs, strict=True))
    return {"run": name, "s": elapsed, "imports": elapsed / unit, "MB": round(peak)}


def rscript(package: str) -> str | None:
    """The command that runs R, if that is installed with this package."""
    program = shutil.which("Rscript")
    if program is None:
        return None
    done = subprocess.run([program, "-e", f"library({package})"], capture_output=True, check=False)
    return None if done.returncode else program
