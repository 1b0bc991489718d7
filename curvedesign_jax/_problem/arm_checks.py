"""The checks of a study with named variables or visits, made before any arm is built."""

from .._curves.targets import DOSE_TARGETS
from .._runtime import sizes
from .._runtime.errors import CurveDesignError
from .arms import ArmForm, GivenPoints, arm_count, arm_form, run_lengths
from .design import Design, Observed
from .fields import Fields
from .group import Group, is_counted, is_limited
from .spaces import compared_points, dose_list


def _check_list(form: ArmForm, doses: GivenPoints, *, is_whole: bool) -> None:
    """Refuse a list with no arm or too many. `is_whole` says that every arm is held at once."""
    if (longest := max(run_lengths(form, doses))) < form.visits and form.visits > 1:
        raise CurveDesignError(
            f"visits asks for {form.visits} different values of "
            f"{form.headings[form.visited or 0]}, and doses lists {longest} for a subject. List "
            "more, or have fewer visits."
        )
    count = arm_count(form, doses)
    if max(count, len(doses)) > sizes.ARMS:
        fewer = " or visits" if form.visits > 1 else ""
        raise CurveDesignError(
            f"doses gives {max(count, len(doses)):,} different arms, and the limit is "
            f"{sizes.ARMS:,}. Use fewer values{fewer}, and then a finer list near the best arms."
        )
    if is_whole and count > sizes.DOSES:
        raise CurveDesignError(
            f"min_weights, max_weights and max_doses need a list of at most {sizes.DOSES:,} arms, "
            f"and doses gives {count:,}. Solve without them, and list values near the best arms."
        )


def _check_group(problem: Fields, form: ArmForm, group: Group) -> None:
    whose = f"of group {group.name!r}"
    given = {"design": group.design, "observed": group.observed}
    visits = [
        form.coordinates(each.points, f"{key} {whose}").shape[1]
        for key, each in given.items()
        if each is not None
    ]
    if is_counted(group) and max([form.visits, *visits]) > 1:
        raise CurveDesignError(
            f"visits need a normal response, and the family {whose} is {group.family}. Measure "
            "each subject once, or plan for a normal response."
        )
    if group.dropout is not None and group.dropout.ndim:
        raise CurveDesignError(
            f"With named variables or visits, dropout {whose} is the share of subjects who give no "
            "data at all. Give one number."
        )
    if group.design is not None:
        return
    if (doses := dose_list(problem, group)) is None:
        raise CurveDesignError(
            "Named variables and visits are planned on a list of values, and not on an interval. "
            f"Give doses in place of the space {whose}: a fine list comes as close as you like."
        )
    _check_list(form, doses, is_whole=is_limited(group) or problem.max_doses is not None)
    limits = [each for each in (group.min_weights, group.max_weights) if each is not None]
    if form.visits > 1 and any(each.ndim for each in limits):
        raise CurveDesignError(
            f"With visits, min_weights and max_weights {whose} hold for every arm. Give one number."
        )


def _check_comparison(problem: Fields, form: ArmForm) -> None:
    if form.has_several_variables and problem.region is not None:
        raise CurveDesignError(
            "region is an interval of one variable. With several, list the points of comparison, "
            f"as in measure.points = {{ {form.names[0]} = [...], {form.names[1]} = [...] }}."
        )
    if form.has_several_variables and problem.target in (*DOSE_TARGETS, "placebo_adjusted"):
        raise CurveDesignError(
            f"target = {str(problem.target)!r} needs one variable, and doses names "
            f"{', '.join(form.names)}. Compare the curves, or give a function of the parameters as "
            "the target, such as the logarithm of an ED50."
        )
    measure = compared_points(problem)
    if measure is not None and form.coordinates(measure.points, "measure").shape[1] > 1:
        raise CurveDesignError("measure lists single points, and no visits. Give each alone.")


def _check_plain_doses(problem: Fields) -> None:
    """Refuse what has a meaning only with visits or named variables."""
    given: dict[str, Design | Observed | None] = {"measure": problem.measure}
    for group in problem.groups:
        whose = f"of group {group.name!r}"
        given |= {f"design {whose}": group.design, f"observed {whose}": group.observed}
    for key, each in given.items():
        if each is not None:
            check_plain(each.points, key)


def check_plain(points: GivenPoints, key: str) -> None:
    """Refuse points that are more than a number each, in a study of plain doses."""
    if getattr(points, "ndim", 0) != 1:
        raise CurveDesignError(
            f"{key} has named variables or lists of visits, and the study has plain doses. Give a "
            "list of numbers, or give the study visits or named doses."
        )


def check_autocorrelation(problem: Fields, groups: tuple[Group, ...]) -> None:
    """Refuse an autocorrelation in some groups of a problem that has no visits."""
    for group in groups:
        if group.autocorrelation is not None and problem.visits is None:
            raise CurveDesignError(
                f"autocorrelation of group {group.name!r} is between the visits of one subject, "
                "and the study has none. Add visits, or remove it."
            )


def check_arms(problem: Fields) -> None:
    """Refuse named variables and visits that do not suit the rest of a problem."""
    check_autocorrelation(problem, problem.groups)
    if (form := arm_form(problem)) is None:
        _check_plain_doses(problem)
        return
    for group in problem.groups:
        _check_group(problem, form, group)
    _check_comparison(problem, form)
