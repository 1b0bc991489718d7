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
    return {
        "one design": lambda: cd.solve(problem),
        "the swarm": lambda: SWARM(problem),
        "a sweep of 20,000 rows": lambda: len(cd.sweep(problem, table)),
    }[job]


def measure(job: str, left_out: str) -> dict[str, Any]:
    """The first and the later time of a job, without one option."""

    def fewer(chosen: options.Options) -> dict[str, Any]:
        return options.supported(tuple(each for each in chosen if each[0] != left_out))

    if left_out == _DEFAULTS:
        os.environ["CURVEDESIGN_COMPILE"] = "xla"
    with mock.patch.object(compiled, "supported", fewer):
        first, warm = race({job: _work(job)})[job]
    return {"job": job, "left out": left_out, "first call, s": first, "ms": 1e3 * warm}


def run(suite: Run) -> None:
    """Each case in a process of its own; nothing in a quick run."""
    if suite.quick:
        return
    balanced = [name for name, _ in options.BALANCED]
    tuned = [name for name, _ in options.TUNED if name not in balanced]
    swept = tuned + [name for name, _ in options.ONE_THREAD]
    by_job = {"one design": balanced, "the swarm": tuned, "a sweep of 20,000 rows": swept}
    cases = [(job, x) for job, names in by_job.items() for x in ("nothing", *names, _DEFAULTS)]
    suite.table("Compiler options", [alone(measure, *case) for case in suite.track(cases)])
