"""Doses given as logarithms: each model gets the axis that it was written for.

The analysis runs on the concentrations, so that doses for an effect and their ratios are of those.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping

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
from ..._runtime.values import Numbers, replace
from ..fit import fit
from ..options.fitting import FitOptions

# Logarithms that went to concentrations and back are rounded, to restore the given values.
_LOG_DECIMALS = 12


def _call_at_log_dose(
    function: Callable[..., Numbers], log_base: Numbers, t: Numbers, parameters: object
) -> Numbers:
    return function(jnp.log(t) / log_base, parameters)


def _with_log_dose(model: Model, base: float) -> Model:
    """A model of the concentration, which applies `model` to its logarithm to this base."""
    if (shape := shape_of(model)) is not None:
        # Only the polynomial declares no parameters, since it may have any number of them.
        polynomial = " + ".join(f"{name} * t^{k}" for k, name in enumerate(model.names))
        equation = shape.equation if shape.parameters else polynomial
        return replace(
            model, fn=as_pytree(dataclasses.replace(shape, equation=equation, log_base=base))
        )
    if (mean := own_mean(model)) is not None:
        return formula_model(
            formula_on_logs(mean.study["formula"], base), values_of(model), model.known
        )
    return replace(model, fn=jax.tree_util.Partial(_call_at_log_dose, model.fn, log_of_base(base)))


def _deviance(model: Model, group: str, observations: Observations, options: FitOptions) -> float:
    """The deviance of a model's fit to a group's positive doses; infinite if the fit fails."""
    rows = observations.groups[group]
    rows = rows[observations.dose[rows] > 0]
    family = options.family_of(group)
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


def _takes_log_dose(
    models: Mapping[str, Model], observations: Observations, options: FitOptions
) -> dict[str, bool]:
    """Whether each group's model is written for the logarithm of the dose.

    A built-in shape tells by its parameters. The user's own models are fitted on both axes, and all
    get the axis that fits most of their groups better.
    """
    users_models = {group: model for group, model in models.items() if shape_of(model) is None}
    logs_fit_better = [
        _deviance(model, group, observations, options)
        > _deviance(_with_log_dose(model, observations.log_base), group, observations, options)
        for group, model in users_models.items()
    ]
    takes_logs = dict.fromkeys(users_models, 2 * sum(logs_fit_better) > len(logs_fit_better))
    for group, model in models.items():
        if (shape := shape_of(model)) is not None:
            has_dose_parameter = any(isinstance(role, DoseLike) for role in shape.roles.values())
            takes_logs[group] = not (shape.from_zero or has_dose_parameter)
    return takes_logs


def _check_not_logarithms(
    observations: Observations, models: Mapping[str, Model], column: str
) -> None:
    """Refuse doses that look like logarithms, although the user did not declare them as such."""
    # The logistic model is mostly used on log doses, so less evidence is enough with it.
    has_logistic = any(shape_of(model) == find("logistic") for model in models.values())
    suspected = has_logistic and not observations.unit
    if any(
        look_like_logarithms(observations.dose[rows], suspected=suspected)
        for rows in observations.groups.values()
    ):
        raise CurveDesignError(
            f"The doses in column {column!r} look like logarithms, and a ratio of logarithms is "
            "not a relative potency. If they are, give their base, as --log-dose 10 (log_dose, "
            "from Python). If not, give --log-dose false."
        )


def with_dose_axis(
    observations: Observations,
    models: Mapping[str, Model],
    read_options: ReadOptions,
    options: FitOptions,
    compares_doses: bool,
    needs_concentrations: bool,
) -> tuple[Observations, dict[str, Model]]:
    """Put the observations and the models on one dose axis.

    Args:
        observations: The data. Doses that the table gave as logarithms are concentrations here.
        models: The model of each group.
        read_options: How the table was read.
        options: The options of the fit.
        compares_doses: Whether the target is a dose, which undeclared logarithms would make wrong.
        needs_concentrations: Whether the results must be in concentrations. If not, logarithms that
            were only recognised as such are kept, as long as every model is written for them.

    Returns:
        The observations, with a note on the axis if the table has logarithms, and the models.
    """
    if not observations.log_base:
        if compares_doses and read_options.log_dose is None:
            _check_not_logarithms(observations, models, read_options.dose)
        return observations, dict(models)
    takes_logs = _takes_log_dose(models, observations, options)
    log_name = name_of_base(observations.log_base)
    needs_concentrations |= bool((observations.dose == 0).any() or read_options.unit)
    if read_options.log_dose is None and all(takes_logs.values()) and not needs_concentrations:
        note = f"The curves are fitted and compared on {log_name} dose, as it is given."
        logs = np.log(observations.dose) / log_of_base(observations.log_base)
        # Adding 0 turns -0 into 0.
        logs = logs.round(_LOG_DECIMALS) + 0.0
        notes = [*observations.notes, note]
        return observations._replace(dose=logs, unit=None, notes=notes), dict(models)
    axis_names = {True: f"{log_name} of the concentration", False: "the concentration itself"}
    axes = " or ".join(axis_names[is_log] for is_log in sorted(set(takes_logs.values())))
    note = (
        f"In the models' equations, t is {axes}. Doses in the results, and their ratios, are "
        "concentrations."
    )
    of_concentrations = {
        group: _with_log_dose(model, observations.log_base) if takes_logs[group] else model
        for group, model in models.items()
    }
    return observations._replace(notes=[*observations.notes, note]), of_concentrations
