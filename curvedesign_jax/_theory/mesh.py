"""Meshes that follow the models: even in the arc length of the whitened gradients.

A variance or sensitivity function is a quadratic form in those gradients, so such a mesh resolves
every one of them, whatever the design. Gradients at the mesh's points cannot show a feature that
lies between two of them. So functions that can be inspected are also bounded over each cell, and
the others are first sampled in every decade.
"""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._curves.curves import Curves, response_of
from .._curves.model import plain_mean
from .._curves.noise import OfDose
from .._problem import tolerances
from .._runtime.intervals import swings
from .._runtime.linalg import cell_of, orthonormalise, take
from .breaks import Breaks, departures, find_breaks
from .gradients import gradients, over_curves
from .task import INTERVAL, Task

# Each pass shrinks the cell around a sharp feature about twentyfold.
_PASSES = 40
# Cells for each parameter of a built-in model, and in all for any other function.
_CELLS_A_PARAMETER = 24
_CELLS_OF_UNKNOWN = 2048
MOST_LANDMARKS = 256
# A mesh of this many cells can spare some for landmarks, and for the decades above dose 0.
_FINE = 1000
_DECADES = 16

_Tracks = Float[Array, "kinds scenarios groups domains rows doses"]


class Outline(NamedTuple):
    """What a search must know of some meshes, if their models may have jumps or kinks.

    Attributes:
        coarse: Meshes to search on. Unlike the fine ones, they do not crowd at a jump.
    """

    coarse: Float[Array, "meshes coarse"]
    breaks: Breaks


class Meshes(NamedTuple):
    """Meshes of the spaces and of the region, where those are intervals.

    Attributes:
        spaces: One for each group, or one for all if they have the same space.
        resolved: Whether they resolve the models.
        space_outline: None for smooth models, and for a mesh that is itself coarse.
        region_outline: The same for the region.
    """

    spaces: Float[Array, "spaces mesh"] | None
    region: Float[Array, " mesh"] | None
    resolved: Bool[Array, ""]
    space_outline: Outline | None = None
    region_outline: Outline | None = None


def coarse_cells(task: Task) -> int:
    """Cells enough to search on."""
    varied = task.scenarios > 1 or any(curves.family.is_counted for curves in task.curves[0])
    return _CELLS_A_PARAMETER * max(task.most_parameters, 3) * (1 + (varied or task.groups > 2))


def default_cells(task: Task) -> int:
    """Cells enough to certify on."""
    coarse = coarse_cells(task)
    smooth = all(curves.smooth for curves in task.all_curves)
    return coarse if smooth else coarse * -(-_CELLS_OF_UNKNOWN // coarse)


def thinned(mesh: Float[Array, "... mesh"], cells: int) -> Float[Array, "... coarse"]:
    """At most `cells` cells of a mesh, with its ends."""
    have = mesh.shape[-1] - 1
    if have % cells == 0:
        return mesh[..., :: have // cells]
    return mesh[..., np.linspace(0, have, min(cells, have) + 1).round().astype(int)]


def carried(t: Array, old: Any, new: Any) -> Array:
    """Doses moved along with the ends of their interval."""
    share = (t - old[0]) / jnp.where(old[1] > old[0], old[1] - old[0], 1.0)
    moved = jnp.clip(t + (new[0] - old[0]) * (1 - share) + (new[1] - old[1]) * share, *new)
    return jnp.where(t == old[0], new[0], jnp.where(t == old[1], new[1], moved))


class _Domains(NamedTuple):
    """The rows of the array of meshes: first the spaces', and then the region's if it differs."""

    spaces: int
    region: int | None
    ends: Float[Array, "domains 2"]

    def by_group(self, task: Task, mesh: Array) -> Float[Array, "groups domains mesh"]:
        """For each group, its own space's mesh and the region's."""
        parts = [part for part in (mesh[: self.spaces], mesh[self.spaces :]) if part.size]
        return jnp.stack([jnp.broadcast_to(p, (task.groups, mesh.shape[1])) for p in parts], 1)

    def by_domain(self, task: Task, cells: Float[Array, "groups domains cells"]) -> Array:
        """For each mesh, the largest of a figure among the groups that it must follow."""
        parts = []
        if self.spaces:
            own = jnp.where(task.of_kind(INTERVAL) | (self.region == 0), cells[:, 0], 0.0)
            parts.append(own if self.spaces > 1 else own.max(0, keepdims=True))
        if self.region == self.spaces:
            parts.append(cells[:, -1].max(0, keepdims=True))
        return jnp.concatenate(parts)


def _domains(task: Task) -> _Domains:
    spaces = task.moves_points * (1 if task.one_space else task.groups)
    if task.measure is not None:
        return _Domains(spaces, None, task.ends[:spaces])
    if spaces == 1 and task.region_is_space:
        return _Domains(1, 0, task.ends[:1])
    return _Domains(spaces, spaces, jnp.concatenate([task.ends[:spaces], task.region[None]]))


def landmarks_of(task: Task) -> Float[Array, " landmarks"] | None:
    """A narrow feature of an unknown function is likely to lie at one of its own numbers."""
    for curves in task.all_curves:
        if curves.is_table:
            return curves.tabulated(curves.values[0, 0]).landmarks
    rough = [curves for curves in task.all_curves if not curves.smooth]
    found = [each for c in rough for each in (jnp.array(c.landmarks), c.values.reshape(-1))]
    return jnp.concatenate(found)[:MOST_LANDMARKS] if found else None


def _through(mesh: Float[Array, "domains mesh"], landmarks: Array | None) -> Array:
    """Move a mesh point onto each landmark that is inside. Of several in a cell, the last wins."""
    if landmarks is None:
        return mesh
    size = mesh.shape[-1]
    marks = jnp.broadcast_to(landmarks, (mesh.shape[0], landmarks.size))
    inside = (marks > mesh[:, :1]) & (marks < mesh[:, -1:])
    index = jnp.where(inside, jnp.maximum(cell_of(mesh, marks), 1), size)
    # A GPU scatters in no fixed order, on which a maximum does not depend.
    rows = np.arange(len(mesh))[:, None]
    chosen = jnp.full(mesh.shape, -1).at[rows, index].max(np.arange(landmarks.size), mode="drop")
    return jnp.where(chosen >= 0, take(marks, chosen), mesh)


def _tracks(task: Task, t: Array) -> Float[Array, "kinds scenarios groups rows doses"]:
    """The vectors that a mesh must follow; 0 where they are not finite."""
    found = gradients(task, t)
    alike = all(curves.is_noise_even for curves in task.all_curves) and not task.adjusted
    tracks = found.response[None] if alike else jnp.concatenate([found.h, found.response[None]])
    return jnp.where(jnp.isfinite(tracks), tracks, 0.0)


def _tracks_on(task: Task, t: Float[Array, "groups domains doses"]) -> _Tracks:
    """The vectors that a mesh must follow, on each of a group's meshes."""
    rows = _tracks(task, t.reshape(task.groups, -1))
    return rows.reshape(*rows.shape[:-1], -1, t.shape[-1]).swapaxes(-2, -3)


def _chords(task: Task, scaled: _Tracks) -> Float[Array, "groups domains cells"]:
    """How far the whitened gradients move across each cell, under the scenario that moves most."""
    size = scaled.shape[-1]
    rows = orthonormalise(scaled, size, tolerances.FAINT * np.sqrt(size))
    squares = (jnp.diff(rows) ** 2).sum(-2).max((0, 1))
    return jnp.sqrt(squares * size / task.most_parameters)


def _hidden(task: Task, t: Float[Array, "groups domains mesh"]) -> Array:
    """How much may happen inside each cell, by interval arithmetic, on the scale of a chord."""

    def of_curves(curves: Curves, _: Any, meshes: Array) -> Array:
        def one(values: Array, mesh: Array) -> Array:
            model, noise, _ = curves.curve(values)
            variance = noise.variance
            is_opaque = isinstance(variance, OfDose) and not variance.function.program.elementary

            def inspected(dose: Array) -> Any:
                response = response_of(model, noise.family, plain_mean(model, dose))
                if variance is None or is_opaque:
                    return response
                return response, 1 / variance(dose, response)

            return swings(inspected, mesh)

        if not curves.inspected:
            return jnp.zeros_like(meshes[..., 1:])
        return jax.vmap(jax.vmap(jax.vmap(one, (None, 0))))(curves.values, meshes)

    t = jnp.broadcast_to(t, (task.scenarios, *t.shape))
    found = over_curves(task, np.arange(task.groups), t, of_curves).max(0)
    return found - (tolerances.SWING - tolerances.RESOLVED)


def _shares(chords: Array, widths: Array) -> Array:
    """Mostly arc length, with some of the tails beside each feature, and some plain dose."""
    parts = jnp.stack([chords, jnp.sqrt(widths * jnp.sqrt(chords * widths)), widths]) + 1e-100
    return (parts / parts.sum(-1, keepdims=True) * np.array([0.5, 0.3, 0.2])[:, None, None]).sum(0)


def _spread(mesh: Array, shares: Array, cells: int | None = None) -> Array:
    """The mesh whose cells have equal shares. It has as many as before, unless `cells` is given."""
    size = mesh.shape[-1] if cells is None else cells + 1
    reached = jnp.pad(jnp.cumsum(shares, -1), ((0, 0), (1, 0)))
    wanted = jnp.broadcast_to(np.linspace(0, 1, size)[1:-1], (mesh.shape[0], size - 2))
    cell = cell_of(reached, wanted)
    part = jnp.clip((wanted - take(reached, cell)) / take(shares, cell), 0, 1)
    inner = take(mesh, cell) + part * take(jnp.diff(mesh), cell)
    return jnp.concatenate([mesh[:, :1], jnp.minimum(inner, mesh[:, -1:]), mesh[:, -1:]], -1)


def _log_offset(task: Task, lower: Array, upper: Array) -> Array:
    """On a log scale, cells are measured in log(t + offset), so that dose 0 has a place."""
    lowest = jnp.where(task.region[0] > 0, jnp.minimum(task.region[0], upper), 1e-4 * upper)
    return jnp.where(lower > 0, 0.0, 0.1 * lowest)


def first_mesh(task: Task, lower: Array, upper: Array, cells: int) -> Array:
    """The mesh of each interval before any model has been seen."""
    even = np.linspace(0, 1, cells + 1)
    share: Any = (even + (1 - np.cos(np.pi * even)) / 2) / 2
    if task.log_scale:
        offset = _log_offset(task, lower, upper)
        mesh = (lower + offset) * ((upper + offset) / (lower + offset)) ** share - offset
    elif cells >= _FINE and not all(curves.smooth for curves in task.all_curves):
        # Half the points lie in the decades of the first cell of the others.
        count = cells // 2
        start = share[2]
        least = jnp.where(lower > 0, jnp.minimum(0.01 * lower / upper, start / 2), 10.0**-_DECADES)
        decades = start * (least / start) ** np.linspace(1, 0, count, endpoint=False)
        rest = np.interp(np.linspace(2, cells, cells - count), np.arange(cells + 1), share)
        share = jnp.concatenate([0 * lower, decades, rest + 0 * lower], -1)
        mesh = lower + (upper - lower) * share
    else:
        mesh = lower + (upper - lower) * share
    return jnp.where(even == 1, upper, jnp.where(even == 0, lower, jnp.clip(mesh, lower, upper)))


class _Survey(NamedTuple):
    """What a pass saw on its meshes, from which their outline is drawn.

    Attributes:
        scale: The size of each gradient.
        departure: How far the scaled gradients are from straight at each inner point.
        closed_in: The cells that have closed in on a jump, or on a switch between formulas.
        shares: The share that each cell would have without those.
    """

    scale: Float[Array, "kinds scenarios groups domains rows 1"]
    departure: Float[Array, "domains inner"]
    closed_in: Bool[Array, "domains cells"]
    shares: Float[Array, "domains cells"]


def _outline(task: Task, domains: _Domains, mesh: Array, survey: _Survey) -> Outline:
    """The coarse meshes and the breaks of all domains."""

    def second_differences(t: Array) -> Array:
        scaled = _tracks_on(task, domains.by_group(task, t)) / survey.scale
        return domains.by_domain(task, jnp.abs(jnp.diff(scaled, 2)).max((0, 1, 4)))

    cells = coarse_cells(task)
    is_crowded = survey.closed_in.any(-1, keepdims=True)
    coarse = jnp.where(is_crowded, _spread(mesh, survey.shares, cells), thinned(mesh, cells))
    return Outline(
        coarse, find_breaks(second_differences, mesh, survey.departure, survey.closed_in)
    )


def follow(task: Task, cells: int, near: Meshes | None = None, anew: Any = False) -> Meshes:
    """Meshes of `cells` cells, starting from those of a similar task if they are resolved.

    With `anew`, those are spread again even if they would serve.
    """
    domains = _domains(task)
    if not len(domains.ends):
        return Meshes(None, None, jnp.array(True))
    lower = domains.ends[:, :1]
    upper = domains.ends[:, 1:]
    landmarks = landmarks_of(task) if cells >= _FINE else None
    least: Any = 1e-300
    if domains.region == domains.spaces:
        # On a plateau a gradient is only rounding error, as seen beside its size on the space.
        doses = task.ends[:, :1] + jnp.diff(task.ends) * np.linspace(0, 1, 9) ** 3
        least = jnp.maximum(jnp.abs(_tracks(task, doses)).max(-1), least)[..., None, :]

    is_outlined = cells > coarse_cells(task) and not all(each.smooth for each in task.all_curves)

    # Jitted, so that asking for the shapes of its results does not trace it a second time.
    @functools.partial(jax.jit, inline=True)
    def refine(mesh: Array, passes: Array) -> tuple[Array, Array, Array, Array, _Survey | None]:
        mesh = _through(mesh, landmarks)
        t = domains.by_group(task, mesh)
        rows = _tracks_on(task, t)
        scale = jnp.maximum(jnp.abs(rows).max(-1), least)[..., None]
        scaled = rows / scale
        chords = _chords(task, scaled)
        if any(curves.inspected for curves in task.all_curves):
            chords = jnp.maximum(chords, _hidden(task, t))
        chords = domains.by_domain(task, chords)
        axis = jnp.log(mesh + _log_offset(task, lower, upper)) if task.log_scale else mesh
        widths = jnp.maximum(jnp.diff(axis), 0.0) / (axis[:, -1:] - axis[:, :1] + 1e-300)
        shares = _shares(chords, widths)
        # A jump stays a jump however fine the mesh. Unlike a pole, it has calm cells beside it.
        beside = jnp.pad(chords, ((0, 0), (1, 1)))
        size = jnp.clip(jnp.abs(mesh[:, 1:]), tolerances.LOWEST * (upper - lower), upper - lower)
        narrow = jnp.diff(mesh) < tolerances.JUMP * size
        ignored = (narrow & (beside[:, 2:] + beside[:, :-2] < 1e-4 * chords)) | (upper == lower)
        even = (ignored | (shares * cells <= tolerances.UNEVEN)).all()
        resolved = even & (ignored | (chords <= tolerances.RESOLVED)).all()
        done = (resolved & (passes >= anew)) | (even & (passes > 2)) | (passes == _PASSES)
        survey = None
        if is_outlined:
            departure = domains.by_domain(task, departures(t[:, :, None], scaled).max((0, 1, 4)))
            # Where the mesh is as fine as the floats, a jump between repeated doses looks straight.
            departure += (chords * narrow)[:, 1:]
            # Cells as fine as the floats can also look like jumps, of the size of rounding error.
            closed_in = ignored & (chords * cells > 1)
            survey = _Survey(scale, departure, closed_in, _shares(chords * ~closed_in, widths))
        mesh = jax.lax.cond(done, lambda old, _: old, _spread, mesh, shares)
        return mesh, passes + 1, done, resolved, survey

    mesh = first_mesh(task, lower, upper, cells)
    if near is not None:
        rows = [near.spaces] if domains.spaces else []
        if domains.region == domains.spaces:
            rows.append(near.region)
        old = jnp.vstack(rows)  # type: ignore[arg-type]
        moved = carried(old, (old[:, :1], old[:, -1:]), (lower, upper))
        mesh = jnp.where(near.resolved, moved, mesh)
    passes = jnp.zeros((), int)
    blank = jax.tree.map(jnp.zeros_like, refine.eval_shape(mesh, passes)[2:])
    mesh, _, _, resolved, survey = jax.lax.while_loop(
        lambda state: ~state[2], lambda state: refine(*state[:2]), (mesh, passes, *blank)
    )
    outline = _outline(task, domains, mesh, cast(_Survey, survey)) if is_outlined else None
    return Meshes(
        mesh[: domains.spaces] if domains.spaces else None,
        None if domains.region is None else mesh[domains.region],
        resolved,
        jax.tree.map(lambda each: each[: domains.spaces], outline) if domains.spaces else None,
        None if domains.region is None else jax.tree.map(lambda each: each[-1:], outline),
    )
