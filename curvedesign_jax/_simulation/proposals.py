"""Starting designs for a small trial: mixtures of the optima at plausible parameter values.

A small trial's estimates are far from the truth, and its band is computed at those estimates. A
design that also suits them often gives a narrower band than the optimum for the truth alone.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from .._estimation.drawing import FreshDraws
from .._planning.rounding import ExactDesign
from .._planning.solution import Solution
from .._planning.solve import solve
from .._problem.problem import under
from .._problem.scenario import apply
from .._runtime.errors import CurveDesignError
from .._theory.task import Atoms
from . import streams
from .dose_axis import DoseAxis, Proposal, dose_axes, round_proposal
from .width_estimator import WidthEstimator

# The quantiles of the estimates come from this many trials. They need only be rough.
_TRIALS_FOR_QUANTILES = 256
# A dose of an optimum with at most this weight would get no subject, and is left out of a mixture.
_NEGLIGIBLE_WEIGHT = 1e-4


def _mixture(axes: Sequence[DoseAxis], solutions: Sequence[Solution]) -> Proposal:
    """Mix the designs and the allocations of some solutions in equal parts."""
    designs = []
    for k, axis in enumerate(axes):
        points = np.concatenate([solution.designs[k].points for solution in solutions])
        weights = np.concatenate([solution.designs[k].weights for solution in solutions])
        positions = axis.positions(Atoms(points, weights))
        is_used = weights > _NEGLIGIBLE_WEIGHT
        designs.append(axis.nearest_design(positions[is_used], weights[is_used]))
    return Proposal(designs, np.mean([solution.allocation for solution in solutions], 0))


def _optimum_at_quantile(
    estimator: WidthEstimator, design: ExactDesign, quantile: float
) -> Solution:
    """Solve the problem at parameters that a trial with `design` might well estimate.

    For each curve, simulated fits are ranked by their first nonlinear parameter, such as the ED50.
    The fit at `quantile` gives all of that curve's nonlinear parameters.
    """
    problem = estimator.problem
    trials = estimator.trials(design)
    random = estimator.options.random(streams.PLAUSIBLE_ESTIMATES)
    fits = trials.fit(trials.draw(_TRIALS_FOR_QUANTILES, FreshDraws(random)))
    arms = trials.regression.arms
    changes = {}
    for arm, estimates in zip(arms, trials.regression.by_group(fits.theta), strict=True):
        first_nonlinear = np.argmin(arm.enters_linearly)
        ranking = np.argsort(estimates[first_nonlinear])
        chosen = estimates[:, ranking[int(quantile * ranking.size)]]
        for name, value, is_linear in zip(arm.names, chosen, arm.linear, strict=True):
            # A shared parameter can have only one value, which the first group gives.
            if not is_linear and (name not in problem.shared or arm is arms[0]):
                changes[f"{arm.name}.{name}"] = value
    groups = apply(estimator.truths[0], changes, problem.shared)
    return solve(under(problem, groups))


def propose_designs(
    estimator: WidthEstimator, solution: Solution, optimum: ExactDesign
) -> Iterator[ExactDesign | None]:
    """Mix the optima at a low and a high quantile of the estimates, without and with `solution`.

    Args:
        estimator: Gives the problem, its simulated trials, and the quantiles to try.
        solution: The large-sample optimum for the study's own guess.
        optimum: That solution in whole subjects, with which the estimates are simulated.

    Yields:
        Each mixture in whole subjects, or None if it cannot be rounded.
    """
    problem = estimator.problem
    axes = dose_axes(problem)
    for quantile in estimator.effort.quantiles:
        # Extreme estimates may give a problem that cannot be solved, and then no proposal.
        with contextlib.suppress(CurveDesignError):
            low = _optimum_at_quantile(estimator, optimum, quantile)
            high = _optimum_at_quantile(estimator, optimum, 1 - quantile)
            yield round_proposal(problem, _mixture(axes, [low, high]))
            yield round_proposal(problem, _mixture(axes, [low, high, solution]))
