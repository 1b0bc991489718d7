"""Do a compound's doses reach both plateaus of its curve? A likelihood ratio test.

A curve that has only begun to fall is often fitted best by a small, steep step, whose plateau has a
small standard error. A much larger effect then fits nearly as well, which only a refit shows.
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
from .batches import CELLS_A_SIZE, Batch
from .fits import CurveModel, Fits
from .patterns import f_test

# A plateau is seen if the data rule out that it lies further off, by this share of the effect.
# A smaller share refuses many good curves, and a larger one passes ED50s near the highest dose.
_FURTHER = 0.6
# Where the fit itself stops this share of the effect short of a plateau,
_SHORT = 0.2
# the plateau is extrapolated, and the data must rule out this smaller share.
_FURTHER_IF_SHORT = 0.25
# The level of the test, which is one-sided.
_LEVEL = 0.05
# This multiple of the highest dose stands for infinity. Formulas overflow at much larger ones.
_FAR = 1e6
# The observation that holds a plateau in a refit has this many times the weight of all the data.
_STIFFNESS = 100.0
# No refit is needed if even the last dose but one is not short of the plateau, and the plateau's
# standard error is below this share of the effect. Refits then change under 1 status in 200.
_PRECISE = 0.08


def _with_observation(
    data: Data, dose: float, response: Float[np.ndarray, " sets"], is_first: bool
) -> Data:
    """The data with a heavy observation in a cell of its own, before or after the others."""
    cells = data.cells
    used = int(np.flatnonzero(cells.counts.any((1, 2)))[-1]) + 1
    size = padded_size(used + 1, CELLS_A_SIZE)

    def added(values: np.ndarray, new: np.ndarray | float, mode: str = "constant") -> np.ndarray:
        return extended(np.insert(values[:used], 0 if is_first else used, new, 0), size, 0, mode)

    more = Cells(
        doses=added(cells.doses, dose, "edge"),
        counts=added(cells.counts, _STIFFNESS * cells.counts.sum(0)),
        rows=added(cells.rows, 1.0),
        covariates=np.zeros((0, size, 1, 1)),
    )
    return Data(more, added(data.means, response), added(data.within, 0.0))


def _allows(
    curve_model: CurveModel,
    batch: Batch,
    fits: Fits,
    dose: float,
    response: Float[np.ndarray, " sets"],
    needed: Bool[np.ndarray, " sets"],
) -> Bool[np.ndarray, " sets"]:
    """Whether the data of each `needed` set allow this response at a dose outside the tested."""
    family = curve_model.family
    found = np.zeros(needed.size, bool)
    sets = np.flatnonzero(needed & (family.least < response) & (response < family.most))
    if not sets.size:
        return found
    cells = batch.data.cells
    weighted = batch.data._replace(
        cells=cells._replace(counts=cells.counts * fits.estimate.relative),
        within=batch.data.within * fits.estimate.relative,
    )
    weighted = weighted.pick(sets)
    model = frozen(curve_model.model_at(np.abs(batch.span).max()))
    space = parameter_space(model, family, batch.span, curve_model.limits, cells=weighted.cells)
    data = _with_observation(weighted, dose, response[sets], dose < batch.span.max())
    loss = search(model, fits.system, space, data)[0].misfit - fits.estimate.misfits[0, sets]
    p_value = f_test(loss, 1, fits.estimate.variances[0, sets], fits.degrees_of_freedom[sets])
    # A refit that fails rules nothing out.
    found[sets] = ~(np.isfinite(loss) & (p_value / 2 < _LEVEL))
    return found


def _outer_doses(data: Data) -> Float[np.ndarray, "4 sets"]:
    """Each set's lowest and highest dose, and then its second lowest and second highest."""
    doses = np.where(data.cells.counts > 0, data.cells.doses, np.nan)[:, 0]
    lowest = np.nanmin(doses, 0)
    highest = np.nanmax(doses, 0)
    second = np.where(doses > lowest, doses, highest).min(0)
    last_but_one = np.where(doses < highest, doses, lowest).max(0)
    return np.stack([lowest, highest, second, last_but_one])


def lacks_plateau(
    curve_model: CurveModel,
    batch: Batch,
    fits: Fits,
    needed: Bool[np.ndarray, " sets"],
) -> Bool[np.ndarray, " sets"]:
    """Which `needed` curves may have a much larger effect, beyond either end of their doses."""
    shape = shape_of(curve_model.model_at(1.0))
    far = _FAR * np.abs(batch.span).max()
    if shape is not None and shape.two_plateaus and not shape.log_base:
        start = -far
    else:
        start = batch.span[batch.span > 0].min(initial=far) / _FAR
    tested = _outer_doses(batch.data)
    doses = np.concatenate([np.broadcast_to([[start], [far]], (2, needed.size)), tested])
    estimate = fits.estimate
    at = (estimate.theta, estimate.relative, doses[:, None])
    responses, standard = estimands(fits.system, batch.data.cells, "curve", "standard", *at)
    plateaus, outer, inner = np.split(responses[:, 0], 3)
    errors = np.sqrt((standard[:, :2, 0] ** 2).sum(0) * estimate.variances)
    effect = plateaus[1] - plateaus[0]
    is_short = np.abs((outer - plateaus) / effect) > _SHORT
    is_evident = (np.abs((inner - plateaus) / effect) <= _SHORT) & (
        errors <= _PRECISE * np.abs(effect)
    )
    is_evident[0] |= tested[0] <= start
    further = plateaus + np.where(is_short, _FURTHER_IF_SHORT, _FURTHER) * [-effect, effect]

    found = needed & ~np.isfinite(effect)
    for end, dose in enumerate((start, far)):
        is_open = needed & ~found & ~is_evident[end]
        found |= _allows(curve_model, batch, fits, dose, further[end], is_open)
    return found
