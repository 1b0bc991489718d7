"""The Newton system in the primal unknowns: a quadratic model, and its minimum.

The model is a sum of terms that each touch one unknown, one block, one contrast, or everything
with rank one. It is minimised subject to each design's weights, and the allocation, keeping their
sums. If every contrast sets one group against the first, its matrix is an arrow, and each other
group is eliminated on its own. The cost is then proportional to the number of groups.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._problem import tolerances
from ..._runtime.linalg import eliminate, gram, product, select, sum_into
from ..._theory.task import Task

# Up to this many groups the whole matrix is small, and one elimination is the quicker.
_FEW = 3


class Quadratic(NamedTuple):
    """gradient · u + uᵀ H u / 2, with H in parts. Absent parts are 0.

    Attributes:
        diagonal: The part of H for each unknown alone.
        blocks: That for the unknowns of each block of the information.
        contrasts: That for the unknowns of each contrast's blocks; one, if parameters are shared.
        vectors: With `scales`, the part Σ scale v vᵀ, in pieces.
    """

    gradient: Float[Array, "groups unknowns"] | float = 0.0
    diagonal: Float[Array, "groups unknowns"] | float = 0.0
    blocks: Float[Array, "blocks u u"] | float = 0.0
    contrasts: Float[Array, "contrasts v v"] | float = 0.0
    vectors: tuple[Float[Array, "rank groups unknowns"], ...] = ()
    scales: tuple[Float[Array, " rank"], ...] = ()


def total(terms: list[Quadratic]) -> Quadratic:
    """The sum of some terms."""

    def added(parts: tuple[Any, ...]) -> Any:
        first, *others = [each for each in parts if not isinstance(each, float)] or [0.0]
        return sum(others, first)

    return Quadratic(*map(added, zip(*terms, strict=True)))


def _bordered(matrix: Array, diagonal: Array, free: Array, sums: np.ndarray, local: int) -> Array:
    """The matrix in the free unknowns, with a border for the constraints `sums @ u = 0`.

    The first `local` constraints involve no other unknown. Adding their square changes no solution,
    and makes the matrix definite without them, so that the elimination needs no pivoting.
    """
    eye = np.eye(matrix.shape[-1])
    matrix = matrix * (1 + tolerances.RIDGE * eye) + eye * diagonal[..., None, :]
    pairs = free[..., None] * free[..., None, :]
    matrix = jnp.where(pairs > 0, matrix + sums[:local].T @ sums[:local], eye)
    border = sums * free[..., None, :]
    unused = np.eye(len(sums)) * (border.sum(-1, keepdims=True) == 0)
    return jnp.concatenate(
        [jnp.concatenate([matrix, border.mT], -1), jnp.concatenate([border, unused], -1)], -2
    )


def _padded(array: Array, rows: int) -> Array:
    return jnp.pad(array, [(0, 0)] * (array.ndim - 2) + [(0, rows), (0, 0)])


def _matrix(task: Task, model: Any) -> Float[Array, "unknowns unknowns"]:
    """All of H but its diagonal part."""
    size = model.gradient.size
    blocks = task.blocks
    sides = task.sides[: len(model.contrasts)]
    width = size // blocks
    matrix = model.blocks[:, :, None] * np.eye(blocks)[:, None, :, None]
    if len(sides) == 1 and (sides.size == blocks) and (sides == np.arange(blocks)).all():
        matrix += model.contrasts.reshape(matrix.shape)
    else:
        by_pair = model.contrasts.reshape(*sides.shape, width, -1, width).swapaxes(2, 3)
        pairs = sum_into(by_pair, sides[:, :, None] * blocks + sides[:, None], blocks**2, 0)
        matrix += pairs.reshape(blocks, blocks, width, width).swapaxes(1, 2)
    vectors = jnp.concatenate(model.vectors, 0).reshape(-1, size)
    return matrix.reshape(size, size) + gram(vectors.T, jnp.concatenate(model.scales, -1))


def _solve_whole(task: Task, model: Any, free: Array, slots: int) -> Array:
    groups, count = free.shape
    # Where each group's unknowns are among all. Those of a common design are the first group's.
    index = np.arange(free.size).reshape(groups, count)
    if task.common:
        own = count - task.free_allocation
        index[:, :own] = index[0, :own]
        index[:, own:] = own + np.arange(groups)[:, None]
    size = index.max() + 1
    sums = [np.isin(np.arange(size), row[:slots]) for row in index[: task.designs]]
    sums += [np.isin(np.arange(size), index[:, -1])] * task.free_allocation

    def tied(array: Array, axis: int = 0) -> Array:
        return sum_into(array, index.ravel(), size, axis)

    gradient, diagonal = (tied(each.reshape(-1)) for each in (model.gradient, model.diagonal))
    free = jnp.minimum(tied(free.reshape(-1)), 1.0)
    matrix = _bordered(
        tied(tied(_matrix(task, model)), 1), diagonal, free, 1.0 * np.array(sums), len(sums)
    )
    right = _padded(jnp.where(free > 0, -gradient, 0.0)[:, None], len(sums))
    return select(eliminate(jnp.concatenate([matrix, right], -1))[:size, 0], index, 0)


def _solve_arrow(task: Task, model: Any, free: Array, slots: int) -> Array:
    """Eliminate each other group, solve for the first, and substitute back.

    The rank-one part -v vᵀ / s comes from the level of the soft maximum. As an unknown of the first
    group, with the column -v and the diagonal entry s, that level leaves the arrow intact.
    """
    count = free.shape[1]
    shares = int(task.free_allocation)
    level = -model.vectors[0][0] * free
    stiffness = -1 / model.scales[0]
    sums = 1.0 * np.array([np.arange(count + 1) < slots, np.arange(count + 1) == count - 1])
    right = jnp.where(free > 0, -model.gradient, 0.0)[..., None]

    own = model.blocks[1:] + model.contrasts[:, count:, count:]
    others = _bordered(own, model.diagonal[1:], free[1:], sums[:1, :count], 1)
    links = [model.contrasts[:, count:, :count] * free[0], level[1:, :, None], 0 * right[1:]]
    links += [jnp.broadcast_to(sums[1, :count, None], right[1:].shape)] * shares
    links_and_right = _padded(
        jnp.concatenate([jnp.concatenate(links, -1) * free[1:, :, None], right[1:]], -1), 1
    )
    solved = eliminate(jnp.concatenate([others, links_and_right], -1))

    own = model.blocks[0] + model.contrasts[:, :count, :count].sum(0)
    own = jnp.block([[own, level[0, :, None]], [level[:1], stiffness[None]]])
    diagonal = jnp.append(model.diagonal[0], 0.0)
    first_free = jnp.append(free[0], 1.0)
    first = _bordered(own, diagonal, first_free, sums[: 1 + shares], 1)
    if shares:
        # The other groups' shares may be free where the first's is not.
        first = first.at[-1, -1].set(jnp.all(free[:, -1] == 0) * 1.0)
    reduced = jnp.concatenate([first, _padded(right[0], 2 + shares)], -1)
    reduced -= product(links_and_right[..., :-1].mT, solved).sum(0)
    found = eliminate(reduced)
    rest = solved[..., -1] - product(solved[..., :-1], found)[..., 0]
    return jnp.concatenate([found.T[:, :count], rest[:, :count]])


def _is_arrow(task: Task) -> bool:
    star = task.members == tuple((0, other) for other in range(1, task.groups))
    return star and task.groups > _FEW and task.scenarios == 1 and not (task.shared or task.common)


def minimise(
    task: Task, model: Quadratic, free: Bool[Array, "groups unknowns"], slots: int
) -> Float[Array, "groups unknowns"]:
    """The step that minimises the model in the free unknowns, of which the first are weights."""
    return (_solve_arrow if _is_arrow(task) else _solve_whole)(task, model, free * 1.0, slots)
