"""What a solution shows beyond its fields: whole subjects, printed doses and notes."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._problem import tolerances
from .._problem.arms import arm_form
from .._problem.design import Design
from .._problem.problem import Problem, not_analysed_yet
from .._problem.spaces import compares_curves
from .._runtime.precision import float64
from .._runtime.values import Numbers
from .._scoring.plans import atoms_of, distinct, support
from .._scoring.scores import scores
from .._theory.task import Atoms
from .exchange import POOR, as_run, kinks_in
from .listing import design_dicts, design_rows
from .printing import Printed, off_kinks, printed_doses
from .rounding import ExactDesign, RoundingError, exact_of
from .schedule import unused_rows_note
from .scoring import stated


class Presentation:
    """The rounded design, the printed doses and the notes of a `Solution`, each computed once.

    Args:
        problem: The problem that was solved.
        designs: The optimal design of each group.
        allocation: The groups' shares in the optimum.
        subjects: The doses and counts of a stored result. They are used in place of a new rounding,
            since that plan may have been run already.
    """

    def __init__(
        self,
        problem: Problem,
        designs: Sequence[Design],
        allocation: Float[Numbers, " groups"],
        subjects: Sequence[Atoms] | None = None,
    ) -> None:
        self.problem = problem
        self.allocation = np.asarray(allocation)
        self.designs = [support(atoms_of(problem, design)) for design in designs]
        self.exact: ExactDesign | None = None
        self.singular = self._singularity_notes()
        self.notes = [*self.singular, *unused_rows_note(problem)]
        try:
            if subjects is not None:
                self.exact = self._score_subjects(subjects)
            elif problem.n is not None:
                self.exact = as_run(problem, self.designs, allocation)
        except RoundingError as error:
            self.notes.append(f"Only the weights are shown, and no subjects: {error}")

    def _score_subjects(self, subjects: Sequence[Atoms]) -> ExactDesign:
        with float64():
            task, basis, plan = stated(self.problem, self.designs, self.allocation)
            ideal = float(scores(task, basis, plan)[0])
            return exact_of(self.problem, task, basis, list(subjects), ideal)

    def stored_designs(self) -> list[dict[str, Any]]:
        """The optimum's weights and the plan's subjects, on the doses of both, as JSON types."""
        if self.exact is None:
            return design_dicts(self.problem, self.designs)
        designs = []
        subjects = []
        for optimum, plan in zip(self.designs, self.exact._counted, strict=True):
            doses, places = distinct(np.concatenate([optimum.points, plan.points]))
            of_optimum, of_plan = np.split(places, [len(optimum.points)])
            designs.append(Atoms(doses, np.bincount(of_optimum, optimum.weights, len(doses))))
            subjects.append(np.bincount(of_plan, plan.weights, len(doses)).astype(int))
        return design_dicts(self.problem, designs, subjects)

    @functools.cached_property
    def has_other_doses(self) -> bool:
        """Whether the rounded plan uses other doses than the optimum does."""
        if self.exact is None:
            return False
        kinks = self._printed.kinks
        optimal = off_kinks([design.points for design in self.designs], kinks)
        given = off_kinks([design.points for design in self.exact._counted], kinks)
        return any(
            counts.any() and not np.array_equal(own[counts > 0], best)
            for best, own, counts in zip(optimal, given, self.exact.counts, strict=True)
        )

    def rows(self) -> list[dict[str, Any]]:
        """The table of the design to run.

        It shows the optimum's weights, unless the rounded plan uses other doses.
        """
        if self.exact is None:
            return design_rows(
                self.problem, self.designs, self.allocation, None, self._printed.doses
            )
        rows = self.exact._main_table()
        if self.has_other_doses:
            return rows
        optimal = [
            {"weight": float(weight), "share of all": float(weight * share)}
            for design, share, counts in zip(
                self.designs, self.allocation, self.exact.counts, strict=True
            )
            for weight in (design.weights if counts.any() else ())
        ]
        return [row | weights for row, weights in zip(rows, optimal, strict=True)]

    def _singularity_notes(self) -> list[str]:
        """A note if the optimum estimates the target but not all the parameters."""
        pairs = zip(self.problem.groups, self.designs, strict=True)
        names = [str(g.name) for g, design in pairs if design.weights.min() < tolerances.VANISHING]
        has_arms = arm_form(self.problem) is not None
        if not names or (compares_curves(self.problem) and not has_arms):
            return []
        more = {"potency": "levels", "target_dose": "effects", "curve": "points in measure"}.get(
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
        if self.has_other_doses:
            text += (
                " Its doses differ from the optimum's, and the table has the plan's own weights."
            )
        return [text, *self.exact._printed.remarks, *self.exact._idle_groups]

    @property
    def remarks(self) -> list[str]:
        """A note if a table of unrounded weights shows other doses than the certified ones."""
        return self._printed.remarks if self.exact is None else []

    @property
    def unchecked_shape(self) -> list[str]:
        """A note if some group has too few doses to test its model for lack of fit."""
        if not_analysed_yet(self.problem):
            return []
        shared = len(self.problem.shared)
        for k, group in enumerate(self.problem.groups):
            if self.exact is None:
                used = self.designs[k].points[self.designs[k].weights >= tolerances.VANISHING]
            else:
                used = self.exact._counted[k].points[self.exact.counts[k] > 0]
            count = np.union1d(used, () if group.observed is None else group.observed.points).size
            if 0 < count <= len(group.model.estimated) - shared:
                return [
                    f"With {count} doses, the data cannot check the shape of the curve of "
                    f"{group.name}. If it is in doubt, add other shapes as scenarios, or "
                    "min_weights on more doses, and analyse with candidates."
                ]
        return []

    @functools.cached_property
    def _printed(self) -> Printed:
        return printed_doses(self.problem, self.designs, self.allocation)

    @property
    def dose_warnings(self) -> list[str]:
        """A warning for each dose of the table that stands in for one on a kink."""
        if self.exact is None:
            return self._printed.warnings
        known = kinks_in(self._printed.kinks, self.exact)
        offered = {(kink.groups, kink.offered) for kink in known}
        others = [x for x in self.exact._printed.kinks if (x.groups, x.offered) not in offered]
        return [kink.warning for kink in (*known, *others)]
