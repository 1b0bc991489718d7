"""A screen's results, as the table that its user gets."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Int

from .._curves.model import Model
from .._curves.noise import Noise
from .._runtime.values import Numbers
from .batches import Batch
from .fits import BatchFits
from .statuses import STATUSES, TOO_FEW_DOSES, Outcomes
from .wells import Wells

if TYPE_CHECKING:
    import pandas as pd

_RESERVED_COLUMNS = (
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


def _column_name(name: str) -> str:
    """The column of a parameter or of its standard error, with a prefix if its name is reserved."""
    return f"parameter.{name}" if name.removesuffix("_se") in _RESERVED_COLUMNS else name


class ResultColumns:
    """The columns of the results, which are filled batch by batch.

    Args:
        wells: The compounds' wells, without the controls.
        statuses: The status that each compound keeps if it is in no batch.
    """

    def __init__(
        self, model: Model, noise: Noise, wells: Wells, statuses: Int[np.ndarray, " groups"]
    ) -> None:
        self._model = model
        self._statuses = statuses.copy()
        sizes = wells.size if noise.family.has_trials else wells.rows
        self._sample_sizes = np.bincount(wells.group, sizes, statuses.size)
        names = [_column_name(name) for key in model.estimated for name in (key, f"{key}_se")]
        names += [*map(_column_name, model.known), "dose", "lower", "upper"]
        names += ["sigma", "rss"] if noise.family.has_sigma else ["dispersion", "deviance"]
        if noise.estimates_power:
            names.append("power")
        self._figures = {name: np.full(statuses.size, np.nan) for name in names}

    def add(
        self, batch: Batch, fits: BatchFits, outcomes: Outcomes, model_values: Mapping[str, Numbers]
    ) -> None:
        """Record the results of a batch. `model_values` give the parameters that are known."""
        figures = {_column_name(key): model_values[key] for key in self._model.known}
        for k, key in enumerate(self._model.estimated):
            figures[_column_name(key)] = fits.estimate.theta[k, 0]
            figures[_column_name(f"{key}_se")] = fits.uncertainty.errors[k, 0]
        variance = fits.estimate.variances[0]
        # The table takes only those of the figures on the noise that its family has.
        figures |= {
            "dose": outcomes.dose,
            "lower": outcomes.lower,
            "upper": outcomes.upper,
            "sigma": np.sqrt(variance),
            "rss": fits.deviance,
            "dispersion": variance,
            "deviance": fits.deviance,
            "power": fits.estimate.power,
        }
        for name, column in self._figures.items():
            column[batch.groups] = np.where(fits.has_fit, figures[name], np.nan)
        self._statuses[batch.groups] = outcomes.status

    def to_frame(self, names: list[str], names_without_responses: list[str]) -> "pd.DataFrame":
        """The table, with rows at its end for the compounds that have no response at all."""
        import pandas as pd

        padding = (0, len(names_without_responses))
        figures = {
            name: np.pad(column, padding, constant_values=np.nan)
            for name, column in self._figures.items()
        }
        statuses = np.pad(self._statuses, padding, constant_values=TOO_FEW_DOSES)
        return pd.DataFrame(
            {
                "group": [*names, *names_without_responses],
                "n": np.pad(self._sample_sizes.round().astype(int), padding),
                **figures,
                "status": np.array(STATUSES, object)[statuses],
            }
        )
