"""What to fit: each group's model, its noise, and the limits of its parameters."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..._curves.builtin import as_model
from ..._curves.families import NORMAL, Family, family_named
from ..._curves.model import Model, own_mean
from ..._curves.noise import Variance, checked_variance
from ..._curves.roles import Range
from ..._estimation.given_limits import limits_by_group
from ..._formats.layouts.options import names_in
from ..._keywords.declarations import FitKeywords
from ..._keywords.signatures import declared_in
from ..._problem.group import Group
from ..._problem.problem import Problem, not_analysed_yet
from ..._runtime.errors import CurveDesignError, brief, unknown
from ..._runtime.values import choice

ModelOrName = Model | str

SHARED_WITH_CANDIDATES = (
    "shared has no meaning with candidates: the groups may have different shapes, whose parameters "
    "are not the same. Remove one of them."
)


def _listed_models(given: object) -> object:
    """A list, from one model or from names with commas between them. Anything else stays."""
    if isinstance(given, str):
        return [name.strip() for name in given.split(",")]
    return [given] if isinstance(given, Model) else given


def _name_of(model: Model) -> str:
    mean = own_mean(model)
    return next(iter(mean.study.values())) if mean else "own function"


def _candidates_by_name(given: object) -> dict[str, ModelOrName]:
    """The candidate shapes. A name that is repeated counts once, and like models are numbered."""
    if given is None:
        return {}
    listed = _listed_models(given)
    named = []
    if isinstance(listed, Mapping):
        named = [(str(name), each) for name, each in listed.items()]
    elif isinstance(listed, Sequence):
        named = [(_name_of(as_model(each, 1.0)), each) for each in listed]
    if not named:
        raise CurveDesignError(
            f'candidates must list shapes, such as ["linear", "emax"], not {brief(given)}.'
        )
    found: dict[str, ModelOrName] = {}
    for name, each in named:
        if not (isinstance(each, str) and isinstance(found.get(name), str)):
            found[f"{name} ({len(found) + 1})" if name in found else name] = each
    return found


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitOptions(FitKeywords):
    """The checked `FitKeywords`. A study in place of the models gives those that are not set.

    Attributes:
        candidates: The candidate shapes by name; empty if the models are known.
        dispersion: `"auto"`, `"estimate"` or `"1"`.
        target_function: The user's function of the parameters, if that is what is compared.
        min_cells: Data with fewer distinct doses are padded to this many, to compile only once.
    """

    candidates: Mapping[str, ModelOrName] = dataclasses.field(default_factory=dict)
    dispersion: str = "auto"
    target_function: Callable[..., object] | None = None
    min_cells: int = 0

    @classmethod
    def checked(cls, keywords: Mapping[str, object]) -> "FitOptions":
        """Check those of a user's keywords that are about the fit."""
        given = FitKeywords(**declared_in(FitKeywords, keywords))
        if isinstance(given.models, Problem) and (key := not_analysed_yet(given.models)):
            raise CurveDesignError(
                f"A study with {key} can be planned, but not yet simulated or analysed. Use the "
                "plan's expected width, or sample_size with a width, and fit the data with "
                "software for nonlinear mixed models."
            )
        shared_in_study = given.models.shared if isinstance(given.models, Problem) else ()
        dispersion = str(given.dispersion).removesuffix(".0")
        values: dict[str, Any] = vars(given) | {
            "candidates": _candidates_by_name(given.candidates),
            "shared": names_in(given.shared) or shared_in_study,
            "dispersion": choice("dispersion", dispersion, ("auto", "estimate", "1")),
            "pooled": bool(given.pooled),
            "outliers": choice("outliers", given.outliers, ("keep", "drop")),
        }
        options = cls(**values)
        options.check_limits_of_candidates()
        is_counted = [family.is_counted for family in options.families]
        if checked_variance(options.variance, may_estimate=True) is not None and any(is_counted):
            raise CurveDesignError(
                "variance is for a normal response. The mean of binary and count data sets their "
                "variance, and dispersion allows for more."
            )
        if options.candidates and options.shared:
            raise CurveDesignError(SHARED_WITH_CANDIDATES)
        if options.dispersion == "estimate" and not all(is_counted):
            raise CurveDesignError(
                "dispersion is for binary and count responses. Give their family, or remove it."
            )
        return options

    def check_limits_of_candidates(self, groups: Sequence[str] | None = None) -> None:
        """Refuse limits that name no parameter of any candidate, or none of the `groups`."""
        if not self.candidates or not isinstance(self.limits, Mapping):
            return
        models = (as_model(each, 1.0) for each in self.candidates.values())
        valid = dict.fromkeys(name for model in models for name in model.estimated)
        for path in self.limits:
            group, _, name = str(path).rpartition(".")
            if name not in valid or (group and groups is not None and group not in groups):
                raise unknown("parameter in limits:", path, valid)

    @property
    def study(self) -> Problem | None:
        """The study that was given in place of the models, if any."""
        return self.models if isinstance(self.models, Problem) else None

    @property
    def _groups_of_study(self) -> dict[str, Group]:
        return {str(group.name): group for group in self.study.groups} if self.study else {}

    @property
    def named_groups(self) -> list[str]:
        """The groups that the models are given for by name; empty if they are for all."""
        return names_in(self.models if isinstance(self.models, Mapping) else self._groups_of_study)

    @property
    def drops_outliers(self) -> bool:
        """Whether outliers are left out of the fit."""
        return self.outliers == "drop"

    def family_of(self, group: str) -> Family:
        """The family of a group's responses."""
        if self.family is None and self.study is not None:
            return family_named(self._groups_of_study[group].family)
        return NORMAL if self.family is None else family_named(self.family)

    def variance_of(self, group: str) -> Variance:
        """A group's variance function; None for a constant variance."""
        if self.variance is None and self.study is not None:
            return self._groups_of_study[group].variance
        return checked_variance(self.variance, may_estimate=True)

    @property
    def families(self) -> set[Family]:
        """The families of all groups."""
        return {self.family_of(group) for group in self._groups_of_study or [""]}

    @property
    def has_variance_function(self) -> bool:
        """Whether some group's variance is not constant."""
        return any(self.variance_of(group) is not None for group in self._groups_of_study or [""])

    def models_of(self, groups: Sequence[str]) -> dict[str, ModelOrName]:
        """A model for each of the groups in the data; with candidates, the first of those."""
        models: object = self.models
        if self.study is not None:
            models = {name: group.model for name, group in self._groups_of_study.items()}
        elif models is None:
            models = [next(iter(self.candidates.values()))]
        if isinstance(models, Mapping):
            return dict(zip(groups, models.values(), strict=True))
        listed = _listed_models(models)
        if not isinstance(listed, Sequence) or len(listed) not in (1, len(groups)):
            raise CurveDesignError(
                f"models must give one model, or one for each of the {len(groups)} groups "
                f"{brief(groups)}, not {brief(models)}. To use some groups only, name them, as "
                f"in {groups[0]}=emax."
            )
        return dict(zip(groups, list(listed) * (len(groups) // len(listed)), strict=True))

    def limits_of(self, models: Mapping[str, Model]) -> dict[str, dict[str, Range]]:
        """Each group's limits, if it has this model. Limits of other candidates are ignored."""
        limits = self.limits
        if self.candidates and isinstance(limits, Mapping):
            paths = {
                path
                for group, model in models.items()
                for name in model.estimated
                for path in (name, f"{group}.{name}")
            }
            limits = {path: ends for path, ends in limits.items() if path in paths}
        return limits_by_group(limits, models)
