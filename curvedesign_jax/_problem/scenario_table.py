"""Scenarios as a table of numbers, such as the draws of a posterior or the rows of a grid."""

from collections.abc import Iterator, Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._runtime.values import Numbers, namespace
from .scenario import Scenario

WEIGHT = "weight"


class ScenarioTable(eqx.Module):
    """Scenarios that set the same paths, held as arrays. It is a sequence of `Scenario`s.

    Attributes:
        values: What each row sets. They may be traced.
        weights: Each row's weight in an average; None if all are equal.
    """

    paths: tuple[str, ...] = eqx.field(static=True)
    values: Float[Numbers, "rows paths"]
    weights: Float[Numbers, " rows"] | None

    def __len__(self) -> int:
        return self.values.shape[-2]

    def __getitem__(self, row: int) -> Scenario:
        weight = 1.0 if self.weights is None else self.weights[row]
        return Scenario(self.settings(self.values[row]), weight)

    def __iter__(self) -> Iterator[Scenario]:
        return map(self.__getitem__, range(len(self)))

    def settings(self, row: Float[Numbers, " paths"]) -> dict[str, Numbers]:
        """The values of one row, by path."""
        return {path: row[k] for k, path in enumerate(self.paths)}

    def columns(self) -> dict[str, Float[Numbers, " rows"]]:
        """The columns that the paths name, without the weights."""
        return self.settings(self.values.T)

    def with_rows(self, rows: Int[np.ndarray, " chosen"]) -> "ScenarioTable":
        """The table of some rows."""
        weights = None if self.weights is None else self.weights[rows]
        return ScenarioTable(self.paths, self.values[rows], weights)


Scenarios = tuple[Scenario, ...] | ScenarioTable


def is_table(given: object) -> bool:
    """Whether scenarios were given as a mapping of columns or as a data frame."""
    return isinstance(given, Mapping | ScenarioTable) or hasattr(type(given), "columns")


def scenario_weights(scenarios: Scenarios) -> Float[Numbers, " scenarios"]:
    """Each scenario's weight; a single 1 if there are none."""
    if isinstance(scenarios, ScenarioTable):
        return np.ones(len(scenarios)) if scenarios.weights is None else scenarios.weights
    weights: list[Numbers] = [each.weight for each in scenarios] or [1.0]
    return namespace(weights).array(weights)


def sampled_scenarios(scenarios: Scenarios, count: int) -> list[int]:
    """The positions of all listed scenarios, or of up to `count` evenly spaced rows of a table."""
    total = len(scenarios)
    if total <= count or not isinstance(scenarios, ScenarioTable):
        return list(range(total))
    return np.linspace(0, total - 1, count).round().astype(int).tolist()
