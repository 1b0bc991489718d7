"""The sweep, the swarm and the bootstrap on a model of an A100, with this machine as its host.

The package takes the GPU's path, and each program that it calls goes to `card.Program`. The work is
then repeated and timed, with each call answered from memory after the card's modelled time.
So the host's own work counts, as far as it does not overlap with the card's.
"""

import contextlib
import functools
import os
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import curvedesign_jax as cd
from curvedesign_jax._runtime.compiled import Compiled
from curvedesign_jax._runtime.devices import platform
from curvedesign_jax._sweep import batches
from curvedesign_jax._sweep.device_sizes import WIDE

from . import card
from .harness import Run, seconds
from .speed import SWARM, SWARM_EVALUATIONS
from .sweeps import RANGES, STUDY, random_table

# The sweep's table repeats one chunk, so that the CPU has to solve only that one.
_CHUNKS = 8
_REFITS = 10_240
# Calls of one program are told apart by this many entries of each argument.
_SAMPLED_ENTRIES = 61
_TO_INSTALL = (
    "pip install --no-deps jax-cuda12-plugin=={0} jax-cuda12-pjrt=={0} nvidia-cuda-nvcc-cu12"
)


def _sample_of(argument: Any) -> bytes:
    flat = np.ravel(argument)
    return flat[:: max(flat.size // _SAMPLED_ENTRIES, 1)].tobytes()


class _ModelledCard:
    """Stands in for the device. It works each call out once, and afterwards only takes its time."""

    def __init__(self) -> None:
        self.programs: dict[Any, card.Program] = {}
        self.cost = card.Cost()
        self._answers: dict[Any, tuple[Any, card.Cost]] = {}
        self._resident: dict[int, Any] = {}

    def program(self, compiled: Compiled, structure: tuple, numbers: tuple) -> card.Program:
        leaves, tree = jax.tree.flatten(numbers)
        key = (compiled, structure, tree, tuple(map(jax.typeof, leaves)))
        if key not in self.programs:
            bound = functools.partial(compiled._function, *structure)
            self.programs[key] = card.Program(bound, numbers)
        return self.programs[key]

    def working_memory(self, compiled: Compiled, *arguments: Any) -> int:
        static = compiled._static
        return self.program(compiled, arguments[:static], arguments[static:]).memory

    def _answer(self, program: card.Program, numbers: tuple) -> tuple[Any, card.Cost]:
        """A call's results and its cost, with that of copying arrays to the card and back."""
        cost = card.Cost()
        cost.add(program.cost(), -1)
        found = program(*numbers)
        cost.add(program.cost())
        leaves = jax.tree.leaves(numbers)
        # A sweep leaves what it does not need of its widest batches on the card.
        is_wide = isinstance(found, batches.Result) and len(found.value) == WIDE
        fetched = jax.tree.leaves(found._replace(seed=None, moved=None) if is_wide else found)
        for array in (*(each for each in leaves if id(each) not in self._resident), *fetched):
            size = np.asarray(array).nbytes
            cost.add(card.Cost(0, 1, size, size / card.LINK_BYTES_A_SECOND))
        self._resident |= {id(each): each for each in leaves if isinstance(each, jax.Array)}
        return found, cost

    def run(self, compiled: Compiled, structure: tuple, numbers: tuple) -> Any:
        program = self.program(compiled, structure, numbers)
        key = (program, *map(_sample_of, jax.tree.leaves(numbers)))
        if key not in self._answers:
            self._answers[key] = self._answer(program, numbers)
        found, cost = self._answers[key]
        self.cost.add(cost)
        time.sleep(cost.seconds)
        return found


@contextlib.contextmanager
def _on_modelled_card() -> Iterator[_ModelledCard]:
    model = _ModelledCard()
    with (
        mock.patch.dict(os.environ, CURVEDESIGN_AS_GPU="1"),
        mock.patch.object(batches, "batch_memory", lambda _: card.MEMORY // 2),
        mock.patch.object(Compiled, "working_memory", lambda *given: model.working_memory(*given)),
        mock.patch.object(Compiled, "_run", lambda *given: model.run(*given)),
    ):
        yield model


def _works(suite: Run) -> dict[str, tuple[str, int, Callable[[], Any]]]:
    """Each work's unit, how many of them it does, and the work."""
    problem = cd.Problem.from_dict(STUDY)
    table = {path: np.tile(x, _CHUNKS) for path, x in random_table(RANGES, WIDE).items()}
    doses = np.array([0, 0.05, 0.2, 0.6, 1])
    noise = np.random.default_rng(0).normal(size=(_REFITS, doses.size))
    responses = 0.2 + 0.7 * doses / (0.2 + doses) + 0.05 * noise

    def sweep() -> None:
        if (left := (cd.sweep(problem, table)["status"] != "optimal").sum()) > 0:
            suite.faults.append(f"The accelerator's path left {left} rows uncertified.")

    return {
        "sweep": ("rows", _CHUNKS * WIDE, sweep),
        "swarm": ("evaluations", SWARM_EVALUATIONS, lambda: SWARM(problem)),
        "bootstrap": ("refits", _REFITS, lambda: cd.fit("emax", doses, responses).parameters),
    }


def modelled(name: str, unit: str, count: int, work: Callable[[], Any]) -> dict[str, Any]:
    """The figures of some work on the described card."""
    with _on_modelled_card() as model:
        work()
        cost, model.cost = model.cost, card.Cost()
        with_host = statistics.median(seconds(work) for _ in range(5))
    return {
        "work": name,
        unit: count,
        "kernels": round(cost.kernels),
        "waits of the host": round(cost.tests),
        "bytes": round(cost.bytes),
        "memory, MB": max(each.memory for each in model.programs.values()) / 2**20,
        "the card alone, a second": round(count / cost.seconds),
        f"modelled_{unit}_a_second": round(count / with_host),
    }


def run(suite: Run) -> None:
    """The model, wherever the CUDA compiler is. A real card is measured by the part `device`."""
    if platform() != "cpu":
        return
    try:
        card.described_card()
    except (RuntimeError, NotImplementedError):
        install = _TO_INSTALL.format(jax.lib.__version__)
        suite.console.print(
            f"Skipped, for want of the CUDA compiler. To get it: {install}", soft_wrap=True
        )
        return
    for name, (unit, count, work) in list(_works(suite).items())[: 1 if suite.quick else None]:
        title = f"The {name} on an A100: a model, and no measurement"
        suite.table(title, [modelled(name, unit, count, work)])
