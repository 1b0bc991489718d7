"""What the user says of a table of observations."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..._runtime import sizes
from ..._runtime.names import matches
from ..files.table import named
from .covariates import column_of


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The columns to read, and the choices that settle what a table leaves open: see `analyze`.

    Attributes:
        dose: The column of doses; empty if they are the headings.
        wanted: The groups that were asked for; all, if it is empty.
        counted: Whether the responses are numbers of events.
        log_dose: The base of the doses' logarithms, negative for -log; 0 if they are none; None
            if the heading is to tell.
        estimates: Whether the rows are estimates with known errors, even if there is a column n.
        dilution: Whether the doses are dilution factors; None if that was not said.
        most_groups: The limit on their number, which is `sizes.CURVES` in a screen.
    """

    group: str | Sequence[str] | None
    dose: str
    response: str | Sequence[str] | None
    total: str | None = None
    sd: str | None = None
    se: str | None = None
    n: str | None = None
    covariates: Sequence[str] = ()
    experimental_unit: str | Sequence[str] | None = None
    wanted: Sequence[str] = ()
    counted: bool = False
    sheet: str | None = None
    unit: str | None = None
    control: Sequence[str] = ()
    common_control: bool = False
    decimal: str | None = None
    wide: str | None = None
    log_dose: float | None = None
    estimates: bool = False
    covariance: Any = None
    plate: str | None = None
    unit_column: str | None = None
    dilution: bool | None = None
    most_groups: int = sizes.GROUPS

    @property
    def is_screen(self) -> bool:
        """Whether each group is fitted alone, so that a control may count for several."""
        return self.most_groups == sizes.CURVES

    def spelled_out(self, header: list[str]) -> "ReadOptions":
        """The request with a list for each option that may name several of these columns."""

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
        """Where each column of a request that is `spelled_out` is."""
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
