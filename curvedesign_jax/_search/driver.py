"""The solver: one pure function of a task, an effort and a start.

Every solve, sweep and derivative goes through `optimise`. It can be traced, and never raises.
Retries are in `pipeline` and `_sweep`, and derivatives in `implicit`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._problem import tolerances
from .._theory.basis import Basis, prepare
from .._theory.information import Plan
from .._theory.task import Task
from .newton.path import Schedule
from .newton.rounds import Effort, Finish, finish, one_round, reserve_for
from .newton.start import first_plan
from .newton.warm_start import WarmStart, predicted_origin
from .outcome import Outcome, outcome_of
from .working_set import finish_on_all_arms

# The share of the tolerance that each of the certificate's two maxima may use up in a warm round.
_SHARE_FOR_PEAKS = 0.25


class ColdStart(NamedTuple):
    """A start from a plan alone, with the task's basis."""

    basis: Basis
    plan: Plan


class Optimum(NamedTuple):
    """What the solver found.

    Attributes:
        finish: The best round. Derivatives and warm starts need its multipliers.
        history: Each round's value, bound and number of Newton steps.
    """

    basis: Basis
    finish: Finish
    history: Float[Array, "rounds 3"]

    def outcome(self, task: Task, goal: Float[Array, ""]) -> Outcome:
        """The plan with its certificate and status."""
        return outcome_of(task, *self, goal)


def cheap_start(task: Task, cells: int, slots: int) -> ColdStart:
    """The task's basis, and a plan with equal weights on a few informative doses."""
    basis = prepare(task, cells)
    return ColdStart(basis, first_plan(task, basis, slots))


def optimise(
    task: Task, effort: Effort, start: ColdStart | WarmStart | None, goal: Float[Array, ""]
) -> Optimum:
    """Take rounds of Newton steps, each with its certificate, until the bound reaches `goal`.

    Args:
        task: What to solve.
        effort: The sizes, which decide what is compiled.
        start: None stands for the cheap start. A warm start gets a single round.
        goal: The efficiency bound that counts as optimal.
    """
    if not isinstance(start, WarmStart):
        basis, plan = start or cheap_start(task, effort.cells, effort.slots)
        rounds = finish_on_all_arms if task.has_long_lists else finish
        return Optimum(basis, *rounds(task, basis, effort, plan, goal))
    attempt = start.attempt
    basis = prepare(task, effort.cells, start.seed.meshes, attempt.new_meshes)
    origin = predicted_origin(task, basis, start)
    schedule = Schedule(
        attempt.barrier, 1.0, 1.0, attempt.settled, attempt.steps, reserve_for(goal)
    )
    closeness = _SHARE_FOR_PEAKS * jnp.minimum(1 - goal, tolerances.CERTIFIED)
    found, _, steps = one_round(task, basis, effort, origin, schedule, closeness)
    return Optimum(basis, found, jnp.stack([found.value, found.bound, steps])[None])
