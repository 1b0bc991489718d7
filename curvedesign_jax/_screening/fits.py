"""The fits of a batch of curves, each with its own noise."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._curves.builtin import as_model
from .._curves.families import Family
from .._curves.model import Model, frozen
from .._curves.noise import Noise
from .._curves.roles import Range
from .._estimation.descent import Bounds
from .._estimation.estimate import Estimate, Uncertainty, uncertainty_of
from .._estimation.fitting import fit_with_noise, system_of_one
from .._estimation.given_limits import with_held_known
from .._estimation.gradient_check import check_target
from .._estimation.limits import parameter_space
from .._estimation.system import System
from .batches import Batch


@dataclasses.dataclass(frozen=True)
class CurveModel:
    """How every curve of a screen is modelled. `dispersion` is `"auto"`, `"estimate"` or `"1"`."""

    model: Model | str
    noise: Noise
    dispersion: str
    limits: Mapping[str, Range]

    @property
    def family(self) -> Family:
        """The family of the responses."""
        return self.noise.family

    def model_at(self, top_dose: float) -> Model:
        """The model that is fitted up to this dose. What equal limits hold is known in it."""
        return with_held_known(as_model(self.model, top_dose), self.limits)


class Fits(NamedTuple):
    """A batch of fits.

    Attributes:
        degrees_of_freedom: That of each one's variance; infinite where that is known.
        deviance: The weighted sum of squares, or the deviance from the cells' means.
        gain: How much lower that is than a constant's, for the F test of an effect.
        found: Whether there is a fit at all.
        nonlinear_on_limit: Whether a nonlinear parameter ended on a limit.
        bounds: The limits that each fit ended with. A refit within them has `estimate.relative` as
            its weights, and its misfit compares with `estimate.misfits`.
        variance_fails: Whether the variance is a power of a mean that reaches 0, which `analyze`
            refuses. Such a curve is fitted with a constant variance.
    """

    system: System
    estimate: Estimate
    uncertainty: Uncertainty
    degrees_of_freedom: Float[np.ndarray, " sets"]
    deviance: Float[np.ndarray, " sets"]
    gain: Float[np.ndarray, " sets"]
    found: Bool[np.ndarray, " sets"]
    nonlinear_on_limit: Bool[np.ndarray, " sets"]
    bounds: Bounds
    variance_fails: Bool[np.ndarray, " sets"]


def fit_batch(curve_model: CurveModel, batch: Batch) -> Fits:
    """Each curve's best fit. Call this in float64, with NumPy's warnings off."""
    data = batch.data
    top = np.abs(batch.span).max()
    model = frozen(curve_model.model_at(top))
    noise = curve_model.noise
    space = parameter_space(model, noise.family, batch.span, curve_model.limits, cells=data.cells)
    system = system_of_one(model, noise, space, top)
    best = fit_with_noise(model, noise, system, space, data, curve_model.dispersion)
    estimate = best.estimate
    if best.found.any():
        check_target(model, "potency", batch.span, estimate.theta[:, 0, best.found.argmax()])
    deviance = estimate.misfits[0]
    if noise.family.has_sigma:
        deviance = deviance + (data.within * estimate.relative).sum((0, 1))
    uncertainty = uncertainty_of(system, data.cells, estimate, best.bounds)
    return Fits(
        system,
        estimate,
        uncertainty,
        best.degrees_of_freedom,
        deviance,
        best.gain,
        best.found,
        uncertainty.on_limit[~space.enters_linearly].any((0, 1)),
        best.bounds,
        best.variance_fails,
    )
