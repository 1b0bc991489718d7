"""Meshes that follow the models: even in the arc length of the whitened gradients.

A variance or sensitivity function is a quadratic form in those gradients, so such a mesh resolves
every one of them, whatever the design.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._problem import tolerances
from .._runtime.linalg import cell_of, orthonormalise, take
from .features import of_group
from .task import Task

# Each pass shrinks the cell around a sharp feature about twentyfold.
_PASSES = 40
# Cells for each parameter of a built-in model, and in all for any other function.
_CELLS_A_PARAMETER = 24
_CELLS_OF_UNKNOWN = 2048
_MOST_LANDMARKS = 256


class Meshes(NamedTuple):
    """A mesh for each group's space and one for the region, and whether they resolve the models."""

    points: Float[Array, "3 mesh"]
    resolved: Bool[Array, ""]


def _smooth(task: Task) -> bool:
    return all(curves.smooth for pair in task.curves for curves in pair)


def coarse_cells(task: Task) -> int:
    """Cells enough to search on."""
    varied = task.scenarios > 1 or any(curves.family != "normal" for curves in task.curves[0])
    return _CELLS_A_PARAMETER * max(task.most_parameters, 3) * (2 if varied else 1)


def default_cells(task: Task) -> int:
    """Cells enough to certify on."""
    coarse = coarse_cells(task)
    return coarse if _smooth(task) else coarse * -(-_CELLS_OF_UNKNOWN // coarse)


def thinned(mesh: Float[Array, "... mesh"], cells: int) -> Float[Array, "... coarse"]:
    """At most `cells` cells of a mesh, with its ends."""
    have = mesh.shape[-1] - 1
    if have % cells == 0:
        return mesh[..., :: have // cells]
    return mesh[..., np.linspace(0, have, min(cells, have) + 1).round().astype(int)]


def _landmarks(task: Task) -> Float[Array, " landmarks"] | None:
    """A narrow feature of an unknown function is likely to lie at one of its own numbers."""
    rough = [curves for pair in task.curves for curves in pair if not curves.smooth]
    found = [each for c in rough for each in (jnp.array(c.landmarks), c.values.reshape(-1))]
    return jnp.concatenate(found)[:_MOST_LANDMARKS] if found else None


def _through(mesh: Float[Array, "domains mesh"], landmarks: Array | None) -> Array:
    """Move a mesh point onto each landmark that is inside."""
    if landmarks is None:
        return mesh
    size = mesh.shape[-1]
    marks = jnp.broadcast_to(landmarks, (mesh.shape[0], landmarks.size))
    inside = (marks > mesh[:, :1]) & (marks < mesh[:, -1:])
    index = jnp.where(inside, jnp.maximum(cell_of(mesh, marks), 1), size)
    return jax.vmap(lambda row, i, m: row.at[i].set(m, mode="drop"))(mesh, index, marks)


def _chords(task: Task, mesh: Array, followed: np.ndarray, lends: np.ndarray) -> Array:
    """How far the whitened gradients move across each cell, under the scenario that moves most."""
    domains, size = mesh.shape
    tracks, sides = [], []
    for group in range(2):
        found, curves = of_group(task, group, mesh.reshape(-1)), task.curves[0][group]
        for track in (found.c,) if curves.family == "normal" and curves.smooth else found:
            tracks.append(track.reshape(task.scenarios, -1, domains, size))
            sides.append(group)
    rows = jnp.stack(tracks).transpose(3, 0, 1, 2, 4)
    rows = jnp.where(followed[:, sides, None, None, None] & jnp.isfinite(rows), rows, 0.0)
    own = jnp.abs(rows).max(-1)
    # On a plateau a gradient is only rounding error, as seen beside its size on the whole space.
    scale = own if domains == 1 else (lends[:, :, None, None, None] * own).max(1)
    rows = rows / jnp.maximum(scale, 1e-300)[..., None]
    rows = orthonormalise(rows, size, tolerances.FAINT * np.sqrt(size))
    squares = (jnp.diff(rows) ** 2).sum(-2).max((1, 2))
    return jnp.sqrt(squares * size / task.most_parameters)


def _shares(chords: Array, widths: Array) -> Array:
    """Mostly arc length, with some of the tails beside each feature, and some plain dose."""
    parts = jnp.stack([chords, jnp.sqrt(widths * jnp.sqrt(chords * widths)), widths]) + 1e-100
    return (parts / parts.sum(-1, keepdims=True) * np.array([0.5, 0.3, 0.2])[:, None, None]).sum(0)


def _spread(mesh: Array, shares: Array) -> Array:
    """The mesh whose cells have equal shares."""
    size = mesh.shape[-1]
    reached = jnp.pad(jnp.cumsum(shares, -1), ((0, 0), (1, 0)))
    wanted = jnp.broadcast_to(np.linspace(0, 1, size)[1:-1], (mesh.shape[0], size - 2))
    cell = cell_of(reached, wanted)
    part = jnp.clip((wanted - take(reached, cell)) / take(shares, cell), 0, 1)
    inner = take(mesh, cell) + part * take(jnp.diff(mesh), cell)
    return jnp.concatenate([mesh[:, :1], jnp.minimum(inner, mesh[:, -1:]), mesh[:, -1:]], -1)


def follow(task: Task, cells: int) -> Meshes:
    """Meshes of `cells` cells."""
    distinct = sorted(set(task.domains))
    where = np.array([distinct.index(domain) for domain in task.domains])
    followed = np.zeros((len(distinct), 2), bool)
    for group, arm in enumerate(task.arms):
        followed[where[group], group] |= arm.continuous
    followed[where[2]] |= task.measure is None
    lends = np.eye(len(distinct))
    lends[where[2]] = 1.0
    ends = jnp.stack([(*(arm.ends for arm in task.arms), task.region)[k] for k in distinct])
    lower, upper = ends[:, :1], ends[:, 1:]
    span = jnp.maximum(upper - lower, 1e-300)
    landmarks = _landmarks(task)

    def refine(state: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        mesh, _, _, passes = state
        mesh = _through(mesh, landmarks)
        chords = _chords(task, mesh, followed, lends)
        widths = jnp.maximum(jnp.diff(mesh), 0.0) / span
        shares = _shares(chords, widths)
        # A jump stays a jump however fine the mesh. Unlike a pole, it has calm cells beside it.
        beside = jnp.pad(chords, ((0, 0), (1, 1)))
        jump = (widths < 1e-10) & (beside[:, 2:] + beside[:, :-2] < 1e-4 * chords)
        ignored = jump | (upper == lower)
        even = (ignored | (shares * cells <= tolerances.UNEVEN)).all()
        resolved = even & (ignored | (chords <= tolerances.RESOLVED)).all()
        done = resolved | (even & (passes > 2)) | (passes == _PASSES)
        return jnp.where(done, mesh, _spread(mesh, shares)), done, resolved, passes + 1

    even = np.linspace(0, 1, cells + 1)
    start = (even + (1 - np.cos(np.pi * even)) / 2) / 2
    mesh = jnp.where(start == 1, upper, lower + (upper - lower) * start)
    no = jnp.array(False)
    mesh, _, resolved, _ = jax.lax.while_loop(lambda s: ~s[1], refine, (mesh, no, no, jnp.array(0)))
    return Meshes(mesh[where], resolved)
