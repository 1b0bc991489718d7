"""The comparison: all that the solver and the certificate know of it is c on an index set.

    c(k, z) = Σ_i a_ki ∇q_i(z)

a_k are the weights of contrast k, and q_i(z) is group i's target: its response at dose z, or for
other targets its value at the level numbered z. c is 0 outside the blocks of the contrast's
members, so it is held on those `sides` only.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.linalg import product, select, sum_into, take
from .gradients import gradients
from .task import Task

Contrasts = Float[Array, "scenarios contrasts sides rows doses"]


def _weight_members(task: Task, members: Array) -> Contrasts:
    """c from the gradients of each contrast's members."""
    shape = (task.scenarios, *task.coefficients.shape, *members.shape[-2:])
    c = members.reshape(shape) * task.coefficients[..., None, None]
    return c.sum(2, keepdims=True) if task.shared else c


def contrasts_on(task: Task, z: Float[Array, " doses"]) -> Contrasts:
    """c of every contrast at the same z."""
    if task.targets is None:
        by_group = gradients(task, z).response
    else:
        by_group = jnp.take(task.targets, jnp.round(z).astype(int), -1, mode="clip")
    return _weight_members(task, select(by_group, np.array(task.members), 1))


def contrasts_at(task: Task, z: Float[Array, "scenarios contrasts doses"]) -> Contrasts:
    """c of each contrast at its own z."""
    members = np.array(task.members)
    z = jnp.broadcast_to(z[:, :, None], (task.scenarios, *members.shape, z.shape[-1]))
    if task.targets is None:
        t = z.reshape(task.scenarios, members.size, -1)
        return _weight_members(task, gradients(task, t, members.ravel()).response)
    levels = jnp.round(z).astype(int)[..., None, :]
    return _weight_members(task, take(select(task.targets, members, 1), levels))


def h_and_c(
    task: Task, x: Float[Array, "groups points"], z: Float[Array, "scenarios contrasts doses"]
) -> tuple[Float[Array, "rank scenarios groups rows points"], Contrasts]:
    """h at the points `x` and c at `z`, from one evaluation of each model where possible."""
    if task.targets is not None or task.members != (tuple(range(task.groups)),):
        return gradients(task, x).h, contrasts_at(task, z)
    both = [jnp.broadcast_to(t, (task.scenarios, task.groups, t.shape[-1])) for t in (x, z)]
    found = gradients(task, jnp.concatenate(both, -1))
    count = x.shape[-1]
    return found.h[..., :count], _weight_members(task, found.response[..., count:])


def transformed(
    task: Task, matrices: Float[Array, "scenarios blocks rows rows"], c: Array
) -> Array:
    """c with each side multiplied by the matrix of its block."""
    return product(select(matrices, task.sides, 1), c)


def into_blocks(
    task: Task, by_side: Float[Array, "scenarios contrasts sides ..."]
) -> Float[Array, "scenarios blocks ..."]:
    """The sum, for each block, of the sides that lie in it."""
    return sum_into(by_side, task.sides, task.blocks, 1)


def pool(
    task: Task, by_group: Float[Array, "scenarios groups ..."]
) -> Float[Array, "scenarios blocks ..."]:
    """From groups to blocks: with shared parameters, all groups add up in one."""
    return by_group.sum(1, keepdims=True) if task.shared else by_group
