"""The contrasts' gradients c, which are all that the solver and certificate know of a comparison.

    c(k, z) = Σ_i a_ki ∇q_i(z)

a_k are the weights of contrast k, and q_i(z) is group i's target: its response at dose z, or for
other targets its value at the level numbered z. c is 0 outside the blocks of the contrast's
members, so it is held on those `sides` only.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.linalg import product, select, sum_into, take
from .factors import factors, responses
from .gradients import gradients
from .task import Task

Contrasts = Float[Array, "scenarios contrasts sides rows doses"]


def _weight_members(task: Task, members: Array) -> Contrasts:
    """c, from the gradients of each contrast's members and their coefficients."""
    shape = (task.scenarios, *task.coefficients.shape, *members.shape[-2:])
    c = members.reshape(shape) * task.coefficients[..., None, None]
    return c.sum(2, keepdims=True) if task.shared else c


def contrasts_on(task: Task, z: Float[Array, " doses"]) -> Contrasts:
    """The gradient c of every contrast, all at the same doses or levels `z`."""
    if task.targets is None:
        by_group = responses(task, z)
    else:
        by_group = jnp.take(task.targets, jnp.round(z).astype(int), -1, mode="clip")
    return _weight_members(task, select(by_group, np.array(task.members), 1))


def contrasts_at(task: Task, z: Float[Array, "scenarios contrasts doses"]) -> Contrasts:
    """The gradient c of each scenario and contrast, each at its own doses or levels `z`."""
    members = np.array(task.members)
    z = jnp.broadcast_to(z[:, :, None], (task.scenarios, *members.shape, z.shape[-1]))
    if task.targets is None:
        t = z.reshape(task.scenarios, members.size, -1)
        return _weight_members(task, responses(task, t, members.ravel()))
    levels = jnp.round(z).astype(int)[..., None, :]
    return _weight_members(task, take(select(task.targets, members, 1), levels))


def h_and_c(
    task: Task, x: Float[Array, "groups points"], z: Float[Array, "scenarios contrasts doses"]
) -> tuple[Float[Array, "rank scenarios groups rows points"], Contrasts]:
    """h at the points `x` and c at `z`, from one evaluation of each model where possible."""
    are_doses = task.targets is None and task.arms is None
    if not are_doses or task.members != (tuple(range(task.groups)),):
        return factors(task, x), contrasts_at(task, z)
    both = [jnp.broadcast_to(t, (task.scenarios, task.groups, t.shape[-1])) for t in (x, z)]
    found = gradients(task, jnp.concatenate(both, -1))
    count = x.shape[-1]
    return found.h[..., :count], _weight_members(task, found.response[..., count:])


def transformed(
    task: Task, matrices: Float[Array, "scenarios blocks rows rows"], c: Array
) -> Array:
    """Multiply each side of c by the matrix of the information block that it lies in."""
    return product(select(matrices, task.sides, 1), c)


def into_blocks(
    task: Task, by_side: Float[Array, "scenarios contrasts sides ..."]
) -> Float[Array, "scenarios blocks ..."]:
    """Sum over all contrasts and sides, into the information block that each side lies in."""
    return sum_into(by_side, task.sides, task.blocks, 1)


def pool(
    task: Task, by_group: Float[Array, "scenarios groups ..."]
) -> Float[Array, "scenarios blocks ..."]:
    """Convert an axis of groups to one of blocks. With shared parameters, the groups are summed."""
    return by_group.sum(1, keepdims=True) if task.shared else by_group
