"""The maximin criterion over a long table of scenarios, of which only the worst rows matter.

A design's criterion is that of its worst row, and a bound on the optimum for some rows is one for
all. So the solver works on a few rows, and a sweep scores them all.
"""

import functools
import weakref
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from .._problem import tolerances
from .._problem.problem import Problem
from .._problem.scenario import apply
from .._problem.scenario_table import ScenarioTable, is_table
from .._problem.study_writer import has_python_function
from .._runtime import sizes
from .._runtime.compiled import transforming
from .._runtime.errors import CurveDesignError
from .._runtime.padding import padded_size
from .._runtime.precision import float64
from .._runtime.values import replace
from .._scoring.diagnosis import explain
from .._scoring.plans import VectorLike
from .._search.effort import effort_for
from .._sweep.sweep import sweep_chunks
from .._theory.statement import make_task, stacked_atoms
from .._theory.task import Atoms

# A table with more rows than this is not given to the solver whole.
_MAX_SOLVED_ROWS = 200
# The rows that stand for a table. Sets of them are padded to a multiple of this, to compile once.
WORKING_ROWS = 24
# Rows count as neighbours if their ranks in every column differ by less than this share.
_NEIGHBOURS = 0.12
# Only this many of the worst rows are searched for ones that lie apart.
_SEARCHED_ROWS = 20_000
# A row's own optimum gets this share of the tolerance, since its gap adds to the table's.
_SHARE_FOR_OPTIMA = 0.1
# Designs are padded to a multiple of this many doses, so that their sweeps compile once.
_DOSES_PER_SIZE = 8

Rows = Int[np.ndarray, " chosen"]
ByRow = Float[np.ndarray, " rows"]


def is_long_maximin(problem: Problem) -> bool:
    """Whether a plain call must find a problem's worst rows. A trace cannot, and takes them all."""
    if problem.robust != "maximin" or not is_table(problem.scenarios):
        return False
    if transforming() and len(problem.scenarios) > sizes.SCENARIOS:
        raise CurveDesignError(
            f"A maximin design over more than {sizes.SCENARIOS:,} rows is found in a Python loop, "
            "which cannot be traced by jit, vmap or grad. Solve it in a plain call, and trace a "
            "problem with only the rows that are worst in its scenario_efficiencies."
        )
    return not transforming() and len(problem.scenarios) > _MAX_SOLVED_ROWS


def with_rows(problem: Problem, rows: Rows) -> Problem:
    """The problem for some rows of its table, repeated up to a size that compiles once."""
    assert isinstance(problem.scenarios, ScenarioTable)
    padded = np.resize(rows, padded_size(len(rows), WORKING_ROWS))
    # A maximin design does not weigh its rows.
    table = replace(problem.scenarios.with_rows(padded), weights=None)
    return replace(problem, scenarios=table)


class TableScorer:
    """Scores designs against each row's own optimum, with the kernels of a sweep.

    Attributes:
        optima: Each row's optimal criterion.
        bounds: The efficiency bound of each of those.
    """

    def __init__(self, problem: Problem, tolerance: float) -> None:
        assert isinstance(problem.scenarios, ScenarioTable)
        # A copy that is no longer the problem's own object, which `scorer_of` must not keep alive.
        self._table = replace(problem.scenarios)
        self._problem = replace(problem, scenarios=(), robust="average")
        self.tolerance = tolerance
        self.optima, self.bounds = self._swept(
            None, None, None, _SHARE_FOR_OPTIMA * tolerance, ("value", "efficiency_bound")
        )
        self._check_optima()
        self._last_scores: tuple[bytes, ByRow] | None = None

    def _swept(
        self,
        rows: Rows | None,
        designs: Sequence[Atoms] | None,
        allocation: VectorLike | None,
        tolerance: float,
        columns: Sequence[str],
    ) -> Float[np.ndarray, "columns rows"]:
        table = self._table if rows is None else self._table.with_rows(rows)
        chunks = sweep_chunks(
            self._problem,
            table.columns(),
            designs,
            allocation,
            folder=None,
            client=None,
            chunk_size=None,
            tolerance=tolerance,
            progress=None if len(table) > _SEARCHED_ROWS else False,
            optimise=designs is None,
            convert=lambda chunk: np.array([chunk[name].to_numpy() for name in columns]),
        )
        return np.concatenate(list(chunks), 1)

    def _check_optima(self) -> None:
        """Raise the reason why the first row without an optimum has none."""
        if not (is_lost := ~(self.optima > 0) | ~np.isfinite(self.optima)).any():
            return
        row = int(is_lost.argmax())
        groups = apply(self._problem.groups, self._table[row].set, self._problem.shared)
        problem = replace(self._problem, groups=groups)
        try:
            with float64():
                task = make_task(problem)
                explain(problem, task, effort_for(task))
            raise CurveDesignError("Every design that was tried is singular to rounding.")
        except CurveDesignError as error:
            raise CurveDesignError(f"In row {row + 1} of scenarios: {error}") from None

    def ratios(
        self, designs: Sequence[Atoms], allocation: VectorLike | None, rows: Rows | None = None
    ) -> ByRow:
        """One over the efficiency of designs, in some rows or in all."""
        size = padded_size(max(len(each.points) for each in designs), _DOSES_PER_SIZE)
        points, weights = stacked_atoms([tuple(map(np.asarray, each)) for each in designs], size)
        key = np.r_[
            points.ravel(), weights.ravel(), [] if allocation is None else allocation
        ].tobytes()
        if rows is None and self._last_scores is not None and self._last_scores[0] == key:
            return self._last_scores[1]
        padded = list(map(Atoms, points, weights))
        (values,) = self._swept(rows, padded, allocation, self.tolerance, ("value",))
        ratios = np.nan_to_num(values, nan=np.inf, posinf=np.inf)
        ratios /= self.optima if rows is None else self.optima[rows]
        if rows is None:
            self._last_scores = key, ratios
        return ratios

    @functools.cached_property
    def _quantiles(self) -> Float[np.ndarray, "paths quantiles"]:
        step = 1 + len(self._table) // _SEARCHED_ROWS
        # The step shares no factor with the axes of most grids, and so meets all their values.
        return np.sort(self._table.values[:: step | 1].T)

    def far_apart(self, rows: Rows, ratios: ByRow, count: int) -> Rows:
        """Up to `count` of some rows, the worst first, of which no two are neighbours."""
        worst = np.argpartition(-ratios, min(_SEARCHED_ROWS, len(rows) - 1))[:_SEARCHED_ROWS]
        left = rows[worst[np.argsort(-ratios[worst], kind="stable")]]
        pairs = zip(self._quantiles, self._table.values[left].T, strict=True)
        ranks = np.array([np.searchsorted(*each) for each in pairs]) / self._quantiles.shape[1]
        chosen: list[int] = []
        while left.size and len(chosen) < count:
            chosen.append(left[0])
            is_far = np.abs(ranks - ranks[:, :1]).max(0) >= _NEIGHBOURS
            left, ranks = left[is_far], ranks[:, is_far]
        return np.array(chosen)


# By the `id` of a living problem, since an Equinox module can hold only its fields.
_scorers: dict[int, TableScorer] = {}


def scorer_of(
    problem: Problem, tolerance: float = tolerances.CERTIFIED, *, anew: bool = False
) -> TableScorer:
    """The scorer of a problem. Its rows' own optima are kept for later calls about that problem."""
    kept = _scorers.get(id(problem))
    if kept is None:
        weakref.finalize(problem, _scorers.pop, id(problem), None)
    # A Python function may have changed with a global that it reads.
    if kept is None or anew or has_python_function(problem):
        kept = _scorers[id(problem)] = TableScorer(problem, tolerance)
    return kept


def worst_rows_for(
    problem: Problem, designs: Sequence[Atoms], allocation: VectorLike | None
) -> Problem:
    """The problem with only the rows of a long maximin table that are worst for some designs.

    The designs have the same criterion in it, and a certificate for it holds for the whole table.
    Any other problem is returned as it is.
    """
    if not is_long_maximin(problem):
        return problem
    scorer = scorer_of(problem)
    ratios = scorer.ratios(designs, allocation)
    apart = scorer.far_apart(np.arange(ratios.size), ratios, WORKING_ROWS)
    worst = np.argpartition(-ratios, WORKING_ROWS)[:WORKING_ROWS]
    return with_rows(problem, np.r_[apart, worst])
