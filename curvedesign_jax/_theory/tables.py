"""Whitened features as NumPy arrays, for the searches that run outside compiled code."""

import numpy as np
from jaxtyping import Float

from .._runtime.precision import in_float64
from .basis import Basis
from .features import idle_rows, of_group
from .task import Atoms, Task


def _raw(task: Task, group: int, doses: Float[np.ndarray, " doses"]) -> list[np.ndarray]:
    # A few sizes only, so that few are compiled.
    size = 4 ** max(3, int(np.ceil(np.log2(max(len(doses), 1)) / 2)))
    padded = np.pad(np.asarray(doses, float), (0, size - len(doses)), "edge")
    return [each[..., : len(doses)] for each in in_float64(of_group, task, group, padded)]


def h_table(
    task: Task, basis: Basis, group: int, doses: np.ndarray
) -> Float[np.ndarray, "scenarios rows doses"]:
    """A group's h, in its block."""
    return np.asarray(basis.whitener)[:, 0 if task.shared else group] @ _raw(task, group, doses)[0]


def c_table(
    task: Task, basis: Basis, doses: np.ndarray
) -> Float[np.ndarray, "scenarios blocks rows doses"]:
    """c, in every block."""
    both = np.stack([_raw(task, group, doses)[1] for group in range(2)], 1)
    return np.asarray(basis.whitener) @ (both.sum(1, keepdims=True) if task.shared else both)


def earlier_table(task: Task, basis: Basis) -> Float[np.ndarray, "scenarios blocks rows rows"]:
    """M_0, with ones on the rows that only pad a block."""
    total = idle_rows(task)[..., None] * np.eye(task.width)
    for group, arm in enumerate(task.arms):
        if arm.observed is not None:
            h = h_table(task, basis, group, np.asarray(arm.observed.points))
            total[:, 0 if task.shared else group] += (h * arm.observed.weights) @ h.mT
    return total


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


def padded(design: Atoms) -> Atoms:
    """A plain design with empty points added, so that designs of similar size compile once."""
    extra = (0, -design.points.size % 8)
    return Atoms(np.pad(design.points, extra, "edge"), np.pad(design.weights, extra))
