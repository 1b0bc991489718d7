"""Do a compound's doses reach both plateaus of its curve? A likelihood ratio test.

A curve that has only begun to fall is often fitted best by a small, steep step, whose plateau has a
small standard error. A much larger effect then fits nearly as well, which only a refit shows.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from .._curves.shape import shape_of
from .._estimation.data import Cells, Data
from .._estimation.system import estimands
from .._runtime.padding import extended, padded_size
from .batches import CELLS_A_SIZE, Batch
from .fits import Fits, Modelling, fitted
from .patterns import f_test

# A plateau is seen if the data rule out that it lies further off, by this share of the effect.
# A smaller share refuses many good curves, and a larger one passes ED50s near the highest dose.
_FURTHER = 0.75
# The level of that test, which is two-sided: it errs half as often.
_LEVEL = 0.05
# This multiple of the highest dose stands for infinity. Formulas overflow at much larger ones.
_FAR = 1e6
# The observation that holds a plateau in a refit has this many times the weight of all the data.
_STIFFNESS = 100.0
# No refit is needed if the last two doses are within this share of the effect of their plateau,
_NEAR = 0.1
# and its standard error is below this share.
_PRECISE = 0.05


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
    modelling: Modelling,
    batch: Batch,
    fits: Fits,
    dose: float,
    response: Float[np.ndarray, " sets"],
    needed: Bool[np.ndarray, " sets"],
) -> Bool[np.ndarray, " sets"]:
    """Whether the data of each `needed` set allow this response at a dose outside the tested."""
    family = modelling.family
    found = np.zeros(needed.size, bool)
    sets = np.flatnonzero(needed & (family.least < response) & (response < family.most))
    if not sets.size:
        return found
    cells = batch.data.cells
    weighted = batch.data._replace(
        cells=cells._replace(counts=cells.counts * fits.estimate.relative),
        within=batch.data.within * fits.estimate.relative,
    )
    data = _with_observation(weighted.pick(sets), dose, response[sets], dose < batch.span.max())
    same_weights = dataclasses.replace(modelling, variance=None, dispersion="1")
    refits = fitted(same_weights, Batch(batch.groups[sets], data, batch.span))
    loss = refits.estimate.misfits[0] - fits.estimate.misfits[0, sets]
    p_value = f_test(loss, 1, fits.estimate.variances[0, sets], fits.freedom[sets])
    found[sets] = ~refits.found | ~(p_value < _LEVEL)
    return found


def _outer_doses(data: Data) -> Float[np.ndarray, "2 sets"]:
    """Each set's second lowest and second highest dose."""
    doses = np.where(data.cells.counts > 0, data.cells.doses, np.nan)[:, 0]
    second = np.where(doses > np.nanmin(doses, 0), doses, np.nanmax(doses, 0)).min(0)
    last_but_one = np.where(doses < np.nanmax(doses, 0), doses, np.nanmin(doses, 0)).max(0)
    return np.stack([second, last_but_one])


def lacks_plateau(
    modelling: Modelling,
    batch: Batch,
    fits: Fits,
    lowest: Float[np.ndarray, " sets"],
    needed: Bool[np.ndarray, " sets"],
) -> Bool[np.ndarray, " sets"]:
    """Which `needed` curves may have a much larger effect, beyond either end of their doses."""
    shape = shape_of(modelling.model_at(1.0))
    far = _FAR * np.abs(batch.span).max()
    if shape is not None and shape.two_plateaus and not shape.log_base:
        start = -far
    else:
        start = batch.span[batch.span > 0].min(initial=far) / _FAR
    doses = np.concatenate(
        [np.broadcast_to([[start], [far]], (2, needed.size)), _outer_doses(batch.data)]
    )
    estimate = fits.estimate
    at = (estimate.theta, estimate.relative, doses[:, None])
    responses, standard = estimands(fits.system, batch.data.cells, "curve", "standard", *at)
    plateaus, inner = np.split(responses[:, 0], 2)
    errors = np.sqrt((standard[:, :2, 0] ** 2).sum(0) * estimate.variances)
    effect = plateaus[1] - plateaus[0]
    is_evident = (np.abs(inner - plateaus) <= _NEAR * np.abs(effect)) & (
        errors <= _PRECISE * np.abs(effect)
    )
    is_evident[0] |= lowest <= start

    found = needed & ~np.isfinite(effect)
    for end, (dose, outwards) in enumerate([(start, -1), (far, 1)]):
        further = plateaus[end] + outwards * _FURTHER * effect
        is_open = needed & ~found & ~is_evident[end]
        found |= _allows(modelling, batch, fits, dose, further, is_open)
    return found
