"""Every keyword that says how to read a table, what to fit or what to compare.

A field here becomes a keyword of the functions that it names in `of`, an entry in their docstrings,
a flag of the command, and an attribute of `ReadOptions`, `FitOptions` or `CompareOptions`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from .signatures import REQUIRED, keyword

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from .._curves.model import Model
    from .._problem.problem import Problem

_WITH_SCREEN = ("analyze", "screen")
_WITH_SIMULATE = ("analyze", "simulate")


@dataclasses.dataclass(frozen=True)
class ReadKeywords:
    """How to read the table."""

    group: str | Sequence[str] | None = keyword(
        REQUIRED,
        "The column that names the groups, or several columns. None for one group or a wide table.",
        flag_help="The column that names the groups, or several like serum,virus. Leave it out for "
        "one group or a wide table.",
        of=_WITH_SCREEN,
    )
    dose: str | None = keyword(
        REQUIRED,
        "The column of doses. They may have units, and `vehicle` or `placebo` means dose 0.",
        of=_WITH_SCREEN,
    )
    response: str | Sequence[str] | None = keyword(
        REQUIRED,
        "The column of responses, or several columns of replicates. None for a wide table.",
        flag_help="The column of responses. Leave it out for a wide table.",
        of=_WITH_SCREEN,
    )
    total: str | None = keyword(
        None,
        "The column of trials, if a binary response is a number of events. For a count, the column "
        "of exposures.",
        of=_WITH_SCREEN,
    )
    sd: str | None = keyword(
        None,
        "The column of standard deviations, if each response is a mean of `n` observations.",
        of=_WITH_SCREEN,
    )
    se: str | None = keyword(
        None,
        "The column of standard errors, in place of `sd`. Without `n`, the rows are taken as "
        "independent estimates with these known errors.",
        of=_WITH_SCREEN,
    )
    n: str | bool | None = keyword(
        None,
        "The column of the number of observations in each mean. False ignores a column named n.",
        flag_help="The column of the number of observations in each mean. The word none ignores a "
        "column named n.",
        of=_WITH_SCREEN,
    )
    covariance: object = keyword(
        None,
        "The covariance matrix of the rows, if they are estimates from an earlier model: an array, "
        "a data frame or a file. Its labels say which row is which. Without labels, it must be in "
        "the order of the rows.",
        flag_help="A file with the covariance matrix of the rows, if they are estimates.",
    )
    covariates: Sequence[str] = keyword(
        (),
        'Columns that enter each group\'s model linearly. `"factor(site)"` makes a column of '
        "numbers categorical.",
        flag_help="Columns that enter each group's model linearly, like age,factor(site).",
    )
    experimental_unit: str | Sequence[str] | None = keyword(
        None,
        "The column, or columns, that name what was independently repeated: the plate, run, "
        "subject, tank or dilution series. The default is the study's experimental unit, or else "
        "the row. `[]` means the row in any case.",
        flag_help="The column, or columns, that name what was independently repeated, like plate.",
    )
    plate: str | None = keyword(
        None,
        "The column of plates. Controls then serve their own plate, and each response becomes a "
        "percentage of the mean of that plate's controls.",
        of=("screen",),
    )
    sheet: str | None = keyword(
        None, "The sheet of a workbook, if more than one has the columns.", of=_WITH_SCREEN
    )
    wide: str | None = keyword(
        None,
        'What the columns of a wide table are, where its headings leave that open: `"groups"` or '
        '`"replicates"`; or `"mean-sd-n"` or `"mean-sem-n"`, for three unnamed columns under each '
        "heading.",
        of=_WITH_SCREEN,
    )
    decimal: str | None = keyword(
        None,
        '`"point"` or `"comma"`, if a number such as 1.000 can be read in two ways.',
        of=_WITH_SCREEN,
    )
    unit: str | None = keyword(
        None,
        "The unit to convert the doses to. A dose that is written without a unit has this one.",
        of=_WITH_SCREEN,
    )
    unit_column: str | None = keyword(
        None, "The column that holds each dose's unit.", of=_WITH_SCREEN
    )
    log_dose: float | str | None = keyword(
        None,
        'The base, if the doses are logarithms: 10, 2, `"e"`, or -10 for -log10. False if they are '
        "not. By default, the column's heading tells.",
        of=_WITH_SCREEN,
    )
    dilution: bool | None = keyword(
        None, "Whether the doses are dilution factors, so that 20 means 1:20.", of=_WITH_SCREEN
    )
    control: Sequence[str] = keyword(
        (),
        "More words that mean the control, as a dose or as a group.",
        flag_help="Another word for the control, as a dose or as a group. May be repeated.",
        of=_WITH_SCREEN,
    )
    common_control: bool = keyword(
        False,
        "Whether the rows at dose 0 serve every group, whatever their label.",
        of=_WITH_SCREEN,
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitKeywords:
    """What to fit."""

    models: str | Model | Sequence[str | Model] | Mapping[str, str | Model] | Problem | None = (
        keyword(
            None,
            "A name or `Model` for all groups; a list, for the groups in sorted order; or a "
            "mapping from the groups' names to their models. A `Problem` gives the models and "
            "their noise, and the defaults of `shared`, `region`, `compare`, `target`, `scale`, "
            "`unit` and `experimental_unit`.",
            flag_help="One model, one for each group in sorted order (linear,emax), or by name "
            "(a=linear,b=emax).",
        )
    )
    candidates: str | Model | Sequence[str | Model] | Mapping[str, str | Model] | None = keyword(
        None,
        "The shapes that each group's curve may have, by name or as `Model`s, where the shape is "
        "not known. The band is then the likelihood band, and holds whichever of them is true.",
        flag_help="The shapes that each group's curve may have, like linear,emax, where the shape "
        "is not known.",
        of=_WITH_SIMULATE,
    )
    shared: Sequence[str] = keyword(
        (),
        "Parameters, or covariates, that the curves have in common.",
        flag_help="Parameters that the curves have in common, like e0,emax.",
    )
    limits: Mapping[str, Sequence[float]] | None = keyword(
        None,
        'Bounds `(lower, upper)` for the fit, by parameter name or by a path like `"weekly.ed50"`. '
        "Equal bounds hold a parameter at that value.",
        flag_help="A parameter's bounds in the fit, like ed50=0.004,6. May be repeated.",
        of=("analyze", "screen", "simulate"),
    )
    family: str | None = keyword(
        None,
        'The distribution of the response: `"normal"`, the default; `"binomial"`, whose model is '
        'the logit; or `"poisson"`, whose model is the log rate.',
        of=_WITH_SCREEN,
    )
    variance: str | Callable[..., object] | None = keyword(
        None,
        'How the variance changes: `"constant"`, the default; `"cv"`, for a constant coefficient '
        'of variation; `"mean^1.5"`, for a variance in proportion to that power of the mean; or '
        '`"power"`, which estimates the power. A JAX function of the dose, or '
        "of the dose and the mean, gives any other.",
        flag_help="How the variance changes: constant, cv, a power of the mean like "
        "mean^1.5, or power to estimate it.",
        of=_WITH_SCREEN,
    )
    dispersion: str | int = keyword(
        "auto",
        'The dispersion of binary and count data: 1, `"estimate"`, or `"auto"`, which estimates it '
        "where the data reject 1 at the 5% level.",
        of=_WITH_SCREEN,
    )
    pooled: bool = keyword(False, "Whether all groups have one variance, as R's drc assumes.")
    outliers: str = keyword("keep", '`"keep"` lists outliers, and `"drop"` also leaves them out.')


@dataclasses.dataclass(frozen=True, kw_only=True)
class CompareKeywords:
    """What to compare."""

    margin: float | Sequence[float] | None = keyword(
        None,
        "The largest difference that counts as similar; for a potency or a target dose, the "
        "largest ratio. A pair gives the lower and the upper limit, such as `(0.8, 1.2)`.",
        flag_help="The largest difference that counts as similar; for a potency or a target dose, "
        "the largest ratio. Or two limits, like 0.8,1.2.",
        of=_WITH_SIMULATE,
    )
    alpha: float = keyword(
        0.05,
        "The significance level. Bands and intervals have the confidence 1 - alpha.",
        of=("analyze", "screen", "simulate"),
    )
    test: str = keyword(
        "band", 'Which test gives the verdict: `"band"`, `"pointwise"` or `"bootstrap"`.'
    )
    band: str = keyword(
        "wald",
        '`"wald"`, for the estimate plus or minus a multiple of its standard error; or '
        '`"likelihood"`, which also holds where a fit is flagged.',
        of=_WITH_SIMULATE,
    )
    compare: str | Sequence[Mapping[str, float]] | None = keyword(
        None,
        'Which groups to compare: each with the `"reference"`, the default; all `"pairs"`; or a '
        'list of contrasts such as `{"east": 1, "west": -1}`.',
        flag_help="reference, pairs, or a contrast like east=1,west=-1, which may be repeated.",
    )
    reference: str | None = keyword(
        None, "The group that the others are compared with. By default, the first in sorted order."
    )
    target: str | Callable[..., object] | None = keyword(
        None,
        'What to compare: the `"curve"`, the default; the `"placebo_adjusted"` curve; the '
        '`"potency"`; a `"target_dose"`; or a function of the parameters.',
        flag_help="What to compare: curve, placebo_adjusted, potency or target_dose.",
    )
    levels: ArrayLike | None = keyword(
        None,
        "For a potency, the shares of the full effect at which doses are compared; 0.5 by default.",
        flag_help="For a potency, shares of the full effect, like 0.1,0.5,0.9.",
    )
    effects: ArrayLike | None = keyword(
        None,
        "For a target dose, the differences from the mean at dose 0 that it must give.",
        flag_help="For a target dose, differences from the mean at dose 0, like 0.2,0.4.",
    )
    region: ArrayLike | None = keyword(
        None,
        "The lowest and the highest dose at which to compare the curves. By default, the range "
        "that all groups' doses cover.",
        flag_help="The lowest and the highest dose at which to compare the curves, like 0,4.",
    )
    scale: str | None = keyword(
        None, '`"linear"` or `"log"`. By default, a dilution series gets the log scale.'
    )
    slope_margin: float | Sequence[float] | None = keyword(
        None,
        "For a potency, limits for each group's slope over the reference's, such as `(0.8, 1.25)`. "
        "Parallelism is then an equivalence test.",
        flag_help="For a potency, limits for each slope over the reference's, like 0.8,1.25.",
    )
    replicates: int = keyword(1999, "The number of samples in each bootstrap.")
    seed: int = keyword(0, "The same seed gives the same result.", of=_WITH_SIMULATE)


DECLARATIONS = (ReadKeywords, FitKeywords, CompareKeywords)


@dataclasses.dataclass(frozen=True, kw_only=True)
class AllKeywords(CompareKeywords, FitKeywords, ReadKeywords):
    """The three together, from which editors and type checkers learn the keywords of `analyze`."""
