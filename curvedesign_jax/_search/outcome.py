"""The result of a search. Compiled code cannot raise, so a failure is reported as a status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._theory.basis import Basis, lists_of, usable
from .._theory.information import Plan
from .._theory.task import FIXED, INTERVAL, Task
from .newton.rounds import Finish

STATUSES = ("optimal", "uncertified", "invalid", "singular")
OPTIMAL, UNCERTIFIED, INVALID, SINGULAR = range(4)


class Outcome(NamedTuple):
    """A plan with its certificate.

    Attributes:
        code: The position of its status in `STATUSES`.
        resolved: Whether the meshes resolved the models.
        atoms: The support points of the certificate's measure.
        beta: The certificate's measure β at those points.
        values: The criterion under each scenario.
        history: Each round's value, bound and Newton steps.
        optima: Each scenario's own optimum, if there are several.
    """

    plan: Plan
    value: Float[Array, ""]
    bound: Float[Array, ""]
    code: Int[Array, ""]
    resolved: Bool[Array, ""]
    atoms: Float[Array, "scenarios contrasts atoms"]
    beta: Float[Array, "scenarios contrasts atoms"]
    values: Float[Array, " scenarios"]
    history: Float[Array, "rounds 3"]
    optima: Float[Array, " scenarios"] | None = None


def lone_dose(task: Task) -> Bool[Array, " groups"]:
    """For each group, whether the region is one dose at which it could put all its observations.

    The optimum would then be a singular design on that dose. A group is exempt if its design is
    fixed, it has one parameter or earlier observations, or the target allows a singular optimum.
    """
    lower, upper = task.region
    allowed = (task.ends[:, 0] <= lower) & (lower <= task.ends[:, 1])
    if task.lists is not None:
        doses, least, most = lists_of(task, 0)
        here = doses == lower
        listed = (here & (most >= 1)).any(-1) & (least * ~here == 0).all(-1)
        allowed = jnp.where(task.of_kind(INTERVAL)[:, 0], allowed, listed)
    helped = task.of_kind(FIXED)[:, 0] | (np.array(task.parameters) == 1) | task.may_be_singular
    if task.observed is not None:
        helped = helped | (task.observed.weights > 0).any(-1)
    return jnp.asarray((lower == upper) & allowed & ~helped)


def is_answered(task: Task, basis: Basis, found: Finish) -> Bool[Array, ""]:
    """Whether the problem has a regular optimum, and the search ended at a regular design."""
    return usable(basis) & ~lone_dose(task).any() & jnp.isfinite(found.value) & (found.value > 0)


def outcome_of(task: Task, basis: Basis, found: Finish, history: Array, goal: Array) -> Outcome:
    """Give a search's result its status, and put NaN in its plan and values if it failed."""
    regular = is_answered(task, basis, found)
    code = jnp.where(found.bound >= goal, OPTIMAL, UNCERTIFIED)
    code = jnp.where(
        basis.finite & ~jnp.isnan(found.value), jnp.where(regular, code, SINGULAR), INVALID
    )
    plan, value, values = jax.tree.map(
        lambda each: jnp.where(regular, each, jnp.nan), (found.plan, found.value, found.values)
    )
    bound = jnp.where(regular, found.bound, 0.0)
    return Outcome(
        plan, value, bound, code, basis.resolved, found.state.atoms, found.beta, values, history
    )
