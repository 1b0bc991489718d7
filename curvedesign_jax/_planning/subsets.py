"""`max_doses`: the best subset of each list, by branch and bound.

Each subset is a convex problem, and a list's certificate bounds all its subsets. So a list whose
optimum has too many doses is split into shorter ones, each without one of those doses, until no
list that is left can beat the best design in hand.
"""

import dataclasses
import heapq
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._problem import tolerances
from .._problem.problem import Problem, rebuilt
from .._runtime.errors import CurveDesignError
from .._runtime.values import Numbers, replace
from .._search.effort import effort_for
from .._search.outcome import OPTIMAL, SINGULAR, UNCERTIFIED, Outcome
from .._search.pipeline import Inputs, solve_referenced
from .._search.scenarios import with_own_optima
from .._theory.statement import make_task
from .._theory.task import FIXED, Task

# After this many nodes the search stops, and reports the bound that it has reached.
_MOST_NODES = 5000
# The interior-point barrier leaves weights below this on doses that the optimum does not use.
_UNUSED_WEIGHT = 1e-10
Mask = Bool[np.ndarray, "designs doses"]


class _Node(NamedTuple):
    """A node of the branch-and-bound tree.

    Attributes:
        allowed: The doses that may be used.
        counted: Those of them that count towards `max_doses`, even if they get no weight.
    """

    allowed: Mask
    counted: Mask


def with_limits(problem: Problem) -> Problem:
    """The problem without `max_doses`, but with upper weight limits that can exclude a dose."""
    groups = [
        g
        if g.design is not None or g.max_weights is not None
        else replace(g, max_weights=np.float64(1))
        for g in problem.groups
    ]
    return rebuilt(problem, groups=groups, max_doses=None)


class _BranchAndBound:
    """The search over subsets of the doses. `best` is the best feasible design found so far."""

    def __init__(self, task: Task, most: int, goal: float, cells: int | None) -> None:
        assert task.lists is not None
        self.task = task
        self.lists = task.lists
        self.most = most
        self.goal = goal
        self.effort = effort_for(task, 0, cells)
        self.is_free = ~task.of_kind(FIXED)[: task.designs, 0]
        self.best: Outcome | None = None

    def solve_on(self, allowed: Mask) -> Outcome | None:
        """The optimum on some doses; None if no design there can estimate the curves."""
        upper = self.lists.upper * allowed
        if (upper.sum(1) < 1 - tolerances.COMPUTED_SUM).any():
            return None
        task = dataclasses.replace(self.task, lists=self.lists._replace(upper=upper))
        found = solve_referenced(task, self.effort, None, Inputs(self.goal))
        return None if found.code == SINGULAR else found

    def weights(self, found: Outcome) -> np.ndarray:
        return found.plan.designs.weights[: self.task.designs, : self.lists.doses.shape[1]]

    def keep_if_best(self, found: Outcome) -> None:
        """Store an optimum as `best` if it is better. It may have `most` doses in use.

        If negligible weights put it over that limit, it is first solved again without their doses.
        """
        weights = self.weights(found)
        candidate: Outcome | None = found
        if ((weights > 0).sum(1) > self.most)[self.is_free].any():
            candidate = self.solve_on((weights > _UNUSED_WEIGHT) | ~self.is_free[:, None])
        if candidate is not None and candidate.value < (
            np.inf if self.best is None else self.best.value
        ):
            self.best = candidate

    def branch(self, node: _Node, found: Outcome) -> Iterator[_Node]:
        """Yield child nodes that cover every allowed subset, or none if `found` is feasible."""
        weights = np.nan_to_num(self.weights(found), nan=1.0) * node.allowed
        used = (weights > _UNUSED_WEIGHT) | node.counted
        over = np.where(self.is_free, used.sum(1) - self.most, 0)
        if over[design := over.argmax()] <= 0:
            return
        counted = node.counted.copy()
        for dose in np.argsort(-weights[design], kind="stable"):
            allowed = node.allowed.copy()
            if counted[design].sum() == self.most:
                allowed[design] = counted[design]
                yield _Node(allowed, counted)
                return
            if not counted[design, dose]:
                allowed[design, dose] = False
                yield _Node(allowed, counted.copy())
                counted[design, dose] = True

    def lower_bound(self) -> float:
        """Run the search, and return a lower bound on the criterion of every allowed design."""
        own = slice(self.task.designs)
        order = itertools.count()
        waiting = [(0.0, next(order), _Node(self.lists.upper[own] > 0, self.lists.lower[own] > 0))]
        leaf_bound = np.inf
        for _ in range(_MOST_NODES):
            if not waiting or (
                self.best is not None and waiting[0][0] >= self.best.value * self.goal
            ):
                break
            # Depth first until there is a design to prune by, and then lowest bound first.
            if self.best is None:
                waiting.sort(key=lambda each: each[1])
                lower, _, node = waiting.pop()
                heapq.heapify(waiting)
            else:
                lower, _, node = heapq.heappop(waiting)
            if (found := self.solve_on(node.allowed)) is None:
                continue
            lower = max(lower, float(np.nan_to_num(found.value * found.bound)))
            shorter = list(self.branch(node, found))
            for each in shorter:
                heapq.heappush(waiting, (lower, next(order), each))
            if not shorter:
                leaf_bound = min(leaf_bound, lower)
                self.keep_if_best(found)
        return min(leaf_bound, waiting[0][0] if waiting else np.inf)


def best_subset(problem: Problem, goal: float, cells: int | None) -> tuple[Task, Outcome]:
    """The best design with at most `max_doses` doses, and its efficiency bound among such designs.

    Call this in float64.
    """
    assert problem.max_doses is not None
    task = make_task(with_limits(problem))
    referenced = with_own_optima(task, 0, goal) if problem.scenarios else task
    search = _BranchAndBound(referenced if task.maximin else task, problem.max_doses, goal, cells)
    lower = search.lower_bound()
    if search.best is None:
        raise CurveDesignError(
            f"No design with max_doses = {problem.max_doses} can estimate the curves within the "
            "limits on its weights. A group needs as many doses as its model has parameters: raise "
            "max_doses."
        )
    bound: Float[Numbers, ""] = np.minimum(lower / search.best.value, 1.0)
    code: Int[Numbers, ""] = np.int64(OPTIMAL if bound >= goal else UNCERTIFIED)
    optima = referenced.reference if problem.scenarios else None
    return task, search.best._replace(bound=bound, code=code, optima=optima)
