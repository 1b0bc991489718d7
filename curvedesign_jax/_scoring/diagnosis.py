"""Why a problem has no answer, in words. Compiled code only returns a status."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._curves.curves import predictor_of
from .._curves.families import FAMILIES
from .._curves.functions import point_shape, point_text
from .._curves.model import Model, frozen, values_of
from .._curves.noise import PowerOfMean
from .._curves.shape import shape_of
from .._curves.targets import plateau_dose
from .._problem import tolerances
from .._problem.arms import variable_names
from .._problem.group import Group
from .._problem.problem import Problem, guess, rebuilt
from .._runtime.errors import CurveDesignError
from .._runtime.precision import in_float64
from .._runtime.values import Numbers, numbers
from .._search.newton.rounds import Effort
from .._search.outcome import lone_dose
from .._search.pipeline import basis_for
from .._theory.basis import Basis
from .._theory.gradients import gradients
from .._theory.tables import list_of
from .._theory.task import FIXED, INTERVAL, Atoms, Task
from .arm_diagnosis import check_finite_arms, dependent_visits

# A mean this many times its usual size, where the mesh has closed in, is a pole.
_POLE = 1e6


def recheck(problem: Problem) -> None:
    """Run the constructors' checks again, since `eqx.tree_at` goes around them."""
    groups = [
        Group(**{key: getattr(g, key) for key in g.__dataclass_fields__}) for g in problem.groups
    ]
    for group in groups:
        for name, value in values_of(group.model).items():
            numbers(f"{group.name}.{name}", value)
    rebuilt(problem, groups=groups)


def unusable_doses(group: Group, doses: np.ndarray) -> np.ndarray:
    """Those of the doses at which a group's model is not finite."""
    family = FAMILIES[group.family]
    predictor = predictor_of(group.model, family, np.asarray(group.model(doses)))
    return doses[~(np.isfinite(predictor) | family.is_certain(predictor))]


def _check_variance(group: Group, doses: np.ndarray, where: str) -> None:
    if not isinstance(group.variance, PowerOfMean) or group.background:
        return
    mean = np.asarray(group.model(doses))
    if np.isfinite(mean).all() and mean.min() <= 0 <= mean.max():
        raise CurveDesignError(
            f"The mean of group {group.name!r}{where} reaches 0 near dose "
            f"{doses[np.abs(mean).argmin()]:.6g}. With variance {str(group.variance)!r} one "
            "observation there would be exact. Guess the background signal as the baseline, leave "
            "out those doses, or give background, the standard deviation of a blank."
        )


def _not_finite(group: Group, doses: np.ndarray, h: np.ndarray, poles: bool) -> tuple | None:
    if (bad := unusable_doses(group, doses)).size:
        return "is not finite", bad[0]
    if not (finite := np.isfinite(h).all(0)).all():
        return "has a gradient or variance that is not finite", doses[np.argmin(finite)]
    if poles:
        mean, usual = (
            np.abs(group.model(t)) for t in (doses, np.linspace(doses[0], doses[-1], 101))
        )
        if 0 < (top := mean.argmax()) < doses.size - 1 and mean[top] > _POLE * np.quantile(
            usual, 0.9
        ):
            return "is not finite: it has a pole", doses[top]
    return None


def _check_finite(
    task: Task, basis: Basis, groups: tuple[Group, ...], row: int, where: str
) -> None:
    places: dict[str, Float[Numbers, "groups doses"]] = {"space": basis.candidates}
    if task.targets is None:
        places["region"] = np.tile(basis.region, (task.groups, 1))
    if task.observed is not None:
        places["observed"] = task.observed.points
    for key, doses in places.items():
        h, response = in_float64(gradients, task, doses)
        found = response[row] if key == "region" else h[:, row].sum(0)
        for k, group in enumerate(groups):
            meshed = task.kinds[k] == INTERVAL if key == "space" else task.measure is None
            _check_variance(group, np.asarray(doses[k]), where)
            poles = not basis.resolved and key != "observed" and meshed
            if fault := _not_finite(group, np.asarray(doses[k]), found[k], poles):
                raise CurveDesignError(
                    f"The model of group {group.name!r}{where} {fault[0]} at dose {fault[1]:.6g}, "
                    f"in the {key}. Change its parameters, or narrow the {key}."
                )


def no_target_dose(model: Model, family: str, target: str, goal: float, top: float) -> str:
    """Why a curve has no dose for a level or an effect, and the way out."""
    values = ", ".join(f"{name} = {float(x):.3g}" for name, x in values_of(model).items())
    check_units = (
        f"It has {values}, and the doses go up to {top:.3g}: check that the guesses of its "
        "parameters are in the units of the doses and responses."
    )
    # A built-in shape that lacks a plateau or an effect does so in any units.
    if_own = "" if shape_of(model) else f" {check_units}"
    if target == "target_dose":
        return (
            f"never differs by {goal:g} from its value at dose 0. Choose effects that it reaches; "
            f"for a falling curve they are negative.{if_own}"
        )
    if np.isnan(in_float64(plateau_dose, frozen(model), FAMILIES[family], float(top))):
        return (
            'has no plateau, or no effect, and so no potency. Use target = "target_dose" with '
            f"effects.{if_own}"
        )
    return (
        f"reaches {goal:g} of its full effect at no positive dose within many orders of magnitude "
        f"of the study's. {check_units} Give the doses themselves, not their logarithms."
    )


def _check_targets(
    problem: Problem, task: Task, groups: tuple[Group, ...], row: int, where: str
) -> None:
    assert task.targets is not None
    goals = problem.effects if problem.levels is None else problem.levels
    for k, group in enumerate(groups):
        if (finite := np.isfinite(task.targets[row, k]).all(0)).all():
            continue
        if goals is None:
            raise CurveDesignError(
                f"The target has no finite gradient for group {group.name!r}{where}. Change the "
                "target or the parameters."
            )
        goal = float(goals[finite.argmin()])
        top = np.abs(task.ends[k]).max()
        reason = no_target_dose(group.model, group.family, problem.target, goal, top)
        raise CurveDesignError(f"The curve of group {group.name!r}{where} {reason}")


def _check_estimable(
    task: Task, basis: Basis, groups: tuple[Group, ...], row: int, where: str
) -> None:
    starts = np.cumsum([run[0].values.shape[0] for run in task.curves])
    run = task.curves[int(np.searchsorted(starts, row, "right"))]
    rows = {k: own for curves in run for k, own in zip(curves.groups, curves.slots, strict=True)}
    for k, group in enumerate(groups):
        names = group.model.estimated
        left = basis.independence[row, k % task.blocks]
        pairs = zip(names, left[list(rows[k])], strict=True)
        if (
            lost := next((n for n, part in pairs if not part > tolerances.DEPENDENT), None)
        ) is None:
            continue
        whose = f"group {group.name!r}{where}"
        count = len(names)
        if task.kinds[k] != INTERVAL:
            doses, _, upper = list_of(task, k)
            count = len(set(doses[upper > 0])) * (
                1 if task.arms is None else task.arms.of_group(k).visits
            )
        if task.kinds[k] == FIXED:
            raise CurveDesignError(
                f"The fixed design of {whose} is singular: its {count} doses cannot estimate "
                f"{lost} among {len(names)} parameters. Add doses to design, or list {lost} in "
                "known."
            )
        if count < len(names):
            raise CurveDesignError(
                f"Parameter {lost} of {whose} cannot be estimated: doses allows {count} doses for "
                f"{len(names)} parameters. Allow more doses, or list a parameter in known."
            )
        if task.arms is not None and task.arms.are_long[k]:
            raise CurveDesignError(
                f"Parameter {lost} of {whose} cannot be estimated from a sample of "
                f"{task.lengths[k]:,} of its arms. If it has no effect of its own on the curve, "
                f"list {lost} in known. If only a few arms inform it, give a shorter list."
            )
        raise CurveDesignError(
            f"Parameter {lost} of {whose} cannot be estimated: at these values it has no effect on "
            "the curve, or none that the other parameters do not have. Change the values or the "
            f"space, or list {lost} in known."
        )


def explain(problem: Problem, task: Task, effort: Effort, *, solving: bool = True) -> float:
    """Raise the error that says what is wrong, if anything is; or give the rounding error."""
    recheck(problem)
    basis = basis_for(task, effort)
    cases = [
        (guess(problem, index), row, f" in scenario {index + 1}" if problem.scenarios else "")
        for row, index in enumerate(task.order)
    ]
    if task.arms is not None:
        check_finite_arms(problem, task, np.asarray(basis.region))
    for case in cases:
        if task.arms is None:
            _check_finite(task, basis, *case)
        if task.targets is not None:
            _check_targets(problem, task, *case)
    if task.arms is not None and not basis.finite:
        raise dependent_visits()
    for case in cases:
        _check_estimable(task, basis, *case)
    if solving and not np.any(basis.c):
        raise CurveDesignError(
            "What is compared does not depend on any estimated parameter, so every design knows it "
            "exactly. Change compare or the target, or share fewer parameters."
        )
    for group, lone in zip(problem.groups, np.asarray(lone_dose(task)), strict=True):
        if lone and solving:
            raise CurveDesignError(
                f"region is the single dose {float(task.region[0]):.6g}, inside the space of group "
                f"{group.name!r}. The optimum would put every observation there, which is "
                "singular: it cannot estimate the curve. Widen the region."
            )
    return float(tolerances.ROUNDING / basis.independence.min())


def check_finite_at(problem: Problem, designs: Sequence[Atoms]) -> None:
    """Refuse designs with a dose at which their group's model is not finite."""
    names = variable_names(problem)
    for group, design in zip(problem.groups, designs, strict=True):
        points = np.reshape(design.points, (-1, *point_shape(names)))
        if (bad := unusable_doses(group, points)).size:
            raise CurveDesignError(
                f"The model of group {group.name!r} is not finite at {point_text(names, bad[0])} "
                "of its design. Remove that dose."
            )
