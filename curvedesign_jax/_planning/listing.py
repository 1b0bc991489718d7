"""Designs as rows and as JSON, and their criterion in words."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._formats.output.display import Dose
from .._problem.comparison import contrasts_of, is_dose_target
from .._problem.design import Design
from .._problem.points import as_json
from .._problem.problem import Problem, names_of
from .._problem.spaces import compares_curves
from .._runtime.values import Numbers
from .._scoring.plans import atoms_of, design_from
from .._theory.task import Atoms
from .schedule import arm_cells


def design_rows(
    problem: Problem,
    designs: Sequence[Design | Atoms],
    allocation: Float[Numbers, " groups"],
    counts: Sequence[Int[np.ndarray, " support"]] | None = None,
    shown: Sequence[Sequence[Dose]] | None = None,
) -> list[dict[str, Any]]:
    """The rows of a printed design table: one for each group and dose, or arm.

    Args:
        problem: Gives the groups' names and the unit of dose.
        designs: One for each group.
        allocation: The groups' shares of the observations.
        counts: Each group's subjects at its doses. If given, doses with none are left out.
        shown: Each group's doses as they should be printed, in place of the designs' own.
    """

    def given(group: int, number: int, point: Numbers) -> dict[str, Any]:
        if np.ndim(point):
            arm = number + 1 if counts is None else np.count_nonzero(counts[group][: number + 1])
            return {"arm": int(arm)} | arm_cells(problem, point)
        return {"dose": Dose(point, problem.unit) if shown is None else shown[group][number]}

    designs = [each if isinstance(each, Atoms) else atoms_of(problem, each) for each in designs]
    return [
        {
            "group": group.name,
            **given(k, j, point),
            "weight": float(weight),
            "share of all": float(weight * allocation[k]),
        }
        | ({} if counts is None else {"subjects": int(counts[k][j])})
        for k, (group, design) in enumerate(zip(problem.groups, designs, strict=True))
        for j, (point, weight) in enumerate(zip(design.points, design.weights, strict=True))
        if counts is None or counts[k][j] > 0
    ]


def design_dicts(
    problem: Problem,
    designs: Sequence[Design | Atoms],
    counts: Sequence[Int[np.ndarray, " support"]] | None = None,
) -> list[dict[str, Any]]:
    """The designs in plain JSON types."""
    designs = [design_from(problem, each) if isinstance(each, Atoms) else each for each in designs]
    return [
        {
            "name": group.name,
            "points": as_json(design.points),
            "weights": np.asarray(design.weights).tolist(),
        }
        | ({} if counts is None else {"counts": np.asarray(counts[k]).tolist()})
        for k, (group, design) in enumerate(zip(problem.groups, designs, strict=True))
    ]


def estimand_name(problem: Problem) -> str:
    """What is estimated, in words."""
    count = len(contrasts_of(problem.compare, names_of(problem)))
    alone = len(problem.groups) == 1
    if compares_curves(problem):
        return "the curve" if alone else "the difference" if count == 1 else "a difference"
    if not is_dose_target(problem.target):
        return "the target" if alone else "a contrast of the target"
    kind = "potency" if problem.target == "potency" else "target dose"
    return f"the log {kind}" if alone else f"a log {kind} ratio"


def criterion_name(problem: Problem) -> str:
    """The criterion that the problem minimises, in words."""
    if problem.scenarios and problem.robust == "maximin":
        return "one over the worst efficiency among the scenarios"
    norm = "the largest" if problem.p == np.inf else f"the L{float(problem.p):g} norm of the"
    averaged = ", averaged over the scenarios" if problem.scenarios else ""
    return f"n times {norm} variance of {estimand_name(problem)}{averaged}"
