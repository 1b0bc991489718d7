"""Reading the observations for a fit, and refusing options that do not suit them."""

import dataclasses
import functools

from .._formats.files.reading import TableSource
from .._formats.layouts.covariates import column_of
from .._formats.layouts.dose_units import check_unit
from .._formats.layouts.observations import Observations, read_observations
from .._formats.layouts.options import ReadOptions, names_in
from .._runtime.errors import CurveDesignError
from .options.fitting import FitOptions


def _check_options_agree(read_options: ReadOptions, fit_options: FitOptions) -> None:
    is_counted = [family.is_counted for family in fit_options.families]
    if (read_options.total and not all(is_counted)) or (
        read_options.names_summaries and any(is_counted)
    ):
        raise CurveDesignError(
            "total is for binary and count responses, and sd, se and n are for normal ones. Change "
            "the family, or remove them."
        )
    if read_options.experimental_unit and fit_options.candidates:
        raise CurveDesignError(
            "candidates cannot go with experimental_unit: no likelihood describes how units "
            "differ. Fit a mixed model elsewhere, and give its estimates by dose with their "
            "covariance."
        )


def _check_options_suit_estimates(read_options: ReadOptions, fit_options: FitOptions) -> None:
    is_given = {
        "family": read_options.counted,
        "variance": fit_options.has_variance_function,
        "covariates": read_options.covariates,
        "experimental_unit": read_options.experimental_unit,
        "outliers": fit_options.drops_outliers,
    }
    if names := [name for name, value in is_given.items() if value]:
        raise CurveDesignError(
            f"{names[0]} has no meaning for estimates with known errors: it belongs to the model "
            "that gave them. Remove it. For means of some observations, give n too."
        )


def read_for_fit(
    data: TableSource, read_options: ReadOptions, fit_options: FitOptions
) -> Observations:
    """Read the observations of the groups that are to be fitted."""
    _check_options_agree(read_options, fit_options)
    read_options = dataclasses.replace(
        read_options,
        wanted=fit_options.named_groups,
        counted=any(family.is_counted for family in fit_options.families),
    )
    observations = read_observations(data, read_options)
    if observations.are_estimates:
        _check_options_suit_estimates(read_options, fit_options)
    return observations


def _read_without_unit_as_covariate(
    data: TableSource, read_options: ReadOptions, fit_options: FitOptions
) -> tuple[Observations, ReadOptions, FitOptions]:
    """Read the observations. A column that is the experimental unit is not also a covariate."""
    units = names_in(read_options.experimental_unit)
    twice = [name for name in read_options.covariates if column_of(name) in units]
    if len(units) != 1 or not twice:
        return read_for_fit(data, read_options, fit_options), read_options, fit_options
    covariates = [name for name in read_options.covariates if name not in twice]
    read_options = dataclasses.replace(read_options, covariates=covariates)
    shared = [name for name in fit_options.shared if name not in units]
    fit_options = dataclasses.replace(fit_options, shared=shared)
    observations = read_for_fit(data, read_options, fit_options)
    note = f"{twice[0]} is the experimental unit, and so is not used as a covariate too."
    return observations._replace(notes=[*observations.notes, note]), read_options, fit_options


def read_for_analysis(
    data: TableSource, read_options: ReadOptions, fit_options: FitOptions
) -> tuple[Observations, ReadOptions, FitOptions]:
    """Read the observations, with a study's dose unit and experimental unit as the defaults.

    Returns:
        The observations, and the options as they were applied.
    """
    study = fit_options.study
    if study is not None and not read_options.unit:
        read_options = dataclasses.replace(read_options, unit=check_unit(study.unit))
    read = functools.partial(_read_without_unit_as_covariate, data, fit_options=fit_options)
    if study is None or not study.experimental_unit or read_options.experimental_unit is not None:
        return read(read_options)
    try:
        return read(dataclasses.replace(read_options, experimental_unit=study.experimental_unit))
    except CurveDesignError as error:
        # A fault that has nothing to do with the unit is raised again here, as itself.
        without_unit = read(read_options)
        # Estimates with known errors allow for the unit already.
        if without_unit[0].are_estimates:
            return without_unit
        raise CurveDesignError(
            f"The study's experimental_unit is {study.experimental_unit!r}. {error} To name "
            "another column, give --experimental-unit COLUMN. To take the rows as independent, "
            "give --experimental-unit '' (experimental_unit=[])."
        ) from None
