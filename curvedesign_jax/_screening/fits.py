"""The fits of a batch of curves, each with its own noise."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._curves.builtin import as_model
from .._curves.curves import Curve
from .._curves.families import Family
from .._curves.model import Model, frozen
from .._curves.noise import Noise, OfDose, PowerOfMean, variance_at_doses
from .._curves.roles import Range
from .._estimation import scatter
from .._estimation.data import Data
from .._estimation.descent import Box, descend
from .._estimation.estimate import Estimate, Uncertainty, uncertainty
from .._estimation.gradient_check import check_target
from .._estimation.limits import unknowns_of
from .._estimation.one_curve import impossible_cells
from .._estimation.search import flat_misfit, search
from .._estimation.system import System, expected, system_of
from .._runtime.precision import in_float64
from .batches import Batch

# Rounds of fitting and then weighting end when no weight changes by more than this share.
_SETTLED = 1e-6
_ROUNDS = 30
_CERTAIN = 1e-100


@dataclasses.dataclass(frozen=True)
class Modelling:
    """How every curve of a screen is modelled. `dispersion` is `"auto"`, `"estimate"` or `"1"`."""

    model: Model | str
    family: Family
    variance: PowerOfMean | OfDose | None
    dispersion: str
    limits: Mapping[str, Range]


class Fits(NamedTuple):
    """A batch of fits.

    Attributes:
        freedom: That of each one's variance; infinite where that is known.
        deviance: The weighted sum of squares, or the deviance from the cells' means.
        gain: How much lower that is than a constant's.
        found: Whether there is a fit at all.
        bent_to_limit: Whether a nonlinear parameter ended on a limit.
    """

    system: System
    estimate: Estimate
    doubts: Uncertainty
    freedom: Float[np.ndarray, " sets"]
    deviance: Float[np.ndarray, " sets"]
    gain: Float[np.ndarray, " sets"]
    found: Bool[np.ndarray, " sets"]
    bent_to_limit: Bool[np.ndarray, " sets"]


def _relative(variance: PowerOfMean | OfDose, data: Data, means: np.ndarray) -> tuple[Any, Any]:
    """One over the variance function in each cell, and its power if that is estimated."""
    if isinstance(variance, OfDose):
        doses, index = np.unique(data.cells.doses, return_inverse=True)
        found = in_float64(variance_at_doses, variance, doses)[index].reshape(
            data.cells.doses.shape
        )
        return np.ones_like(means) / found, None
    power = scatter.likeliest_power(data, means, False) if variance.estimated else None
    return scatter.size_of_mean(data, means) ** -(variance.power if power is None else power), power


def _weighted(variance: Any, system: System, data: Data, box: Box, fits: Estimate) -> Estimate:
    """The fits after rounds of weighting by the variance that they show."""
    for _ in range(_ROUNDS):
        relative, power = _relative(variance, data, expected(system, data.cells, fits.theta)[1])
        moving = (np.abs(relative / fits.relative - 1) > _SETTLED).any((0, 1))
        if not moving.any():
            break
        found = descend(system, data, fits.theta, box, relative, needed=moving)
        fits = Estimate(
            found.theta,
            np.where(moving, found.misfit, fits.misfits),
            fits.variances,
            np.where(moving, relative, fits.relative),
            np.where(moving, found.converged, fits.converged),
            power,
        )
    return fits._replace(converged=fits.converged & np.isfinite(relative).all((0, 1)))


def _dispersions(
    modelling: Modelling, data: Data, means: np.ndarray, parameters: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each curve's dispersion, and its degrees of freedom; 1 and infinity where it is not used."""
    from scipy.special import chdtrc

    own = modelling.family.variance(means)
    varies = own > _CERTAIN
    pearson = (scatter.squares(data, means) / np.where(varies, own, np.inf)).sum((0, 1))
    freedom = (data.cells.rows * varies).sum((0, 1)) - parameters
    # Rows of 0 and 1 cannot show a dispersion.
    is_shown = (freedom > 0) & (
        (data.cells.counts > data.cells.rows).any((0, 1)) | (not modelling.family.has_trials)
    )
    level = {"auto": scatter.DISPERSED, "estimate": np.inf, "1": -1.0}[modelling.dispersion]
    is_used = is_shown & (chdtrc(freedom, pearson) < level)
    return np.where(is_used, pearson / freedom, 1.0), np.where(is_used, freedom, np.inf)


def fitted(modelling: Modelling, batch: Batch) -> Fits:
    """Each curve's best fit. Call this in float64, with NumPy's warnings off."""
    family = modelling.family
    data = batch.data
    top = np.abs(batch.span).max()
    model = frozen(as_model(modelling.model, top))
    unknowns = unknowns_of(model, family, batch.span, modelling.limits)
    linear = unknowns.linear(family)[:, None, None]
    count = len(linear)
    system = system_of([Curve(model, Noise(family))], [range(count)], linear, count, top)
    best, box = search(model, system, unknowns, data)
    if np.isfinite(best.misfit).any():
        first = np.isfinite(best.misfit).argmax()
        check_target(model, "potency", batch.span, best.theta[:, 0, first])
    ones = np.ones((1, 1, data.sets))
    fits = Estimate(best.theta, best.misfit[None], ones[0], ones, best.converged)
    if modelling.variance is not None:
        fits = _weighted(modelling.variance, system, data, box, fits)
    found = np.isfinite(fits.misfits[0])
    deviance = fits.misfits[0]
    variance = np.ones(data.sets)
    freedom = np.full(data.sets, np.inf)
    if family.has_sigma:
        deviance = deviance + (data.within * fits.relative).sum((0, 1))
        freedom = data.cells.counts.sum((0, 1)) - count
        variance = deviance / freedom
    elif family.is_counted:
        predictor, means, _ = expected(system, data.cells, fits.theta)
        found &= ~impossible_cells(data, predictor).any((0, 1))
        variance, freedom = _dispersions(modelling, data, means, count)
    fits = fits._replace(variances=variance[None])
    weighted = data._replace(cells=data.cells._replace(counts=data.cells.counts * fits.relative))
    gain = flat_misfit(family, weighted)[0] - fits.misfits[0]
    doubts = uncertainty(system, data.cells, fits, box)
    bent = doubts.on_limit[~unknowns.straight].any((0, 1))
    return Fits(system, fits, doubts, freedom, deviance, gain, found, bent)
