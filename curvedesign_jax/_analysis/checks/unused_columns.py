"""The check that rows are independent, as far as the table's unused columns can tell.

It fails if the comparison differs between the values of a column, as it may between days. A column
that acts alike in all groups gets only a note.
"""

from collections.abc import Callable

from ..fitting.fitted_groups import FittedGroups
from ..records import Check
from .allowed_options import AllowedOptions
from .column_tests import ColumnTest, LinearisedContrast, column_test
from .outcomes import SIGNIFICANCE_LEVEL, check_record

# The check fails below this p-value, for all unused columns together. It is above the usual level,
# since a column often has few values and its test has little power.
_INTERACTION_LEVEL = 0.025
# Below this p-value for the curves, their lack of fit may be mistaken for a column's effect.
_POSSIBLE_MISFIT_LEVEL = 0.05


def _with_bonferroni_correction(tests: dict[str, ColumnTest]) -> dict[str, ColumnTest]:
    """Multiply each kind of p-value by the number of columns that have one."""

    def corrected(p_value: float | None, count: int) -> float | None:
        return None if p_value is None else min(p_value * count, 1.0)

    effects = sum(test.effect is not None for test in tests.values())
    interactions = sum(test.interaction is not None for test in tests.values())
    return {
        column: test._replace(
            effect=corrected(test.effect, effects),
            interaction=corrected(test.interaction, interactions),
        )
        for column, test in tests.items()
    }


def _check_column(
    fitted: FittedGroups,
    allowed: AllowedOptions,
    column: str,
    test: ColumnTest,
    *,
    curves_misfit: bool,
) -> Check:
    """Turn a column's corrected tests into a check. `curves_misfit` if the curves failed theirs."""
    name = f"independent rows within {column}"
    labels = fitted.observations.other_columns[column]
    has_effect = test.effect is not None and test.effect < SIGNIFICANCE_LEVEL
    if test.confounded_with == "group":
        finding = (
            f"Column {column!r} changes only with the group, so its effect cannot be separated "
            "from that of the groups. If it is a plate or a run, the intervals hold only for the "
            "ones in these data."
        )
        return check_record(name, held=None, finding=finding)
    if test.confounded_with == "dose" and curves_misfit:
        finding = (
            f"Column {column!r} changes only with the group and the dose, so its effect cannot be "
            "separated from a lack of fit of the curves."
        )
        return check_record(name, held=None, finding=finding if has_effect else "")
    p_value = test.interaction
    has_interaction = p_value is not None and p_value < _INTERACTION_LEVEL
    passed = None if p_value is None else True
    if not (has_interaction or has_effect):
        return check_record(name, held=passed, p_value=p_value)

    advice = []
    if allowed.allows_as_unit(labels):
        instead = "" if fitted.units is None else " in place of the present unit"
        advice.append(
            f"If it identifies the units that were repeated, give --experimental-unit {column} "
            f'(experimental_unit="{column}"){instead}.'
        )
    if has_interaction:
        subject = "comparison" if len(fitted.rows) > 1 else "curve"
        lead = (
            f"The {subject} differs between the values of column {column!r} (p = {p_value:.2g}), "
            "so rows with the same value are not independent."
        )
        verb = "Otherwise, analyse" if advice else "Analyse"
        advice.append(f"{verb} each value separately, or leave out any rows that do not belong.")
        return check_record(name, held=False, p_value=p_value, finding=" ".join([lead, *advice]))

    lead = f"Column {column!r} explains part of the residuals (p = {test.effect:.2g})"
    if p_value is None:
        lead += ", and the data cannot tell whether it changes the comparison."
    else:
        lead += ", but the result does not differ clearly between its values."
    if allowed.allows_as_covariate(labels):
        advice.append(f"Adding factor({column}) to the covariates may narrow the intervals.")
    advice.append("If it marks rows that do not belong, such as blank wells, leave those out.")
    return check_record(name, held=passed, p_value=p_value, finding=" ".join([lead, *advice]))


def check_unused_columns(
    fitted: FittedGroups,
    allowed: AllowedOptions,
    contrasts: Callable[[], list[LinearisedContrast]],
    curves_p_value: float,
) -> dict[str, Check]:
    """Check each unused column whose values repeat.

    Args:
        fitted: The fitted groups.
        allowed: The options that a finding may recommend.
        contrasts: Gives the contrasts that decide the verdict, linearised.
        curves_p_value: The smaller of the p-values for lack of fit and for the shared parameters.

    Returns:
        The check of each column, by the column's name.
    """
    columns = fitted.observations.other_columns
    if not columns or fitted.observations.are_estimates:
        return {}
    may_misfit = curves_p_value < _POSSIBLE_MISFIT_LEVEL
    tests = {
        column: test
        for column, labels in columns.items()
        if (test := column_test(fitted, labels, contrasts, free_means=may_misfit)) is not None
    }
    curves_misfit = curves_p_value < SIGNIFICANCE_LEVEL
    return {
        column: _check_column(fitted, allowed, column, test, curves_misfit=curves_misfit)
        for column, test in _with_bonferroni_correction(tests).items()
    }
