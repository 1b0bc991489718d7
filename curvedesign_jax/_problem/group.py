"""A group: its curve, its noise, and what its design may be."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._curves.builtin import check_domain
from .._curves.curves import response_of
from .._curves.families import FAMILIES, family_named
from .._curves.model import Model, frozen, own_mean, values_of, variables_of
from .._curves.noise import Noise, PowerOfMean, checked_variance, frozen_variance
from .._curves.roles import Level
from .._curves.shape import shape_of
from .._runtime import sizes
from .._runtime.errors import CurveDesignError, at_most, brief
from .._runtime.values import Module, interval, namespace, numbers, positive, replace, require
from . import tolerances
from .between import (
    Between,
    checked_autocorrelation,
    checked_between,
    deviation,
    in_parameter_units,
)
from .design import Design, Observed, coerce
from .points import Points, has_names, read_points

# Up to this length, compiled code compares all pairs of a list faster than it sorts the list.
_SHORT_LIST = 64
MIXED_MODEL_KEYS = ("between", "autocorrelation", "background")


def _are_distinct(doses: Float[Array, " doses"]) -> Bool[Array, "..."]:
    """Whether no dose is listed twice."""
    if len(doses) <= _SHORT_LIST:
        return (doses[:, None] != doses) | np.eye(len(doses), dtype=bool)
    ordered = namespace(doses).sort(doses)
    return ordered[1:] != ordered[:-1]


def _are_distinct_rows(*columns: Float[Array, " rows"]) -> Bool[Array, "..."]:
    xp = namespace(columns)
    ordered = xp.stack(columns)[:, xp.lexsort(columns)]
    return (ordered[:, 1:] != ordered[:, :-1]).any(0)


def _named_doses(given: object) -> Points:
    """A checked list of points of named variables."""
    doses = read_points("doses", given)
    for name, column in zip(doses.names, doses.columns, strict=True):
        if column.ndim > 1:
            raise CurveDesignError(
                f"doses.{name} lists single values, from which visits chooses. Give plain numbers."
            )
        if doses.crossed:
            require(_are_distinct, f"doses.{name} {{}} lists a value twice. Remove one.", column)
    if not doses.crossed:
        require(_are_distinct_rows, "doses list a row twice. Remove one.", *doses.columns)
    return doses


def space_or_doses(space: Any, doses: Any) -> tuple[Any, Any]:
    """A checked interval or dose list, of which at most one is given."""
    if space is not None and doses is not None:
        raise CurveDesignError("space and doses are both given. Keep one of them.")
    if has_names(space):
        raise CurveDesignError(
            "space is an interval of one dose. For named variables, give doses with a list of "
            "values for each: a fine list comes as close as you like."
        )
    if doses is None:
        return None if space is None else interval("space", space), None
    if has_names(doses):
        return None, _named_doses(doses)
    doses = numbers("doses", doses, 1)
    at_most("The number of doses", doses.size, sizes.DOSES)
    require(_are_distinct, "doses {} list a dose twice. Remove one.", doses)
    return None, doses


def weight_limit(key: str, value: Any) -> Any:
    if value is None:
        return None
    array = numbers(key, value)
    require(lambda x: (x >= 0) & (x <= 1), f"{key} are shares from 0 to 1, unlike {{}}.", array)
    return array


def checked_dropout(value: Any) -> Any:
    """Shares that leave some subjects, or None."""
    if value is None:
        return None
    array = numbers("dropout", value)
    message = "dropout is a share from 0 to below 1, unlike {}. Write 0.1 for 10%."
    require(lambda x: (x >= 0) & (x < 1), message, array)
    return array


class Group(Module):
    """A group of subjects: its dose-response curve, its noise, and the designs that it may have.

    Args:
        model: The mean response as a function of the dose. For a binomial response it is the logit,
            and for a Poisson response the log rate; but the log-logistic, Weibull, log-normal and
            Brain-Cousens models give the probability or the rate itself.
        sigma: The standard deviation of a normal response. With `variance`, it is a scale factor:
            for `"cv"`, the coefficient of variation.
        name: The name that results show, and the first part of paths such as `"weekly.ed50"`. By
            default, a problem names its groups `group1`, `group2` and so on.
        space: The lowest and the highest dose that this group may get, in place of the problem's
            space or doses.
        doses: The only doses that this group may get, in place of the problem's space or doses.
        design: A fixed `Design` for this group, which is not optimised.
        family: The distribution of the response: `"normal"`, `"binomial"` or `"poisson"`.
        observed: The doses and counts of earlier observations, as an `Observed`. The problem then
            needs `n`.
        min_weights: The least share of the group's new subjects at each listed dose: one number, or
            one for each dose.
        max_weights: The greatest share of the group's new subjects at each listed dose: one number,
            or one for each dose.
        variance: How the variance of a normal response changes. It is `sigma**2` times the square
            of the mean for `"cv"`, times another power of the mean for text such as `"mean^1.5"`,
            or times a JAX function of the dose, or of the dose and the mean. By default, it is
            constant.
        dispersion: The overdispersion of a binary or count response: the factor by which its
            variance exceeds the family's. By default, 1.
        dropout: The share of the subjects who do not complete the trial: one number, or one for
            each listed dose.
        between: Standard deviations of parameters between subjects, such as
            `{"e0": 2, "ed50": "30%"}`. A percentage is of the guess. Known parameters may vary too.
        autocorrelation: With `visits`, the correlation of two errors of one subject that are one
            unit of the visited variable apart. At the distance Δ, it is raised to the power Δ.
        background: A standard deviation that is added to the error's in quadrature. With `"cv"`,
            the variance is `background**2 + sigma**2 * mean**2`.

    Raises:
        CurveDesignError: If a value is out of range, or options do not go together: `space` with
            `doses`, `design` with limits on the weights, `sigma`, `variance`, `between` or
            `background` with a binary or count response, or `dispersion` with a normal one.

    Examples:
        >>> model = cd.models.emax(e0=0, emax=1, ed50=0.25)
        >>> group = cd.Group(model, sigma=0.5, name="weekly", doses=[0, 0.25, 1], dropout=0.1)
        >>> group.name, group.family, group.doses.tolist()
        ('weekly', 'normal', [0.0, 0.25, 1.0])
    """

    model: Model
    sigma: Float[Array, ""]
    name: str | None = eqx.field(static=True)
    space: Float[Array, "2"] | None
    doses: Float[Array, " doses"] | Points | None
    design: Design | None
    family: str = eqx.field(static=True)
    observed: Observed | None
    min_weights: Float[Array, " doses"] | None
    max_weights: Float[Array, " doses"] | None
    variance: Any
    dispersion: Float[Array, ""] | None
    dropout: Float[Array, "*doses"] | None
    between: Between | None
    autocorrelation: Float[Array, ""] | None
    background: Float[Array, ""] | None

    def __init__(
        self,
        model: Model,
        sigma: ArrayLike = 1.0,
        name: str | None = None,
        *,
        space: Any = None,
        doses: Any = None,
        design: Any = None,
        family: str = "normal",
        observed: Any = None,
        min_weights: Any = None,
        max_weights: Any = None,
        variance: str | Callable[[Any], Any] | None = None,
        dispersion: ArrayLike | None = None,
        dropout: Any = None,
        between: Mapping[str, ArrayLike | str] | None = None,
        autocorrelation: ArrayLike | None = None,
        background: ArrayLike | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise CurveDesignError(
                f"model must be a Model, such as models.emax(0, 1, 0.2), not {brief(model)}."
            )
        if name is not None and (not isinstance(name, str) or not name.strip()):
            raise CurveDesignError(f"name must be some text, not {brief(name)}.")
        self.model = model
        self.name = name
        self.sigma = positive("sigma", sigma)
        self.space, self.doses = space_or_doses(space, doses)
        self.design = coerce(Design, "design", design)
        self.observed = coerce(Observed, "observed", observed)
        self.family = family_named(family).name
        self.min_weights = weight_limit("min_weights", min_weights)
        self.max_weights = weight_limit("max_weights", max_weights)
        self.variance = checked_variance(variance)
        self.dispersion = None if dispersion is None else positive("dispersion", dispersion)
        self.dropout = checked_dropout(dropout)
        self.between = checked_between(between, model)
        self.autocorrelation = checked_autocorrelation(autocorrelation)
        self.background = None if background is None else deviation("background", background)
        _check_noise(self)
        if self.design is not None and is_limited(self):
            raise CurveDesignError(
                "min_weights and max_weights have no meaning with a fixed design. Remove one."
            )


def _check_noise(group: Group) -> None:
    family = FAMILIES[group.family]
    if not family.is_counted:
        if group.dispersion is not None:
            raise CurveDesignError("dispersion is for binary and count responses. Use sigma.")
        return
    reason = f"has no meaning with family {group.family!r}, whose mean sets its variance"
    require(lambda s: s == 1, f"sigma {{}} {reason}. Remove sigma.", group.sigma)
    if group.variance is not None:
        raise CurveDesignError(f"variance {reason}. Remove variance, or give dispersion.")
    if keys := mixed_model_keys(group):
        raise CurveDesignError(
            f"{keys[0]} is for a normal response, and the family is {group.family!r}. Remove it; "
            "dispersion allows for more variance than the family has."
        )
    shape = shape_of(group.model)
    for name in group.model.estimated if shape else ():
        if shape and isinstance(shape.role(name), Level):
            require(
                lambda level: (family.min_response < level) & (level < family.max_response),
                f"{name} of this model is a {family.response_name}, and {{}} is at or beyond an "
                "end "
                "of its range. Guess another, or list it in known.",
                values_of(group.model)[name],
            )


def noise_of(group: Group) -> Noise:
    """A group's noise. Call this in float64."""
    dispersed = group.dispersion is not None
    sigma = group.dispersion**0.5 if group.dispersion is not None else group.sigma
    return Noise(
        FAMILIES[group.family],
        sigma,
        frozen_variance(group.variance, variables_of(group.model)),
        dispersed,
        group.background,
        in_parameter_units(group.between, group.model),
        group.autocorrelation,
    )


def mixed_model_keys(group: Group) -> list[str]:
    """The keys of a group's noise that only a mixed-model analysis allows for."""
    return [key for key in MIXED_MODEL_KEYS if getattr(group, key) is not None]


def has_variance_function(group: Group) -> bool:
    """Whether the group's variance is a Python function, or the snapshot of one."""
    return group.variance is not None and not isinstance(group.variance, PowerOfMean)


def is_counted(group: Group) -> bool:
    """Whether the group's responses are numbers of events, and so have no sigma."""
    return FAMILIES[group.family].is_counted


def expected_response(group: Group, doses: Any) -> Any:
    """The mean, the probability or the rate at some doses."""
    return response_of(group.model, FAMILIES[group.family], np.asarray(group.model(doses)))


def frozen_group(group: Group) -> Group:
    """The group with snapshots for its Python functions. Call this in float64."""
    if own_mean(group.model) is not None and group.variance is None:
        return group
    variance = frozen_variance(group.variance, variables_of(group.model))
    return replace(group, model=frozen(group.model), variance=variance)


def is_limited(group: Group) -> bool:
    """Whether the group's weights have limits."""
    return group.min_weights is not None or group.max_weights is not None


def check_limits(whose: str, doses: Any, lower: Any, upper: Any) -> None:
    """Refuse limits on the weights that no design can meet."""
    slack = tolerances.COMPUTED_SUM
    require(
        lambda total: total <= 1 + slack,
        f"min_weights of {whose} sum to {{}} over {lower.size} doses or arms, which is more than "
        "all its observations. Lower them.",
        lower.sum(),
    )
    require(
        lambda total: total >= 1 - slack,
        f"max_weights of {whose} sum to {{}}, so some observations have no dose. Raise them.",
        upper.sum(),
    )
    require(
        lambda *_: lower <= upper,
        f"min_weights {{}} of {whose} exceed its max_weights {{}} at one of the doses {{}}. "
        "Lower the one or raise the other.",
        lower,
        upper,
        doses,
    )


_Part = TypeVar("_Part", bound=eqx.Module | None)


def constructed(part: _Part, **changes: object) -> _Part:
    """A part of a problem, passed through its constructor."""
    if part is None:
        return part
    return type(part)(**{key: getattr(part, key) for key in part.__dataclass_fields__} | changes)


def checked_again(group: Group) -> Group:
    """Pass a group whose numbers were replaced through all its checks."""
    values = {name: numbers(name, value) for name, value in values_of(group.model).items()}
    if shape := shape_of(group.model):
        check_domain(shape, values)
    return constructed(
        group, design=constructed(group.design), observed=constructed(group.observed)
    )
