"""The options of `analyze`, checked and sorted by what they are about."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._curves.builtin import as_model
from .._curves.families import NORMAL, Family, family_named
from .._curves.model import Model, own_mean
from .._curves.noise import checked_variance
from .._curves.targets import is_curve_target
from .._problem.comparison import SCALES, checked_target
from .._problem.problem import Problem
from .._runtime.errors import CurveDesignError, brief, unknown
from .._runtime.names import meant
from .._runtime.values import choice, interval
from .dose_grid import is_dilution_series

SHARED_WITH_CANDIDATES = (
    "shared has no meaning with candidates: the groups may have different shapes, whose parameters "
    "are not the same. Remove one of them."
)


def names_in(given: Any) -> list[str]:
    """One name or several, as a list."""
    if given is None:
        return []
    return [given] if isinstance(given, str) else [str(each) for each in given]


@dataclasses.dataclass(frozen=True)
class Modelling:
    """How the groups' responses are modelled.

    Attributes:
        family: That of all groups, or each one's by name; and so is `variance`.
        dispersion: `"auto"`, `"estimate"` or `"1"`.
        candidates: The shapes that each group may have, by their names; none if `models` are known.
        min_cells: The size to which few cells are padded.
    """

    models: Any
    family: Family | dict[str, Family]
    variance: Any
    dispersion: str
    shared: Sequence[str]
    limits: Any
    pooled: bool
    drops_outliers: bool
    candidates: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    min_cells: int = 0

    @classmethod
    def checked(
        cls, models: Any, family: Any, variance: Any, dispersion: Any, outliers: Any, **others: Any
    ) -> "Modelling":
        """The options. A study, in place of the models, gives those that are not set."""
        family = None if family is None else family_named(family)
        is_set = variance is not None
        variance = checked_variance(variance, may_estimate=True)
        if isinstance(models, Problem):
            groups = {str(group.name): group for group in models.groups}
            family = family or {name: family_named(each.family) for name, each in groups.items()}
            variance = (
                variance if is_set else {name: each.variance for name, each in groups.items()}
            )
            others["shared"] = others["shared"] or models.shared
            models = {name: each.model for name, each in groups.items()}
        dispersion = choice(
            "dispersion", str(dispersion).removesuffix(".0"), ("auto", "estimate", "1")
        )
        drops = choice("outliers", outliers, ("keep", "drop")) == "drop"
        found = cls(models, family or NORMAL, variance, dispersion, drops_outliers=drops, **others)
        counted = [each.is_counted for each in found.families]
        if is_set and variance is not None and any(counted):
            raise CurveDesignError(
                "variance is for a normal response. The mean of binary and count data sets theirs, "
                "and dispersion allows for more."
            )
        if found.candidates and found.shared:
            raise CurveDesignError(SHARED_WITH_CANDIDATES)
        if dispersion == "estimate" and not all(counted):
            raise CurveDesignError(
                "dispersion is for binary and count responses. Give their family, or remove it."
            )
        return found

    @property
    def families(self) -> set[Family]:
        """Those of all groups."""
        return set(self.family.values()) if isinstance(self.family, dict) else {self.family}

    def limits_of(self, models: Mapping[str, Model]) -> Any:
        """The limits for these models. Those of other candidates are no concern of theirs."""
        return limits_for(self.limits, models) if self.candidates else self.limits

    def models_of(self, names: list[str]) -> dict[str, Any]:
        """A model for each group, from one for all, a list in the groups' order, or a mapping."""
        if isinstance(self.models, Mapping):
            return dict(zip(names, self.models.values(), strict=True))
        listed = self.models
        if isinstance(listed, (str, Model)):
            listed = [x.strip() for x in listed.split(",")] if isinstance(listed, str) else [listed]
        if not isinstance(listed, Sequence) or len(listed) not in (1, len(names)):
            raise CurveDesignError(
                f"models must give one model, or one for each of the {len(names)} groups "
                f"{brief(names)}, not {brief(self.models)}. To use some groups only, name them, as "
                f"in {names[0]}=emax."
            )
        return dict(zip(names, list(listed) * (len(names) // len(listed)), strict=True))


def limits_for(limits: Any, models: Mapping[str, Model]) -> Any:
    """Those of the limits that name a parameter of these models."""
    if not isinstance(limits, Mapping):
        return limits
    paths = {x for name, m in models.items() for key in m.estimated for x in (key, f"{name}.{key}")}
    return {path: ends for path, ends in limits.items() if path in paths}


def checked_candidates(
    given: Any, limits: Any, groups: Sequence[str] | None = None
) -> dict[str, Any]:
    """The user's candidates by their names; none for None. Each of the limits must suit one."""
    if given is None:
        return {}
    listed = [x.strip() for x in given.split(",")] if isinstance(given, str) else given
    listed = [listed] if isinstance(listed, Model) else listed
    if isinstance(listed, Mapping):
        named = [(str(name), each) for name, each in listed.items()]
    elif isinstance(listed, Sequence):
        named = [(_name_of(as_model(each, 1.0)), each) for each in listed]
    else:
        named = []
    if not named:
        raise CurveDesignError(
            f'candidates must list shapes, such as ["linear", "emax"], not {brief(given)}.'
        )
    found: dict[str, Any] = {}
    for name, each in named:
        if not (isinstance(each, str) and isinstance(found.get(name), str)):
            found[f"{name} ({len(found) + 1})" if name in found else name] = each
    valid = dict.fromkeys(key for each in found.values() for key in as_model(each, 1.0).estimated)
    for path in limits if isinstance(limits, Mapping) else ():
        group, _, key = str(path).rpartition(".")
        if key not in valid or (group and groups is not None and group not in groups):
            raise unknown("parameter in limits:", path, valid)
    return found


def _name_of(model: Model) -> str:
    mean = own_mean(model)
    return next(iter(mean.study.values())) if mean else "own function"


def of_group(option: Any, name: str) -> Any:
    """A group's own, of an option that may be by group."""
    return option[name] if isinstance(option, dict) else option


@dataclasses.dataclass(frozen=True)
class Question:
    """What is compared, as a study has it. `region` and `scale` may wait for the doses."""

    compare: Any
    target: Any
    levels: Any
    effects: Any
    region: Any
    scale: str | None
    reference: Any

    @classmethod
    def checked(cls, study: Any, **given: Any) -> "Question":
        """The options. A study gives those that are not set."""
        if isinstance(study, Problem):
            own = {"region": study.region, "compare": study.compare, "target": study.target}
            own["scale"] = "log" if study.scale == "log" else None
            if given["target"] in (None, study.target):
                own |= {"levels": study.levels, "effects": study.effects}
            given |= {key: value for key, value in own.items() if given[key] is None}
        goals = checked_target(given["target"] or "curve", given["levels"], given["effects"])
        scale = None if given["scale"] is None else choice("scale", given["scale"], SCALES)
        compare = "reference" if given["compare"] is None else given["compare"]
        return cls(compare, *goals, given["region"], scale, given["reference"])

    def in_order(self, names: list[str]) -> list[str]:
        """The groups, with the reference first."""
        if self.reference is None:
            return names
        if (first := meant(self.reference, names)) is None:
            raise unknown("reference group", self.reference, names)
        return [first, *(name for name in names if name != first)]

    def on(self, doses: list[np.ndarray]) -> "Question":
        """The question with its scale and region, for each group's doses.

        A scale that the user names is as in a study. A recognised one keeps the controls in.
        """
        is_log = self.scale == "log"
        if is_log and any(each.min() < 0 or not each.any() for each in doses):
            raise CurveDesignError(
                'scale = "log" needs doses from 0 up. If they are logarithms already, give '
                "log_dose."
            )
        region = self.region
        if region is None:
            lowest = max(each[each > 0].min() if is_log else each.min() for each in doses)
            highest = min(each.max() for each in doses)
            if lowest > highest and is_curve_target(self.target):
                raise CurveDesignError(
                    "The groups' doses do not overlap. Give the region on which to compare them."
                )
            region = sorted([lowest, highest])
        scale = self.scale or ("log" if all(map(is_dilution_series, doses)) else "linear")
        return dataclasses.replace(self, region=interval("region", region, point=True), scale=scale)
