"""The search for a design at a real n: proposals from certified optima, and small changes."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._estimation.drawing import FreshDraws
from .._planning.plans import on_list, support, within_limits
from .._planning.rounding import ExactDesign, round_design
from .._planning.solution import Solution
from .._planning.solve import solve
from .._problem.problem import Problem, under
from .._problem.scenario import apply
from .._problem.spaces import dose_list, dose_range, weight_limits
from .._runtime.errors import CurveDesignError
from .._theory.curve_mesh import curve_mesh
from .._theory.task import Atoms
from .common_numbers import WidthEstimator

# Each proposal mixes the optima at these lower and upper quantiles of the estimates.
_QUANTILES = (0.3, 0.18, 0.08)
# Designs that the local search judges, when that is cheap and when it is not, for two groups.
_CHANGES = {True: 170, False: 16}
# The first and last size of a change: a share of the mesh, or of a group's subjects.
_STEPS = (0.12, 0.03)
# Doses closer than this share of the mesh are one dose.
_SAME = 0.02
# A dose with this share of the mean weight is sparse. It goes if the band widens by less than this.
_SPARSE = 0.5
_SIMPLER = 0.004
_Proposal = tuple[list[Atoms], np.ndarray]


class _Axis:
    """A group's doses as positions from 0 to 1, along its list or the mesh of its curve."""

    def __init__(self, problem: Problem, k: int) -> None:
        group = problem.groups[k]
        listed = dose_list(problem, group)
        limits = weight_limits(problem, group)
        self.listed = listed is not None
        self.limits = None
        if listed is None:
            followed = problem.groups if problem.common_design else [group]
            self.doses = curve_mesh(
                [(g.model, g.family) for g in followed],
                np.asarray(dose_range(problem, group)),
                problem.scale == "log",
            )
        else:
            self.doses = np.sort(listed)
            self.limits = limits and [each[np.argsort(listed)] for each in limits]
        self.places = np.linspace(0, 1, self.doses.size)

    def positions(self, design: Atoms) -> np.ndarray:
        return np.interp(np.asarray(design.points), self.doses, self.places)

    def design(self, positions: np.ndarray, weights: np.ndarray) -> Atoms:
        """The allowed design that is nearest to these positions with weights."""
        order = np.argsort(positions)
        positions = np.clip(positions[order], 0, 1)
        weights = weights[order] / weights.sum()
        if self.listed:
            weights = on_list(self.places, Atoms(positions, weights))[0]
            return support(
                Atoms(self.doses, within_limits(weights, *self.limits) if self.limits else weights)
            )
        positions = np.where(np.abs(positions - 0.5) > 0.5 - _SAME, positions.round(), positions)
        cluster = np.cumsum(np.diff(positions, prepend=-1.0) > _SAME) - 1
        total = np.bincount(cluster, weights)
        middle = np.bincount(cluster, weights * positions)[total > 0] / total[total > 0]
        doses = np.interp(middle, self.places, self.doses)
        # Doses that can be measured out: three digits of their distance from the nearer end.
        room = np.minimum(doses - self.doses[0], self.doses[-1] - doses)
        rounded = [
            round(x, 2 - int(np.floor(np.log10(r)))) if r > 1e-14 * abs(x) else x
            for x, r in zip(doses, room, strict=True)
        ]
        return support(Atoms(np.array(rounded).clip(*self.doses[[0, -1]]), total[total > 0]))


def _exact(problem: Problem, plan: _Proposal) -> ExactDesign | None:
    designs, allocation = plan
    designs = [
        d if g.design is None else Atoms(g.design.points, g.design.weights)
        for g, d in zip(problem.groups, designs, strict=True)
    ]
    try:
        return round_design(
            problem,
            designs[:1] * len(designs) if problem.common_design else designs,
            allocation=allocation if isinstance(problem.allocation, str) else None,
        )
    except CurveDesignError:
        return None


def _mixed(axes: Sequence[_Axis], results: Sequence[Any]) -> _Proposal:
    designs = []
    for k, axis in enumerate(axes):
        both = Atoms(
            *(
                np.concatenate([getattr(r.designs[k], key) for r in results])
                for key in Atoms._fields
            )
        )
        used = both.weights > 1e-4
        designs.append(axis.design(axis.positions(both)[used], both.weights[used]))
    return designs, np.mean([each.allocation for each in results], 0)


def _optimum_at(estimator: WidthEstimator, design: ExactDesign, quantile: float) -> Solution:
    """The certified optimum for the estimates of a trial at a quantile of each curve's shape."""
    problem = estimator.problem
    trials = estimator.trials(design)
    fits = trials.fit(trials.draw(256, FreshDraws(estimator.options.random(4))))
    changes: dict[str, Any] = {}
    for curve, theta in zip(
        trials.regression.arms, trials.regression.by_group(fits.theta), strict=True
    ):
        nonlinear = ~curve.linear
        chosen = theta[
            :, np.argsort(theta[np.argmin(curve.enters_linearly)])[int(quantile * theta.shape[1])]
        ]
        changes |= {
            f"{curve.name}.{key}": x
            for key, x in zip(np.array(curve.names)[nonlinear], chosen[nonlinear], strict=True)
            if key not in problem.shared or curve is trials.regression.arms[0]
        }
    groups = apply(estimator.truths[0], changes, problem.shared)
    return solve(under(problem, groups))


def proposals(
    estimator: WidthEstimator, solution: Solution, optimum: ExactDesign
) -> Iterator[ExactDesign | None]:
    """Mixtures of the certified optima over the parameters that the data will leave plausible."""
    problem = estimator.problem
    axes = [_Axis(problem, k) for k in range(len(problem.groups))]
    for quantile in _QUANTILES if estimator.quick else _QUANTILES[1:2]:
        with contextlib.suppress(CurveDesignError):
            ends = [_optimum_at(estimator, optimum, each) for each in (quantile, 1 - quantile)]
            yield _exact(problem, _mixed(axes, ends))
            yield _exact(problem, _mixed(axes, [*ends, solution]))


def _changed(
    problem: Problem,
    axes: Sequence[_Axis],
    design: ExactDesign,
    step: float,
    random: np.random.Generator,
) -> Iterator[_Proposal]:
    """A random small change to a design, and then the opposite change."""
    free = [k for k, group in enumerate(problem.groups) if group.design is None]
    k = 0 if problem.common_design or not free else int(random.choice(free))
    designs = [support(Atoms(each.points, each.weights)) for each in design.designs]
    axis = axes[k]
    weights = designs[k].weights
    positions = axis.positions(designs[k])
    first, second = random.permutation(np.arange(max(weights.size, 2)) % weights.size)[:2]
    inner = np.flatnonzero((positions > 0) & (positions < 1))
    moving = random.choice(inner) if inner.size and random.uniform() < 0.9 else first
    stride = max(step, axis.listed * axis.places[1])
    kind = random.choice(["move", "give", "split", "allocate"], p=[0.4, 0.35, 0.15, 0.1])
    for sign in random.permutation([1, -1]):
        places = positions.copy()
        shares = weights.copy()
        allocation = design.allocation.copy()
        if kind == "allocate" and isinstance(problem.allocation, str):
            allocation[random.integers(allocation.size)] *= 1 + 2 * sign * step
        elif kind == "move":
            places[moving] += sign * stride
        elif kind == "split":
            places = np.append(places, places[moving] + sign * stride * 1.5)
            places[moving] -= sign * stride * (not axis.listed) * (moving in inner)
            shares = np.append(shares, shares[moving] * 0.4)
            shares[moving] *= 0.6
        else:
            giver, taker = (first, second)[::sign]
            amount = min(max(step / 2, 1 / max(design.counts[k].sum(), 1)), shares[giver])
            np.add.at(shares, [giver, taker], [-amount, amount])
        yield (
            [*designs[:k], axis.design(places, shares), *designs[k + 1 :]],
            allocation / allocation.sum(),
        )


def _simplified(estimator: WidthEstimator, axes: Sequence[_Axis], best: ExactDesign) -> ExactDesign:
    """The design with each sparse dose joined to its neighbour, where that costs little."""
    most = estimator.width(best) * (1 + _SIMPLER)
    for k, axis in enumerate(axes[: 1 if estimator.problem.common_design else None]):
        for _ in range(best.counts[k].size if estimator.quick else 1):
            designs = [support(Atoms(each.points, each.weights)) for each in best.designs]
            places = axis.positions(designs[k])
            shares = designs[k].weights.copy()
            if shares[sparse := shares.argmin()] > _SPARSE / shares.size:
                break
            near = np.argsort(np.abs(places - places[sparse]))[1]
            if 0 < places[near] < 1 and not axis.listed:
                places[near] = np.average(places[[near, sparse]], weights=shares[[near, sparse]])
            places[sparse] = places[near]
            designs[k] = axis.design(places, shares)
            tried = _exact(estimator.problem, (designs, best.allocation))
            if tried is None or estimator.width(tried) > most:
                break
            best = tried
    return best


def improve(
    estimator: WidthEstimator, starts: list[ExactDesign | None], show: Callable[[float], None]
) -> list[ExactDesign]:
    """The best start after a local search, the best half way there, and the best start itself."""
    problem = estimator.problem
    random = estimator.options.random(3)
    axes = [_Axis(problem, k) for k in range(len(problem.groups))]
    best = min(starts, key=estimator.width)
    if best is None:
        return []
    nodes = max(
        np.count_nonzero(~curve.enters_linearly) for curve in estimator.trials(best).regression.arms
    )
    cost = (
        max(len(problem.groups) - 1, 1) ** 0.5
        * (5 if nodes > 1 and estimator.quick else 1)
        * len(estimator.truths) ** 0.5
    )
    budget = max(int(_CHANGES[estimator.quick] / cost), 8)
    spent = 0
    stages = [best]
    while spent < budget:
        step = _STEPS[0] * (_STEPS[1] / _STEPS[0]) ** (spent / budget)
        for plan in _changed(problem, axes, best, step, random):
            spent += 1
            if (tried := _exact(problem, plan)) is not None and estimator.width(
                tried
            ) < estimator.width(best):
                best = tried
                break
        if len(stages) == 1 and 2 * spent >= budget:
            stages.append(best)
        show(min(spent / budget, 1.0))
    return [_simplified(estimator, axes, best), *stages[::-1]]
