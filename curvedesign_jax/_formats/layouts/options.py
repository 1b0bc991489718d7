"""How to read a table of observations."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._keywords.declarations import ReadKeywords
from ..._keywords.signatures import declared_in
from ..._runtime import sizes
from ..._runtime.errors import CurveDesignError, brief
from ..._runtime.names import matches
from ..._runtime.values import choice
from ..files.table import named
from .covariates import column_of
from .dose_units import check_unit
from .logarithms import checked_base

# The statistics in the three columns under each heading, for each value of `--wide` that has them.
SUMMARY_LAYOUTS = {"mean-sd-n": ("mean", "sd", "n"), "mean-sem-n": ("mean", "se", "n")}
WIDE_LAYOUTS = ("groups", "replicates", *SUMMARY_LAYOUTS)
_DECIMAL_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}


def names_in(given: str | Iterable[object] | None) -> list[str]:
    """One name or several, as a list."""
    if given is None:
        return []
    return [given] if isinstance(given, str) else [str(each) for each in given]


def _column_names(given: object) -> str | list[str] | None:
    """The name of a column, or a list of several. A heading may have been given as a number."""
    if isinstance(given, (list, tuple)):
        return [str(each) for each in given]
    return None if given is None else str(given)


def _one_column(keyword: str, given: object) -> str | None:
    if isinstance(given, bool) or not isinstance(given, str | int | None):
        raise CurveDesignError(f"{keyword} must be the name of one column, not {brief(given)}.")
    return None if given is None else str(given)


def _checked_dilution(given: object) -> bool | None:
    if not isinstance(given, bool | np.bool_ | None):
        raise CurveDesignError(
            f"dilution must be True or False, not {brief(given)}. Name the column of dilution "
            "factors as dose."
        )
    return None if given is None else bool(given)


@dataclasses.dataclass(frozen=True)
class ReadOptions(ReadKeywords):
    """The checked `ReadKeywords`, and what the reader must know about the fit that follows.

    Attributes:
        dose: The column of doses; empty if the doses are the headings.
        log_dose: The base of the doses' logarithms, negative for -log. It is 0 if they are no
            logarithms, and None if the heading is to tell.
        decimal: The decimal mark, `"."` or `","`; None if the numbers are to tell.
        estimates: Whether the rows are estimates with known errors, even if there is a column n.
        wanted: The groups that were asked for; all, if it is empty.
        counted: Whether the responses are numbers of events.
        max_groups: The limit on the number of groups, which is `sizes.CURVES` in a screen.
    """

    dose: str  # type: ignore[misc]
    n: str | None = None
    log_dose: float | None = None
    estimates: bool = False
    wanted: Sequence[str] = ()
    counted: bool = False
    max_groups: int = sizes.GROUPS

    @classmethod
    def checked(cls, keywords: Mapping[str, object]) -> "ReadOptions":
        """Check those of a user's keywords that are about reading."""
        given = ReadKeywords(**declared_in(ReadKeywords, keywords))
        ignores_n = given.n is False
        values: dict[str, Any] = vars(given) | {
            name: _column_names(getattr(given, name))
            for name in ("group", "response", "total", "sd", "se", "experimental_unit")
        }
        values |= {
            "dose": "" if given.dose is None else str(given.dose),
            "n": None if ignores_n else _column_names(given.n),
            "covariates": names_in(given.covariates),
            "plate": _one_column("plate", given.plate),
            "unit_column": _one_column("unit_column", given.unit_column),
            "dilution": _checked_dilution(given.dilution),
            "unit": check_unit(given.unit),
            "control": [word.strip().casefold() for word in names_in(given.control)],
            "common_control": bool(given.common_control),
            "wide": given.wide and choice("wide", given.wide, WIDE_LAYOUTS),
            "log_dose": checked_base(given.log_dose),
        }
        if given.decimal:
            mark = choice("decimal", given.decimal, tuple(_DECIMAL_MARKS))
            values["decimal"] = _DECIMAL_MARKS[mark]
        options = cls(**values, estimates=ignores_n or given.covariance is not None)
        if options.dilution and options.unit_column:
            raise CurveDesignError("A dilution factor has no unit. Remove dilution or unit_column.")
        if options.covariance is not None and options.names_summaries:
            raise CurveDesignError("covariance gives the errors. Remove sd, se and n.")
        return options

    @property
    def names_summaries(self) -> bool:
        """Whether a column of standard deviations, standard errors or sample sizes is named."""
        return bool(self.sd or self.se or self.n)

    @property
    def is_screen(self) -> bool:
        """Whether each group is fitted alone, so that a control may count for several."""
        return self.max_groups == sizes.CURVES

    def spelled_out(self, header: list[str]) -> "ReadOptions":
        """The options, with a list for each one that may name several of these columns."""

        def several(given: str | Sequence[str] | None) -> list[str]:
            if not isinstance(given, str):
                return list(given or ())
            if matches(given, header):
                return [given]
            return [part.strip() for part in given.split(",") if part.strip()]

        return dataclasses.replace(
            self,
            group=several(self.group),
            response=several(self.response),
            experimental_unit=several(self.experimental_unit),
        )

    def places(self, header: list[str]) -> dict[str, int]:
        """The position in a header of each column that `spelled_out` options name."""
        single = filter(None, (self.total, self.sd, self.se, self.n, self.unit_column))
        values = [*(self.group or ()), *filter(None, [self.dose]), *(self.response or ()), *single]
        # A plate may be a covariate too, and a unit may be told by its group and dose.
        labels = [*map(column_of, self.covariates), *(self.experimental_unit or ())]
        labels += filter(None, [self.plate])
        found = named(*values, *labels[: len(self.covariates)])(header)
        return found | named(*dict.fromkeys(labels))(header)


class Block(NamedTuple):
    """The columns that give one response in each row. `group` is from a wide table's heading."""

    response: str
    group: str | None = None
    size: str | None = None
    sd: str | None = None
    se: str | None = None

    @property
    def columns(self) -> list[str]:
        """The names of its columns."""
        return [name for name in (self.response, self.size, self.sd, self.se) if name]
