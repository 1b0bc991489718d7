"""Running every check that applies to an analysis."""

import functools
from typing import NamedTuple

from ..contrasts import Comparison
from ..fitting.fitted_groups import FittedGroups
from ..fitting.parallel import shape_parameters
from ..options.comparing import CompareOptions
from ..records import Check, HypothesisTest, SharingTest
from .allowed_options import AllowedOptions
from .column_tests import linearised_contrasts
from .dispersion import check_dispersion
from .lack_of_fit import check_lack_of_fit, lack_of_fit_test
from .parallelism import check_shapes
from .sharing import sharing_test
from .unused_columns import check_unused_columns
from .variance import check_equal_variance


class Checks(NamedTuple):
    """The results of all checks.

    Attributes:
        lack_of_fit: The test for lack of fit, if it could be made.
        sharing: The test of the shared parameters against separate curves, if there are any.
        assumptions: Every check that applies, in the order in which they are reported.
        notes: Findings that the user should read although their check did not fail.
    """

    lack_of_fit: HypothesisTest | None
    sharing: SharingTest | None
    assumptions: tuple[Check, ...]
    notes: list[str]


def _unshared_parallel_parameters(
    fitted: FittedGroups, options: CompareOptions, shape_checks: list[Check]
) -> list[str]:
    """The shape parameters that are fitted to each group, but passed the check of parallelism."""
    are_parallel = bool(shape_checks) and all(check["held"] for check in shape_checks)
    if options.target_name != "potency" or not are_parallel:
        return []
    return [name for name in shape_parameters(fitted) or () if name not in fitted.regression.shared]


def run_checks(
    fitted: FittedGroups,
    curves: Comparison,
    compared: Comparison,
    options: CompareOptions,
    allowed: AllowedOptions,
) -> Checks:
    """Run every check that applies.

    Args:
        fitted: The fitted groups.
        curves: The contrasts of the whole curves.
        compared: The contrasts that give the verdict, such as those of the potencies.
        options: What is compared, and within which margins.
        allowed: The options that a finding may recommend.
    """
    sharing = sharing_test(fitted, curves, options)
    shape_checks = check_shapes(fitted, curves, options, sharing)
    # A difference of slopes that their margin accepts must not fail as a lack of fit.
    fit_to_test = fitted if options.slope_margin is None else fitted.separate or fitted
    lack_of_fit = lack_of_fit_test(fit_to_test)

    parallel_in = _unshared_parallel_parameters(fitted, options, shape_checks)
    # Most tables have no column to test, and need no gradients.
    contrasts = functools.cache(lambda: linearised_contrasts(fitted, compared, parallel_in))
    curves_p_value = min((test["p_value"] for test in (lack_of_fit, sharing) if test), default=1.0)
    column_checks = check_unused_columns(fitted, allowed, contrasts, curves_p_value)

    arms = fitted.regression.arms
    checks = []
    if all(arm.family.has_sigma for arm in arms):
        columns_with_effect = [
            column for column, check in column_checks.items() if check["held"] and check["finding"]
        ]
        checks.append(check_equal_variance(fitted, allowed, columns_with_effect))
    checks.append(check_lack_of_fit(fit_to_test, allowed, lack_of_fit))
    if all(arm.family.is_counted for arm in arms):
        checks.append(check_dispersion(fitted))
    notes = [check["finding"] for check in shape_checks if check["held"]]
    notes += [check["finding"] for check in column_checks.values() if check["held"] is not False]
    return Checks(
        lack_of_fit=lack_of_fit,
        sharing=sharing,
        assumptions=(*checks, *shape_checks, *column_checks.values()),
        notes=[note for note in notes if note],
    )
