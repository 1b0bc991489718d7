"""What a solution shows beyond its fields: whole subjects, printed doses and notes."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._problem import tolerances
from .._problem.problem import Problem
from .._problem.spaces import compares_curves
from .._runtime.precision import float64
from .._theory.task import Atoms
from .exchange import POOR, as_run
from .plans import support
from .printing import printed_doses
from .rounding import ExactDesign, RoundingError, exact_of
from .scoring import scores, stated


class Presentation:
    """Each part takes some work, and is done once. A stored result keeps its own `subjects`."""

    def __init__(
        self,
        problem: Problem,
        designs: Any,
        allocation: Any,
        subjects: Sequence[Atoms] | None = None,
    ) -> None:
        self.problem = problem
        self.allocation = np.asarray(allocation)
        self.designs = [support(Atoms(design.points, design.weights)) for design in designs]
        self.exact: ExactDesign | None = None
        self.counts: list[np.ndarray] | None = None
        self.notes = self._singular()
        try:
            if subjects is not None:
                self._add_counts(self._scored(subjects))
            elif problem.n is not None:
                self._add_counts(as_run(problem, self.designs, allocation))
        except RoundingError as error:
            self.notes.append(f"Only the weights are shown, and no subjects: {error}")

    def _scored(self, subjects: Sequence[Atoms]) -> ExactDesign:
        with float64():
            task, basis, plan = stated(self.problem, self.designs, self.allocation)
            ideal = float(scores(task, basis, plan)[0])
            return exact_of(self.problem, task, basis, list(subjects), ideal)

    def _add_counts(self, exact: ExactDesign) -> None:
        """Limits or an exchange can send subjects to a dose with no weight, and skip another."""
        self.exact = exact
        self.counts = []
        for k, (design, counts) in enumerate(zip(exact.designs, exact.counts, strict=True)):
            doses = np.union1d(self.designs[k].points, design.points)
            weights = np.zeros(doses.size)
            subjects = np.zeros(doses.size, int)
            weights[np.searchsorted(doses, self.designs[k].points)] = self.designs[k].weights
            subjects[np.searchsorted(doses, design.points)] = counts
            self.designs[k] = Atoms(doses, weights)
            self.counts.append(subjects)

    def _singular(self) -> list[str]:
        pairs = zip(self.problem.groups, self.designs, strict=True)
        names = [str(g.name) for g, design in pairs if design.weights.min() < tolerances.VANISHING]
        if compares_curves(self.problem) or not names:
            return []
        more = {"potency": "levels", "target_dose": "effects"}.get(
            str(self.problem.target), "targets"
        )
        return [
            "This optimum is singular: it estimates the target, but cannot estimate every "
            f"parameter of {', '.join(names)}. Its tiny weights only keep it defined, and whole "
            "subjects go to just enough of those doses to fit the curves. For a design that can "
            f"also check them, add min_weights on a list of doses, or more {more}."
        ]

    @property
    def headline(self) -> list[str]:
        """The efficiency of the plan as it will be run; nothing without whole subjects."""
        if self.exact is None:
            return []
        efficiency = self.exact.efficiency
        text = f"Rounded to {self.problem.n} subjects, the plan is {efficiency:.2%} efficient."
        if efficiency < POOR:
            text += " Whole subjects cannot follow the weights closely at this n."
        return [text]

    @property
    def unchecked_shape(self) -> list[str]:
        """That a group has too few doses for its data to object to its model, if one has."""
        shared = len(self.problem.shared)
        for k, group in enumerate(self.problem.groups):
            points, weights = self.designs[k]
            used = points[
                weights >= tolerances.VANISHING if self.counts is None else self.counts[k] > 0
            ]
            count = np.union1d(used, () if group.observed is None else group.observed.points).size
            if 0 < count <= len(group.model.estimated) - shared:
                return [
                    f"With {count} doses, the data cannot check the shape of the curve of "
                    f"{group.name}. If it is in doubt, add other shapes as scenarios, or "
                    "min_weights on more doses, and analyse with candidates."
                ]
        return []

    @functools.cached_property
    def printed(self) -> tuple[list, list[str]]:
        """The doses as they are printed, and warnings about them."""
        return printed_doses(self.problem, self.designs, self.allocation)
