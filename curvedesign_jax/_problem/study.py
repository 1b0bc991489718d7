"""Studies as people type them, to the keywords of a problem."""

import contextlib
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from .._curves import builtin
from .._curves.formula import Formula, formula_model
from .._curves.model import Model, values_of
from .._runtime import sizes
from .._runtime.errors import CurveDesignError, at_most, brief, unknown
from .._runtime.precision import traced
from . import tolerances
from .group import MIXED_MODEL_KEYS, Group
from .points import has_names, names_in_points
from .scenario import Scenario, split_path
from .scenario_table import is_table
from .study_writer import FORMAT

_STUDY_KEYS = (
    "format",
    "groups",
    "space",
    "doses",
    "region",
    "measure",
    "p",
    "allocation",
    "n",
    "common_design",
    "shared",
    "scenarios",
    "robust",
    "compare",
    "target",
    "levels",
    "effects",
    "scale",
    "unit",
    "min_weights",
    "max_weights",
    "experimental_unit",
    "max_doses",
    "dropout",
    "visits",
)
_MODEL_KEYS = ("model", "formula", "parameters", "known")
_GROUP_KEYS = (
    *_MODEL_KEYS,
    *(key for key in Group.__dataclass_fields__ if key != "model"),
)
_WORDS = (
    "name",
    "model",
    "formula",
    "known",
    "family",
    "variance",
    "shared",
    "robust",
    "unit",
    "experimental_unit",
)
# Keys with text among their numbers, or with percentages that are more than a way to write them.
_READ_LATER = ("groups", "scenarios", "set", "between")
_NUMBER = re.compile(r"([-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?)\s*(%?)")


class StudyError(CurveDesignError):
    """An error in a study, with the place where it is.

    Attributes:
        key: The key at fault, if it is known.
        entry: The list and the position in it, such as `("groups", 1)`, if the error is in one of
            the groups or scenarios.
    """

    def __init__(
        self, message: object, key: str | None = None, entry: tuple[str, int] | None = None
    ) -> None:
        super().__init__(str(message))
        self.key = key
        self.entry = entry


def key_at_fault(error: CurveDesignError, table: object) -> str | None:
    """The key that an error is about, in a table or in any table within it.

    `Group`, `Problem` and the models check their own arguments, and know nothing of studies. Their
    messages name the argument first, and a study's keys are those arguments.
    """
    if isinstance(error, StudyError):
        return error.key
    keys: set[str] = set()
    unvisited = [table]
    while unvisited:
        value = unvisited.pop()
        if isinstance(value, Mapping):
            keys.update(str(key).lower().rpartition(".")[2] for key in value)
            unvisited.extend(value.values())
        elif isinstance(value, (list, tuple)):
            unvisited.extend(value)
    # The names that a message suggests are not at fault.
    complaint = re.split("Did you mean|Choose from", str(error))[0]
    return next((word for word in re.findall(r"\w+", complaint.lower()) if word in keys), None)


@contextlib.contextmanager
def _within(section: str, index: int, label: str, table: object) -> Iterator[None]:
    """Give each error the place of the group or scenario that is being read."""
    try:
        yield
    except CurveDesignError as error:
        key = key_at_fault(error, table)
        raise StudyError(f"In {label}: {error}", key, (section, index)) from None


def check_format(stored: Any, what: str) -> None:
    """Refuse a format that this version does not know."""
    if typed_number(stored) != FORMAT:
        raise StudyError(
            f"This {what} has format {brief(stored)}, and this version reads format {FORMAT}. "
            "Upgrade curvedesign_jax.",
            "format",
        )


def typed_number(value: Any, depth: int = 0) -> Any:
    """Numbers in quotes and percentages as numbers. All else is left for the checks to name."""
    if isinstance(value, str):
        match = _NUMBER.fullmatch(value.strip().replace("\N{MINUS SIGN}", "-"))
        # 1,000 is one or a thousand, depending on the country.
        if match is None or re.fullmatch(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}", match[1]):
            return value
        return float(match[1].replace(",", ".")) / (100 if match[2] else 1)
    at_most("The nesting of the study", depth, 8)
    if isinstance(value, (list, tuple)):
        if any(isinstance(each, bool) for each in value):
            return repr(value)
        return [typed_number(each, depth + 1) for each in value]
    if isinstance(value, Mapping):
        return {key: typed_number(each, depth + 1) for key, each in value.items()}
    return value


def _fractions(value: Any, *, limit: bool = False) -> Any:
    """Shares from percentages: weights that sum to 100, or limits that go above 1."""
    if traced(value):
        return value
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError, OverflowError):
        return value
    in_percent = (array > 1).any() if limit else abs(array.sum() / 100 - 1) <= tolerances.TYPED_SUM
    return array / 100 if in_percent else value


def _keys(table: Any, valid: tuple[str, ...], what: str) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise CurveDesignError(f"{what} must be a table of keys and values, not {brief(table)}.")
    found: dict[str, Any] = {}
    for key, value in table.items():
        name = re.sub(r"[\s-]", "_", str(key).strip().lower())
        if name == "function":
            raise StudyError(
                f"function {brief(value)} was Python code, which a file cannot hold. Give a "
                "formula.",
                "function",
            )
        if name in MIXED_MODEL_KEYS and valid is _STUDY_KEYS:
            raise StudyError(f"{key} is a key of a group. Give it in each of groups.", str(key))
        if name not in valid:
            raise StudyError(unknown("key", key, valid), str(key))
        if name in found:
            raise StudyError(f"{key} is given twice. Remove one.", str(key))
        if value is not None:
            found[name] = value if name in (*_WORDS, *_READ_LATER) else typed_number(value)
    return found


def _names(key: str, value: Any) -> list[str]:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, (list, tuple)) or not all(isinstance(name, str) for name in names):
        raise StudyError(
            f'{key} must be a list of parameter names, such as ["e0"], not {brief(value)}.', key
        )
    return list(names)


def _in_any_case(name: str, parameters: Collection[str]) -> str:
    """The parameter that a name stands for, which may be in capitals."""
    lower = str(name).lower()
    return lower if name not in parameters and lower in parameters else name


def typed_design(table: Any, key: str) -> Any:
    """A table of points with weights or counts, as plain numbers."""
    if not isinstance(table, Mapping):
        return table
    table = _keys(table, ("points", "counts" if key == "observed" else "weights"), key)
    return table | ({"weights": _fractions(table["weights"])} if "weights" in table else {})


def _model(table: dict[str, Any], variables: tuple[str, ...]) -> Model:
    if ("model" in table) == ("formula" in table):
        raise CurveDesignError('Give either model, such as "emax", or formula, and not both.')
    if "model" in table:
        builtin.find(table["model"])
    parameters = table.get("parameters")
    if not isinstance(parameters, Mapping) or not parameters:
        raise StudyError(
            f"parameters must be names with values, such as {{ e0 = 0, slope = 1 }}, not "
            f"{brief(parameters)}.",
            "parameters",
        )
    known = _names("known", table.get("known", ()))
    if "model" in table:
        return builtin.build(table["model"], parameters, known)
    return formula_model(table["formula"], parameters, known, variables)


def _variables_in(table: Mapping[str, Any]) -> tuple[str, ...]:
    """The names of the variables that a study or a group lists points of, if it has any."""
    designs = [table[key] for key in ("design", "observed") if isinstance(table.get(key), Mapping)]
    for points in (table.get("doses"), table.get("space"), *(x.get("points") for x in designs)):
        if has_names(points):
            return names_in_points(points)
    return ()


def _group(entry: Any, index: int, variables: tuple[str, ...]) -> Group:
    named = isinstance(entry, Mapping) and "name" in entry
    with _within("groups", index, f"group {brief(entry['name']) if named else index + 1}", entry):
        table = _keys(entry, _GROUP_KEYS, "Each of groups")
        options = {key: value for key, value in table.items() if key not in _MODEL_KEYS}
        name = options.get("name", f"group{index + 1}")
        options["name"] = str(name) if isinstance(name, (int, float)) else name
        for key in options:
            if key in ("design", "observed"):
                options[key] = typed_design(options[key], key)
            elif key in ("min_weights", "max_weights"):
                options[key] = _fractions(options[key], limit=True)
        model = _model(table, _variables_in(options) or variables)
        if isinstance(between := options.get("between"), Mapping):
            options["between"] = {_in_any_case(key, model.names): x for key, x in between.items()}
        return Group(model, **options)


def _flattened(table: Any, prefix: str = "") -> dict[str, Any]:
    """Paths from nested tables, since TOML reads a.ed50 without quotes as one."""
    if not isinstance(table, Mapping):
        raise StudyError(f'set must be like {{ "a.ed50" = 0.1 }}, not {brief(table)}.', "set")
    at_most("The nesting of set", prefix.count("."), 20)
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= (
            _flattened(value, f"{prefix}{key}.")
            if isinstance(value, Mapping)
            else {f"{prefix}{key}": value}
        )
    return flat


def _is_of_noise(key: str, parameters: Collection[str]) -> bool:
    """Whether a scenario's key, after its group's name, sets the noise and not a parameter."""
    return key == "sigma" or (key.partition(".")[0] in MIXED_MODEL_KEYS and key not in parameters)


def _scenario(entry: Any, index: int, groups: list[Group], variables: tuple[str, ...]) -> Scenario:
    with _within("scenarios", index, f"scenario {index + 1}", entry):
        table = _keys(entry, ("set", "weight"), "Each of scenarios")
        flat = _flattened(table.get("set", {}))
        if "shape" in flat:
            return Scenario(typed_number(flat), table.get("weight", 1.0))
        changes: list[dict[str, Any]] = [{} for _ in groups]
        for path, value in flat.items():
            side, key = split_path(path, groups)
            is_kept = key in _MODEL_KEYS or key.startswith("between.")
            changes[side][key] = value if is_kept else typed_number(value)
        settings: dict[str, Any] = {}
        for group, own in zip(groups, changes, strict=True):
            swap = {key: own.pop(key) for key in _MODEL_KEYS if key in own}
            if swap.keys() & {"formula", "known"}:
                old = values_of(group.model)
                names = (
                    Formula(swap["formula"]).names
                    if "formula" in swap
                    else builtin.find(swap.get("model")).parameters
                )
                given = {key: own.pop(key) for key in list(own) if not _is_of_noise(key, names)}
                own["model"] = _model(
                    swap | {"parameters": {key: old[key] for key in names if key in old} | given},
                    variables,
                )
            else:
                own |= swap
            settings |= {f"{group.name}.{key}": value for key, value in own.items()}
        return Scenario(settings, table.get("weight", 1.0))


def table_of_scenarios(study: Mapping[str, Any]) -> object:
    """The columns, or the name of the file, that a study gives as its scenarios; or else None."""
    scenarios = _keys(study, _STUDY_KEYS, "A study").get("scenarios")
    if not isinstance(scenarios, Mapping) or "set" in scenarios:
        return None
    return _keys(scenarios, ("table",), "scenarios").get("table")


def options_of(study: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of a study's `Problem`."""
    options = _keys(study, _STUDY_KEYS, "A study")
    check_format(options.pop("format", FORMAT), "study")
    entries = options.pop("groups", None)
    scenarios = options.pop("scenarios", [])
    if not isinstance(entries, (list, tuple)) or not entries:
        raise StudyError(
            "groups must list one or more groups. In TOML, start each with [[groups]].", "groups"
        )
    table = table_of_scenarios(study)
    if table is None and not isinstance(scenarios, (list, tuple)):
        raise StudyError(
            'scenarios must be a list, or a table such as { table = "draws.csv" }. In TOML, start '
            "each of a list with [[scenarios]].",
            "scenarios",
        )
    if table is not None and not is_table(table):
        raise StudyError(
            "The table of scenarios must hold columns by path. To read them from a file, open the "
            "study with load.",
            "scenarios",
        )
    at_most("The number of scenarios", len(scenarios), sizes.SCENARIOS)
    at_most("The number of groups", len(entries), sizes.GROUPS)
    tables = [options, *(entry for entry in entries if isinstance(entry, Mapping))]
    variables = next(filter(None, map(_variables_in, tables)), ())
    groups = [_group(entry, index, variables) for index, entry in enumerate(entries)]
    for key, value in options.items():
        if key in ("measure", "region"):
            options[key] = typed_design(value, key)
        elif key == "allocation":
            options[key] = _fractions(value)
        elif key in ("min_weights", "max_weights"):
            options[key] = _fractions(value, limit=True)
        elif key == "shared":
            estimated = groups[0].model.estimated
            options[key] = [_in_any_case(name, estimated) for name in _names(key, value)]
        elif key == "common_design" and isinstance(value, str):
            options[key] = {"true": True, "false": False}.get(value.strip().lower(), value)
    if table is not None:
        columns = _flattened(table) if isinstance(table, Mapping) else table
        return options | {"groups": groups, "scenarios": columns}
    changes = [_scenario(entry, k, groups, variables) for k, entry in enumerate(scenarios)]
    return options | {"groups": groups, "scenarios": changes}
