"""One round of the Newton finish from a similar task's optimum, with the usual certificate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._problem import tolerances
from .._runtime.precision import pack, unpack
from .._theory.basis import prepare
from .._theory.task import Task
from .newton.nearby import Seed, advanced, is_feasible, seed_of, start_from
from .newton.path import Schedule
from .newton.rounds import Effort, one_round, refined_peaks, reserve_for
from .newton.unknowns import Iterate
from .outcome import Outcome, outcome_of

# The share of the tolerance that each of the certificate's two ceilings may take.
_FOR_PEAKS = 0.25


class Attempt(NamedTuple):
    """How a warm round is run.

    Attributes:
        barrier: Where it starts. A high one lets other limits and peaks become active.
        steps: The most Newton steps.
        settled: A step this small is the last.
        new_meshes: Whether to fit the meshes to this task, even if the seed's would serve.
    """

    barrier: Float[ArrayLike, ""] = tolerances.BARRIER
    steps: Int[ArrayLike, ""] = 1
    settled: Float[ArrayLike, ""] = tolerances.SETTLED_NEARBY
    new_meshes: Bool[ArrayLike, ""] = False


def run_warm(
    task: Task,
    effort: Effort,
    peaks: int,
    goal: Array,
    seed: Seed,
    change: Iterate,
    attempt: Attempt,
) -> tuple[Outcome, Seed, Iterate]:
    """The outcome, its seed, and how far its optimum is from that of `seed`.

    `change` is a prediction of the last. The certificate refines `peaks` peaks of each function,
    or with 0 as many as a cold round does.
    """
    task = unpack(*pack(task))
    basis = prepare(task, effort.cells, seed.meshes, attempt.new_meshes)
    start = start_from(task, basis, seed)
    origin = advanced(task, start, change, attempt.barrier)
    schedule = Schedule(
        attempt.barrier, 1.0, 1.0, attempt.settled, attempt.steps, reserve_for(goal)
    )
    peaks = peaks or refined_peaks(task, effort)
    closeness = _FOR_PEAKS * jnp.minimum(1 - goal, tolerances.CERTIFIED)
    found, _, steps = one_round(task, basis, peaks, effort.crowds, origin, schedule, closeness)
    found = found._replace(bound=jnp.where(is_feasible(task, found.plan), found.bound, 0.0))
    history = jnp.stack([found.value, found.bound, steps])[None]
    moved = jax.tree.map(jnp.subtract, found.end.state, start.state)
    return outcome_of(task, basis, found, history, goal), seed_of(task, basis, found), moved
