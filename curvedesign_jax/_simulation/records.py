"""The dicts that a `Simulation` and a `SimulatedDesign` hold, with the type of each key."""

from typing import NotRequired, TypedDict


class ScenarioFigures(TypedDict):
    """What simulated trials show when one scenario is the truth.

    Attributes:
        scenario: The number of the scenario, counted from 1.
        changes: What the scenario sets, in words.
        width: The mean of the band's greatest width.
        coverage: The share of bands that contain the true difference everywhere.
        power: The share of trials that show similarity, by the name of the test.
        trials: How many trials were simulated; absent with a `fault`.
        fault: Why the scenario could not be simulated, if so. Its figures are then NaN.
    """

    scenario: int
    changes: str
    width: float
    coverage: float
    power: dict[str, float]
    trials: NotRequired[int]
    fault: NotRequired[str]


class DesignFigures(TypedDict):
    """The band of one design, averaged over the scenarios; NaN if it could not be simulated.

    Attributes:
        width: The mean of the band's greatest width.
        width_error: The Monte Carlo standard error of `width`.
        coverage: The share of bands that contain the true difference everywhere.
        coverage_error: The Monte Carlo standard error of `coverage`.
    """

    width: float
    width_error: float
    coverage: float
    coverage_error: float


# The design that was chosen by simulation, and the two that it is compared with.
FiguresByDesign = TypedDict(
    "FiguresByDesign",
    {"simulated": DesignFigures, "large-sample optimum": DesignFigures, "usual": DesignFigures},
)
