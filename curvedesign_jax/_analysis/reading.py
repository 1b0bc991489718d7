"""The options that say how a table of observations is read, which analyses and screens share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._formats.layouts.dose_units import check_unit
from .._formats.layouts.logarithms import checked_base
from .._formats.layouts.observations import Observations
from .._formats.layouts.options import ReadOptions
from .._formats.layouts.wide import LAYOUTS
from .._runtime.errors import CurveDesignError, brief
from .._runtime.values import choice
from .options import Modelling, names_in

_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}


def column_names(given: Any) -> Any:
    """The name of a column, or a list of several."""
    if given is None:
        return None
    return [str(each) for each in given] if isinstance(given, (list, tuple)) else str(given)


def _one_column(option: str, given: object) -> str | None:
    if isinstance(given, bool) or not isinstance(given, str | int | None):
        raise CurveDesignError(f"{option} must be the name of one column, not {brief(given)}.")
    return None if given is None else str(given)


def _checked_dilution(given: object) -> bool | None:
    if not isinstance(given, bool | np.bool_ | None):
        raise CurveDesignError(
            f"dilution must be True or False, not {brief(given)}. Name the column of dilution "
            "factors as dose."
        )
    return None if given is None else bool(given)


def check_request(request: ReadOptions, modelling: Modelling) -> None:
    """Refuse columns that have no meaning with this modelling."""
    counted = [family.is_counted for family in modelling.families]
    if (request.total and not all(counted)) or (
        (request.sd or request.se or request.n) and any(counted)
    ):
        raise CurveDesignError(
            "total is for binary and count responses, and sd, se and n are for normal ones. Change "
            "the family, or remove them."
        )
    if request.dilution and request.unit_column:
        raise CurveDesignError("A dilution factor has no unit. Remove dilution or unit_column.")
    if request.covariance is not None and (request.sd or request.se or request.n):
        raise CurveDesignError("covariance gives the errors. Remove sd, se and n.")
    if request.experimental_unit and modelling.candidates:
        raise CurveDesignError(
            "candidates cannot go with experimental_unit: no likelihood describes how units "
            "differ. Fit a mixed model elsewhere, and give its estimates by dose with their "
            "covariance."
        )


def check_estimates(observations: Observations, request: ReadOptions, modelling: Modelling) -> None:
    """Refuse options that have no meaning for estimates with known errors."""
    variances = (
        modelling.variance.values()
        if isinstance(modelling.variance, dict)
        else [modelling.variance]
    )
    given = {
        "family": any(family.is_counted for family in modelling.families),
        "variance": any(each is not None for each in variances),
        "covariates": request.covariates,
        "experimental_unit": request.experimental_unit,
        "outliers": modelling.drops_outliers,
    }
    if observations.are_estimates and (names := [name for name, value in given.items() if value]):
        raise CurveDesignError(
            f"{names[0]} has no meaning for estimates with known errors: it belongs to the model "
            "that gave them. Remove it. For means of some observations, give n too."
        )


def reading_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a `ReadOptions`, from the user's options of the same names."""
    columns = ("group", "response", "total", "sd", "se")
    decimal = given["decimal"]
    return {key: column_names(given[key]) for key in columns} | {
        "dose": "" if given["dose"] is None else str(given["dose"]),
        "n": None if given["n"] is False else column_names(given["n"]),
        "plate": _one_column("plate", given.get("plate")),
        "unit_column": _one_column("unit_column", given["unit_column"]),
        "dilution": _checked_dilution(given["dilution"]),
        "sheet": given["sheet"],
        "unit": check_unit(given["unit"]),
        "control": [word.strip().casefold() for word in names_in(given["control"])],
        "common_control": bool(given["common_control"]),
        "decimal": decimal and _MARKS[choice("decimal", decimal, tuple(_MARKS))],
        "wide": given["wide"] and choice("wide", given["wide"], LAYOUTS),
        "log_dose": checked_base(given["log_dose"]),
        "estimates": given.get("covariance") is not None or given["n"] is False,
    }
