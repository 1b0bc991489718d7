"""Seeded potency assays on plates, with and without the faults that the checks look for."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

DOSES = 3.0 ** np.arange(-2, 6)


class Assay(NamedTuple):
    """Two samples on each of some plates, with log-logistic curves from 0.1 to 3 and an ED50 of 5.

    Attributes:
        hill: That of the test sample. The reference has 1.2.
        by_plate: The standard deviations of a plate's level, log gain, log ED50 and log Hill slope.
        by_sample: The same for each sample on each plate.
        days: The plates are run on this many days, and `by_day` is the standard deviation of a
            day's log potency.
        sex: The same four effects, of the second replicate over the first in both samples.
        hook: The share of the response that is lost at the top dose.
        idle_columns: The number of further columns, with 2, 3 or more values at random.
    """

    plates: int = 3
    replicates: int = 2
    sigma: float = 0.04
    potency: float = 1.0
    hill: float = 1.2
    by_plate: tuple[float, ...] = (0, 0, 0, 0)
    by_sample: tuple[float, ...] = (0, 0, 0, 0)
    days: int = 1
    by_day: float = 0.0
    sex: tuple[float, ...] = (0, 0, 0, 0)
    hook: float = 0.0
    idle_columns: int = 0

    def draw(self, trial: int) -> pd.DataFrame:
        """The wells of one assay."""
        random = np.random.default_rng([2, trial])
        axes = (range(self.plates), [0, 1], DOSES, range(self.replicates))
        plate, sample, dose, replicate = (x.ravel() for x in np.meshgrid(*axes, indexing="ij"))
        day = plate % self.days
        effects = random.normal(0, self.by_plate, (self.plates, 4))[plate]
        effects += random.normal(0, self.by_sample, (self.plates, 2, 4))[plate, sample]
        level, gain, shift, slope = (effects + np.outer(replicate % 2, self.sex)).T
        shift += sample * (random.normal(0, self.by_day, self.days)[day] - np.log(self.potency))
        hill = np.where(sample, self.hill, 1.2) * np.exp(slope)
        mean = level + np.exp(gain) * (0.1 + 2.9 / (1 + (5 * np.exp(shift) / dose) ** hill))
        mean *= 1 - self.hook * (dose == DOSES[-1])
        table: dict[str, Any] = {"plate": plate, "group": np.array(["ref", "test"])[sample]}
        table |= {"dose": dose, "y": mean + random.normal(0, self.sigma, mean.size)}
        if self.days > 1:
            table["day"] = day
        if any(self.sex):
            table["sex"] = np.array(["F", "M"])[replicate % 2]
        for k in range(self.idle_columns):
            table[f"idle{k}"] = random.integers(0, 2 + k, mean.size)
        return pd.DataFrame(table)
