"""Checks of what a screen is asked for, and of its table as a whole."""

import numpy as np

from .._analysis.fitting.log_doses import with_dose_axis
from .._analysis.options.comparing import CompareOptions, checked_alpha
from .._analysis.options.fitting import FitOptions
from .._curves.builtin import as_model
from .._curves.families import Family
from .._curves.model import Model
from .._curves.shape import shape_of
from .._formats.layouts.logarithms import look_like_logarithms
from .._formats.layouts.observations import Observations
from .._formats.layouts.options import ReadOptions
from .._problem.comparison import checked_target
from .._runtime.errors import CurveDesignError
from .._runtime.values import numbers
from .batches import ScreenCells

# This many compounds decide whether the model takes the dose or its logarithm.
_DECIDING_GROUPS = 5


def effective_dose_options(level: object, effect: object, alpha: object) -> CompareOptions:
    """Check which effective dose is wanted of each curve, and the confidence of its interval."""
    if level is not None and effect is not None:
        raise CurveDesignError(
            "A screen finds one dose for each curve. Give level or effect, and not both."
        )
    if effect is None:
        wanted = ("potency", numbers("level", 0.5 if level is None else level, 0), None)
    else:
        wanted = ("target_dose", None, numbers("effect", effect, 0))
    target, levels, effects = checked_target(*wanted)
    return CompareOptions(target=target, levels=levels, effects=effects, alpha=checked_alpha(alpha))


def choose_dose_axis(
    observations: Observations,
    model: Model | str,
    read_options: ReadOptions,
    fit_options: FitOptions,
) -> tuple[Model | str, list[str]]:
    """Decide from a few compounds whether the model takes the dose or its logarithm.

    Returns:
        The model as a function of the concentration, and the notes that tell the user the choice.
    """
    names = list(observations.groups)
    if observations.log_base:
        # Only a compound with an effect can tell which axis suits a model.
        names.sort(key=lambda name: -np.std(observations.response[observations.groups[name]]))
    groups = {name: observations.groups[name] for name in names[:_DECIDING_GROUPS]}
    given_model = as_model(model, 1.0)
    # Odd doses in one compound fail that compound, and are no reason to refuse the table.
    all_look_like_logarithms = all(
        look_like_logarithms(observations.dose[rows], suspected=True) for rows in groups.values()
    )
    with_notes, models = with_dose_axis(
        observations._replace(groups=groups, notes=[]),
        dict.fromkeys(groups, given_model),
        read_options,
        fit_options,
        compares_doses=all_look_like_logarithms,
        needs_concentrations=True,
    )
    chosen_model = models[names[0]]
    # A name stays a name, so that the model can still be scaled to each batch's doses.
    return model if chosen_model is given_model else chosen_model, with_notes.notes


def check_whole_table(
    observations: Observations, cells: ScreenCells, model: Model, family: Family
) -> None:
    """Refuse a table in which every compound has impossible doses or impossible responses.

    That points to a wrong option. Where only some compounds do, those get the status `failed`.
    """
    shape = shape_of(model)
    if shape is not None and shape.from_zero and (cells.lowest_doses < 0).all():
        raise CurveDesignError(
            f"The doses go below 0, where the {shape.name} model is not defined. If they are "
            "logarithms, give --log-dose 10 (log_dose), or the doses themselves."
        )
    if not cells.is_possible.any():
        rows = np.concatenate(
            [observations.controls, *observations.control_sets, *observations.groups.values()]
        )
        # Called for its error, which names the first impossible row.
        family.mean_responses(
            observations.response[rows, None],
            observations.size[rows],
            lambda k: f"The response in row {observations.places[rows[k]]}",
        )
