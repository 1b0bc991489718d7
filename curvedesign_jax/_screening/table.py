"""A screen's results, as the table that its user gets."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._curves.model import Model
from .._curves.shape import shape_of
from .batches import Batch, Pooled
from .fits import CurveModel, Fits
from .verdicts import FAILED, STATUSES, TOO_FEW
from .wells import Wells

if TYPE_CHECKING:
    import pandas as pd

# A parameter with one of these names gets a prefix.
_TAKEN = (
    "group",
    "n",
    "dose",
    "lower",
    "upper",
    "status",
    "sigma",
    "rss",
    "deviance",
    "dispersion",
    "power",
)


class ResultColumns:
    """The results by column, filled batch by batch. `wanted` are the groups that can be fitted."""

    def __init__(self, model: Model, curve_model: CurveModel, cells: Pooled, wells: Wells) -> None:
        self._model = model
        self._family = curve_model.family
        sizes = wells.size if curve_model.family.has_trials else wells.rows
        self._n = np.bincount(wells.group, sizes, cells.possible.size)
        parameters = len(model.estimated)
        has_enough = np.diff(cells.first) >= parameters
        if curve_model.family.has_sigma:
            has_enough &= np.add.reduceat(cells.rows, cells.first[:-1]) > parameters
        shape = shape_of(model)
        in_domain = cells.doses[cells.first[:-1]] >= (0 if shape and shape.from_zero else -np.inf)
        self.wanted = has_enough & cells.possible & in_domain
        self._code = np.where(has_enough, FAILED, TOO_FEW)
        names = [self._named(x) for key in model.estimated for x in (key, f"{key}_se")]
        names += [*map(self._named, model.known), "dose", "lower", "upper"]
        names += ["sigma", "rss"] if self._family.has_sigma else ["dispersion", "deviance"]
        names += ["power"] * curve_model.noise.estimates_power
        self._figures = {name: np.full(self._n.size, np.nan) for name in names}

    @staticmethod
    def _named(parameter: str) -> str:
        return f"parameter.{parameter}" if parameter.removesuffix("_se") in _TAKEN else parameter

    def add(
        self, batch: Batch, fits: Fits, code: np.ndarray, doses: np.ndarray, known: Any
    ) -> None:
        """Put in the results of a batch. `known` are its model's own values."""
        found = {self._named(key): known[key] for key in self._model.known}
        for k, key in enumerate(self._model.estimated):
            found[self._named(key)] = fits.estimate.theta[k, 0]
            found[self._named(f"{key}_se")] = fits.uncertainty.errors[k, 0]
        found |= dict(zip(("dose", "lower", "upper"), doses, strict=True))
        variance = fits.estimate.variances[0]
        found |= {"sigma": np.sqrt(variance), "dispersion": variance, "power": fits.estimate.power}
        found |= {"rss": fits.deviance, "deviance": fits.deviance}
        for name, column in self._figures.items():
            column[batch.groups] = np.where(fits.found, found[name], np.nan)
        self._code[batch.groups] = code

    def frame(self, names: list[str], empty: list[str]) -> "pd.DataFrame":
        """The table, with rows at its end for the groups that have no response at all."""
        import pandas as pd

        more = len(empty)
        columns = {"group": [*names, *empty], "n": np.pad(self._n.round().astype(int), (0, more))}
        columns |= {
            k: np.pad(x, (0, more), constant_values=np.nan) for k, x in self._figures.items()
        }
        code = np.pad(self._code, (0, more), constant_values=TOO_FEW)
        return pd.DataFrame(columns | {"status": np.array(STATUSES, object)[code]})
