"""What is compared: contrasts between the groups, of a target that each group has."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._curves.functions import as_pytree
from .._curves.targets import CURVE_TARGETS
from .._runtime import sizes
from .._runtime.errors import CurveDesignError, at_most, brief, unknown
from .._runtime.precision import traced
from .._runtime.values import Word, choice, namespace, numbers, require

TARGETS = (*CURVE_TARGETS, "potency", "target_dose")
SCALES = ("linear", "log")
Contrast = dict[str, Any]


def _weights(given: Any, names: Sequence[str]) -> Contrast:
    if isinstance(given, (list, tuple, np.ndarray)) and len(given) == len(names):
        given = dict(zip(names, given, strict=True))
    if not isinstance(given, Mapping) or not given:
        raise CurveDesignError(
            f"Each contrast of compare must name groups with their weights, such as "
            f"{{ {names[0]} = 1, {names[-1]} = -1 }}, unlike {brief(given)}."
        )
    for name in given:
        if str(name) not in names:
            raise unknown("group in compare:", name, names)
    weights = {str(name): numbers(f"compare.{name}", each, 0) for name, each in given.items()}
    require(
        lambda each: (namespace(each).asarray(each) != 0).any(),
        "A contrast of compare has only weights of 0, and so compares nothing. Change or remove "
        "it.",
        list(weights.values()),
    )
    return weights


def checked_compare(compare: Any, names: Sequence[str]) -> Word | tuple[Contrast, ...]:
    """`"reference"`, `"pairs"`, or weights by group for each contrast."""
    if isinstance(compare, str):
        return Word(choice("compare (or give weights by group):", compare, ("reference", "pairs")))
    listed = [compare] if isinstance(compare, Mapping) else compare
    if not isinstance(listed, (list, tuple, np.ndarray)) or not len(listed):
        raise CurveDesignError(
            f'compare must be "reference", "pairs" or a list of weights by group, not '
            f"{brief(compare)}."
        )
    at_most("The number of contrasts", len(listed), sizes.CONTRASTS)
    return tuple(_weights(each, names) for each in listed)


def contrasts_of(compare: Any, names: Sequence[Any]) -> list[Contrast]:
    """Each contrast's weights, in the groups' order, for the groups that take part in it."""
    if not isinstance(compare, str):
        return [
            {name: own[name] for name in names if name in own and (traced(own) or own[name] != 0)}
            for own in compare
        ]
    if len(names) == 1:
        return [{names[0]: 1.0}]
    pairs = list(itertools.combinations(names, 2))
    return [
        {a: 1.0, b: -1.0} for a, b in (pairs if compare == "pairs" else pairs[: len(names) - 1])
    ]


def contrast_name(contrast: Contrast, *, ratio: bool = False) -> str:
    """A contrast in words: `east - west`, or `east / west` for doses compared by their logs."""
    weights = [float(each) for each in contrast.values()]
    if ratio and sorted(weights) == [-1, 1]:
        return " / ".join(sorted(contrast, key=lambda name: -contrast[name]))
    terms = (
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} '}{name}"
        for name, weight in zip(contrast, weights, strict=True)
    )
    return " ".join(terms).removeprefix("+ ")


def checked_target(target: Any, levels: Any, effects: Any) -> tuple[Any, Any, Any]:
    """The target, with its levels or its effects."""
    if callable(target):
        target = as_pytree(target)
    else:
        text = target.strip().replace("-", "_").replace(" ", "_") if isinstance(target, str) else ""
        target = Word(choice("target", text or target, TARGETS))
    for key, value, owner in (("levels", levels, "potency"), ("effects", effects, "target_dose")):
        if value is not None and target != owner:
            raise CurveDesignError(f'{key} needs target = "{owner}". Add that, or remove {key}.')
    if target == "potency":
        levels = _listed("levels", [0.5] if levels is None else levels)
        require(
            lambda x: (x > 0) & (x < 1),
            "levels are shares of the full effect, between 0 and 1, unlike {}. Write 0.5 for ED50.",
            levels,
        )
    if target == "target_dose":
        if effects is None:
            raise CurveDesignError(
                'target = "target_dose" needs effects: differences from the mean at dose 0. Add '
                "them."
            )
        effects = _listed("effects", effects)
        require(lambda x: x != 0, "effects {} hold 0, which dose 0 gives. Remove it.", effects)
    return target, levels, effects


def _listed(key: str, value: Any) -> Any:
    array = numbers(key, value)
    array = numbers(key, array.reshape(1) if array.ndim == 0 else array, 1)
    at_most(f"The number of {key}", array.size, sizes.LEVELS)
    return array


def is_dose_target(target: Any) -> bool:
    """Whether the target is the logarithm of a dose."""
    return isinstance(target, str) and target not in CURVE_TARGETS


def target_names(target: Any, levels: Any, effects: Any) -> list[str]:
    """What each level or effect of a dose target is called."""
    if target == "potency":
        return [f"ED{100 * level:g}" for level in np.asarray(levels)]
    return [f"dose for effect {effect:g}" for effect in np.asarray(effects)]
