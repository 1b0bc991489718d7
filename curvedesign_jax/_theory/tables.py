"""Whitened h and c as NumPy arrays, for the searches that run outside compiled code."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._runtime.compiled import compiling_quickly
from .._runtime.linalg import gram
from .._runtime.padding import padded, padded_size
from .._runtime.precision import in_float64
from .basis import Basis
from .comparison import contrasts_on
from .factors import factors
from .gradients import idle_rows
from .statement import stacked_atoms
from .task import Atoms, Task

_DOSES_A_SIZE = 256
_POINTS_A_SIZE = 8


def h_tables(
    task: Task, basis: Basis, doses: Sequence[np.ndarray]
) -> list[Float[np.ndarray, "rank scenarios rows doses"]]:
    """Each group's h at its own doses or arms, in its block."""
    size = padded_size(max(map(len, doses)), _DOSES_A_SIZE)
    t = stacked_atoms([(np.asarray(x, float),) for x in doses], size)[0]
    with compiling_quickly(task.is_small):
        h = np.asarray(basis.whitener) @ in_float64(factors, task, t)
    return [h[..., group, :, : len(own)] for group, own in enumerate(doses)]


def c_table(
    task: Task, basis: Basis, z: np.ndarray
) -> Float[np.ndarray, "scenarios contrasts sides rows doses"]:
    """c of every contrast."""
    with compiling_quickly(task.is_small):
        c = in_float64(contrasts_on, task, padded(np.asarray(z, float), _DOSES_A_SIZE))
    return np.asarray(basis.whitener)[:, task.sides] @ c[..., : len(z)]


def earlier_table(task: Task, basis: Basis) -> Float[np.ndarray, "scenarios blocks rows rows"]:
    """M_0, with ones on the rows that only pad a block."""
    total = idle_rows(task)[..., None] * np.eye(task.width)
    if task.observed is not None:
        for group, h in enumerate(h_tables(task, basis, task.observed.points)):
            total[:, group % task.blocks] += gram(h, task.observed.weights[group]).sum(0)
    return total


def space_mesh(basis: Basis, group: int) -> Float[np.ndarray, " mesh"]:
    """The mesh of a group whose design is on an interval."""
    spaces = np.asarray(basis.spaces)
    return spaces[group % len(spaces)]


def list_of(task: Task, group: int) -> tuple[Float[np.ndarray, " doses"], ...]:
    """A group's listed doses, and the lower and upper limits of their weights."""
    return tuple(each[group, : task.lengths[group]] for each in task.lists or ())


def subdivided(mesh: Float[np.ndarray, " mesh"], cells: int) -> Float[np.ndarray, " points"]:
    """`cells` cells, spaced like those of the mesh."""
    return np.interp(np.linspace(0, mesh.size - 1, cells + 1), np.arange(mesh.size), mesh)


def beside(
    mesh: np.ndarray, points: np.ndarray, shares: list[float]
) -> Float[np.ndarray, " points"]:
    """The points, and doses on both sides of them at some shares of a mesh cell."""
    cell = np.interp(points, mesh[1:], np.diff(mesh))
    offsets = np.array([0.0, *shares, *(-share for share in shares)])
    return np.clip(points[:, None] + cell[:, None] * offsets, mesh[0], mesh[-1]).ravel()


def stacked_designs(designs: Sequence[Atoms]) -> Atoms:
    """Designs as one array, padded so that those of similar size compile once."""
    size = max(len(design.points) for design in designs)
    return Atoms(*stacked_atoms(list(designs), padded_size(size, _POINTS_A_SIZE)))
