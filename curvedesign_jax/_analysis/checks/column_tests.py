"""Testing one column that the analysis did not use, such as a day or a plate.

There are two questions: whether it explains part of the residuals, and whether it changes the
comparison of the groups. Each value of the column is a *level*.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from ..._estimation.jackknife import truncated_svd
from ..._estimation.predictions import parameter_gradients
from ..._estimation.tolerances import TINY
from ..contrasts import Comparison
from ..fitting.fitted_groups import FittedGroups
from .error_terms import indicator_basis
from .level_models import AlternativeModel, NullModel, combination_codes, determines
from .sharing import parameter_slots

# The comparison is tested at this many of its doses, levels or effects. More would repeat them.
_MAX_POSITIONS = 5
# Contrasts beyond this number, or that of the groups, are differences of the earlier ones.
_MAX_CONTRASTS = 20
# With more levels than this, a curve for each would take long, and each gets only its offsets.
_MAX_LEVELS_WITH_CURVES = 5000


class ColumnTest(NamedTuple):
    """The tests of one column. A p-value is None where the data cannot give that test.

    Attributes:
        effect: The p-value of the hypothesis that the curves are the same at every level.
        interaction: The p-value of the hypothesis that the comparison is the same at every level.
        confounded_with: `"group"` if a row's group determines its level, and `"dose"` if its group
            and dose together do.
    """

    effect: float | None
    interaction: float | None
    confounded_with: Literal["group", "dose"] | None = None


class LinearisedContrast(NamedTuple):
    """A contrast of the groups, as a linear function of their parameters.

    Attributes:
        weights: The weight of each group.
        target_gradients: The gradients of the contrast of the target, at a few of its z.
        shape_gradients: The gradients of the same contrast of each parameter in which the curves
            are parallel.
    """

    weights: Float[np.ndarray, " groups"]
    target_gradients: Float[np.ndarray, "slots groups z"]
    shape_gradients: Float[np.ndarray, "slots groups parameters"]


def linearised_contrasts(
    fitted: FittedGroups, comparison: Comparison, parallel_in: Sequence[str]
) -> list[LinearisedContrast]:
    """Linearise the contrasts of a comparison at a few of its doses, levels or effects.

    `parallel_in` names parameters that are not shared, but that the groups may be taken to have in
    common.
    """
    group_count = len(fitted.rows)
    _, gradients = parameter_gradients(
        fitted.regression, fitted.estimate, comparison.target, comparison.z
    )
    evenly_spaced = np.linspace(0, len(comparison.z) - 1, _MAX_POSITIONS)
    positions = np.unique(evenly_spaced.round().astype(int))
    target_gradients = gradients[..., 0][:, positions].swapaxes(1, 2)
    slots = np.arange(len(gradients))[:, None, None]
    is_shape_slot = slots == parameter_slots(fitted, parallel_in).reshape(-1, group_count).T
    contrasts = []
    for weights in comparison.weights[: max(_MAX_CONTRASTS, group_count)]:
        by_group = weights[:, None]
        # A group outside the contrast may have no target, and then has NaN for its gradients.
        weighted = np.where(by_group != 0, by_group * target_gradients, 0.0)
        contrasts.append(LinearisedContrast(weights, weighted, by_group * is_shape_slot))
    return contrasts


def _bonferroni_p_value(p_values: list[float | None]) -> float | None:
    """The smallest p-value times the number of tests that could be made; None if none could."""
    available = [p_value for p_value in p_values if p_value is not None]
    return min(len(available) * min(available), 1.0) if available else None


def _interaction_p_value(
    curves: AlternativeModel | None, offsets: AlternativeModel, contrasts: list[LinearisedContrast]
) -> float | None:
    """Test that every contrast is the same at all levels.

    Each level estimates it from its own `curves`. Where the levels have too few doses for that, the
    contrast of the groups' mean residuals, their `offsets`, takes its place.
    """
    model = offsets.null.linear
    # The columns of the offsets were scaled to length 1, which these lengths undo.
    offset_lengths = np.sqrt(np.bincount(model.group, model.root**2)) + TINY
    p_values: list[float | None] = []
    for weights, target_gradients, shape_gradients in contrasts:
        is_involved = weights != 0
        estimands = np.tensordot(model.back, target_gradients)
        estimands = estimands[:, np.isfinite(estimands).all(0) & estimands.any(0)]
        if shape_gradients.size:
            # The potency of parallel curves is more precise, and so shows a smaller difference. It
            # is the first estimand, adjusted for the differences in shape.
            shapes = np.tensordot(model.back, shape_gradients)
            basis = truncated_svd(shapes / (np.linalg.norm(shapes, axis=0) + TINY))[0]
            first = estimands[:, :1]
            estimands = np.c_[estimands, first - basis @ (basis.T @ first)]
        tests = [] if curves is None else list(curves.interaction_p_values(is_involved, estimands))
        if all(p_value is None for p_value in tests):
            of_offsets = (weights / offset_lengths)[:, None]
            tests = list(offsets.interaction_p_values(is_involved, of_offsets))
        p_values += tests
    return _bonferroni_p_value(p_values)


def column_test(
    fitted: FittedGroups,
    labels: Shaped[np.ndarray, " rows"],
    contrasts: Callable[[], list[LinearisedContrast]],
    *,
    free_means: bool,
) -> ColumnTest | None:
    """Test a column for an effect on the curves, and on their comparison.

    Args:
        fitted: The fitted groups.
        labels: The column's value in each row.
        contrasts: Gives the `linearised_contrasts`. It is called only if they are needed.
        free_means: Whether to take the residuals from a free mean at each dose, so that a lack of
            fit of the curves is not mistaken for an effect of the column.

    Returns:
        The tests. None if the column is constant, differs in every row, or is nested within the
        experimental units, whose standard errors allow for it already.
    """
    used = np.concatenate(fitted.rows)
    level = combination_codes(labels.astype(str))
    unit_labels = fitted.observations.units
    unit = (
        np.zeros_like(level) if unit_labels is None else combination_codes(unit_labels.astype(str))
    )
    group = np.repeat(np.arange(len(fitted.rows)), [rows.size for rows in fitted.rows])
    if np.unique(level[used]).size in (1, used.size):
        return None
    if unit_labels is not None and determines(level[used], unit[used]):
        return None
    if determines(group, level[used]):
        return ColumnTest(effect=None, interaction=None, confounded_with="group")
    null = NullModel(fitted, level, unit, free_means=free_means)
    model = null.linear
    curves = None
    if null.level_count <= _MAX_LEVELS_WITH_CURVES:
        curves = AlternativeModel(null, model.basis)
    offsets = AlternativeModel(null, indicator_basis(model.group, model.root).toarray())
    alternatives = [offsets] if curves is None else [curves, offsets]
    return ColumnTest(
        effect=_bonferroni_p_value([alternative.effect_p_value() for alternative in alternatives]),
        interaction=_interaction_p_value(curves, offsets, contrasts()),
        confounded_with="dose" if null.follows_dose else None,
    )
