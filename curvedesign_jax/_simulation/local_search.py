"""Improving a design by random local search: a small change is kept if it narrows the band."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._planning.rounding import ExactDesign
from .._problem.problem import Problem
from .._scoring.plans import support
from .._theory.task import Atoms
from . import streams
from .dose_axis import DoseAxis, Proposal, dose_axes, round_proposal
from .width_estimator import WidthEstimator

# The size of a change shrinks geometrically from the first to the last. It is a distance on the
# `DoseAxis`, or sets the share of the subjects that moves.
_FIRST_STEP = 0.12
_LAST_STEP = 0.03
# The chance of each kind of change: moving a dose, transferring subjects between two doses,
# splitting a dose in two, and changing a group's share of the subjects.
_CHANCES = {"move": 0.4, "transfer": 0.35, "split": 0.15, "allocate": 0.1}
# The ends of the range are nearly always worth keeping, so mostly an inner dose moves or splits.
_CHANCE_OF_INNER_DOSE = 0.9
# A dose that is split off lies this many steps away, and takes this share of the weight.
_SPLIT_STEPS = 1.5
_SPLIT_SHARE = 0.4
# A fast band counts as this many times as costly if a curve has several nonlinear parameters.
_COST_OF_SEVERAL_NONLINEAR = 5
# However costly a design is to simulate, the search tries this many changes.
_MIN_CHANGES = 8
# A dose with at most this share of the mean weight is merged into its neighbour, if that widens the
# band by no more than the second share. A design with fewer doses is easier to run.
_LIGHT_DOSE_SHARE = 0.5
_MAX_WIDENING = 0.004


def _supports(design: ExactDesign) -> list[Atoms]:
    """Each group's doses and weights, sorted and without any that have no subject."""
    return [support(Atoms(of_group.points, of_group.weights)) for of_group in design.designs]


def _random_change(
    problem: Problem,
    axes: Sequence[DoseAxis],
    design: ExactDesign,
    step: float,
    random: np.random.Generator,
) -> Iterator[Proposal]:
    """Yield a design with one random change of the size `step`, and then with the opposite one."""
    free_groups = [k for k, group in enumerate(problem.groups) if group.design is None]
    k = 0 if problem.common_design or not free_groups else int(random.choice(free_groups))
    designs = _supports(design)
    axis = axes[k]
    old_weights = designs[k].weights
    old_positions = axis.positions(designs[k])
    # Two different doses, or the same one twice if there is no other.
    first, second = random.permutation(np.arange(max(old_weights.size, 2)) % old_weights.size)[:2]
    inner = np.flatnonzero((old_positions > 0) & (old_positions < 1))
    takes_inner = inner.size and random.uniform() < _CHANCE_OF_INNER_DOSE
    moving = random.choice(inner) if takes_inner else first
    distance = max(step, axis.min_step)
    kind = random.choice(list(_CHANCES), p=list(_CHANCES.values()))
    for sign in random.permutation([1, -1]):
        positions = old_positions.copy()
        weights = old_weights.copy()
        allocation = design.allocation.copy()
        if kind == "allocate" and isinstance(problem.allocation, str):
            allocation[random.integers(allocation.size)] *= 1 + 2 * sign * step
        elif kind == "move":
            positions[moving] += sign * distance
        elif kind == "split":
            positions = np.append(positions, positions[moving] + sign * distance * _SPLIT_STEPS)
            if not axis.is_list and moving in inner:
                # The rest moves the other way, so that the pair keeps the old mean position.
                positions[moving] -= sign * distance
            weights = np.append(weights, weights[moving] * _SPLIT_SHARE)
            weights[moving] *= 1 - _SPLIT_SHARE
        else:
            # A transfer, which also stands in for a change of an allocation that is fixed.
            giver, taker = (first, second) if sign > 0 else (second, first)
            one_subject = 1 / max(design.counts[k].sum(), 1)
            amount = min(max(step / 2, one_subject), weights[giver])
            np.add.at(weights, [giver, taker], [-amount, amount])
        changed = [*designs[:k], axis.nearest_design(positions, weights), *designs[k + 1 :]]
        yield Proposal(changed, allocation / allocation.sum())


def _merge_light_doses(
    estimator: WidthEstimator, axes: Sequence[DoseAxis], design: ExactDesign
) -> ExactDesign:
    """Merge each dose with few subjects into its nearest neighbour, where that costs little."""
    problem = estimator.problem
    max_width = estimator.width(design) * (1 + _MAX_WIDENING)
    for k, axis in enumerate(axes[:1] if problem.common_design else axes):
        max_merges = design.counts[k].size if estimator.is_fast else 1
        for _ in range(max_merges):
            designs = _supports(design)
            positions = axis.positions(designs[k])
            weights = designs[k].weights.copy()
            lightest = weights.argmin()
            if weights[lightest] > _LIGHT_DOSE_SHARE / weights.size:
                break
            neighbour = np.argsort(np.abs(positions - positions[lightest]))[1]
            # A neighbour at an end of the range, or on a list, stays where it is.
            if 0 < positions[neighbour] < 1 and not axis.is_list:
                pair = [neighbour, lightest]
                positions[neighbour] = np.average(positions[pair], weights=weights[pair])
            positions[lightest] = positions[neighbour]
            designs[k] = axis.nearest_design(positions, weights)
            merged = round_proposal(problem, Proposal(designs, design.allocation))
            if merged is None or estimator.width(merged) > max_width:
                break
            design = merged
    return design


def _number_of_changes(estimator: WidthEstimator, design: ExactDesign) -> int:
    """How many changed designs to try: fewer, the longer each takes to simulate."""
    arms = estimator.trials(design).regression.arms
    nonlinear_count = max(np.count_nonzero(~arm.enters_linearly) for arm in arms)
    model_cost = _COST_OF_SEVERAL_NONLINEAR if nonlinear_count > 1 and estimator.is_fast else 1
    other_groups = max(len(estimator.problem.groups) - 1, 1)
    cost = other_groups**0.5 * model_cost * len(estimator.truths) ** 0.5
    return max(int(estimator.effort.changes / cost), _MIN_CHANGES)


def improve_best_start(
    estimator: WidthEstimator,
    starts: Sequence[ExactDesign | None],
    show_progress: Callable[[float], None],
) -> list[ExactDesign]:
    """Run the local search from the start that has the narrowest band.

    Args:
        estimator: Gives each design its width.
        starts: The designs to choose from. None stands for one that could not be rounded.
        show_progress: Is called with the share of the search that is done.

    Returns:
        The final design, the best design half way through, and the start. The search fits its own
        random numbers, so an earlier design may prove better on new ones.
    """
    problem = estimator.problem
    random = estimator.options.random(streams.DESIGN_CHANGES)
    axes = dose_axes(problem)
    start = min(starts, key=estimator.width)
    if start is None:
        return []
    budget = _number_of_changes(estimator, start)
    best = halfway = start
    tried = 0
    while tried < budget:
        is_first_half = 2 * tried < budget
        step = _FIRST_STEP * (_LAST_STEP / _FIRST_STEP) ** (tried / budget)
        for proposal in _random_change(problem, axes, best, step, random):
            tried += 1
            changed = round_proposal(problem, proposal)
            if changed is not None and estimator.width(changed) < estimator.width(best):
                best = changed
                break
        if is_first_half:
            halfway = best
        show_progress(min(tried / budget, 1.0))
    return [_merge_light_doses(estimator, axes, best), halfway, start]
