"""A group: its curve, its noise, and what its design may be."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._curves.curves import response_of
from .._curves.families import FAMILIES, family_named
from .._curves.model import Model, frozen, own_mean, values_of
from .._curves.noise import Noise, PowerOfMean, checked_variance, frozen_variance
from .._curves.roles import Level
from .._curves.shape import shape_of
from .._runtime import sizes
from .._runtime.errors import CurveDesignError, at_most, brief
from .._runtime.values import Module, interval, namespace, numbers, positive, replace, require
from . import tolerances
from .design import Design, Observed, coerce

# Up to this length, compiled code compares all pairs of a list faster than it sorts the list.
_SHORT_LIST = 64


def _are_distinct(doses: Float[Array, " doses"]) -> Bool[Array, "..."]:
    """Whether no dose is listed twice."""
    if len(doses) <= _SHORT_LIST:
        return (doses[:, None] != doses) | np.eye(len(doses), dtype=bool)
    ordered = namespace(doses).sort(doses)
    return ordered[1:] != ordered[:-1]


def space_or_doses(space: Any, doses: Any) -> tuple[Any, Any]:
    """A checked interval or dose list, of which at most one is given."""
    if space is not None and doses is not None:
        raise CurveDesignError("space and doses are both given. Keep one of them.")
    if doses is None:
        return None if space is None else interval("space", space), None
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
    """A curve, and how it may be observed.

    Args:
        model: The mean; the logit for a binomial response, the log rate for a Poisson one.
        sigma: The standard deviation of a normal response.
        name: Shown in results, and the first part of paths such as `"weekly.ed50"`.
        space: The group's own interval of doses.
        doses: The group's own list of doses.
        design: A fixed design, which is not optimised.
        family: `"normal"`, `"binomial"` or `"poisson"`.
        observed: Observations already taken.
        min_weights: The least share of the group's new observations at each listed dose.
        max_weights: The greatest such share.
        variance: What a normal response's variance is `sigma**2` times: `"cv"` for the square of
            the mean, `"mean^1.5"` for another power of it, or a JAX function of the dose.
        dispersion: How many times the family's variance a binary or count response has.
        dropout: The share of its subjects that gives no response, or one for each listed dose.
    """

    model: Model
    sigma: Float[Array, ""]
    name: str | None = eqx.field(static=True)
    space: Float[Array, "2"] | None
    doses: Float[Array, " doses"] | None
    design: Design | None
    family: str = eqx.field(static=True)
    observed: Observed | None
    min_weights: Float[Array, " doses"] | None
    max_weights: Float[Array, " doses"] | None
    variance: Any
    dispersion: Float[Array, ""] | None
    dropout: Float[Array, "*doses"] | None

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
    shape = shape_of(group.model)
    for name in group.model.estimated if shape else ():
        if shape and isinstance(shape.role(name), Level):
            require(
                lambda level: (family.least < level) & (level < family.most),
                f"{name} of this model is a {family.response_name}, and {{}} is at or beyond an "
                "end "
                "of its range. Guess another, or list it in known.",
                values_of(group.model)[name],
            )


def noise_of(group: Group) -> Noise:
    """A group's noise. Call this in float64."""
    dispersed = group.dispersion is not None
    sigma = group.dispersion**0.5 if group.dispersion is not None else group.sigma
    return Noise(FAMILIES[group.family], sigma, frozen_variance(group.variance), dispersed)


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
    return replace(group, model=frozen(group.model), variance=frozen_variance(group.variance))


def is_limited(group: Group) -> bool:
    """Whether the group's weights have limits."""
    return group.min_weights is not None or group.max_weights is not None


def check_limits(whose: str, doses: Any, lower: Any, upper: Any) -> None:
    """Refuse limits on the weights that no design can meet."""
    slack = tolerances.COMPUTED_SUM
    require(
        lambda total: total <= 1 + slack,
        f"min_weights of {whose} sum to {{}}, which is more than all its observations. Lower them.",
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
