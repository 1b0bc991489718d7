"""The design problem, as the user states it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from .._curves.model import with_variables
from .._runtime import sizes
from .._runtime.errors import CurveDesignError, at_most, brief, unknown
from .._runtime.precision import traced
from .._runtime.values import INFINITY, OPTIMAL, choice, interval, numbers, replace, require, whole
from .arm_checks import check_arms, check_autocorrelation
from .arms import arm_form, checked_visits, variable_names, with_runs
from .comparison import SCALES, checked_compare, checked_target
from .consistency import check_options, check_shared, check_spaces
from .design import Design, coerce, shares
from .fields import Fields
from .group import Group, checked_dropout, mixed_model_keys, space_or_doses, weight_limit
from .scenario import Scenario, apply
from .scenario_columns import read_scenario_table
from .scenario_table import is_table
from .shape_scenario import spelled_out
from .study import options_of
from .study_writer import to_dict


def _exponent(p: Any) -> Any:
    if isinstance(p, str) and p.strip().lower() in ("inf", "+inf", "infinity", "∞"):
        return INFINITY
    if (
        not traced(p)
        and isinstance(p, (float, np.floating, np.ndarray, Array))
        and np.array_equal(p, math.inf)
    ):
        return INFINITY
    number = numbers('p (or "inf")', p, 0)
    require(lambda x: x >= 1, 'p must be a number from 1 up or "inf", not {}.', number)
    return number


class _EqualShares(tuple):
    """The default allocation: equal shares, for any number of groups."""

    __slots__ = ()


_EQUAL = _EqualShares((0.5, 0.5))


def checked_shares(allocation: Any, count: int) -> Any:
    """A share for each of `count` groups."""
    array = shares("allocation", allocation)
    if array.shape != (count,):
        raise CurveDesignError(
            f'allocation must be a share for each of the {count} groups, or "optimal", not '
            f"{brief(allocation)}."
        )
    return array


def _allocation(allocation: Any, count: int) -> Any:
    if allocation is _EQUAL or allocation is None:
        return np.full(count, 1 / count)
    if isinstance(allocation, str):
        choice("allocation (or give a share for each group):", allocation, ("optimal",))
        return OPTIMAL
    return checked_shares(allocation, count)


def checked_subjects(n: float | None) -> int | None:
    """The number of new observations, if it is given."""
    return None if n is None else whole("n", n, 1, sizes.SUBJECTS)


def _named(groups: Any) -> tuple[Group, ...]:
    groups = [groups] if isinstance(groups, Group) else groups
    if not isinstance(groups, Sequence) or {type(each) for each in groups} != {Group}:
        raise CurveDesignError("groups must be one or more Group objects, one for each curve.")
    at_most("The number of groups", len(groups), sizes.GROUPS)
    named = tuple(
        group if group.name is not None else replace(group, name=f"group{k + 1}")
        for k, group in enumerate(groups)
    )
    names = [group.name for group in named]
    if twice := [name for name in names if names.count(name) > 1]:
        raise CurveDesignError(f"Two groups have the name {brief(twice[0])}. Rename one.")
    return named


def _with_limits(groups: tuple[Group, ...], **given: Any) -> tuple[Group, ...]:
    """The study's limits on the weights, for the free groups that have none of their own."""
    for key, value in given.items():
        if (limit := weight_limit(key, value)) is not None:
            groups = tuple(
                replace(g, **{key: limit}) if g.design is None and getattr(g, key) is None else g
                for g in groups
            )
    return groups


def _on_variables(problem: Fields) -> tuple[Group, ...]:
    """The groups, with their models and their own lists made ready for the study's variables."""
    form = arm_form(problem)
    groups = []
    for group in problem.groups:
        try:
            model = with_variables(group.model, variable_names(problem))
            groups.append(replace(group, model=model, doses=with_runs(form, group.doses)))
        except CurveDesignError as error:
            raise CurveDesignError(f"In group {group.name!r}: {error}") from None
    return tuple(groups)


def _text(key: str, value: Any, example: str) -> str | None:
    if not isinstance(value, str | None):
        raise CurveDesignError(f'{key} must be text, such as "{example}", not {brief(value)}.')
    return value or None


def _scenario(each: Any) -> Scenario:
    if isinstance(each, Scenario):
        return each
    if not isinstance(each, Mapping):
        raise CurveDesignError(f"Each of scenarios must have set and weight, unlike {brief(each)}.")
    for key in each:
        if key not in ("set", "weight"):
            raise unknown("key of scenarios:", key, ("set", "weight"))
    return Scenario(**each)


class Problem(Fields):
    """A design problem: the curves to compare, and the experiment that may be run on them.

    Args:
        groups: One or more `Group` objects. The first is the reference.
        space: The design space: the lowest and the highest dose, for each group that has no space
            or doses of its own.
        doses: The only doses that may be given, in place of `space`. For several variables, give a
            list for each, such as `{"a": [0, 1, 10], "b": [0, 5]}`, which allows every combination;
            or give the allowed rows, as a list of dicts or a data frame.
        region: The lowest and the highest dose at which the curves are compared. It may reach
            outside the space. By default, it is the range that all groups' doses cover.
        measure: A `Design` with the doses at which the curves are compared and their weights, in
            place of `region`. With named variables, the default is the listed points.
        p: The order of the norm of the variance function that is minimised: from 1, for the mean
            variance, to `"inf"`, for the largest.
        allocation: Each group's share of the new subjects, a ratio of whole numbers such as
            `[2, 1]`, or `"optimal"` to optimise the shares too. By default, they are equal.
        n: The total number of new subjects. With `dropout`, it is the number to enrol.
        common_design: Whether all groups must have the same design.
        shared: Names of parameters that the curves have in common.
        scenarios: Other guesses at the curves, under which the design must also do well. Give a
            list of `Scenario`s, or a table: a data frame or a mapping of columns by path, such as
            `{"a.ed50": draws}`, with a row for each scenario and an optional column `weight`.
            The columns may be traced.
        robust: How the scenarios are combined: `"average"` minimises the weighted mean of the
            criterion, and `"maximin"` maximises the worst efficiency.
        compare: Which groups are compared: `"reference"` for the first against each other one,
            `"pairs"` for all pairs, or a list of contrasts such as
            `{"east": 1, "west": -0.5, "south": -0.5}`.
        target: What is compared: the `"curve"`; the `"placebo_adjusted"` curve, less its value at
            dose 0; the `"potency"` at `levels`; the `"target_dose"` for `effects`; or a JAX
            function of a group's parameters that returns a number or a vector.
        levels: For a potency, the shares of the full effect at which doses are compared. The
            default is 0.5, the ED50.
        effects: For a target dose, the differences from the mean at dose 0 that it must give. A
            fall is negative.
        scale: The dose axis on which a finite `p` averages and plots are drawn: `"linear"` or
            `"log"`.
        unit: The unit of dose, such as `"mg"`. It is only for display.
        min_weights: The least share of a group's new subjects at each listed dose, for each group
            that has neither its own `min_weights` nor a fixed design.
        max_weights: The greatest share of a group's new subjects at each listed dose, for each
            group that has neither its own `max_weights` nor a fixed design.
        experimental_unit: What is independently repeated, such as `"plate"`, if the observations
            are not independent. Designs do not allow for it, and warn of that.
        max_doses: The largest number of listed doses that a group may use, placebo included.
        dropout: The share of the subjects who do not complete the trial, for each group that has no
            `dropout` of its own: one number, or one for each listed dose.
        visits: At how many different listed doses each subject is measured. With several variables,
            name the one that changes, as in `{"time": 3}`: a subject has one value of every other.
            `n` then counts subjects, and not observations.

    Raises:
        CurveDesignError: If a value is out of range, a group has no doses, two groups have one
            name, or options do not go together, such as `observed` without `n`.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> trial = cd.Problem((a, b), space=(0, 1), allocation=[2, 1], n=120)
        >>> trial.allocation.round(2).tolist()
        [0.67, 0.33]
        >>> assay = cd.Problem((a, b), doses=[0, 0.1, 1, 10], scale="log", target="potency")
        >>> assay.levels.tolist()
        [0.5]
    """

    def __init__(
        self,
        groups: Sequence[Group],
        space: Any = None,
        *,
        doses: Any = None,
        region: Any = None,
        measure: Any = None,
        p: Any = "inf",
        allocation: Any = _EQUAL,
        n: int | None = None,
        common_design: bool = False,
        shared: Iterable[str] = (),
        scenarios: Iterable[Scenario | Mapping[str, Any]] | Mapping[str, ArrayLike] = (),
        robust: str = "average",
        compare: Any = "reference",
        target: Any = "curve",
        levels: Any = None,
        effects: Any = None,
        scale: str = "linear",
        unit: str | None = None,
        min_weights: Any = None,
        max_weights: Any = None,
        experimental_unit: str | None = None,
        max_doses: int | None = None,
        dropout: Any = None,
        visits: int | Mapping[str, int] | None = None,
    ) -> None:
        named = _with_limits(_named(groups), min_weights=min_weights, max_weights=max_weights)
        if (dropout := checked_dropout(dropout)) is not None:
            named = tuple(replace(g, dropout=dropout) if g.dropout is None else g for g in named)
        self.groups = named
        self.space, self.doses = space_or_doses(space, doses)
        self.visits = checked_visits(visits, variable_names(self))
        self.doses = with_runs(arm_form(self), self.doses)
        self.groups = named = _on_variables(self)
        is_measure = isinstance(region, Mapping) and "points" in region
        if (is_measure or isinstance(region, Design)) and measure is None:
            region, measure = None, region
        self.region = None if region is None else interval("region", region, point=True)
        self.measure = coerce(Design, "measure", measure)
        self.p = _exponent(p)
        self.allocation = _allocation(allocation, len(self.groups))
        self.n = checked_subjects(n)
        if not isinstance(common_design, (bool, np.bool_)):
            raise CurveDesignError(
                f"common_design must be true or false, not {brief(common_design)}."
            )
        self.common_design = bool(common_design)
        self.shared = tuple(dict.fromkeys([shared] if isinstance(shared, str) else shared))
        if is_table(scenarios):
            self.scenarios = read_scenario_table(scenarios, named, self.shared)
        else:
            listed = list(scenarios)
            if len(listed) > sizes.SCENARIOS:
                raise CurveDesignError(
                    f"The number of scenarios is {len(listed):,}, and the limit for a list is "
                    f"{sizes.SCENARIOS:,}. Give them as a table: a mapping of columns by path."
                )
            self.scenarios = tuple(spelled_out(self, _scenario(each)) for each in listed)
        self.robust = choice("robust", robust, ("average", "maximin"))
        self.compare = checked_compare(compare, names_of(self))
        self.target, self.levels, self.effects = checked_target(target, levels, effects)
        self.scale = choice("scale", scale, SCALES)
        self.unit = _text("unit", unit, "mg")
        self.experimental_unit = _text("experimental_unit", experimental_unit, "plate")
        self.max_doses = (
            None if max_doses is None else whole("max_doses", max_doses, 1, sizes.DOSES)
        )

    def __check_init__(self) -> None:
        check_arms(self)
        check_spaces(self)
        check_options(self)
        for groups in model_variants(self):
            check_shared(self.shared, groups)
            check_autocorrelation(self, groups)

    @classmethod
    def from_dict(cls, study: Mapping[str, Any]) -> "Problem":
        """Make a problem from the contents of a study file.

        Args:
            study: A mapping whose keys are the keywords of `Problem`. Its `groups` are mappings
                with a `model` or a `formula`, its `parameters`, and the keywords of `Group`.

        Returns:
            The problem that the study describes.

        Raises:
            CurveDesignError: If a key is unknown or missing, or a value cannot be used.

        Examples:
            >>> group = {"model": "emax", "parameters": {"e0": 0, "emax": 1, "ed50": 0.25}}
            >>> cd.Problem.from_dict({"space": [0, 1], "n": 120, "groups": [group, group]}).n
            120
        """
        return cls(**options_of(study))

    def to_dict(self) -> dict[str, Any]:
        """Convert the problem to the contents of a study file.

        Returns:
            The study in plain JSON types, which `from_dict` reads back.

        Raises:
            CurveDesignError: If a model, a variance or the target is a Python function.
        """
        return to_dict(self)


def names_of(problem: Problem) -> list[str]:
    """The groups' names."""
    return [str(group.name) for group in problem.groups]


def rebuilt(problem: Problem, **changes: Any) -> Problem:
    """The problem with other options, checked."""
    return Problem(
        **({key: getattr(problem, key) for key in problem.__dataclass_fields__} | changes)
    )


def guesses(problem: Problem) -> list[tuple[Group, ...]]:
    """The groups under each scenario; the problem's own if it has none."""
    changed = [apply(problem.groups, each.set, problem.shared) for each in problem.scenarios]
    return changed or [problem.groups]


def guess(problem: Problem, scenario: int) -> tuple[Group, ...]:
    """The groups under one scenario; the problem's own if it has none."""
    if not problem.scenarios:
        return problem.groups
    return apply(problem.groups, problem.scenarios[scenario].set, problem.shared)


def model_variants(problem: Problem) -> list[tuple[Group, ...]]:
    """Guesses that hold every model. The rows of a table differ in numbers only, so one will do."""
    return [guess(problem, 0)] if is_table(problem.scenarios) else guesses(problem)


def under(problem: Problem, groups: Sequence[Group]) -> Problem:
    """The problem with these groups as its only guess."""
    return rebuilt(problem, groups=groups, scenarios=(), robust="average")


def not_analysed_yet(problem: Problem) -> str | None:
    """The first key of a study that can be planned for, but not yet simulated or analysed."""
    if (form := arm_form(problem)) is not None:
        return "named variables" if form.visited is None else "visits"
    groups = [group for variant in (problem.groups, *model_variants(problem)) for group in variant]
    return next((key for group in groups for key in mixed_model_keys(group)), None)
