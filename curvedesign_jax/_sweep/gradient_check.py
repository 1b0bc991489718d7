"""The check of the users' gradients in some rows of a sweep."""

import numpy as np
from jaxtyping import Float

from .._problem.frozen import frozen_problem
from .._problem.problem import Problem
from .._runtime.errors import CurveDesignError
from .._runtime.precision import float64
from .._runtime.values import replace
from .._scoring.gradient_check import check_gradients, doubtful_subjects
from .._theory.statement import make_task
from .._theory.task import Task
from .paths import with_row

# How many rows to check: at random, and at evenly spaced ranks of each column, ends included.
_ROW_COUNTS = (32, 9)
# Fewer for a model with an adaptive solver, which is slow to evaluate.
_ROW_COUNTS_IF_ADAPTIVE = (6, 3)


def _chosen_rows(
    sample: Float[np.ndarray, "rows paths"], at_random: int, by_rank: int
) -> Float[np.ndarray, "fewer paths"]:
    sample = sample[~np.isnan(sample).any(1)]
    ranks = np.linspace(0, len(sample) - 1, min(by_rank, len(sample))).astype(int)
    return sample[np.union1d(sample.argsort(0)[ranks], np.arange(min(len(sample), at_random)))]


def check_sampled_rows(
    problem: Problem, task: Task, paths: tuple[str, ...], sample: Float[np.ndarray, "rows paths"]
) -> None:
    """Raise an error if a gradient is wrong in some rows of a random sample of the table."""
    if not (subjects := doubtful_subjects(problem, task)):
        return
    counts = _ROW_COUNTS_IF_ADAPTIVE if any(each.is_adaptive for each in subjects) else _ROW_COUNTS
    with float64(), np.errstate(all="ignore"):
        frozen = frozen_problem(problem)
        if isinstance(problem.target, str):
            # No target dose need be sought, which a model could refuse in an invalid row.
            frozen = replace(frozen, target="curve")
        for row in _chosen_rows(sample, *counts):
            try:
                own = make_task(with_row(frozen, paths, row, True))
            except CurveDesignError:
                # The sweep reports such a row as invalid.
                continue
            values = ", ".join(f"{path} = {x:g}" for path, x in zip(paths, row, strict=True))
            check_gradients(problem, own, f", with {values},")
