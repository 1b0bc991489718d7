"""Solving again, in batches and with more effort, the rows that the waves did not certify."""

import numpy as np
from jaxtyping import Float

from .._runtime import sizes
from .._runtime.compiled import compiling_quickly
from .._runtime.errors import CurveDesignError
from .._runtime.failures import unless_model_raises
from .._scoring.diagnosis import explain
from .._search.effort import LEAN, LEVELS, effort_for, finer, working_entries
from .._search.outcome import OPTIMAL, SINGULAR, UNCERTIFIED
from .._theory.statement import make_task
from .batches import Batches, Positions
from .kernel import Recipe
from .paths import with_row
from .results import Optima
from .waves import Waves


def _has_fault(batches: Batches, row: Float[np.ndarray, " paths"]) -> bool:
    """Whether a row's problem is one that `solve` refuses, such as a model with a pole."""
    try:
        with unless_model_raises(), compiling_quickly(batches.task.is_small):
            problem = with_row(batches.job.problem, batches.job.paths, row, batches.task.supremum)
            task = make_task(problem)
            explain(problem, task, effort_for(task))
    except CurveDesignError:
        return True
    return False


def _solve_again(
    batches: Batches,
    recipe: Recipe,
    rows: Float[np.ndarray, "rows paths"],
    left: Positions,
    optima: Optima,
) -> None:
    effort = effort_for(batches.task, recipe.level, recipe.cells)
    if left.size and working_entries(batches.task, effort) <= sizes.WORKSPACE:
        for index, found in batches.cold(recipe, rows[left]):
            optima.keep(left[index], found)


def retry(
    waves: Waves, rows: Float[np.ndarray, "rows paths"], where: Positions, optima: Optima
) -> None:
    """Take the uncertified among the rows at `where` through the levels of effort.

    Every retry has the true models, and the last one starts from the swarm's best design.
    """
    batches = waves.batches

    def recipe(level: int, cells: int | None = None) -> Recipe:
        has_swarm = level == LEVELS - 1 and batches.task.moves_points
        return batches.recipe(level)._replace(cells=cells, table_cells=0, has_swarm=has_swarm)

    def unsolved() -> Positions:
        return where[(optima.code[where] != OPTIMAL) & optima.may_improve[where]]

    if batches.table_cells:
        # A table fails wherever its model does, also at doses that no design needs.
        _solve_again(batches, recipe(0), rows, where[optima.code[where] != OPTIMAL], optima)
    elif waves.level == LEAN:
        # A mesh that did not resolve a row's models will not do so a second time.
        is_finer = effort_for(batches.task).cells > effort_for(batches.task, LEAN).cells
        code = optima.code[where]
        may_gain = (code == UNCERTIFIED) & (is_finer | optima.is_resolved[where])
        _solve_again(batches, recipe(0), rows, where[may_gain | (code == SINGULAR)], optima)
    for row in where[(optima.code[where] == UNCERTIFIED) & ~optima.is_resolved[where]]:
        if _has_fault(batches, rows[row]):
            optima.void(row)
    cells = np.full(len(rows), effort_for(batches.task).cells)
    for level in range(1, LEVELS):
        left = unsolved()
        for row in left[~optima.is_resolved[left] | (level > 1)]:
            cells[row] = finer(cells[row])
        for count in np.unique(cells[left]):
            _solve_again(
                batches, recipe(level, int(count)), rows, left[cells[left] == count], optima
            )
