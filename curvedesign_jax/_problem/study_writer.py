"""Problems as studies, in plain JSON types."""

from typing import Any

import numpy as np

from .._curves.model import Model, own_mean, values_of
from .._curves.noise import PowerOfMean
from .._runtime.errors import CurveDesignError
from .between import as_written
from .fields import Fields
from .group import Group, has_variance_function, is_counted
from .points import Points, as_json
from .scenario import Scenario
from .scenario_table import WEIGHT, Scenarios, ScenarioTable, is_table

# The version of study files, results and sweep folders.
FORMAT = 1


def _plain(value: Any) -> Any:
    if isinstance(value, Points):
        return as_json(value)
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if hasattr(value, "__dataclass_fields__"):
        return {key: _plain(getattr(value, key)) for key in value.__dataclass_fields__}
    return str(value) if isinstance(value, str) else np.asarray(value).tolist()


def _function(function: Any) -> str:
    function = getattr(function, "func", function)
    return str(getattr(function, "__name__", type(function).__name__))


def _model(model: Model) -> dict[str, Any]:
    mean = own_mean(model)
    return (
        ({"function": _function(model.fn)} if mean is None else mean.study)
        | {"parameters": {name: float(value) for name, value in values_of(model).items()}}
        | ({"known": list(model.known)} if model.known else {})
    )


def _given(module: Any, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: _plain(getattr(module, key)) for key in keys if getattr(module, key) is not None}


def _variance(variance: Any) -> dict[str, str]:
    if isinstance(variance, PowerOfMean):
        return {"variance": str(variance)}
    return {} if variance is None else {"function": f"variance {_function(variance)}"}


def _group(group: Group) -> dict[str, Any]:
    return (
        {"name": group.name}
        | _model(group.model)
        | _given(group, ("family", "dispersion") if is_counted(group) else ("sigma",))
        | _given(
            group, ("space", "doses", "design", "observed", "min_weights", "max_weights", "dropout")
        )
        | _variance(group.variance)
        | _given(group, ("background", "autocorrelation"))
        | ({} if group.between is None else {"between": as_written(group.between)})
    )


def _scenarios(scenarios: Scenarios) -> list[dict[str, Any]] | dict[str, dict[str, list[float]]]:
    if not isinstance(scenarios, ScenarioTable):
        return [_scenario(each) for each in scenarios]
    columns = scenarios.columns()
    if scenarios.weights is not None:
        columns[WEIGHT] = scenarios.weights
    return {"table": {path: np.asarray(column).tolist() for path, column in columns.items()}}


def _scenario(scenario: Scenario) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for path, value in scenario.set.items():
        if isinstance(value, Model):
            entries: dict[str, Any] = {"known": []} | _model(value)
            entries |= entries.pop("parameters")
            settings = {
                f"{path.removesuffix('.model')}.{key}": each for key, each in entries.items()
            } | settings
        else:
            settings[path] = _plain(value)
    return {"set": settings, "weight": float(scenario.weight)}


def _comparison(problem: Fields) -> dict[str, Any]:
    """The keys that say what is compared, where they are not the defaults."""
    compare = problem.compare
    target = problem.target
    if not isinstance(compare, str):
        compare = [{name: float(weight) for name, weight in each.items()} for each in compare]
    elif compare == "reference":
        compare = None
    found = {
        "compare": str(compare) if isinstance(compare, str) else compare,
        "function": f"target {_function(target)}" if callable(target) else None,
        "target": None if callable(target) or target == "curve" else str(target),
        "scale": None if problem.scale == "linear" else problem.scale,
    }
    given = {key: value for key, value in found.items() if value is not None}
    return given | _given(problem, ("levels", "effects", "unit", "experimental_unit"))


def describe(problem: Fields) -> dict[str, Any]:
    """The study of a problem. A Python function appears by name only, under `function`."""
    study = {"format": FORMAT} | _given(problem, ("space", "doses", "region", "measure"))
    study |= {"p": "inf" if problem.p == np.inf else float(problem.p)} | _given(
        problem, ("allocation", "n", "max_doses", "visits")
    )
    study |= {
        key: _plain(getattr(problem, key))
        for key in ("common_design", "shared")
        if getattr(problem, key)
    }
    study |= _comparison(problem)
    study["groups"] = [_group(group) for group in problem.groups]
    if problem.scenarios:
        study |= {
            "robust": problem.robust,
            "scenarios": _scenarios(problem.scenarios),
        }
    return study


def to_dict(problem: Fields) -> dict[str, Any]:
    """The study of a problem, which can be read back."""
    study = describe(problem)
    listed = [] if is_table(problem.scenarios) else study.get("scenarios", [])
    paths = [path for each in listed for path in each["set"]]
    if any("function" in each for each in (study, *study["groups"])) or any(
        path.endswith(".function") for path in paths
    ):
        raise CurveDesignError(
            "This problem holds a Python function, which a study cannot. Use a built-in model "
            "or models.formula."
        )
    return study


def has_python_function(problem: Fields) -> bool:
    """Whether a group's model or variance, or the target, is a function of the user's."""
    return callable(problem.target) or any(
        own_mean(group.model) is None or has_variance_function(group) for group in problem.groups
    )
