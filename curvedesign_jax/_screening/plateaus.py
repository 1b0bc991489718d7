"""Do a compound's doses reach both plateaus of its curve? A likelihood ratio test.

A curve that has only begun to fall is often fitted best by a small, steep step, whose plateau has a
small standard error. A much larger effect then fits nearly as well, which only a refit shows.

The refit forces the plateau further out with a pseudo-observation: an invented response with a very
large weight, at a dose far outside the tested ones. That works for any model, whether or not the
plateau is one of its parameters.
"""

import numpy as np
from jaxtyping import Bool, Float

from .._curves.model import frozen
from .._curves.shape import shape_of
from .._estimation.data import Cells, Data
from .._estimation.limits import parameter_space
from .._estimation.search import search
from .._estimation.system import estimands
from .._runtime.padding import extended, padded_size
from .batches import CELL_PADDING, Batch
from .fits import BatchFits, CurveModel
from .patterns import f_test

# A plateau is reached if the data rule out that it lies further out, by this share of the effect.
# A smaller share refuses many good curves, and a larger one passes ED50s near the highest dose.
_PLATEAU_SHIFT = 0.6
# A plateau is extrapolated if the fitted curve, at the outermost dose, is still more than this
# share of the effect short of it.
_MAX_SHORTFALL = 0.2
# For an extrapolated plateau, the data must rule out this smaller shift.
_EXTRAPOLATED_PLATEAU_SHIFT = 0.25
# The significance level of the test, which is one-sided.
_ALPHA = 0.05
# This multiple of the highest dose stands for infinity. Formulas overflow at much larger ones.
_FAR_DOSE_FACTOR = 1e6
# The pseudo-observation has this many times the weight of all the data.
_PSEUDO_OBSERVATION_WEIGHT = 100.0
# No refit is needed if even the last dose but one is not short of the plateau, and the plateau's
# standard error is below this share of the effect. Refits then change under 1 status in 200.
_MAX_ERROR_WITHOUT_REFIT = 0.08


def _with_pseudo_observation(
    data: Data, dose: float, response: Float[np.ndarray, " sets"], *, is_lowest: bool
) -> Data:
    """Add a heavy observation in a cell of its own: the first if `is_lowest`, or else the last."""
    cells = data.cells
    used = int(np.flatnonzero(cells.counts.any((1, 2)))[-1]) + 1
    size = padded_size(used + 1, CELL_PADDING)
    index = 0 if is_lowest else used

    def with_cell(
        values: Float[np.ndarray, "cells 1 sets"],
        new_value: Float[np.ndarray, "..."] | float,
        padding: str = "constant",
    ) -> Float[np.ndarray, "size 1 sets"]:
        return extended(np.insert(values[:used], index, new_value, 0), size, 0, padding)

    new_cells = Cells(
        doses=with_cell(cells.doses, dose, "edge"),
        counts=with_cell(cells.counts, _PSEUDO_OBSERVATION_WEIGHT * cells.counts.sum(0)),
        rows=with_cell(cells.rows, 1.0),
        covariates=np.zeros((0, size, 1, 1)),
    )
    return Data(new_cells, with_cell(data.means, response), with_cell(data.within, 0.0))


def _data_allow_response(
    curve_model: CurveModel,
    batch: Batch,
    fits: BatchFits,
    dose: float,
    response: Float[np.ndarray, " sets"],
    needed: Bool[np.ndarray, " sets"],
) -> Bool[np.ndarray, " sets"]:
    """Whether each set's data are consistent with a `response` at a `dose` outside the tested ones.

    The result is False where it is not `needed`, and where the family has no such response.
    """
    family = curve_model.family
    estimate = fits.estimate
    is_allowed = np.zeros(needed.size, bool)
    sets = np.flatnonzero(
        needed & (family.min_response < response) & (response < family.max_response)
    )
    if not sets.size:
        return is_allowed
    # The refit keeps the weights of the best fit, so that the two misfits can be compared.
    cells = batch.data.cells
    weighted = batch.data._replace(
        cells=cells._replace(counts=cells.counts * estimate.relative),
        within=batch.data.within * estimate.relative,
    )
    weighted = weighted.pick(sets)
    model = frozen(curve_model.model_at(batch.top_dose))
    space = parameter_space(model, family, batch.span, curve_model.limits, cells=weighted.cells)
    data = _with_pseudo_observation(
        weighted, dose, response[sets], is_lowest=dose < batch.span.max()
    )
    refits = search(model, fits.system, space, data)[0]
    extra_misfit = refits.misfit - estimate.misfits[0, sets]
    two_sided_p_value = f_test(
        extra_misfit,
        numerator_df=1,
        variance=estimate.variances[0, sets],
        denominator_df=fits.degrees_of_freedom[sets],
    )
    # A refit that fails rules nothing out.
    is_allowed[sets] = ~(np.isfinite(extra_misfit) & (two_sided_p_value / 2 < _ALPHA))
    return is_allowed


def _plateau_doses(curve_model: CurveModel, batch: Batch) -> tuple[float, float]:
    """A dose far below the tested ones and one far above, at which the curve is on its plateaus."""
    shape = shape_of(curve_model.model_at(1.0))
    far_above = _FAR_DOSE_FACTOR * batch.top_dose
    if shape is not None and shape.two_plateaus and not shape.log_base:
        return -far_above, far_above
    return batch.span[batch.span > 0].min(initial=far_above) / _FAR_DOSE_FACTOR, far_above


def _outer_doses(data: Data) -> Float[np.ndarray, "4 sets"]:
    """Each set's lowest and highest dose, and then its second lowest and second highest."""
    doses = np.where(data.cells.counts > 0, data.cells.doses, np.nan)[:, 0]
    lowest = np.nanmin(doses, 0)
    highest = np.nanmax(doses, 0)
    second_lowest = np.where(doses > lowest, doses, highest).min(0)
    second_highest = np.where(doses < highest, doses, lowest).max(0)
    return np.stack([lowest, highest, second_lowest, second_highest])


def lacks_plateau(
    curve_model: CurveModel,
    batch: Batch,
    fits: BatchFits,
    needed: Bool[np.ndarray, " sets"],
) -> Bool[np.ndarray, " sets"]:
    """Which `needed` curves may have a much larger effect, beyond either end of their doses."""
    far_below, far_above = _plateau_doses(curve_model, batch)
    tested = _outer_doses(batch.data)
    far_doses = np.broadcast_to([[far_below], [far_above]], (2, needed.size))
    doses = np.concatenate([far_doses, tested])[:, None]
    estimate = fits.estimate
    responses, whitened_gradients = estimands(
        fits.system, batch.data.cells, "curve", "standard", estimate.theta, estimate.relative, doses
    )
    # Each of these has a row for the low end of the doses, and one for the high end.
    plateaus, at_outermost, at_next_dose = np.split(responses[:, 0], 3)
    plateau_errors = np.sqrt((whitened_gradients[:, :2, 0] ** 2).sum(0) * estimate.variances)
    effect = plateaus[1] - plateaus[0]

    is_reached_twice = np.abs((at_next_dose - plateaus) / effect) <= _MAX_SHORTFALL
    is_precise = plateau_errors <= _MAX_ERROR_WITHOUT_REFIT * np.abs(effect)
    is_evident = is_reached_twice & is_precise
    # Controls at dose 0 observe the plateau of the low doses directly.
    is_evident[0] |= tested[0] <= far_below
    is_extrapolated = np.abs((at_outermost - plateaus) / effect) > _MAX_SHORTFALL
    shift = np.where(is_extrapolated, _EXTRAPOLATED_PLATEAU_SHIFT, _PLATEAU_SHIFT)
    shifted_plateaus = plateaus + shift * [-effect, effect]

    is_lacking = needed & ~np.isfinite(effect)
    for end, dose in enumerate((far_below, far_above)):
        needs_refit = needed & ~is_lacking & ~is_evident[end]
        is_lacking |= _data_allow_response(
            curve_model, batch, fits, dose, shifted_plateaus[end], needs_refit
        )
    return is_lacking
