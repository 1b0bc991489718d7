"""Choosing and solving a sweep's seeds: a few from the cheap start, and ever more from those."""

import numpy as np
from jaxtyping import Float, Int

from .._problem import tolerances
from .._runtime.precision import Layout, pack, unpack
from .._runtime.values import Numbers
from .._search.effort import LEAN, is_light
from .._search.newton.unknowns import Iterate
from .._search.newton.warm_start import Attempt
from .._search.outcome import OPTIMAL, UNCERTIFIED
from .._theory.task import Task
from .atlas import Atlas, Ranks
from .batches import LEAST_ROWS, Batches
from .kernel import Seeds
from .waves import FROM_AFAR, RETRY, Found, Waves, joined

_ROWS_A_SEED = 50
_LEAST_SEEDS = 120
# So many of the first seeds show how many peaks the others will have.
_TYPICAL_SEEDS = 24
_GROWTH = 10
# Any round reaches this bound.
_ONE_ROUND = 1e-9
# The step of the differences that give a seed's slopes, in units of rank.
_NUDGE = 1e-6
_MOST_STEPS = 3
_SETTLING = Attempt(steps=_MOST_STEPS, settled=tolerances.SETTLED, new_meshes=True)
# What a row that fails costs, in Newton steps.
_FAILURE = 20


def _peaks_for(task: Task, states: list[Iterate]) -> int:
    """One more peak than a curve has parameters; or 0 for all, if a seed has more than that."""
    few = task.most_parameters + 1
    for state in states:
        active = (state.inner.mass > state.inner.slack).reshape(state.atoms.shape).sum(-1)
        support = (state.weights.value > state.weights.below).sum(-1)
        if max(active.max() * task.moves_peaks, support.max() * task.moves_points) > few:
            return 0
    return few


def _column_importance(seeds: Seeds, layout: Layout, ranks: Ranks) -> Float[np.ndarray, " paths"]:
    """How far each column moves the weights, the measure and the doses, for a unit of rank."""
    state = unpack(layout, seeds.vectors[0]).origin.state
    places = unpack(pack(state)[0], np.arange(float(seeds.slopes.shape[-1])))
    span = np.ptp(state.points) or 1.0
    moves = np.zeros(seeds.rows.shape)
    for own, unit in ((places.weights.value, 1), (places.inner.mass, 1), (places.points, span)):
        moves += np.abs(seeds.slopes[..., own.ravel().astype(int)]).sum(-1) / unit
    with np.errstate(over="ignore"):
        by_seed = np.nan_to_num(moves * np.abs(ranks.units(seeds.rows)), posinf=0.0)
    return np.quantile(by_seed, 0.75, 0)


def _with_slopes(waves: Waves, seeds: Seeds, layout: Layout, ranks: Ranks) -> Seeds:
    """Seeds with the slopes of their optima: how one Newton step changes with each number."""
    rows = seeds.rows
    count, paths = rows.shape
    waves = waves._replace(atlas=Atlas(seeds, layout, ranks))
    nudges = _NUDGE * ranks.units(rows)
    # The last copy of each row has no nudge.
    nudged = (rows + np.eye(paths + 1, paths)[:, None] * nudges).reshape(-1, paths)
    numbers = np.tile(np.arange(count), paths + 1)
    moved = np.full((len(nudged), seeds.slopes.shape[-1]), np.nan)
    for index, found in waves.warm(nudged, numbers, Attempt(), seeds=True):
        moved[index] = found.moved
    moved = moved.reshape(paths + 1, count, -1).swapaxes(0, 1)
    with np.errstate(all="ignore"):
        slopes = (moved[:, :-1] - moved[:, -1:]) / nudges[..., None]
    return seeds._replace(slopes=np.where(np.isfinite(slopes), slopes, 0.0))


def _settled(waves: Waves, seeds: Seeds, layout: Layout, ranks: Ranks) -> Seeds:
    """The seeds after a warm round on their own rows, with meshes and cells that fit those."""
    vectors = seeds.vectors.copy()
    waves = waves._replace(atlas=Atlas(seeds, layout, ranks))
    for index, found in waves.warm(seeds.rows, np.arange(len(vectors)), _SETTLING, seeds=True):
        vectors[index[found.code == OPTIMAL]] = found.seed.vector[found.code == OPTIMAL]
    return seeds._replace(vectors=vectors)


def _cheapest(waves: Waves, rows: np.ndarray) -> Attempt:
    """The attempt for the first wave with which these rows would cost least."""
    assert waves.atlas is not None
    numbers = waves.atlas.nearest(rows)[1]
    in_step = waves.least_lanes() > 1

    def steps_needed(attempt: Attempt) -> Float[np.ndarray, " rows"]:
        needed = np.full(len(rows), np.inf)
        for index, found in waves.warm(rows, numbers, attempt, seeds=True):
            needed[index] = np.where(found.code == OPTIMAL, found.steps, np.inf)
        return needed

    def cost(needed: np.ndarray, steps: Int[Numbers, ""]) -> float:
        taken = steps if in_step else np.minimum(needed, steps).mean()
        return taken + _FAILURE * (needed > steps).mean()

    needed = steps_needed(Attempt(steps=_MOST_STEPS))
    steps = min(range(1, _MOST_STEPS + 1), key=lambda k: cost(needed, k))
    least = cost(needed, steps)
    if least > 2 * _MOST_STEPS and cost(steps_needed(FROM_AFAR), FROM_AFAR.steps) < least:
        return FROM_AFAR
    return Attempt(steps=steps)


def _solved(waves: Waves, rows: np.ndarray) -> Found:
    """The results of rows that are to be seeds. Some devices leave the hard ones out."""
    if waves.batches.sizes.device.solves_hard_seeds:
        return waves.solve(rows, seeds=True)
    if waves.atlas is None:
        return waves.cold(rows, seeds=True, goal=_ONE_ROUND)
    attempt = RETRY._replace(steps=7, settled=tolerances.SETTLED)
    return waves.wave(rows, range(1), attempt, np.full(len(rows), UNCERTIFIED), seeds=True)


def _solve_seeds(waves: Waves, sample: np.ndarray, ranks: Ranks) -> Waves:
    """The waves, with those rows of the sample that can be solved as their seeds."""
    goal = 1 - waves.batches.job.tolerance
    known: list[Seeds] = []
    start = 0
    stop = waves.batches.sizes.device.cold_seeds
    while (rows := sample[start:stop]).size:
        start, stop = stop, stop * _GROWTH
        parts = [(rows[index], x.bound >= goal, x.seed) for index, x in _solved(waves, rows)]
        if not any(solved.any() for _, solved, _ in parts):
            break
        rows, solved, seed = joined(parts)
        layout = seed.layout
        states = [
            unpack(layout, each).origin.state for each in seed.vector[solved][:_TYPICAL_SEEDS]
        ]
        if not known:
            waves = waves._replace(peaks=_peaks_for(waves.batches.task, states))
        flat = np.zeros((solved.sum(), rows.shape[1], pack(states[0])[1].size))
        new = Seeds(rows[solved], seed.vector[solved], flat)
        known.append(_with_slopes(waves, _settled(waves, new, layout, ranks), layout, ranks))
        seeds = joined(known)
        atlas = Atlas(seeds, layout, ranks, _column_importance(seeds, layout, ranks))
        first = waves.first if start < _LEAST_SEEDS else Attempt(steps=_MOST_STEPS)
        waves = waves._replace(atlas=atlas, first=first)
        sample = sample[: atlas.size]
    return waves


def waves_for(batches: Batches, sample: Float[np.ndarray, "rows paths"]) -> Waves:
    """The solver of the rows of which these are a sample, with its seeds solved."""
    job = batches.job
    count = job.rows * len(sample) // len(job.sample)
    if count < LEAST_ROWS or batches.task.maximin or batches.task.has_long_lists:
        return Waves(batches, 0)
    level = LEAN if is_light(batches.task) and "p" not in job.paths else 0
    chosen = sample[: max(count // _ROWS_A_SEED, _LEAST_SEEDS)]
    waves = _solve_seeds(Waves(batches, level), chosen, Ranks(sample))
    if waves.atlas is None:
        return waves
    return waves._replace(first=_cheapest(waves, sample[-_LEAST_SEEDS:]))
