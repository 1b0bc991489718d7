"""Why a problem has no answer, in words. Compiled code only returns a status."""

import numpy as np

from .._problem import limits, tolerances
from .._problem.group import Group
from .._problem.model import Model, values_of
from .._problem.problem import Problem, guesses, rebuilt
from .._problem.values import numbers
from .._runtime.errors import CurveDesignError, at_most
from .._runtime.precision import in_float64, pack, to_host
from .._search.newton.rounds import Effort
from .._search.pipeline import begin, lone_dose
from .._theory.basis import Basis, candidates
from .._theory.features import of_group
from .._theory.task import Task

# A mean this many times its usual size, where the mesh has closed in, is a pole.
_POLE = 1e6


def check_size(task: Task, effort: Effort) -> None:
    """Refuse sizes that are each allowed but together would exhaust the memory."""
    doses = max([effort.cells, *(arm.doses.size for arm in task.arms if arm.doses is not None)])
    atoms = task.measure.points.size if task.measure is not None else 4 * task.width
    if task.measure is None and not task.supremum:
        atoms = 200 * task.width
    unknowns = 4 * effort.slots
    entries = max(
        doses * task.width * 8, (atoms + task.width**2) * (unknowns + task.width**2 // 8) * 4
    )
    at_most(
        "Scenarios times parameters times doses, as entries in memory,",
        task.scenarios * entries,
        limits.WORKSPACE,
    )


def recheck(problem: Problem) -> None:
    """Run the constructors' checks again, since `eqx.tree_at` goes around them."""
    groups = [
        Group(**{key: getattr(g, key) for key in g.__dataclass_fields__}) for g in problem.groups
    ]
    for group in groups:
        for name, value in values_of(group.model).items():
            numbers(f"{group.name}.{name}", value)
    rebuilt(problem, groups=groups)


def _not_finite(
    model: Model, doses: np.ndarray, h: np.ndarray, *, poles: bool
) -> tuple[str, float] | None:
    mean = np.asarray(model(doses))
    if not np.isfinite(mean).all():
        return "is not finite", doses[np.argmin(np.isfinite(mean))]
    if not (finite := np.isfinite(h).all(0)).all():
        return "has a gradient or variance that is not finite", doses[np.argmin(finite)]
    if poles:
        usual = np.abs(model(np.linspace(doses[0], doses[-1], 101)))
        top = np.abs(mean).argmax()
        if 0 < top < doses.size - 1 and abs(mean[top]) > _POLE * np.quantile(usual, 0.9):
            return "is not finite: it has a pole", doses[top]
    return None


def _check_finite(
    task: Task, basis: Basis, groups: tuple[Group, Group], row: int, where: str
) -> None:
    for side, group in enumerate(groups):
        arm = task.arms[side]
        places = {"space": candidates(arm, basis.spaces[side]), "region": basis.region}
        if arm.observed is not None:
            places["observed"] = arm.observed.points
        for key, doses in places.items():
            h = in_float64(of_group, task, side, doses)[key == "region"][row]
            poles = not basis.resolved and (
                arm.continuous if key == "space" else key == "region" and task.measure is None
            )
            if fault := _not_finite(group.model, np.asarray(doses), h, poles=poles):
                raise CurveDesignError(
                    f"The model of group {group.name!r}{where} {fault[0]} at dose {fault[1]:.6g}, "
                    f"in the {key}. Change its parameters, or narrow the {key}."
                )


def _check_estimable(
    task: Task, basis: Basis, groups: tuple[Group, Group], row: int, where: str
) -> None:
    starts = np.cumsum([pair[0].values.shape[0] for pair in task.curves])
    pair = task.curves[int(np.searchsorted(starts, row, "right"))]
    for side, group in enumerate(groups):
        arm, names = task.arms[side], group.model.estimated
        left = basis.independence[row, 0 if task.shared else side]
        lost = [
            names[k]
            for k, part in zip(pair[side].columns, left, strict=True)
            if k >= 0 and not part > tolerances.DEPENDENT
        ]
        if not lost:
            continue
        whose, parameter = f"group {group.name!r}{where}", f"Parameter {lost[0]}"
        if arm.fixed is not None:
            count = len(set(np.asarray(arm.fixed.points)[np.asarray(arm.fixed.weights) > 0]))
            raise CurveDesignError(
                f"The fixed design of {whose} is singular: its {count} doses cannot estimate "
                f"{lost[0]} among {len(names)} parameters. Add doses to design, or list "
                f"{lost[0]} in known."
            )
        if arm.doses is not None and (
            count := arm.doses.size if arm.limits is None else int((arm.limits[1] > 0).sum())
        ) < len(names):
            raise CurveDesignError(
                f"{parameter} of {whose} cannot be estimated: doses allows {count} doses for "
                f"{len(names)} parameters. Allow more doses, or list a parameter in known."
            )
        raise CurveDesignError(
            f"{parameter} of {whose} cannot be estimated: at these values it has no effect on the "
            "curve, or none that the other parameters do not have. Change the values or the space, "
            f"or list {lost[0]} in known."
        )


def explain(problem: Problem, task: Task, effort: Effort, *, solving: bool = True) -> float:
    """Raise the error that says what is wrong, if anything is; or give the rounding error."""
    recheck(problem)
    layout, vector = pack(task)
    basis = to_host(begin(layout, effort, vector)[0])
    guessed = guesses(problem)
    for check in (_check_finite, _check_estimable):
        for row, index in enumerate(task.order):
            check(
                task,
                basis,
                guessed[index],
                row,
                f" in scenario {index + 1}" if problem.scenarios else "",
            )
    for group, lone in zip(problem.groups, np.asarray(lone_dose(task)), strict=True):
        if lone and solving:
            raise CurveDesignError(
                f"region is the single dose {float(task.region[0]):.6g}, inside the space of group "
                f"{group.name!r}. The optimum would put every observation there, which is "
                "singular: "
                "it cannot estimate the curve. Widen the region."
            )
    return float(tolerances.ROUNDING / basis.independence.min())
