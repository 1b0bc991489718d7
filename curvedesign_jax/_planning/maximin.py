"""The maximin design over a long table: solve for a few rows, score all, add the worst, repeat."""

from collections.abc import Callable

import numpy as np

from .._problem.problem import Problem
from .._problem.scenario_table import ScenarioTable
from .._runtime.errors import CurveDesignError
from .._runtime.values import replace
from .._scoring.plans import atoms_of
from .._search.outcome import OPTIMAL, UNCERTIFIED
from .._theory.task import Atoms
from .solution import Solution
from .worst_rows import WORKING_ROWS, Rows, TableScorer, scorer_of, with_rows

# Rounds run on a pool of at most about this many rows. Only its optimum is scored on all rows.
_POOL = 2_000
# The share of the first pool that is at the ends of the columns, where the worst rows often are.
_SHARE_AT_ENDS = 0.25
# The rows that join the working set in a round.
_ADDED_ROWS = 6
# After this many rounds no row leaves the working set, so that the rounds cannot go in a circle.
_ROUNDS_WITH_DROPS = 30
_MAX_ROUNDS = 100
# The shares of the tolerance for the working set's solve, and for rows that are slightly worse.
_SHARE_FOR_SOLVE = 0.4
_SHARE_FOR_EXCESS = 0.4


def _atoms(solution: Solution) -> list[Atoms]:
    return [atoms_of(solution.problem, each) for each in solution.designs]


def _solve_pool(
    problem: Problem,
    scorer: TableScorer,
    pool: Rows,
    working: Rows,
    solve_rows: Callable[[Problem, float], Solution],
) -> tuple[Solution, Rows]:
    """Solve for a working set until no row of a pool is worse. Return both."""
    tolerance = scorer.tolerance
    for number in range(_MAX_ROUNDS):
        solution = solve_rows(with_rows(problem, working), _SHARE_FOR_SOLVE * tolerance)
        is_whole = len(pool) == len(problem.scenarios)
        ratios = scorer.ratios(_atoms(solution), solution.allocation, None if is_whole else pool)
        is_worse = ratios > solution.value * (1 + _SHARE_FOR_EXCESS * tolerance)
        is_worse &= ~np.isin(pool, working)
        if not is_worse.any():
            break
        added = scorer.far_apart(pool[is_worse], ratios[is_worse], _ADDED_ROWS)
        if number < _ROUNDS_WITH_DROPS:
            assert solution.scenario_efficiencies is not None
            efficiencies = np.asarray(solution.scenario_efficiencies)[: len(working)]
            # Rows that hold the design where it is must stay, however many they are.
            active = (efficiencies <= efficiencies.min() * (1 + tolerance**0.5)).sum()
            working = working[np.argsort(efficiencies)[: max(WORKING_ROWS - len(added), active)]]
        working = np.r_[working, added]
    return solution, working


def _first_pool(table: ScenarioTable) -> Rows:
    """A random sample of the rows, with those that are lowest and highest in each column."""
    count = max(int(_SHARE_AT_ENDS * _POOL) // (2 * len(table.paths)), 1)
    ends = [np.argpartition(sign * table.values, count, axis=0)[:count] for sign in (1, -1)]
    sample_size = int((1 - _SHARE_AT_ENDS) * _POOL)
    return np.union1d(ends, np.random.default_rng(0).choice(len(table), sample_size, replace=False))


def solve_long_table(
    problem: Problem, tolerance: float, solve_rows: Callable[[Problem, float], Solution]
) -> Solution:
    """Find the maximin design over all rows of a table, with a certificate for all of them.

    Args:
        problem: A problem for which `is_long_maximin` holds.
        tolerance: The efficiency bound must reach 1 - tolerance.
        solve_rows: Solves a problem with a short table, to a tolerance.
    """
    if problem.max_doses is not None:
        raise CurveDesignError(
            "max_doses cannot go with a maximin design over a long table. Solve without it, and "
            "give only the worst rows with max_doses."
        )
    table = problem.scenarios
    assert isinstance(table, ScenarioTable)
    scorer = scorer_of(problem, tolerance, anew=True)
    every = np.arange(len(table))
    extremes = np.unique([table.values.argmin(0), table.values.argmax(0)])
    pool = _first_pool(table) if len(table) > _POOL else every
    pool = np.union1d(pool, extremes)
    working = np.union1d(extremes[: WORKING_ROWS // 2], pool[len(pool) // 2])
    for number in range(_MAX_ROUNDS):
        solution, working = _solve_pool(problem, scorer, pool, working, solve_rows)
        ratios = scorer.ratios(_atoms(solution), solution.allocation)
        is_worse = ratios > solution.value * (1 + _SHARE_FOR_EXCESS * tolerance)
        is_worse[pool] = False
        if not is_worse.any():
            break
        # The design will change little, so the rows that can become the worst are bad already.
        worst = np.argpartition(-ratios, _POOL)[:_POOL]
        apart = scorer.far_apart(every[is_worse], ratios[is_worse], WORKING_ROWS)
        pool = np.unique(np.r_[working if number == 0 else pool, worst, apart])
    # No design does better on all rows than on some. A row's own optimum is known to its bound.
    least_possible = solution.value * solution.efficiency_bound
    bound = min(least_possible * (scorer.bounds / ratios).min(), 1.0)
    return replace(
        solution,
        value=np.maximum(ratios.max(), solution.value),
        efficiency_bound=np.float64(bound),
        status_code=np.int64(OPTIMAL if bound >= 1 - tolerance else UNCERTIFIED),
        scenario_efficiencies=np.minimum(1 / ratios, 1.0),
        problem=problem,
    )
