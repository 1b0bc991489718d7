"""Scenarios: other guesses at the curves."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._curves import builtin
from .._curves.model import Model, values_of, variables_of, with_values, with_variables
from .._runtime import sizes
from .._runtime.errors import CurveDesignError, brief, unknown
from .._runtime.values import Word, interval, namespace, numbers, positive, replace, require, whole
from .between import (
    RELATIVE,
    Relative,
    checked_autocorrelation,
    checked_between,
    deviation,
    read_deviation,
)
from .group import Group, is_counted

# Lists of one length, from this length up, are more likely joint draws than the axes of a grid.
_LIKE_DRAWS = 12


class Scenario(eqx.Module):
    """Another guess at the curves, for a robust design. It is given as changes to the groups.

    The paths are checked when the scenario is given to a `Problem`.

    Args:
        set: New values by path: a parameter such as `"a.ed50"`, a part of the noise such as
            `"a.sigma"` or `"a.between.e0"`, or `"a.model"` with a
            `Model` or the name of a built-in model, which keeps the values of parameters of the
            same name. The key `"shape"` gives all groups one built-in model, from its `"placebo"`
            response, its `"max_effect"` and its nonlinear parameters. By default, nothing is
            changed.
        weight: The scenario's weight in the average criterion, relative to the other scenarios. A
            maximin design ignores it.

    Raises:
        CurveDesignError: If `set` is not a mapping, a value is not a finite number where one is
            needed, or `weight` is negative.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> guesses = [cd.Scenario(weight=2), cd.Scenario({"a.ed50": 0.1, "b.sigma": 2})]
        >>> problem = cd.Problem((a, b), space=(0, 1), scenarios=guesses)
        >>> [float(each.weight) for each in problem.scenarios]
        [2.0, 1.0]
    """

    set: dict[str, Any]
    weight: Float[Array, ""]

    def __init__(self, set: Mapping[str, Any] | None = None, weight: ArrayLike = 1.0) -> None:
        if not isinstance(set, Mapping | None):
            raise CurveDesignError(f'set must be like {{"a.ed50": 0.1}}, not {brief(set)}.')
        self.set = dict(_setting(str(path), value) for path, value in (set or {}).items())
        self.weight = numbers("weight", weight, 0)
        require(lambda w: w >= 0, "weight must not be negative, as {} is.", self.weight)


def _setting(path: str, value: Any) -> tuple[str, Any]:
    """A checked path and value. A percentage between subjects gets a path of its own."""
    if isinstance(value, Model):
        return path, value
    if ".between." in path and isinstance(value := read_deviation(path, value), Relative):
        return path.removesuffix(RELATIVE) + RELATIVE, value.cv
    is_name = path.endswith(".model") or (isinstance(value, str) and path.endswith("shape"))
    return path, Word(value) if is_name else numbers(path, value, 0)


def split_path(path: str, groups: Sequence[Group]) -> tuple[int, str]:
    """The group that a path such as "weekly.ed50" names, and the rest of it."""
    matches = [k for k, group in enumerate(groups) if path.startswith(f"{group.name}.")]
    if not matches:
        raise unknown("path", path, group_paths(groups))
    index = max(matches, key=lambda k: len(str(groups[k].name)))
    return index, path[len(str(groups[index].name)) + 1 :].removeprefix("parameters.")


def _noise_keys(group: Group) -> list[str]:
    """The paths in a normal response's noise besides sigma, without the group's name."""
    if is_counted(group):
        return []
    between = [f"between.{name}{end}" for name in group.model.names for end in ("", RELATIVE)]
    keys = ["background", "autocorrelation", *between]
    return [key for key in keys if key not in group.model.names]


def group_paths(groups: Sequence[Group]) -> list[str]:
    """The paths of the groups' parameters and standard deviations, the most used ones first."""
    usual = [f"{group.name}.{key}" for group in groups for key in (*group.model.names, "sigma")]
    return usual + [f"{group.name}.{key}" for group in groups for key in _noise_keys(group)]


def _with_noise(group: Group, changes: dict[str, Any]) -> Group:
    """The group with other values at some of its `_noise_keys`."""
    between = dict(group.between or {})
    for key, value in changes.items():
        name = key.removeprefix("between.")
        if key == "background":
            group = replace(group, background=deviation(f"{group.name}.{key}", value))
        elif key == "autocorrelation":
            group = replace(group, autocorrelation=checked_autocorrelation(value))
        elif name in group.model.names:
            between[name] = value
        else:
            between[name.removesuffix(RELATIVE)] = Relative(value)
    return replace(group, between=checked_between(between, group.model))


def _swapped(old: Model, name: str, changes: dict[str, Any]) -> Model:
    shape = builtin.find(name)
    names = [key for key, role in shape.roles.items() if getattr(role, "value", None) is None]
    kept = {key: value for key, value in values_of(old).items() if key in names}
    return builtin.build(name, kept | changes, [key for key in old.known if key in names])


def _changed(group: Group, changes: dict[str, Any]) -> Group:
    model = changes.pop("model", group.model)
    sigma = group.sigma
    if "sigma" in changes and "sigma" not in group.model.names:
        if is_counted(group):
            raise CurveDesignError(
                f"{group.name}.sigma has no meaning with family {group.family!r}."
            )
        sigma = positive(f"{group.name}.sigma", changes.pop("sigma"))
    of_noise = {
        key: changes.pop(key)
        for key in list(changes)
        if key.startswith("between.") or key in _noise_keys(group)
    }
    if isinstance(model, str):
        model, changes = _swapped(group.model, model, changes), {}
    group = replace(group, model=with_variables(model, variables_of(group.model)), sigma=sigma)
    for key in (*changes, *of_noise):
        if key not in (*model.names, *_noise_keys(group)):
            raise unknown("path", f"{group.name}.{key}", group_paths([group]))
    if changes:
        group = replace(group, model=with_values(group.model, changes))
    return _with_noise(group, of_noise) if of_noise or group.between else group


def apply(
    groups: Sequence[Group], settings: Mapping[str, Any], shared: Sequence[str] = ()
) -> tuple[Group, ...]:
    """The groups with `settings` made. A shared parameter set for one changes for all."""
    changes: list[dict[str, Any]] = [{} for _ in groups]
    for path, value in settings.items():
        index, key = split_path(path, groups)
        for own in changes if key in shared else ():
            own.setdefault(key, value)
        changes[index][key] = value
    return tuple(_changed(g, own) if own else g for g, own in zip(groups, changes, strict=True))


def _spaced(lower: Any, upper: Any, points: int) -> Any:
    """Values in equal ratios for a range above 0, and otherwise in equal steps."""
    xp = namespace(lower, upper)
    ends = xp.where(lower > 0, xp.stack([lower, upper]), 1.0)
    return xp.where(lower > 0, xp.geomspace(*ends, points), xp.linspace(lower, upper, points))


def _nodes(path: str, guess: Any, points: int) -> list[tuple[Any, float]]:
    if hasattr(guess, "ppf"):
        # Gauss-Hermite nodes through the quantile function: exact for smooth functions of a normal.
        scores, weights = np.polynomial.hermite_e.hermegauss(points)
        values = guess.ppf([(1 + math.erf(score / math.sqrt(2))) / 2 for score in scores])
        return list(zip(values, weights / weights.sum(), strict=True))
    if isinstance(guess, tuple):
        lower, upper = interval(path, guess)
        guess = _spaced(lower, upper, points)
    if (
        not isinstance(guess, (list, np.ndarray, jax.Array))
        or getattr(guess, "ndim", 1) != 1
        or not len(guess)
    ):
        raise CurveDesignError(
            f"{path} must be a range (lower, upper), a list of values or a SciPy distribution, "
            f"not {brief(guess)}."
        )
    return [(value, 1 / len(guess)) for value in guess]


def _warn_of_joint_draws(guesses: Mapping[str, Any]) -> None:
    lists = [x for x in guesses.values() if isinstance(x, list) or getattr(x, "ndim", 0) == 1]
    lengths = set(map(len, lists))
    if len(lists) > 1 and len(lengths) == 1 and (length := lengths.pop()) >= _LIKE_DRAWS:
        warnings.warn(
            f"scenarios combines each of these {length} values with each of the others, and so "
            "loses any correlation between them. If they are joint draws, give them as a table: "
            "Problem(..., scenarios=draws).",
            stacklevel=3,
        )


def scenarios(guesses: Mapping[str, Any], points: int = 5) -> tuple[Scenario, ...]:
    """Make a scenario for every combination of the values of some uncertain parameters.

    Joint draws, such as a posterior's, would lose their correlation here, so long lists of one
    length give a warning. Pass such draws to `Problem` as a table.

    Args:
        guesses: For each path, such as `"a.ed50"`, a list of values, a range as a tuple
            `(lower, upper)`, or a frozen SciPy distribution. A range above 0 is spaced evenly on
            the log scale, and any other on the linear scale. A distribution is represented by
            Gauss-Hermite nodes and weights, through its quantile function.
        points: The number of values that represent each range or distribution, from 2 up.

    Returns:
        The scenarios, for the `scenarios` of a `Problem`. Their weights sum to 1, and the values of
        a list or a range have equal weight.

    Raises:
        CurveDesignError: If a guess has none of these forms, `points` is below 2, or there would be
            more than 2,000 scenarios.

    Examples:
        >>> guesses = cd.scenarios({"a.ed50": (0.1, 0.4)}, points=3)
        >>> [round(float(each.set["a.ed50"]), 3) for each in guesses]
        [0.1, 0.2, 0.4]
        >>> len(cd.scenarios({"a.ed50": (0.1, 0.4), "b.sigma": [1, 2]}))
        10
    """
    points = whole("points", points, 2, sizes.SCENARIOS)
    _warn_of_joint_draws(guesses)
    axes = [_nodes(path, guess, points) for path, guess in guesses.items()]
    if (count := math.prod(map(len, axes))) > sizes.SCENARIOS:
        raise CurveDesignError(
            f"The number of scenarios is {count:,}, and the limit for a list is "
            f"{sizes.SCENARIOS:,}. Give joint draws as a table, Problem(..., scenarios=draws), and "
            "every combination as Problem(..., scenarios=grid(values))."
        )
    return tuple(
        Scenario(
            {path: value for path, (value, _) in zip(guesses, combination, strict=True)},
            math.prod(weight for _, weight in combination),
        )
        for combination in itertools.product(*axes)
    )


def changes_of(scenario: Scenario, names: Sequence[str]) -> str:
    """What a scenario sets, in words. What it sets alike in all of several groups is said once."""

    def shown(value: Any) -> str:
        if isinstance(value, str):
            return value
        return "another model" if isinstance(value, Model) else f"{float(value):.4g}"

    texts = {path: shown(value) for path, value in scenario.set.items()}
    found = {}
    for path, text in texts.items():
        key = path.rpartition(".")[2]
        is_common = len(names) > 1 and all(texts.get(f"{name}.{key}") == text for name in names)
        found[key if is_common else path] = text
    shape = [found.pop("model")] if "model" in found else []
    return ", ".join([*shape, *(f"{key} = {text}" for key, text in found.items())]) or "none"
