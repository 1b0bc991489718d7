"""Two rules for integrating φ^p over the region, which check each other.

The solver works on Gauss-Legendre panels. The fine rule has twice as many, with Lobatto's nodes.
Those include each panel's edges, so it sees a spike at an end or a peak that Gauss's nodes pass
over, and its error has the other sign.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.linalg import cell_of
from .basis import Basis
from .mesh import coarse_cells, default_cells, thinned
from .task import Atoms, Task

_GAUSS = np.polynomial.legendre.leggauss(5)
_FIFTH = np.polynomial.Legendre.basis(5)
_LOBATTO_NODES = np.r_[-1, np.sort(_FIFTH.deriv().roots().real), 1]
_LOBATTO = _LOBATTO_NODES, 1 / (15 * _FIFTH(_LOBATTO_NODES) ** 2)
_MOST_RUNGS = 48


def _beside_peaks(coarse: Array, peaks: Array, softness: Array, fine: bool) -> Array:
    """Edges around the peaks of φ, where φ^p has a width between 1/p and 1/√p."""
    panel = jnp.diff(coarse)[cell_of(coarse, peaks)]
    # Just off an end, a peak of a power of the dose is as narrow as it is near.
    off = jnp.minimum(peaks - coarse[0], coarse[-1] - peaks)
    panel = jnp.where(off > 1e-7 * panel, jnp.minimum(panel, 4 * off), panel)
    least = jnp.minimum(0.2, 4 * softness)
    most = jnp.minimum(1.5, 30 * jnp.sqrt(softness))
    offsets = least * (most / least) ** np.linspace(0, 1, 11 if fine else 5)
    offsets = jnp.concatenate([-offsets, jnp.zeros(int(fine)), offsets])
    return (peaks[..., None] + panel[..., None] * offsets).reshape(*peaks.shape[:2], -1)


def _towards_ends(region: Array, coarse: Array, softness: Array, rungs: int) -> Array:
    """Edges that shrink geometrically to each end, where t**hill changes on every scale."""
    ends = region[np.array([0, -1])]
    least = (region[np.array([1, -2])] - ends) * 1e-3 * softness**2
    most = coarse[np.array([3, -4])] - ends
    ratio = jnp.abs(least) / jnp.maximum(jnp.abs(most), 1e-300)
    return (ends + most * ratio ** np.linspace(0, 1, rungs + 1)[1:, None]).reshape(-1)


def quadrature(
    task: Task, basis: Basis, peaks: Float[Array, "scenarios contrasts count"], *, fine: bool
) -> Atoms:
    """Nodes and weights for λ under each scenario: uniform over the contrasts and on the scale.

    The panels follow the mesh, and end at the breaks. Given any peaks of φ, they also crowd at
    those and at the ends.
    """
    rows = (task.scenarios, task.contrasts)
    if task.measure is not None:
        nodes = basis.region
        weights = task.measure.weights / task.contrasts
        return Atoms(*(jnp.broadcast_to(each, (*rows, nodes.size)) for each in (nodes, weights)))
    axis = jnp.log if task.log_scale else jnp.asarray
    mesh = region = axis(basis.region)
    breaks = basis.region_breaks
    uncrowded = region if breaks is None else axis(basis.coarse_region(task))
    coarse = thinned(uncrowded, coarse_cells(task) // 2)
    if not fine:
        finer = int(np.clip(mesh.size // default_cells(task), 1, 4))
        mesh = thinned(mesh, max((coarse.size - 1) * finer, mesh.size // 16))
    edges = jnp.broadcast_to(mesh, (*rows, mesh.size))
    added = []
    if breaks is not None:
        # Lobatto's rule has nodes on the edges, so each side of a jump needs an edge of its own.
        sides = axis(jnp.concatenate([breaks.below[0], breaks.above[0]]) if fine else breaks.at[0])
        added.append(jnp.broadcast_to(sides, (*rows, sides.size)))
    if peaks.size:
        softness = jnp.maximum(jax.lax.stop_gradient(task.softness), 1e-12)
        rungs = _towards_ends(region, coarse, softness, min(mesh.size // 3, _MOST_RUNGS))
        added += [
            jnp.broadcast_to(rungs, (*rows, rungs.size)),
            _beside_peaks(coarse, axis(peaks), softness, fine),
        ]
    if added:
        edges = jnp.sort(jnp.clip(jnp.concatenate([edges, *added], -1), mesh[0], mesh[-1]))
    places, shares = _LOBATTO if fine else _GAUSS
    widths = jnp.diff(edges)[..., None, :]
    nodes = (edges[..., None, :-1] + widths * (places[:, None] + 1) / 2).reshape(*rows, -1)
    nodes = jnp.clip(jnp.exp(nodes) if task.log_scale else nodes, basis.region[0], basis.region[-1])
    weights = (jnp.where(mesh[-1] > mesh[0], widths, 1.0) * shares[:, None]).reshape(*rows, -1)
    return Atoms(nodes, weights / weights.sum(-1, keepdims=True) / task.contrasts)
