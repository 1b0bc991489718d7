"""A scenario that gives every group one shape, from its placebo response and its largest effect."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._curves import builtin
from .._curves.model import with_values
from .._curves.roles import Known
from .._runtime.errors import CurveDesignError, unknown
from .._runtime.precision import traced
from .arms import variable_names
from .fields import Fields
from .group import Group
from .scenario import Scenario
from .spaces import dose_range

_LEVELS = ("placebo", "max_effect")
_OF_NOISE = ("sigma", "background", "autocorrelation")
# A curve's largest effect is sought at these shares of its range of doses.
_SHARES = np.linspace(0, 1, 4001)


def _effects(curve: np.ndarray) -> tuple[float, float]:
    """The first response, and the largest change from it."""
    change = curve - curve[0]
    return curve[0], change[np.abs(change).argmax()]


def _settings(group: Group, doses: np.ndarray, given: dict[str, Any]) -> dict[str, Any]:
    """The model and its parameters for one group."""
    shape = builtin.find(given.pop("shape"))
    own = _effects(np.asarray(group.model(doses)))
    placebo, effect = (given.pop(key, x) for key, x in zip(_LEVELS, own, strict=True))
    linear = [key for key, role in shape.roles.items() if role.linear]
    needed = [
        key for key, role in shape.roles.items() if not (role.linear or isinstance(role, Known))
    ]
    if shape == builtin.find("quadratic"):
        needed = ["delta"]
    if not linear:
        raise CurveDesignError(f"The shape {shape.name} has no placebo response or effect to set.")
    for key in given:
        if key not in needed and not isinstance(shape.role(key), Known):
            raise unknown(f"key for the shape {shape.name}:", key, [*_LEVELS, *needed])
    if missing := [key for key in needed if key not in given]:
        raise CurveDesignError(
            f"The shape {shape.name} needs a guess at {', '.join(missing)}. Add it."
        )
    guesses = {key: x for key, x in given.items() if key in shape.roles}
    model = with_values(builtin.as_model(shape.name, doses[-1]), guesses)
    columns = np.asarray(model.gradient(doses))[:, [model.estimated.index(key) for key in linear]]
    # DoseFinding's delta of a quadratic is b2 / b1.
    form = columns[:, -1] if guesses or not given else doses + given["delta"] * doses**2
    if len(linear) > 2 and guesses:
        raise CurveDesignError(
            f"The shape {shape.name} has more to set than an effect. Give its parameters."
        )
    start, largest = _effects(form)
    wanted = placebo + effect * (form - start) / largest
    scale = np.abs(columns).max(0)
    solved = np.linalg.lstsq(columns / scale, wanted)[0] / scale
    if not np.abs(columns @ solved - wanted).max() <= 1e-8 * np.abs(wanted).max():
        raise CurveDesignError(
            f"The shape {shape.name} cannot have the placebo response {placebo:g}. Choose one "
            "with a baseline."
        )
    known = {key: model.parameters[key] for key in model.known}
    return {"model": shape.name} | known | guesses | dict(zip(linear, solved, strict=True))


def spelled_out(problem: Fields, scenario: Scenario) -> Scenario:
    """The scenario with each group's parameters in the place of a `shape`."""
    if "shape" not in scenario.set:
        return scenario
    if traced(scenario.set, problem.groups, problem.space, problem.doses):
        raise CurveDesignError(
            "A scenario with a shape needs plain values. Set each group's model there."
        )
    if len(variable_names(problem)) > 1:
        raise CurveDesignError(
            "A shape is a curve of one dose. With several variables, set each group's formula."
        )
    common = {key: value for key, value in scenario.set.items() if "." not in key}
    found = {key: value for key, value in scenario.set.items() if key not in common}
    for group in problem.groups:
        own = _own(found, f"{group.name}.")
        lower, upper = dose_range(problem, group)
        settings = _settings(group, lower + (upper - lower) * _SHARES, common | own)
        found = {
            path: x
            for path, x in found.items()
            if path not in (f"{group.name}.{key}" for key in own)
        }
        found |= {f"{group.name}.{key}": value for key, value in settings.items()}
    return Scenario(found, scenario.weight)


def _own(settings: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """What a scenario says of one group's shape, in the place of what it says of all."""
    keys = {path.removeprefix(prefix): x for path, x in settings.items() if path.startswith(prefix)}
    return {key: value for key, value in keys.items() if key not in _OF_NOISE and "." not in key}
