"""What each of the package's compiler options gains, against leaving it out and against XLA's."""

import os
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import curvedesign_jax as cd
from curvedesign_jax._runtime import compiled, options

from .harness import Run, alone, race, study_of
from .speed import SWARM

_DEFAULTS = "all, as CURVEDESIGN_COMPILE=xla does"


def _work(job: str) -> Callable[[], Any]:
    problem = cd.Problem.from_dict(study_of("emax", "exponential"))
    table = {"a.ed50": np.linspace(0.05, 0.8, 20_000)}
    doses = np.array([0, 0.05, 0.2, 0.6, 1])
    responses = doses / (0.2 + doses) + np.random.default_rng(0).normal(0, 0.05, (10_240, 5))
    return {
        "one design": lambda: cd.solve(problem),
        "the swarm": lambda: SWARM(problem),
        "a sweep of 20,000 rows": lambda: len(cd.sweep(problem, table)),
        "10,240 fits": lambda: cd.fit("emax", doses, responses).parameters,
    }[job]


def _without(left_out: str, work: Callable[[], Any]) -> Callable[[], Any]:
    """The work with compiled programs of its own, which lack one option."""
    programs: dict[Any, Any] = {}
    mode = {"CURVEDESIGN_COMPILE": "xla"} if left_out == _DEFAULTS else {}

    def fewer(chosen: options.Options) -> dict[str, Any]:
        return options.supported(tuple(each for each in chosen if each[0] != left_out))

    def run() -> Any:
        with (
            mock.patch.dict(os.environ, mode),
            mock.patch.multiple(compiled, supported=fewer, _programs=programs),
            compiled.using(store=None),
        ):
            return work()

    return run


def measure(job: str, left_out: str) -> dict[str, Any]:
    """The first call of a job without one option, and its later calls in turns with the usual."""
    work = _work(job)
    times = race({"without": _without(left_out, work), "with": _without("nothing", work)}, 15)
    first, warm = times["without"]
    return {
        "job": job,
        "left out": left_out,
        "first call, s": first,
        "ms": 1e3 * warm,
        "times as long as with all": warm / times["with"][1],
    }


def run(suite: Run) -> None:
    """Each case in a process of its own; nothing in a quick run."""
    if suite.quick:
        return
    balanced = [name for name, _ in options.BALANCED]
    tuned = [name for name, _ in options.TUNED if name not in balanced]
    swept = tuned + [name for name, _ in options.ONE_THREAD]
    by_job = {
        "one design": balanced,
        "the swarm": tuned,
        "a sweep of 20,000 rows": swept,
        "10,240 fits": swept,
    }
    cases = [(job, x) for job, names in by_job.items() for x in ("nothing", *names, _DEFAULTS)]
    suite.table("Compiler options", [alone(measure, *case) for case in suite.track(cases)])
