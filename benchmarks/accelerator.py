"""The sweep, the swarm and the bootstrap: modelled for an A100, and measured on any GPU here.

The package takes its path for accelerators, and each program that it calls goes to `card.Program`.
"""

import contextlib
import functools
import statistics
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import curvedesign_jax as cd
from curvedesign_jax._runtime.compiled import Compiled
from curvedesign_jax._sweep import batches

from . import card
from .harness import Run, seconds
from .speed import SWARM, SWARM_EVALUATIONS
from .sweeps import RANGES, STUDY, random_table

_ROWS = 100_000
_REFITS = 10_240
_TO_INSTALL = (
    "pip install --no-deps jax-cuda12-plugin=={0} jax-cuda12-pjrt=={0} nvidia-cuda-nvcc-cu12"
)


class _Recorder:
    """Stands in for the device, and counts the arrays that cross to it and back."""

    def __init__(self) -> None:
        self.programs: dict[Any, card.Program] = {}
        self.copies = card.Cost()
        self._resident: dict[int, Any] = {}

    def run(self, compiled: Compiled, _: bool, structure: tuple, numbers: tuple) -> Any:
        leaves, tree = jax.tree.flatten(numbers)
        key = (compiled, structure, tree, tuple(map(jax.typeof, leaves)))
        if key not in self.programs:
            bound = functools.partial(compiled._function, *structure)
            self.programs[key] = card.Program(bound, numbers)
        found = self.programs[key](*numbers)
        results = jax.tree.leaves(found)
        for array in (*(each for each in leaves if id(each) not in self._resident), *results):
            size = np.asarray(array).nbytes
            self.copies.add(card.Cost(0, 1, size, size / card.BYTES_A_SECOND))
        self._resident |= {id(each): each for each in leaves if isinstance(each, jax.Array)}
        return found

    def cost(self) -> card.Cost:
        total = card.Cost()
        for part in (self.copies, *(each.cost() for each in self.programs.values())):
            total.add(part)
        return total


@contextlib.contextmanager
def _recording() -> Iterator[_Recorder]:
    recorder = _Recorder()
    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(batches, "free_memory", lambda: card.MEMORY // 2),
        mock.patch.object(Compiled, "_run", lambda *given: recorder.run(*given)),
    ):
        yield recorder


def _works(suite: Run) -> dict[str, tuple[str, int, Callable[[], Any]]]:
    """Each work's unit, how many of them it does, and the work."""
    problem = cd.Problem.from_dict(STUDY)
    table = random_table(RANGES, _ROWS)
    doses = np.array([0, 0.05, 0.2, 0.6, 1])
    noise = np.random.default_rng(0).normal(size=(_REFITS, doses.size))
    responses = 0.2 + 0.7 * doses / (0.2 + doses) + 0.05 * noise

    def sweep() -> None:
        if (left := (cd.sweep(problem, table)["status"] != "optimal").sum()) > 0:
            suite.faults.append(f"The accelerator's path left {left} rows uncertified.")

    return {
        "sweep": ("rows", _ROWS, sweep),
        "swarm": ("evaluations", SWARM_EVALUATIONS, lambda: SWARM(problem)),
        "bootstrap": ("refits", _REFITS, lambda: cd.fit("emax", doses, responses).parameters),
    }


def modelled(name: str, unit: str, count: int, work: Callable[[], Any]) -> dict[str, Any]:
    """The figures of some work on the described card."""
    with _recording() as recorder:
        work()
    cost = recorder.cost()
    return {
        "work": name,
        unit: count,
        "kernels": round(cost.kernels),
        "waits of the host": round(cost.tests),
        "bytes": round(cost.bytes),
        "memory, MB": max(each.memory for each in recorder.programs.values()) / 2**20,
        f"modelled_{unit}_a_second": round(count / cost.seconds),
    }


def run(suite: Run) -> None:
    """The model, wherever the CUDA compiler is; and on a GPU, the measured rates beside it."""
    try:
        card.described_card()
    except (RuntimeError, NotImplementedError):
        install = _TO_INSTALL.format(jax.lib.__version__)
        suite.console.print(
            f"Skipped, for want of the CUDA compiler. To get it: {install}", soft_wrap=True
        )
        return
    for name, (unit, count, work) in list(_works(suite).items())[: 1 if suite.quick else None]:
        row = modelled(name, unit, count, work)
        title = f"The {name} on an A100: a model, and no measurement"
        if jax.default_backend() != "cpu":
            _, *warm = (seconds(work) for _ in range(4))
            row[f"measured_{unit}_a_second"] = round(count / statistics.median(warm))
            kind = jax.devices()[0].device_kind
            title = f"The {name}: modelled for an A100, and measured on this {kind}"
        suite.table(title, [row])
