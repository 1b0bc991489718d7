"""Doses given as logarithms: each model gets the axis that it was written for.

The analysis runs on the concentrations, so that doses for an effect and their ratios are of those.
"""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._curves.builtin import find
from ..._curves.formula import formula_model
from ..._curves.functions import as_pytree
from ..._curves.model import Model, own_mean, values_of
from ..._curves.roles import DoseLike
from ..._curves.shape import formula_on_logs, log_of_base, shape_of
from ..._formats.layouts.logarithms import look_like_logarithms, name_of_base
from ..._formats.layouts.observations import Observations
from ..._formats.layouts.options import ReadOptions
from ..._runtime.errors import CurveDesignError
from ..._runtime.values import replace
from ..fit import fit
from ..options.fitting import FitOptions


def _at_logarithm(function: Any, log_base: Any, t: Any, parameters: Any) -> Any:
    return function(jnp.log(t) / log_base, parameters)


def _on_logs(model: Model, base: float) -> Model:
    """The model, applied to the logarithm of the dose."""
    if (shape := shape_of(model)) is not None:
        terms = " + ".join(f"{name} * t^{k}" for k, name in enumerate(model.names))
        equation = shape.equation if shape.parameters else terms
        return replace(
            model, fn=as_pytree(dataclasses.replace(shape, equation=equation, log_base=base))
        )
    if (mean := own_mean(model)) is not None:
        return formula_model(
            formula_on_logs(mean.study["formula"], base), values_of(model), model.known
        )
    return replace(model, fn=jax.tree_util.Partial(_at_logarithm, model.fn, log_of_base(base)))


def _deviance(model: Model, name: str, observations: Observations, options: FitOptions) -> float:
    rows = observations.groups[name][observations.dose[observations.groups[name]] > 0]
    family = options.family_of(name)
    total = observations.size[rows] if family.is_counted else None
    with contextlib.suppress(CurveDesignError):
        return fit(
            model,
            observations.dose[rows],
            observations.response[rows],
            family=family.name,
            total=total,
        ).rss
    return np.inf


def _takes_logs(
    models: Mapping[str, Model], observations: Observations, options: FitOptions
) -> dict[str, bool]:
    """Whether each model is written for the logarithm. For the user's own, the better fit tells."""
    own = {name: model for name, model in models.items() if shape_of(model) is None}
    gains = [
        _deviance(model, name, observations, options)
        > _deviance(_on_logs(model, observations.log_base), name, observations, options)
        for name, model in own.items()
    ]
    found = dict.fromkeys(own, 2 * sum(gains) > len(gains))
    for name, model in models.items():
        if (shape := shape_of(model)) is not None:
            has_dose = any(isinstance(role, DoseLike) for role in shape.roles.values())
            found[name] = not (shape.from_zero or has_dose)
    return found


def _check_not_logarithms(
    observations: Observations, models: Mapping[str, Model], column: str
) -> None:
    suspected = any(shape_of(model) == find("logistic") for model in models.values())
    doses = [observations.dose[rows] for rows in observations.groups.values()]
    if any(
        look_like_logarithms(each, suspected=suspected and not observations.unit) for each in doses
    ):
        raise CurveDesignError(
            f"The doses in column {column!r} look like logarithms, and a ratio of those is no "
            "relative potency. If they are, give their base, as --log-dose 10 (log_dose, from "
            "Python). If not, give --log-dose false."
        )


def with_dose_axis(
    observations: Observations,
    models: Mapping[str, Model],
    read_options: ReadOptions,
    options: FitOptions,
    of_doses: bool,
    needs_concentrations: bool,
) -> tuple[Observations, dict[str, Model]]:
    """The observations and models to fit. `of_doses` says whether the target is a dose."""
    if not observations.log_base:
        if of_doses and read_options.log_dose is None:
            _check_not_logarithms(observations, models, read_options.dose)
        return observations, dict(models)
    takes_logs = _takes_logs(models, observations, options)
    name = name_of_base(observations.log_base)
    needs_concentrations |= bool((observations.dose == 0).any() or read_options.unit)
    if read_options.log_dose is None and all(takes_logs.values()) and not needs_concentrations:
        notes = [
            *observations.notes,
            f"The curves are fitted and compared on {name} dose, as it is given.",
        ]
        logs = (np.log(observations.dose) / log_of_base(observations.log_base)).round(12) + 0.0
        return observations._replace(dose=logs, unit=None, notes=notes), dict(models)
    axes = {True: f"{name} of the concentration", False: "the concentration itself"}
    used = " or ".join(axes[each] for each in sorted(set(takes_logs.values())))
    note = f"The models' t is {used}. Doses in the results, and their ratios, are concentrations."
    return observations._replace(notes=[*observations.notes, note]), {
        key: _on_logs(model, observations.log_base) if takes_logs[key] else model
        for key, model in models.items()
    }
