"""The dicts that an `Analysis` holds, with the type of each key."""

from typing import NotRequired, TypedDict


class ComparisonRecord(TypedDict):
    """One contrast of the groups; for a target other than the curve, at one level or effect.

    Attributes:
        weights: The weight of each group in the contrast.
        lower: The lower confidence limit. For curves it is the lowest point of the band, and for a
            dose target it is a ratio.
        upper: The upper confidence limit.
        similar: Whether both limits are within the margin; None without a margin.
        max_difference: For curves, the largest absolute contrast of the fits.
        dose: For curves, the dose at which that is reached.
        level: For a potency, the share of the full effect.
        effect: For a target dose, the difference from the mean at dose 0.
        response: For parallel curves without a plateau, the response whose doses are compared.
        entry: For a target function, the position in its result.
        estimate: For a target, its contrast; for a dose target, on the log scale.
        standard_error: The standard error of `estimate`; NaN with candidates.
        ratio: For a dose target, the ratio of the doses.
        open: The ends, `"lower"` and `"upper"`, at which the data do not bound the interval.
    """

    weights: dict[str, float]
    lower: float
    upper: float
    similar: bool | None
    max_difference: NotRequired[float]
    dose: NotRequired[float]
    level: NotRequired[float]
    effect: NotRequired[float]
    response: NotRequired[float]
    entry: NotRequired[int]
    estimate: NotRequired[float]
    standard_error: NotRequired[float]
    ratio: NotRequired[float]
    open: NotRequired[list[str]]


class TargetDose(TypedDict):
    """One group's dose for a level or an effect, with its confidence interval.

    Attributes:
        standard_error: The standard error of the logarithm of the dose.
        open: The ends, `"lower"` and `"upper"`, at which the data do not bound the interval.
        extrapolated: Whether the dose lies outside those that were tested.
    """

    group: str
    level: NotRequired[float]
    effect: NotRequired[float]
    standard_error: float
    dose: float
    lower: float
    upper: float
    open: list[str]
    extrapolated: bool


class Check(TypedDict):
    """The check of one assumption. A failed check withholds the verdict of similarity.

    Attributes:
        p_value: The p-value, if the check is a test that could be made.
        held: Whether the assumption passed; None if it could not be checked.
        finding: What was found and what to do about it; empty if there is nothing to say.
    """

    name: str
    p_value: float | None
    held: bool | None
    finding: str


class HypothesisTest(TypedDict):
    """A test, such as that for lack of fit.

    Attributes:
        test: The name of the statistic: `"F"`, `"likelihood ratio"` or `"largest t"`.
        df: Its degrees of freedom.
    """

    test: str
    statistic: float
    df: list[int]
    p_value: float


class ParameterDifference(TypedDict):
    """A contrast of one parameter between separate curves, with its simultaneous interval."""

    parameter: str
    weights: dict[str, float]
    estimate: float
    standard_error: float
    lower: float
    upper: float


class SharingTest(HypothesisTest):
    """The test of the `shared` parameters against separate curves, with their `differences`."""

    shared: list[str]
    differences: list[ParameterDifference]


class DispersionTest(TypedDict):
    """Pearson's test that binary or count data vary no more than their family says.

    Attributes:
        factor: Pearson's χ² over its degrees of freedom.
        deviance: The residual deviance, and `df` its degrees of freedom.
    """

    factor: float
    p_value: float
    deviance: float
    df: int


class Outlier(TypedDict):
    """A row that lies far from its curve.

    Attributes:
        row: Its number in the file.
        standard_deviations: Its distance from a robust fit.
        dropped: Whether it was left out of the analysis.
    """

    group: str
    row: int
    dose: float
    response: float
    standard_deviations: float
    dropped: bool


class SourceFile(TypedDict):
    """The name of the data's file, and its SHA-256 checksum."""

    file: str
    sha256: str
