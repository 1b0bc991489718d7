"""The fitting stage of an analysis, with known models or with candidates."""

from collections.abc import Mapping

import numpy as np

from ..._curves.builtin import as_model
from ..._curves.model import Model
from ..._formats.layouts.observations import Observations
from ..._formats.layouts.options import ReadOptions
from ..._runtime.errors import CurveDesignError
from ..options.comparing import CompareOptions
from ..options.fitting import FitOptions, ModelOrName
from .fitted_groups import FittedGroups, fit_with_outlier_test
from .log_doses import with_dose_axis
from .placebo_differences import with_placebo
from .shape_choice import fit_candidates


def fit_groups(
    observations: Observations,
    read_options: ReadOptions,
    fit_options: FitOptions,
    options: CompareOptions,
) -> FittedGroups:
    """Fit a curve to each group. The result has them in order, with the reference first."""
    observations = with_placebo(observations, options.target_name)
    given_models = fit_options.models_of(list(observations.groups))
    groups = options.with_reference_first(list(given_models))
    if options.margin is not None and len(groups) == 1:
        raise CurveDesignError(
            f"The data have one group, {groups[0]!r}, and a margin needs two or more. Check the "
            "column of groups, or remove margin."
        )
    needs_concentrations = (
        options.compares_doses
        or options.target_name == "placebo_adjusted"
        or options.has_candidates
    )

    def on_dose_axis(by_group: Mapping[str, ModelOrName]) -> tuple[Observations, dict[str, Model]]:
        """The observations and each group's model, both in log doses or in concentrations."""
        models = {}
        for name in groups:
            top_dose = np.abs(observations.dose[observations.groups[name]]).max(initial=0)
            models[name] = as_model(by_group[name], top_dose)
        return with_dose_axis(
            observations,
            models,
            read_options,
            fit_options,
            compares_doses=options.compares_doses,
            needs_concentrations=needs_concentrations,
        )

    if not fit_options.candidates:
        return fit_with_outlier_test(*on_dose_axis(given_models), fit_options)
    fit_options.check_limits_of_candidates(groups)
    models_by_shape = {}
    notes = []
    for name, shape in fit_options.candidates.items():
        on_axis, models_by_shape[name] = on_dose_axis(dict.fromkeys(groups, shape))
        notes += on_axis.notes
    observations = observations._replace(notes=list(dict.fromkeys(notes)))
    return fit_candidates(observations, models_by_shape, fit_options)
