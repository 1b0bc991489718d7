"""Arms in words and in tables: what a study team gives each subject, and when."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from .._formats.output.display import Dose, number_text
from .._problem.arms import arm_form, run_lengths
from .._problem.problem import Problem


class VisitList(tuple[float, ...]):
    """The values of the visited variable that one subject gets. They print as a list in words."""

    text: str

    def __new__(cls, values: Iterable[float], unit: str | None = None) -> "VisitList":
        visits = super().__new__(cls, map(float, values))
        # A mark of thousands would look like the end of a value.
        numbers = ", ".join(number_text(each).replace(",", "") for each in visits)
        visits.text = f"{numbers} {unit}" if unit else numbers
        return visits

    def __str__(self) -> str:
        return self.text


def unit_of(problem: Problem, name: str) -> str | None:
    """A variable's unit. The study's is that of its only variable, or of the one called dose."""
    form = arm_form(problem)
    return problem.unit if name == "dose" or not (form and form.has_several_variables) else None


def arm_cells(
    problem: Problem, arm: Float[np.ndarray, "visits variables"]
) -> dict[str, Dose | VisitList]:
    """The cells of a table that say what an arm is."""
    form = arm_form(problem)
    assert form is not None
    cells: dict[str, Dose | VisitList] = {}
    for k, (name, heading) in enumerate(zip(form.headings, form.headings_in_table, strict=True)):
        unit = unit_of(problem, name)
        is_visited = k == form.visited and max(len(arm), form.visits) > 1
        cells[heading] = VisitList(arm[:, k], unit) if is_visited else Dose(arm[0, k], unit)
    return cells


def arm_in_words(problem: Problem, row: dict[str, object]) -> str:
    """An arm from its row of a table, such as "dose = 70 and time = (1, 24)"."""
    form = arm_form(problem)
    assert form is not None
    cells = zip(form.headings, map(row.get, form.headings_in_table), strict=True)
    return " and ".join(
        f"{name} = ({x})" if isinstance(x, VisitList) else f"{name} = {x}" for name, x in cells
    )


def mixed_model_note(problem: Problem) -> list[str]:
    """Which analysis a plan's figures assume, if its subjects differ or are measured repeatedly."""
    form = arm_form(problem)
    is_repeated = form is not None and form.visited is not None and form.visits > 1
    if not is_repeated and all(group.between is None for group in problem.groups):
        return []
    return [
        "The plan's width is that of a mixed-model analysis, to first order: it takes the "
        "variances and correlations as known, and compares the curves of the typical subject."
    ]


def unused_rows_note(problem: Problem) -> list[str]:
    """A warning if the curves are by default compared at rows that are in no arm."""
    form = arm_form(problem)
    if form is None or problem.doses is None or problem.measure is not None:
        return []
    lengths = run_lengths(form, problem.doses).items()
    if not (count := sum(length * n for length, n in lengths if length < form.visits)):
        return []
    return [
        f"Warning: {count} of the rows of doses are in no arm, since they leave a subject fewer "
        f"than {form.visits} values to visit. The curves are still compared there. Remove those "
        "rows, or give measure."
    ]
